"""Dates and times of day from text, with the order of day and month worked out."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Ints
from cosim.readers.table.cells.grid import Cell, Column, as_text, quote
from cosim.readers.table.report import Report

HOUR = 3600
DAY = 86400
"""Every time and length of time in the table reader is in seconds."""
SLOTS_A_DAY = (24, 48, 96, 144, 288, 1440)
EPOCH = dt.date(1970, 1, 1)
NO_YEAR = 2000
"""The leap year in which dates without a year are read."""

_MONTHS = "january february march april may june july august september october november december"
_DATE = (
    r"\d{1,4}(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)\d{1,4}\.?|(?:19|20)\d{6}(?=[T :_]+\d)"
    r"|\d\d?[-./ ]*[a-z]{3,9}[-./, ]*\d{2,4}|[a-z]{3,9}[-./ ]+\d\d?[-,/ ]+\d{2,4}"
    r"|\d{4}[-/ ][a-z]{3,9}[-/ ]\d\d?"
)
_DATED = re.compile(
    rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<date>{_DATE})"
    r"(?:[T\s,:_]+(?P<time>\d.*))?",
    re.IGNORECASE,
)
_YEARLESS = re.compile(
    r"'?(?P<date>\d\d?/\d\d?|\d\d?[-. ]+[a-z]{3,9}|\d\d?\.\d\d?\."
    r"|(?:\d\d?-\d\d?|[a-z]{3,9}[-. ]+\d\d?)(?=,?\s))(?:,?\s+(?P<time>\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
_TIME = re.compile(
    r"'?(?P<hour>\d{1,4}?)"
    r"(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?\s*(?:h|uhr)?(?:\s*\((?-i:[A-Z]{3,4})\))?"
    # The second half of a range, 00:00 - 00:15. Without spaces it may be an offset instead.
    r"(?:(?:\s+(?:[-–]|to)\s+|–)(?P<until>\d.*)"
    r"|\s*(?P<utc>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r"\s*(?P<zone>(?-i:[A-Z]{1,3}[TZ]))?)",
    re.IGNORECASE,
)
_LONE_TIME = re.compile(r"'?\d{1,4}(?:[:h]\d\d|\s*[ap]\.?m)", re.IGNORECASE)
_BARE_RANGE = re.compile(r"(\d\d?:\d\d)-(\d\d?:\d\d)")
_HOUR_RANGE = re.compile(r"'?(\d\d?)\s*[-–]\s*(\d\d?)")
_TIME_FIRST = re.compile(r"\d\d?:")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def split_stamp(cell: Cell) -> tuple[str, str]:
    """The date and the time in a cell, as text. Either is empty if it isn't there."""
    if not isinstance(cell, str):
        return "", ""
    if dated := _YEARLESS.fullmatch(cell) or _DATED.fullmatch(cell):
        return dated["date"], dated["time"] or ""
    if (hours := _HOUR_RANGE.fullmatch(cell)) and (int(hours[2]) - int(hours[1])) % 24 == 1:
        return "", f"{hours[1]}:00"
    if not _LONE_TIME.match(cell):
        return "", ""
    return "", _BARE_RANGE.sub(r"\1 - \2", cell) if _BARE_RANGE.fullmatch(cell) else cell


class Coded(NamedTuple):
    """Distinct texts, and for each row the number of its own."""

    texts: list[str]
    codes: Ints


def split_stamps(cells: Column) -> tuple[Coded, Coded]:
    """The dates and the times of a column. A date without a time is at its midnight.

    Most stamps split at their first space. Arrow does that, and `split_stamp` checks each distinct
    half; it then splits only the cells that are left.
    """
    (dates, date_codes), (times, time_codes) = cells.halves()
    sound = np.array([split_stamp(f"{date} 0:00") == (date, "0:00") for date in dates])
    timed = np.array([_TIME_FIRST.match(as_text(time)) is not None for time in times])
    left = np.flatnonzero(~(sound[date_codes] & timed[time_codes]))
    distinct, codes = cells.take(left).distinct()
    pairs = [split_stamp(cell) for cell in distinct]

    def merged(texts: list[Cell], own: Ints, more: list[str]) -> Coded:
        every, own = [*map(as_text, texts), *more], own.copy()
        own[left] = len(texts) + codes
        used = np.flatnonzero(np.bincount(own))
        numbers: dict[str, int] = {}
        recoded = np.zeros(len(every), dtype=own.dtype)
        recoded[used] = [numbers.setdefault(every[code], len(numbers)) for code in used]
        return Coded(list(numbers), recoded[own])

    return (
        merged(dates, date_codes, [date for date, _ in pairs]),
        merged(times, time_codes, [time or ("0" if date else "") for date, time in pairs]),
    )


def stamp_kind(cell: Cell) -> Literal["date", "time", "datetime"] | None:
    date, time = split_stamp(cell)
    if time and parse_time(time) is None:
        return None
    if date and ((has_year(date) and not re.search("[A-Za-z]", date)) or _readings(date)):
        return "datetime" if time else "date"
    return "time" if time and not date else None


def is_range(cell: Cell) -> bool:
    """Whether a cell gives both ends of an interval, of which the first is read."""
    time = _TIME.fullmatch(split_stamp(cell)[1])
    return bool(time and (time["until"] or _HOUR_RANGE.fullmatch(as_text(cell))))


def has_year(date: str) -> bool:
    return len(re.findall(r"\d+|[a-z]+", date.lower())) != 2


