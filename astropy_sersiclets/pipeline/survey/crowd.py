"""The sources of a window, and what each of them is to the others.

While one source is fitted, each neighbour is one of three things. A *partner* is close and of like
size, and is fitted along with it. Any other that has a fit is *held*: its image is added to the
model, and its error to the source's. One that has no fit yet is masked.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..._lazy import compiled
from ..._types import Array, Box
from ...basis.geometry import SersicProfile
from ...scene.component import Component
from ...scene.exposure import Exposure
from ...scene.sky import SKY_NAMES
from ...scene.terms import Range
from .boxes import area, overlap, shape_of, union, within
from .patch import Patch
from .sources import Source, UnfittableError

kernels = compiled("pipeline.survey.crowd_kernels")

# Sources are partners within this many times the sum of their blurred half-light radii.
_PARTNER_DISTANCE = 2.5
# Beyond these ratios of area and of signal, a neighbour is too large to be fitted on a source's
# stamp, or the fainter of the two would be bent to mend the other's misfit.
_PARTNER_AREA, _PARTNER_SIGNAL = 4.0, 30.0
# No model of a neighbour is right to better than this share where it overlaps a source; and a faint
# one's wings err by this many times the inverse of its signal-to-noise ratio.
_HELD_ERROR, _WING_ERROR = 0.03, 4.0
_FAINTEST = 10.0  # signal-to-noise ratio; that of a fainter source is too uncertain to go by
_NEGLIGIBLE = 0.05  # the length, in sigma, of an error of the held light that is left out
# Where held light is this many sigma bright its errors show above the noise. It is masked if it
# also outshines the source by this factor.
_BRIGHT_CORE, _OUTSHINES = 10.0, 3.0
# On held light of this many sigma a source gets a sky of its own, to take up that light's error.
_BRIGHT_HALO = 3.0
# On a halo that exceeds the held light by this many sigma and this factor, it gets a tilted one.
_UNEXPLAINED = 0.5, 3.0
_FEWEST_PIXELS = 20
_AREA = 3.0, 10.0  # per square of the FWHM, and of the half-light radius
# A centre may move by so many FWHM or footprint radii; and a half-light radius may reach this many
# times the footprint's length. A fit that wants more is following other light.
_WANDER, _LARGEST = (1.0, 0.5), 1.5


class Stamps(NamedTuple):
    """What a source is fitted on: an exposure for each image that shows it, the reference first."""

    exposures: list[Exposure]
    bands: list[int]  # the band of the field that each of the exposures' bands is
    box: Box  # of the reference
    partners: list[Source]
    masked: list[Source]
    neighbor_light: Array  # what is held of it in the reference


def _ends(box: Box) -> tuple[int, int, int, int]:
    rows, columns = box
    return rows.start, rows.stop, columns.start, columns.stop


def blurred_radius(shape: SersicProfile, other: SersicProfile, fwhm: float) -> float:
    """A profile's half-light radius, with the seeing, towards another's centre."""
    x, y, radius, _, e1, e2 = shape
    angle, modulus = 2 * math.atan2(other.y - y, other.x - x), e1 * e1 + e2 * e2
    stretch = 1 + modulus - 2 * (e1 * math.cos(angle) + e2 * math.sin(angle))
    return math.hypot(radius * math.sqrt((1 - modulus) / stretch), fwhm / 2)


def kept_on(component: Component, source: Source, **bounds: Range) -> Component:
    """The component with limits, far wider than the priors, that keep it on a source; and these."""
    held, bounds, limits = (
        dict(component.held),
        {**component.bounds, **bounds},
        dict(component.limits),
    )
    reach = max(_WANDER[0] * source.fwhm, _WANDER[1] * source.radius)
    for name, value in zip(("x_0", "y_0"), source.start[:2], strict=True):
        if component.is_free(name) and source.is_faint_listed:  # it would roam after noise
            held[name] = value
        elif component.is_free(name):
            bounds[name] = value - reach, value + reach
    if not component.is_point and component.is_free("beta"):
        limits.setdefault("half_light_radius", (0.0, _LARGEST * max(shape_of(source.box))))
    return component.changed(held=held, bounds=bounds, limits=limits)


def as_profile(source: Source, name: str) -> Component:
    """A source as one free profile or point, from where its last fit left it."""
    if source.profile is not None and source.profile.is_point:
        component = Component.point(*source.profile.geometry[:2], name)
    else:
        component = Component.sersic(source.shape, name)
    if source.is_faint_listed:
        return kept_on(component, source)
    # With a flux that may be negative, one of a pair could cancel the other.
    return kept_on(component, source, c0_0=(0.0, math.inf))


class Crowd:
    """``patches`` are the windows of all the images; the first is the reference's."""

    def __init__(self, patches: Sequence[Patch], max_group: int) -> None:
        self.patches, self.max_group = patches, max_group
        self.sources: list[Source] = []
        self._ranks: dict[Source, int] = {}
        self._glows = np.zeros((0, 4), np.int64)
        self._found = np.zeros(0, np.int64)  # room for the ranks that `near` finds
        self._n_bands = 1 + max(patch.window.band for patch in patches)

    def add(self, sources: Sequence[Source]) -> None:
        """Take in more sources."""
        if not sources:
            return
        x, y = np.transpose([source.start[:2] for source in sources])
        maps = [patch.maps_from(self.patches[0], x, y) for patch in self.patches]
        for source, *affines in zip(sources, *maps, strict=True):
            source.affines = dict(zip(self.patches, affines, strict=True))
        self._ranks.update((source, rank) for rank, source in enumerate(sources, len(self.sources)))
        self.sources += sources
        self._glows = np.vstack([self._glows, [_ends(source.glow) for source in sources]])
        self._found = np.empty(len(self.sources), np.int64)

    def update(
        self, source: Source, stamps: Stamps, profile: Component, model: Sequence[Component] = ()
    ) -> None:
        """Note a source's new fit: one profile, and the whole model if that is more."""
        parts = tuple([self._in_all_bands(each, stamps) for each in model])
        if profile is source.profile:  # its signal and its boxes stand
            source.take_model(parts or (profile,))
            return
        fluxes = profile.fluxes().tolist()
        if not (sum(fluxes) > 0 or source.is_faint_listed):
            return  # it is better masked
        shape = None if profile.is_point else profile.profile
        # From the profile's size, without drawing it: a blurred disc has about this effective area.
        pixels = _AREA[0] * source.fwhm**2 + (_AREA[1] * shape.radius**2 if shape else 0.0)
        signal = fluxes[0] / (stamps.exposures[0].noise.typical_sigma * math.sqrt(pixels))
        profile = self._in_all_bands(profile, stamps)
        source.take_profile(profile, shape or source.start, max(signal, source.signal))
        source.take_model(parts or (profile,))
        self._glows[self._ranks[source]] = _ends(source.glow)

    def near(self, box: Box, but: Source | None = None) -> list[Source]:
        """The sources whose light can matter in a box."""
        (rows, columns), sources, found = box, self.sources, self._found
        count = kernels.meeting(
            self._glows, rows.start, rows.stop, columns.start, columns.stop, found
        )
        return [
            source
            for rank in found[:count].tolist()
            if (source := sources[rank]) is not but and not source.is_faint_listed
        ]

    def neighbors(self, source: Source) -> list[Source]:
        return self.near(source.stamp, source)

    def partners(self, source: Source) -> list[Source]:
        """The neighbours to fit along with a source, the closest first."""
        if self.max_group <= 1 or not (others := self.neighbors(source)):
            return []
        own, fwhm, signal, ranked = source.shape, source.fwhm, max(source.signal, _FAINTEST), []
        for other in others:
            theirs = other.shape
            distance = math.hypot(own.x - theirs.x, own.y - theirs.y) / _PARTNER_DISTANCE
            if distance > source.semi_major + other.semi_major + fwhm:  # too far at any angle
                continue
            sizes = blurred_radius(own, theirs, fwhm) + blurred_radius(theirs, own, fwhm)
            if (
                distance < sizes
                and area(other.stamp) <= _PARTNER_AREA * area(source.stamp)
                and max(signal, other.signal) < _PARTNER_SIGNAL * min(signal, other.signal)
            ):
                ranked.append((distance / sizes, other))
        ranked.sort(key=itemgetter(0))
        return [other for _, other in ranked[: self.max_group - 1]]

    def _held(
        self, other: Source, is_partner: bool, patch: Patch, box: Box
    ) -> tuple[Array, int, int] | None:
        """An image of `held_light`, and the row and column of the box at which that starts."""
        if is_partner:
            if other.profile is None or other.model == (other.profile,):
                return None
            opposite = other.profile.with_coefficients(-other.profile.coefficients)
            return patch.draw([*other.model, opposite], box, other), 0, 0
        if patch not in other.images:  # it is drawn once, over all of its glow
            glow = patch.box_of(other.glow, other)
            other.images[patch] = glow, patch.draw(other.model, glow, other)
        (rows, columns), image = other.images[patch]
        return image, rows.start - box[0].start, columns.start - box[1].start

    def held_light(self, other: Source, is_partner: bool, patch: Patch, box: Box) -> Array:
        """What is held of a source that has a fit: of a partner, only what one profile lacks."""
        light = np.zeros(shape_of(box))
        if held := self._held(other, is_partner, patch, box):
            kernels.add_image(light, *held, 1.0, light, -1.0)
        return light

    def _all_held(
        self, fitted: Sequence[Source], partners: Sequence[Source], patch: Patch, box: Box
    ) -> tuple[Array, list[Array]]:
        """The light that is held of some sources on a box, and those of its errors that matter."""
        light, errors = np.zeros(shape_of(box)), list[Array]()
        if not fitted:
            return light, errors
        noise = patch.noise[within(box, patch.box)].copy()
        for other in fitted:
            if not (held := self._held(other, is_partner := other in partners, patch, box)):
                continue
            share = math.hypot(_HELD_ERROR, _WING_ERROR / max(other.signal, _FAINTEST))
            matters = kernels.add_image(light, *held, 1.0, noise, (_NEGLIGIBLE / share) ** 2)
            if matters and not is_partner:
                errors.append(np.zeros(light.shape))
                kernels.add_image(errors[-1], *held, share, noise, -1.0)
        return light, errors

    def _mask(self, unfitted: Sequence[Source], fitted: Sequence[Source], box: Box) -> Array:
        """The footprints of some sources, with margins that stay off those of the others."""
        mask = np.zeros(shape_of(box), bool)
        if unfitted:
            for each in unfitted:
                each.paint(mask, box, each.margin)
            for each in fitted:
                each.paint(mask, box, value=False)
            for each in unfitted:
                each.paint(mask, box)
        return mask

    def stamps(self, source: Source, partners: list[Source]) -> Stamps:
        """A source's exposures, with its neighbours held or masked as they now stand."""
        first, members = self.patches[0], [source, *partners]
        if not source.radius or (
            first.has_bad and first.bad[within(source.box, first.box)][source.footprint].all()
        ):
            raise UnfittableError("all of its pixels are masked or not finite")
        region = overlap(union([each.stamp for each in members]), first.box)
        fitted, unfitted = [], []
        for other in self.near(region, source):
            if other.model:
                fitted.append(other)
            elif other not in partners:
                unfitted.append(other)
        masked = self._mask(unfitted, members, region)
        exposures, lights = [], []
        for patch in self.patches:
            box = patch.box_of(region, source)
            if (center := patch.pixel_of(source, box)) is None:
                continue
            light, errors = self._all_held(fitted, partners, patch, box)
            mask, held = patch.from_reference(masked, region, box, source), 0.0
            if fitted:
                part = within(box, patch.box)
                place = part[0].start + center[0], part[1].start + center[1]
                held = light.item(center) / patch.noise.item(place)
                outshining = _OUTSHINES * abs(patch.light.item(place))
                if light.item(light.argmax()) > outshining:
                    mask = mask | (light > np.maximum(_BRIGHT_CORE * patch.noise[part], outshining))
            is_on_halo = source.halo > _UNEXPLAINED[0] + _UNEXPLAINED[1] * held
            free = SKY_NAMES if is_on_halo else patch.free_sky
            if held > _BRIGHT_HALO and not free:
                free = ("level",)
            exposure = patch.exposure(box, members, light, errors, mask, free)
            if (count := mask.size - np.count_nonzero(exposure.mask)) >= _FEWEST_PIXELS:
                exposures.append(exposure)
                lights.append(light)
            elif not exposures:
                raise UnfittableError(f"only {count} pixels of its stamp can be used")
        # A fit cannot have a band without pixels.
        bands = sorted({exposure.band for exposure in exposures})
        if bands and bands[-1] >= len(bands):
            exposures = [replace(each, band=bands.index(each.band)) for each in exposures]
        return Stamps(exposures, bands, region, partners, unfitted, lights[0])

    def _in_all_bands(self, component: Component, stamps: Stamps) -> Component:
        """A fitted component with a row for each band of the field; 0 where it was not seen."""
        if len(component.coefficients) == self._n_bands:
            return component
        coefficients = np.zeros((self._n_bands, component.basis.size))
        coefficients[stamps.bands[: len(component.coefficients)]] = component.coefficients
        return component.with_coefficients(coefficients)
