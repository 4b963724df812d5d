"""One galaxy in several bands or exposures."""
