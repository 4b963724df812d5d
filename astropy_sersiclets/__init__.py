"""Galaxy images as a Sérsic profile plus orthonormal corrections."""

# First, because astropy.modeling loads our fitters through an entry point while it starts up.
import astropy.modeling.fitting  # noqa: F401

from ._version import __version__
from .exceptions import BackendError, ConvergenceWarning, DivergentMomentsError, InputWarning
from .fitting.fitters import LinearSimplexFitter, SeparableFitter, VariableProjectionFitter
from .fitting.posterior import LogPosterior
from .flags import Flags
from .imaging.noise_estimates import correlation_from_kernel, error_from_gain, measure_correlation
from .imaging.psf import PSF
from .io import read_image, read_psf, read_sources
from .models.base import GalaxyModel2D
from .models.custom import ProfileExpansion2D
from .models.expansion import Expansion2D
from .models.point_source import PointSource2D
from .models.render import PSFConvolved2D, render_image
from .models.sersiclets import (
    CartesianShapelet2D,
    DeVaucouleurlet2D,
    Disclet2D,
    PolarShapelet2D,
    Sersiclet2D,
    SmoothSersiclet2D,
)
from .models.third_order import ThirdOrderExpansion2D, ThirdOrderProfile2D
from .pipeline.decompose import decompose
from .pipeline.decomposition import Decomposition

__all__ = [
    "PSF",
    "BackendError",
    "CartesianShapelet2D",
    "ConvergenceWarning",
    "DeVaucouleurlet2D",
    "Decomposition",
    "Disclet2D",
    "DivergentMomentsError",
    "Expansion2D",
    "Flags",
    "GalaxyModel2D",
    "InputWarning",
    "LinearSimplexFitter",
    "LogPosterior",
    "PSFConvolved2D",
    "PointSource2D",
    "PolarShapelet2D",
    "ProfileExpansion2D",
    "SeparableFitter",
    "Sersiclet2D",
    "SmoothSersiclet2D",
    "ThirdOrderExpansion2D",
    "ThirdOrderProfile2D",
    "VariableProjectionFitter",
    "__version__",
    "correlation_from_kernel",
    "decompose",
    "error_from_gain",
    "measure_correlation",
    "read_image",
    "read_psf",
    "read_sources",
    "render_image",
]
