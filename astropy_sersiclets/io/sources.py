"""Lists of sources: labels with pixel or sky positions."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from astropy import units as u

from astropy_sersiclets._limits import require_memory
from astropy_sersiclets._types import Array
from astropy_sersiclets.io import _text_tables as text_tables
from astropy_sersiclets.io._files import (
    FileName,
    first_bytes,
    hdu_name,
    is_table,
    open_bytes,
    open_file,
    split_name,
)

if TYPE_CHECKING:
    from astropy.table import QTable

__all__ = ["read_sources"]

# Names as _key gives them, the preferred first.
_SEXTRACTOR_PIXELS = [(f"x{kind}image", f"y{kind}image") for kind in ("", "win", "model", "peak")]
_PIXELS = [
    *[(f"x{end}", f"y{end}") for end in ("", "0", "centroid", "fit", "pix", "pixel", "pos", "c")],
    *[("xcenter", "ycenter"), ("xcentre", "ycentre")],
    *_SEXTRACTOR_PIXELS,
]
_SKY = [
    *[
        (f"ra{end}", f"de{c}{end}")
        for end in ("", "j2000", "2000", "icrs", "deg")
        for c in ("c", "")
    ],
    *[("rahms", "decdms"), ("ra", "decl"), ("rightascension", "declination")],
    *[(f"alpha{kind}j2000", f"delta{kind}j2000") for kind in ("", "win", "model", "peak")],
]
_LABELS = ("label", "id", "number", "sourceid", "objectid", "objid", "name", "object")
_UNIT_WORDS = {
    u.deg: ("deg", "degree", "degrees", "d", "°", "dms", "d:m:s"),
    u.hourangle: ("h", "hr", "hour", "hours", "hourangle", "hms", "h:m:s"),
    u.rad: ("rad", "radian", "radians"),
    u.pix: ("pix", "px", "pixel", "pixels"),
    u.arcsec: ("arcsec",),
    u.arcmin: ("arcmin",),
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in words}
_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d+)\s*([hd°o: ])\s*(\d+(?:\.\d*)?)"
    r"(?:\s*[m′'’: ]\s*(\d+(?:\.\d*)?)\s*(?:s|′′|''|\"|”)?|\s*[m′'’]?)"
)


@dataclass
class _Source:
    """A table as its file holds it."""

    name: str
    columns: dict[str, Any]
    lines: Sequence[int] | None = None
    delimiter: str = ","
    guessed_encoding: bool = False
    skipped: Sequence[int] = ()

    def place(self, row: int) -> str:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.name}, {where}"


def read_sources(
    path: FileName,
    *,
    pixel_columns: tuple[str, str] | None = None,
    sky_columns: tuple[str, str] | None = None,
    label_column: str | None = None,
    origin: Literal[0, 1] | None = None,
    ra_unit: str | u.UnitBase | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> "QTable":
    """Read a list of sources.

    Columns are recognised by their usual names in any letter case; see :ref:`inputs`.

    Parameters
    ----------
    path : str or path-like
        A FITS table, an ECSV file, a SExtractor catalogue, or text with a line of column
        names and commas, semicolons, tabs, bars or spaces between the values.
    pixel_columns, sky_columns : (str, str), optional
        The names of x and y, or of right ascension and declination, if they are not
        recognised. Only the positions that are named are then read.
    label_column : str, optional
        The name of the column of labels. If there is none, rows are numbered from 1.
    origin : {0, 1}, optional
        The coordinate of the first pixel's centre in the file. The default is 1 for
        SExtractor's columns, such as ``X_IMAGE``, and 0 for all others.
    ra_unit : str or `~astropy.units.Unit`, optional
        ``"deg"`` or ``"hourangle"``. By default it is the unit that the file gives, or else
        degrees for decimal values and hours for sexagesimal ones.
    decimal : {".", ","}, optional
        The decimal mark, for files in which values such as ``1,234`` leave it open.
    encoding : str, optional
        The code page of text that is not Unicode, such as ``"cp1252"``.

    Returns
    -------
    `~astropy.table.QTable`
        ``label`` (integers or text), with ``x`` and ``y`` (0-based pixels), or ``sky``
        (a `~astropy.coordinates.SkyCoord`, ICRS unless the file holds its own frame), or
        both. ``meta["notes"]`` says which columns were read, and how.
    """
    from astropy.table import QTable

    if origin not in (None, 0, 1):
        raise ValueError(f"origin is {origin!r}, but must be 0 or 1")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}, but must be '.' or ','")
    if ra_unit is not None and _UNITS.get(str(ra_unit)) not in (u.deg, u.hourangle, u.rad):
        raise ValueError(f"ra_unit is {ra_unit!r}, but must be 'deg', 'hourangle' or 'rad'")
    pixel_names, sky_names = _PIXELS, _SKY
    named = pixel_columns is not None or sky_columns is not None
    if named:
        pixel_names, sky_names = _wanted(pixel_columns), _wanted(sky_columns)

    source = _load(path, encoding, pixel_names + sky_names)
    pixels, sky = _find_pair(source, pixel_names), _find_pair(source, sky_names)
    stored = [name for name, column in source.columns.items() if hasattr(column, "frame")]
    missing = (pixel_columns and not pixels) or (sky_columns and not sky)
    if missing or not (pixels or sky or stored):
        raise _no_positions(source.name, f"its columns are {', '.join(list(source.columns)[:30])}")
    if not len(next(iter(source.columns.values()))):
        raise ValueError(f"{source.name} lists no sources")

    notes: list[str] = []
    table = QTable({"label": _labels(source, label_column, notes)})
    if pixels:
        table["x"], table["y"] = _pixel_positions(source, pixels, origin, decimal, notes)
    if sky:
        table["sky"] = _sky_positions(source, sky, _UNITS.get(str(ra_unit)), decimal, notes)
    elif stored and not named:
        table["sky"] = source.columns[stored[0]]
        notes.append(f"Sky positions from {stored[0]}.")
    if skipped := source.skipped:
        notes.append(f"Comments or totals skipped: {len(skipped)}, the first on line {skipped[0]}.")
    table.meta["notes"] = notes
    return table


def _key(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", text_tables.plain(name)).lower())


def _wanted(names: tuple[str, str] | None) -> list[tuple[str, str]]:
    if names is None:
        return []
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"give two column names, such as ('x', 'y'), not {names!r}")
    return [(_key(names[0]), _key(names[1]))]


def _no_positions(name: str, finding: str) -> ValueError:
    return ValueError(
        f"{name} has no columns of positions that are recognised ({finding}); call them x and y "
        "or ra and dec, or name them in pixel_columns or sky_columns"
    )


def _load(name: FileName, encoding: str | None, pairs: list[tuple[str, str]]) -> _Source:
    path, extension = split_name(name)
    start = first_bytes(path)
    if start.startswith(b"SIMPLE"):
        return _load_fits(name)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path.name} is a workbook or an archive; save the sheet as CSV")
    if extension is not None:
        raise ValueError(f"{path.name} is not a FITS file, so has no extensions; drop the [...]")
    with open_bytes(path) as stream:
        # Python's strings take up many times the room of the text.
        require_memory(15 * stream.seek(0, 2), f"the list {path.name}", "save it as a FITS table")
        stream.seek(0)
        text, guessed = text_tables.decode(stream.read(), encoding, path.name)

    if not text.strip():
        raise ValueError(f"{path.name} is empty, so it lists no sources")
    lines = text.strip().split("\n")
    if lines[0].startswith("# %ECSV"):
        source = _load_with_astropy(path, lines, "ascii.ecsv")
    elif re.search(r"^#\s+1 [A-Z]\w*.*\n#\s+\d+ [A-Z]", text[:5000], re.MULTILINE):
        source = _load_with_astropy(path, lines, "ascii.sextractor")
    else:
        source = _load_delimited(path.name, text, pairs)
    source.guessed_encoding = guessed
    return source


def _load_fits(name: FileName) -> _Source:
    with open_file(name) as file:
        hdus = list(file.hdus) if file.chosen is None else [file.hdus[file.chosen]]
        # SExtractor's FITS_LDAC files keep the image's header in a table of its own.
        tables = [hdu for hdu in hdus if is_table(hdu) and hdu_name(hdu) != "LDAC_IMHEAD"]
        if not tables:
            raise ValueError(f"{Path(name).name} holds no table; is it an image?")
        if len(tables) > 1:
            raise ValueError(
                f"{file.path.name} holds {len(tables)} tables; choose one, as in "
                f"'{file.path.name}[{hdus.index(tables[0])}]'"
            )
        require_memory(3 * tables[0].size, f"the list {file.path.name}", "save fewer columns")
        return _load_with_astropy(file.path, tables[0], "fits")


def _load_with_astropy(path: Path, content: Any, form: str) -> _Source:
    from astropy.table import Table

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the units of columns that are not needed
        try:
            table = Table.read(content, format=form)
        except Exception as problem:  # each reader has its own kinds
            cause = str(problem).strip().partition("\n")[0]
            raise ValueError(f"{path.name} is not valid {form} ({cause}); save it again") from None
    return _Source(path.name, dict(table.columns))


def _load_delimited(name: str, text: str, pairs: list[tuple[str, str]]) -> _Source:
    def position_columns(cells: list[str]) -> list[int]:
        keys = [_key(cell) for cell in cells]
        return [keys.index(key) for pair in pairs if set(pair) <= set(keys) for key in pair]

    table = text_tables.split_table(text, lambda cells: bool(position_columns(cells)), name)
    if table is None:
        first = text.strip().partition("\n")[0][:60]
        raise _no_positions(name, f"its first line is {first!r}")
    header, rows, lines = table.header, table.rows, table.lines
    if rows and all(rows[0][i].lower().strip("[]()") in _UNITS for i in position_columns(header)):
        header = [
            f"{title} [{unit.strip('[]()')}]" for title, unit in zip(header, rows[0], strict=True)
        ]
        rows, lines = rows[1:], lines[1:]
    columns: dict[str, Any] = {}
    for index, title in enumerate(header):
        title += " " * index * (title in columns)  # keeps a repeated name, to be refused if used
        columns[title] = np.array([row[index] for row in rows], dtype=object)
    return _Source(name, columns, lines, table.delimiter, skipped=table.skipped)


def _find_column(source: _Source, key: str) -> str | None:
    found = [name for name in source.columns if _key(name) == key]
    if len(found) > 1:
        raise ValueError(
            f"{source.name} has both {found[0]!r} and {found[1].strip()!r}; rename one"
        )
    return found[0] if found else None


def _find_pair(source: _Source, pairs: list[tuple[str, str]]) -> tuple[str, str] | None:
    for keys in pairs:
        first, second = (_find_column(source, key) for key in keys)
        if first and second:
            return first, second
    return None


def _unit(source: _Source, name: str) -> Any:
    """The unit of a column, or that in its name, as in "RA (deg)"."""
    unit = getattr(source.columns[name], "unit", None)
    words = [str(unit), *_BRACKETS.findall(name)]
    known = (_UNITS.get(word.strip().lower()) for word in words)
    return next((unit for unit in known if unit is not None), unit or None)


def _is_text(column: Any) -> bool:
    return column.dtype.kind in "OSU"


def _texts(column: Any) -> list[str]:
    cells = np.ma.filled(column, "").tolist()
    return [
        (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)) for cell in cells
    ]


def _labels(source: _Source, name: str | None, notes: list[str]) -> Array:
    keys = _LABELS if name is None else [_key(name)]
    found = next(filter(None, (_find_column(source, key) for key in keys)), None)
    if found is None:
        if name is not None:
            raise ValueError(f"{source.name} has no column {name!r}; check label_column")
        notes.append("The sources are numbered from 1.")
        return np.arange(1, len(next(iter(source.columns.values()))) + 1)
    column = source.columns[found]
    if not _is_text(column):
        column = np.ma.asarray(column).astype(str)
    cells = [cell.strip() for cell in _texts(column)]
    rows: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if source.guessed_encoding and not cell.isascii():
            raise ValueError(
                f"{source.place(row)}: the label {cell!r} is not UTF-8; save the file as UTF-8, "
                "or give its encoding, such as 'cp1252'"
            )
        if not cell or rows.setdefault(cell, row) != row:
            fault = f"{cell!r} is repeated" if cell else "is empty"
            raise ValueError(
                f"{source.place(row)}: the label {fault} in {found}; give each source a label "
                "of its own, or choose another label_column"
            )
    notes.append(f"Labels from {found}.")
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,18})(\.0)?", cell) for cell in cells):
        numbers = [int(cell.removesuffix(".0")) for cell in cells]
        if max(map(abs, numbers)) < 2**63:
            return np.array(numbers, dtype=np.int64)
    return np.array(cells)


def _decimal_mark(source: _Source, names: tuple[str, str], large: bool) -> str:
    columns = [source.columns[name] for name in names]
    cells = [text_tables.plain(cell) for c in columns if _is_text(c) for cell in _texts(c)]
    mark = text_tables.decimal_mark(cells, source.delimiter, large)
    if mark is None:
        examples = (next((cell for cell in cells if sign in cell), None) for sign in ",.")
        raise ValueError(
            f"{source.name}: values such as {' and '.join(map(repr, filter(None, examples)))} "
            f"in {' and '.join(names)} leave the decimal mark open; give decimal=',' or '.'"
        )
    return mark


def _numbers(source: _Source, name: str, parse: Callable[[str], float]) -> Array:
    column = source.columns[name]
    if column.ndim != 1:
        raise ValueError(f"{source.name}: {name} holds several values in each row; keep one")
    if _is_text(column):
        values = np.full(len(column), np.nan)
        for row, cell in enumerate(_texts(column)):
            try:
                values[row] = parse(text_tables.plain(cell)) if cell.strip() else np.nan
            except ValueError as problem:
                raise ValueError(
                    f"{source.place(row)}: {cell!r} in {name} {problem}; mend or remove the row"
                ) from None
    else:
        values = np.where(np.ma.getmaskarray(column), np.nan, np.asarray(column, dtype=float))
    _refuse(source, ~np.isfinite(values), f"{name} has no value; fill it in, or remove the row")
    return values


def _refuse(source: _Source, wrong: Array, message: str) -> None:
    if wrong.any():
        raise ValueError(f"{source.place(int(wrong.argmax()))}: {message}")


def _pixel_positions(
    source: _Source,
    names: tuple[str, str],
    origin: int | None,
    decimal: str | None,
    notes: list[str],
) -> tuple[Array, Array]:
    unit = _unit(source, names[0])
    if isinstance(unit, u.UnitBase) and unit != u.pix:
        raise ValueError(
            f"{source.name}: {names[0]} is in {unit}, not pixels; name the positions in "
            "pixel_columns or sky_columns"
        )
    if origin is None:
        origin = int(_key(names[0]).removesuffix("dbl").endswith("image"))
    mark = decimal or _decimal_mark(source, names, large=True)
    x, y = (
        _numbers(source, name, lambda cell: text_tables.to_number(cell, mark)) for name in names
    )
    notes.append(f"Pixel positions from {' and '.join(names)}, counted from {origin} in the file.")
    return x - origin, y - origin


def _sky_positions(
    source: _Source, names: tuple[str, str], ra_unit: Any, decimal: str | None, notes: list[str]
) -> Any:
    from astropy.coordinates import SkyCoord

    mark = decimal or _decimal_mark(source, names, large=False)
    ra, ra_form = _degrees(source, names[0], ra_unit, u.hourangle, mark)
    dec, _ = _degrees(source, names[1], None, u.deg, mark)
    _refuse(source, abs(dec) > 90, f"{names[1]} is beyond 90°; are the two columns swapped?")
    _refuse(
        source,
        (ra < -180) | (ra > 360),
        f"{names[0]} is out of range when read as {ra_form}; check it, or give ra_unit",
    )
    notes.append(f"Sky positions from {names[0]}, read as {ra_form}, and {names[1]}.")
    return SkyCoord(ra * u.deg, dec * u.deg)


def _degrees(
    source: _Source, name: str, unit: Any, sexagesimal_unit: Any, mark: str
) -> tuple[Array, str]:
    """A column of angles in degrees, and the units that they were taken to be in."""
    unit = unit or _unit(source, name)
    if unit is not None and not unit.is_equivalent(u.deg):
        raise ValueError(
            f"{source.name}: {name} is in {unit}, which is not an angle; mend its unit"
        )
    factors: dict[Any, float] = {}

    def in_degrees(value: Any, its_unit: Any) -> Any:
        if its_unit not in factors:
            factors[its_unit] = its_unit.to(u.deg)
        return value * factors[its_unit]

    def parse(cell: str) -> float:
        match = _SEXAGESIMAL.fullmatch(cell.lower().replace(mark, "."))
        if match is None:
            number = cell.removesuffix("°")
            if ("," if mark == "." else ".") in number:
                raise ValueError(f"does not have {mark!r} as its decimal mark")
            value = text_tables.to_number(number, mark)
            return in_degrees(value, (unit or u.deg) if number == cell else u.deg)
        sign, whole, symbol, minutes, seconds = match.groups("0")
        if float(minutes) >= 60 or float(seconds) > 60:
            raise ValueError("has over 60 minutes or seconds")
        value = int(whole) + float(minutes) / 60 + float(seconds) / 3600
        marked = u.hourangle if symbol == "h" else u.deg if symbol in "d°o" else None
        return in_degrees(-value if sign == "-" else value, marked or unit or sexagesimal_unit)

    values = _numbers(source, name, parse)
    if not _is_text(source.columns[name]):
        values = in_degrees(values, unit or u.deg)
    return values, " and ".join("hours" if used == u.hourangle else str(used) for used in factors)
