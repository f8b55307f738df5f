"""Rows placed at even wall-clock times, also where their own are uneven or absent."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError
from cosim.model.arrays import Floats, Ints
from cosim.model.series import MINUTES_PER_DAY
from cosim.readers.table.cells.dates import DAY, HOUR, format_moment, in_one_year
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.table.series import clock_changes
from cosim.readers.table.series.points import MAX_STEPS, Points
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.table.times.zones import zone_offsets

MAX_YEARS = 100
TYPICAL_YEARS = (2016, 2015)
"""The calendar of a typical year, with and without a 29 February."""
_UNEVEN_FIX = (
    'Give evenly spaced times. For time-weighted means, set fill = "previous" (each value holds '
    'until the next) or "linear".'
)
_USUAL_DAY_LENGTHS = {1, 2, 3, 4, 6, 8, 12, 24, 48, 96, 144, 288, 1440, 86400}
# A spacing must last this many rows, and a day, to be a step of the file and not a run of gaps.
_LASTING_ROWS = 23
_SPARSE_SECONDS = 2 * HOUR


def place_stamped(
    stamps: Stamps,
    values: Floats,
    rows: Ints,
    options: TableOptions,
    report: Report,
    *,
    energies: bool = False,
) -> Points:
    """Each value at the start of its interval. `energies` are shared out, where others are held.

    `values` may have a row for each of several series, if `can_place_together` says so.
    """
    _check_span(stamps.times, rows, stamps.dated, report)
    if np.sign(np.diff(stamps.times)).sum() < 0:  # Newest first
        stamps, values, rows = stamps.take(slice(None, None, -1)), values[..., ::-1], rows[::-1]
    stamps = _as_typical_year(stamps)
    if options.cumulative:
        order, values = _hourly_rates(stamps, values, options.fill is not None, report)
        stamps, rows = replace(stamps.take(order), marks_start=True), rows[order]
    points = _place(stamps, values, rows, options, report, energies and not options.cumulative)
    any_year = stamps.dated and (stamps.any_year or options.any_year)
    interval = HOUR if options.cumulative else points.interval
    return replace(
        _close_year(points) if any_year else points, interval=interval, any_year=any_year
    )


def can_place_together(stamps: Stamps, options: TableOptions) -> bool:
    """Registers and uneven times are worked out from the readings that each series has."""
    if options.cumulative or options.fill not in ("linear", "previous"):
        return not options.cumulative
    unheard = Report("")
    times = _on_feeder_clock(stamps, options, unheard)[0]
    with suppress(InputError):
        step = _find_step(times, stamps, unheard)
        return _is_on_grid(Points(times, np.zeros(0), times, step, stamps.dated))
    return False


def _place(
    stamps: Stamps,
    values: Floats,
    rows: Ints,
    options: TableOptions,
    report: Report,
    energies: bool,
) -> Points:
    times, offsets = _on_feeder_clock(stamps, options, report)
    step = _find_step(times, stamps, report)
    ends = not stamps.marks_start and (options.stamps or ("end" if stamps.marks_end else None))
    if cut := _cut_finer(times, offsets, step, None if ends is None else ends == "end"):
        values = values[..., cut.rows] / (cut.pieces if energies else 1)
        offsets = None if offsets is None else offsets[cut.rows]
        stamps, rows, times, step = stamps.take(cut.rows), rows[cut.rows], cut.times, cut.step
    points = Points(times, values, rows, step, stamps.dated)
    if energies and _are_hours_apart(times) and not _is_on_grid(points):
        raise report.error(
            "these are energies at uneven times, hours apart, as those of charging sessions are",
            'Add a column headed "End" with the time at which each ends.',
        )
    if options.fill in ("linear", "previous") and not _is_on_grid(points):
        at_end = _marks_end(points, stamps, options, report)
        return _time_weighted(points, options, report, at_end, energies)
    _check_step(step, options, report)
    points = _snap(points, report)
    del times
    if _marks_end(points, stamps, options, report):
        points = replace(points, times=points.times - step, lead=step)
    _warn_of_disorder(points, report)
    if not stamps.dated:
        # With end stamps, 00:00 closes the day, unless a 24:00 does.
        if points.times.max() < DAY - step:
            return replace(points, times=points.times % DAY)
        return points.take(points.times >= 0)
    if stamps.any_year and not (offsets is not None and options.timezone):
        return points
    if stamps.numbered:
        points = clock_changes.renumber(points, stamps.days, options.timezone)
    stated = None if offsets is None else clock_changes.changes_in_offsets(points, offsets)
    return clock_changes.settle_changes(points, stated, options.timezone, report)


def _on_feeder_clock(
    stamps: Stamps, options: TableOptions, report: Report
) -> tuple[Ints, Ints | None]:
    """The times, converted to `timezone` where that can be done, and their offsets from UTC."""
    times = _roll_midnights(stamps.times)
    offsets = stamps.offsets if stamps.dated else None
    if offsets is not None and options.timezone:
        instants = times - offsets
        offsets = zone_offsets(instants, options.timezone)
        return instants + offsets, offsets
    if offsets is not None and not offsets.any():
        report.warn(
            "the times are in UTC and are taken as the feeder's clock",
            'If the feeder is elsewhere, set timezone, such as "America/Denver".',
        )
    return times, offsets


def _as_typical_year(stamps: Stamps) -> Stamps:
    """Months of different years that follow each other by the calendar are one typical year."""
    seams = np.flatnonzero(np.abs(np.diff(stamps.days)) > 300)
    if not (stamps.dated and seams.size) or stamps.any_year:
        return stamps
    folded = replace(stamps, days=in_one_year(stamps.days, *TYPICAL_YEARS), any_year=True)
    gaps = np.diff(folded.times)[seams]
    return folded if ((gaps > 0) & (gaps <= DAY)).all() and np.ptp(folded.days) <= 366 else stamps


def _close_year(points: Points) -> Points:
    """A year that a change of zone has pushed off midnight takes its first hours from its last."""
    first = int(points.times.min())
    span = int(points.times.max()) + points.step - first
    if span not in (365 * DAY, 366 * DAY):
        return points
    midnight = round(first / DAY) * DAY
    return replace(points, times=midnight + (points.times - midnight) % span)


def place_list(
    counter: Floats | None, values: Floats, rows: Ints, options: TableOptions, report: Report
) -> Points:
    """Values without times, over one day, a year or whole days. A `counter` numbers them."""
    if options.cumulative:
        raise report.error("a register's readings need times", "Add a column of times.")
    rows = rows.astype(np.int64)
    places = (
        _listed_places(rows, options) if counter is None else _counted_places(counter, rows, report)
    )
    count = int(places.max()) + 1
    per_day = _values_per_day(count, options)
    if per_day is None and options.step_minutes:
        raise report.error(
            f"{count:,} values of {options.step_minutes:g} minutes don't make whole days",
            "Correct step_minutes, or add or remove rows.",
        )
    if per_day is None and count > MINUTES_PER_DAY:
        raise report.error(
            f"{count:,} values without times are neither a day nor a year (8760, 8784, 35040 ...)",
            "Set step_minutes, add a column of times, or check for missing rows.",
        )
    if per_day is None:
        report.warn(
            f"the {count} values are read as one day, {MINUTES_PER_DAY / count:.4g} minutes apart",
            "If that isn't meant, check for missing or extra rows, or set step_minutes.",
        )
    return Points(places, values, rows, step=1, dated=False, per_day=per_day or count)


def _listed_places(rows: Ints, options: TableOptions) -> Ints:
    """Blank rows are missing values if the list needs them to reach a likely length."""
    spanned = int(rows[-1] - rows[0]) + 1
    if (
        spanned > 1
        and not _values_per_day(len(rows), options)
        and _values_per_day(spanned, options)
    ):
        return np.asarray(rows - rows[0])
    return np.arange(len(rows))


def _counted_places(counter: Floats, rows: Ints, report: Report) -> Ints:
    steps = np.abs(np.diff(counter))
    step = steps[np.isclose(steps, np.median(steps), rtol=0.02)].mean()
    places = (counter - counter.min()) / step
    odd = (np.abs(places - np.rint(places)) > 0.1) | (places > 100 * len(places))
    if odd.any():
        raise report.error(
            f"{counter[odd][0]:g} is off the spacing of the first column",
            "Number the rows evenly.",
            int(rows[odd][0]),
        )
    return np.array(np.rint(places), dtype=np.int64)


def _values_per_day(count: int, options: TableOptions) -> int | None:
    """How many of a list's `count` values make a day, if its length or step_minutes tells."""
    if options.step_minutes:
        per_day = round(MINUTES_PER_DAY / options.step_minutes)
        fits = abs(per_day * options.step_minutes - MINUTES_PER_DAY) < 0.5 and count % per_day == 0
        return per_day if fits else None
    for days in (365, 366):
        if count % days == 0 and count // days in _USUAL_DAY_LENGTHS:
            return count // days
    return count if count in _USUAL_DAY_LENGTHS else None


