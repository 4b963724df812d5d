"""The windowed-sinc kernel that stands in for band-limited interpolation."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.special import i0

from .._types import Array

HALF_WIDTH = 10
_KAISER = 7.5
_FILTER_REACH = 2 * HALF_WIDTH  # in half samples


def windowed_sinc(offset: Array) -> Array:
    """A Kaiser-windowed sinc, which passes 0.38 cycles a sample and stops 0.62."""
    near, values = abs(offset) < HALF_WIDTH, np.zeros(offset.shape)
    taper = np.sqrt(1 - (offset[near] / HALF_WIDTH) ** 2)
    values[near] = np.sinc(offset[near]) * i0(_KAISER * taper) / i0(_KAISER)
    return values


def resample(image: Array, x: Array, y: Array) -> Array:
    """The image at columns ``x`` and rows ``y``, which may be fractional; zero lies outside."""
    rows = windowed_sinc(y[:, None] - np.arange(image.shape[0]))
    is_alike = image.shape[0] == image.shape[1] and np.array_equal(x, y)
    columns = rows if is_alike else windowed_sinc(x[:, None] - np.arange(image.shape[1]))
    return rows @ image @ columns.T


def regrid(image: Array, step: float) -> Array:
    """The image on an odd grid about its centre, with samples ``step`` of its own apart."""
    reaches = [math.ceil((size - 1) / 2 / step) for size in image.shape]
    y, x = (
        (size - 1) / 2 + step * np.arange(-reach, reach + 1)
        for size, reach in zip(image.shape, reaches, strict=True)
    )
    return resample(image, x, y)


def with_pixel(image: Array, width: float, instead_of: float = 0.0) -> Array:
    """Images (the last two axes) blurred by a square pixel, ``width`` samples on a side.

    ``instead_of`` is the side of a smaller pixel that is in them already.
    """
    for axis in (-2, -1):
        size = image.shape[axis]
        padded = size + 2 * math.ceil(width)
        frequency = np.fft.rfftfreq(padded)
        response = np.sinc(frequency * width)
        if instead_of:
            # Near the smaller pixel's zeros nothing is left to restore, but noise.
            old = np.sinc(frequency * instead_of)
            response = np.clip(response * old / (old**2 + 1e-12), -1, 1)
        spectra = np.fft.rfft(np.moveaxis(image, axis, -1), padded) * response
        image = np.moveaxis(np.fft.irfft(spectra, padded)[..., :size], -1, axis)
    return image


@cache
def _half_sample_filter() -> Array:
    """The kernel at half samples, sharpened to undo a cubic B-spline of that spacing."""
    size = 256
    lags = np.fft.fftfreq(size, 1 / size)
    spectrum = np.fft.fft(windowed_sinc(lags / 2)).real / np.sinc(np.fft.fftfreq(size)) ** 4
    taps = np.fft.ifft(spectrum).real[: _FILTER_REACH + 1]
    # Even and odd taps must each sum to one, so that no flux is lost at any phase.
    taps[::2] /= 2 * taps[::2].sum() - taps[0]
    taps[1::2] /= 2 * taps[1::2].sum()
    return np.append(taps, 0.0)


@cache
def padded_taps() -> Array:
    """The filter of `decimation_matrix` at every lag, with six zeros at either end."""
    taps = _half_sample_filter()[:-1]
    return np.pad(np.concatenate([taps[:0:-1], taps]), 6)


@lru_cache(maxsize=256)
def decimation_matrix(n_fine: int) -> Array:
    """From B-spline sums on half samples 0, 1/2, ... to whole samples from ``-HALF_WIDTH`` on."""
    whole = np.arange(-HALF_WIDTH, (n_fine + 1) // 2 + HALF_WIDTH)
    lags = abs(2 * whole[:, None] - np.arange(n_fine))
    return _half_sample_filter()[np.minimum(lags, _FILTER_REACH + 1)]
