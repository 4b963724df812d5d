"""From an order-0 fit to one with modes: straight under the prior, or one order at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..exceptions import DivergentMomentsError
from ..scene.component import Component
from ..scene.exposure import Exposure
from .minimize import fit_model, flux_scales
from .mode_prior import FAINT, ModeExpectation, starting_spread
from .model_fit import ModelFit
from .objective import Objective
from .orders import OrderScore, OrderScorer, highest_resolved_order, useful_order
from .outskirts import fit_outskirts, with_skies_of
from .recipe import Recipe, SourceFit
from .search import Stopping

Progress = Callable[[int, float], None]  # told each order and its chi-square

# Under the prior the geometry is found to a third of its errors.
_FEW_STEPS, _MOST_STEPS = 3, 30
_REGULARIZED = Stopping(tolerance=0.1, maxiter=_MOST_STEPS, misfit_share=1e-3)
# A free Sérsic profile that is better by this chi-square shows a held one to be wrong.
_WRONG_PROFILE = 12.0
# Arms and bars need a finer basis than their disc's: at first, this share of its radius.
_RIDER_SIZE = 0.5
# Below this signal-to-noise ratio, what a model misses hides in the noise.
_BRIGHT = 200.0
_POOR_PROFILE = 0.1  # chi-square a pixel, above which the sky is left to the outskirts
# Above this order steps are dear and the geometry matters little, so it is found at that order.
_SEARCHED_ORDER = 8
# The prior is scaled by the order-0 flux, unless the logarithm of that is off by more than this.
_SETTLED_SCALE = 0.35
# An index above this has mostly run away with a nucleus, and is no place to start.
_HIGHEST_START = 4.5
# Without a prior a free basis' geometry means little; an anchored one's is worth polishing.
_PLAIN = Stopping(tolerance=1.0, maxiter=30, misfit_share=2e-3)
_ANCHORED = Stopping(tolerance=0.01, misfit_share=1e-5)
# Above this order a plain fit's geometry gets a few steps at even orders, and none at odd ones.
_HIGH_ORDER = 10
# Orders that may pass without a better score; structure with m = 4 first shows at order 4.
_PATIENCE = 3
# "auto" also stops once that many orders have added less than this share to the gain so far.
_WORTHWHILE = 0.01


def _leaves_structure(fit: ModelFit, least: float = 0.0) -> bool:
    """Whether the fit of one bright galaxy misses over this chi-square a pixel of it."""
    is_bright = len(fit.own) == 1 and fit.signal_to_noise > _BRIGHT
    return is_bright and fit.excess_misfit()[1] > least


def _is_too_low(fit: ModelFit, lowest: ModelFit) -> bool:
    """Whether a few modes leave structure, or had so much to take up that their wings paid."""
    return _leaves_structure(fit) or _leaves_structure(lowest, _POOR_PROFILE)


def _sky_is_open(fit: ModelFit) -> bool:
    """Whether the skies are fitted, with no limit or prior of the user's."""
    quantities = (q for constraint in fit.objective.constraints for q in constraint.quantities)
    is_free = all(sky.free and not sky.bounds for sky in fit.skies)
    return is_free and not any(quantity.component == "sky" for quantity in quantities)


def _prior_scales(fit: ModelFit) -> dict[str, tuple[float, ...]]:
    """The fluxes that the modes' widths go with, cut where they would make the prior too weak.

    That is where most of the flux is extrapolated, or what the modes miss outweighs the noise.
    """
    factor = 1.0
    if fit.signal_to_noise > _BRIGHT and len(fit.exposures) == 1:
        seen = abs(fit.images[0].sum() / fit.total_flux())
        level, excess = fit.excess_misfit()
        factor = float(min(1.0, 2 * seen) / (max(excess + level, 1.0) ** 0.5 if fit.order else 1.0))
    return {name: tuple(factor * each for each in own) for name, own in flux_scales(fit).items()}


