"""Telling a galaxy's neighbours from its own arms and clumps.

One image cannot always decide that, so the rules lean towards leaving light to the galaxy.
Each segment is judged against the galaxy's light at the same radius and on the opposite side,
in the frame of a Sérsic fit that was made with all the segments masked.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..basis.geometry import SersicProfile
from ..fitting.minimize import Solver, fit_model
from ..fitting.model_fit import ModelFit
from ..fitting.points import broadening
from ..fitting.search import Stopping
from ..scene.component import Component
from ..scene.exposure import Exposure
from ..scene.sky import Sky
from .detection import SIGNIFICANT_PEAK, Detection

_ROUGH = Solver(stopping=Stopping(1.0, 15, 1e-3))
_FEWEST_PIXELS = 50  # for that fit
_BODY = 3.0  # half-light radii within which a peak is taken to be the galaxy's own
_SMOOTH = 0.06  # the typical share by which an early type's light varies along an ellipse
_LARGE = 5.0  # FWHM; an early type must be this large for its smoothness to show
_GLOW = 6.0  # sigma of the smoothed image, above its darkest part
_CORE = 1.5  # half-light radii that the margins of masks do not enter
# A peak's height over the galaxy's light there: noise on the wings makes lower ones; knots in
# arms reach the second, and never the third.
_REAL, _DOUBTFUL, _FOREIGN = 0.5, 10.0, 40.0
# A peak's height over the nucleus': no knot is above the second, and few are above the first.
_RIVAL, _OUTSHINING = 0.5, 2.0
# A source that is left in matters if it has this share of the target's light.
_MATTERS = 0.03
# A peak is a star if its variance exceeds the PSF's by less than this share, plus twice the error.
_STARLIKE, _STAR_ERROR, _MOST_STARS = 0.08, 0.1, 3
_SMOOTH_FIT = 1.5  # chi-square per pixel below which a galaxy has no knots that could be the star
_SAME_PLACE = 2.0  # pixels, between a peak and the point that was fitted to it


class Neighbors(NamedTuple):
    """The pixels to mask, stars to fit, a better first guess, and whether a doubt is left."""

    mask: Array
    stars: list[Component]
    start: SersicProfile
    is_blended: bool
    notes: list[str]


class _Peaks(NamedTuple):
    """The peaks of the other segments, above the galaxy's own light."""

    labels: Array
    places: tuple[Array, Array]  # rows and columns
    heights: Array
    is_foreign: Array
    is_doubtful: Array
    may_be_star: Array


