"""Where the table stands in a grid: its header, its rows of data and what each column holds."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cosim.errors import suggest
from cosim.model.arrays import Ints
from cosim.readers.table.cells.dates import stamp_kind
from cosim.readers.table.cells.grid import Cell, Column, Grid, Rows, as_text, quote, sampled
from cosim.readers.table.cells.numbers import is_missing, is_number
from cosim.readers.table.layout.blocks import without_interruptions
from cosim.readers.table.report import Report

STAMP_KINDS = ("datetime", "date", "time")
_UNIT = re.compile(
    r"[-–]|[\[(].*[\])]|(?i:[km]?(?:wh?|va|varh?))|%|p\.?u\.?|W/m.*|.{1,8}/[kM]W[hp]?|°?C|m/s|[AV]"
    r"|[$€£]|Number|String"
)
_TOTAL = re.compile(r"(?:grand )?(?:total|sum|summe|average|mean|max|min)\b", re.IGNORECASE)
_MAX_COLUMNS = 16384
_MOST_NOTES = 100
_MOST_LISTED = 30


@dataclass(frozen=True)
class DataTable:
    """The rows of data, with a name (or "") and a kind for every column."""

    rows: Rows
    names: list[str]
    kinds: list[str]
    """Each is "number", "datetime", "date", "time", "text" or "empty"."""
    delimiter: str | None
    units: list[str]
    """The cells of a row of units below the names, or "" for each column."""
    notes: list[str]
    """The lines above and below the table."""
    later_headers: dict[int, list[str]]
    """The names in each further header among the rows, by the number of its row."""

    @property
    def numbers(self) -> Ints:
        return self.rows.numbers

    def column(self, index: int) -> Column:
        return self.rows.column(index)

    def label(self, index: int) -> str:
        """A column as a scenario names it."""
        name = self.names[index]
        unique = name and self.names.count(name) == 1 and not set(name) & set('"\\\n')
        return f'"{name}"' if unique else str(index + 1)

    def without(self, indices: Collection[int]) -> DataTable:
        """The table with some columns taken for empty."""
        hidden = set(indices)
        kinds = ["empty" if at in hidden else kind for at, kind in enumerate(self.kinds)]
        return replace(self, kinds=kinds)

    def of_kind(self, *kinds: str) -> list[int]:
        return [index for index, kind in enumerate(self.kinds) if kind in kinds]


def find_table(grid: Grid, report: Report) -> DataTable:
    grid = _turn_single_row(grid)
    rows, width = grid.rows, int(grid.rows.lengths.max(initial=0))
    if width > _MAX_COLUMNS:
        message = f"the table has {width:,} columns, over the limit of {_MAX_COLUMNS:,}"
        raise report.error(message, "Put the values in one column.")
    kinds = _column_kinds(rows, width)
    if "number" not in kinds:
        raise report.error(
            "no column of numbers was found",
            "Give one value per row, with cells separated by commas, semicolons or tabs.",
        )
    start, end = (0, len(rows)) if grid.header else _data_span(rows, kinds)
    if end < len(rows):
        text = quote(next(cell for cell in rows[end] if cell != ""))
        report.warn(f"the table ends here; {text} and below is not read", row=rows.numbers[end])
    above = [rows[at] for at in range(max(0, start - _MOST_NOTES), start)]
    below = [rows[at] for at in range(end, min(end + _MOST_NOTES, len(rows)))]
    header, units = (grid.header, []) if grid.header else _header(above, kinds)
    titles = above[: len(above) - bool(header) - bool(units)]
    is_data = partial(_is_data, kinds)
    rows, later_headers = without_interruptions(rows.take(slice(start, end)), above[-2:], is_data)
    if titles and "number" in (own := _column_kinds(rows, width)):
        kinds = own  # Without the numbers and dates in the titles.
    table = DataTable(
        rows,
        [*map(as_text, header), *[""] * (width - len(header))],
        kinds,
        grid.delimiter,
        [*map(as_text, units), *[""] * (width - len(units))],
        [" ".join(map(as_text, row)).strip() for row in titles + below] + _facts(titles),
        later_headers,
    )
    if grid.delimiter:
        _refuse_spilled_cells(table, len(header), report)
    return table


def find_column(table: DataTable, wanted: str | int, report: Report, key: str = "column") -> int:
    """The index of the column that the user names or numbers."""
    if isinstance(wanted, int):
        if wanted > len(table.kinds):
            message = f"there is no column {wanted}: the table has {len(table.kinds)}"
            kinds = ("number",) if key == "column" else (*STAMP_KINDS, "number")
            raise report.error(message, list_columns(table, table.of_kind(*kinds), key))
        return wanted - 1
    for form in (str, plain_name, lambda name: plain_name(re.sub(r"[\[(].*", "", name))):
        target = wanted if form is str else plain_name(wanted)
        found = [index for index, name in enumerate(table.names) if name and form(name) == target]
        if len(found) > 1:
            numbers = " or ".join(str(index + 1) for index in found)
            raise report.error(f'several columns are named "{wanted}"', f"Set {key} = {numbers}.")
        if found:
            return found[0]
    names = [name for name in table.names if name]
    fix = suggest(wanted, names) if names else "The table has no header: give a column number."
    if any(not name.isascii() for name in names) and not wanted.isascii():
        fix += " If the names look garbled, set encoding."
    raise report.error(f'there is no column "{wanted}"', fix)


def list_columns(table: DataTable, indices: Collection[int], key: str = "column") -> str:
    labels = [table.label(at) for at in indices]
    more = f" or one of {len(labels) - _MOST_LISTED} more" if len(labels) > _MOST_LISTED else ""
    return f"Set {key} = {' or '.join(labels[:_MOST_LISTED])}{more}."


def header_words(name: str) -> str:
    """A header as plain words, however they are joined: "HourEnding" is "hour ending"."""
    return plain_name(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=UTC|GMT)(?=[A-Z])", " ", name))


def plain_name(name: str) -> str:
    """A header without the differences that people don't see or mean."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "")
    return " ".join(name.replace("_", " ").lstrip("#").split())


