"""Centre, ellipse and flux radii of the light, each with its response to the noise."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..basis.geometry import axis_ratio, major_axis_angle
from .light import Ellipse, Light, ground_radius

# The weight's sigma over the half-light radius. A narrower one is pulled more by clumps, and a
# wider one by noise.
_WIDTH = 1.5


class Estimate(NamedTuple):
    """A value, and its response along the last axis."""

    value: float
    response: Array

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.response))


def _balance_terms(ellipse: Ellipse, width: float, x: Array, y: Array) -> Array:
    """Per point: a Gaussian weight times the dipole and quadrupole of a frame."""
    u, v = (offset / width for offset in ellipse.offsets(x, y))
    weight = np.exp(-0.5 * (u * u + v * v))
    return np.array([u, v, u * u - v * v, 2 * u * v]) * weight


class Shape:
    """The ellipse in which the light's weighted dipole and quadrupole vanish, and growth in it.

    For a galaxy with elliptical isophotes that is their ellipse, whatever the weight.
    """

    def __init__(self, light: Light) -> None:
        self.light, galaxy = light, light.galaxy
        psf = galaxy.observation.sampler.psf
        self.x, self.y, self.areas, self.step = light.quadrature(galaxy.model)
        values, self._respond = light.sample(self.x, self.y)
        self.masses = values * self.areas
        self.is_balanced = True
        self._set_ellipse(Ellipse.of(galaxy.sersic if galaxy.order else galaxy.model))
        size = np.nan_to_num(self.circular_radius(0.5), nan=ground_radius(light.wings, 0.5))
        self.width = max(_WIDTH * float(size), 0.7 if psf is None else 0.4 * psf.fwhm)
        if galaxy.order:
            self._set_ellipse(self._balanced())

    def _set_ellipse(self, ellipse: Ellipse) -> None:
        self.ellipse = ellipse
        self._log_radii = np.log(np.maximum(np.hypot(*ellipse.offsets(self.x, self.y)), 1e-12))
        self.__dict__.pop("_growth", None)

    def _imbalance(self, values: Array, points: Array | slice = slice(None)) -> Array:
        terms = _balance_terms(Ellipse(*values), self.width, self.x[points], self.y[points])
        return terms @ self.masses[points]

    def _slopes(self, values: Array, points: Array | slice = slice(None)) -> Array:
        steps, here = (
            1e-6 * np.array([self.width, self.width, 1, 1]),
            self._imbalance(values, points),
        )
        moved = [self._imbalance(values + step, points) for step in np.diag(steps)]
        return (np.transpose(moved) - here[:, None]) / steps

    def _balanced(self) -> Ellipse:
        """Newton's method from the Sérsic fit's ellipse, which also serves if it fails."""
        start = self.ellipse
        near = np.flatnonzero(np.hypot(*start.offsets(self.x, self.y)) < 8 * self.width)
        values, scale = np.array(start), np.array([self.width, self.width, 1, 1])
        for _ in range(30):
            slopes = self._slopes(values, near)
            if not (np.isfinite(slopes).all() and slopes.any()):
                break
            step = np.linalg.lstsq(slopes, -self._imbalance(values, near))[0]
            length = abs(step / scale).max()
            room = 0.3 * (1 - math.hypot(*values[2:]))
            values += step * min(1, room / max(length, 1e-300))
            if length < 1e-4:
                return Ellipse(*values.tolist())
            if math.hypot(*values[2:]) > 0.99:
                break
        self.is_balanced = False
        return start

    @cached_property
    def ellipse_responses(self) -> Array:
        """Rows for x, y, e1 and e2."""
        galaxy = self.light.galaxy
        if not galaxy.order:
            return self.light.responses.model[galaxy.model._nonlinear[[0, 1, 3, 4]]]
        terms = _balance_terms(self.ellipse, self.width, self.x, self.y) * self.areas
        return -np.linalg.pinv(self._slopes(np.array(self.ellipse))) @ self._respond(terms)

    @cached_property
    def axis_ratio(self) -> Estimate:
        _, _, e1, e2 = self.ellipse
        angle = math.atan2(e2, e1)
        of_modulus = np.array([math.cos(angle), math.sin(angle)]) @ self.ellipse_responses[2:]
        return Estimate(axis_ratio(e1, e2), -2 * of_modulus / (1 + math.hypot(e1, e2)) ** 2)

    @cached_property
    def position_angle(self) -> Estimate:
        _, _, e1, e2 = self.ellipse
        response = np.array([-e2, e1]) @ self.ellipse_responses[2:]
        return Estimate(major_axis_angle(e1, e2), response / max(2 * (e1 * e1 + e2 * e2), 1e-300))

    @cached_property
    def _growth(self) -> tuple[Array, Array]:
        """ln(radius), and the light within it.

        It is counted from the outside inwards, since detail finer than the PSF, which the data
        do not constrain, lies at the centre.
        """
        start = self._log_radii.min()
        place = (self._log_radii - start) / self.step
        index = place.astype(int)
        share, size = place - index, index.max() + 2
        rings = np.bincount(index, self.masses * (1 - share), size)
        rings += np.bincount(index + 1, self.masses * share, size)
        outside = np.cumsum(rings[::-1])[::-1]
        return start + self.step * (np.arange(size) - 0.5), self.light.flux - outside

    def circular_radius(self, fraction: float) -> float:
        """The outermost round-frame radius at which the enclosed light passes this fraction."""
        if not self.light.galaxy.order:
            return ground_radius(self.light.model, fraction)
        log_radii, growth = self._growth
        below = np.flatnonzero(growth < fraction * self.light.flux)
        if not self.light.flux > 0 or not below.size or below[-1] == growth.size - 1:
            return math.nan
        pair = slice(below[-1], below[-1] + 2)
        return math.exp(np.interp(fraction * self.light.flux, growth[pair], log_radii[pair]))

    def log_radius_responses(self, fractions: list[float]) -> Array:
        """The responses of the logarithms of `circular_radius`."""
        targets = np.log([self.circular_radius(fraction) for fraction in fractions])
        offsets = (self._log_radii - np.nan_to_num(targets)[:, None]) / self.step
        outside = self._respond(np.clip(offsets / 2 + 0.5, 0, 1) * self.areas)
        slopes = np.maximum(1 - abs(offsets) / 2, 0) @ self.masses / (2 * self.step)
        change = outside - (1 - np.array(fractions))[:, None] * self.light.flux_response
        return change / np.where(np.isnan(targets) | (slopes == 0), np.nan, slopes)[:, None]

    def flux_radii(self, fractions: list[float]) -> list[Estimate]:
        """Semi-major axes of the ellipses that hold these fractions of the flux."""
        q, of_q = self.axis_ratio
        radii = [self.circular_radius(fraction) / math.sqrt(q) for fraction in fractions]
        of_logs = self.log_radius_responses(fractions) - 0.5 * of_q / q
        return [Estimate(r, r * of_log) for r, of_log in zip(radii, of_logs, strict=True)]
