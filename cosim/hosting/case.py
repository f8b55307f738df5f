"""The hours of one case of the map, without the plan or with it, on either solver."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosim.engine.stepping.circuit import open_circuit
from cosim.engine.stepping.trials import CircuitTrials
from cosim.hosting.margins import DayLimits, Worst
from cosim.hosting.search import Capacities, Search, Span
from cosim.model.arrays import Bools, Floats
from cosim.model.feeder import towards_source
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.runs import DayRun
from cosim.model.study import Study
from cosim.model.trial import Trier
from cosim.simulation.generation import day_injections
from cosim.simulation.loop import battery_injections
from cosim.simulation.solution import Solution
from cosim.workers.engine_tasks import unmodelled_by_batch
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress

if TYPE_CHECKING:
    from cosim.simulation.batch import BatchStudy

SIGNS = np.array([1.0, -1.0])
"""Of generation and of load. Capacities have an axis in this order."""
_SITES_IN_LANES, _SITES_IN_OPENDSS = 1024, 4
"""To a task. It is not the number of workers, which must change no result."""


class Hour(NamedTuple):
    day: int
    step: int
    site: int


@dataclass(eq=False)
class Case:
    """It is sent to the workers whole."""

    study: Study
    """With any measures built."""
    plan: Plan
    runs: Sequence[DayRun]
    """The days without a new unit, which hold what the batteries did."""
    limits: Limits
    worst: Worst
    sites: Sequence[str]

    @classmethod
    def of(cls, solution: Solution, without: Solution, sites: Sequence[str]) -> Case:
        """What a plan breaks itself is no excuse, so the feeder `without` it bounds the worst."""
        study = replace(solution.study, series={}, day_series=(), past=None)
        runs = [replace(run, generators=None) for run in solution.days]
        index = without.study.feeder.ratings.index
        numbers = np.array([index.get(one.name, -1) for one in study.feeder.ratings.elements], int)
        worst = Worst.of(solution).within(Worst.of(without), numbers)
        return cls(study, replace(solution.plan, measures=()), runs, solution.limits, worst, sites)

    def in_lanes(self, day: int, sites: range) -> Capacities:
        """Each array is steps × sites × `SIGNS`."""
        limits = self._limits(day)
        return _by_step(self._searched(self._lane_steps(day, sites, limits), limits, len(sites)))

    def solves_in_lanes(self, day: int) -> bool:
        """With no new unit. An hour that doesn't would seem to have no room at any bus."""
        steps = self._lane_steps(day, range(1), self._limits(day))
        return all(try_kw(np.zeros(1, int), np.zeros(1)).is_solved.all() for try_kw in steps)

    def in_opendss(self, day: int, sites: range) -> Capacities:
        """As `in_lanes`."""
        found = [_by_step(self._searched(self._steps(day, s), self._limits(day), 1)) for s in sites]
        return Capacities(*(np.concatenate(own, axis=1) for own in zip(*found, strict=True)))

    def confirmed(self, hour: Hour, guess_kw: Floats) -> Floats:
        """What OpenDSS finds in one hour, when it starts from the map's figures."""
        for step, try_kw in enumerate(self._steps(hour.day, hour.site)):
            if step == hour.step:
                search = Search(try_kw, self._limits(hour.day), np.zeros(2, int), SIGNS, self._span)
                return search.run(guess_kw).kw
        raise ValueError(f"there is no step {hour.step}")

    def _searched(
        self, steps: Iterable[Trier], limits: DayLimits, sites: int
    ) -> Iterator[Capacities]:
        """Each step starts from what the step before it found."""
        numbers, signs = np.tile(np.arange(sites), len(SIGNS)), SIGNS.repeat(sites)
        guess_kw = np.full(len(numbers), self._span.first_kw)
        for try_kw in steps:
            search = Search(try_kw, limits, numbers, signs, self._span)
            yield (found := search.run(guess_kw))
            guess_kw = found.kw

    def _lane_steps(self, day: int, sites: range, limits: DayLimits) -> Iterator[Trier]:
        from cosim.simulation.batch import Lane  # numba is slow to import

        run = self.runs[day]
        assert run.loading
        may_bind = limits.narrow(self._is_on_a_path, run.loading.peak)
        legs = [self.study.feeder.legs(self.sites[site]) for site in sites]
        return self._batch.site_trials(Lane(day, self.plan, run.batteries), legs, may_bind).steps()

    def _steps(self, day: int, site: int) -> Iterator[Trier]:
        study, record = self.study, self.runs[day].batteries
        profiles = study.days[day].profiles
        units = day_injections(study, profiles, self.plan, record.generator_orders)
        units += battery_injections(study, self.plan, record)
        with open_circuit(study.model) as circuit:
            yield from CircuitTrials(
                circuit, profiles, units, study.feeder.legs(self.sites[site])
            ).steps()

    def _limits(self, day: int) -> DayLimits:
        change_pu = self.study.hosting.voltage_change_pu
        return DayLimits(self.study.feeder, self.limits, self.worst, day, change_pu)

    @cached_property
    def _span(self) -> Span:
        return Span.of(sum(abs(load.kw) for load in self.study.feeder.loads))

    @cached_property
    def _batch(self) -> BatchStudy:
        from cosim.simulation.batch import BatchStudy

        return BatchStudy(self.study, loading=True)

    @cached_property
    def _is_on_a_path(self) -> Bools:
        """The rated elements that a unit's own current may pass. In a mesh that is any of them."""
        feeder = self.study.feeder
        upstream = {bus for s in self.sites for bus in towards_source(feeder, feeder.bus(s).name)}
        is_meshed = len({frozenset(edge) for edge in feeder.edges}) >= len(feeder.buses)
        names = ({bus.partition(".")[0] for bus in one.buses} for one in feeder.ratings.elements)
        return np.array([is_meshed or own <= upstream for own in names], dtype=bool)


