"""Thin astropy models over the bases."""
