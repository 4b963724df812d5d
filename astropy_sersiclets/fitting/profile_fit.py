"""The `ModelFit` of a `ProfileProblem`, which has its images and errors from the last state."""

from dataclasses import dataclass, replace

import numpy as np

from .._lazy import compiled
from .._types import Array
from .model_fit import ModelFit
from .objective import Objective
from .profile_problem import ProfileProblem, ProfileState
from .search import Stopping, gauss_newton
from .uncertainty import Axes

kernels = compiled("fitting.profile_kernels")


class _ProfileAxes(Axes):
    def __init__(self, problem: ProfileProblem, state: ProfileState) -> None:
        self.noises, self.n_linear = [problem.exposure.noise], state.amplitudes.size
        self.images, self.weights = state.images, problem.weights
        self.transfer, self.sums, self.of_priors = kernels.orthonormal_axes(*state.linear)
        if (factor := problem.exposure.factor) != 1:
            self.transfer[problem.parts["amplitude"]] /= factor

    def axes(self, view: int, changes: Array) -> Array:
        return self.sums.dot(self.images.dot((changes * self.weights).T))

    def prior_axes(self) -> Array:
        return self.of_priors

    def images_along(self, view: int, steps: Array) -> Array:
        return (steps @ self.sums) @ self.images * self.weights


@dataclass(frozen=True, eq=False)
class ProfileFit(ModelFit):
    """Without its ``end``, as after pickling, it works everything out as any other fit does."""

    end: tuple[ProfileProblem, ProfileState] | None = None

    def _image(self, index: int, of_neighbors: bool) -> Array:
        if self.end is None:
            return super()._image(index, of_neighbors)
        (problem, state), image = self.end, None
        parts = zip(self.components, problem.rows, state.amplitudes.tolist(), strict=False)
        for component, row, amplitude in parts:
            if component.is_neighbor == of_neighbors:
                own = amplitude * state.images[row]
                image = own if image is None else image + own
        shape = problem.exposure.shape
        return np.zeros(shape) if image is None else image.reshape(shape)

    def _linearized(self) -> Axes:
        return super()._linearized() if self.end is None else _ProfileAxes(*self.end)

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"end": None}


def solved(problem: ProfileProblem, objective: Objective, stopping: Stopping) -> ProfileFit | None:
    """None if the starting values give no image."""
    if (state := problem.first_state()) is None:
        return None
    if objective.weak_priors and objective.signals is None:
        objective = replace(objective, signals=problem.signals())
    state, converged, _ = gauss_newton(problem, state, stopping)
    exposure = problem.exposure
    return ProfileFit(
        (exposure,),
        problem.components_at(state),
        (problem.sky_at(state),),
        objective,
        (exposure.noise.chi2_per_square * state.chi2,),
        problem.n_free,
        state.objective - state.chi2,
        converged,
        problem.at_bounds(state),
        end=(problem, state),
    )
