"""Numbers as spreadsheets write them: either decimal mark, grouped digits, percent, currency."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np

from cosim.errors import InputError
from cosim.model.arrays import Floats, Ints
from cosim.readers.table.cells.grid import STORED, Cell, Column, as_text, quote
from cosim.readers.table.report import Report

_MISSING = re.compile(r"|[-–—?]+|nan|n/?a|n\.a\.|null|none|#[a-z/0]+[!?]?|<na>", re.IGNORECASE)
_DRESSED = re.compile(
    r"'?(?P<open>\()?(?P<sign>[-+−–])?\s?[$€£¥]?\s?(?P<inner_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,'’]|\s\d)*(?:[eE][-+]?\d+)?)(?P<last_sign>-)?"
    r"\s?(?P<unit>%|[$€£¥]|[kKM]?(?:Wh?|VA|var)|p\.?u\.?)?(?(open)\))"
)
_PLAIN = {mark: re.compile(rf"-?\d+(?:[{mark}]\d+)?") for mark in ".,"}
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}\s'’]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in ((".", ","), (",", r"\."))
}
# What a historian writes in place of a value: "Bad", "I/O Timeout", "[-11059] No Good Data".
_STATUS = re.compile(r"(?:\[-?\d+\])?[^\d]*[^\W\d][^\d]*")
_NO_DATA_CODES = (-999.0, -9999.0, -99999.0, -999.9, -9999.9)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_number(cell: Cell, mark: str) -> float | None:
    """The value of a cell, given the decimal mark, or None if it isn't a finite number."""
    if not isinstance(cell, str):
        return cell
    if len(cell) < 300 and _PLAIN[mark].fullmatch(cell):
        return float(cell.replace(",", "."))
    dressed = _DRESSED.fullmatch(cell)
    if dressed is None or not _DIGITS[mark].fullmatch(dressed["digits"]):
        return None
    value = float(re.sub(rf"[^-+\deE{mark}]", "", dressed["digits"]).replace(",", "."))
    signs = dressed.group("open", "sign", "inner_sign", "last_sign")
    if any(sign not in (None, "+") for sign in signs):
        value = -value
    if not math.isfinite(value):
        return None
    return value / 100 if dressed["unit"] == "%" else value


def shown_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark by the majority of the cells that read only one way."""
    votes = 0
    for cell in cells:
        votes += (to_number(cell, ".") is None) - (to_number(cell, ",") is None)
    return None if votes == 0 else "," if votes > 0 else "."


def settle_mark(
    cells: Column, rows: Ints, neighbours: Iterable[Cell], delimiter: str | None, report: Report
) -> str:
    """The decimal mark of a column, from its own cells or else from the columns beside it."""
    if cells.is_stored:
        return "."
    marked = np.flatnonzero(cells.matches(f"^(?:[^{STORED}].*)?[.,]"))
    if mark := shown_mark(cells[at] for at in marked[:200]):
        return mark
    distinct, codes = cells.take(marked).distinct()
    mark = shown_mark(distinct) or shown_mark(neighbours)
    unsure = next((code for code, cell in enumerate(distinct) if _reads_both_ways(cell)), None)
    if mark or unsure is None:
        return mark or "."
    doubtful = int(marked[np.argmax(codes == unsure)])
    # 1.234 is taken as written, unless the file looks European or 987 stands beside it.
    hundreds = cells.matches(r"^-?\d{3}$").any()
    if "." in str(cells[doubtful]) and (delimiter == "," or not (hundreds or delimiter == ";")):
        return "."
    point, comma = (to_number(cells[doubtful], mark) for mark in ".,")
    raise report.error(
        f"{quote(cells[doubtful])} can mean {point:g} or {comma:g}",
        f'Set decimal = "." for {point:g}, or decimal = "," for {comma:g}.',
        int(rows[doubtful]),
    )


def _reads_both_ways(cell: Cell) -> bool:
    return to_number(cell, ".") is not None and to_number(cell, ",") is not None


def parse_column(
    cells: Column, rows: Ints, mark: str, report: Report, *, words_are_gaps: bool = False
) -> Floats:
    """The values of a column, with NaN where one is missing."""
    values = cells.plain_numbers(mark)
    if cells.is_stored:
        return values
    others = np.flatnonzero(np.isnan(values))
    distinct, codes = cells.take(others).distinct()
    parsed = [to_number(cell, mark) for cell in distinct]
    unread = [
        value is None and not is_missing(cell) and not (words_are_gaps and _is_status(cell))
        for cell, value in zip(distinct, parsed, strict=True)
    ]
    if any(unread):
        bad = others[np.array(unread)[codes]]
        fix = "Correct the cell, or empty it and set fill."
        if _is_status(cells[bad[0]]):
            fix = 'To take such words for gaps, set fill = "linear" or "previous".'
        elif is_number(cells[bad[0]]):
            fix = f'The decimal mark is taken to be "{mark}": use one throughout, or set decimal.'
        found = ((int(rows[at]), f"{quote(cells[at])} is not a number") for at in bad)
        raise InputError(*report.first_few(found, len(bad), fix))
    units = {unit.lower(): code for code, cell in enumerate(distinct) if (unit := unit_in(cell))}
    if len(units) > 1:
        one, other = (others[np.argmax(codes == code)] for code in list(units.values())[:2])
        message = f"{quote(cells[one])} and {quote(cells[other])} have different units"
        raise report.error(message, "Use one unit.", int(rows[other]))
    values[others] = np.array(parsed, dtype=np.float64)[codes]
    return values


def _is_status(cell: Cell) -> bool:
    return _STATUS.fullmatch(as_text(cell)) is not None


def unit_in(cell: Cell) -> str:
    """The unit behind a cell's number, if it has one."""
    dressed = _DRESSED.fullmatch(as_text(cell))
    return (dressed and dressed["unit"]) or ""


def without_no_data_codes(values: Floats) -> Floats:
    """Turn a logger's -9999 into a missing value, where it stands far below all the others."""
    if not np.fmin.reduce(values, initial=0) <= max(_NO_DATA_CODES):
        return values
    coded = np.isin(values, _NO_DATA_CODES)
    if coded.any() and not (values[~coded] < values[coded].max() / 10).any():
        return np.where(coded, np.nan, values)
    return values
