"""What a sampler is told about a function, and what it answers."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._types import Array

# Quadratures follow an ellipse up to this elongation, and make up the rest with more nodes.
_MOST_STRETCH = 12.0
_MOST_EXCESS = 4.0


def elongations(q: float) -> tuple[float, float]:
    """Major over minor axis of the region that is treated with care; and what that leaves."""
    stretch = min(1 / q, _MOST_STRETCH)
    return stretch, min(1 / (q * stretch), _MOST_EXCESS)


def half_sides(minor: float, stretch: float, theta: float) -> tuple[float, float]:
    """Half the width and height of an ellipse with this semi-minor axis."""
    cosine, sine = math.cos(theta), math.sin(theta)
    return minor * math.hypot(stretch * cosine, sine), minor * math.hypot(stretch * sine, cosine)


def most_waves(order: int, steepness: float) -> float:
    """An upper limit on wavenumber times radius."""
    return order * max(steepness, 1.0)


class Focus(NamedTuple):
    """The place where a function has structure finer than a pixel. Lengths are in pixels."""

    x: float
    y: float
    q: float = 1.0  # axis ratio
    theta: float = 0.0  # of the major axis, from +x towards +y
    core: float = 0.1  # radius of a disc of the central brightness that holds all the light
    steepness: float = 2.0  # 1/n for a Sérsic profile
    order: int = 0  # the most oscillations, along the radius or round the centre


class Plan(ABC):
    """Points at which to evaluate functions, and the linear map from there to pixels."""

    x: Array
    y: Array

    @property
    def batch(self) -> int:
        """How many images `fill` makes for the price of one."""
        return 1

    @abstractmethod
    def fill(self, values: Array, out: Array) -> None:
        """Write images ``out[image, y, x]`` from ``values[image, point]``, which it may spoil."""


def flat_grid(x: Array, y: Array) -> Array:
    """Rows x and y of every point of a grid, in C order."""
    points = np.empty((2, y.size, x.size))
    points[0], points[1] = x, y[:, None]
    return points.reshape(2, -1)


def clipped_range(low: float, high: float, size: int) -> slice:
    """The indices of an axis that lie from ``low`` to ``high``; there may be none."""
    start = math.ceil(min(max(low, 0), size))
    return slice(start, max(math.floor(min(max(high, -1), size - 1)) + 1, start))
