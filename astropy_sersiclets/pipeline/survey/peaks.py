"""The peaks of a smoothed image, and which of them are sources of their own.

Images here are in units of their noise. A peak on a larger source may be a neighbour, or part of
an arm or a ring. It is a neighbour if it stands alone, or stands out from the larger source's
own roughness.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._lazy import compiled
from ..._types import Array, Box
from .boxes import around, overlap, whole

kernels = compiled("pipeline.survey.peak_kernels")

ISOPHOTE = 0.5  # of the threshold that a peak must pass: the edge of a footprint
# Sigma by which a peak must stand above the pass to a higher one. Noise makes lesser bumps, which
# would shred a large, faint galaxy.
_PROMINENCE = 3.5
# A peak stands alone if the light falls to this share of it in every direction, within this share
# of the way to its host. Along an arm or a ring it does not.
_ALONE_LEVEL, _ALONE_REACH = 0.4, 0.7
# The clumps of a spiral seldom exceed so many times the scatter along their isophote.
_CLUMP_HEIGHT = 6.0
# A peak is no part of a host whose light opposite is under this share of it.
_LEAST_MIRRORED = 0.15
_RIVAL = 0.3  # of a host's height: no clump of a galaxy stands so far above its surroundings
_ROUGHNESS_SAMPLES = 64  # along each axis
_RING_REACHES = 10, 40, 160  # pixels; the smaller are tried first, for speed
# In radii of a ring: a peak within the first is its nucleus, and within the second a part of it.
_RING_MIDDLE, _RING_EDGE = 0.4, 1.5


@dataclass(slots=True)
class Peak:
    """A local maximum. ``base`` is the highest pass to a higher peak, or 0 if there is none."""

    row: int
    column: int
    height: float
    base: float = 0.0
    parent: int = -1  # the peak across that pass
    over: float = 0.0  # the height of the highest peak on that side

    @property
    def prominence(self) -> float:
        return self.height - self.base


def watershed(image: Array, level: float) -> tuple[Array, list[Peak]]:
    """The peaks above a level, highest first; and the one that each pixel drains from, or -1.

    The level is 0 or more, and the image is taken in single precision.
    """
    padded = np.zeros((image.shape[0] + 2, image.shape[1] + 2), np.float32)
    padded[1:-1, 1:-1] = image
    values, width = padded.ravel(), padded.shape[1]
    lit = (values > level).nonzero()[0]
    # Ranks rather than values, so that a flat top has one peak. Positive floats are in the order
    # of their bits, and sorting those with the places is many times quicker than a stable argsort.
    lit -= values[lit].view(np.int32).astype(np.int64) << 32
    lit.sort()
    lit &= 2**32 - 1
    ranks, basins = np.full(values.size, lit.size, np.int32), np.full(values.size, -1, np.int32)
    joined, found = np.empty(lit.size, np.int64), np.empty((4, lit.size), np.int64)
    count = kernels.flood(lit, width, ranks, basins, joined, found)
    places, passes, parents, highest = found[:, :count]
    heights, is_joined = values[places], parents >= 0
    bases, overs = values[passes] * is_joined, heights[highest] * is_joined
    fields = places // width - 1, places % width - 1, heights, bases, parents, overs
    peaks = list(map(Peak, *(each.tolist() for each in fields)))
    return basins.reshape(padded.shape)[1:-1, 1:-1].copy(), peaks


def label_boxes(labels: Array, count: int) -> dict[int, Box]:
    """The box of each of so many labels that a map holds, in their order. -1 is no label."""
    kernels.bound(labels, ends := np.zeros((count, 4), np.int64))
    found = ends[:, 1].nonzero()[0]
    return {
        label: (slice(top, bottom), slice(left, right))
        for label, (top, bottom, left, right) in zip(
            found.tolist(), ends[found].tolist(), strict=True
        )
    }


def summit(image: Array, peak: Peak) -> tuple[float, float]:
    """The (x, y) of a peak, from a parabola along each axis."""

    def vertex(line: Array, place: int) -> float:
        if not 0 < place < line.size - 1:
            return float(place)
        before, at, after = line[place - 1 : place + 2].tolist()
        bend = 2 * at - before - after
        return place + (min(max(0.5 * (after - before) / bend, -0.5), 0.5) if bend > 0 else 0.0)

    return vertex(image[peak.row], peak.column), vertex(image[:, peak.column], peak.row)


class _Plateau(NamedTuple):
    offsets: Array  # [x or y, pixel], from its peak
    along_axes: float  # how far it reaches from its peak
    farthest: float  # likewise, in any direction
    hollow: float  # how near it comes to its own middle


def _plateau(image: Array, peak: Peak, reach: float) -> _Plateau:
    """The pixels within reach of a peak along both axes that are nearly as high, and join it."""
    row, column, pad = peak.row, peak.column, math.ceil(reach)
    top, left = max(row - pad, 0), max(column - pad, 0)
    is_high = image[top : row + pad + 1, left : column + pad + 1] > _ALONE_LEVEL * peak.height
    offsets = np.empty((2, is_high.size), np.int64)
    count, *sizes = kernels.plateau(is_high, row - top, column - left, offsets)
    return _Plateau(offsets[:, :count], *sizes)


def stands_alone(image: Array, peak: Peak, host: tuple[float, float]) -> bool:
    """Whether a peak's light falls off all round it, well short of a host at (x, y)."""
    reach = _ALONE_REACH * math.dist((peak.column, peak.row), host)
    return _plateau(image, peak, reach + 1).farthest < reach


