"""Which of a table's columns give its times, and in which zone they are."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError
from cosim.model.arrays import Floats, Ints
from cosim.readers.table.cells.dates import DAY, HOUR, parse_time, split_stamp
from cosim.readers.table.cells.grid import as_text, quote, sampled
from cosim.readers.table.layout import reshape
from cosim.readers.table.layout.data_table import (
    STAMP_KINDS,
    DataTable,
    find_column,
    header_words,
    list_columns,
)
from cosim.readers.table.layout.metadata import stated_offset
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.table.times.stamps import Stamps, find_counter, find_stamps
from cosim.readers.table.times.zones import QUARTER_HOUR, offsets_on_the_wall

_STAMP_LIKE = re.compile(r"\d:\d\d|\d[-./]\d+[-./]\d|^\d\d?\W+[^\W\d]{3,}\W+\d\d|\d{4}年")
_LABEL_NAME = re.compile(r"\b(?:id|number|serial|nmi)\b")
_FARTHEST_ZONE = 15 * HOUR
_CENTRAL_EUROPE = "Europe/Brussels"
_MINUTE, _MOST_ROWS = 60, 0.7
_TWIN_SHARE = 0.95
"""Of the rows, those in which twin columns must differ by their usual offset, give or take DST."""


class RowTimes(NamedTuple):
    """When the rows of a table hold. It serves every one of its columns of values."""

    stamps: Stamps | None
    """None for a list without times."""
    series_keys: list[int]
    """The columns that tell the series of a long file apart, where `where` has left several."""
    value_columns: list[int]
    """The columns that are left to hold values."""
    counter: Floats | None = None
    """The numbers that a list without times gives its rows."""
    day_seconds: list[int] | None = None
    """If each row is a day: the time of day of each of `value_columns`."""
    sessions: Ints | None = None
    """If each row has an end of its own, at which no other begins: how many seconds it lasts."""

    def take(self, which: Ints) -> RowTimes:
        return self._replace(stamps=self.stamps and self.stamps.take(which))


def find_row_times(
    table: DataTable, chosen: Collection[int], options: TableOptions, report: Report
) -> RowTimes:
    """`chosen` are the columns that the user names as values, which are never taken for times."""
    _refuse_unread_times(table, report)
    if by_day := _day_to_a_row(table, chosen, options, report):
        return by_day
    stamps = _zoned_stamps(table, chosen, options, report)
    taken, counter = reshape.where_columns(table, options.where, report), None
    if stamps:
        taken += stamps.columns
    elif found := find_counter(table, chosen, report):
        index, counter = found
        taken.append(index)
    sessions = _session_seconds(table, stamps, chosen, options, report) if stamps else None
    keys = []
    if stamps and sessions is None:
        keys = reshape.series_keys(table, stamps.times, [*stamps.columns, *chosen])
    left = [at for at in table.of_kind("number") if at not in taken + keys]
    columns = [at for at in left if not _is_label(table, at)] or left
    return RowTimes(stamps, keys, columns, counter, sessions=sessions)


def _session_seconds(
    table: DataTable, starts: Stamps, chosen: Collection[int], options: TableOptions, report: Report
) -> Ints | None:
    """How long each row lasts, unless the rows are readings that follow one another."""
    if len(table.of_kind("datetime", "time")) < 2 or starts.marks_end:
        return None
    with suppress(InputError):  # Then the other column is no column of ends.
        ends = find_stamps(table, chosen, options.model_copy(update={"stamps": "end"}), report)
        if ends and ends.marks_end:
            seconds = ends.times - starts.times
            if not table.of_kind("datetime"):  # With one date, the end may be on the next day.
                seconds[seconds < 0] += DAY
            usual = max(round(np.median(seconds) / _MINUTE), 1) * _MINUTE
            is_alike = np.isclose(seconds, usual, atol=_MINUTE).mean() > _MOST_ROWS
            is_alike &= (np.diff(starts.times) % usual <= _MINUTE).mean() > _MOST_ROWS
            follows = np.isin([ends.times, ends.times + 1, ends.times + _MINUTE], starts.times)
            is_unbroken = follows.any(axis=0).sum() + 1 > _MOST_ROWS * len(seconds)
            return None if is_alike or is_unbroken else seconds
    return None


def _refuse_unread_times(table: DataTable, report: Report) -> None:
    """Times in an unknown form must not turn a dated table into a bare list."""
    if table.of_kind("date", "datetime"):
        return
    for index in table.of_kind("text"):
        cells = sampled(table.column(index))
        if sum(bool(_STAMP_LIKE.search(as_text(cell))) for cell in cells) > len(cells) / 2:
            raise report.error(
                f"{quote(table.column(index)[0])} is not a date or time in a known form",
                "Write it as 2024-06-21 13:00, or remove the column and set step_minutes to read "
                "a plain list.",
                table.numbers[0],
            )


def _is_label(table: DataTable, index: int) -> bool:
    """Whether a column only repeats the number of a meter or a node."""
    named = _LABEL_NAME.search(header_words(table.names[index]))
    return bool(named) and len(set(sampled(table.column(index)))) == 1


def _day_to_a_row(
    table: DataTable, chosen: Collection[int], options: TableOptions, report: Report
) -> RowTimes | None:
    seconds = reshape.day_columns(table)
    slots = list(seconds)
    if not slots or not set(chosen) <= set(slots):
        return None
    rest = table.without(slots)
    stamps = _zoned_stamps(rest, slots[:1], options, report)
    if stamps is None and not chosen and reshape.names_times(table, slots):
        # A report of one day has its date in the title, and a row for each node.
        zeros = np.zeros(len(table.rows), dtype=np.int64)
        if len(zeros) == 1 or table.of_kind("text"):
            stamps = Stamps(zeros, zeros, (), dated=False)
    if stamps is None or stamps.seconds.any():
        return None
    if chosen:
        if not reshape.names_times(table, slots):
            return None
        message = f"each row is a day, and column {table.label(min(chosen))} is only one time of it"
        raise report.error(message, "Remove column.")
    keys = reshape.series_keys(rest, stamps.times, stamps.columns)
    return RowTimes(stamps, keys, slots, day_seconds=list(seconds.values()))


def _zoned_stamps(
    table: DataTable, chosen: Collection[int], options: TableOptions, report: Report
) -> Stamps | None:
    """The rows' times, or None for a table without any."""
    stamped = table.of_kind(*STAMP_KINDS)
    in_utc = [at for at in stamped if _is_utc(table, at)]
    clocks = table.of_kind("datetime", "time")
    utc = None
    if set(in_utc) & set(clocks):
        dates = table.of_kind("date") if set(in_utc) & set(table.of_kind("datetime")) else []
        utc = find_stamps(table.without({*clocks, *dates} - {*in_utc}), chosen, options, report)
    if options.time_column is not None:
        index = find_column(table, options.time_column, report, "time_column")
        stamps = find_stamps(_with_time_column(table, index), chosen, options, report)
        if stamps is None or index not in stamps.columns:
            fix = list_columns(table, stamped, "time_column") if stamped else "Remove time_column."
            raise report.error(f"column {table.label(index)} holds no times", fix)
        if utc and index not in in_utc:
            stamps = _beside_utc(stamps, utc, options) or stamps
    elif utc:
        stamps = utc
        if len(in_utc) < len(stamped):
            with suppress(InputError):  # Then the other column is no clock, and UTC serves.
                local = find_stamps(table.without(in_utc), chosen, options, report)
                stamps = (local and _beside_utc(local, utc, options)) or utc
    else:
        stamps = _local_first(table, chosen, options, report)
    if stamps is None:
        return None
    if stamps.offsets is None and stamps.dated and not options.file_timezone and not stamps.zone:
        stamps = _with_stated_zone(stamps, table, options)
    stamps = in_file_zone(stamps, options, report)
    in_utc_days = stamps.offsets is not None and not stamps.offsets.any()
    return _starting_at_midnight(stamps, stamps, options) if in_utc_days else stamps


