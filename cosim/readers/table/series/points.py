"""Values at even times, and the whole days that they make once gaps and duplicates are settled."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.series import Series
from cosim.readers.table.cells.dates import DAY, EPOCH, format_moment
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import MAX_NAMED_ROWS, Report
from cosim.words import counted

MAX_STEPS = 20_000_000

_FILL_FIX = (
    'Add the values, or set fill = "linear" (for measurements), "previous" (for values that hold '
    'until the next, such as prices) or "zero" (for the nights that a PV logger leaves out).'
)
_LIST_FIX = "If the values stand under another name, such as a night rate's, give where a list. "
_DUPLICATES_FIX = (
    'If the rows are readings of the same thing, set duplicates = "mean", "first" or "last". If '
    "the clock went back, set timezone."
)


@dataclass(frozen=True)
class Points:
    """One entry per row of data. A time is the wall clock at the start of the value's interval."""

    times: Ints
    """Seconds since 1970, or since the first midnight if not `dated`."""
    values: Floats
    rows: Ints
    step: int
    dated: bool
    lead: int = 0
    """How far the file's own stamps lie after `times`."""
    per_day: int | None = None
    """Set for a list without times, whose `times` count its values from 0."""
    interval: int | None = None
    """The seconds over which a value that is an energy was measured, if not `step`."""
    any_year: bool = False

    def take(self, which: Ints | Bools) -> Points:
        return replace(
            self, times=self.times[which], values=self.values[which], rows=self.rows[which]
        )

    def label(self, time: int) -> str:
        """A time as the user's file has it."""
        if self.per_day:
            return f"position {time + 1}"
        return format_moment(time + self.lead, dated=self.dated)


def to_series(points: Points, options: TableOptions, report: Report) -> Series:
    per_day = points.per_day or DAY // points.step
    points, problems = _merge_duplicates(points, options.duplicates, report)
    first_day = int(points.times[0]) // points.step // per_day if points.dated else 0
    slots = points.times // points.step - first_day * per_day
    size = (int(slots[-1]) // per_day + 1) * per_day
    if size > MAX_STEPS:
        raise report.error(
            f"the times span {size:,} steps, over the limit of {MAX_STEPS:,}",
            "Check the first and last dates, or use a coarser step.",
        )
    values = np.full(size, np.nan)
    values[slots] = points.values
    gaps = _Gaps(points, slots, per_day, report)
    fix = _LIST_FIX + _FILL_FIX if options.where else _FILL_FIX
    problems += gaps.settle(values, options.fill, fix)
    if problems:
        raise InputError(*problems)
    days = values.reshape(-1, per_day)
    whole = ~np.isnan(days).any(axis=1)
    if not whole.any():
        raise report.error(
            f"the values from {points.label(points.times[0])} to {points.label(points.times[-1])} "
            "cover no whole day",
            "Give values from midnight to midnight, or check stamps. For PV that is logged only by "
            'day, set fill = "zero".',
        )
    days[~whole] = np.nan
    first, last = np.flatnonzero(whole)[[0, -1]]
    if per_day == 1 and len(days) > 1:
        report.warn("there is one value a day, which is held for all of that day")
    if not points.dated:
        return Series(days[: last + 1])
    return Series(days[first : last + 1], EPOCH + dt.timedelta(days=first_day + int(first)))


def _merge_duplicates(
    points: Points, keep: str | None, report: Report
) -> tuple[Points, list[Problem]]:
    """The points in order with one for each time, and the problems if that wasn't asked for."""
    if (np.diff(points.times) > 0).all():
        return points, []
    points = points.take(np.lexsort((points.rows, points.times)))
    again = np.append(False, np.diff(points.times) == 0)
    if not (extra := np.flatnonzero(again)).size:
        return points, []
    import pandas as pd

    found = (
        (
            int(points.rows[at]),
            f"{points.label(points.times[at])} repeats row {points.rows[at - 1]}",
        )
        for at in extra
    )
    problems = []
    if keep is None:
        problems = report.first_few(found, len(extra), _DUPLICATES_FIX)
    else:
        message = f'{_counted_are(len(extra), "repeated time")} merged by duplicates = "{keep}"'
        report.warn(f"{message}, the first here", row=int(points.rows[extra[0]]))
    values = pd.Series(points.values).groupby(points.times).agg(keep or "first")
    return replace(points.take(~again), values=values.to_numpy()), problems


class _Gaps:
    """Sorts the runs of missing values into errors, filled gaps and days left out."""

    def __init__(self, points: Points, slots: Ints, per_day: int, report: Report) -> None:
        self.points, self.slots, self.per_day, self.report = points, slots, per_day, report

    def settle(self, values: Floats, fill: str | None, fix: str) -> list[Problem]:
        """Fill `values` in place where asked; returns a problem for the gaps that can't stay."""
        edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
        refused, filled, left_out = [], [], []
        for start, end in edges.reshape(-1, 2).tolist():
            # Before the first row or after the last, the file has simply not begun or has ended.
            outside = end <= self.slots[0] or start > self.slots[-1]
            whole_days = start % self.per_day == 0 and end % self.per_day == 0
            closing_stamp = outside and start == self.slots[-1] + 1 and start % self.per_day == 1
            fillable = end - start <= self.per_day and end - start < len(values)
            if fill and fillable and not closing_stamp and (fill == "zero" or not outside):
                _fill(values, start, end, fill)
                filled.append((start, end))
            elif outside or fill or (whole_days and self.points.dated):
                left_out.append((start, end))
            else:
                refused.append((start, end))
        if filled:
            total = _counted_are(sum(end - start for start, end in filled), "missing value")
            row, _ = self._describe(*filled[0])
            self.report.warn(f'{total} filled by fill = "{fill}", the first here', row=row)
        notes = ((row, f"{text}; only whole days are used") for row, text in self._each(left_out))
        self.report.warnings += map(str, self.report.first_few(notes, len(left_out), ""))
        return self.report.first_few(self._each(refused), len(refused), fix)

    def _each(self, runs: list[tuple[int, int]]) -> list[tuple[int, str]]:
        return [self._describe(start, end) for start, end in runs[:MAX_NAMED_ROWS]]

    def _describe(self, start: int, end: int) -> tuple[int, str]:
        """The row at or after a gap, and what is missing."""
        points = self.points
        row = int(points.rows[min(int(np.searchsorted(self.slots, start)), len(self.slots) - 1)])
        first, last = (
            points.label(points.times[0] + (slot - self.slots[0]) * points.step)
            for slot in (start, end - 1)
        )
        if end - start == 1:
            return row, f"there is no value for {first}"
        return row, f"there are no values from {first} to {last} ({end - start:,} steps)"


def _fill(values: Floats, start: int, end: int, method: str) -> None:
    before = values[start - 1] if start else values[end]
    after = values[end] if end < len(values) else before
    if method == "linear":
        values[start:end] = np.linspace(before, after, end - start + 2)[1:-1]
    else:
        values[start:end] = before if method == "previous" else 0.0


def _counted_are(number: int, noun: str) -> str:
    return f"{counted(number, noun)} {'is' if number == 1 else 'are'}"
