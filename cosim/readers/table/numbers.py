"""Numbers as spreadsheets write them: either decimal mark, grouped digits, percent, currency."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from cosim.errors import InputError
from cosim.model.arrays import Floats
from cosim.readers.table.grid import Cell, Report, quote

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
    cells: Sequence[Cell],
    rows: Sequence[int],
    neighbours: Iterable[Cell],
    delimiter: str | None,
    report: Report,
) -> str:
    """The decimal mark of a column, from its own cells or else from the columns beside it."""
    marked = [at for at, c in enumerate(cells) if isinstance(c, str) and ("," in c or "." in c)]
    mark = shown_mark(cells[at] for at in marked[:200]) or shown_mark(cells[at] for at in marked)
    mark = mark or shown_mark(neighbours)
    doubtful = next((at for at in marked if _reads_both_ways(cells[at])), None)
    if mark or doubtful is None:
        return mark or "."
    # 1.234 is taken as written, unless the file looks European or 987 stands beside it.
    hundreds = any(isinstance(cell, str) and re.fullmatch(r"-?\d{3}", cell) for cell in cells)
    if "." in str(cells[doubtful]) and (delimiter == "," or not (hundreds or delimiter == ";")):
        return "."
    point, comma = (to_number(cells[doubtful], mark) for mark in ".,")
    raise report.error(
        f"{quote(cells[doubtful])} can mean {point:g} or {comma:g}",
        f'Set decimal = "." for {point:g}, or decimal = "," for {comma:g}.',
        rows[doubtful],
    )


def _reads_both_ways(cell: Cell) -> bool:
    return to_number(cell, ".") is not None and to_number(cell, ",") is not None


def parse_column(cells: Sequence[Cell], rows: Sequence[int], mark: str, report: Report) -> Floats:
    """The values of a column, with NaN where one is missing."""
    parsed = [to_number(cell, mark) for cell in cells]
    bad = [at for at, value in enumerate(parsed) if value is None and not is_missing(cells[at])]
    if bad:
        fix = "Correct the cell, or empty it and set fill."
        if is_number(cells[bad[0]]):
            fix = f'The decimal mark is taken to be "{mark}": use one throughout, or set decimal.'
        found = ((rows[at], f"{quote(cells[at])} is not a number") for at in bad)
        raise InputError(*report.first_few(found, len(bad), fix))
    _refuse_mixed_units(cells, rows, report)
    return np.array(parsed, dtype=np.float64)


def without_no_data_codes(values: Floats) -> Floats:
    """Turn a logger's -9999 into a missing value, where it stands far below all the others."""
    coded = np.isin(values, _NO_DATA_CODES)
    if coded.any() and not (values[~coded] < values[coded].max() / 10).any():
        return np.where(coded, np.nan, values)
    return values


def _refuse_mixed_units(cells: Sequence[Cell], rows: Sequence[int], report: Report) -> None:
    first: dict[str, Cell] = {}
    for cell, row in zip(cells, rows, strict=True):
        if isinstance(cell, str) and not cell[-1:].isdigit():
            dressed = _DRESSED.fullmatch(cell)
            if dressed and dressed["unit"]:
                first.setdefault(dressed["unit"].lower(), cell)
            if len(first) > 1:
                listed = " and ".join(map(quote, first.values()))
                raise report.error(f"{listed} have different units", "Use one unit.", row)
