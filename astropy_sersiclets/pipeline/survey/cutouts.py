"""The part of each image that a group needs, which is all that a worker is sent of it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...fitting.frames import Affine
from ...imaging.psf import PSF
from ...imaging.sampler import Sampling
from ..bands.band import cross
from ..stamp import Stamp
from .boxes import Box, around, grown, mapped_box, overlap, shape_of, union, whole, within
from .mosaic import Mosaic
from .rows import Canvas
from .sources import Source, SourceIndex

# Owners of pixels, besides the members, which count from 0.
NOBODY, SUBTRACTED, MASKED = -1, -2, -3
_LARGEST_STAMP = 1001


@dataclass
class Cutout:
    """Boxes are in the pixels of the image that was cut; ``affine`` leads there from the first."""

    band: str
    factor: float  # from the unit of the band's first image to this one's
    box: Box
    affine: Affine
    data: Array  # less the sky
    error: Array
    bad: Array
    owners: Array
    margins: Array  # at each pixel of a masked source, how far its light may reach
    stamps: list[Box]  # one for each member, as are the PSFs
    psfs: list[PSF | None]
    fwhm: float
    options: dict[str, Any]  # the rest of a Stamp

    def canvas(self, rank: int) -> Canvas:
        return Canvas(self.box, self.psfs[rank], self.options["sampling"], self.affine)

    def stamp(self, box: Box, rank: int, data: Array, mask: Array) -> Stamp:
        """Part of these versions of the data and the mask, with one member's PSF."""
        part = within(box, self.box)
        data, error, mask = (np.array(image[part]) for image in (data, self.error, mask))
        return Stamp(data, error, mask, self.psfs[rank], **self.options)

    def neighbor_mask(self) -> Array:
        """The masked sources with their margins, which stay out of the members' own pixels."""
        from scipy.ndimage import distance_transform_edt

        masked = self.owners == MASKED
        if not masked.any():
            return masked
        distance, nearest = distance_transform_edt(~masked, return_indices=True)
        return (distance <= self.margins[tuple(nearest)]) & (self.owners < 0) | masked


def stamp_box(source: Source, fwhm: float, n_max: int) -> Box:
    """Room for a source's footprint, for its fainter light, and for enough pixels to fit."""
    box = grown(source.box, 0.6 * source.radius + 2 * fwhm)
    box = union([box, around(source.x, source.y, max(3.5 * fwhm, 1.5 * n_max + 4))])
    return overlap(box, around(source.x, source.y, _LARGEST_STAMP // 2))


class Cutter:
    """Cuts one of a survey's images. ``fwhm`` is the reference's, in whose pixels sources are."""

    def __init__(
        self, mosaic: Mosaic, band: str, factor: float, fwhm: float, sampling: Sampling
    ) -> None:
        self.mosaic, self.band, self.factor, self._fwhm = mosaic, band, factor, fwhm
        self._options = {
            "sampling": sampling,
            "correlation": mosaic.correlation,
            "error_is_estimated": mosaic.error_is_estimated,
            "zeropoint": mosaic.frame.zeropoint,
        }

    def cut(
        self,
        index: SourceIndex,
        members: Sequence[int],
        subtracted: Collection[int],
        boxes: Sequence[Box],
        affine: Affine,
    ) -> Cutout | None:
        """The cutout that holds these boxes of the reference; None if they are off this image."""
        mosaic, fwhm = self.mosaic, self.mosaic.psf.fwhm
        if not (np.isfinite(affine.matrix).all() and np.isfinite(affine.offset).all()):
            return None
        blur = max(fwhm - self._fwhm * affine.scale, 0.0)
        stamps = [
            overlap(grown(mapped_box(b, affine), 2 * blur), whole(mosaic.shape)) for b in boxes
        ]
        if not (present := [stamp for stamp in stamps if all(shape_of(stamp))]):
            return None
        box = union(present)
        under = grown(mapped_box(box, affine.inverse), 1)
        x, y = affine.inverse(*np.mgrid[box][::-1])
        rows, columns = np.rint(y).astype(int) - under[0].start, np.rint(x).astype(int)
        found, places = np.unique(
            index.paint(under)[rows, columns - under[1].start], return_inverse=True
        )
        roles = dict.fromkeys(subtracted, SUBTRACTED) | {-1: NOBODY}
        roles |= {member: rank for rank, member in enumerate(members)}
        owners = np.array([roles.get(each, MASKED) for each in found.tolist()], np.int16)
        radii = np.array([index.sources[each].radius for each in found.tolist()]) * affine.scale
        margins = (0.4 * fwhm + 0.3 * radii + blur).astype(np.float32)
        ny, nx = mosaic.shape
        centers = (affine(index.sources[each].x, index.sources[each].y) for each in members)
        psfs = [mosaic.psf(min(max(x, 0), nx - 1), min(max(y, 0), ny - 1)) for x, y in centers]
        places = places.reshape(shape_of(box))
        return Cutout(
            self.band, self.factor, box, affine, *mosaic.cut(box), owners[places], margins[places],
            stamps, psfs, fwhm, self._options,
        )  # fmt: skip


def tangent_planes(wcs: Any, x: Array, y: Array) -> list[tuple[float, ...] | None]:
    """At each point: RA and Dec, and the matrix from pixels to east and north, in degrees."""
    if wcs is None or not x.size or not hasattr(points := wcs.pixel_to_world(*cross(x, y)), "icrs"):
        return [None] * x.size
    ra, dec = points.icrs.ra.rad, points.icrs.dec.rad
    turn = ra - ra[:, :1]
    east = np.cos(dec) * np.sin(turn)
    north = np.sin(dec) * np.cos(dec[:, :1]) - np.cos(dec) * np.sin(dec[:, :1]) * np.cos(turn)
    slopes = [part[:, [1, 3]] - part[:, [2, 4]] for part in (east, north)]
    return list(map(tuple, (np.c_[ra[:, 0], dec[:, 0], *slopes] * (180 / math.pi)).tolist()))


def tangent_wcs(tangent: tuple[float, ...] | None, x: float, y: float) -> Any:
    """The WCS that touches the sky at a pixel. Pickling a real one would be slow, and round it."""
    from astropy.wcs import WCS

    if tangent is None or not np.isfinite(tangent).all():
        return None
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], tangent[:2]
    wcs.wcs.crpix, wcs.wcs.cd = [x + 1, y + 1], np.reshape(tangent[2:], (2, 2))
    return wcs
