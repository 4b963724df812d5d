"""The two astropy fitters."""

import inspect
import warnings
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from astropy import units as u
from astropy.modeling.core import Model

# These work, though astropy leaves all but Fitter out of its __all__.
from astropy.modeling.fitting import (
    Fitter,
    FittingWithOutlierRemoval,
    NonFiniteValueError,
    UnsupportedConstraintError,
)
from astropy.utils.exceptions import AstropyUserWarning

from .._buffers import reusing_memory
from .._types import Array
from ..backends import get_backend
from ..exceptions import ConvergenceWarning, InputWarning
from ..imaging.noise import DenseNoise, Noise, StationaryNoise
from ..imaging.noise_estimates import check_correlation
from ..imaging.psf import as_psf
from ..imaging.sampler import (
    Sampler,
    Sampling,
    ScatteredSampler,
    check_sampling,
    sampler_for_points,
)
from ..models.internals import attach_covariance, forget_errors, leaves
from ..models.render import first_center
from ..models.terms import parameters_of, scene_of
from ..models.units import length_unit, output_unit, plain_copy, write_values
from .fitter_priors import bound_by_priors, fit_with_priors
from .problem import Problem, State, View
from .search import Outcome, Search, Stopping, gauss_newton, nelder_mead
from .small_problem import least_squares
from .uncertainty import Linearization

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

__all__ = ["LinearSimplexFitter", "SeparableFitter", "VariableProjectionFitter"]


def _result(**fields: object) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    return OptimizeResult(**fields)


def _unpacked(
    z: Any, weights: Any, has_covariance: bool
) -> tuple[Any, Any, tuple[float, float] | None]:
    """The data as an array, with any blank margin masked; their weights; and a cutout's origin."""
    from ..data.frame import as_frame

    is_array = isinstance(z, np.ndarray | list | tuple)
    if is_array and (np.ndim(z) != 2 or not np.size(z)):
        return z, weights, None
    frame = as_frame(z)
    data, error, bad = frame.arrays()
    if weights is None and error is not None and not has_covariance:
        weights = np.divide(1, error, out=np.zeros(bad.shape), where=~bad)
    # NaN that nothing marks as bad is for `filter_non_finite` to decide on.
    if error is None:
        bad = bad & np.isfinite(data) | (False if frame.mask is None else frame.mask)
    image = np.ma.array(data if frame.unit is None else data << frame.unit, mask=bad)
    return image, weights, frame.origin if any(frame.origin) else None


def _usable_points(
    x: Any, y: Any, z: Any, weights: Any, filter_non_finite: bool
) -> tuple[Array, Array, Array, Array]:
    """Flat x, y, z and weights, with a weight of 0 wherever the data are masked."""
    try:
        arrays = np.broadcast_arrays(*(np.asarray(v, float) for v in (x, y, z, weights)))
    except ValueError:
        shapes = ", ".join(str(np.shape(v)) for v in (x, y, z, weights))
        raise ValueError(f"x, y, z and weights must have one shape, not {shapes}") from None
    x, y, values, factors = (array.ravel() for array in arrays)
    masked: Array = np.zeros(arrays[0].shape, bool)
    for array in (z, weights):
        masked |= np.asarray(getattr(array, "mask", False), bool)
    masked = masked.ravel()
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise NonFiniteValueError("x and y must be finite")
    broken = ~(np.isfinite(values) & np.isfinite(factors)) & ~masked & (factors != 0)
    if broken.any():
        if not filter_non_finite:
            raise NonFiniteValueError(
                f"{broken.sum()} of the data or weights are not finite; mask them, give them a "
                "weight of 0, or pass filter_non_finite=True"
            )
        warnings.warn(
            "Non-Finite input data has been removed by the fitter.", AstropyUserWarning, 4
        )
    factors = np.where(masked | broken, 0.0, abs(factors))
    if not factors.any():
        raise ValueError("there is nothing to fit: the data are empty, or all masked")
    return x, y, values, factors


