"""A star or an unresolved nucleus."""

from typing import Any

from astropy.modeling.core import Fittable2DModel
from astropy.modeling.parameters import Parameter

__all__ = ["PointSource2D"]


class PointSource2D(Fittable2DModel):
    """A point of light, which `render_image` and this package's fitters turn into the PSF.

    It has no values of its own, so calling it raises `TypeError`.

    Parameters
    ----------
    flux : float or `~astropy.units.Quantity`, optional
        The sum over all pixels.
    x_0, y_0 : float, optional
        The position, in pixels counted from 0.
    """

    flux = Parameter(default=1.0, description="Total flux")
    x_0 = Parameter(default=0.0, description="x of the point")
    y_0 = Parameter(default=0.0, description="y of the point")

    # Without these, astropy would take the annotations of `evaluate` for units.
    _return_units = None

    @property
    def input_units(self) -> dict[str, Any] | None:
        """Both coordinates take the unit of ``x_0``."""
        unit = self.x_0.input_unit
        return None if unit is None else dict.fromkeys(self.inputs, unit)

    @staticmethod
    def evaluate(x: Any, y: Any, flux: Any, x_0: Any, y_0: Any) -> Any:
        """Refuse: only a PSF gives a point an image."""
        raise TypeError(
            "a PointSource2D has no values without a PSF; use render_image or PSFConvolved2D"
        )

    def _parameter_units_for_data_units(self, inputs_unit: dict, outputs_unit: dict) -> dict:
        length = inputs_unit[self.inputs[0]]
        return {"flux": outputs_unit[self.outputs[0]], "x_0": length, "y_0": length}
