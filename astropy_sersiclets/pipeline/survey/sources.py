"""The sources of a mosaic, from segments, a catalogue, positions or nothing."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._types import Array
from .boxes import Box, around, overlap, shape_of, whole, within
from .detection import detect_footprints
from .mosaic import Mosaic
from .positions import listed_positions

_CELL = 128


@dataclass(frozen=True, slots=True)
class Source:
    """A source before it is fitted. One with no label is only somebody's neighbour."""

    label: Any
    box: Box
    footprint: Array
    x: float  # of its brightest part, or as listed
    y: float
    flux: float = 0.0
    outline: tuple[float, ...] = (0.0, 0.0, 1.0, 0.0, 1.0)  # x, y, xx, xy, yy of its pixels
    is_pinned: bool = False  # its listed position, not its pixels, says where it is
    is_detected: bool = True
    fault: str = ""

    @property
    def radius(self) -> float:
        """Of a circle with the footprint's area."""
        return math.sqrt(np.count_nonzero(self.footprint) / math.pi)


def _measured(mosaic: Mosaic, label: Any, box: Box, footprint: Array) -> Source:
    data, _, bad = mosaic.cut(box, source_noise=False)
    rows, columns = np.nonzero(footprint)
    x, y, light = columns + box[1].start, rows + box[0].start, data[footprint]
    weights = np.maximum(light / (abs(light).max() or 1.0), 0) ** 3 + 1e-12
    dx, dy = x - x.mean(), y - y.mean()
    outline = x.mean(), y.mean(), (dx * dx).mean() + 0.1, (dx * dy).mean(), (dy * dy).mean() + 0.1
    fault = "all of its pixels are masked or not finite" if bad[footprint].all() else ""
    x_0, y_0 = (float((weights * axis).sum() / weights.sum()) for axis in (x, y))
    flux = max(float(light.sum()), 0.0)
    return Source(label, box, footprint, x_0, y_0, flux, tuple(map(float, outline)), fault=fault)


