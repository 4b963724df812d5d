"""Conversions to and from the parameters of GALFIT, Imfit and GalSim."""

import math
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.functional_models import Sersic2D

from ._types import Array
from .basis.modes import polar_indices
from .basis.sersic import SersicFamily
from .models.base import GalaxyModel2D
from .models.expansion import check_order
from .models.radial import sersic_flux_per_amplitude
from .models.sersiclets import SmoothSersiclet2D

__all__ = [
    "from_galfit",
    "from_galsim_shapelet",
    "from_imfit",
    "to_galfit",
    "to_galsim_shapelet",
    "to_imfit",
]


def _degrees(angle: Any) -> float:
    return float(u.Quantity(angle, u.deg).value)


def _count_rate_scale(zero_point: float, exptime: float) -> float:
    """The flux, in the image's units, of magnitude 0."""
    if not exptime > 0:
        raise ValueError(f"exptime must be above 0, not {exptime}")
    return exptime * 10 ** (0.4 * zero_point)


def from_imfit(
    *, X0: float, Y0: float, PA: Any, ell: float, n: float, I_e: float, r_e: float
) -> Sersic2D:
    """An astropy model of Imfit's ``Sersic`` function.

    Parameters
    ----------
    X0, Y0 : float
        The centre in pixels, counted from 1.
    PA : float or `~astropy.units.Quantity`
        The major axis, in degrees anticlockwise from +y.
    ell : float
        One minus the axis ratio.
    n : float
        The Sérsic index.
    I_e : float
        The counts per pixel at ``r_e``.
    r_e : float
        The semi-major half-light radius in pixels.

    Returns
    -------
    `~astropy.modeling.functional_models.Sersic2D`
        Ready for `~astropy_sersiclets.render_image`, or for any model's ``from_sersic``.
    """
    if not (0 <= ell < 1 and n > 0 and r_e > 0):
        raise ValueError("the index and radius must be above 0, and the axis ratio in (0, 1]")
    return Sersic2D(I_e, r_e, n, X0 - 1, Y0 - 1, ell, math.radians(_degrees(PA) + 90))


def to_imfit(model: Any) -> dict[str, float]:
    """The parameters of Imfit's ``Sersic`` function.

    Parameters
    ----------
    model : `~astropy.modeling.functional_models.Sersic2D` or `~astropy_sersiclets.GalaxyModel2D`
        In pixels. Of an expansion, only the lowest mode is converted; after a fit, pass
        ``Decomposition.sersic``.

    Returns
    -------
    dict
        The arguments of `from_imfit`, with ``PA`` from 0 to 180.
    """
    sersic = model.to_sersic() if isinstance(model, GalaxyModel2D) else model
    if not isinstance(sersic, Sersic2D) or getattr(sersic, "c", 0) != 0:
        raise TypeError(f"one elliptical Sérsic model is needed, not a {type(model).__name__}")
    if any(length.unit not in (None, u.pix) for length in (sersic.x_0, sersic.y_0, sersic.r_eff)):
        raise u.UnitsError("the model's centre and radius must be in pixels")
    angle = _degrees(sersic.theta.value * (sersic.theta.unit or u.rad)) - 90
    q, radius = 1 - float(sersic.ellip.value), float(sersic.r_eff.value)
    if q > 1:  # astropy's fitters can end with the axes swapped
        q, radius, angle = 1 / q, radius * q, angle + 90
    return {
        "X0": float(sersic.x_0.value) + 1,
        "Y0": float(sersic.y_0.value) + 1,
        "PA": angle % 180,
        "ell": 1 - q,
        "n": float(sersic.n.value),
        "I_e": float(sersic.amplitude.value),
        "r_e": radius,
    }


def from_galfit(
    *, x: float, y: float, mag: float, r_e: float, n: float, q: float, pa: Any,
    zero_point: float, exptime: float = 1.0,
) -> Sersic2D:  # fmt: skip
    """An astropy model of GALFIT's ``sersic`` component.

    Parameters
    ----------
    x, y : float
        The centre in pixels, counted from 1 in the whole image, not in the fitted region.
    mag : float
        The total magnitude, ``zero_point - 2.5 log10(counts / exptime)``.
    r_e : float
        The semi-major half-light radius in pixels.
    n, q : float
        The Sérsic index, and the minor over the major axis.
    pa : float or `~astropy.units.Quantity`
        The major axis, in degrees anticlockwise from +y.
    zero_point : float
        GALFIT's parameter J.
    exptime : float, optional
        The image's ``EXPTIME`` card, which GALFIT divides by even if the image is a count rate.

    Returns
    -------
    `~astropy.modeling.functional_models.Sersic2D`
        In the units of the image's pixels.
    """
    sersic = from_imfit(X0=x, Y0=y, PA=pa, ell=1 - q, n=n, I_e=1.0, r_e=r_e)
    flux = _count_rate_scale(zero_point, exptime) * 10 ** (-0.4 * mag)
    sersic.amplitude = flux / sersic_flux_per_amplitude(n, r_e * math.sqrt(q))
    return sersic


