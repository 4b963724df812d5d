"""Refitting resampled images, as a check on the errors."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from .._types import Array
from ..measure.light import Light
from ..measure.shape import Shape
from ..measure.summary import measure
from .prepare import Guess
from .recipe import Recipe, solve
from .stamp import Stamp


def bootstrap(
    stamp: Stamp, guess: Guess, recipe: Recipe, image: Array, n_samples: int, method: str, seed: Any
) -> list[dict[str, float]]:
    """The measurements of fits to a model's image plus resampled noise."""
    if not isinstance(n_samples, Integral) or n_samples < 2:
        raise ValueError(f"n_samples must be a whole number of 2 or more, not {n_samples!r}")
    if method not in ("noise", "residual"):
        raise ValueError(f'method must be "noise" or "residual", not {method!r}')
    if method == "residual" and not (stamp.covariance is None and stamp.correlation is None):
        raise ValueError('random signs would undo the correlation of the noise; use method="noise"')
    rng, noise = np.random.default_rng(seed), stamp.noise()
    size = np.where(stamp.mask, 0.0, stamp.error if method == "noise" else stamp.data - image)
    rows = []
    for _ in range(n_samples):
        draw = noise.draw(rng) if method == "noise" else rng.choice([-1.0, 1.0], size.size)
        galaxy = solve(
            replace(stamp, data=image + size * draw.reshape(size.shape)), guess, recipe
        ).galaxy
        rows.append(measure(Shape(Light(galaxy)), stamp.zeropoint, stamp.wcs))
    return rows
