"""`fit_source`: the one way that a source is fitted, whichever entry point it came through."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._buffers import reusing_memory
from .._limits import require_memory, require_stamp_size
from ..basis.geometry import SersicProfile
from ..basis.sersic import SersicFamily
from ..fitting.expansion import Progress, expanded, with_held_skies
from ..fitting.minimize import fit_model, flux_scales
from ..fitting.model_fit import ModelFit
from ..fitting.objective import Objective
from ..fitting.orders import BYTES_PER_MODE
from ..fitting.recipe import Recipe, SourceFit
from ..fitting.screening import (
    blank_pixels,
    box_variance,
    hot_pixels,
    is_correlated,
    measured_correlation,
)
from ..fitting.search import Stopping
from ..imaging.noise import Correlation
from ..scene.component import Component
from ..scene.exposure import Exposure

_BYTES_PER_PIXEL = 400  # the least, at the peak of a fit with its measurements
_SPARE_PIXELS = 9  # beyond one for each mode
_CENTER = ("x_0", "y_0")
# Radii of the innermost and the outermost part of a sum, over that of one profile. A small bulge
# and a large one lie in different valleys, so both are tried.
_NESTINGS = ((0.15, 1.0), (0.5, 1.4))
_INDICES = (3.0, 1.0)  # of those two parts, where the user gave none
_ROUGH = Stopping(tolerance=1.0, maxiter=15, misfit_share=1e-2)


def check_size(recipe: Recipe, shape: tuple[int, ...], n_usable: int) -> None:
    """Refuse a fit that has too few pixels for its modes, or too many for the memory."""
    require_stamp_size(shape)
    order = recipe.n_max or 0
    n_modes = sum(
        c.basis.with_order(order if c.name in recipe.hosts else 0).size for c in recipe.components
    )
    if order and n_modes + _SPARE_PIXELS > n_usable:
        raise ValueError(
            f"order {order} has {n_modes} modes, but the image has only {n_usable} "
            "usable pixels; lower n_max (--n-max) or use a larger image"
        )
    ny, nx = shape
    require_memory(
        _BYTES_PER_PIXEL * nx * ny, f"a fit of {nx} x {ny} pixels", "cut a smaller stamp"
    )
    what = f"order {order} on this image"
    require_memory(BYTES_PER_MODE * n_modes * nx * ny, what, "lower n_max or cut a smaller stamp")


def _free_to_stay(component: Component, exposure: Exposure) -> Component:
    """Centres are kept on the image, but one that was placed beyond it may stay there."""
    bounds = dict(component.bounds)
    places = component.geometry.x_0, component.geometry.y_0
    for name, at, first, size in zip(
        _CENTER, places, exposure.sampler.origin, exposure.shape[::-1], strict=True
    ):
        if not first - 0.5 <= at <= first + size - 0.5:
            bounds.setdefault(name, (min(at, first) - size, max(at, first + size) + size))
    return component if len(bounds) == len(component.bounds) else component.changed(bounds=bounds)


def _first_fit(
    exposures: Sequence[Exposure],
    recipe: Recipe,
    start: SersicProfile,
    neighbors: Sequence[Component],
) -> tuple[ModelFit, bool]:
    """A fit to seed and screen by; and whether it is of the recipe's own components."""
    own = recipe.lowest_components
    is_placed = len(own) > 1 and not any({"x_0", "y_0", "beta"} & each.unset for each in own)
    if is_placed or (len(own) == 1 and own[0].is_free_sersic):
        seeded = [_free_to_stay(component.seeded(start), exposures[0]) for component in own]
        return fit_model(exposures, [*seeded, *neighbors], recipe.objective, recipe.solver), True
    limits = {name: own[0].bounds[name] for name in _CENTER if name in own[0].bounds}
    sersic = Component.sersic(start)
    sersic = sersic.changed(bounds={**sersic.bounds, **limits})
    objective = Objective(recipe.likelihood, recipe.weak_priors)
    return fit_model(exposures, [sersic, *neighbors], objective, recipe.solver), False


