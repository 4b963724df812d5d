"""The same few operations on numba and on OpenCL."""

import re

from .base import Backend
from .cpu import CPUBackend

__all__: list[str] = []

CPU = CPUBackend()

_OPENCL_NAME = re.compile(r"opencl(?::(?!single\b)(?P<device>[^:]+))?(?P<single>:single)?")


def check_backend_name(name: str) -> str:
    """The name, if it is well formed. No driver is started, so the process may still fork."""
    if not isinstance(name, str) or not (name == "cpu" or _OPENCL_NAME.fullmatch(name)):
        raise ValueError(
            f"unknown backend {name!r}; choose cpu, opencl or opencl[:DEVICE][:single], "
            "as `sersiclets devices` lists them"
        )
    return name


def get_backend(backend: str | Backend) -> Backend:
    """The backend of this name. Nothing falls back: a backend that cannot run raises."""
    if isinstance(backend, Backend):
        return backend
    if not (match := _OPENCL_NAME.fullmatch(check_backend_name(backend))):
        return CPU
    from .opencl import open_backend

    return open_backend(match["device"] or "", bool(match["single"]))
