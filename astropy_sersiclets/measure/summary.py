"""The standard measurements of a galaxy, as one flat dictionary of plain numbers."""

import math
from typing import Any

import numpy as np
from astropy import units as u

from ..basis.geometry import axis_ratio, round_frame_matrix
from .shape import Estimate, Shape
from .structure import asymmetry

_PER_MAGNITUDE = 2.5 / math.log(10)
_FLUX_NAMES = ("flux", "sky")
_UNITS = {
    "position_angle": u.deg,
    "sky_position_angle": u.deg,
    "sky_half_light_radius": u.arcsec,
    "ra": u.deg,
    "dec": u.deg,
}


def _sky_estimates(shape: Shape, radius: Estimate, wcs: Any) -> dict[str, Estimate]:
    """Position, size, axis ratio and angle on the sky, through the WCS's local linear map."""
    x, y = shape.ellipse[:2]
    points = wcs.pixel_to_world(
        x + np.array([0, 0.5, -0.5, 0, 0]), y + np.array([0, 0, 0, 0.5, -0.5])
    )
    if not hasattr(points, "icrs"):
        return {}
    points = points.icrs
    if not np.isfinite(points.ra.deg).all():
        return {}
    offsets = np.array([part.to_value(u.arcsec) for part in points[0].spherical_offsets_to(points)])
    to_east_north = offsets[:, [1, 3]] - offsets[:, [2, 4]]

    def on_sky(e1: float, e2: float, major: float) -> Any:
        axes = to_east_north @ round_frame_matrix(-e1, -e2) * major * math.sqrt(axis_ratio(e1, e2))
        directions, lengths, _ = np.linalg.svd(np.nan_to_num(axes))
        angle = math.degrees(math.atan2(directions[0, 0], directions[1, 0])) % 180
        return np.array([lengths[0], lengths[1] / lengths[0], angle])

    values = np.array([*shape.ellipse[2:], radius.value if radius.value > 0 else 1.0])
    steps = 1e-7 * np.array([1, 1, values[2]])
    here = on_sky(*values)
    slopes = np.transpose([on_sky(*(values + step)) - here for step in np.diag(steps)])
    slopes[2] = (slopes[2] + 90) % 180 - 90
    of_size = np.nan_to_num(radius.response)
    responses = slopes / steps @ np.vstack([shape.ellipse_responses[2:], of_size])
    if not radius.value > 0:
        here[0] = responses[0] = math.nan
    east, north = to_east_north @ shape.ellipse_responses[:2] / 3600
    names = "sky_half_light_radius", "sky_axis_ratio", "sky_position_angle"
    position = {"ra": Estimate(points[0].ra.deg, east), "dec": Estimate(points[0].dec.deg, north)}
    return position | dict(zip(names, map(Estimate, here, responses), strict=True))


def measure(shape: Shape, zeropoint: float | None, wcs: Any) -> dict[str, float]:
    """Every standard measurement, each followed by its ``_err``."""
    light = shape.light
    flux = Estimate(light.flux, light.flux_response)
    r20, r50, r80, r90 = shape.flux_radii([0.2, 0.5, 0.8, 0.9])
    positive = flux.value if flux.value > 0 else math.nan
    magnitude = (math.nan if zeropoint is None else zeropoint) - 2.5 * math.log10(positive)
    of_ratio = r80.response / r80.value - r20.response / r20.value
    ellipse = map(Estimate, shape.ellipse, shape.ellipse_responses)
    angle = shape.position_angle
    estimates = {
        "flux": flux,
        "magnitude": Estimate(magnitude, flux.response * (_PER_MAGNITUDE / positive)),
        **dict(zip(("x_centroid", "y_centroid", "e1", "e2"), ellipse, strict=True)),
        "axis_ratio": shape.axis_ratio,
        "position_angle": Estimate(math.degrees(angle.value), np.degrees(angle.response)),
        "half_light_radius": r50,
        "r20": r20,
        "r80": r80,
        "r90": r90,
        "concentration": Estimate(
            5 * math.log10(r80.value / r20.value), 2 * _PER_MAGNITUDE * of_ratio
        ),
        "asymmetry": asymmetry(shape),
        "sky": Estimate(light.galaxy.sky, light.responses.sky),
    }
    if wcs is not None:
        estimates |= _sky_estimates(shape, r50, wcs)
    numbers = {}
    for name, estimate in estimates.items():
        numbers[name] = float(estimate.value)
        # An angle cannot be less certain than one drawn at random.
        ceiling = 180 / math.sqrt(12) if name.endswith("angle") else math.inf
        numbers[name + "_err"] = min(estimate.error, ceiling)
    return numbers


def measurement_unit(name: str, data_unit: u.UnitBase | None) -> u.UnitBase | None:
    """The unit of an entry of `measure`; None for pure numbers and for pixels."""
    name = name.removesuffix("_err")
    return data_unit if name in _FLUX_NAMES else _UNITS.get(name)
