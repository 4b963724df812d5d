"""Compiled loops of the CPU backend.

Points are taken in blocks that fit the first-level cache, with the loop over points innermost,
so that it is vectorised.
"""

import math

import numpy as np

from .._jit import kernel
from .._types import Array

BLOCK = 256


@kernel
def to_round_frame(
    x: Array, y: Array, x_0: float, y_0: float, matrix: Array, center_rho: float
) -> Array:
    """Rows x, y and rho of the points after centring and applying a symmetric matrix."""
    out = np.empty((3, x.size))
    xx, xy, yy = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    round_x, round_y, rho = out[0], out[1], out[2]
    for i in range(x.size):
        dx, dy = x[i] - x_0, y[i] - y_0
        u, v = xx * dx + xy * dy, xy * dx + yy * dy
        radius = math.sqrt(u * u + v * v)
        round_x[i] = center_rho if radius < center_rho else u
        round_y[i] = v
        rho[i] = center_rho if radius < center_rho else radius
    return out


@kernel
def three_term_recurrence(
    t: Array, log_weight: Array, n_max: int, smooth: bool
) -> tuple[Array, Array, Array]:
    """Stieltjes' procedure, on polynomials times the root of the weight so nothing overflows."""
    size = n_max + 1
    diagonal, coupling, log_norm = np.zeros((size, size)), np.ones((size, size)), np.zeros(size)
    rho = np.exp(t)
    current, previous = np.empty(t.size), np.empty(t.size)
    for m in range(size):
        if m and not smooth:
            log_norm[m] = log_norm[0]
            for k in range(size):
                diagonal[m, k], coupling[m, k] = diagonal[0, k], coupling[0, k]
            continue
        peak, square = -np.inf, 0.0
        for i in range(t.size):
            peak = max(peak, 0.5 * log_weight[i] + m * t[i])
        for i in range(t.size):
            current[i] = math.exp(0.5 * log_weight[i] + m * t[i] - peak)
            previous[i] = 0.0
            square += current[i] ** 2
        norm = math.sqrt(square)
        log_norm[m] = -peak - math.log(norm)
        for k in range(n_max - m):
            mean, square, scale = 0.0, 0.0, 1 / norm
            for i in range(t.size):
                current[i] *= scale
                mean += rho[i] * current[i] ** 2
            for i in range(t.size):
                following = (mean - rho[i]) * current[i] - norm * previous[i]
                previous[i], current[i] = current[i], following
                square += following**2
            norm = math.sqrt(square)
            diagonal[m, k], coupling[m, k] = mean, norm
    return diagonal, coupling, log_norm


@kernel
def _begin_m(
    m: int,
    smooth: bool,
    log_norm: Array,
    x: Array,
    y: Array,
    rho: Array,
    ground: Array,
    first: Array,
    cosine: Array,
    sine: Array,
    current: Array,
    previous: Array,
) -> None:
    """Step the lowest radial function and the angular factors from m - 1 to m."""
    if m == 0:
        for i in range(x.size):
            first[i], cosine[i], sine[i] = ground[i], 1.0, 0.0
    else:
        gain = math.exp(log_norm[m] - log_norm[m - 1]) * (math.sqrt(2.0) if m == 1 else 1.0)
        for i in range(x.size):
            first[i] *= gain * rho[i] if smooth else gain
        for i in range(x.size):
            c, s, scale = cosine[i], sine[i], 1 / rho[i]
            cosine[i], sine[i] = (c * x[i] - s * y[i]) * scale, (c * y[i] + s * x[i]) * scale
    for i in range(x.size):
        current[i], previous[i] = first[i], 0.0


@kernel
def _raise_degree(
    k: int, diagonal: Array, coupling: Array, variable: Array, current: Array, previous: Array
) -> None:
    """Step the radial function from polynomial k - 1 to k."""
    center, back, scale = diagonal[k - 1], coupling[max(k - 2, 0)], 1 / coupling[k - 1]
    for i in range(variable.size):
        following = ((center - variable[i]) * current[i] - back * previous[i]) * scale
        previous[i] = current[i]
        current[i] = following


