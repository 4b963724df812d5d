"""One galaxy and a flat sky, fitted to one image."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.modeling.functional_models import Const2D

from .._types import Array
from ..backends import CPU, Backend
from ..imaging.noise import Noise
from ..imaging.sampler import Sampler
from ..models.scene import Scene
from .problem import Problem
from .search import Search, Stopping, gauss_newton

_SKY = Const2D(0.0)  # only ever read


@dataclass(frozen=True)
class Observation:
    """An image with all that is needed to fit it. Unused pixels may hold anything."""

    data: Array
    noise: Noise
    sampler: Sampler
    backend: Backend = CPU
    search: Search = field(default=gauss_newton)

    def problem(self, model: Any, sky: float | None) -> Problem:
        """The problem for a model without units. A sky of None is free, as the last parameter."""
        if sky is None:
            return Problem(Scene([model, _SKY], self.sampler, self.backend), self.data, self.noise)
        return Problem(Scene(model, self.sampler, self.backend), self.data - sky, self.noise)

    def image(self, model: Any) -> Array:
        """A model's image, without sky."""
        return Scene(model, self.sampler, self.backend).image(model.parameters.copy())


@dataclass(frozen=True)
class Fit:
    """A fitted galaxy. ``residual`` is whitened, and holds only the pixels in use."""

    model: Any
    sky: float
    chi2: float
    n_parameters: int
    converged: bool
    at_bounds: list[str]
    lost_rank: float
    residual: Array


def fit_galaxy(observation: Observation, model: Any, sky: float | None, stopping: Stopping) -> Fit:
    """Fit a model, which is changed in place, with the sky held at a value or free if None."""
    problem = observation.problem(model, sky)
    state, converged, _ = observation.search(problem, stopping)
    model.parameters = state.values if sky is not None else state.values[:-1]
    return Fit(
        model,
        float(state.values[-1]) if sky is None else sky,
        state.chi2,
        int(np.count_nonzero(problem.constraints.free)),
        converged,
        problem.at_bounds(state),
        state.system.size - state.system.rank(),
        state.residual[observation.noise.used],
    )
