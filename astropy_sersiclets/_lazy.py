"""Slow imports. A module of kernels, and with it numba, is imported when one is first called."""

import gc
from importlib import import_module
from types import ModuleType
from typing import Any


def import_quickly(name: str) -> ModuleType:
    """Import a module while the collector rests, whose searches would take a tenth longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return import_module(name, __package__)
    finally:
        if was_enabled:
            gc.enable()


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # what inspects a module's globals must not set it off
            raise AttributeError(name)
        setattr(self, name, found := getattr(import_quickly(self._name), name))
        return found


def compiled(name: str) -> Any:
    """Stands for a module of the package. An import in a function would cost more than a call."""
    return _Module(f".{name}")
