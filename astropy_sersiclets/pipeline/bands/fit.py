"""From a galaxy's fit in a reference image to its light in other images.

The geometry is the reference's, or is refined on all the images. With it held, each image's wings,
sky and coefficients are linear, and are found by the same steps as the reference's were.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...basis.geometry import round_frame_matrix
from ...fitting.frames import Affine, mapped_model, with_geometry
from ...fitting.galaxy import Observation, fit_galaxy
from ...fitting.joint import JointFit, View, fit_jointly
from ...fitting.orders import at_order
from ...fitting.outskirts import faint_light_observation
from ...fitting.search import Stopping
from ...flags import Flags
from ...measure.errors import FittedGalaxy
from ...measure.light import Ellipse, Light, ground_radius
from ...measure.quality import resolution
from ..decomposition import Decomposition
from ..stamp import Stamp

_FREE_BASIS = Stopping(tolerance=1.0, maxiter=30, misfit_share=1e-3)
# The weight of matched fluxes is no narrower than this many FWHM of the worst PSF.
_NARROWEST_WEIGHT = 0.6


class Exposure(NamedTuple):
    """A stamp, the map to it from the reference stamp's pixels, and its sky or None if free."""

    stamp: Stamp
    affine: Affine
    sky: float | None


class BandFit(NamedTuple):
    """The light in one exposure or band. The models are in the reference stamp's pixels."""

    model: Any
    wings: Any
    flux: float
    flux_err: float  # with the geometry held
    matched_flux: float
    matched_flux_err: float
    chi2: float
    n_pixels: int
    flags: Flags
    geometry_share: float = 0.0  # the relative error of the flux that the geometry adds

    @property
    def total_flux_err(self) -> float:
        return math.hypot(self.flux_err, self.geometry_share * self.flux)


def _observation(stamp: Stamp, like: Observation) -> Observation:
    return Observation(stamp.data, stamp.noise(), stamp.sampler(), like.backend, like.search)


def _held(model: Any, affine: Affine) -> Any:
    return with_geometry(mapped_model(model, affine), fixed=True)


def _forced_wings(galaxy: FittedGalaxy, view: View) -> Any:
    """The galaxy's wings and sky in a view, weighted over the galaxy as the reference's were."""
    observation, level = view.observation, galaxy.wings.bright_level
    if level is not None:
        level /= view.affine.scale**2
        sersic = mapped_model(galaxy.sersic, view.affine)
        observation = faint_light_observation(observation, sersic, level)
    fit = fit_galaxy(observation, _held(galaxy.wings.model, view.affine), view.sky, Stopping())
    return replace(galaxy.wings, model=fit.model, sky=fit.sky, bright_level=level)


def _forced(
    reference: Decomposition, galaxy: FittedGalaxy, stamp: Stamp, view: View
) -> Decomposition:
    """A decomposition of one exposure, in its own pixels, with the geometry held."""
    wings = _forced_wings(galaxy, view)
    fit = fit_galaxy(view.observation, _held(galaxy.model, view.affine), wings.sky, Stopping())
    own = replace(
        galaxy, observation=view.observation, model=fit.model, sky=fit.sky, wings=wings,
        sky_is_fitted=view.sky is None, sersic=mapped_model(galaxy.sersic, view.affine),
        error_scale=stamp.error_scale(fit.chi2, fit.n_parameters),
    )  # fmt: skip
    flags = Flags.LOST_RANK if fit.lost_rank > 0.5 else Flags(0)
    solution = replace(reference._solution, galaxy=own, chi2=fit.chi2, flags=flags)
    return Decomposition(replace(stamp, wcs=None), reference._recipe, solution)


def _shared_geometry(reference: Decomposition, views: list[View]) -> tuple[FittedGalaxy, JointFit]:
    """The reference's galaxy with a geometry that fits all the views; and the fit that tells."""
    galaxy, anchor = reference._galaxy, reference._recipe.anchor
    sersic = fit_jointly(galaxy.sersic, views, Stopping())
    if not galaxy.order:
        is_sersic = galaxy.model is galaxy.sersic
        fit = sersic if is_sersic else fit_jointly(galaxy.model, views, Stopping())
        wings = replace(galaxy.wings, model=fit.model)
        return replace(galaxy, model=fit.model, sersic=sersic.model, wings=wings), fit
    if galaxy.wings.model is galaxy.sersic:
        galaxy = replace(galaxy, wings=replace(galaxy.wings, model=sersic.model))
    galaxy = replace(galaxy, sersic=sersic.model)
    views = [view._replace(sky=_forced_wings(galaxy, view).sky) for view in views]
    starts = [galaxy.model]
    if galaxy.model._basis.family == sersic.model._basis.family:  # a faint reference may mislead
        starts.append(at_order(galaxy.model, galaxy.order, sersic.model))
    stopping = Stopping(0.01) if anchor else _FREE_BASIS
    fit = min((fit_jointly(start, views, stopping) for start in starts), key=lambda fit: fit.chi2)
    return replace(galaxy, model=fit.model), fit if anchor else sersic


def _with_constraints(model: Any, constrained: Any) -> Any:
    """A model's values in a copy of another of the same form."""
    copy = constrained.copy()
    copy.parameters = model.parameters.copy()
    return copy


def _updated(
    reference: Decomposition, shared: FittedGalaxy, held: Decomposition, fit: JointFit
) -> Decomposition:
    """The reference with the shared geometry, whose errors are still those of its own image."""
    own, solution = held._galaxy, reference._solution
    wings = replace(own.wings, model=_with_constraints(own.wings.model, shared.wings.model))
    galaxy = replace(own, model=_with_constraints(own.model, shared.model), wings=wings)
    flags = solution.flags & ~(Flags.NOT_CONVERGED | Flags.AT_BOUND)
    flags |= Flags.NOT_CONVERGED * (not fit.converged) | Flags.AT_BOUND * bool(fit.at_bounds)
    solution = replace(
        solution, galaxy=galaxy, chi2=held.chi2, flags=Flags(flags), sersic=shared.sersic
    )
    return Decomposition(reference._stamp, reference._recipe, solution)


