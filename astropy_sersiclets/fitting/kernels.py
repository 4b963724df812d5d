"""The algebra of a `SmallProblem`."""

import math

import numpy as np

from .._jit import kernel, subroutine
from .._lanes import WIDTH, filled, load, store, total
from .._types import Array


@subroutine
def _dot(a: Array, row: int, b: Array, other: int) -> float:
    """``a[row] @ b[other]``."""
    size = a.shape[1]
    i, j, whole = row * size, other * size, size - size % (2 * WIDTH)
    even = odd = filled(0.0)
    for at in range(0, whole, 2 * WIDTH):
        even += load(a, i + at) * load(b, j + at)
        odd += load(a, i + at + WIDTH) * load(b, j + at + WIDTH)
    result = total(even + odd)
    for at in range(whole, size):
        result += a[row, at] * b[other, at]
    return result


@subroutine
def _add(target: Array, row: int, factor: float, source: Array, other: int) -> None:
    """``target[row] += factor * source[other]``."""
    size = target.shape[1]
    i, j, whole = row * size, other * size, size - size % WIDTH
    for at in range(0, whole, WIDTH):
        store(target, i + at, load(target, i + at) + load(source, j + at) * factor)
    for at in range(whole, size):
        target[row, at] += factor * source[other, at]


@subroutine
def _factorize(matrix: Array) -> bool:
    """Turn a lower triangle into its Cholesky factor; False unless it is positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j == i and not rest > 0:
                return False
            matrix[i, j] = math.sqrt(rest) if j == i else rest / matrix[j, j]
    return True


@subroutine
def _substitute(factor: Array, scale: Array, vector: Array) -> None:
    """As `LinearSystem.solve`, in place."""
    size = len(factor)
    for i in range(size):
        rest = vector[i] * scale[i]
        for k in range(i):
            rest -= factor[i, k] * vector[k]
        vector[i] = rest / factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]
        vector[i] *= scale[i]


@kernel
def normal_equations(design: Array, data: Array) -> tuple[Array, Array, bool]:
    """The Gram matrix, the products with ``data[0]``, and whether they are finite."""
    size, is_finite = len(design), True
    gram, projections = np.empty((size, size)), np.empty(size)
    for i in range(size):
        projections[i] = _dot(design, i, data, np.intp(0))
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = _dot(design, i, design, j)
        is_finite = is_finite and gram[i, i] < math.inf
    return gram, projections, is_finite


@kernel
def solve(
    design: Array,
    data: Array,
    gram: Array,
    projections: Array,
    matrix: Array,
    target: Array,
    parameters: Array,
    bounds: Array,
    ridge: float,
    values: Array,
) -> tuple[Array, Array, Array, Array, Array, float, float]:
    """`Problem.solve` for every row of the design. The amplitudes are also written to ``values``.

    It returns them, the residual, the priors' design, the factor and scale of the system,
    chi-square and the objective. That is NaN if the ridge is too small, or a bound is passed.
    """
    (size, n_pixels), n_priors = design.shape, target.size
    prior_design, factor = np.empty((size, n_priors)), np.zeros((size, size))
    amplitudes, scale = np.empty(size), np.empty(size)
    for i in range(size):
        amplitudes[i] = projections[i]
        for row in range(n_priors):
            prior_design[i, row] = matrix[row, parameters[i]]
            amplitudes[i] += prior_design[i, row] * target[row]
        for j in range(i + 1):
            factor[i, j] = gram[i, j] + _dot(prior_design, i, prior_design, j)
        scale[i] = 1 / math.sqrt(factor[i, i]) if factor[i, i] > 1e-300 else 0.0
        for j in range(i + 1):
            factor[i, j] = factor[i, j] * scale[i] * scale[j]
        factor[i, i] += ridge
    penalty = 0.0 if _factorize(factor) else math.nan
    _substitute(factor, scale, amplitudes)

    pixels, residual = np.empty((1, n_pixels)), np.empty(n_pixels + n_priors)
    for at in range(n_pixels):
        pixels[0, at] = data[0, at]
    for i in range(size):
        values[parameters[i]] = amplitudes[i]
        _add(pixels, np.intp(0), -amplitudes[i], design, i)
        if amplitudes[i] < bounds[0, i] or amplitudes[i] > bounds[1, i]:
            penalty = math.nan
        if scale[i] > 0:
            penalty += ridge * (amplitudes[i] / scale[i]) * (amplitudes[i] / scale[i])
    for at in range(n_pixels):
        residual[at] = pixels[0, at]
    for row in range(n_priors):
        rest = target[row]
        for i in range(size):
            rest -= amplitudes[i] * prior_design[i, row]
        residual[n_pixels + row] = rest
        penalty += rest * rest
    chi2 = _dot(pixels, np.intp(0), pixels, np.intp(0))
    return amplitudes, residual, prior_design, factor, scale, chi2, chi2 + penalty


@kernel
def project(
    design: Array,
    derivatives: Array,
    tangents: Array,
    moving: Array,
    prior_design: Array,
    of_priors: Array,
    residual: Array,
    amplitudes: Array,
    factor: Array,
    scale: Array,
    ridge: float,
) -> tuple[Array, Array, Array, Array, Array]:
    """The images, absorbed parts, lengths, descent and curvature of a `Projection`.

    ``of_priors`` are the priors' derivatives, which become their images.
    """
    (size, n_pixels), (n, n_priors) = design.shape, of_priors.shape
    images, absorbed, own = np.zeros((n, n_pixels)), np.empty((size, n)), np.empty(size)
    lengths, descent, curvature = np.empty(n), np.empty(n), np.empty((n, n))
    pixels = residual[:n_pixels].reshape(1, n_pixels)
    for c in range(n):
        for rank in range(moving.size):
            if tangents[c, moving[rank]] != 0:
                _add(images, c, tangents[c, moving[rank]], derivatives, rank)
        lengths[c] = math.sqrt(_dot(images, c, images, c) + _dot(of_priors, c, of_priors, c))
        for i in range(size):
            own[i] = _dot(design, i, images, c) + _dot(prior_design, i, of_priors, c)
        _substitute(factor, scale, own)
        for i in range(size):
            absorbed[i, c] = own[i]
            _add(images, c, -own[i], design, i)
            _add(of_priors, c, -own[i], prior_design, i)
            own[i] = ridge * own[i] / scale[i] / scale[i] if scale[i] > 0 else 0.0
        descent[c] = _dot(images, c, pixels, np.intp(0))
        for row in range(n_priors):
            descent[c] += of_priors[c, row] * residual[n_pixels + row]
        for i in range(size):
            descent[c] += own[i] * amplitudes[i]
        for d in range(c + 1):
            product = _dot(images, c, images, d) + _dot(of_priors, c, of_priors, d)
            for i in range(size):
                product += own[i] * absorbed[i, d]
            curvature[c, d] = curvature[d, c] = product
    return images, absorbed, lengths, descent, curvature
