"""The file from which an interrupted catalogue resumes. docs/catalogs.rst describes the format."""

import json
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, Self

from ._atomic import check_writable

FORMAT_VERSION = 1
_CONTENT = "sersiclets checkpoint"
_SECONDS_BETWEEN_SYNCS = 5.0


def _encode(record: Any) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode("ascii")
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _decode(line: bytes) -> Any:
    """The record on a line, or None if it is cut short or damaged."""
    text = line[9:-1]
    return json.loads(text) if line == b"%08x %s\n" % (zlib.crc32(text), text) else None


def _lock(stream: BinaryIO, path: Path) -> None:
    """Keep other runs out, where the system can. The lock goes with the process."""
    with suppress(ImportError):
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OSError(f"another run is using {path}; wait for it, or name another") from None
        except OSError:  # a network file system without locks
            return


class Checkpoint:
    """A file of finished jobs, one on each line, to which lines are only ever added."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = check_writable(path, overwrite=True)
        self._stream, self._synced = self.path.open("ab+"), time.monotonic()
        try:
            _lock(self._stream, self.path)
            self._identity = self._read_header()
        except BaseException:
            self._stream.close()
            raise

    def _read_header(self) -> dict[str, Any] | None:
        self._stream.seek(0)
        if not (line := self._stream.readline(2**24)):
            return None
        header = _decode(line)
        if not isinstance(header, dict) or header.get("content") != _CONTENT:
            raise OSError(f"{self.path} is not a checkpoint; name another file, or delete it")
        if header["version"] > FORMAT_VERSION:
            raise OSError(f"{self.path} comes from a later release; upgrade astropy_sersiclets")
        return dict(header["identity"])

    def require(self, identity: dict[str, Any]) -> None:
        """Refuse a file that was started with any of these inputs or settings otherwise."""
        if self._identity is not None:
            stored = self._identity
            changed = [k for k, v in identity.items() if _encode(stored.get(k)) != _encode(v)]
            if changed:
                raise ValueError(
                    f"cannot resume from {self.path}: the run that wrote it had other "
                    f"{', '.join(changed)}; restore them, or delete that file to start again"
                )

    def resume(self, identity: dict[str, Any]) -> Iterator[tuple[int, Any]]:
        """The number and result of each finished job. It must be read before any is added."""
        self.require(identity)
        if self._identity is None:
            self._write({"content": _CONTENT, "version": FORMAT_VERSION, "identity": identity})
            return
        line = b"\n"
        for line in self._stream:
            if (record := _decode(line)) is not None:
                yield record["job"], record["rows"]
        if not line.endswith(b"\n"):
            self._stream.write(b"\n")

    def add(self, number: int, rows: Any) -> None:
        self._write({"job": number, "rows": rows})

    def _write(self, record: Any) -> None:
        self._stream.write(_encode(record))
        self._stream.flush()
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._stream.fileno())
            self._synced = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        is_empty = not os.fstat(self._stream.fileno()).st_size
        self._stream.close()
        if is_empty:
            self.path.unlink(missing_ok=True)
