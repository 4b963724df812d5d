"""Zero point, gain and read noise from a header. A value in doubt is left out, with a note."""

import math
import re
from typing import Any

from astropy import units as u

from astropy_sersiclets._headers import card

# By their pipelines' definitions these apply to the pixel values as they stand.
_PIXEL_ZEROPOINTS = ("PHOTZP", "MAGZERO", "MAGZP")
# These are per second at some observatories and per exposure at others.
_OTHER_ZEROPOINTS = (
    *("MAGZPT", "MAGZEROP", "MAG_ZP", "ABMAGZP", "ZPAB"),
    *("ZEROPOINT", "ZEROPOIN", "ZEROPNT", "ZEROPT", "ZPT", "ZP"),
)
_PER_SECOND = re.compile(r"/\s*s(ec(ond)?)?\b|per\s+sec|\b1\s*s(ec(ond)?)?\b", re.IGNORECASE)
_COUNTS = (u.electron, u.ct, u.adu, u.DN)
_RATES = tuple(unit / u.s for unit in _COUNTS)
_GIVE_ZEROPOINT = "give zeropoint (--zeropoint) for magnitudes"


def number(header: Any, *keys: str) -> float | None:
    """The first of these cards that holds a finite number, even as text."""
    for key in keys:
        value = card(header, key)
        try:
            if not isinstance(value, bool) and math.isfinite(float(value)):
                return float(value)
        except (TypeError, ValueError):
            continue
    return None


def _positive(header: Any, *keys: str) -> float | None:
    values = (number(header, key) for key in keys)
    return next((value for value in values if value is not None and value > 0), None)


def find_zeropoint(header: Any, unit: Any, wcs: Any, notes: list[str]) -> float | None:
    """The magnitude of a source whose pixel values sum to 1."""
    zeropoint, reason = (
        _from_unit(header, unit, wcs)
        or _from_flux_of_magnitude_zero(header)
        or _from_inverse_sensitivity(header, unit)
        or _from_named_cards(header, unit)
        or (None, "the header has none")
    )
    if zeropoint is None:
        notes.append(f"No zero point: {reason}; {_GIVE_ZEROPOINT}.")
    else:
        notes.append(f"Zero point {zeropoint:.4f}, from {reason}.")
    return zeropoint


_Finding = tuple[float | None, str] | None


def _from_unit(header: Any, unit: Any, wcs: Any) -> _Finding:
    if unit is None:
        return None
    if unit.is_equivalent(u.mgy):
        return -2.5 * math.log10(unit.to(u.mgy)), f"the unit, {unit}"
    if unit.is_equivalent(u.Jy):
        return (1 * unit).to_value(u.ABmag), f"the unit, {unit} (AB)"
    if not unit.is_equivalent(u.Jy / u.sr):
        return None
    area, source = _positive(header, "PIXAR_SR"), "PIXAR_SR"
    if wcs is not None:
        # Resampling an image often leaves the old PIXAR_SR behind.
        wcs_area = wcs.proj_plane_pixel_area().to_value(u.sr)
        if area is None or abs(wcs_area / area - 1) > 0.05:
            area, source = wcs_area, "the WCS's pixel area"
    if area is None:
        return None, f"the unit is {unit}, but the area of a pixel is unknown"
    return (area * u.sr * unit).to_value(u.ABmag), f"the unit, {unit}, and {source} (AB)"


def _from_flux_of_magnitude_zero(header: Any) -> _Finding:
    flux = _positive(header, "FLUXMAG0")
    return None if flux is None else (2.5 * math.log10(flux), "FLUXMAG0")


def _from_inverse_sensitivity(header: Any, unit: Any) -> _Finding:
    """HST: PHOTFLAM is the flux density that gives one count a second."""
    density, pivot = _positive(header, "PHOTFLAM"), _positive(header, "PHOTPLAM")
    if density is None or pivot is None:
        return None
    flux = density * u.erg / (u.s * u.cm**2 * u.AA)
    per_second = flux.to_value(u.ABmag, u.spectral_density(pivot * u.AA))
    if unit in _RATES:
        return per_second, "PHOTFLAM and PHOTPLAM (AB)"
    exposure = _positive(header, "EXPTIME")
    if exposure and unit in _COUNTS and not _drizzled_to_rate(header):
        return per_second + 2.5 * math.log10(exposure), "PHOTFLAM, PHOTPLAM and EXPTIME (AB)"
    return None, _either_way("PHOTFLAM", per_second, exposure)


