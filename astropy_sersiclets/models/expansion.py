"""Models that are a sum of orthonormal modes, with one parameter for each coefficient."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from astropy.modeling.functional_models import Sersic2D

from .._limits import MAX_ORDER
from .._types import Array, Record
from ..basis.modes import Basis, complex_coefficients, polar_indices
from .base import GalaxyModel2D, adopt_sersic, parameter_value, set_coefficients

_COEFFICIENT_NAME = re.compile(r"[cs]\d+_\d+")


def check_order(n_max: Any) -> int:
    """The order as an int, or an error that says what is allowed."""
    if (
        not isinstance(n_max, Integral)
        or isinstance(n_max, bool)
        or not 0 <= int(n_max) <= MAX_ORDER
    ):
        raise ValueError(f"n_max must be a whole number from 0 to {MAX_ORDER}, not {n_max!r}")
    return int(n_max)


class Expansion2D(GalaxyModel2D):
    """The base of the expansions, which are sums of orthonormal modes up to order ``n_max``.

    The modes are ``(l, m)`` with ``0 <= l <= n_max`` and ``|m| <= l``. Parameter ``c{l}_{m}``
    multiplies ``cos(m phi) / sqrt(pi)``, or ``1 / sqrt(2 pi)`` if m is 0, and ``s{l}_{m}``
    multiplies ``sin(m phi) / sqrt(pi)``. By default ``c0_0`` is 1 and the others are 0.
    """

    def __init__(self, basis: Basis, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        for name in basis.names:
            self._add_parameter(name, 1.0 if name == "c0_0" else 0.0)
        for kind in ("fixed", "tied", "bounds"):
            for name in kwargs.get(kind) or ():
                if _COEFFICIENT_NAME.fullmatch(name) and name not in self.__dict__:
                    raise ValueError(self._no_such_mode(name, basis.n_max))
        for name in kwargs.keys() - set(basis.names):
            if _COEFFICIENT_NAME.fullmatch(name):
                raise TypeError(self._no_such_mode(name, basis.n_max))
        nonlinear = "x_0", "y_0", "beta", *basis.family.shape_names, "e1", "e2"
        super().__init__(basis, (*nonlinear, *basis.names), basis.names, args, kwargs)

    def _no_such_mode(self, name: str, n_max: int) -> str:
        return (
            f"{type(self).__name__} with n_max={n_max} has no coefficient {name}; "
            "see param_names, or raise n_max"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        # astropy would take a misspelt coefficient for a new attribute, in silence.
        if _COEFFICIENT_NAME.fullmatch(name) and name not in self.__dict__:
            raise AttributeError(self._no_such_mode(name, self.n_max))
        super().__setattr__(name, value)

    def _settings(self) -> Record:
        return {"n_max": self.n_max}

    @classmethod
    def from_sersic(cls, sersic: Sersic2D, n_max: int = 0, **kwargs: Any) -> Self:
        """An expansion whose lowest mode is this Sérsic profile.

        A family that cannot take the profile's index keeps its centre, ellipse, flux and
        half-light radius.

        Parameters
        ----------
        sersic : `~astropy.modeling.functional_models.Sersic2D`
            The profile. Its units are kept.
        n_max : int, optional
            The order. All coefficients but the first are 0.
        **kwargs
            Passed to the constructor.
        """
        return adopt_sersic(cls(n_max=n_max, **kwargs), sersic, list(kwargs))  # type: ignore[call-arg]

    @property
    def n_max(self) -> int:
        """The order. Use `with_order` to change it."""
        return self._basis.n_max

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """Names of the coefficients. Those of a lower order come first."""
        return self._basis.names

    @property
    def mode_indices(self) -> Array:
        """``(l, m)`` of each coefficient, as rows; a negative m stands for the sine."""
        return self._basis.indices.copy()

    @property
    def coefficients(self) -> Any:
        """A copy of the coefficients as one array. Assign a whole array to set them."""
        return self._with_amplitude_unit(self._single_values()[self._linear])

    @coefficients.setter
    def coefficients(self, values: Any) -> None:
        if np.shape(values) != (self._basis.size,) or np.iscomplexobj(values):
            raise ValueError(
                f"order {self.n_max} needs {self._basis.size} real coefficients, "
                f"not an array of shape {np.shape(values)}"
            )
        set_coefficients(self, values)

    @property
    def complex_coefficients(self) -> dict[tuple[int, int], Any]:
        """The coefficient of ``exp(i m phi) / sqrt(2 pi)`` for each ``(l, m)``.

        Those of m and -m are complex conjugates.
        """
        polar = self._basis.to_polar(self._single_values()[self._linear])
        values = self._with_amplitude_unit(complex_coefficients(polar, self.n_max))
        indices = polar_indices(self.n_max).tolist()
        return {(l, m): value for (l, m), value in zip(indices, values, strict=True)}

    def mode(self, l: int, m: int) -> Self:
        """A copy that is one mode alone, with a coefficient of 1.

        Parameters
        ----------
        l, m : int
            A row of `mode_indices`.
        """
        chosen = (self._basis.indices == (l, m)).all(axis=1)
        if not chosen.any():
            raise ValueError(f"order {self.n_max} has no mode ({l}, {m}); see mode_indices")
        model = self.copy()
        model.coefficients = chosen.astype(float)
        return model

    def with_order(self, n_max: int) -> Self:
        """A copy of another order: new coefficients are 0, and those above it are dropped.

        Constraints, the name, ``meta`` and a bounding box that was set are kept.
        """
        settings: dict[str, Any] = self._settings() | {"n_max": n_max}
        kept = self._basis.with_order(check_order(n_max)).names
        dropped = set(self._basis.names) - set(kept)
        names = [name for name in self.param_names if name not in dropped]
        values = {name: parameter_value(getattr(self, name)) for name in names}
        for kind in ("fixed", "tied", "bounds"):
            values[kind] = {name: getattr(getattr(self, name), kind) for name in names}
        if len(self) > 1:
            values["n_models"] = len(self)
        values.update(name=self.name, meta=dict(self.meta))
        model = type(self)(**settings, **values)
        if self.has_user_bounding_box:
            box = self.get_bounding_box()
            model.bounding_box = box and box.bounding_box(order="C")  # type: ignore[method-assign]
        return model

    def anchored(self) -> Self:
        """A copy in which the modes that mimic a change of geometry are fixed at 0.

        They are ``(1, ±1)`` for the centre, ``(2, ±2)`` for the ellipticity, and one of
        ``(1, 0)``, ``(2, 0)``, ... for ``beta`` and for each free shape parameter. A fit's
        nonlinear parameters then describe the galaxy rather than the basis.
        """
        model, radial = self.copy(), ("beta", *self._basis.family.shape_names)
        for name in self._basis.geometry_mimics(sum(not self.fixed[name] for name in radial)):
            getattr(model, name).value = 0.0
            getattr(model, name).fixed = True
        return model
