"""The sources that a brighter one hides: those that show in its residual, or that its fit needs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._types import Array, Box
from ...basis.geometry import SersicProfile
from ...fitting.minimize import Solver, fit_model
from ...fitting.model_fit import ModelFit
from ...fitting.objective import Objective
from ...fitting.search import Stopping
from .boxes import grown, holds, overlap
from .crowd import Crowd, Stamps, as_profile, blurred_radius
from .detection import NUCLEUS, Detector
from .sources import Source

_DRAFT = Stopping(tolerance=0.5, maxiter=15, misfit_share=1e-2)
# A place is tried if the smoothed residual there exceeds this many sigma, and that opposite it by
# as many: the misfit of a bulge, a bar or a PSF is the same on both sides.
_WORTH_TRYING = 3.5
# On a host's disc, within so many of its blurred half-light radii, a companion could be an arm. It
# must gain this many times the chi-square that a source needs elsewhere, unless it lies beyond the
# core and has more of the host's flux than a piece of an arm has.
_DISC, _GAIN_ON_DISC, _CORE, _ARM = 2.5, 4.0, 1.4, 0.1
# A spiral is still rough once an arm is taken for a source. What is left must be under this share
# of the gain, on the disc and beyond it; plus what noise leaves.
_MOST_LEFT, _CHANCE = (0.03, 0.3), 5.0


class CompanionSearch:
    """``listed`` holds the named places at which nothing has been found yet."""

    def __init__(self, crowd: Crowd, detector: Detector, solver: Solver, detects: bool) -> None:
        self.crowd, self.detector, self.detects = crowd, detector, detects
        self.solver, self.listed = solver.until(_DRAFT), list[Source]()

    def fit_profiles(self, source: Source, partners: list[Source]) -> tuple[ModelFit, Stamps]:
        """A quick fit of one profile to a source, and one to each of these partners."""
        stamps = self.crowd.stamps(source, partners)
        components = [as_profile(each, str(rank)) for rank, each in enumerate([source, *partners])]
        components[1:] = [each.changed(is_neighbor=True) for each in components[1:]]
        exposures = [each.with_fixed_errors() for each in stamps.exposures]
        return fit_model(exposures, components, Objective(weak_priors=True), self.solver), stamps

    def _roughness(self, fit: ModelFit, host: SersicProfile, box: Box) -> float:
        """The chi-square of the structure that a fit leaves on a host, but for what is round."""
        radii = np.hypot(*host.ellipse.offsets(*fit.exposures[0].pixels()))
        inside = radii < (_DISC + 0.5) * math.hypot(host.radius, self.detector.fwhm / 2)
        image, rings = (
            self.detector.significance(fit.residual(0), box)[inside],
            radii[inside].astype(int),
        )
        means = np.bincount(rings, image) / np.maximum(np.bincount(rings), 1)
        patch = (
            4 * math.pi * self.detector.width**2
        )  # the pixels that one smoothed value stands for
        return (float(np.square(image - means[rings]).sum()) - image.size) / patch

    def _is_needed(self, host: Source, guest: Source, fit: ModelFit, stamps: Stamps) -> bool:
        """Whether a host's fit is mended by another source. If so, both keep their new fits."""
        is_listed, guest.is_faint_listed = guest.is_faint_listed, False
        components = [as_profile(guest, "guest"), as_profile(host, "host"), *fit.neighbors]
        guest.is_faint_listed = is_listed
        exposures = [each.with_fixed_errors() for each in fit.exposures]
        both = fit_model(exposures, components, Objective(weak_priors=True), self.solver)
        own, theirs = (component.profile for component in both.components[:2])
        gain = (fit.chi2 - both.chi2) / (both.error_scale * self.detector.noise[0]) ** 2
        gain /= self.detector.threshold**2
        fluxes = [float(component.fluxes().sum()) for component in both.components[:2]]
        if gain < 1 or min(fluxes) <= 0 or math.dist(own[:2], theirs[:2]) < NUCLEUS * host.fwhm:
            return False
        if not (holds(stamps.box, own.x, own.y) and self._is_free(own[:2], host, but=host)):
            return False
        if not is_listed:
            distance = math.dist(own[:2], theirs[:2]) / blurred_radius(theirs, own, host.fwhm)
            is_distinct = distance > _DISC or (distance > _CORE and fluxes[0] > _ARM * fluxes[1])
            allowed = _MOST_LEFT[distance > _DISC] * gain * self.detector.threshold**2 + _CHANCE
            if (gain < _GAIN_ON_DISC and not is_distinct) or self._roughness(
                both, theirs, stamps.box
            ) > allowed:
                return False
            guest.start = guest.start._replace(x=own.x, y=own.y)
        guest.is_faint_listed = False
        self.crowd.add([guest])
        self.crowd.update(guest, stamps, both.components[0])
        self.crowd.update(host, stamps, both.components[1])
        return True

    def _lopsided_peak(self, image: Array, box: Box, host: Source) -> Source | None:
        """The place near a host where its smoothed residual most exceeds that opposite."""
        from scipy.ndimage import map_coordinates

        rows, columns = np.nonzero(image > _WORTH_TRYING)
        x, y = host.shape.x - box[1].start, host.shape.y - box[0].start
        opposite = map_coordinates(image, [2 * y - rows, 2 * x - columns], order=1)
        heights = image[rows, columns] - np.maximum(opposite, 0)
        heights *= np.hypot(columns - x, rows - y) > NUCLEUS * host.fwhm
        if not heights[best := heights.argmax()] > _WORTH_TRYING:
            return None
        place = float(columns[best] + box[1].start), float(rows[best] + box[0].start)
        if not (holds(grown(host.box, host.fwhm), *place) and self._is_free(place, host)):
            return None
        return replace(self.detector.disc(*place), is_faint_listed=False, home=host.home)

    def _is_free(self, place: Sequence[float], host: Source, but: Source | None = None) -> bool:
        """Whether a place near a host is no known source's."""
        return not any(
            math.dist(place, other.shape[:2]) < NUCLEUS * other.fwhm
            # The wings of a masked source show round its mask.
            or (not other.model and holds(grown(other.mask_box, other.fwhm), *place))
            for other in self.crowd.near(host.stamp, but)
        )

    def companions(self, host: Source, fit: ModelFit, stamps: Stamps) -> list[Source]:
        """The sources that a host's Sérsic fit reveals. They are added to the crowd."""
        if fit.at_bounds or fit.objective.constraints or any(each.held for each in fit.own):
            # What the user's limits leave unexplained is no source.
            fit, stamps = self.fit_profiles(host, stamps.partners)
        image = self.detector.significance(fit.residual(0), stamps.box)
        highest = image.item(image.argmax()) if self.detects else -math.inf
        if highest > self.detector.threshold:
            hidden = self.detector.hidden(image, fit.signal(0), stamps.box, host)
            if found := [source for source in hidden if self._is_free(source.start[:2], host)]:
                self.crowd.add(found)
                return found
        for guest in self.listed:
            place = guest.start[:2]
            is_near = holds(overlap(grown(host.box, host.fwhm), stamps.box), *place)
            if is_near and self._is_free(place, host) and self._is_needed(host, guest, fit, stamps):
                self.listed.remove(guest)
                return [guest]
        if highest > _WORTH_TRYING:
            tried = self._lopsided_peak(image, stamps.box, host)
            if tried is not None and self._is_needed(host, tried, fit, stamps):
                return [tried]
        return []

    def test_listed(self, source: Source) -> None:
        """Add a listed source; as a neighbour to the others if the images together show it."""
        self.crowd.add([source])
        fit, stamps = self.fit_profiles(source, [])
        if fit.own[0].fluxes().sum() > 0 and fit.signal_to_noise > self.detector.threshold:
            source.is_faint_listed = False
            self.crowd.update(source, stamps, fit.own[0])
