"""The prior on the modes: a galaxy is expected to be close to its lowest mode.

Write the light as the lowest mode times ``1 + delta``. Chi-square gains

    (1 / s**2) * integral of W <delta**2 + (l_r d delta/d ln r)**2 + (l_phi d delta/d phi)**2>

over ``ln r``, with the mean of delta left free. W is 1 where the lowest mode has light, and
falls as the square of that light at the centre and in the wings. There the prior bounds the
light that the modes add rather than its ratio, so a model stays sane at any radius.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from ..basis.family import Shape
from ..basis.geometry import Geometry
from ..basis.modes import Basis, polar_indices
from ..basis.sersic import SersicFamily
from ..scene.radial import lowest_mode_flux, relative_modes, tabulated
from .problem import Prior

# Departures are alike over this many e-folds of radius, and this many radians.
RADIAL_LENGTH, ANGULAR_LENGTH = 0.5, 0.5
# W falls where an e-fold of radius holds less than this share of the flux.
FAINT_SHARE = 0.05
# Lopsided light in the wings is more often the background's than the galaxy's.
FAINT_LOPSIDED_SHARE = 0.025
RADIAL, ANGULAR, COLOR = range(3)
# Up to this order and index, a table gives the prior to a thousandth.
_TABULATED_ORDER, _TABULATED_INDEX = 4, 5.0
_TABULATED_FAMILY = SersicFamily(smooth=True)


class Spread(NamedTuple):
    """``s`` of the modes with m = 0, of the others, and of the differences between bands."""

    radial: float
    angular: float
    color: float


class ModeExpectation(NamedTuple):
    """``fluxes`` gives the scale of each component that has modes, in each band."""

    spread: Spread
    fluxes: Mapping[str, tuple[float, ...]]
    adapts: bool = False  # whether the evidence sets the spread


@cache
def _penalized_modes(basis: Basis) -> Array:
    """Which polar modes the basis holds, less the lowest."""
    share = np.square(basis.to_polar(np.eye(basis.size))).sum(axis=0)
    return np.flatnonzero(share > 0.5)[1:]


@lru_cache(maxsize=16)
def _penalty_rows(basis: Basis, shape: Shape) -> Array:
    """``[row, mode]``: the integral is the square of this times the coefficients over the first."""
    family, size = basis.family, basis.n_max + 1
    modes = relative_modes(family, shape, basis.n_max)
    shares = np.full((size, 1, modes.light.size), FAINT_SHARE)
    # Outwards, from 0 to 1 about the ring that holds half of the light.
    outer = np.cumsum(modes.light * modes.widths) - 0.5 * modes.light * modes.widths
    shares[1:] += (FAINT_LOPSIDED_SHARE - FAINT_SHARE) * outer
    weight = np.sqrt(modes.widths / (modes.light**2 + shares**2))
    around = np.hypot(1, ANGULAR_LENGTH * np.arange(size))[:, None, None]
    table = np.concatenate(
        [modes.values * around * weight, modes.slopes * RADIAL_LENGTH * weight], 2
    )
    if not family.smooth:  # the paper's form starts each m at polynomial m
        table = np.array([np.roll(own, -m, axis=0) for m, own in enumerate(table)])
    # A triangular factor has one row for each mode; and without its first row, the mean is free.
    factors = np.asarray(np.linalg.qr(table.transpose(0, 2, 1), mode="r"))
    factors *= np.where(np.diagonal(factors, axis1=1, axis2=2) < 0, -1, 1)[:, :, None]
    l, m = polar_indices(basis.n_max).T
    rows, k = _penalized_modes(basis), l - abs(m)
    polar = factors[abs(m[rows, None]), k[rows, None], k] * (m[rows, None] == m)
    return basis.from_polar(polar.T).T


def _tabulated_rows(basis: Basis, shape: Shape) -> Array:
    """`_penalty_rows`. Those that a catalogue asks for at every step are interpolated."""
    is_usual = basis.n_max <= _TABULATED_ORDER
    if not (is_usual and basis.family == _TABULATED_FAMILY and shape[0] < _TABULATED_INDEX):
        return _penalty_rows(basis, shape)
    return tabulated(_penalty_rows, basis, shape[0])


@cache
def _band_mixtures(n_bands: int) -> Array:
    """Rows for the mean over the bands, and then for orthonormal differences from it."""
    from scipy.linalg import helmert

    return np.vstack([np.full(n_bands, 1 / n_bands), helmert(n_bands)])


class ModePrior(Prior):
    """The prior of one component, in all the bands. ``groups`` says which spread each row has.

    ``geometry`` and ``coefficients[band]`` are places in the vector of parameters.
    """

    def __init__(
        self,
        basis: Basis,
        geometry: Array,
        coefficients: Array,
        free: Array,
        fluxes: Sequence[float],
        spread: Spread,
    ) -> None:
        self.basis, self.geometry, self.coefficients = basis, geometry, coefficients.ravel()
        self.reads = geometry[[n not in ("x_0", "y_0", "e1", "e2") for n in basis.geometry_names]]
        self.mixtures, polar = _band_mixtures(len(fluxes)) / fluxes, _penalized_modes(basis)
        own = np.where(polar_indices(basis.n_max)[polar, 1] == 0, RADIAL, ANGULAR)
        self.groups = np.concatenate([own, np.full(own.size * (len(fluxes) - 1), COLOR)])
        share = np.square(basis.to_polar(np.eye(basis.size)[free[coefficients[0]]])).sum(axis=0)
        self.freedom = np.tile(share[polar], len(fluxes))  # 0 for a row whose mode is held
        self.scales = 1 / np.array(spread)[self.groups, None]

    def rows(self, values: Array) -> tuple[Array, Array]:
        geometry = Geometry.from_values(values[self.geometry].tolist())
        rows = _tabulated_rows(self.basis, geometry.shape)
        mixtures = self.mixtures * lowest_mode_flux(self.basis.family, geometry)
        block = (mixtures[:, None, :, None] * rows[:, None]).reshape(self.groups.size, -1)
        matrix = np.zeros((self.groups.size, values.size))
        matrix[:, self.coefficients] = block * self.scales
        return matrix, np.zeros(self.groups.size)


# The population: the median of each spread, the scatter of its logarithm, and the correlations.
TYPICAL_SPREAD = Spread(0.12, 0.15, 0.04)
_SPREAD_SCATTER = np.array([0.9, 0.9, 1.0])
_SPREAD_CORRELATION = np.array([[1.0, 0.6, 0.4], [0.6, 1.0, 0.4], [0.4, 0.4, 1.0]])
SPREAD_COVARIANCE = _SPREAD_CORRELATION * np.outer(_SPREAD_SCATTER, _SPREAD_SCATTER)
_SPREAD_PRECISION = np.linalg.inv(SPREAD_COVARIANCE)
FAINT = 30.0  # the signal-to-noise ratio below which an image says nothing of the spread
# Light cannot fall by more than all of itself. What asks for more is no part of the galaxy.
_LARGEST_SPREAD = 0.8


def check_regularization(regularization: Any) -> float | None:
    """The ``s`` that a user gave, or None for ``"auto"`` and for None."""
    if regularization is None or (isinstance(regularization, str) and regularization == "auto"):
        return None
    is_number = isinstance(regularization, Real) and not isinstance(regularization, bool)
    if not (is_number and 0 < regularization < math.inf):
        raise ValueError(
            'regularization must be "auto", None, or the expected departure from a Sérsic '
            f"profile, such as 0.2, not {regularization!r}"
        )
    return float(regularization)


def starting_spread(strength: float | None) -> Spread:
    """That of a given ``s``, or else the population's."""
    if strength is None:
        return TYPICAL_SPREAD
    return Spread(strength, strength, strength * TYPICAL_SPREAD.color / TYPICAL_SPREAD.radial)


