"""Replacement, fade, the break-even battery price and the sensitivity of NPV.

Run folders of earlier releases lack these keys, and then get none of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from cosim.report import figure
from cosim.report.figure import Figure
from cosim.report.page import Table

Money = Mapping[str, Any]
_INPUTS = {"battery_cost": "Battery cost", "prices": "Prices", "discount_rate": "Discount rate"}


class WhatIf(NamedTuple):
    break_even: str
    charts: list[Figure]
    table: Table


def batteries_shown(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Those of the days that are shown. These are of the last year, so a retired one is gone."""
    return [battery for battery in summary["plan"]["batteries"] if not battery.get("retired")]


def ageing_sentences(summary: Mapping[str, Any]) -> list[str]:
    money, sentences = summary["economics"], []
    for key, words in (
        ("replacements_present_value", "Replacing worn parts costs {} in present value."),
        (
            "residual_present_value",
            "The life left at the horizon is credited with {} in present value.",
        ),
    ):
        if round(money.get(key, 0)):
            sentences.append(words.format(f"{money[key]:,.0f} {money['currency']}"))
    batteries = batteries_shown(summary)
    if any(battery.get("health", 1) < 1 for battery in batteries):
        health = sum(b["health"] * b["kwh"] for b in batteries) / sum(b["kwh"] for b in batteries)
        sentences.append(
            f"The days and the yearly amounts shown are for batteries that have faded to"
            f" {health:.0%} of their capacity. In the cash flow and the NPV, each year earns by"
            " the capacity that it has."
        )
    return sentences


def break_even_sentence(money: Money) -> str:
    if not (even := money.get("break_even")):
        return ""
    if even["price_per_kwh"] is None:
        return "No battery price breaks even: the plan would lose money even with free batteries."
    return (
        f"The plan breaks even at a battery price of {even['price_per_kwh']:,.0f}"
        f" {money['currency']} per kWh, converter included. That is"
        f" {even['battery_cost_factor']:.0%} of the {even['assumed_price_per_kwh']:,.0f} assumed."
    )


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
    table = Table(
        "", ("Input", "Low", label, "High", label), rows, (False, True, True, True, True),
        "One input changes at a time, while the plan and its dispatch stay as they are."
        " Prices are those of every benefit.",
    )  # fmt: skip
    factors = {name: npv for name, npv in by_input.items() if name != "discount_rate"}
    charts = [
        _chart("NPV against battery cost and prices", factors, "Share of that assumed (%)", label),
        _chart(
            "NPV against the discount rate", {"discount_rate": by_input["discount_rate"]},
            "Discount rate (% a year)", label,
        ),
    ]  # fmt: skip
    return WhatIf(break_even_sentence(money), charts, table)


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
