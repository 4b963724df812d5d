"""The sky and the noise of a large image: measured a tile at a time, then joined into maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from ..._lazy import compiled
from ..._types import Array, Box
from ...data.background import pixel_scatter, sky_level
from ...imaging.noise_estimates import measure_correlation
from ...scene.exposure import PhotonNoise
from .boxes import around, even_edges, overlap, shape_of, whole, within
from .mesh import Mesh, smoothed_cells

kernels = compiled("pipeline.survey.map_kernels")

BROAD = 3.0  # how much wider the smoothing for diffuse light is than that for sharp sources
# Sigma above which smoothed light is a source's, for the sharp and the broad smoothing.
_LIT = 4.0, 3.0
# A source that covers a square of the first side has a halo that reaches the second further.
_HALOS = (2, 3), (14, 7), (22, 14), (42, 30)
_LEAST_SKY = 0.3  # of an image, which halos must leave
_LEAST_SHARE = 0.15  # of a cell's pixels, for it to be measured
_CLIP, _CLIPPED_VARIANCE = 4.0, 0.99893  # sigma; and what that leaves of a Gaussian's variance
# Correlated noise smooths less than white; but beyond this factor it is light, not noise.
_MOST_CORRELATED = 2.5
_SAMPLE = 256  # the side of the patch on which the noise's correlation is measured
_BLOCK = 1024  # pixels that are smoothed at a time


class TileSky(NamedTuple):
    """What the blank pixels of one tile tell."""

    cells: Array  # [count, mean or variance, row, column]
    rough: Array  # [level or scatter, row, column], for an image that has no blank cell
    smoothed_noise: tuple[float, float]  # of the sharp and broad images, over white noise's
    error_ratio: float  # of the scatter to the error that was given; NaN without one
    correlation: Array | None
    span: float  # of the pixels' values


@dataclass(frozen=True)
class Background:
    """An image's sky and noise. Where the sky was given, ``level`` is what is left of it."""

    level: Mesh
    level_error: Mesh
    scatter: Mesh
    smoothed_noise: tuple[float, float]
    error_ratio: float
    correlation: Array | None
    blank_share: float  # of all the pixels, on which the sky was measured

    def near(self, box: Box) -> "Background":
        """Only what bears on a box."""
        level, error, scatter = (m.near(box) for m in (self.level, self.level_error, self.scatter))
        return replace(self, level=level, level_error=error, scatter=scatter)


@lru_cache(maxsize=16)
def _taps(width: float) -> Array:
    steps = np.arange(-math.ceil(2.8 * width), math.ceil(2.8 * width) + 1)
    taps = np.exp(-0.5 * (steps / width) ** 2)
    return (taps / np.linalg.norm(taps)).astype(np.float32)


def smoothed(normalized: Array, width: float) -> Array:
    """An image in units of its error, smoothed, in units of what that leaves of white noise."""
    taps, (ny, nx) = _taps(width), normalized.shape
    reach = taps.size // 2
    padded = np.zeros((ny + 2 * reach, nx + 2 * reach), np.float32)
    padded[reach:-reach, reach:-reach] = normalized
    total = np.zeros(_BLOCK, np.float32)
    kernels.correlate(padded.ravel(), taps, nx + 2 * reach, total)
    kernels.correlate(padded[:ny].ravel(), taps, 1, total)
    return padded[:ny, :nx].copy()


def binned(image: Array) -> Array:
    """Half the sums of 2 x 2 pixels, whose white noise is that of the image."""
    if image.shape[0] % 2 or image.shape[1] % 2:
        image = np.pad(image, [(0, size % 2) for size in image.shape])
    rows = image[::2] + image[1::2]
    sums = rows[:, ::2] + rows[:, 1::2]
    sums /= 2
    return sums


def _noise_factor(values: Array) -> float:
    """The scatter of a smoothed image, judged by its darker half."""
    return min(max(sky_level(values)[1], 1.0), _MOST_CORRELATED) if values.size else 1.0


def _long_tail(sigmas: float, skewness: float) -> float:
    """What skewed noise exceeds as seldom as a Gaussian does so many sigma (Wilson-Hilferty)."""
    if skewness < 1e-3:
        return sigmas
    return 2 / skewness * ((1 + skewness * (sigmas - min(skewness, sigmas) / 6) / 6) ** 3 - 1)


def _tail_factors(skewness: float, width: float) -> tuple[float, float]:
    """By how much the skewness of few counts raises a threshold on the two smoothed images."""
    # Smoothing by a Gaussian leaves this share of the skewness, over its sigma.
    sharp, broad = (_long_tail(5.0, 0.376 * skewness / w) / 5 for w in (width, BROAD * width))
    return sharp, broad


