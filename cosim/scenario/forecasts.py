"""Giving a study's days the forecasts of `forecast.method = "past"`."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace

from cosim.model.measured import HEAD
from cosim.model.past import Past, is_known_ahead
from cosim.model.series import Series
from cosim.model.study import Day
from cosim.scenario.measured.loads import MeasuredLoads
from cosim.words import some


def with_past_forecasts(
    days: Sequence[Day],
    series: Mapping[str, Series],
    of_loads: Set[str],
    measured: MeasuredLoads,
    steps: int,
    warnings: list[str],
) -> tuple[tuple[Day, ...], Past | None]:
    """A profile of one day is its own past, so only the longer ones are forecast."""
    varying = {
        name: one for name, one in series.items() if one.varies_by_day and not is_known_ahead(name)
    }
    dates = [day.date for day in days if day.date]
    if not (varying and dates):
        warnings.append(
            'forecast.method = "past" needs a load or PV profile of many days, and days with dates.'
            " Without them the forecast is the profile itself. Give a longer profile under"
            " [profiles], and [select_days]."
        )
        return tuple(days), None
    # A typical year has no first day of its own. Before New Year it would only show its own end.
    starts = [one.start for one in varying.values() if one.start and not one.any_year]
    first = max(starts, default=dt.date(min(dates).year, 1, 1))
    stretch = [first + dt.timedelta(n) for n in range((max(dates) - first).days + 1)]
    loads = {*of_loads, *HEAD}
    past = Past(varying, loads, stretch, steps, measured.record.totals)
    if blind := [day.name for day in days if not past.middle(day.date)]:
        warnings.append(
            f"Days without a date in [profiles] have no past, so they are foreseen: {some(blind)}."
            " Give each a date that the profiles cover."
        )
    foreseen = (
        replace(day, forecast=measured.foreseen(day, middle)) if middle else day
        for day in days
        for middle in [past.middle(day.date)]
    )
    return tuple(foreseen), past
