"""A replay on the batch solver, with the days that could change a verdict solved in OpenDSS."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cosim.engine.elements import PROTECTION
from cosim.model.arrays import Floats
from cosim.model.checks import breaks, checks, largest_gaps, least_room
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, CircuitState, DayRun
from cosim.model.study import Day, Study
from cosim.replay import agreement
from cosim.replay.day_order import solve_days
from cosim.replay.milestones import Runs, compact
from cosim.replay.replay import Replay, refuse_failure
from cosim.replay.solvers import Batch
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import linearises
from cosim.simulation.loop import Detail, solve_day
from cosim.simulation.solution import Solution
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress

_CAUTION = 2.0
"""A day is in doubt if it is nearer to a limit than this many times the largest gap measured."""
_SAMPLE_NODE_DAYS, _SAMPLE_DAYS = 2_000, (2, 12)
"""The sample is as many days as make this many nodes, within that range."""
_SPARE_NODE_DAYS = 10_000
"""Once a plan is known to fail, days in doubt only refine its hours: they may cost this much."""


class NotScreened(Exception):
    """Says why the days must be solved in OpenDSS after all."""


class ScreenedDays:
    """One year of one plan. Each day is the screen's until it is confirmed, and then OpenDSS's."""

    def __init__(
        self, study: Study, plan: Plan, runs: Sequence[DayRun], pool: Pool, forced: bool
    ) -> None:
        """With `forced`, the two solvers may disagree by any amount."""
        self.study, self._plan, self._pool, self._forced = study, plan, pool, forced
        self._fitted = linearises(study, plan) and not forced
        self._screened, self.runs = runs, list(runs)
        self.confirmed: set[int] = set()
        self.in_doubt: set[int] = set()
        self._parcel = Parcel(replace(study, days=(), series={}, day_series=(), past=None))
        self._agreements: list[agreement.Agreement] = []
        self._gaps: dict[str, float] = {}

    def confirm(self, indices: Iterable[Any], limits: Limits) -> None:
        """Solve days with the same schedules, from the taps that the screen began them with.

        If one has no solution, `runs` ends with it.
        """
        study, days = self.study, sorted(set(map(int, indices)) - self.confirmed)
        endings = [None, *(run.ending for run in self._screened)]
        starts = [run.restart or left for run, left in zip(self._screened, endings, strict=False)]
        asked = [(study.days[d], self._plan, self._screened[d].batteries, starts[d]) for d in days]
        for day, exact in zip(days, self._pool.map(_solve_again, self._parcel, asked), strict=True):
            fast = self._screened[day]
            if exact.failure:
                self.runs[day:] = [exact]
                return
            if fast.failure:
                raise NotScreened(f"it finds no solution on {fast.failure}")
            if exact.ending and exact.ending.history:
                raise NotScreened("it doesn't carry all that this circuit remembers over midnight")
            self._agreements.append(agreement.compare(exact, fast))
            own = list(checks(limits, study.feeder, study.days[day].name))
            if self._fitted and breaks(own, exact) and not breaks(own, fast):
                raise NotScreened("a schedule that was fitted to it breaks a limit in OpenDSS")
            for limit, gap in largest_gaps(own, exact, fast).items():
                self._gaps[limit] = max(self._gaps.get(limit, 0.0), gap)
            self.runs[day] = replace(
                exact,
                voltage_summary_pu=fast.voltage_summary_pu,
                lane_ending=fast.lane_ending,
                restart=fast.restart,
            )
            self.confirmed.add(day)
        if days and not self._forced and (reason := agreement.worst(self._agreements).objection):
            raise NotScreened(reason)

    def rooms(self, limits: Limits) -> dict[str, Floats]:
        """By limit, each day's least room."""
        days = [
            least_room(checks(limits, self.study.feeder, day.name), run)
            for day, run in zip(self.study.days, self.runs, strict=True)
        ]
        return {limit: np.array([day[limit] for day in days]) for limit in days[0]}

    def too_near(self, rooms: dict[str, Floats]) -> set[int]:
        """The days whose verdict the disagreement could turn."""
        near = (np.abs(room) <= _CAUTION * self._gaps[limit] for limit, room in rooms.items())
        return {day for days in near for day in np.flatnonzero(days).tolist()}

    def describe(self) -> dict[str, Any]:
        """For `year_check` in the summary."""
        worst = agreement.worst(self._agreements)
        disagreement = {
            "loss": worst.loss_error,
            "voltage_pu": max(self._gaps["v_min_pu"], self._gaps["v_max_pu"]),
            "taps_agree": worst.taps_agree,
            "by_limit": dict(self._gaps),
        }
        counts = {"days_confirmed": len(self.confirmed), "days_in_doubt": len(self.in_doubt)}
        return {**counts, "disagreement": disagreement}


