"""How far a solved day is from each of its limits, and where. A negative margin is a breach."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.feeder import Feeder
from cosim.model.limits import LIMITS, PLACES, Limits
from cosim.model.loading import TOLERANCE, DayLoading
from cosim.model.runs import DayRun, Row
from cosim.words import counted

ALREADY_OVER_TOLERANCE = 1e-4
"""For an element that is over its rating without the plan. Most plans leave it on its bound, where
the batch solver's own error would otherwise decide between them.
"""
_NOISE_PU, _NOISE_SHARE_OF_LOAD = 1e-5, 1e-5
"""The power flow's own error in a voltage and in a power."""
_VOLTAGE_SCALE_PU = 0.1
"""A voltage this far beyond its limit weighs as much as a power beyond by the whole load."""
_WORDS = {key: limit.breach for key, limit in LIMITS.items()} | {
    "repeatable": "battery {where} goes from {bound:.1%} to {value:.1%} charged, and the limits"
    " hold only while it can keep doing so. Use a dispatcher that ends the day where it began,"
    " or set soc_initial to where the charge settles",
    "protection": "{where}",
}


class Breach(NamedTuple):
    """Where a limit is most broken at one step."""

    where: str
    value: float
    bound: float


class RowCheck(NamedTuple):
    """One limit on one row of a day: `sign` × (value − bound) must stay within `tolerance`."""

    limit: str
    row: Row
    bound: float
    sign: int
    tolerance: float
    scale: float
    """The excess that counts as a violation of size one."""

    def excess(self, run: DayRun) -> Floats:
        over: Floats = self.sign * (run.table[self.row] - self.bound)
        return np.where(over > self.tolerance, over, 0.0)

    def at(self, feeder: Feeder, run: DayRun, step: int) -> Breach:
        value = float(run.table[self.row, step])
        return Breach(_place(feeder, run, self.row, step), value, self.bound)


class RatingCheck(NamedTuple):
    """The limit `"rating"` on one day, for the lines or for the transformers."""

    limit: str
    allowed: Floats
    """By rated element; infinite for those of the other kind."""
    tolerance: float = TOLERANCE
    scale: float = 1.0

    @property
    def tolerances(self) -> Floats:
        """By element."""
        return np.where(self.allowed > 1, ALREADY_OVER_TOLERANCE, self.tolerance)

    def _beyond(self, run: DayRun) -> tuple[DayLoading, Floats]:
        assert run.loading or run.failure
        loading = run.loading or DayLoading.of(np.zeros((1, 0)))  # A day that failed has none.
        if run.loading and len(held := np.flatnonzero(self.allowed < 1)):
            loading = loading.with_peaks(held, int(run.table[Row[self.limit.upper()]].argmax()))
        over = loading.value - self.allowed[loading.element]
        return loading, np.where(over > self.tolerances[loading.element], over, 0.0)

    def excess(self, run: DayRun) -> Floats:
        (loading, over), worst = self._beyond(run), np.zeros(run.table.shape[1])
        np.maximum.at(worst, loading.step, over)
        return worst

    def at(self, feeder: Feeder, run: DayRun, step: int) -> Breach:
        loading, over = self._beyond(run)
        worst = np.where(loading.step == step, over, 0.0).argmax()
        element = loading.element[worst]
        name = feeder.ratings.elements[element].name
        return Breach(name, float(loading.value[worst]), float(self.allowed[element]))


Check = RowCheck | RatingCheck


def checks(limits: Limits, feeder: Feeder, day: str) -> Iterator[Check]:
    """The limits in force on a day. The tolerances are the power flow's own error."""
    load_kw = max(feeder.load_kw, 1.0)
    tolerances = {"pu": _NOISE_PU, "kW": _NOISE_SHARE_OF_LOAD * load_kw, "share": TOLERANCE}
    scales = {"pu": _VOLTAGE_SCALE_PU, "kW": load_kw, "share": 1.0}
    for key, quantity, sign, value, unit, _ in limits.bounds:
        if key in limits.rated:
            allowed = limits.allowed_loading(feeder.ratings, day)
            yield RatingCheck(key, np.where(feeder.ratings.under[key], allowed, np.inf))
        else:
            scale = scales[unit] / (3 if quantity.startswith("phase_") else 1)
            yield RowCheck(key, Row[quantity.upper()], value, sign, tolerances[unit], scale)


