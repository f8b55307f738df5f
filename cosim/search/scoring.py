"""The tasks that workers do for a search."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from cachetools import LRUCache

from cosim.engine.batch import Unsupported
from cosim.errors import StrategyError
from cosim.model.arrays import Ints
from cosim.model.linearisation import Linearisation
from cosim.model.plan import Plan
from cosim.model.runs import DayRun
from cosim.model.study import as_forecast
from cosim.replay import day_order
from cosim.replay.agreement import Agreement, compare
from cosim.replay.milestones import Milestones, SolvedYear
from cosim.replay.solvers import OpenDss
from cosim.simulation.apply_plan import changes_own_pv, milestone_years
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import is_dispatched, suits_batch
from cosim.simulation.evaluation import Objective
from cosim.simulation.linearise import linearise_day
from cosim.simulation.loop import Detail
from cosim.simulation.registry import blaming
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool

if TYPE_CHECKING:
    from cosim.simulation.batch import BatchDays

Engine = Literal["opendss", "batch"]
_SOLVERS_KEPT = 8


class ScoreRecord(NamedTuple):
    figures: dict[str, float]
    violation: float
    failure: str
    engine: Engine


@dataclass(eq=False)
class Job:
    """What stays the same through a search."""

    baseline: Baseline
    objective: Objective | None

    def __reduce__(self) -> tuple[type[Job], tuple[Baseline, Objective | None]]:
        return Job, (self.baseline, self.objective)

    @cached_property
    def watched(self) -> Ints | None:
        watch = self.objective.watch if self.objective else None
        return None if watch is None else np.array(watch, dtype=np.int64)

    @cached_property
    def batch(self) -> BatchDays:
        from cosim.simulation.batch import BatchDays  # numba is slow to import

        return BatchDays(self.baseline, self.watched)

    @cached_property
    def milestones(self) -> Milestones:
        return Milestones(self.baseline, Pool(0), watched=self.watched)

    @cached_property
    def _batches(self) -> LRUCache[Baseline, BatchDays]:
        return LRUCache(_SOLVERS_KEPT)

    def batch_for(self, baseline: Baseline) -> BatchDays:
        """The solver for another year or network. Raises `Unsupported` if there can be none."""
        from cosim.simulation.batch import BatchDays

        if baseline is self.baseline:
            return self.batch
        if baseline not in self._batches:
            self._batches[baseline] = BatchDays(baseline, self.watched)
        return self._batches[baseline]

    def score(self, solution: Solution, engine: Engine) -> ScoreRecord:
        plan, study, runs = solution.plan, solution.study, solution.days
        if solution.failure:
            return ScoreRecord({}, math.inf, solution.failure, engine)
        assert self.objective is not None
        with blaming("The planner's score function"):
            own = {name: float(value) for name, value in self.objective.score(solution).items()}
        _check_figures(own, self.objective, plan)
        loss_kw = sum(
            day.weight * run.loss_kw.sum() for day, run in zip(study.days, runs, strict=True)
        )
        common = {
            "loss_kwh": float(loss_kw) * study.step_hours,
            "v_min_pu": float(min(run.v_min_pu.min() for run in runs)),
            "v_max_pu": float(max(run.v_max_pu.max() for run in runs)),
        }
        violation = solution.violation + max(own.pop("violation", 0.0), 0.0)
        return ScoreRecord(
            own | {k: v for k, v in common.items() if k not in own}, violation, "", engine
        )


def _check_figures(figures: Mapping[str, float], objective: Objective, plan: Plan) -> None:
    for name in dict.fromkeys([*objective.names, *figures]):
        if not math.isfinite(figures.get(name, math.nan)):
            raise StrategyError(
                f'The planner\'s score function gave {figures.get(name, "nothing")} as "{name}"'
                f" for the plan: {plan.describe()}. Return a finite number."
            )


def solve_days(
    job: Job, detail: Detail, baseline: Baseline, plan: Plan, steps: Sequence[Sequence[int]] = ()
) -> list[DayRun]:
    """The days in OpenDSS, up to the first that fails. The plan's measures are in `baseline`."""
    if (
        baseline is job.baseline
        and detail == Detail.LIMITS
        and job.milestones.is_idle(baseline, plan)
    ):
        return list(baseline.without)
    return list(day_order.solve_days(OpenDss(baseline, plan, detail, job.watched, steps), Pool(0)))


