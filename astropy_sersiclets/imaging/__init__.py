"""PSF, noise and sampling: from a function's values to the pixels that a detector records."""
