"""A study on the batch solver, with many plans or many days at once."""

from __future__ import annotations

import copy
import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from cosim.engine.batch.assembly import Assembly, SharedDay
from cosim.engine.batch.kernel.day import RANKING_TOLERANCE_PU
from cosim.engine.batch.solver import BatchSolver, BatchTables, Ending
from cosim.engine.batch.trials import LaneTrials
from cosim.engine.elements import bank_commands, tap_command
from cosim.engine.injections import UNIT_V_MAX_PU, UNIT_V_MIN_PU, Injection
from cosim.engine.network import DayStates, nominal_power_va, read_network
from cosim.engine.stepping.circuit import Circuit, open_circuit
from cosim.model.arrays import Bools, Complexes, Floats, Ints
from cosim.model.day_profiles import with_profiles, without_meters
from cosim.model.failure import NO_FAILURE, Failure
from cosim.model.feeder import Leg
from cosim.model.measured import SHARED
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, CircuitState, DayRun, Row
from cosim.model.study import Day, Study, as_forecast, planned_output_kw, without_generators
from cosim.simulation import loop
from cosim.simulation.baseline import Baseline, Trials
from cosim.simulation.dispatch import is_dispatched
from cosim.simulation.feedback import Settling
from cosim.simulation.generation import (
    all_generators,
    day_injections,
    generator_injections,
    planned_generators,
)
from cosim.simulation.loop import Detail

# Loss is what the sources give less what is drawn, so a step that doesn't balance shows in it.
_LOSS_FLOOR_KW, _LOSS_FLOOR_SHARE = 0.05, 1e-3
SINGLE_FROM_POINTS = 2000
"""On a smaller feeder, single precision would save less time than it takes to compile."""
_SINGLE_LOSS_ERROR = 2e-4
"""A fifth of what the check against OpenDSS allows, and here no step's error cancels another's."""
_KEPT_DAYS = 32
"""A search comes back to its days again and again, but a year's would fill the memory."""
_TAP_DIGITS = 10
_own_days: LRUCache[str, Complexes] = LRUCache(800)


def _fault(solved: BatchTables) -> tuple[Failure, int]:
    """Why a day has no result, and from which step; no reason if it has one."""
    if solved.failure:
        return solved.failure, solved.failed_at
    table = solved.table
    lowest_kw = -_LOSS_FLOOR_KW - _LOSS_FLOOR_SHARE * np.abs(table[Row.GRID_KW]).max()
    # Beyond their band of voltage, added units don't deliver what was set.
    for sound, reason in (
        (table[Row.V_MIN_PU] >= UNIT_V_MIN_PU, "the voltage collapsed"),
        (table[Row.V_MAX_PU] <= UNIT_V_MAX_PU, "the voltage ran away"),
        (table[Row.LOSS_KW] >= lowest_kw, "the power does not balance"),
    ):
        if not sound.all():
            return Failure(reason), int(sound.argmin())
    return NO_FAILURE, 0


Asked = tuple[int, Plan, DayRun | None]
"""The number of a day, a plan, and that plan's day before."""


class Lane(NamedTuple):
    """One plan on one of the study's days."""

    day: int
    plan: Plan
    batteries: BatteryRun
    start: Ending | None = None
    """The taps and capacitors that the day before left."""
    foreseen: bool = False
    """Whether the day goes as it is forecast, where it would really go otherwise."""
    settling: Settling | None = None
    """What fills in `batteries` as the day is solved."""

    @property
    def key(self) -> tuple[int, bool, bool]:
        """Equal for lanes that share all but their plans."""
        return self.day, self.start is not None, self.foreseen


