"""A set of components as fitted to some exposures: all that measuring, files and plots read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..backends import CPU, Backend
from ..imaging.psf import PSF, cached, coarsest
from ..imaging.psf_variants import stretched
from ..scene.component import Component
from ..scene.exposure import Exposure
from ..scene.layout import Layout, draw
from ..scene.sky import Sky, sky_templates
from .mode_prior import ModePrior
from .objective import STUDENT_ERROR_FACTOR, Objective
from .problem import Problem, State, View
from .small_problem import least_squares
from .uncertainty import Axes, Linearization

_PSF_STEP = 0.01  # of its width, for derivatives
_LARGEST_KEPT_DESIGN = 2**20  # elements
# Errors are set so that this many sigma reach as far up the index as its posterior does.
_TAIL_SIGMA, _HIGHEST_LIKELY_INDEX = 1.5, 7.0
# What the modes miss is alike over about this many pixels, so it averages down more slowly.
_MISFIT_PIXELS = 3.0
# The prior's spread is itself known only to a factor, which raises its mean square by this much.
_SPREAD_DOUBT = 1.0
_LOWEST_LEVEL = 0.25  # chi-square per pixel; an image with less has had its noise left out
# The galaxy's body: the pixels where it is brighter than this many sigma.
BODY_LEVEL = 1.0


@cached
def _psf_variants(psf: PSF) -> list[PSF]:
    return [stretched(coarsest(psf), *step) for step in (_PSF_STEP * np.eye(3)).tolist()]


def psf_templates(components: Sequence[Component], exposure: Exposure) -> Array | None:
    """``[3, y, x]``: what 1-sigma errors of the PSF's width and shape do to the model's image."""
    if exposure.psf is None or not exposure.psf.error:
        return None
    images = [draw(components, exposure.with_psf(psf)) for psf in _psf_variants(exposure.psf)]
    return (np.array(images) - draw(components, exposure)) * (exposure.psf.error / _PSF_STEP)


def make_problem(
    exposures: Sequence[Exposure],
    components: Sequence[Component],
    objective: Objective,
    backend: Backend = CPU,
) -> tuple[Layout, Problem]:
    """The least squares that starts from these components."""
    templates = [psf_templates(components, each) for each in exposures if objective.adjusts_psf]
    layout, views = Layout(components, exposures, templates), []
    for index, exposure in enumerate(exposures):
        known = exposure.background(exposure.sky.with_values(dict.fromkeys(exposure.sky.free, 0.0)))
        views.append(View(layout.scene(index, backend), exposure.data - known, exposure.noise))
    return layout, least_squares(views, layout.parameters, objective.priors(layout))


class Minimum(NamedTuple):
    """Where a search ended, with all that it had worked out there."""

    layout: Layout
    problem: Problem
    state: State


@dataclass(frozen=True, eq=False)
class ModelFit:
    """``exposures`` have the weights and the PSFs that the fit ended with."""

    exposures: tuple[Exposure, ...]
    components: tuple[Component, ...]
    skies: tuple[Sky, ...]
    objective: Objective
    chi2s: tuple[float, ...]  # of each exposure
    n_parameters: int
    penalty: float = 0.0  # what the priors add to chi-square
    converged: bool = True
    at_bounds: tuple[str, ...] = ()
    lost_rank: float = 0.0
    backend: Backend = CPU
    kept: list[Minimum] = field(default_factory=list)  # if there, it spares drawing the modes again

    @property
    def chi2(self) -> float:
        return sum(self.chi2s)

    @property
    def n_pixels(self) -> int:
        return sum(exposure.noise.n_used for exposure in self.exposures)

    @cached_property
    def own(self) -> tuple[Component, ...]:
        """The components that make up the source."""
        return tuple(component for component in self.components if not component.is_neighbor)

    @property
    def parts(self) -> dict[str, list[Component]]:
        """The same, by name, with each rider under the part that it rides on."""
        parts: dict[str, list[Component]] = {}
        for component in self.own:
            parts.setdefault(component.carrier or component.name, []).append(component)
        return parts

    @cached_property
    def neighbors(self) -> tuple[Component, ...]:
        return tuple(component for component in self.components if component.is_neighbor)

    @cached_property
    def order(self) -> int:
        return max(component.order for component in self.own)

    def total_flux(self, band: int = 0) -> float:
        return sum(float(component.fluxes()[band]) for component in self.own)

    @cached_property
    def layout(self) -> Layout:
        return self.kept[0].layout if self.kept else Layout(self.components, self.exposures)

    def _image(self, index: int, of_neighbors: bool) -> Array:
        ranks = [i for i, each in enumerate(self.components) if each.is_neighbor == of_neighbors]
        if not self.kept:
            return draw([self.components[i] for i in ranks], self.exposures[index], self.backend)
        state = self.kept[0].state
        return state.rendering.placed[index].image(state.values, ranks)

    @cached_property
    def images(self) -> list[Array]:
        """The source alone in each exposure."""
        return [self._image(index, False) for index in range(len(self.exposures))]

    @cached_property
    def backgrounds(self) -> list[Array | float]:
        """All else in each exposure: the sky, the held light and the neighbours."""
        return [
            exposure.background(sky) + (self._image(index, True) if self.neighbors else 0.0)
            for index, (exposure, sky) in enumerate(zip(self.exposures, self.skies, strict=True))
        ]

    def expected(self, index: int = 0) -> Array:
        """The image that an exposure should show."""
        return self.images[index] + self.backgrounds[index]

    def in_sigmas(self, image: Array, index: int = 0) -> Array:
        """An image times an exposure's weights, with 0 at its masked pixels."""
        exposure = self.exposures[index]
        return np.where(exposure.mask, 0.0, image) * exposure.noise.weights.reshape(image.shape)

    def signal(self, index: int = 0) -> Array:
        """The source's image, `in_sigmas`. It must not be changed."""
        return self._signals[index]

    @cached_property
    def _signals(self) -> list[Array]:
        pairs = zip(self.exposures, self.images, strict=True)
        return [image * exposure.noise.weights.reshape(image.shape) for exposure, image in pairs]

    def residual(self, index: int = 0) -> Array:
        """The data less the expected image, `in_sigmas`. It must not be changed."""
        return self._residuals[index]

    @cached_property
    def _residuals(self) -> list[Array]:
        misses = (each.data - self.expected(index) for index, each in enumerate(self.exposures))
        return [self.in_sigmas(miss, index) for index, miss in enumerate(misses)]

    def signal_in(self, band: int | None = None) -> float:
        """The signal-to-noise ratio of a filter matched to the source, in one band or in all."""
        signals = [
            exposure.noise.whiten(image.reshape(1, -1).copy())[0]
            for exposure, image in zip(self.exposures, self.images, strict=True)
            if band in (None, exposure.band)
        ]
        return math.sqrt(sum([signal.dot(signal) for signal in signals]))

    @cached_property
    def signal_to_noise(self) -> float:
        return self.signal_in()

    def misfit(self, index: int = 0) -> tuple[float, int]:
        """Chi-square over the source's body in one exposure, and how many pixels that has."""
        return self._misfits[index]

    @cached_property
    def _misfits(self) -> list[tuple[float, int]]:
        misfits = []
        for index in range(len(self.exposures)):
            body = self.residual(index)[abs(self.signal(index)) > BODY_LEVEL]
            misfits.append((float(body.dot(body)), body.size))
        return misfits

    @property
    def is_large(self) -> bool:
        """Whether its designs take too much memory to be kept."""
        n_modes = sum([component.basis.size for component in self.components])
        return n_modes > 4 and n_modes * self.n_pixels > _LARGEST_KEPT_DESIGN

    def minimum(self) -> Minimum:
        """The problem and its state at the fitted values."""
        if self.kept:
            return self.kept[0]
        layout, problem = make_problem(
            self.exposures, self.components, self.objective, self.backend
        )
        return Minimum(layout, problem, problem.first_state())

    def excess_misfit(self, index: int = 0) -> tuple[float, float]:
        """The noise's own chi-square per pixel, and how much more the source's body has per pixel.

        The first is a median, since error maps are often off by a factor.
        """
        exposure, (chi2, count) = self.exposures[index], self.misfit(index)
        level = 1.0
        if (
            exposure.photon_noise is None
            or exposure.noise.typical_sigma * exposure.photon_noise.gain > 3
        ):
            sizes = abs(self.residual(index)[~exposure.mask])
            sizes = np.sort(sizes[:: 1 + sizes.size // 10_000])
            level = max(float(sizes[sizes.size // 2] / 0.6745) ** 2, _LOWEST_LEVEL)
        if not count:
            return level, 0.0
        return level, max(chi2 / count - level * (1 + 2.5 * math.sqrt(2 / count)), 0.0)

    def _unmodelled_variance(self, index: int) -> float:
        """The noise on the source's body, with what the modes miss there, over the stated noise."""
        (level, excess), noise = self.excess_misfit(index), self.exposures[index].noise
        # The median of so many pixels is itself uncertain.
        level = level / (1 + 4 / math.sqrt(noise.n_used))
        return max(level + _MISFIT_PIXELS * excess / noise.chi2_per_square, 1.0)

    @cached_property
    def error_scale(self) -> float:
        """A factor on the errors, for noise that the weights leave out."""
        variance = 1.0
        if self.objective.modes is not None:
            variance = max(map(self._unmodelled_variance, range(len(self.exposures))))
        # The background's noise says too little of a bright source.
        if any(exposure.error_is_estimated for exposure in self.exposures):
            variance = max(self.chi2 / max(self.n_pixels - self.n_parameters, 1), variance)
        scale = math.sqrt(variance)
        return scale * (STUDENT_ERROR_FACTOR if self.objective.likelihood == "student-t" else 1.0)

    def _n_mode_rows(self) -> int:
        """Of the priors' rows, the first are on the modes."""
        if self.objective.modes is None:
            return 0
        priors = self.kept[0].problem.priors if self.kept else self.objective.priors(self.layout)
        return sum(prior.groups.size for prior in priors if isinstance(prior, ModePrior))

    def _linearized(self) -> Axes:
        _, problem, state = self.minimum()
        return Linearization(problem, state, frees_amplitudes=True)

    @cached_property
    def linearized(self) -> Axes:
        """How the parameters follow the data, about the fitted values."""
        return self._linearized()

    @cached_property
    def responses(self) -> Array:
        """``[parameter, fluctuation]``: to the noise, priors, held light, PSFs and held skies."""
        linear = self.linearized

        def to_light(index: int, images: Array) -> Array:
            changes = self.exposures[index].noise.whiten(-images.reshape(len(images), -1))
            return linear.transfer.dot(linear.axes(index, changes))

        columns = [self.error_scale * linear.responses()]
        if n_rows := self._n_mode_rows():
            columns.append(linear.transfer @ linear.prior_axes()[:, :n_rows] * _SPREAD_DOUBT**0.5)
        for index, exposure in enumerate(self.exposures):
            of_psf = (
                None if self.objective.adjusts_psf else psf_templates(self.components, exposure)
            )
            for images in (exposure.held_errors, of_psf):
                if images is not None and len(images):
                    columns.append(to_light(index, images))
        for index, exposure in enumerate(self.exposures):
            if errors := exposure.sky.errors:
                templates = sky_templates(exposure.shape, tuple(errors))
                columns.append(to_light(index, templates) * list(errors.values()))
        vars(self).pop("linearized", None)  # it holds the designs
        if self.is_large:
            self.release()
        responses = np.concatenate(columns, axis=1)
        return self._stretched_along_index(responses) if self.objective.weak_priors else responses

    def sky_responses(self, index: int = 0) -> dict[str, Array]:
        """The same for each parameter of a sky that was fitted, here or by an earlier fit."""
        sky, width = self.exposures[index].sky, self.responses.shape[1]
        places = zip(sky.free, self.layout.skies[index].tolist(), strict=True)
        found = {name: self.responses[place] for name, place in places}
        first = width - sum([len(each.sky.errors) for each in self.exposures[index:]])
        for column, (name, error) in enumerate(sky.errors.items(), first):
            found[name] = error * np.eye(1, width, column)[0]
        return found

    def _stretched_along_index(self, responses: Array) -> Array:
        """Allow for the long tail of a poorly known index.

        Its logarithm is what is nearly Gaussian, but flux and size grow with the index itself.
        """
        for component in self.own:
            if component.is_free_sersic and (place := self.layout.place(component.name, "n")):
                (n,), row = component.geometry.shape, responses[place]
                length = math.sqrt(row.dot(row))
                reach = _TAIL_SIGMA * length / n
                if reach > 0:
                    stretch = (min(math.exp(min(reach, 5)), _HIGHEST_LIKELY_INDEX / n) - 1) / reach
                    along = responses.dot(row) * (max(stretch - 1, 0) / length**2)
                    responses = responses + along[:, None] * row
        return responses

    def coefficient_covariance(self) -> Array:
        """Of the source's coefficients in the first band, with all else held."""
        exposures = [
            replace(each, sky=replace(sky, free=()))
            for each, sky in zip(self.exposures, self.skies, strict=True)
        ]
        components = [component.with_geometry_held() for component in self.components]
        objective = replace(self.objective, adjusts_psf=False)
        layout, problem = make_problem(exposures, components, objective, self.backend)
        places = np.concatenate([own[0] for own in layout.coefficients[: len(self.own)]])
        rows = Linearization(problem, problem.first_state()).responses()[places]
        return self.error_scale**2 * rows @ rows.T

    def release(self) -> None:
        """Let go of the designs, which can be large."""
        self.kept.clear()
        for name in ("linearized", "_residuals", "_signals"):
            vars(self).pop(name, None)

    def __getstate__(self) -> dict[str, object]:
        # A device's context cannot be pickled.
        state = {
            name: value
            for name, value in vars(self).items()
            if name not in ("layout", "linearized")
        }
        return state | {"backend": CPU, "kept": []}
