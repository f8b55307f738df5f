"""What interrupts a table's rows: comments, and titles and headers that begin a further part."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from cosim.model.arrays import Ints
from cosim.readers.table.cells.grid import Cell, Rows, as_text

_MOST_TITLES = 20


def without_interruptions(
    rows: Rows, headers: list[list[Cell]], is_data: Callable[[list[Cell]], bool]
) -> tuple[Rows, Ints]:
    """The rows of data, and the numbers of the rows at which a header stands again."""
    first = rows.column(0)
    dropped, again = first.matches("^# "), set[int]()
    for header in headers:
        title = as_text(header[0])
        if not any(header[1:]) and len(title.split()) > 2:  # "Data for 21 June", with any numbers
            dropped |= first.matches("^" + re.sub(r"\d+|\W", lambda _: r"[\PL]*", title) + "$")
        # A further part may have another name over its times, but none over its values.
        last = max(at for at, cell in enumerate(header) if cell != "")
        for at in (rows.column(last) if last else first).places_of(header[last]).tolist():
            if rows[at] == header or (
                last and rows[at][1:] == header[1:] and not is_data(rows[at])
            ):
                again.add(at)
    for at in again:
        dropped[at] = True
        for above in range(at - 1, max(at - _MOST_TITLES, 0), -1):
            if is_data(rows[above]):
                break
            dropped[above] = True
    return rows.take(~dropped) if dropped.any() else rows, rows.numbers[sorted(again)]


def block_numbers(rows: Rows, headers_at: Ints, stamp_columns: list[int]) -> Ints:
    """For each row, how many parts up to its own have begun at the same time as its own."""
    parts = np.searchsorted(headers_at, rows.numbers)
    _, firsts, part_of = np.unique(parts, return_index=True, return_inverse=True)
    begun, numbers = Counter[tuple[Cell, ...]](), []
    for row in (rows[at] for at in firsts):
        begun[stamp := tuple(row[at] for at in stamp_columns if at < len(row))] += 1
        numbers.append(begun[stamp])
    return np.array(numbers)[part_of]
