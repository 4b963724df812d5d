"""The fitted light without the PSF: its flux, ellipse and radii, each with its response."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._lazy import compiled
from .._types import Array
from ..backends import CPU
from ..backends.sersic import evaluate
from ..basis.geometry import GEOMETRY_NAMES, Ellipse, Geometry
from ..fitting.model_fit import ModelFit
from ..scene.component import Component
from ..scene.radial import light_rings, lowest_mode_flux
from .estimate import EllipseEstimate, Estimate, exactly

kernels = compiled("measure.kernels")

# The weight's sigma over the half-light radius. A narrower one is pulled more by clumps, and a
# wider one by noise.
_WEIGHT_WIDTH = 1.5
# A sum over rings is free of their steps once a radius' edge is blurred by this much of one.
_EDGE_WIDTH = 0.75
_FEWEST_ANGLES, _ANGLES_OF_A_SUM = 16, 48
_RELATIVE_STEP = 1e-5
_IDENTITY = np.eye(4)
_BETA = GEOMETRY_NAMES.index("beta")
_ELLIPSE = np.array([GEOMETRY_NAMES.index(name) for name in ("x_0", "y_0", "e1", "e2")])

# From weights [functional, point] to the responses of those weighted sums.
Respond = Callable[[Array], Array]


class Masses(NamedTuple):
    """The light as flat points that hold it all, on rings ``step`` apart in ln(radius)."""

    x: Array
    y: Array
    fluxes: Array
    respond: Respond
    step: float


def _total(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])


class Light(ABC):
    """Of some components of a fit, in one band."""

    is_balanced = True  # whether an ellipse was found

    def __init__(self, fit: ModelFit, components: Sequence[Component], band: int) -> None:
        self.fit, self.components, self.band = fit, components, band
        self.order = max([component.order for component in components])
        self._radii: dict[float, Estimate] = {}

    def responses(self, component: Component) -> Array:
        """Rows for a component's geometry, and then for its coefficients."""
        layout = self.fit.layout
        rank = layout.rank(component.name)
        places = np.concatenate([layout.geometry[rank], layout.coefficients[rank][self.band]])
        return self.fit.responses.take(places, axis=0)

    def _evaluate(self, component: Component, x: Array, y: Array) -> tuple[Array, Respond]:
        evaluation = evaluate(component.basis, component.geometry, x, y, CPU)
        coefficients, kept = component.coefficients[self.band], list[Array]()

        def respond(functionals: Array) -> Array:
            if not kept:
                rows, size = self.responses(component), coefficients.size
                rows[-size:] += evaluation.drift(coefficients).T @ rows[:-size]
                images = evaluation.derivatives(coefficients), evaluation.modes()
                kept.extend([np.concatenate(images), rows])
            return (functionals @ kept[0].T) @ kept[1]

        return evaluation.sums(coefficients[None])[0], respond

    def sample(self, x: Array, y: Array) -> tuple[Array, Respond]:
        """The brightness at flat points. A point source shows at none."""
        parts = [self._evaluate(component, x, y) for component in self.components]
        total = _total([values for values, _ in parts])
        return total, lambda functionals: _total([own(functionals) for _, own in parts])

    def masses_for(self, order: int) -> Masses:
        """Fine enough to be summed against modes up to this order."""
        fewest = _ANGLES_OF_A_SUM * (len(self.components) > 1)
        n_angles = max(_FEWEST_ANGLES + 2 * order, fewest)
        points, parts, step, done = [], [], 0.0, 0
        for component in self.components:
            geometry = component.geometry
            t, widths = light_rings(component.basis.family, geometry.shape, order)
            radii = geometry.beta * np.exp(t)
            x, y = (axis.ravel() for axis in geometry.ellipse.rings(radii, n_angles))
            areas = (radii**2 * widths * (2 * math.pi / n_angles)).repeat(n_angles)
            values, respond = self._evaluate(component, x, y)
            points.append([x, y, values * areas])
            parts.append((slice(done, done := done + x.size), areas, respond))
            step = max(step, float(widths.max()))

        def respond_all(functionals: Array) -> Array:
            return _total([own(functionals[:, at] * areas) for at, areas, own in parts])

        x, y, fluxes = points[0] if len(points) == 1 else np.hstack(points)
        return Masses(x, y, fluxes, respond_all, step)

    @cached_property
    def masses(self) -> Masses:
        return self.masses_for(self.order)

    @property
    @abstractmethod
    def flux(self) -> Estimate:
        """The integral over the plane."""

    @property
    @abstractmethod
    def ellipse(self) -> EllipseEstimate:
        """The frame in which the light's weighted dipole and quadrupole vanish.

        For a galaxy with elliptical isophotes that is their ellipse, whatever the weight.
        """

    @abstractmethod
    def _circular_radii(self, fractions: Sequence[float]) -> list[Estimate]: ...

    def circular_radii(self, fractions: Sequence[float]) -> list[Estimate]:
        """The radii in that frame that hold these fractions of the flux."""
        if new := [fraction for fraction in fractions if fraction not in self._radii]:
            self._radii.update(zip(new, self._circular_radii(new), strict=True))
        return [self._radii[fraction] for fraction in fractions]

    def flux_radii(self, fractions: Sequence[float]) -> list[Estimate]:
        """Semi-major axes of the ellipses that hold these fractions of the flux."""
        return [self.ellipse.semi_major(radius) for radius in self.circular_radii(fractions)]


