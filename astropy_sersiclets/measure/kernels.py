"""Compiled sums over the light."""

import math

import numpy as np

from .._jit import kernel
from .._types import Array

_FARTHEST = 80.0  # squared radius, in sigma, beyond which the weight is nothing
_EDGE_REACH = 6.0  # sigma, beyond which the blur of an edge is over


@kernel
def log_radii(x: Array, y: Array, x_0: float, y_0: float, e1: float, e2: float) -> Array:
    """ln(radius) of points in a round frame."""
    out, stretch = np.empty(x.size), 1 / (1 - e1 * e1 - e2 * e2)
    for i in range(x.size):
        dx, dy = x[i] - x_0, y[i] - y_0
        u, v = (1 - e1) * dx - e2 * dy, (1 + e1) * dy - e2 * dx
        out[i] = 0.5 * math.log((u * u + v * v) * stretch + 1e-300)
    return out


@kernel
def enclosing(logs: Array, fluxes: Array, width: float, fraction: float, out: Array) -> float:
    """The ln(radius) that holds a fraction of the light, with an edge blurred by ``width``.

    ``out`` gets what a unit of light at each point adds to it. That is NaN in a dark gap.
    """
    start = stop = logs[0]
    for value in logs:
        start, stop = min(start, value), max(stop, value)
    bins, whole = np.zeros(int((stop - start) / width) + 1 if stop < math.inf else 1), 0.0
    for i in range(logs.size):
        whole += fluxes[i]
        if logs[i] - start < bins.size * width:
            bins[min(int((logs[i] - start) / width), bins.size - 1)] += fluxes[i]
    # The outermost crossing, in case the light is negative somewhere.
    edge, share = bins.size - 1, 1.0
    while edge and share - bins[edge] / whole > fraction:
        edge, share = edge - 1, share - bins[edge] / whole
    target = start + width * (1 + edge - (share - fraction) * whole / bins[edge])
    slope = math.nan
    for _ in range(4):
        held = slope = 0.0
        for i in range(logs.size):
            z = (target - logs[i]) / width
            out[i] = 1.0 if z > 0 else 0.0
            if abs(z) < _EDGE_REACH:
                # Sharpened, so that its bias is of fourth order in its width.
                bell = math.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)
                out[i] = 0.5 * (math.erfc(-z * math.sqrt(0.5)) + z * bell)
                slope += bell * (1.5 - 0.5 * z * z) * fluxes[i] / width
            held += out[i] * fluxes[i]
        if not slope * whole > 0:
            slope = math.nan
            break
        step = (fraction * whole - held) / slope
        target += min(max(step, -width), width)
        if abs(step) < 0.05 * width:
            break
    for i in range(logs.size):
        out[i] = (fraction - out[i]) / slope
    return target


@kernel
def weighted_moments(
    x: Array, y: Array, fluxes: Array, x_0: float, y_0: float, e1: float, e2: float, width: float
) -> tuple[Array, Array]:
    """The dipole and quadrupole in a round frame, under a Gaussian weight.

    Returns each point's four terms, and the derivatives of their sums by x_0, y_0, e1 and e2.
    """
    stretch = 1 / (1 - e1 * e1 - e2 * e2)
    scale = math.sqrt(stretch) / width
    xx, xy, yy = (1 - e1) * scale, -e2 * scale, (1 + e1) * scale
    terms, slopes = np.zeros((4, x.size)), np.zeros((4, 4))
    for i in range(x.size):
        dx, dy = x[i] - x_0, y[i] - y_0
        u, v = xx * dx + xy * dy, xy * dx + yy * dy
        if u * u + v * v > _FARTHEST:
            continue
        weight = math.exp(-0.5 * (u * u + v * v))
        own = u, v, u * u - v * v, 2 * u * v
        by_u = -xx, -xy, stretch * e1 * u - scale * dx, stretch * e2 * u - scale * dy
        by_v = -xy, -yy, stretch * e1 * v + scale * dy, stretch * e2 * v - scale * dx
        for j in range(4):
            terms[j, i] = own[j] * weight
            du, dv = by_u[j], by_v[j]
            changes = du, dv, 2 * (u * du - v * dv), 2 * (u * dv + v * du)
            for k in range(4):
                slopes[k, j] += fluxes[i] * weight * (changes[k] - own[k] * (u * du + v * dv))
    return terms, slopes