class BatchStudy:
    """A study's network with its PV and wind. Any plan on any of its days can take a lane."""

    def __init__(
        self,
        study: Study,
        watched: Ints | None = None,
        loading: bool = False,
        by_element: bool = False,
        start: Callable[[int], CircuitState | None] = lambda _: None,
        single: bool = False,
    ) -> None:
        """`loading` reads the worst loadings, and `by_element` keeps each element's as well.

        `start` gives the state in which the circuit's own storage begins a day that is carried.
        `single` works in single precision, which can't give loadings.
        """
        self._study, self._start = study, start
        follows = [unit.profile for unit in all_generators(study, Plan()) if unit.kw]
        fixed = self._fixed(study.days[0])
        self._assembly = Assembly(study.model, fixed, watched, loading, follows, single)
        self._solver = BatchSolver(self._assembly, by_element)
        self._days: dict[tuple[int, bool, bool], tuple[SharedDay, Floats]] = {}

    def on(self, days: Sequence[Day]) -> BatchStudy:
        """The same network, with other days."""
        other = copy.copy(self)
        other._study, other._days = replace(self._study, days=tuple(days)), {}
        return other

    def solve(self, lanes: Sequence[Lane], detail: Detail = Detail.LIMITS) -> list[DayRun]:
        known = {key: self._shared(lane) for key, lane in {x.key: x for x in lanes}.items()}
        days = [known[lane.key][0] for lane in lanes]
        own = [self._own(lane, shared) for lane, shared in zip(lanes, days, strict=True)]
        answers = self._solver.solve(
            days,
            [units for units, _ in own],
            detail == Detail.VOLTAGES,
            [lane.start for lane in lanes],
            [numbers for _, numbers in own],
            detail >= Detail.FIGURES,
            [lane.settling for lane in lanes],
        )
        solved = zip(lanes, answers, strict=True)
        return [self._run(lane, tables, known[lane.key][1]) for lane, tables in solved]

    def trials(self, lane: Lane, detail: Detail) -> Trials:
        """For a dispatcher that has schedules solved before it chooses one."""
        day = self._study.days[lane.day]

        def solve(record: BatteryRun) -> tuple[DayRun, DayStates]:
            tried = lane._replace(batteries=record, foreseen=day.forecast is not day.profiles)
            shared, offered_kw = self._shared(tried)
            added, without = self._own(tried, shared)
            tables, states = self._solver.solve_with_states(
                shared, added, lane.start, without, detail >= Detail.FIGURES
            )
            return self._run(tried, tables, offered_kw), states

        return Trials(solve)

    def site_trials(
        self, lane: Lane, sites: Sequence[tuple[Leg, ...]], may_bind: Bools
    ) -> LaneTrials:
        """The lane's day, ready for one more unit at any of these sites."""
        shared, _ = self._shared(lane)
        return LaneTrials(self._solver, shared, *self._own(lane, shared), sites, may_bind)

    def at_edges(self) -> tuple[DayRun, DayRun]:
        """The first day with the controls at their low edge, and in reverse at their high edge."""
        lane = Lane(0, Plan(), BatteryRun.idle(0, self._study.steps))
        shared, offered_kw = self._shared(lane)
        low = self._run(lane, self._solver.at_edge(shared, high=False), offered_kw)
        return low, self._run(lane, self._solver.at_edge(shared, high=True), offered_kw[::-1])

    def _run(self, lane: Lane, solved: BatchTables, offered_kw: Floats) -> DayRun:
        study, day = self._study, self._day(lane)
        reason, step = _fault(solved)
        summary = None
        if solved.ranges_pu is not None:
            summary = (solved.ranges_pu * [[1], [1], [day.weight]]).astype(np.float32)
        _add_balance(solved.table, study, day, lane, offered_kw)
        return DayRun(
            solved.table,
            lane.batteries,
            solved.taps,
            None if solved.voltages_pu is None else solved.voltages_pu.astype(np.float32),
            summary,
            reason and loop.failure(study, day, step, reason),
            loading=solved.loading,
            ending=self._state(solved.ending) if study.carry_soc else None,
            lane_ending=solved.ending if study.carry_soc else None,
        )

    def _state(self, ending: Ending) -> CircuitState | None:
        """The commands that set OpenDSS's taps and capacitors as a lane left them."""
        (settings, taps, _), network = ending, self._assembly.network
        # Steps up and down again leave a tap with a trace of rounding.
        rounded = taps.round(_TAP_DIGITS).tolist()
        commands = [
            tap_command(*at, tap) for at, tap in zip(network.regulated, rounded, strict=False)
        ]
        for name, closed in zip(network.switched, settings[len(network.regulated) :], strict=True):
            commands += bank_commands(name, [int(closed)], bool(closed))
        return CircuitState(tuple(commands)) if commands else None

    def _own(self, lane: Lane, shared: SharedDay) -> tuple[list[Injection], list[int]]:
        """A plan's units, with the fixed ones that its schedule commands, and their numbers."""
        study, plan, orders = self._study, lane.plan, lane.batteries.generator_orders
        profiles = self._day(lane).profiles
        batteries = loop.battery_injections(study, plan, lane.batteries, bool(lane.settling))
        if orders is None:
            planned = generator_injections(study, profiles, planned_generators(study, plan))
            return planned + batteries, []
        units = day_injections(study, profiles, plan, orders)
        sized = [bool(unit.kw) for unit in study.generators]
        numbers = np.flatnonzero(orders.given[: len(sized)][sized]).tolist()
        return [units[n] for n in numbers] + units[len(shared.fixed) :] + batteries, numbers

    def _day(self, lane: Lane) -> Day:
        day = self._study.days[lane.day]
        return as_forecast(day) if lane.foreseen else day

    def _fixed(self, day: Day) -> list[Injection]:
        return generator_injections(self._study, day.profiles, all_generators(self._study, Plan()))

    def _shared(self, lane: Lane) -> tuple[SharedDay, Floats]:
        """What all plans share on a day, and the kW that all but the plan's generators offer."""
        if lane.key in self._days:
            return self._days[lane.key]
        study, day = self._study, self._day(lane)
        drawn_va = np.zeros((0, study.steps), dtype=complex)
        if self._assembly.producers:
            free = replace(without_generators(study), model=self._assembly.uncontrolled_model)
            drawn_va = _own_power_va(free, day, self._start(lane.day) if lane.start else None)
        shared = self._assembly.profiles(day.profiles, fixed := self._fixed(day), drawn_va)
        own_kw = -drawn_va.real.sum(axis=0) / 1000
        found = shared, sum((unit.scale * unit.kw for unit in fixed), own_kw)
        if len(self._days) >= _KEPT_DAYS:
            self._days.popitem()
        self._days[lane.key] = found
        return found


