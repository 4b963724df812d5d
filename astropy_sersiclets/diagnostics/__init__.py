"""Checks of a basis against the pixel grid, and of fitted models against each other."""

from .comparison import compare_models, plot_chi2_by_order, plot_comparison
from .modes import Gram, gram_matrix, mode_images, plot_modes
from .resolution import beta_min, highest_resolved_order, plot_beta_min

__all__ = [
    "Gram",
    "beta_min",
    "compare_models",
    "gram_matrix",
    "highest_resolved_order",
    "mode_images",
    "plot_beta_min",
    "plot_chi2_by_order",
    "plot_comparison",
    "plot_modes",
]
