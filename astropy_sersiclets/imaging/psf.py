"""The point-spread function, in the one form that the rest of the package uses."""

import math
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from .._types import Array
from .sinc import resample

__all__ = ["PSF"]

# The share of a PSF's Fourier amplitude that may be aliased when it is sampled more coarsely.
_ALIASED_SHARE = 3e-4
# An analytic PSF is cut off where all but this share of its light is held, or at the radius.
_LOST_LIGHT = 3e-4
_LARGEST_RADIUS = 80
_MODEL_OVERSAMPLING = 4


class PSF:
    """A point-spread function as observed, so with the pixel response in it.

    Every ``psf`` argument makes one of these from an array or a model. Make one yourself to
    recentre it, or to save that work over many calls.

    Parameters
    ----------
    image : 2-D array_like
        The image of a star, of any size and any positive sum. Its centre is at
        ``(size - 1) / 2``, for even sizes too. It is copied and normalised.
    oversampling : int, optional
        Samples per image pixel along each axis.
    recenter : bool, optional
        Shift the image so that the star's core lies at the centre. Otherwise an offset of the
        PSF shifts every fitted position by as much the other way.

    Attributes
    ----------
    image : `~numpy.ndarray`
        The samples, which sum to 1. Read-only.
    oversampling : int
        Samples per image pixel.
    """

    def __init__(self, image: Any, oversampling: int = 1, recenter: bool = False) -> None:
        self.oversampling = _whole_oversampling(oversampling)
        samples = _normalized(image)
        if recenter:
            x, y = core_offset(samples)
            rows, columns = map(np.arange, samples.shape)
            samples = _normalized(resample(samples, columns + x, rows + y))
        samples.flags.writeable = False
        self.image = samples
        self._spectra: dict[tuple[int, int], Array] = {}

    @classmethod
    def from_model(cls, model: Any, *, integrate: bool = False) -> Self:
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
        if integrate:
            spectrum = np.fft.fft2(image)
            box_response = np.sinc(np.fft.fftfreq(len(image), 1 / k))
            image = np.fft.ifft2(spectrum * box_response * box_response[:, None]).real
        return cls(image, k)._coarsest

    @cached_property
    def fwhm(self) -> float:
        """Full width at half maximum, in image pixels, of a circle of the same area."""
        peak = np.unravel_index(self.image.argmax(), self.image.shape)
        reach = math.sqrt(np.count_nonzero(self.image > 0.5 * self.image[peak])) + 1
        offsets, step = np.linspace(-reach, reach, 41, retstep=True)
        fine = resample(self.image, peak[1] + offsets, peak[0] + offsets)
        area = np.count_nonzero(fine > 0.5 * fine.max()) * (step / self.oversampling) ** 2
        return 2 * math.sqrt(area / math.pi)

    @cached_property
    def _core_sigma(self) -> float:
        """The width in pixels of a Gaussian with the same peak-to-noise area: quick and rough."""
        return float(np.square(self.image).sum() * 4 * math.pi) ** -0.5 / self.oversampling

    def _resampled(self, oversampling: int) -> Self:
        """The same PSF on an odd grid with this many samples per pixel."""
        if oversampling == self.oversampling and all(size % 2 for size in self.image.shape):
            return self
        step = self.oversampling / oversampling
        reaches = [math.ceil((size - 1) / 2 / step) for size in self.image.shape]
        y, x = (
            (size - 1) / 2 + step * np.arange(-reach, reach + 1)
            for size, reach in zip(self.image.shape, reaches, strict=True)
        )
        return type(self)(resample(self.image, x, y), oversampling)

    @cached_property
    def _coarsest(self) -> Self:
        """The same PSF with the fewest samples per pixel that still resolve it."""
        if self.oversampling == 1:
            return self
        amplitude = abs(np.fft.fft2(self.image))
        along_y, along_x = (abs(np.fft.fftfreq(n, 1 / self.oversampling)) for n in amplitude.shape)
        frequency = np.maximum(along_y[:, None], along_x)
        for coarser in range(1, self.oversampling):
            if amplitude[frequency > 0.45 * coarser].sum() < _ALIASED_SHARE * amplitude.sum():
                return self._resampled(coarser)
        return self

    def _spectrum(self, shape: tuple[int, int]) -> Array:
        """The real Fourier transform on a grid of this shape; the last few are kept."""
        from scipy.fft import rfft2

        spectrum = self._spectra.get(shape)
        if spectrum is None:
            if len(self._spectra) >= 8:
                self._spectra.clear()
            spectrum = self._spectra[shape] = rfft2(self.image, shape)
        return spectrum

    def __getstate__(self) -> dict[str, Any]:
        return {"image": self.image, "oversampling": self.oversampling, "_spectra": {}}

    def __repr__(self) -> str:
        ny, nx = self.image.shape
        return f"<PSF {nx} x {ny}, oversampling={self.oversampling}, FWHM {self.fwhm:.2f} pixels>"


