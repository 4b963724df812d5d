"""The posterior of a fit's nonlinear parameters, for samplers."""

import math
from typing import Any

import numpy as np

from .._types import Array
from ..imaging.noise import Noise
from ..imaging.sampler import Sampler
from .galaxy import Observation
from .problem import Problem

__all__ = ["LogPosterior"]


class LogPosterior:
    """``-chi2 / 2`` against the nonlinear parameters; see `Decomposition.log_posterior`.

    As in the paper, the amplitudes are solved for at every point, and the priors are flat:
    within each parameter's bounds, with the centre on the image and ``|e| < 1``. Outside them
    the value is ``-inf``. It can be pickled, so it works with a pool of processes.

    Attributes
    ----------
    names : list of str
        The parameters, in the order that a call takes them.
    start : `~numpy.ndarray`
        Their fitted values.
    """

    def __init__(
        self, data: Array, noise: Noise, sampler: Sampler, model: Any, sky: float | None
    ) -> None:
        self._arguments = data, noise, sampler, model.copy(), sky
        self._problem: Problem | None = None
        problem = self._built()
        self.names = [problem.constraints.names[index] for index in problem.coordinates.indices]
        self.start = problem.constraints.values[problem.coordinates.indices]

    def _built(self) -> Problem:
        if self._problem is None:
            data, noise, sampler, model, sky = self._arguments
            self._problem = Observation(data, noise, sampler).problem(model, sky)
        return self._problem

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_problem": None}

    def __call__(self, values: Any) -> float:
        """The log-posterior, up to a constant, at values in the order of `names`."""
        problem = self._built()
        box, constraints = problem.coordinates, problem.constraints
        if np.shape(values) != self.start.shape:
            raise ValueError(f"give one value for each of {', '.join(self.names)}")
        everything = constraints.values.copy()
        everything[box.indices] = values
        within = (everything >= constraints.lower) & (everything <= constraints.upper)
        if not (within[box.indices].all() and problem.scene.is_defined(everything)):
            return -math.inf
        for chart in box.charts:
            chart.encode(everything)
        point = everything[box.indices]
        if (point < box.lower - 1e-9).any() or (point > box.upper + 1e-9).any():
            return -math.inf
        state = problem.evaluate(np.clip(point, box.lower, box.upper))
        return -math.inf if state is None else -0.5 * state.chi2
