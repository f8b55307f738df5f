"""What a plan earns, how sensitive that is, and the bill before and after it."""

from __future__ import annotations

import calendar
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.model.series import DAYS_PER_YEAR
from cosim.report import figure
from cosim.report.figure import CASE_NAMES, CASES, COLOURS, Figure
from cosim.report.page import Table, table
from cosim.results.sentences import batteries_shown, break_even_sentence, currency_of, from_year
from cosim.results.summary_types import Bill, Money, Summary

_INPUTS = {"battery_cost": "Battery cost", "prices": "Prices", "discount_rate": "Discount rate"}
_BENEFITS = {
    "energy": "Energy sold, less energy bought",
    "loss": "Network loss avoided",
    "emissions": "CO2 avoided",
    "fee": "Transmission fee avoided",
    "congestion": "Overload relieved",
}
_CHARGES = {
    "energy": "Energy",
    "export_credit": "Export credit",
    "flat_demand": "Flat demand",
    "time_of_use_demand": "Time-of-use demand",
    "fixed": "Fixed",
    "minimum": "Top-up to the minimum",
}
_CASES = {"renewables": "Without the plan", "storage": "With the plan"}


class WhatIf(NamedTuple):
    break_even: str
    charts: list[Figure]
    table: Table


def benefits(money: Money, has_tariff: bool) -> Table:
    labels = _BENEFITS | ({"energy": "Bill lowered, apart from losses"} if has_tariff else {})
    rows = [(labels[name], value) for name, value in money["benefits_per_year"].items() if value]
    if money["upkeep_per_year"]:
        rows.append(("Upkeep", -money["upkeep_per_year"]))
    rows.append(("Total", sum(value for _, value in rows)))
    columns = ["From", f"Amount ({money['currency']})"]
    frame = pd.DataFrame(rows, columns=columns).round()
    return table("What the plan earns in a year", frame)._replace(marked=len(rows) - 1)


def cash_flow(money: Money) -> Figure:
    flow, years = money["cash_flow"], list(range(len(money["cash_flow"])))
    traces = [
        figure.bars("each year", (), flow, COLOURS[0]) | {"x": years},
        figure.line("running total", years, np.cumsum(flow), figure.style(1)),
    ]
    return figure.plot(
        "Cash flow at today's prices, undiscounted", traces,
        xaxis=figure.axis("Time since the first purchase (years)"),
        yaxis=figure.axis(f"Cash flow ({money['currency']})"),
    )  # fmt: skip


def ageing_sentences(summary: Summary, money: Money) -> list[str]:
    sentences, currency = [], money["currency"]
    if round(cost := money["replacements_present_value"]):
        sentences.append(f"Replacing worn parts costs {cost:,.0f} {currency} in present value.")
    if round(left := money.get("residual_present_value", 0)):
        credit = f"{left:,.0f} {currency}"
        sentences.append(
            f"The life left at the horizon is credited with {credit} in present value."
        )
    batteries = batteries_shown(summary)
    if any(battery.get("health", 1) < 1 for battery in batteries):
        health = sum(b["health"] * b["kwh"] for b in batteries) / sum(b["kwh"] for b in batteries)
        sentences.append(
            f"The days and the yearly amounts shown are for batteries that have faded to"
            f" {health:.0%} of their capacity. In the cash flow and the NPV, each year earns by"
            " the capacity that it has."
        )
    return sentences


def what_if(money: Money) -> WhatIf | None:
    by_input: dict[str, dict[float, float]] = {}
    for row in money.get("sensitivity", ()):
        by_input.setdefault(row["varied"], {})[row["value"]] = row["npv"]
    if not by_input:
        return None
    label = f"NPV ({money['currency']})"
    rows = [
        (
            _INPUTS[name],
            *(text for value in (min(npv), max(npv)) for text in _cells(name, value, npv)),
        )
        for name, npv in by_input.items()
    ]
    extremes = Table(
        "", ("Input", "Low", label, "High", label), rows, (False, True, True, True, True),
        "One input changes at a time, while the plan and its dispatch stay as they are."
        " A change in prices scales all the benefits alike.",
    )  # fmt: skip
    factors = {name: npv for name, npv in by_input.items() if name != "discount_rate"}
    charts = [
        _chart("NPV against battery cost and prices", factors, "Share of that assumed (%)", label),
        _chart(
            "NPV against the discount rate", {"discount_rate": by_input["discount_rate"]},
            "Discount rate (% a year)", label,
        ),
    ]  # fmt: skip
    return WhatIf(break_even_sentence(money), charts, extremes)


