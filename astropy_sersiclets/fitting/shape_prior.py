"""Weak priors on a galaxy's index, size and flattening, for when the data say little.

Each is a row of the least squares, whose square is minus twice the logarithm of the density.
Faint galaxies are small and mostly discs. Brighter ones are of all kinds, and the priors on index
and size widen with the signal-to-noise ratio until they favour none.
"""

import math

import numpy as np

from .._types import Array
from ..scene.exposure import Exposure
from ..scene.layout import Layout
from .problem import Prior

# The priors of faint galaxies have half their weight at this signal-to-noise ratio.
FAINT_SIGNAL = 18.0
# Their index, and their half-light radius over the PSF's FWHM: the median, and the scatter in ln.
FAINT_INDEX, FAINT_INDEX_WIDTH = 1.4, 0.65
FAINT_SIZE, FAINT_SIZE_WIDTH = 0.75, 0.6
# At any brightness, steep walls stand this far in ln from these values: at n = 0.4 and 8, and at
# 0.1 and 20 FWHM.
MIDDLE_INDEX, INDEX_WALL = 1.8, 1.5
MIDDLE_SIZE, SIZE_WALL = 1.4, 2.6
# Each component of ln(1/q), which gives a median axis ratio of 0.6.
FLATTENING_WIDTH = 0.45
# Degrees of freedom of Student's tails, which hold giants, near-points and edge-on discs.
_SIZE_TAILS, _FLATTENING_TAILS = 4.0, 8.0
_NARROWEST_FWHM = 2.0  # pixels; without a PSF, the seeing is taken to be no better


def student(z: float, freedom: float) -> float:
    """The unit Gaussian deviate whose density, over its peak, is that of Student's t at z."""
    return math.copysign(math.sqrt(freedom * math.log1p(z * z / freedom)), z)


def log_size_density(log_ratios: Array) -> Array:
    """Faint galaxies' sizes, up to a constant, at logarithms of the radius over the FWHM."""
    z = (log_ratios - math.log(FAINT_SIZE)) / FAINT_SIZE_WIDTH
    return -0.5 * _SIZE_TAILS * np.log1p(z * z / _SIZE_TAILS)


def reference_width(exposure: Exposure) -> float:
    """The FWHM that sizes are compared with."""
    return max(exposure.resolution, _NARROWEST_FWHM)


def faintness(signal: float) -> float:
    """The weight of the rows that hold only for faint galaxies."""
    return (1 + (signal / FAINT_SIGNAL) ** 6) ** -0.5


def deviates(
    index: float, size: float, e1: float, e2: float, weights: tuple[float, ...]
) -> tuple[float, ...]:
    """The rows, for a size in FWHM. `profile_kernels` compiles this function as it stands."""
    modulus = max(math.hypot(e1, e2), 1e-12)
    flattening = student(2 * math.atanh(modulus) / FLATTENING_WIDTH, _FLATTENING_TAILS) / modulus
    return (
        weights[0] * math.log(index / FAINT_INDEX) / FAINT_INDEX_WIDTH,
        weights[1] * (math.log(index / MIDDLE_INDEX) / INDEX_WALL) ** 3,
        weights[2] * student(math.log(size / FAINT_SIZE) / FAINT_SIZE_WIDTH, _SIZE_TAILS),
        weights[3] * (math.log(size / MIDDLE_SIZE) / SIZE_WALL) ** 3,
        weights[4] * flattening * e1,
        weights[5] * flattening * e2,
    )


class ShapePrior(Prior):
    """The priors of one component, which has this signal-to-noise ratio.

    ``skipped`` names quantities that have priors of their own.
    """

    def __init__(self, layout: Layout, rank: int, signal: float, skipped: set[str]) -> None:
        self.layout, self.rank, self.basis = layout, rank, layout.components[rank].basis
        is_read = [name not in ("x_0", "y_0") for name in self.basis.geometry_names]
        self.reads = layout.geometry[rank][is_read]
        self.fwhm, faint = reference_width(layout.exposures[0]), faintness(signal)
        index, size, flattening = (
            float(name not in skipped)
            for name in ("sersic_index", "half_light_radius", "axis_ratio")
        )
        self.weights = index * faint, index, size * faint, size, flattening, flattening

    def residual(self, values: Array) -> Array:
        geometry, family = self.layout.geometry_at(self.rank, values), self.basis.family
        index = family.sersic_index(geometry.shape)
        size = self.basis.flux_radius(geometry) / self.fwhm
        rows = deviates(index, size, geometry.e1, geometry.e2, self.weights)
        return np.array([*rows, *family.shape_deviates(geometry.shape)])

    def rows(self, values: Array) -> tuple[Array, Array]:
        target = self.residual(values)
        return np.zeros((target.size, values.size)), target
