"""The summary's money and bills, and the warnings about them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from cosim.economics.appraisal import break_even, sensitivity
from cosim.economics.benefits import repeatable_flows
from cosim.economics.bill import CHARGES, MonthBill
from cosim.economics.cash_flow import net_present_value, present_value_factor
from cosim.economics.costs import renewals
from cosim.economics.rules import feeder_bill
from cosim.economics.tariff_terms import margin
from cosim.economics.terms import Flows
from cosim.economics.value import Value
from cosim.model.economics import Economics
from cosim.model.plan import Battery
from cosim.model.series import DAYS_PER_YEAR
from cosim.model.study import Study
from cosim.model.technology import TECHNOLOGIES, Technology
from cosim.results.summary_types import Bill, Bills, Money
from cosim.simulation.solution import Solution

_SURPLUS_KWH = 1e-3
_ROUNDED_WEIGHT = 1.02
"""A weight that is written with few digits may fall this far short of a whole day."""
_ROUNDED_SIZE = 0.99
"""Planners round sizes to three digits, which may take a battery this far below its duration."""
_NOTABLE_WEAR = 0.1
"""Of a battery's capital cost."""


def describe_money(storage: Solution) -> Money:
    """The `economics` part of the summary."""
    money, appraisal = storage.study.economics or Economics(), storage.economics
    plan = storage.whole_plan
    even = break_even(appraisal, money, plan.batteries)
    rows = [] if plan.is_empty else sensitivity(appraisal, money)
    what_if = {"break_even": even and asdict(even), "sensitivity": [asdict(row) for row in rows]}
    return cast(Money, asdict(appraisal) | what_if | {"bill_per_year": _bill_per_year(storage)})


def _bill_per_year(storage: Solution) -> dict[str, float]:
    """By case, a year's bill under the tariff, or else at `price` and `sell_price`."""
    value, flows = _flows(storage)
    terms = feeder_bill(value.basis)
    return {case: sum(float(t.costs(own).sum()) for t in terms) for case, own in flows.items()}


def describe_bills(storage: Solution) -> Bills:
    """The `bills` part of the summary."""

    def described(months: Sequence[MonthBill]) -> Bill:
        per_year = {
            name: sum(bill.charges[name] * bill.month.times_per_year for bill in months)
            for name in CHARGES
        }
        return {"per_year": per_year, "months": [_month(bill) for bill in months]}

    assert storage.study.tariff is not None
    bills = _bills(storage)
    return {
        "tariff": storage.study.tariff.name,
        "renewables": described(bills["renewables"]),
        "storage": described(bills["storage"]),
    }


def bill_warnings(storage: Solution) -> list[str]:
    tariff, found = storage.study.tariff, []
    if tariff is None:
        return []
    bills = [bill for own in _bills(storage).values() for bill in own]
    exports = any(bill.export_kwh > _SURPLUS_KWH for bill in bills)
    if exports and not any(tier.sell for tiers in tariff.energy for tier in tiers):
        if tariff.netting == "month":
            found.append(
                "Net metering leaves a surplus of kWh, and the tariff pays nothing for it. If it"
                " should, set tariff.export_per_kwh."
            )
        else:
            found.append(
                "The feeder exports, and the tariff pays nothing for it. If it should, set"
                ' tariff.export_per_kwh, or tariff.netting = "month" for net metering.'
            )
    return found + (_rare_peak_warnings(storage) if tariff.demand else [])


def _rare_peak_warnings(storage: Solution) -> list[str]:
    """Name the days that set the peak of more bills than the days they stand for."""
    value, flows = _flows(storage)
    meter = margin(storage.study, value.basis.grid_kw).meter
    bills_set = np.zeros((len(flows), meter.days))
    for counted, own in zip(bills_set, flows.values(), strict=True):
        peak_kw = np.asarray(own.grid_kw).reshape(meter.days, -1).max(axis=1)
        for month in meter.months:
            highest = month.day[peak_kw[month.day] == peak_kw[month.day].max()]
            counted[highest[meter.days_billed[highest].argmax()]] += month.times_per_year
    most = bills_set.max(axis=0)
    if meter.tariff.ratchet:  # It takes even the rarest peak to come every year.
        most = np.maximum(most, most > 0)
    yearly = np.array([day.weight for day in storage.study.days]) * DAYS_PER_YEAR
    rare = np.flatnonzero(most > yearly * _ROUNDED_WEIGHT)
    return [
        f'The day "{storage.study.days[index].name}" stands for {yearly[index]:.2g} days a year,'
        f" but sets the peak of {most[index]:.2g} monthly bills, so it counts for too much in the"
        " demand charges. Give it a date, which puts it in one month, and a weight of at least"
        " one day."
        for index in rare
    ]


def _flows(storage: Solution) -> tuple[Value, dict[str, Flows]]:
    value = Value.of(storage.study, storage.limits, storage.without)
    planned = repeatable_flows(value, storage.plan, storage.days)
    return value, {"renewables": value.flows(), "storage": planned}


def _bills(storage: Solution) -> dict[str, Sequence[MonthBill]]:
    value, flows = _flows(storage)
    meter = margin(storage.study, value.basis.grid_kw).meter
    return {
        case: meter.bills(np.asarray(own.grid_kw).reshape(meter.days, -1))
        for case, own in flows.items()
    }


def _month(bill: MonthBill) -> dict[str, Any]:
    return {
        "year": bill.month.year,
        "month": bill.month.month + 1,
        "times_per_year": bill.month.times_per_year,
        "days": bill.month.days,
        "import_kwh": bill.import_kwh,
        "export_kwh": bill.export_kwh,
        "peak_kw": bill.peak_kw,
        **bill.charges,
        "total": bill.total,
    }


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
    if dispatch.strategy == "grid-target":  # least-cost has tried a cost of wear itself.
        return "plan" not in storage.study.scenario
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
