"""Rectangles of pixels, as the pair of slices ``(rows, columns)``."""

import math
from collections.abc import Iterable
from itertools import pairwise, product, starmap

import numpy as np

from ..._types import Array, Box
from ...imaging.mapping import Affine


def whole(shape: tuple[int, ...]) -> Box:
    return slice(0, shape[0]), slice(0, shape[1])


def shape_of(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start


def is_empty(box: Box) -> bool:
    rows, columns = box
    return rows.stop == rows.start or columns.stop == columns.start


def area(box: Box) -> int:
    rows, columns = box
    return (rows.stop - rows.start) * (columns.stop - columns.start)


def around(x: float, y: float, reach: float) -> Box:
    """The pixels within a distance of a point along both axes."""
    row, column, pad = round(y), round(x), math.ceil(reach)
    return slice(row - pad, row + pad + 1), slice(column - pad, column + pad + 1)


def grown(box: Box, margin: float) -> Box:
    (rows, columns), pad = box, math.ceil(margin)
    return slice(rows.start - pad, rows.stop + pad), slice(columns.start - pad, columns.stop + pad)


def overlap(first: Box, second: Box) -> Box:
    """What two boxes share, which may be empty."""
    (a, b), (c, d) = first, second
    # Comparisons, since this is called very often and they take a third of the time of `max`.
    top, bottom = a.start if a.start > c.start else c.start, a.stop if a.stop < c.stop else c.stop
    left, right = b.start if b.start > d.start else d.start, b.stop if b.stop < d.stop else d.stop
    return slice(top, bottom if bottom > top else top), slice(left, right if right > left else left)


def union(boxes: Iterable[Box]) -> Box:
    (rows, columns), *others = boxes
    for down, across in others:
        rows = slice(min(rows.start, down.start), max(rows.stop, down.stop))
        columns = slice(min(columns.start, across.start), max(columns.stop, across.stop))
    return rows, columns


def shifted(box: Box, down: int, across: int) -> Box:
    rows, columns = box
    return (
        slice(rows.start + down, rows.stop + down),
        slice(columns.start + across, columns.stop + across),
    )


def within(box: Box, outer: Box) -> Box:
    """A box in the pixels of a cutout of ``outer``."""
    return shifted(box, -outer[0].start, -outer[1].start)


def contains(outer: Box, box: Box) -> bool:
    return overlap(outer, box) == box


def holds(box: Box, x: float, y: float) -> bool:
    """Whether a point lies on one of a box's pixels."""
    rows, columns = box
    return rows.start <= y + 0.5 < rows.stop and columns.start <= x + 0.5 < columns.stop


def distances(box: Box, x: float, y: float) -> Array:
    """From a point to each pixel of a box."""
    rows, columns = box
    dy, dx = np.arange(rows.start, rows.stop) - y, np.arange(columns.start, columns.stop) - x
    return np.sqrt((dy * dy)[:, None] + dx * dx)


def mapped_box(box: Box, affine: Affine) -> Box:
    """The smallest box that holds the image of another's pixel centres."""
    y, x = np.meshgrid(*([part.start, part.stop - 1] for part in box))
    columns, rows = (slice(round(v.min()), round(v.max()) + 1) for v in affine(x, y))
    return rows, columns


def even_edges(size: int, side: float) -> Array:
    """The edges of equal parts, of about this side, of an axis of an image."""
    return np.linspace(0, size, max(round(size / side), 1) + 1).round().astype(int)


def tiles(shape: Iterable[int], side: int) -> list[Box]:
    """Equal boxes of about this side that cover an image, row by row."""
    rows, columns = (list(starmap(slice, pairwise(even_edges(n, side).tolist()))) for n in shape)
    return list(product(rows, columns))
