"""Where an astropy model has structure finer than a pixel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.modeling.core import CompoundModel, Model
from astropy.modeling.functional_models import Gaussian2D, Sersic2D

from .._types import Array
from ..basis.geometry import axis_ratio, major_axis_angle
from ..basis.modes import Basis
from ..basis.sersic import SersicFamily
from ..imaging.plan import Focus
from .base import GalaxyModel2D

_CENTERS = (("x_0", "y_0"), ("x_mean", "y_mean"))


def evaluator(model: Model) -> Callable[[Array, Array, Array], Any]:
    """``model.evaluate`` for a row of public values, such as ``Rotation2D``'s degrees."""
    parameters = enumerate(getattr(model, name) for name in model.param_names)
    setters = [(index, p._setter) for index, p in parameters if p._setter is not None]

    def evaluate(x: Array, y: Array, values: Array) -> Any:
        columns = list(values[:, None])
        for index, setter in setters:
            columns[index] = np.asarray(setter(columns[index]), float)
        return model.evaluate(x, y, *columns)

    return evaluate


def center_indices(names: Sequence[str]) -> tuple[int, int] | None:
    """Which parameters are the centre: the first pair so named, with or without a suffix."""
    for x, y in _CENTERS:
        for index, name in enumerate(names):
            if name.startswith(x) and (partner := y + name[len(x) :]) in names:
                return index, names.index(partner)
    return None


def galaxy_focus(basis: Basis, nonlinear: Sequence[float]) -> Focus:
    """The focus of one of this package's models."""
    x_0, y_0, beta, e1, e2, *shape = nonlinear
    core, steepness = basis.family.resolution(tuple(shape))
    ellipse = axis_ratio(e1, e2), major_axis_angle(e1, e2)
    return Focus(x_0, y_0, *ellipse, core * beta, steepness, basis.n_max)


def model_focus(model: Model, values: Array) -> Focus | None:
    """The focus of any model at these values; of a compound, that of its first part with one."""
    if isinstance(model, GalaxyModel2D):
        return galaxy_focus(model._basis, model._defined(values))
    if isinstance(model, CompoundModel) and isinstance(model.right, Model):
        left, right = np.split(values, [len(model.left.param_names)])
        if model.op == "|" and model.left.n_outputs == 2:
            focus = model_focus(model.right, right)
            return focus and _before_transform(focus, model.left, left)
        return model_focus(model.left, left) or model_focus(model.right, right)
    if (center := center_indices(model.param_names)) is None:
        return None
    named = dict(zip(model.param_names, values.tolist(), strict=True))
    x_0, y_0 = values[list(center)].tolist()
    if isinstance(model, Sersic2D):
        major, minor = named["r_eff"], named["r_eff"] * (1 - named["ellip"])
        n = min(max(named["n"], 0.1), 20)
    elif isinstance(model, Gaussian2D):
        major, minor, n = named["x_stddev"], named["y_stddev"], 0.5
    else:  # nothing is known of it, so allow for a cusp and for some flattening
        return Focus(x_0, y_0, core=1e-3, order=6)
    major, minor, theta = max(abs(major), 1e-9), max(abs(minor), 1e-9), named["theta"]
    if minor > major:
        major, minor, theta = minor, major, theta + math.pi / 2
    core = SersicFamily(True).resolution((n,)).core * math.sqrt(major * minor) / 2**n
    return Focus(x_0, y_0, minor / major, theta, core, 1 / n)


def _before_transform(focus: Focus, transform: Model, values: Array) -> Focus | None:
    """The place and ellipse that a transform of coordinates maps to a focus, by Newton's method."""
    point, target = np.array(focus[:2]), np.array(focus[:2])
    for _ in range(8):
        x, y = point[:, None] + [[0.0, 0.01, 0.0], [0.0, 0.0, 0.01]]
        mapped = np.array(evaluator(transform)(x, y, values), float)
        jacobian = (mapped[:, 1:] - mapped[:, :1]) / 0.01
        if not 0 < abs(np.linalg.det(jacobian)) < np.inf:
            return None
        point += (step := np.linalg.solve(jacobian, target - mapped[:, 0]))
        if abs(step).max() < 1e-9:
            cosine, sine = math.cos(focus.theta), math.sin(focus.theta)
            ellipse = np.array([[cosine, -sine * focus.q], [sine, cosine * focus.q]])
            axes, (major, minor), _ = np.linalg.svd(np.linalg.solve(jacobian, ellipse))
            theta = math.atan2(axes[1, 0], axes[0, 0])
            core = focus.core * math.sqrt(major * minor / focus.q)
            return Focus(point[0], point[1], minor / major, theta, core, *focus[5:])
    return None
