"""A simulated galaxy, for trying things out."""

from typing import Any, NamedTuple

import numpy as np

from ._types import Array

__all__ = ["SimulatedGalaxy", "simulate_spiral"]

_SIZE, _FINE, _MARGIN = 101, 5, 12
_SKY, _READ_NOISE = 100.0, 5.0


class SimulatedGalaxy(NamedTuple):
    """An image with its error and PSF, and the true flux and sky."""

    data: Array
    error: Array
    psf: Array
    flux: float
    sky: float


def _spiral(x: Array, y: Array) -> Array:
    angle = np.radians(30)
    along = x * np.cos(angle) + y * np.sin(angle)
    across = (y * np.cos(angle) - x * np.sin(angle)) / 0.75
    radius, phi = np.hypot(along, across), np.arctan2(across, along)
    winding = phi - 2.2 * np.log(1 + radius / 4)
    arms = 0.75 * np.cos(2 * winding) + 0.15 * np.cos(winding + 1)
    disc = 700 * np.exp(-radius / 8) * (1 + arms * radius**2 / (radius**2 + 36))
    return disc + 2500 / (1 + (x * x + y * y) / 4) ** 2.5


def _binned(image: Array) -> Array:
    size = len(image) // _FINE
    return image.reshape(size, _FINE, size, _FINE).mean(axis=(1, 3))


def simulate_spiral(seed: Any = 0) -> SimulatedGalaxy:
    """A two-armed spiral with a bulge, on 101 x 101 pixels, in electrons.

    It is drawn by brute force from plain formulas, not from this package's modes: through a
    Moffat PSF 2.8 pixels wide, on a sky of 100, with photon and read noise.

    Parameters
    ----------
    seed : int or `~numpy.random.Generator`, optional
        For the noise.

    Returns
    -------
    SimulatedGalaxy
    """

    def fine_axis(pixels: int) -> Array:
        return (np.arange(pixels * _FINE) - (pixels * _FINE - 1) / 2) / _FINE

    x = fine_axis(2 * _MARGIN + 1)
    optics = (1 + (x * x + x[:, None] ** 2) / 3.0**2) ** -3.5
    optics /= optics.sum()
    x = fine_axis(_SIZE + 2 * _MARGIN)
    galaxy = _spiral(x - 0.3, x[:, None] + 0.2)
    blurred = np.fft.irfft2(np.fft.rfft2(galaxy) * np.fft.rfft2(optics, galaxy.shape), galaxy.shape)
    centered = np.roll(blurred, -(len(optics) // 2), axis=(0, 1))
    image = _binned(centered)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] + _SKY
    rng = np.random.default_rng(seed)
    data = rng.poisson(image) + rng.normal(0, _READ_NOISE, image.shape)
    x = np.arange(-120, 120, 0.5)
    flux = float(_spiral(x, x[:, None]).sum()) * 0.25
    return SimulatedGalaxy(
        data, np.sqrt(image + _READ_NOISE**2), _binned(optics) * _FINE**2, flux, _SKY
    )
