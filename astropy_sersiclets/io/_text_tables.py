"""Tables of text as spreadsheets and people save them: encodings, separators and numbers."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_ABOVE_HEADER = 2000
_SUMMARIES = ("total", "totals", "grand total", "subtotal", "sum", "mean", "average", "median")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}


def decode(content: bytes, encoding: str | None, name: str) -> tuple[str, bool]:
    """The text, and whether its code page had to be guessed."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    start = content[:200]
    if marked is None and encoding is None and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    codec = marked or encoding or "utf-8"
    try:
        text, guessed = content.decode(codec), False
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}; try 'cp1252' or 'utf-8'") from None
    except UnicodeDecodeError as problem:
        if marked or encoding:
            raise ValueError(
                f"{name} is not {codec} at byte {problem.start}; save it again as UTF-8"
            ) from None
        text, guessed = content.decode("cp1252", errors="replace"), True
    text = text.translate(_INVISIBLE).rstrip("\0")
    return re.sub(r"\r+\n?", "\n", text), guessed


@dataclass
class TextTable:
    """A header and the rows under it, with the line numbers of those kept and skipped."""

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    skipped: list[int]


def split_table(text: str, is_header: Callable[[list[str]], bool], name: str) -> TextTable | None:
    """The table under the first line that ``is_header`` accepts, with any separator."""
    lines = text.split("\n")
    found = list(_headers(lines, is_header))
    if not found:
        return None
    start, delimiter, header = found[-1]
    table = TextTable(header, [], [], delimiter, [])
    for line, cells in _rows(lines[start + 1 :], delimiter, name):
        line += start + 1
        if cells == header or not any(cell.strip("-=+:`") for cell in cells):
            continue
        if cells[0].startswith("#") or cells[0].lower().rstrip(":") in _SUMMARIES:
            table.skipped.append(line)
            continue
        if any(cells[len(header) :]) or (delimiter == " " and len(cells) < len(header)):
            raise ValueError(
                f"{name}, line {line}: {len(cells)} values stand under {len(header)} names; "
                "put quotes round values that hold the separator, and fill every column"
            )
        table.rows.append(cells + [""] * (len(header) - len(cells)))
        table.lines.append(line)
    return table


def _headers(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> Iterator[tuple[int, str, list[str]]]:
    """Lines that could be the header, up to the first row of numbers after one."""
    seen = False
    for index, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        bare = line.lstrip("#% ")
        for delimiter in _DELIMITERS:
            try:
                cells = _cells(next(_reader([bare], delimiter), []))
            except csv.Error:
                continue
            if is_header(cells):
                seen = True
                yield index, delimiter, cells
                break
        else:
            # A title such as "RA and Dec of the sample" reads like a header, too.
            if seen and bare == line.lstrip() and len(re.findall(r"\d[\d.:]*", line)) > 1:
                return


def _reader(lines: Sequence[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    stream = io.StringIO("\n".join(lines))
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True)


def _rows(lines: list[str], delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(lines, delimiter)
    try:
        for cells in reader:
            yield reader.line_num, _cells(cells)
    except csv.Error as problem:
        raise ValueError(f"{name} is not valid CSV ({problem}); check its quotes") from None


def _cells(cells: list[str]) -> list[str]:
    # ="007" is how a spreadsheet is told to leave text alone.
    return [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]


def plain(cell: str) -> str:
    """The cell with ordinary digits, spaces and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.strip().removeprefix("'")


def decimal_mark(cells: list[str], delimiter: str, large: bool) -> str | None:
    """The decimal mark of these numbers, or None if they do not settle it.

    ``large`` says that they may be over 1000, and so have their thousands marked.
    """
    certain: set[str] = set()
    doubtful: set[str] = set()
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if len(set(marks)) == 2:
            certain.add(marks[-1])
        elif marks:
            grouped = large and _GROUPED[marks[0]].fullmatch(cell)
            (doubtful if grouped else certain).add(marks[0])
    if certain or len(doubtful) != 1:
        marks_seen = certain or doubtful or {"."}
        return marks_seen.pop() if len(marks_seen) == 1 else None
    mark = doubtful.pop()
    # Semicolons are the separator where the comma is the decimal mark.
    if delimiter == ";":
        return mark if all(mark in cell for cell in cells) else None
    return "." if mark == "." else None


def to_number(cell: str, mark: str) -> float:
    """The number in a plain cell, which may have its thousands marked."""
    whole, point, fraction = cell.partition(mark)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,'’ ]\d{3})+", whole):
        whole = re.sub(r"[.,'’ ]", "", whole)
    text = whole + "." * len(point) + fraction
    if not _NUMBER.fullmatch(text) or (mark != "." and "." in whole):
        raise ValueError("is not a number")
    return float(text)
