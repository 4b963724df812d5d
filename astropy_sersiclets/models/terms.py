"""The terms of a sum of astropy models, as functions of plain arrays.

A term's image is linear in some of its parameters. Given the others, a `Placement` makes one
image for each linear parameter, and derivatives of their sum.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.modeling.core import CompoundModel, Model
from astropy.modeling.functional_models import Const2D, Planar2D
from astropy.modeling.polynomial import PolynomialBase

from .._limits import require_memory
from .._types import Array
from ..backends import Backend
from ..backends.evaluation import Evaluation, is_defined
from ..imaging.plan import Focus
from ..imaging.psf import PSF
from ..imaging.sampler import Sampler, Sampling
from .base import GalaxyModel2D
from .focus import center_indices, evaluator, galaxy_focus, model_focus
from .point_source import PointSource2D


class Placement(ABC):
    """A term at given nonlinear values on one sampler. Outputs are ``[image, y, x]``."""

    @abstractmethod
    def design(self, out: Array) -> None:
        """Write the image of each linear parameter at 1; or the term's image, if it has none."""

    def image(self, amplitudes: Array, shape: tuple[int, int]) -> Array:
        """The term's image."""
        design = np.empty((amplitudes.size, *shape))
        self.design(design)
        return np.tensordot(amplitudes, design, 1)

    @abstractmethod
    def derivatives(self, amplitudes: Array, wanted: Array, out: Array) -> None:
        """Write derivatives of the image by the nonlinear parameters of these ranks."""

    def drift(self, amplitudes: Array) -> Array | None:
        """``[nonlinear, linear]``: multiples of the design that `derivatives` leaves out."""
        return None


class Term(ABC):
    """One summand. ``linear`` and ``nonlinear`` index its model's parameters."""

    model: Model
    linear: Array
    nonlinear: Array
    # The PSF and sampling of the PSFConvolved2D that the term came from.
    observation: tuple[PSF | None, Sampling] | None = None
    _own_samplers: tuple[Sampler, Sampler] | None = None

    def own_sampler(self, sampler: Sampler) -> Sampler:
        """The sampler to use on the pixels of a scene's sampler."""
        if self.observation is None:
            return sampler
        if self._own_samplers is None or self._own_samplers[0] is not sampler:
            self._own_samplers = sampler, sampler.through(*self.observation)
        return self._own_samplers[1]

    @property
    def n_images(self) -> int:
        return max(self.linear.size, 1)

    def is_defined(self, values: Array) -> bool:
        return True

    @abstractmethod
    def place(self, values: Array, sampler: Sampler, backend: Backend) -> Placement:
        """The term at these values of its model's parameters."""


class GalaxyTerm(Term):
    """One of this package's models."""

    def __init__(self, model: GalaxyModel2D) -> None:
        self.model, self.basis = model, model._basis
        self.linear, self.nonlinear = model._linear, model._nonlinear

    def is_defined(self, values: Array) -> bool:
        return is_defined(self.basis, values[self.nonlinear].tolist())

    def place(self, values: Array, sampler: Sampler, backend: Backend) -> Placement:
        return _GalaxyPlacement(
            self, self.model._defined(values), self.own_sampler(sampler), backend
        )


class _GalaxyPlacement(Placement):
    def __init__(
        self, term: GalaxyTerm, values: list[float], sampler: Sampler, backend: Backend
    ) -> None:
        self.plan = sampler.plan(galaxy_focus(term.basis, values))
        self.evaluation = Evaluation(term.basis, values, self.plan.x, self.plan.y, backend)

    def design(self, out: Array) -> None:
        order = self.evaluation.basis.n_max
        needed = 8 * ((order + 1) ** 2 * self.plan.x.size + out.size)
        require_memory(needed, f"order {order} on this image", "lower n_max or cut a smaller stamp")
        self.plan.fill(self.evaluation.modes(), out)

    def image(self, amplitudes: Array, shape: tuple[int, int]) -> Array:
        out = np.empty((1, *shape))
        self.plan.fill(self.evaluation.sums(amplitudes[None]), out)
        return out[0]

    def derivatives(self, amplitudes: Array, wanted: Array, out: Array) -> None:
        derivatives = self.evaluation.derivatives(amplitudes)
        self.plan.fill(derivatives if len(out) == len(derivatives) else derivatives[wanted], out)

    def drift(self, amplitudes: Array) -> Array:
        return self.evaluation.drift(amplitudes)


def leaves(model: Any, start: int = 0) -> Iterator[tuple[Model, slice]]:
    """The simple models within a model, and where their parameters are."""
    if isinstance(model, CompoundModel):
        yield from leaves(model.left, start)
        yield from leaves(model.right, start + len(model.left.param_names))
    elif isinstance(model, Model):  # fix_inputs has a dict on its right
        yield model, slice(start, start + len(model.param_names))


def _galaxies(model: Model, start: int = 0) -> Iterator[tuple[GalaxyTerm, slice]]:
    """This package's models within a model, and where their parameters are."""
    for leaf, own in leaves(model, start):
        if isinstance(leaf, GalaxyModel2D):
            yield GalaxyTerm(leaf), own
        elif hasattr(leaf, "_is_observed"):
            yield from _galaxies(leaf._plain_model, own.start)


def _is_image(model: Model) -> bool:
    """photutils' PSF models, and our convolved ones, hold the PSF and the pixel already."""
    modules = (base.__module__ for base in type(model).__mro__)
    return hasattr(model, "_is_observed") or any(name.startswith("photutils.") for name in modules)


