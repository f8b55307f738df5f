"""From a file to a series, in steps: open the table, find its times, take a column, place it.

Only the last two depend on the column, and they leave the table and its times as they are.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.model.series import Series, Source
from cosim.readers.table.cells.dates import DAY, HOUR
from cosim.readers.table.cells.grid import release_memory
from cosim.readers.table.files.formats import open_grid
from cosim.readers.table.layout import reshape
from cosim.readers.table.layout.data_table import DataTable, find_column, find_table
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report, enough_memory
from cosim.readers.table.series.points import Points, to_series
from cosim.readers.table.series.timeline import place_list, place_stamped
from cosim.readers.table.series.values import Values, only_column, take_column, take_days
from cosim.readers.table.times.row_times import find_row_times, in_file_zone
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.table.units import Unit, parse_unit


class Reading(NamedTuple):
    """A series with the values as they were written, and what is known of their unit."""

    series: Series
    warnings: list[str]
    """What was assumed, mended or left out."""
    unit: Unit | None = None
    """The unit that the file states."""
    size_kw: float | None = None
    """The size of the plant that the file states."""
    interval_hours: float | None = None
    """The time over which a value that is an energy was measured, if not the series' step."""


def read_table(path: Path, options: TableOptions) -> Reading:
    """The series in a table file."""
    report = Report(str(path))
    with enough_memory(report.file):
        taken = _take_values(path, options, report)
        release_memory()
        return _to_reading(taken, path.name, options, report)


def read_profile(path: Path, options: TableOptions) -> tuple[Series, list[str]]:
    """The series in a table file, as it was written, and the warnings."""
    return read_table(path, options)[:2]


def read_stamped(
    name: str,
    moments: ArrayLike,
    values: ArrayLike,
    options: TableOptions,
    offsets_seconds: ArrayLike | None = None,
) -> Reading:
    """The series of values that come from no file, under the same rules for gaps and clocks.

    `moments` are wall-clock times without a zone, in any form that numpy reads as datetime64, and
    `offsets_seconds` says how far each is ahead of UTC. Messages call the values `name`.
    """
    report, numbers = Report(name), np.asarray(values, dtype=np.float64)
    times = np.asarray(moments, dtype="datetime64[s]")
    if not len(times) or np.isnat(times).any() or np.isinf(numbers).any():
        raise report.error("a time is missing, or a value is infinite", "Remove such rows.")
    offsets = None if offsets_seconds is None else np.asarray(offsets_seconds, dtype=np.int64)
    days, seconds = np.divmod(times.astype(np.int64), DAY)
    stamps = in_file_zone(Stamps(days, seconds, (), offsets=offsets), options, report)
    taken = Values(stamps, numbers, np.arange(1, len(numbers) + 1))
    return _to_reading(taken, name, options, report)


def read_listed(name: str, values: ArrayLike, options: TableOptions) -> Reading:
    """As `read_stamped`, for values without times: the rules are those of a bare list."""
    report, numbers = Report(name), np.asarray(values, dtype=np.float64)
    if np.isinf(numbers).any():
        raise report.error("a value is infinite", "Correct it.")
    return _to_reading(Values(None, numbers, np.arange(1, len(numbers) + 1)), name, options, report)


def open_table(path: Path, options: TableOptions, report: Report) -> DataTable:
    """The table in a file, with the rows that `where` picks."""
    table = find_table(open_grid(path, options, report), report)
    release_memory()
    return reshape.pick_rows(table, options.where, report)


def _take_values(path: Path, options: TableOptions, report: Report) -> Values:
    """The table's cells are let go on return, before the series is made."""
    table = open_table(path, options, report)
    chosen = [] if options.column is None else [find_column(table, options.column, report)]
    times = find_row_times(table, chosen, options, report)
    if times.day_seconds:
        return take_days(table, times, options, report)
    index = only_column(table, times, chosen, options, report)
    return take_column(table, times, index, options, report)


def _to_reading(taken: Values, name: str, options: TableOptions, report: Report) -> Reading:
    if taken.stamps is None:
        points = place_list(taken.counter, taken.values, taken.rows, options, report)
    else:
        unit = parse_unit(options.unit) if options.unit else taken.unit
        energies = unit is not None and unit.per_interval
        points = place_stamped(
            taken.stamps, taken.values, taken.rows, options, report, energies=energies
        )
    if options.cumulative and options.fill:  # A register's rate holds until its next reading.
        options = options.model_copy(update={"fill": "previous"})
    series = replace(
        to_series(points, options, report),
        any_year=points.any_year,
        source=Source(name, taken.column, clock=_describe_clock(taken.stamps, points, options)),
    )
    hours = points.interval / HOUR if points.interval else None
    return Reading(series, report.warnings, taken.unit, taken.size_kw, hours)


def _describe_clock(stamps: Stamps | None, points: Points, options: TableOptions) -> str:
    if stamps is None:
        return "no times"
    clock = "times as written"
    if stamps.offsets is not None and stamps.dated:
        zone = stamps.zone or ("local times" if stamps.offsets.any() else "UTC")
        clock = f"{zone} converted to {options.timezone}" if options.timezone else zone
    return clock + (", stamped at the end" if points.lead == points.step else "")
