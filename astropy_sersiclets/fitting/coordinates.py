"""The coordinates in which nonlinear parameters are searched.

There is one for each searched parameter. They are chosen so that a step of 1 is a large but
sensible change, valleys are straight, and the priors are a box.
"""

import contextlib
import math

import numpy as np

from .._types import Array
from ..basis.sersic import SersicFamily
from ..basis.third_order import ThirdOrderFamily
from ..exceptions import DivergentMomentsError
from ..imaging.sampler import Sampler, ScatteredSampler
from ..models.base import POSITIVE
from ..models.scene import Scene, Slot
from ..models.terms import GalaxyTerm
from .constraints import Constraints

_LARGEST_LOG_STRETCH = 4.0  # ln(1/q) along either component
_SIZE_RANGE = (1e-3, 100.0)  # times a pixel, and times the image
_WIDE_TERM = 10.0  # the default upper bound of B and of D
# A round source's angle has no effect from which to tell its scale.
_FOREIGN_SCALES = {"theta": 0.5, "ellip": 0.3}
_DEFAULT_E_BOUNDS = (-0.999, 0.999)


def _extent(sampler: Sampler) -> tuple[Array, Array, float]:
    """The lower and upper corners of the image, and the side of a pixel."""
    if isinstance(sampler, ScatteredSampler):
        points = np.array([sampler.centers.x, sampler.centers.y])
        low, high = points.min(axis=1), points.max(axis=1)
        pixel = float((high - low).max()) / max(math.sqrt(points.shape[1]) - 1, 1) or 1.0
        return low - pixel / 2, high + pixel / 2, pixel
    low = np.array(sampler.origin) - 0.5
    return low, low + sampler.shape[::-1], 1.0


def _shifted_cubic(b: float, c: float, d: float, t: float) -> tuple[float, float, float]:
    """The constant, linear and quadratic terms of ``b t + c t**2 + d t**3`` about another t."""
    return t * (b + t * (c + t * d)), b + t * (2 * c + t * 3 * d), c + t * 3 * d


class _GalaxyChart:
    """Rewrites one galaxy's entries of a vector of values as coordinates, and back."""

    def __init__(
        self, slot: Slot, constraints: Constraints, searched: Array, box: Array, sampler: Sampler
    ) -> None:
        assert isinstance(slot.term, GalaxyTerm)
        self.family = family = slot.term.basis.family
        indices = (slot.term.nonlinear + slot.values.start).tolist()
        x, y, self.beta, self.e1, self.e2, *self.shape = indices
        lower, upper, scale = box
        low, high, pixel = _extent(sampler)
        size = pixel
        if slot.term.is_defined(constraints.values[slot.values]):
            size = constraints.values[self.beta]
            with contextlib.suppress(DivergentMomentsError):  # heavy wings have no half
                size *= self._half_light(constraints.values)
        for index, start, stop in zip((x, y), low, high, strict=True):
            if lower[index] == -np.inf and upper[index] == np.inf:
                lower[index], upper[index] = start, stop
            scale[index] = min(max(size, 2 * pixel), 0.2 * (high - low).max())

        # Logarithms keep these positive.
        self.logs = [self.beta]
        if isinstance(family, SersicFamily | ThirdOrderFamily) and self.shape:
            index = self.shape[isinstance(family, ThirdOrderFamily)]
            self.logs += [index] if lower[index] > 0 else []
        self.logs = [index for index in self.logs if searched[index]]
        free_size = searched[self.beta] and lower[self.beta] <= POSITIVE[0]
        free_size = free_size and upper[self.beta] == np.inf
        for index in self.logs:
            lower[index] = math.log(max(lower[index], POSITIVE[0]))
            upper[index], scale[index] = math.log(upper[index]), 0.7

        # The half-light radius is far less tied to n than beta is.
        self.by_half_light = bool(free_size and isinstance(family, SersicFamily))
        if free_size:
            unit = 1.0 if self.by_half_light else size / constraints.values[self.beta]
            lower[self.beta] = math.log(_SIZE_RANGE[0] * pixel / unit)
            upper[self.beta] = math.log(_SIZE_RANGE[1] * (high - low).max() / unit)

        pair = [self.e1, self.e2]
        self.conformal = all(
            searched[i] and lower[i] <= _DEFAULT_E_BOUNDS[0] and upper[i] >= _DEFAULT_E_BOUNDS[1]
            for i in pair
        )
        scale[pair] = 0.7 if self.conformal else 0.3
        if self.conformal:
            lower[pair], upper[pair] = -_LARGEST_LOG_STRETCH, _LARGEST_LOG_STRETCH

        self.monotonic = self.by_margin = self.by_share = False
        self.pivot: float | None = None
        if isinstance(family, ThirdOrderFamily):
            a, b, c, d = self.shape
            scale[[a, c, d]] = 0.7, 0.1, 0.03
            self.monotonic = slot.term.model.monotonic and bool(searched[[b, c, d]].any())
            # C^2 <= 3 B D becomes a side of the box: by the margin of D, or else the share of C.
            self.by_margin = bool(self.monotonic and searched[d] and lower[d] <= 0)
            self.by_share = bool(self.monotonic and searched[c] and not searched[d])
            if self.by_margin:
                lower[d] = 0.0
            if self.by_share:
                lower[c], upper[c], scale[c] = -1.0, 1.0, 0.5
            # beta moves the point that the cubic is expanded about, which bends the valley of
            # chi-square. The terms about a fixed radius are searched instead, with the constant
            # one in beta's place; the monotonic region is the same about any radius.
            is_open = lower[c] == -np.inf and upper[c] == np.inf and upper[d] >= _WIDE_TERM
            is_open = is_open and b in self.logs and upper[b] >= math.log(_WIDE_TERM)
            is_open = is_open and constraints.lower[b] <= 0.1 / _WIDE_TERM
            is_held = not searched[a] and a not in constraints.ties
            if self.by_margin and free_size and searched[c] and is_open and is_held:
                self.pivot = math.log(size)

    def _half_light(self, values: Array) -> float:
        return self.family.flux_radius(tuple(values[self.shape].tolist()), 0.5)

    def _to_pivot(self, values: Array, pivot: float) -> None:
        b, c, d = values[self.shape[1:]].tolist()
        d, shift = max(d, c * c / (3 * b)), pivot - math.log(values[self.beta])
        rise, b, c = _shifted_cubic(b, c, d, shift)
        b = max(b, 0.1 / _WIDE_TERM)
        values[[self.beta, *self.shape[1:]]] = (
            math.exp(min(max(pivot - rise / b, -80), 80)),
            b,
            c,
            d,
        )

    def _from_pivot(self, values: Array, pivot: float) -> None:
        b, c, d = values[self.shape[1:]].tolist()
        shift = math.log(values[self.beta]) - pivot
        target = b * shift
        for _ in range(100):  # Newton's method cannot fail on a rising cubic
            rise, slope, curve = _shifted_cubic(b, c, d, shift)
            if abs(rise - target) <= 1e-14 * abs(target):
                break
            shift -= (rise - target) / max(slope, 1e-9)
        values[[self.beta, *self.shape[1:3]]] = math.exp(min(pivot + shift, 80)), slope, curve

    def encode(self, values: Array) -> None:
        if self.pivot is not None:
            self._to_pivot(values, self.pivot)
        if self.by_half_light:
            values[self.beta] *= self._half_light(values)
        if self.by_margin or self.by_share:
            _, b, c, d = self.shape
            if self.by_margin:
                values[d] -= values[c] ** 2 / (3 * values[b])
            else:
                values[c] /= math.sqrt(3 * values[b] * values[d]) or math.inf
        for index in self.logs:
            values[index] = math.log(values[index])
        if self.conformal and (modulus := math.hypot(values[self.e1], values[self.e2])):
            values[[self.e1, self.e2]] *= 2 * math.atanh(min(modulus, 0.999)) / modulus

    def decode(self, values: Array) -> None:
        for index in self.logs:
            values[index] = math.exp(values[index])
        if self.by_margin or self.by_share:
            _, b, c, d = self.shape
            if self.by_margin:
                values[d] += values[c] ** 2 / (3 * values[b])
            else:
                values[c] *= math.sqrt(3 * values[b] * values[d])
        if self.pivot is not None:
            self._from_pivot(values, self.pivot)
        if self.by_half_light:
            values[self.beta] /= self._half_light(values)
        if self.conformal and (stretch := math.hypot(values[self.e1], values[self.e2])):
            factor = math.tanh(stretch / 2) / stretch
            values[self.e1] *= factor
            values[self.e2] *= factor

    def allows(self, values: Array) -> bool:
        if not self.monotonic:
            return True
        _, b, c, d = values[self.shape]
        return c * c <= 3 * b * d * (1 + 1e-9)


