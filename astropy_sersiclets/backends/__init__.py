"""The same few operations on numba and on OpenCL."""

from .base import Backend
from .cpu import CPUBackend

__all__: list[str] = []

BACKEND_NAMES = ("cpu", "opencl")
CPU = CPUBackend()


def get_backend(backend: str | Backend) -> Backend:
    """The backend of this name. Nothing falls back: a backend that cannot run raises."""
    if isinstance(backend, Backend):
        return backend
    if backend == "cpu":
        return CPU
    raise ValueError(f"unknown backend {backend!r}; choose one of {', '.join(BACKEND_NAMES)}")
