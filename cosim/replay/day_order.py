"""The order in which a case's days are solved. It changes the time taken, and not the days.

A day begins with the taps, the charge and the billed peaks that the day before it left. So that
lanes and workers are kept busy all the same, stretches of days are solved ahead from a guess at how
each begins. Any day that turns out to have begun wrongly is then solved again.

There is one exception. A feedback controller and the regulators can answer each other so that two
starts never come to the same taps. The batch solver then goes on from the guessed taps.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.model.runs import BatteryRun, DayRun
from cosim.model.study import Day
from cosim.replay.solvers import Asked, Solver
from cosim.simulation.loop import Detail
from cosim.workers.pool import Parcel, Pool

LONG_FROM_DAYS = 32
"""Fewer days gain too little from a guess, or from a solver that OpenDSS has to confirm."""
_TASKS_IN_LANES = 2
"""Not the number of workers, which must change no result."""
_SAME_SOC = 1e-6
"""An LP returns a battery to its first charge only to within its own tolerance."""
_CARRYING = frozenset({"regcontrol", "capcontrol"})

_PATIENCE_DAYS = 3
"""Taps that still differ after so many days are left to differ, where the solver allows that."""

_Solved = list[tuple[DayRun | None, DayRun]]
"""A day's runs, each with the day that it was taken to follow."""
_Ahead = list[_Solved]


class _Front(NamedTuple):
    """The next day of a stretch."""

    day: int
    before: DayRun | None
    again: int = 0
    """How many days before it the stretch has solved that another had solved already."""


def solve_days(solver: Solver, pool: Pool) -> Iterator[DayRun]:
    """The days in order, up to the first that fails."""
    parcel, before = Parcel(solver, solver.study.sources), None
    stretches, lanes = _stretches(solver), solver.lanes
    tasks = [stretches[first : first + lanes] for first in range(0, len(stretches), lanes)]
    ahead = itertools.chain.from_iterable(pool.map(_solve_ahead, parcel, tasks))
    for index in range(len(solver.study.days)):
        # An unbroken run stays in this process, since each worker would have to catch up.
        unbroken = before and before.ending and before.ending.history
        run = None if unbroken else _begun_so(solver, next(ahead, []), index, before)
        if run is None:
            (run,) = next((Pool(0) if unbroken else pool).map(_solve, parcel, [[(index, before)]]))
        elif before and run.metered_kw:
            run = replace(run, metered_kw=(*before.metered_kw, run.metered_kw[-1]))
        yield run
        if run.failure:
            return
        before = _passed_on(solver, run)


def solve_apart(solver: Solver, pool: Pool, asked: Sequence[Asked]) -> list[DayRun]:
    """Days whose starts are known already."""
    lanes = solver.lanes
    tasks = (asked[first : first + lanes] for first in range(0, len(asked), lanes))
    solved = pool.map(_solve, Parcel(solver, solver.study.sources), tasks)
    return list(itertools.chain.from_iterable(solved))


def _stretches(solver: Solver) -> list[range]:
    """Those to solve ahead. With none, the days are solved in order."""
    study, count = solver.study, len(solver.study.days)
    billed = bool(solver.plan.batteries and study.tariff and study.tariff.demand)
    moving = study.model.controls and not _CARRYING.isdisjoint(study.feeder.counts)
    carried = study.carry_soc and (solver.plan.batteries or moving)
    if not (billed or carried or solver.lanes > 1):
        return [range(day, day + 1) for day in range(count)]
    ratchet = billed and study.tariff and study.tariff.ratchet
    # A month of every voltage would be too much to hold.
    if count < LONG_FROM_DAYS or ratchet or solver.detail == Detail.VOLTAGES:
        return []
    if billed or solver.lanes == 1:  # A month's bill doesn't depend on the month before.
        firsts = [day for day in range(count) if not _earlier_in_month(study.days, day)]
    else:
        # Each joint between two tasks could restart the taps.
        tasks = 1 if moving and solver.may_restart_taps else _TASKS_IN_LANES
        firsts = np.linspace(0, count, tasks * solver.lanes, False, dtype=int).tolist()
    return list(itertools.starmap(range, itertools.pairwise([*firsts, count])))


