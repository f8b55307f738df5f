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
_CLOSE, _INSIDE = 0.25, 0.9
_MOST_GROWTH, _MOST_TRIES = 8.0, 40
_SLOPES_OF_IMPORT = 0.5, 1.5
_OFF_THE_HEAD = 0.1
"""A unit that moves the import by less than this for each kW is not behind the feeder head."""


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


class _Estimate(NamedTuple):
    kw: Floats
    """Where the first limit is reached; NaN if no slope tells."""
    binds: Ints
    """Which of the day's limits that is."""
    is_trusted: Bools
    """Whether it needs no further try."""


class Search:
    """The units of one step. `signs` is 1 for one that generates, and −1 for a load."""

    def __init__(
        self, try_kw: Trier, limits: DayLimits, sites: Ints, signs: Floats, span: Span
    ) -> None:
        self._try, self._limits, self._sites, self._signs = try_kw, limits, sites, signs
        self._span, self._idle = span, try_kw(sites[:1], np.zeros(1))
        at_rest = len(sites), self._idle, limits.margins(self._idle, self._idle)
        # The last two tries, the largest that keeps the limits, and the smallest that breaks them.
        self._last, self._before, self._good = (_Point(0.0, *at_rest) for _ in range(3))
        self._bad = _Point(np.inf, *at_rest)
        self._codes = np.array([BINDING.index(name) for name in limits.names])
        self._width_kw = np.full(len(sites), np.inf)

    def run(self, guess_kw: Floats) -> Capacities:
        span, units = self._span, np.arange(count := len(guess_kw))
        kw = guess_kw.clip(span.finest_kw, span.most_kw)
        found_kw, limit, place = np.zeros(count), np.zeros(count, int), np.zeros(count, int)
        for number in range(_MOST_TRIES):
            self._take(units, kw)
            estimate, low, high = self._estimate(units), self._good.kw[units], self._bad.kw[units]
            found_kw[units] = np.where(estimate.is_trusted, estimate.kw, low)
            limit[units], place[units] = self._binding(units, estimate)
            finest = np.maximum(_PRECISION * low, span.finest_kw)
            is_open = ~estimate.is_trusted & (high - low > finest) & (low < span.most_kw)
            if not is_open.any():
                break
            kw = self._next_kw(units, estimate.kw, finest, may_stall=bool(number % 2))[is_open]
            units = units[is_open]
        return Capacities(found_kw, limit, place, _reversing_kw(self._idle, self._good, self._bad))

    def _take(self, units: Ints, kw: Floats) -> None:
        tried = self._try(self._sites[units], self._signs[units] * kw)
        margins = self._limits.margins(tried, self._idle)
        holds = tried.is_solved & (margins.room >= 0).all(axis=0)
        self._before.copy_from(self._last, units)
        for point, which in ((self._last, holds | True), (self._good, holds), (self._bad, ~holds)):
            point.set(units, which, kw, tried, margins)

    def _is_broken(self, units: Ints) -> Bools:
        """By limit, at the smallest try that fails."""
        return np.asarray((self._bad.room[:, units] < 0) & self._bad.is_solved[units])

    def _estimate(self, units: Ints) -> _Estimate:
        before, last, limits = self._before, self._last, self._limits
        kw, each = last.kw[units], np.arange(len(units))
        with np.errstate(all="ignore"):
            reach, is_falling = _zeros(before, last, units)
            between, _ = _zeros(self._good, self._bad, units)
        is_usable = is_falling & before.is_solved[units] & last.is_solved[units]
        is_usable &= (reach >= self._good.kw[units]) & (reach <= self._bad.kw[units])
        reach = np.where(is_usable, reach, np.where(self._is_broken(units), between, np.inf))
        binds = reach.argmin(axis=0)
        first_kw = np.where(np.isfinite(reach[binds, each]), reach[binds, each], np.nan)
        share = np.where(np.abs(before.kw[units] - kw) <= _CLOSE * kw, _TRUSTED, _TRUSTED_CHORD)
        share[binds == limits.names.index(VOLTAGE_CHANGE)] = _TRUSTED_CHANGE
        is_smooth = ~limits.is_voltage[binds] | (before.controls[units] == last.controls[units])
        is_near = np.abs(first_kw - kw) <= share * kw
        return _Estimate(first_kw, binds, is_usable[binds, each] & is_smooth & is_near)

    def _binding(self, units: Ints, estimate: _Estimate) -> tuple[Ints, Ints]:
        """The limit and its place, were the search to end now."""
        (_, binds, is_trusted), is_broken = estimate, self._is_broken(units)
        is_right = is_trusted | is_broken[binds, np.arange(len(units))]
        binds = np.where(is_right, binds, is_broken.argmax(axis=0))
        place = np.where(is_trusted, self._last.place[binds, units], self._bad.place[binds, units])
        is_found = is_trusted | is_broken.any(axis=0)
        other = np.where(
            np.isinf(self._bad.kw[units]), BINDING.index(NONE), BINDING.index(POWER_FLOW)
        )
        return np.where(is_found, self._codes[binds], other), np.where(is_found, place, -1)

    def _next_kw(self, units: Ints, estimate_kw: Floats, finest: Floats, may_stall: bool) -> Floats:
        """A slope that fails to halve the bracket in two tries gives way to halving it."""
        span, low, high = self._span, self._good.kw[units], self._bad.kw[units]
        is_lost = np.isnan(estimate_kw)
        if may_stall:
            is_lost |= high - low > self._width_kw[units] / 2
            self._width_kw[units] = high - low
        farthest = np.minimum(np.maximum(_MOST_GROWTH * low, span.first_kw), span.most_kw)
        kw = np.where(is_lost, np.where(np.isinf(high), farthest, (low + high) / 2), estimate_kw)
        # A try at either end of the bracket would tell nothing, and one just inside it closes it.
        most_kw = np.where(np.isinf(high), farthest, high - _INSIDE / 2 * finest)
        return np.asarray(np.minimum(np.maximum(kw, low + _INSIDE * finest), most_kw))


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
    reversing_kw = max(import_kw, 0.0) / slope.clip(*_SLOPES_OF_IMPORT)
    return np.where(slope < _OFF_THE_HEAD, np.nan, reversing_kw)
