"""The largest problems accepted, checked before anything is allocated."""

import contextlib
import os
from pathlib import Path

MAX_ORDER = 50
MAX_STAMP_PIXELS = 4096 * 4096
MAX_DENSE_PIXELS = 128 * 128

# Smaller requests are not worth the system calls.
_ALWAYS_AVAILABLE = 64 * 2**20


def memory_limit() -> float:
    """Bytes that this process may still use: the least of RAM and its caps."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        if cap != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(cap - pages * resource.getpagesize())
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in memory."""
    if n_bytes > _ALWAYS_AVAILABLE and n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} needs {n_bytes / 1e9:.3g} GB of memory, but only "
            f"{max(limit, 0) / 1e9:.3g} GB can be had; {remedy}"
        )


def require_stamp_size(shape: tuple[int, ...]) -> None:
    """Refuse an image too large to be one galaxy's stamp."""
    if shape[0] * shape[1] > MAX_STAMP_PIXELS:
        raise ValueError(
            f"a stamp of {shape[1]} x {shape[0]} pixels is over the limit of "
            f"{MAX_STAMP_PIXELS} pixels; cut the galaxy out, or use decompose_sources"
        )
