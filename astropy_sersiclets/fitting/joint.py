"""One geometry fitted to several images, each of which has amplitudes of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .frames import Affine, mapped_geometry, mapped_model, with_geometry
from .galaxy import Observation
from .problem import Slope, State
from .search import Stopping


class View(NamedTuple):
    """An image, the map to its pixels from those of the model, and its sky or None if free."""

    observation: Observation
    affine: Affine
    sky: float | None


@dataclass
class JointState:
    """The state of each image's problem at one point of the first's."""

    point: Array
    objective: float
    parts: list[State]

    def release(self) -> None:
        for part in self.parts:
            part.release()


class JointProblem:
    """A sum of problems, searched in the coordinates of the first, whose map is the identity."""

    def __init__(self, model: Any, views: Sequence[View]) -> None:
        self.nonlinear, self.affines = model._nonlinear, [view.affine for view in views[1:]]
        models = [with_geometry(mapped_model(model, a), fixed=False) for a in self.affines]
        self.problems = [
            view.observation.problem(own, view.sky)
            for view, own in zip(views, [model, *models], strict=True)
        ]
        self.scene, self.coordinates = self.problems[0].scene, self.problems[0].coordinates
        self.dof = sum(problem.dof for problem in self.problems)
        self.data_square = sum(problem.data_square for problem in self.problems)

    def _points(self, point: Array) -> list[Array]:
        """The same geometry in each problem's own coordinates."""
        geometry, points = self.coordinates._decode(point), [point]
        geometry = self.problems[0].constraints.apply_ties(geometry)[self.nonlinear]
        for problem, affine in zip(self.problems[1:], self.affines, strict=True):
            values = problem.constraints.values.copy()
            values[self.nonlinear] = mapped_geometry(geometry, affine)[0]
            problem.coordinates.charts[0].encode(values)
            points.append(values[problem.coordinates.indices])
        return points

    def first_state(self) -> JointState:
        state = self.evaluate(self.coordinates.start())
        if state is None:
            raise ValueError("the reference's fit gives an image that is not finite in some band")
        return state

    def evaluate(self, point: Array) -> JointState | None:
        parts = []
        for problem, own in zip(self.problems, self._points(point), strict=True):
            if (part := problem.evaluate(own)) is None:
                return None
            parts.append(part)
        return JointState(point, sum(part.objective for part in parts), parts)

    def slope(self, state: JointState) -> Slope:
        descent, curvature, scale = self.problems[0].slope(state.parts[0])
        steps = 1e-6 * scale
        moved = [self._points(state.point + step) for step in np.diag(steps)]
        for rank in range(1, len(self.problems)):
            part = state.parts[rank]
            chain = np.array([points[rank] - part.point for points in moved]) / steps[:, None]
            own = self.problems[rank].slope(part)
            descent = descent + chain @ own.descent
            curvature = curvature + chain @ own.curvature @ chain.T
        return Slope(descent, curvature, scale)


class JointFit(NamedTuple):
    """The model in the first image, and how the search over all of them ended."""

    model: Any
    chi2: float
    converged: bool
    at_bounds: list[str]


def fit_jointly(model: Any, views: Sequence[View], stopping: Stopping) -> JointFit:
    """Fit a copy of a model to all the views, with the first one's search."""
    model = model.copy()
    problem = JointProblem(model, views)
    state, converged, _ = views[0].observation.search(problem, stopping)
    model.parameters = state.parts[0].values[: len(model.param_names)]
    at_bounds = problem.problems[0].at_bounds(state.parts[0])
    return JointFit(model, state.objective, converged, at_bounds)
