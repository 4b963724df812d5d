"""A measured number with its response to the noise; see `fitting.uncertainty`."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..basis.geometry import Ellipse

PER_MAGNITUDE = 2.5 / math.log(10)
_RANDOM_ANGLE = 180 / math.sqrt(12)  # no angle is less certain than one drawn at random


class Estimate(NamedTuple):
    """A value, and its response along the last axis."""

    value: float
    response: Array

    @property
    def error(self) -> float:
        return math.sqrt(self.response.dot(self.response))

    def times(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.response * factor)

    def over(self, other: "Estimate") -> "Estimate":
        ratio = self.value / (other.value or math.nan)
        return Estimate(ratio, (self.response - ratio * other.response) / (other.value or math.nan))

    def magnitude(self, zeropoint: float | None) -> "Estimate":
        """Of a flux; NaN unless that is positive, and its value NaN without a zero point."""
        positive = self.value if self.value > 0 else math.nan
        value = (math.nan if zeropoint is None else zeropoint) - 2.5 * math.log10(positive)
        return Estimate(value, self.response * (-PER_MAGNITUDE / positive))


def exactly(value: float, like: Array) -> Estimate:
    """A value with no error, among responses like this one."""
    return Estimate(value, np.zeros(like.shape[-1]))


class EllipseEstimate:
    """An ellipse, with rows of responses for its x, y, e1 and e2. The angle is in degrees."""

    def __init__(self, value: Ellipse, responses: Array) -> None:
        self.value, self.responses = value, responses
        (_, _, e1, e2), angle = value, value.angle
        flattening = -2 / (1 + math.hypot(e1, e2)) ** 2
        turning = math.degrees(1 / max(2 * (e1 * e1 + e2 * e2), 1e-100))
        slopes = [
            [flattening * math.cos(2 * angle), flattening * math.sin(2 * angle)],
            [-e2 * turning, e1 * turning],
        ]
        changes = np.dot(slopes, responses[2:])
        self.axis_ratio = Estimate(value.axis_ratio, changes[0])
        self.position_angle = Estimate(math.degrees(angle), changes[1])

    def semi_major(self, circular: Estimate) -> Estimate:
        """The semi-major axis of such an ellipse with this circularised radius."""
        q, of_q = self.axis_ratio
        major = circular.value * q**-0.5
        return Estimate(major, circular.response * q**-0.5 - of_q * (0.5 * major / q))

    def named(self) -> dict[str, Estimate]:
        names = "x_centroid", "y_centroid", "e1", "e2"
        parts = {name: Estimate(self.value[i], self.responses[i]) for i, name in enumerate(names)}
        return parts | {"axis_ratio": self.axis_ratio, "position_angle": self.position_angle}


def with_errors(estimates: dict[str, Estimate]) -> dict[str, float]:
    """Plain numbers, each followed by its ``_err``."""
    numbers = {}
    for name, estimate in estimates.items():
        numbers[name] = float(estimate.value)
        ceiling = _RANDOM_ANGLE if name.endswith("angle") else math.inf
        numbers[name + "_err"] = min(estimate.error, ceiling)
    return numbers
