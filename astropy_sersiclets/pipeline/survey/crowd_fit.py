"""Fitting the sources of a crowd one by one, brightest first, until they agree.

A source is first fitted at order 0. What that leaves is searched for the sources that it hid, and
only when those are fitted too does it get its modes, which would otherwise take up their light.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._buffers import reusing_memory
from ..._types import Array
from ...fitting.expansion import expanded
from ...fitting.model_fit import ModelFit
from ...fitting.orders import useful_order
from ...fitting.recipe import Recipe, SourceFit
from ...scene.component import Component
from ...scene.exposure import Exposure
from ..source import fit_source, forced_source
from .boxes import area, overlap, within
from .companions import CompanionSearch
from .crowd import Crowd, Stamps, as_profile, kept_on
from .sources import Source

_SEARCHES = 3  # of a residual: a source that is found may have hidden another
# A source is fitted again once its neighbours' change would move its flux by this many sigma, and
# this share; and is in doubt if the last refit leaves the second pair.
_WORTH_REFITTING, _UNSETTLED = (0.4, 0.003), (2.0, 0.03)
_MENDED = (
    25.0  # chi-square; it is also refitted if their change would take this much off its misfit
)
_MOST_REFITS, _MOST_SWEEPS = 3, 8
_AT_REST = 2.0, 0.01  # a flux's change over the error that it would have alone; or over itself
_RESPONSE_POWER = 0.3  # a flux responds to held light about as to this power of its own image
_MOST_MASKED = 0.005  # of a source's light, under the mask of one neighbour
# By default a source gets the first order, if its signal can use that; and up to the second if that
# leaves structure.
USUAL_ORDER, HIGHEST_DEFAULT_ORDER = 4, 8
_STRUCTURE = 1.2  # chi-square per pixel of the galaxy's body
_SLOW = 150.0  # above this signal-to-noise ratio modes cost more than drafts of all the neighbours
_OUTGROWN = 1.7  # a fit that asks for this many times its stamp's area is given them


class Fitted(NamedTuple):
    """With forced bands, ``alone`` is the fit to the reference that set the geometry."""

    fit: SourceFit
    alone: SourceFit | None
    stamps: Stamps


class _Assumed(NamedTuple):
    """The neighbours as a source's last fit held them, and how its flux responds to their light."""

    stamps: Stamps
    models: list[tuple[Component, ...]]
    response: Array  # to a change in sigma
    residual: Array  # in sigma


def brightest_first(sources: Iterable[Source]) -> list[Source]:
    return sorted(sources, key=lambda source: (-source.signal, source.start[:2]))


def _excess(chi2: float, exposures: Sequence[Exposure]) -> float:
    """By how much a chi-square exceeds what the noise of these exposures could make it."""
    counts = [each.noise.n_used for each in exposures]
    expected = np.dot(
        counts, [each.correlation.variance if each.correlation else 1 for each in exposures]
    )
    return max(float(chi2 - expected * (1 + 3 * math.sqrt(2 / sum(counts)))), 0.0)


def _misfit(fit: ModelFit) -> float:
    return _excess(fit.chi2, fit.exposures)


def _ignore(order: int, chi2: float) -> None:
    """A catalogue shows no progress within a source."""


