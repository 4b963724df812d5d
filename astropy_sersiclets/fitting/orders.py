"""Raising the order of a fit one step at a time, and choosing among the steps."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._types import Array
from ..exceptions import DivergentMomentsError
from .galaxy import Fit, Observation, fit_galaxy
from .outskirts import isophote
from .search import Stopping

ORDER_RULES = ("auto", "bic", "gaussian")
HIGHEST_AUTO_ORDER = 20
# Orders that may pass without a better score; structure with m = 4 first shows at order 4.
_PATIENCE = 3
# "auto" also stops once that many orders have added less than this share to the gain so far.
_WORTHWHILE = 0.01
# The galaxy's pixels: those above this many sigma, or that hold 90% of its light; and enough.
_FAINTEST, _FEWEST_PIXELS = 0.2, 400
# Images are drawn to about this share of their length; a smaller misfit calls for no modes.
_RENDERING_ERROR = 3e-4
# A free basis' geometry means little, so it is not worth polishing; an anchored one's is.
_FREE = Stopping(tolerance=3.0, maxiter=30, misfit_share=2e-3)
# Above this order steps are dear and the geometry matters little: it gets a few steps at even
# orders, and none at odd ones.
_HIGH_ORDER = 10
_BRIEF = {0: _FREE._replace(maxiter=3), 1: _FREE._replace(maxiter=0)}
_ANCHORED = Stopping(tolerance=0.01, misfit_share=1e-5)


class Rung(NamedTuple):
    """One order that was tried. Both scores are better when lower."""

    n_max: int
    n_parameters: int
    chi2: float
    bic: float
    gaussian: float


def gaussian_distance(residual: Array) -> float:
    """The Kolmogorov-Smirnov distance of normalised residuals from a unit Gaussian."""
    expected = ndtr(np.sort(residual))
    below = np.arange(residual.size) / residual.size
    return float(max((expected - below).max(), (below - expected).max() + 1 / residual.size))


class Judge(NamedTuple):
    """Scores fits of one image.

    The BIC counts only the galaxy's pixels, so that an uneven background does not call for
    modes, and ignores a chi-square below the floor. It treats the noise's level as unknown, so a
    map that is off by a factor does not change the choice.
    """

    on_galaxy: Array | slice = slice(None)  # among the pixels in use
    floor: float = 0.0

    @classmethod
    def of(cls, observation: Observation, galaxy: Any) -> "Judge":
        """For the galaxy that an order-0 model outlines."""
        noise, image = observation.noise, abs(observation.image(galaxy))
        signal = (image.ravel() * noise.weights)[noise.used]
        on_galaxy = (signal > _FAINTEST) | (image.ravel()[noise.used] >= isophote(image, 0.9))
        if np.count_nonzero(on_galaxy) < _FEWEST_PIXELS:
            on_galaxy = signal >= np.sort(signal)[-min(_FEWEST_PIXELS, signal.size)]
        return cls(on_galaxy, _RENDERING_ERROR**2 * (signal @ signal) * on_galaxy.sum() / 10)

    def score(self, fit: Fit) -> Rung:
        inside = fit.residual[self.on_galaxy]
        mean_square = max(float(inside @ inside + self.floor) / inside.size, 1e-300)
        bic = inside.size * math.log(mean_square) + fit.n_parameters * math.log(fit.residual.size)
        order = fit.model._basis.n_max
        return Rung(order, fit.n_parameters, fit.chi2, bic, gaussian_distance(fit.residual))


def at_order(template: Any, n_max: int, geometry: Any = None) -> Any:
    """The template's constraints at another order, with another model's nonlinear values."""
    if not hasattr(template, "with_order"):
        return template.copy()
    model = template.with_order(n_max)
    for name in model.param_names if n_max < template.n_max else ():
        if tie := getattr(model, name).tied:
            try:
                tie(model)
            except (AttributeError, ValueError):  # it reads a coefficient that this order lacks
                getattr(model, name).tied = False
    if geometry is not None:
        values = model.parameters.copy()
        values[model._nonlinear] = geometry.parameters[geometry._nonlinear]
        model.parameters = values
    return model


def climb(
    observation: Observation, template: Any, ground: Fit, restart: Any, sky: float, anchor: bool
) -> Iterator[Fit]:
    """Fits of order 1, 2, 3, ... with the sky held. Chi-square never rises from one to the next.

    Each order starts from the one before, which it contains. That path can lead into a poor
    local minimum, so even orders that fit more than noise also start afresh, from the geometry
    of ``restart``.
    """

    def attempt(order: int, start: Any, level: float) -> Fit:
        model = at_order(template, order, start)
        if anchor:
            return fit_galaxy(observation, model.anchored(), level, _ANCHORED)
        stopping = _FREE if order <= _HIGH_ORDER else _BRIEF[order % 2]
        return fit_galaxy(observation, model, level, stopping)

    last, order = ground, 0
    while True:
        order += 1
        try:
            fits = [attempt(order, last.model, sky)]
        except DivergentMomentsError:
            # The last order left the profile too shallow for this one, so only here can
            # chi-square rise. The user's own shape may still do.
            start = last.model.copy()
            for name in template._basis.family.shape_names:
                setattr(start, name, getattr(template, name).value)
            last, restart = replace(last, model=start), start
            fits = [attempt(order, start, sky)]
        new_modes = fits[0].n_parameters - last.n_parameters
        finds_structure = last.chi2 - fits[0].chi2 > 3 * new_modes * last.chi2 / last.residual.size
        may_restart = order % 2 == 0 and order <= _HIGH_ORDER and not anchor
        if may_restart and (finds_structure or fits[0].lost_rank > 0.5):
            with suppress(DivergentMomentsError):
                fits.append(attempt(order, restart, sky))
        best = min(fits, key=lambda fit: fit.chi2)
        if best.chi2 > last.chi2 and last.sky != sky:
            # Too few modes yet to make up for what order 0 gained by bending the sky.
            best = attempt(order, last.model, last.sky)
        yield (last := best)


def choose_order(
    ground: Fit,
    ladder: Iterator[Fit],
    highest: int,
    rule: str | None,
    judge: Judge,
    progress: Callable[[Rung], None],
) -> tuple[Fit, list[Rung]]:
    """The best fit by a rule, or without one the fit of the highest order; and all those tried."""
    chosen, rungs = ground, [judge.score(ground)]
    best, column = rungs[0], "gaussian" if rule == "gaussian" else "bic"
    while rungs[-1].n_max < highest:
        try:
            fit = next(ladder)
        except DivergentMomentsError:
            if rule is None:
                raise
            break
        rungs.append(rung := judge.score(fit))
        progress(rung)
        if rule is None or getattr(rung, column) < getattr(best, column):
            chosen, best = fit, rung
        elif rung.n_max - best.n_max > _PATIENCE - (best.n_max > 0):
            break
        if rule == "auto" and rung.n_max > _PATIENCE:
            lately = rungs[-1 - _PATIENCE].chi2 - rung.chi2
            if lately < _WORTHWHILE * (ground.chi2 - rung.chi2):
                break
    return chosen, rungs
