"""The algebra of a `ProfileProblem`, which is done on the Gram matrix of its images.

The *variables* are the amplitudes of the parts and of the sky, and then the coordinates.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .._jit import helper, kernel, subroutine
from .._lanes import WIDTH, filled, load, total
from .._types import Array
from ..scene.profile_kernels import N_TERMS, term_weights
from . import shape_prior
from .linear import RIDGE

register_jitable(shape_prior.student)
_deviates, _faintness = helper(shape_prior.deviates), helper(shape_prior.faintness)

Part = Any  # a record of `profile_problem.PART`

_N_VALUES = 6  # of a profile; a galaxy has as many coordinates, and as many rows in its prior
_STEP = 1e-7  # of a coordinate, for derivatives
_LEAST_PIVOT = 1e-16  # of the diagonal; a direction that moves nothing gets a huge, finite error


@subroutine
def _decode(part: Part, point: Array, nudged: int, out: Array) -> None:
    """Write a part's profile at a point, with one of its coordinates a `_STEP` further."""
    for rank in range(_N_VALUES):
        at = point[part.places[rank]] if part.places[rank] >= 0 else part.start[rank]
        out[rank] = at + _STEP if rank == nudged else at
    stretch = math.hypot(out[3], out[4])
    factor = math.tanh(stretch / 2) / stretch if stretch else 0.0
    out[2] = math.exp(out[2] - 0.5 * stretch if part.by_major else out[2])
    out[3], out[4] = out[3] * factor, out[4] * factor
    out[5] = math.exp(out[5])


@kernel
def profiles_at(parts: Array, point: Array) -> Array:
    """``[part, value]``."""
    profiles = np.empty((parts.size, _N_VALUES))
    for rank in range(parts.size):
        _decode(parts[rank], point, np.intp(-1), profiles[rank])
    return profiles


@subroutine
def _products(first: Array, second: Array) -> Array:
    """``first @ second.T``."""
    out = np.empty((len(first), len(second)))
    for i in range(len(first)):
        for j in range(len(second)):
            product = 0.0
            for k in range(first.shape[1]):
                product += first[i, k] * second[j, k]
            out[i, j] = product
    return out


@subroutine
def _gram(images: Array, weights: Array) -> Array:
    size, n_pixels = images.shape
    gram, whole = np.empty((size, size)), n_pixels - n_pixels % WIDTH
    for i in range(size):
        for first in range(0, i + 1, 4):  # four sums share each weighted load
            rows = first, min(first + 1, i), min(first + 2, i), min(first + 3, i)
            a = b = c = d = filled(0.0)
            for at in range(0, whole, WIDTH):
                own = load(images, i * n_pixels + at) * load(weights, at) * load(weights, at)
                a += own * load(images, rows[0] * n_pixels + at)
                b += own * load(images, rows[1] * n_pixels + at)
                c += own * load(images, rows[2] * n_pixels + at)
                d += own * load(images, rows[3] * n_pixels + at)
            sums = total(a), total(b), total(c), total(d)
            for rank in range(4):
                j, product = rows[rank], sums[rank]
                for at in range(whole, n_pixels):
                    product += images[i, at] * images[j, at] * weights[at] * weights[at]
                gram[i, j] = gram[j, i] = product
    return gram


@subroutine
def _eliminated(matrix: Array, is_solved: Array) -> Array:
    """Gauss-Jordan elimination of the marked ones among the first variables."""
    out = matrix.copy()
    for k in range(is_solved.size):
        if is_solved[k]:
            pivot = max(out[k, k], 0.0) + RIDGE * matrix[k, k]
            scale = 1 / pivot if pivot > 1e-300 else 0.0
            for j in range(len(out)):
                out[k, j] *= scale
            for i in range(len(out)):
                share = out[i, k] if i != k else 0.0
                for j in range(len(out)):
                    out[i, j] -= share * out[k, j]
    return out


@subroutine
def _amplitudes(gram: Array, rows: Array, parts: Array, is_solved: Array) -> Array:
    """The best amplitudes of some rows, of which the last is the data. Marks those above a bound.

    The first one that is on the wrong side changes sides, which is sure to end (Murty 1974).
    """
    size = rows.size - 1
    normal, amplitudes = np.empty((size + 1, size + 1)), np.zeros(size)
    for i in range(size + 1):
        for j in range(size + 1):
            normal[i, j] = gram[rows[i], rows[j]]
    for _ in range(10 * size):
        solution, wrong = _eliminated(normal, is_solved), -1
        for i in range(size - 1, -1, -1):
            amplitudes[i] = solution[i, size] if is_solved[i] else 0.0
            if i < parts.size and parts[i].is_positive and (solution[i, size] < 0) == is_solved[i]:
                wrong = i
        if wrong < 0:
            break
        is_solved[wrong] = not is_solved[wrong]
    return amplitudes


@subroutine
def _prior(part: Part, profile: Array, fwhm: float) -> tuple[float, ...]:
    """The rows of `ShapePrior`."""
    if not part.has_prior:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    faint = _faintness(part.signal)
    weights = faint, 1.0, faint, 1.0, 1.0, 1.0
    return _deviates(profile[5], profile[2] / fwhm, profile[3], profile[4], weights)