class Coordinates:
    """The map between a point of the search and the values of all the parameters.

    ``scale`` is NaN for most parameters of foreign models, whose scale only their effect can tell.
    """

    def __init__(self, scene: Scene, constraints: Constraints, searched: Array) -> None:
        self.constraints, self.indices = constraints, np.flatnonzero(searched)
        box = np.array([constraints.lower, constraints.upper, np.full(searched.size, np.nan)])
        for slot in scene.slots:
            if not isinstance(slot.term, GalaxyTerm):
                for index, name in enumerate(slot.term.model.param_names, slot.values.start):
                    box[2, index] = _FOREIGN_SCALES.get(name.split("_")[0], np.nan)
        self.charts = [
            _GalaxyChart(slot, constraints, searched, box, scene.sampler)
            for slot in scene.slots
            if isinstance(slot.term, GalaxyTerm)
        ]
        self.lower, self.upper, self.scale = box[:, self.indices]
        self._limits = constraints.lower[self.indices], constraints.upper[self.indices]

    def start(self) -> Array:
        """The point of the starting values, moved into the box."""
        values = self.constraints.values.copy()
        for chart in self.charts:
            chart.encode(values)
        return np.clip(values[self.indices], self.lower, self.upper)

    def _decode(self, point: Array) -> Array:
        values = self.constraints.values.copy()
        values[self.indices] = point
        for chart in self.charts:
            chart.decode(values)
        return values

    def values(self, point: Array) -> Array | None:
        """All the parameters at a point; None if it breaks a constraint that the box lacks."""
        values = self._decode(point)
        # Rounding in a logarithm must not carry a value over its bound.
        values[self.indices] = np.minimum(
            np.maximum(values[self.indices], self._limits[0]), self._limits[1]
        )
        values = self.constraints.apply_ties(values)
        return values if all(chart.allows(values) for chart in self.charts) else None

    def tangents(self, point: Array) -> Array:
        """``[coordinate, parameter]``: how the values change along each coordinate."""
        ties, out = self.constraints.apply_ties, np.empty((point.size, self.constraints.free.size))
        here = ties(self._decode(point))
        for index, scale in enumerate(self.scale.tolist()):
            moved = point.copy()
            moved[index] += 1e-7 * ((abs(point[index]) or 1.0) if math.isnan(scale) else scale)
            out[index] = (ties(self._decode(moved)) - here) / (moved[index] - point[index])
        return out
