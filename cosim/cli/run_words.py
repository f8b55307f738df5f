"""The sentences that the short and the long answer of a run share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cosim.results.year_words import from_year, year_verdict

Summary = Mapping[str, Any]

UNMENDABLE = "No plan was found for:"


def alternative_rows(summary: Summary) -> list[list[str]]:
    """The table of alternatives with its head, but without what each builds."""
    from cosim.report.measure_views import alternatives_table  # The report is slow to import.

    if not (table := alternatives_table(summary)):
        return []
    return [[name, *rest] for name, _built, *rest in (table.head, *table.rows)]


def plan_title(summary: Summary) -> str:
    plan = summary["plan"]
    return f"Plan, run by {plan['dispatcher']}:" if plan["batteries"] else "Plan:"


def plan_lines(summary: Summary, brief: bool = False) -> list[str]:
    """One for each unit and measure. `brief` leaves out details, such as a curve's points."""
    from cosim.report.answer import planned_units
    from cosim.report.measure_views import measures_of, place, shortened

    lines = []
    for unit in planned_units(summary):
        what = unit["kind"]
        if what == "battery":
            size = f"{unit['kw']:,.1f} kW, {unit['kwh']:,.1f} kWh {unit['technology']}"
        else:
            size = f"{unit['kw']:,.1f} kW {what}"
        lines.append(f"{unit['name']}: {size} at bus {unit['bus']}{in_year(unit)}")
    for one in measures_of(summary):
        what = shortened(one["what"]) if brief else one["what"]
        lines.append(f"{what} {place(one)}{in_year(one)}, {price(summary, one['cost'])}")
    return lines


def in_year(bought: Mapping[str, Any]) -> str:
    from cosim.model.plan import service_words  # pydantic is slow to import

    return service_words(bought.get("year", 0), bought.get("retired"))


def price(summary: Summary, cost: float) -> str:
    currency = f" {summary['economics']['currency']}" if summary["economics"] else ""
    return f"for {cost:,.0f}{currency}"


def bill_sentence(summary: Summary, planned: bool) -> str:
    if "bills" not in summary:
        return ""
    money = summary["economics"]
    bill = money["bill_per_year"]
    after = f" without the plan, and {bill['storage']:,.0f} with it" if planned else ""
    return f"A year's bill is {bill['renewables']:,.0f} {money['currency']}{after}."


def worth_sentence(summary: Summary, planned: bool) -> str:
    if not (planned and (money := summary["economics"])):
        return ""
    years, currency = money["payback_years"], money["currency"]
    payback = "never pays back" if years is None else f"pays back in {years:.1f} years"
    return (
        f"Capital {money['capital_cost']:,.0f} {currency}; NPV {money['npv']:,.0f}"
        f" {currency}; {payback}."
    )


def unmendable_lines(summary: Summary) -> list[str]:
    return ["{where}: {reason}".format(**one) for one in summary.get("unmendable", ())]


def assumption_lines(summary: Summary) -> list[str]:
    return [one["text"] for one in summary.get("assumptions", ())]


def holding_sentence(summary: Summary) -> str:
    """Empty if a limit is broken."""
    if not summary["feasible"]:
        return ""
    when = ", on the days studied" if "year_check" in summary else ""
    if from_year(summary):
        when = f", on all {summary['year_check']['days']} days"
    text = f"Every limit holds in the storage case{when}."
    if count := len(summary.get("overloads", ())):
        text += f" {count:,} {'elements are' if count > 1 else 'element is'} overloaded."
    return text


def broken_title(summary: Summary) -> str:
    if "search" in summary:
        return "No plan was found that holds every limit. The least bad one breaks:"
    return "Limits broken:"


def last_word(summary: Summary) -> str:
    """What is left to say of the days that were not studied."""
    year = summary.get("year_check") or {}
    unsettled = year_verdict(summary) if year.get("hours_outside_limits") else ""
    return str(summary.get("not_checked") or unsettled or year.get("reason") or "")
