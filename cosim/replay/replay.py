"""The one way to solve a plan: against one set of limits, in each milestone year, at each age."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from cosim.errors import SolveError
from cosim.model.failure import Failure, Kind
from cosim.model.limits import Limits, resolve_limits
from cosim.model.plan import Plan, with_health
from cosim.model.runs import DayRun
from cosim.model.study import Study
from cosim.replay.day_order import LONG_FROM_DAYS, solve_days
from cosim.replay.milestones import DaySolver, Milestones, Runs, compact
from cosim.replay.plan_key import plan_key
from cosim.replay.solvers import OpenDss, Solver
from cosim.simulation.apply_plan import as_given, in_year
from cosim.simulation.assets import with_prices
from cosim.simulation.baseline import Baseline
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

_FIXES: dict[Kind, str] = {
    "power flow": "Look for a load, generator or battery that is too large for its bus, or a"
    " profile that is in kW, not a multiplier.",
    "hunting": "Widen the band of the regulator or capacitor control that switches to and fro, or"
    " set circuit.controls = false. A slow InvControl may need a higher `set maxcontroliter`.",
    "protection": "Raise the device's rating, or disable it in circuit.commands.",
    "model": "Correct that in the model, or in circuit.commands.",
}


class Replay:
    """Solves a study's days without a plan once, and then with any number of plans."""

    def __init__(
        self,
        study: Study,
        pool: Pool,
        progress: Progress,
        limits: Limits | None = None,
        solver: type[Solver] = OpenDss,
    ) -> None:
        """Without `limits`, they are the scenario's, as these days settle them."""
        self.study, self._pool, self._progress, self._solver = study, pool, progress, solver
        self._idle_runs: dict[tuple[int, bool], Runs] = {}
        self.baseline = Baseline(study, Limits(), self.idle(study.year), ())
        self.hold_to(limits or self._settled_limits())

    def hold_to(self, limits: Limits) -> None:
        """Judge plans by these limits from now on."""
        self.baseline = replace(self.baseline, limits=limits)
        idle = {year: runs for (year, renewables), runs in self._idle_runs.items() if renewables}
        self.milestones = Milestones(self.baseline, self._pool, self._solver, idle=idle)
        self._appraised: dict[str, Solution] = {}

    def idle(self, year: int, renewables: bool = True) -> Runs:
        """A year's days without a plan, with or without the scenario's PV and wind."""
        renewables = renewables or not self.study.adds_to_base
        if (year, renewables) not in self._idle_runs:
            case = "renewables" if renewables else "base"
            self._idle_runs[year, renewables] = self._solve_idle(case, self._of(year, renewables))
        return self._idle_runs[year, renewables]

    def base(self) -> Solution:
        return self._without_plan(self.idle(self.study.year, renewables=False))

    def renewables(self) -> Solution:
        return self._without_plan(self.baseline.without)

    def solve(self, plan: Plan, days: DaySolver | None = None) -> Solution:
        """The plan at the age that it states. It may have failed."""
        plan = with_prices(self.study, plan)
        return self.milestones.solution(plan, self.milestones.solve(plan, days or self.days))

    def appraised(self, plan: Plan) -> Solution:
        """The plan with its full value. It may have failed."""
        if (key := plan_key(with_prices(self.study, plan))) not in self._appraised:
            self._appraised[key] = self.with_other_ages(self.solve(plan), plan)
        return self._appraised[key]

    def with_other_ages(self, solution: Solution, plan: Plan) -> Solution:
        """A plan's solution, knowing what it earns with new batteries and with worn-out ones."""
        if known := self._appraised.get(plan_key(with_prices(self.study, plan))):
            return replace(solution, other_ages=known.other_ages, grown_ages=known.grown_ages)
        return self._aged(solution, plan, self.days)

    def with_foresight(self, plan: Plan) -> Solution:
        """As `appraised`, but its dispatcher is shown each day as it will be."""

        def days(baseline: Baseline, units: Plan) -> Sequence[DayRun]:
            return self.days(baseline.foreseen(), units)

        return self._aged(self.solve(plan, days), plan, days)

    def _aged(self, solution: Solution, plan: Plan, days: DaySolver) -> Solution:
        plans = [] if solution.failure else other_ages(self.study, plan)
        solved = tuple(one for aged in plans if not (one := self.solve(aged, days)).failure)
        if self.study.growth:
            return replace(solution, grown_ages=solved if len(solved) == len(plans) else ())
        return replace(solution, other_ages=tuple((one.plan, one.days) for one in solved))

    def days(self, baseline: Baseline, plan: Plan) -> Sequence[DayRun]:
        """One year of a plan, on a baseline that has its measures built."""
        study = baseline.study
        if self.milestones.is_idle(baseline, plan):
            return baseline.without
        solver = self._solver(baseline, plan)
        solved = solve_days(solver, self._pool)
        if solver.lanes == 1 and len(study.days) >= LONG_FROM_DAYS:
            which = f"year {study.year}" if study.growth else "the year"
            self._progress.stage(f"Solving {which} with a plan", len(study.days))
            solved = self._progress.each(solved)
        return compact(study, solved)

    def _solve_idle(self, case: str, study: Study) -> Runs:
        solver = self._solver(Baseline(study, Limits(), (), ()))
        return compact(study, self._shown(case, solver))

    def _shown(self, case: str, solver: Solver) -> Iterator[DayRun]:
        """Days that the user waits for, and that must have a solution."""
        study = solver.study
        of_year = f" of year {study.year}" if study.growth else ""
        self._progress.stage(f"Solving {case}{of_year}", len(study.days))
        for run in self._progress.each(solve_days(solver, self._pool)):
            refuse_failure(f"{case} case{of_year}", run.failure)
            yield run

    def _of(self, year: int, renewables: bool) -> Study:
        study = in_year(self.study, year)
        return study if renewables else as_given(study)

    def _without_plan(self, runs: Runs) -> Solution:
        return Solution(self.study, self.milestones.limits, Plan(), runs, self.baseline.without)

    def _settled_limits(self) -> Limits:
        """They are set by year 0, so that what growth brings has to be mended."""
        study, ratings = self.study, self.study.feeder.ratings
        first = 0 if study.growth else study.year
        names = [day.name for day in study.days]
        runs = dict(zip(names, self.idle(first), strict=True))
        limits = resolve_limits(study.limits, runs, ratings)
        if limits.rated and study.limits.rating_against == "base":
            base = dict(zip(names, self.idle(first, renewables=False), strict=True))
            return replace(limits.against(ratings, base), settled=True)
        return replace(limits, settled=first != study.year)


def other_ages(study: Study, plan: Plan) -> list[Plan]:
    """The plan with new and with worn-out batteries, from which each year's benefits are found."""
    if not study.economics:
        return []
    new = tuple(with_health(battery, 1.0) for battery in plan.batteries)
    worn = tuple(
        with_health(battery, study.technologies[battery.technology].end_of_life_capacity)
        for battery in plan.batteries
    )
    if study.growth:
        # New cells would fade from milestone to milestone. Worn ones of the same capacity don't.
        as_new = tuple(replace(battery, kwh=battery.kwh / battery.health) for battery in worn)
        return [replace(plan, batteries=own) for own in (worn, as_new) if as_new != worn]
    ages = [batteries for batteries in dict.fromkeys([new, worn]) if batteries != plan.batteries]
    return [replace(plan, batteries=batteries) for batteries in ages]


def solvable(solution: Solution) -> Solution:
    refuse_failure("storage case", solution.failure)
    return solution


def refuse_failure(case: str, failure: Failure) -> None:
    if failure:
        raise SolveError(f"The {case} has no solution on {failure}. {_FIXES[failure.kind]}")
