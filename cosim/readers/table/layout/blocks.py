"""What interrupts a table's rows: comments, and titles and headers that begin a further part."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from cosim.model.arrays import Ints
from cosim.readers.table.cells.grid import Cell, Rows, as_text
from cosim.readers.table.cells.numbers import is_number

_MOST_TITLES = 20


def without_interruptions(
    rows: Rows, headers: list[list[Cell]], is_data: Callable[[list[Cell]], bool]
) -> tuple[Rows, dict[int, list[str]]]:
    """The rows of data, and each further header by the number of its row."""
    first = rows.column(0)
    dropped, again = first.matches("^# "), set[int]()
    for header in headers:
        title = as_text(header[0])
        if not any(header[1:]) and len(title.split()) > 2:  # "Data for 21 June", with any numbers
            dropped |= first.matches("^" + re.sub(r"\d+|\W", lambda _: r"[\PL]*", title) + "$")
        # A further part may have another name over its times, or others over its values.
        filled = [at for at, cell in enumerate(header) if cell != ""]
        for index in {filled[0], filled[-1]}:
            for at in (rows.column(index) if index else first).places_of(header[index]).tolist():
                row = rows[at]
                is_header = filled[1:] and len(row) == len(header) and not is_data(row)
                if row == header or (is_header and not any(map(is_number, row))):
                    again.add(at)
    for at in again:
        dropped[at] = True
        for above in range(at - 1, max(at - _MOST_TITLES, 0), -1):
            if is_data(rows[above]):
                break
            dropped[above] = True
    wide = {at for at in again if any(rows[at][1:])}
    named = [at for at in sorted(wide) if at - 1 not in wide]  # Units may stand below the names.
    later = {int(rows.numbers[at]): [*map(as_text, rows[at])] for at in named}
    return rows.take(~dropped) if dropped.any() else rows, later


def block_numbers(
    rows: Rows, names: list[str], later_headers: dict[int, list[str]], stamp_columns: list[int]
) -> Ints:
    """Each row's block, from 1. A part with other names, or with earlier times, is a new one."""
    parts = np.searchsorted(list(later_headers), rows.numbers)
    headers = [names, *later_headers.values()]
    found, firsts, part_of = np.unique(parts, return_index=True, return_inverse=True)
    begun, blocks, numbers = Counter[tuple[object, ...]](), dict[tuple[object, ...], int](), []
    for part, row in zip(found, (rows[at] for at in firsts), strict=True):
        of_values = tuple(n for at, n in enumerate(headers[part]) if n and at not in stamp_columns)
        begun[key := (of_values, *(row[at] for at in stamp_columns if at < len(row)))] += 1
        numbers.append(blocks.setdefault((of_values, begun[key]), len(blocks) + 1))
    return np.array(numbers)[part_of]
