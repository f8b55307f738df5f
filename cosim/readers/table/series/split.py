"""Several series from one table: one for each of some columns, or for each id in its rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.model.arrays import Ints
from cosim.readers.table.cells.grid import as_text
from cosim.readers.table.layout.data_table import STAMP_KINDS, DataTable
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.table.times.row_times import RowTimes, find_row_times


def split_rows(
    table: DataTable, keys: Sequence[int], chosen: list[int], options: TableOptions, report: Report
) -> Iterator[tuple[str, DataTable, RowTimes]]:
    """For each value of the `keys`: the first key's text, its rows and their times.

    The times are read once, for the series with the most rows. The others look theirs up.
    """
    codes = _joint_codes(table, keys)
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    groups = [own for own in np.split(order, np.cumsum(np.bincount(codes))[:-1]) if len(own)]
    del codes, order

    def part(rows: Ints) -> DataTable:
        is_unbroken = rows[-1] - rows[0] + 1 == len(rows)  # A slice copies nothing.
        return replace(
            table, rows=table.rows.take(slice(rows[0], rows[-1] + 1) if is_unbroken else rows)
        )

    def read_times(rows: Ints) -> RowTimes:
        return find_row_times(part(rows).without(keys), chosen, options, report)

    longest = max(groups, key=len)
    usual = read_times(longest)
    timed = {*table.of_kind(*STAMP_KINDS), *(usual.stamps.columns if usual.stamps else ())}
    moments = _joint_codes(table, sorted(timed))
    listed = _told_apart(moments[longest])
    by_moment = np.argsort(listed)
    known = {moments[longest].tobytes(): usual}
    for rows in groups:
        if (key := moments[rows].tobytes()) not in known:
            own = _told_apart(moments[rows])
            places = by_moment[np.searchsorted(listed[by_moment], own) % len(listed)]
            is_listed = usual.stamps and usual.sessions is None and (listed[places] == own).all()
            known[key] = usual.take(places) if is_listed else read_times(rows)
        one = part(rows)
        yield as_text(table.rows.take(rows[:1]).column(keys[0])[0]), one, known[key]


def _joint_codes(table: DataTable, columns: Sequence[int]) -> Ints:
    """Equal for the rows that have the same cells in these columns."""
    joint, count = np.zeros(len(table.rows), dtype=np.int64), 1
    for index in columns:
        cells, codes = table.column(index).distinct()
        joint, count = (
            codes if count == 1 else joint * np.int64(len(cells)) + codes,
            count * len(cells),
        )
        if count > len(joint):
            distinct, joint = np.unique(joint, return_inverse=True)
            count = len(distinct)
    return joint


def _told_apart(moments: Ints) -> Ints:
    """The second pass of an hour that the clock repeats gets a code of its own."""
    codes = 2 * moments.astype(np.int64) + 1
    codes[np.unique(moments, return_index=True)[1]] -= 1
    return codes