def _found_correlation(fit: ModelFit, index: int, is_asked: bool) -> tuple[Correlation | None, str]:
    """The correlation that an exposure's blank sky shows, if any, and a sentence on it."""
    found = None
    if is_asked or is_correlated(fit.residual(index), blank_pixels(fit, index)):
        found = measured_correlation(fit, index, whitens=is_asked)
    if is_asked and found is None:
        raise ValueError(
            "measuring the noise's correlation needs 200 or more noisy blank pixels; "
            "use a larger piece of sky"
        )
    table = np.ones((1, 1)) if found is None else found.table
    variance = 1.0 if found is None else found.variance * float(table.sum())
    if not is_asked and (uneven := box_variance(fit, index, max(variance, 1))) > 1:
        note = (
            f"The sky is uneven on the galaxy's scale, with {uneven:.1f} times the variance of "
            "the error map; the errors allow for that."
        )
        return Correlation(table, False, uneven / float(table.sum())), note
    note = (
        "The noise's correlation was measured on the blank sky: it makes the variance of a large "
        f"aperture {variance:.2f} times that of the error map."
    )
    return (found, note) if is_asked or table.size > 1 else (None, "")


def _screened(fit: ModelFit, recipe: Recipe) -> tuple[ModelFit, list[str]]:
    """The fit made again without hot pixels, and with the noise's correlation, if there are any."""
    exposures, notes = list(fit.exposures), []
    for index, exposure in enumerate(fit.exposures):
        where = f"Image {index + 1}: " if len(exposures) > 1 else ""
        if recipe.rejects_outliers and (hot := hot_pixels(fit, index)).any():
            exposures[index] = replace(exposure, mask=exposure.mask | hot)
            y, x = np.argwhere(hot)[0] + exposure.sampler.origin[::-1]
            notes.append(
                f"{where}Rejected {np.count_nonzero(hot)} hot pixel(s) or cosmic ray(s), sharper "
                f"than the PSF; the first is at ({x:g}, {y:g})."
            )
        if recipe.correlation is None or exposure.correlation or exposure.covariance is not None:
            continue
        found, note = _found_correlation(fit, index, recipe.correlation == "measure")
        if found is not None:
            exposures[index] = replace(exposures[index], correlation=found)
            notes.append(where + note)
    if notes:
        fit = fit_model(exposures, fit.components, fit.objective, recipe.solver)
    return fit, notes


def _starts(recipe: Recipe, profile: SersicProfile) -> Iterator[list[Component]]:
    """Ways to seed the recipe's components from one profile. Higher indices lie further in."""
    own = recipe.lowest_components
    galaxies = [each for each in own if not each.is_point]
    if len(galaxies) < 2:
        yield [component.seeded(profile) for component in own]
        return
    indices = dict(zip(galaxies, np.geomspace(*_INDICES, len(galaxies)).tolist(), strict=True))
    indices |= {g: g.profile.n for g in galaxies if not g.unset & set(g.basis.family.shape_names)}
    galaxies.sort(key=lambda galaxy: -indices[galaxy])
    for nesting in _NESTINGS:
        ratios = dict(zip(galaxies, np.geomspace(*nesting, len(galaxies)).tolist(), strict=True))
        yield [
            each.seeded(
                profile._replace(
                    radius=profile.radius * ratios.get(each, 1), n=indices.get(each, 1)
                )
            )
            for each in own
        ]


def _lowest_fit(sersic: ModelFit, recipe: Recipe, start: SersicProfile) -> ModelFit:
    """The recipe's components at order 0, seeded from a Sérsic fit."""
    profile = sersic.own[0].profile
    if len(recipe.components) > 1:  # a nucleus or a bulge can send one profile's radius far off
        profile = profile._replace(
            radius=float(np.clip(profile.radius, *start.radius * np.array([0.7, 2])))
        )
    starts = [[*own, *sersic.neighbors] for own in _starts(recipe, profile)]
    objective, solver = recipe.objective, recipe.solver
    if len(starts) > 1:
        rough = replace(objective, adjusts_psf=False)
        trials = [fit_model(sersic.exposures, each, rough, solver.until(_ROUGH)) for each in starts]
        starts = [list(min(trials, key=lambda trial: trial.chi2 + trial.penalty).components)]
    return fit_model(sersic.exposures, starts[0], objective, solver)


