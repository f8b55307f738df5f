"""The numbers of one column of a table, with what the table says of them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Bools, Floats, Ints
from cosim.readers.table.cells.grid import Column, sampled
from cosim.readers.table.cells.numbers import parse_column, settle_mark, without_no_data_codes
from cosim.readers.table.layout.data_table import STAMP_KINDS, DataTable, list_columns
from cosim.readers.table.layout.metadata import (
    is_mean_of_past_interval,
    stated_size_kw,
    stated_unit,
)
from cosim.readers.table.layout.reshape import is_even, several_blocks, several_series
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.table.series.sessions import spread_sessions
from cosim.readers.table.times.row_times import RowTimes
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.table.units import Unit, parse_unit

_FEWEST_OWN_ROWS = 12
_MOST_NEIGHBOURS = 50
_QUALITY_NAME = re.compile(r"quality|status|flag", re.IGNORECASE)
_BAD_QUALITY = r"(?i)^(?:bad|invalid|missing|no ?data|fail|error|comm fail)"


class Values(NamedTuple):
    """What is taken from a table, so that its cells can be let go."""

    stamps: Stamps | None
    values: Floats
    rows: Ints
    counter: Floats | None = None
    column: str = ""
    unit: Unit | None = None
    size_kw: float | None = None
    meter: str = ""
    """Which of a file's several series it is."""
    warnings: tuple[str, ...] = ()
    """Of this one of them alone."""


def take_series(
    table: DataTable, times: RowTimes, chosen: list[int], options: TableOptions, report: Report
) -> Values:
    """The one series in these rows: of the chosen column, or else of the only one with values."""
    if times.day_seconds:
        return _take_days(table, times, options, report)
    columns = chosen or times.value_columns
    problems = _unpicked_rows(table, times.series_keys, options, report)
    if len(columns) > 1:
        problems.append(report.problem("several columns hold values", list_columns(table, columns)))
    if problems:
        raise InputError(*problems)
    if not columns:
        raise report.error("the table has times but no values", "Add a column of values.")
    index, others = columns[0], times.value_columns
    is_empty = not report.meter and len(table.column(index).places_of("")) == len(table.rows)
    if table.kinds[index] in STAMP_KINDS or is_empty:
        fix = list_columns(table, others) if others else "Add a column of values."
        raise report.error(f"column {index + 1} holds no numbers", fix)
    (taken,) = take_columns(table, times, columns, options, report)
    stated, values = stated_unit(table, index, report), taken.values
    if times.stamps and times.sessions is not None:
        unit = parse_unit(options.unit) if options.unit else stated
        taken = Values(
            *spread_sessions(times.stamps, times.sessions, *taken[1:3], unit, options, report)
        )
    elif not options.stamps and is_mean_of_past_interval(table, index):
        report.warn("each value is the mean of the interval before its time, as Open-Meteo's are")
        taken = taken._replace(values=np.append(values[1:], values[-1]))
    column = f"column {table.label(index)}"
    return taken._replace(column=column, unit=stated, size_kw=stated_size_kw(table))


def take_columns(
    table: DataTable, times: RowTimes, columns: list[int], options: TableOptions, report: Report
) -> Iterator[Values]:
    """Their numbers, without units. Those that are filled in the same rows share their stamps."""
    flagged = _flagged_as_bad(table)
    coarser: dict[tuple[int, int], tuple[Stamps, Ints]] = {}
    for index in columns:
        cells, stamps, rows = table.column(index), times.stamps, table.numbers
        values = _numbers(table, cells, rows, times.value_columns, options, report)
        if flagged:
            values = _without_bad_quality(table, values, *flagged, options, report)
        if stamps and (own := _own_rows(values, stamps)):
            if own not in coarser:
                kept = slice(own[0], None, own[1])
                coarser[own] = stamps.take(kept), rows[kept]
            (stamps, rows), values = coarser[own], values[own[0] :: own[1]]
        yield Values(stamps, values, rows, times.counter)


def _own_rows(values: Floats, stamps: Stamps) -> tuple[int, int] | None:
    """The first row and the stride of a column with a longer step than the table's."""
    if not np.isnan(values.sum()):
        return None
    filled = np.flatnonzero(~np.isnan(values))
    stride = int(np.gcd.reduce(np.diff(filled), initial=0))
    if stride < 2 or len(filled) < _FEWEST_OWN_ROWS or not is_even(stamps.times[filled]):
        return None
    return int(filled[0]) % stride, stride


def _take_days(table: DataTable, times: RowTimes, options: TableOptions, report: Report) -> Values:
    """The one series of a table that has a day to a row."""
    assert times.stamps and times.day_seconds
    if problems := _unpicked_rows(table, times.series_keys, options, report):
        raise InputError(*problems)
    slots = times.value_columns
    rows = np.repeat(table.numbers, len(slots))
    values = _numbers(table, table.rows.block(slots), rows, [], options, report)
    # Cells left empty at the end of a row are hours that a short day doesn't have.
    filled = ~np.isnan(values.reshape(-1, len(slots)))
    again = np.diff(times.day_seconds, prepend=-1) == 0
    kept = np.flatnonzero(np.cumsum(filled[:, ::-1], axis=1)[:, ::-1] * (filled | ~again))
    if not kept.size:
        raise report.error("the table has times but no values", "Add the values.")
    return Values(
        times.stamps.along_the_day(times.day_seconds).take(kept),
        values[kept],
        rows[kept],
        column=f"a day to a row, in columns {min(slots) + 1} to {max(slots) + 1}",
        unit=stated_unit(table, slots[0], report),
    )


def _unpicked_rows(
    table: DataTable, keys: list[int], options: TableOptions, report: Report
) -> list[Problem]:
    """The problem of a long file. With `duplicates` its series are mixed on request."""
    problems = [several_series(table, keys, options.where, report)] if keys else []
    problems = problems or list(filter(None, [several_blocks(table, report)]))
    if options.duplicates:
        if options.duplicates != "sum":
            kept = f'Their {options.duplicates} is taken, by duplicates = "{options.duplicates}".'
            report.warnings += (str(replace(one, fix=f"{kept} {one.fix}")) for one in problems)
        return []
    return problems


def _numbers(
    table: DataTable,
    cells: Column,
    rows: Ints,
    beside: list[int],
    options: TableOptions,
    report: Report,
) -> Floats:
    neighbours = (cell for at in beside[:_MOST_NEIGHBOURS] for cell in sampled(table.column(at)))
    mark = options.decimal or settle_mark(cells, rows, neighbours, table.delimiter, report)
    values = parse_column(cells, rows, mark, report, words_are_gaps=options.fill is not None)
    return without_no_data_codes(values)


def _flagged_as_bad(table: DataTable) -> tuple[int, Bools] | None:
    """A historian may write 0 for a value that it lacks, and say so in the next column."""
    flags = [at for at in table.of_kind("text") if _QUALITY_NAME.search(table.names[at])]
    # With several, it is unknown which is this column's.
    return (flags[0], table.column(flags[0]).matches(_BAD_QUALITY)) if len(flags) == 1 else None


def _without_bad_quality(
    table: DataTable,
    values: Floats,
    flag: int,
    flagged: Bools,
    options: TableOptions,
    report: Report,
) -> Floats:
    bad = flagged & ~np.isnan(values)
    if bad.any() and not options.fill:
        report.warn(
            f"column {table.label(flag)} marks {bad.sum():,} of the values as bad, the first "
            "here, but they are used",
            'To take them for gaps, set fill = "linear" or "previous".',
            table.numbers[bad.argmax()],
        )
    return np.where(bad, np.nan, values) if options.fill else values
