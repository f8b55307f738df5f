"""Running a planner, and writing down what it found."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import pandas as pd

from cosim.errors import InputError, StrategyError
from cosim.model.plan import GENERATOR_KINDS, Dispatch, Plan
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.results.alternatives import compared, describe_alternatives
from cosim.results.csv_file import write_csv
from cosim.results.summary_types import Search, Summary
from cosim.results.voltages import RANGES
from cosim.results.writer import MARGINS, write_scenario
from cosim.scenario.document import plain, with_plan
from cosim.scenario.load import Scenario
from cosim.search.evaluator import PlanEvaluator, SearchState, WholeYear
from cosim.simulation.assets import with_prices
from cosim.simulation.planner import Outcome
from cosim.simulation.registry import blaming

_OWN_TABLES = ("steps", "batteries", "candidates", "convergence", "year", MARGINS, RANGES)
_FILE_NAME = re.compile(r"[A-Za-z0-9][\w-]{0,79}")
_CANDIDATE_COLUMNS = [
    "search",
    "generation",
    "design",
    "violation",
    "feasible",
    "engine",
    "failure",
]


@dataclass(frozen=True)
class PlannerRun:
    outcome: Outcome
    search: dict[str, Any]
    """The `search` part of the summary."""
    tables: Mapping[str, pd.DataFrame]
    comparison: Mapping[str, Any] = field(default_factory=dict)
    """The parts of the summary on the alternatives."""
    saw_year: bool = False
    """Whether the planner judged its plans on the whole year."""


def run_planner(
    scenario: Scenario, cases: Cases, search: SearchState, year: WholeYear | None = None
) -> PlannerRun:
    assert scenario.planner is not None
    study, log = scenario.study, search.log
    name = study.scenario["plan"]["strategy"]
    who = f'The planner "{name}"'
    evaluator = PlanEvaluator(scenario, cases, search, year=year)
    with blaming(who):
        answer = scenario.planner.plan(study, evaluator)
        outcome = answer if isinstance(answer, Outcome) else Outcome(answer)
        tables = {key: pd.DataFrame(list(rows)) for key, rows in outcome.tables.items()}
    for plan in (outcome.plan, *outcome.alternatives.values()):
        _check_plan(plan, study, who)

    chosen = evaluator.confirm([outcome.plan])[0] if evaluator.objective else None
    objective = evaluator.objective.names[0] if evaluator.objective else None
    for key in (*tables, *outcome.alternatives):
        if (key in _OWN_TABLES and key in tables) or not _FILE_NAME.fullmatch(key):
            raise StrategyError(f'{who} can\'t name a table or design "{key}": it becomes a file.')
    candidates = pd.DataFrame(list(log.rows()))
    every = tables | {"candidates": candidates, "convergence": pd.DataFrame(log.convergence)}
    for chart in outcome.charts:
        columns = {chart.x, chart.y, chart.group or chart.x}
        if chart.table not in every or not columns <= set(every[chart.table].columns):
            raise StrategyError(f'{who} made the chart "{chart.title}" from columns it lacks.')
    summary = {
        "strategy": name,
        **log.summary(search.journal.earlier_seconds),
        "objective": chosen.figures.get(objective or "") if chosen else None,
        "objective_name": objective,
        "figures": dict(chosen.figures) if chosen else {},
        "feasible": chosen.feasible if chosen else True,
        "tables": [key for key, table in tables.items() if len(table)],
        "charts": [asdict(chart) for chart in outcome.charts],
        "designs": list(outcome.alternatives),
    }
    outcome = replace(outcome, notes=[str(note) for note in outcome.notes])
    if evaluator.saw_year:
        return PlannerRun(outcome, summary, every, saw_year=True)
    solved = {name: evaluator.appraise(plan) for name, plan in compared(outcome).items()}
    if not solved:
        return PlannerRun(outcome, summary, every)
    table = describe_alternatives(outcome, solved, evaluator.appraise(outcome.plan), "days")
    return PlannerRun(outcome, summary, every, table)


def add_planning(summary: Summary, planned: PlannerRun) -> None:
    """Put the planner's parts into the summary."""
    search = dict(planned.search)
    summary["feasible"] &= search.pop("feasible")
    summary["search"], summary["notes"] = cast(Search, search), list(planned.outcome.notes)
    if planned.comparison:
        summary["alternatives"] = planned.comparison["alternatives"]
        summary["choice"] = planned.comparison["choice"]
    if places := planned.outcome.unmendable.items():
        summary["unmendable"] = [{"where": str(where), "reason": str(why)} for where, why in places]


def _check_plan(plan: Plan, study: Study, who: str) -> None:
    if not isinstance(plan, Plan):
        raise StrategyError(f"{who} returned {type(plan).__name__}, not cosim.Plan or Outcome.")
    try:
        whole = with_prices(study, study.plan.plus(plan))
    except InputError as error:
        raise StrategyError(f"{who} returned a plan that doesn't fit the feeder: {error}") from None
    if any(unit.demand_cap for unit in plan.generators):
        raise StrategyError(f"{who} gave a new unit a demand_cap, which only a measure can set.")
    generators = (getattr(study, kind) + getattr(whole, kind) for kind in GENERATOR_KINDS)
    for units in (whole.batteries, *generators):
        names = [unit.name for unit in units]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise StrategyError(f'{who} gave a unit the name "{twice}", which another has.')
        for unit in units:
            try:
                study.feeder.legs(unit.bus)
            except InputError as error:
                raise StrategyError(f'{who} misplaced "{unit.name}": {error}') from None


def write_search(planned: PlannerRun | None, study: Study, folder: Path) -> None:
    """The planner's tables, and each of its plans as a scenario that needs no planner."""
    tables = planned.tables if planned else {}
    if not len(tables.get("candidates", ())):
        write_csv(pd.DataFrame(columns=_CANDIDATE_COLUMNS), folder / "candidates.csv")
    for name, table in tables.items():
        if len(table):
            write_csv(table, folder / f"{name}.csv")
    outcome = planned.outcome if planned else Outcome(Plan())
    write_scenario(_fixed(study, outcome.plan), folder / "plan.toml")
    for name, plan in outcome.alternatives.items():
        (folder / "designs").mkdir(exist_ok=True)
        data = _fixed(study, plan) | {"name": f"{study.name}: {name}"[-200:]}
        write_scenario(data, folder / "designs" / f"{name}.toml")


def _fixed(study: Study, plan: Plan) -> dict[str, Any]:
    if plan.dispatch:
        plan = replace(
            plan, dispatch=Dispatch(plan.dispatch.strategy, plain(plan.dispatch.options))
        )
    # The planner's default limits stay in force without it.
    limits = study.limits.model_dump(exclude_unset=True)
    return with_plan(
        {**study.scenario, **({"limits": limits} if limits else {})}, with_prices(study, plan)
    )
