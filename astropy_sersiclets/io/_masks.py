"""From masks, bit flags and segmentation maps to the pixels to ignore."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from astropy_sersiclets._headers import card
from astropy_sersiclets._types import Array
from astropy_sersiclets.exceptions import InputWarning
from astropy_sersiclets.io._files import Plane

BadBits = int | str | Iterable[int | str]

_ALL_BITS = 2**64 - 1
# Rubin and HSC mask planes that mean that a pixel's value is not a measurement.
_BAD_PLANES = ("BAD", "SAT", "INTRP", "CR", "EDGE", "NO_DATA", "UNMASKEDNAN")
_JWST_FLAGS = {"DO_NOT_USE": 1, "SATURATED": 2, "JUMP_DET": 4, "DROPOUT": 8, "OUTLIER": 16}
_HST_SOURCE, _HST_SIGNAL_IN_ZERO_READ = 1024, 2048


def named_bits(header: Any) -> dict[str, int]:
    """The values of the flags that a Rubin or HSC mask names in its MP_ cards."""
    bits = {key[3:].upper(): card(header, key) for key in header if key.upper().startswith("MP_")}
    return {name: 1 << bit for name, bit in bits.items() if isinstance(bit, int) and 0 <= bit < 64}


def as_integers(values: Array, plane: Plane) -> tuple[Array, Array | None]:
    """The map as integers, and where it is undefined."""
    if values.dtype.kind != "f":
        return (values.view(np.uint8) if values.dtype.kind == "b" else values), None
    undefined = ~np.isfinite(values)
    values[undefined] = 0
    if (values != np.rint(values)).any():
        raise ValueError(
            f"{plane} holds fractions, so it is neither a mask nor a segmentation map; "
            "if it holds weights, give it as weight (--weight)"
        )
    wide = max(-values.min(), values.max()) >= 2**31
    return values.astype(np.int64 if wide else np.int32), undefined


def flagged(
    flags: Array, plane: Plane, image_header: Any, bad_bits: BadBits | None, notes: list[str]
) -> Array:
    """The pixels that have a bad bit set."""
    names = named_bits(plane.header)
    default = sum({names[name] for name in _BAD_PLANES if name in names}) if names else _ALL_BITS
    if plane.name == "DQ" and not names:
        names, default = _space_telescope_flags(image_header)
    bad = default if bad_bits is None else _parse_bits(bad_bits, names)

    flags = flags.view(f"u{flags.itemsize}")
    present = int(np.bitwise_or.reduce(flags, axis=None))
    result = (flags & flags.dtype.type(bad & present)) != 0
    count = np.count_nonzero(result)
    note = f"Flags from {plane}: {count} pixels are bad"
    if bad & present:
        note += f" ({_list_bits(bad & present, names)})"
    if present & ~bad:
        note += f"; pixels with only {_list_bits(present & ~bad, names)} are used"
    notes.append(f"{note}.")
    if bad_bits is None and count > result.size / 2 and present & (present - 1):
        warnings.warn(
            f"the flags in {plane} rule out {count / result.size:.0%} of the pixels; "
            f"choose among {_list_bits(present, names)} with bad_bits (--bad-bits)",
            InputWarning,
            stacklevel=2,
        )
    return result


def _space_telescope_flags(header: Any) -> tuple[dict[str, int], int]:
    """The names of the DQ flags, and the bad ones. Some mark a source rather than a fault."""
    telescope, instrument, detector = (
        str(card(header, key)).strip().upper() for key in ("TELESCOP", "INSTRUME", "DETECTOR")
    )
    if telescope == "JWST":
        return _JWST_FLAGS, _JWST_FLAGS["DO_NOT_USE"]
    if instrument == "NICMOS":
        return {}, _ALL_BITS ^ (_HST_SOURCE | _HST_SIGNAL_IN_ZERO_READ)
    if (instrument, detector) == ("WFC3", "IR"):
        return {}, _ALL_BITS ^ _HST_SIGNAL_IN_ZERO_READ
    return {}, _ALL_BITS


def _parse_bits(bad_bits: BadBits, names: dict[str, int]) -> int:
    if isinstance(bad_bits, Iterable) and not isinstance(bad_bits, str):
        bad_bits = ",".join(map(str, bad_bits))
    text = str(bad_bits).strip().upper()
    known = {"ALL": _ALL_BITS, "NONE": 0} | names
    bits = 0
    for word in re.findall(r"[^\s,+|()]+", text.removeprefix("~")):
        if word not in known and not word.isdecimal():
            raise ValueError(
                f"bad_bits (--bad-bits) has the unknown flag {word!r}; "
                f"give values such as 4,16, or names from {', '.join(known)}"
            )
        bits |= known[word] if word in known else int(word)
    return _ALL_BITS & (~bits if text.startswith("~") else bits)


def _list_bits(bits: int, names: dict[str, int]) -> str:
    by_value = {value: name for name, value in names.items()}
    values = (1 << bit for bit in range(64) if bits >> bit & 1)
    return ", ".join(by_value.get(value, str(value)) for value in values)


def check_target_is_open(values: Array, plane: Plane, position: tuple[float, float]) -> None:
    """Object to a mask that covers the target, as a segmentation map would."""
    x, y = (round(coordinate) for coordinate in position)
    core = values[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3]
    if not core.all():
        return
    message = (
        f"the mask {plane} covers the target at ({x}, {y}); if it is a segmentation map, "
        "give it as segmentation (--segmentation)"
    )
    if ((values != 0) & (values != core[0, 0])).any():
        raise ValueError(
            f"{message}, and if it holds bit flags, name the bad ones in bad_bits "
            "(--bad-bits), or 'all'"
        )
    if np.count_nonzero(values) <= values.size / 2:  # above that, check_mask speaks
        warnings.warn(message, InputWarning, stacklevel=2)


def other_segments(
    labels: Array,
    plane: Plane,
    segment: int | None,
    position: tuple[float, float],
    notes: list[str],
) -> Array:
    """The pixels of every segment but the target's."""
    if segment is None:
        segment = _nearest_segment(labels, plane, position)
    elif segment == 0 or not (labels == segment).any():
        raise ValueError(f"{plane} has no segment {segment}; its labels go up to {labels.max()}")
    others = (labels != 0) & (labels != segment)
    notes.append(
        f"Segmentation from {plane}: the target is segment {segment}, and "
        f"{np.count_nonzero(others)} pixels of other segments are masked."
    )
    return others


def _nearest_segment(labels: Array, plane: Plane, position: tuple[float, float]) -> int:
    x, y = (round(coordinate) for coordinate in position)
    for reach in (8, 128, max(labels.shape)):
        top, left = max(y - reach, 0), max(x - reach, 0)
        rows, columns = np.nonzero(labels[top : y + reach + 1, left : x + reach + 1])
        distances = np.hypot(rows + top - position[1], columns + left - position[0])
        if distances.size and (distances.min() <= reach or reach == max(labels.shape)):
            nearest = distances.argmin()
            return int(labels[rows[nearest] + top, columns[nearest] + left])
    raise ValueError(f"the segmentation map {plane} has no segments; leave it out")