def _check_span(times: Ints, rows: Ints, dated: bool, report: Report) -> None:
    middle = np.median(times) if dated else 0
    far = np.abs(times - middle) > MAX_YEARS * 365.25 * DAY / 2
    far |= (np.abs(times) > 7.3e9) if dated else (times < 0)
    if far.any():
        raise report.error(
            f"this time is out of range: a file may span up to {MAX_YEARS} years",
            "Correct or remove the row.",
            int(rows[np.argmax(far)]),
        )


def _roll_midnights(times: Ints) -> Ints:
    """A 00:00 that follows the evening of the same date, and ends it, means 24:00."""
    since_previous = np.diff(times, prepend=times[0])
    until_next = np.diff(times, append=times[-1] + DAY)
    closes = (times % DAY == 0) & (since_previous < -DAY / 2) & (since_previous > -DAY)
    return np.where(closes & (until_next >= DAY), times + DAY, times)


def _find_step(times: Ints, stamps: Stamps, report: Report) -> int:
    """The most common spacing."""
    distinct = np.sort(times)
    distinct = distinct[np.diff(distinct, prepend=distinct[0] - 1) > 0]
    if len(times) > 1 and not stamps.seconds.any() and len(distinct) <= len(times) / 2:
        raise report.error(
            "the rows have dates but no times of day",
            "Add a column of times. In Excel, give the dates a format that shows the time.",
        )
    steps = np.diff(distinct)
    if steps.size and np.median(steps) > 55:
        steps = np.rint(steps / 60).astype(np.int64) * 60
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    if not sizes.size:
        if stamps.seconds.any():
            raise report.error("there is only one time", "Give values for a whole day.")
        return DAY
    return int(sizes[np.argmax(counts)])


