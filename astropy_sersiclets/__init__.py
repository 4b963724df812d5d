"""Galaxy images as a Sérsic profile plus orthonormal corrections."""

import lazy_loader

from . import _lazy

# First, because astropy.modeling loads our fitters through an entry point while it starts up.
_lazy.import_quickly("astropy.modeling.fitting")

# The public names are those of __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
