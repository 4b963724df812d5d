"""The flags that follow from a fit. Each is raised only when a published number is in doubt."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..fitting.model_fit import BODY_LEVEL, ModelFit
from ..fitting.orders import highest_resolved_order
from ..fitting.recipe import SourceFit
from ..fitting.screening import blank_pixels, is_correlated
from ..flags import Flags

_NARROWEST_PSF = 1.6  # FWHM in the PSF's own samples, below which it is aliased
_MOST_OUTSIDE, _MOST_MASKED = 0.1, 0.2  # shares of the flux
# Radii below this share of the FWHM are what a PSF 3% too narrow makes of a star.
_SMALLEST_SIZE, _SMALLEST_SIZE_WITHOUT_PSF = 0.15, 0.3
_FAINTEST = 10.0  # signal-to-noise ratio; below it errors are far from Gaussian
_WORST_FIT, _CHANCE = 1.5, 5.0  # chi-square per pixel, and the sigmas by which noise may pass it
_LARGEST_ERROR = 0.5  # of the flux or the radius, beyond which a first-order error means little
# A sky needs this share of blank pixels, unless the profile fits and so can be extrapolated.
_FEWEST_BLANK = 0.2
_MOST_HIDDEN, _MOST_SKY_ERROR = 0.05, 0.1  # shares of the flux
# A tilt of the sky counts when it is this significant, and its r.m.s. this share of the noise.
_TILT_SIGMA, _LEAST_TILT = 6.0, 0.2
# A component is needed when its flux is this significant, and the sum beats one Sérsic profile
# by this chi-square for each parameter that it adds.
_NEEDED_SIGMA, _NEEDED_GAIN = 2.0, 3.0


class Doubts(NamedTuple):
    """Flags, sentences that say more of them, and the components that the data do not need."""

    flags: Flags
    notes: list[str]
    needless: list[str]


def _exceeds_noise(residuals: Array, count: int, kurtosis: float) -> bool:
    count = max(count, 1)
    allowed = _WORST_FIT + _CHANCE * math.sqrt((2 + kurtosis) / count)
    return bool(residuals.dot(residuals) / count > allowed)


def _is_poor(fit: ModelFit, index: int, residual: Array, signal: Array) -> bool:
    exposure, kurtosis = fit.exposures[index], 0.0
    if exposure.photon_noise is not None:  # a few counts scatter more than a Gaussian's square
        electrons = (exposure.error * exposure.photon_noise.gain)[~exposure.mask] ** 2
        kurtosis = float(np.mean(1 / electrons))
    body = residual[abs(signal) > BODY_LEVEL]
    return _exceeds_noise(body, body.size, kurtosis) or _exceeds_noise(
        residual.ravel(), exposure.noise.n_used, kurtosis
    )


@lru_cache(maxsize=256)
def _powers(size: int) -> Array:
    """``[power, pixel]``: the offsets from the middle of an axis, to the powers 0, 1 and 2."""
    return (np.arange(size) - (size - 1) / 2) ** np.arange(3)[:, None]


def _sky_tilt(fit: ModelFit, index: int) -> float:
    """The r.m.s. of a plane in the residual's outskirts, in sigma; 0 if it is not significant."""
    exposure, signal = fit.exposures[index], fit.signal(index)
    taper, weights = 9 / (9 + signal * signal), exposure.noise.weights.reshape(signal.shape)
    rows, columns, tapered = *map(_powers, exposure.shape), taper * weights
    (total, x, xx), (y, xy, _), (yy, _, _) = rows.dot(tapered * weights).dot(columns.T).tolist()
    (level, u, _), (v, _, _), _ = rows.dot(tapered * fit.residual(index)).dot(columns.T).tolist()
    if not total > 0:
        return 0.0
    # The normal equations of the two slopes, once the level is taken out.
    x, y = x / total, y / total
    xx, xy, yy = xx / total - x * x, xy / total - x * y, yy / total - y * y
    u, v, determinant = u - x * level, v - y * level, xx * yy - xy * xy
    if not determinant > 1e-9:  # the pixels lie on a line
        return 0.0
    gain = (u * u * yy - 2 * u * v * xy + v * v * xx) / (determinant * total)
    if gain < _TILT_SIGMA**2 * exposure.noise.chi2_per_square:
        return 0.0
    return math.sqrt(gain / float(taper[~exposure.mask].sum()))


def _sky_is_uncertain(
    source: SourceFit, numbers: dict[str, float], index: int, is_poor: bool
) -> bool:
    fit, flux = source.measured, abs(numbers["flux"])
    exposure, image = fit.exposures[index], fit.images[index]
    if "level" not in (*exposure.sky.free, *exposure.sky.errors):
        return False
    # The pixels of an aperture that holds 90% of the light.
    aperture = min(math.pi * np.nan_to_num(numbers["r90"]) ** 2 * numbers["axis_ratio"], image.size)
    if numbers["sky_err"] * aperture > _MOST_SKY_ERROR * flux:
        return True
    gain = source.sersic.chi2 - fit.chi2
    if not (is_poor or gain > _NEEDED_GAIN * (fit.n_parameters - source.sersic.n_parameters) > 0):
        return False
    # What the flux would lose if the darkest tenth of the image were all sky.
    hidden = np.percentile(image[~exposure.mask], 10) * aperture
    n_blank = np.count_nonzero(blank_pixels(fit, index))
    return bool(n_blank < _FEWEST_BLANK * exposure.noise.n_used or hidden > _MOST_HIDDEN * flux)


