"""Fitting components to exposures: searches, between which the objective is brought up to date."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends import CPU, Backend
from ..imaging.psf import coarsest
from ..imaging.psf_variants import stretched
from ..scene.component import RIDER, Component
from ..scene.exposure import Exposure
from ..scene.layout import Layout
from .constraints import next_pull
from .mode_prior import ModePrior, Spread, likeliest_spread
from .model_fit import Minimum, ModelFit, make_problem
from .objective import Objective
from .problem import Problem, State
from .profile_fit import solved
from .profile_problem import ProfileProblem
from .search import Search, Stopping, gauss_newton
from .uncertainty import Linearization

_MOST_PRIOR_ROUNDS, _MOST_REWEIGHTINGS = 10, 15
# The evidence is flat over such changes of the spread, so they are not worth another search.
_SETTLED_SPREAD, MOST_SPREAD_ROUNDS = 0.3, 3
_SETTLED_PSF = 2e-3  # of its width; the rest is taken up by the templates
_LARGEST_PSF_STEP = 0.05  # over which they are linear


class Solver(NamedTuple):
    """How a minimum is looked for."""

    search: Search = gauss_newton
    backend: Backend = CPU
    stopping: Stopping = Stopping()

    def until(self, stopping: Stopping) -> "Solver":
        return self._replace(stopping=stopping)


def next_spread(
    spread: Spread, priors: Sequence[ModePrior], problem: Problem, state: State
) -> Spread:
    """The spread that the evidence favours; the one given if that is about as good.

    ``priors`` are the problem's first.
    """
    groups = np.concatenate([prior.groups for prior in priors])
    freedom = np.concatenate([prior.freedom for prior in priors])
    linear = Linearization(problem, state)
    axes = linear.prior_axes()[:, : groups.size]
    # The rows' values once the geometry has taken its best step.
    step = linear.best_step()
    mean = step @ axes[linear.n_linear :] - state.residual[problem.n_pixels :][: groups.size]
    likeliest = likeliest_spread(spread, groups, freedom, mean, axes.T @ axes)
    change = np.log(likeliest) - np.log(spread)
    return spread if abs(change[np.unique(groups)]).max() < _SETTLED_SPREAD else likeliest


def _with_signals(
    objective: Objective, layout: Layout, problem: Problem, state: State
) -> Objective:
    """The objective with each component's signal-to-noise ratio, if its priors still need that."""
    if not objective.weak_priors or objective.signals is not None:
        return objective
    signals = {}
    for component, places in zip(layout.components, layout.coefficients, strict=True):
        own = np.zeros(state.values.size)
        own[places] = state.values[places]
        amplitudes = own[problem.row_parameters]
        signals[component.name] = math.sqrt(
            max(float(amplitudes @ state.rendering.gram @ amplitudes), 0)
        )
    return replace(objective, signals=signals)


def _with_next_pulls(objective: Objective, layout: Layout, state: State) -> Objective:
    """The objective with the pulls that its constraints now ask for; itself if it has them."""
    lasts = objective.pulls or (None,) * len(objective.constraints)
    pairs = zip(objective.constraints, lasts, strict=True)
    pulls = tuple(next_pull(constraint, layout, state.values, last) for constraint, last in pairs)
    pairs_of_pulls = zip(pulls, lasts, strict=True)
    if all(last is None if pull is None else pull.is_like(last) for pull, last in pairs_of_pulls):
        return objective
    return replace(objective, pulls=pulls)


def _search(
    layout: Layout, problem: Problem, objective: Objective, solver: Solver
) -> tuple[State, Objective, bool]:
    """Search until the priors that depend on the result have settled."""
    state, converged = problem.first_state(), False
    for count in range(_MOST_PRIOR_ROUNDS):
        updated = _with_next_pulls(_with_signals(objective, layout, problem, state), layout, state)
        modes, of_modes = objective.modes, [p for p in problem.priors if isinstance(p, ModePrior)]
        if updated.signals is not objective.signals:  # the evidence needs those priors in place
            objective, problem.priors = updated, updated.priors(layout)
            state = problem.solve(state.point, state.values, state.rendering)
        if modes and modes.adapts and of_modes and count < MOST_SPREAD_ROUNDS:
            spread = next_spread(modes.spread, of_modes, problem, state)
            if spread is not modes.spread:
                updated = replace(updated, modes=modes._replace(spread=spread))
        if updated is not objective:
            objective, problem.priors = updated, updated.priors(layout)
            state = problem.solve(state.point, state.values, state.rendering)
        elif count:
            return state, objective, converged
        state, converged, _ = solver.search(problem, state, solver.stopping)
    return state, objective, False


