"""The default backend: transcendental functions in numpy, recurrences in numba."""

import math
from collections.abc import Sequence

import numpy as np

from .._buffers import empty
from .._types import Array
from ..basis.family import Recurrence, Shape
from ..basis.numerical import NumericalFamily
from .base import Backend, Points

_LOG_ANGULAR_NORM = -0.5 * math.log(2 * math.pi)
_LOG_SMALLEST = -700.0  # denormal numbers are slow


class CPUBackend(Backend):
    """Serial kernels on the host."""

    name = "cpu"

    def orthonormalize(
        self, family: NumericalFamily, n_max: int, shapes: Sequence[Shape]
    ) -> list[Recurrence]:
        from .cpu_kernels import three_term_recurrence

        return [
            Recurrence(
                *three_term_recurrence(*family.quadrature(shape, n_max), n_max, family.smooth)
            )
            for shape in shapes
        ]

    @staticmethod
    def _ground_state(points: Points, recurrence: Recurrence) -> Array:
        exponent = points.radial[0] + (recurrence.log_norm[0] + _LOG_ANGULAR_NORM)
        exponent[exponent < _LOG_SMALLEST] = -np.inf
        return np.exp(exponent, out=exponent)

    def modes(self, points: Points, recurrence: Recurrence) -> Array:
        from .cpu_kernels import fill_modes

        ground = self._ground_state(points, recurrence)
        if len(recurrence.log_norm) == 1:
            return ground[None]
        out = empty((recurrence.diagonal.size, ground.size))
        fill_modes(*self._arguments(points, recurrence, ground), out)
        return out

    def sums(self, points: Points, recurrence: Recurrence, tables: Array) -> Array:
        from .cpu_kernels import fill_sums

        ground = self._ground_state(points, recurrence)
        out = np.zeros((len(tables), ground.size))
        fill_sums(*self._arguments(points, recurrence, ground), np.ascontiguousarray(tables), out)
        return out

    @staticmethod
    def _arguments(points: Points, recurrence: Recurrence, ground: Array) -> tuple[object, ...]:
        geometry = points.x, points.y, points.rho
        return *geometry, points.radial[1], ground, *recurrence, points.family.smooth
