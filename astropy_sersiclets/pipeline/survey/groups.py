"""Which sources are fitted together, and in what order.

Sources of like brightness that overlap form a group. Groups are fitted brightest first, and each
has the finished models of its brighter neighbours subtracted. All other sources are masked.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .sources import Source

# In units of the footprints' radii along the line between two sources.
_OVERLAP = 1.3
_HALO = 3.0
# A source this much fainter than another is not worth fitting with it.
_FLUX_RATIO = 30.0


class Group(NamedTuple):
    """Indices of sources."""

    members: tuple[int, ...]  # brightest first
    subtracted: tuple[int, ...]  # all in earlier groups


def _reach(source: Source, dx: float, dy: float) -> float:
    """The half-width of the footprint along a unit vector."""
    _, _, xx, xy, yy = source.outline
    return 2 * math.sqrt(xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy)


def _pairs(
    sources: Sequence[Source], fwhm: float
) -> Iterator[tuple[int, int, float, float, float]]:
    """Sources near one another: both indices, their distance, and the reach of each."""
    from scipy.spatial import KDTree

    usable = [index for index, source in enumerate(sources) if not source.fault]
    if not usable:
        return
    outlines = np.array([sources[index].outline for index in usable])
    sizes = 2 * np.sqrt(outlines[:, 2] + outlines[:, 4])
    tree = KDTree(outlines[:, :2])
    for rank, index in enumerate(usable):
        for other in tree.query_ball_point(
            outlines[rank, :2], (_HALO + 1) * sizes[rank] + 2 * fwhm
        ):
            if (sizes[other], other) < (sizes[rank], rank):
                dx, dy = (outlines[other, :2] - outlines[rank, :2]).tolist()
                distance = math.hypot(dx, dy)
                along = (dx / distance, dy / distance) if distance else (1.0, 0.0)
                reaches = _reach(sources[index], *along), _reach(sources[usable[other]], *along)
                yield index, usable[other], distance, *reaches


def make_groups(sources: Sequence[Source], fwhm: float, max_group: int) -> list[Group]:
    """The groups that the labelled sources need, brightest first."""
    links, lit_by = [], [[] for _ in sources]  # type: ignore[var-annotated]
    for first, second, distance, first_reach, second_reach in _pairs(sources, fwhm):
        if distance < _HALO * first_reach + second_reach + 2 * fwhm:
            lit_by[second].append(first)
        if distance < _HALO * second_reach + first_reach + 2 * fwhm:
            lit_by[first].append(second)
        faint, bright = sorted((sources[first].flux, sources[second].flux))
        closeness = distance / (_OVERLAP * (first_reach + second_reach) + 0.5 * fwhm)
        if closeness < 1 and bright <= _FLUX_RATIO * faint:
            links.append((-faint * (1 - closeness), first, second))

    # The links that carry most light are made first, so a full group drops its weakest.
    together = {index: [index] for index, source in enumerate(sources) if not source.fault}
    for _, first, second in sorted(links):
        one, other = together[first], together[second]
        if one is not other and len(one) + len(other) <= max_group:
            one += other
            together.update(dict.fromkeys(other, one))

    def rank(index: int) -> tuple[float, int]:
        return -sources[index].flux, index

    ordered = sorted(
        {tuple(sorted(members, key=rank)) for members in together.values()},
        key=lambda members: rank(members[0]),
    )
    turn = {index: place for place, members in enumerate(ordered) for index in members}
    needed = {turn[index] for index in turn if sources[index].label is not None}
    groups = []
    for place in reversed(range(len(ordered))):
        if place in needed:
            members = ordered[place]
            earlier = {other for index in members for other in lit_by[index] if turn[other] < place}
            needed.update(turn[other] for other in earlier)
            groups.append(Group(members, tuple(sorted(earlier))))
    return groups[::-1]
