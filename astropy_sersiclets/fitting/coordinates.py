"""The coordinates in which nonlinear parameters are searched.

There is one for each searched parameter. They are chosen so that a step of 1 is a large but
sensible change, valleys are straight, and the limits are a box.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..basis.charts import LOG_STEP, SearchBox
from ..basis.geometry import axis_ratio, ellipticity, major_axis_angle
from ..exceptions import DivergentMomentsError
from ..imaging.sampler import Sampler, ScatteredSampler
from ..scene.component import ELLIPTICITY_BOUNDS
from ..scene.parameters import Parameters
from ..scene.scene import Scene, Slot
from ..scene.terms import GalaxyTerm, Range

LARGEST_LOG_STRETCH = 4.0  # ln(1/q) along either component
SIZE_RANGE = (1e-3, 100.0)  # times a pixel, and times the image
_PLAIN_ELLIPTICITY_STEP, _ANGLE_STEP = 0.3, 0.5
_ROUNDEST_START = 0.98  # a circle has no angle to search from


def _extent(sampler: Sampler) -> tuple[Sequence[float], Sequence[float], float]:
    """The lower and upper corners of the image, and the side of a pixel."""
    if isinstance(sampler, ScatteredSampler):
        points = np.array([sampler.centers.x, sampler.centers.y])
        low, high = points.min(axis=1), points.max(axis=1)
        pixel = float((high - low).max()) / max(math.sqrt(points.shape[1]) - 1, 1) or 1.0
        return (low - pixel / 2).tolist(), (high + pixel / 2).tolist(), pixel
    (x, y), (ny, nx) = sampler.origin, sampler.shape
    return (x - 0.5, y - 0.5), (x - 0.5 + nx, y - 0.5 + ny), 1.0


def center_step(radius: float, pixel: float, span: float) -> float:
    """A large but sensible move of a galaxy on an image of this span."""
    return min(max(radius, 2 * pixel), 0.2 * span)


def is_on_bound(at: float, lower: float, upper: float, scale: float) -> bool:
    return min(at - lower, upper - at) <= (0.0 if math.isnan(scale) else 1e-6 * scale)


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -math.inf


class _GalaxyChart:
    """Rewrites one galaxy's entries of a vector of values as coordinates, and back.

    The ellipse is searched as the two components of ``ln(1/q)``. Where its axis ratio or angle
    is limited, those two take their places; and a limited semi-major axis takes that of beta.
    """

    def __init__(self, slot: Slot, term: GalaxyTerm, box: SearchBox, sampler: Sampler) -> None:
        x, y, self.beta, self.e1, self.e2, *shape = places = slot.nonlinear.tolist()
        self.places = places[2:]  # what it rewrites
        self.limits, family = term.limits, term.basis.family
        self.by_major = "half_light_radius" in self.limits
        self.by_axes = "axis_ratio" in self.limits or "position_angle" in self.limits
        self.radial = family.chart(box, self.beta, shape, self.by_major)
        low, high, pixel = _extent(sampler)
        span, size = max(high[0] - low[0], high[1] - low[1]), pixel
        if term.basis.allows([box.start[place] for place in places]):
            size = box.start[self.beta]
            with contextlib.suppress(DivergentMomentsError):  # heavy wings have no half
                size *= self.radial.radius_per_beta(box.start)
        for index, start, stop in zip((x, y), low, high, strict=True):
            if box.lower[index] == -np.inf and box.upper[index] == np.inf:
                box.lower[index], box.upper[index] = start, stop
            box.scale[index] = center_step(size, pixel, span)
        if self.radial.size_is_free:
            unit = 1.0 if self.radial.by_radius else size / self.radial.searched_size(box.start)
            box.lower[self.beta] = math.log(SIZE_RANGE[0] * pixel / unit)
            box.upper[self.beta] = math.log(SIZE_RANGE[1] * span / unit)

        pair = self.e1, self.e2
        is_open = all(box.is_open(index, *ELLIPTICITY_BOUNDS) for index in pair)
        if (self.by_axes and not is_open) or (self.by_major and not self.radial.by_radius):
            raise ValueError(
                "a radius, axis ratio or angle is limited in priors while beta, e1 or e2 is "
                "fixed, tied or bounded in the model; constrain it in one way only"
            )
        self.conformal = is_open and not self.by_axes
        for index in pair:
            box.scale[index] = LOG_STEP if is_open else _PLAIN_ELLIPTICITY_STEP
            if self.conformal:
                box.lower[index], box.upper[index] = -LARGEST_LOG_STRETCH, LARGEST_LOG_STRETCH
        self._limit(box)

    def _limit(self, box: SearchBox) -> None:
        def narrow(index: int, limits: Range) -> None:
            low, high = max(limits[0], box.lower[index]), min(limits[1], box.upper[index])
            box.lower[index], box.upper[index] = (low, high) if low < high else limits

        if self.by_major:
            low, high = self.limits["half_light_radius"]
            narrow(self.beta, (_log(low), _log(high)))
        if self.by_axes:
            low, high = self.limits.get("axis_ratio", (0.0, 1.0))
            box.lower[self.e1], box.upper[self.e1] = -LARGEST_LOG_STRETCH, 0.0
            narrow(self.e1, (_log(low), _log(high)))
            angles = self.limits.get("position_angle", (-math.inf, math.inf))
            box.lower[self.e2], box.upper[self.e2] = (0.0, 0.0) if low == 1 else angles
            box.scale[self.e2] = _ANGLE_STEP

    def encode(self, values: list[float]) -> None:
        self.radial.encode(values)
        e1, e2 = values[self.e1], values[self.e2]
        if self.by_major:
            values[self.beta] -= 0.5 * math.log(axis_ratio(e1, e2))
        if self.by_axes:
            angle, middle = major_axis_angle(e1, e2), sum(self.limits.get("position_angle", ())) / 2
            if math.isfinite(middle):
                angle += math.pi * round((middle - angle) / math.pi)
            values[self.e1] = math.log(min(axis_ratio(e1, e2), _ROUNDEST_START))
            values[self.e2] = angle
        elif self.conformal and (modulus := math.hypot(e1, e2)):
            factor = 2 * math.atanh(min(modulus, ELLIPTICITY_BOUNDS[1])) / modulus
            values[self.e1], values[self.e2] = e1 * factor, e2 * factor

    def decode(self, values: list[float]) -> None:
        e1, e2 = values[self.e1], values[self.e2]
        if self.by_axes:
            values[self.e1], values[self.e2] = e1, e2 = ellipticity(math.exp(e1), e2)
        elif self.conformal and (stretch := math.hypot(e1, e2)):
            factor = math.tanh(stretch / 2) / stretch
            values[self.e1], values[self.e2] = e1, e2 = e1 * factor, e2 * factor
        if self.by_major:
            values[self.beta] += 0.5 * _log(axis_ratio(e1, e2))
        self.radial.decode(values)


class Coordinates:
    """The map between a point of the search and the values of all the parameters.

    ``indices`` are the parameters whose places the coordinates take. ``scale`` is NaN for most
    parameters of foreign models, whose scale only their effect can tell.
    """

    def __init__(self, scene: Scene, parameters: Parameters, searched: Array) -> None:
        self.parameters, size = parameters, searched.size
        start, scale = parameters.values.tolist(), [math.nan] * size
        lower, upper = parameters.lower.tolist(), parameters.upper.tolist()
        moved = searched.nonzero()[0].tolist()
        self._bounds = [(index, lower[index], upper[index]) for index in moved]
        tied = [index in parameters.ties for index in range(size)]
        box = SearchBox(start, searched.tolist(), tied, lower, upper, scale)
        self.charts = []
        for slot in scene.slots:
            places, steps = slot.nonlinear.tolist(), slot.term.step_sizes()
            for rank, place in enumerate(places):
                scale[place] = steps[rank] if isinstance(steps, list) else steps
            if isinstance(slot.term, GalaxyTerm) and any(box.searched[place] for place in places):
                self.charts.append(_GalaxyChart(slot, slot.term, box, scene.sampler))
        self._indices = [index for index in moved if lower[index] != upper[index]]
        self._base = start.copy()
        for index in moved:  # those that are pinned keep this
            self._base[index] = lower[index]
        self.indices = np.array(self._indices, int)
        rows = [[row[index] for index in self._indices] for row in (lower, upper, scale)]
        self.lower, self.upper, self.scale = map(np.array, rows)
        self.is_scaled = not any(map(math.isnan, rows[2]))

    def encode(self, values: Array) -> Array:
        """The point of these values, which may lie outside the box."""
        entries = values.tolist()
        for chart in self.charts:
            chart.encode(entries)
        return np.array([entries[index] for index in self._indices], float)

    def start(self) -> Array:
        """The point of the starting values, moved into the box."""
        return np.minimum(np.maximum(self.encode(self.parameters.values), self.lower), self.upper)

    def _entries(self, point: Array) -> list[float]:
        """The vector of parameters, with coordinates in the places of the searched ones."""
        entries = self._base.copy()
        for index, value in zip(self._indices, point.tolist(), strict=True):
            entries[index] = value
        return entries

    def values(self, point: Array) -> Array | None:
        """All the parameters at a point; None if it breaks a constraint that the box lacks."""
        entries = self._entries(point)
        for chart in self.charts:
            chart.decode(entries)
        # Rounding in a logarithm must not carry a value over its bound.
        for index, low, high in self._bounds:
            if not low <= entries[index] <= high:
                entries[index] = min(max(entries[index], low), high)
        values = self.parameters.apply_ties(np.array(entries))
        entries = values.tolist() if self.parameters.ties else entries
        return values if all(chart.radial.allows(entries) for chart in self.charts) else None

    def tangents(self, point: Array) -> Array:
        """``[coordinate, parameter]``: how the values change along each coordinate."""
        entries = self._entries(point)
        here = entries.copy()
        for chart in self.charts:
            chart.decode(here)
        rows, steps = [here], []
        for index, scale in zip(self._indices, self.scale.tolist(), strict=True):
            at, moved = entries[index], here.copy()
            ahead = at + 1e-7 * ((abs(at) or 1.0) if math.isnan(scale) else scale)
            moved[index] = ahead
            for chart in self.charts:
                if index in chart.places:
                    for place in chart.places:
                        moved[place] = ahead if place == index else entries[place]
                    chart.decode(moved)
            rows.append(moved)
            steps.append(ahead - at)
        values = np.array(rows)
        if self.parameters.ties:
            values = np.array([self.parameters.apply_ties(row) for row in values])
        return (values[1:] - values[0]) / np.array(steps)[:, None]

    def name(self, index: int) -> str:
        """What users call the coordinate in the place of this parameter."""
        name = self.parameters.names[index]
        prefix = name[: name.rfind(".") + 1]
        for chart in self.charts:
            if chart.by_axes and index in (chart.e1, chart.e2):
                return prefix + ("axis_ratio" if index == chart.e1 else "position_angle")
        return name
