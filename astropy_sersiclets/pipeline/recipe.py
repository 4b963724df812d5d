"""The fits that make a decomposition of a prepared stamp: Sérsic, wings and sky, then orders."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._buffers import reusing_memory
from .._limits import memory_limit, require_memory, require_stamp_size
from ..backends import get_backend
from ..basis.sersic import SersicFamily
from ..fitting.galaxy import Fit, Observation, fit_galaxy
from ..fitting.orders import HIGHEST_AUTO_ORDER, Judge, Rung, at_order, choose_order, climb
from ..fitting.outskirts import Wings, fit_wings
from ..fitting.search import Search, Stopping, gauss_newton
from ..flags import Flags
from ..measure.errors import FittedGalaxy
from ..measure.light import ground_radius
from ..measure.quality import highest_resolved_order, resolution
from .prepare import Guess, guess_from_sersic, sersic_from_guess
from .stamp import Stamp

# Peak bytes of a fit with its measurements: for each mode and pixel, and the least for a pixel.
_MODE_BYTES, _PIXEL_BYTES = 18, 400


@dataclass(frozen=True)
class Recipe:
    """What to fit, and how. The template has no units and is never changed."""

    template: Any
    n_max: int | None = None  # None: chosen by the rule
    rule: str = "auto"
    sky: float | None = None  # None: fitted
    anchor: bool = False
    backend: str = "cpu"
    search: Search = gauss_newton


@dataclass(frozen=True)
class Solution:
    """What a recipe makes of a stamp."""

    galaxy: FittedGalaxy
    sersic: Any  # the order-0 model that stands for the Sérsic fit
    sersic_chi2: float
    chi2: float
    n_parameters: int
    flags: Flags
    rungs: list[Rung]


def _seeded(template: Any, guess: Guess) -> Any:
    """The template at order 0, with the guess in each free parameter that has its default."""
    model = at_order(template, 0)
    values = {name: guess[name] for name in ("x_0", "y_0", "e1", "e2")}
    index: Any = getattr(model, "n", None)
    keeps_index = index is not None and (index.fixed or index.value != index.default)
    values |= model._match_sersic(
        float(index.value) if keeps_index else guess["n"], guess["radius"]
    )
    parameters = {name: getattr(model, name) for name in values}
    untouched = {name for name, p in parameters.items() if p.value == p.default and not p.tied}
    # A is held only for being degenerate with beta, so the two are seeded together.
    seeds_a = "A" in untouched and "beta" in untouched and not parameters["beta"].fixed
    for name in untouched:
        if not parameters[name].fixed or (name == "A" and seeds_a):
            parameters[name].value = values[name]
    if "A" in values and not seeds_a and "beta" in untouched and not parameters["beta"].fixed:
        model.beta = model.beta.value * guess["radius"] / ground_radius(model, 0.5)
    return model


def _ground_fits(observation: Observation, guess: Guess, recipe: Recipe) -> tuple[Fit, Fit]:
    """The Sérsic fit, and the order-0 fit of the recipe's family, which is often the same."""
    template = recipe.template
    # A held index or size would bias the wings, which then need a free fit of their own.
    if (
        "n" in template.param_names
        and isinstance(template._basis.family, SersicFamily)
        and not any(p.fixed or p.tied for p in (template.n, template.beta))
    ):
        fit = fit_galaxy(observation, _seeded(template, guess), recipe.sky, Stopping())
        return fit, fit
    sersic = fit_galaxy(observation, sersic_from_guess(guess), recipe.sky, Stopping())
    guess = guess_from_sersic(sersic.model)
    return sersic, fit_galaxy(observation, _seeded(template, guess), recipe.sky, Stopping())


def check_size(recipe: Recipe, shape: tuple[int, ...], n_usable: int) -> None:
    """Refuse a fit that has too few pixels for its modes, or too many for the memory."""
    require_stamp_size(shape)
    basis = recipe.template._basis
    n_modes = type(basis)(basis.family, recipe.n_max or 0).size
    if recipe.n_max and n_modes + 9 > n_usable:
        raise ValueError(
            f"order {recipe.n_max} has {n_modes} modes, but the image has only {n_usable} "
            "usable pixels; lower n_max (--n-max) or use a larger image"
        )
    ny, nx = shape
    require_memory(_PIXEL_BYTES * nx * ny, f"a fit of {nx} x {ny} pixels", "cut a smaller stamp")
    what = f"order {recipe.n_max} on this image"
    require_memory(_MODE_BYTES * n_modes * nx * ny, what, "lower n_max or cut a smaller stamp")


def _highest_auto_order(observation: Observation, sersic: Any) -> int:
    n_pixels = observation.noise.n_used
    resolved = highest_resolved_order(sersic, resolution(observation.sampler), n_pixels)
    budget = min(memory_limit() / 3, 4e9)
    affordable = int(np.sqrt(budget / (_MODE_BYTES * observation.data.size))) - 1
    return max(min(resolved, int(np.sqrt(n_pixels / 5)) - 1, affordable, HIGHEST_AUTO_ORDER), 0)


@reusing_memory()
def solve(
    stamp: Stamp, guess: Guess, recipe: Recipe, progress: Callable[[Rung], None] = lambda _: None
) -> Solution:
    """Fit a stamp from a first guess."""
    backend = get_backend(recipe.backend)
    observation = Observation(stamp.data, stamp.noise(), stamp.sampler(), backend, recipe.search)
    check_size(recipe, stamp.data.shape, observation.noise.n_used)
    sersic, ground = _ground_fits(observation, guess, recipe)
    highest = recipe.n_max
    if highest is None:
        highest = _highest_auto_order(observation, sersic.model)
    wings, judge = Wings(ground.model, ground.sky), Judge()
    if highest:
        wings = fit_wings(observation, sersic, recipe.sky)
        judge = Judge.of(observation, wings.model)
    restart = wings.model if ground is sersic else ground.model
    ladder = climb(observation, recipe.template, ground, restart, wings.sky, recipe.anchor)
    rule = recipe.rule if recipe.n_max is None else None
    fit, rungs = choose_order(ground, ladder, highest, rule, judge, progress)

    is_ground = fit is ground
    describes_galaxy = is_ground or recipe.anchor
    conditions = {
        Flags.NOT_CONVERGED: not (fit if describes_galaxy else sersic).converged,
        Flags.AT_BOUND: bool(
            fit.at_bounds if describes_galaxy else wings.model is sersic.model and sersic.at_bounds
        ),
        Flags.SKY_UNCERTAIN: wings.is_doubtful and not is_ground,
        Flags.LOST_RANK: fit.lost_rank > 0.5,
    }
    galaxy = FittedGalaxy(
        observation, fit.model, fit.sky, recipe.sky is None,
        Wings(ground.model, ground.sky) if is_ground else wings,
        sersic.model, stamp.error_scale(fit.chi2, fit.n_parameters),
    )  # fmt: skip
    is_sersic = isinstance(ground.model._basis.family, SersicFamily)
    flags = Flags(sum(flag for flag, is_set in conditions.items() if is_set))
    shown = ground if is_sersic else sersic
    return Solution(galaxy, shown.model, shown.chi2, fit.chi2, fit.n_parameters, flags, rungs)