def _median_profile(image: Array, good: Array, radii: Array) -> Array:
    """At each pixel, the median of the image on the ellipse through it."""
    rings = (10 * np.log(radii + 0.05)).astype(int)[good]
    order = np.lexsort((image[good], rings))
    _, starts, counts = np.unique(rings[order], return_index=True, return_counts=True)
    middles = np.add.reduceat(radii[good][order], starts) / counts
    return np.interp(radii, middles, image[good][order][starts + counts // 2])


class _Host:
    """A galaxy's light as its symmetry gives it, without what lies on top."""

    def __init__(self, exposure: Exposure, detection: Detection, sersic: SersicProfile) -> None:
        from scipy.ndimage import affine_transform

        self.detection, self.sersic, self.good = detection, sersic, ~exposure.mask
        smoothed, noise = detection.smoothed, detection.smoothed_scatter
        self.radii = np.hypot(*sersic.ellipse.offsets(*exposure.pixels())) / sersic.radius
        profile = np.maximum(_median_profile(smoothed, self.good, self.radii), 1e-3 * noise)
        left, bottom = exposure.sampler.origin
        center = 2 * (sersic.y - bottom), 2 * (sersic.x - left)
        # Discs, bars and pairs of arms are symmetric; a neighbour opposite is capped.
        mirrored = affine_transform(smoothed, -np.eye(2), center, order=1)
        self.light = np.maximum(profile, np.minimum(mirrored, 2 * profile))
        self.excess = smoothed - self.light
        # An undetected target on a sky without noise has no peak.
        self.nucleus = smoothed[detection.labels == detection.target].max(initial=0) or 1e-3 * noise
        ring = self.good & (self.radii > 0.3) & (self.radii < _BODY / 2)
        deviations = (abs(smoothed[ring] - profile[ring]) - noise) / profile[ring]
        self.is_smooth = not ring.any() or np.median(deviations) < _SMOOTH
        # Large, smooth early types have no clumps, so every peak on one is foreign.
        is_large = sersic.radius > _LARGE * max(exposure.resolution, 2.5)
        self.is_early_type = bool(sersic.n > 2 and is_large and self.is_smooth)

    def _is_outside(self, places: tuple[Array, Array]) -> Array:
        smoothed, is_outside = self.detection.smoothed, self.radii[places] > _BODY
        if self.is_smooth:
            return is_outside
        # Arms carry clumps for as far as their light goes.
        reach = int(0.3 * self.sersic.radius) + 5
        boxes = (
            smoothed[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
            for y, x in zip(*places, strict=True)
        )
        glow = np.array([np.median(box) for box in boxes]) - np.percentile(smoothed[self.good], 2)
        return is_outside & (glow < _GLOW * self.detection.smoothed_scatter)

    def peaks(self) -> _Peaks:
        from scipy.ndimage import maximum_position

        detection = self.detection
        labels = np.unique(detection.labels[detection.others])
        rows, columns = np.transpose(maximum_position(self.excess, detection.labels, labels))
        heights = self.excess[rows, columns]
        contrast, rivalry = heights / self.light[rows, columns], heights / self.nucleus
        is_real = (heights > SIGNIFICANT_PEAK * detection.smoothed_scatter) & (contrast > _REAL)
        outshines = (rivalry > _OUTSHINING) | ((rivalry > _RIVAL) & (contrast > _FOREIGN))
        is_foreign = is_real & (self._is_outside((rows, columns)) | outshines | self.is_early_type)
        is_left = is_real & ~is_foreign
        is_doubtful = is_left & (rivalry > _RIVAL) & (contrast > _DOUBTFUL)
        return _Peaks(labels, (rows, columns), heights, is_foreign, is_doubtful, is_left)

    def mask(self, peaks: _Peaks) -> Array:
        """The pixels of the foreign peaks, with a margin for their wings."""
        from scipy import ndimage

        labels, smoothed = self.detection.labels, self.detection.smoothed
        # Deblending shares all of the galaxy's light out among the peaks; give that back.
        heights = np.zeros(labels.max() + 1)
        heights[peaks.labels[peaks.is_foreign]] = peaks.heights[peaks.is_foreign]
        highest = (0.5 if self.is_early_type else 3) * self.light
        lowest = np.clip(0.1 * heights[labels], 0.15 * self.light, highest)
        is_lit = self.excess > np.maximum(lowest, 2 * self.detection.smoothed_scatter)
        patches, _ = ndimage.label((heights[labels] > 0) & is_lit)
        footprint = np.isin(patches, patches[peaks.places][peaks.is_foreign]) & (patches > 0)
        if not footprint.any():
            return footprint
        # Wider for larger sources.
        margins = 2 + 0.5 * np.sqrt(
            np.bincount(labels[footprint], minlength=heights.size) / math.pi
        )
        distance, nearest = ndimage.distance_transform_edt(~footprint, return_indices=True)
        margin = np.where(self.radii > _CORE, margins[labels[tuple(nearest)]], 3)
        is_nucleus = (labels == self.detection.target) & (smoothed > 0.5 * self.nucleus)
        return (distance <= margin) & ~is_nucleus


def _rough_fit(
    exposure: Exposure, mask: Array, components: list[Component], sky: float
) -> ModelFit:
    held = Sky(sky) if exposure.sky.free else exposure.sky
    plain = replace(exposure, mask=exposure.mask | mask, sky=held, photon_noise=None)
    return fit_model([replace(plain, covariance=None, correlation=None)], components, solver=_ROUGH)


def _stars(
    exposure: Exposure,
    mask: Array,
    galaxy: Component,
    places: list[tuple[float, float]],
    sky: float,
) -> tuple[list[Component], list[Component]]:
    """Points on a galaxy that are stars; and bright ones that may be its own knots."""
    points = [Component.point(x, y, f"star {i}") for i, (x, y) in enumerate(places)]
    together = _rough_fit(exposure, mask, [galaxy, *points], sky)
    chi2, count = together.misfit()
    found, doubtful = list[Component](), list[Component]()
    for point in together.components[1:]:
        others = [c.changed(is_neighbor=True) for c in together.components if c is not point]
        excess, error = broadening(_rough_fit(exposure, mask, [point, *others], sky))
        if error < _STAR_ERROR and abs(excess) < _STARLIKE + 2 * error:
            if chi2 < _SMOOTH_FIT * count:
                found.append(point)
            elif point.fluxes()[0] > _MATTERS * together.components[0].fluxes()[0]:
                doubtful.append(point)
    return found, doubtful


def _is_apart(place: tuple[float, float], others: list[tuple[float, float]]) -> bool:
    return all(math.dist(place, other) > _SAME_PLACE for other in others)


def _listed(places: list[tuple[float, float]]) -> str:
    more = f" and {len(places) - 3} more" if len(places) > 3 else ""
    return ", ".join(f"({x:.0f}, {y:.0f})" for x, y in places[:3]) + more


def find_neighbors(
    exposure: Exposure, detection: Detection, start: SersicProfile, masks: bool
) -> Neighbors:
    """Decide which other segments are neighbours. Unless it ``masks`` them, it only names them."""
    nothing = Neighbors(np.zeros(exposure.shape, bool), [], start, False, [])
    others, good = detection.others, ~exposure.mask
    if not others.any() or np.count_nonzero(good & ~others) < _FEWEST_PIXELS:
        return nothing
    light = np.bincount(detection.labels.ravel(), detection.smoothed.ravel())
    matters = light > _MATTERS * light[detection.target]
    if not masks and not matters[detection.labels[others]].any():
        return nothing
    rough = _rough_fit(exposure, others, [Component.sersic(start)], detection.sky)
    host = _Host(exposure, detection, rough.components[0].profile)
    peaks, (left, bottom) = host.peaks(), exposure.sampler.origin

    def places(chosen: Array) -> list[tuple[float, float]]:
        ranks = [rank for rank in np.argsort(-peaks.heights).tolist() if chosen[rank]]
        return [(peaks.places[1][rank] + left, peaks.places[0][rank] + bottom) for rank in ranks]

    mask, stars, doubtful = host.mask(peaks), list[Component](), places(peaks.is_doubtful)
    if exposure.psf is not None and 0 < len(candidates := places(peaks.may_be_star)) <= _MOST_STARS:
        stars, knots = _stars(exposure, mask, rough.components[0], candidates, detection.sky)
        doubtful += [knot.geometry.ellipse[:2] for knot in knots]
    fitted = [star.geometry.ellipse[:2] for star in stars]
    if not masks:
        left_in = places((peaks.is_foreign | peaks.is_doubtful) & matters[peaks.labels])
        least = _MATTERS * rough.total_flux()
        left_in += [
            place
            for place, star in zip(fitted, stars, strict=True)
            if star.fluxes()[0] > least and _is_apart(place, left_in)
        ]
        note = f"The mask leaves in a separate source, at {_listed(left_in)}."
        return nothing._replace(is_blended=True, notes=[note]) if left_in else nothing
    notes, doubtful = [], [place for place in doubtful if _is_apart(place, fitted)]
    if count := np.count_nonzero(mask & good):
        notes.append(f"Masked {peaks.is_foreign.sum()} detected neighbour(s), in {count} pixels.")
    if stars:
        notes.append(f"A star at {_listed(fitted)} was fitted along, and left out of the galaxy.")
    if doubtful:
        notes.append(f"The peak at {_listed(doubtful)} may be a neighbour's, but was left in.")
    return Neighbors(mask, stars, start if rough.at_bounds else host.sersic, bool(doubtful), notes)
