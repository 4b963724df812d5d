"""Numbers from a fitted model."""