def _noise(
    sampler: Sampler, index: Array, weights: Array, covariance: Any, correlation: Any
) -> Noise:
    grid = np.zeros(sampler.shape)
    grid.flat[index] = weights
    if covariance is not None:
        if np.shape(covariance) != (index.size,) * 2:
            raise ValueError(f"covariance must be {index.size} square, in the order of z.ravel()")
        if not np.array_equal(index, np.arange(grid.size)):
            raise ValueError("with covariance, give the whole grid of pixels, and mask z")
        return DenseNoise(covariance, grid > 0)
    if correlation is None:
        return Noise(grid)
    if isinstance(sampler, ScatteredSampler):
        raise ValueError("correlation needs x and y to be the centres of pixels, 1 apart")
    return StationaryNoise(grid, check_correlation(correlation))


def _start_searched_amplitudes(problem: Problem, model: Model) -> None:
    """Amplitudes that a tie reads are searched; start them from a solve without the ties."""
    parameters, amplitudes = problem.parameters, problem.row_parameters[problem.has_parameter]
    searched = np.intersect1d(amplitudes, problem.coordinates.indices)
    if not searched.size:
        return
    untied = model.copy()
    untied.parameters = parameters.apply_ties(parameters.values)
    for index in parameters.ties:
        parameter = getattr(untied, untied.param_names[index])
        parameter.tied, parameter.fixed = False, index not in amplitudes
    loose = Problem(problem.views, parameters_of(untied))
    parameters.values[searched] = loose.first_state().values[searched]


def _warn_of_unblurred_clipping() -> None:
    """astropy's outlier removal judges pixels by calling the model, which knows of no ``psf``."""
    caller = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
    if caller and caller.f_code is FittingWithOutlierRemoval.__call__.__code__:
        warnings.warn(
            "FittingWithOutlierRemoval compares the data with the model before the PSF, and may "
            "clip the galaxy's centre; fit PSFConvolved2D(model, psf) in place of passing psf",
            InputWarning,
            stacklevel=4,
        )


