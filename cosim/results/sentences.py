"""A run's summary in words. The console and the report take their sentences from here."""

from __future__ import annotations

import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, cast

from cosim.model.figures import FIGURES, curtails
from cosim.model.limits import LIMITS
from cosim.model.loading import LOADING_KEYS
from cosim.model.measures import KINDS
from cosim.model.plan import GENERATOR_KINDS, service_words
from cosim.results.summary_types import (
    Alternative,
    Basis,
    Case,
    DayKind,
    FigurePair,
    MeasureEntry,
    Money,
    Overload,
    Reserve,
    Summary,
    Unit,
    YearCheck,
)
from cosim.words import counted, listed

UNIT_KINDS = {"batteries": "battery", **GENERATOR_KINDS}
ALTERNATIVES = {
    "nothing": "doing nothing",
    "batteries": "batteries alone",
    "no-batteries": "everything but batteries",
    "mixed": "the mix",
}
SAME_MONEY = 0.5
"""Sums are shown in whole units, so a smaller difference is none."""
UNMENDABLE = "Places left broken:"
_NO_PLAN = "No plan was found that holds every limit"
_LONGEST_HEADLINE = 110
_LONGEST_TEXT = 170
_DETAIL = re.compile(r" \([^()]{37,}\)")
"""What a measure's wording has in brackets, if that is longer than a regulator's settings."""
_ROUNDING = 1e-3
_LEAST_GAP_PU = 1e-6
_STATUS = {
    (True, False): "fixed",
    (True, True): "remains",
    (False, True): "newly broken",
    (False, False): "holds",
}


# What a summary holds


def from_year(summary: Summary) -> bool:
    """Whether the headline figures are those of the whole year."""
    return "year_check" in summary and summary["year_check"].get("headline", False)


def _chosen_by_year(summary: Summary) -> bool:
    """Whether alternatives were replayed over the year, to choose among them."""
    return "choice" in summary and summary["choice"].get("basis") == "year"


def headline_cases(summary: Summary) -> dict[str, Case]:
    return summary["year_check"]["cases"] if from_year(summary) else summary["cases"]


def units_of(summary: Summary, kind: str) -> list[Unit]:
    """`kind` is a key of `UNIT_KINDS`."""
    return cast(list[Unit], summary["plan"].get(kind, []))


def planned_units(summary: Summary) -> dict[str, list[Unit]]:
    """By the label of each kind that the plan has."""
    found: dict[str, list[Unit]] = {}
    for kind, label in UNIT_KINDS.items():
        if units := [unit for unit in units_of(summary, kind) if unit["origin"] != "existing"]:
            found[label] = units
    return found


def batteries_shown(summary: Summary) -> list[Unit]:
    """Those of the days that are shown. These are of the last year, so a retired one is gone."""
    return [battery for battery in summary["plan"]["batteries"] if not battery.get("retired")]


def measures_of(summary: Summary) -> list[MeasureEntry]:
    return summary["plan"].get("measures", [])


def has_plan(summary: Summary) -> bool:
    return bool(planned_units(summary) or measures_of(summary))


def currency_of(summary: Summary) -> str:
    """Empty without economics."""
    return summary["economics"]["currency"] if summary["economics"] else ""


# The plan