def _own_power_va(study: Study, day: Day, start: CircuitState | None) -> Complexes:
    """What the circuit's own generators try to draw, by generator and step.

    No network changes that, so one day in OpenDSS gives it for every design, with the generators'
    efficiency curves, cut-outs and kVA limits.
    """
    digest = hashlib.sha256(repr((study.model.fingerprint, start and start.commands)).encode())
    if head := study.measured.head:  # Then one day serves for every round of the loads' fit.
        factors = np.tile(day.profiles[SHARED].clip(0, 1), (2, 1))
        day = replace(day, profiles=with_profiles(day.profiles, head.scaled(day.profiles, factors)))
    for values in without_meters(day.profiles).values():
        digest.update(values.tobytes())
    if (key := digest.hexdigest()) not in _own_days:
        with open_circuit(study.model) as opened:
            network = read_network(opened)
        count = len({port.element for port in network.producers})
        drawn_va = np.zeros((count, study.steps), dtype=complex)

        def record(circuit: Circuit, step: int, _: Floats) -> None:
            drawn_va[:, step] = nominal_power_va(circuit, network)

        loop.solve_day(study, day, Plan(), observe=record, start=start)
        _own_days[key] = drawn_va
    return _own_days[key]


def _add_balance(table: Floats, study: Study, day: Day, lane: Lane, shared_kw: Floats) -> None:
    """Generators and batteries deliver what they were set to, and the loads take the rest."""
    offered_kw = shared_kw + planned_output_kw(lane.plan, day.profiles, study.steps)
    table[Row.GENERATION_KW] = offered_kw - table[Row.CURTAILED_KW]
    table[Row.BATTERY_KW] = lane.batteries.kw.sum(axis=0)
    supplied_kw = table[[Row.SOURCE_KW, Row.GENERATION_KW, Row.BATTERY_KW]].sum(axis=0)
    table[Row.LOAD_KW] = supplied_kw - table[Row.LOSS_KW]


