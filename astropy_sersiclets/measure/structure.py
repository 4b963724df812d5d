"""What the light does along the galaxy's ellipses: profile, Fourier modes and asymmetry."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..backends import CPU
from ..backends.sersic import evaluate
from ..basis.family import Shape
from ..basis.geometry import Geometry
from ..basis.modes import Basis, complex_coefficients, polar_indices
from ..basis.sersic import SersicFamily
from ..scene.radial import light_rings, tabulated
from .estimate import Estimate, exactly
from .light import Light, ProfileLight, Respond

_N_RINGS = 24
_ROUNDING = 1e-10
_STANDARD = SersicFamily(smooth=True)


class Rings(NamedTuple):
    """The light ``[ring, angle]``, each ring's area, and the responses of flat functionals."""

    values: Array
    areas: Array
    respond: Respond


def _sample(light: Light, radii: Array, m_max: int = 0) -> tuple[Array, Respond]:
    n_angles = 16 + 4 * max(light.order, m_max) + 16 * (len(light.components) > 1)
    x, y = light.ellipse.value.rings(radii, n_angles)
    values, respond = light.sample(x.ravel(), y.ravel())
    return values.reshape(x.shape), respond


def _radius(light: Light, fraction: float) -> float:
    """The light's own if it has one, and else its widest component's."""
    (radius,) = light.circular_radii([fraction])
    return radius.value if radius.value > 0 else max(c.radius(fraction) for c in light.components)


def resolved_range(light: Light) -> tuple[float, float]:
    """Round-frame radii from half the PSF's width, or half a pixel, out to 90% of the light."""
    inner = 0.5 * light.fit.exposures[0].resolution
    return inner, max(_radius(light, 0.9), 2 * inner)


def _body(light: Light, m_max: int = 0) -> Rings:
    inner, outer = resolved_range(light)
    edges = inner * (outer / inner) ** (np.arange(_N_RINGS + 1) / _N_RINGS)
    values, respond = _sample(light, np.sqrt(edges[1:] * edges[:-1]), m_max)
    return Rings(values, math.pi * np.diff(edges**2), respond)


def radial_profile(light: Light, radii: Array) -> tuple[Array, Array]:
    """The mean brightness on ellipses of these round-frame radii, and its error."""
    values, respond = _sample(light, radii)
    means = np.eye(radii.size).repeat(values.shape[1], axis=1) / values.shape[1]
    return values.mean(axis=1), np.linalg.norm(respond(means), axis=1)


def asymmetry(light: Light) -> Estimate:
    """``sum |I - I turned by 180 degrees| / sum |I|`` over the resolved body."""
    if isinstance(light, ProfileLight):
        return exactly(0.0, light.rows)
    values, areas, respond = _body(light)
    difference = values - np.roll(values, values.shape[1] // 2, axis=1)
    difference[abs(difference) < _ROUNDING * abs(values)] = 0.0  # or its signs set the error
    total = areas @ abs(values).sum(axis=1) or math.nan
    value = areas @ abs(difference).sum(axis=1) / total
    functional = (2 * np.sign(difference) - value * np.sign(values)) * areas[:, None] / total
    return Estimate(float(value), respond(functional.reshape(1, -1))[0])


def fourier_modes(light: Light, m_max: int) -> tuple[list[Estimate], list[Estimate]]:
    """Amplitudes and phases, for m from 1, of ``I = I_0 (1 + sum A cos(m (phi - phase)))``.

    The amplitude is the light-weighted mean over rings, so a winding spiral keeps its own.
    """
    values, areas, respond = _body(light, m_max)
    m = np.arange(1, m_max + 1)
    waves = np.exp(2j * math.pi * m[:, None] * np.arange(values.shape[1]) / values.shape[1])
    rings = (waves @ values.T) * areas
    total, whole = areas @ values.sum(axis=1) or math.nan, rings.sum(axis=1)
    amplitudes = 2 * abs(rings).sum(axis=1) / total
    along = (np.exp(-1j * np.angle(rings))[:, :, None] * waves[:, None]).real
    of_amplitudes = (2 * along - amplitudes[:, None, None]) * areas[:, None] / total
    across = (waves * np.exp(-1j * np.angle(whole))[:, None]).imag
    of_phases = areas[:, None] * (across / (m * np.maximum(abs(whole), 1e-100))[:, None])[:, None]
    responses = respond(np.concatenate([of_amplitudes, of_phases]).reshape(2 * m_max, -1))
    estimates = list(map(Estimate, [*amplitudes, *(np.angle(whole) / m)], responses))
    return estimates[:m_max], estimates[m_max:]


@lru_cache(maxsize=256)
def _round_morphology(basis: Basis, shape: Shape) -> Array:
    """`morphology_vector` of a lowest mode. It is round in its own frame, so only m = 0 is left."""
    family, m = basis.family, polar_indices(basis.n_max)[:, 1]
    t, widths = light_rings(family, shape, basis.n_max)
    shares = (
        np.exp(family.radial(t, shape)[0] + 2 * t) * widths * (2 * math.pi / family.area(shape))
    )
    radii, standard = np.exp(t) / family.flux_radius(shape, 0.5), Basis(_STANDARD, basis.n_max)
    modes = evaluate(standard, Geometry(0.0, 0.0, 0.5, shape=(1.0,)), radii, 0 * radii, CPU).modes()
    return (modes @ shares * (m == 0))[m >= 0]


def morphology_vector(
    light: Light, n_max: int, with_error: bool = False
) -> tuple[Array, Array | None]:
    """The light's coefficients in a standard basis, free of flux, size and angle; and errors."""
    flux = light.flux
    if isinstance(light, ProfileLight) and flux.value and not with_error:
        own, shape = Basis(light.component.basis.family, n_max), light.component.geometry.shape
        if own.family == _STANDARD:
            return tabulated(_round_morphology, own, *shape), None
        return _round_morphology(own, shape).copy(), None
    basis, ellipse, radius = Basis(_STANDARD, n_max), light.ellipse.value, _radius(light, 0.5)
    standard = Geometry(ellipse.x, ellipse.y, radius / 2, ellipse.e1, ellipse.e2, (1.0,))
    scale, m = radius / (flux.value or math.nan), polar_indices(n_max)[:, 1]
    masses = light.masses_for(max(light.order, n_max))
    modes = evaluate(basis, standard, masses.x, masses.y, CPU).modes()
    real = modes @ masses.fluxes * scale
    vector = complex_coefficients(real, n_max)[m >= 0]
    moduli = np.where(m[m >= 0] == 0, vector.real, abs(vector))
    if not with_error:
        return moduli, None
    of_real = masses.respond(modes) * scale - real[:, None] * flux.response * (scale / radius)
    responses = complex_coefficients(of_real.T, n_max).T[m >= 0]
    along = (responses * np.exp(-1j * np.angle(vector))[:, None]).real
    return moduli, np.linalg.norm(along, axis=1)
