"""Opening FITS and .npy files: the one place where an image's bytes become an array."""

import bz2
import gzip
import lzma
import math
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from astropy_sersiclets._headers import card
from astropy_sersiclets._limits import require_memory
from astropy_sersiclets._types import Array
from astropy_sersiclets.exceptions import InputWarning

FileName = str | os.PathLike[str]

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zX": lzma.open}
_FITS_BLOCK = 2880
_MASK_BYTES = 3  # for each pixel, in the arrays of booleans that reading a map needs
_CUT_OUT = "check the file's header, or cut a smaller image out of it"


@dataclass(frozen=True, eq=False)
class Plane:
    """An image in an open file, whose pixels have yet to be read."""

    index: int
    name: str
    version: int
    shape: tuple[int, ...]
    header: fits.Header
    path: Path
    load: Callable[[], Array]

    @property
    def extension(self) -> str:
        """Its number and name, for messages."""
        return f"[{self.index}] {self.name}".strip()

    def __str__(self) -> str:
        if self.index == 0:
            return self.path.name
        return f"{self.path.name}[{self.index}]" + (f" ({self.name})" if self.name else "")

    def read(self) -> Array:
        """The pixels as a 2-D array in native byte order, scaled, with BLANK as NaN."""
        sizes = [size for size in self.shape if size != 1] if len(self.shape) > 2 else self.shape
        if len(sizes) != 2:
            raise ValueError(
                f"{self} has shape {self.shape}, but must be a 2-D image; save one plane of it"
            )
        return self.load().reshape(sizes)


@dataclass(frozen=True)
class OpenFile:
    """A file's images, and the HDU that its name asked for, if any."""

    path: Path
    planes: list[Plane]
    hdus: Any = None
    chosen: int | None = None

    def chosen_plane(self) -> Plane | None:
        """The image that the file's name asked for."""
        if self.chosen is None:
            return None
        for plane in self.planes:
            if plane.index == self.chosen:
                return plane
        raise ValueError(
            f"{self.path.name}[{self.chosen}] holds no image; "
            f"the file's images are {list_planes(self.planes) or 'none'}"
        )


def list_planes(planes: list[Plane]) -> str:
    """The planes' numbers and names, for messages."""
    return ", ".join(plane.extension for plane in planes[:12]) + (", ..." * (len(planes) > 12))


def split_name(name: FileName) -> tuple[Path, str | None]:
    """An existing file's path, and what stood in square brackets after it."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"expected the name of a file, not a {type(name).__name__}")
    path, extension = Path(name).expanduser(), None
    match = re.fullmatch(r"(.+?)\[([^/]*)\]", os.fspath(name))
    if match and not path.exists():
        path, extension = Path(match[1]).expanduser(), match[2].strip()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}; check its name and folder")
    return path, extension


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The file's bytes as a stream, decompressed if need be."""
    with path.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        openers = [opener for key, opener in _DECOMPRESSORS.items() if magic.startswith(key)]
        if not openers:
            yield stream
            return
        try:
            with openers[0](stream) as decompressed:
                yield decompressed
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as problem:
            raise OSError(f"{path} is damaged or cut short ({problem}); fetch it again") from None


def first_bytes(path: Path) -> bytes:
    """Enough of a file's start to tell its format."""
    with open_bytes(path) as stream:
        return stream.read(8)


@contextmanager
def open_file(name: FileName) -> Iterator[OpenFile]:
    """Open a FITS or .npy file, checking that it holds all that its headers claim."""
    path, extension = split_name(name)
    start = first_bytes(path)
    if start.startswith(b"\x93NUMPY"):
        if extension is not None:
            raise ValueError(f"{path.name} is a .npy file, which has no extensions; drop the [...]")
        yield OpenFile(path, [_npy_plane(path)])
        return
    if not start.startswith(b"SIMPLE"):
        kind = "neither a FITS nor a .npy file" if start else "empty"
        raise OSError(f"{path} is {kind}; save the image as FITS")

    with ExitStack() as stack:
        hdus = _open_fits(path, stack)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fits.verify.VerifyWarning)
            planes = [_fits_plane(path, index, hdu) for index, hdu in enumerate(hdus)]
            chosen = None if extension is None else _find_hdu(path, hdus, extension)
        yield OpenFile(path, [plane for plane in planes if plane], hdus, chosen)


