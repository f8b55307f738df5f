"""Finding the readings in a series of demand that are none: spikes, zeros and stuck values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.series import Series

_LASTING_READINGS = 4
_SPIKE, _SPIKE_IF_STEADY = 1.5, 3.0
"""A spike is this many times the highest level that lasts. Steady values may be a schedule."""
_SPIKE_OF_CUSTOMER = 5.0
_READINGS_TO_A_SPIKE = 50
_NEAR_ZERO = 0.005
_STUCK_HOURS, _STUCK_READINGS, _FEWEST_LEVELS = 3, 6, 12
_IDLE_SHARE = 0.3
"""A load that is at zero again and again, for this share of the time, is one that idles."""
_HABIT_DAYS, _HABIT_SHARE = 10, 0.1
"""What comes more often than once in so many days, and takes this share of the time, is meant."""
_RULE_DAYS = 2
"""So is what comes more often than once in so many, however short it is."""


class Fault(NamedTuple):
    """Readings that are no demand, counted from the series' first."""

    kind: str
    first: int
    readings: int


def find_faults(series: Series, is_feeder: bool) -> list[Fault]:
    """Lone spikes, and stretches that are at zero or stuck."""
    values, per_day = series.values.ravel(), series.values.shape[1]
    changes = values[1:] != values[:-1]
    repeats = len(changes) - int(np.count_nonzero(changes))
    faults = _spikes(np.abs(values), is_feeder, is_steady=repeats > len(values) / 2)
    least = math.ceil(per_day * _STUCK_HOURS / 24) if is_feeder else per_day
    if not is_feeder and repeats < least - 1:
        return faults
    firsts = np.flatnonzero(np.append(True, changes))
    counts = np.diff(firsts, append=len(values))
    if len(firsts) >= _FEWEST_LEVELS:
        least = max(least, _STUCK_READINGS * int(np.median(counts)))
        is_stuck = (counts >= least) & (values[firsts] != 0)
        faults += _unless_habit("stuck", firsts[is_stuck], counts[is_stuck], series)
    return faults + _zero_stretches(series, is_feeder)


def lasting_peak(series: Series) -> float:
    """The peak without any spike."""
    return _lasting(np.abs(series.values.ravel()))


def _lasting(sizes: Floats) -> float:
    """The highest level that is held for a few readings in a row."""
    for _ in range(min(_LASTING_READINGS, len(sizes)) - 1):
        sizes = np.minimum(sizes[1:], sizes[:-1])
    return float(np.fmax.reduce(sizes, initial=0))


def _runs(flags: Bools) -> tuple[Ints, Ints]:
    """Where each run of flags begins, and how long it is."""
    firsts, ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return firsts, ends - firsts


def _spikes(sizes: Floats, is_feeder: bool, is_steady: bool) -> list[Fault]:
    lasting = _lasting(sizes)
    factor = (_SPIKE_IF_STEADY if is_steady else _SPIKE) if is_feeder else _SPIKE_OF_CUSTOMER
    if not lasting or not (is_high := sizes > factor * lasting).any():
        return []
    firsts, counts = _runs(is_high)
    if len(firsts) > max(2, len(sizes) // _READINGS_TO_A_SPIKE):
        return []
    # A home's load jumps about all the time, and its highest jump is no fault.
    jump = np.fmax.reduce(np.abs(np.diff(sizes[~is_high])), initial=0)
    runs = zip(firsts.tolist(), counts.tolist(), strict=True)
    return [
        Fault("spike", at, n) for at, n in runs if sizes[at : at + n].max() > lasting + 2 * jump
    ]


def _zero_stretches(series: Series, is_feeder: bool) -> list[Fault]:
    sizes, per_day = np.abs(series.values.ravel()), series.values.shape[1]
    is_zero = sizes <= _NEAR_ZERO * np.nanmean(sizes) if is_feeder else sizes == 0
    firsts, counts = _runs(is_zero)
    is_often = _recurs(firsts, series, _RULE_DAYS if is_feeder else _HABIT_DAYS)
    if is_often or (len(firsts) > 1 and is_zero.mean() > _IDLE_SHARE):
        return []  # It is switched off as a rule.
    # A flow that turns round comes near zero too, but only for a moment.
    lasts = (counts > 2) | (sizes[firsts] == 0) if is_feeder else counts >= per_day
    return _unless_habit("zero", firsts[lasts], counts[lasts], series)


def _recurs(firsts: Ints, series: Series, days: int) -> bool:
    """Whether stretches begin more often than once in so many days."""
    return len(firsts) > max(2, len(series.values) / days)


def _unless_habit(kind: str, firsts: Ints, counts: Ints, series: Series) -> list[Fault]:
    share = counts.sum() / series.values.size
    is_habit = _recurs(firsts, series, _HABIT_DAYS) and share > _HABIT_SHARE
    if _recurs(firsts, series, _RULE_DAYS) or is_habit or share > 1 - _HABIT_SHARE:
        return []
    return [Fault(kind, *pair) for pair in zip(firsts.tolist(), counts.tolist(), strict=True)]
