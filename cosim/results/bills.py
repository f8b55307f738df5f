"""The bill at the grid connection, without the plan and with it, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.economics.benefits import repeatable_flows
from cosim.economics.bill import CHARGES, MonthBill
from cosim.economics.rules import feeder_bill
from cosim.economics.tariff_terms import margin
from cosim.economics.terms import Flows
from cosim.economics.value import Value
from cosim.model.series import DAYS_PER_YEAR
from cosim.simulation.solution import Solution

_SURPLUS_KWH = 1e-3
_ROUNDED_WEIGHT = 1.02
"""A weight that is written with few digits may fall this far short of a whole day."""


def bill_per_year(storage: Solution) -> dict[str, float]:
    """By case, a year's bill under the tariff, or else at `price` and `sell_price`."""
    value, flows = _flows(storage)
    terms = feeder_bill(value.basis)
    return {case: sum(float(t.costs(own).sum()) for t in terms) for case, own in flows.items()}


def describe_bills(storage: Solution) -> dict[str, Any]:
    """The `bills` part of the summary."""
    assert storage.study.tariff is not None
    cases = {
        case: {
            "per_year": {
                name: sum(bill.charges[name] * bill.month.times_per_year for bill in bills)
                for name in CHARGES
            },
            "months": [_month(bill) for bill in bills],
        }
        for case, bills in _bills(storage).items()
    }
    return {"tariff": storage.study.tariff.name, **cases}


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
