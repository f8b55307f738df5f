"""The order in which a case's days are solved. It changes the time taken, and not the days.

A day begins with the taps, the charge and the billed peaks that the day before it left. So that
lanes and workers are kept busy all the same, stretches of days are solved ahead from a guess at how
each begins. Any day that turns out to have begun wrongly is then solved again.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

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

_Ahead = list[tuple[DayRun | None, DayRun | None]]
"""For each day in order: the day that it was taken to follow, and its run if it was reached."""


def solve_days(solver: Solver, pool: Pool) -> Iterator[DayRun]:
    """The days in order, up to the first that fails."""
    parcel, before = Parcel(solver, solver.study.sources), None
    stretches, lanes = _stretches(solver), solver.lanes
    tasks = [stretches[first : first + lanes] for first in range(0, len(stretches), lanes)]
    ahead = itertools.chain.from_iterable(pool.map(_solve_ahead, parcel, tasks))
    for index in range(len(solver.study.days)):
        # An unbroken run stays in this process, since each worker would have to catch up.
        unbroken = before and before.ending and before.ending.history
        guess, run = (None, None) if unbroken else next(ahead, (None, None))
        if run is None or not _begin_alike(solver, index, guess, before):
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
        firsts = np.linspace(0, count, _TASKS_IN_LANES * solver.lanes, False, dtype=int).tolist()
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
    """Stretches that follow each other, side by side."""
    days = range(stretches[0].start, stretches[-1].stop)
    guesses: dict[int, DayRun | None] = {}
    runs: dict[int, DayRun] = {}

    def before(day: int) -> DayRun | None:
        return _passed_on(solver, runs[day - 1]) if day - 1 in runs else _guess(solver, day)

    def solve(some: Iterable[int]) -> bool:
        asked = [(day, before(day)) for day in some]
        guesses.update(asked)
        solved = solver.solve(asked)
        runs.update((day, run) for (day, _), run in zip(asked, solved, strict=True))
        # After a failure no day counts, and a memory that can't be read can't be guessed.
        return not any(run.failure or (run.ending and run.ending.history) for run in solved)

    longest = max(map(len, stretches))
    if all(solve(own[n] for own in stretches if n < len(own)) for n in range(longest)):
        for _ in range(longest):
            stale = [d for d in days[1:] if not _begin_alike(solver, d, guesses[d], before(d))]
            if not (stale and solve(stale)):
                break
    return [(guesses.get(day), runs.get(day)) for day in days]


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


def _begin_alike(solver: Solver, day: int, guess: DayRun | None, before: DayRun | None) -> bool:
    one, other = (run.ending if run else None for run in (guess, before))
    if (one and one.history) or (other and other.history) or one != other:
        return False
    if not (guess and before):
        return True
    soc_gap = np.abs(guess.batteries.soc[:, -1] - before.batteries.soc[:, -1])
    if solver.study.carry_soc and soc_gap.max(initial=0.0) > _SAME_SOC:
        return False
    billed = _earlier_in_month(solver.study.days, day) if before.metered_kw else 0
    return all(np.array_equal(guess.metered_kw[~n], before.metered_kw[~n]) for n in range(billed))
