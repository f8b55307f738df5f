"""Setting a plan's dispatcher against a perfect forecast, for the year and by kind of weather."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosim.economics.benefits import repeatable_flows
from cosim.economics.value import Value
from cosim.errors import RunError
from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.past import ForecastTable
from cosim.model.plan import Dispatch, Plan
from cosim.model.series import DAYS_PER_YEAR
from cosim.model.study import Study
from cosim.results.summary_types import DayKind, Summary
from cosim.scenario.days import weather_by_date
from cosim.simulation.solution import Solution

ALL_DAYS = "all"
_MOST_LP_POINTS, _MOST_LP_STEPS = 1_000, 40_000
"""Beyond either, `network-lp` would take many times as long as the run that it is set beside."""


def foresight_plan(study: Study, plan: Plan) -> Plan | None:
    """The plan under the dispatcher that it is measured against, on a study's days."""
    name = (study.forecasting or ForecastTable()).foresight_dispatcher
    if name == "none" or not (study.economics and plan.batteries):
        return None
    if name == "auto":
        is_small = len(study.feeder.points.names) <= _MOST_LP_POINTS
        is_small &= study.steps * len(study.days) <= _MOST_LP_STEPS
        name = "network-lp" if is_small else "arbitrage"
    is_own = plan.dispatch and plan.dispatch.strategy == name
    return plan if is_own else replace(plan, dispatch=Dispatch(name))


def add_foresight(
    summary: Summary,
    storage: Solution,
    ideal: Plan | None,
    solve: Callable[[Plan], Solution],
) -> None:
    """`storage` is the case that the money is from. `solve` runs a plan with foresight there."""
    study, money, foreseen = storage.study, summary["economics"], None
    if ideal and money:
        try:
            foreseen = _solved(ideal, storage, solve)
        except RunError as error:
            summary["warnings"].append(f"The plan has no value with a perfect forecast: {error}")
    is_year = len(study.days) in (DAYS_PER_YEAR, DAYS_PER_YEAR + 1)
    days = len(study.days) if is_year else (study.economics or Economics()).days_per_year
    summary["by_weather"] = _by_weather(storage, foreseen, days)
    if foreseen and money and ideal and ideal.dispatch:
        money["with_foresight"] = {
            "npv": foreseen.economics.npv,
            "saving_per_year": float(_savings(foreseen).sum()),
            "dispatcher": ideal.dispatch.strategy,
            "hours_outside_limits": float(_hours_outside(foreseen, days).sum()),
        }


def _solved(ideal: Plan, storage: Solution, solve: Callable[[Plan], Solution]) -> Solution:
    is_perfect = all(day.forecast is day.profiles for day in storage.study.days)
    if is_perfect and ideal.dispatch == storage.plan.dispatch:
        return storage
    if (solution := solve(ideal)).failure:
        raise RunError(f"There is no solution on {solution.failure}.")
    return solution


def _by_weather(storage: Solution, foreseen: Solution | None, days: float) -> list[DayKind]:
    study, kinds = storage.study, weather_by_date(storage.study.series, storage.study.steps)
    weights, hours = np.array([day.weight for day in study.days]), _hours_outside(storage, days)
    own, ideal = (_savings(one) if one and study.economics else None for one in (storage, foreseen))
    labels = np.array([kinds.get(day.date, "") if day.date else "" for day in study.days])
    groups = {ALL_DAYS: np.ones(len(labels), dtype=bool)}
    groups |= {kind: labels == kind for kind in sorted(set(labels.tolist()) - {""})}
    return [
        {
            "weather": kind,
            "days": round(float(weights[chosen].sum()) * days, 9),
            "saving_per_year": None if own is None else float(own[chosen].sum()),
            "with_foresight": None if ideal is None else float(ideal[chosen].sum()),
            "hours_outside_limits": round(float(hours[chosen].sum()), 9),
        }
        for kind, chosen in groups.items()
    ]


def _savings(case: Solution) -> Floats:
    """What each day adds to a year's. A demand charge counts where it peaks without the plan."""
    value = Value.of(case.study, case.limits, case.without)
    by_step = value.step_costs(repeatable_flows(value, case.plan, case.days))
    return np.asarray(-by_step.reshape(len(case.days), -1).sum(axis=1))


def _hours_outside(case: Solution, days: float) -> Floats:
    steps = [figures["steps_outside_limits"] for figures in case.day_figures]
    weights = [day.weight for day in case.study.days]
    return np.asarray(np.multiply(weights, steps) * case.study.step_hours * days)