class SeparableFitter(Fitter):
    """The base of the two fitters, which solve for all amplitudes exactly at every step.

    Parameters
    ----------
    calc_uncertainties : bool, optional
        Give the fitted model ``cov_matrix`` and ``stds``, as astropy's fitters do.
    backend : {"cpu", "opencl"}, optional
        Where the modes are evaluated; see :ref:`opencl` for choosing a device.

    Attributes
    ----------
    fit_info : `~scipy.optimize.OptimizeResult`
        Of the last fit: ``success``, ``message``, ``nit``, ``nfev``, ``chi2``, ``dof``,
        ``rank`` and ``n_linear`` (independent and total free amplitudes), and ``at_bounds``
        (names). With ``calc_uncertainties``, ``param_cov`` is the covariance of the free
        parameters in the order of ``param_names``, and ``param_cov_fixed_geometry`` the same
        with the nonlinear ones held, which is the paper's. Otherwise both are None.
    """

    supported_constraints: ClassVar[list[str]] = ["fixed", "tied", "bounds"]
    _search: ClassVar["staticmethod[[Problem, State, Stopping], Outcome[State]]"]

    def __init__(self, calc_uncertainties: bool = False, *, backend: str = "cpu") -> None:
        self._calc_uncertainties, self._backend = calc_uncertainties, backend
        self.fit_info = _result(success=None, message=None, param_cov=None)

    def __call__(
        self,
        model: Model,
        x: Any,
        y: Any,
        z: Any = None,
        weights: Any = None,
        *,
        psf: Any = None,
        oversampling: int = 1,
        sampling: Sampling = "auto",
        covariance: Any = None,
        correlation: Any = None,
        maxiter: int | None = None,
        tolerance: float = 1e-3,
        regularization: float | str | None = None,
        inplace: bool = False,
        filter_non_finite: bool = False,
    ) -> Model:
        """Fit a model to an image.

        Parameters
        ----------
        model : `~astropy.modeling.Model`
            Any 2-D model, or a sum of them, as for `render_image`. Amplitudes and coefficients
            need no starting values. Unless they have bounds of their own, the centres of this
            package's models are kept on the image.
        x, y : array_like
            Coordinates of the pixels' centres, 1 apart: a grid, or any subset of one. Without
            a PSF other points work too, and the model is then simply evaluated at them.
        z : array_like
            The data. Masked elements are left out. A `~astropy.nddata.CCDData` brings its
            uncertainty, unless ``weights`` are given.
        weights : array_like, optional
            1/sigma of each pixel. Without it, errors are scaled to the residuals' scatter.
        psf, oversampling, sampling
            As for `render_image`. To fit data made by calling a model, use
            ``sampling="center"``. Inside `~astropy.modeling.fitting.FittingWithOutlierRemoval`,
            wrap the model in `PSFConvolved2D` in place of passing ``psf``.
        covariance : 2-D array_like, optional
            The covariance between all the elements of ``z.ravel()``, in place of ``weights``.
        correlation : 2-D array_like, optional
            The noise's correlation at each offset; see `correlation_from_kernel`.
        maxiter : int, optional
            The most steps: by default 100 for Gauss-Newton, and 1000 for each nonlinear
            parameter for the simplex.
        tolerance : float, optional
            Stop when chi-square can fall by less than this, in units of chi-square per degree
            of freedom. Parameters are then within ``sqrt(tolerance)`` sigma of the minimum.
        regularization : None, "auto" or float, optional
            The prior on the modes, as in `decompose`; by default there is none. A parameter's
            ``prior`` is honoured in any case, if it is a frozen scipy distribution.
        inplace : bool, optional
            Change ``model`` itself rather than a copy.
        filter_non_finite : bool, optional
            Leave out NaN and infinite data with a warning, rather than raise.

        Returns
        -------
        `~astropy.modeling.Model`
            The fitted model.

        Warns
        -----
        ConvergenceWarning
            If ``maxiter`` was reached.
        """
        if z is None:
            raise TypeError(f"{type(self).__name__} fits images: pass x, y and the data z")
        if not isinstance(model, Model):
            raise TypeError(f"model must be an instance of an astropy model, not {model!r}")
        if any(part.eqcons or part.ineqcons for part in (model, *(m for m, _ in leaves(model)))):
            raise UnsupportedConstraintError(
                f"{type(self).__name__} cannot honour eqcons or ineqcons; use tied or bounds"
            )
        if not 0 < tolerance < np.inf or (maxiter is not None and maxiter < 1):
            raise ValueError("tolerance must be above 0, and maxiter at least 1")
        if covariance is not None and not (weights is None and correlation is None):
            raise ValueError("covariance describes the noise whole; drop weights and correlation")
        z, weights, origin = _unpacked(z, weights, covariance is not None)
        length = length_unit(model) or getattr(x, "unit", None)
        unit = getattr(z.data if np.ma.isMaskedArray(z) else z, "unit", None)
        if unit is None and output_unit(model) not in (None, u.dimensionless_unscaled):
            raise u.UnitsError(f"the model is in {output_unit(model)}, but the data have no unit")
        plain = plain_copy(model, length_unit(model), unit)
        x, y = (v.to_value(length) if hasattr(v, "unit") else v for v in (x, y))
        if hasattr(weights, "unit"):
            weights = weights.to_value((unit or u.one) ** -1)
        if hasattr(covariance, "unit"):
            covariance = covariance.to_value((unit or u.one) ** 2)
        is_weighted = weights is not None or covariance is not None
        x, y, z, weights = _usable_points(
            x, y, z, 1.0 if weights is None else weights, filter_non_finite
        )

        center = None if psf is None else first_center(plain)
        if center is not None and origin is not None:  # a PSF varies over the original image
            center = center[0] + origin[0] - x.min(), center[1] + origin[1] - y.min()
        psf = as_psf(psf, oversampling, center)
        if psf is not None:
            _warn_of_unblurred_clipping()
        on_pixels = length in (None, u.pix, u.dimensionless_unscaled)
        if not on_pixels and (psf is not None or (check_sampling(sampling) or 1) > 1):
            raise u.UnitsError(f"a PSF or oversampling needs x and y in pixels, not in {length}")
        sampler, index = sampler_for_points(x, y, psf, sampling if on_pixels else "center")
        data = np.zeros(sampler.shape)
        data.flat[index] = z
        noise = _noise(sampler, index, weights, covariance, correlation)
        view = View(scene_of(plain, sampler, get_backend(self._backend)), data, noise)
        bound_by_priors(plain)
        problem = least_squares([view], parameters_of(plain))
        if problem.parameters.ties:
            _start_searched_amplitudes(problem, plain)
        search, stopping = type(self)._search, Stopping(tolerance, maxiter)
        with reusing_memory():
            outcome = fit_with_priors(problem, plain, regularization, is_weighted, search, stopping)

        fitted = model if inplace else model.copy()
        write_values(fitted, outcome.state.values, length, unit)
        self._report(fitted, problem, outcome, is_weighted)
        return fitted

    def _report(
        self, model: Model, problem: Problem, outcome: Outcome[State], is_weighted: bool
    ) -> None:
        state, converged, n_iterations = outcome
        message = "converged" if converged else f"stopped after {n_iterations} steps"
        self.fit_info = info = _result(
            success=converged,
            message=message,
            nit=n_iterations,
            nfev=problem.n_evaluations,
            chi2=state.chi2,
            dof=problem.dof,
            rank=round(state.system.rank()),
            n_linear=state.system.size,
            at_bounds=problem.at_bounds(state),
            param_cov=None,
            param_cov_fixed_geometry=None,
        )
        forget_errors(model)
        if self._calc_uncertainties:
            free = problem.parameters.free
            factor = 1.0 if is_weighted else state.chi2 / problem.dof
            linear = Linearization(problem, state)
            info.param_cov, info.param_cov_fixed_geometry = (
                factor * rows[free] @ rows[free].T
                for rows in (linear.responses(), linear.responses(holds_searched=True))
            )
            names = [name for name, on in zip(model.param_names, free, strict=True) if on]
            attach_covariance(model, info.param_cov, names)
        if not converged:
            warnings.warn(
                f"the fit {message}, short of a minimum; raise maxiter or start closer",
                ConvergenceWarning,
                stacklevel=3,
            )