def _earlier_in_month(days: Sequence[Day], index: int) -> int:
    """How many days just before this one are on the same bill. Days without a date all are."""

    def month(day: Day) -> tuple[int, int] | None:
        return (day.date.year, day.date.month) if day.date and not day.stands_for else None

    earlier = (month(day) == month(days[index]) for day in reversed(days[:index]))
    return sum(1 for _ in itertools.takewhile(bool, earlier))


def _solve(solver: Solver, asked: Sequence[Asked]) -> list[DayRun]:
    return solver.solve(asked)


def _solve_ahead(solver: Solver, stretches: Sequence[range]) -> _Ahead:
    """Stretches side by side. Each goes on until it meets a day that was solved from its start."""
    days = range(stretches[0].start, stretches[-1].stop)
    solved: dict[int, _Solved] = {day: [] for day in days}
    fronts = [_Front(own.start, _guess(solver, own.start)) for own in stretches]
    while fronts:
        runs = solver.solve([(front.day, front.before) for front in fronts])
        for front, run in zip(fronts, runs, strict=True):
            solved[front.day].append((front.before, run))
        # After a failure no day counts, and a memory that can't be read can't be guessed.
        if any(run.failure or (run.ending and run.ending.history) for run in runs):
            break
        following = (
            _Front(day + 1, _passed_on(solver, run), again + (len(solved[day]) > 1))
            for (day, _, again), run in zip(fronts, runs, strict=True)
        )
        fronts = [f for f in following if f.day in days and not _is_met(solver, solved[f.day], f)]
    return list(solved.values())


def _is_met(solver: Solver, solved: _Solved, front: _Front) -> bool:
    run = _begun_so(solver, solved, front.day, front.before)
    is_billed = bool(front.before and front.before.metered_kw)  # Going on would take a month.
    return bool(run and (not run.restart or is_billed or front.again >= _PATIENCE_DAYS))


def _begun_so(solver: Solver, solved: _Solved, day: int, before: DayRun | None) -> DayRun | None:
    """The run that follows `before`; or else, where that may do, one that began on other taps."""
    alike = [(guess, run) for guess, run in solved if _carry_alike(solver, day, guess, before)]
    for guess, run in alike:
        one, other = (own.ending if own else None for own in (guess, before))
        if not ((one and one.history) or (other and other.history)) and one == other:
            return run
    if solver.may_restart_taps:
        restarts = (replace(run, restart=guess.ending) for guess, run in alike if guess)
        return next(restarts, None)
    return None


def _passed_on(solver: Solver, run: DayRun) -> DayRun | None:
    """A day without what the next has no use for."""
    if not solver.study.in_sequence:
        return None
    return replace(
        run, voltages_pu=None, voltage_summary_pu=None, loading=None, generators=None, moves=()
    )


def _guess(solver: Solver, day: int) -> DayRun | None:
    """The day before, had the batteries ended it as they first began and changed nothing else."""
    if not (day and solver.dispatched and solver.study.in_sequence):
        return None
    batteries = BatteryRun.idle(len(solver.plan.batteries), solver.study.steps)
    batteries.soc[:, -1] = [battery.soc_initial for battery in solver.plan.batteries]
    earlier, tariff = solver.baseline.without[:day], solver.study.tariff
    metered_kw = tuple(run.grid_kw for run in earlier) if tariff and tariff.demand else ()
    return _passed_on(solver, replace(earlier[-1], batteries=batteries, metered_kw=metered_kw))


def _carry_alike(solver: Solver, day: int, guess: DayRun | None, before: DayRun | None) -> bool:
    """Whether two days leave the same charge and the same billed peaks."""
    if not (guess and before):
        return True
    soc_gap = np.abs(guess.batteries.soc[:, -1] - before.batteries.soc[:, -1])
    if solver.study.carry_soc and soc_gap.max(initial=0.0) > _SAME_SOC:
        return False
    billed = _earlier_in_month(solver.study.days, day) if before.metered_kw else 0
    pairs = zip(reversed(guess.metered_kw), reversed(before.metered_kw), strict=False)
    return all(a is b or np.array_equal(a, b) for a, b in itertools.islice(pairs, billed))
