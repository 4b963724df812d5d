"""Cartesian shapelets, as fixed orthogonal mixtures of the Gauss-Laguerre modes."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .._types import Array
from .modes import Basis


@cache
def _cartesian_indices(n_max: int) -> Array:
    indices = np.array([(total - n2, n2) for total in range(n_max + 1) for n2 in range(total + 1)])
    indices.flags.writeable = False
    return indices


def _shell_overlap(n1: int, n2: int, right: int) -> complex:
    """``<n1, n2 | right, left>`` of the 2-D oscillator, from its raising operators."""
    left = n1 + n2 - right
    paths = sum(
        math.comb(right, j) * math.comb(left, n2 - j) * (-1) ** (n2 - j) for j in range(n2 + 1)
    )
    factorials = math.factorial(n1) * math.factorial(n2)
    norm = factorials / (math.factorial(right) * math.factorial(left) * 2 ** (n1 + n2))
    return 1j ** (n2 % 4) * paths * math.sqrt(norm)


@cache
def _mixing(n_max: int) -> Array:
    """``[Cartesian mode, polar mode]``; the rows are orthonormal."""
    indices = _cartesian_indices(n_max)
    mixing = np.zeros((len(indices), (n_max + 1) ** 2))
    for row, (n1, n2) in enumerate(indices.tolist()):
        for k in range((n1 + n2) // 2 + 1):
            l, m = n1 + n2 - k, n1 + n2 - 2 * k
            overlap = (-1) ** k * _shell_overlap(n1, n2, l)
            if m == 0:
                mixing[row, l * l] = overlap.real
            else:
                cosine = l * l + 2 * m - 1
                mixing[row, cosine] = math.sqrt(2) * overlap.real
                mixing[row, cosine + 1] = math.sqrt(2) * overlap.imag
    return mixing


@dataclass(frozen=True)
class CartesianBasis(Basis):
    """Products of Gauss-Hermite functions with ``n1 + n2 <= n_max``."""

    @property
    def indices(self) -> Array:
        return _cartesian_indices(self.n_max)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"c{n1}_{n2}" for n1, n2 in self.indices.tolist())

    def geometry_mimics(self, n_radial: int) -> list[str]:
        return list(self.names[1:6])

    def to_polar(self, coefficients: Array) -> Array:
        return coefficients @ _mixing(self.n_max)

    def from_polar(self, values: Array) -> Array:
        return _mixing(self.n_max) @ values
