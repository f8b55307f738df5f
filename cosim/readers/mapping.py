"""A file that says which meter is on which load."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable
from pathlib import Path

from cosim.errors import InputError, Problem
from cosim.readers.text import read_text

_METER, _LOAD = re.compile(r"(?i)meter|nmi|mpan|\bami\b"), re.compile(r"(?i)load|dss")
_FORM = 'Save it as CSV with the header "meter,load", and a row for each meter.'


def read_mapping(path: Path, is_load: Callable[[str], bool]) -> list[tuple[str, str]]:
    """Pairs of a meter and a load. Without a header, the loads are in the column that has more."""
    lines = [line for line in read_text(path).split("\n") if line.strip(" ,;\t")]
    delimiter = max(",;\t", key="".join(lines[:1]).count)
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter)]
    except csv.Error as error:
        raise InputError(Problem(f"the file can't be read ({error})", _FORM, str(path))) from None
    if not rows or (width := len(rows[0])) < 2:
        raise InputError(Problem("a mapping needs two columns", _FORM, str(path)))
    rows = [row + [""] * (width - len(row)) for row in rows]
    header = [] if any(map(is_load, rows[0])) else rows[0]

    def likeness_to_loads(at: int) -> tuple[int, bool, int]:
        is_named = bool(header and _LOAD.search(header[at]))
        is_meters = bool(header and _METER.search(header[at])) and not is_named
        return -1 if is_meters else sum(is_load(row[at]) for row in rows), is_named, at

    loads = max(range(width), key=likeness_to_loads)
    others = [at for at in range(width) if at != loads]
    named = [at for at in others if header and _METER.search(header[at])]
    if others[1:] and not named:
        raise InputError(Problem("no column is headed as that of the meters", _FORM, str(path)))
    meters = (named or others)[0]
    if not any(is_load(row[loads]) for row in rows):
        raise InputError(Problem("no column holds names of the model's loads", _FORM, str(path)))
    is_headed = bool(named or (header and _LOAD.search(header[loads])))
    return [(row[meters], row[loads]) for row in rows[is_headed:] if row[meters] and row[loads]]
