"""The terms of a sum of models, as functions of plain arrays.

A term's image is linear in some of its parameters. Given the others, a `Placement` makes one
image for each linear parameter, and derivatives of their sum.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from .._limits import require_memory
from .._types import Array
from ..backends import Backend
from ..backends.sersic import evaluate
from ..basis.geometry import Geometry, axis_ratio, major_axis_angle
from ..basis.modes import Basis
from ..imaging.plan import Focus
from ..imaging.sampler import Sampler

Range = tuple[float, float]
_UNIT = np.ones(1)
_SMALL_IMAGE = 100**2  # pixels, on which a point's slopes cost little beside its image


class Placement(ABC):
    """A term at given nonlinear values on one sampler. Outputs are ``[image, y, x]``."""

    @abstractmethod
    def design(self, out: Array) -> None:
        """Write the image of each linear parameter at 1; or the term's image, if it has none."""

    def image(self, amplitudes: Array, shape: tuple[int, int]) -> Array:
        """The term's image."""
        design = np.empty((amplitudes.size, *shape))
        self.design(design)
        return (amplitudes @ design.reshape(amplitudes.size, -1)).reshape(shape)

    def derivatives(self, amplitudes: Array, wanted: Array, out: Array) -> None:
        """Write derivatives of the image by the nonlinear parameters of these ranks."""
        raise NotImplementedError

    def drift(self, amplitudes: Array) -> Array | None:
        """``[nonlinear, linear]``: multiples of the design that `derivatives` leaves out."""
        return None


class Term(ABC):
    """One summand, as a function of its nonlinear parameters."""

    def is_defined(self, nonlinear: Array) -> bool:
        return True

    def step_sizes(self) -> list[float] | float:
        """A large but sensible change of each parameter; NaN where only its effect can tell."""
        return np.nan

    @abstractmethod
    def place(self, nonlinear: Array, sampler: Sampler, backend: Backend) -> Placement:
        """The term at these values."""


def galaxy_focus(basis: Basis, geometry: Geometry) -> Focus:
    """Where the modes of a basis have structure finer than a pixel."""
    core, steepness = basis.family.resolution(geometry.shape)
    x_0, y_0, _, e1, e2, _ = geometry
    place = x_0, y_0, axis_ratio(e1, e2), major_axis_angle(e1, e2)
    return Focus(*place, core * geometry.beta, steepness, basis.n_max)


class GalaxyTerm(Term):
    """The modes of a basis, whose nonlinear parameters are the values of a `Geometry`.

    ``limits`` are ranges for ``half_light_radius`` (semi-major), ``axis_ratio`` and
    ``position_angle`` (radians), which are not parameters. A range of no width holds one.
    """

    def __init__(self, basis: Basis, limits: Mapping[str, Range] | None = None) -> None:
        self.basis, self.limits = basis, limits or {}

    def is_defined(self, nonlinear: Array) -> bool:
        return self.basis.allows(nonlinear.tolist())

    def place(self, nonlinear: Array, sampler: Sampler, backend: Backend) -> Placement:
        geometry = self.basis.require_defined(Geometry.from_values(nonlinear.tolist()))
        return GalaxyPlacement(self.basis, geometry, sampler, backend)


class GalaxyPlacement(Placement):
    def __init__(
        self, basis: Basis, geometry: Geometry, sampler: Sampler, backend: Backend
    ) -> None:
        self.plan = sampler.plan(galaxy_focus(basis, geometry))
        self.evaluation = evaluate(basis, geometry, self.plan.x, self.plan.y, backend)
        self._slopes: Array | None = None  # of the one mode, if they came with its image

    def design(self, out: Array) -> None:
        order = self.evaluation.basis.n_max
        n_rows = 1 + len(self.evaluation.basis.geometry_names)
        if not order and n_rows <= self.plan.batch:
            images = np.empty((n_rows, *out.shape[1:]))
            self.plan.fill(self.evaluation.sum_and_derivatives(_UNIT), images)
            out[0], self._slopes = images[0], images[1:]
            return
        needed = 8 * ((order + 1) ** 2 * self.plan.x.size + out.size)
        require_memory(needed, f"order {order} on this image", "lower n_max or cut a smaller stamp")
        done = 0
        for modes in self.evaluation.mode_batches():
            self.plan.fill(modes, out[done : (done := done + len(modes))])
            del modes  # so that the next batch can have its memory

    def image(self, amplitudes: Array, shape: tuple[int, int]) -> Array:
        out = np.empty((1, *shape))
        self.plan.fill(self.evaluation.sums(amplitudes[None]), out)
        return out[0]

    def derivatives(self, amplitudes: Array, wanted: Array, out: Array) -> None:
        if (slopes := self._slopes) is not None:
            np.multiply(slopes if len(out) == len(slopes) else slopes[wanted], amplitudes[0], out)
            return
        derivatives = self.evaluation.derivatives(amplitudes)
        self.plan.fill(derivatives if len(out) == len(derivatives) else derivatives[wanted], out)

    def drift(self, amplitudes: Array) -> Array:
        return self.evaluation.drift(amplitudes)


class PointTerm(Term):
    """The PSF at a place ``(x, y)``, with the flux as its linear parameter."""

    def step_sizes(self) -> float:
        return 1.0

    def place(self, nonlinear: Array, sampler: Sampler, backend: Backend) -> Placement:
        return _PointPlacement(nonlinear, sampler)


class _PointPlacement(Placement):
    def __init__(self, place: Array, sampler: Sampler) -> None:
        self.place, self.sampler = place[:2].tolist(), sampler
        self._slopes: Array | None = None

    def design(self, out: Array) -> None:
        images = np.empty((3, *out.shape[1:])) if out.size <= _SMALL_IMAGE else out
        self.sampler.point_source(self.place[0], self.place[1], images)
        if images is not out:
            out[0], self._slopes = images[0], images[1:]

    def image(self, amplitudes: Array, shape: tuple[int, int]) -> Array:
        self.sampler.point_source(self.place[0], self.place[1], out := np.empty((1, *shape)))
        return amplitudes[0] * out[0]

    def derivatives(self, amplitudes: Array, wanted: Array, out: Array) -> None:
        if (slopes := self._slopes) is None:
            images = np.empty((3, *out.shape[1:]))
            self.sampler.point_source(self.place[0], self.place[1], images)
            slopes = images[1:]
        np.multiply(slopes[wanted], amplitudes[0], out)


class TemplateTerm(Term, Placement):
    """Fixed images ``[image, y, x]``, such as the sky's, each with a linear parameter."""

    def __init__(self, images: Array) -> None:
        self.images = images

    def place(self, nonlinear: Array, sampler: Sampler, backend: Backend) -> Placement:
        return self

    def design(self, out: Array) -> None:
        out[...] = self.images
