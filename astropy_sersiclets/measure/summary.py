"""The standard measurements of a fitted source, as flat dictionaries of plain numbers."""

import math
from functools import cached_property

import numpy as np
from astropy import units as u

from ..basis.sersic import sersic_flux_per_amplitude
from ..fitting.recipe import SourceFit
from ..flags import Flags
from ..scene.component import Component
from ..scene.radial import lowest_mode_flux
from ..scene.sky import SKY_NAMES
from .estimate import PER_MAGNITUDE, EllipseEstimate, Estimate, exactly, with_errors
from .light import Light, ProfileLight, light_of
from .on_sky import Calibration, TangentPlane, shape_on_sky, sky_estimates
from .quality import Doubts, doubts
from .structure import asymmetry

_IN_DATA_UNIT = (
    *("flux", "sersic_flux", "point_flux", "surface_brightness"),
    *("sky", "sky_x_slope", "sky_y_slope"),
)
_UNITS = {
    "position_angle": u.deg,
    "sersic_position_angle": u.deg,
    "sky_position_angle": u.deg,
    "sky_half_light_radius": u.arcsec,
    "sky_sersic_radius": u.arcsec,
    "ra": u.deg,
    "dec": u.deg,
}


def measurement_unit(name: str, data_unit: u.UnitBase | None) -> u.UnitBase | None:
    """The unit of a measurement; None for pure numbers, magnitudes and pixels."""
    name = name.removesuffix("_err")
    return data_unit if name in _IN_DATA_UNIT else _UNITS.get(name)


class Measurements:
    """Of a source in one band, each worked out when it is first asked for."""

    def __init__(
        self,
        source: SourceFit,
        calibration: Calibration = Calibration(),  # noqa: B008 (it is immutable)
        band: int = 0,
        index: int | None = None,
    ) -> None:
        self.source, self.calibration, self.band = source, calibration, band
        # The exposure that the sky and the flags are of; by default, the band's first.
        self.index = (
            [each.band for each in source.fit.exposures].index(band) if index is None else index
        )

    @cached_property
    def light(self) -> Light:
        return light_of(self.source.measured, self.band)

    @cached_property
    def point_light(self) -> Light | None:
        point = self.source.point
        return None if point is None else light_of(point.fit, self.band)

    @cached_property
    def flux_light(self) -> Light:
        """What gives the flux and the place: for a star, a profile's wings would be guesswork."""
        is_star = self.source.is_point and not self.source.fit.own[0].is_point
        return self.point_light if is_star and self.point_light else self.light

    @cached_property
    def plane(self) -> TangentPlane | None:
        place = self.source.sersic_component.geometry
        return self.calibration.plane_at(place.x_0, place.y_0)

    def _on_sky(self, ellipse: EllipseEstimate, radius: Estimate) -> dict[str, Estimate]:
        if self.plane is not None:
            return sky_estimates(ellipse, radius, self.plane)
        scale = self.calibration.pixel_scale
        return {} if scale is None else {"sky_half_light_radius": radius.times(scale)}

    def _basics(self, light: Light, radius: Estimate) -> dict[str, Estimate]:
        return {
            "flux": light.flux,
            "magnitude": light.flux.magnitude(self.calibration.zeropoint),
            **light.ellipse.named(),
            "half_light_radius": radius,
        }

    def _sky(self) -> dict[str, Estimate]:
        """The fit's own, which a plain fit may have kept from order 0."""
        sky, measured = self.source.fit.skies[self.index], self.source.measured
        responses = measured.sky_responses(self.index)
        none = np.zeros(measured.responses.shape[1])
        return {
            f"sky_{name}".removesuffix("_level"): Estimate(
                getattr(sky, name), responses.get(name, none)
            )
            for name in (SKY_NAMES if measured.skies[self.index].is_tilted else ("level",))
        }

    def _totals(self) -> dict[str, Estimate]:
        light = self.light
        r20, r50, r80, r90 = light.flux_radii([0.2, 0.5, 0.8, 0.9])
        ratio = r80.over(r20)
        concentration = Estimate(
            5 * math.log10(ratio.value), ratio.response * (2 * PER_MAGNITUDE / ratio.value)
        )
        estimates = self._basics(light, r50) | {"r20": r20, "r80": r80, "r90": r90}
        estimates |= {"concentration": concentration, "asymmetry": asymmetry(light)}
        estimates |= self._sky() | self._on_sky(light.ellipse, r50)
        if (star := self.flux_light) is not light:
            nothing = exactly(0.0, star.flux.response)
            own = self._basics(star, nothing) | self._on_sky(star.ellipse, nothing)
            names = "flux", "magnitude", "x_centroid", "y_centroid", "ra", "dec"
            estimates |= {name: own[name] for name in names if name in own}
        return estimates

    @cached_property
    def sersic(self) -> dict[str, float]:
        """Of the plain Sérsic fit."""
        fit, light = self.source.sersic, self.light
        if not (isinstance(light, ProfileLight) and light.fit is fit):
            light = ProfileLight(fit, self.source.sersic_component, self.band)
        (radius,) = light.flux_radii([0.5])
        estimates = {
            "sersic_index": light.sersic_index,
            "sersic_radius": radius,
            "sersic_flux": light.flux,
            "sersic_magnitude": light.flux.magnitude(self.calibration.zeropoint),
            "sersic_axis_ratio": light.ellipse.axis_ratio,
            "sersic_position_angle": light.ellipse.position_angle,
        }
        if self.plane is not None:
            estimates["sky_sersic_radius"] = shape_on_sky(light.ellipse, radius, self.plane)[0]
        elif self.calibration.pixel_scale is not None:
            estimates["sky_sersic_radius"] = radius.times(self.calibration.pixel_scale)
        return with_errors(estimates)

    @cached_property
    def numbers(self) -> dict[str, float]:
        """Every standard measurement, each followed by its ``_err``."""
        point = {} if self.point_light is None else {"point_flux": self.point_light.flux}
        return with_errors(self._totals()) | self.sersic | with_errors(point)

    def _component(self, component: Component) -> dict[str, float]:
        fit = self.source.measured
        light, lowest = (
            light_of(fit, self.band, [component]),
            ProfileLight(fit, component, self.band),
        )
        (radius,) = light.flux_radii([0.5])
        estimates = self._basics(light, radius) | {"fraction": light.flux.over(self.light.flux)}
        estimates |= self._on_sky(light.ellipse, radius)
        basis = component.basis
        estimates["sersic_index"] = lowest.sersic_index
        estimates["surface_brightness"] = lowest.scaled(
            lowest.radial(
                lambda geometry: (
                    lowest_mode_flux(basis.family, geometry)
                    / sersic_flux_per_amplitude(
                        basis.family.sersic_index(geometry.shape), basis.flux_radius(geometry)
                    )
                )
            )
        )
        if component.is_point:
            names = "flux", "magnitude", "fraction", "x_centroid", "y_centroid", "ra", "dec"
            estimates = {name: estimates[name] for name in names if name in estimates}
        return with_errors(estimates)

    @cached_property
    def components(self) -> dict[str, dict[str, float]]:
        """The measurements of each component, by its name."""
        return {name: self._component(own[0]) for name, own in self.source.measured.parts.items()}

    @cached_property
    def doubts(self) -> Doubts:
        parts = self.components if len(self.source.fit.own) > 1 else {}
        return doubts(self.source, self.numbers, parts, self.index, self.light.is_balanced)

    @property
    def flags(self) -> Flags:
        return self.doubts.flags
