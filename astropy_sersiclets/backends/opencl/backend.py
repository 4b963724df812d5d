"""The backend's operations as launches of the kernels. The .cl files describe the buffers."""

import math
import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from ..._types import Array
from ...basis.family import Family, LogCubicFamily, Recurrence, Shape
from ...basis.numerical import NumericalFamily
from ...basis.third_order import ThirdOrderFamily
from ..base import Backend, Points
from .devices import Device
from .runtime import Runtime

_SMOOTH, _TABULATED, _VARIABLE_IS_EXPONENTIAL = 1, 2, 4
_TABLES_PER_ITEM = 8
CONSTANTS = {
    "SMOOTH": _SMOOTH,
    "TABULATED": _TABULATED,
    "VARIABLE_IS_EXPONENTIAL": _VARIABLE_IS_EXPONENTIAL,
    "TABLES_PER_ITEM": _TABLES_PER_ITEM,
    # The host's limits on exp(): no denormal numbers, and no overflow inside an envelope.
    "LOG_SMALLEST": -700,
    "LARGEST_EXPONENT": 300,
}


def _envelope(family: Family, shape: Shape) -> tuple[float, ...]:
    if isinstance(family, LogCubicFamily):
        return *family.cubic(shape), family.depth
    return (0.0,) * 5


def _form(family: Family) -> int:
    if isinstance(family, LogCubicFamily):
        return _SMOOTH * family.smooth | _VARIABLE_IS_EXPONENTIAL * family.variable_is_exponential
    return _SMOOTH * family.smooth | _TABULATED


def _rule(family: NumericalFamily, shape: Shape, n_max: int) -> tuple[int, Array]:
    """The number of nodes of a quadrature, and what the device needs to know of it."""
    if isinstance(family, ThirdOrderFamily):
        grid = family.grid(shape, n_max)
        return grid.size, np.array([*_envelope(family, shape), grid.start, grid.step])
    quadrature = family.quadrature(shape, n_max)
    return quadrature.t.size, np.column_stack(quadrature).ravel()


def _batches(sizes: Sequence[int], limit: int) -> Iterator[slice]:
    """Runs of items whose sizes add up to no more than a limit, or single items."""
    start = total = 0
    for index, size in enumerate(sizes):
        if total + size > limit and index > start:
            yield slice(start, index)
            start, total = index, 0
        total += size
    if sizes:
        yield slice(start, len(sizes))


def _packed_basis(points: Points, recurrence: Recurrence, tables: Array) -> Array:
    diagonal, coupling, log_norm = recurrence
    gains = np.ones(log_norm.size)
    gains[1:] = np.exp(log_norm[1:] - log_norm[:-1])
    gains[1:2] *= math.sqrt(2)  # from the angular norm of m = 0 to that of the rest
    steps = np.zeros((*diagonal.shape, 3))
    steps[:, 1:, 0] = diagonal[:, :-1]
    steps[:, 2:, 1] = coupling[:, :-2]
    steps[:, 1:, 2] = 1 / coupling[:, :-1]
    head = *_envelope(points.family, points.shape), log_norm[0] - 0.5 * math.log(2 * math.pi)
    return np.concatenate([head, gains, steps.ravel(), tables.ravel()])


class OpenCLBackend(Backend):
    """Kernels on one device. A copy or a pickle of it is only its name."""

    def __init__(self, device: Device, single: bool) -> None:
        self.name = f"opencl:{device.number}" + ":single" * single
        self.single = single
        self.runtime = Runtime(device, single, CONSTANTS)
        self._resident: tuple[weakref.ref[Points], slice] | None = None

    def __reduce__(self) -> tuple[object, ...]:
        from .. import get_backend

        return get_backend, (self.name,)

    def orthonormalize(
        self, family: NumericalFamily, n_max: int, shapes: Sequence[Shape]
    ) -> list[Recurrence]:
        runtime, size = self.runtime, n_max + 1
        rules = [_rule(family, shape, n_max) for shape in shapes]
        counts = [count for count, _ in rules]
        n_rows = size if family.smooth else 1
        bytes_per_node = 3 * n_rows * (12 if self.single else 8)
        tabulated = not isinstance(family, ThirdOrderFamily)
        out = np.empty((len(rules), n_rows, 2 * n_max + 1))
        for batch in _batches(counts, runtime.largest_buffer // bytes_per_node):
            first_node = np.cumsum([0, *counts[batch]], dtype=np.int32)
            with runtime.exclusive():
                runtime.launch(
                    "orthonormalize",
                    (len(first_node) - 1, n_rows),
                    runtime.upload("first_node", first_node),
                    runtime.upload("rules", np.concatenate([rule for _, rule in rules[batch]])),
                    runtime.buffer("work", int(first_node[-1]) * bytes_per_node),
                    runtime.buffer("out", out[batch].nbytes),
                    n_max,
                    tabulated,
                )
                runtime.download("out", out[batch])
        # In the paper's form the one row stands for every m.
        diagonal, coupling = np.zeros((len(out), size, size)), np.ones((len(out), size, size))
        diagonal[..., :-1], coupling[..., :-1] = out[..., :n_max], out[..., n_max:-1]
        log_norm = out[..., -1] + np.zeros(size)
        return [Recurrence(*parts) for parts in zip(diagonal, coupling, log_norm, strict=True)]

    def modes(self, points: Points, recurrence: Recurrence) -> Array:
        return self._evaluate("modes", points, recurrence, np.empty(0), recurrence.diagonal.size)

    def sums(self, points: Points, recurrence: Recurrence, tables: Array) -> Array:
        return self._evaluate("sums", points, recurrence, tables, len(tables))

    def _evaluate(
        self, kernel: str, points: Points, recurrence: Recurrence, tables: Array, n_rows: int
    ) -> Array:
        runtime, out = self.runtime, np.empty((n_rows, points.x.size))
        if not out.size:
            return out
        form = _form(points.family)
        rows = (points.x, points.y, *(points.radial if form & _TABULATED else ()))
        settings = [recurrence.log_norm.size, form] + [n_rows] * (kernel == "sums")
        n_bundles = max(math.ceil(len(tables) / _TABLES_PER_ITEM), 1)
        most_points = runtime.largest_buffer // (8 * max(n_rows, len(rows)))
        with runtime.exclusive():
            basis = runtime.upload("basis", _packed_basis(points, recurrence, tables))
            for start in range(0, points.x.size, most_points):
                share = slice(start, min(start + most_points, points.x.size))
                self._make_resident(points, rows, share)
                n_points = share.stop - start
                groups = math.ceil(n_points / runtime.group_size), n_bundles
                buffers = (
                    runtime.buffer("points"),
                    basis,
                    runtime.buffer("out", out[:, share].nbytes),
                )
                runtime.launch(kernel, groups, *buffers, n_points, *settings)
                runtime.download("out", out[:, share])
        return out

    def _make_resident(self, points: Points, rows: Sequence[Array], share: slice) -> None:
        """Upload points, unless they are there: a step's derivatives follow its modes."""
        if self._resident != (wanted := (weakref.ref(points), share)):
            self._resident = None
            self.runtime.upload("points", np.array([row[share] for row in rows], float))
            self._resident = wanted
