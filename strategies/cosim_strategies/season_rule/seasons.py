"""A day for each season, from a year of profiles; and the paper's tariffs."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

import cosim
from cosim_strategies.common import Floats

DAYS = {"winter": 89, "mid-season": 180, "summer": 92}
"""Table III of the paper. They add up to 361, so they serve as weights."""


def tariffs(wholesale: Floats, mean_price: float) -> dict[str, list[float]]:
    """Equations 1 and 2, from a wholesale price whose mean is one."""
    return {
        "price": ((0.14 + 0.86 * wholesale) * mean_price).round(8).tolist(),
        "sell_price": ((0.44 + 0.56 * wholesale) * mean_price).round(8).tolist(),
    }


def season_of(date: dt.date, southern: bool) -> str:
    today = date.month, date.day
    if (6, 21) <= today <= (9, 21):
        return "winter" if southern else "summer"
    if today >= (12, 22) or today <= (3, 21):
        return "summer" if southern else "winter"
    return "mid-season"


class Split(NamedTuple):
    """A season's values as a slow part, their 24-hour moving mean, and the fast part left."""

    mean: float
    slow_deviation: float
    fast_deviation: float
    shape: Floats
    """The mean of the fast part at each time of day."""


def split(year: Floats, in_season: Any) -> Split:
    """Section 5.1. `year` is days × steps, and `in_season` picks rows of it."""
    slow = uniform_filter1d(year.ravel(), year.shape[1], mode="wrap").reshape(year.shape)
    fast, slow = (year - slow)[in_season], slow[in_season]
    return Split(float(slow.mean()), float(slow.std()), float(fast.std()), fast.mean(axis=0))


class SeasonalYear:
    """The study's profiles that differ from day to day, over the dates they all cover."""

    def __init__(self, study: cosim.Study, southern: bool) -> None:
        varying = {name: one for name, one in study.series.items() if one.varies_by_day}
        dated = sorted((one for one in varying.values() if one.start), key=lambda s: s.any_year)
        any_year = [dt.date(2015, 1, 1) + dt.timedelta(day) for day in range(365)]
        dates = dated[0].dates() if dated else any_year if varying else []
        dates = [d for d in dates if all(one.day(d, 1) is not None for one in varying.values())]
        self._varying = list(varying)
        self._seasons = np.array([season_of(date, southern) for date in dates])
        self.seasons = [name for name in DAYS if name in self._seasons]
        self._values = {
            name: np.array([one.day(date, study.steps) for date in dates])
            for name, one in study.series.items()
        }
        rated_kw = {f"load.{load.name}": load.kw for load in study.feeder.loads}
        self._load_kw: dict[str, float] = defaultdict(float)
        for drive in study.model.drives:
            profile = study.measured.totals.get(drive.kw_profile, drive.kw_profile)
            if drive.element in rated_kw and profile in study.series:
                self._load_kw[profile] += rated_kw[drive.element]
        self._zero = np.zeros((len(dates), study.steps))
        self._pv_kw = sum(unit.kw for unit in study.pv)

    def _load(self) -> Floats:
        return sum((kw * self._values[name] for name, kw in self._load_kw.items()), self._zero)

    def day(self, season: str, deviations: float) -> Mapping[str, Floats]:
        """Each profile's mean day. Loads also keep the season's variance, which a mean flattens."""
        chosen = self._seasons == season
        total = split(self._load(), chosen)
        stretch = total.fast_deviation / (float(total.shape.std()) or np.inf)
        level = 1 + deviations * total.slow_deviation / (total.mean or np.inf)
        profiles = {}
        for name in self._varying:
            part = split(self._values[name], chosen)
            load = np.maximum(level * part.mean + stretch * part.shape, 0)
            profiles[name] = load if name in self._load_kw else self._values[name][chosen].mean(0)
        return profiles

    def statistics(self) -> Iterator[dict[str, Any]]:
        """Of the adjusted load: the loads less the scenario's PV."""
        for season in self.seasons:
            adjusted_kw = self._load() - self._pv_kw * self._values.get("pv", self._zero)
            part = split(adjusted_kw, self._seasons == season)
            yield {
                "season": season,
                "mean_kw": part.mean,
                "slow_deviation_kw": part.slow_deviation,
                "fast_deviation_kw": part.fast_deviation,
            }
