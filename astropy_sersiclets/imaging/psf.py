"""The point-spread function, in the one form that the rest of the package uses."""

import copy
import math
from collections.abc import Callable, Hashable
from functools import cached_property, wraps
from numbers import Real
from typing import Any, Concatenate, ParamSpec, TypeVar

import astropy.units as u
import numpy as np

from .._limits import require_memory
from .._types import Array
from .sinc import regrid, resample, with_pixel

__all__ = ["PSF"]

# The share of a PSF's Fourier amplitude that may be aliased when it is sampled more coarsely.
_ALIASED_SHARE = 3e-4
# An analytic PSF is cut off where all but this share of its light is held, or at the radius.
_LOST_LIGHT = 3e-4
_LARGEST_RADIUS = 80
_MODEL_OVERSAMPLING = 4
# Pixel scales closer than this are the same: headers round them, and distortion moves them as far.
_SAME_SCALE = 8e-3
# No detector's pixels are this many times its mosaic's, or the reverse: a header is wrong.
_MOST_RESCALING = 20.0
# Errors are carried to first order, which a larger one is beyond; it is likely a percentage.
_LARGEST_ERROR = 0.5
# Results kept for each PSF: the first number of any size, and up to the second within these bytes.
_CACHE_SIZES, _CACHE_BYTES = (24, 256), 2**22

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class PSF:
    """A point-spread function as observed, so with the pixel response in it.

    Every ``psf`` argument makes one of these from an array or a model. Make one yourself to
    recentre it, or to save that work over many calls.

    Parameters
    ----------
    image : 2-D array_like
        The image of a star, of any size and any positive sum. Its centre is at
        ``(size - 1) / 2``, for even sizes too. It is copied and normalised.
    oversampling : float, optional
        Samples per image pixel along each axis. If it is not whole, the image is resampled to
        the next whole number.
    recenter : bool, optional
        Shift the image so that the star's core lies at the centre. Otherwise an offset of the
        PSF shifts every fitted position by as much the other way.
    error : float, optional
        How well the PSF is known: the 1σ fractional error of its width, and of each component
        of its shape (a stretch by ``1 ± error`` along the axes, or along the diagonals).
    pixel_scale : float or `~astropy.units.Quantity`, optional
        The side, in arcseconds, of the pixel that ``oversampling`` refers to. If an image states
        another scale, the PSF is resampled to it.

    Attributes
    ----------
    image : `~numpy.ndarray`
        The samples, which sum to 1. Read-only.
    oversampling : int
        Samples per image pixel.
    error : float
        As given, or as the stars that the PSF was built from show it.
    pixel_scale : float or None
        In arcseconds.
    notes : tuple of str
        Where the PSF came from, and what was done to it.
    """

    error: float = 0.0
    pixel_scale: float | None = None
    notes: tuple[str, ...] = ()
    # FWHM in arcseconds and beta, of a profile that waits for an image's pixel scale.
    _on_sky: tuple[float, float] | None = None

    def __init__(
        self,
        image: Any,
        oversampling: float = 1,
        recenter: bool = False,
        *,
        error: float = 0.0,
        pixel_scale: Any = None,
    ) -> None:
        given = check_oversampling(oversampling)
        self.error, self.pixel_scale = check_psf_error(error), _arcseconds(pixel_scale)
        samples = _normalized(image)
        if recenter:
            x, y = core_offset(samples)
            rows, columns = map(np.arange, samples.shape)
            samples = _normalized(resample(samples, columns + x, rows + y))
        self.oversampling = math.ceil(given - 1e-6)
        if abs(self.oversampling - given) > 1e-6:
            size = 24 * samples.size * (self.oversampling / given) ** 2
            require_memory(size, "the resampled PSF", "check its oversampling")
            samples = _normalized(regrid(samples, given / self.oversampling))
        samples.flags.writeable = False
        self.image = samples
        self._cache: dict[Hashable, Any] = {}

    @classmethod
    def from_fwhm(
        cls, fwhm: Any, *, beta: float = 3.0, error: float = 0.0, pixel_scale: Any = None
    ) -> "PSF":
        """A round Moffat profile, for when the seeing is all that is known.

        Parameters
        ----------
        fwhm : float or `~astropy.units.Quantity`
            Full width at half maximum of the image's stars, so with the pixel in it. A number
            is in pixels. An angle, such as ``0.8 * u.arcsec``, takes the scale of the image
            that the PSF is used on.
        beta : float, optional
            The wings fall as ``r ** (-2 * beta)``. Stars seen from the ground have 2.5 to 4;
            ``numpy.inf`` gives a Gaussian.
        error : float, optional
            The 1σ fractional error of the width and shape.
        pixel_scale : float or `~astropy.units.Quantity`, optional
            Arcseconds per pixel, for an image that does not state it.

        Returns
        -------
        PSF
        """
        from astropy.modeling.models import Gaussian2D, Moffat2D

        width, scale = u.Quantity(fwhm), _arcseconds(pixel_scale)
        is_angle = width.unit.is_equivalent(u.arcsec)
        is_pixels = width.unit in (u.dimensionless_unscaled, u.pix)
        if not ((is_angle or is_pixels) and width.isscalar and 0 < width.value < math.inf):
            raise ValueError(f"fwhm must be one positive number of pixels or angle, not {fwhm}")
        if not beta > 1:
            raise ValueError(f"beta must be above 1 for the light to be finite, not {beta}")
        pixels, on_sky = float(width.value), None
        if is_angle:
            arcseconds = float(width.to_value(u.arcsec))
            if scale is None:
                on_sky, scale = (arcseconds, beta), arcseconds / 3
            pixels = arcseconds / scale
        if not 0.8 <= pixels <= _LARGEST_RADIUS / 2:
            raise ValueError(
                f"a FWHM of {pixels:.3g} pixels is "
                + ("less than one pixel allows" if pixels < 1 else "too wide; bin the image")
                + ("" if is_angle else "; for arcseconds, give the unit")
            )
        if beta == math.inf:
            sigma = pixels / math.sqrt(8 * math.log(2))
            model = Gaussian2D(x_stddev=sigma, y_stddev=sigma)
        else:
            model = Moffat2D(gamma=pixels / 2 / math.sqrt(2 ** (1 / beta) - 1), alpha=beta)
        drawn = cls.from_model(model)
        psf = cls(drawn.image, drawn.oversampling, error=error, pixel_scale=scale)
        psf._on_sky = on_sky
        profile = "a Gaussian" if beta == math.inf else f"a Moffat profile of beta {beta:g}"
        size = f"{arcseconds:g} arcsec" if on_sky else f"{pixels:.3g} pixels"
        psf.notes = (f"PSF: {profile} with a FWHM of {size}.",)
        return psf

    @classmethod
    def from_model(cls, model: Any, *, integrate: bool = False) -> "PSF":
        """Sample a 2-D astropy model, such as `~astropy.modeling.functional_models.Moffat2D`.

        Parameters
        ----------
        model : `~astropy.modeling.Model`
            A function of pixel coordinates, centred at its ``x_0, y_0`` or ``x_mean, y_mean``.
            It is cut off where it holds all but 0.03% of its light, or 80 pixels out.
        integrate : bool, optional
            False takes the model to be as observed, as one fitted to stars at their pixel
            centres is. True takes it to be the light before the detector, and adds the pixel.

        Returns
        -------
        PSF
        """
        if getattr(model, "n_inputs", None) != 2:
            raise TypeError("a PSF model must be an astropy model with the two inputs x and y")
        leaf = model[0] if getattr(model, "n_submodels", 1) > 1 else model
        x_0, y_0 = model_center(leaf) or (0.0, 0.0)
        unit = (model.input_units or {}).get(model.inputs[0], 1)

        def sample(offsets: Array) -> Array:
            x, y = np.meshgrid(x_0 + offsets, y_0 + offsets)
            return np.asarray(model(x * unit, y * unit), dtype=float)

        pixels = np.arange(-_LARGEST_RADIUS, _LARGEST_RADIUS + 1)
        box = np.maximum(abs(pixels[:, None]), abs(pixels))
        light = np.cumsum(np.bincount(box.ravel(), _normalized(abs(sample(pixels))).ravel()))
        radius = int(np.searchsorted(light, 1 - _LOST_LIGHT)) + 2
        k = _MODEL_OVERSAMPLING
        image = sample(np.arange(-radius * k, radius * k + 1) / k)
        return coarsest(cls(with_pixel(image, k) if integrate else image, k))

    @cached_property
    def fwhm(self) -> float:
        """Full width at half maximum, in image pixels, of a circle of the same area."""
        peak = np.unravel_index(self.image.argmax(), self.image.shape)
        reach = math.sqrt(np.count_nonzero(self.image > 0.5 * self.image[peak])) + 1
        offsets, step = np.linspace(-reach, reach, 41, retstep=True)
        fine = resample(self.image, peak[1] + offsets, peak[0] + offsets)
        # Each cell on the contour counts for the part of it that lies inside.
        slope = np.maximum(np.hypot(*np.gradient(fine)), 1e-12 * fine.max())
        cells = np.clip(0.5 + (fine - 0.5 * fine.max()) / slope, 0, 1).sum()
        return 2 * math.sqrt(cells / math.pi) * float(step) / self.oversampling

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_cache", "fwhm")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cache={})

    def __repr__(self) -> str:
        if self._on_sky:
            return f"<PSF, FWHM {self._on_sky[0]:g} arcsec>"
        ny, nx = self.image.shape
        return f"<PSF {nx} x {ny}, oversampling={self.oversampling}, FWHM {self.fwhm:.2f} pixels>"


