"""A galaxy's stamp made ready to fit: pixels, mask, noise and PSF."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._types import Array
from ..imaging.noise import DenseNoise, Noise, StationaryNoise
from ..imaging.psf import PSF
from ..imaging.sampler import Sampler, Sampling


@dataclass
class Stamp:
    """The inputs of one fit, as a result keeps and stores them. Arrays are its own, in float64.

    ``mask`` is True at every pixel that is left out, whatever the reason.
    """

    data: Array
    error: Array
    mask: Array
    psf: PSF | None = None
    sampling: Sampling = "auto"
    covariance: Array | None = None
    correlation: Array | None = None
    error_is_estimated: bool = False
    unit: Any = None
    wcs: Any = None
    zeropoint: float | None = None
    notes: list[str] = field(default_factory=list)

    def sampler(self) -> Sampler:
        ny, nx = self.data.shape
        return Sampler((ny, nx), self.psf, self.sampling)

    def noise(self) -> Noise:
        if self.covariance is not None:
            return DenseNoise(self.covariance, ~self.mask)
        weights = np.divide(1, self.error, out=np.zeros(self.data.shape), where=~self.mask)
        if self.correlation is None or self.correlation.size == 1:
            return Noise(weights)
        return StationaryNoise(weights, self.correlation)

    def error_scale(self, chi2: float, n_parameters: int) -> float:
        """A factor for errors, since the background's noise says too little of a bright source."""
        dof = max(self.mask.size - int(self.mask.sum()) - n_parameters, 1)
        return math.sqrt(max(chi2 / dof, 1.0)) if self.error_is_estimated else 1.0