def score_plans(job: Job, asked: tuple[Engine, Sequence[Plan]]) -> list[ScoreRecord]:
    engine, plans = asked
    fast = _on_batch_solver(job, plans) if engine == "batch" else {}
    scores = []
    for number, plan in enumerate(plans):
        solved = fast.get(number) or solve_plan(job, plan, Detail.LIMITS)
        solution = job.milestones.solution(plan, solved)
        scores.append(job.score(solution, "batch" if number in fast else "opendss"))
    return scores


def _on_batch_solver(job: Job, plans: Sequence[Plan]) -> dict[int, list[SolvedYear]]:
    """By their positions, the plans that it can solve. Those on one network are solved together."""
    study, groups = job.baseline.study, dict[tuple[object, ...], list[int]]()
    for number, plan in enumerate(plans):
        # What a model's own PV loses by a measure is read from OpenDSS.
        if not changes_own_pv(study, plan.measures):
            groups.setdefault(job.milestones.network_key(plan), []).append(number)
    found: dict[int, list[SolvedYear]] = {}
    for numbers in groups.values():
        alike = [plans[number] for number in numbers]
        with suppress(Unsupported):
            years = [
                job.milestones.solve_together(
                    alike, year, lambda b, own: job.batch_for(b).solve(own)
                )
                for year in milestone_years(study, alike[0])
            ]
            found |= zip(numbers, map(list, zip(*years, strict=True)), strict=True)
    return found


def solve_plan(job: Job, plan: Plan, detail: Detail = Detail.FIGURES) -> list[SolvedYear]:
    if changes_own_pv(job.baseline.study, plan.measures):
        detail = Detail.FIGURES
    return job.milestones.solve(plan, partial(solve_days, job, detail))


def sample_plan(job: Job, asked: tuple[Plan, Sequence[Sequence[int]]]) -> list[SolvedYear]:
    plan, steps = asked
    return job.milestones.solve(plan, partial(solve_days, job, Detail.FIGURES, steps=steps))


def screen_plan(job: Job, plan: Plan) -> list[SolvedYear] | None:
    """As `solve_plan`, on the batch solver. None if that can't model the plan."""
    from cosim.simulation.batch import BatchDays

    def days(baseline: Baseline, units: Plan) -> list[DayRun]:
        return BatchDays(baseline, job.watched, Detail.FIGURES).solve([units])[0]

    study = job.baseline.study
    if suits_batch(study, plan) and not changes_own_pv(study, plan.measures):
        with suppress(Unsupported):
            return job.milestones.solve(plan, days)
    return None


def linearise_plan(job: Job, asked: tuple[int, Plan, Sequence[str]]) -> Linearisation:
    index, whole, sites = asked
    baseline, plan = job.milestones.ready(whole)
    dispatched = is_dispatched(baseline.study, plan)
    batteries = baseline.controller(index, plan).begin() if dispatched else None
    day = as_forecast(baseline.study.days[index])
    start = state.snapshot if (state := baseline.start(index)) else None
    return linearise_day(
        baseline.study, baseline.expected_limits, day, plan, batteries, sites, start
    )


def check_day(job: Job, asked: tuple[int, Plan]) -> Agreement:
    index, whole = asked
    baseline, plan = job.milestones.ready(whole)
    try:
        fast = job.batch_for(baseline).solve_day(index, [plan])[0]
    except Unsupported as reason:
        return Agreement(unsupported=f"it doesn't model {reason}")
    return compare(baseline.solve(index, plan, Detail.LIMITS), fast)
