"""The orthonormalisation of many third-order profiles at once."""

from typing import Any

import numpy as np

from .._limits import MAX_ORDER, require_memory
from .._types import Array
from ..basis.third_order import ThirdOrderFamily
from . import get_backend

__all__ = ["third_order_recurrence"]


def third_order_recurrence(
    parameters: Any, n_max: int, *, smooth: bool = True, backend: str = "cpu"
) -> tuple[Array, Array, Array]:
    r"""The orthonormal polynomials of `ThirdOrderExpansion2D`, for a batch of profiles.

    With :math:`\rho = r/\beta`, the polynomials of each m are orthonormal under
    :math:`p \, \rho^{2m + 1} \, d\rho`. They start from :math:`P_0 = e^{N}` and follow

    .. math:: b_k P_{k+1} = (a_k - \rho) P_k - b_{k-1} P_{k-1}, \qquad P_{-1} = 0.

    Parameters
    ----------
    parameters : array_like
        A, B, C and D along the last axis; any other axes make up the batch.
    n_max : int
        The order, from 0 to 50.
    smooth : bool, optional
        False gives the paper's form, in which every m has the polynomials of m = 0.
    backend : str, optional
        ``"cpu"``, or an OpenCL device, which takes the batch in one launch; see :ref:`opencl`.

    Returns
    -------
    diagonal, coupling : `~numpy.ndarray`
        :math:`a_k` and :math:`b_k`, indexed ``[..., m, k]`` with ``k < n_max``. In the smooth
        form those with ``k >= n_max - m`` belong to no mode, and are NaN.
    log_norm : `~numpy.ndarray`
        N, indexed ``[..., m]``.

    Raises
    ------
    DivergentMomentsError
        If a profile falls too slowly for this order.

    Examples
    --------
    An exponential profile gives Laguerre's polynomials, with :math:`a_k = 2k + 2`:

    >>> from astropy_sersiclets import third_order_recurrence
    >>> diagonal, coupling, log_norm = third_order_recurrence([0.0, 1.0, 0.0, 0.0], 3)
    >>> diagonal[0].round(10)
    array([2., 4., 6.])
    """
    if isinstance(n_max, bool) or not isinstance(n_max, int | np.integer):
        raise TypeError(f"n_max must be a whole number, not {n_max!r}")
    if not 0 <= n_max <= MAX_ORDER:
        raise ValueError(f"n_max must be from 0 to {MAX_ORDER}, not {n_max}")
    values, size = np.asarray(parameters, float), int(n_max) + 1
    if values.shape[-1:] != (4,):
        raise ValueError(f"parameters needs A, B, C, D on its last axis; it is {values.shape}")
    batch, family = values.shape[:-1], ThirdOrderFamily(bool(smooth))
    require_memory(12 * values.size * size**2, "this batch", "split it, or lower n_max")
    shapes = [tuple(row) for row in values.reshape(-1, 4).tolist()]
    for index, shape in enumerate(shapes):
        if not (np.isfinite(shape).all() and family.is_valid(shape)):
            raise ValueError(
                f"parameter set {index} is {shape}; the values must be finite, and the last of "
                "B, C, D that is not 0 must be positive"
            )
    recurrences = get_backend(backend).recurrences(family, size - 1, shapes)
    diagonal, coupling = (
        np.reshape([recurrence[part] for recurrence in recurrences], (*batch, size, size))[..., :-1]
        for part in (0, 1)
    )
    if smooth:
        unused = np.add.outer(np.arange(size), np.arange(n_max)) >= n_max
        diagonal[..., unused] = coupling[..., unused] = np.nan
    return diagonal, coupling, np.reshape([r.log_norm for r in recurrences], (*batch, size))
