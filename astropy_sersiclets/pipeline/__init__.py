"""Whole jobs: from an image to a fit, or to a catalogue."""
