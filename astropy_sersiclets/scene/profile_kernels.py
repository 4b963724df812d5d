"""A Sérsic profile and all that its derivatives are made of, in single precision.

With ``(u, v)`` the place in the round frame, ``rho`` its length in half-light radii, and ``S`` the
slope of the light by ``ln(rho)``, the `N_TERMS` *terms* are: the light; ``S``; ``S u / rho**2`` and
``S v / rho**2``; ``S cos(2 phi)`` and ``S sin(2 phi)``; and ``S ln(rho)``. Neighbours in that order
are blurred as one complex image, and so are of like size.

A *profile* is x, y, the circularised half-light radius, e1, e2 and the index.
"""

import math

import numpy as np

from .._jit import helper, kernel, subroutine
from .._lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    clipped,
    filled,
    load,
    power_of_two,
    store,
    store_rows,
    transposed,
)
from .._types import Array
from ..backends.sersic_kernels import digamma, log_norm, round_frame
from ..imaging.batch_kernels import cells_in
from ..imaging.kernels import Lattice, split

N_TERMS = 7
_LN_2 = math.log(2)
_ROUNDER = 1.5 * 2.0**23  # adding it leaves a whole number
_DEEPEST = 60.0  # halvings below the peak, where the light levels off: denormal numbers are slow


@helper
def _two_to(x: Lanes) -> Lanes:
    whole = (x + _ROUNDER) - _ROUNDER
    r = (x - whole) * _LN_2
    s = r * r
    rest = (1 / 2 + r * (1 / 6)) + s * ((1 / 24 + r * (1 / 120)) + s * (1 / 720 + r * (1 / 5040)))
    return (1.0 + (r + s * rest)) * power_of_two(whole)


@helper
def _log2(x: Lanes) -> Lanes:
    whole = binary_exponent(x * math.sqrt(2.0))
    factor = x * power_of_two(0.0 - whole)
    z = (factor - 1.0) / (factor + 1.0)
    s = z * z
    return whole + z * (2 / _LN_2) * (1.0 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9)))))


@subroutine
def _log_b(n: float, series: Array) -> tuple[float, float]:
    """ln(b) and its derivative by n, from a `log_b_series`."""
    x = series[0] + series[1] * math.log(n)
    value = slope = 0.0
    for rank in range(series.size - 1, 1, -1):
        slope, value = slope * x + value, value * x + series[rank]
    return value, slope * series[1] / n


@subroutine
def _sample(dx: Array, dy: Array, shape: tuple[int, int, int], law: Array, cells: Array) -> None:
    """Write cells for rows of points: ``shape`` is their number, length, and pitch in cells.

    ``dy`` has one offset for each row; or, if there is only one row, for each point.
    """
    xx, xy, yy, half_steepness, depth, peak = law[0], law[1], law[2], law[3], law[4], law[5]
    # In three passes, whose short chains of operations the processor can overlap.
    all_logs, all_halvings = np.empty(dx.size, np.float32), np.empty(dx.size, np.float32)
    for row in range(shape[0]):
        for first in range(0, shape[1], WIDTH):
            x, y = load(dx, first), load(dy, first) if shape[0] == 1 else filled(dy[row])
            u, v = x * xx + y * xy, x * xy + y * yy
            store(all_logs, first, _log2(clipped(u * u + v * v, 1e-30, 1e30)))
        for first in range(0, shape[1], WIDTH):
            powers = _two_to(clipped(load(all_logs, first) * half_steepness, -40.0, 20.0))
            store(all_halvings, first, clipped(powers * depth, 0.0, _DEEPEST))
        for first in range(0, shape[1], WIDTH):
            x, y = load(dx, first), load(dy, first) if shape[0] == 1 else filled(dy[row])
            u, v = x * xx + y * xy, x * xy + y * yy
            inverse, halvings = 1.0 / clipped(u * u + v * v, 1e-30, 1e30), load(all_halvings, first)
            light = _two_to(0.0 - halvings) * peak
            slope = light * (halvings * (-2 * _LN_2 * half_steepness))
            along_u, along_v = slope * (u * inverse), slope * (v * inverse)
            terms = (
                light,
                slope,
                along_u,
                along_v,
                along_u * u - along_v * v,
                along_u * (v + v),
                slope * (load(all_logs, first) * (0.5 * _LN_2)),
                filled(np.float32(0)),
            )
            store_rows(cells, (row * shape[2] + first) * WIDTH, WIDTH, WIDTH, transposed(terms))


@kernel
def sample_terms(
    profile: Array, series: Array, lattice: Lattice, fft_shape: tuple[int, int], room: Array
) -> tuple[tuple[Array, tuple[int, int], Array], Array]:
    """Fill a grid's room for a coefficient of 1. Returns the `Split` and its nodes' cells."""
    x_0, y_0 = profile[0], profile[1]
    radius, e1, e2, n = profile[2], profile[3], profile[4], profile[5]
    (left, bottom, k, ny, nx), modulus, log_b = lattice, math.hypot(e1, e2), _log_b(n, series)[0]
    core = radius * math.sqrt(2 * n * math.exp(math.lgamma(2 * n) - 2 * n * log_b))
    focus = x_0, y_0, (1 - modulus) / (1 + modulus), 0.5 * math.atan2(e2, e1), core, 1 / n
    window, corner, nodes = split(focus, np.intp(0), lattice)

    law, n_nodes = np.empty(6, np.float32), nodes.shape[1]
    law[0], law[1], law[2] = round_frame(radius, e1, e2)
    law[3], law[4] = 0.5 / n, math.exp(log_b) / _LN_2
    law[5] = math.exp(log_norm(np.intp(0), n, log_b) + n * _LN_2) / (
        radius * math.sqrt(2 * math.pi)
    )
    size = max(max(nx, ny), n_nodes) + WIDTH
    dx, dy, cells = (
        np.zeros(size, np.float32),
        np.zeros(size, np.float32),
        cells_in(room, fft_shape),
    )
    for i in range(size):
        dx[i], dy[i] = left + i / k - x_0, bottom + (i if ny > 1 else 0) / k - y_0
    _sample(dx, dy, (ny, nx, cells.shape[1]), law, cells.ravel())
    for i in range(n_nodes):
        dx[i], dy[i] = left + nodes[0, i] / k - x_0, bottom + nodes[1, i] / k - y_0
    node_cells = np.empty((n_nodes + WIDTH, WIDTH), np.float32)
    _sample(dx, dy, (np.intp(1), n_nodes, np.intp(0)), law, node_cells.ravel())
    return (window, corner, nodes), node_cells


@subroutine
def term_weights(profile: Array, series: Array) -> Array:
    """``[value of the profile, term]``: the derivatives of the light, as sums of the terms."""
    radius, e1, e2, n = profile[2], profile[3], profile[4], profile[5]
    (xx, xy, yy), (log_b, slope) = round_frame(radius, e1, e2), _log_b(n, series)
    weights = np.zeros((6, N_TERMS))
    weights[0, 2], weights[0, 3], weights[1, 2], weights[1, 3] = -xx, -xy, -xy, -yy
    weights[2, 0] = weights[2, 1] = -1 / radius
    weights[3, 4] = weights[4, 5] = -1 / (1 - e1 * e1 - e2 * e2)
    weights[5, 0] = log_b + n * slope - digamma(2 * n) - 0.5 / n + _LN_2
    weights[5, 1], weights[5, 6] = n * slope, -1 / n
    return weights