def _by_step(steps: Iterable[Capacities]) -> Capacities:
    arrays = [np.array(own) for own in zip(*steps, strict=True)]
    return Capacities(*(own.reshape(len(own), len(SIGNS), -1).swapaxes(1, 2) for own in arrays))


def objection_to_lanes(parcel: Parcel[Case], pool: Pool) -> str:
    """Why the batch solver can't make this map; empty if it can."""
    model, days = parcel.content.study.model, parcel.content.study.days
    if reason := unmodelled_by_batch(model, pool):
        return f"doesn't model {reason}"
    solved = list(pool.map(Case.solves_in_lanes, parcel, range(len(days))))
    if all(solved):
        return ""
    return f'fails on the day "{days[solved.index(False)].name}", which OpenDSS solves'


def solve_case(
    parcel: Parcel[Case], on_batch: bool, pool: Pool, progress: Progress, label: str
) -> Capacities:
    """Each array is days × steps × sites × `SIGNS`."""
    count, days = len(parcel.content.sites), range(len(parcel.content.study.days))
    size = _SITES_IN_LANES if on_batch else _SITES_IN_OPENDSS
    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    tasks = [(day, sites) for day in days for sites in groups]
    progress.stage(label, len(tasks))
    parts = list(progress.each(pool.map(_in_lanes if on_batch else _in_opendss, parcel, tasks)))
    by_day = (zip(*parts[day * len(groups) : (day + 1) * len(groups)], strict=True) for day in days)
    joined = ([np.concatenate(own, axis=1) for own in day] for day in by_day)
    return Capacities(*map(np.array, zip(*joined, strict=True)))


def _in_lanes(case: Case, task: tuple[int, range]) -> Capacities:
    return case.in_lanes(*task)


def _in_opendss(case: Case, task: tuple[int, range]) -> Capacities:
    return case.in_opendss(*task)
