"""The source as a point, and the evidence that it is one."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..imaging.psf import core_sigma
from ..scene.component import Component
from .minimize import Solver, fit_model
from .model_fit import ModelFit
from .objective import Objective
from .search import Stopping
from .shape_prior import log_size_density

# No PSF is known better than this, as a share of its width.
_LEAST_PSF_ERROR = 0.015
# A source is called a point when that is this much likelier, as a logarithm. Faint galaxies
# outnumber stars.
POINT_EVIDENCE = 1.0
# Noise lets a Sérsic profile beat a point by less than this chi-square, all but once in 10,000.
_CHANCE_GAIN = 22.0
# Beyond this many FWHM a source is no point, and the place of one is not worth a search.
COMPACT = 1.0
_LOG_SIZES = np.linspace(math.log(0.03), math.log(10.0), 40)
_SIZE_SHARES = np.exp(log_size_density(_LOG_SIZES))
_SIZE_SHARES /= _SIZE_SHARES.sum()
# The variance along an axis that a disc of each size, in FWHM, adds to the PSF's.
_VARIANCES = 3.5 * np.exp(2 * _LOG_SIZES)
# What `broadening` makes of that. It is linear in the variance only while that is small.
_BROADENINGS = _VARIANCES / (1 + _VARIANCES / 2)


class PointFit(NamedTuple):
    """``evidence`` is the logarithm of the Bayes factor of a point over a galaxy."""

    fit: ModelFit
    evidence: float

    @property
    def is_point(self) -> bool:
        return self.evidence > POINT_EVIDENCE


def _laplacian(image: Array) -> Array:
    out = np.zeros(image.shape)
    sides = image[:-2, 1:-1] + image[2:, 1:-1] + image[1:-1, :-2] + image[1:-1, 2:]
    out[1:-1, 1:-1] = sides - 4 * image[1:-1, 1:-1]
    return out


def broadening(point: ModelFit) -> tuple[float, float]:
    """How much the source's variance exceeds the first PSF's, as a share of that; and the error."""
    linear, widths = point.linearized, []
    square, along, shared = 0.0, 0.0, np.zeros(linear.n_linear)
    for index, (exposure, image) in enumerate(zip(point.exposures, point.images, strict=True)):
        assert exposure.psf is not None
        scale = 1.0 if exposure.affine is None else exposure.affine.scale
        widths.append(core_sigma(exposure.psf) / scale)
        miss = np.where(exposure.mask, 0.0, exposure.data - point.expected(index))
        pair = np.array([0.5 * (widths[0] * scale) ** 2 * _laplacian(image), miss])
        pair = exposure.noise.whiten(pair.reshape(2, -1))
        own, theirs = (pair @ pair[0]).tolist()
        square, along = square + own, along + theirs
        shared += linear.axes(index, pair[:1])[: linear.n_linear, 0]
    square -= float(shared @ shared)
    if not square > 0:
        return 0.0, math.inf
    return along / square, point.error_scale / math.sqrt(square)


def _evidence(point: ModelFit, sersic: ModelFit, psf_error: float) -> float:
    if not max(point.own[0].coefficients.ravel().tolist()) > 0:
        return 0.0
    excess, error = broadening(point)
    error = math.hypot(error, 2 * psf_error)
    gains = _BROADENINGS * (excess - _BROADENINGS / 2) / error**2
    best = gains.item(gains.argmax())
    evidence = -(best + math.log(_SIZE_SHARES.dot(np.exp(gains - best))))
    # A faint host round a bright point hardly broadens it, but shows in chi-square.
    weight = sersic.exposures[0].noise.chi2_per_square * sersic.error_scale**2
    allowed = _CHANCE_GAIN + (2 * psf_error * point.signal_to_noise) ** 2
    return min(evidence, (allowed - (point.chi2 - sersic.chi2) / weight) / 2)


def fit_point(sersic: ModelFit) -> PointFit | None:
    """A point in the place of a fitted galaxy, among the same neighbours; None without PSFs."""
    errors = [exposure.psf.error for exposure in sersic.exposures if exposure.psf is not None]
    if len(errors) < len(sersic.exposures):
        return None
    galaxy, center = sersic.own[0], ("x_0", "y_0")
    point = Component.point(galaxy.geometry.x_0, galaxy.geometry.y_0, galaxy.name)
    point = point.changed(bounds={n: galaxy.bounds[n] for n in galaxy.bounds.keys() & center})
    is_compact = galaxy.radius() < COMPACT * sersic.exposures[0].resolution
    point = point.holding(name for name in center if not (is_compact and galaxy.is_free(name)))
    neighbors = [neighbor.with_geometry_held() for neighbor in sersic.neighbors]
    # With the galaxy's weights, so that the two chi-squares can be compared.
    exposures = [each.with_fixed_errors() for each in sersic.exposures]
    objective = Objective(modes=sersic.objective.modes)
    fit = fit_model(exposures, [point, *neighbors], objective, Solver(stopping=Stopping(0.01, 20)))
    return PointFit(fit, _evidence(fit, sersic, max(errors[0], _LEAST_PSF_ERROR)))
