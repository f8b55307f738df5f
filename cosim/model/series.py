"""Evenly spaced series of whole days, and resampling that keeps energy."""

from __future__ import annotations

import calendar
import datetime as dt
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.model.arrays import Floats

MINUTES_PER_DAY = 1440
DAYS_PER_YEAR = 365
"""Of a common year."""
_YEAR_BY_DAYS = {365: dt.date(2015, 1, 1), 366: dt.date(2016, 1, 1)}


def resample(values: ArrayLike, steps: int) -> Floats:
    """Spread evenly spaced values over another number of steps, keeping their mean.

    Each value is taken as the mean over its interval. A finer series is therefore averaged, and
    each value of a coarser series is held.

    Parameters
    ----------
    values : array_like
        The series, along the last axis, in any unit.
    steps : int
        How many steps the same span of time is to have.

    Returns
    -------
    array
        The series with `steps` values along its last axis, in the same unit.
    """
    array = np.asarray(values, dtype=np.float64)
    points = array.shape[-1]
    if points == steps:
        return array.copy()
    common = math.lcm(points, steps)
    held = np.repeat(array, common // points, axis=-1)
    return np.asarray(held.reshape(*array.shape[:-1], steps, -1).mean(axis=-1))


class Source(NamedTuple):
    """Where a series was read and how, in words for the user. What isn't known is empty."""

    name: str = ""
    column: str = ""
    unit: str = ""
    clock: str = ""


_NO_SOURCE = Source()


@dataclass(frozen=True, eq=False)
class Series:
    """One row of `values` per day, from midnight to midnight by the wall clock.

    With a `start`, row i is the day `start + i`; a row that holds NaN is a day the source doesn't
    cover. Without one, a single row serves every day, and several rows count from 1 January;
    365 or 366 of them are a typical year.
    """

    values: Floats
    start: dt.date | None = None
    any_year: bool = False
    """A typical year: a date is looked up by month and day alone."""
    source: Source = _NO_SOURCE

    @classmethod
    def of_day(cls, values: ArrayLike) -> Series:
        return cls(np.asarray(values, dtype=np.float64).reshape(1, -1))

    @property
    def varies_by_day(self) -> bool:
        return len(self.values) > 1

    def dates(self) -> list[dt.date]:
        """The dates with a whole day of values; empty for an undated series."""
        if self.start is None:
            return []
        whole = np.flatnonzero(~np.isnan(self.values).any(axis=1))
        return [self.start + dt.timedelta(days=int(row)) for row in whole]

    def date_of(self, row: int) -> dt.date:
        """Without a `start`, it is counted from New Year of a common year."""
        return (self.start or _YEAR_BY_DAYS[DAYS_PER_YEAR]) + dt.timedelta(row)

    def day(self, date: dt.date, steps: int) -> Floats | None:
        """The values on `date`, or None when the series doesn't cover it."""
        row = self.row(date)
        return resample(self.values[row], steps) if self._is_whole(row) else None

    def mean_day(self, steps: int) -> Floats:
        whole = self.values[~np.isnan(self.values).any(axis=1)]
        return resample(whole.mean(axis=0), steps)

    def _is_whole(self, row: int) -> bool:
        return 0 <= row < len(self.values) and not np.isnan(self.values[row]).any()

    def row(self, date: dt.date) -> int:
        """The row that serves a date. It may lie outside `values`."""
        if not self.varies_by_day:
            return 0
        start = self.start or _YEAR_BY_DAYS.get(len(self.values))
        if start is None:
            return (date.timetuple().tm_yday - 1) % len(self.values)
        if self.start and not self.any_year:
            return (date - start).days
        # The date's own year if that is covered, or else the first that is. A 29 February that
        # isn't there is served by the 28th.
        years = (date.year, *range(start.year, start.year + len(self.values) // 365 + 2))
        for day in (29, 28) if (date.month, date.day) == (2, 29) else (date.day,):
            for year in years:
                if day <= calendar.monthrange(year, date.month)[1]:
                    row = (dt.date(year, date.month, day) - start).days
                    if self._is_whole(row):
                        return row
        return -1


def on_common_days(series: Sequence[Series]) -> tuple[Series, Iterator[Floats]]:
    """Series of one calendar, each with a row for every day that any has, at the finest step.

    Returns a series of NaN with those days, and the values of each. A day that one lacks is NaN.
    """
    starts = [one.start.toordinal() if one.start else 0 for one in series]
    first, steps = min(starts), math.lcm(*(one.values.shape[1] for one in series))
    days = max(start + len(one.values) for start, one in zip(starts, series, strict=True)) - first
    blank = np.full((days, steps), np.nan)

    def widened(one: Series, start: int) -> Floats:
        if one.values.shape == blank.shape:
            return one.values
        values = blank.copy()
        values[start - first : start - first + len(one.values)] = resample(one.values, steps)
        return values

    frame = Series(blank, dt.date.fromordinal(first) if first else None, series[0].any_year)
    return frame, map(widened, series, starts)