@kernel
def _multiply(a: Array, b: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = a[i] * b[i]


@kernel
def fill_modes(
    x: Array,
    y: Array,
    rho: Array,
    variable: Array,
    ground: Array,
    diagonal: Array,
    coupling: Array,
    log_norm: Array,
    smooth: bool,
    out: Array,
) -> None:
    """Write every mode at every point."""
    size = log_norm.size
    work = np.empty((5, BLOCK))
    first, cosine, sine, current, previous = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, x.size, BLOCK):
        block = slice(start, start + BLOCK)
        for m in range(size):
            _begin_m(
                m,
                smooth,
                log_norm,
                x[block],
                y[block],
                rho[block],
                ground[block],
                first,
                cosine,
                sine,
                current,
                previous,
            )
            for k in range(size - m if smooth else size):
                if k:
                    _raise_degree(k, diagonal[m], coupling[m], variable[block], current, previous)
                l = k + m if smooth else k
                if l >= m:
                    _multiply(current, cosine, out[l * l + max(2 * m - 1, 0), block])
                    if m:
                        _multiply(current, sine, out[l * l + 2 * m, block])


@kernel
def fill_sums(
    x: Array,
    y: Array,
    rho: Array,
    variable: Array,
    ground: Array,
    diagonal: Array,
    coupling: Array,
    log_norm: Array,
    smooth: bool,
    tables: Array,
    out: Array,
) -> None:
    """Add each table's sum of modes to its row of ``out``."""
    size = log_norm.size
    work = np.empty((5, BLOCK))
    first, cosine, sine, current, previous = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, x.size, BLOCK):
        block = slice(start, start + BLOCK)
        for m in range(size):
            _begin_m(
                m,
                smooth,
                log_norm,
                x[block],
                y[block],
                rho[block],
                ground[block],
                first,
                cosine,
                sine,
                current,
                previous,
            )
            for k in range(size - m if smooth else size):
                if k:
                    _raise_degree(k, diagonal[m], coupling[m], variable[block], current, previous)
                for row in range(tables.shape[0]):
                    c, s, total = tables[row, m, k, 0], tables[row, m, k, 1], out[row, block]
                    if c != 0 or s != 0:
                        for i in range(total.size):
                            total[i] += current[i] * (c * cosine[i] + s * sine[i])


@kernel
def fill_geometry_derivatives(
    x: Array,
    y: Array,
    rho: Array,
    by_t: Array,
    by_phi: Array,
    matrix: Array,
    beta: float,
    e1: float,
    e2: float,
    out: Array,
) -> None:
    """From derivatives by ``ln(rho)`` and the angle to those by x_0, y_0, beta, e1 and e2."""
    xx, xy, yy = matrix[0, 0], matrix[0, 1], matrix[1, 1]
    stretch, inverse_beta = 1 / (1 - e1 * e1 - e2 * e2), 1 / beta
    by_x_0, by_y_0, by_beta, by_e1, by_e2 = out[0], out[1], out[2], out[3], out[4]
    for i in range(x.size):
        scale = 1 / rho[i]
        cosine, sine = x[i] * scale, y[i] * scale
        along_x = cosine * by_t[i] - sine * by_phi[i]
        along_y = sine * by_t[i] + cosine * by_phi[i]
        by_x_0[i] = -(along_x * xx + along_y * xy) * scale
        by_y_0[i] = -(along_x * xy + along_y * yy) * scale
        by_beta[i] = -by_t[i] * inverse_beta
        by_e1[i] = (along_y * sine - along_x * cosine + e2 * by_phi[i]) * stretch
        by_e2[i] = -(along_x * sine + along_y * cosine + e1 * by_phi[i]) * stretch