class SourceIndex:
    """Finds the sources whose boxes enter a box."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = sources
        self._cells: dict[tuple[int, int], list[int]] = defaultdict(list)
        for index, source in enumerate(sources):
            for cell in self._covered(source.box) if source.footprint.size else ():
                self._cells[cell].append(index)

    @staticmethod
    def _covered(box: Box) -> Iterator[tuple[int, int]]:
        rows, columns = (range(p.start // _CELL, (p.stop - 1) // _CELL + 1) for p in box)
        return ((row, column) for row in rows for column in columns)

    def paint(self, box: Box) -> Array:
        """The index of the source at each pixel of a box, or -1. Small sources lie on top."""
        near = {index for cell in self._covered(box) for index in self._cells.get(cell, ())}
        owners = np.full(shape_of(box), -1, np.int32)
        for index in sorted(near, key=lambda i: (-self.sources[i].footprint.size, -i)):
            source = self.sources[index]
            if all(shape_of(shared := overlap(source.box, box))):
                owners[within(shared, box)][source.footprint[within(shared, source.box)]] = index
        return owners


def _from_segments(mosaic: Mosaic, segments: Any, wanted: Array | None = None) -> list[Source]:
    """Every segment; those that are wanted come first, in that order, and alone keep labels."""
    from scipy.ndimage import find_objects

    if segments.shape != mosaic.shape:
        raise ValueError(
            f"the segmentation has shape {segments.shape}, but data has {mosaic.shape}; "
            "make it from this image"
        )
    if segments.dtype.kind == "b":
        raise TypeError("segmentation holds booleans; give labels, or pass a mask as mask=")
    if segments.dtype.kind not in "iu" or segments.min() < 0:
        raise ValueError("segmentation must hold whole numbers: 0 on the sky, and labels above 0")
    ranks, labels = segments, None
    if segments.max() > segments.size:  # find_objects makes a list as long as the highest label
        labels = np.union1d(segments, np.zeros(1, segments.dtype))
        ranks = labels.searchsorted(segments)
    sources = {}
    for rank, box in enumerate(find_objects(ranks), 1):
        if box is not None:
            label = rank if labels is None else int(labels[rank])
            sources[label] = _measured(mosaic, label, box, ranks[box] == rank)
    if wanted is None:
        return list(sources.values())
    chosen = [sources.pop(label) for label in dict.fromkeys(wanted.tolist())]
    return chosen + [replace(source, label=None) for source in sources.values()]


def _catalog_segments(catalog: Any) -> Array:
    """The segments of a ``SourceCatalog``, with those that slicing it has left out."""
    return np.asarray(catalog._segmentation_image.data)


def _disc(mosaic: Mosaic, label: Any, x: float, y: float) -> Source:
    """A listed source where nothing of its own was detected."""
    box = overlap(around(x, y, mosaic.psf.fwhm), whole(mosaic.shape))
    rows, columns = np.ogrid[box]
    source = _measured(mosaic, label, box, np.hypot(columns - x, rows - y) <= mosaic.psf.fwhm)
    return replace(source, x=x, y=y, is_pinned=True, is_detected=False)


def _shares(mosaic: Mosaic, host: Source, listed: list[tuple[Any, float, float]]) -> list[Source]:
    """A detected source split among the positions on it: each pixel goes to the nearest."""
    from scipy.ndimage import find_objects
    from scipy.spatial import KDTree

    if len(listed) == 1:
        return [replace(host, label=listed[0][0])]
    rows, columns = np.nonzero(host.footprint)
    pixels = np.column_stack([columns + host.box[1].start, rows + host.box[0].start])
    parts = np.zeros(host.footprint.shape, int)
    parts[rows, columns] = KDTree([position for _, *position in listed]).query(pixels)[1] + 1
    corner = slice(-host.box[0].start, 0), slice(-host.box[1].start, 0)
    shares = []
    for rank, own in enumerate(find_objects(parts, len(listed)), 1):
        label, x, y = listed[rank - 1]
        if own is None:
            shares.append(_absent(label, x, y, "another listed source is at the same place"))
        else:
            source = _measured(mosaic, label, within(own, corner), parts[own] == rank)
            shares.append(replace(source, x=x, y=y, is_pinned=True))
    return shares


def _absent(label: Any, x: float, y: float, fault: str) -> Source:
    return Source(label, whole((0, 0)), np.zeros((0, 0), bool), x, y, fault=fault)


def _from_positions(
    mosaic: Mosaic, detected: list[Source], listed: list[tuple[Any, float, float]]
) -> list[Source]:
    """The listed sources in their order, then the detected ones that none of them claims."""
    index, (ny, nx) = SourceIndex(detected), mosaic.shape
    found: dict[int, Source] = {}
    guests: dict[int, list[int]] = defaultdict(list)
    for row, (label, x, y) in enumerate(listed):
        if not (-0.5 <= x < nx - 0.5 and -0.5 <= y < ny - 0.5):
            found[row] = _absent(label, x, y, f"its position is off the {nx} x {ny} image")
            continue
        owners = index.paint(around(x, y, 1))
        guests[int(owners[1, 1] if owners[1, 1] >= 0 else owners.max())].append(row)
    claimed = set()
    for owner, rows in guests.items():
        own = [listed[row] for row in rows]
        if owner >= 0:
            host = detected[owner]
            centers = (host.x, host.y), host.outline[:2]
            distance = min(math.dist(c, position) for c in centers for _, *position in own)
            # Further out, they are faint sources on the halo of one that is not listed.
            if distance < max(1.5 * mosaic.psf.fwhm, 0.4 * host.radius):
                claimed.add(owner)
                found.update(zip(rows, _shares(mosaic, host, own), strict=True))
                continue
        found.update((row, _disc(mosaic, *listed[row])) for row in rows)
    others = [source for owner, source in enumerate(detected) if owner not in claimed]
    return [found[row] for row in range(len(listed))] + others


def find_sources(mosaic: Mosaic, segmentation: Any, threshold: float) -> list[Source]:
    """The sources that get a row, in the order of the rows, and then their neighbours."""
    if hasattr(segmentation, "make_kron_apertures"):
        wanted = np.atleast_1d(segmentation.labels)
        return _from_segments(mosaic, _catalog_segments(segmentation), wanted)
    if hasattr(segmentation, "make_source_mask"):
        return _from_segments(mosaic, segmentation.data)
    is_plane = isinstance(segmentation, np.ndarray) and segmentation.ndim == 2
    if is_plane and (segmentation.shape[1] != 2 or segmentation.shape == mosaic.shape):
        return _from_segments(mosaic, segmentation)
    listed = None if segmentation is None else listed_positions(segmentation, mosaic.frame.wcs)
    detected = [
        _measured(mosaic, number if listed is None else None, *found)
        for number, found in enumerate(detect_footprints(mosaic, threshold), 1)
    ]
    return detected if listed is None else _from_positions(mosaic, detected, listed)
