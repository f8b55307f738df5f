"""The sentences about a replayed year that the console and the report share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_ROUNDING = 1e-3


def engine_sentence(year: Mapping[str, Any]) -> str:
    """Which engine solved the year, and how far it is from OpenDSS."""
    if year["engine"] == "opendss":
        return f"OpenDSS solved every day. {year['engine_reason']}".strip()
    gap, doubtful = year["disagreement"], year["days_in_doubt"]
    text = (
        f"The batch solver screened the year, and OpenDSS solved {year['days_confirmed']} of its"
        f" days again. The two differed by at most {gap['loss']:.3%} in loss and"
        f" {max(gap['voltage_pu'], 1e-6):.6f} pu in voltage."
    )
    if doubtful:
        text += f" Another {doubtful} days are too near a limit for the screen to be sure of them."
    return text


def brief_engine_sentence(year: Mapping[str, Any]) -> str:
    """The same of a screened year, on one line."""
    gap_pu = max(year["disagreement"]["voltage_pu"], 1e-6)
    return (
        f"The batch solver screened the year. OpenDSS solved {year['days_confirmed']} days again,"
        f" to within {gap_pu:.6f} pu."
    )


def rounds_sentence(year: Mapping[str, Any]) -> str:
    """What joined the days studied; empty if nothing did."""
    sentences = []
    if added := year["days_added"]:
        sentences.append(f"Failing days that joined those studied: {', '.join(added)}.")
    if listed := reserves_phrase(year):
        sentences.append(f"To hold with the days in a row, the plan was made for {listed}.")
    return " ".join(sentences)


def reserves_phrase(year: Mapping[str, Any]) -> str:
    """What the planner was asked for beyond the scenario's limits; empty if nothing."""
    parts = [f"{key} = {bound:.6g}" for key, bound in year.get("planned_limits", {}).items()]
    reserves = year.get("reserves", ())
    if shares := [one["share"] for one in reserves if one["limit"] == "rating"]:
        places = ", ".join(dict.fromkeys(one["where"] for one in reserves if one["where"]))
        parts.append(f"up to {max(shares):.2%} less loading on {places}")
    parts += [
        f"{one['share']:.2%} more generation on {one['day']}"
        for one in reserves
        if one["limit"] == "reverse_flow"
    ]
    return ", ".join(parts)


def is_worth_showing(pair: Mapping[str, Any]) -> bool:
    """Whether one of the year check's figures is more than rounding, on the days or in the year."""
    return bool(max(abs(pair["chosen_days"]), abs(pair["year"])) > _ROUNDING)


def from_year(summary: Mapping[str, Any]) -> bool:
    """Whether the headline figures are those of the whole year."""
    return bool(summary.get("year_check", {}).get("headline"))


def chosen_by_year(summary: Mapping[str, Any]) -> bool:
    """Whether alternatives were replayed over the year, to choose among them."""
    return bool(summary.get("choice", {}).get("basis") == "year")


def headline_cases(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """The cases `renewables` and `storage`, each with its `weighted` figures and `violations`."""
    cases: Mapping[str, Any] = (summary["year_check"] if from_year(summary) else summary)["cases"]
    return cases


def year_verdict(summary: Mapping[str, Any]) -> str:
    """What is known of the days that were not studied; empty if there are none."""
    if not (year := summary.get("year_check")):
        return str(summary.get("not_checked", ""))
    outside, without = year["hours_outside_limits"], year["hours_without_plan"]
    hours = f"Over the whole year, {outside:,.1f} hours are outside limits."
    if from_year(summary) and summary["feasible"] and not outside:
        hours = f"Without the plan, {without:,.6g} hours are outside limits." * bool(without)
    return f"{hours} {year['reason']}" if year.get("reason") else hours


def choice_reason(summary: Mapping[str, Any]) -> str:
    """Why the winner wins among the alternatives, and what the year made of an NPV from some days.

    Only run folders of version 0.2 have such an NPV beside the year's.
    """
    choice, count = summary["choice"], len(summary["days"])
    if not from_year(summary) or chosen_by_year(summary):
        return str(choice["reason"])
    npv, currency = summary["economics"]["npv"], choice["currency"]
    return (
        f"{choice['reason']} The designs are compared on the {count} day{'s' * (count > 1)}"
        f" studied. Replayed on every day, the plan has an NPV of {round(npv):,} {currency}."
    )
