"""The joint errors of a fit, its sky and its wings.

An error is kept as a *response*: a vector of what a quantity does under each of a set of
independent unit fluctuations of the noise. Responses add and scale as their quantities do, and
the 1-sigma error is the length of the response.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..fitting.galaxy import Observation
from ..fitting.outskirts import Wings, faint_light_observation
from ..fitting.uncertainty import Response, linear_response, noise_factor


@dataclass(frozen=True)
class FittedGalaxy:
    """All that measurements depend on. Models have no units; at order 0 the wings are the model."""

    observation: Observation
    model: Any
    sky: float
    sky_is_fitted: bool
    wings: Wings
    sersic: Any  # the order-0 model that the wings and the apertures started from
    error_scale: float = 1.0

    @property
    def order(self) -> int:
        return self.model._basis.n_max


class Responses(NamedTuple):
    """``[parameter, fluctuation]`` of the model and the wings, and ``[fluctuation]`` of the sky."""

    model: Array
    wings: Array
    sky: Array
    fixed_geometry: Array  # of the model, with its nonlinear parameters and the sky held


def _response(observation: Observation, model: Any, sky: float | None) -> Response:
    problem = observation.problem(model, sky)
    return linear_response(problem, problem.first_state())


def joint_responses(galaxy: FittedGalaxy) -> Responses:
    """Follow the noise through the fit of the wings and sky, and on through the expansion's."""
    observation, noise, wings = galaxy.observation, galaxy.observation.noise, galaxy.wings
    size = len(galaxy.model.param_names)
    main = _response(observation, galaxy.model, galaxy.sky)
    first = observation
    if wings.bright_level is not None:
        first = faint_light_observation(observation, galaxy.sersic, wings.bright_level)
    outer = _response(first, wings.model, None if galaxy.sky_is_fitted else wings.sky)
    relative = np.divide(
        first.noise.weights, noise.weights, out=0 * noise.weights, where=noise.used
    )
    rows = np.vstack([first.noise.response(outer.rows) * relative, noise.response(main.rows)])
    factor = galaxy.error_scale * noise_factor(rows, noise)
    outer_factor, main_factor = factor[: len(outer.rows)], factor[len(outer.rows) :]

    of_wings = outer.transfer @ outer_factor
    of_sky = of_wings[-1] if galaxy.sky_is_fitted else np.zeros(len(factor))
    of_wings = of_wings[: len(wings.model.param_names)]
    # A sky that is too high takes as much from every pixel that the expansion then fits.
    per_sky = main.rows @ noise.whiten(np.ones((1, noise.weights.size)))[0]
    of_model = main.transfer @ (main_factor - per_sky[:, None] * of_sky)
    held = main.transfer[:, : main.n_linear] @ main_factor[: main.n_linear]
    return Responses(of_model[:size] if galaxy.order else of_wings, of_wings, of_sky, held)
