"""From the astropy models that users give to plain components, and back."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from astropy import units as u
from astropy.modeling.core import CompoundModel, Model
from astropy.modeling.functional_models import Sersic2D

from .._types import Array
from ..basis.custom import TabulatedProfile
from ..basis.geometry import Geometry
from ..basis.sersic import sersic_flux_per_amplitude
from ..scene.component import Component, Link, Lookup, TieFunction
from .base import GalaxyModel2D, basis_of, places_of, settings_of
from .expansion import Expansion2D
from .internals import leaves
from .point_source import PointSource2D
from .sersiclets import SmoothSersiclet2D
from .terms import open_bounds, tie_on_values
from .ties import Tie

Key = tuple[str, str]  # a component's name, and its own name for a parameter


def summands(model: Model) -> list[Model]:
    """The parts of a sum of this package's models."""
    if isinstance(model, CompoundModel) and model.op == "+":
        return summands(model.left) + summands(model.right)
    if not isinstance(model, (GalaxyModel2D, PointSource2D)):
        raise TypeError(
            "model must be one of this package's models or a sum of them, not "
            f"{getattr(model, '__name__', type(model).__name__)}; to start from a Sersic2D, use "
            "SmoothSersiclet2D.from_sersic, and to fit other models, VariableProjectionFitter"
        )
    if len(model) > 1:
        raise ValueError("model sets are not supported; give one model")
    return [model]


def _component_names(parts: Sequence[Model]) -> list[str]:
    """Each part's own name; or else its kind, numbered from 0 if there are several."""
    kinds = [p.name or ("point" if isinstance(p, PointSource2D) else "sersic") for p in parts]
    return [f"{kind}_{i}" if kinds.count(kind) > 1 else kind for i, kind in enumerate(kinds)]


def _plain_names(part: Model) -> list[str]:
    """A part's parameters as its component names them: every amplitude is a coefficient."""
    return ["c0_0" if name in ("flux", "amplitude") else name for name in part.param_names]


def parameter_keys(model: Model, names: Sequence[str] = ()) -> list[Key]:
    """The key of each of ``model.param_names``; the components may be given other names."""
    parts = summands(model)
    pairs = zip(names or _component_names(parts), parts, strict=True)
    return [(component, name) for component, part in pairs for name in _plain_names(part)]


@dataclass(frozen=True, eq=False)
class _FunctionTie:
    """A user's function of the astropy model, which is kept for it to read."""

    function: Callable[[Model], float]
    scratch: Model
    keys: list[Key]

    def __call__(self, lookup: Lookup) -> float:
        values = np.array([lookup(*key) for key in self.keys])
        return tie_on_values(self.scratch, self.function)(values)


def _tie(tie: Callable[[Model], float], model: Model, keys: list[Key]) -> TieFunction:
    if not isinstance(tie, Tie):
        return _FunctionTie(tie, model.copy(), keys)
    tie(model)  # says so if the name is wrong
    component, name = keys[model.param_names.index(tie.name)]
    return Link(component, name, tie.scale, tie.offset)


def _bare_component(part: Model, name: str) -> Component:
    if isinstance(part, PointSource2D):
        point = Component.point(float(part.x_0.value), float(part.y_0.value), name)
        return point.with_coefficients(np.array([[part.flux.value]], float))
    values, (nonlinear, linear) = part.parameters.copy(), places_of(part)
    geometry = Geometry.from_values(values[nonlinear])
    return Component(name, basis_of(part), geometry, values[None, linear])


def _components(model: Model, names: Sequence[str]) -> Iterator[Component]:
    parts, keys = summands(model), parameter_keys(model, names)
    for part, name in zip(parts, names or _component_names(parts), strict=True):
        bare = _bare_component(part, name)
        own = dict(
            zip(_plain_names(part), map(part.__getattribute__, part.param_names), strict=True)
        )
        ties = {key: _tie(p.tied, model, keys) for key, p in own.items() if p.tied}
        held = {key: float(p.value) for key, p in own.items() if p.fixed and not p.tied}
        bounds = {key: open_bounds(p.bounds) for key, p in own.items() if p.bounds != (None, None)}
        untouched = {key for key, p in own.items() if p.value == p.default and not p.tied}
        unset = (untouched - held.keys()) & set(bare.basis.geometry_names)
        if "beta" in unset:  # A is held only for being degenerate with beta
            unset |= untouched & {"A"}
        constraints = {"held": {**bare.held, **held}, "bounds": bounds, "ties": ties}
        yield bare.changed(**constraints, unset=frozenset(unset))


def as_components(model: Model, names: Sequence[str] = ()) -> tuple[Component, ...]:
    """The components of a model without units. Free values at their defaults count as unset."""
    return tuple(_components(model, names))


def plain_template(component: Component) -> Model:
    """The model for a point or a Sérsic profile that no user asked for."""
    return PointSource2D() if component.is_point else SmoothSersiclet2D()


def _with_own_table(template: Model, component: Component) -> Model:
    """A stored profile is a table, which holds only at the shape of the fit that it came with."""
    table = getattr(component.basis.family, "profile", None)
    if not isinstance(table, TabulatedProfile) or table is template.profile:
        return template
    names = *component.basis.geometry_names, *component.basis.names
    ties = {name: tie for name, tie in template.tied.items() if name in names}
    options = settings_of(template) | {"profile": table, "n_max": component.order}
    return type(template)(**options, tied=ties, name=template.name)


def _fitted_part(template: Model, component: Component, band: int) -> Model:
    is_other_order = isinstance(template, Expansion2D) and template.n_max != component.order
    part = template.with_order(component.order) if is_other_order else template.copy()
    part = _with_own_table(part, component)
    values = dict(zip(component.basis.geometry_names, component.geometry.values, strict=True))
    coefficients: Array = component.coefficients[min(band, len(component.coefficients) - 1)]
    values.update(zip(component.basis.names, coefficients.tolist(), strict=True))
    names = _plain_names(part)
    part.parameters = [values[name] for name in names]
    for name, plain in zip(part.param_names, names, strict=True):
        if plain in component.held:
            getattr(part, name).fixed, getattr(part, name).tied = True, False
        elif plain not in component.ties:
            getattr(part, name).fixed = False
        if plain in component.bounds:
            ends = component.bounds[plain]
            getattr(part, name).bounds = tuple(end if np.isfinite(end) else None for end in ends)
    return part


def as_astropy(template: Model, components: Sequence[Component], band: int = 0) -> Model:
    """A copy of the model that the components came from, with their orders and values."""
    own = [component for component in components if not component.is_neighbor]
    pairs = zip(summands(template), own, strict=False)  # at order 0 a rider is left off the end
    model = reduce(operator.add, (_fitted_part(part, each, band) for part, each in pairs))
    for leaf, _ in leaves(model):
        for parameter in map(leaf.__getattribute__, leaf.param_names):
            try:
                _ = parameter.tied and parameter.tied(model)
            except (AttributeError, ValueError):  # it reads a coefficient that this order lacks
                parameter.tied = False
    return model


def as_sersic(component: Component, unit: u.UnitBase | None) -> Sersic2D:
    """The Sérsic profile most like a component's lowest mode, in the first band."""
    profile, flux = component.profile, component.with_order(0).fluxes()[0]
    amplitude, q = (
        flux / sersic_flux_per_amplitude(profile.n, profile.radius),
        profile.ellipse.axis_ratio,
    )
    amplitude = amplitude if unit is None else amplitude * unit
    return Sersic2D(
        amplitude,
        profile.radius / q**0.5,
        profile.n,
        profile.x,
        profile.y,
        1 - q,
        profile.ellipse.angle,
    )
