"""The time of each row, from whichever columns give it."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, replace

import numpy as np

from cosim.errors import InputError
from cosim.model.arrays import Floats, Ints
from cosim.readers.table.dates import DAY, EPOCH, parse_dates, parse_time, split_stamp
from cosim.readers.table.grid import Cell, Report, quote, spread
from cosim.readers.table.layout import Table, plain_name
from cosim.readers.table.numbers import parse_column, shown_mark, to_number
from cosim.readers.table.options import TableOptions

_PARTS = {
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|monat",
    "day": r"day|dy|tag|day of (?:month|year)|doy",
    "hour": r"hours?|hr|h|he|stunde|heure|hora"
    r"|hour (?:ending|beginning|of \w+)|time \W?h(?:ours?)?\W?",
    "minute": r"minutes?|time \W?min(?:utes?)?\W?",
    "second": r"seconds?|time \W?s(?:ec|econds?)?\W?",
}
_PART_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_TIME_NAME = re.compile(r"time|date|stamp|zeit|datum|fecha|epoch|unix|^ts?$")
_COUNTER_NAME = re.compile(r"|index|step|interval|period|slot|n|no\.?|nr\.?|i|id|row|unnamed: 0")
_END_NAME = re.compile(r"\b(?:end|ending|ende|bis|until)\b|^(?:to|he)$|end(?:time|date)")
_EXCEL_EPOCH_DAYS = 25569


@dataclass(frozen=True)
class Stamps:
    """For each row its day (since 1970, or else from 0) and its seconds into that day."""

    days: Ints
    seconds: Ints
    columns: tuple[int, ...]
    dated: bool = True
    offsets: Ints | None = None
    """Seconds ahead of UTC, where the file gives them."""
    any_year: bool = False
    numbered: bool = False
    """Times are hour or period numbers, which may count straight through a clock change."""
    marks_end: bool = False


def find_stamps(
    table: Table, chosen: int | None, options: TableOptions, report: Report
) -> Stamps | None:
    """The rows' times, or None for a table without any. `chosen` is the column of values."""
    free = [index for index in table.of_kind("number") if index != chosen]
    if chosen is None:
        free = free[:-1] if not _is_time_name(table.names[free[-1]]) or len(free) == 1 else free
    parts = {part: at for at in reversed(free) if (part := _part(table.names[at]))}
    stamps = _from_text(table, options, report)
    if stamps is None or not stamps.dated:
        dates = _from_parts(table, parts, report) or _from_serials(table, free, report)
        if dates and stamps:
            dates = replace(
                stamps,
                days=dates.days,
                dated=dates.dated,
                any_year=dates.any_year,
                columns=dates.columns + stamps.columns,
            )
        stamps = dates or stamps
    if stamps is None or not stamps.seconds.any():
        stamps = _add_numbered_times(stamps, table, parts, free, report)
    if stamps is None:
        return None
    at_end = any(_END_NAME.search(plain_name(table.names[at])) for at in stamps.columns)
    # Columns that restate the time or number the rows hold no values either.
    names = {at: plain_name(table.names[at]) for at in free}
    counters = [at for at, name in names.items() if name and _COUNTER_NAME.fullmatch(name)]
    counters = [at for at in counters if _counts_rows(table.column(at))]
    columns = (*stamps.columns, *parts.values(), *counters)
    return replace(stamps, columns=columns, marks_end=at_end)


def find_counter(table: Table, chosen: int | None, report: Report) -> tuple[int, Floats] | None:
    """A first column that numbers the rows, with its values."""
    index, *others = table.of_kind("number")
    name = plain_name(table.names[index])
    if index == chosen or not others or len(table.rows) < 3 or "" in table.column(index):
        return None
    values = _numbers(table, index, report)
    steps = np.abs(np.diff(values))
    usual = np.median(steps)
    regular = usual > 0 and np.isclose(steps, usual, rtol=0.02).mean() > 0.7
    if not regular or np.unique(values).size < 0.7 * len(values):
        return None
    counts = usual == 1 and values.min() in (0, 1)
    named = _TIME_NAME.search(name) or (name and _COUNTER_NAME.fullmatch(name))
    return (index, values) if named or counts or (not name and values.min() == 0) else None


def _counts_rows(cells: list[Cell]) -> bool:
    numbers = [to_number(cell, ".") for cell in cells]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _part(name: str) -> str | None:
    return next((p for p, names in _PARTS.items() if re.fullmatch(names, plain_name(name))), None)


def _is_time_name(name: str) -> bool:
    return _part(name) is not None or plain_name(name) in ("time", "date", "timestamp")


