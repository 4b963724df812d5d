"""Descriptions of noise: from a detector's numbers, a smoothing kernel, or blank sky."""

from typing import Any

import numpy as np
from astropy import units as u

from .._types import Array
from .noise import power_spectrum

__all__ = ["correlation_from_kernel", "error_from_gain", "measure_correlation"]


def _in_electrons(value: Any, name: str, per: u.UnitBase | None) -> float:
    """One plain number of electrons per some unit, or without one a Quantity's bare value."""
    if np.size(value) != 1:
        raise ValueError(f"{name} must be one number; for a map, work out error yourself")
    if per is not None and getattr(value, "unit", u.one) != u.one:
        if not value.unit.is_equivalent(u.electron / per):
            raise ValueError(
                f"{name} is in {value.unit}, not in {u.electron / per}; give a plain number"
            )
        value = value.to(u.electron / per)
    return float(np.asarray(value).item())


def detector_numbers(gain: Any, read_noise: Any, unit: u.UnitBase | None) -> tuple[float, float]:
    """The gain and the read noise as checked, plain numbers, for data of this unit."""
    gain = _in_electrons(gain, "gain", unit)
    read_noise = _in_electrons(read_noise, "read_noise", u.one)
    if not 0 < gain < np.inf or not 0 <= read_noise < np.inf:
        raise ValueError(
            f"gain must be above 0 and read_noise 0 or more, not {gain} and {read_noise}"
        )
    return gain, read_noise


def error_from_gain(data: Any, gain: Any, read_noise: Any = 0.0, sky: Any = 0.0) -> Array:
    """The 1-sigma error of each pixel, from photon counting and read noise.

    The variance is ``max(data + sky, 0) / gain + (read_noise / gain)**2``.

    Parameters
    ----------
    data : array_like or `~astropy.units.Quantity`
        The image. NaN gives NaN.
    gain : float or `~astropy.units.Quantity`
        Electrons per unit of ``data``. For an image in counts per second, multiply by the
        exposure time.
    read_noise : float or `~astropy.units.Quantity`, optional
        In electrons.
    sky : float or array_like, optional
        The sky level that has already been subtracted from ``data``, in its unit.

    Returns
    -------
    `~numpy.ndarray` or `~astropy.units.Quantity`
        In the unit of ``data``.

    Examples
    --------
    >>> from astropy_sersiclets import error_from_gain
    >>> error_from_gain([[0.0, 128.0]], gain=2.0, read_noise=12.0)
    array([[ 6., 10.]])
    """
    unit = getattr(data, "unit", None)
    gain, read_noise = detector_numbers(gain, read_noise, unit)
    level = sky.to_value(unit) if hasattr(sky, "to_value") else sky
    counts = np.maximum(np.asarray(data, float) + level, 0)
    error = np.sqrt(counts / gain + (read_noise / gain) ** 2)
    return error if unit is None else error * unit


def correlation_from_kernel(kernel: Any) -> Array:
    """The correlation function of white noise after smoothing with a kernel.

    Parameters
    ----------
    kernel : 2-D array_like
        The smoothing kernel, of any normalisation.

    Returns
    -------
    `~numpy.ndarray`
        The correlation coefficient at each offset ``[dy, dx]``, with 1 at the centre, as the
        ``correlation`` argument of `decompose` takes it.
    """
    from scipy.signal import correlate2d

    kernel = np.asarray(getattr(kernel, "array", kernel), float)
    if kernel.ndim != 2 or not 0 < np.square(kernel).sum() < np.inf:
        raise ValueError("kernel must be a finite 2-D array that is not all zero")
    return correlate2d(kernel, kernel) / np.square(kernel).sum()


def measure_correlation(data: Any, mask: Any = None, *, max_lag: int = 6) -> Array:
    """Measure the correlation function of the noise on blank sky.

    Rings of offsets are kept, from the centre outwards, for as long as they differ
    significantly from zero. White noise therefore gives ``[[1.]]``.

    Parameters
    ----------
    data : 2-D array_like
        Blank sky or a residual, best divided by its error. The mean is removed, and pixels
        that are not finite are left out.
    mask : 2-D array_like of bool, optional
        True at pixels to leave out. It should cover every source.
    max_lag : int, optional
        The largest offset along each axis, in pixels.

    Returns
    -------
    `~numpy.ndarray`
        The correlation coefficient at each offset ``[dy, dx]``, with 1 at the centre.
    """
    from scipy.fft import irfft2, next_fast_len, rfft2

    image: Array = np.ma.filled(np.ma.asarray(getattr(data, "value", data), float), np.nan)
    blank = np.isfinite(image) if mask is None else np.isfinite(image) & ~np.asarray(mask, bool)
    if image.ndim != 2 or np.count_nonzero(blank) < 200 or not image[blank].std() > 0:
        raise ValueError(
            "measuring the noise's correlation needs a 2-D image with 200 or more noisy blank "
            "pixels; use a larger piece of sky"
        )
    noise = np.where(blank, image - image[blank].mean(), 0) / image[blank].std()
    padded = [next_fast_len(size + 2 * max_lag + 2, real=True) for size in image.shape]
    lags = np.arange(-max_lag - 1, max_lag + 2)
    sums, pairs = irfft2(abs(rfft2([noise, blank], padded)) ** 2, padded)[:, lags[:, None], lags]
    correlation = sums / np.maximum(pairs, 1)
    ring = np.maximum(abs(lags[:, None]), abs(lags))
    # Faint sources and an uneven sky lift all offsets alike; the outermost ring shows by how much.
    pedestal = max(correlation[ring == max_lag + 1].mean(), 0)
    correlation = (correlation - pedestal) / (1 - pedestal)
    kept = 0
    while kept < max_lag:
        inner, following = correlation[ring <= kept], ring == kept + 1
        # Bartlett's variance of one coefficient; neighbouring ones are correlated.
        variance = np.square(inner).sum() / max(pairs[following].mean(), 1)
        independent = max(following.sum() / (2 * np.sqrt(np.square(inner).sum())), 1)
        one_stands_out = abs(correlation[following]).max() > 4.5 * np.sqrt(variance)
        if not one_stands_out and correlation[following].mean() < 3 * np.sqrt(
            variance / independent
        ):
            break
        kept += 1
    middle = slice(max_lag + 1 - kept, max_lag + 2 + kept)
    return correlation[middle, middle].copy()


def check_correlation(correlation: Any) -> Array:
    """A user's correlation function, normalised, or an error that says what is wrong with it."""
    table = np.asarray(getattr(correlation, "array", correlation), float)
    remedy = "; for a smoothing kernel, pass correlation_from_kernel(kernel)"
    if table.ndim != 2 or not all(size % 2 for size in table.shape):
        raise ValueError("correlation must be a 2-D array of odd size, centred on lag 0" + remedy)
    center = table[table.shape[0] // 2, table.shape[1] // 2]
    if not (center > 0 and abs(table - table[::-1, ::-1]).max() < 1e-5 * center):
        raise ValueError("correlation must be finite and symmetric about its centre" + remedy)
    table = table / center
    power = power_spectrum(table, tuple(8 * size for size in table.shape))
    if power.min() < -0.1 * power.max():
        raise ValueError("correlation is not positive definite, so no noise has it" + remedy)
    return table
