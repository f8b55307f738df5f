"""What was read for each profile: a line of words, and inputs.json for the report's plots."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.series import MINUTES_PER_DAY, Series
from cosim.model.study import Study
from cosim.results.summary_types import FORMAT

INPUTS = "inputs.json"
_MEASURED = ("meters", "feeder_head.kw", "feeder_head.kvar")
_MOST_DAYS = 5
_MOST_STEPS = 288


def named_profiles(study: Study) -> dict[str, Series]:
    """The scenario's profiles and those that stand in, without the model's own shapes."""
    named = {n: s for n, s in study.series.items() if ":" not in n or n.startswith("builtin:")}
    return named | dict(study.day_series)


def describe_profile(series: Series) -> str:
    """The source, column, unit, clock, span, step, and the peak with its hour."""
    source, values = series.source, series.values
    if values.size == 1:
        return f"constant at {values.item():,.4g}" + (f"; {source.unit}" if source.unit else "")
    day, slot = np.unravel_index(np.nanargmax(values), values.shape)
    minutes = MINUTES_PER_DAY / values.shape[1]
    hour, minute = divmod(round(slot * minutes), 60)
    peak = f"peak {values[day, slot]:,.4g} at {hour:02}:{minute:02}"
    if series.varies_by_day:
        peak += f" on {_day(series, int(day))}"
    parts = [
        ", ".join(filter(None, (source.name, source.column))) or "from the scenario",
        source.unit or ("no unit given" if source.clock else ""),
        source.clock,
        _span(series),
        f"{minutes:.4g}-minute steps",
        peak,
    ]
    return "; ".join(filter(None, parts))


def _day(series: Series, row: int) -> str:
    if series.start is None:
        return f"day {row + 1}"
    date = series.start + dt.timedelta(days=row)
    return f"{date.day} {date:%b}" if series.any_year else date.isoformat()


def _span(series: Series) -> str:
    if not series.varies_by_day:
        return "one day" + (f" ({_day(series, 0)}), used for every date" if series.start else "")
    whole = int((~np.isnan(series.values).any(axis=1)).sum())
    span = f"{whole:,} days"
    if series.start:
        span = f"{_day(series, 0)} to {_day(series, len(series.values) - 1)}, {span}"
    return span + (", for any year" if series.any_year else "")


def inputs(study: Study) -> dict[str, Any]:
    """Each profile's mean day, its first few days of the study, and its range on every day."""
    profiles = []
    for name, series in named_profiles(study).items():
        steps, values = min(series.values.shape[1], _MOST_STEPS), series.values
        dated = [day for day in study.days if day.date and series.varies_by_day]
        few = (
            dated
            if (name in study.series or name in _MEASURED) and len(dated) <= _MOST_DAYS
            else []
        )
        days = {day.name: series.day(day.date, steps) for day in few if day.date}
        daily = {"lowest": values.min(1), "mean": values.mean(1), "highest": values.max(1)}
        profiles.append(
            {
                "name": name,
                "about": describe_profile(series),
                "start": series.start and series.start.isoformat(),
                "any_year": series.any_year,
                "mean_day": _rounded(series.mean_day(steps)),
                "days": {day: _rounded(own) for day, own in days.items() if own is not None},
                "daily": {key: _rounded(row) for key, row in daily.items()},
            }
        )
    return {"format": FORMAT, "profiles": profiles}


def _rounded(values: Floats) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
