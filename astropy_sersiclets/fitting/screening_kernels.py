"""Compiled sums over a residual."""

import numpy as np

from .._jit import kernel
from .._types import Array


@kernel
def typical_step(image: Array, good: Array, lag: int) -> tuple[float, int]:
    """The mean square difference of good pixels this far apart along an axis, and their number."""
    (ny, nx), count, total = image.shape, 0, 0.0
    sizes = np.empty(2 * image.size + 1)
    for dy, dx in ((lag, np.intp(0)), (np.intp(0), lag)):
        for y in range(ny - dy):
            for x in range(nx - dx):
                sizes[count] = abs(image[y + dy, x + dx] - image[y, x])
                count += good[y + dy, x + dx] & good[y, x]
    for i in range(count):
        total += sizes[i]
    # Clipped, since a faint source's edges would hide the noise's.
    ceiling, squares = 4 * total / max(count, 1), 0.0
    for i in range(count):
        squares += min(sizes[i], ceiling) * min(sizes[i], ceiling)
    return squares / max(count, 1), count
