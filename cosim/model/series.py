"""Evenly spaced series of whole days, and resampling that keeps energy."""

from __future__ import annotations

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cosim.model.arrays import Floats

MINUTES_PER_DAY = 1440


def resample(values: ArrayLike, steps: int) -> Floats:
    """Spread evenly spaced values over `steps` steps, along the last axis.

    Each value is the mean over its interval, so finer series are averaged, coarser ones are held,
    and the mean of the whole is kept.
    """
    array = np.asarray(values, dtype=np.float64)
    points = array.shape[-1]
    if points == steps:
        return array.copy()
    common = math.lcm(points, steps)
    held = np.repeat(array, common // points, axis=-1)
    return np.asarray(held.reshape(*array.shape[:-1], steps, -1).mean(axis=-1))


@dataclass(frozen=True, eq=False)
class Series:
    """One row of `values` per day, from midnight to midnight by the wall clock.

    With a `start`, row i is the day `start + i`; a row that holds NaN is a day the source doesn't
    cover. Without one, a single row serves every day, and several rows count from 1 January.
    """

    values: Floats
    start: dt.date | None = None
    any_year: bool = False
    """A typical year: a date is looked up by month and day alone."""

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

    def day(self, date: dt.date, steps: int) -> Floats | None:
        """The values on `date`, or None when the series doesn't cover it."""
        row = self._row(date)
        if not 0 <= row < len(self.values) or np.isnan(self.values[row]).any():
            return None
        return resample(self.values[row], steps)

    def mean_day(self, steps: int) -> Floats:
        whole = self.values[~np.isnan(self.values).any(axis=1)]
        return resample(whole.mean(axis=0), steps)

    def _row(self, date: dt.date) -> int:
        if not self.varies_by_day:
            return 0
        if self.start is None:
            return (date.timetuple().tm_yday - 1) % len(self.values)
        if self.any_year:
            try:
                date = date.replace(year=self.start.year)
            except ValueError:  # 29 February, in a typical year that has none
                date = dt.date(self.start.year, 2, 28)
        return (date - self.start).days
