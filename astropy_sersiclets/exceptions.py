"""The warnings and errors that this package adds to Python's own."""

from astropy.utils.exceptions import AstropyUserWarning

__all__ = ["BackendError", "ConvergenceWarning", "DivergentMomentsError", "InputWarning"]


class InputWarning(AstropyUserWarning):
    """An input looks like one of the usual mistakes, but can be used."""


class ConvergenceWarning(AstropyUserWarning):
    """A search stopped before it reached a minimum."""


class BackendError(RuntimeError):
    """The backend that was asked for cannot run here."""


class DivergentMomentsError(ValueError):
    """A radial profile falls too slowly to be orthonormalised to the order asked for."""
