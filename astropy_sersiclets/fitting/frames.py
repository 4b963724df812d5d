"""Carrying a galaxy's model from the pixels of one image to those of another."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..basis.geometry import ellipticity_from_moments, round_frame_matrix
from ..basis.modes import polar_indices
from ..models.expansion import Expansion2D


@dataclass(frozen=True)
class Affine:
    """The map ``matrix @ (x, y) + offset``, which may turn, stretch and mirror."""

    matrix: Array
    offset: Array

    @classmethod
    def shift(cls, dx: float = 0.0, dy: float = 0.0) -> "Affine":
        return cls(np.eye(2), np.array([dx, dy], float))

    def __call__(self, x: Any, y: Any) -> tuple[Any, Any]:
        (xx, xy), (yx, yy) = self.matrix.tolist()
        return xx * x + xy * y + self.offset[0], yx * x + yy * y + self.offset[1]

    def then(self, other: "Affine") -> "Affine":
        """This map followed by another."""
        return Affine(other.matrix @ self.matrix, other.matrix @ self.offset + other.offset)

    @property
    def inverse(self) -> "Affine":
        matrix = np.linalg.inv(self.matrix)
        return Affine(matrix, -matrix @ self.offset)

    @property
    def scale(self) -> float:
        """What lengths are multiplied by, on average."""
        return math.sqrt(abs(np.linalg.det(self.matrix)))

    @property
    def is_shift(self) -> bool:
        return self.matrix.tolist() == [[1, 0], [0, 1]]


def mapped_geometry(nonlinear: Array, affine: Affine) -> tuple[Array, Array]:
    """Nonlinear values after a map, and the orthogonal matrix from new round frame to old."""
    mapped = np.array(nonlinear)
    mapped[:2] = affine(*nonlinear[:2])
    if affine.is_shift:
        return mapped, affine.matrix
    axes = affine.matrix @ round_frame_matrix(*-nonlinear[3:5]) / affine.scale
    (xx, xy), (_, yy) = axes @ axes.T
    mapped[2:5] = nonlinear[2] * affine.scale, *ellipticity_from_moments(xx, xy, yy)
    return mapped, np.linalg.solve(axes, round_frame_matrix(*-mapped[3:5]))


def mapped_model(model: Any, affine: Affine, factor: float = 1.0) -> Any:
    """The same light, times a factor, in the pixels that the map leads to. It has no units."""
    values, basis = model.parameters.copy(), model._basis
    values[model._nonlinear], turn = mapped_geometry(values[model._nonlinear], affine)
    coefficients = values[model._linear] * factor
    if not affine.is_shift:
        coefficients = basis.rotated(coefficients, -math.atan2(turn[1, 0], turn[0, 0]))
        if np.linalg.det(turn) < 0:
            signs = np.where(polar_indices(basis.n_max)[:, 1] < 0, -1, 1)
            coefficients = basis.from_polar(basis.to_polar(coefficients) * signs)
        # Orthonormal modes already fade as 1/beta.
        coefficients /= affine.scale ** (1 if isinstance(model, Expansion2D) else 2)
    values[model._linear] = coefficients
    mapped = model.copy()
    for index in model._nonlinear[:5]:  # bounds and ties spoke of the old pixels
        parameter = getattr(mapped, model.param_names[index])
        parameter.tied = False
        parameter.bounds = getattr(type(model), parameter.name).bounds
    mapped.parameters = values
    return mapped


def with_geometry(model: Any, *, fixed: bool) -> Any:
    """The model itself, with all its nonlinear parameters now held or free."""
    for index in model._nonlinear:
        parameter = getattr(model, model.param_names[index])
        parameter.tied, parameter.fixed = False, fixed
    return model
