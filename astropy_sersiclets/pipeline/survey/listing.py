"""The sources that the user named, by their segments or their places, among those detected."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .boxes import shifted, within
from .detection import Detector
from .sources import Source

# A place is that of a detected source within so many FWHM, or so many of its half-light radii.
_SAME_PLACE, _SAME_PLACE_RADII = 1.0, 0.4
_COINCIDENT = 0.5  # pixels; two places as close as this cannot be told apart


class Places(NamedTuple):
    """Listed positions, with the row of each."""

    rows: Array
    x: Array
    y: Array


class Segments(NamedTuple):
    """A window of a map of labels, and the row of each label that the job is to fit."""

    labels: Array
    rows: Mapping[int, int]


def segment_boxes(labels: Array) -> Iterator[tuple[int, tuple[slice, slice]]]:
    """Each label of a map, in order, with the box of its pixels."""
    from scipy.ndimage import find_objects

    ranks, values = labels, None
    if (
        labels.max(initial=0) > labels.size
    ):  # find_objects makes a list as long as the highest label
        values = np.union1d(labels, np.zeros(1, labels.dtype))
        ranks = values.searchsorted(labels)
    for rank, box in enumerate(find_objects(ranks), 1):
        if box is not None:
            yield rank if values is None else int(values[rank]), box


def from_segments(detector: Detector, light: Array, segments: Segments) -> list[Source]:
    """A source for each segment of a window, and for whatever is detected outside them all."""
    image, sources = detector.significance(light, detector.box), []
    for label, local in segment_boxes(segments.labels):
        box = shifted(local, detector.box[0].start, detector.box[1].start)
        home = box[1].start, box[0].start
        sources.append(detector.source(image[local], segments.labels[local] == label, box, home))
        sources[-1].row = segments.rows.get(label)
    return sources + [
        source
        for source in detector.detect(light)
        if not segments.labels[within(source.box, detector.box)][source.footprint].any()
    ]


def match_places(
    detector: Detector, sources: Sequence[Source], places: Places
) -> tuple[list[Source], list[int]]:
    """Give the nearest place's row to each source; return new ones for the rest, and any repeats.

    The places are those within the detector's window. Repeats are given as rows.
    """
    for source in sources:
        source.row = None
    centers = np.reshape([source.shape[:2] for source in sources], (-1, 2))
    reaches = [
        max(_SAME_PLACE * s.fwhm, _SAME_PLACE_RADII * min(s.shape.radius, s.radius))
        for s in sources
    ]
    pairs = []
    for index, (x, y) in enumerate(zip(places.x.tolist(), places.y.tolist(), strict=True)):
        distances = np.hypot(*(centers - (x, y)).T)
        pairs += [
            (distances[near], index, near) for near in np.flatnonzero(distances < reaches).tolist()
        ]
    matched = set()
    for _, index, near in sorted(pairs):
        if index not in matched and sources[near].row is None:
            matched.add(index)
            sources[near].row = int(places.rows[index])
    others, repeats, taken = [], [], np.zeros(places.rows.size, bool)
    taken[list(matched)] = True
    for index in np.flatnonzero(~taken).tolist():
        x, y, row = float(places.x[index]), float(places.y[index]), int(places.rows[index])
        if (np.hypot(places.x[taken] - x, places.y[taken] - y) < _COINCIDENT).any():
            repeats.append(row)
        else:
            others.append(detector.disc(x, y))
            others[-1].row, taken[index] = row, True
    return others, repeats