def _solve_again(study: Study, asked: tuple[Day, Plan, BatteryRun, CircuitState | None]) -> DayRun:
    day, plan, record, start = asked
    run = solve_day(study, day, plan, record, Detail.FIGURES, start=start)
    return replace(run, voltage_summary_pu=None, generators=None)


class ScreenedReplay(Replay):
    """Raises `NotScreened` or `Unsupported` where the batch solver won't do."""

    def __init__(self, study: Study, pool: Pool, progress: Progress, forced: bool) -> None:
        self._forced = forced
        self._idle_days: dict[tuple[int, bool], ScreenedDays] = {}
        super().__init__(study, pool, progress, solver=Batch)

    def confirmed(self, screened: Solution) -> tuple[Solution, ScreenedDays]:
        """A solution as OpenDSS judges it, and the record of its last year."""
        years = []
        for year in (*screened.earlier, screened):
            units = replace(year.plan, measures=())
            days = ScreenedDays(year.study, units, year.days, self._pool, self._forced)
            self._judge(days)
            # Doing nothing earns nothing, so both cases get the days that were confirmed.
            without = tuple(days.runs) if year.days is year.without else year.without
            years.append(replace(year, days=tuple(days.runs), without=without))
        *earlier, last = (replace(y, limits=self.milestones.limits_on(y.study)) for y in years)
        return replace(last, earlier=tuple(earlier)), days

    def _solve_idle(self, case: str, study: Study) -> Runs:
        """The days that set a bound are confirmed, or else the one with the lowest voltage."""
        self._progress.stage(f"Screening the year's {case} case", len(study.days))
        solved = solve_days(Batch(Baseline(study, Limits(), (), ())), self._pool)
        runs = compact(study, self._progress.each(solved))
        days = ScreenedDays(study, Plan(), runs, self._pool, self._forced)
        self._idle_days[study.year, case == "renewables"] = days
        if runs[-1].failure:
            days.confirm([len(runs) - 1], Limits())
        elif case == "renewables":
            bounding = [key for key, setting in study.limits if setting == "no-worse"]
            any_bound: dict[str, Any] = dict.fromkeys(bounding, 1.0)  # The worst day is the same.
            bounds = Limits(**any_bound)
            rooms = days.rooms(bounds)
            days.confirm([rooms[key].argmin() for key in bounding or ["v_min_pu"]], bounds)
        refuse_failure(f"{case} case", days.runs[-1].failure)
        return tuple(days.runs)

    def _judge(self, days: ScreenedDays) -> None:
        """Confirm the worst days and a sample, then each that the disagreement leaves in doubt."""
        study, limits = days.study, partial(self.milestones.limits_on, days.study)
        if days.runs[-1].failure:
            return days.confirm([len(days.runs) - 1], limits())
        chosen = {*_worst(days, limits()), *_sample(study)}
        while chosen:
            days.confirm(chosen, limits())
            if days.runs[-1].failure:
                return
            self._firm_ratings(days)
            rooms = days.rooms(limits())
            chosen = days.in_doubt = days.too_near(rooms) - days.confirmed
            fails = any(room[list(days.confirmed)].min() < 0 for room in rooms.values())
            if fails and len(chosen) * len(study.feeder.points.names) > _SPARE_NODE_DAYS:
                return

    def _firm_ratings(self, days: ScreenedDays) -> None:
        """An overloaded element is held to a loading from the screen. Confirm those that count."""
        study, limits = self.study, self.milestones.limits
        rooms = days.rooms(self.milestones.limits_on(days.study))
        near = days.too_near({key: rooms[key] for key in limits.rated}) & days.confirmed
        near = {day for day in near if limits.already_over.get(study.days[day].name)}
        if not near:
            return
        first = 0 if study.growth else study.year
        renewables = study.limits.rating_against != "base" or not study.adds_to_base
        given = self._idle_days[first, renewables]
        given.confirm(near, limits)
        refuse_failure("case without a plan", given.runs[-1].failure)
        exact = {study.days[day].name: given.runs[day] for day in near}
        firm = replace(limits, settled=False).against(study.feeder.ratings, exact)
        self.milestones.limits = replace(firm, settled=limits.settled)


def _worst(days: ScreenedDays, limits: Limits) -> list[int]:
    worst = [int(room.argmin()) for room in days.rooms(limits).values() if room.min() < np.inf]
    if days.study.feeder.counts.keys() & PROTECTION:  # The screen follows only overcurrent.
        worst.append(int(np.argmax([run.grid_kw.max() for run in days.runs])))
        worst.append(int(np.argmin([run.grid_kw.min() for run in days.runs])))
        worst.append(int(np.argmax([run.line_loading.max() for run in days.runs])))
    return worst


def _sample(study: Study) -> list[int]:
    """Days spread evenly over the year."""
    count = int(np.clip(_SAMPLE_NODE_DAYS // len(study.feeder.points.names), *_SAMPLE_DAYS))
    return [int((number + 0.5) * len(study.days) / count) for number in range(count)]
