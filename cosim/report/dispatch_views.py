"""How the batteries are run: the forecast's error, what foresight would add, and the settings."""

from __future__ import annotations

from typing import NamedTuple

from cosim.report.page import Table
from cosim.results import sentences
from cosim.results.summary_types import Summary


class DispatchViews(NamedTuple):
    foresight: str
    tables: list[Table]


def dispatch_views(summary: Summary) -> DispatchViews | None:
    if not summary["plan"]["batteries"]:
        return None
    tables = [_by_weather(summary), _errors(summary), _sheet(summary)]
    if not any(tables):
        return None
    return DispatchViews(sentences.foresight_sentence(summary), list(filter(None, tables)))


def _by_weather(summary: Summary) -> Table | None:
    if not sentences.foresight_sentence(summary):
        return None
    currency = sentences.currency_of(summary)
    head = ["Weather", "Days a year", f"Saving ({currency} a year)", "With a perfect forecast"]
    head += ["Share", "Hours outside limits"]
    rows = [
        [
            row["weather"],
            f"{row['days']:,.0f}",
            f"{row['saving_per_year']:,.0f}",
            f"{row['with_foresight']:,.0f}",
            sentences.share_words(sentences.share_of_foresight(row)),
            f"{row['hours_outside_limits']:,.6g}",
        ]
        for row in summary["by_weather"]
    ]
    note = "A saving in a demand charge counts on the day that sets that charge without the plan."
    return Table("By kind of weather", head, rows, [False] + [True] * 5, note)


def _errors(summary: Summary) -> Table | None:
    if not (forecast := summary.get("forecast")):
        return None
    head = ["", "Mean (kW)", "Mean error (kW)", "As a share", "Bias (kW)"]
    head += ["Error in the day's peak (kW)", "Steps within the spread"]
    rows = [
        [
            name.capitalize(),
            sentences.amount(error["mean_kw"]),
            sentences.amount(error["mean_error_kw"]),
            f"{error['mean_error_kw'] / error['mean_kw']:.1%}" if error["mean_kw"] else "",
            sentences.amount(error["bias_kw"]),
            sentences.amount(error["peak_error_kw"]),
            f"{error['within_spread']:.0%}",
        ]
        for name, error in forecast["errors"].items()
    ]
    note = "Each day is forecast at midnight from earlier days. Prices and the tariff are known."
    for day in forecast["without_past"]:
        note += f" The day {day} has no past, so its forecast is the value at midnight."
    title = f"The forecast's error, over {forecast['days']:,} days"
    return Table(title, head, rows, [False] + [True] * 6, note)


def _sheet(summary: Summary) -> Table | None:
    if not (settings := summary.get("controller")):
        return None
    rows = [[row["setting"], row["day"] or "all", row["value"]] for row in settings]
    title = f"Commissioning sheet for {summary['plan']['dispatcher']}"
    note = "These readings must reach the controller within seconds. Their cost is not counted."
    if 0 < len({row["day"] for row in settings} - {""}) < len(summary["days"]):
        note += " A setting that changes from day to day is shown for only some of the days."
    return Table(title, ["Setting", "Day", "Value"], rows, [False] * 3, note)
