"""A map's figures as the tables of its folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.hosting.margins import NONE
from cosim.hosting.scope import Period
from cosim.hosting.search import BINDING, Capacities
from cosim.model.arrays import Floats
from cosim.model.study import Day

KINDS = ("generation", "pv", "load")
WITHOUT, WITH_PLAN = "", "_with_plan"
"""What the columns of each case end in."""
_DARK = 0.01
"""With less output than this for each kW, PV is limited by nothing."""


class Solved(NamedTuple):
    """One case. The arrays of `found` are days × hours × sites × `KINDS`."""

    found: Capacities
    places: Sequence[str]


def with_pv(found: Capacities, periods: Sequence[Period]) -> Capacities:
    """PV takes what constant generation does, at the most sun that the period has in that hour."""
    sun = np.zeros(found.kw.shape[:2])
    for period in periods:
        sun[period.days] = period.sun.max(axis=0)
    kw, limit, place, reversing_kw = (np.take(own, [0, 0, 1], axis=-1) for own in list[Any](found))
    per_kw = np.where(sun < _DARK, np.nan, sun)[:, :, None]
    kw[..., 1] /= per_kw
    reversing_kw[..., 1] /= per_kw
    reversing_kw[..., 2] = np.nan
    limit[..., 1][sun < _DARK], place[..., 1][sun < _DARK] = BINDING.index(NONE), -1
    return Capacities(kw, limit, place, reversing_kw)


def hours_table(
    cases: Mapping[str, Solved], sites: Sequence[str], days: Sequence[Day]
) -> pd.DataFrame:
    """A row for each bus, kind, day and hour."""
    first = cases[WITHOUT].found.kw
    site, kind, day, hour = np.indices(_by_site(first).shape, dtype=np.int32).reshape(4, -1)
    dates = np.array([own.date for own in days], dtype="datetime64[s]")
    columns = {
        "bus": pd.Categorical.from_codes(site, sites),
        "kind": pd.Categorical.from_codes(kind, KINDS),
        "day": pd.Categorical.from_codes(day, [own.name for own in days]),
        "date": dates[day],
        "hour": hour,
    }
    for suffix, (found, places) in cases.items():
        kw, limit, place, reversing_kw = (_by_site(own).ravel() for own in found)
        names, codes = np.unique(places, return_inverse=True)
        columns |= {
            f"kw{suffix}": _rounded(kw),
            f"limit{suffix}": pd.Categorical.from_codes(limit, BINDING),
            f"where{suffix}": pd.Categorical.from_codes(
                codes[place], names
            ).remove_unused_categories(),
            f"reverse_flow_kw{suffix}": _rounded(reversing_kw),
        }
    return pd.DataFrame(columns)


def least_table(hours: pd.DataFrame) -> pd.DataFrame:
    """A row for each bus and kind, with its least over the hours, and the hour that sets it."""
    groups = hours.groupby(["bus", "kind"], observed=True, sort=False)
    count = groups.ngroups
    least = hours.iloc[:: len(hours) // count][["bus", "kind"]].reset_index(drop=True)
    for suffix in (own for own in (WITHOUT, WITH_PLAN) if f"kw{own}" in hours):
        kw = hours[f"kw{suffix}"].fillna(np.inf).to_numpy().reshape(count, -1)
        rows = hours.iloc[np.arange(count) * kw.shape[1] + kw.argmin(axis=1)]
        for name in ("kw", "limit", "where"):
            least[name + suffix] = rows[name + suffix].to_numpy()
        least[f"day{suffix}"], least[f"hour{suffix}"] = rows.day.to_numpy(), rows.hour.to_numpy()
        least[f"reverse_flow_kw{suffix}"] = groups[f"reverse_flow_kw{suffix}"].min().to_numpy()
    return least.astype({"bus": str, "kind": str})


def _by_site(values: np.ndarray) -> np.ndarray:
    return values.transpose(2, 3, 0, 1)


def _rounded(kw: Floats) -> Floats:
    return np.floor(10 * kw) / 10
