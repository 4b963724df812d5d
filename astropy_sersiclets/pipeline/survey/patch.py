"""A window of one image inside a job, from which each source's exposure is cut."""

import math
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from ..._types import Array, Box
from ...data.checks import is_cut_off
from ...data.wcs import local_maps
from ...imaging.mapping import Affine
from ...imaging.noise import Correlation
from ...imaging.psf import PSF, coarsest
from ...imaging.psf_variants import without_wings
from ...imaging.sampler import Sampler
from ...measure.on_sky import TangentPlane, tangent_planes
from ...scene.component import Component
from ...scene.exposure import Exposure, PhotonNoise
from ...scene.layout import draw
from ...scene.sky import Sky
from .boxes import grown, holds, is_empty, mapped_box, overlap, shape_of, whole, within
from .images import Image, Part, given_sky
from .sky import Background
from .sources import Source

# Adjacent pixels that correlate less than this change no error by much.
_LEAST_CORRELATION = 0.05
# The share of the PSF that may be left out is this over the signal-to-noise ratio.
_LOST_WINGS = 0.1
# Below this signal-to-noise ratio, single precision moves no chi-square by as much as 0.1.
_PRECISE = 10_000.0
# A source's own photons count once they add this share to the variance of its brightest pixel.
_OWN_VARIANCE = 0.2
_USUAL_SIGNAL = 20.0  # of a source that the reference does not show


@dataclass(frozen=True, eq=False)
class Window:
    """All that a job is sent of one image."""

    part: Part
    background: Background
    image_shape: tuple[int, int]
    pickled_wcs: bytes
    fwhm: float
    band: int
    factor: float

    @classmethod
    def of(cls, image: Image, background: Background, box: Box, with_pixels: bool) -> "Window":
        part, near = image.part(box, with_pixels), background.near(box)
        band, factor = image.band.band, image.band.factor
        return cls(part, near, image.shape, image.pickled_wcs, image.fwhm, band, factor)


