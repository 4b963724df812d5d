"""One stamp of one image, with all that a fit needs to know of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..imaging.mapping import Affine, MappedSampler
from ..imaging.noise import Correlation, DenseNoise, Noise, correlated_noise
from ..imaging.psf import PSF
from ..imaging.sampler import Sampler
from .sky import Sky

# No pixel is expected to be darker than this many electrons, or its weight would be unbounded.
_FEWEST_ELECTRONS = 1e-3


class PhotonNoise(NamedTuple):
    """A variance of ``base_variance + (expected + offset) / gain``.

    ``offset`` is a sky that was taken from the data, or minus the one that the base covers.
    """

    gain: float
    base_variance: Array | float
    offset: Array | float

    def error(self, expected: Array) -> Array:
        counted = np.maximum(expected + self.offset, _FEWEST_ELECTRONS / self.gain)
        return np.sqrt(self.base_variance + counted / self.gain)


@dataclass(frozen=True, eq=False)
class Exposure:
    """The data stay as they were recorded: whatever else is known is added to the model.

    Models are laid out in the pixels of a reference image. The sampler has the PSF, and the
    place of the stamp in this exposure's image; ``affine`` leads there from the reference.
    """

    data: Array  # float64; anything at masked pixels
    error: Array  # 1 sigma
    mask: Array  # True at every pixel that is left out, whatever the reason
    sampler: Sampler
    sky: Sky = field(default_factory=Sky)
    held: Array | None = None  # light that is known: neighbours, and a map of the sky
    held_errors: Array | None = None  # [k, y, x]: independent 1-sigma changes of that light
    covariance: Array | None = None
    correlation: Correlation | None = None
    photon_noise: PhotonNoise | None = None  # if set, `error` follows the model
    error_is_estimated: bool = False
    robust_weights: Array | None = None  # factors on 1/sigma, of a likelihood with heavy tails
    psf_change: tuple[float, ...] = (0.0, 0.0, 0.0)  # of width and shape by a fit, in its errors
    band: int = 0
    factor: float = 1.0  # from the unit of the band's coefficients to that of the data
    affine: Affine | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.sampler.shape

    @property
    def psf(self) -> PSF | None:
        return self.sampler.psf

    @property
    def resolution(self) -> float:
        """The PSF's FWHM, or the side of a pixel if that is more, in the reference's pixels."""
        width = 1.0 if self.psf is None else max(self.psf.fwhm, 1.0)
        return width if self.affine is None else width / self.affine.scale

    @cached_property
    def noise(self) -> Noise:
        if self.covariance is not None:
            return DenseNoise(self.covariance, ~self.mask)
        weights = np.divide(1, self.error, out=np.zeros(self.shape), where=~self.mask)
        if self.robust_weights is not None:
            weights *= self.robust_weights
        return correlated_noise(weights, self.correlation)

    @cached_property
    def reference_sampler(self) -> Sampler:
        """The sampler for models in the reference's pixels."""
        return self.sampler if self.affine is None else MappedSampler(self.sampler, self.affine)

    def pixels(self) -> tuple[Array, Array]:
        """Images of x and y, in the reference's pixels."""
        (ny, nx), (left, bottom) = self.shape, self.sampler.origin
        x, y = np.meshgrid(left + np.arange(nx, dtype=float), bottom + np.arange(ny, dtype=float))
        return (x, y) if self.affine is None else self.affine.inverse(x, y)

    def background(self, sky: Sky) -> Array | float:
        """The held light on top of this sky."""
        level = sky.image(self.shape)
        return level if self.held is None else self.held + level

    def with_psf(self, psf: PSF | None) -> "Exposure":
        return replace(self, sampler=self.sampler.through(psf, self.sampler.sampling))

    def with_fixed_errors(self) -> "Exposure":
        """With errors that no longer follow the model; itself, and all it has cached, if so."""
        return replace(self, photon_noise=None) if self.photon_noise else self

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("noise", "reference_sampler")}
