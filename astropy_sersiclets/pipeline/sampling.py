"""Samples of a result's measurements from their posterior."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..exceptions import ConvergenceWarning
from ..fitting.chain import Chain, run_chain
from ..fitting.model_fit import ModelFit
from ..fitting.recipe import SourceFit
from ..measure.result import Result
from ..measure.summary import Measurements, measurement_unit
from .tables import part_prefix, table, with_unit

if TYPE_CHECKING:
    from astropy.table import QTable

_OF_POINTS = ("flux", "magnitude", "x_centroid", "y_centroid", "ra", "dec", "sky")
_HELD = 1e-3  # the share by which a held quantity may be moved, as first-order changes do
_STEP = 0.05  # small enough to be linear, and large against the rounding of a measurement
_PERIODS = {"angle": 180.0, "ra": 360.0}


@dataclass(frozen=True, eq=False)
class _Draw(ModelFit):
    """A fit at other values, which are taken as exact."""

    @property
    def responses(self) -> Array:
        return np.zeros((self.layout.size, 1))

    def sky_responses(self, index: int = 0) -> dict[str, Array]:
        return {}


class _DrawnSource(SourceFit):
    point = None  # it is not judged anew whether the source is one


def _with_systematics(
    fit: ModelFit, chain: Chain, rng: np.random.Generator
) -> Iterator[list[_Draw]]:
    """Each sample, moved by the errors that are not the likelihood's: of a PSF or a held sky.

    One that this would carry over a limit stays where it is. Modes undo a change of their basis
    only to first order, so with modes there are two draws: before the move, and a `_STEP` along it.
    """
    layout, problem, _ = fit.minimum()
    parameters, scene, box = problem.parameters, problem.views[0].scene, problem.coordinates
    first = 0 if chain.is_first_order else problem.n_free
    responses, free = fit.responses[:, first:], parameters.free

    def is_allowed(values: Array) -> bool:
        is_within = ((values >= parameters.lower) & (values <= parameters.upper))[free].all()
        if not (is_within and scene.is_defined(values)):
            return False
        point = box.encode(values)
        return bool(((point >= box.lower) & (point <= box.upper)).all()) and all(
            each.lower <= (value := each.value(layout, values)) <= each.upper
            or (each.lower == each.upper and math.isclose(value, each.lower, rel_tol=_HELD))
            for each in fit.objective.constraints
        )

    own = {field.name: getattr(fit, field.name) for field in fields(ModelFit)}

    def draw(values: Array, noise: Array) -> _Draw:
        values = values + responses @ noise
        sky, *others = layout.skies_at(values)
        shifts = {name: fit.sky_responses()[name][first:] @ noise for name in sky.errors}
        sky = sky.with_values({name: getattr(sky, name) + by for name, by in shifts.items()})
        own.update(components=layout.components_at(values), skies=(sky, *others), kept=[])
        return _Draw(**own)

    shares = (0.0, _STEP) if fit.order else (1.0,)
    for values in chain.values:
        noise = np.asarray(rng.standard_normal(responses.shape[1]))
        near, far = (values + share * (responses @ noise) for share in (shares[-1], 1))
        # First-order errors know the fit's limits already.
        moves = (
            scene.is_defined(near) if chain.is_first_order else is_allowed(near) and is_allowed(far)
        )
        yield [
            draw(values, share * noise) for share in (shares if moves and noise.size else (0.0,))
        ]


def _row(
    result: Result, draws: list[_Draw], read: Callable[[Measurements], dict[str, float]]
) -> dict[str, float]:
    calibration = result.calibration._replace(wcs=result.measurements.plane)
    sources = (_DrawnSource(result.source.recipe, draw, draw, draw, draw) for draw in draws)
    rows = [read(Measurements(source, calibration)) for source in sources]
    return {
        name: value + (float(_unwrapped(name, np.array(rows[-1][name]), value)) - value) / _STEP
        for name, value in rows[0].items()
        if not name.endswith("_err")
    }


def fitted_values(measured: Measurements | Result) -> dict[str, float]:
    """The measurements, and those of a sum's components as ``"bulge_flux"``."""
    parts = measured.components if len(measured.source.fit.own) > 1 else {}
    return measured.numbers | {
        f"{part_prefix(part)}_{name}": value
        for part, own in parts.items()
        for name, value in own.items()
    }


