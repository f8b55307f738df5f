"""Forecasts that are made from the earlier days of the same profiles."""

from __future__ import annotations

import datetime as dt
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from cosim.model.arrays import Floats, Ints
from cosim.model.series import Series
from cosim.model.settings import Options

_KNOWN_AHEAD = ("price", "sell_price", "wholesale", "fee", "co2")
MEMBERS = 21
"""The earlier days that give a forecast its spread, and the forecast of PV its middle."""
_WEEK_DAYS, _WEEKS = 7, 3
_FADING = 0.6
"""In the recent level of a load, each day counts this much of the day after it."""
_GUESSED_ERROR = 0.2
"""Of a load, until a week of days shows its errors."""
_TINY = 1e-9
_PERSISTENCE = 0.7
"""The share of a recent change in that level which is expected to last."""


class ForecastTable(Options):
    """What dispatchers know of the day ahead."""

    method: Literal["perfect", "past"] = Field(
        "perfect",
        description='"perfect" shows them the day itself, which gives an upper bound. "past" makes'
        " the forecast from earlier days of the same profiles.",
    )
    foresight_dispatcher: Literal["auto", "network-lp", "arbitrage", "none"] = Field(
        "auto",
        description="What runs the same plan with a perfect forecast, for comparison. `auto` is"
        " `network-lp`, or `arbitrage` where that would take too long.",
    )


def is_known_ahead(profile: str) -> bool:
    """Prices are never forecast, whether they are the scenario's or a shape of the model."""
    return profile.partition(":")[0] in _KNOWN_AHEAD


class Past:
    """The forecast of some profiles, for each date of a stretch that they all cover."""

    def __init__(
        self,
        series: Mapping[str, Series],
        loads: Collection[str],
        dates: Sequence[dt.date],
        steps: int,
        totals: Mapping[str, str] | None = None,
    ) -> None:
        """`loads` names the profiles that follow the week. Dates that any lacks are passed over.

        `totals` names, for each of some other profiles, the series whose spread it shares.
        """
        self._totals = {name: total for name, total in (totals or {}).items() if total in series}
        self.names = tuple(series)
        days = {date: [one.day(date, steps) for one in series.values()] for date in dates}
        whole = {date: own for date, own in days.items() if all(one is not None for one in own)}
        self._row = {date: row for row, date in enumerate(whole)}
        self.first_date = next(iter(whole), None)
        self._values: Floats = np.array(list(whole.values())).reshape(-1, len(series), steps)
        self._is_load = np.array([name in loads for name in series])[:, None]
        weekdays = np.array([date.weekday() for date in whole])
        self._middles = np.zeros(self._values.shape)
        for row, middle in enumerate(self._middles):
            middle[:] = self._middle(row, np.flatnonzero(weekdays[:row] == weekdays[row]))
        self._middles.flags.writeable = False  # Every strategy sees the same arrays.

    def middle(self, date: dt.date | None) -> dict[str, Floats]:
        """Empty for a date that it doesn't cover."""
        if date is None or date not in self._row:
            return {}
        return dict(zip(self.names, self._middles[self._row[date]], strict=True))

    def deviations(self, date: dt.date | None) -> dict[str, Floats]:
        """How far each member is from the middle, as members × steps. Empty where `middle` is.

        A load's members miss as its recent forecasts did. The others are the recent days.
        """
        if date is None or (row := self._row.get(date)) is None:
            return {}
        recent = slice(max(row - MEMBERS, 1), row)  # The first day had no real forecast.
        members = self._values[recent] - self._is_load * self._middles[recent]
        members = members - members.mean(axis=0) if len(members) else 0 * self._values[:1]
        if row < _WEEK_DAYS:
            members = np.concatenate([members, self._guessed_extremes(row) - self._middles[row]])
        own = dict(zip(self.names, members.swapaxes(0, 1), strict=True))
        return own | {name: own[total] for name, total in self._totals.items()}

    def _guessed_extremes(self, row: int) -> Floats:
        """A heavy day, on which each load may reach its rating at any hour, and a light one."""
        middle = self._middles[row]
        heavy = self._is_load * np.maximum((1 + _GUESSED_ERROR) * middle, 1)
        generated = middle / np.clip(middle.max(axis=1, keepdims=True), _TINY, 1) if row else 1.0
        light = np.where(self._is_load, (1 - _GUESSED_ERROR) * middle, generated)
        return np.array([heavy, light])

    def _middle(self, row: int, same_weekday: Ints) -> Floats:
        if not row:  # All that is known is the value at midnight.
            return self._values[0, :, :1]
        recent, load = self._values[max(row - MEMBERS, 0) : row], self._level(row)
        if len(alike := same_weekday[same_weekday > 0][-_WEEKS:]):
            then = np.mean([self._level(earlier) for earlier in alike], axis=0)
            load = self._values[alike].mean(axis=0) + _PERSISTENCE * (load - then)
            load = np.maximum(load, np.minimum(recent.min(axis=0), 0))
        return np.where(self._is_load, load, recent.mean(axis=0))

    def _level(self, row: int) -> Floats:
        """The week before a day, in which the latest days count most."""
        week = self._values[max(row - _WEEK_DAYS, 0) : row]
        weights = _FADING ** np.arange(len(week))[::-1]
        return np.tensordot(weights / weights.sum(), week, 1)
