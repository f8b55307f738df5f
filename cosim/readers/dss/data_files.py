"""Data files that a model names: arrays such as `mult=(file=day.csv col=2)`, and coordinates."""

from __future__ import annotations

import math
import re
import struct
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from cosim.errors import InputError, Problem
from cosim.model.dss_text import Param, split
from cosim.readers.dss.diagnostics import Diagnostics, Place, refusal, shortened
from cosim.readers.dss.files import Files
from cosim.readers.dss.syntax import is_yes, number, quoted, without_comment
from cosim.readers.dss.vocabulary import Names

Warn = Callable[[str, str], None]
Row = tuple[int, list[str]]
Coordinates = dict[str, tuple[float, float]]

_BINARY = {"sngfile": "<f", "dblfile": "<d"}
_TEXT_OPTIONS = Names("an option of (file=...)", "file column header")
_HOLD_NAMES = {"buses", "conns", "monbus", "wires", "cncables", "tscables", "state", "normal"}
_COMMENTS = ("!", "//", "#")
_NUMBER_WITH_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NEEDS_PARSING = re.compile(r"""["'(\[{!=]|//""")
_SEPARATOR = re.compile(r"[ \t]*,[ \t]*|[ \t]+")
_SET_BUS_XY = Names("a parameter of setbusxy", "bus x y")
_COORDINATES_FIX = "Give a bus name, x and y."


class ArrayFile(NamedTuple):
    form: str
    """`file` for text, else `sngfile` or `dblfile`."""
    name: str
    column: int | None = None
    header: bool = False


def source_of(value: str) -> ArrayFile | None:
    """The file that an array's value names, if it names one."""
    params = split(value) if "=" in value else []
    if not params or not (word := params[0].name):
        return None
    for form in _BINARY:
        if form.startswith(word) or word.startswith(form):
            return ArrayFile(form, params[0].value)
    if word not in ("file", "csvfile"):
        return None
    given = {p.name: p.value for p in _TEXT_OPTIONS.label(params[1:], start=1)}
    column = given.get("column")
    if column is not None and not (column.isdecimal() and len(column) < 7 and int(column) > 0):
        message = f'"{shortened(column)}" is not a column number'
        raise refusal(message, "Count columns from 1, and quote a file name that holds spaces.")
    header = is_yes(given.get("header", ""))
    return ArrayFile("file", params[0].value, int(column) if column else None, header)


class Arrays:
    def __init__(self, files: Files, diagnostics: Diagnostics) -> None:
        self._files = files
        self._diagnostics = diagnostics

    def inline(self, param: Param, place: Place) -> Param:
        """The parameter, with the content of the file it names in place of the name."""
        source = None if param.name == "expression" else source_of(param.value)
        if source is None:
            return param
        if param.name in _HOLD_NAMES or param.name.endswith("list"):
            index = (source.column or 1) - 1
            cells = [
                row[index] for row in self._cells(source, place) if any(row[index : index + 1])
            ]
            value = " ".join(quoted(cell) for cell in cells)
        elif param.name.endswith("matrix") and source.form == "file":
            table = self._cells(source, place)
            value = " | ".join(" ".join(row).replace(",", ".") for row in table)
        else:
            value = " ".join(self.numbers(source, place)[0])
        if not value or "=" in value:
            message = f'"{source.name}" holds no list for {param.name}'
            raise refusal(message, "Write one entry a line.")
        return Param(param.name, value, "[")

    def numbers(
        self, source: ArrayFile, place: Place, count: int = 1, expected: int | None = None
    ) -> list[list[str]]:
        """`count` columns, each number written with all its digits."""
        path = self._files.find(source.name, place)
        if source.form in _BINARY:
            columns = _unpack(self._files.data(path, place), source, count)
        else:
            columns = _read_columns(
                self._files.text(path, place),
                str(path),
                partial(self._diagnostics.warn, place),
                count=count,
                column=source.column,
                header=source.header,
                expected=expected,
            )
        return [list(map(repr, column)) for column in columns]

    def _cells(self, source: ArrayFile, place: Place) -> list[list[str]]:
        text = self._files.text(self._files.find(source.name, place), place)
        return [cells for _, cells in _rows(text, source.header) if cells]


