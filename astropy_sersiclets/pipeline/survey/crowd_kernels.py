"""Loops that put neighbours on a stamp. ``top`` and ``left`` place their first pixel on it."""

import math

import numpy as np

from ..._jit import kernel
from ..._types import Array


@kernel
def meeting(ends: Array, top: int, bottom: int, left: int, right: int, found: Array) -> int:
    """List in ``found`` the boxes, as rows of ends, that meet one; and return their number."""
    count = 0
    for k in range(len(ends)):
        found[count] = k
        in_rows = (ends[k, 0] < bottom) & (ends[k, 1] > top)
        count += in_rows & (ends[k, 2] < right) & (ends[k, 3] > left)
    return count


@kernel
def paint(mask: Array, pixels: Array, top: int, left: int, margin: float, value: bool) -> None:
    """Set a mask to a value within a margin of some pixels."""
    (ny, nx), pad = mask.shape, int(margin)
    for row in range(max(0, -top - pad), min(pixels.shape[0], ny - top + pad)):
        start = 0
        for stop in range(pixels.shape[1] + 1):
            if stop < pixels.shape[1] and pixels[row, stop]:
                continue
            if start < stop:  # a run of pixels ends here
                for y in range(max(top + row - pad, 0), min(top + row + pad + 1, ny)):
                    dy = y - top - row
                    half = int(math.sqrt(margin * margin - dy * dy))
                    for x in range(max(left + start - half, 0), min(left + stop + half, nx)):
                        mask[np.uint64(y), np.uint64(x)] = value
            start = stop + 1


@kernel
def add_image(
    stamp: Array, image: Array, top: int, left: int, factor: float, noise: Array, limit: float
) -> bool:
    """Add a multiple of an image to a stamp, and say whether its chi-square exceeds a limit.

    With a limit under 0 the noise is not read.
    """
    chi2, start, stop = 0.0, max(left, 0), min(left + image.shape[1], stamp.shape[1])
    for y in range(max(top, 0), min(top + image.shape[0], stamp.shape[0])):
        for x in range(start, stop):  # with unsigned indices, so that it is vectorised
            stamp[y, np.uint64(x)] += factor * image[y - top, np.uint64(x - left)]
        if chi2 <= limit:
            for x in range(start, stop):
                sigmas = factor * image[y - top, np.uint64(x - left)] / noise[y, np.uint64(x)]
                chi2 += sigmas * sigmas
    return chi2 > limit
