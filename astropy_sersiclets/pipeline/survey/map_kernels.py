"""Loops over all the pixels of a window. Unsigned indices let them be vectorised."""

import numpy as np

from ..._jit import kernel
from ..._types import Array


@kernel
def correlate(values: Array, taps: Array, step: int, total: Array) -> None:
    """Replace each value by the sum of ``taps`` times it and those that follow it, a step apart.

    Those that too few follow are left. ``total`` is zeros, of a size that stays in the cache.
    """
    left, start = values.size - (taps.size - 1) * step, 0
    while left > 0:
        size = total.size if total.size < left else left
        for k in range(taps.size):
            first, tap = start + k * step, taps[k]
            for i in range(size):
                total[i] += tap * values[np.uint64(first + i)]
        for i in range(size):
            values[np.uint64(start + i)] = total[i]
            total[i] = 0
        left, start = left - size, start + size


@kernel
def interpolate_rows(rows: Array, low: Array, high: Array, share: Array, out: Array) -> None:
    """Each column of ``out`` lies a share of the way between two columns of ``rows``."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            first = rows[row, np.uint64(low[i])]
            out[row, i] = first + share[i] * (rows[row, np.uint64(high[i])] - first)
