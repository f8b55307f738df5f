"""Solving a plan on the network that it builds, in each of its milestone years."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Ints
from cosim.model.limits import Limits
from cosim.model.measures import Measure
from cosim.model.plan import Plan
from cosim.model.runs import DayRun, Row, merge_summaries
from cosim.model.study import Study, as_forecast, planned_output_kw
from cosim.replay.day_order import LONG_FROM_DAYS, solve_apart, solve_days
from cosim.replay.solvers import OpenDss, Solver
from cosim.simulation import apply_plan
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import is_dispatched
from cosim.simulation.loop import Detail
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool

Runs = tuple[DayRun, ...]
DaySolver = Callable[[Baseline, Plan], Sequence[DayRun]]
"""Solves the days of a baseline whose study has the measures built, under a plan without any."""
ManySolver = Callable[[Baseline, Sequence[Plan]], Sequence[Sequence[DayRun]]]

_NETWORKS_KEPT = 32


class SolvedYear(NamedTuple):
    """What a worker hands back of one year: a `Solution` without its study, which is large."""

    year: int
    days: Runs
    without: Runs
    idle: Runs
    """The days with the measures alone; empty unless the plan has measures and batteries."""


class Milestones:
    """The baselines that follow from one by growth and by measures. Each is solved once."""

    def __init__(
        self,
        baseline: Baseline,
        pool: Pool,
        solver: type[Solver] = OpenDss,
        watched: Ints | None = None,
        idle: Mapping[int, Runs] | None = None,
    ) -> None:
        """`idle` has the days without a plan of any other years that are solved already."""
        self._idle = dict(idle or {})
        self._root, self._pool, self._solver, self._watched = baseline, pool, solver, watched
        self.limits = baseline.limits
        """What solutions are judged by, on the feeder as it is given."""
        self._years = {baseline.study.year: baseline}
        self._studies = lru_cache(_NETWORKS_KEPT)(self._study)
        self._built = lru_cache(_NETWORKS_KEPT)(self._build)

    def limits_on(self, study: Study) -> Limits:
        """The limits, for a study that has measures built."""
        return self.limits.for_ratings(self._root.study.feeder.ratings, study.feeder.ratings)

    def is_plain(self, plan: Plan) -> bool:
        """Whether the plan is solved on the study as it is, and in no other year."""
        return not (plan.measures or self._root.study.growth)

    def is_idle(self, baseline: Baseline, units: Plan) -> bool:
        """Whether the baseline's own days are those of the plan."""
        plain = baseline is self._years.get(baseline.study.year)
        return plain and units.is_empty and not is_dispatched(baseline.study, units)

    def ready(self, plan: Plan, year: int | None = None) -> tuple[Baseline, Plan]:
        """The baseline on which a plan runs in a year, and the plan's units as they are then."""
        year = self._root.study.year if year is None else year
        plain = self._of_year(year)
        units = apply_plan.units_in_year(plain.study, plan)
        dispatched, measures = is_dispatched(plain.study, units), _bought(plan, year)
        baseline = self._built(year, measures, dispatched) if measures else plain
        return self.foresee(baseline) if dispatched else baseline, units

    def foresee(self, baseline: Baseline) -> Baseline:
        """Solve its days as they are forecast, which only a dispatcher needs."""
        if not baseline.expected:
            baseline.expected = _foreseen(
                baseline.study, baseline.without, self._solver, self._pool
            )
        return baseline

    def forecasting(self, plan: Plan) -> Baseline:
        """The baseline with the plan's measures, ready for any controller."""
        year = self._root.study.year
        built = self._built(year, _bought(plan, year), True) if plan.measures else self._root
        return self.foresee(built)

    def network_key(self, plan: Plan) -> tuple[object, ...]:
        """Equal for plans that have the same milestones, and the same baseline in each."""
        if self.is_plain(plan):
            return ()
        unaided = is_dispatched(self._root.study, replace(plan, batteries=()))
        service = frozenset((battery.year, battery.retired) for battery in plan.batteries)
        return plan.measures, service, unaided

    def solve(self, plan: Plan, solver: DaySolver) -> list[SolvedYear]:
        """The milestone years in order. The last is the study's own."""
        return [
            self.solve_together([plan], year, lambda baseline, own: [solver(baseline, own[0])])[0]
            for year in apply_plan.milestone_years(self._root.study, plan)
        ]

    def solve_together(
        self, plans: Sequence[Plan], year: int, solver: ManySolver
    ) -> list[SolvedYear]:
        """One year of plans that share a `network_key`."""
        plain, (baseline, first) = self._of_year(year), self.ready(plans[0], year)
        idle = baseline.without if first.batteries and baseline is not plain else ()
        for runs in (plain.without, idle, baseline.expected):
            if any(run.failure for run in runs):
                return [SolvedYear(year, runs, plain.without, ())] * len(plans)
        units = [apply_plan.units_in_year(plain.study, plan) for plan in plans]
        days = [tuple(runs) for runs in solver(baseline, units)]
        if apply_plan.changes_own_pv(plain.study, _bought(plans[0], year)):
            days = [self._with_own_loss(year, *pair) for pair in zip(units, days, strict=True)]
            idle = self._with_own_loss(year, Plan(), idle)
        return [SolvedYear(year, runs, plain.without, idle) for runs in days]

    def solution(self, plan: Plan, solved: Sequence[SolvedYear]) -> Solution:
        *earlier, last = (self._solution(plan, one) for one in solved)
        return replace(last, earlier=tuple(earlier)) if earlier else last

    def _solution(self, plan: Plan, solved: SolvedYear) -> Solution:
        measures = _bought(plan, solved.year)
        study = self._studies(solved.year, measures)
        limits = self.limits_on(study)
        there = replace(apply_plan.units_in_year(study, plan), measures=measures)
        given = self._studies(solved.year, ()) if measures else None
        return Solution(
            study, limits, there, solved.days, solved.without, idle=solved.idle, as_given=given
        )

    def _study(self, year: int, measures: tuple[Measure, ...]) -> Study:
        if measures:
            return apply_plan.upgraded(self._studies(year, ()), measures)
        return apply_plan.in_year(self._root.study, year)

    def _of_year(self, year: int) -> Baseline:
        if year not in self._years:
            self._years[year] = self._solved_idle(self._studies(year, ()), self._idle.get(year))
        return self._years[year]

    def _build(self, year: int, measures: tuple[Measure, ...], dispatched: bool) -> Baseline:
        study = self._studies(year, measures)
        # Only a dispatcher needs the idle days of the new network.
        return self._solved_idle(study) if dispatched else self._on(study, self._of_year(year))

    def _on(self, study: Study, days: Baseline) -> Baseline:
        return replace(days, study=study, limits=replace(self.limits_on(study), settled=True))

    def _solved_idle(self, study: Study, known: Runs | None = None) -> Baseline:
        idle = self._solver(Baseline(study, self.limits, (), ()), watched=self._watched)
        without = known or compact(study, solve_days(idle, self._pool))
        return self._on(study, Baseline(study, self.limits, without, ()))

    def _with_own_loss(self, year: int, units: Plan, runs: Runs) -> Runs:
        """Count as curtailed what the model's own PV no longer delivers. Needs `Detail.FIGURES`."""
        plain = self._years[year]
        if not plain.without[0].table[Row.SOURCE_KW].any():
            plain = self._years[year] = self._solved_idle(plain.study)
        counted, rows = [], [Row.GENERATION_KW, Row.CURTAILED_KW]
        for day, before, run in zip(plain.study.days, plain.without, runs, strict=False):
            offered_kw = before.table[rows].sum(axis=0)
            offered_kw += planned_output_kw(units, day.profiles, plain.study.steps)
            table = run.table.copy()
            table[Row.CURTAILED_KW] += np.maximum(offered_kw - table[rows].sum(axis=0), 0)
            counted.append(replace(run, table=table))
        return tuple(counted)


