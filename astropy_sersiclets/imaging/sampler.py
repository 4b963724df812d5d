"""The choice of how functions become the pixels of one image."""

import math
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._limits import require_memory
from .._types import Array
from .convolved import ConvolvedPlan, PaddedGrid, point_source
from .plan import Focus, Plan, flat_grid
from .psf import PSF, coarsest, resampled
from .psf_variants import trimmed
from .unconvolved import IntegralPlan, SampledPlan

Sampling = str | int

# A PSF is used as far out as joins a source's centre, and any pixel, to every pixel. What is left
# out is light from beyond the image that the far wings scatter in. The least reach keeps that
# small for a galaxy that overfills a small image. Steps let moving sources share a grid.
_LEAST_PSF_REACH = 64
_PSF_REACH_STEP = 16


def check_sampling(sampling: Sampling) -> int | None:
    """Samples per pixel along each axis, or None for ``"auto"``."""
    if isinstance(sampling, str) and sampling in ("auto", "center"):
        return None if sampling == "auto" else 1
    if isinstance(sampling, Integral) and not isinstance(sampling, bool) and int(sampling) >= 1:
        return int(sampling)
    raise ValueError(
        f'sampling must be "auto", "center" or a whole number of 1 or more, not {sampling!r}'
    )


def check_shape(shape: Any) -> tuple[int, int]:
    """An image's rows and columns as plain ints, or an error that says what is allowed."""
    if np.shape(shape) != (2,) or not all(isinstance(n, Integral) and int(n) > 0 for n in shape):
        raise ValueError(f"shape must be two positive whole numbers (rows, columns), not {shape}")
    return int(shape[0]), int(shape[1])


class Sampler:
    """An image of ``shape`` whose first pixel's centre is at ``origin = (x, y)``.

    A rough one may blur galaxies in single precision, which is right to a millionth of the peak.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        psf: PSF | None = None,
        sampling: Sampling = "auto",
        origin: tuple[float, float] = (0.0, 0.0),
        is_rough: bool = False,
    ) -> None:
        self.shape, self.psf, self.sampling, self.origin = shape, psf, sampling, origin
        self.factor, self.is_rough = check_sampling(sampling), is_rough
        samples = shape[0] * shape[1] * (self.factor or 1) ** 2
        what = f"an image of {shape[1]} x {shape[0]} pixels with sampling={sampling!r}"
        require_memory(80 * samples, what, "use a smaller image or coarser sampling")
        self._grids: dict[PSF, PaddedGrid] = {}

    def _points(self, factor: int = 1, margin: int = 0) -> Array:
        y, x = (
            start + (np.arange(-margin, size * factor + margin) + 0.5) / factor - 0.5
            for start, size in zip(self.origin[::-1], self.shape, strict=True)
        )
        return flat_grid(x, y)

    @cached_property
    def centers(self) -> Plan:
        """The plan for what is not blurred at all, such as the sky."""
        return SampledPlan(*self._points())

    @cached_property
    def _margined(self) -> Array:
        return self._points(margin=2)

    def grid_for(self, source: tuple[float, float] | None) -> PaddedGrid:
        """The grid for a source centred here, with as much of the PSF as can matter."""
        if self.psf is None:
            raise ValueError("a point source has no image without a PSF; pass psf")
        psf, reach = self.psf, float(max(self.shape))
        extent = max(psf.image.shape) / (2 * psf.oversampling)
        if extent > max(reach, _LEAST_PSF_REACH):
            for place, first, size in zip(
                source or (), self.origin, self.shape[::-1], strict=False
            ):
                reach = max(reach, min(max(place - first, first + size - place), extent))
            steps = math.ceil(reach / _PSF_REACH_STEP) + 1
            psf = trimmed(psf, max(steps * _PSF_REACH_STEP, _LEAST_PSF_REACH))
        if psf not in self._grids:
            sampled = resampled(psf, self.factor) if self.factor else coarsest(psf)
            self._grids[psf] = PaddedGrid(self.shape, self.origin, sampled)
        return self._grids[psf]

    def plan(self, focus: Focus | None) -> Plan:
        """How to render functions that are smooth on the scale of a pixel but at the focus."""
        if self.psf is not None:
            grid = self.grid_for(None if focus is None else (focus.x, focus.y))
            return ConvolvedPlan(grid, None if self.factor else focus, self.is_rough)
        if self.factor is None:
            return IntegralPlan(self.shape, self.origin, self._margined, focus)
        if self.factor == 1:
            return self.centers
        x, y = self._points(self.factor)
        return SampledPlan(x, y, self.factor)

    def through(self, psf: PSF | None, sampling: Sampling) -> "Sampler":
        """The same pixels, seen through another PSF."""
        return Sampler(self.shape, psf, sampling, self.origin)

    def point_source(self, x: float, y: float, out: Array) -> None:
        """Write the image of a point of unit flux; and, if there is room, its slopes by x and y."""
        point_source(self.grid_for((x, y)), x, y, out)


class ScatteredSampler(Sampler):
    """Points that lie on no pixel grid, as an image of one row."""

    def __init__(self, x: Array, y: Array) -> None:
        super().__init__((1, x.size), sampling="center")
        self.centers = SampledPlan(x, y)

    def through(self, psf: PSF | None, sampling: Sampling) -> Sampler:
        raise ValueError("to fit a PSFConvolved2D, x and y must be the centres of pixels, 1 apart")


def sampler_for_points(
    x: Array, y: Array, psf: PSF | None, sampling: Sampling
) -> tuple[Sampler, Array]:
    """The sampler of the pixel grid that flat points lie on, and their flat indices in it.

    Without a PSF, points that are not distinct pixel centres, or are very few of them, are
    simply sampled.
    """
    left, bottom = x.min(), y.min()
    columns, rows = np.rint(x - left), np.rint(y - bottom)
    on_grid = max(abs(x - left - columns).max(), abs(y - bottom - rows).max()) < 1e-4
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    index = (rows * shape[1] + columns).astype(np.intp)
    on_grid = on_grid and (np.all(index[1:] > index[:-1]) or np.unique(index).size == index.size)
    factor = check_sampling(sampling)
    is_sparse = shape[0] * shape[1] > (10 if factor == 1 else 1000) * x.size
    if psf is None and factor in (1, None) and (is_sparse or not on_grid):
        return ScatteredSampler(x, y), np.arange(x.size)
    if not on_grid:
        raise ValueError(
            "a PSF or oversampling needs x and y to be the centres of distinct pixels, 1 apart, "
            "as from numpy.mgrid; any subset of them will do"
        )
    return Sampler(shape, psf, sampling, (float(left), float(bottom))), index
