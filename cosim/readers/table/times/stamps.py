"""Time stamps from a table's columns: text, serial numbers, or parts such as day and hour."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from cosim.errors import InputError
from cosim.model.arrays import Floats, Ints
from cosim.readers.table.cells.dates import (
    DAY,
    HOUR,
    NO_YEAR,
    SLOTS_A_DAY,
    Coded,
    calendar_days,
    has_year,
    in_one_year,
    is_range,
    parse_dates,
    parse_time,
    split_stamps,
)
from cosim.readers.table.cells.grid import Column, quote, sampled
from cosim.readers.table.cells.numbers import parse_column, shown_mark
from cosim.readers.table.layout.data_table import DataTable, header_words
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report

_OF_MARKET = r"(?:(?:delivery|opr|operating|trading|trade|market|settlement|local) )?"
_PARTS = {
    "year": r"year|yr|yyyy|jahr",
    "month": r"month|mo|monat",
    "day": r"day|dy|tag|day of (?:month|year)|doy",
    "hour": rf"{_OF_MARKET}(?:hours?|hr)(?: (?:end|ending|beginning|start|starting|number|of \w+))?"
    r"|h|he|stunde|heure|hora|ora|time \W?h(?:ours?)?\W?",
    "minute": r"minutes?|time \W?min(?:utes?)?\W?",
    "second": r"seconds?|time \W?s(?:ec|econds?)?\W?",
}
_INTERVAL_NAME = re.compile(rf"{_OF_MARKET}(?:interval|int|quarter|period)(?: number)?")
_PART_SECONDS = {"hour": HOUR, "minute": 60, "second": 1}
_TIME_NAME = re.compile(r"time|date|stamp|zeit|datum|fecha|epoch|unix|^ts?$")
_COUNTER_NAME = re.compile(r"|index|step|interval|period|slot|n|no\.?|nr\.?|i|id|row|unnamed: 0")
_START_NAME = re.compile(r"start|begin|\b(?:from|von)\b")
_EXCEL_EPOCH_DAYS = 25569
_END_NAME = re.compile(
    r"\b(?:end|ending|ende|bis|until|stop|unplug\w*|disconnect\w*|plug out)\b"
    r"|\bto$|^he$|end(?:time|date)|^settlementdate$"
)
_RECORD_NAME = re.compile(r"changed|update|modified|created|revis|publi|insert")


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
    named_start: bool = False
    """The header calls the times starts, which `stamps` may still overrule."""
    marks_start: bool = False
    """The layout leaves no doubt that each time is the start of its interval."""
    zone: str = ""
    """What the file or the scenario calls the times' zone, if either does."""

    @property
    def times(self) -> Ints:
        return self.days * DAY + self.seconds

    def take(self, which: Ints | slice) -> Stamps:
        offsets = None if self.offsets is None else self.offsets[which]
        return replace(self, days=self.days[which], seconds=self.seconds[which], offsets=offsets)

    def along_the_day(self, seconds: list[int]) -> Stamps:
        """The stamps of a day to a row, repeated for each of the times along it."""
        return replace(
            self,
            days=np.repeat(self.days, len(seconds)),
            seconds=np.tile(seconds, len(self.days)),
            offsets=None if self.offsets is None else np.repeat(self.offsets, len(seconds)),
            numbered=True,
            marks_start=seconds[0] == 0,
            marks_end=seconds[0] > 0 and seconds[-1] == DAY,
        )


def find_stamps(
    table: DataTable, chosen: Collection[int], options: TableOptions, report: Report
) -> Stamps | None:
    """The rows' times, or None for a table without any. `chosen` columns hold values."""
    free = [index for index in table.of_kind("number") if index not in chosen]
    if not chosen and free:
        free = free[:-1] if not _is_time_name(table.names[free[-1]]) or len(free) == 1 else free
    parts = {part: at for at in reversed(free) if (part := _part(table.names[at]))}
    if not any(table.names) and _is_calendar(table, free[:3]):
        parts = dict(zip(("year", "month", "day"), free, strict=False))
        free = free[3:]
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
    at_end = any(_END_NAME.search(header_words(table.names[at])) for at in stamps.columns)
    # Columns that restate the time or number the rows hold no values either.
    names = {at: header_words(table.names[at]) for at in free}
    counters = [at for at, name in names.items() if name and _COUNTER_NAME.fullmatch(name)]
    counters = [at for at in counters if _counts_rows(table.column(at))]
    columns = (*stamps.columns, *parts.values(), *counters)
    at_start = any(_START_NAME.search(header_words(table.names[at])) for at in stamps.columns)
    return replace(stamps, columns=columns, marks_end=at_end, named_start=at_start)


