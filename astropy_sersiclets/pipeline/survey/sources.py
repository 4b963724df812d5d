"""A source of a field: its pixels, a first guess at its shape, and the fit that it has so far."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._lazy import compiled
from ..._types import Array, Box
from ...basis.geometry import SersicProfile, ellipticity_from_moments, round_frame_matrix
from ...imaging.mapping import Affine
from ...imaging.psf import PSF
from ...scene.component import Component
from .boxes import grown, holds, shape_of

kernels = compiled("pipeline.survey.crowd_kernels")
peak_kernels = compiled("pipeline.survey.peak_kernels")

LARGEST_STAMP = 1001
# A stamp holds the footprint with a margin of so many of its radii and FWHM; so many half-light
# radii and FWHM about the centre; and at least so many FWHM.
_FOOTPRINT_MARGIN, _PROFILE_REACH, _LEAST_REACH = (0.3, 0.8), (2.5, 1.0), 2.7
_MASK_MARGIN = 0.3, 0.4  # likewise, for the light beyond the footprint of a source that is masked
_FAINTEST = 10.0  # signal-to-noise ratio; each factor of ten adds a footprint's radius to the glow
_BRIGHT = 40.0  # above this ratio a profile's wings show beyond its half-light radii


def _span(own: slice, pad: int, center: int, least: float, most: int) -> slice:
    """A padded range of pixels, which reaches from a centre by no less and no more than so much."""
    before, after = center - own.start + pad, own.stop - 1 + pad - center
    before = least if before < least else before
    after = least if after < least else after
    start = center - (most if before > most else before)
    stop = center + (most if after > most else after) + 1
    return slice(start, stop if stop > start else start)


@dataclass(eq=False)
class Source:
    """Boxes and positions are in the pixels of the whole reference image."""

    box: Box
    footprint: Array  # which pixels of the box are its own
    start: SersicProfile
    signal: float  # roughly its signal-to-noise ratio
    home: tuple[int, int]  # the (x, y) of the pixel whose tile gives it a row
    fwhm: float
    row: int | None = None  # its place among the sources that the user named
    is_faint_listed: bool = False  # named, but not seen: it keeps its place, and is no neighbour
    halo: float = 0.0  # the light of a far brighter source round it, in sigma
    # The fit so far: one profile or point, which neighbours can refit; and the whole model.
    profile: Component | None = None
    model: tuple[Component, ...] = ()
    # For each image's patch: the map to it near the source, the PSF there, and the model's image.
    affines: dict[Hashable, Affine | None] = field(default_factory=dict)
    psfs: dict[Hashable, PSF | None] = field(default_factory=dict)
    images: dict[Hashable, tuple[Box, Array]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Of a circle with the footprint's area; and the margin that is masked while it has no fit.
        self.radius = math.sqrt(np.count_nonzero(self.footprint) / math.pi)
        self.margin = _MASK_MARGIN[0] * self.radius + _MASK_MARGIN[1] * self.fwhm
        self._follow(self.start)

    def _follow(self, shape: SersicProfile) -> None:
        """Size the stamp and the glow to the best guess so far."""
        self.shape = shape
        fwhm, radius, (rows, columns) = self.fwhm, self.radius, self.box
        row, column, e1, e2 = round(self.start.y), round(self.start.x), shape.e1, shape.e2
        # A profile that has run away must not take its stamp along.
        size = _PROFILE_REACH[0] * min(shape.radius, 1.5 * radius)
        root = math.sqrt(1 - e1 * e1 - e2 * e2)
        self.semi_major = shape.radius * (1 + math.hypot(e1, e2)) / root
        scale, blur, least = size / root, _PROFILE_REACH[1] * fwhm, _LEAST_REACH * fwhm
        dx = math.ceil(max(scale * math.hypot(1 + e1, e2) + blur, least))
        dy = math.ceil(max(scale * math.hypot(1 - e1, e2) + blur, least))
        # The pixels that it is fitted on, if the image has them; and where its light can matter.
        pad = math.ceil(_FOOTPRINT_MARGIN[0] * radius + _FOOTPRINT_MARGIN[1] * fwhm)
        self.stamp = (
            _span(rows, pad, row, dy, LARGEST_STAMP // 2),
            _span(columns, pad, column, dx, LARGEST_STAMP // 2),
        )
        radii = min(max(math.log10(max(self.signal, 1) / _FAINTEST), 0.3), 2.5)
        pad = math.ceil(fwhm + radii * radius)
        # A neighbour may have taken much of a bright one's footprint.
        wings = math.ceil((radii - 0.5) * size) if self.signal > _BRIGHT else -math.inf
        self.glow = (
            _span(rows, pad, row, dy + wings, LARGEST_STAMP),
            _span(columns, pad, column, dx + wings, LARGEST_STAMP),
        )

    def covers(self, column: int, row: int) -> bool:
        """Whether a pixel is on its footprint."""
        top, left = self.box[0].start, self.box[1].start
        return holds(self.box, column, row) and bool(self.footprint[row - top, column - left])

    def paint(self, mask: Array, box: Box, margin: float = 0.0, value: bool = True) -> None:
        """Set the mask of a box to a value within a margin of its footprint."""
        top, left = self.box[0].start - box[0].start, self.box[1].start - box[1].start
        kernels.paint(mask, self.footprint, top, left, margin, value)

    @property
    def mask_box(self) -> Box:
        """The box of what is masked while it has no fit."""
        return grown(self.box, self.margin)

    @cached_property
    def with_margin(self) -> tuple[Box, Array]:
        """The pixels that are masked while it has no fit, and their box."""
        box = self.mask_box
        self.paint(pixels := np.zeros(shape_of(box), bool), box, self.margin)
        return box, pixels

    def take_profile(self, profile: Component, shape: SersicProfile, signal: float) -> None:
        """Note a new fit of one profile or point, which has this shape."""
        self.profile, self.signal = profile, signal
        self._follow(shape)

    def take_model(self, model: tuple[Component, ...]) -> None:
        """Note the whole model that goes with its profile."""
        if model != self.model:
            self.model, self.images = model, {}


def first_guess(
    light: Array, footprint: Array, box: Box, blur: float
) -> tuple[SersicProfile, float, float]:
    """A profile from the moments of a box's light on a footprint, blurred by this variance.

    With it come the highest value of that light, and its sum of squares.
    """
    pixels = np.empty((3, np.count_nonzero(footprint)))
    highest, power, x, y, xx, xy, yy = peak_kernels.moments(
        np.ascontiguousarray(light, np.float32), footprint, pixels
    )
    narrowest = (xx + yy) / 2 - math.hypot((xx - yy) / 2, xy)
    removed = min(blur, 0.5 * narrowest) - 0.1
    e1, e2 = ellipticity_from_moments(xx - removed, xy, yy - removed)
    square = peak_kernels.half_light_square(pixels, round_frame_matrix(e1, e2))
    # A Gaussian's half-light radius is the root of 1.39 times its variance.
    radius = math.sqrt(max(square - 1.39 * blur, 0.3 * square, 0.25))
    return SersicProfile(box[1].start + x, box[0].start + y, radius, 1.5, e1, e2), highest, power


class UnfittableError(ValueError):
    """A source has no fit for a reason that lies in the inputs, so trying again would not help."""