def to_galfit(model: Any, *, zero_point: float, exptime: float = 1.0) -> dict[str, float]:
    """The parameters of GALFIT's ``sersic`` component.

    Parameters
    ----------
    model
        As for `to_imfit`.
    zero_point, exptime : float
        As for `from_galfit`.

    Returns
    -------
    dict
        The other arguments of `from_galfit`, with ``pa`` from -90 to 90.
    """
    imfit = to_imfit(model)
    q, n, r_e = 1 - imfit["ell"], imfit["n"], imfit["r_e"]
    flux = imfit["I_e"] * sersic_flux_per_amplitude(n, r_e * math.sqrt(q))
    if not flux > 0:
        raise ValueError(f"a flux of {flux:.3g} has no magnitude")
    mag = -2.5 * math.log10(flux / _count_rate_scale(zero_point, exptime))
    pa = (imfit["PA"] + 90) % 180 - 90
    return {"x": imfit["X0"], "y": imfit["Y0"], "mag": mag, "r_e": r_e, "n": n, "q": q, "pa": pa}


def _shapelet_layout(order: int, sigma: float) -> tuple[Array, Array]:
    """For each element of GalSim's vector, our mode's place and our coefficient over it."""
    places, factors = [], []
    for total in range(order + 1):
        for q in range(total // 2 + 1):
            l, m = total - q, total - 2 * q
            # GalSim's lowest mode has unit flux, where ours has unit norm.
            factor = (-1) ** q / (2 * math.sqrt(math.pi) * sigma)
            places += [l * l + 2 * m - 1, l * l + 2 * m] if m else [l * l]
            factors += [math.sqrt(2) * factor, -math.sqrt(2) * factor] if m else [factor]
    return np.array(places), np.array(factors)


def from_galsim_shapelet(sigma: float, order: int, bvec: Any, **kwargs: Any) -> SmoothSersiclet2D:
    """The function that ``galsim.Shapelet(sigma, order, bvec)`` describes.

    Parameters
    ----------
    sigma : float
        The Gaussian's width in pixels.
    order : int
        The largest ``p + q``.
    bvec : array_like
        The ``(order + 1)(order + 2)/2`` real numbers, in GalSim's order.
    **kwargs
        Passed to the constructor: ``x_0`` and ``y_0`` do what GalSim's ``shift`` does, and
        ``e1`` and ``e2`` what its ``shear(g1, g2)`` does.

    Returns
    -------
    `~astropy_sersiclets.SmoothSersiclet2D`
        With ``b = 1`` and ``n`` fixed at 0.5. GalSim's ``(p, q)`` is its mode ``(p, p - q)``.
    """
    if not sigma > 0:
        raise ValueError(f"sigma must be above 0, not {sigma}")
    places, factors = _shapelet_layout(check_order(order), sigma)
    if np.shape(bvec) != places.shape:
        raise ValueError(f"order {order} needs {places.size} numbers in bvec, not {np.shape(bvec)}")
    model = SmoothSersiclet2D(order, beta=sigma, n=0.5, b=1.0, **kwargs)
    model.n.fixed = True
    coefficients = np.zeros((order + 1) ** 2)
    coefficients[places] = factors * bvec
    model.coefficients = coefficients
    return model


def to_galsim_shapelet(model: Any) -> tuple[float, int, Array]:
    """The arguments of ``galsim.Shapelet`` for a Gaussian expansion.

    Shear the result by the model's ``e1, e2``, and then shift it to its centre.

    Parameters
    ----------
    model : `~astropy_sersiclets.CartesianShapelet2D` or `~astropy_sersiclets.SmoothSersiclet2D`
        The latter with ``n = 0.5``.

    Returns
    -------
    sigma : float
        In the unit of the model's lengths.
    order : int
        The lowest that holds every mode in use; up to twice ``n_max``.
    bvec : `~numpy.ndarray`
    """
    family = model._basis.family if isinstance(model, GalaxyModel2D) else None
    if not (isinstance(family, SersicFamily) and family.smooth):
        raise TypeError("only CartesianShapelet2D and SmoothSersiclet2D are GalSim's shapelets")
    values = model._single_values()
    _, _, beta, _, _, *shape = model._defined(values)
    if shape not in ([], [0.5]):
        raise ValueError(f"shapelets have n = 0.5, not {shape[0]:g}; fit again with n fixed there")
    sigma = beta / math.sqrt(family.b_of(0.5))
    coefficients = model._basis.to_polar(values[model._linear])
    l, m = polar_indices(model.n_max).T
    order = int((2 * l - abs(m))[coefficients != 0].max(initial=0))
    places, factors = _shapelet_layout(order, sigma)
    return sigma, order, np.pad(coefficients, (0, (order + 1) ** 2))[places] / factors