def find_counter(
    table: DataTable, chosen: Collection[int], report: Report
) -> tuple[int, Floats] | None:
    """A first column that numbers the rows, with its values."""
    index, *others = table.of_kind("number")
    name = header_words(table.names[index])
    if index in chosen or not others or len(table.rows) < 3 or table.column(index).has_blanks():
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


def _is_calendar(table: DataTable, columns: list[int]) -> bool:
    """Whether three columns without names hold a year, a month and a day."""
    limits = zip(columns, ((1950, 2100), (1, 13), (1, 32)), strict=False)
    return len(columns) == 3 and all(
        np.isin(table.column(at).plain_numbers("."), range(*limit)).all() for at, limit in limits
    )


def _counts_rows(cells: Column) -> bool:
    numbers = cells.plain_numbers(".")
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def _part(name: str) -> str | None:
    name = re.sub(r" \W?(?:utc|gmt|lst|local)\W?$", "", header_words(name))
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, name)), None)


def _is_time_name(name: str) -> bool:
    return _part(name) is not None or header_words(name) in ("time", "date", "timestamp")


def _numbers(table: DataTable, index: int, report: Report) -> Floats:
    cells = table.column(index)
    if _part(table.names[index]) == "hour":  # The hour that the clock repeats: 02X, 2* or 3B
        cells = cells.without(r"[*ABXabx]$")
    values = parse_column(cells, table.numbers, shown_mark(sampled(cells)) or ".", report)
    unusable = np.flatnonzero(~(np.abs(values) < 1e15))
    if unusable.size:
        raise _no_time(cells, unusable, table, report)
    return values


def _from_parts(table: DataTable, parts: dict[str, int], report: Report) -> Stamps | None:
    """Dates from year, month and day columns, or day numbers from a day column alone."""
    if "day" not in parts:
        return None
    day = _numbers(table, parts["day"], report).astype(np.int64)
    zeros = np.zeros_like(day)
    if "month" not in parts:
        return Stamps(day - min(1, day.min()), zeros, (parts["day"],), dated=False)
    month = _numbers(table, parts["month"], report).astype(np.int64)
    year = zeros + NO_YEAR
    if "year" in parts:
        year = _numbers(table, parts["year"], report).astype(np.int64)
    days, real = calendar_days(year, month, day)
    if not real.all():
        at = real.argmin()
        message = f'"{year[at]}-{month[at]}-{day[at]}" is not a date'
        raise report.error(message, "Correct it.", table.numbers[at])
    days = days if "year" in parts else in_one_year(days, NO_YEAR, NO_YEAR + 1)
    return Stamps(days, zeros, (parts["day"],), any_year="year" not in parts)


