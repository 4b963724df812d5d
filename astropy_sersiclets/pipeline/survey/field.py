"""The jobs that make the catalogue of a field."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...flags import Flags
from ...imaging.sampler import Sampling
from ..bands.band import BandImage, local_maps
from ..recipe import Recipe
from .boxes import around, overlap, whole
from .cutouts import Cutter, stamp_box, tangent_planes
from .fingerprints import digest, frame_digests
from .group_fit import GroupJob, Member
from .groups import make_groups
from .mosaic import Mosaic
from .rows import Row, failed_row, has_model
from .runner import Job
from .sources import SourceIndex, find_sources
from .table import Columns

_PSF_SAMPLES = 9  # along each axis, of a PSF that varies, in a checkpoint's digest


def band_mosaic(image: BandImage, sky_box: int) -> Mosaic:
    names = "psf", "oversampling", "sky", "gain", "read_noise", "correlation"
    options = {name: getattr(image.given, name) for name in names}
    return Mosaic(image.frame, sky_box=sky_box, **options)


def _psf_samples(mosaic: Mosaic) -> Iterator[Any]:
    yield mosaic.psf.central
    for y, x in np.ndindex(_PSF_SAMPLES, _PSF_SAMPLES) if mosaic.psf.varies else ():
        shares = np.array([y, x]) / (_PSF_SAMPLES - 1)
        try:
            yield mosaic.psf(*(shares * np.subtract(mosaic.shape, 1))[::-1])
        except Exception:  # sources there will have that as their reason
            yield None


@dataclass(frozen=True)
class FieldOptions:
    """The arguments of `decompose_sources` that only a field has."""

    segmentation: Any
    sky_box: int
    threshold: float
    max_group: int
    forced: bool


class Field:
    """A job is a group, and a row is a source. The first image is the one that finds them."""

    def __init__(
        self, images: list[BandImage], recipe: Recipe, sampling: Sampling, options: FieldOptions
    ) -> None:
        self.images, self.recipe, self.sampling, self.options = images, recipe, sampling, options
        self.mosaics = [band_mosaic(image, options.sky_box) for image in images]
        names = tuple(dict.fromkeys(image.name for image in images))
        self.band_names = names if len(images) > 1 else ()
        self.wcs = images[0].frame.wcs

    def describe(self) -> dict[str, Any]:
        """The settings that are a field's own."""
        first, options = self.mosaics[0], self.options
        settings: dict[str, Any] = {"shape": list(first.shape), "sky": first.describe_sky()}
        settings |= {"sky_box": first.sky_box, "threshold": float(options.threshold)}
        settings |= {"max_group": int(options.max_group), "has_psf": first.psf.central is not None}
        if self.band_names:
            settings |= {"bands": list(self.band_names), "forced": bool(options.forced)}
        return settings

    def input_digests(self) -> dict[str, str]:
        mosaics = self.mosaics
        return frame_digests([mosaic.frame for mosaic in mosaics]) | {
            "psf": digest(psf for mosaic in mosaics for psf in _psf_samples(mosaic)),
            "sky map": digest(mosaic.given_sky for mosaic in mosaics),
            "noise": digest(v for m in mosaics for v in (m.read_noise, m.correlation)),
            "exposures": digest(image.name for image in self.images),
        }

    def plan(self) -> None:
        """Find the sources and their groups, which takes a pass over the image."""
        first, options = self.mosaics[0], self.options
        for mosaic in self.mosaics:
            mosaic.check()
        self.sources = find_sources(first, options.segmentation, options.threshold)
        self.labels = [source.label for source in self.sources if source.label is not None]
        self.size = len(self.sources)
        self.groups = make_groups(self.sources, first.psf.fwhm, options.max_group)
        self.members = [group.members for group in self.groups]
        turn = {index: number for number, members in enumerate(self.members) for index in members}
        self.needs = [{turn[index] for index in group.subtracted} for group in self.groups]
        self._index, self._cutters = SourceIndex(self.sources), self._make_cutters()
        planes = tangent_planes(self.wcs, *self._positions(list(turn)))
        self._tangents = dict(zip(turn, planes, strict=True))

    def source_digest(self) -> str:
        return digest(
            value
            for source in self.sources
            for value in (source.label, source.box, source.footprint, round(source.x + source.y, 6))
        )

    def unfitted(self) -> Iterator[tuple[int, Row]]:
        """The rows of the sources that are in no job."""
        return ((i, failed_row(s.fault)) for i, s in enumerate(self.sources) if s.fault)

    def completed(self, index: int, row: Row) -> Row:
        """A row with what is known of it here: its sky, and where a failed source is."""
        source, mosaic = self.sources[index], self.mosaics[0]
        if not has_model(row):
            return row | {"x_0": source.x, "y_0": source.y}
        pixel = overlap(around(max(source.x, 0), max(source.y, 0), 0), whole(mosaic.shape))
        left, right, bottom, top = row["stamp"]
        fills_image = (right - left) * (top - bottom) > 0.5 * math.prod(mosaic.shape)
        is_in_map = mosaic.given_sky is None and (fills_image or source.radius > mosaic.sky_box)
        flags = row["flags"] | int(Flags.SKY_UNCERTAIN) * is_in_map
        return row | {"sky": float(mosaic.sky(pixel)[0, 0]), "flags": flags}

    def _positions(self, indices: Sequence[int]) -> Any:
        return np.reshape([(self.sources[i].x, self.sources[i].y) for i in indices], (-1, 2)).T

    def _make_cutters(self) -> list[tuple[Cutter, list[Any]]]:
        """For each image, its cutter and the map to it at each group."""
        x, y = self._positions([members[0] for members in self.members])
        zeros, fwhm, cutters = dict[str, float](), self.mosaics[0].psf.fwhm, []
        for image, mosaic in zip(self.images, self.mosaics, strict=True):
            factor = 10 ** (0.4 * (image.zero - zeros.setdefault(image.name, image.zero)))
            maps = local_maps(self.images[0].frame, image.frame, x, y)
            cutters.append((Cutter(mosaic, image.name, factor, fwhm, self.sampling), maps))
        return cutters

    def job(self, number: int, columns: Columns) -> Job:
        members, earlier = self.groups[number]
        subtracted = {index: row for index in earlier if has_model(row := columns[index])}
        first, order = self.mosaics[0], self.recipe.n_max or 0
        boxes = [
            overlap(stamp_box(self.sources[index], first.psf.fwhm, order), whole(first.shape))
            for index in members
        ]
        cutouts = [
            cutter.cut(self._index, members, subtracted, boxes, maps[number])
            for cutter, maps in self._cutters
        ]
        return GroupJob(
            [Member(self.sources[index], self._tangents[index]) for index in members],
            [cutout for cutout in cutouts if cutout is not None],
            list(subtracted.values()),
            self.recipe,
            self.band_names,
            self.options.forced,
        )