def _needless(source: SourceFit, parts: dict[str, dict[str, float]]) -> list[str]:
    names = [name for name, own in parts.items() if own["flux"] < _NEEDED_SIGMA * own["flux_err"]]
    if parts and not names and source.lowest is not source.sersic:
        lowest, sersic = source.lowest, source.sersic
        weight = lowest.exposures[0].noise.chi2_per_square * lowest.error_scale**2
        added = max(lowest.n_parameters - sersic.n_parameters, 1)
        if (sersic.chi2 - lowest.chi2) / weight < _NEEDED_GAIN * added:
            names = [min(parts, key=lambda name: parts[name]["flux"])]
    return names


def _search_doubts(source: SourceFit) -> tuple[Flags, list[str]]:
    """Of the searches whose results are published. A star's profile is not."""
    fit, flags, notes = source.fit, Flags(0), []
    published = {"Sérsic fit": source.sersic, "fit": source.measured}
    if source.recipe.anchor or not fit.order:
        published["fit"] = fit
    if published["fit"] is source.sersic:
        del published["fit"]
    for label, each in () if source.is_point else published.items():
        # One profile on a bound is no surprise where several were asked for.
        is_minor = each is source.sersic and len(fit.own) > len(each.own)
        flags |= Flags.NOT_CONVERGED * (not each.converged and not is_minor)
        if names := [name for name in each.at_bounds if not name.startswith("neighbor ")]:
            flags |= Flags.AT_BOUND * (not is_minor)
            notes.append(f"In the {label}, {' and '.join(names)} ended on a bound.")
            if "n" in names and each.own[0].profile.n > 4 and not is_minor:
                notes.append('A nucleus may have raised the index; try model="sersic+point".')
    return flags | Flags.LOST_RANK * (fit.lost_rank > 0.5 and fit.order > 0), notes


def doubts(
    source: SourceFit,
    numbers: dict[str, float],
    parts: dict[str, dict[str, float]],
    index: int,
    is_balanced: bool,
) -> Doubts:
    """For one exposure. ``numbers`` are the source's measurements, and ``parts`` a sum's."""
    fit, is_point = source.fit, source.is_point
    exposure, image = fit.exposures[index], source.measured.images[index]
    residual, psf = fit.residual(index), exposure.psf
    flux, radius = numbers["flux"], numbers["half_light_radius"]
    signal = fit.signal(index) if fit is source.measured else fit.in_sigmas(image, index)
    is_poor = _is_poor(fit, index, residual, signal)
    seen, has_mask = float(image.sum()), exposure.noise.n_used < image.size
    is_noise_described = exposure.correlation is not None or exposure.covariance is not None
    smallest = _SMALLEST_SIZE_WITHOUT_PSF if psf is None else _SMALLEST_SIZE * exposure.resolution
    is_unresolved = is_point or (radius < smallest and not parts)
    is_sized = is_balanced and numbers["half_light_radius_err"] < _LARGEST_ERROR * radius
    tilt = 0.0 if fit.skies[index].is_tilted else _sky_tilt(source.lowest, index)
    needless = _needless(source, parts)
    outside = source.measured.total_flux(exposure.band) * exposure.factor - seen
    conditions = {
        Flags.UNDERSAMPLED: (psf is not None and psf.fwhm * psf.oversampling < _NARROWEST_PSF)
        or (fit is not source.measured and fit.order > highest_resolved_order(source.lowest)),
        Flags.TRUNCATED: not is_point and outside > _MOST_OUTSIDE * abs(flux) * exposure.factor,
        Flags.UNRESOLVED: is_unresolved,
        Flags.MUCH_MASKED: has_mask and image[exposure.mask].sum() > _MOST_MASKED * abs(seen),
        Flags.SKY_UNCERTAIN: not is_point and _sky_is_uncertain(source, numbers, index, is_poor),
        Flags.LOW_SIGNAL: not flux > 0 or source.measured.signal_in(exposure.band) < _FAINTEST,
        Flags.POOR_FIT: is_poor,
        Flags.CORRELATED_NOISE: not is_noise_described
        and is_correlated(residual, blank_pixels(fit, index), least=0.1),
        Flags.UNSTABLE: not (
            numbers["flux_err"] < _LARGEST_ERROR * flux and (is_sized or is_unresolved or parts)
        ),
        Flags.SKY_GRADIENT: tilt > _LEAST_TILT,
        Flags.NEEDLESS_COMPONENT: bool(needless),
    }
    flags, notes = _search_doubts(source)
    if conditions[Flags.SKY_GRADIENT]:
        notes.append(f'The sky is tilted, by {tilt:.2f} sigma r.m.s.; fit it with sky="plane".')
    notes += [f"The data do not need the component {name!r}." for name in needless]
    return Doubts(
        flags | sum(flag for flag, is_set in conditions.items() if is_set), notes, needless
    )
