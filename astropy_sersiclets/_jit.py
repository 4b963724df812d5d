"""The one way that kernels are compiled. Importing this module imports numba."""

from collections.abc import Callable
from typing import Any

import numba

# Serial and free of the GIL: work is spread over galaxies, not pixels. Fused multiply-adds are
# allowed, but not the rest of fastmath, which would hide NaNs.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk where there is room for it."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written
        return numba.njit(**_OPTIONS)(function)