class CrowdFit:
    """``report`` is told each fit of a source, or why there is none; a later one replaces it."""

    def __init__(
        self,
        crowd: Crowd,
        search: CompanionSearch,
        recipe: Recipe,
        forced: bool,
        report: Callable[[Source, Fitted | Exception], None],
    ) -> None:
        self.crowd, self.search, self.forced, self.report = crowd, search, forced, report
        self.recipe = replace(recipe, correlation=None)  # that is known for the whole image
        self.sources: list[Source] = []  # all that have been taken on
        self.distant = set[Source]()  # those that only shed a little light on the wanted ones
        self.groups: dict[Source, list[Source]] = {}
        self._assumed: dict[Source, _Assumed] = {}
        self._settled, self._searched, self._fitted_alone = (set[Source]() for _ in range(3))

    def _lowest(self, source: Source) -> tuple[SourceFit, Stamps]:
        partners = [] if source in self._fitted_alone else self.crowd.partners(source)
        stamps = self.crowd.stamps(source, partners)
        for partner in partners:
            group, other = (self.groups.setdefault(each, [each]) for each in (source, partner))
            if group is not other:
                group += other
                self.groups.update(dict.fromkeys(other, group))
        components = tuple(kept_on(component, source) for component in self.recipe.components)
        recipe = replace(self.recipe, components=components, n_max=0)
        neighbors = [as_profile(partner, "neighbor") for partner in stamps.partners]
        exposures = stamps.exposures[:1] if self.forced else stamps.exposures
        return fit_source(exposures, recipe, source.shape, neighbors), stamps

    def _keep_partners(
        self, source: Source, neighbors: Sequence[Component], stamps: Stamps
    ) -> None:
        """Partners that have had no fit of their own take the one that they had with a source."""
        for partner, component in zip(stamps.partners, neighbors, strict=True):
            if partner not in self._assumed and not source.is_faint_listed:
                self.crowd.update(partner, stamps, component)

    def _draft(self, sources: Iterable[Source]) -> None:
        """Give quick fits to sources that have none, so that they need not be masked."""
        for source in brightest_first(sources):
            if not source.model:
                with suppress(Exception):  # its own fit will say why
                    partners = [each for each in self.crowd.partners(source) if not each.model]
                    fit, stamps = self.search.fit_profiles(source, partners)
                    self.crowd.update(source, stamps, fit.components[0])
                    self._keep_partners(source, fit.components[1:], stamps)

    def _settle(self, first: Source) -> None:
        """Fit a source's chain of partners as profiles, group by group, until their fluxes rest."""
        chain, waiting = {first: 0.0}, [first]
        while waiting:
            for partner in self.crowd.partners(waiting.pop()):
                if (
                    partner not in chain
                    and partner not in self._settled
                    and partner in self.sources
                ):
                    chain[partner] = 0.0
                    waiting.append(partner)
        self._settled.update(chain)
        moving = set(chain) if len(chain) > 2 else set()  # a pair is fitted together anyway
        for _ in range(_MOST_SWEEPS):
            moved = set[Source]()
            for source in brightest_first(moving):
                partners = [each for each in self.crowd.partners(source) if each in chain]
                with suppress(Exception):  # its own fit will say why
                    fit, stamps = self.search.fit_profiles(source, partners)
                    for each, component in zip([source, *partners], fit.components, strict=True):
                        self.crowd.update(each, stamps, component)
                        last, chain[each] = chain[each], float(component.fluxes()[0])
                        if abs(chain[each] - last) > abs(last) * max(
                            _AT_REST[0] / each.signal, _AT_REST[1]
                        ):
                            moved.update([each, *self.crowd.neighbors(each)])
            moving = moved & chain.keys()

    def _guests(self, source: Source, fit: ModelFit, stamps: Stamps) -> list[Source]:
        """The masked neighbours that hide much of a source's light, or could force a slow refit."""
        if source.signal > _SLOW and self.recipe.n_max != 0:
            return stamps.masked
        guests = []
        for other in stamps.masked:
            outer, pixels = other.with_margin
            shared = overlap(outer, stamps.box)
            hidden = fit.images[0][within(shared, stamps.box)][pixels[within(shared, outer)]]
            guests += [other] * bool(hidden.sum() > _MOST_MASKED * fit.images[0].sum())
        return guests

    def _cleared(self, source: Source) -> tuple[SourceFit, Stamps]:
        """The order-0 fit, once all that lies on a source has been found and fitted."""
        if source not in self._settled and not source.is_faint_listed:
            self._settle(source)
        fit, stamps = self._lowest(source)
        if source in self._searched or source.is_faint_listed:
            return fit, stamps
        self._searched.add(source)
        for _ in range(1 + _SEARCHES):
            self.crowd.update(source, stamps, fit.sersic_component)
            self._keep_partners(source, fit.sersic.neighbors, stamps)
            guests = self._guests(source, fit.sersic, stamps)
            has_changed = guests or set(self.crowd.partners(source)) - set(stamps.partners)
            wanted = overlap(source.stamp, self.crowd.patches[0].box)
            if not (has_changed or area(wanted) > _OUTGROWN * area(overlap(wanted, stamps.box))):
                if not (guests := self.search.companions(source, fit.sersic, stamps)):
                    break
                self.sources += guests
            self._draft(guests)
            fit, stamps = self._lowest(source)
        return fit, stamps

    def _keep(self, source: Source, fit: SourceFit, stamps: Stamps) -> None:
        """Keep a full fit for the neighbours' sake, with what it assumed of them."""
        measured = fit.measured
        if fit.is_point and fit.point is not None:
            self.crowd.update(source, stamps, fit.point.fit.own[0])
        else:
            is_profile = measured is fit.sersic and len(measured.own) == 1
            self.crowd.update(
                source, stamps, fit.sersic_component, () if is_profile else measured.own
            )
        self._keep_partners(source, measured.neighbors, stamps)
        response = measured.in_sigmas(abs(measured.images[0]) ** _RESPONSE_POWER, 0)
        models = [other.model for other in self.crowd.near(stamps.box, source)]
        response /= np.linalg.norm(response)
        self._assumed[source] = _Assumed(stamps, models, response, measured.residual(0))

    def _with_modes(self, lowest: SourceFit) -> SourceFit:
        recipe = replace(lowest.recipe, n_max=self.recipe.n_max)
        if recipe.n_max is None and set(recipe.hosts.values()) == {HIGHEST_DEFAULT_ORDER}:
            # Most galaxies are done with few modes, which are far quicker.
            usual = replace(recipe, hosts=dict.fromkeys(recipe.hosts, USUAL_ORDER))
            fit = expanded(replace(lowest, recipe=usual), _ignore)
            if fit.measured.order < USUAL_ORDER or useful_order(lowest.lowest) <= USUAL_ORDER:
                return fit
            chi2, count = fit.measured.misfit(0)
            if chi2 < _STRUCTURE * count + 3 * math.sqrt(2 * count):
                return fit
        return expanded(replace(lowest, recipe=recipe), _ignore)

    @reusing_memory()
    def fit_one(self, source: Source) -> None:
        try:
            fit, stamps = self._cleared(source)
            if stamps.partners and self.recipe.n_max != 0 and _misfit(fit.lowest):
                # Modes cost something and a partner's wings nothing, so those would be bent to
                # mend this source's profile.
                if len(fit.fit.exposures) < len(stamps.exposures):  # they need every band's flux
                    fit = forced_source(fit, stamps.exposures)
                self._keep_partners(source, fit.lowest.neighbors, stamps)
                self._fitted_alone.add(source)
                fit, stamps = self._lowest(source)
            fit = fit if self.recipe.n_max == 0 else self._with_modes(fit)
            fitted = Fitted(fit, None, stamps)
            if len(fit.fit.exposures) < len(stamps.exposures):
                fitted = Fitted(forced_source(fit, stamps.exposures), fit, stamps)
            self.report(source, fitted)
            self._keep(source, fitted.fit, stamps)
        except Exception as error:  # such as a PSF function that fails at this place
            self.report(source, error)

    def _is_stale(self, source: Source, limits: tuple[float, float]) -> bool:
        """Whether the neighbours' change since its fit would move its flux by these limits."""
        if (assumed := self._assumed.get(source)) is None:
            return False
        stamps, patch = assumed.stamps, self.crowd.patches[0]
        others = self.crowd.near(stamps.box, source)
        if (models := [other.model for other in others]) == assumed.models:
            return False
        exposure, change = stamps.exposures[0], -stamps.neighbor_light
        for other in others:
            if other.model:
                change += self.crowd.held_light(other, other in stamps.partners, patch, stamps.box)
        change *= ~exposure.mask / exposure.error
        before, after = (
            _excess(float(np.vdot(residual, residual)), [exposure])
            for residual in (assumed.residual, assumed.residual - change)
        )
        # A shift that is small beside what the model leaves unexplained is not worth mending.
        shift, noise = abs(np.vdot(assumed.response, change)), math.sqrt(1 + min(before, after))
        is_stale, is_asked = (
            shift > max(sigmas * noise, share * source.signal)
            for sigmas, share in (_WORTH_REFITTING, limits)
        )
        if before > 2 * after + _MENDED:  # its chi-square and flags would be the neighbours' fault
            return bool(is_asked) or limits == _WORTH_REFITTING
        if not is_stale:
            assumed.models[:] = models  # so that the same change is not weighed again
        return bool(is_asked)

    def is_unsettled(self, source: Source) -> bool:
        """Whether the refits ended while its neighbours were still changing much."""
        return self._is_stale(source, _UNSETTLED)

    def fit_all(self, sources: Sequence[Source]) -> None:
        """Fit some more sources and those that they hid, and again any that this disturbs."""
        done = len(self.sources)
        self.sources += sources
        while waiting := brightest_first(self.sources[done:]):
            done = len(self.sources)
            for source in waiting:
                if source in self.distant:
                    self._draft([source])
                else:
                    self.fit_one(source)
        for _ in range(_MOST_REFITS):
            for source in brightest_first(self.sources):
                if self._is_stale(source, _WORTH_REFITTING):
                    self.fit_one(source)
