"""Plain Sérsic profiles and points on one rough stamp: most of the fits of a catalogue.

It is the least squares that a `Problem` would make of them, in the same coordinates. But no
parameter has a name here, and a step takes a few compiled calls.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._lazy import compiled
from .._types import Array
from ..basis.charts import LOG_STEP, SMALLEST_POSITIVE
from ..basis.geometry import Geometry
from ..imaging.convolved import PaddedGrid, point_source
from ..scene.component import ELLIPTICITY_BOUNDS, INDEX_BOUNDS, Component
from ..scene.exposure import Exposure
from ..scene.profiles import draw_terms, log_b_series, rough_grid
from ..scene.sky import Sky, sky_templates
from .coordinates import LARGEST_LOG_STRETCH, SIZE_RANGE, center_step, is_on_bound
from .objective import Objective
from .problem import Slope
from .shape_prior import reference_width

kernels = compiled("fitting.profile_kernels")

# What the kernels know of a component. Its coordinates are x, y, ln(radius), the two components of
# ln(1/q), and ln(n). Those that are searched have a place in the point; the others have -1.
PART = np.dtype(
    [
        ("start", float, 6),
        ("places", np.intp, 6),
        ("row", np.intp),  # of its image, which the terms or slopes of a moving one follow
        ("geometry", np.intp),  # the place of x_0 in a `Layout`
        ("amplitude", np.intp),  # and that of the coefficient
        ("signal", float),  # NaN until the first state has set it
        ("has_prior", bool),
        ("is_point", bool),
        ("is_positive", bool),
        ("by_major", bool),  # whether the radius is the semi-major axis, or circularised
    ],
    align=True,
)
_TERMS, _POINT_SLOPES = 7, 3  # images of a galaxy and of a point that move
_MOST_VALUES = 2**22  # of all the images; the general problem needs less memory
_OPEN = -math.inf, math.inf


class _Coordinate(NamedTuple):
    rank: int
    lower: float
    upper: float
    scale: float


class ProfileState(NamedTuple):
    """The best amplitudes at one point of the search, in the data's unit."""

    point: Array
    profiles: Array
    images: Array  # [row, pixel], without weights
    chi2: float
    objective: float
    amplitudes: Array
    is_solved: Array  # whether each is off its bound
    slope: Slope
    linear: tuple[Array, ...]  # for `orthonormal_axes`

    def release(self) -> None:
        """The images are small, and are kept."""


def _is_open(bounds: tuple[float, float], low: float, high: float) -> bool:
    return bounds[0] <= low and bounds[1] >= high


def _has_usual_freedom(component: Component) -> bool:
    """Whether its coordinates are those of `PART`, and its flux is free but for a floor at 0."""
    held, bounds = component.held, component.bounds
    low, high = bounds.get("c0_0", _OPEN)
    if component.ties or "c0_0" in held or high < math.inf or low not in (0, -math.inf):
        return False
    if "beta" in held:
        return "e1" in held and "e2" in held and (component.is_point or "n" in held)
    indices = bounds.get("n", _OPEN)
    return (
        not (component.is_point or "e1" in held or "e2" in held)
        and component.limits.keys() <= {"half_light_radius"}
        and _is_open(bounds.get("beta", _OPEN), SMALLEST_POSITIVE, math.inf)
        and _is_open(bounds.get("e1", _OPEN), *ELLIPTICITY_BOUNDS)
        and _is_open(bounds.get("e2", _OPEN), *ELLIPTICITY_BOUNDS)
        and ("n" in held or _is_open(INDEX_BOUNDS, *indices))
    )


def _geometry(component: Component) -> Geometry:
    """The geometry that a search starts from."""
    geometry, held = component.geometry, component.held
    values = geometry.values
    for rank, name in enumerate(component.basis.geometry_names):
        low, high = component.bounds.get(name, _OPEN)
        values[rank] = held[name] if name in held else min(max(values[rank], low), high)
    return Geometry.from_values(values)


