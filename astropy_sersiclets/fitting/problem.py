"""A separable least-squares problem: amplitudes are solved for, the rest is searched."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..exceptions import DivergentMomentsError
from ..imaging.noise import Noise
from ..models.scene import PlacedScene, Scene
from .constraints import Constraints
from .coordinates import Coordinates
from .linear import LinearSystem


@dataclass
class State:
    """The best amplitudes at one point of the search. Vectors are whitened."""

    point: Array
    values: Array
    amplitudes: Array
    chi2: float
    objective: float  # chi2 plus the ridge's penalty
    residual: Array
    solved: Array  # rows of the design whose amplitude was free, and is not on a bound
    system: LinearSystem
    placed: PlacedScene
    design: Array | None  # dropped to save memory; see Problem.design

    def release(self) -> None:
        self.design = None


class Slope(NamedTuple):
    """Near a state, the objective falls by ``2 step @ descent - step @ curvature @ step``."""

    descent: Array
    curvature: Array
    scale: Array


class Projection(NamedTuple):
    """How the model moves along each coordinate when the amplitudes follow."""

    images: Array  # [coordinate, pixel], whitened
    tangents: Array  # [coordinate, parameter]
    absorbed: Array  # [solved row, coordinate]: what the amplitudes take up
    lengths: Array  # of the images before they do


class Problem:
    """Fit a scene to flat ``data`` under ``noise``. ``model`` is needed only for its ties."""

    def __init__(self, scene: Scene, data: Array, noise: Noise, model: Any = None) -> None:
        self.scene, self.noise = scene, noise
        self.constraints = constraints = Constraints(scene, model)
        self.data = noise.whiten(np.where(noise.used, data.ravel(), 0.0)[None])[0]
        self.data_square = float(self.data @ self.data)

        self.has_parameter = scene.row_parameters >= 0
        is_linear = np.zeros_like(constraints.free)
        is_linear[scene.row_parameters[self.has_parameter]] = True
        # An amplitude that a tie reads moves other things too, so it has to be searched.
        searched = constraints.free & (~is_linear | constraints.tie_sources())
        self.solvable = self.has_parameter & (constraints.free & ~searched)[scene.row_parameters]
        self.bounds = np.array([constraints.lower, constraints.upper])[:, scene.row_parameters]
        self.is_bounded = bool(np.isfinite(self.bounds[:, self.solvable]).any())
        moves = searched.copy()
        moves[list(constraints.ties)] = True
        nonlinear = np.concatenate([s.term.nonlinear + s.values.start for s in scene.slots])
        self.moving = nonlinear[moves[nonlinear]]

        n_free = int(constraints.free.sum())
        if n_free > noise.n_used:
            raise ValueError(
                f"the model has {n_free} free parameters, but only {noise.n_used} pixels can be "
                "used; lower n_max, or use a larger image"
            )
        self.dof = max(noise.n_used - n_free, 1)
        self.coordinates = Coordinates(scene, constraints, searched)
        self.n_evaluations = 0

    def first_state(self) -> State:
        """The state at the starting values."""
        state = self.evaluate(self.coordinates.start())
        if state is None:
            self.scene.image(self.constraints.apply_ties(self.constraints.values))  # may say why
            raise ValueError(
                "the starting values break a constraint, or give an image that is not finite"
            )
        return state

    def evaluate(self, point: Array) -> State | None:
        """Solve for the amplitudes at a point; None where the model is not defined."""
        self.n_evaluations += 1
        values = self.coordinates.values(point)
        if values is None or not self.scene.is_defined(values):
            return None
        try:
            placed = self.scene.place(values)
        except DivergentMomentsError:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            design = self.noise.whiten(placed.design())
            gram = design @ design.T
        if not np.isfinite(gram.diagonal()).all():
            return None
        amplitudes = self.scene.amplitudes(values)
        projections = design @ self.data
        solved = self.solvable
        system = self._solve(gram, projections, amplitudes, solved)
        if self.is_bounded:
            solved, system = self._obey_bounds(gram, projections, amplitudes, system)
        residual = self.data - amplitudes @ design
        chi2 = float(residual @ residual)
        values[self.scene.row_parameters[self.solvable]] = amplitudes[self.solvable]
        objective = chi2 + system.penalty(amplitudes[solved, None]).item()
        return State(
            point, values, amplitudes, chi2, objective, residual, solved, system, placed, design
        )

    @staticmethod
    def _remaining(gram: Array, projections: Array, amplitudes: Array, rows: Array) -> Array:
        """These rows' inner products with what the other rows leave of the data."""
        return (projections - gram @ np.where(rows, 0.0, amplitudes))[rows]

    def _solve(
        self, gram: Array, projections: Array, amplitudes: Array, rows: Array
    ) -> LinearSystem:
        system = LinearSystem(gram[rows][:, rows])
        remaining = self._remaining(gram, projections, amplitudes, rows)
        amplitudes[rows] = system.solve(remaining[:, None])[:, 0]
        return system

    def _obey_bounds(
        self, gram: Array, projections: Array, amplitudes: Array, system: LinearSystem
    ) -> tuple[Array, LinearSystem]:
        rows = self.solvable
        lower, upper = self.bounds[:, rows]
        if ((amplitudes[rows] >= lower) & (amplitudes[rows] <= upper)).all():
            return rows, system
        remaining = self._remaining(gram, projections, amplitudes, rows)
        amplitudes[rows], on_bound = system.solve_within(remaining, lower, upper)
        inside = rows.copy()
        inside[rows] = ~on_bound
        return inside, LinearSystem(gram[inside][:, inside])

    def design(self, state: State) -> Array:
        """A state's whitened design, made again if it was released."""
        if state.design is None:
            state.design = self.noise.whiten(state.placed.design())
        return state.design

    def project(self, state: State, exact_tangents: bool = False) -> Projection:
        """Kaufman's derivatives: at fixed amplitudes, less what free amplitudes can mimic.

        The tangents of the solved amplitudes are complete only if ``exact_tangents``.
        """
        design, parameters, solved = self.design(state), self.scene.row_parameters, state.solved
        tangents = self.coordinates.tangents(state.point)
        chain = tangents[:, self.moving]
        derivatives = state.placed.derivatives(state.amplitudes, self.moving)
        images = self.noise.whiten(chain @ derivatives.reshape(-1, design.shape[1]))
        if exact_tangents or not solved.all():
            drift = chain @ state.placed.drift(state.amplitudes, self.moving)
            held = (tangents[:, parameters] * self.has_parameter + drift) * ~solved
            images += held @ design
            tangents[:, parameters[solved]] = -drift[:, solved]
        lengths = np.sqrt(np.einsum("ij,ij->i", images, images))
        absorbed = np.zeros((len(design), len(images)))
        absorbed[solved] = state.system.solve((design @ images.T)[solved])
        images -= absorbed.T @ design
        tangents[:, parameters[solved]] -= absorbed[solved].T
        return Projection(images, tangents, absorbed[solved], lengths)

    def slope(self, state: State) -> Slope:
        """The Gauss-Newton model of the objective about a state."""
        images, _, absorbed, lengths = self.project(state)
        penalty = state.system.penalty(np.column_stack([absorbed, state.amplitudes[state.solved]]))
        scale = self.coordinates.scale
        if np.isnan(scale).any():
            # A step that would change the image by a good part of what the sources make of it.
            signal = 0.3 * np.sqrt(max(self._signal_square(state), state.chi2 / self.dof))
            own = np.divide(signal, lengths, out=np.full(lengths.size, np.inf), where=lengths > 0)
            ceiling = np.where(state.point != 0, np.maximum(abs(state.point), 1), np.inf)
            own = np.minimum(own, np.where(np.isfinite(own), ceiling, 1.0))
            scale = np.where(np.isnan(scale), own, scale)
        descent = images @ state.residual + penalty[:-1, -1]
        return Slope(descent, images @ images.T + penalty[:-1, :-1], scale)

    def _signal_square(self, state: State) -> float:
        """The squared length of the data once a constant is taken out."""
        flat = self.noise.whiten(np.ones((1, self.data.size)))[0]
        return self.data_square - float(flat @ self.data) ** 2 / float(flat @ flat)

    def at_bounds(self, state: State) -> list[str]:
        """Names of the free parameters that ended on a bound or on a prior's limit."""
        box = self.coordinates
        slack = 1e-6 * np.nan_to_num(box.scale)
        ends = (state.point <= box.lower + slack) | (state.point >= box.upper - slack)
        indices = [*box.indices[ends], *self.scene.row_parameters[self.solvable & ~state.solved]]
        return [self.constraints.names[index] for index in indices]