def _unwrapped(name: str, values: Array, fitted: float) -> Array:
    """Angles on the same turn as the fitted one, so that their mean and scatter make sense."""
    period = _PERIODS.get(name.rpartition("_")[2])
    if period is None or not np.isfinite(fitted):
        return values
    return values - period * np.round((values - fitted) / period)


def sample(
    result: Result,
    n_samples: int,
    max_steps: int,
    rng: np.random.Generator,
    progress: Callable[[int], object],
) -> "QTable":
    """See `Decomposition.sample`."""
    for name, value in ("n_samples", n_samples), ("max_steps", max_steps):
        if not isinstance(value, Integral) or value < 2:
            raise ValueError(f"{name} must be a whole number of 2 or more, not {value!r}")
    source, chains = result.measurements.source, []

    def columns(
        fit: ModelFit, read: Callable[[Measurements], dict[str, float]]
    ) -> dict[str, Array]:
        chains.append(chain := run_chain(fit, n_samples, max_steps, rng, progress))
        rows = [_row(result, draws, read) for draws in _with_systematics(fit, chain, rng)]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    if source.is_point and len(source.fit.own) == 1:
        point = None if source.fit.own[0].is_point else source.point
        fit = source.measured if point is None else point.fit
        fit = replace(fit, objective=replace(fit.objective, likelihood=source.recipe.likelihood))
        found = {k: v for k, v in columns(fit, fitted_values).items() if k in _OF_POINTS}
    else:
        found = columns(source.measured, fitted_values)
        if source.sersic is not source.measured:
            found |= columns(source.sersic, lambda measured: measured.sersic)
    fitted = fitted_values(result)
    found = {name: _unwrapped(name, values, fitted[name]) for name, values in found.items()}
    worst = max(chains, key=lambda chain: (chain.is_short, chain.autocorrelation_time))
    if worst.is_short:
        warnings.warn(
            f"the chain is too short to be trusted: {worst.n_steps} steps, for an autocorrelation "
            f"time of {worst.autocorrelation_time:.0f} or more; raise max_steps, or hold what the "
            "data cannot tell",
            ConvergenceWarning,
            stacklevel=3,
        )
    kinds = {
        f"{part_prefix(part)}_{name}": name
        for part, own in result.components.items()
        for name in own
    }
    units = {
        name: measurement_unit(kinds.get(name, name), result.calibration.unit) for name in found
    }
    samples = table({name: with_unit(values, units[name]) for name, values in found.items()})
    samples.meta.update({name: own for name, own in worst._asdict().items() if name != "values"})
    samples.meta["is_first_order"] = chains[0].is_first_order
    return samples


def _usual_names(result: Result) -> list[str]:
    brightness = "flux" if result.calibration.zeropoint is None else "magnitude"
    if result.source.is_point:
        return [brightness, "x_centroid", "y_centroid", "sky"]
    if len(own := [each for each in result.source.fit.own if not each.carrier]) == 1:
        # With modes, the index is another fit's, and so would seem to go with nothing.
        shape = "concentration" if own[0].order else "sersic_index"
        return [brightness, "half_light_radius", shape, "axis_ratio", "sky"]
    # One share follows from the others.
    shares = [f"{part_prefix(each.name)}_fraction" for each in own]
    shares.pop(0 if own[-1].is_point else -1)
    sizes = [
        f"{part_prefix(each.name)}_{name}"
        for each in own
        for name in ("half_light_radius", "sersic_index")
    ]
    return [brightness, *shares, *sizes]


def corner_columns(
    result: Result, samples: "QTable", names: Sequence[str] | None
) -> dict[str, Array]:
    """The columns to draw, as plain numbers."""
    names = [names] if isinstance(names, str) else names
    if missing := [name for name in names or () if name not in samples.colnames]:
        raise ValueError(
            f"there is no column {missing[0]!r}; choose from {', '.join(samples.colnames)}"
        )
    wanted = [name for name in names or _usual_names(result) if name in samples.colnames]
    columns = {name: np.asarray(samples[name], float) for name in wanted}
    finite = {name: values[np.isfinite(values)] for name, values in columns.items()}
    varied = [n for n, own in finite.items() if own.size and np.ptp(own) > 1e-6 * abs(own).max()]
    if not varied:
        raise ValueError(f"none of {', '.join(wanted)} varies; give other names")
    return {name: columns[name] for name in varied}
