"""Compiled smooth sérsiclets.

With ``z = u + i v`` the place in the round frame, the modes of each m are the real and imaginary
parts of ``envelope * z**m * P(m, k; variable)``. There must be at least `WIDTH` points: the last
few are reached by stepping back over some that are done.
"""

import math

import numpy as np

from .._jit import helper, kernel, subroutine
from .._lanes import WIDTH, filled, load, store
from .._types import Array

# Rows of a frame. PULL is the variable's slope along u, over u.
U, V, LOG_RHO, VARIABLE, PULL, GROUND = range(6)
_BLOCK = 512  # points that fit the first-level cache
_CENTER_SQUARE = 1e-300
_LOG_SMALLEST, _LOG_LARGEST = -700.0, 300.0
_LN_2, _LN_2_HIGH, _LN_2_LOW = math.log(2), 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a whole number in the lowest bits
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LAST = 1 / math.factorial(12)


@helper
def _exp(x: float) -> float:
    """Within the range of normal numbers. A loop over the C library's cannot be vectorised."""
    shifted = x * (1 / _LN_2) + _ROUNDER
    whole = shifted - _ROUNDER
    r = x - whole * _LN_2_HIGH - whole * _LN_2_LOW
    s = r * r
    even = 1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * _LAST))))
    odd = 1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800))))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return (1 + (r + s * (even + r * odd))) * power


@helper
def _log(x: float) -> float:
    """Of a positive normal number, as a power of 2 times a factor within the root of 2 of 1."""
    bits = np.float64(x).view(np.int64) + ((1023 << 52) - _ROOT_HALF_BITS)
    factor = np.int64((bits & (2**52 - 1)) + _ROOT_HALF_BITS).view(np.float64)
    power = np.int64((bits >> 52 & 2047) | (1075 << 52)).view(np.float64) - (2.0**52 + 1023)
    z = (factor - 1) / (factor + 1)
    s = z * z
    q = s * s
    even = 2 / 3 + q * (2 / 7 + q * (2 / 11 + q * (2 / 15 + q * (2 / 19))))
    odd = 2 / 5 + q * (2 / 9 + q * (2 / 13 + q * (2 / 17)))
    return power * _LN_2 + (2 * z + z * s * (even + s * odd))


@helper
def log_norm(m: int, n: float, log_b: float) -> float:
    """Of the first polynomial of an m."""
    order = 2 * n * (m + 1)
    return -0.5 * (math.lgamma(order) - order * log_b + math.log(n))


@helper
def round_frame(beta: float, e1: float, e2: float) -> tuple[float, float, float]:
    """xx, xy and yy of the matrix that makes an ellipse of this size the unit circle."""
    scale = 1 / (math.sqrt(1 - e1 * e1 - e2 * e2) * beta)
    return (1 - e1) * scale, -e2 * scale, (1 + e1) * scale


@kernel
def fill_frame(
    x: Array,
    y: Array,
    x_0: float,
    y_0: float,
    beta: float,
    e1: float,
    e2: float,
    n: float,
    log_b: float,
    frame: Array,
) -> None:
    """Write all that the modes need of each point. Where there is no light, the variable is 0."""
    xx, xy, yy = round_frame(beta, e1, e2)
    u, v, log_rho, variable = frame[U], frame[V], frame[LOG_RHO], frame[VARIABLE]
    pull, ground = frame[PULL], frame[GROUND]
    log_peak = log_norm(np.intp(0), n, log_b) - math.log(beta * math.sqrt(2 * math.pi))
    steepness = 1 / n
    for i in range(x.size):
        dx, dy = x[i] - x_0, y[i] - y_0
        u[i], v[i] = xx * dx + xy * dy, xy * dx + yy * dy
    for i in range(x.size):
        square = u[i] * u[i] + v[i] * v[i]
        # A cusp has no slope at its tip.
        pull[i] = steepness / square if square > _CENTER_SQUARE else 0.0
        log_rho[i] = 0.5 * _log(square if square > _CENTER_SQUARE else _CENTER_SQUARE)
    for i in range(x.size):
        exponent = log_b + steepness * log_rho[i]
        exponent = exponent if exponent < _LOG_LARGEST else _LOG_LARGEST
        variable[i] = _exp(exponent if exponent > _LOG_SMALLEST else _LOG_SMALLEST)
    for i in range(x.size):
        exponent = log_peak - 0.5 * variable[i]
        is_lit = 1.0 if exponent > _LOG_SMALLEST else 0.0
        ground[i] = _exp(exponent if exponent > _LOG_SMALLEST else _LOG_SMALLEST) * is_lit
        variable[i] *= is_lit
        pull[i] *= variable[i]


