"""What a map covers: its buses, its days, and the sun that a PV plant would have."""

from __future__ import annotations

import calendar
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.elements import PROTECTION
from cosim.errors import Problems
from cosim.model.arrays import Floats
from cosim.model.series import DAYS_PER_YEAR, Series, resample
from cosim.model.study import Day, Study
from cosim.scenario.dates import covered_dates, has_dates, refuse_uncovered
from cosim.scenario.load import Scenario
from cosim.scenario.profiles import stand_in
from cosim.simulation.apply_plan import in_year

_LOW_VOLTAGE_KV = 1.0
_FEWEST_PRIMARY = 0.1
"""With a smaller share of its buses above that, a model is one of a low-voltage feeder."""


class Period(NamedTuple):
    """A month, or one of the scenario's own days."""

    name: str
    days: list[int]
    """The numbers of the map's days that are in it."""
    sun: Floats
    """The output of a kW of PV, on each day that the profiles have in it: days × hours."""
    days_a_year: float


def hourly(scenario: Scenario) -> Scenario:
    """The scenario on the map's days, each from the circuit as built, with no protection."""
    study = scenario.study
    time = {"step_minutes": 60, "carry_soc": False, "keep_voltages": "range"}
    settings: dict[str, Any] = {"time": time}
    if added := study.hosting.add_days:
        with (problems := Problems()).at("hosting.add_days"):
            refuse_uncovered(added, covered_dates(study.series))
        problems.raise_any()
        time["add_days"] = list(added)
    if is_by_month(study):
        settings |= {"days": None, "select_days": {"method": "month"}}
    if off := [
        f"batchedit {kind}..* enabled=no" for kind in PROTECTION if kind in study.feeder.counts
    ]:
        settings["circuit.commands"] = [*study.scenario["circuit"].get("commands", ()), *off]
    return scenario.variant(settings)


def in_mapped_year(study: Study) -> Study:
    """By default the first year in which the whole plan stands."""
    bought = [*(b.year for b in study.plan.batteries), *(m.year for m in study.plan.measures)]
    year = max(bought, default=0) if study.hosting.year is None else study.hosting.year
    return in_year(study, year)


def is_by_month(study: Study) -> bool:
    """A day with profiles of its own has no place among other dates."""
    own = any(key.startswith("days[") for key, _ in study.day_series)
    return has_dates(study.series) and not own


def sites_of(study: Study) -> list[str]:
    """The `[candidates]`, or else the three-phase buses of the primary, or the nearest to that."""
    if "candidates" in study.scenario:
        return list(study.candidates)
    buses = [study.feeder.bus(name) for name in study.candidates]
    three_phase = [bus for bus in buses if len(bus.phases) >= 3] or buses
    primary = [bus for bus in three_phase if bus.kv > _LOW_VOLTAGE_KV]
    is_low_voltage = len(primary) < _FEWEST_PRIMARY * len(three_phase)
    return [bus.name for bus in (three_phase if is_low_voltage else primary)]


def periods_of(study: Study, by_month: bool, notes: list[str]) -> list[Period]:
    pv, has_own = study.series.get("pv"), all("pv" in day.profiles for day in study.days)
    pv = pv if has_own else stand_in("pv", notes.append)
    if not by_month:
        return [
            Period(day.name, [number], _sun(day, pv, study.steps), day.weight * DAYS_PER_YEAR)
            for number, day in enumerate(study.days)
        ]
    assert pv
    dates, periods = covered_dates(study.series), []
    for month in sorted({date.month for date in dates}):
        days = [n for n, day in enumerate(study.days) if day.date and day.date.month == month]
        sun = np.array([pv.day(date, study.steps) for date in dates if date.month == month])
        periods.append(
            Period(calendar.month_abbr[month], days, sun, len(sun) / len(dates) * DAYS_PER_YEAR)
        )
    return periods


def _sun(day: Day, pv: Series | None, steps: int) -> Floats:
    """A mean day has half the sun of a clear one, so all the profile's days stand in for it."""
    own = day.profiles.get("pv")
    if pv is None or (own is not None and not np.array_equal(own, pv.mean_day(steps))):
        return day.profiles["pv"][None]
    return resample(pv.values[~np.isnan(pv.values).any(axis=1)], steps)