def amount(value: float) -> str:
    """A size to about three digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:,.1f}"


def place(measure: MeasureEntry) -> str:
    return KINDS[measure["kind"]].place(measure["where"])


def shortened(what: str) -> str:
    parts = _DETAIL.sub("", what).split("; ")
    shown = max(bisect_left(list(accumulate(map(len, parts))), _LONGEST_TEXT), 1)
    if shown >= len(parts) - 1:  # "And 1 more" would save little.
        return "; ".join(parts)
    return f"{'; '.join(parts[:shown])}; and {len(parts) - shown} more"


def _measure_words(measure: MeasureEntry, brief: bool) -> str:
    what = shortened(measure["what"]) if brief else measure["what"]
    return f"{what} {place(measure)}{service_words(measure['year'], None)}"


def measures_in_words(summary: Summary) -> list[str]:
    """The measures as parts of a sentence: each of one or two, or else their counts."""
    measures = measures_of(summary)
    each = [_measure_words(measure, brief=True) for measure in measures]
    if len(each) <= 2 and sum(map(len, each)) <= _LONGEST_HEADLINE:
        return each
    counts = Counter(KINDS[measure["kind"]] for measure in measures)
    return [
        f"{count} {kind.plural}"
        if count > 1
        else f"{'an' if kind.noun[0] in 'aeiou' else 'a'} {kind.noun}"
        for kind, count in counts.items()
    ]


def headline(summary: Summary) -> str:
    if not has_plan(summary):
        if "search" not in summary:
            return "This study has no battery."
        return "Install nothing." if summary["feasible"] else f"{_NO_PLAN}."
    parts = []
    for label, units in planned_units(summary).items():
        kw = sum(unit["kw"] for unit in units)
        if label == "battery":
            kwh = sum(unit["kwh"] for unit in units)
            where = f"at bus {units[0]['bus']}" if len(units) == 1 else "in all"
            count = "one battery" if len(units) == 1 else f"{len(units)} batteries"
            parts.append(f"{count} of {amount(kw)} kW and {amount(kwh)} kWh {where}")
        elif kw:
            parts.append(f"{amount(kw)} kW of {label}")
    parts += measures_in_words(summary)
    built = ", and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    if "search" not in summary or (summary["feasible"] and measures_of(summary)):
        return f"The plan: {built}."
    return f"Install {built}." if summary["feasible"] else f"{_NO_PLAN}. Least bad: {built}."


def plan_title(summary: Summary) -> str:
    plan = summary["plan"]
    return f"Plan, run by {plan['dispatcher']}:" if plan["batteries"] else "Plan:"


def plan_lines(summary: Summary, brief: bool = False) -> list[str]:
    """One for each unit and measure. `brief` leaves out details, such as a curve's points."""
    lines = []
    for label, units in planned_units(summary).items():
        for unit in units:
            size = f"{unit['kw']:,.1f} kW {label}"
            if label == "battery":
                size = f"{unit['kw']:,.1f} kW, {unit['kwh']:,.1f} kWh {unit['technology']}"
            when = service_words(unit.get("year", 0), unit.get("retired"))
            lines.append(f"{unit['name']}: {size} at bus {unit['bus']}{when}")
    for measure in measures_of(summary):
        lines.append(f"{_measure_words(measure, brief)}, {_price(summary, measure['cost'])}")
    return lines


def plan_by_kind(summary: Summary) -> list[str]:
    """A line for each kind of unit and of measure."""
    lines = []
    for label, units in planned_units(summary).items():
        when = _years([unit.get("year", 0) for unit in units])
        text = f"{len(units):,} x {label}{when}, {sum(unit['kw'] for unit in units):,.0f} kW"
        if label == "battery":
            text += f" and {sum(unit['kwh'] for unit in units):,.0f} kWh"
        if len(units) > 1:
            text += " in all"
        if label == "battery" and (money := summary["economics"]):
            cost = sum(battery["capital_cost"] for battery in money["batteries"])
            text += f", {_price(summary, cost)}"
        lines.append(text)
    measures = measures_of(summary)
    for kind in dict.fromkeys(measure["kind"] for measure in measures):
        own = [measure for measure in measures if measure["kind"] == kind]
        when = _years([measure["year"] for measure in own])
        price = _price(summary, sum(measure["cost"] for measure in own))
        lines.append(f"{len(own):,} x {KINDS[kind].noun}{when}, {price}")
    return lines


def _years(years: Sequence[int]) -> str:
    first, last = min(years), max(years)
    return f" in years {first} to {last}" if first < last else service_words(first, None)


def _price(summary: Summary, cost: float) -> str:
    return f"for {cost:,.0f} {currency_of(summary)}".strip()


# The alternatives, and why one wins


def alternative_rows(summary: Summary) -> list[list[str]]:
    """The table of alternatives with its head; empty if there are none."""
    if not (alternatives := summary.get("alternatives")):
        return []
    currency = summary["choice"]["currency"]
    rows = [["Design", "What is built", "Limits", f"Capital ({currency})", f"NPV ({currency})"]]
    for one in alternatives:
        name = ALTERNATIVES[one["name"]].removeprefix("the ")
        if one["name"] == summary["choice"]["name"]:
            name += " (chosen)"
        money = ("" if v is None else f"{round(v):,}" for v in (one["capital_cost"], one["npv"]))
        rows.append([name, shortened(one["what"]), _standing(one, from_year(summary)), *money])
    return rows


