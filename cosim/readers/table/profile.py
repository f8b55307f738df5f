"""From a file to a series: find the table, its values and its times."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from cosim.model.arrays import Floats, Ints
from cosim.model.series import Series
from cosim.readers.table.days import to_series
from cosim.readers.table.grid import Report, quote, spread
from cosim.readers.table.layout import Table, find_column, find_table, list_columns
from cosim.readers.table.numbers import parse_column, settle_mark, without_no_data_codes
from cosim.readers.table.options import TableOptions
from cosim.readers.table.points import Points
from cosim.readers.table.sources import open_grid
from cosim.readers.table.stamps import find_counter, find_stamps
from cosim.readers.table.timeline import place_list, place_stamped, values_per_day

_STAMP_LIKE = re.compile(r"\d:\d\d|\d[-./]\d+[-./]\d|^\d\d?\W+[^\W\d]{3,}\W+\d\d|\d{4}年")


def read_profile(path: Path, options: TableOptions) -> tuple[Series, list[str]]:
    """The series in a table file, and warnings about what was assumed, mended or left out."""
    report = Report(str(path))
    table = find_table(open_grid(path, options, report), report)
    chosen = None if options.column is None else find_column(table, options.column, report)
    _refuse_unread_times(table, report)
    stamps = find_stamps(table, chosen, options, report)
    if stamps is None:
        return to_series(_untimed(table, chosen, options, report), options, report), report.warnings
    values = _values(table, chosen, stamps.columns, options, report)
    points = place_stamped(stamps, values, np.array(table.numbers), options, report)
    series = to_series(points, options, report)
    return replace(series, any_year=stamps.any_year), report.warnings


def _values(
    table: Table, index: int | None, taken: tuple[int, ...], options: TableOptions, report: Report
) -> Floats:
    candidates = [at for at in table.of_kind("number") if at not in taken]
    if not candidates and index is None:
        raise report.error("the table has times but no values", "Add a column of values.")
    if index is None and len(candidates) > 1:
        raise report.error("several columns hold values", list_columns(table, candidates))
    index = candidates[0] if index is None else index
    cells = table.column(index)
    if table.kinds[index] in ("date", "time", "datetime") or all(cell == "" for cell in cells):
        fix = list_columns(table, candidates) if candidates else "Add a column of values."
        raise report.error(f"column {index + 1} holds no numbers", fix)
    beside = (row[at] for row in spread(table.rows) for at in candidates if at < len(row))
    mark = options.decimal or settle_mark(cells, table.numbers, beside, table.delimiter, report)
    return without_no_data_codes(parse_column(cells, table.numbers, mark, report))


def _untimed(table: Table, chosen: int | None, options: TableOptions, report: Report) -> Points:
    rows = np.array(table.numbers)
    counter = find_counter(table, chosen, report)
    values = _values(table, chosen, (counter[0],) if counter else (), options, report)
    if counter:
        places = _counted_places(counter[1], rows, report)
    else:
        places = np.arange(len(rows))
        # Blank rows are missing values if the list needs them to reach a likely length.
        spanned = int(rows[-1] - rows[0]) + 1
        if not values_per_day(len(rows), options) and rows[-1] > rows[0]:
            places = rows - rows[0] if values_per_day(spanned, options) else places
    return place_list(places, values, rows, options, report)


def _counted_places(counter: Floats, rows: Ints, report: Report) -> Ints:
    steps = np.abs(np.diff(counter))
    step = steps[np.isclose(steps, np.median(steps), rtol=0.02)].mean()
    places = (counter - counter.min()) / step
    odd = (np.abs(places - np.rint(places)) > 0.1) | (places > 100 * len(places))
    if odd.any():
        raise report.error(
            f"{counter[odd][0]:g} is off the spacing of the first column",
            "Number the rows evenly.",
            int(rows[odd][0]),
        )
    return np.array(np.rint(places), dtype=np.int64)


def _refuse_unread_times(table: Table, report: Report) -> None:
    """Times in an unknown form must not turn a dated table into a bare list."""
    if table.of_kind("date", "datetime"):
        return
    for index in table.of_kind("text"):
        cells = spread(table.column(index))
        if sum(bool(_STAMP_LIKE.search(str(cell))) for cell in cells) > len(cells) / 2:
            raise report.error(
                f"{quote(table.column(index)[0])} is not a date or time in a known form",
                "Write it as 2024-06-21 13:00, or remove the column to read a plain list.",
                table.numbers[0],
            )
