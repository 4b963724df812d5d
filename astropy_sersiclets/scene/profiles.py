"""Plain Sérsic profiles on a rough sampler, which one kernel draws with their derivatives."""

import math
from functools import cache

import numpy as np

from .._lazy import compiled
from .._types import Array
from ..basis.sersic import sersic_b
from ..imaging.convolved import PaddedGrid
from .component import INDEX_BOUNDS, SERSIC_BASIS, Component
from .exposure import Exposure

kernels = compiled("scene.profile_kernels")

_DEGREE = 22  # gives ln(b) to 1e-11


@cache
def log_b_series() -> Array:
    """An offset and a factor that map ln(n) onto (-1, 1), and then ln(b) as a polynomial there."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda logs: np.log([sersic_b(math.exp(each)) for each in logs]),
        _DEGREE,
        np.log(INDEX_BOUNDS),
    )
    return np.array([*series.mapparms(), *np.polynomial.chebyshev.cheb2poly(series.coef)])


def rough_grid(component: Component, exposure: Exposure) -> PaddedGrid | None:
    """The grid to draw a profile or a point on; None unless both are of the kind for that."""
    sampler, (x, y, *_, shape) = exposure.sampler, component.geometry
    if not sampler.is_rough or sampler.psf is None or sampler.factor or exposure.affine:
        return None
    is_plain = component.basis == SERSIC_BASIS and INDEX_BOUNDS[0] <= shape[0] <= INDEX_BOUNDS[1]
    if not (component.basis.is_defined(component.geometry) and (is_plain or component.is_point)):
        return None
    grid = sampler.grid_for((x, y))
    return grid if grid.is_small else None


def rough_profile(component: Component) -> Array:
    """A galaxy as the kernels take it."""
    x, y, beta, e1, e2, (n,) = component.geometry
    return np.array([x, y, beta * 2**n, e1, e2, n], float)


def draw_terms(profile: Array, grid: PaddedGrid, out: Array) -> None:
    """Write as many of the terms of `profile_kernels` as there is room for."""
    room = grid.room(is_single=True)
    split, nodes = kernels.sample_terms(profile, log_b_series(), grid.lattice, grid.fft_shape, room)
    grid.blur(room, split, nodes, out)
