"""The options that add images in other bands, shared by ``sersiclets fit`` and ``catalog``."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..imaging.psf import PSF
from ..io.images import open_image
from ..io.psfs import read_psf
from ..pipeline.bands.band import Band


def _number_or_text(text: str) -> float | str:
    try:
        return text if Path(text).is_file() else float(text)
    except ValueError:
        return text


# The keys of --add-band: arguments of read_image; and those of read_psf and Band.
_OF_IMAGE: dict[str, Callable[[str], float | str]] = {
    "error": _number_or_text,
    **dict.fromkeys(("variance", "weight", "mask", "flags", "bad_bits"), str),
    **dict.fromkeys(("zeropoint", "pixel_scale"), float),
}
_KEYS: dict[str, Callable[[str], Any]] = _OF_IMAGE | {"psf": str, "sky": _number_or_text}
_KEYS |= dict.fromkeys(("oversampling", "psf_fwhm", "psf_error"), float)
_KEYS |= dict.fromkeys(("gain", "read_noise", "subtracted_sky"), float)


def add_band_options(parser: argparse.ArgumentParser) -> None:
    """Add ``--add-band``, ``--band`` and ``--forced``."""
    add = parser.add_argument_group("bands").add_argument
    add(
        "--add-band",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME IMAGE", "KEY=VALUE"),
        help=f"another image of the same place; repeat it for more. Keys: {', '.join(_KEYS)}",
    )
    add("--band", default="ref", metavar="NAME", help="the band of the main image (default: ref)")
    add("--forced", action="store_true", help="take the geometry from the main image alone")


def _options(words: list[str]) -> dict[str, Any]:
    if len(words) < 2:
        raise ValueError("--add-band needs a name and an image, as in: g g.fits psf=g_psf.fits")
    options = {}
    for word in words[2:]:
        key, _, value = word.partition("=")
        key = key.replace("-", "_")
        try:
            options[key] = _KEYS[key](value)
        except (KeyError, ValueError):
            raise ValueError(
                f"--add-band cannot use {word!r}; give KEY=VALUE, with {', '.join(_KEYS)}"
            ) from None
    if {"psf", "psf_fwhm"} <= options.keys():
        raise ValueError(f"band {words[0]} has both psf and psf_fwhm; keep one")
    return options


def band_files(args: argparse.Namespace) -> list[str]:
    """What may be names of files among the options; no output may replace them."""
    values = [value for words in args.add_band for value in (*_options(words).values(), words[1])]
    return [value for value in values if isinstance(value, str)]


def _band(words: list[str], reads: bool) -> Band:
    options = _options(words)
    image = open_image(words[1], **{key: options.pop(key) for key in _OF_IMAGE if key in options})
    if "psf_fwhm" in options:
        options["psf"] = PSF.from_fwhm(options.pop("psf_fwhm"))
    elif options.get("psf", "stars") != "stars":
        options["psf"] = read_psf(options["psf"], oversampling=options.pop("oversampling", None))
    if isinstance(sky := options.get("sky"), str) and sky not in ("fit", "plane"):
        options["sky"] = open_image(sky).read().data if reads else open_image(sky)
    return Band(image.read() if reads else image, **options)


def given_bands(args: argparse.Namespace, reads: bool = True) -> dict[str, list[Band]]:
    """The added images by their band's name: read, or only opened for a stamp to be cut."""
    bands: dict[str, list[Band]] = {}
    for words in args.add_band:
        bands.setdefault(words[0], []).append(_band(words, reads))
    return bands
