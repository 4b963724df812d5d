"""Components and skies as one vector of parameters, and the scene that each exposure sees."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._types import Array
from ..backends import CPU, Backend
from ..basis.geometry import Geometry
from .component import Component, TieFunction
from .exposure import Exposure
from .parameters import Parameters
from .profiles import draw_terms, rough_grid, rough_profile
from .scene import Scene, Slot
from .sky import Sky, sky_templates
from .terms import GalaxyTerm, PointTerm, Range, TemplateTerm, Term

_OPEN = (-math.inf, math.inf)
_NONE = np.zeros(0, int)


def _slot(component: Component, geometry: Array, coefficients: Array, factor: float) -> Slot:
    if component.is_point:
        return Slot(PointTerm(), geometry[:2], coefficients, factor)
    return Slot(GalaxyTerm(component.basis, component.limits), geometry, coefficients, factor)


def draw(components: Sequence[Component], exposure: Exposure, backend: Backend = CPU) -> Array:
    """The components as an exposure records them, without sky or held light."""
    image = np.zeros(exposure.shape)
    for component in components:
        rows = component.coefficients
        amplitudes = exposure.factor * rows[min(exposure.band, len(rows) - 1)]
        if not component.is_point and backend is CPU and (grid := rough_grid(component, exposure)):
            draw_terms(rough_profile(component), grid, own := np.empty((1, *image.shape)))
            image += amplitudes * own[0]
            continue
        term: Term = PointTerm() if component.is_point else GalaxyTerm(component.basis)
        geometry = np.array(component.geometry.values, float)
        placement = term.place(geometry, exposure.reference_sampler, backend)
        image += placement.image(amplitudes, exposure.shape)
    return image


class Layout:
    """Where each parameter lies in the vector.

    ``geometry[component]``, ``coefficients[component][band]``, ``skies[exposure]`` and
    ``templates[exposure]`` are arrays of places. Templates are further images, ``[k, y, x]`` for
    each exposure, whose amplitudes are fitted.
    """

    def __init__(
        self,
        components: Sequence[Component],
        exposures: Sequence[Exposure],
        templates: Sequence[Array | None] = (),
    ) -> None:
        self.components, self.exposures = components, exposures
        self.images = templates or [None] * len(exposures)
        self.n_bands = 1 + max(exposure.band for exposure in exposures)
        self.size, self.geometry, self.coefficients = 0, list[Array](), list[Array]()
        for component in components:
            self.geometry.append(self._next(len(component.basis.geometry_names)))
            places = self._next(self.n_bands * component.basis.size)
            self.coefficients.append(places.reshape(self.n_bands, -1))
        self.skies = [self._next(len(exposure.sky.free)) for exposure in exposures]
        self.templates = [self._next(0 if each is None else len(each)) for each in self.images]

    def _next(self, count: int) -> Array:
        self.size += count
        return np.arange(self.size - count, self.size) if count else _NONE

    @cached_property
    def parameters(self) -> Parameters:
        names, values, limits = list[str](), list[float](), dict[int, Range]()
        fixed, ties = np.zeros(self.size, bool), dict[int, Callable[[Array], float]]()
        for component in self.components:
            basis, rows, first = component.basis, component.coefficients.tolist(), len(names)
            own = [*basis.geometry_names, *basis.names * self.n_bands]
            names += own if len(self.components) == 1 else [f"{component.name}.{n}" for n in own]
            values += component.geometry.values
            for band in range(self.n_bands):
                values += rows[min(band, len(rows) - 1)]
            for place, name in enumerate(own, first):
                if name in component.ties:
                    band = max(place - first - len(basis.geometry_names), 0) // basis.size
                    ties[place] = self._tie(component.ties[name], band)
                elif name in component.held:
                    values[place], fixed[place] = component.held[name], True
                elif name in component.bounds:
                    limits[place] = component.bounds[name]
        for sky in (exposure.sky for exposure in self.exposures):
            for name in sky.free:
                limits[len(names)] = sky.bounds.get(name, _OPEN)
                names.append(f"sky.{name}")
                values.append(getattr(sky, name))
        values += [0.0] * (self.size - len(names))
        names += ["template"] * (self.size - len(names))
        bounds = list(zip(*[limits.get(place, _OPEN) for place in range(self.size)], strict=True))
        return Parameters(names, np.array(values), fixed, np.array(bounds, float), ties)

    def rank(self, name: str) -> int:
        """Which component has this name."""
        return [component.name for component in self.components].index(name)

    def place(self, component: str, name: str, band: int = 0) -> int | None:
        """The place of a parameter; None for a mode above the component's order."""
        basis = self.components[rank := self.rank(component)].basis
        if name in basis.geometry_names:
            return int(self.geometry[rank][basis.geometry_names.index(name)])
        if name in basis.names:
            return int(self.coefficients[rank][band, basis.names.index(name)])
        return None

    def _tie(self, tie: TieFunction, band: int) -> Callable[[Array], float]:
        places: dict[tuple[str, str], int | None] = {}

        def tied(values: Array) -> float:
            def lookup(component: str, name: str) -> float:
                if (component, name) not in places:
                    places[component, name] = self.place(component, name, band)
                place = places[component, name]
                return 0.0 if place is None else float(values[place])

            return tie(lookup)

        return tied

    def scene(self, index: int, backend: Backend) -> Scene:
        """What one exposure sees, but for its held light and the held part of its sky."""
        exposure, images = self.exposures[index], self.images[index]
        parts = zip(self.components, self.geometry, self.coefficients, strict=True)
        slots = [
            _slot(component, geometry, coefficients[exposure.band], exposure.factor)
            for component, geometry, coefficients in parts
        ]
        if exposure.sky.free:
            sky = TemplateTerm(sky_templates(exposure.shape, exposure.sky.free))
            slots.append(Slot(sky, _NONE, self.skies[index]))
        if images is not None:
            slots.append(Slot(TemplateTerm(images), _NONE, self.templates[index]))
        return Scene(slots, exposure.reference_sampler, backend)

    def geometry_at(self, rank: int, values: Array) -> Geometry:
        return Geometry.from_values(values[self.geometry[rank]].tolist())

    def components_at(self, values: Array) -> tuple[Component, ...]:
        return tuple(
            own.at(self.geometry_at(rank, values), values[places])
            for rank, (own, places) in enumerate(
                zip(self.components, self.coefficients, strict=True)
            )
        )

    def skies_at(self, values: Array) -> tuple[Sky, ...]:
        return tuple(
            each.sky.with_values(dict(zip(each.sky.free, values[places].tolist(), strict=True)))
            for each, places in zip(self.exposures, self.skies, strict=True)
        )
