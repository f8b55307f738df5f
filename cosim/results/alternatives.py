"""The alternatives to a plan, and why it wins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from cosim.model.plan import Plan, service_words
from cosim.simulation.planner import Outcome
from cosim.simulation.solution import Solution

LABELS = {
    "nothing": "doing nothing",
    "batteries": "batteries alone",
    "no-batteries": "everything but batteries",
    "mixed": "the mix",
}
SAME_MONEY = 0.5
"""Sums are shown in whole units, so a smaller difference is none."""


def compared(outcome: Outcome) -> dict[str, Plan]:
    """The alternatives that are solved, in the order of the table."""
    left_out = {*outcome.ruled_out, *outcome.not_tried}
    plans = outcome.alternatives
    return {name: plans[name] for name in LABELS if name in plans and name not in left_out}


def describe_alternatives(
    outcome: Outcome,
    solved: Mapping[str, Solution],
    chosen: Solution,
    basis: Literal["days", "year"],
) -> dict[str, Any]:
    """The parts `alternatives` and `choice` of the summary. `solved` has those of `compared`."""
    if not solved or chosen.failure:
        return {}
    same = [name for name, one in solved.items() if one is chosen]
    label = LABELS[same[0]] if same else "the plan"
    others = {name: one for name, one in solved.items() if name not in same}
    holding = [name for name, one in others.items() if holds(one)]
    mended = outcome.holding_elsewhere if outcome.unmendable else ()
    elsewhere = [name for name in mended if name in solved and _broken_limits(solved[name])]
    if holds(chosen) or (set(same) & set(elsewhere) and not holding):
        rivals = {n: others[n] for n in (holding if holds(chosen) else elsewhere) if n in others}
        failing = [LABELS[name] for name in others if name not in rivals]
        sentences = _why(label, chosen, rivals, failing, basis)
    elif holding:
        sentences = [f"{label} was chosen, but breaks a limit. All hold with {LABELS[holding[0]]}."]
    else:
        sentences = [f"no design here holds every limit, and {label} was chosen as the least bad."]
    sentences += outcome.ruled_out.values()

    rows = {name: _row(one, name in elsewhere) for name, one in solved.items()}
    rows |= {name: _left_out("ruled out", why) for name, why in outcome.ruled_out.items()}
    rows |= {name: _left_out("not tried", why) for name, why in outcome.not_tried.items()}
    files = {name: f"designs/{name}.toml" for name in outcome.alternatives}
    return {
        "alternatives": [
            {"name": name, **rows[name], "basis": basis, "design": files.get(name)}
            for name in LABELS
            if name in rows
        ],
        "choice": {
            "name": same[0] if same else None,
            "basis": basis,
            "currency": chosen.economics.currency,
            "reason": " ".join(text[0].upper() + text[1:] for text in sentences if text),
            "flips": [],
        },
    }


def holds(one: Solution) -> bool:
    return not (one.failure or one.violations)


def _broken_limits(one: Solution) -> list[str]:
    return [] if one.failure else list(dict.fromkeys(found.limit for found in one.violations))


def amount(value: float) -> str:
    """A size to about three digits."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:,.1f}"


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


def _row(one: Solution, holds_elsewhere: bool) -> dict[str, Any]:
    return {
        "feasible": holds(one),
        "holds_elsewhere": holds_elsewhere,
        "capital_cost": None if one.failure else one.economics.capital_cost,
        "npv": None if one.failure else one.economics.npv,
        "what": _built(one.whole_plan),
        "broken": _broken_limits(one),
        "failure": str(one.failure),
        "left_out": "",
    }


def _left_out(how: str, why: str) -> dict[str, Any]:
    unknown = {"feasible": False, "holds_elsewhere": False, "capital_cost": None, "npv": None}
    return {**unknown, "what": why, "broken": [], "failure": "", "left_out": how}


def _why(
    label: str, chosen: Solution, rivals: Mapping[str, Solution], failing: list[str], basis: str
) -> list[str]:
    """`rivals` hold the limits that the chosen design does, and `failing` names the rest."""
    limits = "every limit" if holds(chosen) else "every other limit"
    if basis == "year":
        limits += " all year"
    ahead = {name: chosen.economics.npv - one.economics.npv for name, one in rivals.items()}
    if not ahead:
        found = [f"{label} wins: it is the best plan found that holds {limits}."]
    else:
        name = min(ahead, key=ahead.__getitem__)
        gap = f"{abs(ahead[name]):,.0f} {chosen.economics.currency}"
        if ahead[name] < -SAME_MONEY:
            return [f"{label} was chosen, although the NPV of {LABELS[name]} is {gap} better."]
        found = [
            f"{label} wins: it holds {limits}, and its NPV is {gap} better than that of"
            f" {LABELS[name]}, the next best."
        ]
    if failing:
        limit = "a limit" if holds(chosen) else "more limits"
        found.append(f"{' or '.join(failing)} would leave {limit} broken.")
    return found
