"""Integrals of a basis along the radius."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..backends import CPU
from ..basis.family import ClosedFormFamily, Family, Shape
from ..basis.geometry import Geometry
from ..basis.modes import Basis
from ..basis.numerical import SCAN, NumericalFamily
from ..basis.sersic import SersicFamily
from ..exceptions import DivergentMomentsError

# Rings reach inwards until they hold this share of the light per e-fold, and outwards until the
# highest mode has fallen by so many e-folds.
_INNERMOST_SHARE, _OUTERMOST_FALL = 1e-6, 16.0
# Steps in ln(radius) that integrate an envelope to 1e-6: the most, and the most over the index.
_LONGEST_STEP, _STEP_PER_INDEX = 0.3, 0.2
_LOG_SMALLEST = -700.0
_INDEX_RATIO = 1.03
_TABLE_STEP = 0.05  # in ln(n)

# An array that depends smoothly on the values of a basis' shape.
OfShape = Callable[[Basis, Shape], Array]


@lru_cache(maxsize=256)
def _unit_flux(family: Family, shape: Shape) -> float:
    if isinstance(family, ClosedFormFamily):
        log_norm = family.lowest_log_norm(shape)
    else:
        log_norm = CPU.recurrences(family, 0, [shape])[0].log_norm[0]
    return math.exp(log_norm) / math.sqrt(2 * math.pi) * family.area(shape)


def lowest_mode_flux(family: Family, geometry: Geometry) -> float:
    """The total flux of the lowest mode."""
    return _unit_flux(family, geometry.shape) * geometry.beta ** (1 if family.normalized else 2)


class Rings(NamedTuple):
    """Nodes ``t = ln(rho)`` of a radial rule, and their widths."""

    t: Array
    widths: Array


def _numerical_rings(family: NumericalFamily, shape: Shape, n_max: int, power: float) -> Rings:
    t, log_weight = family.quadrature(shape, n_max, power)
    t, log_weight = t[log_weight > _LOG_SMALLEST], log_weight[log_weight > _LOG_SMALLEST]
    return Rings(t, np.exp(log_weight - 2 * t - power * family.radial(t, shape)[0]))


def exact_rings(basis: Basis, shape: Shape) -> Rings:
    """A rule that integrates the light of any mode to rounding."""
    family = basis.family
    if isinstance(family, NumericalFamily):
        return _numerical_rings(family, shape, basis.n_max, 1.0)
    core, steepness = family.resolution(shape)
    step = 0.1 / (max(steepness, 1) * (1 + 0.1 * basis.n_max))
    t = np.arange(math.log(1e-7 * core), 150, step)
    t = t[: np.flatnonzero(family.radial(t, shape)[0] > _LOG_SMALLEST)[-1] + 1]
    return Rings(t, np.full(t.size, step))


def _innermost(light: Array) -> float:
    """The first ring's ln(radius), from the logarithm of the light per e-fold along `SCAN`."""
    return float(SCAN[np.argmax(light > light.max() + math.log(_INNERMOST_SHARE))])


@lru_cache(maxsize=1024)
def _light_range(family: Family, shape: Shape, n_max: int) -> tuple[float, float]:
    log_envelope, variable = family.radial(SCAN, shape)
    light = log_envelope + 2 * SCAN
    highest = light + n_max * np.maximum(SCAN, np.log(variable + 1e-300))
    outer = SCAN[np.flatnonzero(highest > highest.max() - _OUTERMOST_FALL - n_max)[-1] + 1]
    return _innermost(light), float(outer)


@lru_cache(maxsize=64)
def light_rings(family: Family, shape: Shape, n_max: int) -> Rings:
    """A lean rule, which integrates the light of modes up to this order to about 1e-5."""
    if isinstance(family, NumericalFamily):
        inner = _innermost(family.radial(SCAN, shape)[0] + 2 * SCAN)
        try:
            t, widths = _numerical_rings(family, shape, n_max, 1.0)
        except DivergentMomentsError:  # only the modes' squares are finite, so stop where they do
            t, widths = _numerical_rings(family, shape, n_max, 2.0)
        return Rings(t[t > inner], widths[t > inner])
    # A slightly higher index has a slightly wider range, which other galaxies can then share.
    is_rounded = isinstance(family, SersicFamily) and family.b is None
    rounded = (_INDEX_RATIO ** math.ceil(math.log(n, _INDEX_RATIO)) for n in shape)
    inner, outer = _light_range(family, tuple(rounded) if is_rounded else shape, n_max)
    step = min(_LONGEST_STEP, _STEP_PER_INDEX / family.resolution(shape).steepness)
    step /= 1 + n_max / 16
    # Whole multiples of the step, so that the rule is smooth in the shape.
    t = step * np.arange(math.floor(inner / step), math.ceil(outer / step) + 1)
    return Rings(t, np.full(t.size, step))


class RelativeModes(NamedTuple):
    """The radial parts of the modes over the lowest one, on `light_rings`.

    ``values[m, k, ring]`` and ``slopes``, their derivatives by ``t``, are multiplied by ``light``:
    the lowest mode's share of its flux per e-fold of radius. That keeps them finite.
    """

    values: Array
    slopes: Array
    light: Array
    widths: Array


@lru_cache(maxsize=16)
def relative_modes(family: Family, shape: Shape, n_max: int) -> RelativeModes:
    """See `RelativeModes`."""
    from .kernels import polynomial_table

    t, widths = light_rings(family, shape, n_max)
    (recurrence,) = CPU.recurrences(family, n_max, [shape])
    log_envelope, variable = family.radial(t, shape)
    gradient = family.envelope_gradient(t, shape, log_envelope)
    variable_slope = np.ascontiguousarray(family.variable_gradient(variable, gradient)[0])
    log_light = log_envelope + 2 * t + math.log(2 * math.pi / family.area(shape))
    table = polynomial_table(t, log_light, variable, variable_slope, *recurrence, family.smooth)
    return RelativeModes(table[0], table[1], table[0, 0, 0], widths)


def mode_fluxes(basis: Basis, geometry: Geometry) -> Array:
    """The total flux of each mode."""
    lowest = lowest_mode_flux(basis.family, geometry)
    if not basis.n_max:
        return np.array([lowest])
    table = np.zeros((basis.n_max + 1, basis.n_max + 1, 2))
    if isinstance(basis.family, SersicFamily):  # the Laplace transform of a Laguerre polynomial
        order = 2 * basis.family.sersic_index(geometry.shape)
        gains = (-math.sqrt((k + order) / (k + 1)) for k in range(basis.n_max))
        table[0, :, 0] = list(accumulate(gains, mul, initial=1.0))
    else:
        modes = relative_modes(basis.family, geometry.shape, basis.n_max)
        table[0, :, 0] = modes.values[0] @ modes.widths
    return basis.from_table(table) * (lowest / table[0, 0, 0])


@lru_cache(maxsize=1024)
def _table_about(function: OfShape, basis: Basis, node: int) -> Array:
    """A function at the four tabulated indices about an interval, along a last axis."""
    indices = (math.exp(_TABLE_STEP * (node + offset)) for offset in range(-1, 3))
    return np.stack([function(basis, (n,)) for n in indices], axis=-1)


def tabulated(function: OfShape, basis: Basis, n: float) -> Array:
    """A function of a Sérsic basis' index, by cubic interpolation between values that are kept."""
    node, s = divmod(math.log(n) / _TABLE_STEP, 1)
    a, b, c = s + 1, s - 1, s - 2
    weights = -s * b * c / 6, a * b * c / 2, -a * s * c / 2, a * s * b / 6
    return _table_about(function, basis, int(node)) @ weights
