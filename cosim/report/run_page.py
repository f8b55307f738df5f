"""report.html."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from cosim.report import (
    answer,
    battery_money,
    day_views,
    feeder_map,
    feeder_views,
    figure,
    measure_views,
    search_views,
)
from cosim.report.bill_views import bill_views
from cosim.report.figure import COLOURS, Figure
from cosim.report.guards import charts, view
from cosim.report.input_views import input_views
from cosim.report.page import Table, table, write_page
from cosim.report.year_views import year_views
from cosim.results.result import RunFolder
from cosim.results.year_words import choice_reason, from_year, year_verdict

REPORT = "report.html"
_SOME_DAYS = (
    "The days drawn are those of the highest import, the most reverse flow and the extreme"
    " voltages without the plan."
)
_BENEFITS = {
    "energy": "Energy sold, less energy bought",
    "loss": "Network loss avoided",
    "emissions": "CO2 avoided",
    "fee": "Transmission fee avoided",
    "congestion": "Overload relieved",
}


def write_report(result: RunFolder) -> Path:
    write_page("run.html", result.folder / REPORT, report_content(result))
    return result.folder / REPORT


def opening(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The answer, which a notebook shows too."""
    return {
        "summary": summary,
        "headline": view(answer.headline, summary),
        "verdict": view(_verdict, summary),
        "year_verdict": view(year_verdict, summary),
        "assumptions": [one["text"] for one in summary.get("assumptions", ())],
        "alternatives": view(measure_views.alternatives_table, summary),
        "reason": view(choice_reason, summary) if "choice" in summary else "",
        "tiles": view(answer.tiles, summary),
        "units": view(answer.units_table, summary),
        "measures": view(measure_views.measures_table, summary),
        "limits": view(answer.limit_rows, summary),
    }


def _verdict(summary: Mapping[str, Any]) -> str:
    overloads = len(summary.get("overloads", ()))
    others = [
        one["message"] for one in summary["violations"] if one["limit"] not in summary["limits"]
    ]
    return answer.verdict(answer.limit_rows(summary), overloads, from_year(summary), others)


def report_content(result: RunFolder) -> dict[str, Any]:
    """In the order of the page."""
    summary, views, feeder = result.summary, day_views.DayViews(result), result._feeder
    planned, searched = answer.has_plan(summary), "search" in summary
    money = summary["economics"] if planned else None
    return opening(summary) | {
        "title": summary["name"],
        "model": PurePosixPath(summary["model"]).name,
        "planned": planned,
        "from_year": from_year(summary),
        "sources": view(answer.sources, summary),
        "unmendable": ["{where}: {reason}".format(**one) for one in summary.get("unmendable", ())],
        "timeline": charts(measure_views.timeline, summary),
        "maps": charts(feeder_map.maps, feeder, summary, planned),
        "overloads": view(answer.overloads_table, summary),
        "growth": view(measure_views.growth_table, summary),
        "some_days": _SOME_DAYS if len(summary["days"]) > day_views.MOST_PANELS else "",
        "voltage": [
            *charts(views.voltage),
            view(feeder_views.against_distance, feeder, summary),
            *charts(views.loading),
        ],
        "year": view(year_views, result, planned),
        "money": money,
        "benefits": view(_benefits, money, "bills" in summary) if money else None,
        "ageing": view(battery_money.ageing_sentences, summary) if money else [],
        "cash_flow": [view(_cash_flow, money)] if money else [],
        "what_if": view(battery_money.what_if, money) if money else None,
        "bill": view(bill_views, summary, bool(money)),
        "power": charts(views.power),
        "flows": charts(views.flows),
        "totals": charts(day_views.day_totals, result),
        "days": view(day_views.days_table, result),
        "search_charts": charts(search_views.charts, result) if searched else [],
        "search_tables": charts(search_views.tables, result) if searched else [],
        "inputs": charts(input_views, result),
    }


def _cash_flow(money: Mapping[str, Any]) -> Figure:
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


def _benefits(money: Mapping[str, Any], has_tariff: bool) -> Table:
    labels = _BENEFITS | ({"energy": "Bill lowered, apart from losses"} if has_tariff else {})
    rows = [(labels[name], value) for name, value in money["benefits_per_year"].items() if value]
    rows += [("Upkeep", -money["upkeep_per_year"])] * bool(money["upkeep_per_year"])
    rows.append(("Total", sum(value for _, value in rows)))
    columns = ["From", f"Amount ({money['currency']})"]
    frame = pd.DataFrame(rows, columns=columns).round()
    return table("What the plan earns in a year", frame)._replace(marked=len(rows) - 1)