class ProfileLight(Light):
    """The lowest mode of one component, whose measurements are functions of its parameters."""

    def __init__(self, fit: ModelFit, component: Component, band: int = 0) -> None:
        super().__init__(fit, [component], band)
        self.component, self.rows = component, self.responses(component)

    def radial(self, function: Callable[[Geometry], float]) -> Estimate:
        """A function of beta and the shape."""
        value, (moved, rows) = function(self.component.geometry), self._nudged
        return Estimate(value, rows.dot([function(each) - value for each in moved]))

    @cached_property
    def _nudged(self) -> tuple[list[Geometry], Array]:
        """Small steps in beta and in each value of the shape; and ``[fluctuation, step]``."""
        basis, geometry = self.component.basis, self.component.geometry
        moved, rates = list[Geometry](), list[list[float]]()
        for index in (_BETA, *range(len(GEOMETRY_NAMES), len(basis.geometry_names))):
            values = geometry.values
            size = values[index] if index == _BETA else max(abs(values[index]), 0.01)
            values[index] += (step := _RELATIVE_STEP * size)
            if basis.allows(values):  # or else the search held it on that edge too
                moved.append(Geometry.from_values(values))
                rates.append([(row == index) / step for row in range(len(self.rows))])
        return moved, np.dot(rates, self.rows).T

    @cached_property
    def amplitude(self) -> Estimate:
        row = self.rows[len(self.component.basis.geometry_names)]
        return Estimate(float(self.component.coefficients[self.band, 0]), row)

    def scaled(self, per_amplitude: Estimate) -> Estimate:
        """Something that is in proportion to the amplitude."""
        (one, of_one), (other, of_other) = self.amplitude, per_amplitude
        return Estimate(one * other, one * of_other + other * of_one)

    @cached_property
    def flux(self) -> Estimate:
        family = self.component.basis.family
        return self.scaled(self.radial(lambda geometry: lowest_mode_flux(family, geometry)))

    @cached_property
    def ellipse(self) -> EllipseEstimate:
        return EllipseEstimate(self.component.geometry.ellipse, self.rows.take(_ELLIPSE, axis=0))

    def _circular_radii(self, fractions: Sequence[float]) -> list[Estimate]:
        radius = self.component.basis.flux_radius
        if self.component.is_point:
            return [exactly(0.0, self.rows)] * len(fractions)
        return [self.radial(partial(radius, fraction=fraction)) for fraction in fractions]

    @property
    def sersic_index(self) -> Estimate:
        return self.radial(
            lambda geometry: self.component.basis.family.sersic_index(geometry.shape)
        )


class SummedLight(Light):
    """Modes, or several components, whose measurements are sums over `masses`."""

    @cached_property
    def flux(self) -> Estimate:
        masses = self.masses
        return Estimate(float(masses.fluxes.sum()), masses.respond(np.ones((1, masses.x.size)))[0])

    def _enclosing(self, ellipse: Ellipse, fractions: Sequence[float]) -> tuple[list[float], Array]:
        """The radius that holds each fraction; and ``[fraction, point]``, what moves its log."""
        x, y, fluxes, _, step = self.masses
        logs, weights = kernels.log_radii(x, y, *ellipse), np.empty((len(fractions), x.size))
        radii = [
            math.exp(kernels.enclosing(logs, fluxes, _EDGE_WIDTH * step, float(fraction), row))
            for fraction, row in zip(fractions, weights, strict=True)
        ]
        return radii, weights

    @cached_property
    def ellipse(self) -> EllipseEstimate:
        """By Newton's method from the brightest component's own, which also serves if it fails."""
        extended = [each for each in self.components if not each.is_point] or self.components
        main = max(extended, key=lambda component: abs(component.fluxes()[self.band]))
        start = ProfileLight(self.fit, main, self.band).ellipse
        (size,), _ = self._enclosing(start.value, [0.5])
        # Where a point holds most of the light, the weight takes the host's size.
        width = _WEIGHT_WIDTH * float(np.fmax(size, 0.3 * main.radius()))
        ellipse, masses = start.value, self.masses
        for _ in range(30):
            terms, slopes = kernels.weighted_moments(*masses[:3], *ellipse, width)
            _, _, inverse, is_singular = lapack.dgesv(slopes, _IDENTITY)
            dx, dy, de1, de2 = step = (inverse @ (terms @ masses.fluxes)).tolist()
            if is_singular or not math.isfinite(sum(step)):
                break
            length = max(abs(dx) / width, abs(dy) / width, abs(de1), abs(de2), 1e-300)
            share = min(1, 0.3 * (1 - math.hypot(ellipse.e1, ellipse.e2)) / length)
            ellipse = Ellipse(*(at - share * by for at, by in zip(ellipse, step, strict=True)))
            if length < 3e-3:  # the step that is left is the square of this
                return EllipseEstimate(ellipse, -inverse @ masses.respond(terms))
            if math.hypot(ellipse.e1, ellipse.e2) > 0.99:
                break
        self.is_balanced = False
        return start

    def _circular_radii(self, fractions: Sequence[float]) -> list[Estimate]:
        radii, weights = self._enclosing(self.ellipse.value, fractions)
        radii = radii if self.flux.value > 0 else [math.nan] * len(radii)
        of_logs = self.masses.respond(weights)
        return [Estimate(r, r * of_log) for r, of_log in zip(radii, of_logs, strict=True)]


def light_of(fit: ModelFit, band: int = 0, components: Sequence[Component] = ()) -> Light:
    """The light of some of a fit's components; by default, of the whole source."""
    first, *others = components = components or fit.own
    if others or first.order:
        return SummedLight(fit, components, band)
    return ProfileLight(fit, first, band)
