"""Taking units off a model, so that it can be worked on as plain numbers."""

from typing import Any

from astropy import units as u
from astropy.modeling.core import Model
from astropy.modeling.parameters import Parameter

from .._types import Array
from .base import GalaxyModel2D


def output_unit(model: Model) -> u.UnitBase | None:
    """The unit of a model's values: that of the first amplitude that has one."""
    leaves = model if model.n_submodels > 1 else [model]
    for leaf in (leaves[index] for index in range(model.n_submodels)):
        for name in leaf.param_names:
            is_amplitude = name.startswith(("amplitude", "flux", "c0_0", "intercept"))
            if is_amplitude and getattr(leaf, name).unit is not None:
                return getattr(leaf, name).unit
    return None


def plain_copy(model: Model, length: u.UnitBase | None, unit: u.UnitBase | None) -> Model:
    """A copy without units, for coordinates in ``length`` and values in ``unit``."""
    model = model.copy()
    if not model._has_units:
        return model
    x = 1 * (length or u.dimensionless_unscaled)
    z = 1 * (unit or u.dimensionless_unscaled)
    for leaf in _summands(model):
        if not leaf._has_units:
            continue
        if isinstance(leaf, GalaxyModel2D) and length not in (None, leaf.x_0.unit):
            raise u.UnitsError(
                f"the coefficients hold for lengths in {leaf.x_0.unit or 'pixels'}; "
                f"give all the model's lengths in that unit, not in {length}"
            )
        bare: Any = leaf.without_units_for_data(
            **dict.fromkeys(leaf.inputs, x), **{leaf.outputs[0]: z}
        )
        bare = bare[0] if isinstance(bare, tuple) else bare
        units = _units_for_data(leaf, length, unit)
        for name in leaf.param_names:
            parameter = getattr(leaf, name)
            if parameter.unit is not None and name in units:
                _convert_bounds(parameter, units[name])
            parameter._set_unit(None, force=True)
            parameter.internal_unit = None
            parameter.value = getattr(bare, name).value
    return model


def _units_for_data(leaf: Model, length: u.UnitBase | None, unit: u.UnitBase | None) -> Any:
    if not leaf._supports_unit_fitting:
        return {}
    units = leaf._parameter_units_for_data_units(
        dict.fromkeys(leaf.inputs, length or u.one), {leaf.outputs[0]: unit or u.one}
    )
    return units[0] if isinstance(units, tuple) else units


def _convert_bounds(parameter: Parameter, unit: u.UnitBase) -> None:
    """Bounds are plain numbers in their parameter's unit, so they must change with it."""
    parameter.bounds = tuple(
        None if bound is None else parameter.unit.to(unit, bound) for bound in parameter.bounds
    )


def _summands(model: Model) -> list[Model]:
    if getattr(model, "op", None) in ("+", "-"):
        return _summands(model.left) + _summands(model.right)
    return [model]


def length_unit(model: Model) -> u.UnitBase | None:
    """The unit that a model wants its coordinates in."""
    for leaf in _summands(model):
        if leaf.input_units:
            return leaf.input_units[leaf.inputs[0]]
    return None


def write_values(
    model: Model, values: Array, length: u.UnitBase | None, unit: u.UnitBase | None
) -> None:
    """Set the parameters from those of a `plain_copy`, with the units that the data imply."""
    if length is None and unit is None and not model._has_units:
        model.parameters = values
        return
    remaining = iter(values.tolist())
    for leaf in _summands(model):
        units = _units_for_data(leaf, length, unit)
        for name, value in zip(leaf.param_names, remaining, strict=False):
            parameter, target = getattr(leaf, name), units.get(name)
            if target is None or (parameter.unit is None and target in (u.one, u.rad)):
                parameter.value = value
            else:
                if parameter.unit is not None:
                    _convert_bounds(parameter, target)
                parameter.quantity = value * target
