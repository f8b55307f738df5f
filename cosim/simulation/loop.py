"""The controller loop: one case, through one day, in OpenDSS."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from cosim.engine.elements import DEAD_PU, PROTECTION
from cosim.engine.injections import Injection
from cosim.engine.session import LOCK, aside
from cosim.engine.stepping.circuit import Circuit, open_circuit
from cosim.engine.stepping.diagnosis import of_lost_supply, opened_by_protection
from cosim.engine.stepping.gauges import read_voltages
from cosim.errors import StrategyError
from cosim.model.arrays import Floats, Ints
from cosim.model.failure import NO_FAILURE, Failure
from cosim.model.loading import DayLoading
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, CircuitState, DayRun, Row, clock
from cosim.model.setpoints import Setpoints
from cosim.model.study import Day, Study, loads_kw
from cosim.simulation.dispatch import Controller, Steering
from cosim.simulation.equipment_day import EquipmentDay
from cosim.simulation.feedback import Settling
from cosim.simulation.generator_day import GeneratorDay
from cosim.simulation.lazy_state import LazyState, Readers
from cosim.simulation.strategy import State
from cosim.words import some

# Delivered power may differ from what was asked by this share before it is worth a word.
_SERVED_MARGIN = 0.02
# A smaller demand is rounding, and can't be served short.
_LEAST_DEMAND_KW = 1e-6


class Detail(IntEnum):
    """How much to read at each step; on a large feeder reading costs as much as solving."""

    LIMITS = 0
    """What the scenario's limits and the economics need."""
    FIGURES = 1
    """Also loading, the energy balance and each point's range of voltage."""
    VOLTAGES = 2
    """Also every voltage at every step."""


def failure(study: Study, day: Day, step: int, reason: Failure) -> Failure:
    return reason.at(day.name, step, clock(step, study.step_minutes))


def battery_injections(
    study: Study, plan: Plan, batteries: BatteryRun, steered: bool = False
) -> list[Injection]:
    return [
        Injection(study.feeder.legs(battery.bus), 1.0, kw, kvar, steered=steered)
        for battery, kw, kvar in zip(plan.batteries, batteries.kw, batteries.kvar, strict=True)
    ]


def solve_day(
    study: Study,
    day: Day,
    plan: Plan,
    batteries: BatteryRun | Controller | None = None,
    detail: Detail = Detail.LIMITS,
    watched: Ints | None = None,
    observe: Callable[[Circuit, int, Floats], None] | None = None,
    start: CircuitState | None = None,
) -> DayRun:
    """Step through a day. `observe` sees the circuit, the step and the voltages once solved.

    `start` is the `ending` of the day before, when the days are consecutive.
    """
    with LOCK:
        loop = DayLoop(study, day, plan, batteries, detail, watched, start)
        loop.start()
        while not loop.done:
            if isinstance(batteries, Controller) and not batteries.feedback:
                loop.step(batteries.ask(loop.state()))
            else:
                loop.step()
            if observe and not loop.failure:
                observe(loop.circuit, loop.solved - 1, loop.v_pu)
        return loop.finish()


def sample_day(
    study: Study,
    day: Day,
    plan: Plan,
    batteries: BatteryRun | None,
    steps: Sequence[int],
    idle_taps: Floats,
) -> DayRun:
    """Solve only some steps, in rising order. Each of the others repeats the nearest of them.

    Over the steps left out, the regulators move as in `idle_taps`, which is from a whole day.
    """
    with LOCK:
        loop = DayLoop(study, day, plan, batteries, Detail.FIGURES)
        loop.start()
        for step in steps:
            if not loop.failure:
                loop.skip_to(step, idle_taps)
                loop.step()
        return loop.finish_sampled(steps)


