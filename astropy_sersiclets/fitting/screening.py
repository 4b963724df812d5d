"""What the residual of a first fit shows of the image itself: hot pixels and correlated noise."""

import math

import numpy as np

from .._lazy import compiled
from .._types import Array
from ..imaging.noise import Correlation
from ..imaging.noise_estimates import measure_correlation
from ..imaging.psf import core_sigma
from .model_fit import ModelFit

kernels = compiled("fitting.screening_kernels")

# Noise puts fewer than one pixel in ten million this far above its surroundings.
_HOT_SIGMA = 5.5
# No PSF is right to better than this share of a pixel's light.
_PSF_MISFIT = 0.15
# At the centre a hot pixel must hold this much more than the model does.
_NUCLEAR_EXCESS = 0.6
# Counts are Poisson, whose tail is longer: a hot pixel has at least this many electrons too many.
_FEWEST_ELECTRONS = 12.0
# If more pixels than this share stand out, they are the noise and not faults.
_MOST_HOT, _ALWAYS_FEW = 0.01, 6
_SHARPEST_SIGMA = 0.7  # pixels: the PSF assumed where none is given
_AROUND = np.array([(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]).T
_FAR_LAG = 4  # beyond the reach of the correlation that resampling leaves
_FEWEST_BLANK = 200
_SMOOTH_SIDE = 25  # pixels; no resampling correlates noise over so many
# A galaxy is diffuse if its peak is below this many sigma, and its radius above this many pixels.
_DIFFUSE_PEAK, _DIFFUSE_RADIUS = 5.0, 6.0
_FEWEST_BOXES = 20
# Round any other galaxy, what its profile misses looks the same. So the sky is judged only where
# the profile is below this many sigma, by a median, and has to be this many times too variable.
_FAR_LEVEL, _GROSSLY_UNEVEN = 0.05, 4.0
_WORST_PROFILE = 2.0  # chi-square a pixel; one that fits worse may miss a whole halo
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian


def _median_around(image: Array, good: Array, rows: Array, columns: Array) -> Array:
    """The median of the usable pixels that touch each of these; NaN if they are under half."""
    padded = np.pad(np.where(good, image, np.nan), 1, constant_values=np.nan)
    around = np.sort(padded[rows[:, None] + 1 + _AROUND[0], columns[:, None] + 1 + _AROUND[1]])
    count = np.isfinite(around).sum(axis=1)
    middle = around[np.arange(count.size), np.maximum(count - 1, 0) // 2]
    return np.where(count >= 3, middle, np.nan)


def hot_pixels(fit: ModelFit, index: int) -> Array:
    """Pixels that stand out of both the data and the residual more sharply than the PSF allows."""
    exposure, residual = fit.exposures[index], fit.residual(index)
    hot = np.zeros(exposure.shape, bool)
    rows, columns = np.nonzero(abs(residual) > _HOT_SIGMA - 1)
    if not rows.size:
        return hot
    good, here = ~exposure.mask, (rows, columns)
    floor = _median_around(residual, good, *here)
    height, sign = abs(residual[here] - floor), np.sign(residual[here])
    in_data = (exposure.data[here] - _median_around(exposure.data, good, *here)) / exposure.error[
        here
    ]
    # A star's diagonal neighbours hold this share of its peak; allow for half of that.
    sigma = _SHARPEST_SIGMA if exposure.psf is None else core_sigma(exposure.psf)
    star_floor = 0.5 * math.exp(-1.2 / sigma**2)
    is_hot = (height > _HOT_SIGMA) & (sign * in_data > 0.5 * height)
    is_hot &= sign * floor < star_floor * abs(residual[here])
    is_hot &= height > _PSF_MISFIT * abs(
        fit.in_sigmas(fit.expected(index) - fit.skies[index].level, index)[here]
    )
    # A nucleus under a PSF that is a little too wide leaves a sharp residual too.
    x, y = (axis[here] for axis in exposure.pixels())
    excess = abs(residual[here]) / np.maximum(fit.signal(index)[here], 1e-9)
    for own in fit.components:
        is_central = np.hypot(x - own.geometry.x_0, y - own.geometry.y_0) < exposure.resolution + 1
        is_hot &= ~is_central | (excess > _NUCLEAR_EXCESS)
    if exposure.photon_noise is not None:
        is_hot &= height * exposure.error[here] * exposure.photon_noise.gain > _FEWEST_ELECTRONS
    if np.count_nonzero(is_hot) <= max(_MOST_HOT * exposure.noise.n_used, _ALWAYS_FEW):
        hot[here] = is_hot
    return hot


def blank_pixels(fit: ModelFit, index: int) -> Array:
    """Usable pixels where the source is below half of the noise."""
    return ~fit.exposures[index].mask & (abs(fit.signal(index)) < 0.5)


def is_correlated(residual: Array, blank: Array, least: float = 0.03) -> bool:
    """Whether adjacent blank pixels are significantly more correlated than ``least``."""
    residual, blank = np.ascontiguousarray(residual, float), np.ascontiguousarray(blank)
    (near, n_near), (far, n_far) = (kernels.typical_step(residual, blank, n) for n in (1, _FAR_LAG))
    if not (n_near and far > 0.01):
        return False
    return 1 - near / far > least + 6 / math.sqrt(min(n_near, n_far))


def measured_correlation(fit: ModelFit, index: int, whitens: bool) -> Correlation | None:
    """The noise's correlation on the blank sky; None if there is too little of that."""
    from scipy.ndimage import binary_dilation, uniform_filter

    residual, blank = fit.residual(index), blank_pixels(fit, index)
    if np.count_nonzero(blank) < _FEWEST_BLANK:
        return None
    # Faint sources would pass for correlation.
    smoothed = uniform_filter(residual * blank, 3)
    deviation = abs(smoothed - np.median(smoothed[blank]))
    blank &= ~binary_dilation(deviation > 4 * 1.4826 * np.median(deviation[blank]), iterations=2)
    if np.count_nonzero(blank) < _FEWEST_BLANK or not residual[blank].std() > 0:
        return None
    # So would the smooth light that one profile misses.
    sums, counts = (uniform_filter(each * 1.0, _SMOOTH_SIDE) for each in (residual * blank, blank))
    residual = residual - sums / np.maximum(counts, 1e-3) * (min(blank.shape) > 3 * _SMOOTH_SIDE)
    table = measure_correlation(residual, ~blank)
    # An error map may be the sigma of apertures, which holds the correlation already.
    return Correlation(table, whitens, 1.0 if whitens else min(float(residual[blank].var()), 1.0))


def box_variance(fit: ModelFit, index: int, known: float) -> float:
    """The variance of blank boxes as large as the galaxy, over that of the error map.

    On such scales the sky's own unevenness can outweigh its photons, and modes would fit it. The
    result is 1 unless it is clearly above what is ``known``.
    """
    exposure, light = fit.exposures[index], abs(fit.signal(index))
    scale = exposure.affine.scale if exposure.affine else 1
    radius = scale * max(each.radius() for each in fit.own)
    is_diffuse = radius > _DIFFUSE_RADIUS and light.max() < _DIFFUSE_PEAK
    blank = blank_pixels(fit, index) if is_diffuse else ~exposure.mask & (light < _FAR_LEVEL)
    side = int(min(max(radius, _DIFFUSE_RADIUS), math.sqrt(blank.sum() / (2 * _FEWEST_BOXES))))
    if side < _DIFFUSE_RADIUS or fit.chi2s[index] > _WORST_PROFILE * exposure.noise.n_used:
        return 1.0
    ny, nx = (size // side for size in exposure.shape)
    sums, counts = (
        each[: ny * side, : nx * side].reshape(ny, side, nx, side).sum(axis=(1, 3))
        for each in (fit.residual(index) * blank, blank)
    )
    is_blank = counts > side**2 / 2
    if (n_boxes := np.count_nonzero(is_blank)) < _FEWEST_BOXES:
        return 1.0
    squares = sums[is_blank] ** 2 / counts[is_blank]
    if is_diffuse:
        variance, least = float(squares.mean()), 1 + 4 * math.sqrt(2 / n_boxes)
    else:
        variance, least = float(np.median(squares)) / _MEDIAN_SQUARE, _GROSSLY_UNEVEN
    return variance if variance > least * known else 1.0
