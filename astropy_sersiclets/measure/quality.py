"""The flags that follow from a fit's images and measurements."""

import math
from typing import Any

import numpy as np

from .._types import Array
from ..flags import Flags
from ..imaging.sampler import Sampler
from .light import ground_radius
from .shape import Shape

_NARROWEST_PSF = 1.6  # FWHM in the PSF's own samples


def resolution(sampler: Sampler) -> float:
    """The FWHM of the PSF, or without one the side of a pixel."""
    return 1.0 if sampler.psf is None else max(sampler.psf.fwhm, 1.0)


def highest_resolved_order(sersic: Any, fwhm: float, n_pixels: float = math.inf) -> int:
    """The highest order with no more modes than the galaxy has independent patches.

    The galaxy is the ellipse that holds 90% of a Sérsic model's light, and a patch is the area
    of half the square of the PSF's FWHM, or of two pixels if that is larger.
    """
    area = min(math.pi * ground_radius(sersic, 0.9) ** 2, n_pixels)
    return max(int(math.sqrt(area / max(0.5 * fwhm**2, 2.0))) - 1, 0)


def _neighbor_correlation(whitened: Array, blank: Array) -> tuple[float, int]:
    """How much more adjacent blank pixels agree than those 4 apart, and how many pairs tell."""

    def half_mean_square(lag: int) -> tuple[float, int]:
        steps = [
            (image[lag:] - image[:-lag])[good[lag:] & good[:-lag]]
            for image, good in ((whitened, blank), (whitened.T, blank.T))
        ]
        squares = np.square(np.concatenate(steps))
        return (float(np.median(squares)) if squares.size else 0.0), squares.size

    (near, n_near), (far, count) = half_mean_square(1), half_mean_square(4)
    return (1 - near / far if n_near and far > 0.01 else 0.0), count


def quality_flags(shape: Shape, numbers: dict[str, float], model_image: Array) -> Flags:
    """``model_image`` is without sky, and ``numbers`` are those of ``measure``."""
    light, galaxy = shape.light, shape.light.galaxy
    observation = galaxy.observation
    noise, psf = observation.noise, observation.sampler.psf
    used = noise.used.reshape(model_image.shape)
    residual = np.where(used, observation.data - galaxy.sky - model_image, 0.0)
    signal, residual = noise.whiten(np.array([model_image.ravel(), residual.ravel()]))
    wings, flux, fwhm = light.wing_image, numbers["flux"], resolution(observation.sampler)
    wing_flux = light.wings._ground_flux(light.wings.parameters.copy())
    levels = abs(wings.ravel()) * noise.weights
    body, blank = noise.used & (levels > 1), noise.used & (levels < 0.5)
    radius, radius_err = numbers["half_light_radius"], numbers["half_light_radius_err"]
    correlation, n_pairs = _neighbor_correlation(
        residual.reshape(used.shape), blank.reshape(used.shape)
    )
    sersic_radius = ground_radius(galaxy.sersic, 0.5) / math.sqrt(numbers["axis_ratio"])
    sky_flux_err = numbers["sky_err"] * light.trust.sum()

    def exceeds_noise(pixels: Array) -> bool:
        count = max(int(pixels.sum()), 1)
        return np.square(residual[pixels]).sum() / count > 1.5 + 5 * math.sqrt(2 / count)

    is_poor = exceeds_noise(body) or exceeds_noise(noise.used)
    # A profile that fits can be extrapolated to the sky; any other needs blank pixels.
    needs_blank = is_poor or galaxy.wings.bright_level is not None
    # What the flux would lose if the darkest tenth of the image were all sky.
    hidden_flux = np.percentile(wings[used], 10) * light.trust.sum()
    lacks_blank = np.count_nonzero(blank) < 0.2 * noise.n_used or hidden_flux > 0.05 * abs(flux)
    conditions = {
        Flags.UNDERSAMPLED: galaxy.order > highest_resolved_order(galaxy.sersic, fwhm, noise.n_used)
        or (psf is not None and psf.fwhm * psf.oversampling < _NARROWEST_PSF),
        Flags.TRUNCATED: wing_flux - wings.sum() > 0.1 * abs(flux),
        Flags.UNRESOLVED: np.fmin(radius, sersic_radius) < max(0.15 * fwhm, 0.3 * (psf is None)),
        Flags.MUCH_MASKED: wings[~used].sum() > 0.2 * abs(wings.sum()),
        Flags.SKY_UNCERTAIN: galaxy.sky_is_fitted
        and (
            (needs_blank and lacks_blank)
            or sky_flux_err > 0.1 * abs(flux)
            or galaxy.sky != galaxy.wings.sky
        ),
        Flags.LOW_SIGNAL: not flux > 0 or signal @ signal < 10**2,
        Flags.POOR_FIT: is_poor,
        Flags.CORRELATED_NOISE: correlation > 0.1 + 12 / math.sqrt(max(n_pairs, 1)),
        Flags.UNSTABLE: not (
            shape.is_balanced
            and radius_err < 0.5 * radius
            and numbers["flux_err"] < 0.5 * flux
            and 0.4 * wing_flux < flux < 2.5 * wing_flux
        ),
    }
    return Flags(sum(flag for flag, is_set in conditions.items() if is_set))