def hdu_name(hdu: Any) -> str:
    """EXTNAME in capitals; older Rubin and HSC files have only EXTTYPE."""
    return str(card(hdu.header, "EXTNAME") or card(hdu.header, "EXTTYPE") or "").strip().upper()


def _hdu_version(hdu: Any) -> int:
    version = card(hdu.header, "EXTVER")
    return version if isinstance(version, int) else 1


def _open_fits(path: Path, stack: ExitStack) -> fits.HDUList:
    # astropy takes the end of a broken gzip stream for the end of the file, which would
    # drop the last extensions unnoticed. Seeking to the end checks the stream.
    with open_bytes(path) as stream:
        size = stream.seek(0, os.SEEK_END)
    end = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # non-standard cards; the length is checked below
        try:
            stream = stack.enter_context(path.open("rb"))  # closed even if astropy fails
            hdus = stack.enter_context(
                fits.open(stream, memmap=False, do_not_scale_image_data=True)
            )
            for hdu in hdus:
                _mend_header(hdu)
                place = hdu.fileinfo()
                end = place["datLoc"] + place["datSpan"]
                if end - size >= _FITS_BLOCK:  # only the last block's padding may be missing
                    break
        except Exception as problem:  # what astropy raises depends on the card that is wrong
            raise OSError(
                f"{path} has a damaged FITS header ({_first_line(problem)}); fetch it again"
            ) from None
    if end - size >= _FITS_BLOCK:
        raise OSError(
            f"{path} is cut short or its header is wrong: the header claims {end:,} bytes, "
            f"but the file holds {size:,}; fetch it again"
        )
    if size > end:
        with open_bytes(path) as stream:
            stream.seek(end)
            if stream.read(8) == b"XTENSION":
                warnings.warn(
                    f"{path} is damaged or cut short after HDU {len(hdus) - 1}, so a noise map "
                    "or mask may be missing; fetch it again",
                    InputWarning,
                    stacklevel=2,
                )
    return hdus


def _mend_header(hdu: Any) -> None:
    """Turn values that cannot be parsed into text, and refuse sizes that make no sense."""
    for each in hdu.header.cards:
        each.verify("silentfix+ignore")
    # After a negative size astropy would go back in the file, and read in circles.
    sizes = [hdu.fileinfo()["datSpan"], *(hdu.shape if hdu.is_image else ())]
    if not all(type(size) is int and size >= 0 for size in sizes):
        raise ValueError("a size is not a whole, positive number")
    if hdu.is_image and hdu.header["BITPIX"] not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"BITPIX is {hdu.header['BITPIX']}")


def is_table(hdu: Any) -> bool:
    """Whether the HDU is a table, and not an image compressed into one."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU)


def _first_line(problem: Exception) -> str:
    return (str(problem).strip() or type(problem).__name__).splitlines()[0]


def _find_hdu(path: Path, hdus: fits.HDUList, extension: str) -> int:
    if ":" in extension or "*" in extension:
        raise ValueError(
            f"image sections such as [{extension}] are not supported; read the whole image, "
            "and give the galaxy's position"
        )
    name, _, version = (part.strip(" '\"").upper() for part in extension.partition(","))
    if name == "PRIMARY":
        return 0
    if name.isdecimal() and not version:
        found = [int(name)] if int(name) < len(hdus) else []
    else:
        found = [
            index
            for index, hdu in enumerate(hdus)
            if hdu_name(hdu) == name and version in ("", str(_hdu_version(hdu)))
        ]
    if len(found) == 1:
        return found[0]
    listing = ", ".join(
        f"[{index}] {hdu_name(hdus[index])}".strip() for index in (found or range(len(hdus)))[:12]
    )
    cause = "several extensions" if found else "no extension"
    raise ValueError(f"{path.name} has {cause} [{extension}]; choose by number from {listing}")


def _fits_plane(path: Path, index: int, hdu: Any) -> Plane | None:
    if not hdu.is_image or len(hdu.shape) < 2 or 0 in hdu.shape:
        return None
    load = partial(_read_hdu, hdu, f"{path.name}[{index}]")
    return Plane(index, hdu_name(hdu), _hdu_version(hdu), hdu.shape, hdu.header.copy(), path, load)


def _read_hdu(hdu: Any, label: str) -> Array:
    scale, zero, blank = (card(hdu.header, key) for key in ("BSCALE", "BZERO", "BLANK"))
    scale, zero = 1 if scale is None else scale, zero or 0
    if isinstance(scale, str) or isinstance(zero, str) or scale == 0:
        raise ValueError(f"{label} has BSCALE = {scale!r} and BZERO = {zero!r}; mend its header")
    # Decompressing and scaling each hold two copies for a moment.
    pixel_bytes = abs(hdu.header["BITPIX"]) // 8
    if (scale, zero, blank) != (1, 0, None):
        pixel_bytes += 8
    elif isinstance(hdu, fits.CompImageHDU) or hdu.fileinfo()["file"].compression:
        pixel_bytes *= 2
    _require_memory_for(hdu.shape, pixel_bytes, label)
    return _to_physical(_native(read_hdu_data(hdu, label)), scale, zero, blank)


def read_hdu_data(hdu: Any, label: str) -> Any:
    """An HDU's image or table as it is stored."""
    if not hdu.is_image:
        require_memory(2 * hdu.size, f"the table in {label}", "save fewer rows or columns")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            if (data := hdu.data) is None:
                raise ValueError("it holds no data")
        except Exception as problem:  # each decompressor has its own kind
            raise OSError(
                f"{label} is damaged or cut short ({_first_line(problem)}); fetch it again"
            ) from None
    if hdu.is_image:
        del hdu.data  # the array is ours now, and is changed in place
    return data


