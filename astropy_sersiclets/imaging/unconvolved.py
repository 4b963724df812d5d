"""Rendering without a PSF: plain samples, means of subsamples, and integrals over pixels."""

import math
from functools import cache

import numpy as np

from .._types import Array
from .plan import Focus, Plan, clipped_range, elongations, flat_grid, half_sides, most_waves

_CORE_RADIUS = 5.0  # pixels along the minor axis, within which pixels get a rule of their own
_LARGEST_REACH = 64.0


class SampledPlan(Plan):
    """The mean of ``factor x factor`` samples in each pixel; the points are in C order."""

    def __init__(self, x: Array, y: Array, factor: int = 1) -> None:
        self.x, self.y, self.factor = x, y, factor

    def fill(self, values: Array, out: Array) -> None:
        n_images, ny, nx = out.shape
        if self.factor == 1:
            out[...] = values.reshape(out.shape)
        else:
            values.reshape(n_images, ny, self.factor, nx, self.factor).mean(axis=(2, 4), out=out)


@cache
def _gauss_rule(size: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def _axis_rule(pixels: slice, center: float, focus: Focus) -> tuple[Array, Array]:
    """Nodes along one axis, and the matrix that integrates them over each of these pixels.

    Intervals shrink geometrically towards the centre, and also end at every pixel's edge.
    """
    # A thin ridge, or a sharp rim, is narrower than its distance from the centre.
    elongation = math.prod(elongations(focus.q))
    thinness = 0.3 * (elongation - 1) + 0.6 * max(min(focus.steepness, 10) - 2, 0)
    ratio = 1 + 1.6 / (1 + thinness + 0.07 * focus.order)
    outermost = 1.5 + 0.6 * thinness
    is_tiny = focus.core * math.sqrt(focus.q) < 1 and focus.steepness > 0.7
    innermost = max(min(0.1 * focus.core * math.sqrt(focus.q), 0.05) / (1 + focus.order), 1e-8)
    distances = outermost * ratio ** -np.arange(math.log(outermost / innermost, ratio) + 1)
    edges = np.arange(pixels.start, pixels.stop + 1) - 0.5
    cuts = np.concatenate([center - distances, [center], center + distances])
    edges = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    waves = most_waves(focus.order, focus.steepness)
    nodes, weights = _gauss_rule(3 + int(min(waves, 40) / 10 + (1.5 if is_tiny else 0.5)))
    widths = np.diff(edges)[:, None]
    owners = np.floor(edges[:-1] + widths[:, 0] / 2 + 0.5).astype(int) - pixels.start
    owners = np.minimum(owners, pixels.stop - pixels.start - 1).repeat(nodes.size)
    matrix = np.zeros((pixels.stop - pixels.start, owners.size))
    matrix[owners, np.arange(owners.size)] = (widths * weights).ravel()
    return (edges[:-1, None] + widths * nodes).ravel(), matrix


class IntegralPlan(Plan):
    """The integral over each pixel: a stencil far from the focus, Gauss rules near it."""

    def __init__(
        self,
        shape: tuple[int, int],
        origin: tuple[float, float],
        margined: Array,
        focus: Focus | None,
    ) -> None:
        self.x, self.y = margined
        self.n_samples = self.x.size
        if focus is None:
            return
        x_0, y_0 = focus.x - origin[0], focus.y - origin[1]
        # A flat profile ends in a rim, whose width is about its radius over the steepness.
        rim = focus.core * math.sqrt(focus.q)
        is_sharp = focus.steepness > 2 and rim < 2 * focus.steepness
        minor = max(_CORE_RADIUS, is_sharp * (1.3 * rim + 2))
        minor += 0.4 * most_waves(focus.order, focus.steepness)
        reach = half_sides(minor, elongations(focus.q)[0], focus.theta)
        width, height = (min(length, _LARGEST_REACH) for length in reach)
        self.columns = clipped_range(x_0 - width, x_0 + width, shape[1])
        self.rows = clipped_range(y_0 - height, y_0 + height, shape[0])
        if self.columns.stop > self.columns.start and self.rows.stop > self.rows.start:
            x, self.along_x = _axis_rule(self.columns, x_0, focus)
            y, self.along_y = _axis_rule(self.rows, y_0, focus)
            self.x, self.y = np.hstack([margined, flat_grid(x + origin[0], y + origin[1])])

    def fill(self, values: Array, out: Array) -> None:
        from .kernels import pixel_means

        pixel_means(values, out)
        if self.x.size > self.n_samples:
            core = values[:, self.n_samples :].reshape(len(values), -1, self.along_x.shape[1])
            out[:, self.rows, self.columns] = self.along_y @ core @ self.along_x.T