class DayLoop:
    """One day: `start`, then `step` until `done`, then `finish`.

    The caller holds the engine's lock in each call, and lets nothing else use the engine between.
    """

    circuit: Circuit
    v_pu: Floats
    """The voltages of the last solved step."""

    def __init__(
        self,
        study: Study,
        day: Day,
        plan: Plan,
        batteries: BatteryRun | Steering | None = None,
        detail: Detail = Detail.LIMITS,
        watched: Ints | None = None,
        start: CircuitState | None = None,
    ) -> None:
        self._study, self._day, self._plan = study, day, plan
        self._detail, self._watched, self._start = detail, watched, start
        self.steering = batteries if isinstance(batteries, Steering) else None
        self._settling = None
        if isinstance(batteries, Controller) and batteries.feedback:
            self.steering, self._settling = None, Settling(batteries, batteries.feedback)
        record = batteries.record if isinstance(batteries, Steering) else batteries
        self._record = record or BatteryRun.idle(len(plan.batteries), study.steps)
        self._generators = GeneratorDay(study, day, plan, self._record.generator_orders)
        self._equipment = EquipmentDay(study.steps)
        stored = battery_injections(study, plan, self._record, isinstance(batteries, Steering))
        self._units = self._generators.injections + stored
        self._first_battery = len(self._units) - len(plan.batteries)

        steps, feeder = study.steps, study.feeder
        self._full = detail >= Detail.FIGURES
        self._loading = self._full or study.limits.on_loading
        self._table = np.zeros((steps, len(Row)))
        self._loadings = np.zeros((steps, len(feeder.ratings.elements) * self._loading))
        self._voltages = np.zeros((steps * self._full, len(feeder.points.names)), dtype=np.float32)
        self._served_kw = np.zeros((steps * self._full, len(feeder.loads)))
        self.solved = 0
        """How many steps are solved, which is also the number of the next."""
        self.failure = NO_FAILURE

    @property
    def done(self) -> bool:
        return bool(self.failure) or self.solved == self._study.steps

    def start(self) -> None:
        """Bring the circuit to midnight."""
        with open_circuit(self._study.model) as circuit:
            self.circuit = circuit
        self._taps = np.zeros((self._study.steps + 1, len(circuit.gauges.regulators)))
        if self.steering:
            if reason := self._try_idle():
                return self._fail(reason)
            self._readers = self._state_readers(self.steering)
        circuit.start_day(self._day.profiles, self._units, self._start)
        self._taps[0] = circuit.gauges.taps()
        first = self._first_battery
        self._slots = circuit.slots_of(slice(first)), circuit.slots_of(slice(first, None))

    def state(self) -> State:
        """What a controller measures as the next step begins."""
        return LazyState.at(self.solved, self.v_pu, self._readers, self._generators.names)

    def step(self, asked: Setpoints | None = None) -> None:
        """Solve the next step. Setpoints that can't be used raise an error and change nothing."""
        if self.steering:
            self._apply(self.steering, asked)
        if reason := self._settle() or self.circuit.solve_step() or self._read():
            return self._fail(reason)
        self.solved += 1

    def skip_to(self, step: int, idle_taps: Floats) -> None:
        """Leave out the steps before this one, as `sample_day` describes."""
        if step == self.solved:
            return
        gauges, known = self.circuit.gauges, idle_taps.shape[1]
        if 0 < known <= len(gauges.regulators):  # Those that a plan adds come last.
            taps = gauges.taps()
            offset = taps[:known] - idle_taps[self.solved - 1] if self.solved else 0.0
            taps[:known] = idle_taps[step - 1] + offset
            gauges.set_taps(taps)
        self.circuit.skip(step - self.solved)
        self.solved = step

    def finish_sampled(self, steps: Sequence[int]) -> DayRun:
        """As `finish`, after solving only these steps."""
        gaps = np.abs(np.subtract.outer(np.arange(self._study.steps), steps))
        nearest = np.array(steps)[gaps.argmin(axis=1)]
        table, taps = self._table[nearest].T, self._taps[1:][nearest]
        if self.failure:
            return DayRun(table, self._record, taps, failure=self.failure)
        return DayRun(
            table,
            self._record,
            taps,
            voltage_summary_pu=self._voltage_summary(self._voltages[nearest]),
            loading=DayLoading.of(self._loadings[nearest]),
        )

    def _voltage_summary(self, voltages: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.array([voltages.min(0), voltages.max(0), self._day.weight * voltages.mean(0)])

    def finish(self) -> DayRun:
        """The record of the day, which may be that of its failure."""
        table, taps, voltages = self._table, self._taps, self._voltages
        if self.failure:
            return DayRun(table.T, self._record, taps[1:], failure=self.failure)
        moves = abs(np.diff(taps, axis=0)) / self.circuit.gauges.tap_steps
        table[:, Row.TAP_OPERATIONS] = np.rint(moves).sum(1) + self._equipment.tap_operations
        model = self._study.model
        is_protected = model.controls and not model.feeder.counts.keys().isdisjoint(PROTECTION)
        run = DayRun(
            np.ascontiguousarray(table.T),
            self._record,
            taps[1:],
            loading=DayLoading.of(self._loadings) if self._loading else None,
            ending=self.circuit.ending() if self._study.carry_soc else None,
            tripped=tuple(opened_by_protection(self.circuit.dss)) if is_protected else (),
        )
        if not self._full:
            return run
        metered = list(self._study.measured.metered)
        return replace(
            run,
            voltages_pu=voltages if self._detail == Detail.VOLTAGES else None,
            voltage_summary_pu=self._voltage_summary(voltages),
            generators=self._generators.finish(),
            moves=tuple(self._equipment.moves),
            load_on_meters_kw=self._served_kw[:, metered].sum(axis=1) if metered else None,
            warnings=(
                *unserved_warnings(self._study, self._day, self._served_kw),
                *self._equipment.warnings(),
            ),
        )

    def _state_readers(self, steering: Steering) -> Readers:
        table, trial = self._table, self._table[0].copy()

        def last(row: Row) -> Callable[[int, Floats], float]:
            return lambda step, _: float((table[step - 1] if step else trial)[row])

        return {
            "grid_kw": last(Row.GRID_KW),
            "grid_kvar": last(Row.GRID_KVAR),
            "voltages_pu": lambda _, v_pu: v_pu.copy(),
            **steering.readers(),
            **self._generators.readers(),
            **self._equipment.readers(),
        }

    def _try_idle(self) -> Failure:
        """The first step has no step before it, so a controller is shown an idle one."""
        start = self._start
        with aside(bool(start and start.history)), open_circuit(self._study.model) as trial:
            trial.start_day(self._day.profiles, self._units, start.snapshot if start else None)
            if reason := trial.solve_step():
                return reason
            trial.gauges.read_flows(self._table[0])
            self.v_pu = trial.gauges.voltages_pu()
            self._generators.read_trial(trial)
            self._equipment.read(trial)
        return NO_FAILURE

    def _settle(self) -> Failure:
        """Let a feedback controller answer the coming step, until it has no more to change."""
        if not (settling := self._settling):
            return NO_FAILURE
        gauges, (points, elements) = self.circuit.gauges, settling.sensors
        names = [self._study.feeder.ratings.elements[number].name for number in elements]

        def answer() -> bool:
            gauges.read_flows(column := np.zeros(len(Row)))
            loading = gauges.loading.read(column)[elements] if names else np.zeros(0)
            return settling.answer(
                column, gauges.voltages_pu()[points], loading, gauges.flows_kva(names)
            )

        settling.begin(self.solved)
        return self.circuit.try_step(answer)

    def _apply(self, steering: Steering, asked: Setpoints | None) -> None:
        """Check all that is asked first, and only then change the circuit."""
        step = self.solved
        who = steering.who(step)
        if not isinstance(asked, Setpoints):
            raise StrategyError(f"{who} returned {type(asked).__name__}, not cosim.Setpoints.")
        of_generators = self._generators.check(asked, who)
        of_equipment = self._equipment.check(self.circuit, asked, who)
        steering.follow(step, asked, who)
        self._equipment.apply(self.circuit, step, of_equipment)
        if of_generators:
            batteries = self._units[self._first_battery :]
            self._generators.apply(self.circuit, step, of_generators, batteries)

    def _read(self) -> Failure:
        """Write down the step that was just solved. Returns why it has no result, or nothing."""
        step, gauges = self.solved, self.circuit.gauges
        column = self._table[step]
        self.v_pu = gauges.voltages_pu()
        read_voltages(column, self.v_pu, self._watched)
        if not column[Row.V_MIN_PU] > DEAD_PU:
            node = self._study.feeder.points.names[int(column[Row.V_MIN_AT])]
            return of_lost_supply(self.circuit.dss).after(f"node {node} lost its supply")
        gauges.read_flows(column)
        self._generators.read(self.circuit, column)
        if own := self.circuit.own_curtailment:
            column[Row.CURTAILED_KW] += own.kw()
        if self.steering:
            self._equipment.read(self.circuit)
        if gauges.regulators:
            self._taps[step + 1] = gauges.taps()
        if self._loading:
            self._loadings[step] = gauges.loading.read(column)
        if self._full:
            self._voltages[step] = self.v_pu
            self._served_kw[step] = gauges.read_balance(column, *self._slots)
        return NO_FAILURE

    def _fail(self, reason: Failure) -> None:
        self.failure = failure(self._study, self._day, self.solved, reason)


def unserved_warnings(study: Study, day: Day, served_kw: Floats) -> list[str]:
    """OpenDSS turns a load outside its voltage band into an impedance, and says nothing."""
    loads, demand_kw = study.feeder.loads, loads_kw(study.model, day.profiles)
    short = (demand_kw > _LEAST_DEMAND_KW) & ((1 - _SERVED_MARGIN) * demand_kw > served_kw.T)
    names = [loads[n].name for n in np.flatnonzero(short.any(axis=1)) if loads[n].constant_power]
    if not names:
        return []
    return [
        "Constant-power loads are served below their demand, because their voltage is under"
        f" their vminpu: {some(names)}."
    ]
