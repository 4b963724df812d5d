"""A fitted source as a row of plain numbers, and a row as a model or an image again."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...basis.geometry import axis_ratio
from ...fitting.frames import Affine, mapped_model
from ...fitting.orders import at_order
from ...flags import Flags
from ...imaging.psf import PSF
from ...imaging.sampler import Sampler, Sampling
from ...measure.light import Ellipse, Light
from ...models.scene import Scene
from ...models.sersiclets import SmoothSersiclet2D
from ..bands.fit import BandFit
from ..decomposition import Decomposition
from .boxes import Box, around, mapped_box, overlap, shape_of, within

Row = dict[str, Any]

N_SECTORS = 16
MORPHOLOGY_ORDER = 6
MEASURED = (
    *("flux", "magnitude", "half_light_radius", "axis_ratio", "position_angle", "e1", "e2"),
    *("r20", "r80", "r90", "concentration", "asymmetry"),
)
ON_SKY = "sky_half_light_radius", "sky_axis_ratio", "sky_position_angle"
# The model gives way to the wings between these multiples of a sector's radius.
_FADE = 0.89, 1.11


def failed_row(reason: str) -> Row:
    return {"flags": int(Flags.FAILED), "reason": " ".join(reason.split())}


def reason_for(error: Exception) -> str:
    """An error as a row's reason. Ours speak for themselves; any other needs its name."""
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


def _as_sersic(model: Any) -> Any:
    """An order-0 model as the one class that rows hold their wings in."""
    if isinstance(model, SmoothSersiclet2D) and model.b is None:
        return model
    return SmoothSersiclet2D.from_sersic(model.to_sersic())


def _trusted_radii(light: Light) -> Array:
    """In each direction from the wings' centre, the radius with as much area as is trusted."""
    if not light.galaxy.order:
        return np.zeros(N_SECTORS)
    step = 1.3 * light.aperture_radius / 60
    radii = (np.arange(60) + 0.5) * step
    x, y = Ellipse.of(light.wings).rings(radii, 4 * N_SECTORS)
    squares = 2 * step * radii @ light._trust_at(x.ravel(), y.ravel()).reshape(x.shape)
    return np.sqrt(np.roll(squares, 2).reshape(N_SECTORS, 4).mean(axis=1))


def _shifted(values: Array, box: Box) -> list[float]:
    """Values that start with x and y, from a stamp's pixels to the image's."""
    return [float(values[0]) + box[1].start, float(values[1]) + box[0].start, *values[2:].tolist()]


def make_row(result: Decomposition, box: Box) -> Row:
    """The row of a stamp that was cut at this box."""
    numbers, galaxy, sersic = result._numbers, result._galaxy, _as_sersic(result._solution.sersic)
    row: Row = {
        name + end: numbers[name + end]
        for name in (*MEASURED, *ON_SKY, "ra", "dec")
        for end in ("", "_err")
        if name in numbers
    }
    row["x_0"], row["y_0"] = _shifted(np.array(result.centroid), box)
    model, values = galaxy.model, galaxy.model.parameters
    return row | {
        "x_0_err": numbers["x_centroid_err"],
        "y_0_err": numbers["y_centroid_err"],
        "sky": float(galaxy.sky),
        "sersic_flux": float(sersic.total_flux),
        "sersic_radius": float(sersic.half_light_radius),
        "sersic_index": float(sersic.n.value),
        "sersic_chi2": result._solution.sersic_chi2,
        "chi2": result.chi2,
        "n_pixels": result.n_pixels,
        "n_max": result.n_max,
        "flags": int(result.flags),
        "coefficients": values[model._linear].tolist(),
        "basis": _shifted(values[model._nonlinear], box),
        "morphology": result.morphology_vector(MORPHOLOGY_ORDER).tolist(),
        "wings": _shifted(_as_sersic(galaxy.wings.model).parameters, box),
        "trusted_radii": _trusted_radii(result._light).tolist(),
        "stamp": [box[1].start, box[1].stop, box[0].start, box[0].stop],
    }


def band_entries(band: str, fit: BandFit) -> Row:
    """What a band adds to a row."""
    return {
        f"flux_{band}": fit.flux,
        f"flux_{band}_err": fit.total_flux_err,
        f"matched_flux_{band}": fit.matched_flux,
        f"matched_flux_{band}_err": fit.matched_flux_err,
        f"chi2_{band}": fit.chi2,
        f"n_pixels_{band}": fit.n_pixels,
        f"flags_{band}": int(fit.flags),
        f"coefficients_{band}": fit.model.parameters[fit.model._linear].tolist(),
        f"wings_{band}": float(_as_sersic(fit.wings).c0_0.value),
    }


def has_model(row: Mapping[str, Any], band: str | None = None) -> bool:
    return not int(row["flags" if band is None else f"flags_{band}"]) & Flags.FAILED


def row_model(row: Mapping[str, Any], template: Any, band: str | None = None) -> Any:
    """The fitted model, without units, in the pixels of the reference image."""
    model = at_order(template, int(row["n_max"]))
    values = model.parameters.copy()
    values[model._nonlinear] = row["basis"]
    coefficients = row["coefficients" if band is None else f"coefficients_{band}"]
    values[model._linear] = coefficients[: model._linear.size]
    model.parameters = values
    return model


class Canvas(NamedTuple):
    """Part of an image to draw on, and the map to that image from the reference's pixels."""

    box: Box
    psf: PSF | None
    sampling: Sampling
    affine: Affine

    def image(self, model: Any) -> Array:
        """A model of the reference's pixels as this part of the image records it."""
        origin = self.box[1].start, self.box[0].start
        sampler = Sampler(shape_of(self.box), self.psf, self.sampling, origin)
        model = mapped_model(model, self.affine)
        return Scene(model, sampler).image(model.parameters.copy())


def _trust(ellipse: Ellipse, radii: Array, x: Array, y: Array) -> Array:
    u, v = ellipse.offsets(x, y)
    angles = np.arange(N_SECTORS) * (2 * math.pi / N_SECTORS)
    edge = np.maximum(np.interp(np.arctan2(v, u), angles, radii, period=2 * math.pi), 1e-9)
    return np.clip((_FADE[1] - np.hypot(u, v) / edge) / (_FADE[1] - _FADE[0]), 0, 1)


def draw_row(
    row: Mapping[str, Any], template: Any, canvas: Canvas, band: str | None = None
) -> Array:
    """A source's image: its model where there were data to hold it, and its wings elsewhere."""
    model = row_model(row, template, band)
    if not row["n_max"]:
        return canvas.image(model)
    wings = SmoothSersiclet2D(0, *row["wings"])
    if band is not None:
        wings.c0_0 = row[f"wings_{band}"]
    image, ellipse, radii = canvas.image(wings), Ellipse.of(wings), np.array(row["trusted_radii"])
    reach = _FADE[1] * radii.max() / math.sqrt(axis_ratio(ellipse.e1, ellipse.e2))
    left, right, bottom, top = map(int, row["stamp"])
    stamp = overlap(around(ellipse.x, ellipse.y, reach), (slice(bottom, top), slice(left, right)))
    if all(shape_of(stamp)):
        inner = overlap(mapped_box(stamp, canvas.affine), canvas.box)
        if all(shape_of(inner)):
            y, x = np.mgrid[inner]
            part = image[within(inner, canvas.box)]
            trust = _trust(ellipse, radii, *canvas.affine.inverse(x, y))
            part += trust * (canvas._replace(box=inner).image(model) - part)
    return image
