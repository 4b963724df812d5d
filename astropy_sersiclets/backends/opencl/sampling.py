"""`Plan.fill` on the device: from values at a plan's points to pixels."""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...imaging.convolved import ConvolvedPlan, decimation
from ...imaging.mapping import MappedPlan
from ...imaging.plan import Plan
from ...imaging.unconvolved import IntegralPlan, SampledPlan
from .convolution import Convolution, has_transforms
from .runtime import Runtime
from .stack import Stack


class Band(NamedTuple):
    """A matrix whose row i is ``weights[i]`` from column ``firsts[i]`` on, and 0 elsewhere."""

    firsts: Array
    weights: Array

    @classmethod
    def of(cls, matrix: Array) -> "Band":
        is_used, n_columns = matrix != 0, matrix.shape[1]
        firsts, ends = is_used.argmax(axis=1), n_columns - is_used[:, ::-1].argmax(axis=1)
        width = (ends - firsts)[is_used.any(axis=1)].max(initial=1)
        firsts = np.minimum(firsts, n_columns - width)
        return cls(firsts, np.take_along_axis(matrix, firsts[:, None] + np.arange(width), axis=1))

    @classmethod
    def sliding(cls, taps: Array, n_rows: int, step: int = 1) -> "Band":
        return cls(step * np.arange(n_rows), np.tile(taps, (n_rows, 1)))


def can_fill(plan: Plan) -> bool:
    """Whether `Sampling.fill` knows this plan."""
    if isinstance(plan, MappedPlan):
        return can_fill(plan.plan)
    if type(plan) is ConvolvedPlan:
        return has_transforms()
    return type(plan) in (IntegralPlan, SampledPlan)


class Sampling:
    """Use it inside the runtime's ``exclusive``."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.convolution = runtime, Convolution(runtime)

    def fill(self, plan: Plan, values: Stack, out: Stack) -> None:
        """Write images from ``values[image, 0, point]``, which it may spoil."""
        from ...imaging.kernels import PIXEL_STENCIL

        ny, nx = out.shape
        if isinstance(plan, MappedPlan):
            self.multiply(values, None, plan.area)
            self.fill(plan.plan, values, out)
        elif isinstance(plan, ConvolvedPlan):
            samples = values.grid(0, plan.grid.shape)
            self.multiply(samples.patch(*plan.split.box), plan.split.window)
            self._add_nodes(plan.split.nodes, values, samples)
            self.convolution.convolve(plan.grid, samples, out)
        elif isinstance(plan, IntegralPlan):
            taps = np.array(PIXEL_STENCIL)[[2, 1, 0, 1, 2]]
            margined = values.grid(0, (ny + 4, nx + 4))
            self._filter(margined, Band.sliding(taps, ny), Band.sliding(taps, nx), out)
            if plan.x.size > plan.n_samples:
                core = values.grid(plan.n_samples, (plan.along_y.shape[1], plan.along_x.shape[1]))
                bands = Band.of(plan.along_y), Band.of(plan.along_x)
                self._filter(core, *bands, out.patch(plan.rows, plan.columns))
        else:
            assert isinstance(plan, SampledPlan)
            k = plan.factor
            taps, samples = np.full(k, 1 / k), values.grid(0, (k * ny, k * nx))
            self._filter(samples, Band.sliding(taps, ny, k), Band.sliding(taps, nx, k), out)

    def multiply(self, images: Stack, factors: Array | None, number: float = 1.0) -> None:
        """Multiply each image by an image of factors, if any, and by a number."""
        buffer = self.runtime.upload("factors", np.empty(0) if factors is None else factors)
        settings = *images.shape, buffer, factors is not None, float(number)
        self.runtime.launch("multiply", images.items, *images.arguments, *settings)

    def _scratch(self, name: str, n_images: int, shape: tuple[int, int]) -> Stack:
        """Room for this many images, or for as many as one buffer takes."""
        each = 8 * shape[0] * shape[1]
        count = min(n_images, max(self.runtime.largest_buffer // each, 1))
        return Stack.filling(self.runtime.buffer(name, count * each), count, shape)

    def _filter(
        self, images: Stack, along_y: Band, along_x: Band, out: Stack, adds: bool = False
    ) -> None:
        """Set ``out`` to ``along_y @ images @ along_x.T``, or add that to it."""
        runtime = self.runtime
        y_band, x_band = (
            (
                runtime.upload(f"{axis} firsts", band.firsts.astype(np.int32)),
                runtime.upload(f"{axis} weights", band.weights),
                band.weights.shape[1],
            )
            for axis, band in (("y", along_y), ("x", along_x))
        )
        half = self._scratch("half filtered", out.n_images, (out.shape[0], images.shape[1]))
        for first in range(0, out.n_images, half.n_images):
            source, target = images.images(first, half.n_images), out.images(first, half.n_images)
            between = half.images(0, target.n_images)
            passes = (
                (source, between, *y_band, False, False),
                (between, target, *x_band, True, adds),
            )
            for old, new, *settings in passes:
                stacks = *old.arguments, *new.arguments, *new.shape
                runtime.launch("filter_axis", new.items, *stacks, *settings)

    def _add_nodes(self, nodes: Array, values: Stack, samples: Stack) -> None:
        """As `PaddedGrid.add_nodes`, for the values that follow the samples."""
        if not nodes.size:
            return
        left, bottom = (math.floor(row.min()) - 1 for row in nodes[:2])
        x, y = 2 * (nodes[0] - left), 2 * (nodes[1] - bottom)
        ny, nx = int(y.max()) + 3, int(x.max()) + 3
        rows, along_y = decimation(bottom, ny, samples.shape[0])
        columns, along_x = decimation(left, nx, samples.shape[1])
        if not (along_y.size and along_x.size):
            return
        cells = y.astype(int) * nx + x.astype(int)
        order, runtime = cells.argsort(), self.runtime
        first_node = np.bincount(cells + 1, minlength=ny * nx + 1).cumsum()
        tables = (
            runtime.upload("nodes", np.column_stack([x, y, nodes[2]])[order]),
            runtime.upload("places", (math.prod(samples.shape) + order).astype(np.int32)),
            runtime.upload("first node", first_node.astype(np.int32)),
        )
        bands, patch = (Band.of(along_y), Band.of(along_x)), samples.patch(rows, columns)
        room = self._scratch("half samples", values.n_images, (ny, nx))
        for first in range(0, values.n_images, room.n_images):
            source = values.images(first, room.n_images)
            fine = room.images(0, source.n_images)
            runtime.launch("spread", fine.items, *source.arguments, fine.buffer, ny, nx, *tables)
            self._filter(fine, *bands, patch.images(first, room.n_images), adds=True)
