"""Picks the days of a study, and their weights, from a year of profiles."""

from __future__ import annotations

import calendar
import datetime as dt
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from cosim.errors import InputError, Problem, Problems
from cosim.model.arrays import Floats, Ints
from cosim.model.settings import Options

CLEAR_FROM = 0.75
OVERCAST_BELOW = 0.35
SMOOTH_UP_TO = 1.25
ENVELOPE_DAYS = 15
DEFAULT_CLUSTERS = 6

WEATHER = ("clear", "cloudy", "overcast")
_SEASONS = ("winter", "spring", "summer", "autumn")
_MONTH_GROUPS = ("dec-feb", "mar-may", "jun-aug", "sep-nov")
_ENERGY_ERROR = 0.03
"""Missing the year's energy by this share is as bad as taking averagely untypical days."""


class DaySelection(Options):
    """Days picked from dated profiles, in place of a list of days."""

    method: Literal["weather", "season", "cluster", "range", "year", "month"] = Field(
        default="weather",
        description='"weather": a clear, a cloudy and an overcast day. "season": a day for each '
        'season. "cluster": a day for each group of similar days. "range": every day from `start` '
        'to `end`. "year": every day that the profiles cover. "month": the days of the lowest and '
        "of the highest net load in each month.",
    )
    count: int | None = Field(
        default=None,
        ge=1,
        description=f'The number of days for "cluster"; {DEFAULT_CLUSTERS} if left out.',
    )
    start: dt.date | None = Field(default=None, description='The first day of a "range".')
    end: dt.date | None = Field(default=None, description='The last day of a "range".')
    extremes: bool = Field(
        default=False,
        description="Add the day of the peak load and the day with the most reverse flow, each "
        "weighted as the single day that it is.",
    )


class PickedDay(NamedTuple):
    name: str
    date: dt.date
    weight: float
    stands_for: tuple[dt.date, ...] = ()
    """The dates of the group that it was picked from."""


