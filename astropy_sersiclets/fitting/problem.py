"""A separable least-squares problem: amplitudes are solved for, the rest is searched.

Each image gives a block of rows, and so does each prior. Both go into one linear solve.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..backends.images import HostImages, Images
from ..exceptions import DivergentMomentsError
from ..imaging.noise import Noise
from ..scene.parameters import Parameters
from ..scene.scene import PlacedScene, Scene
from .coordinates import Coordinates, is_on_bound
from .linear import LinearSystem

_PRIOR_STEP = 1e-5  # of a coordinate's scale, for derivatives of priors


class View(NamedTuple):
    """An image: what it sees, its pixels less the light that is known, and their noise."""

    scene: Scene
    data: Array
    noise: Noise


class Prior(ABC):
    """Adds the square of ``target - matrix @ values`` to chi-square.

    The matrix is 0 but in the columns of amplitudes. Both may depend on the other parameters.
    """

    reads: Array  # the parameters that they depend on

    @abstractmethod
    def rows(self, values: Array) -> tuple[Array, Array]:
        """The matrix ``[row, parameter]`` and the target."""

    def residual(self, values: Array) -> Array:
        matrix, target = self.rows(values)
        return target - matrix @ values


@dataclass
class Rendering:
    """The views at one point of the search. Designs are whitened, and dropped to save memory."""

    placed: list[PlacedScene]
    designs: list[Images] | None
    gram: Array
    projections: Array


class Projection(NamedTuple):
    """How the model moves along each coordinate when the amplitudes follow."""

    images: list[Images]  # for each of `Problem.blocks`, [coordinate, whitened pixel or row]
    tangents: Array  # [coordinate, parameter]
    absorbed: Array  # [solved row, coordinate]: what the amplitudes take up
    lengths: Array  # of the images before they do
    descent: Array  # see `Slope`
    curvature: Array


@dataclass
class State:
    """The best amplitudes at one point of the search. Vectors are whitened."""

    point: Array
    values: Array
    amplitudes: Array
    chi2: float
    objective: float  # chi2 plus the priors and the ridge's penalty
    residual: Array  # of each view's pixels in turn, and then of the priors' rows
    solved: Array  # rows of the design whose amplitude was free, and is not on a bound
    system: LinearSystem
    rendering: Rendering
    prior_design: Array  # [row of the design, prior's row]
    prior_ends: list[int]  # where each prior's rows end
    projection: Projection | None = None

    def release(self) -> None:
        self.rendering.designs = self.projection = None


class Slope(NamedTuple):
    """Near a state, the objective falls by ``2 step @ descent - step @ curvature @ step``."""

    descent: Array
    curvature: Array
    scale: Array


def _shared_rows(views: Sequence[View]) -> tuple[Array, list[Array | slice]]:
    """The parameter of each row of the whole design, and the rows that each view has."""
    if len(views) == 1:
        return views[0].scene.row_parameters, [slice(None)]
    parameters = np.unique(np.concatenate([view.scene.row_parameters for view in views]))
    return parameters, [parameters.searchsorted(view.scene.row_parameters) for view in views]


class Problem:
    """Fit one vector of parameters to some views, which all have the same nonlinear ones."""

    def __init__(
        self, views: Sequence[View], parameters: Parameters, priors: Sequence[Prior] = ()
    ) -> None:
        self.views, self.parameters, self.priors = views, parameters, priors
        self.data = [
            noise.whiten(np.where(noise.used, data.ravel(), np.float64(0))[None])[0]
            for _, data, noise in views
        ]
        self.data_square = sum([float(data @ data) for data in self.data])
        ends = list(accumulate([data.size for data in self.data]))
        self.pixels = [slice(start, stop) for start, stop in pairwise([0, *ends])]
        self.n_pixels = ends[-1]

        self.row_parameters, self.view_rows = rows, _ = _shared_rows(views)
        self.has_parameter = rows >= 0
        searched = parameters.free.copy()
        searched[rows[self.has_parameter]] = False
        self.moves = searched
        if parameters.ties:
            # An amplitude that a tie reads moves other things too, so it has to be searched.
            searched |= parameters.read_by_ties(parameters.free & ~searched)
            self.moves = searched.copy()
            self.moves[list(parameters.ties)] = True
        self.solvable = self.has_parameter & (parameters.free ^ searched)[rows]
        n_solvable = int(np.count_nonzero(self.solvable))
        self.solves_all = n_solvable == rows.size
        self.bounds = np.array([parameters.lower[rows], parameters.upper[rows]])
        self.is_bounded = any(map(math.isfinite, self.bounds.ravel().tolist()))
        nonlinear = np.concatenate([slot.nonlinear for slot in views[0].scene.slots])
        self.moving = nonlinear[self.moves[nonlinear]]

        self.coordinates = Coordinates(views[0].scene, parameters, searched)
        self.n_free = self.coordinates.indices.size + n_solvable
        n_used = sum(view.noise.n_used for view in views)
        if self.n_free > n_used:
            raise ValueError(
                f"the model has {self.n_free} free parameters, but only {n_used} pixels can be "
                "used; lower n_max, or use a larger image"
            )
        self.dof = max(n_used - self.n_free, 1)
        self.n_evaluations = 0

    @property
    def box(self) -> Array:
        """The lower and the upper limits of the coordinates."""
        return np.array([self.coordinates.lower, self.coordinates.upper])

    def first_state(self) -> State:
        """The state at the starting values."""
        state = self.evaluate(self.coordinates.start())
        if state is None:
            self.views[0].scene.image(
                self.parameters.apply_ties(self.parameters.values)
            )  # says why
            raise ValueError(
                "the starting values break a constraint, or give an image that is not finite"
            )
        return state

    def evaluate(self, point: Array) -> State | None:
        """Solve for the amplitudes at a point; None where the model is not defined."""
        self.n_evaluations += 1
        values = self.coordinates.values(point)
        if values is None or not self.views[0].scene.is_defined(values):
            return None
        try:
            rendering = self._render(values)
            return None if rendering is None else self.solve(point, values, rendering)
        except DivergentMomentsError:
            return None

    def _render(self, values: Array) -> Rendering | None:
        """None if an image is not finite."""
        size = self.row_parameters.size
        placed = [view.scene.place(values) for view in self.views]
        rendering = Rendering(placed, None, np.zeros((size, size)), np.zeros(size))
        with np.errstate(over="ignore", invalid="ignore"):
            designs = self.designs(rendering)
            for design, data, rows in zip(designs, self.data, self.view_rows, strict=True):
                square = rows if isinstance(rows, slice) else np.ix_(rows, rows)
                rendering.gram[square] += design.products(design)
                rendering.projections[rows] += design.dot(data)
        return rendering if np.isfinite(rendering.gram.diagonal()).all() else None

    def designs(self, rendering: Rendering) -> list[Images]:
        """Each view's whitened design, made again if it was released."""
        if rendering.designs is None:
            parts = zip(self.views, rendering.placed, strict=True)
            rendering.designs = [placed.whitened_design(view.noise) for view, placed in parts]
        return rendering.designs

    def _prior_rows(self, values: Array) -> tuple[Array, Array, list[int]]:
        """The matrix and the target of all the priors, and where each one's rows end."""
        if not self.priors:
            return np.empty((0, values.size)), np.empty(0), []
        matrices, targets = zip(*[prior.rows(values) for prior in self.priors], strict=True)
        ends = list(accumulate(map(len, targets)))
        return np.concatenate(matrices), np.concatenate(targets), ends

    def solve(
        self, point: Array, values: Array, rendering: Rendering, rows: Array | None = None
    ) -> State:
        """The state for a rendering, under the present priors. ``rows`` are those to solve for."""
        gram, projections, values = rendering.gram, rendering.projections, values.copy()
        matrix, target, ends = self._prior_rows(values)
        prior_design = matrix.T[self.row_parameters] * self.has_parameter[:, None]
        if target.size:
            gram = gram + prior_design @ prior_design.T
            projections = projections + prior_design @ target
        amplitudes = np.where(self.has_parameter, values[self.row_parameters], 1.0)
        rows = solved = self.solvable if rows is None else rows
        system = LinearSystem.from_gram(gram[rows][:, rows])
        remaining = (projections - gram @ np.where(rows, 0.0, amplitudes))[rows]
        amplitudes[rows] = system.solve(remaining[:, None])[:, 0]
        lower, upper = self.bounds
        if self.is_bounded and ((amplitudes < lower) | (amplitudes > upper))[rows].any():
            amplitudes[rows], on_bound = system.solve_within(remaining, lower[rows], upper[rows])
            solved = rows.copy()
            solved[rows] = ~on_bound
            system = LinearSystem.from_gram(gram[solved][:, solved])
        parts = zip(self.designs(rendering), self.data, self.view_rows, strict=True)
        residuals = [data - design.sums(amplitudes[own]) for design, data, own in parts]
        residual = np.concatenate([*residuals, target - amplitudes @ prior_design])
        chi2 = sum(float(part @ part) for part in residuals)
        values[self.row_parameters[rows]] = amplitudes[rows]
        penalty = residual[self.n_pixels :] @ residual[self.n_pixels :]
        objective = chi2 + float(penalty) + system.penalty(amplitudes[solved, None]).item()
        found = point, values, amplitudes, chi2, objective, residual, solved
        return State(*found, system, rendering, prior_design, ends)

    def blocks(self, state: State) -> list[tuple[Array | slice, slice, Images]]:
        """For each view and then for the priors: its rows, its part of a residual, its design."""
        blocks = list(zip(self.view_rows, self.pixels, self.designs(state.rendering), strict=True))
        return [*blocks, (slice(None), slice(self.n_pixels, None), HostImages(state.prior_design))]

    @cached_property
    def _prior_steps(self) -> Array:
        scales = self.coordinates.scale.tolist()
        return _PRIOR_STEP * np.array([[1.0 if math.isnan(own) else own] for own in scales])

    def _prior_derivatives(self, state: State, tangents: Array) -> Array:
        """``[coordinate, prior's row]``, at fixed amplitudes."""
        out = np.zeros((len(tangents), state.prior_design.shape[1]))
        if not out.size:
            return out
        steps, here = self._prior_steps, state.residual[self.n_pixels :]
        scene, rates = self.views[0].scene, tangents.tolist()
        changes = steps * tangents
        if self.parameters.ties:  # which alone can move an amplitude
            amplitudes = self.row_parameters[self.has_parameter]
            read = [place for prior in self.priors for place in prior.reads.tolist()]
            changes[:, np.setdiff1d(amplitudes, np.array(read, int))] = 0.0
        trials = list(state.values + changes)
        out += here
        for prior, (start, stop) in zip(self.priors, pairwise([0, *state.prior_ends]), strict=True):
            reads = prior.reads.tolist()
            for index, rate in enumerate(rates):
                if any(map(rate.__getitem__, reads)) and scene.is_defined(trials[index], reads):
                    out[index, start:stop] = prior.residual(trials[index])
        return (here - out) / steps

    def project(self, state: State, exact_tangents: bool = False) -> Projection:
        """Kaufman's derivatives: at fixed amplitudes, less what free amplitudes can mimic.

        The tangents of the solved amplitudes are complete only if ``exact_tangents``.
        """
        parameters, solved = self.row_parameters, state.solved
        if state.projection is None:
            state.projection = self._project(state)
        if not exact_tangents:
            return state.projection
        tangents = state.projection.tangents.copy()
        drift = self._drift(state, tangents)[:, solved]
        tangents[:, parameters[solved]] = -drift - state.projection.absorbed.T
        return state.projection._replace(tangents=tangents)

    def _drift(self, state: State, tangents: Array) -> Array:
        """``[coordinate, row]``: the multiples of the design that the derivatives leave out."""
        drift = np.zeros((len(tangents), self.row_parameters.size))
        for placed, rows in zip(state.rendering.placed, self.view_rows, strict=True):
            drift[:, rows] = tangents @ placed.drift(state.amplitudes[rows], self.moves)
        return drift

    def _project(self, state: State) -> Projection:
        blocks, solved = self.blocks(state), state.solved
        tangents = self.coordinates.tangents(state.point)
        chain = tangents[:, self.moving]
        seen = zip(self.views, state.rendering.placed, self.view_rows, strict=True)
        images = [
            placed.whitened_derivatives(state.amplitudes[rows], self.moves, chain, view.noise)
            for view, placed, rows in seen
        ]
        images.append(of_priors := HostImages(self._prior_derivatives(state, tangents)))
        parts = list(zip(images, blocks, strict=True))
        if state.prior_design.any() or not solved.all():
            # Free amplitudes are taken to move against the drift, and held ones as their ties do.
            drift = self._drift(state, tangents)
            held = (tangents[:, self.row_parameters] * self.has_parameter + drift) * ~solved
            of_priors.array -= drift @ state.prior_design
            for own, (rows, _, design) in parts if held.any() else ():
                own.add(held[:, rows], design)
        lengths = np.sqrt(sum(own.squares() for own in images))
        absorbed = np.zeros((self.row_parameters.size, len(tangents)))
        for own, (rows, _, design) in parts:
            absorbed[rows] += design.products(own)
        absorbed[solved], absorbed[~solved] = state.system.solve(absorbed[solved]), 0.0
        for own, (rows, _, design) in parts:
            own.add(-absorbed[rows].T, design)
        absorbed = absorbed[solved]
        penalty = state.system.penalty(np.column_stack([absorbed, state.amplitudes[solved]]))
        descent, curvature = penalty[:-1, -1], penalty[:-1, :-1]
        for own, (_, pixels, _) in parts:
            descent = descent + own.dot(state.residual[pixels])
            curvature = curvature + own.products(own)
        return Projection(images, tangents, absorbed, lengths, descent, curvature)

    def inner_products(self, state: State, vectors: Array) -> Array:
        """``[row of the design, vector]``, for vectors that are laid out as a residual is."""
        out = np.zeros((self.row_parameters.size, len(vectors)))
        for rows, pixels, design in self.blocks(state):
            out[rows] += design.dot(vectors[:, pixels].T)
        return out

    def slope(self, state: State) -> Slope:
        """The Gauss-Newton model of the objective about a state."""
        *_, lengths, descent, curvature = self.project(state)
        scale = self.coordinates.scale
        if not self.coordinates.is_scaled:
            # A step that would change the image by a good part of what the sources make of it.
            signal = 0.3 * np.sqrt(max(self._signal_square(), state.chi2 / self.dof))
            own = np.divide(signal, lengths, out=np.full(lengths.size, np.inf), where=lengths > 0)
            ceiling = np.where(state.point != 0, np.maximum(abs(state.point), 1), np.inf)
            own = np.minimum(own, np.where(np.isfinite(own), ceiling, 1.0))
            scale = np.where(np.isnan(scale), own, scale)
        return Slope(descent, curvature, scale)

    def _signal_square(self) -> float:
        """The squared length of the data once a constant is taken out of each view."""
        square = self.data_square
        for view, data in zip(self.views, self.data, strict=True):
            flat = view.noise.whiten(np.ones((1, data.size)))[0]
            square -= float(flat @ data) ** 2 / float(flat @ flat)
        return square

    def at_bounds(self, state: State) -> list[str]:
        """Names of the free parameters that ended on a bound or on a limit of the search."""
        box = self.coordinates
        ranges = zip(box.lower.tolist(), box.upper.tolist(), box.scale.tolist(), strict=True)
        places = zip(box.indices.tolist(), state.point.tolist(), ranges, strict=True)
        indices = [index for index, at, own in places if is_on_bound(at, *own)]
        if state.solved is not self.solvable:
            indices += self.row_parameters[self.solvable & ~state.solved].tolist()
        return [box.name(index) for index in indices]
