"""Arrays that a model keeps in files, such as `mult=(file=day.csv col=2)`."""

from __future__ import annotations

import math
import struct
from functools import partial
from typing import NamedTuple

from cosim.model.dss_text import Param, split
from cosim.readers.dss.columns import read_columns, rows
from cosim.readers.dss.files import Files
from cosim.readers.dss.notes import Notes, Place, refusal, short
from cosim.readers.dss.syntax import is_yes, quoted
from cosim.readers.dss.vocabulary import Names

_BINARY = {"sngfile": "<f", "dblfile": "<d"}
_TEXT_OPTIONS = Names("an option of (file=...)", "file column header")
_HOLD_NAMES = {"buses", "conns", "monbus", "wires", "cncables", "tscables", "state", "normal"}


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
        message = f'"{short(column)}" is not a column number'
        raise refusal(message, "Count columns from 1, and quote a file name that holds spaces.")
    header = is_yes(given.get("header", ""))
    return ArrayFile("file", params[0].value, int(column) if column else None, header)


class Arrays:
    def __init__(self, files: Files, notes: Notes) -> None:
        self._files = files
        self._notes = notes

    def inline(self, param: Param, place: Place) -> Param:
        """The parameter, with the content of the file it names in place of the name."""
        source = None if param.name == "expression" else source_of(param.value)
        if source is None:
            return param
        if param.name in _HOLD_NAMES or param.name.endswith("list"):
            index = (source.column or 1) - 1
            cells = [row[index] for row in self._rows(source, place) if any(row[index : index + 1])]
            value = " ".join(quoted(cell) for cell in cells)
        elif param.name.endswith("matrix") and source.form == "file":
            table = self._rows(source, place)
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
            columns = read_columns(
                self._files.text(path, place),
                str(path),
                partial(self._notes.warn, place),
                count=count,
                column=source.column,
                header=source.header,
                expected=expected,
            )
        return [list(map(repr, column)) for column in columns]

    def _rows(self, source: ArrayFile, place: Place) -> list[list[str]]:
        text = self._files.text(self._files.find(source.name, place), place)
        return [cells for _, cells in rows(text, source.header) if cells]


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