def _cells(name: str, value: float, npv: Mapping[float, float]) -> tuple[str, str]:
    shown = f"{value:.1%}" if name == "discount_rate" else f"{value - 1:+.0%}"
    return shown, f"{npv[value]:,.0f}"


def _chart(
    title: str, lines: Mapping[str, Mapping[float, float]], x_label: str, y_label: str
) -> Figure:
    traces = [
        figure.line(
            _INPUTS[name].lower(), figure.numbers([100 * value for value in npv]),
            list(npv.values()), figure.style(list(_INPUTS).index(name)), mode="lines+markers",
        )
        for name, npv in lines.items()
    ]  # fmt: skip
    yaxis = figure.axis(y_label, rangemode="tozero")
    return figure.plot(title, traces, half=True, xaxis=figure.axis(x_label), yaxis=yaxis)


class BillViews(NamedTuple):
    tariff: str
    by_charge: Table
    charts: list[Figure]
    by_month: list[Table]


def bill_views(summary: Summary, has_plan: bool) -> BillViews | None:
    if "bills" not in summary:
        return None
    currency = currency_of(summary)
    bills = {"renewables": summary["bills"]["renewables"], "storage": summary["bills"]["storage"]}
    cases = _CASES if has_plan else {"renewables": "Bill"}
    months = bills["renewables"]["months"]
    charges = [name for name in _CHARGES if any(bills[case]["per_year"][name] for case in cases)]
    labels = [calendar.month_abbr[month["month"]] for month in months]
    if len({month["year"] for month in months}) > 1:
        labels = [f"{label} {month['year']}" for label, month in zip(labels, months, strict=True)]

    def chart(title: str, key: str, unit: str) -> Figure:
        traces = [
            figure.bars(
                CASE_NAMES[case],
                labels,
                [m[key] for m in bills[case]["months"]],
                str(CASES[case]["color"]),
                int(case == "renewables"),
            )
            for case in cases
        ]
        return figure.plot(title, traces, True, xaxis=figure.axis("Month"), yaxis=figure.axis(unit))

    note = ""
    days_billed = summary["year_check"]["days"] if from_year(summary) else len(summary["days"])
    if days_billed < DAYS_PER_YEAR and any("demand" in name for name in charges):
        note = (
            "These demand charges rest on the peaks of the days studied. Those of a real year may"
            " differ much: set time.hold_all_year = true before you rely on them."
        )
    return BillViews(
        summary["bills"]["tariff"],
        _by_charge(bills, cases, charges, currency)._replace(note=note),
        [
            chart("Each month's bill", "total", f"Bill ({currency})"),
            chart("Each month's peak", "peak_kw", "Peak import (kW)"),
        ],
        [
            _by_month(f"{name}, by month ({currency})", labels, bills[case]["months"], charges)
            for case, name in cases.items()
        ],
    )


def _by_charge(
    bills: Mapping[str, Bill], cases: Mapping[str, str], charges: Sequence[str], currency: str
) -> Table:
    amounts = {
        _CHARGES[name]: [bills[case]["per_year"][name] for case in cases] for name in charges
    }
    amounts["Total"] = [sum(bills[case]["per_year"].values()) for case in cases]
    head = [f"A year's bill ({currency})", *cases.values()]
    if len(cases) > 1:
        head.append("Saving")
        amounts = {
            name: [before, after, before - after] for name, (before, after) in amounts.items()
        }
    rows = [(name, *map(_whole, values)) for name, values in amounts.items()]
    return Table("", head, rows, [False] + [True] * (len(head) - 1), marked=len(rows) - 1)


def _by_month(
    title: str, labels: Sequence[str], months: Sequence[Mapping[str, Any]], charges: Sequence[str]
) -> Table:
    columns = {"import_kwh": "Import (kWh)", "peak_kw": "Peak (kW)"}
    columns |= {name: _CHARGES[name] for name in charges} | {"total": "Total"}
    head = ["Month", *columns.values()]
    rows = [
        [label, *(_whole(month[key]) for key in columns)]
        for label, month in zip(labels, months, strict=True)
    ]
    note = ""
    if any(round(month["times_per_year"], 6) != 1 for month in months):
        head.append("Times a year")
        rows = [[*row, f"{m['times_per_year']:.2f}"] for row, m in zip(rows, months, strict=True)]
        note = "The days studied are not one calendar year, so these bills stand for its twelve."
    return Table(title, head, rows, [False] + [True] * (len(head) - 1), note)


def _whole(amount: float) -> str:
    return f"{round(amount):,}"