def _require_memory_for(shape: tuple[int, ...], pixel_bytes: int, label: str) -> None:
    sizes = " x ".join(map(str, shape[::-1]))
    n_bytes = math.prod(shape) * (pixel_bytes + _MASK_BYTES)
    require_memory(n_bytes, f"{label}, of {sizes} pixels,", _CUT_OUT)


def _native(values: Array) -> Array:
    if not values.flags.writeable:
        return values.astype(values.dtype.newbyteorder("="))
    if values.dtype.isnative:
        return values
    return values.byteswap(inplace=True).view(values.dtype.newbyteorder("="))


def _to_physical(raw: Array, scale: float, zero: float, blank: Any) -> Array:
    """Apply BSCALE, BZERO and BLANK; astropy ignores BLANK in unsigned images."""
    undefined = raw == blank if raw.dtype.kind in "iu" and isinstance(blank, int) else None
    if undefined is None or not undefined.any():
        undefined = None
        if (scale, zero) == (1, 0):
            return raw
        if scale == 1 and raw.dtype.kind == "i" and zero == 2 ** (8 * raw.itemsize - 1):
            unsigned = raw.view(f"u{raw.itemsize}")
            unsigned ^= unsigned.dtype.type(int(zero))
            return unsigned
    # Single precision only where it resolves the stored steps many times over.
    single = raw.dtype == np.float32 or (raw.itemsize <= 2 and abs(zero / scale) <= 2**17)
    values: Array = raw.astype(np.float32 if single else np.float64, copy=False)
    values *= scale
    values += zero
    if undefined is not None:
        values[undefined] = np.nan
    return values


def _npy_plane(path: Path) -> Plane:
    npy = np.lib.format
    with open_bytes(path) as stream:
        try:
            old = npy.read_magic(stream) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                stream
            )
        except ValueError as problem:
            raise OSError(f"{path} is damaged ({_first_line(problem)}); save it again") from None
        needed = stream.tell() + math.prod(shape) * dtype.itemsize
        size = stream.seek(0, os.SEEK_END)
    if dtype.kind not in "fiub" or 0 in shape:
        raise ValueError(
            f"{path.name} holds an array of type {dtype} and shape {shape}; "
            "save a 2-D array of real numbers"
        )
    if needed > size:
        raise OSError(
            f"{path} is cut short or its header is wrong: the header claims {needed:,} bytes, "
            f"but the file holds {size:,}; save it again"
        )

    def load() -> Array:
        _require_memory_for(shape, dtype.itemsize, path.name)
        with open_bytes(path) as stream:
            return _native(npy.read_array(stream, allow_pickle=False))

    return Plane(0, "", 1, shape, fits.Header(), path, load)
