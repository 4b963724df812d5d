"""Ellipticity, and the map from image offsets to the round frame."""

import math

import numpy as np

from .._types import Array

GEOMETRY_NAMES = ("x_0", "y_0", "beta", "e1", "e2")


def round_frame_matrix(e1: float, e2: float) -> Array:
    """The symmetric, area-preserving matrix that makes the ellipse a circle."""
    scale = 1 / math.sqrt(1 - e1 * e1 - e2 * e2)
    return np.array([[(1 - e1) * scale, -e2 * scale], [-e2 * scale, (1 + e1) * scale]])


def axis_ratio(e1: float, e2: float) -> float:
    """Minor over major axis."""
    modulus = math.hypot(e1, e2)
    return (1 - modulus) / (1 + modulus)


def major_axis_angle(e1: float, e2: float) -> float:
    """Radians from +x towards +y, within (-pi/2, pi/2]."""
    return 0.5 * math.atan2(e2, e1)


def ellipticity(q: float, theta: float) -> tuple[float, float]:
    """``(e1, e2)`` of an ellipse with axis ratio ``q`` and its major axis at ``theta``."""
    modulus = (1 - q) / (1 + q)
    return modulus * math.cos(2 * theta), modulus * math.sin(2 * theta)


def ellipticity_from_moments(xx: float, xy: float, yy: float) -> tuple[float, float]:
    """``(e1, e2)`` of the ellipse with these second moments."""
    norm = xx + yy + 2 * math.sqrt(max(xx * yy - xy * xy, 0.0))
    return (xx - yy) / norm, 2 * xy / norm