def _place(feeder: Feeder, run: DayRun, row: Row, step: int) -> str:
    """Where on the feeder a row's value was found at a step."""
    if row in (Row.V_MIN_PU, Row.V_MAX_PU):
        at = Row.V_MIN_AT if row == Row.V_MIN_PU else Row.V_MAX_AT
        return feeder.points.names[int(run.table[at, step])]
    if row in (Row.LINE_LOADING, Row.TRANSFORMER_LOADING):
        at = Row.LINE_AT if row == Row.LINE_LOADING else Row.TRANSFORMER_AT
        return feeder.ratings.elements[int(run.table[at, step])].name
    return PLACES.get(row, "the feeder")


def step_margins(checks: Iterable[Check], run: DayRun) -> dict[str, Floats]:
    """By limit, the margin at each step: in pu, in kW, or as a share of a rating."""
    found: dict[str, Floats] = {}
    for check in checks:
        if isinstance(check, RowCheck):
            room = check.sign * (check.bound - run.table[check.row])
        else:
            room = 1 - run.table[Row[check.limit.upper()]]
        excess = check.excess(run)
        margin = np.where(excess > 0, -excess, np.maximum(room, 0))
        found[check.limit] = np.minimum(found.get(check.limit, np.inf), margin)
    return found


def least_room(checks: Iterable[Check], run: DayRun) -> dict[str, float]:
    """By limit, the change of the day's worst value that would turn its verdict."""
    found: dict[str, float] = {}
    for check in checks:
        if isinstance(check, RowCheck):
            room = check.sign * (check.bound - run.table[check.row]) + check.tolerance
        else:
            assert run.loading is not None
            room = check.allowed + check.tolerances - run.loading.peak
        found[check.limit] = min(found.get(check.limit, np.inf), float(room.min(initial=np.inf)))
    return found


def largest_gaps(checks: Iterable[Check], one: DayRun, other: DayRun) -> dict[str, float]:
    """By limit, the most by which two solutions of a day differ in the value that it bounds."""
    found: dict[str, float] = {}
    for check in checks:
        if isinstance(check, RowCheck):
            gap = one.table[check.row] - other.table[check.row]
        else:
            assert one.loading is not None and other.loading is not None
            gap = (one.loading.peak - other.loading.peak)[np.isfinite(check.allowed)]
        found[check.limit] = max(found.get(check.limit, 0.0), float(np.abs(gap).max(initial=0.0)))
    return found


@dataclass(frozen=True)
class Violation:
    """The worst moment at which one limit is broken on one day."""

    limit: str
    """The key of `[limits]`, "repeatable" for a battery that can't repeat its day, or "protection"
    for a fuse, recloser or relay that operates.
    """
    day: str
    """The day's name."""
    time: str
    """The time at which the worst step begins, as HH:MM."""
    where: str
    """The voltage point, element or battery at which it is worst."""
    value: float
    """The value there, in the limit's unit."""
    bound: float
    """The value that is allowed."""
    excess: float
    """How far the value is beyond what is allowed."""
    steps: int
    """How many of the day's steps break this limit."""
    year: int | None = None
    """Under `[growth]`, the year in which it happens."""

    def __str__(self) -> str:
        what = _WORDS[self.limit].format(**vars(self))
        steps = f"{counted(self.steps, 'step')} outside"
        year = "" if self.year is None else f"year {self.year}, "
        if self.limit == "protection":
            return f'{self.limit}: {what} ({year}day "{self.day}", by {self.time})'
        return f'{self.limit}: {what} ({year}day "{self.day}", {self.time}; {steps})'


def operated(what: str, day: str, time: str) -> Violation:
    return Violation("protection", day, time, what, value=1.0, bound=0.0, excess=1.0, steps=0)


def breaks(checks: Iterable[Check], run: DayRun) -> bool:
    return any(check.excess(run).any() for check in checks)
