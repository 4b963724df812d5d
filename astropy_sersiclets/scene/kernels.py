"""Compiled loops over radial tables."""

import math

import numpy as np

from .._jit import kernel
from .._types import Array


@kernel
def polynomial_table(
    t: Array,
    log_factor: Array,
    variable: Array,
    variable_slope: Array,
    diagonal: Array,
    coupling: Array,
    log_norm: Array,
    smooth: bool,
) -> Array:
    """``[2, m, k, ring]``: each radial mode over the lowest, and its slope, times a factor."""
    size = log_norm.size
    out = np.zeros((2, size, size, t.size))
    for m in range(size):
        power = m if smooth else 0
        for i in range(t.size):
            exponent = log_factor[i] + power * t[i] + log_norm[m] - log_norm[0]
            value = math.exp(exponent) if exponent > -600 else 0.0
            slope = before = slope_before = 0.0
            for k in range(size - power):
                if k:
                    factor, back = diagonal[m, k - 1] - variable[i], coupling[m, max(k - 2, 0)]
                    scale = 1 / coupling[m, k - 1]
                    rise = (factor * slope - value - back * slope_before) * scale
                    before, value = value, (factor * value - back * before) * scale
                    slope_before, slope = slope, rise
                if smooth or k >= m:
                    out[0, m, k, i] = value
                    out[1, m, k, i] = power * value + slope * variable_slope[i]
    return out
