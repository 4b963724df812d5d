"""Galaxy images as a Sérsic profile plus orthonormal corrections."""
