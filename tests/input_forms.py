"""One galaxy, and the forms in which a file or a Python object can hold it.

The values are whole numbers and σ is a power of two, so that every form holds them exactly.
"""

import gzip

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import (
    CCDData,
    Cutout2D,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    VarianceUncertainty,
)
from astropy.utils.masked import Masked
from astropy.wcs import WCS

SHAPE = (36, 40)
THETA = np.radians(30)


def _galaxy():
    y, x = np.indices(SHAPE) - np.array([17.3, 19.6])[:, None, None]
    along, across = x * np.cos(THETA) + y * np.sin(THETA), y * np.cos(THETA) - x * np.sin(THETA)
    light = 900 * np.exp(-np.hypot(along, across / 0.5) / 2.5)
    error = np.where(x < 5, 4.0, 8.0)
    bad = np.zeros(SHAPE, bool)
    bad[12:15, 24:26] = True
    data = np.rint(100 + light + error * np.random.default_rng(1).normal(size=SHAPE))
    data[bad] = 5000
    for array in (data, error, bad):
        array.flags.writeable = False
    return data, error, bad


DATA, ERROR, BAD = _galaxy()
DETECTED = DATA > 130
WITH_NAN = np.where(BAD, np.nan, DATA)


def sky_wcs(rotation=0.0, flip=False, scale=0.2):
    """North is ``rotation`` degrees from +y towards -x; east is left of north unless flipped."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [150.0, 40.0]
    wcs.wcs.crpix = [20.0, 18.0]
    cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    east = 1 if flip else -1
    wcs.wcs.cd = np.array([[east * cos, east * sin], [-sin, cos]]) * scale / 3600
    return wcs


def hdu(data, name=None, kind=fits.ImageHDU, **cards):
    result = kind(np.array(data))
    result.header.update(cards | ({"EXTNAME": name} if name else {}))
    return result


def save(path, *extensions, **primary_cards):
    primary = fits.PrimaryHDU()
    primary.header.update(primary_cards)
    fits.HDUList([primary, *extensions]).writeto(path)
    return str(path)


def save_plain(path, data, **cards):
    hdu(data, kind=fits.PrimaryHDU, **cards).writeto(path)
    return str(path)


def save_raw(path, stored, **cards):
    """Write these stored values under these cards, with no scaling by astropy."""
    header = fits.PrimaryHDU(stored).header
    header.update(cards)
    content = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
    path.write_bytes(header.tostring().encode() + content + bytes(-len(content) % 2880))
    return str(path)


def _with_maps(folder, path, mask=True):
    options = {"path": str(path), "error": save_plain(folder / "sigma.fits", ERROR)}
    return options | ({"mask": save_plain(folder / "mask.fits", BAD.astype("u1"))} if mask else {})


def _image(data, name="image.fits"):
    return lambda folder: _with_maps(folder, save_plain(folder / name, data))


def _raw(stored, **cards):
    return lambda folder: _with_maps(
        folder, save_raw(folder / "image.fits", stored, **cards), mask="BLANK" not in cards
    )


def _layout(*planes, suffix="", **cards):
    return lambda folder: {
        "path": save(folder / "image.fits", *(plane.copy() for plane in planes), **cards) + suffix
    }


def _maps(options=None, **arrays):
    def write(folder):
        arrays["path"] = DATA
        files = {name: save_plain(folder / f"{name}.fits", data) for name, data in arrays.items()}
        return files | (options or {})

    return write


def _tiled(data, **options):
    return lambda folder: _with_maps(
        folder, save(folder / "image.fits.fz", fits.CompImageHDU(data, **options))
    )


def _gzip_under_a_plain_name(folder):
    options = _image(DATA)(folder)
    path = folder / "image.fits"
    path.write_bytes(gzip.compress(path.read_bytes()))
    return options


def _nonstandard_cards(folder):
    path = folder / "image.fits"
    save_plain(path, DATA, CARD1=1, CARD2=2, CARD3=3, CARD4=4, **dict(sky_wcs().to_header()))
    content = path.read_bytes()
    cards = [b"exptime = 1.0d2", b"GAIN    = 2.5.1 e/ADU", b"OBSERVER= 'M\xfcller", b"BAD KEY!= x"]
    for number, card in enumerate(cards, 1):
        start = content.index(b"CARD%d" % number)
        content = content[:start] + card.ljust(80) + content[start + 80 :]
    path.write_bytes(content.rstrip(b"\0") + bytes(8))  # the last block is not padded
    return _with_maps(folder, path)


def _npy(folder):
    arrays = {"path": np.asfortranarray(DATA.astype(">f4")), "error": ERROR, "mask": BAD}
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    return {name: str(folder / f"{name}.npy") for name in arrays}


def _ccddata(uncertainty):
    def write(folder):
        CCDData(DATA, unit="adu", uncertainty=uncertainty, mask=BAD).write(folder / "ccd.fits")
        return {"path": str(folder / "ccd.fits")}

    return write


_DQ = (BAD * 16).astype("i2")
_RUBIN = {"MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5, "HIERARCH MP_CLIPPED": 15}
_RUBIN_MASK = (2 * BAD + 32 * DETECTED + 2**15 * (DATA > 500)).astype("u2")
_CHIP_1 = [hdu(DATA[::-1], "SCI", EXTVER=1), hdu(2 * ERROR, "ERR"), hdu(_DQ[::-1], "DQ")]
_CHIP_2 = [hdu(DATA, "SCI", EXTVER=2), hdu(ERROR, "ERR", EXTVER=2), hdu(_DQ, "DQ", EXTVER=2)]
_SCI_ERR_DQ = [hdu(DATA, "SCI"), hdu(ERROR, "ERR"), hdu(_DQ, "DQ")]

# Each writes its files into a folder, and returns the arguments of read_image.
FILE_FORMS = {
    "clean": _image(DATA),
    "float32": _image(DATA.astype("f4")),
    "int16": _image(DATA.astype("i2")),
    "uint16": _image(DATA.astype("u2")),
    "uint32": _image(DATA.astype("u4")),
    "axes of length one": _image(DATA[None, None]),
    "spaces and accents": _image(DATA, "Sérsic galaxy [r].FITS"),
    "gzip": _image(DATA, "image.fits.gz"),
    "gzip under a plain name": _gzip_under_a_plain_name,
    "scaled": _raw((2 * (DATA - 1000)).astype("i2"), BSCALE=0.5, BZERO=1000),
    "blank of zero": _raw(np.where(BAD, 0, DATA).astype("i2"), BLANK=0),
    "unsigned with blank": _raw(
        np.where(BAD, 32767, DATA - 32768).astype("i2"), BZERO=32768, BLANK=32767
    ),
    "nan": lambda folder: _with_maps(folder, save_plain(folder / "a.fits", WITH_NAN), mask=False),
    "tiles of unsigned": _tiled(DATA.astype("u2")),
    "tiles of floats": _tiled(DATA.astype("f4"), compression_type="GZIP_2", quantize_level=0),
    "non-standard cards": _nonstandard_cards,
    "npy": _npy,
    "empty primary": lambda folder: _with_maps(folder, save(folder / "a.fits", hdu(DATA))),
    "SCI ERR DQ": _layout(*_SCI_ERR_DQ),
    "lower case": _layout(hdu(_DQ, "dq"), hdu(ERROR, "Err"), hdu(DATA, "sci"), suffix="[Sci]"),
    "second chip by name": _layout(*_CHIP_1, *_CHIP_2, suffix="[sci, 2]"),
    "second chip by number": _layout(*_CHIP_1, *_CHIP_2, suffix="[4]"),
    "second chip without EXTVER": _layout(*_CHIP_1, *_SCI_ERR_DQ, suffix="[4]"),
    "JWST": _layout(
        *_SCI_ERR_DQ[:2], hdu((BAD + 4 * DETECTED).astype("u4"), "DQ"), TELESCOP="JWST"
    ),
    "WFC3 IR": _layout(
        *_SCI_ERR_DQ[:2], hdu(_DQ + 2048 * DETECTED, "DQ"), INSTRUME="WFC3", DETECTOR="IR"
    ),
    "Rubin": _layout(
        hdu(DATA, "IMAGE"), hdu(_RUBIN_MASK, "MASK", **_RUBIN), hdu(ERROR**2, "VARIANCE")
    ),
    "SCI WHT": _layout(hdu(DATA, "SCI"), hdu(~BAD / ERROR**2, "WHT")),
    "SCI ERR WHT": _layout(*_SCI_ERR_DQ[:2], hdu(~BAD * 300.0, "WHT")),
    "CCDData σ": _ccddata(StdDevUncertainty(ERROR)),
    "CCDData variance": _ccddata(VarianceUncertainty(ERROR**2)),
    "CCDData inverse variance": _ccddata(InverseVariance(ERROR**-2)),
    "variance file": _maps(variance=(ERROR**2).astype("i2"), mask=BAD.astype("f4")),
    "weight file": _maps(weight=~BAD / ERROR**2),
    "inverted mask": _maps({"invert_mask": True}, error=ERROR, mask=(~BAD).astype("u1")),
    "flags file": _maps({"bad_bits": "2"}, error=ERROR, flags=_RUBIN_MASK),
    "flags as mask": _maps({"bad_bits": "~32,32768"}, error=ERROR, mask=_RUBIN_MASK),
    "segmentation": _maps(error=ERROR, segmentation=np.where(BAD, 1, 7 * (DATA > 200))),
}


def _strided(array):
    wide = np.zeros((2 * SHAPE[1], 3 * SHAPE[0]), array.dtype).T
    wide[::-3, ::2] = array
    return wide[::-3, ::2]


def _cutout(array):
    return Cutout2D(np.pad(array, 4), (23.5, 21.5), SHAPE)


# The arguments data, error and mask.
PYTHON_FORMS = {
    "clean": (DATA, ERROR, BAD),
    "big-endian float32": (DATA.astype(">f4"), ERROR.astype(">f4"), BAD.astype(">i2") * -4),
    "integers": (DATA.astype("u2"), ERROR.astype("i1"), BAD.astype("u1")),
    "strided": (_strided(DATA), _strided(ERROR), _strided(BAD)),
    "lists": (DATA.tolist(), ERROR.tolist(), BAD.tolist()),
    "axes of length one": (DATA[None, None], ERROR[None], BAD[..., None]),
    "nan": (WITH_NAN, ERROR, None),
    "infinite": (np.where(BAD, -np.inf, DATA), ERROR, None),
    "errors of zero": (DATA, ERROR * ~BAD, None),
    "masked": (np.ma.array(DATA, mask=BAD), ERROR, None),
    "masked error": (np.ma.array(DATA), np.ma.array(ERROR, mask=BAD), None),
    "masked quantity": (Masked(DATA * u.Jy, BAD), ERROR * u.Jy, None),
    "numpy-masked quantity": (np.ma.array(DATA * u.Jy, mask=BAD), ERROR, None),
    "quantities": (DATA * u.Jy, 1000 * ERROR * u.mJy, BAD),
    "CCDData": (CCDData(DATA, unit="adu", uncertainty=StdDevUncertainty(ERROR), mask=BAD),),
    "CCDData variance": (
        CCDData(DATA, unit="Jy", uncertainty=VarianceUncertainty(1e6 * ERROR**2 * u.mJy**2)),
        None,
        BAD,
    ),
    "NDData inverse variance": (NDData(DATA, uncertainty=InverseVariance(~BAD / ERROR**2)),),
    "bare uncertainty": (DATA, VarianceUncertainty(np.where(BAD, -1, ERROR**2)), None),
    "Cutout2D": (_cutout(DATA), _cutout(ERROR), _cutout(BAD)),
    "HDUs": (hdu(DATA, BUNIT="ELECTRONS/S"), hdu(ERROR), hdu(_DQ, BUNIT="UNITLESS")),
}


def assert_is_the_galaxy(frame):
    data, error, bad = frame.arrays()
    np.testing.assert_array_equal(bad, BAD)
    np.testing.assert_array_equal(data[~bad], DATA[~bad])
    np.testing.assert_allclose(error[~bad], ERROR[~bad], rtol=1e-14)


def command_line(options):
    """The arguments of read_image as those of a command."""
    words = [options["path"]]
    for name, value in options.items():
        if name != "path":
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [value])]
    return words
