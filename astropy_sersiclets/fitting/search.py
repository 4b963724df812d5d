"""The two searches over the nonlinear coordinates: Gauss-Newton and Nelder-Mead."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._lazy import compiled
from .._types import Array
from .problem import Problem, Slope, State

kernels = compiled("fitting.search_kernels")


class _Place(Protocol):
    @property
    def point(self) -> Array: ...

    @property
    def objective(self) -> float: ...

    def release(self) -> None: ...


_State = TypeVar("_State", bound=_Place)


class Landscape(Protocol[_State]):
    """What Gauss-Newton's search needs of a `Problem`."""

    dof: int
    data_square: float

    @property
    def box(self) -> Array: ...

    def evaluate(self, point: Array) -> _State | None: ...

    def slope(self, state: _State) -> Slope: ...


class Stopping(NamedTuple):
    """When to stop: once the objective can fall by no more than a threshold.

    That is ``tolerance`` times chi-square per degree of freedom, so parameters are found to
    ``sqrt(tolerance)`` of their errors at any scale of the weights; plus ``misfit_share`` of
    whatever exceeds one per degree of freedom.
    """

    tolerance: float = 1e-3
    maxiter: int | None = None
    misfit_share: float = 0.0

    def threshold(self, problem: Landscape[Any], objective: float) -> float:
        misfit = self.misfit_share * max(objective - problem.dof, 0.0)
        return self.tolerance * objective / problem.dof + misfit + 1e-22 * problem.data_square


class Outcome(NamedTuple, Generic[_State]):
    """Where a search ended."""

    state: _State
    converged: bool
    n_iterations: int


Search = Callable[[Problem, State, Stopping], Outcome[State]]


def gauss_newton(problem: Landscape[_State], start: _State, stopping: Stopping) -> Outcome[_State]:
    """A trust-region search on the problem's own curvature.

    At high orders the amplitudes absorb most of any move, and the residual's curvature matters
    as much as Gauss-Newton's. A secant estimate of it is used whenever it predicts better.
    """
    state, box = start, problem.box
    if not state.point.size:
        return Outcome(state, True, 0)
    radius, extra, use_extra = 1.0, np.zeros((state.point.size,) * 2), False
    last: tuple[Array, Array] | None = None
    last_gain = 0.0
    maxiter = 100 if stopping.maxiter is None else stopping.maxiter
    for iteration in range(maxiter):
        descent, curvature, _ = slope = problem.slope(state)
        if last is not None:
            kernels.update_extra(extra, last[0], last[1] - descent, curvature)
        threshold = stopping.threshold(problem, state.objective)
        while True:
            point, length, plain_gain, extra_gain = kernels.next_point(
                state.point, box, *slope, extra, use_extra, radius
            )
            predicted = extra_gain if use_extra else plain_gain
            if not predicted > threshold or length < 1e-11:
                return Outcome(state, not math.isnan(predicted), iteration)
            is_whole = length < 0.9 * radius
            state.release()
            trial = problem.evaluate(point)
            gain = -np.inf if trial is None else state.objective - trial.objective
            if trial is not None:
                use_extra = abs(gain - extra_gain) < 0.7 * abs(gain - plain_gain)
            if gain < 0.2 * predicted:
                radius = length * (0.5 if gain > 0 else 0.3)
            elif gain > 0.7 * predicted:
                radius = min(max(radius, 2.5 * length), 4.0)
            if trial is not None and gain > 0:
                break
            del trial  # its design is large
        state, last = trial, (trial.point - state.point, descent)
        # After a whole step, two guesses at what is left can spare the next derivatives: from
        # how fast the gains shrink, and from how far this one missed its forecast.
        left = gain * max(gain / (last_gain or gain), (1 - gain / predicted) ** 2)
        if is_whole and left < threshold and gain < 1000 * threshold:
            return Outcome(state, True, iteration + 1)
        last_gain = gain
    return Outcome(state, False, maxiter)


def nelder_mead(problem: Problem, start: State, stopping: Stopping) -> Outcome[State]:
    """The paper's search, restarted until that gains nothing, since a simplex can collapse."""
    from scipy.optimize import minimize

    best, box = start, problem.coordinates
    size = best.point.size
    if not size:
        return Outcome(best, True, 0)
    scale = problem.slope(best).scale
    best.release()

    def objective(unit_point: Array) -> float:
        nonlocal best
        point = unit_point * scale
        inside = np.clip(point, box.lower, box.upper)
        if (state := problem.evaluate(inside)) is None:
            return np.inf
        state.release()
        best = state if state.objective < best.objective else best
        # Outside the priors' box, its wall plus a slope back: the simplex keeps its volume.
        return state.objective * (1 + np.square((point - inside) / scale).sum())

    maxiter = 1000 * size if stopping.maxiter is None else stopping.maxiter
    iterations, side = 0, 0.3
    while iterations < maxiter:
        before, corner = best.objective, best.point / scale
        options = {
            "initial_simplex": np.vstack([corner, corner + side * np.eye(size)]),
            "fatol": 0.1 * stopping.threshold(problem, before),
            "xatol": np.inf,
            "maxiter": min(maxiter - iterations, 60 * size),
            "adaptive": size > 2,
        }
        with np.errstate(invalid="ignore"):
            run = minimize(objective, corner, method="Nelder-Mead", options=options)
        iterations += run.nit
        settled = run.success or np.ptp(run.final_simplex[0], axis=0).max() < 1e-9
        if settled and before - best.objective <= stopping.threshold(problem, best.objective):
            return Outcome(best, True, iterations)
        side = min(max(abs(best.point / scale - corner).max(), 1e-3), 0.3)
    return Outcome(best, False, iterations)
