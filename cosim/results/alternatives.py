"""The alternatives to a plan, and why it wins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cosim.model.plan import Plan, service_words
from cosim.results.sentences import ALTERNATIVES, amount, why_it_is_no_winner, why_it_wins
from cosim.results.summary_types import Alternative, Basis, Choice
from cosim.simulation.planner import Outcome
from cosim.simulation.solution import Solution


def compared(outcome: Outcome) -> dict[str, Plan]:
    """The alternatives that are solved, in the order of the table."""
    left_out = {*outcome.ruled_out, *outcome.not_tried}
    plans = outcome.alternatives
    return {name: plans[name] for name in ALTERNATIVES if name in plans and name not in left_out}


def describe_alternatives(
    outcome: Outcome, solved: Mapping[str, Solution], chosen: Solution, basis: Basis
) -> dict[str, Any]:
    """The parts `alternatives` and `choice` of the summary. `solved` has those of `compared`."""
    if not solved or chosen.failure:
        return {}
    same = [name for name, one in solved.items() if one is chosen]
    label = ALTERNATIVES[same[0]] if same else "the plan"
    others = {name: one for name, one in solved.items() if name not in same}
    holding = [name for name, one in others.items() if holds(one)]
    mended = outcome.holding_elsewhere if outcome.unmendable else ()
    elsewhere = [name for name in mended if name in solved and _broken_limits(solved[name])]
    money = chosen.economics
    if holds(chosen) or (set(same) & set(elsewhere) and not holding):
        rivals = holding if holds(chosen) else elsewhere
        lead = {name: money.npv - others[name].economics.npv for name in rivals if name in others}
        failing = [name for name in others if name not in lead]
        sentences = why_it_wins(label, holds(chosen), lead, failing, basis, money.currency)
    else:
        sentences = [why_it_is_no_winner(label, holding)]
    sentences += outcome.ruled_out.values()
    choice: Choice = {
        "name": same[0] if same else None,
        "basis": basis,
        "currency": money.currency,
        "reason": " ".join(text[0].upper() + text[1:] for text in sentences if text),
        "flips": [],
    }
    known = {*solved, *outcome.ruled_out, *outcome.not_tried}
    rows = [
        _row(name, outcome, solved.get(name), name in elsewhere, basis)
        for name in ALTERNATIVES
        if name in known
    ]
    return {"alternatives": rows, "choice": choice}


def _row(
    name: str, outcome: Outcome, one: Solution | None, holds_elsewhere: bool, basis: Basis
) -> Alternative:
    """Of a design that was left out, `what` says why."""
    if one:
        what, left_out = _built(one.whole_plan), ""
    elif name in outcome.not_tried:
        what, left_out = outcome.not_tried[name], "not judged"
    else:
        what, left_out = outcome.ruled_out[name], "ruled out"
    money = one.economics if one and not one.failure else None
    return {
        "name": name,
        "feasible": holds(one) if one else False,
        "holds_elsewhere": holds_elsewhere,
        "capital_cost": money.capital_cost if money else None,
        "npv": money.npv if money else None,
        "what": what,
        "broken": _broken_limits(one) if one else [],
        "failure": str(one.failure) if one else "",
        "left_out": left_out,
        "basis": basis,
        "design": f"designs/{name}.toml" if name in outcome.alternatives else None,
    }


def holds(one: Solution) -> bool:
    return not (one.failure or one.violations)


def _broken_limits(one: Solution) -> list[str]:
    return [] if one.failure else list(dict.fromkeys(found.limit for found in one.violations))


def _built(plan: Plan) -> str:
    parts = []
    for battery in plan.batteries:
        when = service_words(battery.year, battery.retired)
        size = f"{amount(battery.kw)} kW and {amount(battery.kwh)} kWh"
        parts.append(f"a battery of {size} at bus {battery.bus}{when}")
    others = replace(plan, batteries=())
    if not (parts and others.is_empty):
        parts.append(others.describe())
    return "; ".join(parts)
