"""Finding the sources of a window of an image: in its data, and in what fits leave of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array, Box
from ...basis.geometry import SersicProfile
from .boxes import around, distances, overlap, shifted, whole, within
from .peaks import (
    ISOPHOTE,
    Peak,
    assign_peaks,
    is_real,
    label_boxes,
    stands_alone,
    stands_out,
    summit,
    watershed,
)
from .sky import BROAD, binned, smoothed
from .sources import Source, first_guess

_SIGMA_PER_FWHM, _LEAST_SMOOTHING = 0.42, 1.2
# On the light of a source this many times higher, a peak keeps only the pixels near it: the rest of
# what drains from it is that source's. From the second number on, that light is like a sky to it.
_HOST_HEIGHT, _HALO_HEIGHT = 3.0, 20.0
# Peaks less than this many sigma above the threshold may be noise on a diffuse source.
_NOISE_ON_DIFFUSE = 2.0
# A residual within this many FWHM of a source's centre is its nucleus, or the PSF's error.
NUCLEUS = 1.0


def smoothing_width(fwhm: float) -> float:
    """The sigma of the Gaussian that matches a PSF."""
    return max(_SIGMA_PER_FWHM * fwhm, _LEAST_SMOOTHING)


@dataclass(frozen=True)
class Detector:
    """For the window ``box`` of an image. Light is given in units of its error, without sky."""

    box: Box
    bad: Array
    fwhm: float
    noise: tuple[float, float]  # of the sharp and the broad smoothing, over white noise's
    threshold: float

    @cached_property
    def _has_bad(self) -> bool:
        return bool(self.bad.any())

    @cached_property
    def width(self) -> float:
        return smoothing_width(self.fwhm)

    def significance(self, light: Array, box: Box) -> Array:
        """The light of a box, smoothed, in units of the noise that this leaves."""
        if self._has_bad and (bad := self.bad[within(box, self.box)]).any():
            # Small holes, such as a saturated core or a bad column, split no source.
            image = smoothed(np.where(bad, 0.0, light), self.width)
            share = smoothed(1.0 * ~bad, self.width) / (2 * math.sqrt(math.pi) * self.width)
            image /= np.maximum(share, 0.25) ** np.where(bad, 1.0, 0.5)
        else:
            image = smoothed(light, self.width)
        image /= self.noise[0]
        return image

    def source(self, light: Array, footprint: Array, box: Box, home: tuple[int, int]) -> Source:
        """From the smoothed light of a footprint's box, which is the source's own on that."""
        blur = self.width**2 + (_SIGMA_PER_FWHM * self.fwhm) ** 2
        footprint = np.ascontiguousarray(footprint)  # or kernels would be compiled twice
        start, highest, power = first_guess(light, footprint, box, blur)
        signal = max(highest, math.sqrt(power / (2 * math.pi)) / self.width)
        return Source(box, footprint, start, signal, home, self.fwhm)

    def disc(self, x: float, y: float) -> Source:
        """A source at a place where none was detected."""
        box = overlap(around(x, y, self.fwhm), self.box)
        footprint = distances(box, x, y) <= self.fwhm
        start, home = SersicProfile(x, y, 0.5 * self.fwhm), (round(x), round(y))
        return Source(box, footprint, start, 0.0, home, self.fwhm, is_faint_listed=True)

    def _near(self, image: Array, own: Array, peak: Peak, box: Box) -> Array:
        """Those of a peak's pixels in a box that are near it, for its widths at two heights."""
        half, foot = (
            math.sqrt(
                np.count_nonzero(own & (image > peak.base + share * peak.prominence)) / math.pi
            )
            for share in (0.5, 0.05)
        )
        reach = max(2 * half, 1.2 * foot) + 0.5 * self.fwhm
        return own & (distances(box, peak.column, peak.row) < reach)

    def _diffuse(self, light: Array, labels: Array, peaks: list[Peak]) -> None:
        """Add the sources that show best in a broad smoothing, or widen their footprints."""
        light = np.where(self.bad, 0.0, light) if self._has_bad else light
        image = smoothed(binned(light), BROAD * self.width / 2)
        image /= self.noise[1]
        level = ISOPHOTE * self.threshold
        basins, broad_peaks = watershed(image, level)
        for basin, small in label_boxes(basins, len(broad_peaks)).items():
            if not is_real(peak := broad_peaks[basin], self.threshold):
                continue
            under = labels.item(2 * peak.row, 2 * peak.column)
            if under >= 0 and peaks[under].height > peak.height:  # most are told by this one pixel
                continue
            top = (basins[small] == basin) & (image[small] > max(level, peak.base))
            rows, columns = small
            own = labels[2 * rows.start : 2 * rows.stop, 2 * columns.start : 2 * columns.stop]
            top = top.repeat(2, axis=0).repeat(2, axis=1)[: own.shape[0], : own.shape[1]]
            found = np.bincount(own[top] + 1)[1:].nonzero()[0].tolist()
            if found and peaks[found[0]].height > peak.height:
                continue
            if not found:
                found = [len(peaks)]
                peaks.append(Peak(2 * peak.row, 2 * peak.column, peak.height))
            own[top & (own < 0)] = found[0]
            for index in found[1:]:
                if peaks[index].height < self.threshold + _NOISE_ON_DIFFUSE:
                    own[own == index] = found[0]

    def detect(self, light: Array) -> list[Source]:
        """The sources of the whole window."""
        image = self.significance(light, self.box)
        labels, peaks = watershed(image, ISOPHOTE * self.threshold)
        hosts, is_lit, bases = assign_peaks(image, peaks, self.threshold), labels >= 0, {}
        labels[is_lit] = np.array(hosts, np.int32).take(labels[is_lit])
        # Faintest first, so that what one gives up can be handed on.
        for index, box in reversed(label_boxes(labels, len(peaks)).items()):
            peak = peaks[index]
            host = hosts[peak.parent] if peak.parent >= 0 else index
            is_on_host = host not in (-1, index) and peak.over > _HOST_HEIGHT * peak.height
            if is_on_host and peak.base > self.threshold:
                own = labels[box] == index
                labels[box][own & ~self._near(image[box], own, peak, box)] = host
                bases[index] = peak.base
        self._diffuse(light, labels, peaks)
        sources, (top, left) = [], (part.start for part in self.box)
        for index, box in label_boxes(labels, len(peaks)).items():
            peak, own = peaks[index], image[box]
            own = np.maximum(own - bases[index] if index in bases else own, 0)
            home = peak.column + left, peak.row + top
            source = self.source(own, labels[box] == index, shifted(box, top, left), home)
            if index in bases and peak.over > _HALO_HEIGHT * peak.height:
                source.halo = peak.base * self.noise[0] / (2 * math.sqrt(math.pi) * self.width)
            if peak.base:  # a neighbour's light would pull a centroid
                x, y = summit(image, peak)
                source.start = source.start._replace(x=x + left, y=y + top)
            sources.append(source)
        return sources

    def hidden(self, image: Array, model: Array, box: Box, host: Source) -> Iterator[Source]:
        """The sources on a host's footprint in the `significance` of what its model leaves."""
        shared = overlap(host.box, box)
        on_host = image[within(shared, box)][host.footprint[within(shared, host.box)]]
        if not np.count_nonzero(on_host > self.threshold):
            return
        levels, top, left = None, box[0].start, box[1].start
        center = host.shape.x - left, host.shape.y - top
        basins, peaks = watershed(image, ISOPHOTE * self.threshold)
        for index, peak in enumerate(peaks):
            x, y = peak.column, peak.row
            if not (
                is_real(peak, self.threshold)
                and host.covers(x + left, y + top)
                and math.dist((x, y), center) > NUCLEUS * self.fwhm
                and stands_alone(image, peak, center)
            ):
                continue
            levels = self.significance(model, box) if levels is None else levels
            if stands_out(peak.height, levels[y, x], image, levels, 1.0):
                own = self._near(image, basins == index, peak, whole(image.shape))
                (part,) = label_boxes(own - np.int32(1), 1).values()
                # Its host's tile gives it a row: the next tile's residual may differ.
                yield self.source(image[part], own[part], shifted(part, top, left), host.home)
