"""From a sample's ellipticities to its shear, and from known shears to the estimator's bias."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._types import Array


class MeanShear(NamedTuple):
    """The reduced shear of a sample, with its 1-sigma errors, as `mean_shear` returns it."""

    g1: float
    g2: float
    g1_err: float
    g2_err: float


class ShearBias(NamedTuple):
    """The line ``measured = offset + slope * true``, as `fit_bias` returns it.

    Attributes
    ----------
    slope, slope_err : float
        The paper's b, common to both components. ``slope - 1`` is the multiplicative bias m.
    offset, offset_err : `~numpy.ndarray`
        The paper's a, or the additive bias c, of each of the two components.
    slopes, slopes_err : `~numpy.ndarray`
        The slope of each component alone; NaN for one whose true shear does not vary.
    """

    slope: float
    slope_err: float
    offset: Array
    offset_err: Array
    slopes: Array
    slopes_err: Array


def _finite(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    if np.iscomplexobj(values):
        raise TypeError(f"{name} must be real; pass the real and imaginary parts as 1 and 2")
    array: Array = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if array.shape != shape:
        raise ValueError(f"{name} must have the shape {shape} to match e1, not {array.shape}")
    if n_bad := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(f"{name} has {n_bad} NaN, infinite or masked values; drop those galaxies")
    return np.asarray(array)


class _Sample:
    """Checked columns, and their weighted sums over each independent group of galaxies."""

    def __init__(self, e1: Any, e2: Any, weights: Any, response: Any, groups: Any) -> None:
        if np.ndim(e1) != 1:
            raise ValueError("e1 and e2 must be 1-D, with one value for each galaxy")
        size = len(e1)
        self.e = np.column_stack([_finite("e1", e1, (size,)), _finite("e2", e2, (size,))])
        weights = np.ones(size) if weights is None else _finite("weights", weights, (size,))
        if (weights < 0).any():
            raise ValueError("weights must not be negative")
        self.response = np.broadcast_to(np.eye(2), (size, 2, 2))
        if response is not None:
            self.response = _finite("response", response, (size, 2, 2))
        groups = np.arange(size) if groups is None else np.asarray(groups)
        if groups.shape != (size,):
            raise ValueError(f"groups must hold one label for each of the {size} galaxies")
        self.used = weights > 0
        labels, self.members = np.unique(groups[self.used], return_inverse=True)
        self.n_groups = labels.size
        if self.n_groups < 2:
            raise ValueError("an error needs at least 2 galaxies, or groups, of nonzero weight")
        self.weights = weights[self.used] / weights.max()
        if not abs(np.linalg.det(self.sums(self.response).sum(0) / self.weights.sum())) > 1e-12:
            raise ValueError("the mean response is singular, so it gives no shear")

    def sums(self, values: Array) -> Array:
        """``[group, ...]`` from ``values[galaxy, ...]``."""
        columns = values[self.used].reshape(self.weights.size, -1).T
        sums = [np.bincount(self.members, self.weights * column) for column in columns]
        return np.transpose(sums).reshape(self.n_groups, *values.shape[1:])


def mean_shear(
    e1: Any, e2: Any, *, weights: Any = None, response: Any = None, groups: Any = None
) -> MeanShear:
    r"""The reduced shear of randomly oriented galaxies, from their mean ellipticity.

    .. math:: g = \langle R \rangle^{-1} \langle e \rangle

    With ``e = (1 - q)/(1 + q) exp(2 i theta)`` a perfect measurement has a response R of 1,
    whatever the intrinsic shapes. The error follows from the sample's own scatter, so it holds
    shape noise, pixel noise and the noise of the response.

    Parameters
    ----------
    e1, e2 : array_like
        The ellipticity of each galaxy. NaN is an error: dropping galaxies can bias the shear,
        so that is left to you.
    weights : array_like, optional
        Of each galaxy. Weights that depend on a measured shape bias the shear.
    response : array_like, optional
        ``[galaxy, i, j]``: the derivative of e_i by g_j, as from `metacalibrate`.
    groups : array_like, optional
        A label for each galaxy. Those with one label count as one independent draw, as the
        members of a rotated pair or the exposures of one galaxy must.

    Returns
    -------
    MeanShear

    Examples
    --------
    >>> from astropy_sersiclets.shear import mean_shear
    >>> shear = mean_shear([0.32, -0.28, 0.12, -0.08], [0.1, -0.1, -0.3, 0.3])
    >>> print(f"{shear.g1:.3f} +- {shear.g1_err:.3f}")
    0.020 +- 0.129
    """
    sample = _Sample(e1, e2, weights, response, groups)
    e, responses = sample.sums(sample.e), sample.sums(sample.response)
    inverse = np.linalg.inv(responses.sum(axis=0))
    shear = inverse @ e.sum(axis=0)
    pulls = (e - responses @ shear) @ inverse.T
    errors = np.sqrt(np.square(pulls).sum(axis=0) * sample.n_groups / (sample.n_groups - 1))
    return MeanShear(*shear.tolist(), *errors.tolist())


def _line(totals: Array) -> Array:
    """Slope, both offsets and both slopes, from the sums that `fit_bias` lays out."""
    means = totals[1:] / totals[0]
    (g, e, g_squared), (e_by_g, response) = means[:6].reshape(3, 2), means[6:].reshape(2, 2, 2)
    inverse = np.linalg.pinv(response)
    e, products = inverse @ e, (inverse @ e_by_g).diagonal()
    covariance, variance = products - e * g, g_squared - g * g
    variance = np.where(variance > 1e-12 * g_squared, variance, np.nan)
    slope = np.nansum(covariance) / (np.nansum(variance) or np.nan)
    return np.array([slope, *(e - slope * g), *(covariance / variance)])


def fit_bias(
    g1: Any,
    g2: Any,
    e1: Any,
    e2: Any,
    *,
    weights: Any = None,
    response: Any = None,
    groups: Any = None,
    n_bootstrap: int = 1000,
    seed: Any = 0,
) -> ShearBias:
    """Fit the offset and slope of measured against true shear, with bootstrap errors.

    Parameters
    ----------
    g1, g2 : array_like
        The true reduced shear of each row.
    e1, e2 : array_like
        What was measured: a galaxy's ellipticity, or the mean shear of a set of galaxies.
    weights, response, groups : array_like, optional
        As for `mean_shear`. The bootstrap draws whole groups, and their responses with them.
    n_bootstrap : int, optional
        The number of resamplings. Those with a single true shear are left out.
    seed : int or `~numpy.random.Generator`, optional
        For the resampling.

    Returns
    -------
    ShearBias

    Examples
    --------
    >>> import numpy as np
    >>> from astropy_sersiclets.shear import fit_bias
    >>> g1, g2 = np.linspace(-0.1, 0.1, 10), np.linspace(0.05, -0.05, 10)
    >>> bias = fit_bias(g1, g2, 0.9 * g1 + 0.002, 0.9 * g2)
    >>> print(f"{bias.slope:.3f} {bias.offset[0]:.3f}")
    0.900 0.002
    """
    sample = _Sample(e1, e2, weights, response, groups)
    size, e = len(sample.e), sample.e
    g = np.column_stack([_finite("g1", g1, (size,)), _finite("g2", g2, (size,))])
    if not isinstance(n_bootstrap, Integral) or n_bootstrap < 10:
        raise ValueError(f"n_bootstrap must be a whole number of 10 or more, not {n_bootstrap!r}")
    terms = np.ones(size), g, e, g * g, e[:, :, None] * g[:, None, :], sample.response
    sums = sample.sums(np.hstack([term.reshape(size, -1) for term in terms]))
    best = _line(sums.sum(axis=0))
    if np.isnan(best[0]):
        raise ValueError("a slope needs at least two different true shears")
    rng, count = np.random.default_rng(seed), sample.n_groups
    draws = [
        _line(np.bincount(rng.integers(count, size=count), minlength=count) @ sums)
        for _ in range(n_bootstrap)
    ]
    errors = np.ma.masked_invalid(draws).std(axis=0, ddof=1).filled(np.nan)
    return ShearBias(float(best[0]), float(errors[0]), best[1:3], errors[1:3], best[3:], errors[3:])