def _local_first(
    table: DataTable, chosen: Collection[int], options: TableOptions, report: Report
) -> Stamps | None:
    """Where no column is marked as UTC, one that is called local still beats the others."""
    stamps = find_stamps(table, chosen, options, report)
    others = [
        at for at in table.of_kind("datetime") if "local" not in header_words(table.names[at])
    ]
    if stamps is None or not 0 < len(others) < len(table.of_kind("datetime")):
        return stamps
    local = find_stamps(table.without(others), chosen, options, report)
    twin = local and _beside_utc(local, stamps, options)
    return replace(twin, offsets=local.offsets) if local and twin else stamps


def in_file_zone(stamps: Stamps, options: TableOptions, report: Report) -> Stamps:
    """The stamps with the offsets of `file_timezone`, unless they have their own."""
    if not options.file_timezone or stamps.offsets is not None:
        return stamps
    if not (options.timezone and stamps.dated):
        fix = "Set timezone to that of the feeder." if stamps.dated else "Add a column of dates."
        raise report.error("the times can't be converted from file_timezone", fix)
    return _in_zone(stamps, options.file_timezone)


def _in_zone(stamps: Stamps, zone: str) -> Stamps:
    return replace(stamps, offsets=offsets_on_the_wall(stamps.times, zone), zone=zone)


