"""A search kept within what a source's detection allows.

A bound on ``beta`` would not do, since the size that matters is the half-light radius, which is
a coordinate of the search and not a parameter of the model.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .search import Outcome, Search, Stopping

# Parameters are found to a tenth of their errors.
_FINEST_TOLERANCE = 0.01


class Limits(NamedTuple):
    """Where one galaxy may go. Lengths are in pixels."""

    x: float
    y: float
    wander: float  # of the centre, along either axis
    radius: tuple[float, float]  # circularised half-light radius
    sersic_index: tuple[float, float]
    stretch: float  # ln(1/q) along either component of the ellipticity
    holds_basis: bool = False  # above order 0, solve for the coefficients alone

    def shifted(self, dx: float, dy: float) -> "Limits":
        return self._replace(x=self.x + dx, y=self.y + dy)


def _ranges(chart: Any, center: Any, limits: Limits) -> dict[int, tuple[float, float]]:
    """The limits as ranges of coordinates, by the index of their parameter."""
    ranges = {
        int(index): (middle - limits.wander, middle + limits.wander)
        for index, middle in zip(center, limits[:2], strict=True)
    }
    if chart.by_half_light:
        ranges[chart.beta] = math.log(limits.radius[0]), math.log(limits.radius[1])
        if chart.shape and chart.shape[0] in chart.logs:
            low, high = limits.sersic_index
            ranges[chart.shape[0]] = math.log(low), math.log(high)
    if chart.conformal:
        ranges[chart.e1] = ranges[chart.e2] = -limits.stretch, limits.stretch
    return ranges


@dataclass(frozen=True)
class LimitedSearch:
    """Another search, with limits for each galaxy of the scene. A model's own bounds come first."""

    search: Search
    limits: tuple[Limits, ...]

    def __call__(self, problem: Any, stopping: Stopping) -> Outcome:
        box = problem.coordinates
        for chart, slot, limits in zip(box.charts, problem.scene.slots, self.limits, strict=False):
            center = slot.term.nonlinear[:2] + slot.values.start
            for index, (low, high) in _ranges(chart, center, limits).items():
                for place in np.flatnonzero(box.indices == index):
                    low, high = max(low, box.lower[place]), min(high, box.upper[place])
                    if low < high:
                        box.lower[place], box.upper[place] = low, high
        if self.limits[0].holds_basis and problem.scene.slots[0].term.basis.n_max:
            return Outcome(problem.first_state(), True, 0)
        tolerance = max(stopping.tolerance, _FINEST_TOLERANCE)
        return self.search(problem, stopping._replace(tolerance=tolerance))