def select_days(
    selection: DaySelection,
    dates: Sequence[dt.date],
    load_kw: Floats,
    generation_kw: Floats,
    pv: Floats | None,
    seed: int,
) -> list[PickedDay]:
    """Real days that stand for all of `dates`, with weights that add up to 1.

    The arrays have a row for each date; `pv` is output per kW. The seed only settles ties.
    """
    _check(selection, dates)
    extremes = _extremes(load_kw, generation_kw) if selection.extremes else {}
    if selection.method in ("range", "year"):
        first, last = selection.start or min(dates), selection.end or max(dates)
        days = sorted(d for row, d in enumerate(dates) if first <= d <= last or row in extremes)
        return [PickedDay(day.isoformat(), day, 1 / len(days)) for day in days]

    if selection.method == "month":
        return _low_and_high(dates, load_kw - generation_kw)

    # An extreme day stands for itself, so it leaves its group.
    rest = np.setdiff1d(np.arange(len(dates)), list(extremes))
    series = [array for array in (load_kw, generation_kw, pv) if array is not None and array.any()]
    series = series or [load_kw]
    shapes = np.hstack([array / (np.abs(array).max() or 1.0) for array in series])
    if selection.method == "weather":
        names, labels = list(WEATHER), weather_of(dates, pv)[rest]
    elif selection.method == "season":
        quarters = np.array([date.month % 12 // 3 for date in dates])
        names, labels = _season_names(quarters, pv), quarters[rest]
    else:
        labels = _clusters(shapes[rest], selection.count)
        names = [f"cluster-{label + 1}" for label in range(labels.max(initial=0) + 1)]
    groups = {names[label]: rest[labels == label] for label in np.unique(labels)}
    energies = np.column_stack([a.mean(axis=1) / (np.abs(a).mean() or 1.0) for a in series])
    rows = _representatives(list(groups.values()), shapes, energies, seed)
    return [
        PickedDay(name, dates[row], len(members) / len(dates), tuple(dates[m] for m in members))
        for (name, members), row in zip(groups.items(), rows, strict=True)
    ] + [PickedDay(name, dates[row], 1 / len(dates)) for row, name in extremes.items()]


def _low_and_high(dates: Sequence[dt.date], net_kw: Floats) -> list[PickedDay]:
    """Two days of each month, which share its weight."""
    months, days = np.array([date.month for date in dates]), []
    for month in np.unique(months).tolist():
        rows = np.flatnonzero(months == month)
        high = rows[net_kw[rows].max(axis=1).argmax()]
        ends, others = {"high": high}, rows[rows != high]
        if len(others):
            ends = {"low": others[net_kw[others].min(axis=1).argmin()], **ends}
        name, weight = calendar.month_abbr[month].lower(), len(rows) / len(dates) / len(ends)
        days += [PickedDay(f"{name}-{end}", dates[row], weight) for end, row in ends.items()]
    return days


def _clearness(dates: Sequence[dt.date], pv: Floats) -> Floats:
    """Each day's PV energy as a share of a clear day's at that time of year.

    The clear-sky envelope is the running minimum of the running maximum of daily energy. The
    maximum alone would lead the sun in spring and lag it in autumn.
    """
    energy = np.maximum(pv, 0).sum(axis=1)
    days, place = np.unique([date.timetuple().tm_yday for date in dates], return_inverse=True)
    best = np.zeros(len(days))
    np.maximum.at(best, place, energy)
    apart = np.abs(days[:, None] - days)
    near = np.minimum(apart, 366 - apart) <= ENVELOPE_DAYS
    highest = np.where(near, best, 0).max(axis=1)
    envelope = np.where(near, highest, np.inf).min(axis=1)[place]
    return np.asarray(energy / np.where(envelope > 0, envelope, 1))


def _variability(pv: Floats) -> Floats:
    """Each day's rises and falls over twice its peak: 1 for one smooth hump, more with clouds."""
    peak = pv.max(axis=1)
    return np.asarray(np.abs(np.diff(pv)).sum(axis=1) / np.where(peak > 0, 2 * peak, 1))


def _check(selection: DaySelection, dates: Sequence[dt.date]) -> None:
    problems = Problems()
    if not dates:
        fix = 'Give a profile with dates, such as load = "builtin:residential".'
        problems.add("", "the profiles cover no dates to pick days from", fix)
    for key, method in (("count", "cluster"), ("start", "range"), ("end", "range")):
        given = getattr(selection, key) is not None
        if given and selection.method != method:
            fix = f'Remove it, or set method = "{method}".'
            problems.add(key, f'the method "{selection.method}" has no {key}', fix)
        elif not given and selection.method == method == "range":
            example = min(dates, default=dt.date(2016, 6, 1))
            problems.add(key, f"the range has no {key}", f"Give a date: {key} = {example}.")
    problems.raise_any()
    start, end = selection.start, selection.end
    if start is None or end is None:
        return
    if end < start:
        problems.add("end", f"the range ends on {end}, before it starts on {start}", "Swap them.")
    covered = set(dates)
    span = (start + dt.timedelta(days=offset) for offset in range((end - start).days + 1))
    if missing := next((day for day in span if day not in covered), None):
        fix = f"Choose days that they cover, between {min(dates)} and {max(dates)}."
        fix += ' The method "year" takes all of those, and passes over any gap.'
        problems.add("start" if missing == start else "end", f"the profiles lack {missing}", fix)
    problems.raise_any()


def _extremes(load_kw: Floats, generation_kw: Floats) -> dict[int, str]:
    """The names of the extreme days, by row."""
    surplus_kw = generation_kw - load_kw
    reverse = np.maximum(surplus_kw, 0).sum(axis=1)
    found = {int(load_kw.max(axis=1).argmax()): "peak-load"}
    if reverse.any():
        found.setdefault(int(reverse.argmax()), "most-reverse-flow")
    else:  # the day that comes nearest to it
        found.setdefault(int(surplus_kw.max(axis=1).argmax()), "lowest-net-load")
    return found


def weather_of(dates: Sequence[dt.date], pv: Floats | None) -> Ints:
    """0 for a clear day, 1 for a cloudy one and 2 for an overcast one."""
    if pv is None or (pv == pv[0]).all():
        raise InputError(
            Problem(
                "picking days by weather needs a pv profile that changes from day to day",
                'Give one, such as pv = "builtin:pv", or use the method "season" or "cluster".',
                key="method",
            )
        )
    share = _clearness(dates, pv)
    clear = (share >= CLEAR_FROM) & (_variability(pv) <= SMOOTH_UP_TO)
    return np.where(clear, 0, np.where(share < OVERCAST_BELOW, 2, 1))


def _season_names(quarters: Ints, pv: Floats | None) -> list[str]:
    """The seasons from December on, or the months when the sun doesn't tell the hemisphere."""
    if pv is not None and {0, 2} <= set(quarters.tolist()):
        january, july = pv[quarters == 0].mean(), pv[quarters == 2].mean()
        if july > 1.2 * january:
            return list(_SEASONS)
        if january > 1.2 * july:
            return [*_SEASONS[2:], *_SEASONS[:2]]
    return list(_MONTH_GROUPS)


def _clusters(shapes: Floats, count: int | None) -> Ints:
    """Each day's group by Ward's method, which needs no random start. Group 0 is the largest."""
    from scipy.cluster.hierarchy import fcluster, linkage

    distinct = len(np.unique(shapes, axis=0))
    if count is not None and count > distinct:
        message = f"{count} days can't be picked from {distinct} different ones"
        raise InputError(Problem(message, 'Ask for fewer, or use the method "year".', key="count"))
    if distinct < 2:
        return np.zeros(len(shapes), dtype=np.int64)
    tree = linkage(shapes, method="ward")
    tree[:, 2] = np.arange(1, len(tree) + 1)  # merges at one height could not be cut apart
    labels = fcluster(tree, count or min(DEFAULT_CLUSTERS, distinct), criterion="maxclust") - 1
    by_size = np.argsort(-np.bincount(labels), kind="stable")
    return np.asarray(np.argsort(by_size)[labels], dtype=np.int64)


def _representatives(groups: list[Ints], shapes: Floats, energies: Floats, seed: int) -> list[int]:
    """A typical row of each group, such that together they have about the groups' energy.

    It starts from the medoids, the days nearest each group's mean. Their errors can all lean one
    way, so a day is swapped for a less typical one while that gains more in energy than it loses.
    """
    rng = np.random.default_rng(seed)
    members = [rng.permutation(group) for group in groups]
    total = sum(len(group) for group in groups)
    oddness, errors = [], []
    for rows in members:
        weight = len(rows) / total
        distance = np.square(shapes[rows] - shapes[rows].mean(axis=0)).sum(axis=1)
        oddness.append(weight * distance / (distance.mean() or 1.0))
        errors.append(weight * (energies[rows] - energies[rows].mean(axis=0)) / _ENERGY_ERROR)
    picks = [int(values.argmin()) for values in oddness]
    improved = True
    while improved:
        improved = False
        for group, own in enumerate(errors):
            whole = sum(error[pick] for error, pick in zip(errors, picks, strict=True))
            cost = oddness[group] + np.square(whole - own[picks[group]] + own).sum(axis=1)
            if cost.min() < cost[picks[group]] - 1e-9:
                picks[group], improved = int(cost.argmin()), True
    return [int(rows[pick]) for rows, pick in zip(members, picks, strict=True)]