def _is_utc(table: DataTable, index: int) -> bool:
    times = (parse_time(split_stamp(cell)[1]) for cell in sampled(table.column(index)))
    offsets = {time[1] for time in times if time}
    return offsets == {0} or (offsets <= {None} and stated_offset(table, index) == 0)


def _with_time_column(table: DataTable, index: int) -> DataTable:
    """The table without the columns that would be taken for times before this one."""
    kind = table.kinds[index]
    rivals = {"datetime": STAMP_KINDS, "date": ("datetime", "date")}.get(kind, ("datetime", "time"))
    return table.without({*table.of_kind(*rivals)} - {index})


def _beside_utc(local: Stamps, utc: Stamps, options: TableOptions) -> Stamps | None:
    """Local times with what the UTC column adds to them, or None if they aren't its twin."""
    ahead = local.times - utc.times
    usual = np.median(ahead)
    steady = (np.abs(ahead - usual) <= HOUR).mean() > _TWIN_SHARE
    twins = abs(usual) <= _FARTHEST_ZONE and steady
    if not (twins and local.dated and local.seconds.any()):
        return None
    if local.numbered:
        # Markets number the repeated hour in several ways. UTC counts straight through the day.
        day = np.unique(local.days, return_inverse=True)[1]
        midnights = utc.times - local.seconds
        by_time = np.argsort(utc.times, kind="stable")
        firsts = by_time[np.unique(day[by_time], return_index=True)[1]]
        if local.seconds.max() > DAY:
            local = replace(local, seconds=utc.times - midnights[firsts][day])
        return local
    if utc.marks_end and not (local.marks_start or local.named_start):
        local = replace(local, marks_end=True)
    if (
        local.offsets is None
        and local.marks_end == utc.marks_end
        and not (ahead % QUARTER_HOUR).any()
    ):
        local = replace(local, offsets=ahead)
    return _starting_at_midnight(local, utc, options)


def _starting_at_midnight(stamps: Stamps, utc: Stamps, options: TableOptions) -> Stamps:
    """Whole days of UTC run from 01:00 to midnight in Berlin, but are no end stamps for that."""
    starts = utc.times.min() % DAY == 0 and not (options.stamps or stamps.marks_end)
    return replace(stamps, marks_start=True) if starts else stamps


def _with_stated_zone(stamps: Stamps, table: DataTable, options: TableOptions) -> Stamps:
    stated = (stated_offset(table, at) for at in stamps.columns)
    offset = next((found for found in stated if found is not None), None)
    if offset == 0:
        return replace(stamps, offsets=np.zeros_like(stamps.days))
    if not options.timezone:
        return stamps
    # "CET" and "(UTC+01:00) Berlin" are also names for a clock that has summer time.
    steps = np.diff(np.sort(stamps.times)).astype(np.float64)
    changes = steps.size and np.isin(steps, (0, np.median(steps) + HOUR)).any()
    header = " ".join(header_words(table.names[at]) for at in stamps.columns)
    if offset is None and re.search(r"\b(?:ces?t|mes?z)\b", header):
        zoned, offset = _in_zone(stamps, _CENTRAL_EUROPE), HOUR
        if changes or re.search("cest|mesz", header) or not np.ptp(np.array(zoned.offsets)):
            return zoned
    if offset is None or changes:
        return stamps
    return replace(stamps, offsets=np.full_like(stamps.days, offset), zone=f"UTC{offset / HOUR:+g}")
