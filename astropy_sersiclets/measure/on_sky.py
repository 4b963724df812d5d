"""Positions, sizes and angles on the sky."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy import units as u

from .._types import Array
from .estimate import EllipseEstimate, Estimate

if TYPE_CHECKING:
    from astropy.wcs.wcsapi import BaseHighLevelWCS

_STEP = 1e-7  # of the ellipticity, for derivatives


class TangentPlane(NamedTuple):
    """A WCS to first order about a pixel. ``matrix`` gives arcseconds east and north per pixel."""

    x: float
    y: float
    ra: float
    dec: float
    matrix: Array

    @property
    def pixel_scale(self) -> float:
        return math.sqrt(abs(np.linalg.det(self.matrix)))

    def position(self, x: float, y: float) -> tuple[float, float]:
        """ICRS degrees."""
        east, north = np.radians(self.matrix @ (x - self.x, y - self.y) / 3600).tolist()
        sine, cosine = math.sin(math.radians(self.dec)), math.cos(math.radians(self.dec))
        depth = cosine - north * sine
        dec = math.atan2(sine + north * cosine, math.hypot(east, depth))
        return (self.ra + math.degrees(math.atan2(east, depth))) % 360, math.degrees(dec)


def tangent_planes(wcs: "BaseHighLevelWCS", x: Array, y: Array) -> list[TangentPlane | None]:
    """About each of some pixels; None where the WCS gives no place on the sky."""
    points = wcs.pixel_to_world(
        x[:, None] + [0, 0.5, -0.5, 0, 0], y[:, None] + [0, 0, 0, 0.5, -0.5]
    )
    if not hasattr(points, "icrs"):
        return [None] * x.size
    ra, dec = points.icrs.ra.rad, points.icrs.dec.rad
    turn, middle = ra - ra[:, :1], dec[:, :1]
    east = np.cos(dec) * np.sin(turn)
    north = np.sin(dec - middle) + 2 * np.cos(dec) * np.sin(middle) * np.sin(turn / 2) ** 2
    offsets = 3600 * np.degrees(np.stack([east, north], axis=1))
    matrices = offsets[..., [1, 3]] - offsets[..., [2, 4]]
    places = np.c_[x, y, np.degrees(ra[:, 0]), np.degrees(dec[:, 0])].tolist()
    return [
        TangentPlane._make([*place, matrix]) if np.isfinite(matrix).all() else None
        for place, matrix in zip(places, matrices, strict=True)
    ]


def tangent_plane(wcs: "BaseHighLevelWCS", x: float, y: float) -> TangentPlane | None:
    """`tangent_planes` about one pixel."""
    return tangent_planes(wcs, np.array([x]), np.array([y]))[0]


class Calibration(NamedTuple):
    """What an image's numbers and pixels stand for. ``pixel_scale`` serves without a ``wcs``."""

    unit: u.UnitBase | None = None
    zeropoint: float | None = None
    wcs: "BaseHighLevelWCS | TangentPlane | None" = None
    pixel_scale: float | None = None

    def plane_at(self, x: float, y: float) -> TangentPlane | None:
        if self.wcs is None or isinstance(self.wcs, TangentPlane):
            return self.wcs
        return tangent_plane(self.wcs, x, y)

    def arcsec_per_pixel(self) -> float | None:
        """As given, or else that of the WCS at the first pixel."""
        plane = None if self.pixel_scale else self.plane_at(0.0, 0.0)
        return self.pixel_scale if plane is None else plane.pixel_scale


def shape_on_sky(ellipse: EllipseEstimate, radius: Estimate, plane: TangentPlane) -> list[Estimate]:
    """The semi-major axis in arcseconds, the axis ratio, and the angle east of north in degrees."""

    (east_x, east_y), (north_x, north_y) = plane.matrix.tolist()

    def on_sky(e1: float, e2: float) -> tuple[float, float, float]:
        """For a semi-major axis of one pixel."""
        east = east_x * (1 + e1) + east_y * e2, east_x * e2 + east_y * (1 - e1)
        north = north_x * (1 + e1) + north_y * e2, north_x * e2 + north_y * (1 - e1)
        ee, nn = east[0] ** 2 + east[1] ** 2, north[0] ** 2 + north[1] ** 2
        en = east[0] * north[0] + east[1] * north[1]
        mean, split = (ee + nn) / 2, math.hypot((nn - ee) / 2, en)
        return (
            math.sqrt(mean + split) / (1 + math.hypot(e1, e2)),
            math.sqrt(max(mean - split, 0) / (mean + split)),
            math.degrees(0.5 * math.atan2(2 * en, nn - ee)) % 180,
        )

    _, _, e1, e2 = ellipse.value
    scale, ratio, angle = on_sky(e1, e2)
    changes = [
        (radius.value * (own[0] - scale), own[1] - ratio, (own[2] - angle + 90) % 180 - 90)
        for own in (on_sky(e1 + _STEP, e2), on_sky(e1, e2 + _STEP))
    ]
    responses = np.array(changes).T.dot(ellipse.responses[2:]) / _STEP
    return [
        Estimate(scale * radius.value, responses[0] + scale * radius.response),
        Estimate(ratio, responses[1]),
        Estimate(angle, responses[2]),
    ]


def sky_estimates(
    ellipse: EllipseEstimate, radius: Estimate, plane: TangentPlane
) -> dict[str, Estimate]:
    """Position, size, axis ratio and angle on the sky. The error of ``ra`` is a true angle."""
    of_x, of_y, _, _ = ellipse.responses
    place = plane.position(ellipse.value.x, ellipse.value.y)
    position = map(Estimate, place, plane.matrix @ [of_x, of_y] / 3600)
    names = "ra", "dec", "sky_half_light_radius", "sky_axis_ratio", "sky_position_angle"
    return dict(zip(names, [*position, *shape_on_sky(ellipse, radius, plane)], strict=True))