def _foreseen(study: Study, without: Runs, solver: type[Solver], pool: Pool) -> Runs:
    """The days without a plan as they are forecast, each from the taps that it really had."""
    if without[-1].failure:
        return without
    wrong = [index for index, day in enumerate(study.days) if day.forecast is not day.profiles]
    forecast = replace(study, days=tuple(map(as_forecast, study.days)))
    befores = [None, *(replace(run, ending=run.ending and run.ending.snapshot) for run in without)]
    asked = [(index, befores[index]) for index in wrong]
    runs = solve_apart(
        solver(Baseline(forecast, Limits(), (), ()), detail=Detail.LIMITS), pool, asked
    )
    solved = dict(zip(wrong, runs, strict=True))
    return tuple(solved.get(index, run) for index, run in enumerate(without))


def compact(study: Study, runs: Iterable[DayRun], units: bool = False) -> Runs:
    """The days without their voltages. The last holds the summary of them all.

    A long run keeps what each generator did only for the sake of `units`.
    """
    kept: list[DayRun] = []
    so_far: list[NDArray[np.float32]] = []
    for run in runs:
        if run.voltage_summary_pu is not None:
            so_far = [merge_summaries([*so_far, run.voltage_summary_pu])]
        if len(study.days) >= LONG_FROM_DAYS and not units:
            run = replace(run, generators=None)
        kept.append(replace(run, voltages_pu=None, voltage_summary_pu=None, metered_kw=()))
    return (*kept[:-1], replace(kept[-1], voltage_summary_pu=so_far[0] if so_far else None))


def _bought(plan: Plan, year: int) -> tuple[Measure, ...]:
    return tuple(measure for measure in plan.measures if measure.year <= year)