def _whole_oversampling(oversampling: Any) -> int:
    if isinstance(oversampling, np.ndarray | tuple | list) and len(set(oversampling)) == 1:
        oversampling = oversampling[0]
    if not isinstance(oversampling, Real) or not float(oversampling) >= 1 or oversampling % 1:
        raise ValueError(
            f"oversampling must be one whole number of 1 or more for both axes, not {oversampling}"
        )
    return int(oversampling)  # type: ignore[call-overload]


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
    return samples / total


def core_offset(image: Array) -> tuple[float, float]:
    """``(x, y)`` of a star's core from the array's centre, by a Gaussian-weighted centroid."""
    y, x = np.indices(image.shape)
    y_0, x_0 = map(float, np.unravel_index(image.argmax(), image.shape))
    variance = max(np.count_nonzero(image > 0.5 * image.max()) / 4, 1.0)
    for _ in range(40):
        weighted = image * np.exp(-0.5 * ((x - x_0) ** 2 + (y - y_0) ** 2) / variance)
        x_0, y_0 = np.average(x, weights=weighted), np.average(y, weights=weighted)
    return x_0 - (image.shape[1] - 1) / 2, y_0 - (image.shape[0] - 1) / 2


def model_center(model: Any) -> tuple[float, float] | None:
    """Where an astropy model says that its centre is, if it does."""
    for x, y in (("x_0", "y_0"), ("x_mean", "y_mean")):
        if x in model.param_names and y in model.param_names:
            return float(getattr(model, x).value), float(getattr(model, y).value)
    return None


def _from_photutils(model: Any, position: tuple[float, float] | None) -> PSF:
    """The samples of an ``ImagePSF``, or of a ``GriddedPSFModel`` at a position."""
    k = _whole_oversampling(model.oversampling)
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


def as_psf(psf: Any, oversampling: int = 1, position: tuple[float, float] | None = None) -> Any:
    """A `PSF` from any accepted form, or None from None; ``position`` picks one that varies."""
    if isinstance(psf, type):
        raise TypeError(f"psf must be an instance, such as {psf.__name__}(...), not the class")
    is_model = hasattr(psf, "param_names")
    if psf is None or isinstance(psf, PSF) or is_model:
        own = _whole_oversampling(getattr(psf, "oversampling", 1))
        if oversampling not in (1, own):
            raise ValueError(
                f"oversampling={oversampling} describes a PSF array, but psf is "
                f"{'None' if psf is None else 'a ' + type(psf).__name__}; leave oversampling out"
            )
        if not is_model:
            return psf
        is_image = hasattr(psf, "oversampling") and hasattr(psf, "data")
        return _from_photutils(psf, position) if is_image else PSF.from_model(psf)
    if callable(psf):
        if position is None:
            raise TypeError("this PSF varies with position; pass psf(x, y) for the source")
        return as_psf(psf(*position), oversampling, position)
    if not isinstance(psf, np.ndarray):  # CCDData, an HDU, a Cutout2D or a convolution kernel
        psf = getattr(psf, "data", getattr(psf, "array", psf))
    return PSF(psf, oversampling)