def _standing(row: Alternative, of_year: bool) -> str:
    if row.get("left_out"):
        return row["left_out"]
    if row["failure"]:
        return "no solution"
    if row.get("holds_elsewhere"):
        return "broken in places"
    if not row["feasible"]:
        return "broken"
    if not of_year:
        return "hold"
    # Version 0.2 compared some designs on the days studied alone.
    return "hold all year" if row.get("basis") == "year" else "hold on the days"


def why_it_wins(
    label: str,
    holds: bool,
    lead: Mapping[str, float],
    failing: Sequence[str],
    basis: Basis,
    currency: str,
) -> list[str]:
    """`lead` is its NPV less that of each design that holds as much. `failing` names the rest."""
    limits = "every limit all year" if basis == "year" else "every limit"
    if not holds:
        limits += ", except at the places left broken"
    if not lead:
        found = [f"{label} wins: it is the best plan found that holds {limits}."]
    else:
        name = min(lead, key=lead.__getitem__)
        rival, gap = ALTERNATIVES[name], f"{abs(lead[name]):,.0f} {currency}"
        if lead[name] < -SAME_MONEY:
            return [f"{label} was chosen, although the NPV of {rival} is {gap} better."]
        found = [
            f"{label} wins: it holds {limits}, and its NPV is {gap} better than that of {rival},"
            " the next best."
        ]
    if failing:
        others = " or ".join(ALTERNATIVES[name] for name in failing)
        found.append(f"{others} would leave {'a limit' if holds else 'more limits'} broken.")
    return found


def why_it_is_no_winner(label: str, holding: Sequence[str]) -> str:
    """Of a chosen design that breaks a limit. `holding` names those that don't."""
    if holding:
        return f"{label} was chosen, but breaks a limit. All hold with {ALTERNATIVES[holding[0]]}."
    return f"no design here holds every limit, and {label} was chosen as the least bad."


def choice_reason(summary: Summary) -> str:
    """Why the winner wins among the alternatives, and what the year made of an NPV from some days.

    Only run folders of version 0.2 have such an NPV beside the year's.
    """
    choice, money = summary["choice"], summary["economics"]
    if not (money and from_year(summary)) or _chosen_by_year(summary):
        return choice["reason"]
    return (
        f"{choice['reason']} The designs are compared on the {counted(len(summary['days']), 'day')}"
        f" studied. Replayed on every day, the plan has an NPV of {round(money['npv']):,}"
        f" {choice['currency']}."
    )


# Money


def worth_sentence(summary: Summary) -> str:
    if not (has_plan(summary) and (money := summary["economics"])):
        return ""
    years, currency = money["payback_years"], money["currency"]
    payback = "never pays back" if years is None else f"pays back in {years:.1f} years"
    return (
        f"Capital {money['capital_cost']:,.0f} {currency}; NPV {money['npv']:,.0f}"
        f" {currency}; {payback}."
    )


def share_of_foresight(days: DayKind) -> float:
    """NaN where a perfect forecast saves nothing, or was not tried."""
    own, ideal = days["saving_per_year"], days["with_foresight"]
    return own / ideal if own is not None and ideal and ideal > SAME_MONEY else math.nan


def share_words(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.0%}"


def foresight_sentence(summary: Summary) -> str:
    if not ((money := summary["economics"]) and (ideal := money.get("with_foresight"))):
        return ""
    text = f"With a perfect forecast under {ideal['dispatcher']}, the NPV would be"
    text += f" {ideal['npv']:,.0f} {money['currency']}"
    if hours := ideal["hours_outside_limits"]:
        text += f", with {hours:,.4g} h outside limits"
    if share := share_words(share_of_foresight(summary["by_weather"][0])):
        text += f". As it is run, the plan keeps {share} of that yearly saving"
    return f"{text}."


def bill_sentence(summary: Summary) -> str:
    if not ("bills" in summary and (money := summary["economics"])):
        return ""
    bill = money["bill_per_year"]
    after = f" without the plan, and {bill['storage']:,.0f} with it" if has_plan(summary) else ""
    return f"A year's bill is {bill['renewables']:,.0f} {money['currency']}{after}."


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