@subroutine
def _recurrence(n_max: int, n: float, log_b: float) -> Array:
    """``[m, k]``: ``P[k + 1] = (a - b variable) P[k] - c P[k - 1]``, and the gain from m - 1."""
    table = np.empty((n_max + 1, n_max + 1, 4))
    for m in range(n_max + 1):
        order, before = 2 * n * (m + 1), 0.0
        for k in range(n_max + 1 - m):
            coupling = math.sqrt((k + 1) * (k + order))
            table[m, k, 0], table[m, k, 1] = (2 * k + order) / coupling, 1 / coupling
            table[m, k, 2], before = before / coupling, coupling
        if m:
            gain = math.exp(log_norm(m, n, log_b) - log_norm(m - 1, n, log_b))
            table[m, 0, 3] = gain * math.sqrt(2.0) if m == 1 else gain
    return table


@kernel
def fill_modes(frame: Array, n_max: int, n: float, log_b: float, first: int, out: Array) -> None:
    """Write the modes from the one of rank ``first`` on, as many as there is room for."""
    table, size, stop = _recurrence(n_max, n, log_b), frame.shape[1], first + len(out)
    highest, powers = int(math.sqrt(stop - 1)), np.empty(2 * _BLOCK)
    for block in range(0, size, _BLOCK):
        for m in range(highest + 1):
            for offset in range(0, min(_BLOCK, size - block), WIDTH):
                i = min(block + offset, size - WIDTH)
                real, imaginary = load(frame, GROUND * size + i), filled(0.0)
                if m:
                    u = load(frame, U * size + i) * table[m, 0, 3]
                    v = load(frame, V * size + i) * table[m, 0, 3]
                    real, imaginary = load(powers, offset), load(powers, _BLOCK + offset)
                    real, imaginary = real * u - imaginary * v, real * v + imaginary * u
                store(powers, offset, real)
                store(powers, _BLOCK + offset, imaginary)
                variable, now, before = load(frame, VARIABLE * size + i), filled(1.0), filled(0.0)
                for k in range(highest + 1 - m):
                    sine = (k + m) * (k + m) + 2 * m
                    cosine = sine - 1 if m else sine
                    if cosine >= first and cosine < stop:
                        store(out, (cosine - first) * size + i, now * real)
                    if m and sine >= first and sine < stop:
                        store(out, (sine - first) * size + i, now * imaginary)
                    a, b, c = table[m, k, 0], table[m, k, 1], table[m, k, 2]
                    before, now = now, (a - b * variable) * now - c * before


@kernel
def sums(frame: Array, coefficients: Array, n: float, log_b: float) -> Array:
    """``[vector, point]`` for a stack of coefficient vectors."""
    n_max, size = int(math.sqrt(coefficients.shape[1])) - 1, frame.shape[1]
    table, out = _recurrence(n_max, n, log_b), np.empty((len(coefficients), size))
    for row in range(len(coefficients)):
        for start in range(0, size, WIDTH):
            i = min(start, size - WIDTH)
            u, v = load(frame, U * size + i), load(frame, V * size + i)
            variable = load(frame, VARIABLE * size + i)
            real, imaginary, total = load(frame, GROUND * size + i), filled(0.0), filled(0.0)
            for m in range(n_max + 1):
                if m:
                    real, imaginary = real * table[m, 0, 3], imaginary * table[m, 0, 3]
                    real, imaginary = real * u - imaginary * v, real * v + imaginary * u
                now, before = filled(1.0), filled(0.0)
                for k in range(n_max + 1 - m):
                    place = (k + m) * (k + m) + 2 * m
                    cosine = coefficients[row, place - 1 if m else place]
                    total += now * (real * cosine + imaginary * coefficients[row, place])
                    a, b, c = table[m, k, 0], table[m, k, 1], table[m, k, 2]
                    before, now = now, (a - b * variable) * now - c * before
            store(out, row * size + i, total)
    return out