class _Weight:
    """A Gaussian in the reference's pixels, as wide as the galaxy and the worst PSF together."""

    def __init__(self, galaxy: FittedGalaxy, views: Sequence[View]) -> None:
        x, y, e1, e2 = Ellipse.of(galaxy.sersic)
        axes = round_frame_matrix(-e1, -e2) * ground_radius(galaxy.sersic, 0.5)
        worst = max(resolution(view.observation.sampler) / view.affine.scale for view in views)
        covariance = axes @ axes + (_NARROWEST_WEIGHT * worst) ** 2 * np.eye(2)
        self.center, self.precision = (x, y), np.linalg.inv(covariance)
        x_nodes, y_nodes, areas, _ = Light(galaxy).quadrature(galaxy.sersic)
        profile = galaxy.sersic.copy()
        profile.c0_0 = 1.0
        light = profile(x_nodes, y_nodes) * areas
        self.share = float(light @ self(x_nodes, y_nodes) / profile.total_flux)

    def __call__(self, x: Array, y: Array) -> Array:
        offsets = np.array([x - self.center[0], y - self.center[1]])
        return np.exp(-0.5 * (offsets * (self.precision @ offsets)).sum(axis=0))

    def flux(self, light: Light, affine: Affine) -> tuple[float, float]:
        """The weighted light, over the weight's share of the Sérsic profile; and its error.

        It is counted from the outside inwards, as what the weight leaves out of the whole flux:
        detail finer than the PSF, which the data do not constrain, lies at the centre.
        """
        x, y, areas, _ = light.quadrature(light.model)
        values, respond = light.sample(x, y)
        left_out = (1 - self(*affine.inverse(x, y))) * areas
        response = light.flux_response - respond(left_out[None])[0]
        flux = light.flux - left_out @ values
        return float(flux) / self.share, float(np.linalg.norm(response)) / self.share


def fit_bands(
    reference: Decomposition, others: Sequence[Exposure], forced: bool
) -> tuple[Decomposition, list[BandFit], list[Decomposition]]:
    """The reference as it ends; then, from the reference on, each exposure's light and own fit."""
    galaxy = reference._galaxy
    exposures = [Exposure(reference._stamp, Affine.shift(), reference._recipe.sky), *others]
    views = [View(_observation(e.stamp, galaxy.observation), e.affine, e.sky) for e in exposures]
    joint = None
    if others and not forced:
        galaxy, joint = _shared_geometry(reference, views)
    results = [
        _forced(reference, galaxy, exposure.stamp, view)
        for exposure, view in zip(exposures, views, strict=True)
    ]
    if joint is not None:
        reference = _updated(reference, galaxy, results[0], joint)
    weight, fits = _Weight(galaxy, views), []
    for result, view in zip(results, views, strict=True):
        own, numbers = result._galaxy, result._numbers
        back = view.affine.inverse
        fits.append(
            BandFit(
                _with_constraints(mapped_model(own.model, back), galaxy.model),
                mapped_model(own.wings.model, back),
                numbers["flux"],
                numbers["flux_err"],
                *weight.flux(result._light, view.affine),
                result.chi2,
                result.n_pixels,
                result.flags,
            )
        )
    share = _geometry_share(reference, fits, is_joint=joint is not None)
    return reference, [fit._replace(geometry_share=share) for fit in fits], results


def _geometry_share(reference: Decomposition, fits: list[BandFit], is_joint: bool) -> float:
    """What freeing the geometry adds to the reference's relative error of flux.

    In a joint fit its square shrinks as the sum of the squared signal-to-noise ratios grows.
    """
    first = fits[0]
    added = max(reference._numbers["flux_err"] ** 2 - first.flux_err**2, 0.0)
    signal = np.array([fit.flux / fit.flux_err for fit in (fits if is_joint else fits[:1])])
    return float(np.sqrt(added / (signal @ signal)) / first.flux_err)


def combine(fits: Sequence[BandFit], factors: Sequence[float]) -> BandFit:
    """The weighted mean of a band's exposures, whose fluxes the factors bring to one scale."""
    scale = np.array(factors)
    weights = (scale * [fit.matched_flux_err for fit in fits]) ** -2.0
    shares = scale * (weights / weights.sum()) if len(fits) > 1 else scale

    def mean_model(models: list[Any]) -> Any:
        mean, values = models[0].copy(), models[0].parameters.copy()
        values[mean._linear] = shares @ [model.parameters[model._linear] for model in models]
        mean.parameters = values
        return mean

    flags = Flags(0)
    for fit in fits:
        flags |= fit.flags
    return BandFit(
        mean_model([fit.model for fit in fits]),
        mean_model([fit.wings for fit in fits]),
        float(shares @ [fit.flux for fit in fits]),
        float(np.linalg.norm(shares * [fit.flux_err for fit in fits])),
        float(shares @ [fit.matched_flux for fit in fits]),
        float(np.linalg.norm(shares * [fit.matched_flux_err for fit in fits])),
        sum(fit.chi2 for fit in fits),
        sum(fit.n_pixels for fit in fits),
        flags,
        fits[0].geometry_share,
    )


def magnitude(flux: Any, error: Any, zero: float) -> tuple[Any, Any]:
    """A magnitude and its error; NaN where the flux is not above 0."""
    positive = np.where(np.greater(flux, 0), flux, np.nan)
    return zero - 2.5 * np.log10(positive), 2.5 / math.log(10) * error / positive