def parse_time(text: str) -> tuple[int, int | None] | None:
    """Seconds past midnight and the offset from UTC, or None if the text is no time."""
    time = _TIME.fullmatch(text)
    if time is None:
        return None
    hour = int(time["hour"])
    if time["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if time["half"].lower() == "p" else 0)
    second = round(float((time["second"] or "0").replace(",", ".")))
    offset = 0 if time["utc"] else None
    if time["sign"]:
        offset = int(time["hours"]) * HOUR + int(time["minutes"] or 0) * 60
        offset *= -1 if time["sign"] == "-" else 1
    return hour * HOUR + int(time["minute"] or 0) * 60 + second, offset


def parse_dates(rows: Mapping[str, int], order: str | None, report: Report) -> dict[str, int]:
    """Days since 1970 for each date in `rows`, which gives the row where it first stands."""
    readings = {text: _readings(text) for text in rows}
    orders = [order] if order else list(_ORDER_NAMES)
    decided_by = "date_order"
    for text, reading in readings.items():
        left = [name for name in orders if name in reading]
        if not reading:
            raise report.error(f"{quote(text)} is not a date", "Correct it.", rows[text])
        if not left:
            raise report.error(
                f"{quote(text)} is not a date with the {_ORDER_NAMES[orders[0]]}, the order that "
                f"{decided_by} gives",
                "Write all dates in one order, or correct date_order.",
                rows[text],
            )
        if left != orders:
            orders, decided_by = left, f"{quote(text)} in row {rows[text]}"
    orders = _plausible(orders, readings)
    for text, reading in readings.items():
        if len({reading[name] for name in orders}) > 1:
            meanings = " or ".join(f"{reading[n].day} {reading[n]:%B %Y}" for n in orders)
            choices = " or ".join(f'"{name}" ({_ORDER_NAMES[name]})' for name in orders)
            raise report.error(
                f"{quote(text)} can mean {meanings}, and no other date settles it",
                f"Set date_order = {choices}.",
                rows[text],
            )
    return {text: (reading[orders[0]] - EPOCH).days for text, reading in readings.items()}


def _plausible(orders: list[str], readings: Mapping[str, Mapping[str, dt.date]]) -> list[str]:
    """Drop the orders that the dates allow but nobody means."""
    years = {name: len({reading[name].year for reading in readings.values()}) for name in orders}
    orders = [name for name in orders if years[name] == min(years.values())]
    if "dmy" in orders and all("." in text for text in readings):
        return ["dmy"]
    if len(orders) > 1 and not any("-" in text for text in readings):
        return [name for name in orders if name != "ymd"]
    return orders


def _readings(text: str) -> dict[str, dt.date]:
    """The date that `text` stands for, in each order that allows it."""
    parts = re.findall(r"\d+|[a-z]+", text.lower())
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    layouts = {name: name for name in _ORDER_NAMES}
    if len(parts) == 2:
        parts.append(str(NO_YEAR))
        del layouts["ymd"]
    if len(parts[0]) == 4 and parts[0].isdecimal():
        layouts = dict.fromkeys(layouts, "ymd")
    elif parts[0].isalpha() or parts[1].isalpha():
        at = 0 if parts[0].isalpha() else 1
        layouts = dict.fromkeys(layouts, "dmy" if at else "mdy")
    found = {}
    for name, layout in layouts.items():
        year, month, day = (parts[layout.index(letter)] for letter in "ymd")
        try:
            found[name] = dt.date(_year(year), _month(month), int(day))
        except ValueError:
            continue
    return found


def _year(text: str) -> int:
    if len(text) == 2:
        return int(text) + (2000 if int(text) < 70 else 1900)
    if not 1900 <= int(text) <= 2200:
        raise ValueError(text)
    return int(text)


def _month(text: str) -> int:
    named = (number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(text))
    return int(text) if text.isdecimal() else next(named, 0)


def calendar_days(year: Ints, month: Ints, day: Ints) -> tuple[Ints, Bools]:
    """Days since 1970, and which of the dates exist."""
    months = ((year.clip(0, 9999) - 1970) * 12 + month.clip(1, 12) - 1).astype("datetime64[M]")
    first, after = ((months + n).astype("datetime64[D]").astype(np.int64) for n in (0, 1))
    real = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12)
    return first + day - 1, real & (day >= 1) & (day <= after - first)


def in_one_year(days: Ints, leap_year: int, common_year: int) -> Ints:
    """The same months and days in `common_year`, or in `leap_year` if they have a 29 February."""
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    month, day = months.astype(np.int64) % 12, (dates - months).astype(np.int64)
    new_years = np.cumsum(np.diff(month, prepend=month[0]) == -11)
    leap_days = np.flatnonzero((month == 1) & (day == 28))
    # Among several rows a day, a lone one is the midnight that ends 28 February.
    is_leap = len(leap_days) > (len(days) > 366)
    year = leap_year - new_years[leap_days[0]] if is_leap else common_year
    return calendar_days(year + new_years, month + 1, day + 1)[0]


def format_moment(seconds: int, *, dated: bool) -> str:
    day, rest = divmod(int(seconds), DAY)
    clock = f"{rest // HOUR:02}:{rest // 60 % 60:02}" + (f":{rest % 60:02}" if rest % 60 else "")
    if dated:
        return f"{EPOCH + dt.timedelta(days=day)} {clock}"
    return f"{clock} of day {day + 1}" if day else clock