def _numbers(table: Table, index: int, report: Report) -> Floats:
    cells = table.column(index)
    values = parse_column(cells, table.numbers, shown_mark(spread(cells)) or ".", report)
    unusable = np.flatnonzero(~(np.abs(values) < 1e15))
    if unusable.size:
        raise _no_time(cells, unusable.tolist(), table, report)
    return values


def _no_time(cells: list[Cell], bad: list[int], table: Table, report: Report) -> InputError:
    found = (
        (table.numbers[at], f"{quote(cells[at])} is not a date or time")
        if cells[at] != ""
        else (table.numbers[at], "the row has no date or time")
        for at in bad
    )
    fix = "Write it like the others, or remove the row."
    return InputError(*report.first_few(found, len(bad), fix))


def _from_text(table: Table, options: TableOptions, report: Report) -> Stamps | None:
    def pick(*kinds: str) -> int | None:
        """Of a from and a to column, the one that marks the side of the interval wanted."""
        found = table.of_kind(*kinds)
        ends = [at for at in found if _END_NAME.search(plain_name(table.names[at]))]
        starts = [at for at in found if at not in ends]
        return next(iter((ends if options.stamps == "end" else starts) or found), None)

    date_at, time_at = pick("date"), pick("time")
    both = pick("datetime")
    if both is not None and (date_at is None or time_at is None):
        # Excel may show a column of dates with 00:00 behind each, beside the real times.
        one_time = len({split_stamp(cell)[1] for cell in table.column(both)}) == 1
        date_at, time_at = both, (time_at if one_time and time_at is not None else both)
    used = tuple(at for at in (date_at, time_at) if at is not None)
    if not used:
        return None
    split = {at: [split_stamp(cell) for cell in table.column(at)] for at in set(used)}
    days = seconds = np.zeros(len(table.rows), dtype=np.int64)
    offsets = None
    if date_at is not None:
        dates = [date for date, _ in split[date_at]]
        days = _days(dates, date_at, table, options, report, carry=date_at != time_at)
    if time_at is not None:
        times = [time or ("0" if date else "") for date, time in split[time_at]]
        latest = 25 * 3600 if date_at is not None else 10_000 * 3600
        seconds, offsets = _times(times, time_at, latest, table, report)
    return Stamps(days, seconds, used, dated=date_at is not None, offsets=offsets)


def _days(
    dates: list[str], index: int, table: Table, options: TableOptions, report: Report, carry: bool
) -> Ints:
    cells = table.column(index)
    first_rows: dict[str, int] = {}
    for at, number in enumerate(table.numbers):
        if carry and at and cells[at] == "":  # A date given once for the whole of its day.
            dates[at] = dates[at - 1]
        first_rows.setdefault(dates[at], number)
    if "" in first_rows:
        raise _no_time(cells, [at for at, date in enumerate(dates) if not date], table, report)
    known = parse_dates(first_rows, options.date_order, report)
    return np.array([known[date] for date in dates], dtype=np.int64)


def _times(
    times: list[str], index: int, latest: int, table: Table, report: Report
) -> tuple[Ints, Ints | None]:
    parsed = {text: parse_time(text) for text in set(times)}
    known = {text: time for text, time in parsed.items() if time and time[0] <= latest}
    if len(known) < len(parsed):
        bad = [at for at, text in enumerate(times) if text not in known]
        raise _no_time(table.column(index), bad, table, report)
    seconds = np.array([known[text][0] for text in times], dtype=np.int64)
    offsets = [known[text][1] for text in times]
    if all(offset is None for offset in offsets):
        return seconds, None
    if None in offsets:
        raise report.error(
            "this time has no offset from UTC, but others have",
            "Give all of them one, or none.",
            table.numbers[offsets.index(None)],
        )
    return seconds, np.array(offsets, dtype=np.int64)


def _from_parts(table: Table, parts: dict[str, int], report: Report) -> Stamps | None:
    """Dates from year, month and day columns, or day numbers from a day column alone."""
    if "day" not in parts:
        return None
    day = _numbers(table, parts["day"], report).astype(np.int64)
    zeros = np.zeros_like(day)
    if "month" not in parts:
        return Stamps(day - min(1, day.min()), zeros, (parts["day"],), dated=False)
    month = _numbers(table, parts["month"], report).astype(np.int64)
    if "year" in parts:
        year = _numbers(table, parts["year"], report).astype(np.int64)
    else:
        year = zeros + (2000 if ((month == 2) & (day == 29)).any() else 2001)
    days = []
    for number, *date in zip(table.numbers, year, month, day, strict=True):
        try:
            days.append((dt.date(*date) - EPOCH).days)
        except (ValueError, OverflowError):
            text = "-".join(map(str, date))
            raise report.error(f'"{text}" is not a date', "Correct it.", number) from None
    return Stamps(np.array(days), zeros, (parts["day"],), any_year="year" not in parts)


