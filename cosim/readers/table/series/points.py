"""Values at even times, and the whole days that they make once gaps and duplicates are settled."""

from __future__ import annotations

import datetime as dt
import math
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
    'they are of different meters, "sum" adds them up. If the clock went back, set timezone.'
)


@dataclass(frozen=True)
class Points:
    """One entry per row of data. A time is the wall clock at the start of the value's interval."""

    times: Ints
    """Seconds since 1970, or since the first midnight if not `dated`."""
    values: Floats
    """Along the last axis. There may be a row for each of several series."""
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
            self, times=self.times[which], values=self.values[..., which], rows=self.rows[which]
        )

    def label(self, time: int) -> str:
        """A time as the user's file has it."""
        if self.per_day:
            return f"position {time + 1}"
        return format_moment(time + self.lead, dated=self.dated)


class Days:
    """The whole days of the series that share some points."""

    def __init__(self, points: Points, options: TableOptions, report: Report) -> None:
        self.per_day = per_day = points.per_day or DAY // points.step
        self.points, self._problems = _merge_duplicates(points, options.duplicates, report)
        times, self._options = self.points.times, options
        self._first_day = int(times[0]) // points.step // per_day if points.dated else 0
        self.slots = times // points.step - self._first_day * per_day
        self._size = (int(self.slots[-1]) // per_day + 1) * per_day
        if self._size > MAX_STEPS:
            raise report.error(
                f"the times span {self._size:,} steps, over the limit of {MAX_STEPS:,}",
                "Check the first and last dates, or use a coarser step.",
            )
        if options.leave_out and not points.dated:
            raise report.error("leave_out needs values with dates", "Add dates, or remove it.")
        if per_day == 1 and self._size > 1:
            report.warn("there is one value a day, which is held for all of that day")

    def series(self, values: Floats, report: Report) -> Series | None:
        """Of one series' values at the points. None if they cover no whole day."""
        options, is_sound = self._options, len(values) == self._size and not np.isnan(values.sum())
        problems, first, days = self._problems, 0, values
        if options.leave_out or not is_sound:
            days = np.full(self._size, np.nan)
            days[self.slots] = values
            # A register's rate holds until its next reading.
            fill = "previous" if options.cumulative and options.fill else options.fill
            fix = _LIST_FIX + _FILL_FIX if options.where else _FILL_FIX
            gaps = _Gaps(self.points, self.slots, self.per_day, report)
            problems = problems + gaps.settle(days, *self._left_out(report), fill, fix)
        if problems:
            raise InputError(*problems)
        days = days.reshape(-1, self.per_day)
        if options.leave_out or not is_sound:
            if not (whole := ~np.isnan(days).any(axis=1)).any():
                return None
            days[~whole] = np.nan
            first, last = np.flatnonzero(whole)[[0, -1]].tolist()
            days = days[first if self.points.dated else 0 : last + 1]
        start = EPOCH + dt.timedelta(days=self._first_day + first)
        return Series(days, start if self.points.dated else None)

    def none_whole(self, report: Report) -> InputError:
        first, last = (self.points.label(self.points.times[end]) for end in (0, -1))
        fix = (
            "Give values from midnight to midnight, or check stamps. For PV that is logged only by "
            'day, set fill = "zero".'
        )
        if self._options.leave_out:
            fix = 'Leave less out, or give it with times and set fill = "linear".'
        return report.error(f"the values from {first} to {last} cover no whole day", fix)

    def _left_out(self, report: Report) -> tuple[Bools, Bools]:
        """The slots of the stretches that are left out, and of those that are never filled."""
        timed, whole = np.zeros((2, self._size), dtype=bool)
        midnight = dt.datetime.combine(EPOCH + dt.timedelta(self._first_day), dt.time())
        for stretch in self._options.leave_out:
            if stretch.meter is None or str(stretch.meter).lower() == report.meter.lower():
                start, end = ((at - midnight).total_seconds() for at in stretch.span)
                slots = math.floor(start / self.points.step), math.ceil(end / self.points.step)
                own = (whole if stretch.is_whole_days else timed)[slice(*np.maximum(slots, 0))]
                own[:] = True
                if not own.size:
                    report.warn(f"leave_out has {stretch.start}, where there are no values")
        return timed | whole, whole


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
    same = pd.DataFrame(points.values.T).groupby(points.times)
    merged = (
        same.sum().where(same.count().eq(same.size(), axis=0))
        if keep == "sum"
        else same.agg(keep or "first")
    )
    values = merged.to_numpy().T.reshape(*points.values.shape[:-1], -1)
    return replace(points.take(~again), values=values), problems


class _Gaps:
    """Sorts the runs of missing values into errors, filled gaps and days left out."""

    def __init__(self, points: Points, slots: Ints, per_day: int, report: Report) -> None:
        self.points, self.slots, self.per_day, self.report = points, slots, per_day, report

    def settle(
        self, values: Floats, unwanted: Bools, dropped: Bools, fill: str | None, fix: str
    ) -> list[Problem]:
        """Fill `values` in place where asked; returns a problem for the gaps that can't stay.

        `unwanted` values become gaps that may stay. Of them, `dropped` ones are never filled.
        """
        values[unwanted] = np.nan
        edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False))
        refused, filled, left_out = [], [], []
        for start, end in edges.reshape(-1, 2).tolist():
            # Before the first row or after the last, the file has simply not begun or has ended.
            outside = end <= self.slots[0] or start > self.slots[-1]
            whole_days = start % self.per_day == 0 and end % self.per_day == 0
            closing_stamp = outside and start == self.slots[-1] + 1 and start % self.per_day == 1
            fillable = end - start <= self.per_day and end - start < len(values)
            fillable = fillable and not dropped[start:end].any()
            if fill and fillable and not closing_stamp and (fill == "zero" or not outside):
                _fill(values, start, end, fill)
                filled.append((start, end))
            elif dropped[start:end].all() or (
                whole_days and self.points.dated and self.report.meter
            ):
                continue  # It was asked for, or is told of all the file's series together.
            elif outside or fill or unwanted[start:end].any() or (whole_days and self.points.dated):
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
