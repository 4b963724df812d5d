"""Measurements as the tables and quantities that a `Decomposition` hands out."""

import math
from typing import Any

import numpy as np
from astropy import units as u

from ..measure import structure
from ..measure.shape import Shape
from ..measure.summary import measurement_unit


def with_unit(value: Any, unit: u.UnitBase | None) -> Any:
    """A Quantity if there is a unit, and otherwise the value itself."""
    return value if unit is None else value * unit


def with_units(numbers: dict[str, Any], data_unit: u.UnitBase | None) -> dict[str, Any]:
    """The entries of ``measure``, or arrays of them, each with its unit."""
    return {
        name: with_unit(value, measurement_unit(name, data_unit)) for name, value in numbers.items()
    }


def table(columns: dict[str, Any]) -> Any:
    """A ``QTable``, which is slow to import."""
    from astropy.table import QTable

    return QTable(columns)


def profile_table(shape: Shape, radii: Any, unit: u.UnitBase | None) -> Any:
    """See `Decomposition.radial_profile`."""
    root_q = math.sqrt(shape.axis_ratio.value)
    if radii is None:
        radii = np.geomspace(*structure.resolved_range(shape), 30) / root_q
    try:
        radii = np.atleast_1d(u.Quantity(radii, u.pix, float).value)
    except u.UnitsError:
        raise ValueError("radii must be in pixels; divide angles by the pixel scale") from None
    if radii.ndim != 1 or not radii.size or not ((radii > 0) & (radii < np.inf)).all():
        raise ValueError("radii must be a list of finite numbers above 0")
    mean, error = with_unit(np.array(structure.radial_profile(shape, radii * root_q)), unit)
    return table({"radius": radii, "brightness": mean, "brightness_err": error})


def fourier_table(shape: Shape, m_max: int) -> Any:
    """See `Decomposition.fourier_modes`."""
    (amplitude, amplitude_err), (phase, phase_err) = (
        np.transpose([(estimate.value, estimate.error) for estimate in estimates])
        for estimates in structure.fourier_modes(shape, m_max)
    )
    m = np.arange(1, m_max + 1)
    return table(
        {
            "m": m,
            "amplitude": amplitude,
            "amplitude_err": amplitude_err,
            "power": amplitude**2,
            "power_err": 2 * abs(amplitude) * amplitude_err,
            "phase": np.degrees(phase) * u.deg,
            "phase_err": np.minimum(np.degrees(phase_err), 360 / m / math.sqrt(12)) * u.deg,
        }
    )
