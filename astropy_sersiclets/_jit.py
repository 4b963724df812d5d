"""The one way that kernels are compiled. Importing this module imports numba."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import is_jitted

# Serial and free of the GIL: work is spread over galaxies, not pixels. Fused multiply-adds are
# allowed, but not the rest of fastmath, which would hide NaNs.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _CheckedFiles(IndexDataCacheFile):
    """Entries that carry a checksum, and say what they were compiled from.

    numba writes its index before the code, so after a failed write the index can point at the
    code of an earlier release. And damaged machine code crashes the process that loads it.
    """

    def save(self, key: Any, data: Any) -> None:
        content = dumps((self._source_stamp, key, data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None or entry[0] != zlib.crc32(entry[1]):
            return None
        stamp, stored_key, data = pickle.loads(entry[1])
        return data if (stamp, stored_key) == (self._source_stamp, key) else None


def _source_files(function: Callable[..., Any]) -> set[str]:
    """Its own, and those of the compiled functions that its module holds, and so on."""
    files, waiting = set[str](), [function]
    while waiting:
        if (path := (own := waiting.pop()).__code__.co_filename) not in files:
            files.add(path)
            waiting += [each.py_func for each in own.__globals__.values() if is_jitted(each)]
    return files


@lru_cache(maxsize=64)
def _checksum(path: str, modified: int) -> int:
    return zlib.crc32(Path(path).read_bytes())


def _stamp(function: Callable[..., Any]) -> list[int]:
    """What a kernel is compiled from. numba's own stamp leaves out what it calls in other files."""
    paths = sorted({*_source_files(function), str(Path(__file__).with_name("_lanes.py"))})
    return [_checksum(path, Path(path).stat().st_mtime_ns) for path in paths]


class _OptionalCache(FunctionCache):
    """A cache whose every fault, of whatever kind, costs a compilation and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _stamp(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba's own method first imports its whole compiler. Machine code needs only this.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()  # a damaged index would stop every later save
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk where there is room for it."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(Exception):  # as when no folder can be written
        compiled._cache = _OptionalCache(function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """For what only kernels call. It is cached with them, and compiles faster than one."""
    return numba.njit(**_INNER)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `subroutine` that is always written into its caller."""
    return numba.njit(**_INNER, forceinline=True)(function)
