"""What the light does along the galaxy's ellipses: profile, Fourier modes and asymmetry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..backends import CPU
from ..backends.evaluation import Evaluation
from ..basis.modes import Basis, complex_coefficients, polar_indices
from ..basis.sersic import SersicFamily
from .light import ground_radius
from .shape import Estimate, Shape

_N_RINGS = 40


class Rings(NamedTuple):
    """The light ``[ring, angle]``, each ring's area, and the responses of flat functionals."""

    values: Array
    areas: Array
    respond: Callable[[Array], Array]


def _n_angles(shape: Shape, m_max: int = 0) -> int:
    return 32 + 4 * max(shape.light.galaxy.order, m_max)


def _sample(shape: Shape, radii: Array, n_angles: int) -> tuple[Array, Callable[[Array], Array]]:
    x, y = shape.ellipse.rings(radii, n_angles)
    values, respond = shape.light.sample(x.ravel(), y.ravel())
    return values.reshape(x.shape), respond


def _radius_or_wings(shape: Shape, fraction: float) -> float:
    radius = shape.circular_radius(fraction)
    return ground_radius(shape.light.wings, fraction) if math.isnan(radius) else radius


def resolved_range(shape: Shape) -> tuple[float, float]:
    """Round-frame radii from half the PSF's width, or half a pixel, out to 90% of the light."""
    psf = shape.light.galaxy.observation.sampler.psf
    inner = 0.5 if psf is None else 0.5 * psf.fwhm
    return inner, max(_radius_or_wings(shape, 0.9), 2 * inner)


def _body(shape: Shape, m_max: int = 0) -> Rings:
    edges = np.geomspace(*resolved_range(shape), _N_RINGS + 1)
    values, respond = _sample(shape, np.sqrt(edges[1:] * edges[:-1]), _n_angles(shape, m_max))
    return Rings(values, math.pi * np.diff(edges**2), respond)


def radial_profile(shape: Shape, radii: Array) -> tuple[Array, Array]:
    """The mean brightness on ellipses of these round-frame radii, and its error."""
    n_angles = _n_angles(shape)
    values, respond = _sample(shape, radii, n_angles)
    means = np.eye(radii.size).repeat(n_angles, axis=1) / n_angles
    return values.mean(axis=1), np.linalg.norm(respond(means), axis=1)


def asymmetry(shape: Shape) -> Estimate:
    """``sum |I - I turned by 180 degrees| / sum |I|`` over the resolved body."""
    if not shape.light.galaxy.order:
        return Estimate(0.0, np.zeros(1))
    values, areas, respond = _body(shape)
    difference = values - np.roll(values, values.shape[1] // 2, axis=1)
    total = areas @ abs(values).sum(axis=1) or math.nan
    value = areas @ abs(difference).sum(axis=1) / total
    functional = (2 * np.sign(difference) - value * np.sign(values)) * areas[:, None] / total
    return Estimate(float(value), respond(functional.reshape(1, -1))[0])


def fourier_modes(shape: Shape, m_max: int) -> tuple[list[Estimate], list[Estimate]]:
    """Amplitudes and phases, for m from 1, of ``I = I_0 (1 + sum A cos(m (phi - phase)))``.

    The amplitude is the light-weighted mean over rings, so a winding spiral keeps its own.
    """
    values, areas, respond = _body(shape, m_max)
    m = np.arange(1, m_max + 1)
    waves = np.exp(2j * math.pi * m[:, None] * np.arange(values.shape[1]) / values.shape[1])
    rings = (waves @ values.T) * areas
    total, whole = areas @ values.sum(axis=1) or math.nan, rings.sum(axis=1)
    amplitudes = 2 * abs(rings).sum(axis=1) / total
    along = (np.exp(-1j * np.angle(rings))[:, :, None] * waves[:, None]).real
    of_amplitudes = (2 * along - amplitudes[:, None, None]) * areas[:, None] / total
    across = (waves * np.exp(-1j * np.angle(whole))[:, None]).imag
    of_phases = areas[:, None] * (across / (m * np.maximum(abs(whole), 1e-300))[:, None])[:, None]
    responses = respond(np.concatenate([of_amplitudes, of_phases]).reshape(2 * m_max, -1))
    estimates = list(map(Estimate, [*amplitudes, *(np.angle(whole) / m)], responses))
    return estimates[:m_max], estimates[m_max:]


def morphology_vector(shape: Shape, n_max: int) -> tuple[Array, Array]:
    """The light's coefficients in a standard basis, free of flux, size and angle; and errors.

    A fit's own coefficients depend on where its search left the basis, so cannot be compared.
    """
    radius, light = _radius_or_wings(shape, 0.5), shape.light
    step, n_angles = 0.08, _n_angles(shape, n_max)
    scaled = np.exp(np.arange(-4, math.log(8 + 2 * n_max), step))
    values, respond = _sample(shape, radius * scaled, n_angles)
    x, y = type(shape.ellipse)(0, 0, 0, 0).rings(scaled, n_angles)
    basis = Basis(SersicFamily(smooth=True), n_max)
    modes = Evaluation(basis, (0, 0, 0.5, 0, 0, 1), x.ravel(), y.ravel(), CPU).modes()
    modes *= (scaled**2 * step * 2 * math.pi / n_angles).repeat(n_angles) * radius**2 / light.flux
    real = modes @ values.ravel()
    of_real = respond(modes) - real[:, None] * light.flux_response / light.flux
    m = polar_indices(n_max)[:, 1]
    vector = complex_coefficients(real, n_max)[m >= 0]
    responses = complex_coefficients(of_real.T, n_max).T[m >= 0]
    along = (responses * np.exp(-1j * np.angle(vector))[:, None]).real
    return np.where(m[m >= 0] == 0, vector.real, abs(vector)), np.linalg.norm(along, axis=1)
