"""The parts of summary.json that say what a battery may cost, and whether it can be bought."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from cosim.economics.appraisal import break_even, sensitivity
from cosim.economics.cash_flow import net_present_value, present_value_factor
from cosim.economics.costs import renewals
from cosim.model.economics import Economics
from cosim.model.plan import Battery
from cosim.model.study import Study
from cosim.model.technology import TECHNOLOGIES, Technology
from cosim.simulation.solution import Solution

_ROUNDED_SIZE = 0.99
"""Planners round sizes to three digits, which may take a battery this far below its duration."""
_NOTABLE_WEAR = 0.1
"""Of a battery's capital cost."""


def what_if(storage: Solution) -> dict[str, Any]:
    """The break-even battery price and the sensitivity of NPV."""
    money, appraisal = storage.study.economics or Economics(), storage.economics
    plan = storage.whole_plan
    even = break_even(appraisal, money, plan.batteries)
    rows = [] if plan.is_empty else sensitivity(appraisal, money)
    return {"break_even": even and asdict(even), "sensitivity": [asdict(row) for row in rows]}


def battery_warnings(storage: Solution) -> list[str]:
    """What makes the batteries' money other than the user may think."""
    found = _own_lfp_warnings(storage.study)
    if storage.study.economics:
        found += _duration_warnings(storage) + _wear_warnings(storage, storage.study.economics)
    return found


def _own_lfp_warnings(study: Study) -> list[str]:
    """Before `lfp` was built in, a table of that name started from the keys of `li-ion`."""
    table = study.scenario.get("technologies", {}).get("lfp")
    knows_lfp = study.tariff or "metering" in study.scenario.get("economics", {})
    if table is None or knows_lfp:
        return []
    before, now = Technology().model_dump(), TECHNOLOGIES["lfp"].model_dump()
    taken = [key for key in now if key not in table and now[key] != before[key]]
    if not taken:
        return []
    return [
        f'[technologies.lfp] changes the built-in "lfp", which gives it {", ".join(taken)}. For'
        ' release 0.1.0\'s results, which took these from "li-ion", give it another name.'
    ]


def _trades_blind_to_wear(storage: Solution) -> bool:
    dispatch = storage.plan.dispatch
    if dispatch is None or "wear_cost_per_kwh" in dispatch.options:
        return False
    if dispatch.strategy == "mpc":
        default = "arbitrage" if storage.study.tariff else "peak-shave"
        return bool(dispatch.options.get("objective", default) == "arbitrage")
    return dispatch.strategy == "arbitrage"


def _wear_warnings(storage: Solution, money: Economics) -> list[str]:
    """A trade that earns next to nothing may cost years of life, so NPV can fall as prices rise."""
    if not _trades_blind_to_wear(storage):
        return []
    study, costs, lost, extra_kwh = storage.study, storage.economics.batteries, 0.0, 0.0
    rates = money.discount_rate, money.inflation_rate
    for (battery, row, runs), cost in zip(storage.duties, costs, strict=True):
        kind = study.technologies[battery.technology]
        lost += _renewing(battery, kind, money, cost.life_years)
        lost -= _renewing(battery, kind, money, kind.calendar_years)
        daily_kwh = study.step_hours * sum(
            day.weight * np.maximum(run.batteries.kw[row], 0).sum()
            for day, run in zip(study.days, runs, strict=True)
        )
        years = present_value_factor(battery.retired or money.years, *rates)
        years -= present_value_factor(battery.year, *rates)
        beyond_calendar = 1 - cost.life_years / kind.calendar_years
        extra_kwh += daily_kwh * money.days_per_year * years * beyond_calendar
    if lost <= _NOTABLE_WEAR * sum(cost.capital_cost for cost in costs):
        return []
    return [
        f"Cycling wears out cells in {min(cost.life_years for cost in costs):.1f} years, which"
        f" takes {lost:,.0f} {money.currency} off the NPV. The dispatcher trades without counting"
        f" that. Try dispatch.wear_cost_per_kwh = {lost / extra_kwh:.2g}, and compare."
    ]


def _renewing(battery: Battery, kind: Technology, money: Economics, life_years: float) -> float:
    """The present cost of a battery's replacements while it is in service, less any credit."""
    owned = money.model_copy(update={"years": (battery.retired or money.years) - battery.year})
    converter, cells = renewals(kind, owned, life_years, battery.retired is not None)
    paid = kind.cost_per_kw * battery.rated_kva * converter.net
    paid += kind.cost_per_kwh * battery.kwh * cells.net
    from_year_0 = [0.0] * battery.year + paid.tolist()
    return net_present_value(from_year_0, money.discount_rate, money.inflation_rate)


def _duration_warnings(storage: Solution) -> list[str]:
    """Name the batteries that are priced as a technology which isn't sold that short."""
    return [
        f'The battery "{battery.name}" holds {battery.kwh / battery.rated_kva:.3g} kWh for each kVA'
        f' of its converter, but "{battery.technology}" is sold from {least:g} h, so its price may'
        f" be too low. Give it more kWh, or lower technologies.{battery.technology}.min_hours."
        for battery in storage.whole_plan.batteries
        if battery.kwh / battery.rated_kva
        < _ROUNDED_SIZE * (least := storage.study.technologies[battery.technology].min_hours)
    ]
