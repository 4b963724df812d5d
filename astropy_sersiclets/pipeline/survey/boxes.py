"""Rectangles of pixels, as the pair of slices ``(rows, columns)``."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ...fitting.frames import Affine

Box = tuple[slice, slice]


def whole(shape: tuple[int, ...]) -> Box:
    return slice(0, shape[0]), slice(0, shape[1])


def shape_of(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def around(x: float, y: float, reach: float) -> Box:
    """The pixels within a distance of a point along both axes."""
    return grown((slice(round(y), round(y) + 1), slice(round(x), round(x) + 1)), reach)


def grown(box: Box, margin: float) -> Box:
    pad = math.ceil(margin)
    rows, columns = (slice(part.start - pad, part.stop + pad) for part in box)
    return rows, columns


def overlap(first: Box, second: Box) -> Box:
    """What two boxes share, which may be empty."""
    rows, columns = (
        slice(start := max(a.start, b.start), max(min(a.stop, b.stop), start))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def union(boxes: Iterable[Box]) -> Box:
    rows, columns = (
        slice(min(part.start for part in parts), max(part.stop for part in parts))
        for parts in zip(*boxes, strict=True)
    )
    return rows, columns


def within(box: Box, outer: Box) -> Box:
    """A box in the pixels of a cutout of ``outer``."""
    rows, columns = (
        slice(part.start - frame.start, part.stop - frame.start)
        for part, frame in zip(box, outer, strict=True)
    )
    return rows, columns


def into(box: Box) -> Affine:
    """The map from an image's pixels to those of a cutout."""
    return Affine.shift(-box[1].start, -box[0].start)


def mapped_box(box: Box, affine: Affine) -> Box:
    """The smallest box that holds the image of another's pixel centres."""
    y, x = np.meshgrid(*([part.start, part.stop - 1] for part in box))
    columns, rows = (slice(round(v.min()), round(v.max()) + 1) for v in affine(x, y))
    return rows, columns


def tiles(shape: tuple[int, int], size: tuple[int, int]) -> Iterator[Box]:
    """Boxes of this size that cover an image; the last of each row and column may be smaller."""
    for y in range(0, shape[0], size[0]):
        for x in range(0, shape[1], size[1]):
            yield slice(y, min(y + size[0], shape[0])), slice(x, min(x + size[1], shape[1]))
