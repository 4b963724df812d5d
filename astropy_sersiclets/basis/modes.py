"""The numbering of modes, and operations on vectors of their coefficients."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from .._types import Array
from .family import Family
from .geometry import GEOMETRY_NAMES, Geometry


class DomainError(ValueError):
    """A model's parameters describe no function."""


@cache
def polar_indices(n_max: int) -> Array:
    """``(l, m)`` of each real mode: m = 0, 1, -1, 2, -2, ... where negative m is the sine."""
    pairs = [
        (l, (slot + 1) // 2 * (1 if slot % 2 else -1))
        for l in range(n_max + 1)
        for slot in range(2 * l + 1)
    ]
    indices = np.array(pairs)
    indices.flags.writeable = False
    return indices


@cache
def _polar_names(n_max: int) -> tuple[str, ...]:
    return tuple(f"{'s' if m < 0 else 'c'}{l}_{abs(m)}" for l, m in polar_indices(n_max).tolist())


@cache
def _table_places(n_max: int, smooth: bool) -> tuple[Array, Array, Array]:
    l, m = polar_indices(n_max).T
    return abs(m), l - abs(m) if smooth else l, (m < 0).astype(int)


def complex_coefficients(coefficients: Array, n_max: int) -> Array:
    """Coefficients of ``exp(i m phi) / sqrt(2 pi)``, in the order of `polar_indices`."""
    m = polar_indices(n_max)[:, 1]
    cosines = np.flatnonzero(m > 0)
    values = np.array(coefficients, dtype=complex)
    values[..., cosines] = (values[..., cosines] - 1j * values[..., cosines + 1]) / np.sqrt(2)
    values[..., cosines + 1] = values[..., cosines].conj()
    return values


def rotated_coefficients(coefficients: Array, n_max: int, angle: float) -> Array:
    """Coefficients of the pattern turned by ``angle`` radians from +x towards +y."""
    m = polar_indices(n_max)[:, 1]
    turned = complex_coefficients(coefficients, n_max) * np.exp(-1j * m * angle)
    return np.where(m < 0, turned.imag, turned.real) * np.where(m == 0, 1, np.sqrt(2))


@dataclass(frozen=True)
class Basis:
    """The real polar modes of a family, up to an order.

    Kernels see coefficients as a table ``[m, k, 2]``: polynomial k of each m, cosine and sine.
    """

    family: Family
    n_max: int

    @property
    def indices(self) -> Array:
        return polar_indices(self.n_max)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return _polar_names(self.n_max)

    @cached_property
    def geometry_names(self) -> tuple[str, ...]:
        """Names of the values of its `Geometry`."""
        return *GEOMETRY_NAMES, *self.family.shape_names

    def with_order(self, n_max: int) -> Self:
        return type(self)(self.family, n_max)

    def is_defined(self, geometry: Geometry) -> bool:
        """Whether these nonlinear values describe a basis at all."""
        return self.allows(geometry.values)

    def allows(self, values: list[float]) -> bool:
        """`is_defined` for the flat values of a geometry."""
        is_ellipse = values[2] > 0 and 1 - values[3] * values[3] - values[4] * values[4] > 0
        return is_ellipse and math.isfinite(sum(values)) and self.family.is_valid(tuple(values[5:]))

    def require_defined(self, geometry: Geometry) -> Geometry:
        """The geometry, once it is sure that it describes a function."""
        if not self.is_defined(geometry):
            needs = filter(None, ("beta > 0", "e1**2 + e2**2 < 1", self.family.domain))
            pairs = zip(self.geometry_names, geometry.values, strict=True)
            found = ", ".join(f"{name}={value:.4g}" for name, value in pairs)
            raise DomainError(f"the model needs {', '.join(needs)}, but has {found}")
        return geometry

    def flux_radius(self, geometry: Geometry, fraction: float = 0.5) -> float:
        """The circularised radius that holds a fraction of the lowest mode's light."""
        return geometry.beta * self.family.flux_radius(geometry.shape, fraction)

    def geometry_mimics(self, n_radial: int) -> list[str]:
        """The modes that, to first order, move the centre, ellipse and so many radial values."""
        names = ["c1_1", "s1_1", "c2_2", "s2_2", *(f"c{l + 1}_0" for l in range(n_radial))]
        return [name for name in names if name in self.names]

    @cached_property
    def size(self) -> int:
        return len(self.indices)

    def to_polar(self, coefficients: Array) -> Array:
        """Coefficients of the polar modes, along the last axis."""
        return coefficients

    def from_polar(self, values: Array) -> Array:
        """This basis' share of values given for the polar modes, along the first axis."""
        return values

    def to_table(self, coefficients: Array) -> Array:
        table = np.zeros((*coefficients.shape[:-1], self.n_max + 1, self.n_max + 1, 2))
        table[..., *_table_places(self.n_max, self.family.smooth)] = self.to_polar(coefficients)
        return table

    def from_table(self, tables: Array) -> Array:
        """The inverse of `to_table`; entries that are not modes are dropped."""
        polar = tables[..., *_table_places(self.n_max, self.family.smooth)]
        return self.from_polar(polar.T).T

    def rotated(self, coefficients: Array, angle: float) -> Array:
        return self.from_polar(rotated_coefficients(self.to_polar(coefficients), self.n_max, angle))
