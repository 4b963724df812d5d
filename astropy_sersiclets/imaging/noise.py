"""Pixel noise, as the operator that makes residuals independent with unit variance.

Images are flat, in the last axis. Whitened vectors keep that length, with zeros at the pixels
that are not used.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._limits import MAX_DENSE_PIXELS, require_memory
from .._types import Array
from .convolved import ConvolvedPlan, PaddedGrid
from .psf import PSF, with_samples

if TYPE_CHECKING:
    from scipy.sparse import sparray

_NEIGHBOR_REACH = 3
# White noise added while whitening, so that frequencies with no power are not blown up.
_POWER_FLOOR = 0.01


class Correlation(NamedTuple):
    """The noise's correlation at each offset ``[dy, dx]``.

    One that the user stated whitens the residuals. One that was found in the image only weighs
    the data and sets the errors; ``variance`` is then the pixels' own, over that of the error map.
    """

    table: Array
    whitens: bool = True
    variance: float = 1.0


class Noise:
    """Independent pixels. ``weights`` is the image of 1/sigma, with 0 at unused pixels."""

    is_whitened_exactly = True
    chi2_per_square = 1.0  # chi-square over the squared length of the whitened residual

    def __init__(self, weights: Array) -> None:
        self.shape = weights.shape
        self.weights = weights.ravel()
        self.used = self.weights != 0
        self.n_used = int(np.count_nonzero(self.used))
        # What `whiten` multiplies by; None where it does more than that.
        self.whitening_weights: Array | None = self.weights

    @cached_property
    def typical_sigma(self) -> float:
        """The sigma of the median weight among the pixels in use."""
        weights = np.sort(self.weights[self.used])  # quicker than numpy's median
        return float(2 / (weights[weights.size // 2] + weights[(weights.size - 1) // 2]))

    def whiten(self, images: Array) -> Array:
        """Whiten ``images[image, pixel]`` in place, and return it."""
        images *= self.weights
        return images

    def recorrelate(self, rows: Array) -> Array:
        """Rows times the covariance that the whitened noise really has."""
        return rows

    def draw(self, rng: np.random.Generator) -> Array:
        """A flat image of this noise in units of its sigma."""
        return rng.standard_normal(self.weights.size)


class DenseNoise(Noise):
    """Any covariance between the pixels, which are taken in C order."""

    def __init__(self, covariance: Array, used: Array) -> None:
        from scipy.linalg import LinAlgError, cholesky

        sigma = dense_sigma(covariance, used.shape)
        super().__init__(np.divide(1, sigma, out=np.zeros(used.shape), where=used & (sigma > 0)))
        self.whitening_weights, scale = None, self.weights[self.used]
        matrix = np.asarray(covariance, float)[np.ix_(self.used, self.used)]
        matrix *= scale
        matrix *= scale[:, None]
        if not abs(matrix - matrix.T).max(initial=0) < 1e-5:
            raise ValueError("covariance must be symmetric and finite for the pixels in use")
        try:
            self.factor = cholesky(matrix, lower=True, check_finite=False)
        except LinAlgError:
            raise ValueError(
                "covariance is not positive definite; add a little to its diagonal"
            ) from None

    def whiten(self, images: Array) -> Array:
        from scipy.linalg import solve_triangular

        scaled = super().whiten(images)[:, self.used].T
        images[:, self.used] = solve_triangular(
            self.factor, scaled, lower=True, check_finite=False
        ).T
        return images

    def draw(self, rng: np.random.Generator) -> Array:
        out = np.zeros(self.weights.size)
        out[self.used] = self.factor @ rng.standard_normal(self.n_used)
        return out


def dense_sigma(covariance: Array, shape: tuple[int, ...]) -> Array:
    """The image of sigma on a covariance's diagonal, after checking the matrix's size."""
    size = shape[0] * shape[1]
    if size > MAX_DENSE_PIXELS:
        raise ValueError(
            f"a full covariance is limited to {MAX_DENSE_PIXELS} pixels, not {size}; "
            "cut a smaller stamp, or describe the noise with error and correlation"
        )
    if np.shape(covariance) != (size, size):
        raise ValueError(
            f"covariance has shape {np.shape(covariance)}, but the image's {size} pixels "
            f"need ({size}, {size}), in the order of data.ravel()"
        )
    require_memory(32 * size**2, "the covariance", "describe the noise with error and correlation")
    variance = np.asarray(np.diagonal(covariance), float).reshape(shape)
    return np.sqrt(np.where(variance > 0, variance, 0.0))


class CorrelatedNoise(Noise):
    """Noise whose correlation depends only on the offset between two pixels.

    Pixels keep their relative weights, and all are weighed down by as much as the correlation
    raises the variance of a smooth signal. Errors use the correlation itself.
    """

    is_whitened_exactly = False

    def __init__(self, weights: Array, correlation: Array, variance: float = 1.0) -> None:
        super().__init__(weights)
        self.correlation, self.variance = correlation, variance
        self.chi2_per_square = max(variance * float(correlation.sum()), 1.0)
        self.whitening_weights = self.weights * self.chi2_per_square**-0.5

    def whiten(self, images: Array) -> Array:
        images *= self.weights * self.chi2_per_square**-0.5
        return images

    @cached_property
    def _blur(self) -> ConvolvedPlan:
        kernel = with_samples(PSF([[1.0]]), np.array(self.correlation, float))
        return ConvolvedPlan(PaddedGrid((self.shape[0], self.shape[1]), (0.0, 0.0), kernel), None)

    def _correlate(self, rows: Array) -> Array:
        (ny, nx), (bottom, left) = self.shape, (size // 2 for size in self.correlation.shape)
        images = (rows * self.used).reshape(-1, ny, nx)
        padded = np.zeros((len(images), *self._blur.grid.shape))
        padded[:, bottom : bottom + ny, left : left + nx] = images
        self._blur.fill(padded.reshape(len(images), -1), images)
        spread = images.reshape(rows.shape)
        spread *= self.used
        return spread

    def recorrelate(self, rows: Array) -> Array:
        return self._correlate(rows) * (self.variance / self.chi2_per_square)

    def draw(self, rng: np.random.Generator) -> Array:
        ny, nx = self.shape
        padded = ny + self.correlation.shape[0], nx + self.correlation.shape[1]
        amplitude = np.sqrt(np.maximum(power_spectrum(self.correlation, padded), 0))
        white = np.fft.fft2(rng.standard_normal(padded))
        return np.fft.ifft2(white * amplitude).real[:ny, :nx].ravel() * self.variance**0.5


class StationaryNoise(CorrelatedNoise):
    """The same noise, whitened.

    Each pixel is whitened by subtracting its prediction from the used pixels that come just
    before it (Vecchia's approximation). That is a sparse matrix, which is as good at masks and
    edges as anywhere else. Errors do not rely on it.
    """

    def __init__(self, weights: Array, correlation: Array) -> None:
        super().__init__(weights, correlation)
        self.chi2_per_square, self.whitening_weights = 1.0, None
        self.whitener = _vecchia_whitener(self.used.reshape(self.shape), correlation)

    def _apply(self, matrix: "sparray", rows: Array) -> Array:
        for first in range(0, len(rows), 16):
            rows[first : first + 16] = (matrix @ rows[first : first + 16].T).T
        return rows

    def whiten(self, images: Array) -> Array:
        return self._apply(self.whitener, super().whiten(images))

    def recorrelate(self, rows: Array) -> Array:
        correlated = self._correlate(self._apply(self.whitener.T, rows.copy()))
        return self._apply(self.whitener, correlated)


def correlated_noise(weights: Array, correlation: Correlation | None) -> Noise:
    """The noise of pixels with these weights, 1/sigma, and this correlation if any."""
    if correlation is None or (correlation.table.size == 1 and correlation.variance <= 1):
        return Noise(weights)
    if correlation.whitens:
        return StationaryNoise(weights, correlation.table)
    return CorrelatedNoise(weights, correlation.table, correlation.variance)


def power_spectrum(correlation: Array, shape: tuple[int, ...]) -> Array:
    """The Fourier transform of a centred correlation function, on a grid of this shape."""
    padded = np.zeros(shape)
    padded[: correlation.shape[0], : correlation.shape[1]] = correlation
    shift = [-(size // 2) for size in correlation.shape]
    return np.fft.fft2(np.roll(padded, shift, axis=(0, 1))).real


def _vecchia_whitener(used: Array, correlation: Array) -> "sparray":
    from scipy.sparse import csr_array

    reach, (ny, nx) = _NEIGHBOR_REACH, used.shape
    dy, dx = np.mgrid[-reach:1, -reach : reach + 1].reshape(2, -1)[:, :-reach]  # itself last
    table = np.pad(correlation, 2 * reach)
    exact = table[len(table) // 2 + dy[:, None] - dy, table.shape[1] // 2 + dx[:, None] - dx]
    lowest = power_spectrum(correlation, tuple(4 * size for size in table.shape)).min()
    floored = exact + max(_POWER_FLOOR - lowest, 0) * np.eye(dy.size)

    rows, columns = np.nonzero(used)
    present = np.pad(used, reach)[rows[:, None] + dy + reach, columns[:, None] + dx + reach]
    codes = present @ (1 << np.arange(dy.size))
    _, examples, pattern_of = np.unique(codes, return_index=True, return_inverse=True)
    patterns = present[examples]
    # Absent neighbours get rows of the identity, which gives them no weight.
    systems = np.where(patterns[:, :, None] & patterns[:, None], floored, np.eye(dy.size))
    filters = np.linalg.solve(systems, np.eye(dy.size)[-1])
    variance = np.einsum("pi,ij,pj->p", filters, exact, filters)
    # A measured correlation can be a little indefinite; the floored one never is.
    filters /= np.sqrt(np.maximum(variance, 0.1 * filters[:, -1]))[:, None]

    pixels = rows * nx + columns
    targets = np.broadcast_to(pixels[:, None], present.shape)[present]
    sources = (pixels[:, None] + dy * nx + dx)[present]
    return csr_array((filters[pattern_of][present], (targets, sources)), shape=(ny * nx, ny * nx))
