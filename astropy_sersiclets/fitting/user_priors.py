"""From the ``priors`` that users write to limits on components, and constraints."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u

from .._types import Array
from ..scene.component import Component
from ..scene.sky import SKY_NAMES
from ..scene.terms import Range
from .constraints import Constraint, Quantity

_ALIASES = {
    **dict.fromkeys(("index", "n"), "sersic_index"),
    **dict.fromkeys(("radius", "sersic_radius", "r_eff"), "half_light_radius"),
    **dict.fromkeys(("x", "x_centroid"), "x_0"),
    **dict.fromkeys(("y", "y_centroid"), "y_0"),
    **{f"sersic_{name}": name for name in ("flux", "magnitude", "axis_ratio", "position_angle")},
    "q": "axis_ratio",
    "share": "fraction",
}
_OF_POINTS = ("x_0", "y_0", "flux", "magnitude", "fraction")
_BY_CHART = ("half_light_radius", "axis_ratio", "position_angle")
_OF_GALAXIES = (*_OF_POINTS, *_BY_CHART, "sersic_index", "surface_brightness")
_DOMAINS = {"half_light_radius": (0, math.inf), "axis_ratio": (0, 1), "sersic_index": (0, math.inf)}
_UNITS = dict.fromkeys(("x_0", "y_0", "beta", "half_light_radius"), u.pix) | {
    "position_angle": u.deg,
    "magnitude": u.mag,
}
_MODE = re.compile(r"[cs]\d+_\d+")
_KNOTS = np.linspace(-5, 5, 81)  # in sigma of a Gaussian with the same quantiles


def is_distribution(prior: object) -> bool:
    # One that is not frozen is called to freeze it, and would pass for its standard form.
    is_unfrozen = callable(prior) and hasattr(prior, "freeze")
    return all(hasattr(prior, name) for name in ("logpdf", "ppf", "support")) and not is_unfrozen


def tabulated(distribution: Any) -> tuple[Array, Array]:
    """Values, and the unit Gaussian deviates at which the density has fallen as far."""
    from scipy.special import ndtr

    knots = np.unique(np.asarray(distribution.ppf(ndtr(_KNOTS)), float))
    with np.errstate(all="ignore"):
        density = np.asarray(distribution.logpdf(knots), float)
    knots, density = knots[np.isfinite(density)], density[np.isfinite(density)]
    if knots.size < 3:
        raise ValueError("its distribution has no density; check its arguments")
    # The peak of a smooth density lies between the knots.
    best, top = int(density.argmax()), float(density.max())
    peak = knots[best]
    if 0 < best < knots.size - 1 and top > density[[best - 1, best + 1]].min():
        fine = np.linspace(knots[best - 1], knots[best + 1], 201)
        values = distribution.logpdf(fine)
        peak, top = fine[values.argmax()], max(float(values.max()), top)
    return knots, np.sign(knots - peak) * np.sqrt(2 * (top - density))


def _number(value: Any, plain: Callable[[u.Quantity], float], absent: float) -> float:
    if value is None:
        return absent
    if isinstance(value, u.Quantity):
        return plain(value)
    if not isinstance(value, Real) or math.isnan(value):
        raise ValueError(
            "give a number to hold it, a pair (low, high) to bound it, or a frozen scipy "
            f"distribution such as scipy.stats.norm(4, 1), not {value!r}"
        )
    return float(value)


def _read(prior: Any, plain: Callable[[u.Quantity], float]) -> tuple[Range, Array, Array]:
    """The range, and a distribution's table."""
    if is_distribution(prior):
        low, high = map(float, prior.support())
        return (low, high), *tabulated(prior)
    low, high = prior if isinstance(prior, tuple | list) and len(prior) == 2 else (prior, prior)
    limits = _number(low, plain, -math.inf), _number(high, plain, math.inf)
    if limits[0] > limits[1]:
        raise ValueError(f"its bounds {limits} are in the wrong order")
    return limits, np.zeros(0), np.zeros(0)