def _check_step(step: int, options: TableOptions, report: Report) -> None:
    stated = round((options.step_minutes or 0) * 60)
    if stated and stated != step:
        raise report.error(
            f"the times are {step / 60:g} minutes apart, but step_minutes is {stated / 60:g}",
            "Remove step_minutes: it is for lists without times.",
        )
    if DAY % step:
        raise report.error(
            f"the times are {step / 60:g} minutes apart, which doesn't divide a day",
            _UNEVEN_FIX if step < DAY else "Give at least one value for each day.",
        )


def _nearest_slots(points: Points) -> tuple[Ints, int, Ints]:
    """The start of each time's interval, how far into it most lie, and the places of the others."""
    step = points.step
    unit = 60 if step >= 60 else 1
    phases, counts = np.unique((points.times + unit // 2) // unit * unit % step, return_counts=True)
    phase = int(phases[np.argmax(counts)])
    times = (points.times - phase + step // 2) // step * step
    return times, phase, np.flatnonzero(np.abs(points.times - phase - times) > min(step / 10, 30))


def _are_hours_apart(times: Ints) -> bool:
    return len(times) > 1 and bool(np.ptp(times) / (len(times) - 1) > _SPARSE_SECONDS)


def _is_on_grid(points: Points) -> bool:
    if points.step >= DAY:
        return True
    # Any times lie on a grid of seconds, but most of it is then empty.
    sparse = points.step < 60 and np.median(np.abs(np.diff(points.times))) > 2 * points.step
    return not (sparse or DAY % points.step or _nearest_slots(points)[2].size)


def _snap(points: Points, report: Report) -> Points:
    """Round a logger's jitter away, and refuse times that are off the grid."""
    step = points.step
    times, phase, off = _nearest_slots(points)
    if off.size:
        spacing = f"the {step / 60:g}-minute spacing of the other rows"
        found = (
            (int(points.rows[at]), f"{points.label(points.times[at])} is off {spacing}")
            for at in off
        )
        raise InputError(*report.first_few(found, len(off), _UNEVEN_FIX))
    if phase:
        report.warn(
            f"the times lie {phase / 60:g} minutes into their {step / 60:g}-minute intervals, "
            "and each value is taken for the whole of its interval"
        )
    return replace(points, times=times, lead=phase)


def _marks_end(points: Points, stamps: Stamps, options: TableOptions, report: Report) -> bool:
    if stamps.marks_start:
        return False
    if points.lead or points.step == DAY:
        return options.stamps == "end" and not points.lead
    if options.stamps or stamps.marks_end:
        return options.stamps != "start"
    first, last = points.times.min(), points.times.max()
    if first % DAY != points.step:
        return False
    if stamps.seconds.max() >= DAY and stamps.seconds.min() > 0:
        return True
    if last % DAY:
        return False
    report.warn(
        f"the times run from {format_moment(first, dated=points.dated)} to midnight, so each is "
        "taken as the end of its interval",
        'Set stamps = "end" to confirm that, or "start".',
    )
    return True


def _warn_of_disorder(points: Points, report: Report) -> None:
    back = np.flatnonzero(np.diff(points.times) < -HOUR)
    if back.size:
        report.warn(
            "the times are out of order here, and the rows are sorted",
            row=int(points.rows[back[0] + 1]),
        )


class _Cut(NamedTuple):
    """For each piece: the row that it comes from, how many that row is cut into, and its time."""

    rows: Ints
    pieces: Ints
    times: Ints
    step: int


def _cut_finer(times: Ints, offsets: Ints | None, step: int, ends: bool | None) -> _Cut | None:
    """Rows cut to one step, where it changes within the file or straddles the feeder's hours.

    `ends` tells whether the times mark the ends of intervals, or is None if nothing says so.
    """
    lengths = _lasting_steps(times)
    if lengths is not None:
        if ends is None:
            ends = bool(times[0] % DAY == lengths[0] and times[-1] % DAY == 0)
        lengths = np.append(lengths[0], lengths) if ends else np.append(lengths, lengths[-1])
        fine = int(np.gcd.reduce(lengths))
    elif offsets is not None and times[0] % step and not (times[0] - offsets[0]) % step:
        lengths, fine = np.full(len(times), step), int(np.gcd(step, times[0] % step))
    else:
        return None
    counts = lengths // fine
    if step >= DAY or DAY % fine or fine < 60 or counts.sum() > MAX_STEPS:
        return None
    rows = np.repeat(np.arange(len(times)), counts)
    within = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    within -= counts[rows] - 1 if ends else 0
    return _Cut(rows, counts[rows], times[rows] + within * fine, fine)


def _lasting_steps(times: Ints) -> Ints | None:
    """The file's step between each row and the next, or None if it has but one."""
    steps = np.diff(times)
    starts = np.flatnonzero(np.diff(steps, prepend=steps[:1] - 1))
    sizes, counts = steps[starts], np.diff(starts, append=len(steps))
    lasting = (counts >= _LASTING_ROWS) & (sizes * (counts + 1) >= DAY) & (sizes <= HOUR)
    if len(set(sizes[lasting])) < 2:
        return None
    latest = np.maximum.accumulate(np.where(lasting, np.arange(len(sizes)), lasting.argmax()))
    return np.repeat(sizes[latest], counts)


def _hourly_rates(
    stamps: Stamps, readings: Floats, bridge: bool, report: Report
) -> tuple[Ints, Floats]:
    """The rows of a register that have a later reading, and its rise per hour until that one.

    A register that falls has been reset, which leaves a gap. `bridge` skips missing readings.
    """
    instants = stamps.times - (0 if stamps.offsets is None else stamps.offsets)
    order = np.arange(len(instants))
    if stamps.offsets is not None or (np.diff(instants) < -HOUR).any():
        order = np.argsort(instants, kind="stable")
    order = order[~np.isnan(readings[order])] if bridge else order
    if len(order) < 2:
        raise report.error("the register has only one reading", "Give readings for a whole day.")
    elapsed, rise = np.diff(instants[order]), np.diff(readings[order])
    elapsed[elapsed <= 0] += HOUR  # The clock went back.
    return order[:-1], np.where(rise >= 0, rise, np.nan) * HOUR / np.maximum(elapsed, 1)


def _time_weighted(
    points: Points, options: TableOptions, report: Report, ends: bool, energies: bool
) -> Points:
    """The mean over each minute, or `step_minutes`, of values at uneven times."""
    points = points.take(np.argsort(points.times, kind="stable"))
    points = points.take(~np.isnan(points.values))
    step = round((options.step_minutes or 1) * 60)
    if len(points.times) < 2 or DAY % step or np.ptp(points.times) > MAX_STEPS * step:
        fix = "Give values for a whole day, and a step_minutes that divides it."
        raise report.error("the uneven times can't be put into even steps", fix)
    times, values = points.times, points.values
    spacings = np.diff(times)
    usual = max(int(np.median(spacings)), 1)
    if energies:
        own = np.append(usual, spacings) if ends else np.append(spacings, usual)
        values = values * usual / np.maximum(own, 1)
    # The first and last values reach to a midnight that is within the usual spacing.
    first = times[0] - (times[0] % DAY if times[0] % DAY <= usual else -(-times[0] % step))
    last = times[-1] + (-times[-1] % DAY if -times[-1] % DAY <= usual else -(times[-1] % step))
    edges = np.arange(first, last + 1, step)
    knots = np.union1d(edges, times[(times > first) & (times < last)])
    middles = (knots[:-1] + knots[1:]) / 2
    after = np.searchsorted(times, middles).clip(1, len(times))
    if options.fill == "linear" and not (energies or options.cumulative):
        levels = np.interp(middles, times, values)
    else:
        levels = values[
            np.searchsorted(times, middles).clip(max=len(times) - 1) if ends else after - 1
        ]
    levels[np.append(spacings, 0)[after - 1] > DAY] = np.nan  # A long silence is never filled.
    if len(edges) < 2:
        raise report.error("the values cover no whole step", "Give values for a whole day.")
    means = np.add.reduceat(levels * np.diff(knots), np.searchsorted(knots, edges[:-1])) / step
    report.warn(
        f"the times are uneven, so time-weighted means are taken, {step / 60:g} min apart, by "
        f'fill = "{options.fill}"'
    )
    rows = points.rows[np.searchsorted(times, edges[:-1]).clip(max=len(times) - 1)]
    return replace(points, times=edges[:-1], values=means, rows=rows, step=step, interval=usual)