def curtailment_sentences(summary: Summary) -> list[str]:
    """One for each case that differs: without the plan, and with it."""

    def described(case: str) -> str:
        figures, found = headline_cases(summary)[case]["weighted"], summary["curtailment"][case]
        if not curtails([figures]):
            return "nothing."
        energy = FIGURES["curtailed_kwh"].shown(figures["curtailed_kwh"])
        text = f"{energy}, {found['share']:.1%} of what the PV and wind have."
        if (cost := found["cost_per_year"]) is None:
            return text
        return f"{text} It would have earned {round(cost):,} {currency_of(summary)} a year."

    if "curtailment" not in summary:
        return []
    without, with_plan = described("renewables"), described("storage")
    if without == with_plan:
        return [f"Curtailed: {without}"]
    return [f"Curtailed without the plan: {without}", f"Curtailed with the plan: {with_plan}"]


# The verdict


class LimitRow(NamedTuple):
    name: str
    bound: str
    without: str
    with_plan: str
    status: str


def limit_rows(summary: Summary) -> list[LimitRow]:
    rows, cases = [], [headline_cases(summary)[case] for case in ("renewables", "storage")]
    for key, limit in LIMITS.items():
        bound, figure = summary["limits"].get(key), limit.figure
        if bound is None or bound == "allowed":
            continue
        if key in LOADING_KEYS and not any(case["weighted"][figure] for case in cases):
            continue  # Nothing of this kind has a rating.
        names = [f"reverse_{p}_kwh" for p in "abc"] if bound == "forbidden-per-phase" else [figure]
        without, with_plan = (
            FIGURES[figure].shown(sum(c["weighted"][n] for n in names)) for c in cases
        )
        was, still = (any(v["limit"] == key for v in case["violations"]) for case in cases)
        is_word = isinstance(bound, str)
        shown = bound.replace("-", " ") if is_word else limit.shown(bound)
        rows.append(LimitRow(limit.label, shown, without, with_plan, _STATUS[was, still]))
    return rows


def verdict(summary: Summary) -> str:
    """What the plan does to each limit."""
    rows, sentences = limit_rows(summary), []
    for status, words in (
        ("fixed", "It fixes"),
        ("remains", "Still broken:"),
        ("newly broken", "Newly broken:"),
    ):
        if names := [f"the {row.name.lower()}" for row in rows if row.status == status]:
            sentences.append(f"{words} {listed(names)}.")
    # These have no row. A blown fuse is one.
    others = [one for one in summary["violations"] if one["limit"] not in summary["limits"]]
    if others:
        sentences.append(f"Broken: {others[0]['message']}.")
    elif all(row.status in ("fixed", "holds") for row in rows):
        when = "all year" if from_year(summary) else "on the days studied"
        sentences.append(f"Every limit holds {when}.")
    return " ".join(sentences + _overloaded(summary))


def holding_sentence(summary: Summary) -> str:
    """The verdict of the console; empty if a limit is broken."""
    if not summary["feasible"]:
        return ""
    when = ", on the days studied" if "year_check" in summary else ""
    if from_year(summary):
        when = f", on all {summary['year_check']['days']} days"
    return " ".join([f"Every limit holds in the storage case{when}.", *_overloaded(summary)])


def _overloaded(summary: Summary) -> list[str]:
    if not (count := len(summary.get("overloads", ()))):
        return []
    return [f"{counted(count, 'element')} {'is' if count == 1 else 'are'} overloaded."]


def describe_overload(overload: Overload, planned: bool) -> str:
    """`planned` adds that day's peak without the plan."""
    text = '{element} is loaded to {loading:.1%} of {rating} (day "{day}", {time})'
    if planned:
        text += "; {without_plan:.1%} without the plan"
    return text.format(**overload)


def broken_title(summary: Summary) -> str:
    return f"{_NO_PLAN}. The least bad one breaks:" if "search" in summary else "Limits broken:"


def broken_lines(summary: Summary) -> list[str]:
    return [violation["message"] for violation in summary["violations"]]


def unmendable_lines(summary: Summary) -> list[str]:
    return [f"{one['where']}: {one['reason']}" for one in summary.get("unmendable", ())]


def assumption_lines(summary: Summary) -> list[str]:
    return [one["text"] for one in summary.get("assumptions", ())]


# The year