def _chart(component: Component, exposure: Exposure) -> tuple[list[float], list[_Coordinate], bool]:
    """As `Coordinates`: the start, the searched coordinates, and `by_major`."""
    x, y, beta, e1, e2, shape = _geometry(component)
    held, bounds, is_point = component.held, component.bounds, component.is_point
    n, modulus = 1.0 if is_point else shape[0], math.hypot(e1, e2)
    radius, stretch = beta * 2**n, 2 * math.atanh(min(modulus, ELLIPTICITY_BOUNDS[1]))
    factor = stretch / modulus if modulus else 0.0
    start = [x, y, math.log(radius), e1 * factor, e2 * factor, math.log(n)]
    (left, bottom), (ny, nx) = exposure.sampler.origin, exposure.shape
    searched, step = [], 1.0 if is_point else center_step(radius, 1.0, max(nx, ny))
    for rank, name, first, size in (0, "x_0", left - 0.5, nx), (1, "y_0", bottom - 0.5, ny):
        if name not in held:
            limits = bounds.get(name, _OPEN)
            limits = (first, first + size) if limits == _OPEN and not is_point else limits
            searched.append(_Coordinate(rank, *limits, step))
    if "beta" in held:
        return start, searched, False
    low, high = SIZE_RANGE[0], SIZE_RANGE[1] * max(nx, ny)
    if sizes := component.limits.get("half_light_radius"):
        start[2] += 0.5 * stretch
        low, high = max(low, sizes[0]), min(high, sizes[1])
    searched += [
        _Coordinate(2, math.log(low), math.log(high) if high > 0 else -math.inf, LOG_STEP),
        _Coordinate(3, -LARGEST_LOG_STRETCH, LARGEST_LOG_STRETCH, LOG_STEP),
        _Coordinate(4, -LARGEST_LOG_STRETCH, LARGEST_LOG_STRETCH, LOG_STEP),
    ]
    if "n" not in held:
        searched.append(
            _Coordinate(5, math.log(bounds["n"][0]), math.log(bounds["n"][1]), LOG_STEP)
        )
    return start, searched, bool(sizes)


