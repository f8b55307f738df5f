"""Planning again and again, with the days that fail, until a plan holds all year."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.model.day_profiles import without_meters
from cosim.model.failure import Failure
from cosim.model.limits import Limits
from cosim.model.measured import HEAD
from cosim.model.plan import Plan
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.replay.replay import solvable
from cosim.results.alternatives import compared, describe_alternatives, holds
from cosim.results.sentences import SAME_MONEY, reserves_phrase
from cosim.scenario.load import Scenario
from cosim.scenario.tariff import PRICES
from cosim.search.evaluator import SearchState
from cosim.search.planning import PlannerRun, run_planner
from cosim.search.search_log import SearchLog
from cosim.simulation.solution import Solution
from cosim.workers.progress import Progress
from cosim.year.check import past_protection, whole_year
from cosim.year.replay import ReplayedYear, Year
from cosim.year.reserves import Reserves, failing_limits
from cosim.year.summary import hours_outside

MOST_ROUNDS = 12
_TRIAL_DAYS = 3
"""For each limit and order. A plan that fails one of these is spared the rest of the year."""
_NO_PLANNER = "The scenario has no [plan] table, so cosim didn't look for a way to keep the limits."
_MIX, _DISPLACED = "mixed", "best-on-days"


class HeldPlan(NamedTuple):
    scenario: Scenario
    """With the days that were added."""
    planned: PlannerRun | None
    year: ReplayedYear


@dataclass(frozen=True)
class _Round:
    """One plan, with the days and the reserves that it was made for."""

    scenario: Scenario
    reserves: Reserves
    planned: PlannerRun | None
    plan: Plan
    feasible: bool


def hold_all_year(scenario: Scenario, search: SearchState) -> HeldPlan:
    """The first plan that holds on every day, or an alternative that is better over the year.

    If none holds, it is the last plan, with the reason.
    """
    year = Year(whole_year(scenario), None, search.pool, search.progress, search.engine)
    held = _Holding(scenario, search, year).run()
    if not held.planned or "tripped" in held.year.about:
        return held
    planned, replayed = compare_on_year(held.planned, year)
    return HeldPlan(
        held.scenario, planned, replayed._replace(about=held.year.about | replayed.about)
    )


def bound_by_year(cases: Cases, limits: Limits) -> None:
    """Let `"no-worse"` on the days studied mean what it means in the year."""
    bounds = {key: getattr(limits, key) for key in _no_worse(cases.study)}
    cases.hold_to(replace(cases.baseline.limits, **bounds))


def _no_worse(study: Study) -> list[str]:
    return [key for key, setting in study.limits if setting == "no-worse"]


class _Holding:
    def __init__(self, scenario: Scenario, search: SearchState, year: Year) -> None:
        self._scenario, self._search, self._say = scenario, search, search.progress.say
        self._year = year
        self._days = {day.date: day for day in self._year.study.days}
        self._added: list[dt.date] = []
        self._reserves = Reserves()
        self._rounds: list[dict[str, Any]] = []

    def run(self) -> HeldPlan:
        now = self._plan()
        while True:
            last_chance = len(self._rounds) >= MOST_ROUNDS
            may_plan = bool(now.planned and not (now.planned.saw_year or last_chance))
            if may_plan and now.feasible and self._fails_trial(now):
                now = self._plan()
                continue
            if not (now.planned and now.planned.saw_year):
                self._say(f"Replaying the plan on {len(self._days)} days.")
            storage = self._year.confirm(now.plan).storage
            if may_plan and self._add_unsolved(now, storage.failure):
                now = self._plan()
                continue
            if storage.failure.kind == "protection":
                solving = self._search.pool, self._search.progress, self._search.engine
                year = past_protection(self._scenario, now.plan, storage, None, *solving)
                return self._finish(now, year.about["reason"], year)
            self._rounds[-1]["hours_outside_limits"] = hours_outside(solvable(storage))
            if not storage.violations:
                return self._finish(now, "")
            if not now.planned:
                return self._finish(now, _NO_PLANNER)
            if why := self._why_stop(now, now.planned, last_chance) or self._learn(now, storage):
                return self._finish(now, _not_holding(why))
            following = self._plan()
            if not following.feasible and following.reserves != now.reserves:
                # Only the reserve may be out of reach, so it is no ground to call the days so.
                why = "no plan was found with the reserve that the carried days call for"
                return self._finish(now, _not_holding(why))
            now = following

    def _plan(self) -> _Round:
        scenario, search, planned = self._scenario, self._search, None
        if self._added:
            written = scenario.study.scenario["time"].get("add_days", ())
            scenario = scenario.with_settings({"time.add_days": [*written, *self._added]})
        plan = scenario.study.plan
        if scenario.planner:
            posed = self._reserves.posed(scenario)
            cases = Cases(posed.study, search.pool, Progress())
            cases.hold_to(self._reserves.on(cases.baseline.limits, posed.study))
            if _no_worse(posed.study):
                bound_by_year(cases, self._year.without(plan).limits)
            planned = run_planner(posed, cases, replace(search, log=SearchLog()), self._year)
            plan = plan.plus(planned.outcome.plan)
            feasible = planned.search["feasible"]
            if planned.search["objective_name"] is None:  # The planner scored nothing itself.
                feasible = holds(cases.appraised(plan))
        about = {"days": len(scenario.study.days), "plan": plan.describe()}
        self._rounds.append(about | {"hours_outside_limits": None, "days_added": []})
        return _Round(scenario, self._reserves, planned, plan, not planned or feasible)

    def _add_unsolved(self, now: _Round, failure: Failure) -> bool:
        """A planner drops any design that has no solution on one of its days."""
        studied = self._studied(now.scenario.study)
        named = (date for date, day in self._days.items() if day.name == failure.day)
        if dates := [date for date in named if date and date not in studied]:
            self._say(f"With the plan, the power flow has no solution on {_listed(dates)}.")
        return self._add(dates)

    def _fails_trial(self, now: _Round) -> bool:
        """Try the days that are the worst without a plan, and add the worst of any that fail."""
        year, studied = self._year.study, self._studied(now.scenario.study)
        without = self._year.without(now.plan)
        dates = {d for limit in failing_limits(without) for d in limit.worst(_TRIAL_DAYS, studied)}
        if not dates:
            return False
        days = tuple(replace(self._days[date], weight=1 / len(dates)) for date in sorted(dates))
        apart = replace(year, days=days, carry_soc=False)
        cases = Cases(apart, self._search.pool, Progress(), limits=without.limits)
        if (solved := cases.solve(now.plan)).failure:
            return self._add_unsolved(now, solved.failure)
        failing = failing_limits(solved)
        return self._add([date for limit in failing for date in limit.worst(1)])

    def _why_stop(self, now: _Round, planned: PlannerRun, last_chance: bool) -> str:
        name = planned.search["strategy"]
        if planned.saw_year:
            return f"{name} found no plan that does"
        if not now.feasible:
            days = f", with {_listed(self._added)} among them" if self._added else ""
            if now.reserves:
                days += ", and with the reserve that days in a row call for"
            return f"{name} found no plan that keeps the limits on the days studied{days}"
        return f"hours still fail after {MOST_ROUNDS} plans" if last_chance else ""

    def _learn(self, now: _Round, storage: Solution) -> str:
        """Make the next round harder. Returns why it can't be, or nothing."""
        studied, dates = self._studied(now.scenario.study), []
        for limit in failing_limits(storage):
            if limit.deepest[0] in studied:
                self._reserves = self._reserves.against(limit, storage, studied)
            dates += limit.worst(1 if len(self._rounds) == 1 else 2, studied)
        if tightened := self._reserves != now.reserves:
            self._say(f"Planning again for {reserves_phrase(self._reserves.describe())}.")
        if self._add(dates) or tightened:
            return ""
        return (
            "the days that fail are among those studied, where they hold. They fail only with the"
            " charge, the taps or the billed peaks that the days before them leave"
        )

    def _add(self, dates: list[dt.date]) -> bool:
        if dates := sorted(set(dates)):
            self._added += dates
            self._rounds[-1]["days_added"] = [date.isoformat() for date in dates]
            self._say(f"The plan fails on other days. Planning again with {_listed(dates)}.")
        return bool(dates)

    def _studied(self, study: Study) -> set[dt.date]:
        """The dates that a study has as they are in the year, not with profiles of their own."""
        return {
            day.date
            for day in study.days
            if day.date
            and (same := self._days.get(day.date))
            and all(
                np.array_equal(values, day.profiles.get(name, values))
                for name, values in without_meters(same.profiles).items()
                # The loads that share the head are fitted a little differently in a row of days.
                if name not in PRICES and (name in HEAD or not name.startswith(HEAD))
            )
        }

    def _finish(self, now: _Round, reason: str, year: ReplayedYear | None = None) -> HeldPlan:
        dates = {day.date for day in now.scenario.study.days if day.date}
        about = {
            "days_added": [date.isoformat() for date in sorted(dates.intersection(self._added))],
            "rounds": list(self._rounds),
            **now.reserves.describe(),
            "reason": reason,
        }
        year = year or self._year.replay(now.plan)
        return HeldPlan(now.scenario, now.planned, year._replace(about={**year.about, **about}))


def _not_holding(why: str) -> str:
    return f"The plan doesn't hold all year: {why}."


def _listed(dates: list[dt.date]) -> str:
    return ", ".join(date.isoformat() for date in sorted(dates))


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