def _drizzled_to_rate(header: Any) -> bool:
    """Whether drizzle says it wrote rates; a BUNIT of counts may then be right or left over."""
    return str(card(header, "D001OUUN")).strip().lower() == "cps"


def _either_way(key: str, per_second: float, exposure: float | None) -> str:
    total = f" and {per_second + 2.5 * math.log10(exposure):.4f} if not" if exposure else ""
    return (
        f"{key} gives {per_second:.4f} if the pixels are counts a second{total}, "
        "and the header does not settle which"
    )


def _from_named_cards(header: Any, unit: Any) -> _Finding:
    values = {key: number(header, key) for key in _PIXEL_ZEROPOINTS + _OTHER_ZEROPOINTS}
    # 0, 99 and -9999 stand for "not calibrated", but ESO's PHOTZP can really be 0.
    found = {
        key: value
        for key, value in values.items()
        if value is not None and (0 < value < 50 or (key, value) == ("PHOTZP", 0))
    }
    exposure = _positive(header, "EXPTIME", "EXPOSURE")
    certain = {
        key: value
        for key, value in found.items()
        if exposure in (None, 1)
        or unit in _RATES
        or (key in _PIXEL_ZEROPOINTS and not _PER_SECOND.search(header.comments[key]))
    }
    if not found:
        return None
    key, value = next(iter((certain or found).items()))
    if not certain:
        assert exposure is not None
        return None, (
            f"{key} gives {value:.4f} if it holds for the whole exposure and "
            f"{value + 2.5 * math.log10(exposure):.4f} if for one second, "
            "and the header does not settle which"
        )
    if any(abs(other - value) > 0.005 for other in certain.values()):
        return None, " and ".join(f"{key} = {certain[key]:g}" for key in certain) + " disagree"
    return value, key


def find_gain(header: Any, unit: Any, notes: list[str]) -> tuple[float | None, float | None]:
    """Electrons per unit of pixel value, and the read noise in electrons."""
    gain, source = _detector_value(header, ("GAIN", "EGAIN"), ("GAINA", "GAINB"))
    exposure = _positive(header, "EXPTIME")
    stacked = (number(header, "NCOMBINE") or 1) > 1
    if unit == u.electron / u.s and exposure:
        notes.append(f"Gain {exposure:g} electrons per unit, from the unit and EXPTIME.")
        return exposure, None
    if unit == u.electron and not _drizzled_to_rate(header):
        gain, source = 1.0, "the unit"
    if gain is None:
        return None, None
    if stacked or not (unit is None or unit in _COUNTS):
        cause = "may be a sum or a mean of NCOMBINE frames" if stacked else f"is in {unit}"
        notes.append(
            f"The gain of {gain:g} from {source} is not used, as the image {cause}; "
            "give the gain (--gain) in electrons per unit of pixel value."
        )
        return None, None
    notes.append(f"Gain {gain:g} electrons per unit, from {source}.")
    read_noise, source = _detector_value(
        header, ("RDNOISE", "READNOIS", "RON"), ("RDNOISEA", "RDNOISEB")
    )
    if read_noise is not None:
        notes.append(f"Read noise {read_noise:g} electrons, from {source}.")
    return gain, read_noise


def _detector_value(
    header: Any, keys: tuple[str, ...], amplifiers: tuple[str, str]
) -> tuple[float | None, str]:
    for key in keys:
        if value := _positive(header, key):
            return value, key
    first, second = (_positive(header, key) for key in amplifiers)
    if first and second:
        return (first + second) / 2, f"the mean of {' and '.join(amplifiers)}"
    return None, ""
