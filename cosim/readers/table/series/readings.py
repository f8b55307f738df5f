"""Values placed in time and cut into whole days. Series with the same times are placed together."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats
from cosim.model.series import Series, Source
from cosim.readers.table.cells.dates import HOUR
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import MAX_NAMED_ROWS, Report
from cosim.readers.table.series.points import Days, Points
from cosim.readers.table.series.timeline import can_place_together, place_list, place_stamped
from cosim.readers.table.series.values import Values
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.table.units import Unit, parse_unit
from cosim.words import counted


class Reading(NamedTuple):
    """A series with the values as they were written, and what is known of their unit."""

    series: Series
    warnings: list[str]
    """What was assumed, mended or left out."""
    unit: Unit | None = None
    """The unit that the file states."""
    size_kw: float | None = None
    """The size of the plant that the file states."""
    interval_hours: float | None = None
    """The time over which a value that is an energy was measured, if not the series' step."""


def to_reading(taken: Values, name: str, options: TableOptions, report: Report) -> Reading:
    days = Days(_placed(taken, taken.values, options, report), options, report)
    if series := days.series(days.points.values, report):
        return _reading(series, taken, days.points, name, options, report)
    raise days.none_whole(report)


def to_readings(
    taken: Sequence[Values], name: str, options: TableOptions, report: Report
) -> list[Reading | None]:
    """None for a series without a whole day. What holds for many series is said once."""
    found: list[Reading | None] = [None] * len(taken)
    problems: list[list[Problem]] = []
    said: dict[str, list[str]] = {}
    for batch in _batches(taken, options):
        first, values = taken[batch[0]], [taken[number].values for number in batch]
        shared = report.about(first.meter if len(batch) == 1 else "")
        reports = [shared]
        try:
            points = _placed(first, np.array(values) if batch[1:] else values[0], options, shared)
            days = Days(points, options, shared)
        except InputError as error:
            problems.append(list(error.problems))
            continue
        for number, own in zip(batch, np.atleast_2d(days.points.values), strict=True):
            reports.append(report.about(taken[number].meter))
            reports[-1].warnings += taken[number].warnings
            try:
                if series := days.series(own, reports[-1]):
                    found[number] = _reading(series, taken[number], points, name, options, report)
            except InputError as error:
                problems.append(list(error.problems))
        for one in reports:
            for kind, warning in {_kind_of(text): text for text in one.warnings[::-1]}.items():
                said.setdefault(kind, []).append(warning)
    if problems:
        raise InputError(*_first_problems(problems, report))
    for warning, *others in said.values():
        more = f" There is the like for {counted(len(others), 'other meter')}." if others else ""
        report.warnings.append(warning + more)
    return found


def _batches(taken: Sequence[Values], options: TableOptions) -> Iterator[list[int]]:
    """The numbers of series that share their times. A gap is told by the rows of its own series."""
    alike: dict[tuple[object, ...], list[int]] = {}
    for number, one in enumerate(taken):
        rows = id(one.rows) if np.isnan(one.values.sum()) else None
        key = id(one.stamps), len(one.rows), _is_energy(one, options)
        alike.setdefault((*key, None if one.rows is taken[0].rows else rows), []).append(number)
    for batch in alike.values():
        stamps = taken[batch[0]].stamps
        if batch[1:] and stamps and can_place_together(stamps, options):
            yield batch
        else:
            yield from ([number] for number in batch)


def _kind_of(warning: str) -> str:
    return re.sub(r'meter "[^"]*": |[\d,]+|\b(?:values?|is|are)\b', "", warning)


def _first_problems(problems: list[list[Problem]], report: Report) -> list[Problem]:
    if len(problems) == 1:
        return problems[0]
    shown = [replace(own[0], fix="") for own in problems[:MAX_NAMED_ROWS]]
    fixes = dict.fromkeys(one.fix for own in problems[:MAX_NAMED_ROWS] for one in own if one.fix)
    message = f"{len(problems):,} of the meters have such faults"
    return [*shown, report.problem(message, " ".join(fixes))]


def _is_energy(taken: Values, options: TableOptions) -> bool:
    unit = parse_unit(options.unit) if options.unit else taken.unit
    return unit is not None and unit.per_interval


def _placed(taken: Values, values: Floats, options: TableOptions, report: Report) -> Points:
    if taken.stamps is None:
        return place_list(taken.counter, values, taken.rows, options, report)
    energies = _is_energy(taken, options)
    return place_stamped(taken.stamps, values, taken.rows, options, report, energies=energies)


def _reading(
    series: Series, taken: Values, points: Points, name: str, options: TableOptions, report: Report
) -> Reading:
    source = Source(name, taken.column, clock=_describe_clock(taken.stamps, points, options))
    hours = points.interval / HOUR if points.interval else None
    series = Series(series.values, series.start, points.any_year, source)
    return Reading(series, report.warnings, taken.unit, taken.size_kw, hours)


def _describe_clock(stamps: Stamps | None, points: Points, options: TableOptions) -> str:
    if stamps is None:
        return "no times"
    clock = "times as written"
    if stamps.offsets is not None and stamps.dated:
        zone = stamps.zone or ("local times" if stamps.offsets.any() else "UTC")
        clock = f"{zone} converted to {options.timezone}" if options.timezone else zone
    return clock + (", stamped at the end" if points.lead == points.step else "")
