"""A sum of models on one image, as a function of one vector of all their parameters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._buffers import empty
from .._limits import require_memory
from .._types import Array
from ..backends import CPU, Backend
from ..imaging.sampler import Sampler
from .terms import Placement, Term, split_sum


class Slot(NamedTuple):
    """A term, and where it lies in the scene's parameters and in its design."""

    term: Term
    sign: float
    values: slice
    rows: slice


class Scene:
    """The image of a model is ``amplitudes @ design``, both of which follow from the values.

    ``row_parameters`` gives, for each row of the design, the parameter that is its amplitude,
    or -1 for a term with no linear parameter, whose amplitude is 1.
    """

    def __init__(self, model: Any, sampler: Sampler, backend: Backend = CPU) -> None:
        self.sampler, self.backend = sampler, backend
        self.slots: list[Slot] = []
        parameters: list[int] = []
        start = 0
        for term, sign in split_sum(model):
            stop = start + len(term.model.param_names)
            rows = slice(len(parameters), len(parameters) + term.n_images)
            self.slots.append(Slot(term, sign, slice(start, stop), rows))
            parameters += (term.linear + start).tolist() or [-1]
            start = stop
        self.row_parameters = np.array(parameters)

    def is_defined(self, values: Array) -> bool:
        return all(slot.term.is_defined(values[slot.values]) for slot in self.slots)

    def amplitudes(self, values: Array) -> Array:
        return np.where(self.row_parameters < 0, 1.0, values[self.row_parameters])

    def place(self, values: Array) -> "PlacedScene":
        placements = [
            slot.term.place(values[slot.values], self.sampler, self.backend) for slot in self.slots
        ]
        return PlacedScene(self, placements)

    def image(self, values: Array) -> Array:
        """The image at these values."""
        amplitudes = self.amplitudes(values)
        image = np.zeros(self.sampler.shape)
        for slot in self.slots:
            placement = slot.term.place(values[slot.values], self.sampler, self.backend)
            image += slot.sign * placement.image(amplitudes[slot.rows], self.sampler.shape)
        return image


class PlacedScene:
    """A scene at given nonlinear values. Images are flat rows."""

    def __init__(self, scene: Scene, placements: list[Placement]) -> None:
        self.scene, self.placements = scene, placements

    def design(self) -> Array:
        n_rows, (ny, nx) = self.scene.row_parameters.size, self.scene.sampler.shape
        what = f"fitting {n_rows} modes to {nx} x {ny} pixels"
        require_memory(16 * n_rows * ny * nx, what, "lower n_max or cut a smaller stamp")
        design = empty((n_rows, ny, nx))
        for slot, placement in zip(self.scene.slots, self.placements, strict=True):
            placement.design(design[slot.rows])
            if slot.sign < 0:
                design[slot.rows] *= -1
        return design.reshape(n_rows, -1)

    def _shares(self, parameters: Array) -> Iterator[tuple[Slot, Placement, Array, slice]]:
        """For each term, the ranks of its share of these parameters, and where that share is."""
        done, wanted = 0, set(parameters.tolist())
        for slot, placement in zip(self.scene.slots, self.placements, strict=True):
            own = (slot.term.nonlinear + slot.values.start).tolist()
            ranks = np.array([rank for rank, index in enumerate(own) if index in wanted], int)
            if ranks.size:
                yield slot, placement, ranks, slice(done, done + ranks.size)
            done += ranks.size

    def derivatives(self, amplitudes: Array, parameters: Array) -> Array:
        """Derivatives of the image by nonlinear parameters, listed term by term, less `drift`."""
        out = np.empty((parameters.size, *self.scene.sampler.shape))
        for slot, placement, ranks, share in self._shares(parameters):
            placement.derivatives(amplitudes[slot.rows], ranks, out[share])
            if slot.sign < 0:
                out[share] *= -1
        return out.reshape(parameters.size, out[:1].size)

    def drift(self, amplitudes: Array, parameters: Array) -> Array:
        """``[parameter, row]``: the multiples of the design that `derivatives` leaves out."""
        drift = np.zeros((parameters.size, amplitudes.size))
        for slot, placement, ranks, share in self._shares(parameters):
            if (own := placement.drift(amplitudes[slot.rows])) is not None:
                drift[share, slot.rows] = own[ranks]
        return drift
