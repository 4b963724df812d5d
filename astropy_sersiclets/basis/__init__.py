"""Modes, geometry and radial families, on plain arrays. Private."""
