"""Rows that each have a start and an end of their own, as those of charging sessions do."""

from __future__ import annotations

import numpy as np

from cosim.model.arrays import Floats, Ints
from cosim.readers.table.cells.dates import DAY, HOUR
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.table.series.points import MAX_STEPS
from cosim.readers.table.times.stamps import Stamps
from cosim.readers.table.units import Unit

_SHORTEST_SECONDS = 60


def spread_sessions(
    starts: Stamps,
    seconds: Ints,
    values: Floats,
    rows: Ints,
    unit: Unit | None,
    options: TableOptions,
    report: Report,
) -> tuple[Stamps, Floats, Ints]:
    """The sum of the sessions at each step, each spread evenly over its `seconds`."""
    if unit is None or unit.kind not in ("power", "energy"):
        fix = 'Set unit = "kWh" if each value is the energy of its session, or "kW" if its power.'
        raise report.error("the rows are sessions, each with its own start and end", fix)
    if (unusable := np.isnan(values) | (seconds < 0)).any():
        message = "this session has no value, or ends before it starts"
        raise report.error(message, "Correct or remove the row.", int(rows[unusable.argmax()]))
    offset = None if starts.offsets is None else int(starts.offsets[0])
    begin = (
        starts.times
        if starts.offsets is None
        else starts.times - starts.offsets + starts.offsets[0]
    )
    seconds, step = np.maximum(seconds, _SHORTEST_SECONDS), round((options.step_minutes or 1) * 60)
    first, last = begin.min() // DAY * DAY, -(-(begin + seconds).max() // DAY) * DAY
    if DAY % step or last - first > MAX_STEPS * step:
        fix = "Check the first and last dates, and give a step_minutes that divides a day."
        raise report.error("the sessions can't be put into even steps", fix)
    rates = values / (seconds if unit.per_interval else step)
    knots, at = np.unique([*begin, *(begin + seconds)], return_inverse=True)
    levels = np.cumsum(np.bincount(at, np.append(rates, -rates)))[:-1]
    levels[np.cumsum(np.bincount(at, np.repeat([1, -1], len(rates))))[:-1] == 0] = 0
    edges = np.arange(first, last + 1, step)
    amounts = np.diff(np.interp(edges, knots, np.append(0, np.cumsum(levels * np.diff(knots)))))
    report.warn(
        f"the rows are sessions of {np.median(seconds) / HOUR:.2g} hours or so. Each is spread "
        "evenly from its start to its end, and there is nothing between them"
    )
    days, of_day = np.divmod(edges[:-1], DAY)
    offsets = None if offset is None else np.full(len(days), offset)
    stamps = Stamps(days, of_day, starts.columns, starts.dated, offsets, marks_start=True)
    order = np.argsort(begin)
    return stamps, amounts, rows[order][np.searchsorted(begin[order], edges[:-1]) % len(rows)]
