"""A model's fixed, bounded and tied parameters, as arrays."""

from typing import Any

import numpy as np

from .._types import Array
from ..models.scene import Scene


class Constraints:
    """Starting values and constraints of all the parameters of a scene's model."""

    def __init__(self, scene: Scene, model: Any = None) -> None:
        parameters = [
            getattr(slot.term.model, name)
            for slot in scene.slots
            for name in slot.term.model.param_names
        ]
        self.values = np.concatenate([slot.term.model.parameters for slot in scene.slots])
        self.ties = {i: p.tied for i, p in enumerate(parameters) if p.tied}
        self.free = np.array([not (p.fixed or p.tied) for p in parameters])
        self.lower, self.upper = np.array(
            [
                (-np.inf if low is None else low, np.inf if high is None else high)
                for low, high in (parameter.bounds for parameter in parameters)
            ],
            float,
        ).T.copy()
        self.names = [p.name for p in parameters] if model is None else list(model.param_names)
        for index in np.flatnonzero(self.free & (self.lower >= self.upper)):
            if self.lower[index] > self.upper[index]:
                raise ValueError(f"the bounds of {self.names[index]} are in the wrong order")
            self.values[index], self.free[index] = self.lower[index], False
        if not np.isfinite(self.values).all():
            name = self.names[np.flatnonzero(~np.isfinite(self.values))[0]]
            raise ValueError(f"the starting value of {name} is not finite")
        self.values = np.where(self.free, np.clip(self.values, self.lower, self.upper), self.values)
        if self.ties:
            # Ties are functions of an astropy model, so only they bring one into the loop.
            self._scratch = (scene.slots[0].term.model if model is None else model).copy()

    def apply_ties(self, values: Array) -> Array:
        """The values with every tied one brought up to date."""
        if not self.ties:
            return values
        size = len(self._scratch.param_names)  # any values beyond are those of an added sky
        self._scratch.parameters = values[:size]
        for _ in self.ties:  # a tie may use one that comes after it
            before = self._scratch.parameters.copy()
            for index, tie in self.ties.items():
                value = np.asarray(getattr(tied := tie(self._scratch), "value", tied), float)
                getattr(self._scratch, self._scratch.param_names[index]).value = value.item()
            if np.array_equal(before, self._scratch.parameters):
                break
        return np.concatenate([self._scratch.parameters, values[size:]])

    def tie_sources(self) -> Array:
        """Which free parameters the ties read, found by varying each."""
        sources = np.zeros_like(self.free)
        if self.ties:
            tied = list(self.ties)
            # No zeros, which would hide the other factor of a product.
            start = np.where(self.free & (self.values == 0), 0.013, self.values)
            reference = self.apply_ties(start)[tied]
            for index in np.flatnonzero(self.free):
                trial = start.copy()
                trial[index] *= 0.97
                sources[index] = not np.array_equal(self.apply_ties(trial)[tied], reference)
        return sources
