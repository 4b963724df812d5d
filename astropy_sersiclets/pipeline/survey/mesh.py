"""Smooth maps of a large image, held as values at the centres of cells."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._lazy import compiled
from ..._types import Array, Box

kernels = compiled("pipeline.survey.map_kernels")

# The smoothings to try, as the sigma of a Gaussian in cells. The first all but interpolates.
_WIDTHS = 0.4, 0.7, 1.2, 2.0, 4.0
# A cell this many sigma above what the others predict holds the light of a source.
_OUTLIER = 3.5


@dataclass(frozen=True)
class Mesh:
    """``mesh[box]`` is the bilinear interpolation of the cells' values."""

    values: Array
    centers: tuple[Array, Array]  # along y, and along x
    extrapolate: bool = False

    @classmethod
    def on_cells(cls, values: Array, edges: list[Array], extrapolate: bool = False) -> "Mesh":
        y, x = ((each[1:] + each[:-1] - 1) / 2 for each in edges)
        return cls(values, (y, x), extrapolate and min(values.shape) > 2)

    def _weights(self, axis: int, pixels: Array) -> tuple[Array, Array, Array]:
        centers = self.centers[axis]
        low = np.minimum(np.maximum(centers.searchsorted(pixels), 1), max(centers.size - 1, 1)) - 1
        high = np.minimum(low + 1, centers.size - 1)
        share = (pixels - centers[low]) / np.maximum(centers[high] - centers[low], 1)
        return low, high, share if self.extrapolate else np.clip(share, 0, 1)

    def __getitem__(self, box: Box) -> Array:
        return self.at(*(np.arange(part.start, part.stop) for part in box))

    def at(self, y: Array, x: Array) -> Array:
        """The values on the grid of these coordinates."""
        low, high, share = self._weights(0, y)
        rows = self.values[low] + share[:, None] * (self.values[high] - self.values[low])
        image = np.empty((y.size, x.size))
        kernels.interpolate_rows(np.ascontiguousarray(rows), *self._weights(1, x), image)
        return image

    @cached_property
    def _borders(self) -> list[list[float]]:
        """Halfway between the centres, along y and along x."""
        return [((each[1:] + each[:-1]) / 2).tolist() for each in self.centers]

    def nearest(self, x: float, y: float) -> float:
        """The value of the cell that is nearest a point."""
        rows, columns = self._borders
        return self.values.item(bisect_left(rows, y), bisect_left(columns, x))

    def near(self, box: Box) -> "Mesh":
        """Only the cells that bear on a box."""
        rows, columns = (
            slice(max(centers.searchsorted(part.start) - 2, 0), centers.searchsorted(part.stop) + 2)
            for centers, part in zip(self.centers, box, strict=True)
        )
        centers = self.centers[0][rows], self.centers[1][columns]
        return Mesh(self.values[rows, columns], centers, self.extrapolate)


def _plane(values: Array, weights: Array) -> tuple[Array, Array]:
    """The best plane through the cells, and its variance."""
    terms = np.array([np.ones(values.shape), *np.indices(values.shape)]).reshape(3, -1)
    weights = weights.ravel()
    terms[1:] -= np.average(terms[1:], axis=1, weights=weights, keepdims=True)
    # A slope that rests on very little, as across one row of usable cells, is held near 0.
    damping = np.diag([0.0, 0.01, 0.01]) * weights.sum()
    covariance = np.linalg.inv((terms * weights) @ terms.T + damping)
    plane = covariance @ (terms @ (weights * values.ravel())) @ terms
    variance = (terms * (covariance @ terms)).sum(axis=0)
    return plane.reshape(values.shape), variance.reshape(values.shape)


def _averaged(values: Array, weights: Array, width: float) -> tuple[Array, Array, Array]:
    """The weighted mean about each cell, its variance, and the mean without the cell itself."""
    from scipy.ndimage import correlate1d

    # The kernel's long, low tails bridge gaps; where even they reach nothing the mean is 0.
    steps = np.arange(-16, 17)
    kernel = np.exp(-0.5 * (steps / width) ** 2) + 1e-3 * np.exp(-abs(steps) / 1.5)
    kernel /= kernel.max()

    def spread(image: Array, line: Array) -> Array:
        return correlate1d(correlate1d(image, line, 0, mode="constant"), line, 1, mode="constant")

    total, sums = spread(weights, kernel) + 1e-9 * weights.max(), spread(weights * values, kernel)
    variance = spread(weights, kernel**2) / total**2
    return sums / total, variance, (sums - weights * values) / (total - weights)


def smoothed_cells(values: Array, weights: Array) -> tuple[Array, Array]:
    """Noisy cells as a smooth map without gaps, and its error. Weights are inverse variances.

    The map is smoothed by as much as best predicts each cell from the others, so a flat sky is
    averaged over many cells and an uneven one is followed closely.
    """
    values = np.where(weights > 0, values, 0.0)
    for is_last in (False, True):
        plane, plane_variance = _plane(values, weights)
        used, departures = weights > 0, values - plane
        trials = [_averaged(departures, weights, width) for width in _WIDTHS]
        misses = [(departures - others) * np.sqrt(weights) for _, _, others in trials]
        best = int(np.argmin([abs(miss).sum() for miss in misses]))
        typical = max(1.48 * float(np.median(abs(misses[best][used]))), 1.0)
        is_lit = misses[best] > _OUTLIER * typical
        if is_last or not is_lit.any() or is_lit.sum() > 0.2 * used.sum():
            break
        weights = np.where(is_lit, 0.0, weights)
    mean, variance, _ = trials[best]
    # What the cells miss by beyond their noise is structure, of which the map follows about half.
    structure = 0.25 * (typical**2 - 1) / float(np.median(weights[used]))
    return plane + mean, np.sqrt(np.maximum(variance, plane_variance) + structure)