class Patch:
    """Boxes are in the pixels of the whole image; arrays are those of ``box``.

    ``light`` is the data less the sky, and 0 at bad pixels. ``noise`` leaves out the sources' own,
    unless that came with the image.
    """

    def __init__(self, window: Window, correlation: str | None = None) -> None:
        self.window, self.box, self.frame = window, window.part.box, window.part.load()
        background, given = window.background, given_sky(self.frame)
        self.data, error, self.bad = self.frame.arrays()
        self.maps_sky = given is None
        sky = background.level[self.box] if given is None else np.nan_to_num(given)
        self.sky = np.broadcast_to(sky, self.data.shape)
        self.light, self.has_bad = self.data - self.sky, bool(self.bad.any())
        if self.has_bad:
            self.light[self.bad] = 0.0
        self.free_sky = self.frame.sky.free if self.frame.sky.is_tilted else ()
        self.error = None if error is None else np.where(self.bad, 1.0, error)
        is_given = self.error is not None and self.frame.error is not None
        self.noise = (
            self.error if is_given and self.error is not None else background.scatter[self.box]
        )
        self.correlation = self.frame.correlation or self._found_correlation(correlation)
        # Where the error map leaves out the correlation, or is too small, smoothed noise is larger.
        ratio = background.error_ratio if is_given and background.error_ratio > 0 else 1.0
        sharp, broad = (max(factor * ratio, 1.0) for factor in background.smoothed_noise)
        self.smoothed_noise = sharp, broad

    def _found_correlation(self, rule: str | None) -> Correlation | None:
        table, ratio = self.window.background.correlation, self.window.background.error_ratio
        if table is None or rule is None:
            return None
        if rule == "measure":
            return Correlation(table)
        middle = len(table) // 2
        adjacent = max(table[middle, middle + 1], table[middle + 1, middle])
        # An error map may be the sigma of apertures, which holds the correlation already.
        variance = min(ratio**2, 1.0) if ratio > 0 else 1.0
        return Correlation(table, False, variance) if adjacent > _LEAST_CORRELATION else None

    @cached_property
    def wcs(self) -> object:
        return pickle.loads(self.window.pickled_wcs)

    @cached_property
    def has_cut_psf(self) -> bool:
        """Whether the PSF's image ends while it is still bright."""
        try:
            psf = self.frame.psf_at(*(size / 2 for size in self.data.shape[::-1]))
        except Exception:  # a PSF function may fail here, and serve elsewhere
            return False
        return psf is not None and is_cut_off(psf)

    def maps_from(self, reference: "Patch", x: Array, y: Array) -> list[Affine | None]:
        """The map to this image's pixels about each of some points of the reference."""
        if self.window.pickled_wcs == reference.window.pickled_wcs:
            return [None] * x.size
        return local_maps(reference.wcs, self.wcs, x, y)

    def planes(self, sources: Sequence[Source]) -> list[TangentPlane | None]:
        """The WCS about each source."""
        x, y = np.reshape([source.start[:2] for source in sources], (-1, 2)).T
        return [None] * x.size if self.wcs is None or not x.size else tangent_planes(self.wcs, x, y)

    def _position(self, source: Source) -> tuple[float, float]:
        affine, place = source.affines[self], (source.start.x, source.start.y)
        return place if affine is None else affine(*place)

    def _extra_blur(self, source: Source) -> float:
        """By how much this image's FWHM exceeds the reference's, in its own pixels."""
        affine = source.affines[self]
        return max(self.window.fwhm - source.fwhm * (1.0 if affine is None else affine.scale), 0.0)

    def box_of(self, box: Box, source: Source) -> Box:
        """What this patch has of a box of the reference near a source, with room for its seeing."""
        if source.affines[self] is None and self.window.fwhm <= source.fwhm:
            return overlap(box, self.box)
        if not math.isfinite(sum(self._position(source))):
            return whole((0, 0))
        mapped = box if (affine := source.affines[self]) is None else mapped_box(box, affine)
        return overlap(grown(mapped, round(2 * self._extra_blur(source))), self.box)

    def pixel_of(self, source: Source, box: Box) -> tuple[int, int] | None:
        """The row and column of a source in a box; None if it lies outside."""
        x, y = self._position(source)
        if not holds(box, x, y):
            return None
        return math.floor(y + 0.5) - box[0].start, math.floor(x + 0.5) - box[1].start

    def from_reference(self, mask: Array, region: Box, box: Box, source: Source) -> Array:
        """A mask on a region of the reference, carried to a box of this image and its seeing."""
        if (affine := source.affines[self]) is None and box == region:
            return mask
        if not mask.any():
            return np.zeros(shape_of(box), bool)
        from scipy.ndimage import binary_dilation

        y, x = np.mgrid[box]
        x, y = (x, y) if affine is None else affine.inverse(x, y)
        rows, columns = (
            np.rint(v).astype(int) - part.start for v, part in zip((y, x), region, strict=True)
        )
        carried = mask[rows.clip(0, mask.shape[0] - 1), columns.clip(0, mask.shape[1] - 1)]
        margin = round(self._extra_blur(source))
        return binary_dilation(carried, iterations=margin) if margin else carried

    def psf(self, source: Source) -> PSF | None:
        """The PSF at a source, as far out as its light can show."""
        if self not in source.psfs:
            x, y = self._position(source)
            ny, nx = self.window.image_shape
            x, y = (
                min(max(x, 0), nx - 1) - self.box[1].start,
                min(max(y, 0), ny - 1) - self.box[0].start,
            )
            psf, lost = self.frame.psf_at(x, y), _LOST_WINGS / max(source.signal, _USUAL_SIGNAL)
            is_trimmed = psf is not None and self.frame.sampling == "auto"
            source.psfs[self] = without_wings(coarsest(psf), lost) if psf and is_trimmed else psf
        return source.psfs[self]

    def _sampler(self, box: Box, source: Source, psf: PSF | None) -> Sampler:
        origin = box[1].start, box[0].start
        return Sampler(shape_of(box), psf, self.frame.sampling, origin, source.signal < _PRECISE)

    def draw(self, components: Sequence[Component], box: Box, source: Source) -> Array:
        """Some components of a source, on a box."""
        if is_empty(box):
            return np.zeros(shape_of(box))
        part = within(box, self.box)
        exposure = Exposure(
            self.data[part],
            self.noise[part],
            self.bad[part],
            self._sampler(box, source, self.psf(source)),
            band=self.window.band,
            factor=self.window.factor,
            affine=source.affines[self],
        )
        return draw(components, exposure)

    def errors(self, part: Box) -> tuple[Array, PhotonNoise | None]:
        """A first error for the pixels of a stamp, and how it follows the model."""
        detector, noise = self.frame.detector, self.noise[part]
        if self.error is not None:
            return self.error[part], detector and detector.photon_noise()
        if (
            detector is None
            or self.light[part].max() < _OWN_VARIANCE * detector.gain * noise.min() ** 2
        ):
            return noise, None
        from scipy.ndimage import gaussian_filter

        photons = PhotonNoise(detector.gain, noise**2, -self.sky[part])
        # Smoothed, or pixels that happen to be low would get more weight.
        return photons.error(self.sky[part] + gaussian_filter(self.light[part], 1.0)), photons

    def exposure(
        self,
        box: Box,
        members: Sequence[Source],
        light: Array,
        errors: list[Array],
        mask: Array,
        free_sky: tuple[str, ...] | None = None,
    ) -> Exposure:
        """For the first of some sources, with the others' ``light`` held to within ``errors``.

        ``free_sky`` names the sky's parameters to fit, in place of the patch's own.
        """
        source, part = members[0], within(box, self.box)
        # The brightest needs most of the PSF's wings.
        psf = self.psf(max(members, key=attrgetter("signal")) if len(members) > 1 else source)
        sky, (error, photons) = self.sky[part], self.errors(part)
        level = float(sky.item(self.pixel_of(source, box) or (0, 0)))
        held, held_errors = sky - level + light, None
        if count := len(errors) + self.maps_sky:
            held_errors = np.empty((count, *light.shape))
            for rank, each in enumerate(errors):
                held_errors[rank] = each
            if self.maps_sky:
                held_errors[-1] = self.window.background.level_error.nearest(
                    *self._position(source)
                )
        return Exposure(
            self.data[part],
            error,
            self.bad[part] | mask if self.has_bad else mask,
            self._sampler(box, source, psf),
            Sky(level, free=self.free_sky if free_sky is None else free_sky),
            held,
            held_errors,
            correlation=self.correlation,
            photon_noise=photons,
            error_is_estimated=self.error is None,
            band=self.window.band,
            factor=self.window.factor,
            affine=source.affines[self],
        )
