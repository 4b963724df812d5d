"""Telling a galaxy's neighbours from its own arms and clumps.

One image cannot always decide that, so the rules lean towards leaving light to the galaxy.
They judge each segment against a Sérsic fit that was made with all the segments masked.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..basis.geometry import round_frame_matrix
from .detection import SIGNIFICANT_PEAK, Detection, smooth

_BODY = 3.0  # half-light radii within which a peak is taken to be the galaxy's own
_CORE = 1.5  # half-light radii that the margins of masks do not enter


class Neighbors(NamedTuple):
    """The pixels to mask, how many sources they cover, and whether a doubtful one was left."""

    mask: Array
    count: int
    blended: bool


def other_segments(detection: Detection) -> Array:
    """The pixels of every segment but the target's."""
    return (detection.labels > 0) & (detection.labels != detection.target)


def _scaled_radii(sersic: Any, shape: tuple[int, ...]) -> tuple[Array, float]:
    """Elliptical radius over the half-light radius at each pixel; and that radius, circularised."""
    x_0, y_0, beta, e1, e2, n = sersic.parameters[sersic._nonlinear]
    radius = beta * sersic._basis.family.flux_radius((n,), 0.5)
    (xx, xy), (_, yy) = round_frame_matrix(e1, e2) / radius
    dy, dx = np.arange(shape[0])[:, None] - y_0, np.arange(shape[1]) - x_0
    return np.hypot(xx * dx + xy * dy, xy * dx + yy * dy), radius


def find_neighbors(
    detection: Detection, residual: Array, good: Array, sersic: Any, image: Array, fwhm: float
) -> Neighbors:
    """Decide which other segments are neighbours; ``image`` is the Sérsic model's, without sky."""
    from scipy import ndimage

    labels, noise = detection.labels, detection.smoothed_scatter
    excess, host = smooth(residual, good), np.maximum(smooth(image, good), 1e-3 * noise)
    radii, radius = _scaled_radii(sersic, labels.shape)
    others = np.unique(labels[other_segments(detection)])
    peaks = tuple(np.transpose(ndimage.maximum_position(excess, labels, others)))
    height = excess[peaks]
    contrast, rival = height / host[peaks], height / host.max()

    # Large, smooth early types have no clumps, so every peak on one is foreign.
    ring = good & (radii > 0.3) & (radii < 1.5)
    is_early_type = bool(
        sersic.n.value > 2
        and radius > 6 * fwhm
        and ring.any()
        and np.median(abs(excess[ring]) / host[ring]) < 0.15
    )
    # Noise on top of the galaxy's own wings makes segments too.
    is_real = (height > SIGNIFICANT_PEAK * noise) & (contrast > 0.5)
    is_foreign = is_real & (
        (radii[peaks] > _BODY) | (rival > 2) | ((rival > 0.5) & (contrast > 40)) | is_early_type
    )
    blended = bool((is_real & ~is_foreign & (rival > 0.5) & (contrast > 10)).any())

    chosen = np.zeros(labels.max() + 1, bool)
    chosen[others[is_foreign]] = True
    # Deblending shares all of the galaxy's halo out among its neighbours; give that back.
    footprint = chosen[labels] & (excess > np.maximum(2 * noise, 0.15 * host))
    if not footprint.any():
        return Neighbors(footprint, 0, blended)
    # A margin for the wings below the threshold, wider for larger sources.
    margins = 2 + 0.5 * np.sqrt(np.bincount(labels[footprint], minlength=chosen.size) / math.pi)
    distance, nearest = ndimage.distance_transform_edt(~footprint, return_indices=True)
    margin = np.where(radii > _CORE, margins[labels[tuple(nearest)]], 2)
    is_nucleus = (labels == detection.target) & (host > 0.5 * host.max())
    return Neighbors((distance <= margin) & ~is_nucleus, int(is_foreign.sum()), blended)
