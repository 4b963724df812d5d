"""Loops over all the pixels of a window: smoothing, and the maps of its sky."""

import numpy as np

from ..._jit import kernel, subroutine
from ..._types import Array


@subroutine
def _add_scaled(total: Array, values: Array, start: int, weight: float) -> None:
    for i in range(total.size):
        total[i] += weight * values[np.uint64(start + i)]  # unsigned, so that it is vectorised


@kernel
def smooth(pixels: Array, taps: Array, total: Array, line: Array, out: Array) -> None:
    """Correlate a flattened image with ``taps`` along both axes, with zeros beyond its edges.

    ``total`` is zeros for one row, and ``line`` for a row and the taps' reach at either end.
    """
    (ny, nx), reach = out.shape, taps.size // 2
    for row in range(ny):
        for k in range(taps.size):
            if 0 <= row + k - reach < ny:
                _add_scaled(total, pixels, (row + k - reach) * nx, taps[k])
        for i in range(nx):
            line[np.uint64(reach + i)] = np.float32(total[i])
            total[i] = 0.0
        for k in range(taps.size):
            _add_scaled(total, line, k, taps[k])
        for i in range(nx):
            out[row, i] = total[i]
            total[i] = 0.0


@kernel
def interpolate_rows(rows: Array, low: Array, high: Array, share: Array, out: Array) -> None:
    """Each column of ``out`` lies a share of the way between two columns of ``rows``."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            first = rows[row, np.uint64(low[i])]
            out[row, i] = first + share[i] * (rows[row, np.uint64(high[i])] - first)
