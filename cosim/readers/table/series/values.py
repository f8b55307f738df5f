"""The numbers of one column of a table, with what the table says of them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats, Ints
from cosim.readers.table.cells.grid import Column, sampled
from cosim.readers.table.cells.numbers import parse_column, settle_mark, without_no_data_codes
from cosim.readers.table.layout.data_table import STAMP_KINDS, DataTable, list_columns
from cosim.readers.table.layout.metadata import stated_size_kw, stated_unit
from cosim.readers.table.layout.reshape import several_series
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.table.times.row_times import RowTimes
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.table.units import Unit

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


def only_column(
    table: DataTable, times: RowTimes, chosen: list[int], options: TableOptions, report: Report
) -> int:
    """The column that was chosen, or else the only one of values, once the rows are one series."""
    columns = chosen or times.value_columns
    problems = _unpicked_rows(table, times.series_keys, options, report)
    if len(columns) > 1:
        problems.append(report.problem("several columns hold values", list_columns(table, columns)))
    if problems:
        raise InputError(*problems)
    if not columns:
        raise report.error("the table has times but no values", "Add a column of values.")
    return columns[0]


def take_column(
    table: DataTable, times: RowTimes, index: int, options: TableOptions, report: Report
) -> Values:
    cells, others = table.column(index), times.value_columns
    if table.kinds[index] in STAMP_KINDS or len(cells.places_of("")) == len(cells):
        fix = list_columns(table, others) if others else "Add a column of values."
        raise report.error(f"column {index + 1} holds no numbers", fix)
    values = _numbers(table, cells, table.numbers, others, options, report)
    return Values(
        times.stamps,
        _without_bad_quality(table, values, options, report),
        table.numbers,
        times.counter,
        f"column {table.label(index)}",
        stated_unit(table, index, report),
        stated_size_kw(table),
    )


def take_days(table: DataTable, times: RowTimes, options: TableOptions, report: Report) -> Values:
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
    if options.duplicates:
        report.warnings += map(str, problems)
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
    neighbours = (row[at] for row in sampled(table.rows) for at in beside if at < len(row))
    mark = options.decimal or settle_mark(cells, rows, neighbours, table.delimiter, report)
    values = parse_column(cells, rows, mark, report, words_are_gaps=options.fill is not None)
    return without_no_data_codes(values)


def _without_bad_quality(
    table: DataTable, values: Floats, options: TableOptions, report: Report
) -> Floats:
    """A historian may write 0 for a value that it lacks, and say so in the next column."""
    flags = [at for at in table.of_kind("text") if _QUALITY_NAME.search(table.names[at])]
    if len(flags) != 1:  # With several, it is unknown which is this column's.
        return values
    bad = table.column(flags[0]).matches(_BAD_QUALITY) & ~np.isnan(values)
    if bad.any() and not options.fill:
        report.warn(
            f"column {table.label(flags[0])} marks {bad.sum():,} of the values as bad, the first "
            "here, but they are used",
            'To take them for gaps, set fill = "linear" or "previous".',
            table.numbers[bad.argmax()],
        )
    return np.where(bad, np.nan, values) if options.fill else values