def stands_out(excess: float, level: float, departures: Array, levels: Array, noise: float) -> bool:
    """Whether an excess over a host's light is well above its departures where it is as bright."""
    alike = abs(departures[(levels > 0.5 * level) & (levels < 2 * level)])
    alike.sort()  # quicker than numpy's median
    middle = alike.size // 2
    scatter = 1.48 * (alike.item(middle) + alike.item(-1 - middle)) / 2 if alike.size else noise
    roughness = math.sqrt(max(scatter**2 - noise**2, 0.0))
    return excess > math.hypot(_PROMINENCE * noise, _CLUMP_HEIGHT * roughness)


def _is_rival(peak: Peak, host: Peak) -> bool:
    """Each of a crowd of like sources has another opposite, as an arm has, but is more distinct."""
    return peak.prominence > _RIVAL * host.height


def _is_part_of(image: Array, peak: Peak, host: Peak) -> bool:
    """Judged on the image less its mirror image, which leaves nothing of a smooth host."""
    from scipy.ndimage import map_coordinates

    x, y = summit(image, host)
    if _is_rival(peak, host) or stands_alone(image, peak, (x, y)):
        return False

    def mirrored(rows: Array, columns: Array) -> Array:
        return map_coordinates(image, [2 * y - rows, 2 * x - columns], order=1, cval=np.nan)

    level = mirrored(np.array([peak.row]), np.array([peak.column]))[0]
    if not level > _LEAST_MIRRORED * peak.height:
        return False
    reach = 1.5 * math.dist((peak.column, peak.row), (x, y))
    step = math.ceil(2 * reach / _ROUGHNESS_SAMPLES)
    box = overlap(around(x, y, reach), whole(image.shape))
    rows, columns = np.mgrid[tuple(slice(part.start, part.stop, step) for part in box)]
    own, other = image[rows, columns], mirrored(rows, columns)
    return not stands_out(
        peak.height - level, level, own - other, np.minimum(own, other), math.sqrt(2)
    )


def _ring(image: Array, peak: Peak) -> tuple[float, float, float] | None:
    """The centre and radius of the ring that a peak crowns, if its plateau goes round a hollow."""
    for reach in _RING_REACHES:
        if (plateau := _plateau(image, peak, reach)).along_axes < reach:
            break
    if plateau.hollow < 1.5:
        return None
    x, y = plateau.offsets[0] + peak.column, plateau.offsets[1] + peak.row
    x_0, y_0 = float(x.mean()), float(y.mean())
    radii = np.hypot(x - x_0, y - y_0)
    octants = np.unique(np.floor(np.arctan2(y - y_0, x - x_0) * (4 / math.pi)) % 8)
    return (x_0, y_0, float(np.median(radii))) if octants.size == 8 else None


def is_real(peak: Peak, threshold: float) -> bool:
    """Whether a peak is more than noise."""
    return peak.height > threshold and peak.prominence > min(_PROMINENCE, threshold)


def assign_peaks(image: Array, peaks: list[Peak], threshold: float) -> list[int]:
    """For each peak, the peak of the source that it belongs to, or -1."""
    real = np.flatnonzero([is_real(peak, threshold) for peak in peaks])
    x, y, prominence = np.reshape(
        [(peaks[index].column, peaks[index].row, peaks[index].prominence) for index in real],
        (-1, 3),
    ).T
    hosts = np.full(len(peaks), -1)
    for index in real.tolist():
        peak = peaks[index]
        if hosts[index] >= 0:
            continue
        hosts[index] = index
        if peak.base:
            # Only a source that itself rises by more than the peak's whole height can own it.
            larger = (hosts[real] == real) & (real < index) & (prominence >= peak.height)
            if larger.any():
                pulls = prominence[larger] / ((x - peak.column) ** 2 + (y - peak.row) ** 2)[larger]
                if _is_part_of(image, peak, peaks[host := real[larger][pulls.argmax()]]):
                    hosts[index] = host
                    continue
        if peak.base < _ALONE_LEVEL * peak.height and (ring := _ring(image, peak)):
            distances = np.hypot(x - ring[0], y - ring[1]) / ring[2]
            nucleus = real[distances.argmin()] if distances.min() < _RING_MIDDLE else index
            members = real[(distances < _RING_EDGE) & (real >= index)]
            if any(
                _is_rival(peaks[each], peak) for each in members if each not in (index, nucleus)
            ):
                continue
            hosts[members] = hosts[nucleus] if hosts[nucleus] >= 0 else nucleus
    owners = hosts.tolist()
    for index, peak in enumerate(peaks):  # a lesser bump goes with what lies across its pass
        if owners[index] < 0 <= peak.parent:
            chain = [index, peak.parent]
            while owners[chain[-1]] < 0 <= (parent := peaks[chain[-1]].parent):
                chain.append(parent)
            for each in chain:
                owners[each] = owners[chain[-1]]
    return owners
