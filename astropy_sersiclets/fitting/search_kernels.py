"""The arithmetic of a trust-region step."""

import math

import numpy as np

from .._jit import kernel, subroutine
from .._types import Array


@subroutine
def _rotate(matrix: Array, p: int, q: int, cosine: float, sine: float) -> None:
    for k in range(len(matrix)):
        a, b = matrix[p, k], matrix[q, k]
        matrix[p, k], matrix[q, k] = cosine * a - sine * b, sine * a + cosine * b


@subroutine
def _diagonalize(matrix: Array) -> Array:
    """Jacobi's method. Leaves the eigenvalues on the diagonal, and returns the vectors as rows."""
    size = len(matrix)
    vectors = np.zeros((size, size))
    for i in range(size):
        vectors[i, i] = 1.0
    for _ in range(30):
        is_done = True
        for p in range(size):
            for q in range(p + 1, size):
                a, b, cross = matrix[p, p], matrix[q, q], matrix[p, q]
                if not abs(cross) > 1e-14 * math.sqrt(abs(a)) * math.sqrt(abs(b)):
                    continue
                is_done, ratio = False, (b - a) / (2 * cross)
                tangent = math.copysign(1 / (abs(ratio) + math.sqrt(1 + ratio * ratio)), ratio)
                cosine = 1 / math.sqrt(1 + tangent * tangent)
                _rotate(matrix, p, q, cosine, tangent * cosine)
                _rotate(vectors, p, q, cosine, tangent * cosine)
                for k in range(size):
                    matrix[k, p], matrix[k, q] = matrix[p, k], matrix[q, k]
                matrix[p, p], matrix[q, q] = a - tangent * cross, b + tangent * cross
                matrix[p, q] = matrix[q, p] = 0.0
        if is_done:
            break
    return vectors


@subroutine
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@subroutine
def _quadratic(matrix: Array, step: Array) -> float:
    total = 0.0
    for i in range(step.size):
        total += step[i] * _inner(matrix[i], step)
    return total


@subroutine
def _ball_step(descent: Array, curvature: Array, radius: float) -> Array:
    """The step of at most this length that lowers a quadratic model most. Spoils ``curvature``."""
    vectors, size = _diagonalize(curvature), descent.size
    along, floor, lowest = np.empty(size), 1e-300, 0.0
    for i in range(size):
        along[i], lowest = _inner(vectors[i], descent), min(lowest, curvature[i, i])
        floor = max(floor, max(1e-14 * abs(curvature[i, i]), 1e-9 * abs(along[i]) / radius))
    shift = floor
    for _ in range(30):
        square = slope = 0.0
        for i in range(size):
            inverse = 1 / (curvature[i, i] - lowest + shift)
            part = along[i] * inverse
            square, slope = square + part * part, slope + part * part * inverse
        if math.sqrt(square) <= 1.05 * radius:
            break
        # Newton's method on 1/length, which is nearly linear in the shift.
        shift += (math.sqrt(square) / radius - 1) * square / slope
    step = np.zeros(size)
    for i in range(size):
        for k in range(size):
            step[k] += vectors[i, k] * along[i] / (curvature[i, i] - lowest + shift)
    return step


@subroutine
def _box_step(descent: Array, curvature: Array, radius: float, low: Array, high: Array) -> Array:
    """The same, with each component between ``low`` and ``high``."""
    size, count = descent.size, 0
    step, walled, free = np.zeros(size), np.zeros(size), np.empty(size, np.intp)
    for i in range(size):
        if not ((low[i] >= 0 and descent[i] <= 0) or (high[i] <= 0 and descent[i] >= 0)):
            free[count], count = i, count + 1
    while count:
        remaining, own = np.empty(count), np.empty((count, count))
        for a in range(count):
            remaining[a] = descent[free[a]] - _inner(curvature[free[a]], walled)
            for b in range(count):
                own[a, b] = curvature[free[a], free[b]]
        target, share, first, end = _ball_step(remaining, own, radius), 1.0, -1, 0.0
        for a in range(count):
            i = free[a]
            wall = min(max(target[a], low[i]), high[i])
            if target[a] < low[i] or target[a] > high[i]:
                reached = (wall - step[i]) / (target[a] - step[i])
                if first < 0 or reached < share:
                    share, first, end = reached, a, wall
        for a in range(count):
            step[free[a]] += share * (target[a] - step[free[a]])
        if first < 0:
            break
        # Hold the component that met a wall there, and solve for the others again.
        step[free[first]] = walled[free[first]] = end
        count -= 1
        free[first] = free[count]
    return step


@kernel
def next_point(
    point: Array,
    box: Array,
    descent: Array,
    curvature: Array,
    scale: Array,
    extra: Array,
    uses_extra: bool,
    radius: float,
) -> tuple[Array, float, float, float]:
    """The best point by a quadratic model, within a box ``[2, coordinate]`` and a scaled radius.

    Also the scaled length of the step, and its gain without the ``extra`` curvature and with it.
    """
    size = point.size
    model, slope, low, high = np.empty((size, size)), np.empty(size), np.empty(size), np.empty(size)
    for i in range(size):
        slope[i] = descent[i] * scale[i]
        low[i], high[i] = (box[0, i] - point[i]) / scale[i], (box[1, i] - point[i]) / scale[i]
        for j in range(size):
            own = curvature[i, j] + extra[i, j] if uses_extra else curvature[i, j]
            model[i, j] = own * scale[i] * scale[j]
    step, trial = _box_step(slope, model, radius, low, high), np.empty(size)
    length = math.sqrt(_inner(step, step))
    for i in range(size):
        step[i] *= scale[i]
        trial[i] = min(max(point[i] + step[i], box[0, i]), box[1, i])
    gain = 2 * _inner(step, descent) - _quadratic(curvature, step)
    return trial, length, gain, gain - _quadratic(extra, step)


@kernel
def update_extra(extra: Array, step: Array, change: Array, curvature: Array) -> None:
    """Dennis, Gay and Welsch's update of the curvature that Gauss-Newton leaves out, in place."""
    size, along, held = step.size, _inner(change, step), _quadratic(extra, step)
    if not along > 0:
        return
    shrink = min(1.0, abs((along - _quadratic(curvature, step)) / held)) if held else 1.0
    miss = np.empty(size)
    for i in range(size):
        miss[i] = change[i] - _inner(curvature[i], step) - shrink * _inner(extra[i], step)
    overlap = _inner(miss, step) / along
    for i in range(size):
        for j in range(size):
            cross = miss[i] * change[j] + miss[j] * change[i] - overlap * change[i] * change[j]
            extra[i, j] = shrink * extra[i, j] + cross / along
