"""One part of a source's light: a basis at a geometry, with coefficients and constraints."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from ..basis.charts import SMALLEST_POSITIVE
from ..basis.geometry import Geometry, SersicProfile
from ..basis.modes import Basis
from ..basis.sersic import POINT_BETA, PointFamily, SersicFamily
from .radial import mode_fluxes
from .terms import Range

# The value of a parameter, by its component's name and its own.
Lookup = Callable[[str, str], float]
TieFunction = Callable[[Lookup], float]

RIDER = " modes"  # ends the name of a component that rides on another
INDEX_BOUNDS = (0.1, 8.0)
ELLIPTICITY_BOUNDS = (-0.999, 0.999)
SERSIC_BASIS, _POINT = Basis(SersicFamily(smooth=True), 0), Basis(PointFamily(), 0)
_SERSIC_BOUNDS = {
    "beta": (SMALLEST_POSITIVE, math.inf),
    "n": INDEX_BOUNDS,
    "e1": ELLIPTICITY_BOUNDS,
    "e2": ELLIPTICITY_BOUNDS,
}


@dataclass(frozen=True)
class Link:
    """A tie to ``scale * other + offset``."""

    component: str
    name: str
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, lookup: Lookup) -> float:
        return self.scale * lookup(self.component, self.name) + self.offset


@dataclass(frozen=True, eq=False)
class Component:
    """Parameters are named as in the astropy models. Constraints may name modes of any order."""

    name: str
    basis: Basis
    geometry: Geometry
    coefficients: Array  # [band, mode]; one row serves for all bands
    held: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Range] = field(default_factory=dict)
    ties: Mapping[str, TieFunction] = field(default_factory=dict)
    limits: Mapping[str, Range] = field(default_factory=dict)  # see `GalaxyTerm`
    unset: frozenset[str] = frozenset()  # values of the geometry that `seeded` is to fill in
    is_neighbor: bool = False  # fitted along with the source, but no part of it

    @classmethod
    def sersic(cls, profile: SersicProfile, name: str = "sersic") -> "Component":
        """A free Sérsic profile."""
        beta = profile.radius / 2**profile.n
        geometry = Geometry(profile.x, profile.y, beta, profile.e1, profile.e2, (profile.n,))
        return cls(name, SERSIC_BASIS, geometry, np.ones((1, 1)), bounds=_SERSIC_BOUNDS)

    @classmethod
    def point(cls, x: float, y: float, name: str = "point") -> "Component":
        """A free point, whose coefficient is its flux."""
        size = {"beta": POINT_BETA, "e1": 0.0, "e2": 0.0}
        return cls(name, _POINT, Geometry(x, y, POINT_BETA), np.ones((1, 1)), held=size)

    def changed(self, **fields: Any) -> "Component":
        """As `dataclasses.replace`, in a fifth of the time."""
        other = object.__new__(Component)
        vars(other).update(vars(self), **fields)
        return other

    @property
    def is_point(self) -> bool:
        return type(self.basis.family) is PointFamily

    @property
    def carrier(self) -> str | None:
        """For the arms and bar of a sum, which have no flux: the part that they ride on."""
        return self.name.removesuffix(RIDER) if self.name.endswith(RIDER) else None

    @property
    def order(self) -> int:
        return self.basis.n_max

    @property
    def profile(self) -> SersicProfile:
        """The Sérsic profile most like the lowest mode."""
        x, y, e1, e2 = self.geometry.ellipse
        n = self.basis.family.sersic_index(self.geometry.shape)
        return SersicProfile(x, y, self.radius(), n, e1, e2)

    def radius(self, fraction: float = 0.5) -> float:
        """The circularised radius that holds a fraction of the lowest mode's light."""
        return self.basis.flux_radius(self.geometry, fraction)

    def fluxes(self) -> Array:
        """The total flux in each band."""
        return self.coefficients.dot(mode_fluxes(self.basis, self.geometry))

    def is_free(self, name: str) -> bool:
        return name not in self.held and name not in self.ties

    @property
    def is_free_sersic(self) -> bool:
        """Whether the lowest mode is a Sérsic profile of any index and size."""
        has_index = isinstance(self.basis.family, SersicFamily) and bool(self.geometry.shape)
        return has_index and self.is_free("n") and self.is_free("beta")

    def with_order(self, n_max: int) -> "Component":
        """New coefficients are 0, and those above the order are dropped."""
        if n_max == self.order:
            return self
        basis = self.basis.with_order(n_max)
        coefficients = np.zeros((len(self.coefficients), basis.size))
        kept = min(basis.size, self.basis.size)
        coefficients[:, :kept] = self.coefficients[:, :kept]
        return self.changed(basis=basis, coefficients=coefficients)

    def at(self, geometry: Geometry, coefficients: Array) -> "Component":
        return self.changed(geometry=geometry, coefficients=coefficients)

    def with_coefficients(self, coefficients: Array) -> "Component":
        return self.changed(coefficients=coefficients)

    def holding(self, names: Iterable[str]) -> "Component":
        """With these values of the geometry held where they are, and these modes at 0."""
        now = dict(zip(self.basis.geometry_names, self.geometry.values, strict=True))
        held = {name: now.get(name, 0.0) for name in names}
        ties = {name: tie for name, tie in self.ties.items() if name not in held}
        return self.changed(held={**self.held, **held}, ties=ties)

    def with_range(self, name: str, limits: Range) -> "Component":
        """With a parameter held at one value or kept within two, whatever it was before."""
        low, high = limits
        values = dict(zip(self.basis.geometry_names, self.geometry.values, strict=True))
        moved = self
        if name in values and (low == high or name not in ("beta", "e1", "e2")):
            values[name] = min(max(values[name], low), high)
            geometry = Geometry.from_values(values.values())
            if name != "beta" and self.is_free("beta"):  # the size is kept, whatever the shape
                geometry = geometry._replace(
                    beta=geometry.beta * self.radius() / self.basis.flux_radius(geometry)
                )
            moved = self.changed(geometry=geometry)
        if (
            name in ("beta", *self.basis.family.shape_names)
            and low <= 0 < self.bounds.get(name, limits)[0]
        ):
            low = min(self.bounds[name][0], high)  # it must stay positive
        held = {key: value for key, value in self.held.items() if key != name}
        ties = {key: tie for key, tie in self.ties.items() if key != name or low < high}
        if low == high:
            return moved.changed(held=held | {name: low}, ties=ties, unset=self.unset - {name})
        return moved.changed(held=held, ties=ties, bounds={**self.bounds, name: (low, high)})

    def with_geometry_held(self) -> "Component":
        return self.holding(self.basis.geometry_names)

    def anchored(self) -> "Component":
        """With the modes held at 0 that mimic a change of the free geometry."""
        radial = "beta", *self.basis.family.shape_names
        return self.holding(self.basis.geometry_mimics(sum(n not in self.held for n in radial)))

    def seeded(self, profile: SersicProfile) -> "Component":
        """With the unset values of the geometry taken from a profile."""
        if not self.unset:
            return self
        family, names = self.basis.family, self.basis.geometry_names
        values = dict(zip(names, self.geometry.values, strict=True))
        seeds = {"x_0": profile.x, "y_0": profile.y, "e1": profile.e1, "e2": profile.e2}
        shape = family.shape_like(profile.n, self.geometry.shape)
        seeds.update(zip(family.shape_names, shape, strict=True))
        for name in self.unset & seeds.keys():
            low, high = self.bounds.get(name, (-math.inf, math.inf))
            values[name] = min(max(seeds[name], low), high)
        geometry = Geometry.from_values(values.values())
        if "beta" in self.unset:
            beta = profile.radius / family.flux_radius(geometry.shape, 0.5)
            geometry = geometry._replace(beta=beta)
        held = {name: values.get(name, value) for name, value in self.held.items()}
        return self.changed(geometry=geometry, held=held, unset=frozenset())

    def unseeded(self) -> "Component":
        """With all of the free geometry unset."""
        return self.changed(unset=frozenset(filter(self.is_free, self.basis.geometry_names)))