@reusing_memory()
def fit_source(
    exposures: Sequence[Exposure],
    recipe: Recipe,
    start: SersicProfile,
    neighbors: Sequence[Component] = (),
    progress: Progress = lambda order, chi2: None,
) -> SourceFit:
    """Fit one source to all of its exposures at once, from a first guess.

    ``neighbors`` are fitted along with it, so that its errors hold theirs.
    """
    for exposure in exposures:
        check_size(recipe, exposure.shape, exposure.noise.n_used)
    if recipe.sky_limits:
        exposures = [replace(each, sky=each.sky.within(recipe.sky_limits)) for each in exposures]
    others = [
        each.changed(is_neighbor=True, name=f"neighbor {i}") for i, each in enumerate(neighbors)
    ]
    others = [_free_to_stay(each, exposures[0]) for each in others]
    first, is_own = _first_fit(exposures, recipe, start, others)
    sersic, notes = _screened(first, recipe)
    lowest = sersic if is_own else _lowest_fit(sersic, recipe, start)
    if len(lowest.own) == 1 and isinstance(lowest.own[0].basis.family, SersicFamily):
        sersic = sersic if lowest.own[0].is_point else lowest
    progress(0, lowest.chi2)
    source = expanded(SourceFit(recipe, lowest, lowest, sersic, lowest, (), tuple(notes)), progress)
    for fit in {source.fit, source.measured, source.sersic, source.lowest}:
        if fit.is_large:  # errors are wanted, and drawing the modes again would be slow
            _ = fit.responses
    return source


@reusing_memory()
def forced_source(source: SourceFit, exposures: Sequence[Exposure]) -> SourceFit:
    """A source's fit carried to all these exposures, with its geometry held.

    The first exposures are those that it was fitted to.
    """
    recipe, known = source.recipe, source.lowest.exposures
    objective = replace(source.lowest.objective, constraints=(), pulls=(), adjusts_psf=False)

    def held(fit: ModelFit) -> list[Component]:
        return [component.with_geometry_held() for component in fit.components]

    lowest = fit_model(
        [*known, *exposures[len(known) :]], held(source.lowest), objective, recipe.solver
    )
    lowest, notes = _screened(lowest, recipe)

    def carried(fit: ModelFit) -> ModelFit:
        modes, images = fit.objective.modes, lowest.exposures
        if modes is not None:
            # The bands' ratios are those at order 0, and their scale is the fit's own.
            scales, own = flux_scales(lowest), modes.fluxes
            fluxes = {
                name: tuple(np.multiply(each, own[name][0] / each[0]).tolist())
                for name, each in scales.items()
            }
            modes = modes._replace(fluxes=fluxes)
        elif fit.order:
            images = tuple(with_held_skies(lowest, lowest))
        wide = fit_model(images, held(fit), replace(objective, modes=modes), recipe.solver)
        if modes is None or (found := wide.objective.modes) is None or found.spread == modes.spread:
            return wide
        # The geometry was chosen under the first image's spread; only the colours' may change.
        modes = modes._replace(spread=modes.spread._replace(color=found.spread.color), adapts=False)
        return fit_model(wide.exposures, held(fit), replace(objective, modes=modes), recipe.solver)

    fits = {source.lowest: lowest}
    for fit in (source.sersic, source.measured, source.fit):
        fits[fit] = fits.get(fit) or carried(fit)
    parts = (fits[fit] for fit in (source.fit, source.lowest, source.sersic, source.measured))
    main, _, sersic, measured = parts
    return SourceFit(recipe, main, lowest, sersic, measured, source.scores, (*source.notes, *notes))