def year_verdict(summary: Summary) -> str:
    """What is known of the days that were not studied; empty if there are none."""
    if not (year := summary.get("year_check")):
        return summary.get("not_checked", "")
    outside, without = year["hours_outside_limits"], year["hours_without_plan"]
    hours = f"Over the whole year, {outside:,.1f} hours are outside limits."
    if from_year(summary) and summary["feasible"] and not outside:
        hours = f"Without the plan, {without:,.6g} hours are outside limits." if without else ""
    return f"{hours} {year['reason']}" if year.get("reason") else hours


def year_caveat(summary: Summary) -> str:
    """As `year_verdict`, but without any good news."""
    if (year := summary.get("year_check")) and not year["hours_outside_limits"]:
        return year.get("reason", "")
    return year_verdict(summary)


def year_rows(year: YearCheck) -> dict[str, tuple[str, str, str]]:
    """By figure that is more than rounding: on the days studied, over the year, and the error."""

    def cells(name: str, pair: FigurePair) -> tuple[str, str, str]:
        shape = f",.{FIGURES[name].decimals if name in FIGURES else 0}f"  # The NPV is no figure.
        error = "" if pair["error"] is None else f"{pair['error']:+z.1%}"
        return format(pair["chosen_days"], shape), format(pair["year"], shape), error

    return {
        name: cells(name, pair)
        for name, pair in year["figures"].items()
        if max(abs(pair["chosen_days"]), abs(pair["year"])) > _ROUNDING
    }


def how_the_year_was_solved(year: YearCheck) -> list[str]:
    """What joined the days studied, and which engine solved the year how far from OpenDSS."""
    if "engine" not in year:
        return []
    joined = []
    if added := year["days_added"]:
        joined.append(f"Failing days that joined those studied: {', '.join(added)}.")
    if reserves := reserves_phrase(year):
        joined.append(f"To hold with the days in a row, the plan was made for {reserves}.")
    engine = f"OpenDSS solved every day. {year['engine_reason']}".strip()
    if gap := year["disagreement"]:
        engine = (
            f"The batch solver screened the year, and OpenDSS solved {year['days_confirmed']} of"
            f" its days again. The two differed by at most {gap['loss']:.3%} in loss and"
            f" {max(gap['voltage_pu'], _LEAST_GAP_PU):.6f} pu in voltage."
        )
        if count := year["days_in_doubt"]:
            engine += (
                f" Another {count} days are too near a limit for the screen to be sure of them."
            )
    return [" ".join(joined), engine] if joined else [engine]


def screening_sentence(summary: Summary) -> str:
    """The engine of the year on one line; empty unless it was the batch solver."""
    if not ((year := summary.get("year_check")) and (gap := year.get("disagreement"))):
        return ""
    return (
        f"The batch solver screened the year. OpenDSS solved {year['days_confirmed']} days again,"
        f" to within {max(gap['voltage_pu'], _LEAST_GAP_PU):.6f} pu."
    )


def reserves_phrase(year: Mapping[str, Any]) -> str:
    """What the planner was asked for beyond the scenario's limits; empty if nothing."""
    parts = [f"{key} = {bound:.6g}" for key, bound in year.get("planned_limits", {}).items()]
    reserves: Sequence[Reserve] = year.get("reserves", ())
    if shares := [one["share"] for one in reserves if one["limit"] == "rating"]:
        places = ", ".join(dict.fromkeys(one["where"] for one in reserves if one["where"]))
        parts.append(f"up to {max(shares):.2%} less loading on {places}")
    parts += [
        f"{one['share']:.2%} more generation on {one['day']}"
        for one in reserves
        if one["limit"] == "reverse_flow"
    ]
    return ", ".join(parts)


def sources(summary: Summary) -> str:
    """Which figures of a report come from where; empty if all come from the days studied."""
    if not from_year(summary):
        return ""
    year, engine = summary["year_check"], "solved in OpenDSS"
    if year["engine"] == "batch":
        engine = f"screened on the batch solver, with {year['days_confirmed']} confirmed in OpenDSS"
    on_days = "alternatives" in summary and not _chosen_by_year(summary)
    return (
        f"The figures here, the limits, the bill and the money are from all {year['days']} days in"
        f" a row, {engine}. The search,{' the alternatives,' if on_days else ''} the charts of days"
        f" and the feeder's maps are from the {counted(len(summary['days']), 'day')} studied,"
        " solved in OpenDSS."
    )