class ProfileProblem:
    """Its images are those of the components that move, of the others, of the sky, and the data."""

    def __init__(
        self,
        exposure: Exposure,
        components: Sequence[Component],
        objective: Objective,
        grids: Sequence[PaddedGrid],
    ) -> None:
        self.exposure, self.components, self.grids = exposure, components, grids
        charts = [_chart(component, exposure) for component in components]
        self.moving: list[tuple[int, slice]] = []
        self.searched: list[tuple[int, _Coordinate]] = []
        for rank, (_, searched, _) in enumerate(charts):
            if searched:
                first = self.moving[-1][1].stop if self.moving else 0
                size = _POINT_SLOPES if components[rank].is_point else _TERMS
                self.moving.append((rank, slice(first, first + size)))
        self.n_moving_rows = next_row = self.moving[-1][1].stop if self.moving else 0
        self.rows, parts, ranges, n_parameters = list[int](), [], list[tuple[float, ...]](), 0
        moving, signals = dict(self.moving), objective.signals
        for rank, (component, (start, searched, by_major)) in enumerate(
            zip(components, charts, strict=True)
        ):
            places = [-1] * len(start)
            for own in searched:
                places[own.rank] = len(ranges)
                ranges.append((min(max(start[own.rank], own.lower), own.upper), *own[1:]))
                self.searched.append((rank, own))
            self.rows.append(moving[rank].start if searched else next_row)
            next_row += not searched
            amplitude = n_parameters + len(component.geometry.values)
            has_prior = objective.weak_priors and not component.is_point
            signal = signals[component.name] if signals and has_prior else math.nan
            kinds = has_prior, component.is_point, component.bounds.get("c0_0", _OPEN)[0] == 0
            where = self.rows[-1], n_parameters, amplitude
            parts.append((start, places, *where, signal, *kinds, by_major))
            n_parameters = amplitude + 1
        self.parts = np.array(parts, PART)
        table = np.array(ranges).reshape(-1, 4).T.copy()
        self.start, self.box, self.scale = table[0], table[1:3], table[3]

        self.sky_names, noise = exposure.sky.free, exposure.noise
        self.n_free = len(ranges) + len(components) + len(self.sky_names)
        self.dof, self.fwhm = noise.n_used - self.n_free, reference_width(exposure)
        self.n_rows = next_row + len(self.sky_names) + 1
        self.data_square = 0.0  # rounding is that of the images, far above that of the data
        self.weights = noise.whitening_weights

    @classmethod
    def if_suited(
        cls, exposures: Sequence[Exposure], components: Sequence[Component], objective: Objective
    ) -> Self | None:
        """None for all that only a `Problem` can do, or has the words to refuse."""
        exposure, grids = exposures[0], []
        if len(exposures) > 1 or exposure.band or exposure.sky.bounds:
            return None
        if objective.constraints or objective.adjusts_psf or not exposure.sampler.is_rough:
            return None
        for component in components:
            if not (grid := rough_grid(component, exposure)) or not _has_usual_freedom(component):
                return None
            grids.append(grid)
        if exposure.noise.whitening_weights is None:
            return None
        problem = cls(exposure, components, objective, grids)
        has_room = all(own.lower < own.upper for _, own in problem.searched)
        is_small = problem.n_rows * exposure.data.size <= _MOST_VALUES
        return problem if has_room and is_small and problem.dof > 0 else None

    def _draw(self, rank: int, profile: Array, out: Array) -> None:
        if self.components[rank].is_point:
            point_source(self.grids[rank], profile.item(0), profile.item(1), out)
        else:
            draw_terms(profile, self.grids[rank], out)

    def first_state(self) -> ProfileState | None:
        """The state at the starting values, with which the images that stay are drawn."""
        exposure, first = self.exposure, self.n_moving_rows
        self._still = still = np.empty((self.n_rows - first, *exposure.shape))
        if len(self.moving) < len(self.components):
            profiles = kernels.profiles_at(self.parts, self.start)
            for rank, row in enumerate(self.rows):
                if row >= first:
                    self._draw(rank, profiles[rank], still[row - first : row - first + 1])
        if self.sky_names:
            still[-1 - len(self.sky_names) : -1] = sky_templates(exposure.shape, self.sky_names)
        np.subtract(exposure.data, exposure.background(exposure.sky), out=still[-1])
        still[-1].reshape(-1)[~exposure.noise.used] = 0.0
        return self.evaluate(self.start)

    def evaluate(self, point: Array) -> ProfileState | None:
        """None if an image is not finite."""
        profiles = kernels.profiles_at(self.parts, point)
        images = np.empty((self.n_rows, *self.exposure.shape))
        for rank, rows in self.moving:
            self._draw(rank, profiles[rank], images[rows])
        images[self.n_moving_rows :] = self._still
        images = images.reshape(self.n_rows, -1)
        chi2, penalty, amplitudes, is_solved, descent, curvature, linear = kernels.assess(
            images, self.weights, self.parts, len(self.sky_names), point, log_b_series(), self.fwhm
        )
        if not math.isfinite(chi2 + penalty):
            return None
        chi2, slope = max(chi2, 0.0), Slope(descent, curvature, self.scale)
        return ProfileState(
            point, profiles, images, chi2, chi2 + penalty, amplitudes, is_solved, slope, linear
        )

    def slope(self, state: ProfileState) -> Slope:
        return state.slope

    def components_at(self, state: ProfileState) -> tuple[Component, ...]:
        fitted, factor = [], self.exposure.factor
        values = zip(state.profiles.tolist(), state.amplitudes.tolist(), strict=False)
        for own, ((x, y, radius, e1, e2, n), amplitude) in zip(
            self.components, values, strict=True
        ):
            held = own.held
            if "beta" in held:
                geometry = Geometry(x, y, *_geometry(own)[2:])
            else:  # rounding in a logarithm must not carry the index over a bound
                n = (
                    held["n"]
                    if "n" in held
                    else min(max(n, own.bounds["n"][0]), own.bounds["n"][1])
                )
                geometry = Geometry(x, y, radius / 2**n, e1, e2, (n,))
            fitted.append(own.at(geometry, np.array([[amplitude / factor]])))
        return tuple(fitted)

    def sky_at(self, state: ProfileState) -> Sky:
        sky = self.exposure.sky
        if not sky.free:
            return sky
        changes = zip(sky.free, state.amplitudes[len(self.components) :].tolist(), strict=True)
        return sky.with_values({name: getattr(sky, name) + change for name, change in changes})

    def at_bounds(self, state: ProfileState) -> tuple[str, ...]:
        """Names of the parameters that ended on a bound or on a limit of the search."""
        components, places = self.components, zip(self.searched, state.point.tolist(), strict=True)
        names = [
            (rank, components[rank].basis.geometry_names[own.rank])
            for (rank, own), at in places
            if is_on_bound(at, *own[1:])
        ]
        names += [
            (rank, "c0_0") for rank, is_off in enumerate(state.is_solved.tolist()) if not is_off
        ]
        if len(components) == 1:
            return tuple(name for _, name in names)
        return tuple(f"{components[rank].name}.{name}" for rank, name in names)

    def signals(self) -> dict[str, float]:
        """Each component's signal-to-noise ratio, as its prior took it."""
        names = (component.name for component in self.components)
        return dict(zip(names, self.parts["signal"].tolist(), strict=True))