def _unpack(data: bytes, source: ArrayFile, count: int) -> list[list[float]]:
    code = _BINARY[source.form]
    size = struct.calcsize(code)
    is_text = len(data) > 8 and not data.strip(b"0123456789.,+-eE \t\r\n")
    if data and len(data) % (size * count) == 0 and not is_text:
        values = [value for (value,) in struct.iter_unpack(code, data)]
        if all(map(math.isfinite, values)):
            return [values[index::count] for index in range(count)]
    message = f'"{source.name}" is not whole rows of {count} finite {size}-byte numbers'
    raise refusal(message, "Use sngfile for 4-byte numbers, dblfile for 8-byte, file for text.")


def _rows(text: str, header: bool = False) -> list[Row]:
    """The numbered rows of cells, without comments. A blank line has no cells."""
    lines = [
        (number, line.rstrip())
        for number, line in enumerate(text.rstrip().split("\n"), 1)
        if number > header and not line.lstrip().startswith(_COMMENTS)
    ]
    bare = [without_comment(line) for _, line in lines]
    has_header = len(bare) > 1 and re.search(r"[^\W\deE]", bare[0])
    cut = _cutter(bare[1:] if has_header else bare)
    cells = [(number, cut(line)) for number, line in lines]
    return [(number, row if any(row) else []) for number, row in cells]


def _cutter(lines: Sequence[str]) -> Callable[[str], list[str]]:
    """Cut as OpenDSS does, unless the file comes from a spreadsheet with decimal commas."""
    if any(";" in line for line in lines):
        return lambda line: _cut_at(";", line)
    with_comma = [line for line in lines if "," in line]
    if with_comma and all(_has_decimal_commas(line.split()) for line in with_comma):
        return lambda line: _cut_at("\t" if "\t" in line else None, line)
    return _cut_as_opendss


def _has_decimal_commas(words: Sequence[str]) -> bool:
    return len(words) > 1 and all(_NUMBER_WITH_COMMA.fullmatch(w) for w in words if "," in w)


def _cut_at(separator: str | None, line: str) -> list[str]:
    return [cell.strip(' \t"') for cell in without_comment(line).split(separator)]


def _cut_as_opendss(line: str) -> list[str]:
    if _NEEDS_PARSING.search(line):
        return [param.value.strip() for param in split(line)]
    return _SEPARATOR.split(line.strip())


def _to_number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in cell else None


def _read_columns(
    text: str,
    file: str,
    warn: Warn,
    *,
    count: int = 1,
    column: int | None = None,
    header: bool = False,
    expected: int | None = None,
) -> list[list[float]]:
    """The first `count` columns, or else the one numbered `column` from 1."""
    first = (column or 1) - 1
    if count == 1 and first == 0 and not header and (plain := _plain(text)):
        return [plain]
    wanted = range(first, first + count)
    table = _without_titles(_rows(text, header), wanted, file, warn)
    table = _without_blanks(table, expected, file, warn)
    if count == 1 and column is None:
        table = _rejoin_decimals(text, table, file)
    if column is None and any(any(cells[count:]) for _, cells in table):
        message = f'"{file}" has more columns than the {count} read from it'
        warn(message, "Choose a column with (file=... col=N), or set interval=0 for hour,value.")
    columns = [_numbers(table, index, file) for index in wanted]
    if any("," in cells[index] for _, cells in table for index in wanted):
        warn(f'the commas in "{file}" are read as decimal marks', "Save it with decimal points.")
    return columns


def _plain(text: str) -> list[float]:
    """The usual file, one number a line, read at speed."""
    try:
        values = list(map(float, text.rstrip().split("\n")))
    except ValueError:
        return []
    return values if math.isfinite(sum(values)) and "_" not in text else []


def _without_titles(table: list[Row], wanted: range, file: str, warn: Warn) -> list[Row]:
    def is_title(cells: list[str]) -> bool:
        # A first value that is missing or mistyped must not pass for a title.
        missing = {"", "nan", "na", "n/a", "#n/a", "null", "inf", "-inf", "-"}
        own = [cell.lower() for cell in cells[wanted.start : wanted.stop]]
        if not own:
            return all(_to_number(cell) is None for cell in cells)
        if all(cell in missing for cell in own):
            return False
        return not any(re.fullmatch(r"[-+.,]*\d[\w.,+-]*", cell) for cell in own)

    start = 0
    while start < len(table) and is_title(table[start][1]):
        start += 1
    if start >= len(table):
        message = f"the file has no numbers in column {wanted.start + 1}"
        raise InputError(Problem(message, "Check the file and col=.", file, "line 1"))
    if titles := [cells for _, cells in table[:start] if cells]:
        message = f'"{shortened(" ".join(titles[0]))}" in "{file}" is taken as a header'
        warn(message, "Remove the header, or write (file=... header=yes).")
    return table[start:]


