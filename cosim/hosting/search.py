"""The most kW that each of many units can have at one step, in few tries.

The tries so far give each limit a slope, and the slopes say where the first limit is reached. That
is tried next, unless it is so near that the slope can be trusted. Taps and capacitors make the
voltages jump, so where they move the search narrows a bracket instead.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.hosting.margins import NONE, POWER_FLOW, VOLTAGE_CHANGE, DayLimits, Margins
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.limits import LIMITS
from cosim.model.runs import Row
from cosim.model.trial import Tried, Trier

BINDING = (*LIMITS, VOLTAGE_CHANGE, POWER_FLOW, NONE)
"""What can end a search."""
_PRECISION = 0.01
_TRUSTED_CHANGE, _TRUSTED, _TRUSTED_CHORD = 0.04, 0.02, 0.003
"""How far from a try a slope holds, as a share of its kW. The change of voltage is nearly in
proportion to the kW. Another limit needs two tries close together, or it has only a chord."""
_CLOSE = 0.25
_MOST_GROWTH, _MOST_TRIES = 8.0, 40
_SLOPES_OF_IMPORT = 0.5, 1.5


class Span(NamedTuple):
    """The sizes that a search works with."""

    finest_kw: float
    first_kw: float
    most_kw: float

    @classmethod
    def of(cls, load_kw: float) -> Span:
        size_kw = max(abs(load_kw), 10.0)
        return cls(min(size_kw / 1000, 2.0), size_kw / 10, 50 * size_kw)


class Capacities(NamedTuple):
    kw: Floats
    limit: Ints
    """A number in `BINDING`."""
    place: Ints
    reversing_kw: Floats
    """The generation from which power flows back at the feeder head."""


class _Point:
    """For each unit, one of its tries."""

    def __init__(self, kw: float, count: int, tried: Tried, margins: Margins) -> None:
        self.kw, self.is_solved = np.full(count, kw), np.ones(count, dtype=bool)
        self.room, self.place = (np.repeat(own, count, axis=1) for own in margins)
        self.controls = np.repeat(tried.controls, count)
        self.grid_kw = np.repeat(tried.table[Row.GRID_KW], count)

    def set(self, units: Ints, which: Bools, kw: Floats, tried: Tried, margins: Margins) -> None:
        at = units[which]
        self.kw[at], self.is_solved[at] = kw[which], tried.is_solved[which]
        self.room[:, at], self.place[:, at] = margins.room[:, which], margins.place[:, which]
        self.controls[at], self.grid_kw[at] = tried.controls[which], tried.table[Row.GRID_KW, which]

    def copy_from(self, other: _Point, units: Ints) -> None:
        for name, values in vars(other).items():
            getattr(self, name)[..., units] = values[..., units]


def search(
    try_kw: Trier, limits: DayLimits, sites: Ints, signs: Floats, guess_kw: Floats, span: Span
) -> Capacities:
    """`signs` is 1 for a unit that generates, and −1 for a load."""
    idle, count = try_kw(sites[:1], np.zeros(1)), len(sites)
    at_rest = limits.margins(idle, idle)
    # The last two tries, the largest that keeps the limits, and the smallest that breaks them.
    last, before, good = (_Point(0.0, count, idle, at_rest) for _ in range(3))
    bad = _Point(np.inf, count, idle, at_rest)
    found = Capacities(np.zeros(count), np.zeros(count, int), np.zeros(count, int), np.zeros(count))
    codes, units = np.array([BINDING.index(name) for name in limits.names]), np.arange(count)
    kw, width_before = guess_kw.clip(span.finest_kw, span.most_kw), np.full(count, np.inf)
    for number in range(_MOST_TRIES):
        tried = try_kw(sites[units], signs[units] * kw)
        margins = limits.margins(tried, idle)
        holds = tried.is_solved & (margins.room >= 0).all(axis=0)
        before.copy_from(last, units)
        for point, which in ((last, np.ones_like(holds)), (good, holds), (bad, ~holds)):
            point.set(units, which, kw, tried, margins)
        low, high = good.kw[units], bad.kw[units]
        estimate, binds, is_trusted = _estimate(before, last, good, bad, units, limits)
        finest = np.maximum(_PRECISION * low, span.finest_kw)
        is_narrow = (high - low <= finest) | (number == _MOST_TRIES - 1)
        is_done = is_trusted | is_narrow | (low >= span.most_kw)

        broken = (bad.room[:, units] < 0) & bad.is_solved[units]
        binds = np.where(
            is_trusted | broken[binds, np.arange(len(units))], binds, broken.argmax(axis=0)
        )
        limit = np.where(is_trusted | broken.any(axis=0), codes[binds], BINDING.index(POWER_FLOW))
        place = np.where(is_trusted, last.place[binds, units], bad.place[binds, units])
        limit[~is_trusted & np.isinf(high)] = BINDING.index(NONE)
        place[limit >= BINDING.index(POWER_FLOW)] = -1
        found.kw[units] = np.where(is_trusted, estimate, low)
        found.limit[units], found.place[units] = limit, place

        # A slope that fails to halve the bracket in two tries gives way to halving it.
        width, is_stalled = high - low, np.zeros_like(is_done)
        if number % 2:
            is_stalled, width_before[units] = width > width_before[units] / 2, width
        farthest = np.minimum(np.maximum(_MOST_GROWTH * low, span.first_kw), span.most_kw)
        middle = np.where(np.isinf(high), farthest, (low + high) / 2)
        kw = np.where(is_stalled | np.isnan(estimate), middle, estimate)
        kw = np.minimum(
            np.maximum(kw, low + 0.9 * finest),
            np.where(np.isinf(high), farthest, high - 0.45 * finest),
        )
        if not len(units := units[~is_done]):
            break
        kw = kw[~is_done]
    found.reversing_kw[:] = _reversing_kw(idle, good, bad)
    return found


def _estimate(
    before: _Point, last: _Point, good: _Point, bad: _Point, units: Ints, limits: DayLimits
) -> tuple[Floats, Ints, Bools]:
    """Where the first limit is reached, or NaN; which one it is; and whether that needs no try."""
    low, high, kw = good.kw[units], bad.kw[units], last.kw[units]
    with np.errstate(all="ignore"):
        reach, is_falling = _zeros(before, last, units)
        between, _ = _zeros(good, bad, units)
        is_broken = (bad.room[:, units] < 0) & bad.is_solved[units]
        is_usable = is_falling & before.is_solved[units] & last.is_solved[units]
        is_usable &= (reach >= low) & (reach <= high)
        reach = np.where(is_usable, reach, np.where(is_broken, between, np.inf))
        binds, each = reach.argmin(axis=0), np.arange(len(units))
        estimate = np.where(np.isfinite(reach[binds, each]), reach[binds, each], np.nan)
        is_close = np.abs(before.kw[units] - kw) <= _CLOSE * kw
        trusted = np.where(is_close, _TRUSTED, _TRUSTED_CHORD)
        trusted[binds == limits.names.index(VOLTAGE_CHANGE)] = _TRUSTED_CHANGE
        is_smooth = ~limits.is_voltage[binds] | (before.controls[units] == last.controls[units])
        is_trusted = is_usable[binds, each] & is_smooth & (np.abs(estimate - kw) <= trusted * kw)
    return estimate, binds, is_trusted


def _zeros(one: _Point, other: _Point, units: Ints) -> tuple[Floats, Bools]:
    """By limit, the kW at which the line through two tries has no room, and whether it falls."""
    slope = (other.room[:, units] - one.room[:, units]) / (other.kw[units] - one.kw[units])
    return other.kw[units] - other.room[:, units] / slope, slope < 0


def _reversing_kw(idle: Tried, good: _Point, bad: _Point) -> Floats:
    """By the slope of the import at the largest try, which allows for the losses."""
    has_bad = np.isfinite(bad.kw) & bad.is_solved
    kw, grid_kw = np.where(has_bad, bad.kw, good.kw), np.where(has_bad, bad.grid_kw, good.grid_kw)
    import_kw = idle.table[Row.GRID_KW, 0]
    slope = np.divide(np.abs(import_kw - grid_kw), kw, out=np.ones(len(kw)), where=kw > 0)
    return np.asarray(max(import_kw, 0.0) / slope.clip(*_SLOPES_OF_IMPORT))