@dataclass
class UserPriors:
    """Collects what priors ask of some components and of the sky."""

    components: dict[str, Component]
    zeropoint: float | None = None
    unit: u.UnitBase | None = None
    find_pixel_scale: Callable[[], float | None] = lambda: None  # in arcseconds
    constraints: list[Constraint] = field(default_factory=list)
    sky_limits: dict[str, Range] = field(default_factory=dict)

    def _quantity(self, text: str) -> Quantity:
        text = text.strip()
        if text == "sky" or (text[:4] in ("sky.", "sky_") and text[4:] in SKY_NAMES):
            return Quantity("sky", text[4:] or "level")
        readings = [
            (own, text[len(own) + 1 :])
            for own in self.components
            if text[: len(own) + 1] in (f"{own}.", f"{own}_")
        ]
        galaxies = [
            own for own, each in self.components.items() if not (each.is_point or each.carrier)
        ]
        for candidates in (galaxies, list(self.components)):
            readings += [(candidates[0], text)] if len(candidates) == 1 else []
        for own, name in readings:
            component, name = self.components[own], _ALIASES.get(name, name)
            known = (
                _OF_POINTS
                if component.is_point
                else (*_OF_GALAXIES, *component.basis.geometry_names)
            )
            if name in known or _MODE.fullmatch(name):
                return Quantity(own, name)
        raise ValueError(
            f"write it as component.quantity, with a component from {', '.join(self.components)} "
            f"and a quantity from {', '.join(_OF_GALAXIES)}"
        )

    def _plain(self, value: u.Quantity, name: str) -> float:
        """A value with a unit, as a number of the quantity's own."""
        if name == "half_light_radius" and value.unit.is_equivalent(u.arcsec):
            if (scale := self.find_pixel_scale()) is None:
                raise ValueError("a radius on the sky needs a WCS or pixel_scale; or give pixels")
            return float(value.to_value(u.arcsec)) / scale
        is_light = name in ("flux", "surface_brightness", *SKY_NAMES) or _MODE.fullmatch(name)
        unit = (self.unit or u.one) if is_light else _UNITS.get(name, u.one)
        if not value.unit.is_equivalent(unit):
            raise ValueError(f"it is in '{value.unit}', but must be a plain number or in '{unit}'")
        return float(value.to_value(unit))

    def _conversion(self, name: str, is_relation: bool) -> Callable[[Array], Array]:
        """From what users give to what is constrained."""
        if name == "position_angle":
            return np.radians
        if name != "magnitude":
            return np.asarray
        if self.zeropoint is None and not is_relation:
            raise ValueError("a magnitude needs a zero point; give zeropoint, or use the flux")
        zero = 0.0 if is_relation or self.zeropoint is None else self.zeropoint
        return lambda magnitudes: 10 ** np.clip(0.4 * (zero - magnitudes), -np.inf, 300)

    def _limit(self, quantity: Quantity, limits: Range) -> bool:
        """Limit a quantity in the search itself, if it is one of its coordinates."""
        if quantity.component == "sky":
            self.sky_limits[quantity.name] = limits
            return True
        own, name, (low, high) = self.components[quantity.component], quantity.name, limits
        if name in _DOMAINS:
            low, high = max(low, _DOMAINS[name][0]), min(high, _DOMAINS[name][1])
            if low > high or not high > 0:
                raise ValueError(f"it must lie within {_DOMAINS[name]}")
        name = "n" if name == "sersic_index" and "n" in own.basis.geometry_names else name
        if name in _BY_CHART:
            own = own.changed(limits={**own.limits, name: (low, high)})
        elif name in own.basis.geometry_names or _MODE.fullmatch(name):
            own = own.with_range(name, (low, high))
        elif name in ("flux", "surface_brightness", "fraction") and low >= 0:
            self.components[own.name] = own.with_range("c0_0", (0.0, math.inf))
            return low == 0 and high >= (1 if name == "fraction" else 1e300)
        else:
            return False
        self.components[own.name] = own
        return True

    def _add(self, key: str, prior: Any) -> None:
        first, *rest = re.split(r"\s+([-/])\s+|(/)", key)
        quantity, other = self._quantity(first), self._quantity(rest[-1]) if rest else None
        name = "ratio" if "/" in rest else quantity.name
        limits, knots, deviates = _read(prior, lambda value: self._plain(value, name))
        convert = self._conversion(quantity.name, other is not None)
        low, high = sorted(convert(np.array(limits)).tolist())
        order = np.argsort(knots := convert(knots))
        table = tuple(knots[order].tolist()), tuple(deviates[order].tolist())
        is_ratio = "/" in rest
        if quantity.name == "magnitude":
            if other is not None and (is_ratio or other.name != "magnitude"):
                raise ValueError("a magnitude can only be subtracted from another")
            quantity, is_ratio = quantity._replace(name="flux"), True
            other = other and other._replace(name="flux")
        others: tuple[Quantity, ...] = () if other is None else (other,)
        minus, over = ((), others) if is_ratio else (others, ())
        if other is not None and "fraction" in (quantity.name, other.name):
            raise ValueError("relate the two fluxes rather than their fractions")
        if other is None:
            # A distribution's tails must not lift the model's own bounds.
            is_open = bool(knots.size) and (low, high) in ((-math.inf, math.inf), (0, math.inf))
            if (is_open and quantity.name != "flux") or self._limit(quantity, (low, high)):
                low, high = -math.inf, math.inf
        if quantity.name == "fraction":
            quantity, over = (
                quantity._replace(name="flux"),
                tuple(Quantity(own, "flux") for own in self.components),
            )
        if knots.size or math.isfinite(low) or math.isfinite(high):
            self.constraints.append(Constraint(key, (quantity,), minus, over, low, high, *table))

    def add(self, priors: Mapping[str, Any] | None) -> None:
        if priors is not None and not isinstance(priors, Mapping):
            raise TypeError(
                'priors must map quantities to priors, as in {"sersic_index": norm(4, 1)}'
            )
        for key, prior in (priors or {}).items():
            try:
                self._add(str(key), prior)
            except ValueError as problem:
                raise ValueError(f"the prior on {key!r} cannot be used: {problem}") from None

    def add_parameter_priors(
        self, keys: Sequence[tuple[str, str]], priors: Sequence[object]
    ) -> None:
        """Those of astropy's ``Parameter.prior``, for parameters with these keys."""
        for (component, name), prior in zip(keys, priors, strict=True):
            if prior is None:
                continue
            if not is_distribution(prior):
                raise ValueError(
                    f"the prior of {name} is not a frozen scipy distribution, such as "
                    "scipy.stats.norm(4, 1), and so cannot be honoured; replace or remove it"
                )
            is_point = self.components[component].is_point
            self.add({f"{component}.{'flux' if is_point and name == 'c0_0' else name}": prior})