def _fit_once(
    exposures: Sequence[Exposure],
    components: Sequence[Component],
    objective: Objective,
    solver: Solver,
) -> ModelFit:
    if solver.search is gauss_newton and solver.backend is CPU:
        profiles = ProfileProblem.if_suited(exposures, components, objective)
        if profiles and (fit := solved(profiles, objective, solver.stopping)):
            return fit
    layout, problem = make_problem(exposures, components, objective, solver.backend)
    state, objective, converged = _search(layout, problem, objective, solver)
    chi2s = tuple(
        exposure.noise.chi2_per_square * float(state.residual[pixels] @ state.residual[pixels])
        for exposure, pixels in zip(exposures, problem.pixels, strict=True)
    )
    pulled = zip(objective.constraints, objective.pulls, strict=False)
    held = [constraint for constraint, pull in pulled if pull and pull.stiffness]
    limited = [each.label for each in held if each.lower < each.upper]
    n_templates = sum(map(len, layout.templates))
    return ModelFit(
        tuple(exposures),
        layout.components_at(state.values),
        layout.skies_at(state.values),
        objective,
        chi2s,
        problem.n_free - n_templates - (len(held) - len(limited)),
        state.objective - state.chi2,
        converged,
        (*problem.at_bounds(state), *limited),
        state.system.size - state.system.rank(),
        solver.backend,
        [Minimum(layout, problem, state)],
    )


def _with_adjusted_psf(exposure: Exposure, index: int, minimum: Minimum) -> Exposure:
    """The exposure with the PSF that the fitted templates ask for; itself if it has it."""
    amplitudes, psf = minimum.state.values[minimum.layout.templates[index]], exposure.psf
    if psf is None or not amplitudes.size:
        return exposure
    largest = abs(amplitudes).max() * psf.error
    if largest < _SETTLED_PSF:
        return exposure
    amplitudes = amplitudes * min(1, _LARGEST_PSF_STEP / largest)
    adjusted = exposure.with_psf(stretched(coarsest(psf), *(amplitudes * psf.error).tolist()))
    return replace(adjusted, psf_change=tuple((amplitudes + exposure.psf_change).tolist()))


def fit_model(
    exposures: Sequence[Exposure],
    components: Sequence[Component],
    objective: Objective = Objective(),  # noqa: B008 (both are immutable)
    solver: Solver = Solver(),  # noqa: B008
) -> ModelFit:
    """Fit components, from where they are, to all the exposures at once."""
    if objective.adjusts_psf:  # its templates need the amplitudes
        first = _fit_once(exposures, components, replace(objective, adjusts_psf=False), solver)
        components = first.components
    for _ in range(_MOST_REWEIGHTINGS):
        fit = _fit_once(exposures, components, objective, solver)
        updated = list(exposures)
        for index in range(len(exposures)):
            if objective.reweights(exposures):
                updated[index] = objective.reweighted(updated[index], fit.expected(index))
            if objective.adjusts_psf:
                updated[index] = _with_adjusted_psf(updated[index], index, fit.minimum())
        if all(new is old for new, old in zip(updated, exposures, strict=True)):
            return fit
        exposures, components, objective = updated, fit.components, fit.objective
        fit.release()
    return replace(fit, converged=False)


def flux_scales(fit: ModelFit) -> dict[str, tuple[float, ...]]:
    """Each component's flux in each band, but no less than what the noise could hide."""
    floors = np.full(fit.layout.n_bands, math.inf)
    for exposure in fit.exposures:
        area = (
            math.pi * (exposure.resolution * (exposure.affine.scale if exposure.affine else 1)) ** 2
        )
        floor = exposure.noise.typical_sigma * math.sqrt(area) / exposure.factor
        floors[exposure.band] = min(floors[exposure.band], floor)
    fluxes = {component.name: component.fluxes() for component in fit.own if not component.carrier}
    fluxes |= {name + RIDER: own for name, own in fluxes.items()}
    return {name: tuple(np.maximum(abs(own), floors).tolist()) for name, own in fluxes.items()}
