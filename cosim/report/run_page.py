"""report.html."""

from __future__ import annotations

from pathlib import Path, PurePosixPath
from typing import Any

from cosim.report import answer, day_views, feeder_views, money_views, search_views
from cosim.report.dispatch_views import dispatch_views
from cosim.report.input_views import input_views
from cosim.report.measured_views import measured_views
from cosim.report.page import charts, view, write_page
from cosim.report.year_views import year_views
from cosim.results import sentences
from cosim.results.result import RunFolder
from cosim.results.summary_types import Summary

REPORT = "report.html"
_SOME_DAYS = (
    "The days drawn are those of the highest import, the most reverse flow and the extreme"
    " voltages without the plan."
)


def write_report(result: RunFolder) -> Path:
    write_page("run.html", result.folder / REPORT, report_content(result))
    return result.folder / REPORT


def opening(summary: Summary) -> dict[str, Any]:
    """The answer, which a notebook shows too."""
    return {
        "summary": summary,
        "headline": view(sentences.headline, summary),
        "verdict": view(sentences.verdict, summary),
        "year_verdict": view(sentences.year_verdict, summary),
        "assumptions": sentences.assumption_lines(summary),
        "alternatives": view(answer.alternatives_table, summary),
        "reason": view(sentences.choice_reason, summary) if "choice" in summary else "",
        "tiles": view(answer.tiles, summary),
        "units": view(answer.units_table, summary),
        "measures": view(answer.measures_table, summary),
        "limits": view(sentences.limit_rows, summary),
    }


def report_content(result: RunFolder) -> dict[str, Any]:
    """In the order of the page."""
    summary, views, feeder = result.summary, day_views.DayViews(result), result._feeder
    planned, searched = sentences.has_plan(summary), "search" in summary
    money = summary["economics"] if planned else None
    return opening(summary) | {
        "title": summary["name"],
        "model": PurePosixPath(summary["model"]).name,
        "planned": planned,
        "from_year": sentences.from_year(summary),
        "sources": view(sentences.sources, summary),
        "unmendable": sentences.unmendable_lines(summary),
        "timeline": charts(answer.timeline, summary),
        "maps": charts(feeder_views.maps, feeder, summary, planned),
        "overloads": view(answer.overloads_table, summary),
        "growth": view(answer.growth_table, summary),
        "some_days": _SOME_DAYS if len(summary["days"]) > day_views.MOST_PANELS else "",
        "voltage": [
            *charts(views.voltage),
            view(feeder_views.against_distance, feeder, summary),
            *charts(views.loading),
        ],
        "year": view(year_views, result, planned),
        "money": money,
        "benefits": view(money_views.benefits, money, "bills" in summary) if money else None,
        "ageing": view(money_views.ageing_sentences, summary, money) if money else [],
        "cash_flow": [view(money_views.cash_flow, money)] if money else [],
        "what_if": view(money_views.what_if, money) if money else None,
        "bill": view(money_views.bill_views, summary, bool(money)),
        "dispatch": view(dispatch_views, summary),
        "power": charts(views.power),
        "flows": charts(views.flows),
        "totals": charts(day_views.day_totals, result),
        "days": view(day_views.days_table, result),
        "search_charts": charts(search_views.charts, result) if searched else [],
        "search_tables": charts(search_views.tables, result) if searched else [],
        "measured": charts(measured_views, result),
        "inputs": charts(input_views, result),
    }