def _as_good_as_double(fast: DayRun, exact: DayRun) -> bool:
    """Rounding can ruin a network that is barely earthed, and hide a very small loss."""
    gap = np.abs(fast.table - exact.table)
    return bool(
        not fast.failure
        and gap[[Row.V_MIN_PU, Row.V_MAX_PU]].max() <= RANKING_TOLERANCE_PU
        and gap[Row.LOSS_KW].sum() <= _SINGLE_LOSS_ERROR * exact.loss_kw.sum()
    )


class BatchDays:
    """A search's candidates on the study's days, each under its dispatcher."""

    def __init__(
        self, baseline: Baseline, watched: Ints | None = None, detail: Detail = Detail.LIMITS
    ) -> None:
        self._baseline, self._study, self._detail = baseline, baseline.study, detail
        full = detail >= Detail.FIGURES
        loading = full or self._study.limits.on_loading
        by_element = full or bool(baseline.limits.rated)
        build = partial(BatchStudy, self._study, watched, loading, by_element, baseline.start)
        self.single = not loading and len(self._study.feeder.points.names) >= SINGLE_FROM_POINTS
        """Whether it works in single precision."""
        self._batch = build(single=self.single)
        if self.single and not _as_good_as_double(
            self.solve_day(0, [Plan()])[0], baseline.without[0]
        ):
            self.single, self._batch = False, build()

    def solve(self, plans: Sequence[Plan]) -> list[list[DayRun]]:
        """Each plan's days."""
        if not self._study.in_sequence:
            # No day waits for another, so the lanes that one leaves free go to the next.
            pairs = itertools.product(range(len(self._study.days)), plans)
            every = self._solve([(day, plan, None) for day, plan in pairs], self._detail)
            return [every[number :: len(plans)] for number in range(len(plans))]
        days: list[list[DayRun]] = []
        for index in range(len(self._study.days)):
            last: Sequence[DayRun | None] = days[-1] if days else [None] * len(plans)
            asked = [(index, plan, before) for plan, before in zip(plans, last, strict=True)]
            days.append(self._solve(asked, self._detail))
        return [list(runs) for runs in zip(*days, strict=True)]

    def solve_day(self, index: int, plans: Sequence[Plan], voltages: bool = False) -> list[DayRun]:
        """One day, from the circuit as it was built."""
        detail = Detail.VOLTAGES if voltages else Detail.LIMITS
        return self._solve([(index, plan, None) for plan in plans], detail)

    def _solve(self, asked: Sequence[Asked], detail: Detail) -> list[DayRun]:
        return dispatch_and_solve(self._batch, self._baseline, asked, detail)


def dispatch_and_solve(
    batch: BatchStudy, baseline: Baseline, asked: Sequence[Asked], detail: Detail
) -> list[DayRun]:
    """Each day in a lane, under its plan's dispatcher."""
    study, lanes, runs = baseline.study, dict[int, Lane](), dict[int, DayRun]()
    for number, (index, plan, before) in enumerate(asked):
        start, day = before.lane_ending if before else None, study.days[index]
        lanes[number] = lane = Lane(index, plan, BatteryRun.idle(0, study.steps), start)
        if is_dispatched(study, plan):
            trials = batch.trials(lane, detail)
            record = baseline.controller(index, plan, before, trials).begin()
            if not isinstance(record, BatteryRun):
                assert record.feedback, "a dispatcher that reads a State runs in OpenDSS"
                settling = Settling(record, record.feedback)
                lanes[number] = lane._replace(batteries=record.record, settling=settling)
                continue
            lanes[number] = lane._replace(batteries=record)
            may_reuse = day.forecast is day.profiles and detail != Detail.VOLTAGES
            if may_reuse and (known := trials.find(record)):
                runs[number] = known
                del lanes[number]
    runs.update(zip(lanes, batch.solve(list(lanes.values()), detail), strict=True))
    return [
        baseline.metered(index, plan, runs[number], before)
        for number, (index, plan, before) in enumerate(asked)
    ]
