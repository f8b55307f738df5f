"""The offsets of time zones from UTC, and when their clocks change."""

from __future__ import annotations

import datetime as dt
import functools
from bisect import bisect
from dataclasses import dataclass
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from cosim.model.arrays import Ints
from cosim.readers.table.cells.dates import DAY

QUARTER_HOUR = 900
"""Every offset, and the time of every change, is a multiple of this."""


@dataclass(frozen=True)
class ClockChange:
    """At the wall-clock time `at`, the clock jumps by `shift` seconds."""

    at: int
    shift: int


def zone_offsets(instants: Ints, zone: str) -> Ints:
    """Seconds ahead of UTC in `zone`, at each instant."""
    quarters, which = np.unique(instants // QUARTER_HOUR, return_inverse=True)
    return np.array([offset_at(zone, int(quarter) * QUARTER_HOUR) for quarter in quarters])[which]


def offsets_on_the_wall(times: Ints, zone: str) -> Ints:
    """Seconds ahead of UTC of wall-clock times in `zone`, which are given oldest first."""
    before, after = zone_offsets(times - DAY, zone), zone_offsets(times + DAY, zone)
    fits_before, fits_after = (zone_offsets(times - o, zone) == o for o in (before, after))
    again = np.ones(len(times), dtype=bool)
    again[np.unique(times, return_index=True)[1]] = False
    return np.where(fits_before & ~(again & fits_after), before, after)


@functools.cache
def changes_in_year(zone: str, year: int) -> tuple[ClockChange, ...]:
    try:
        ZoneInfo(zone)
    except ZoneInfoNotFoundError:  # With no zone database, a change shows as a gap or duplicate.
        return ()
    start, end = (int(dt.datetime(y, 1, 1, tzinfo=dt.UTC).timestamp()) for y in (year, year + 1))
    changes = []
    for low in range(start, end, 7 * DAY):
        high, before = min(low + 7 * DAY, end), offset_at(zone, low)
        if offset_at(zone, high) != before:
            quarters = range(low, high + 1, QUARTER_HOUR)
            instant = quarters[
                bisect(quarters, False, key=functools.partial(_differs, zone, before))
            ]
            changes.append(ClockChange(instant + before, offset_at(zone, instant) - before))
    return tuple(changes)


def _differs(zone: str, offset: int, instant: int) -> bool:
    return offset_at(zone, instant) != offset


def offset_at(zone: str, instant: int) -> int:
    moment = dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=instant)
    return int((moment.astimezone(ZoneInfo(zone)).utcoffset() or dt.timedelta()).total_seconds())
