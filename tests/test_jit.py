"""A fault of numba's cache costs a compilation, and never a result."""

import errno
import runpy
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from astropy_sersiclets._jit import kernel, subroutine


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives the kernel as a new process would find it, after any change to its constant."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def load(constant=None):
        path = tmp_path / "loops.py"
        if constant is not None:
            path.write_text(f"def add(x):\n    return x + {constant}\n")
        function = runpy.run_path(str(path))["add"]
        function.__module__ = function.__globals__["__name__"] = __name__
        return kernel(function)

    return load


def is_cached(compiled):
    assert compiled(1) == 3
    return bool(compiled.stats.cache_hits)


def flip_machine_code(content):
    place = len(content) // 2
    return content[:place] + bytes([content[place] ^ 0xFF]) + content[place + 1 :]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [("*.nbi", lambda _: b""), ("*.nbc", lambda text: text[:99]), ("*.nbc", flip_machine_code)],
)
def test_a_damaged_cache_is_replaced(load, tmp_path, pattern, damage):
    assert [is_cached(load(2)), is_cached(load())] == [False, True]
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [is_cached(load()), is_cached(load())] == [False, True]


def test_a_full_disk_neither_fails_nor_revives_old_code(load, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert load(100)(1) == 101
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", no_room)
    assert [is_cached(load(2)), is_cached(load())] == [False, False]


def test_no_folder_for_a_cache(load, tmp_path, monkeypatch):
    for name in ("cache", "__pycache__", "home"):
        Path(tmp_path, name).touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert [is_cached(load(2)), is_cached(load())] == [False, False]


def test_a_change_to_a_called_file_compiles_its_callers_again(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "outer.py").write_text("def add(x):\n    return x + constant()\n")

    def load(constant):
        (tmp_path / "inner.py").write_text(f"def constant():\n    return {constant}\n")
        inner = subroutine(runpy.run_path(str(tmp_path / "inner.py"))["constant"])
        function = runpy.run_path(str(tmp_path / "outer.py"))["add"]
        function.__module__ = __name__
        function.__globals__.update(__name__=__name__, constant=inner)
        return kernel(function)

    assert load(100)(1) == 101
    assert [is_cached(load(2)), is_cached(load(2))] == [False, True]
