"""Compiled loops of the samplers."""

import math

import numpy as np

from .._jit import helper, kernel
from .._types import Array
from . import plan
from .sinc import HALF_WIDTH

_elongations, _half_sides = helper(plan.elongations), helper(plan.half_sides)
_most_waves = helper(plan.most_waves)

_WINDOW_WIDTH = 6.0  # samples along the minor axis, over which the inner share fades out
# Weights of the samples 0, 1 and 2 pixels away, in the mean over a pixel along one axis.
PIXEL_STENCIL = 5178 / 5760, 308 / 5760, -17 / 5760

# An ellipse: its centre, the cosine and sine of its major axis, and that axis over the minor one.
Frame = tuple[float, float, float, float, float]
# A `PaddedGrid`: the x and y of its first sample, the samples to a pixel, its rows and its columns.
Lattice = tuple[float, float, int, int, int]


@helper
def _outer_share(radius: float, start: float, end: float) -> float:
    """A step from exactly 0 at ``start`` to exactly 1 at ``end``, with five smooth derivatives."""
    s = min(max((radius - start) * (1 / (end - start)), 0.0), 1.0)
    cube = s * s * s
    return cube * cube * (462 + s * (-1980 + s * (3465 + s * (-3080 + s * (1386 - 252 * s)))))


@kernel
def polar_nodes(
    frame: Frame,
    start: float,
    end: float,
    innermost: float,
    log_step: float,
    step: float,
    fewest: float,
    per_radius: float,
    limits: tuple[float, float, float, float],
) -> Array:
    """Rows x, y and weight of a rule for the inner share of a function.

    Rings are even in ``ln(r) / log_step + r / step``, where the trapezoid rule converges
    exponentially even on a cusp. Nodes outside ``limits`` (x low, x high, y low, y high) are left
    out.
    """
    x_0, y_0, major_x, major_y, stretch = frame
    # Symmetric axes, so that nothing jumps as a round source's angle swings.
    xy = (stretch - 1) * major_x * major_y
    xx, yy = 1 + (stretch - 1) * major_x * major_x, 1 + (stretch - 1) * major_y * major_y
    n_rings = int(math.log(end / innermost) / log_step + end / step)
    radii, size = np.empty(n_rings), 0
    log_radius = math.log(end)
    top = log_radius / log_step + end / step
    for ring in range(n_rings):
        for _ in range(5):
            radius = math.exp(log_radius)
            excess = log_radius / log_step + radius / step - (top - ring - 1)
            log_radius -= excess / (1 / log_step + radius / step)
        radii[ring] = math.exp(log_radius)
        size += 2 * math.ceil(0.5 * (fewest + per_radius * radii[ring]))
    nodes, size = np.empty((3, size)), 0
    for ring in range(n_rings):
        radius = radii[ring]
        count = 2 * math.ceil(0.5 * (fewest + per_radius * radius))
        turn = 2 * math.pi / count
        weight = stretch * turn * radius * radius / (1 / log_step + radius / step)
        weight *= 1 - _outer_share(radius, start, end)
        if ring == n_rings - 1:  # it stands for all the rings within it
            weight /= 1 - math.exp(-2 * log_step)
        cosine, sine, u, v = math.cos(turn), math.sin(turn), radius, 0.0
        for _ in range(count):
            x, y = x_0 + xx * u + xy * v, y_0 + xy * u + yy * v
            if limits[0] < x < limits[1] and limits[2] < y < limits[3]:
                nodes[0, size], nodes[1, size], nodes[2, size] = x, y, weight
                size += 1
            u, v = u * cosine - v * sine, u * sine + v * cosine
    kept = np.empty((3, size))
    for row in range(3):
        for node in range(size):
            kept[row, node] = nodes[row, node]
    return kept


@kernel
def window_patch(frame: Frame, start: float, end: float, shape: tuple[int, int]) -> Array:
    """The outer share at the samples ``[y, x]``."""
    x_0, y_0, cosine, sine, stretch = frame
    out = np.empty(shape)
    for j in range(shape[0]):
        for i in range(shape[1]):
            u = (cosine * (i - x_0) + sine * (j - y_0)) * (1 / stretch)
            v = cosine * (j - y_0) - sine * (i - x_0)
            out[j, i] = _outer_share(math.sqrt(u * u + v * v), start, end)
    return out


@helper
def _covered(middle: float, reach: float, size: int) -> tuple[int, int]:
    """The first and the number of the samples of an axis that lie within reach."""
    first = math.ceil(min(max(middle - reach, 0.0), size))
    return first, max(math.floor(min(max(middle + reach, -1.0), size - 1)) + 1 - first, 0)


