"""From a file to a series, in steps: open the table, find its times, take a column, place it.

Only the last two depend on the column, and they leave the table and its times as they are.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cosim.model.series import Series, on_common_days
from cosim.readers.table.cells.dates import DAY
from cosim.readers.table.cells.grid import release_memory
from cosim.readers.table.files.formats import open_grid
from cosim.readers.table.layout import reshape
from cosim.readers.table.layout.data_table import DataTable, find_column, find_table
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report, enough_memory
from cosim.readers.table.series.readings import Reading, to_reading, to_readings
from cosim.readers.table.series.split import split_rows
from cosim.readers.table.series.values import Values, take_series
from cosim.readers.table.times.row_times import find_row_times, in_file_zone
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.text import read_bytes
from cosim.words import counted


def read_table(path: Path, options: TableOptions) -> Reading:
    """The series in a table file."""
    report = Report(str(path))
    with enough_memory(report.file):
        taken = _take_values(path, options, report)
        release_memory()
        if len(taken) == 1:
            return to_reading(taken[0], path.name, options, report)
        return _added(to_readings(taken, path.name, options, report), report)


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
    return to_reading(taken, name, options, report)


def read_listed(name: str, values: ArrayLike, options: TableOptions) -> Reading:
    """As `read_stamped`, for values without times: the rules are those of a bare list."""
    report, numbers = Report(name), np.asarray(values, dtype=np.float64)
    if np.isinf(numbers).any():
        raise report.error("a value is infinite", "Correct it.")
    return to_reading(Values(None, numbers, np.arange(1, len(numbers) + 1)), name, options, report)


def picked_rows(table: DataTable, options: TableOptions, report: Report) -> DataTable:
    """The table with the rows that `block` and `where` pick."""
    release_memory()
    return reshape.pick_rows(
        reshape.pick_block(table, options.block, report), options.where, report
    )


def _take_values(path: Path, options: TableOptions, report: Report) -> list[Values]:
    """One series, or several to add up. The table's cells are let go on return."""
    table = find_table(open_grid([read_bytes(path)], options, report), report)
    table = picked_rows(table, options, report)
    chosen = [] if options.column is None else [find_column(table, options.column, report)]
    times = find_row_times(table, chosen, options, report)
    if not (times.series_keys and options.duplicates == "sum"):
        return [take_series(table, times, chosen, options, report)]
    # Each is read by itself, so that a gap in one isn't hidden by the others.
    parts = split_rows(table, times.series_keys, chosen, options, report)
    return [
        take_series(rows, own, chosen, options, report)._replace(meter=name)
        for name, rows, own in parts
    ]


def _added(readings: list[Reading | None], report: Report) -> Reading:
    whole = [reading for reading in readings if reading]
    kinds = {(one.unit and one.unit[1:], one.interval_hours) for one in whole}
    if len(whole) < len(readings) or len(kinds) > 1:
        message = "the series can't be added up: they differ in unit or step, or one is empty"
        raise report.error(message, "Pick those that are alike with where.")
    frame, values = on_common_days([reading.series for reading in whole])
    total = np.sum(list(values), axis=0)
    if (lacking := np.isnan(total).any(axis=1)).all():
        raise report.error("the series have no day in common", "Pick fewer of them with where.")
    if lacking.any():
        report.warn(
            f"the sum leaves out {counted(int(lacking.sum()), 'day')} that some series lack"
        )
    column = f"{whole[0].series.source.column}, the sum of {len(whole):,} series"
    series = replace(frame, values=total, source=whole[0].series.source._replace(column=column))
    return whole[0]._replace(series=series, warnings=report.warnings)