def _is_full(cache: dict[Hashable, Any]) -> bool:
    if not _CACHE_SIZES[0] <= len(cache) < _CACHE_SIZES[1]:
        return len(cache) >= _CACHE_SIZES[1]
    arrays = (each.image if isinstance(each, PSF) else each for each in cache.values())
    return sum([getattr(each, "nbytes", 0) for each in arrays]) > _CACHE_BYTES


def cached(
    function: Callable[Concatenate[PSF, _Arguments], _Result],
) -> Callable[Concatenate[PSF, _Arguments], _Result]:
    """Keep a function's last few results with the PSF that is its first argument."""

    @wraps(function)
    def keeping(psf: PSF, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        key = (function, args, *kwargs.items())
        result = psf._cache.get(key)
        if result is None:
            result = function(psf, *args, **kwargs)
            if _is_full(psf._cache):
                psf._cache.clear()
            psf._cache[key] = result
        return result

    return keeping


def with_samples(psf: PSF, samples: Array, oversampling: int | None = None) -> PSF:
    """A copy with other samples, which are taken as they are and not normalised."""
    other = copy.copy(psf)
    other.image, other.oversampling = samples, oversampling or psf.oversampling
    samples.flags.writeable = False
    return other


def with_error(psf: PSF, error: float) -> PSF:
    """A copy that is known this well."""
    other = copy.copy(psf)
    other.error = check_psf_error(error)
    return other


@cached
def core_sigma(psf: PSF) -> float:
    """The width in pixels of a Gaussian with the same peak-to-noise area: quick and rough."""
    return float(np.vdot(psf.image, psf.image) * 4 * math.pi) ** -0.5 / psf.oversampling


@cached
def resampled(psf: PSF, oversampling: int) -> PSF:
    """The same PSF on an odd grid with this many samples per pixel."""
    if oversampling == psf.oversampling and all(size % 2 for size in psf.image.shape):
        return psf
    samples = _normalized(regrid(psf.image, psf.oversampling / oversampling))
    return with_samples(psf, samples * psf.image.sum(), oversampling)


@cached
def coarsest(psf: PSF) -> PSF:
    """The same PSF with the fewest samples per pixel that still resolve it."""
    if psf.oversampling == 1:
        return psf
    amplitude = abs(np.fft.fft2(psf.image))
    along_y, along_x = (abs(np.fft.fftfreq(n, 1 / psf.oversampling)) for n in amplitude.shape)
    frequency = np.maximum(along_y[:, None], along_x)
    for coarser in range(1, psf.oversampling):
        if amplitude[frequency > 0.45 * coarser].sum() < _ALIASED_SHARE * amplitude.sum():
            return resampled(psf, coarser)
    return psf


@cached
def spectrum(psf: PSF, shape: tuple[int, int]) -> Array:
    """The real Fourier transform on a grid of this shape."""
    from scipy.fft import rfft2

    return rfft2(psf.image, shape)


def _matched(psf: PSF, pixel_scale: float | None) -> PSF:
    """The PSF on pixels of this many arcseconds, if both scales are known."""
    if pixel_scale is None and psf._on_sky:
        raise ValueError(
            "the PSF's FWHM is an angle, but the image has no pixel scale; give the FWHM in "
            "pixels, or the scale as PSF.from_fwhm(..., pixel_scale=) (--pixel-scale)"
        )
    if pixel_scale is None or psf.pixel_scale is None:
        return psf
    if not psf._on_sky and abs(psf.pixel_scale / pixel_scale - 1) < _SAME_SCALE:
        return psf
    # Rounded, so that the places of one mosaic share a result.
    return _rescaled(psf, psf.pixel_scale, float(f"{pixel_scale:.5g}"))


@cached
def _rescaled(psf: PSF, old: float, new: float) -> PSF:
    if psf._on_sky:
        fwhm, beta = psf._on_sky
        return PSF.from_fwhm(fwhm * u.arcsec, beta=beta, error=psf.error, pixel_scale=new)
    if not 1 / _MOST_RESCALING < new / old < _MOST_RESCALING:
        raise ValueError(
            f"the PSF's pixels are {old:.4g} arcsec and the image's {new:.4g}, which cannot both "
            "be right; give read_psf the oversampling (--oversampling) to ignore the PSF's scale"
        )
    k = psf.oversampling
    # A mosaic with finer pixels keeps the blur of the detector's; coarser ones add their own.
    image = with_pixel(psf.image, k * new / old, instead_of=k) if new > old else psf.image
    other = PSF(image, k * new / old, error=psf.error, pixel_scale=new)
    other.notes = (*psf.notes, f"The PSF was resampled from {old:.4g} to {new:.4g} arcsec a pixel.")
    return other


def check_oversampling(oversampling: Any) -> float:
    """Samples per pixel as one number, or an error that says what is allowed."""
    if (
        isinstance(oversampling, np.ndarray | tuple | list)
        and len(set(np.ravel(oversampling))) == 1
    ):
        oversampling = np.ravel(oversampling)[0]
    if not isinstance(oversampling, Real) or not 1 / _MOST_RESCALING < float(oversampling) < 1e4:
        raise ValueError(
            f"oversampling must be one positive number of samples per pixel for both axes, "
            f"not {oversampling}"
        )
    return float(oversampling)


def check_psf_error(error: Any) -> float:
    """A PSF's fractional error as a float, or an error that says what is allowed."""
    if not isinstance(error, Real) or not 0 <= float(error) <= _LARGEST_ERROR:
        raise ValueError(
            f"the PSF's error is a fraction of its width from 0 to {_LARGEST_ERROR}, "
            f"such as 0.02 for 2%, not {error!r}"
        )
    return float(error)


def _arcseconds(pixel_scale: Any) -> float | None:
    if pixel_scale is None:
        return None
    scale = pixel_scale
    if isinstance(scale, u.Quantity):
        unit = u.arcsec if scale.unit.is_equivalent(u.arcsec) else u.arcsec / u.pix
        scale = scale.to_value(unit) if scale.unit.is_equivalent(unit) else None
    if not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise ValueError(f"pixel_scale must be one positive angle or arcseconds, not {pixel_scale}")
    return float(scale)


def _normalized(image: Any) -> Array:
    if isinstance(image, str) or hasattr(image, "__fspath__"):
        raise TypeError("psf is a file name; open it with astropy_sersiclets.read_psf")
    samples = np.array(np.ma.filled(getattr(image, "value", image), 0), dtype=float, order="C")
    if samples.ndim > 2:
        samples = samples.squeeze()
    if samples.ndim != 2 or not samples.size:
        raise ValueError(f"the PSF must be a 2-D image, but its shape is {samples.shape}")
    total = samples.sum()
    if not np.isfinite(total):
        raise ValueError("the PSF holds NaN or infinite values; replace them, with 0 for example")
    if not total > 1e-6 * abs(samples).sum():
        raise ValueError(
            f"the PSF sums to {'zero' if total >= -1e-6 * abs(samples).sum() else 'less than zero'}"
            ", so it cannot be normalised; give the image of a star with the sky subtracted"
        )
    samples /= total
    return samples


def core_offset(image: Array) -> tuple[float, float]:
    """``(x, y)`` of a star's core from the array's centre, by a Gaussian-weighted centroid."""
    row, column = map(int, np.unravel_index(image.argmax(), image.shape))
    variance = max(np.count_nonzero(image > 0.5 * image.max()) / 4, 1.0)
    y, x = map(np.arange, image.shape)
    x_0, y_0 = float(column), float(row)
    for _ in range(40):
        along_x, along_y = (np.exp(-0.5 * offset**2 / variance) for offset in (x - x_0, y - y_0))
        columns, rows = along_y @ image * along_x, image @ along_x * along_y
        x_0, y_0 = columns @ x / columns.sum(), rows @ y / rows.sum()
    return x_0 - (image.shape[1] - 1) / 2, y_0 - (image.shape[0] - 1) / 2


def model_center(model: Any) -> tuple[float, float] | None:
    """Where an astropy model says that its centre is, if it does."""
    for x, y in (("x_0", "y_0"), ("x_mean", "y_mean")):
        if x in model.param_names and y in model.param_names:
            return float(getattr(model, x).value), float(getattr(model, y).value)
    return None


def _from_photutils(model: Any, position: tuple[float, float] | None) -> PSF:
    """The samples of an ``ImagePSF``, or of a ``GriddedPSFModel`` at a position."""
    k = check_oversampling(model.oversampling)
    ny, nx = model.data.shape[-2:]
    if model.data.ndim == 2:
        x_shift, y_shift = np.asarray(model.origin) - ((nx - 1) / 2, (ny - 1) / 2)
        if not (x_shift or y_shift):
            return PSF(model.data, k)
        return PSF(resample(model.data, np.arange(nx) + x_shift, np.arange(ny) + y_shift), k)
    x_0, y_0 = position or (model.x_0.value, model.y_0.value)
    # Drawn in by a hair, so that rounding leaves the outermost samples on the model's grid.
    y, x = (np.indices((ny, nx)) - np.array([ny - 1, nx - 1])[:, None, None] / 2) * (1 - 1e-12) / k
    return PSF(model.evaluate(x_0 + x, y_0 + y, 1.0, x_0, y_0), k)


def as_psf(
    psf: Any,
    oversampling: float = 1,
    position: tuple[float, float] | None = None,
    pixel_scale: Any = None,
) -> PSF | None:
    """A `PSF` from any accepted form, or None from None.

    ``position`` picks one that varies. ``pixel_scale`` is the image's, in arcseconds: a PSF that
    states another is resampled to it.
    """
    if isinstance(psf, type):
        raise TypeError(f"psf must be an instance, such as {psf.__name__}(...), not the class")
    is_model = hasattr(psf, "param_names")
    if psf is None or isinstance(psf, PSF) or is_model:
        own = check_oversampling(getattr(psf, "oversampling", 1))
        if oversampling not in (1, own):
            raise ValueError(
                f"oversampling={oversampling} describes a PSF array, but psf is "
                f"{'None' if psf is None else 'a ' + type(psf).__name__}; leave oversampling out"
            )
        if not is_model:
            return None if psf is None else _matched(psf, _arcseconds(pixel_scale))
        is_image = hasattr(psf, "oversampling") and hasattr(psf, "data")
        return _from_photutils(psf, position) if is_image else PSF.from_model(psf)
    if callable(psf):
        if position is None:
            raise TypeError("this PSF varies with position; pass psf(x, y) for the source")
        return as_psf(psf(*position), oversampling, position, pixel_scale)
    if not isinstance(psf, np.ndarray):  # CCDData, an HDU, a Cutout2D or a convolution kernel
        psf = getattr(psf, "data", getattr(psf, "array", psf))
    return PSF(psf, oversampling)