@kernel
def split(
    focus: tuple[float, float, float, float, float, float], order: int, lattice: Lattice
) -> tuple[Array, tuple[int, int], Array]:
    """About a `Focus`: the outer share's window, its first row and column, and the inner nodes."""
    (x, y, q, theta, core, steepness), (left, bottom, k, ny, nx) = focus, lattice
    x_0, y_0, (stretch, excess) = (x - left) * k, (y - bottom) * k, _elongations(q)
    cosine, sine = math.cos(theta), math.sin(theta)
    start = 0.3 * _most_waves(order, steepness)  # beyond here the grid resolves the oscillations
    end = start + _WINDOW_WIDTH
    width, height = _half_sides(end, stretch, theta)
    (column, n_columns), (row, n_rows) = _covered(x_0, width, nx), _covered(y_0, height, ny)
    frame = x_0 - column, y_0 - row, cosine, sine, stretch
    window = window_patch(frame, start, end, (n_rows, n_columns))

    innermost = min(0.02 * core * k * math.sqrt(q), 0.006 / math.sqrt(stretch)) / (1 + 0.5 * order)
    steepness = min(steepness, 10.0)
    log_step = 1 / (0.65 + 0.8 * steepness + 0.5 * order * max(steepness, 0.4))
    step, fewest = 1 / (0.45 * stretch + 0.3), (6.0 + order) * excess + 8 * (excess - 1)
    margin = float(HALF_WIDTH)  # from so far beyond the grid a node can reach it
    limits, frame = (-margin, nx + margin, -margin, ny + margin), (x_0, y_0, cosine, sine, stretch)
    nodes = polar_nodes(
        frame, start, end, max(innermost, 1e-9), log_step, step, fewest, 3.0 * stretch, limits
    )
    return window, (row, column), nodes


@kernel
def grid_and_nodes(lattice: Lattice, nodes: Array) -> Array:
    """Rows x and y, in pixels, of a grid's samples in C order and then of nodes among them."""
    left, bottom, k, ny, nx = lattice
    out = np.empty((2, ny * nx + nodes.shape[1]))
    for i in range(nx):
        out[0, i] = left + i / k
    for j in range(ny):
        y = bottom + j / k
        for i in range(nx):
            out[0, np.uint64(j * nx + i)], out[1, np.uint64(j * nx + i)] = out[0, i], y
    for i in range(nodes.shape[1]):
        out[0, ny * nx + i], out[1, ny * nx + i] = left + nodes[0, i] / k, bottom + nodes[1, i] / k
    return out


@helper
def _spline_weights(fraction: float) -> tuple[float, float, float, float]:
    rest = 1 - fraction
    return (
        rest**3 / 6,
        2 / 3 - fraction**2 * (1 - 0.5 * fraction),
        2 / 3 - rest**2 * (1 - 0.5 * rest),
        fraction**3 / 6,
    )


@kernel
def spread_nodes(
    nodes: Array, values: Array, offset: int, left: int, bottom: int, out: Array
) -> None:
    """Add ``values[:, offset:]`` times the weights to half samples ``out[y, x, image]``.

    The kernel is a cubic B-spline; ``out[0, 0]`` lies at ``(left, bottom)``.
    """
    n_images = values.shape[0]
    column = np.empty(n_images)
    for node in range(nodes.shape[1]):
        x, y = 2 * (nodes[0, node] - left), 2 * (nodes[1, node] - bottom)
        i, j = int(x), int(y)
        along_x, along_y = _spline_weights(x - i), _spline_weights(y - j)
        for image in range(n_images):
            column[image] = values[image, offset + node] * nodes[2, node]
        for b in range(4):
            for a in range(4):
                weight = along_x[a] * along_y[b]
                row, place = np.uint64(j + b - 1), np.uint64(i + a - 1)
                for image in range(n_images):
                    out[row, place, image] += weight * column[image]


@kernel
def shift_matrices(place: float, k: int, size: int, pixels: tuple[int, int], taps: Array) -> Array:
    """``[2, pixel, sample of the PSF]``: along one axis, the PSF moved to a node; and its slope.

    It is what `spread_nodes`, the low-pass filter and the convolution do to that one node.
    """
    i = math.floor(2 * place)
    f, r = 2 * place - i, 1 - (2 * place - i)
    weights, slopes = _spline_weights(f), (-r * r, f * (3 * f - 4), r * (4 - 3 * r), f * f)
    out, middle = np.zeros((2, pixels[1] - pixels[0], size)), taps.size // 2
    for sample in range((i - middle + 6) // 2, (i + middle - 4) // 2 + 1):
        value = slope = 0.0
        for knot in range(4):
            tap = taps[middle + 2 * sample - (i - 1 + knot)]
            value, slope = value + weights[knot] * tap, slope + slopes[knot] * tap
        for pixel in range(pixels[0], pixels[1]):
            column = pixel * k + size - 1 - sample
            if column >= 0 and column < size:
                out[0, pixel - pixels[0], column] = value * k
                out[1, pixel - pixels[0], column] = slope * k * k
    return out


@kernel
def pixel_means(values: Array, out: Array) -> None:
    """Means over pixels, to sixth order, from flat samples at their centres with a margin of 2."""
    center, near, far = PIXEL_STENCIL
    n_images, ny, nx = out.shape
    width = nx + 4
    line = np.empty(width)
    for image in range(n_images):
        for j in range(ny):
            a = values[image, j * width :]
            b, c, d, e = a[width:], a[2 * width :], a[3 * width :], a[4 * width :]
            for i in range(width):
                line[i] = center * c[i] + near * (b[i] + d[i]) + far * (a[i] + e[i])
            row = out[image, j]
            for i in range(nx):
                row[i] = (
                    center * line[i + 2]
                    + near * (line[i + 1] + line[i + 3])
                    + far * (line[i] + line[i + 4])
                )