def _widened(mask: Array, reach: int) -> Array:
    """The pixels within reach of a mask along both axes; far quicker than a maximum filter."""
    done = 0
    while step := min(done + 1, reach - done):
        tall = mask.copy()
        tall[step:] |= mask[:-step]
        tall[:-step] |= mask[step:]
        mask, done = tall.copy(), done + step
        mask[:, step:] |= tall[:, :-step]
        mask[:, :-step] |= tall[:, step:]
    return mask


def _lit_pixels(
    normalized: Array, good: Array, width: float, skewness: float
) -> tuple[Array, float]:
    """Where sources and their halos lie; and the noise factor of the broadly smoothed image."""
    small, usable = binned(normalized), good[::2, ::2].copy()
    images = smoothed(small, width / 2), smoothed(small, BROAD * width / 2)
    factors = [_noise_factor(image[usable][::3]) for image in images]
    levels = np.prod([_LIT, factors, _tail_factors(skewness, width)], axis=0)
    sharp, broad = (image > level for image, level in zip(images, levels, strict=True))
    sources = lit = sharp | broad
    for side, reach in _HALOS:
        cores = ~_widened(~sources, side // 4)
        if not cores.any():
            break
        wider = lit | _widened(cores, side // 4 + reach // 2)
        if np.count_nonzero(usable & ~wider) < _LEAST_SKY * np.count_nonzero(usable):
            break
        lit = wider
    ny, nx = good.shape
    return lit.repeat(2, axis=0).repeat(2, axis=1)[:ny, :nx], factors[1]


def _rough_sky(data: Array, good: Array, side: int) -> tuple[Mesh, Mesh] | None:
    """Level and scatter in cells of twice the side, from which large galaxies stand out."""
    from scipy.ndimage import distance_transform_edt, median_filter

    edges = [even_edges(size, 2 * side) for size in data.shape]
    values = np.full((edges[0].size - 1, edges[1].size - 1, 2), np.nan)
    for (row, rows), (column, columns) in product(*(enumerate(pairwise(e)) for e in edges)):
        cell, usable = (image[slice(*rows), slice(*columns)] for image in (data, good))
        if count := np.count_nonzero(usable):
            level, spread = sky_level(cell[usable][:: 2 * (count // 4096) + 1])
            if count > 4096:
                cell, usable = cell[::2, ::2], usable[::2, ::2]
            # Neither alone will do: gradients widen the spread, and sources the differences.
            values[row, column] = level, np.fmin(spread or np.nan, pixel_scatter(cell, usable))
    missing = np.isnan(values[..., 0])
    if missing.all():
        return None
    values = np.nan_to_num(values[tuple(distance_transform_edt(missing, return_indices=True)[1])])
    # Padded so that a gradient comes through the median unchanged.
    level = median_filter(np.pad(values[..., 0], 1, "reflect", reflect_type="odd"), 3)[1:-1, 1:-1]
    return Mesh.on_cells(level, edges, True), Mesh.on_cells(values[..., 1], edges)


def _cell_moments(values: Array, used: Array, edges: list[Array]) -> Array:
    """The count, mean and variance of the used pixels in the cells that have these edges."""
    (rows, columns), sums = edges, []
    for top, bottom in pairwise(rows.tolist()):  # a row of cells at a time stays in the cache
        band = slice(top, bottom), slice(columns[0], columns[-1])
        kept = np.where(used[band], values[band], 0.0)
        sums.append([used[band].sum(0), kept.sum(0), np.einsum("yx,yx->x", kept, kept)])
    count, total, squares = np.add.reduceat(sums, columns[:-1] - columns[0], 2).swapaxes(0, 1)
    mean = total / np.maximum(count, 1)
    return np.array([count, mean, (squares - total * mean) / np.maximum(count - 1, 1)])


def measure_tile(
    arrays: tuple[Array, Array | None, Array],
    edges: list[Array],
    side: int,
    width: float,
    photons: PhotonNoise | None = None,
) -> TileSky | None:
    """The sky of a tile, whose cells have these edges in an image that holds it with a margin.

    ``arrays`` are the data, their error and the usable pixels, and ``width`` is the sigma of the
    smoothing that finds sources. None if no pixel can be used.
    """
    from scipy.ndimage import uniform_filter

    data, error, good = arrays
    tile = slice(edges[0][0], edges[0][-1]), slice(edges[1][0], edges[1][-1])
    # The median of a few counts is not their mean, but that of their local means is.
    if not good[tile].any() or not (
        rough := _rough_sky(data if photons is None else uniform_filter(data, 9), good, side)
    ):
        return None
    span, skewness = float(np.ptp(data[good][:: 2 * (good.size // 200_000) + 1])), 0.0
    if photons is not None:
        sigma = photons.error(rough[0].values)
        skewness = float(np.median((sigma**2 - photons.base_variance) / (photons.gain * sigma**3)))
        rough = rough[0], replace(rough[1], values=sigma)
    # In place, since fresh memory of this size costs more than the arithmetic.
    light, normalized = (mesh[whole(data.shape)] for mesh in rough)
    np.subtract(data, light, out=light)
    np.divide(light, np.maximum(normalized, noise_floor(span), out=normalized), out=normalized)
    normalized[~good] = 0.0
    lit, broad_noise = _lit_pixels(normalized, good, width, skewness)
    clip = _long_tail(_CLIP, skewness)
    blank = good & ~lit & (normalized < clip) & (normalized > -clip)
    # About the rough sky, so that a gradient across a cell does not pass for noise.
    cells = _cell_moments(light, blank, edges)
    centers = Mesh.on_cells(cells[0], edges).centers
    rough_cells = np.array([mesh.at(*centers) for mesh in rough])
    cells[1] += rough_cells[0]
    cells[2] /= _CLIPPED_VARIANCE

    middle = (tile[1].start + tile[1].stop) / 2, (tile[0].start + tile[0].stop) / 2
    sample = overlap(around(*middle, _SAMPLE // 2), tile)
    sample = sample if blank[sample].mean() > _LEAST_SKY else tile
    noise, usable, blank = normalized[sample], good[sample], blank[sample]
    ratio = math.nan
    if error is not None and photons is None:
        noise = np.where(usable, light[sample] / error[sample], 0.0)
        ratio = pixel_scatter(noise, blank if blank.mean() > _LEAST_SHARE else usable)
    try:
        correlation = measure_correlation(noise, ~blank)
    except ValueError:  # too few blank pixels, or no noise
        correlation = None
    # From differences between pixels that the smoothing does not join, so an uneven sky adds none.
    sparse = (slice(None, None, math.ceil(1.2 * width)),) * 2
    sharp_noise = pixel_scatter(smoothed(normalized[sample], width)[sparse], blank[sparse])
    sharp_noise = min(float(np.fmax(sharp_noise, 1.0)), _MOST_CORRELATED)
    tails = _tail_factors(skewness, width)
    factors = sharp_noise * tails[0], broad_noise * tails[1]
    return TileSky(cells, rough_cells, factors, ratio, correlation, span)


def noise_floor(span: float) -> float:
    """The noise that stands in for none, in an image whose values span so much."""
    return 1e-5 * (span or 1.0)


def _mean_correlation(tiles: Sequence[TileSky]) -> Array | None:
    """Over the tiles that could measure it, as far out as half of them found any."""
    found = [tile.correlation for tile in tiles if tile.correlation is not None]
    reach = int(np.median([len(each) // 2 for each in found])) if found else 0
    if not reach:
        return None
    inner = [
        each[within(around(0, 0, reach), around(0, 0, len(each) // 2))]
        for each in found
        if len(each) > 2 * reach
    ]
    return np.mean(inner, axis=0)


def join_tiles(edges: list[Array], tiles: Sequence[tuple[Box, TileSky | None]]) -> Background:
    """An image's maps, from tiles that are each given with their range of cells."""
    measured = [tile for _, tile in tiles if tile is not None]
    if not measured:
        raise ValueError(
            "none of the image's pixels can be used: all are masked, not finite, or have an "
            "error of 0 or less; check the mask (True means ignore)"
        )
    areas = np.outer(*map(np.diff, edges))
    cells, rough = np.zeros((3, *areas.shape)), np.full((2, *areas.shape), np.nan)
    for box, tile in tiles:
        if tile is not None and all(shape_of(box)):
            cells[:, *box], rough[:, *box] = tile.cells, tile.rough
    count, level, variance = cells
    blank_share = float(count.sum() / areas.sum())
    count = np.where(count > _LEAST_SHARE * areas, count, 0.0)
    if not count.any():  # the rough level then errs by about a pixel's noise
        count, level, variance = 1.0 * np.isfinite(rough[0]), rough[0], np.nan_to_num(rough[1]) ** 2
    sigma = np.sqrt(np.maximum(variance, noise_floor(max(tile.span for tile in measured)) ** 2))
    sharp, broad = np.median([tile.smoothed_noise for tile in measured], axis=0).tolist()
    scatter = smoothed_cells(sigma, 2 * count / sigma**2)[0]
    scatter = np.clip(scatter, sigma[count > 0].min(), sigma[count > 0].max())
    level, error = smoothed_cells(level, count / (sharp * scatter) ** 2)
    ratios = [tile.error_ratio for tile in measured if tile.error_ratio >= 0]
    return Background(
        Mesh.on_cells(level, edges, True),
        Mesh.on_cells(error, edges),
        Mesh.on_cells(scatter, edges),
        (sharp, broad),
        float(np.median(ratios)) if ratios else math.nan,
        _mean_correlation(measured),
        blank_share,
    )
