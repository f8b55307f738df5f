"""A circuit held ready in OpenDSS, and stepped through days."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from cosim.engine.convergence import converges, step_ahead
from cosim.engine.elements import PRODUCERS, node_index
from cosim.engine.injections import Injection
from cosim.engine.session import LOCK, REUSE_NOTHING, REUSE_SYMBOLIC_FACTORS, each, explain, session
from cosim.engine.stepping.added_units import AddedUnits
from cosim.engine.stepping.day_shapes import (
    clock_command,
    drive_commands,
    drive_shapes,
    mode_command,
    new_shape,
    set_shape,
    signal_commands,
)
from cosim.engine.stepping.diagnosis import explain_divergence, explain_imbalance, explain_shortfall
from cosim.engine.stepping.equipment import EquipmentDriver, edge_commands
from cosim.engine.stepping.gauges import Gauges
from cosim.engine.stepping.inverters import Inverters
from cosim.engine.stepping.memory import Memory
from cosim.engine.stepping.own_curtailment import CONTROLS, OwnCurtailment
from cosim.errors import SolveError
from cosim.model.arrays import Floats
from cosim.model.failure import NO_FAILURE, Failure
from cosim.model.runs import CircuitState, PlayedDay
from cosim.model.study import Model

_TOO_MANY_CONTROL_ITERATIONS = 485
_CONTROLS_OFF = -1


@contextmanager
def open_circuit(model: Model) -> Iterator[Circuit]:
    """The model in this process's engine, loaded only if it isn't there already."""
    with LOCK:
        held = session().owner
        if not (isinstance(held, Circuit) and held.model.fingerprint == model.fingerprint):
            held = Circuit(model)
        yield held


class Circuit:
    """One model in the engine, with the units of the day that it is in."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.dss: Any = session().dss
        self._load()
        self.gauges = Gauges(self.dss, model.feeder)
        self._taps = self.gauges.taps()

    def _load(self) -> None:
        model, dss, engine = self.model, self.dss, session()
        engine.load(model.script)
        self._drives = drive_shapes(model)
        engine.run(model.feeder.setup)
        self.generation_scale = dss.Solution.GenMult()
        engine.run(new_shape(model, name) for name in self._drives)
        engine.run(drive_commands(model))
        self._added = AddedUnits(dss, model, self.generation_scale)
        self._build_matrix()
        self._capacitors = {c.Name(): c.States().tolist() for c in each(dss.Capacitors)}
        self._memory = Memory(dss, set(model.feeder.counts), model.controls)
        acts = model.controls and not CONTROLS.keys().isdisjoint(model.feeder.counts)
        self.own_curtailment = OwnCurtailment(dss) if acts else None
        self._restorable = self._memory.restorable
        self._played = ""
        self._used = False
        self._equipment: EquipmentDriver | None = None
        engine.owner = self

    @property
    def equipment(self) -> EquipmentDriver:
        """Its taps, capacitors and sources. Only a day that is steered pays for finding them."""
        self._equipment = self._equipment or EquipmentDriver(self.dss)
        return self._equipment

    @property
    def inverters(self) -> Inverters | None:
        """Those of the day's units that have a control."""
        return self._added.inverters

    def start_day(
        self,
        profiles: Mapping[str, Floats],
        units: Sequence[Injection],
        start: CircuitState | None = None,
    ) -> None:
        """Go to midnight with these profiles and units, in the state `start` or else as built."""
        if start and start.history:
            self._catch_up(start)
            self._set_profiles(profiles, units)
        else:
            self._restart(profiles, units, start.commands if start else ())
        self._moves: list[Mapping[str, float]] = []
        self._today, self._played = (start, PlayedDay(profiles, units, self._moves)), ""
        if start and start.moved:
            self._equipment = None
            self.spoil()

    def move(self, settings: Mapping[str, float]) -> None:
        """Set taps, capacitors and sources for the next step. Call it at every step, or at none."""
        self._moves.append(settings)
        self._move(settings)

    def _move(self, settings: Mapping[str, float]) -> None:
        if settings:
            self.spoil()
        if settings or (self._equipment and self._equipment.is_held):
            self.equipment.move(settings)

    def ending(self) -> CircuitState | None:
        """What the day that was just solved leaves for the next; None if it leaves nothing."""
        names = {name: None for settings in self._moves for name in settings}
        moved = {
            n: self.equipment.windings.get(n, 0) for n in names if not n.startswith("vsource.")
        }
        state = self._memory.after(*self._today, moved)
        self._played = state.digest if state else ""
        return state

    def positions(self) -> tuple[str, ...]:
        """Commands that put the controlled taps and capacitors where they stand now."""
        return self._memory.positions()

    def _catch_up(self, start: CircuitState) -> None:
        if self._played == start.digest:
            return
        self._played = ""
        self._restart(start.history[0].profiles, start.history[0].units, ())
        for day in start.history:
            self._set_profiles(day.profiles, day.units)
            if reason := self.solve_steps(day.moves):
                raise SolveError(f"A day that had a solution has none when repeated: {reason}.")

    def _restart(
        self, profiles: Mapping[str, Floats], units: Sequence[Injection], state: Sequence[str]
    ) -> None:
        dss = self.dss
        # With reuse on, a restored tap would only patch yesterday's matrix, rounding and all.
        dss.YMatrix.SolverOptions(REUSE_NOTHING)
        if self._used and not self._restorable:
            self._load()
        elif self._used:
            self._restore_controls()
        self._used = True
        self._set_profiles(profiles, units)
        self._build_matrix()
        session().run([mode_command(self.model, 1), *state])
        if self.model.feeder.counts.keys().isdisjoint(PRODUCERS):
            # Metering adds up every loss at each step. Only a model's own generator may need it,
            # to count its fuel.
            dss.Text.Command("set sampleenergymeters=no")
        if self._memory.holds_voltage:
            # Such a generator renews its admittance at the first step, and leaves the matrix stale.
            dss.YMatrix.SystemYChanged(True)
        dss.YMatrix.SolverOptions(REUSE_SYMBOLIC_FACTORS)
        self._at_midnight = True

    def _set_profiles(self, profiles: Mapping[str, Floats], units: Sequence[Injection]) -> None:
        self._move({})
        self._coming = 0
        for shape, (kw_profile, kvar_profile) in self._drives.items():
            set_shape(self.dss, self.model, shape, profiles[kw_profile], profiles[kvar_profile])
        session().run(signal_commands(self.model, profiles))
        self._added.start_day(units)

    def start_flat(self) -> None:
        """Start a day with every profile at one and no added units."""
        flat = np.ones(self.model.steps)
        profiles = {name: flat for names in self._drives.values() for name in names}
        for signal in self.model.feeder.signals:
            # One is no neutral value for a temperature, a price or an actual voltage.
            profiles[signal.profile] = flat * self.model.feeder.shapes[signal.shape][0].values[0, 0]
        self.start_day(profiles, ())

    def replace_units(self, units: Sequence[Injection]) -> None:
        """Go on with the day, with the same units under other controls."""
        self._added.install(units)
        self._today = self._today[0], self._today[1]._replace(units=units)

    def solve_step(self) -> Failure:
        """Advance one step. Returns why it has no result, or nothing when it has one."""
        if reason := self._solve() or self._verify():
            self.spoil()  # An aborted solve leaves the engine refusing the next.
        return reason

    def try_step(self, is_changed: Callable[[], bool]) -> Failure:
        """Solve the coming step without advancing, for as long as its steered units then change.

        Each try starts from the taps and capacitors that the step began with.
        """
        self._start_clock()
        at_start, step = self.positions(), self._coming % self.model.steps
        with step_ahead(self.dss):
            while not (reason := self._explained(lambda: self._try(step))) and is_changed():
                if self.positions() != at_start:
                    session().run(at_start)
        if reason:
            self.spoil()
        return reason

    def try_held(self) -> bool:
        """Try the coming step once more, with every control and inverter held as it stands."""
        solution = self.dss.Solution
        mode = solution.ControlMode()
        solution.ControlMode(_CONTROLS_OFF)
        with step_ahead(self.dss):
            self._added.steer(self._coming % self.model.steps)
            reason = self._explained(lambda: "" if converges(self.dss, advance=False) else None)
        solution.ControlMode(mode)
        if reason:
            self.spoil()
        return not reason

    def _try(self, step: int) -> str | None:
        self._added.steer(step)
        if self.inverters:
            self.inverters.begin(step)
            if self.inverters.follow_voltage:
                return self.inverters.settle()
        return "" if converges(self.dss, advance=False) else None

    def skip(self, steps: int) -> None:
        """Move the clock on by some steps without solving them."""
        self._start_clock()
        self._coming += steps
        solution = self.dss.Solution
        solution.DblHour(solution.DblHour() + steps * 24 / self.model.steps)

    def _start_clock(self) -> None:
        if self._at_midnight:
            # Set only now, since an edit before hour 0 would read a shape out of its bounds.
            self.dss.Text.Command(clock_command(self.model))
            self._at_midnight = False

    def _solve(self) -> Failure:
        self._start_clock()
        self._added.steer(self._coming)
        self._coming += 1
        return self._explained(self._advance)

    def _explained(self, solve: Callable[[], str | None]) -> Failure:
        """`solve` says why it has no result, or gives None if the power flow does not converge."""
        solution = self.dss.Solution
        try:
            if (reason := solve()) is not None:
                return Failure(reason)
        except session().error as error:
            if error.args[0] == _TOO_MANY_CONTROL_ITERATIONS:
                rounds = solution.MaxControlIterations()
                return Failure(f"the controls still hunt after {rounds} rounds", "hunting")
            return Failure(f"OpenDSS stopped: {explain(error)}")
        reason = f"the power flow did not converge in {solution.MaxIterations()} iterations"
        return explain_divergence(self.dss, self.model.feeder).after(reason)

    def _advance(self) -> str | None:
        if not (inverters := self.inverters):
            return "" if converges(self.dss) else None
        step = (self._step() + 1) % self.model.steps
        inverters.begin(step)
        reason = ""
        if inverters.follow_voltage:
            with step_ahead(self.dss):
                reason = inverters.settle()
        # OpenDSS's own solve has the last word. It also moves the clock, the meters and storage.
        if not (reason or converges(self.dss)):
            return None
        if not reason and inverters.follow_voltage and not inverters.on_their_curves():
            reason = inverters.settle()
        self._added.orders.settled(step, inverters.kva)
        return reason

    def _step(self) -> int:
        """The step of the day that OpenDSS's clock shows."""
        ahead, steps = 0 if self.model.feeder.clocked else 1, self.model.steps
        return int(round(self.dss.Solution.DblHour() * steps / 24) - ahead) % steps

    def _verify(self) -> Failure:
        """OpenDSS can report convergence on a singular matrix, or with a unit off its setpoint."""
        dss, balance = self.dss, self.gauges.balance
        if balance.read():
            # Starting a generator of model 3 renews the elements' admittances, but not the matrix.
            with suppress(session().error):
                dss.Solution.BuildYMatrix(2, False)
                dss.Solution.SolveSnap()
            if reason := balance.read():
                return explain_imbalance(dss, self.model.feeder).after(reason)
        if not (unmet := self._added.orders.unmet(self._step(), balance.added_kva())):
            return NO_FAILURE
        (leg, reason), index = unmet, node_index(dss)
        self.gauges.voltages_pu()
        one, other = (self.gauges.volts[index.get((leg.bus, n), 0)] for n in (leg.node, leg.other))
        return explain_shortfall(dss, abs((one - other) / leg.phasor_v)).after(reason)

    def solve_steps(self, moves: Sequence[Mapping[str, float]] = ()) -> str:
        """Solve a whole day without reading it. Returns why a step has no solution, or nothing."""
        for step in range(self.model.steps):
            self._move(moves[step] if moves else {})
            if reason := self.solve_step():
                return reason
        return ""

    def slots_of(self, units: slice) -> range:
        """The generator slots that hold a run of the day's units."""
        return self._added.slots_of(units)

    def hold_edge(self, high: bool) -> None:
        """For the rest of the day, have the regulators stand at one edge of their bands."""
        self.spoil()
        session().run(edge_commands(self.dss, high))

    def spoil(self) -> None:
        """Have the circuit loaded afresh before the next day."""
        self._restorable = False

    def _restore_controls(self) -> None:
        dss = self.dss
        self.gauges.set_taps(self._taps)
        for name, states in self._capacitors.items():
            dss.Capacitors.Name(name)
            dss.Capacitors.States(states)

    def _build_matrix(self) -> None:
        # In snapshot mode an element's admittance doesn't depend on the day it was added on.
        self.dss.Text.Command("set mode=snapshot")
        self.dss.Solution.BuildYMatrix(2, True)
