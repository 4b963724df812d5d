"""How a fit's parameters respond, to first order, to the noise."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..imaging.noise import Noise
from .problem import Problem, State


class Response(NamedTuple):
    """A change ``d`` of the whitened data moves the parameters by ``transfer @ rows @ d``.

    The rows are orthonormal, unless rank was lost. The first ``n_linear`` of them are those
    that move the amplitudes alone.
    """

    transfer: Array
    rows: Array
    n_linear: int


def linear_response(problem: Problem, state: State) -> Response:
    """The response at a minimum. Parameters on a bound are treated as free."""
    design, solved = problem.design(state), state.solved
    inverse = state.system.inverse_factor()
    n_linear, n_searched = len(inverse), state.point.size
    transfer = np.zeros((state.values.size, n_linear + n_searched))
    transfer[problem.scene.row_parameters[solved], :n_linear] = inverse.T
    rows = np.empty((n_linear + n_searched, design.shape[1]))
    spread = np.zeros((n_linear, len(design)))
    spread[:, solved] = inverse
    np.matmul(spread, design, out=rows[:n_linear])
    if n_searched:
        images, tangents, absorbed, lengths = problem.project(state, exact_tangents=True)
        curvature = images @ images.T + state.system.penalty(absorbed)
        # A direction that moves nothing gets a huge error rather than an infinite one.
        scale = np.where(np.isnan(problem.coordinates.scale), 1.0, problem.coordinates.scale)
        scale = np.divide(1, lengths, out=scale, where=lengths > 0)
        eigenvalues, vectors = np.linalg.eigh(curvature * scale * scale[:, None])
        axes = scale[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, 1e-16))
        transfer[:, n_linear:] = tangents.T @ axes
        rows[n_linear:] = axes.T @ images
    return Response(transfer, rows, n_linear)


def noise_factor(rows: Array, noise: Noise) -> Array:
    """``F`` with ``F @ F.T`` the covariance of what rows make of noise in units of its sigma."""
    eigenvalues, vectors = np.linalg.eigh(rows @ noise.correlate(rows).T)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0.0))


def covariances(problem: Problem, state: State) -> tuple[Array, Array]:
    """The covariance of all the parameters: in full, and with the searched ones held."""
    transfer, rows, n_linear = linear_response(problem, state)
    factor = noise_factor(problem.noise.response(rows), problem.noise)
    full, held = transfer @ factor, transfer[:, :n_linear] @ factor[:n_linear]
    return full @ full.T, held @ held.T
