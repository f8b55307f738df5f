"""Judging and valuing a planner's alternatives on the whole year."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cosim.model.plan import Plan
from cosim.results.alternatives import SAME_MONEY, compared, describe_alternatives, holds
from cosim.search.year import ReplayedYear, Year
from cosim.workflows.planning import PlannerRun

_MIX, _DISPLACED = "mixed", "best-on-days"


def compare_on_year(planned: PlannerRun, year: Year) -> tuple[PlannerRun, ReplayedYear]:
    """The planner's run with the year's table of alternatives, and the year of its plan."""

    def replayed(plan: Plan) -> ReplayedYear:
        return year.replay(year.study.plan.plus(plan))

    solved = {name: replayed(plan).storage for name, plan in compared(planned.outcome).items()}
    chosen = replayed(planned.outcome.plan).storage
    rivals = [name for name in _may_win(planned) if holds(solved[name])]
    if rivals and holds(chosen):
        winner = max(rivals, key=lambda name: solved[name].economics.npv)
        if solved[winner].economics.npv > chosen.economics.npv + SAME_MONEY:
            if solved.get(_MIX) is chosen:
                solved[_MIX] = solved[winner]
            planned = _overruled(planned, winner)
    best = replayed(planned.outcome.plan)
    table = describe_alternatives(planned.outcome, solved, best.storage, "year")
    return replace(planned, comparison=table), best


def _may_win(planned: PlannerRun) -> list[str]:
    """The year overrules only a planner that chose by the NPV of the days studied."""
    rows = {row["name"]: row for row in planned.comparison.get("alternatives", ())}
    npv = {name: row["npv"] for name, row in rows.items() if row["feasible"]}
    first = planned.comparison.get("choice", {}).get("name")
    return list(npv) if first in npv and npv[first] > max(npv.values()) - SAME_MONEY else []


def _overruled(planned: PlannerRun, winner: str) -> PlannerRun:
    first, designs = planned.outcome.plan, dict(planned.outcome.alternatives)
    if designs.get(_MIX) is first:  # The mix is the best of all designs.
        designs |= {_DISPLACED: first, _MIX: designs[winner]}
    note = f"On the days studied, {first.describe()} looked best, but not over the year."
    notes = [*planned.outcome.notes, note]
    outcome = replace(planned.outcome, plan=designs[winner], alternatives=designs, notes=notes)
    # The search's score was that of the plan which lost.
    unscored: dict[str, Any] = {"objective": None, "figures": {}, "designs": list(designs)}
    return replace(planned, outcome=outcome, search=planned.search | unscored)
