"""Integrals of a basis along the radius, and its likeness to Sérsic's law."""

import math
from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..backends import CPU
from ..basis.modes import Basis
from ..basis.numerical import NumericalFamily
from ..basis.sersic import sersic_b


def sersic_flux_per_amplitude(n: float, circular_radius: float) -> float:
    """Total flux of a Sérsic profile whose brightness is 1 at this half-light radius."""
    b = sersic_b(n)
    log_shape = b - 2 * n * math.log(b) + math.lgamma(2 * n)
    return 2 * math.pi * n * circular_radius**2 * math.exp(log_shape)


def ground_flux(basis: Basis, beta: float, shape: Sequence[float]) -> float:
    """Total flux of the lowest mode."""
    (recurrence,) = CPU.recurrences(basis.family, 0, [tuple(shape)])
    peak = math.exp(recurrence.log_norm[0]) / math.sqrt(2 * math.pi)
    return peak * basis.family.area(tuple(shape)) * beta ** (1 if basis.family.normalized else 2)


def radial_rule(basis: Basis, shape: Sequence[float]) -> tuple[Array, Array]:
    """Nodes ``t = ln(rho)`` and their widths, which integrate the light of any mode."""
    family, shape = basis.family, tuple(shape)
    if isinstance(family, NumericalFamily):
        t, log_weight = family.quadrature(shape, basis.n_max, 1.0)
        t, log_weight = t[log_weight > -700], log_weight[log_weight > -700]
        return t, np.exp(log_weight - 2 * t - family.radial(t, shape)[0])
    core, steepness = family.resolution(shape)
    step = 0.1 / (max(steepness, 1) * (1 + 0.1 * basis.n_max))
    t = np.arange(math.log(1e-7 * core), 150, step)
    t = t[: np.flatnonzero(family.radial(t, shape)[0] > -700)[-1] + 1]
    return t, np.full(t.size, step)


def similar_index(basis: Basis, shape: Sequence[float]) -> float:
    """The Sérsic index with the lowest mode's ratio of the radii of 80% and 20% of the light."""
    from scipy.optimize import brentq
    from scipy.special import gammaincinv

    inner, outer = (basis.family.flux_radius(tuple(shape), f) for f in (0.2, 0.8))

    def excess(n: float) -> float:
        ratio = gammaincinv(2 * n, 0.8) / gammaincinv(2 * n, 0.2)
        return n * math.log(ratio) - math.log(outer / inner)

    return 0.02 if excess(0.02) > 0 else 50.0 if excess(50) < 0 else brentq(excess, 0.02, 50)