def _from_serials(table: DataTable, free: list[int], report: Report) -> Stamps | None:
    """Stamps stored as numbers: Excel serials, Unix times, 20240621 or 202406211200."""
    for index in free:
        name = header_words(table.names[index])
        named = _TIME_NAME.search(name) is not None
        if not named and (index != free[0] or table.column(index).has_blanks()):
            continue
        values = _numbers(table, index, report)
        seconds, is_utc = _serial_seconds(values)
        if seconds is None or not (named or _advances_evenly(seconds, values.min() > 1e7)):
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
    for digits in (8, 10, 12, 14):
        if low >= 1950 * 10 ** (digits - 4) and high < 2100 * 10 ** (digits - 4):
            date, time = np.divmod(np.rint(values).astype(np.int64) * 10 ** (14 - digits), 10**6)
            days, real = calendar_days(date // 10_000, date // 100 % 100, date % 100)
            hour, minute, second = time // 10_000, time // 100 % 100, time % 100
            if (real & (hour <= 24) & (minute < 60) & (second < 60)).all():
                return days * DAY + hour * HOUR + minute * 60 + second, False
    for per_second in (1, 1000):
        if low > 6e8 * per_second and high < 4e9 * per_second:
            return np.rint(values / per_second).astype(np.int64), True
    return None, False


def _advances_evenly(seconds: Ints, in_digits: bool) -> bool:
    steps = np.abs(np.diff(seconds))
    usual = np.median(steps) if steps.size else 0
    if in_digits and not usual and not (seconds % DAY).any():  # The hours are in another column.
        return bool(np.isin(steps, (0, DAY)).all() and steps.any())
    return bool(0 < usual < DAY and (steps == usual).mean() > 0.7)


def _add_numbered_times(
    stamps: Stamps | None, table: DataTable, parts: dict[str, int], free: list[int], report: Report
) -> Stamps | None:
    """Times from hour and minute columns, or from a column that counts the periods of each day."""
    clock = {part: at for part, at in parts.items() if part in _PART_SECONDS}
    if stamps and list(clock) == ["hour"]:
        within = _within_hours(stamps, table, clock["hour"], free, report)
        if within is not None:
            return within
    if clock:
        values = {part: _numbers(table, at, report) for part, at in clock.items()}
        if "hour" in values and (hours := _from_hhmm(values["hour"])) is not None:
            values["hour"] = hours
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


def _within_hours(
    stamps: Stamps, table: DataTable, hour_at: int, free: list[int], report: Report
) -> Stamps | None:
    """Times from an hour column and one that counts the intervals of each hour."""
    for index in free:
        name = header_words(table.names[index])
        if not _INTERVAL_NAME.fullmatch(name) or table.column(index).has_blanks():
            continue
        interval, hour = _numbers(table, index, report), _numbers(table, hour_at, report)
        count = int(np.ptp(interval)) + 1
        if interval.min() in (0, 1) and count in (2, 3, 4, 6, 12):
            ending = hour.max() >= 24 or _END_NAME.search(header_words(table.names[hour_at]))
            seconds = (hour - bool(ending) + (interval - interval.min()) / count) * HOUR
            return replace(
                stamps,
                seconds=np.rint(seconds).astype(np.int64),
                columns=(*stamps.columns, hour_at, index),
                numbered=True,
                marks_start=True,
            )
    return None


def _from_hhmm(values: Floats) -> Floats | None:
    """Hours, if the values are times such as 2330."""
    fits = 2300 <= values.max() <= 2400 and (values % 100 < 60).all()
    return values // 100 + values % 100 / 60 if fits else None


def _periods(
    stamps: Stamps, table: DataTable, free: list[int], report: Report
) -> tuple[int, Floats] | None:
    rows_a_day = np.median(np.unique(stamps.days, return_counts=True)[1])
    for index in free:
        if rows_a_day < 2 or index in stamps.columns or table.column(index).has_blanks():
            continue
        values = _numbers(table, index, report)
        # A long file repeats each period for each of its series, so a name counts too.
        named = re.search(r"period|interval|slot", header_words(table.names[index]))
        counts = (np.abs(np.diff(values)) == 1).mean() > 0.7
        if (counts or (named and np.ptp(values) >= 23)) and values.max() < 1.5 * rows_a_day:
            periods = min(rows_a_day, np.ptp(values) + 1) if named else rows_a_day
            per_day = min(SLOTS_A_DAY, key=lambda count: abs(count - periods))
            per_day = int(periods) if 24 % periods == 0 else per_day
            return index, values * DAY / per_day
        if _TIME_NAME.search(header_words(table.names[index])):
            if (hours := _from_hhmm(values)) is not None:
                return index, hours * HOUR
            if values.min() >= 0 and values.max() <= 1:  # Excel's fractions of a day
                return index, np.rint(values * 1440) * 60
    return None


def _from_text(table: DataTable, options: TableOptions, report: Report) -> Stamps | None:
    """Times that are written as text, in one column or in two."""

    def pick(*kinds: str) -> int | None:
        """Of a from and a to column, the one that marks the side of the interval wanted."""
        found = table.of_kind(*kinds)
        found = [
            at for at in found if not _RECORD_NAME.search(header_words(table.names[at]))
        ] or found
        # A column that seldom changes says when the file was made, not when a value holds.
        variety = {at: len(set(sampled(table.column(at)))) for at in found if len(found) > 1}
        found = [at for at in found if not variety or 2 * variety[at] >= max(variety.values())]
        ends = [at for at in found if _END_NAME.search(header_words(table.names[at]))]
        starts = [at for at in found if at not in ends]
        return next(iter((ends if options.stamps == "end" else starts) or found), None)

    date_at, time_at = pick("date"), pick("time")
    both = pick("datetime")
    halves = {}
    if both is not None and (date_at is None or time_at is None):
        # Excel may show a column of dates with 00:00 behind each, beside the real times.
        halves[both] = split_stamps(table.column(both))
        one_time = len(halves[both][1].texts) == 1
        date_at, time_at = both, (time_at if one_time and time_at is not None else both)
    used = tuple(at for at in (date_at, time_at) if at is not None)
    if not used:
        return None
    halves |= {at: split_stamps(table.column(at)) for at in used if at not in halves}
    days = seconds = np.zeros(len(table.rows), dtype=np.int64)
    offsets, any_year = None, False
    if date_at is not None:
        dates = halves[date_at][0]
        days = _days(dates, date_at, table, options, report, carry=date_at != time_at)
        any_year = not any(map(has_year, filter(None, dates.texts)))
        days = in_one_year(days, NO_YEAR, NO_YEAR + 1) if any_year else days
    if time_at is not None:
        latest = 25 * HOUR if date_at is not None else 10_000 * HOUR
        seconds, offsets = _times(halves[time_at][1], time_at, latest, table, report)
    ranges = time_at is not None and is_range(table.rows.take(slice(1)).column(time_at)[0])
    return Stamps(days, seconds, used, date_at is not None, offsets, any_year, marks_start=ranges)


def _days(
    dates: Coded, index: int, table: DataTable, options: TableOptions, report: Report, carry: bool
) -> Ints:
    codes = dates.codes
    if carry and "" in dates.texts:  # A date given once for the whole of its day.
        given = np.arange(len(codes))
        given[table.column(index).places_of("")] = 0
        codes = codes[np.maximum.accumulate(given)]
    firsts = np.unique(codes, return_index=True)[1]
    first_rows = {dates.texts[codes[at]]: int(table.numbers[at]) for at in np.sort(firsts)}
    if "" in first_rows:
        bad = np.flatnonzero(codes == dates.texts.index(""))
        raise _no_time(table.column(index), bad, table, report)
    known = parse_dates(first_rows, options.date_order, report)
    return np.array([known.get(date, 0) for date in dates.texts], dtype=np.int64)[codes]


def _times(
    times: Coded, index: int, latest: int, table: DataTable, report: Report
) -> tuple[Ints, Ints | None]:
    parsed = [parse_time(text) or (latest + 1, None) for text in times.texts]
    seconds = np.array([time for time, _ in parsed], dtype=np.int64)[times.codes]
    if (seconds > latest).any():
        raise _no_time(table.column(index), np.flatnonzero(seconds > latest), table, report)
    lacking = np.array([offset is None for _, offset in parsed])
    if lacking.all():
        return seconds, None
    if lacking.any():
        raise report.error(
            "this time has no offset from UTC, but others have",
            "Give all of them one, or none.",
            table.numbers[lacking[times.codes].argmax()],
        )
    return seconds, np.array([offset for _, offset in parsed], dtype=np.int64)[times.codes]


def _no_time(cells: Column, bad: Ints, table: DataTable, report: Report) -> InputError:
    found = (
        (table.numbers[at], f"{quote(cells[at])} is not a date or time")
        if cells[at] != ""
        else (table.numbers[at], "the row has no date or time")
        for at in bad
    )
    fix = "Write it like the others, or remove the row."
    return InputError(*report.first_few(found, len(bad), fix))