@dataclass(frozen=True)
class Expander:
    """Adds modes to the hosts among the components of an order-0 fit."""

    lowest: ModelFit
    recipe: Recipe
    sky_of: ModelFit | None = None  # a fit whose skies are to be held

    def _at_order(self, components: tuple[Component, ...], order: int) -> list[Component]:
        def raised(component: Component) -> Component:
            component = component.with_order(min(order, self.recipe.hosts[component.name] or order))
            return component.anchored() if self.recipe.anchor else component

        own = {each.name: each for each in components if not each.is_neighbor}
        for rider in self.recipe.components:
            if rider.carrier and rider.name not in own:
                profile = own[rider.carrier].profile
                own[rider.name] = rider.seeded(
                    profile._replace(radius=_RIDER_SIZE * profile.radius)
                )
        parts = [raised(each) if name in self.recipe.hosts else each for name, each in own.items()]
        return parts + [each for each in components if each.is_neighbor]

    def _calm_start(self) -> tuple[Component, ...]:
        def calmed(component: Component) -> Component:
            profile = component.profile
            if component.name not in self.recipe.hosts or profile.n <= _HIGHEST_START:
                return component
            radius = min(profile.radius, max(self.lowest.exposures[0].shape) / 4)
            return component.unseeded().seeded(profile._replace(n=_HIGHEST_START, radius=radius))

        return tuple(map(calmed, self.lowest.components))

    def _first_shapes(self) -> tuple[Component, ...]:
        """Order 0 with the shapes that it began with, for wings that it left too shallow."""
        first = {each.name: each for each in self.recipe.components}
        return tuple(
            first[each.name]
            .changed(unset=first[each.name].unset | {"beta", "x_0", "y_0"})
            .seeded(each.profile)
            if each.name in self.recipe.hosts
            else each
            for each in self.lowest.components
        )

    def refit(
        self, fit: ModelFit, exposures: Sequence[Exposure], order: int, steps: int
    ) -> ModelFit:
        """A fit under the prior made again, with the prior scaled to its own fluxes."""
        assert fit.objective.modes is not None
        modes = fit.objective.modes._replace(fluxes=_prior_scales(fit))
        solver = self.recipe.solver.until(_REGULARIZED._replace(maxiter=steps))
        fit.release()
        start = self._at_order(fit.components, order)
        again = fit_model(exposures, start, replace(fit.objective, modes=modes), solver)
        return again if steps == _MOST_STEPS else replace(again, converged=fit.converged)

    @cached_property
    def _outskirts(self) -> ModelFit | None:
        """A fit of the faint light alone, where a bright centre has led order 0 astray."""
        lowest = self.lowest
        is_needed = _sky_is_open(lowest) or lowest.own[0].profile.n > _HIGHEST_START
        if self.sky_of is None and is_needed and _leaves_structure(lowest, _POOR_PROFILE):
            return fit_outskirts(lowest, self._calm_start()[0], self.recipe.solver)
        return None

    def _searched(self, order: int) -> ModelFit:
        """The fit under the prior, with its geometry searched."""
        lowest, strength = self.lowest, self.recipe.strength
        adapts = strength is None and lowest.signal_to_noise > FAINT
        modes = ModeExpectation(starting_spread(strength), _prior_scales(lowest), adapts)
        objective = replace(lowest.objective, weak_priors=True, modes=modes)
        solver = self.recipe.solver.until(_REGULARIZED)
        start, sky_of = self._calm_start(), self.sky_of
        if (outer := self._outskirts) is not None:
            sky_of = outer if _sky_is_open(lowest) else None
            if lowest.own[0].profile.n > _HIGHEST_START:
                start = start[0].unseeded().seeded(outer.own[0].profile), *start[1:]
        exposures = lowest.exposures if sky_of is None else with_skies_of(sky_of, lowest.exposures)
        try:
            fit = fit_model(exposures, self._at_order(start, order), objective, solver)
        except DivergentMomentsError:
            fit = fit_model(
                exposures, self._at_order(self._first_shapes(), order), objective, solver
            )
        scales = _prior_scales(fit)
        ratios = [np.divide(scales[host], modes.fluxes[host]) for host in self.recipe.hosts]
        if abs(np.log(ratios)).max() < _SETTLED_SCALE:
            return fit
        return self.refit(fit, fit.exposures, order, _MOST_STEPS)

    def regularized(self, order: int, stops_early: bool = False) -> ModelFit:
        """The fit of an order under the prior, whose ``s`` is given or left to the evidence.

        One that ``stops_early`` goes to a high order only as far as the misfit calls for.
        """
        fit = self._searched(min(order, _SEARCHED_ORDER))
        if stops_early and order > _SEARCHED_ORDER:
            order = min(order, useful_order(fit) + _SEARCHED_ORDER // 2)
        if order <= _SEARCHED_ORDER:
            return fit
        for earlier in filter(None, (self.lowest, self._outskirts)):  # memory is about to peak
            earlier.release()
        return self.refit(fit, fit.exposures, order, 0)

    def regularized_up_to(self, order: int, stops_early: bool = False) -> ModelFit:
        """The same, at the highest order that the profile's wings allow."""
        for lower in range(order, 0, -1):
            with suppress(DivergentMomentsError):
                return self.regularized(lower, stops_early)
        return self.lowest

    def _ladder(self, guide: ModelFit) -> Iterator[ModelFit]:
        """Fits of order 1, 2, 3, ...; plain ones hold the sky, and their chi-square never rises.

        Each order starts from the one before, which it contains. That path can lead into a poor
        local minimum, so even orders that fit more than noise also start afresh, from the
        geometry of order 0 and from that of ``guide``: a fit under the prior.
        """
        objective, is_plain = guide.objective, not self.recipe.is_regularized
        if is_plain:
            objective = replace(self.lowest.objective, weak_priors=False, adjusts_psf=False)

        def attempt(order: int, start: ModelFit, sky_of: ModelFit) -> ModelFit:
            stopping = (
                _PLAIN if order <= _HIGH_ORDER else _PLAIN._replace(maxiter=3 - 3 * (order % 2))
            )
            stopping = _ANCHORED if self.recipe.anchor else stopping if is_plain else _REGULARIZED
            exposures = with_held_skies(self.lowest, sky_of) if is_plain else guide.exposures
            components = self._at_order(start.components, order)
            return _small(
                fit_model(exposures, components, objective, self.recipe.solver.until(stopping))
            )

        last, order = self.lowest if is_plain else guide, 0
        while True:
            order += 1
            try:
                fits = [attempt(order, last, guide)]
            except DivergentMomentsError:
                # The last order left the profile too shallow for this one, so only here can
                # chi-square rise.
                fits = [attempt(order, last := guide, guide)]
            new_modes = fits[0].n_parameters - last.n_parameters
            finds_structure = last.chi2 - fits[0].chi2 > 3 * new_modes * last.chi2 / last.n_pixels
            may_restart = (
                is_plain and order % 2 == 0 and order <= _HIGH_ORDER and not self.recipe.anchor
            )
            if may_restart and (finds_structure or fits[0].lost_rank > 0.5):
                for start in (guide, self.lowest):
                    with suppress(DivergentMomentsError):
                        fits.append(attempt(order, start, guide))
            best = min(fits, key=lambda fit: fit.chi2)
            if is_plain and best.chi2 > last.chi2:
                # Too few modes yet to make up for what order 0 gained by bending the sky.
                best = attempt(order, last, last)
            yield (last := best)

    def by_steps(
        self,
        guide: ModelFit,
        highest: int,
        rule: str | None,
        progress: Progress,
    ) -> tuple[ModelFit, list[OrderScore]]:
        """The best fit by a rule, or without one that of the highest order; and all the scores."""
        scorer, ladder = OrderScorer(guide), self._ladder(guide)
        chosen, scores = self.lowest, [scorer.score_fit(self.lowest)]
        best, column = scores[0], "gaussian" if rule == "gaussian" else "bic"
        while scores[-1].n_max < highest:
            try:
                fit = next(ladder)
            except DivergentMomentsError:
                if rule is None:
                    raise
                break
            scores.append(score := scorer.score_fit(fit))
            progress(score.n_max, score.chi2)
            if rule is None or getattr(score, column) < getattr(best, column):
                chosen, best = fit, score
            elif score.n_max - best.n_max > _PATIENCE - (best.n_max > 0):
                break
            if rule == "auto" and score.n_max > _PATIENCE:
                lately = scores[-1 - _PATIENCE].chi2 - score.chi2
                if lately < _WORTHWHILE * (self.lowest.chi2 - score.chi2):
                    break
        return chosen, scores


def _small(fit: ModelFit) -> ModelFit:
    """The fit without its designs, which are drawn again if they are wanted."""
    fit.minimum().state.release()
    return fit


def with_held_skies(fit: ModelFit, sky_of: ModelFit) -> list[Exposure]:
    """A fit's exposures with their weights held, and another's skies, which modes would mimic."""
    return [each.with_fixed_errors() for each in with_skies_of(sky_of, fit.exposures)]


def _free_sersic(source: SourceFit) -> ModelFit | None:
    """A free Sérsic fit, if the one profile that was asked for is clearly not the galaxy's.

    Modes can make up for a wrong index inside the image, but not in the wings beyond it.
    """
    lowest, free = source.lowest, source.sersic
    if len(lowest.own) > 1:
        return None
    if free is lowest:
        if lowest.own[0].is_free_sersic:
            return None
        start = [Component.sersic(lowest.own[0].profile), *lowest.neighbors]
        objective = Objective(source.recipe.likelihood, weak_priors=True)
        free = fit_model(lowest.exposures, start, objective, source.recipe.solver)
    noise = max(free.chi2 / free.n_pixels, free.exposures[0].noise.chi2_per_square)
    return free if lowest.chi2 - free.chi2 > _WRONG_PROFILE * noise else None


def _stand_in(source: SourceFit, order: int) -> ModelFit | None:
    """The default model, fitted for the measurements of a profile that is not the galaxy's."""
    if (free := _free_sersic(source)) is None:
        return None
    recipe = replace(source.recipe, hosts={free.own[0].name: None}, anchor=False)
    return Expander(free, recipe).regularized(order)


def expanded(source: SourceFit, progress: Progress) -> SourceFit:
    """An order-0 fit with the modes that its recipe asks for."""
    recipe, lowest = source.recipe, source.lowest
    if not recipe.hosts or recipe.n_max == 0 or (recipe.n_max is None and source.is_point):
        return source
    is_direct = recipe.is_regularized and (recipe.n_max is not None or recipe.rule == "auto")
    order = recipe.n_max if is_direct and recipe.n_max else useful_order(lowest)
    order = order if is_direct else min(order, _SEARCHED_ORDER)
    expander, stand_in = Expander(lowest, recipe), _stand_in(source, order)
    if stand_in is not None:
        expander = Expander(lowest, recipe, stand_in)
        note = "The model's profile is not the galaxy's, so a free one was fitted to measure by."
        source = replace(source, notes=(*source.notes, note))
    guide = (
        expander.regularized(order)
        if is_direct and recipe.n_max
        else expander.regularized_up_to(order, stops_early=True)
    )
    finest = min(_SEARCHED_ORDER, highest_resolved_order(lowest))
    if is_direct and stand_in is None and guide.order < finest and _is_too_low(guide, lowest):
        # Too few modes go to the centre at the wings' expense, and the sky makes up for those.
        stand_in = expander.regularized_up_to(finest)
        guide = expander.refit(guide, with_held_skies(guide, stand_in), guide.order, _FEW_STEPS)
        note = f"Order {guide.order} misses structure, so order {stand_in.order} was measured."
        source = replace(source, notes=(*source.notes, note))
    if is_direct:
        return replace(source, fit=guide, measured=stand_in or guide)
    highest = highest_resolved_order(lowest) if recipe.n_max is None else recipe.n_max
    rule = recipe.rule if recipe.n_max is None else None
    fit, scores = expander.by_steps(_small(guide), highest, rule, progress)
    source = replace(source, fit=fit, measured=fit, scores=tuple(scores))
    if fit.order and (stand_in or (not recipe.is_regularized and fit.order <= guide.order)):
        return replace(source, measured=stand_in or guide)
    return with_measured_fit(source)


def with_measured_fit(source: SourceFit) -> SourceFit:
    """The source with a fit that can be measured: one with modes needs the prior for that."""
    order = source.measured.order
    if not order or source.measured.objective.modes is not None:
        return source
    own = _stand_in(source, order) or Expander(source.lowest, source.recipe).regularized_up_to(
        order
    )
    return replace(source, measured=own)