@kernel
def fill_derivatives(
    frame: Array,
    coefficients: Array,
    beta: float,
    e1: float,
    e2: float,
    n: float,
    log_b: float,
    log_b_slope: float,
    out: Array,
) -> None:
    """Write a sum of modes, and its derivatives by the geometry and by n, less the drift."""
    n_max, size = int(math.sqrt(coefficients.size)) - 1, frame.shape[1]
    table = _recurrence(n_max, n, log_b)
    (xx, xy, yy), stretch = round_frame(beta, e1, e2), 1 / (1 - e1 * e1 - e2 * e2)
    zero = filled(0.0)
    for start in range(0, size, WIDTH):
        i = min(start, size - WIDTH)
        u, v = load(frame, U * size + i), load(frame, V * size + i)
        variable = load(frame, VARIABLE * size + i)
        real, imaginary = load(frame, GROUND * size + i), zero
        total = by_variable = by_u = by_v = lower_real = lower_imaginary = zero
        for m in range(n_max + 1):
            if m:
                lower_real, lower_imaginary = real * table[m, 0, 3], imaginary * table[m, 0, 3]
                real = lower_real * u - lower_imaginary * v
                imaginary = lower_real * v + lower_imaginary * u
            now, before, slope, slope_before = filled(1.0), zero, zero, zero
            place = m * m + 2 * m
            cosines = filled(coefficients[place - 1 if m else 0])
            sines, of_cosines, of_sines = filled(coefficients[place]), zero, zero
            for k in range(n_max - m):
                b, c = table[m, k, 1], table[m, k, 2]
                factor = table[m, k, 0] - b * variable
                slope_before, slope = slope, factor * slope - b * now - c * slope_before
                before, now = now, factor * now - c * before
                place += 2 * (k + m) + 1
                cosine, sine = coefficients[place - 1 if m else place], coefficients[place]
                cosines, of_cosines = cosines + cosine * now, of_cosines + cosine * slope
                sines, of_sines = sines + sine * now, of_sines + sine * slope
            total += real * cosines + imaginary * sines
            by_variable += real * of_cosines + imaginary * of_sines
            by_u += (lower_real * cosines + lower_imaginary * sines) * float(m)
            by_v += (lower_real * sines - lower_imaginary * cosines) * float(m)
        by_variable -= 0.5 * total
        pull = load(frame, PULL * size + i)
        by_u, by_v = by_u + by_variable * (pull * u), by_v + by_variable * (pull * v)
        by_angle = u * by_v - v * by_u
        of_index = log_b_slope - load(frame, LOG_RHO * size + i) * (1 / (n * n))
        store(out, i, total)
        store(out, size + i, by_u * -xx - by_v * xy)
        store(out, 2 * size + i, by_u * -xy - by_v * yy)
        store(out, 3 * size + i, (u * by_u + v * by_v) * (-1 / beta))
        store(out, 4 * size + i, (v * by_v - u * by_u + e2 * by_angle) * stretch)
        store(out, 5 * size + i, (v * by_u + u * by_v + e1 * by_angle) * -stretch)
        store(out, 6 * size + i, by_variable * variable * of_index)


@helper
def digamma(x: float) -> float:
    below = 0.0
    while x < 12:
        below, x = below + 1 / x, x + 1
    s = 1 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return math.log(x) - 0.5 / x - series - below


@kernel
def drift_of(coefficients: Array, beta: float, n: float, log_b: float, log_b_slope: float) -> Array:
    """``[parameter, mode]``, as `SersicFamily.drift_matrices` gives it."""
    n_max, out = int(math.sqrt(coefficients.size)) - 1, np.zeros((6, coefficients.size))
    for m in range(n_max + 1):
        order = 2 * n * (m + 1)
        for k in range(n_max + 1 - m):
            own = (m + 1) * (log_b + n * log_b_slope - digamma(k + order)) - 0.5 / n
            for slot in range(max(2 * m - 1, 0), 2 * m + 1):
                value = coefficients[(k + m) * (k + m) + slot]
                out[2, (k + m) * (k + m) + slot] = -value / beta
                out[5, (k + m) * (k + m) + slot] += own * value
                for j in range(k - 1, -1, -1):
                    value *= math.sqrt((j + 1) / (j + order))
                    out[5, (j + m) * (j + m) + slot] += value * 2 * (m + 1) / (k - j)
    return out
