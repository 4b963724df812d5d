"""Weak lensing: ellipticities of stamps, their mean shear, its bias and its calibration."""

from .metacalibration import metacalibrate
from .shapes import measure_shapes
from .statistics import MeanShear, ShearBias, fit_bias, mean_shear

__all__ = ["MeanShear", "ShearBias", "fit_bias", "mean_shear", "measure_shapes", "metacalibrate"]