def _kind(cell: Cell) -> str:
    if is_missing(cell):
        return "empty"
    return "number" if is_number(cell) else stamp_kind(cell) or "text"


def _turn_single_row(grid: Grid) -> Grid:
    """Read a list written along one row, perhaps under a row of times, as a column."""
    if grid.header or not 1 <= len(grid.rows) <= 2:
        return grid
    *above, last = sampled(grid.rows)
    while last and last[-1] == "":
        last = last[:-1]
    if len(last) < 2 or not all(_kind(cell) in ("number", "empty") for cell in last[1:]):
        return grid
    if stamp_kind(last[0]):
        return grid
    labels = above[0] if above else []
    if len(labels) >= len(last) > 2 and all(stamp_kind(cell) for cell in labels[1 : len(last)]):
        rows = [list(pair) for pair in zip(labels, last, strict=False)]
    elif sum(cell != "" for cell in labels) <= 1:
        rows = [[cell] for cell in last]
    else:
        return grid
    return Grid(Rows.of((grid.rows.numbers[-1], row) for row in rows), grid.delimiter)


def _column_kinds(rows: Rows, width: int) -> list[str]:
    sample = [[_kind(cell) for cell in row] for row in sampled(rows, max(20, 4000 // (width + 20)))]
    sample = [row for row in sample if set(row) - {"text", "empty"}]
    # Times of day along a row are the names of columns.
    sample = [row for row in sample if row.count("time") < 24] or sample
    kinds = []
    for index in range(width):
        counts = Counter(row[index] for row in sample if index < len(row))
        del counts["empty"]
        kind = counts.most_common(1)[0][0] if counts else "empty"
        # Excel shows midnight as a bare date.
        kinds.append("datetime" if kind == "date" and counts["datetime"] > 1 else kind)
    return kinds


def _is_data(kinds: list[str], row: list[Cell]) -> bool:
    if isinstance(row[0], str) and _TOTAL.match(row[0]):
        return False
    stamps = [index for index, kind in enumerate(kinds) if kind in STAMP_KINDS]
    cells = [row[at] if at < len(row) else "" for at in stamps[:2] or [kinds.index("number")]]
    if stamps:
        return any(map(stamp_kind, cells)) and "text" not in map(_kind, cells[:1])
    return cells[0] != "" and _kind(cells[0]) in ("number", "empty")


def _data_span(rows: Rows, kinds: list[str]) -> tuple[int, int]:
    """From the first row of data to past the last, without the titles above and totals below."""
    is_data = partial(_is_data, kinds)

    def is_whole(row: list[Cell]) -> bool:
        found = [_kind(cell) for cell, kind in zip(row, kinds, strict=False) if kind == "number"]
        return is_data(row) and "number" in found and "text" not in found

    start = next((at for at in range(len(rows)) if is_whole(rows[at])), 0)
    while start > 0 and is_data(rows[start - 1]):
        start -= 1
    end = len(rows)
    while end > start + 1 and not is_data(rows[end - 1]):
        end -= 1
    return start, end


def _header(above: list[list[Cell]], kinds: list[str]) -> tuple[list[Cell], list[Cell]]:
    """The row of names and the row of units. Either is empty if it isn't there."""
    if not above:
        return [], []
    last = above[-1]
    values = [str(cell) for cell, kind in zip(last, kinds, strict=False) if kind == "number"]
    units = [cell for cell in values if _UNIT.fullmatch(cell)]
    names = above[-2][1 : len(last)] if len(above) > 1 else [""]
    if len(units) > len(values) / 2 and all(names) and (names or len(last) == 1):
        return above[-2], last
    is_title = len(kinds) - kinds.count("empty") > 1 and not any(last[1:]) and last[0] != ""
    return [] if is_title else last, []


def _facts(titles: list[list[Cell]]) -> list[str]:
    """Lines such as "timezone: GMT", from a row of names that stands over a row of their values."""
    return [
        f"{name}: {as_text(value)}"
        for names, values in itertools.pairwise(titles)
        if len(names) - names.count("") > 2
        for name, value in zip(names, values, strict=False)
    ]


def _refuse_spilled_cells(table: DataTable, header_width: int, report: Report) -> None:
    """A delimiter inside a number shifts every cell after it."""
    width = header_width or int(np.bincount(table.rows.lengths).argmax())
    longer = table.rows.take(table.rows.lengths > width)
    beyond = range(width, int(longer.lengths.max(initial=0)))
    filled = np.zeros(len(longer), dtype=bool)
    for index in beyond:
        filled |= longer.column(index).matches(r"\d")
    for at in np.flatnonzero(filled).tolist():
        row, number = longer[at], longer.numbers[at]
        if any(map(is_number, row[width:])):
            others = "the header has" if header_width else "most rows have"
            raise report.error(
                f"the row has {len(row)} cells, but {others} {width}",
                "Give every column a name. If numbers hold commas, put them in quotes or separate "
                "the cells with semicolons.",
                number,
            )