@kernel
def assess(
    images: Array,
    weights: Array,
    parts: Array,
    n_skies: int,
    point: Array,
    series: Array,
    fwhm: float,
) -> tuple[float, float, Array, Array, Array, Array, tuple[Array, Array, Array, Array]]:
    """Solve for the amplitudes, and find the slope about them. Fills in unknown signals.

    The last images are the sky's and the data. It returns chi-square, the priors' penalty, the
    amplitudes, which of them lie above their bounds, the descent, the curvature, and what
    `orthonormal_axes` takes.
    """
    gram, n_linear, n_rows = _gram(images, weights), parts.size + n_skies, len(images)
    rows, is_solved = np.empty(n_linear + 1, np.intp), np.empty(n_linear, np.bool_)
    for i in range(n_linear + 1):
        rows[i] = parts[i].row if i < parts.size else n_rows - 1 - n_linear + i
    is_solved[:] = True
    amplitudes, size = _amplitudes(gram, rows, parts, is_solved), n_linear + point.size

    # For each variable, and then for the residual: its sum of the images, and its priors' rows.
    sums, of_priors = np.zeros((size + 1, n_rows)), np.zeros((size + 1, _N_VALUES * parts.size))
    first_sky = parts[-1].amplitude + 1
    tangents = np.zeros((first_sky + n_skies, size))
    sums[size, n_rows - 1] = 1.0
    for i in range(n_linear):
        sums[i, rows[i]], sums[size, rows[i]] = 1.0, -amplitudes[i]
        tangents[parts[i].amplitude if i < parts.size else first_sky + i - parts.size, i] = 1.0
    here, there = np.empty(_N_VALUES), np.empty(_N_VALUES)
    for i in range(parts.size):
        part, row, first_prior = parts[i], rows[i], _N_VALUES * i
        if math.isnan(part.signal):
            part.signal = abs(amplitudes[i]) * math.sqrt(gram[row, row])
        _decode(part, point, np.intp(-1), here)
        slopes, prior = term_weights(here, series), _prior(part, here, fwhm)
        for j in range(_N_VALUES):
            of_priors[size, first_prior + j] = prior[j]
        for rank in range(_N_VALUES):
            variable = n_linear + part.places[rank]
            if variable >= n_linear and part.is_point:
                sums[variable, row + 1 + rank] = amplitudes[i]
                tangents[part.geometry + rank, variable] = 1.0
            elif variable >= n_linear:
                _decode(part, point, rank, there)
                moved = _prior(part, there, fwhm) if rank > 1 else prior
                for j in range(_N_VALUES):
                    of_priors[variable, first_prior + j] = (prior[j] - moved[j]) / _STEP
                    rate = (there[j] - here[j]) / _STEP if rank > 1 else 1.0 * (j == rank)
                    tangents[part.geometry + j, variable] = rate
                    for term in range(N_TERMS):
                        sums[variable, row + term] += amplitudes[i] * rate * slopes[j, term]
                # Beta is the radius over 2**n.
                of_index = here[2] * math.log(2.0) * tangents[part.geometry + 5, variable]
                tangents[part.geometry + 2, variable] -= of_index
                tangents[part.geometry + 2, variable] *= math.exp(-math.log(2.0) * here[5])

    normal, penalties = _products(_products(sums, gram), sums), _products(of_priors, of_priors)
    chi2 = normal[size, size]
    for i in range(size + 1):
        for j in range(size + 1):
            normal[i, j] += penalties[i, j]
    reduced = _eliminated(normal, is_solved)
    descent, curvature = np.empty(point.size), np.empty((point.size, point.size))
    for i in range(point.size):
        descent[i] = reduced[n_linear + i, size]
        for j in range(i + 1):
            curvature[i, j] = curvature[j, i] = reduced[n_linear + i, n_linear + j]
    linear = normal, sums, of_priors, tangents
    return chi2, penalties[size, size], amplitudes, is_solved, descent, curvature, linear


@kernel
def orthonormal_axes(
    normal: Array, sums: Array, of_priors: Array, tangents: Array
) -> tuple[Array, Array, Array]:
    """Gram-Schmidt on the variables: ``[parameter, axis]``; each axis' sums and priors' rows."""
    size = len(normal) - 1
    steps = np.zeros((size, size))  # [axis, variable]
    for i in range(size):
        steps[i, i], rest = 1.0, normal[i, i]
        for k in range(i):
            shared = 0.0
            for j in range(k + 1):
                shared += steps[k, j] * normal[j, i]
            if shared * shared < rest:  # or rounding has spoilt an axis that moves nothing
                rest -= shared * shared
            else:
                rest, shared = 0.0, math.copysign(math.sqrt(rest), shared)
            for j in range(k + 1):
                steps[i, j] -= shared * steps[k, j]
        scale = 1 / math.sqrt(max(rest, _LEAST_PIVOT * (normal[i, i] if normal[i, i] > 0 else 1.0)))
        for j in range(i + 1):
            steps[i, j] *= scale
    axes, prior_axes = np.zeros((size, sums.shape[1])), np.zeros((size, of_priors.shape[1]))
    for i in range(size):
        for j in range(i + 1):
            for k in range(axes.shape[1]):
                axes[i, k] += steps[i, j] * sums[j, k]
            for k in range(prior_axes.shape[1]):
                prior_axes[i, k] += steps[i, j] * of_priors[j, k]
    return _products(tangents, steps), axes, prior_axes