def _without_blanks(table: list[Row], expected: int | None, file: str, warn: Warn) -> list[Row]:
    """A blank line may be spacing or a missing value, and guessing wrong shifts all after it."""
    filled = [row for row in table if row[1]]
    blanks = [number for number, cells in table if not cells and number < filled[-1][0]]
    double_spaced = len(filled) > 2 and all(b[0] - a[0] == 2 for a, b in pairwise(filled))
    if blanks and len(filled) != expected and not double_spaced:
        message = "this line is blank, which OpenDSS would read as 0"
        fix = "Write the missing value, or delete the line."
        raise InputError(Problem(message, fix, file, f"line {blanks[0]}"))
    if blanks:
        warn(f'the blank lines in "{file}" are left out', "Delete the blank lines.")
    return filled


def _rejoin_decimals(text: str, table: list[Row], file: str) -> list[Row]:
    """Where one column is expected, `2,5` is either a decimal or two columns of whole numbers."""
    lines = text.split("\n")
    whole = [(number, without_comment(lines[number - 1]).strip()) for number, _ in table]
    marked = [(number, line) for number, line in whole if _NUMBER_WITH_COMMA.fullmatch(line)]
    others = [line for _, line in whole if not _NUMBER_WITH_COMMA.fullmatch(line)]
    if not marked or not all(line.lstrip("+-").isdigit() for line in others):
        return table
    halves = [line.lstrip("+-").split(",") for _, line in marked]
    leading_zero = any(len(after) > 1 and after[0] == "0" for _, after in halves)
    per_unit = sum(before == "0" for before, _ in halves) > 1
    if not (others or leading_zero or per_unit):
        message = (
            f'"{shortened(marked[0][1])}" may be one number with a decimal comma, or two columns'
        )
        fix = "Save the file with decimal points, or choose a column with (file=... col=N)."
        raise InputError(Problem(message, fix, file, f"line {marked[0][0]}"))
    return [(number, [line]) for number, line in whole]


def _numbers(table: list[Row], index: int, file: str) -> list[float]:
    values = []
    for line, cells in table:
        cell = cells[index] if index < len(cells) else ""
        value = _to_number(cell)
        if value is None:
            message = (
                f'"{shortened(cell)}" is not a number' if cell else f"column {index + 1} is empty"
            )
            fix = "Write a plain number there."
            raise InputError(Problem(message, fix, file, f"line {line}"))
        values.append(value)
    marked = [(number, cells[index]) for number, cells in table if "," in cells[index]]
    points = any("." in cells[index] for _, cells in table)
    if marked and (points or all(_THOUSANDS.fullmatch(cell) for _, cell in marked)):
        message = f'the comma in "{shortened(marked[0][1])}" may mark decimals or thousands'
        fix = "Save the file with decimal points and no thousands separators."
        raise InputError(Problem(message, fix, file, f"line {marked[0][0]}"))
    return values


def read_coordinates(text: str, file: str, warn: Warn, *, latitude_first: bool) -> Coordinates:
    found: Coordinates = {}
    unread = []
    for position, (line, cells) in enumerate(row for row in _rows(text) if row[1]):
        x, y = map(_to_number, [*cells, "", ""][1:3])
        if x is not None and y is not None:
            found[cells[0].lower()] = (y, x) if latitude_first else (x, y)
        elif position:  # the first row may be a header
            unread.append(line)
    if unread:
        warn(
            f'{len(unread):,} rows of "{file}" are left out, the first on line {unread[0]}',
            _COORDINATES_FIX,
        )
    return found


def set_bus_xy(params: Sequence[Param], warn: Warn) -> Coordinates:
    given = {param.name: param.value for param in _SET_BUS_XY.label(params)}
    x, y = number(given.get("x", "")), number(given.get("y", ""))
    if "bus" not in given or x is None or y is None:
        warn("this setbusxy is incomplete, and is left out", _COORDINATES_FIX)
        return {}
    return {given["bus"].lower(): (x, y)}