class ForeignTerm(Term):
    """Any other 2-D astropy model; derivatives are finite differences."""

    def __init__(self, model: Model) -> None:
        if (model.n_inputs, model.n_outputs) != (2, 1):
            raise TypeError(f"{type(model).__name__} is not a model of an image, z(x, y)")
        self.model, self.names = model, model.param_names
        is_sky = isinstance(model, (Const2D, Planar2D, PolynomialBase))
        self.is_observed = is_sky or any(_is_image(leaf) for leaf, _ in leaves(model))
        self.evaluate, self.galaxies = evaluator(model), list(_galaxies(model))
        if not np.isfinite(model.parameters).all():
            name = self.names[np.flatnonzero(~np.isfinite(model.parameters))[0]]
            raise ValueError(f"{name} of {type(model).__name__} is not finite")
        linear = list(range(len(self.names))) if is_sky else self._amplitudes()
        self.linear = np.array(linear, int)
        self.nonlinear = np.array([i for i in range(len(self.names)) if i not in linear], int)

    def _amplitudes(self) -> list[int]:
        """Parameters in which the whole model is linear; free ones if there is a choice."""
        values = self.model.parameters.copy()
        focus = self.focus(values)
        x, y = np.array([[0.01, 1.0, -2.0, 5.0], [0.02, -2.0, 1.0, 0.0]])
        if focus is not None:
            x, y = x + focus.x, y + focus.y
        groups = [(term.linear + own.start).tolist() for term, own in self.galaxies]
        groups += [[i] for i, n in enumerate(self.names) if n.startswith(("amplitude", "flux"))]
        groups.sort(key=lambda group: all(getattr(self.model, self.names[i]).fixed for i in group))
        for group in groups:
            trials = np.tile(values, (3, 1))
            trials[0, group], trials[1, group] = 1.0, np.arange(2.0, len(group) + 2)
            trials[2, group] = 3 * trials[0, group] + trials[1, group]
            first, second, mixed = (self.sample(trial, x, y) for trial in trials)
            if abs(3 * first + second - mixed).max() < 1e-9 * abs(mixed).max():
                return group
        return []

    def is_defined(self, values: Array) -> bool:
        return all(term.is_defined(values[own]) for term, own in self.galaxies)

    def sample(self, values: Array, x: Array, y: Array) -> Array:
        with np.errstate(all="ignore"):
            result = self.evaluate(x, y, values)
        return np.broadcast_to(np.asarray(result, float), x.shape)

    def focus(self, values: Array) -> Focus | None:
        return model_focus(self.model, values)

    def place(self, values: Array, sampler: Sampler, backend: Backend) -> Placement:
        return _ForeignPlacement(self, values.copy(), self.own_sampler(sampler))

    def fill(self, rows: Array, sampler: Sampler, out: Array) -> None:
        """Write the image for each row of parameter values."""
        for values, image in zip(rows, out[:, None], strict=True):
            # A plan for each row, so that the nodes follow a cusp when its centre is varied.
            plan = sampler.centers if self.is_observed else sampler.plan(self.focus(values))
            plan.fill(np.array([self.sample(values, plan.x, plan.y)]), image)


class PointTerm(ForeignTerm):
    """A `PointSource2D`."""

    def _amplitudes(self) -> list[int]:
        return [0]

    def fill(self, rows: Array, sampler: Sampler, out: Array) -> None:
        for (flux, x_0, y_0), image in zip(rows, out[:, None], strict=True):
            sampler.point_source(x_0, y_0, image)
            image *= flux


class _ForeignPlacement(Placement):
    def __init__(self, term: ForeignTerm, values: Array, sampler: Sampler) -> None:
        self.term, self.values, self.sampler = term, values, sampler

    def design(self, out: Array) -> None:
        rows = self.values[None].repeat(len(out), axis=0)
        rows[:, self.term.linear] = np.eye(len(out), self.term.linear.size)
        self.term.fill(rows, self.sampler, out)

    def derivatives(self, amplitudes: Array, wanted: Array, out: Array) -> None:
        values, center = self.values.copy(), center_indices(self.term.names) or ()
        values[self.term.linear] = amplitudes[: self.term.linear.size]
        pair = np.empty((2, *out.shape[1:]))
        for index, image in zip(self.term.nonlinear[wanted], out, strict=True):
            # Steps this long keep a change in the number of nodes from mattering.
            name = self.term.names[index]
            floor = 0.0 if name.startswith(("amplitude", "flux")) and values[index] else 0.1
            step = 1e-2 if index in center else 2e-3 * max(abs(values[index]), floor)
            rows = np.tile(values, (2, 1))
            rows[:, index] += step, -step
            span = 2 * step
            for row in rows:  # a one-sided difference at the edge of the domain
                if not self.term.is_defined(row):
                    row[index], span = values[index], step
            self.term.fill(rows, self.sampler, pair)
            image[...] = np.nan_to_num(pair[0] - pair[1]) / span


def split_sum(model: Any, sign: float = 1.0) -> list[tuple[Term, float]]:
    """The terms of a sum or difference of models with their signs, in the parameters' order."""
    if isinstance(model, list):  # summands, which saves building a compound
        return [pair for summand in model for pair in split_sum(summand)]
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance of an astropy model, not {model!r}")
    if isinstance(model, CompoundModel) and model.op in ("+", "-"):
        right_sign = sign if model.op == "+" else -sign
        return split_sum(model.left, sign) + split_sum(model.right, right_sign)
    if hasattr(model, "_is_observed"):
        terms = split_sum(model.model, sign)
        for term, _ in terms:
            term.observation = term.observation or (model.psf, model.sampling)
        return terms
    if model.parameters.size != len(model.param_names):
        raise ValueError("model sets and array parameters are not supported; give one model")
    if isinstance(model, GalaxyModel2D):
        return [(GalaxyTerm(model), sign)]
    return [((PointTerm if isinstance(model, PointSource2D) else ForeignTerm)(model), sign)]
