"""How a fit's parameters respond, to first order, to the noise and to what is not known.

An error is kept as a *response*: a vector of what a quantity does under each of a set of
independent unit fluctuations. Responses add and scale as their quantities do, and the 1-sigma
error is the length of the response. Priors fluctuate too, so errors hold what the data cannot see.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from ..backends.images import Images
from ..imaging.noise import Noise
from .linear import LinearSystem
from .problem import Problem, State

_ROWS_AT_ONCE = 32  # of the size of an image, while the noise's correlation is applied


class Axes(ABC):
    """A change ``d`` of the whitened data moves the parameters by ``transfer @ axes(d)``.

    The axes are orthonormal, unless rank was lost. The first ``n_linear`` of them are those that
    move the amplitudes alone. Nonlinear parameters on a bound are treated as free.
    """

    transfer: Array
    n_linear: int
    noises: Sequence[Noise]  # of each view

    @abstractmethod
    def axes(self, view: int, changes: Array) -> Array:
        """``[axis, change]`` for whitened changes ``[change, pixel]`` of one view's data."""

    @abstractmethod
    def prior_axes(self) -> Array:
        """``[axis, prior's row]``."""

    @abstractmethod
    def images_along(self, view: int, steps: Array) -> Array:
        """``[step, pixel]``: the whitened change of one view for steps ``[step, axis]``."""

    @cached_property
    def noise_factor(self) -> Array:
        """``F`` with ``F @ F.T`` the covariance of the axes."""
        size = self.transfer.shape[1]
        covariance = (of_priors := self.prior_axes()) @ of_priors.T
        for index, noise in enumerate(self.noises):
            for first in range(0, size, _ROWS_AT_ONCE):
                images = self.images_along(index, np.eye(size)[first : first + _ROWS_AT_ONCE])
                moved = self.axes(index, noise.recorrelate(images))
                covariance[:, first : first + _ROWS_AT_ONCE] += moved
        eigenvalues, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(eigenvalues, 0.0))

    def responses(self, holds_searched: bool = False) -> Array:
        """``[parameter, fluctuation]``; if asked, with the searched parameters held."""
        transfer = self.transfer
        if holds_searched:
            transfer = transfer * (np.arange(transfer.shape[1]) < self.n_linear)
        is_white = all(noise.is_whitened_exactly for noise in self.noises)
        return transfer if is_white else transfer @ self.noise_factor


class Linearization(Axes):
    """Those of any `Problem`. With ``frees_amplitudes``, amplitudes on a bound count as free."""

    def __init__(self, problem: Problem, state: State, frees_amplitudes: bool = False) -> None:
        if frees_amplitudes and state.system.size < np.count_nonzero(problem.solvable):
            rows = problem.solvable
            gram = state.rendering.gram + state.prior_design @ state.prior_design.T
            system = LinearSystem.from_gram(gram[rows][:, rows])
            state = replace(state, solved=rows, system=system, projection=None)
        self.problem, self.state = problem, state
        self.noises = [view.noise for view in problem.views]
        inverse = state.system.inverse_factor()
        self.n_linear = n_linear = len(inverse)
        self.transfer = np.zeros((state.values.size, n_linear + state.point.size))
        self.transfer[problem.row_parameters[state.solved], :n_linear] = inverse.T
        self.spread = np.zeros((n_linear, state.solved.size))
        self.spread[:, state.solved] = inverse
        # The other axes, as steps [coordinate, axis]; and the images of the coordinates.
        self.steps, self.images = np.zeros((0, 0)), list[Images]()
        if state.point.size:
            self.images, tangents, _, lengths, _, curvature = problem.project(state, True)
            # A direction that moves nothing gets a huge error rather than an infinite one.
            pairs = zip(lengths.tolist(), problem.coordinates.scale.tolist(), strict=True)
            scale = np.array([1 / a if a > 0 else 1.0 if math.isnan(b) else b for a, b in pairs])
            eigenvalues, vectors, _ = lapack.dsyevd(curvature * scale * scale[:, None])
            self.steps = scale[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, 1e-16))
            self.transfer[:, n_linear:] = tangents.T @ self.steps

    def best_step(self) -> Array:
        """Along each axis after the first ``n_linear``, how far the minimum lies."""
        return self.problem.project(self.state).descent @ self.steps if self.images else np.zeros(0)

    def axes(self, view: int, changes: Array) -> Array:
        rows, _, design = self.problem.blocks(self.state)[view]
        axes = self.spread[:, rows] @ design.dot(changes.T)
        if not self.images:
            return axes
        return np.concatenate([axes, self.steps.T @ self.images[view].dot(changes.T)])

    def prior_axes(self) -> Array:
        axes = self.spread @ self.state.prior_design
        return np.concatenate([axes, self.images[-1].sums(self.steps.T)]) if self.images else axes

    def images_along(self, view: int, steps: Array) -> Array:
        rows, _, design = self.problem.blocks(self.state)[view]
        images = design.sums(steps[:, : self.n_linear] @ self.spread[:, rows])
        if (searched := steps[:, self.n_linear :]).any():
            images += self.images[view].sums(searched @ self.steps.T)
        return images
