"""Clock changes: the hour that a 23-hour day skips and a 25-hour day repeats."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cosim.model.arrays import Ints
from cosim.readers.table.cells.dates import DAY, HOUR, format_moment
from cosim.readers.table.report import Report
from cosim.readers.table.series.points import Points
from cosim.readers.table.times.zones import ClockChange, changes_in_year, offset_at

# One zone for each widespread rule. Any other is recognised through the timezone option.
_COMMON_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"),
    *("America/Mexico_City", "Asia/Jerusalem", "Asia/Tehran", "Africa/Cairo"),
)


def changes_in_offsets(points: Points, offsets: Ints) -> list[ClockChange]:
    """The changes that a file states by switching from one offset to another."""
    order = np.argsort(points.times - offsets, kind="stable")
    times, offsets = points.times[order], offsets[order]

    def likelihood(change: ClockChange, offset: int) -> int:
        """2 for a change of a zone with this offset, 1 for that of any zone, else 0."""
        zones = [zone for zone in _COMMON_ZONES if change in _zone_changes(zone, points)]
        return bool(zones) + any(offset_at(z, change.at - offset - 1) == offset for z in zones)

    changes = []
    for last in np.flatnonzero(np.diff(offsets)):
        change = ClockChange(int(times[last]) + points.step, int(offsets[last + 1] - offsets[last]))
        # An end stamp at the very moment of the change may carry either offset.
        later = replace(change, at=change.at + points.step)
        offset = int(offsets[last])
        is_later = points.lead and likelihood(later, offset) >= likelihood(change, offset)
        changes.append(later if is_later else change)
    return changes


def settle_changes(
    points: Points, stated: list[ClockChange] | None, zone: str | None, report: Report
) -> Points:
    """Bridge each skipped hour and average each repeated one.

    Without offsets or a zone, an hour counts as a clock change only if it falls where a real zone
    has one, and the file shows every other change of that zone too.
    """
    certain = stated is not None or zone is not None
    zones = [zone] if zone else _COMMON_ZONES
    possible = stated or [change for name in zones for change in _zone_changes(name, points)]
    days = [change.at // DAY + shift for change in possible for shift in (-1, 0, 1)]
    # Only the days around the changes are worked on, which keeps long files quick.
    near = np.isin(points.times // DAY, np.array(days, dtype=np.int64))
    if not near.any():
        return points
    whole, points = points, points.take(near)
    unshown = stated is None
    if stated is None:
        stated = possible if zone else _recognise(points)
    before = points
    for change in stated:
        settled = _apply(points, change)
        if settled is None:
            if unshown and zone and points.step < DAY and _runs_through(points, change):
                unshown = False
                hours = min(offset_at(zone, change.at + days * DAY) for days in (-2, 2)) // HOUR
                report.warn(
                    f"the times don't show the clock change of {zone} at "
                    f"{format_moment(change.at, dated=True)}, and are taken as they are written",
                    f'If they keep standard time all year, set file_timezone = "Etc/GMT{-hours:+}" '
                    f"(which is UTC{hours:+}).",
                )
            continue
        done = (
            "the skipped time is bridged" if change.shift > 0 else "the repeated time is averaged"
        )
        nearest = np.argmin(np.abs(points.times - change.at))
        report.warn(
            f"the clock changes at {format_moment(change.at, dated=True)}; {done}",
            "" if certain else "If it changed at another hour, set timezone.",
            row=int(points.rows[nearest]),
        )
        points = settled
    if points is before:
        return whole
    times = np.append(whole.times[~near], points.times)
    order = np.argsort(times, kind="stable")
    return replace(
        whole,
        times=times[order],
        values=np.append(whole.values[..., ~near], points.values, -1)[..., order],
        rows=np.append(whole.rows[~near], points.rows)[order],
    )


def _runs_through(points: Points, change: ClockChange) -> bool:
    return bool(points.times.min() < change.at - HOUR and points.times.max() > change.at + HOUR)


def renumber(points: Points, days: Ints, zone: str | None) -> Points:
    """Move hours numbered straight through, 1 to 23 or 1 to 25, to their wall-clock times."""
    for name in [zone] if zone else _COMMON_ZONES:
        times = points.times.copy()
        for change in _zone_changes(name, points):
            midnight = change.at // DAY * DAY
            today = days * DAY == midnight
            straight = np.arange(midnight, midnight + DAY - change.shift, points.step)
            if np.array_equal(np.sort(times[today]), straight):
                times[today & (times >= change.at)] += change.shift
            elif today.any():
                break
        else:
            if not np.array_equal(times, points.times):
                return replace(points, times=times)
    return points


def _recognise(points: Points) -> list[ClockChange]:
    for zone in _COMMON_ZONES:
        changes = [
            change
            for change in _zone_changes(zone, points)
            if (np.abs(points.times - change.at) <= HOUR).any()
        ]
        if changes and all(_apply(points, change) is not None for change in changes):
            return changes
    return []


def _apply(points: Points, change: ClockChange) -> Points | None:
    """The points with this change evened out, or None if they don't show it."""
    if change.shift % points.step:
        return None
    even_out = _bridge if change.shift > 0 else _average
    settled = even_out(points, change)
    if settled is None and points.lead:
        # The interval that ends at the change may be stamped by the new clock.
        found = np.flatnonzero(points.times == change.at + change.shift - points.step)
        # If that interval is there by the old clock too, the file doesn't show the change.
        doubled = change.shift > 0 and (points.times == change.at - points.step).any()
        if found.size == (1 if change.shift > 0 else 2) and not doubled:
            times = points.times.copy()
            times[found[-1]] -= change.shift
            settled = even_out(replace(points, times=times), change)
    return settled


def _bridge(points: Points, change: ClockChange) -> Points | None:
    edges = [change.at - points.step, change.at + change.shift]
    before, after = (np.flatnonzero(points.times == edge) for edge in edges)
    inside = (points.times > edges[0]) & (points.times < edges[1])
    # Some exports keep the skipped hour as rows without values.
    if not (before.size and after.size) or not np.isnan(points.values[..., inside]).all():
        return None
    times = np.arange(change.at, edges[1], points.step)
    first, last = points.values[..., before[-1:]], points.values[..., after[:1]]
    values = first + (last - first) * (times - edges[0]) / (edges[1] - edges[0])
    return replace(
        points,
        times=np.append(points.times[~inside], times),
        values=np.append(points.values[..., ~inside], values, -1),
        rows=np.append(points.rows[~inside], np.full(len(times), points.rows[after[0]])),
    )


def _average(points: Points, change: ClockChange) -> Points | None:
    repeated = np.arange(change.at + change.shift, change.at, points.step)
    inside = np.flatnonzero((points.times >= repeated[0]) & (points.times < change.at))
    inside = inside[np.argsort(points.times[inside], kind="stable")]
    if not np.array_equal(points.times[inside], np.repeat(repeated, 2)):
        return None
    first, second = inside[::2], inside[1::2]
    values = points.values.copy()
    values[..., first] = (values[..., first] + values[..., second]) / 2
    return replace(points, values=values).take(np.delete(np.arange(len(points.times)), second))


def _zone_changes(zone: str, points: Points) -> list[ClockChange]:
    ends = np.array([points.times.min(), points.times.max()])
    first, last = ends.astype("datetime64[s]").astype("datetime64[Y]").astype(int) + 1970
    return [change for year in range(first, last + 1) for change in changes_in_year(zone, year)]
