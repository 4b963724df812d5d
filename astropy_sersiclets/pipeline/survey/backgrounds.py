"""The first pass over the images of a run, which finds the sky and the noise of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array, Box
from ...data.checks import check_mask, check_noise, check_psf
from .boxes import even_edges, grown, overlap, tiles, whole
from .detection import smoothing_width
from .fingerprints import digest
from .images import FileNotSeenError, Image, Part, given_sky
from .runner import JobQueue, Pool
from .sky import Background, TileSky, join_tiles, measure_tile

DEFAULT_SKY_BOX = 64
_TILE, _MARGIN = 640, 64  # pixels; the margin shows the sources whose halos enter a tile
DIGESTS = "data", "error", "mask", "sky map"


class _Measured(NamedTuple):
    sky: TileSky | None
    digests: list[str]


@dataclass(frozen=True)
class _SkyJob:
    part: Part
    edges: list[Array]  # of the tile's cells, in the part's pixels
    sky_box: int
    fwhm: float
    needs_digests: bool

    def __call__(self) -> _Measured | FileNotSeenError:
        try:
            frame = self.part.load()
        except FileNotSeenError as error:
            return error
        data, errors, bad = frame.arrays()
        sky = 0.0 if (given := given_sky(frame)) is None else given
        if photons := frame.detector and frame.detector.photon_noise():
            photons = photons._replace(offset=photons.offset + float(np.nanmedian(sky)))
        if given is not None:
            data -= given
        data[bad] = 0.0
        width = smoothing_width(self.fwhm)
        found = measure_tile((data, errors, ~bad), self.edges, self.sky_box, width, photons)
        planes = (frame.data, frame.error, frame.mask, frame.sky_map) * self.needs_digests
        return _Measured(found, [digest([plane]) for plane in planes])


class Backgrounds(NamedTuple):
    """One for each image; digests of all their pixels; and whether workers can read their files."""

    found: list[Background]
    digests: dict[str, str]
    sees_files: bool


def measure_backgrounds(
    images: Sequence[Image], sky_box: int, pool: Pool, needs_digests: bool = False
) -> Backgrounds:
    """In cells of about ``sky_box`` pixels."""
    edges = [[even_edges(size, sky_box) for size in image.shape] for image in images]
    cells = [tiles([each.size - 1 for each in own], max(_TILE // sky_box, 1)) for own in edges]
    sees_files = True

    def make_job(key: tuple[int, int]) -> _SkyJob:
        image, box = images[key[0]], cells[key[0]][key[1]]
        own = [
            each[part.start : part.stop + 1] for each, part in zip(edges[key[0]], box, strict=True)
        ]
        tile: Box = slice(*own[0][[0, -1]].tolist()), slice(*own[1][[0, -1]].tolist())
        window = overlap(grown(tile, _MARGIN), whole(image.shape))
        own = [each - part.start for each, part in zip(own, window, strict=True)]
        return _SkyJob(image.part(window, not sees_files), own, sky_box, image.fwhm, needs_digests)

    jobs, results = JobQueue(pool, make_job), dict[tuple[int, int], _Measured]()
    jobs.waiting.extend((rank, tile) for rank, own in enumerate(cells) for tile in range(len(own)))
    for key, result in jobs:
        if result is None:
            raise OSError("the workers die while they measure the sky; free some memory")
        if isinstance(result, FileNotSeenError):
            sees_files = False
            jobs.waiting.append(key)
        else:
            results[key] = result
    found = [
        join_tiles(edges[rank], [(box, results[rank, tile].sky) for tile, box in enumerate(own)])
        for rank, own in enumerate(cells)
    ]
    planes = zip(*(results[key].digests for key in sorted(results)), strict=True)
    return Backgrounds(found, dict(zip(DIGESTS, map(digest, planes), strict=False)), sees_files)


def check_image(image: Image, background: Background) -> None:
    """Warn, once for the whole image, of inputs that look like the usual mistakes."""
    frame = image.frame
    check_mask(frame.data, frame.mask)
    scatter = float(np.median(background.scatter.values))
    # A few counts a pixel scatter too unevenly to be judged by.
    if (photons := frame.detector and frame.detector.photon_noise()) and scatter * photons.gain > 2:
        given = (
            frame.sky.level if frame.sky_map is None else np.nanmedian(frame.sky_map[::16, ::16])
        )
        sky = np.median(background.level.values) + given
        check_noise(float(photons.error(sky)), scatter)
    elif background.error_ratio > 0:
        check_noise(scatter / background.error_ratio * frame.pixel_scatter, scatter)
    psf = frame.psf_at((image.shape[1] - 1) / 2, (image.shape[0] - 1) / 2)
    if psf is not None and frame.checks_psf:
        check_psf(psf.image, psf.oversampling)
