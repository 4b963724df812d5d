"""Loops over the pixels of peaks.

Callers allocate, and comparisons stand for ``min`` and ``max``, since those are slow to compile.
"""

import math

import numpy as np

from ..._jit import kernel, subroutine
from ..._types import Array


@subroutine
def _root(joined: Array, index: int) -> int:
    while joined[index] != index:
        joined[index] = joined[joined[index]]
        index = joined[index]
    return index


@kernel
def flood(lit: Array, width: int, ranks: Array, basins: Array, joined: Array, peaks: Array) -> int:
    """Give each pixel the basin of its highest neighbour, and return the number of basins.

    ``lit`` are places, highest first, in a flattened image with an unlit border. ``ranks`` starts
    as their number and ``basins`` as -1. Each column of ``peaks`` gets the place of a peak; and if
    it joins a higher one, the place of the pass, the basin across it, and the highest peak there.
    """
    count = 0
    for rank in range(lit.size):
        place, highest = lit[rank], rank
        for step in range(9):
            beside = ranks[np.uint64(place + (step // 3 - 1) * width + step % 3 - 1)]
            highest = beside if beside < highest else highest
        own = np.int64(count if highest == rank else basins[lit[highest]])
        ranks[place], basins[place] = rank, own
        if own == count:
            joined[own], peaks[0, own], peaks[1, own], peaks[2, own] = own, place, place, -1
            peaks[3, own] = own
            count += 1
        # From the top down, two basins first meet at their highest pass.
        for step in range(9):
            other = np.int64(basins[np.uint64(place + (step // 3 - 1) * width + step % 3 - 1)])
            if (other + 1) * (other - own):  # one test, which is seldom true, is quicker than two
                high, low, across = _root(joined, other), _root(joined, own), other
                if high > low:
                    high, low, across = low, high, own
                if high != low:
                    joined[low] = high
                    peaks[1, low], peaks[2, low], peaks[3, low] = place, across, high
    return count


@kernel
def bound(labels: Array, ends: Array) -> None:
    """Widen each label's top, bottom, left and right, from a bottom of 0, to hold its pixels."""
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            label = labels[y, x]
            if label >= 0:
                is_first = ends[label, 1] == 0
                if is_first:
                    ends[label, 0] = y
                ends[label, 1] = y + 1
                if is_first or x < ends[label, 2]:
                    ends[label, 2] = x
                if x >= ends[label, 3]:
                    ends[label, 3] = x + 1


@kernel
def plateau(is_high: Array, row: int, column: int, found: Array) -> tuple[int, float, float, float]:
    """List in ``found`` the (x, y), from one high pixel, of those that join it; and clear them.

    Returns their number; how far they reach from the first, along an axis and in any direction;
    and how near they come to their own middle.
    """
    found[0, 0], found[1, 0], is_high[row, column] = 0, 0, False
    done, count, along, square, x_sum, y_sum = 0, 1, 0, 0, 0, 0
    while done < count:
        dx, dy = found[0, done], found[1, done]
        along = dx * dx if dx * dx > along else along
        along = dy * dy if dy * dy > along else along
        square = dx * dx + dy * dy if dx * dx + dy * dy > square else square
        done, x_sum, y_sum = done + 1, x_sum + dx, y_sum + dy
        for step in range(9):
            y, x = row + dy + step // 3 - 1, column + dx + step % 3 - 1
            if 0 <= y < is_high.shape[0] and 0 <= x < is_high.shape[1] and is_high[y, x]:
                found[0, count], found[1, count], is_high[y, x] = x - column, y - row, False
                count += 1
    hollow = math.inf
    for k in range(count):
        across, down = found[0, k] - x_sum / count, found[1, k] - y_sum / count
        distance = across * across + down * down
        hollow = distance if distance < hollow else hollow
    return count, math.sqrt(along), math.sqrt(square), math.sqrt(hollow)


@kernel
def moments(light: Array, footprint: Array, pixels: Array) -> tuple[float, ...]:
    """The highest value, sum of squares, centre (x, y), and xx, xy and yy of a footprint's light.

    Each column of ``pixels`` gets a pixel's x and y from that centre, and its share of the light.
    """
    count, highest, power = 0, -math.inf, 0.0
    for y in range(footprint.shape[0]):
        for x in range(footprint.shape[1]):
            if footprint[y, x]:
                value = np.float64(light[y, x])
                pixels[0, count], pixels[1, count], pixels[2, count] = x, y, value
                highest = value if value > highest else highest
                count, power = count + 1, power + value * value
    total = core = x_0 = y_0 = xx = xy = yy = 0.0
    for k in range(count):
        pixels[2, k] = weight = (pixels[2, k] / highest if pixels[2, k] > 0 else 0.0) + 1e-9
        # Squared weights, so that a neighbour's wings and a ragged edge count for little.
        square = weight * weight
        total, core = total + weight, core + square
        x_0, y_0 = x_0 + square * pixels[0, k], y_0 + square * pixels[1, k]
    x_0, y_0 = x_0 / core, y_0 / core
    for k in range(count):
        dx, dy, weight = pixels[0, k] - x_0, pixels[1, k] - y_0, pixels[2, k] / total
        pixels[0, k], pixels[1, k], pixels[2, k] = dx, dy, weight
        xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
    return highest, power, x_0, y_0, xx, xy, yy


@kernel
def half_light_square(pixels: Array, matrix: Array) -> float:
    """The squared radius, after a matrix, that holds half of the `moments`' pixels' light.

    It overwrites them.
    """
    count, needed, total = pixels.shape[1], 0.5, 0.0
    for k in range(count):
        u = matrix[0, 0] * pixels[0, k] + matrix[0, 1] * pixels[1, k]
        v = matrix[1, 0] * pixels[0, k] + matrix[1, 1] * pixels[1, k]
        pixels[0, k] = u * u + v * v
        total += pixels[0, k]
    while True:  # split the pixels at their mean, and keep the side on which the answer lies
        mean, inside = total / count, 0.0
        for k in range(count):
            inside += pixels[2, k] * (pixels[0, k] <= mean)
        is_inside, kept, total = inside >= needed, 0, 0.0
        for k in range(count):
            square = pixels[0, k]
            if (square <= mean) == is_inside:
                pixels[0, kept], pixels[2, kept] = square, pixels[2, k]
                kept, total = kept + 1, total + square
        if not 0 < kept < count:
            return pixels[0, 0]
        count, needed = kept, needed if is_inside else needed - inside