def _from_serials(table: Table, free: list[int], report: Report) -> Stamps | None:
    """Stamps stored as numbers: Excel serials, Unix times, 20240621 or 202406211200."""
    for index in free:
        name = plain_name(table.names[index])
        named = _TIME_NAME.search(name) is not None
        if not named and (index != free[0] or "" in table.column(index)):
            continue
        values = _numbers(table, index, report)
        seconds, is_utc = _serial_seconds(values)
        if seconds is None or not (named or _advances_evenly(seconds)):
            continue
        days, rest = np.divmod(seconds, DAY)
        return Stamps(days, rest, (index,), offsets=np.zeros_like(days) if is_utc else None)
    return None


def _serial_seconds(values: Floats) -> tuple[Ints | None, bool]:
    low, high = values.min(), values.max()
    if low > 20_000 and high < 80_000:
        seconds = (values - _EXCEL_EPOCH_DAYS) * DAY
        # Five decimals of a day are exact to the minute, but not to the second.
        unit = 60 if np.ptp(seconds) >= 50 * len(values) else 1
        return np.rint(seconds / unit).astype(np.int64) * unit, False
    for digits, form in ((8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if low >= 1950 * 10 ** (digits - 4) and high < 2100 * 10 ** (digits - 4):
            try:
                moments = [dt.datetime.strptime(f"{value:.0f}", form) for value in values]
            except ValueError:
                break
            return np.array(moments, dtype="datetime64[s]").astype(np.int64), False
    for per_second in (1, 1000):
        if low > 6e8 * per_second and high < 4e9 * per_second:
            return np.rint(values / per_second).astype(np.int64), True
    return None, False


def _advances_evenly(seconds: Ints) -> bool:
    steps = np.abs(np.diff(seconds))
    usual = np.median(steps) if steps.size else 0
    return bool(0 < usual < DAY and (steps == usual).mean() > 0.7)


def _add_numbered_times(
    stamps: Stamps | None, table: Table, parts: dict[str, int], free: list[int], report: Report
) -> Stamps | None:
    """Times from hour and minute columns, or from a column that counts the periods of each day."""
    clock = {part: at for part, at in parts.items() if part in _PART_SECONDS}
    if clock:
        values = {part: _numbers(table, at, report) for part, at in clock.items()}
        hour = values.get("hour")
        if hour is not None and _is_hhmm(hour):
            values["hour"] = hour // 100 + hour % 100 / 60
        seconds = np.sum([values[part] * _PART_SECONDS[part] for part in values], axis=0)
        used = tuple(clock.values())
    elif stamps and (periods := _periods(stamps, table, free, report)):
        used, seconds = (periods[0],), periods[1]
    else:
        return stamps
    rounded = np.rint(np.clip(seconds, -1e12, 1e12)).astype(np.int64)
    if stamps is None:
        return Stamps(np.zeros_like(rounded), rounded, used, dated=False, numbered=True)
    return replace(stamps, seconds=rounded, columns=stamps.columns + used, numbered=True)


def _is_hhmm(hour: Floats) -> bool:
    return bool(2300 <= hour.max() <= 2400 and (hour % 100 < 60).all())


def _periods(
    stamps: Stamps, table: Table, free: list[int], report: Report
) -> tuple[int, Floats] | None:
    rows_a_day = np.median(np.unique(stamps.days, return_counts=True)[1])
    for index in free:
        if rows_a_day < 2 or index in stamps.columns or "" in table.column(index):
            continue
        values = _numbers(table, index, report)
        if (np.abs(np.diff(values)) == 1).mean() > 0.7 and values.max() < 1.5 * rows_a_day:
            per_day = min((24, 48, 96, 144, 288, 1440), key=lambda count: abs(count - rows_a_day))
            per_day = int(rows_a_day) if 24 % rows_a_day == 0 else per_day
            return index, values * DAY / per_day
        if _TIME_NAME.search(plain_name(table.names[index])):
            if _is_hhmm(values):
                return index, values // 100 * 3600 + values % 100 * 60
            if values.min() >= 0 and values.max() <= 1:  # Excel's fractions of a day
                return index, np.rint(values * 1440) * 60
    return None