def likeliest_spread(
    spread: Spread, groups: Array, freedom: Array, mean: Array, covariance: Array
) -> Spread:
    """The spread with the most evidence, given the population.

    ``mean`` and ``covariance`` are the posterior of the prior's rows under ``spread``. The fit is
    linear about it, so any other spread only rescales those rows.
    """
    start, typical, precision = np.log(spread), np.log(TYPICAL_SPREAD), _SPREAD_PRECISION
    logs, counts = start.copy(), np.bincount(groups, freedom, len(spread))
    known, identity = np.column_stack([covariance, mean]), np.eye(groups.size)
    for _ in range(20):
        weights = np.exp(2 * (start - logs))[groups]
        posterior = lapack.dgesv(identity + covariance * (weights - 1), known)[2]
        squares = np.bincount(groups, weights * posterior[:, -1] ** 2, len(spread))
        measured = counts - np.bincount(groups, weights * posterior.diagonal(), len(spread))
        # MacKay's condition: the penalty equals the number of modes that the data measure.
        slope = squares - measured - precision @ (logs - typical)
        step = lapack.dgesv(np.diag(squares + np.maximum(measured, 0)) + precision, slope)[2]
        before, logs = logs, np.minimum(logs + step.clip(-1, 1), math.log(_LARGEST_SPREAD))
        if abs(logs - before).max() < 0.05:
            break
    return Spread(*np.exp(logs).tolist())