def settings_of_fitter(fitter: Any) -> tuple[Search, str, bool]:
    """The search, the backend and ``calc_uncertainties`` of a fitter, or of its class."""
    kind = fitter if isinstance(fitter, type) else type(fitter)
    if not (issubclass(kind, SeparableFitter) and hasattr(kind, "_search")):
        raise TypeError("fitter must be a VariableProjectionFitter or a LinearSimplexFitter")
    own = kind() if isinstance(fitter, type) else fitter
    return kind._search, own._backend, own._calc_uncertainties


class LinearSimplexFitter(SeparableFitter):
    """The paper's fitter: an exact linear solve inside a Nelder-Mead search.

    It needs no derivatives, but some fifty times the evaluations of
    `VariableProjectionFitter`. For its arguments, see `SeparableFitter`.
    """

    _search = staticmethod(nelder_mead)


class VariableProjectionFitter(SeparableFitter):
    """An exact linear solve inside a Gauss-Newton search; the default of `decompose`.

    For its arguments, see `SeparableFitter`.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.modeling.models import Const2D
    >>> from astropy_sersiclets import Sersiclet2D, VariableProjectionFitter, render_image
    >>> truth = Sersiclet2D(x_0=15.3, y_0=14.8, beta=1.2, n=2.0, e1=0.2, c0_0=50.0)
    >>> data = render_image(truth + Const2D(3.0), (31, 31))
    >>> y, x = np.mgrid[:31, :31]
    >>> start = Sersiclet2D(x_0=15.0, y_0=15.0, beta=2.0) + Const2D()
    >>> fitted = VariableProjectionFitter()(start, x, y, data)
    >>> print(f"{fitted.n_0.value:.3f} {fitted.amplitude_1.value:.3f}")
    2.000 3.000
    """

    _search = staticmethod(gauss_newton)
