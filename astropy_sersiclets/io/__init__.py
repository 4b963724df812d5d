"""Reading and writing files."""

from astropy_sersiclets.io.images import read_image
from astropy_sersiclets.io.psfs import read_psf
from astropy_sersiclets.io.sources import read_sources

__all__ = ["read_image", "read_psf", "read_sources"]
