"""The batch solver as Python sees it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cosim.engine.batch import LANES, packing
from cosim.engine.batch.assembly import Assembly, SharedDay
from cosim.engine.batch.closed_loop import ClosedLoop, Settles, Steered
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.kernel.lanes import INDEX, rows
from cosim.engine.batch.mornings import solve_morning
from cosim.engine.batch.running import DAY_S, NO_STATES, Lanes, Outputs
from cosim.engine.injections import Injection
from cosim.engine.network import DayStates
from cosim.model.arrays import Floats
from cosim.model.failure import NO_FAILURE, Failure, tripped
from cosim.model.loading import DayLoading
from cosim.model.runs import Row

_EDGE_PU = 2e-5
"""A regulator rests this near to the edge of its band. A search takes any more for an effect."""
_TAPS_TO_EDGE, _MORE_ROUNDS = 8, 3
_TIE_S = 1e-9
"""Of banks that are alike, one switches before the next."""
_REASONS = {
    layout.NOT_CONVERGED: Failure("the power flow did not converge"),
    layout.HUNTING: Failure("the controls keep hunting", "hunting"),
}
Ending = tuple[Floats, Floats, Floats]
"""At midnight: each device's setting, each tap, and when each capacitor last opened."""


class BatchTables(NamedTuple):
    table: Floats
    """Rows × steps."""
    taps: Floats
    voltages_pu: Floats | None
    failure: Failure
    failed_at: int
    ending: Ending
    loading: DayLoading | None
    ranges_pu: Floats | None
    """Each point's lowest, highest and mean voltage."""


class BatchSolver:
    """Takes candidates through days of an `Assembly`. Threads may solve on it at once."""

    def __init__(self, assembly: Assembly, by_element: bool = False) -> None:
        """`by_element` keeps each element's loading, if the assembly reads loadings."""
        self.circuit, self._by_element = assembly, by_element

    def solve(
        self,
        day: SharedDay | list[SharedDay],
        candidates: Sequence[Sequence[Injection]],
        voltages: bool = False,
        before: Sequence[Ending | None] = (),
        without: Sequence[Sequence[int]] = (),
        ranges: bool = False,
        controllers: Sequence[Settles | None] = (),
    ) -> list[BatchTables]:
        """A day for each candidate, which is the units that it adds, going on from `before`.

        `day` is the same for all, or a list with one for each. `without` gives, for each
        candidate, the numbers of the fixed units that it doesn't have. `controllers` fill in the
        candidates' steered units.
        """
        days = day if isinstance(day, list) else [day] * len(candidates)
        # Even groups tend to hold one day each, and lanes on one day wait least for each other.
        size = math.ceil(len(candidates) / math.ceil(len(candidates) / LANES)) if candidates else 1
        groups = (slice(first, first + size) for first in range(0, len(candidates), size))
        return [
            s
            for g in groups
            for s in self._solve(
                days[g], candidates[g], voltages, before[g], without[g], ranges, controllers[g]
            )
        ]

    def solve_with_states(
        self,
        day: SharedDay,
        added: Sequence[Injection],
        before: Ending | None,
        without: Sequence[int],
        ranges: bool,
    ) -> tuple[BatchTables, DayStates]:
        """One candidate, with all that its slopes need."""
        network, place = self.circuit.network, self.circuit.place
        parts, devices = 2 * (place[0] + 1), len(network.devices)
        states = np.zeros((self.circuit.model.steps, parts + devices))
        (tables,) = self._solve([day], [added], False, [before], [without], ranges, (), states)
        volts = states[:, :parts].copy().view(complex)[:, place]
        return tables, DayStates(network, volts.T.copy(), states[:, parts:].T)

    def lanes(
        self,
        days: Sequence[SharedDay],
        group: Sequence[Sequence[Injection]],
        without: Sequence[Sequence[int]],
    ) -> tuple[Lanes, list[list[Injection]]]:
        """Some candidates at midnight, and for each the units whose legs are in `Lanes.units`."""
        circuit = self.circuit
        plain = [[unit for unit in added if not unit.control] for added in group]
        for day, added, gone in zip(days, plain, without, strict=False):
            # A fixed unit that is a port in every lane is cancelled by its negative in this one.
            ports = (day.fixed[number] for number in gone if not day.fixed[number].control)
            added += [unit._replace(scale=-unit.scale) for unit in ports]
        units, inverters = self._units(plain), self._inverters(days, group, without)
        marked = circuit.reach(circuit.iterated.copy(), units.nodes.ravel().tolist())
        marked = circuit.reach(marked, inverters.legs[len(days[0].packed.legs) :].ravel().tolist())
        profiles = _in_lanes([day.multipliers for day in days], circuit.real)
        return Lanes.of(circuit, units, inverters, self._work(len(group)), profiles, marked), plain

    def _solve(
        self,
        days: Sequence[SharedDay],
        group: Sequence[Sequence[Injection]],
        keep: bool,
        before: Sequence[Ending | None],
        without: Sequence[Sequence[int]],
        ranged: bool,
        controllers: Sequence[Settles | None],
        states: Floats = NO_STATES,
    ) -> list[BatchTables]:
        circuit, (lanes, plain) = self.circuit, self.lanes(days, group, without)
        steps, work = circuit.model.steps, lanes.work
        for lane, ending in enumerate(before):
            if ending:
                work.setting[:, lane], work.tap[:, lane], work.opened_s[:, lane] = ending
        first_taps = work.tap.copy()
        table, taps = rows(steps, len(Row)), rows(steps, len(circuit.compiled_taps))
        voltages = rows(steps if keep else 0, len(circuit.shared.points))
        rated = len(circuit.model.feeder.ratings.elements)
        loadings = rows(steps, rated if self._by_element else 0)
        ranges = rows(len(circuit.shared.points) if ranged else 0, 3)
        outputs = Outputs(circuit.shared, table, taps, voltages, ranges, loadings, states)
        if steered := _steered(controllers, plain, lanes.units):
            ClosedLoop(lanes, steered, outputs).run()
        elif keep or ranged or len(states) or not _begin_alike(days, group, before, without):
            lanes.solve(outputs, 0, steps)
        else:
            lanes.solve(outputs, solve_morning(lanes, outputs, len(group), days[0].mornings), steps)
        moves = np.diff(taps, axis=0, prepend=first_taps[None])
        table[:, Row.TAP_OPERATIONS] = np.rint(abs(moves) / circuit.tap_steps[:, None]).sum(axis=1)
        return [
            BatchTables(
                np.ascontiguousarray(table[:, :, lane].T),
                taps[:, :, lane],
                voltages[:, :, lane] if keep else None,
                self._failure(int(work.flags[layout.FAILURE, lane])),
                int(work.flags[layout.FAILED_AT, lane]),
                (work.setting[:, lane], work.tap[:, lane], work.opened_s[:, lane] - DAY_S),
                DayLoading.of(loadings[:, :, lane]) if self._by_element else None,
                ranges[:, :, lane].T / [[1], [1], [steps]] if ranged else None,
            )
            for lane in range(len(group))
        ]

    def at_edge(self, day: SharedDay, high: bool) -> BatchTables:
        """One day shared among the lanes, with each control at one edge of its band.

        The steps are dealt out in turn, so each lane goes all the way from the first to the last.
        At the high edge they are taken in reverse, and the capacitors begin closed.
        """
        circuit = self.circuit
        order = np.arange(circuit.model.steps)[:: -1 if high else 1].reshape(-1, LANES)
        steps, work = len(order), self._work(LANES)
        work.setting[len(circuit.network.regulated) :] = high
        profiles = rows(steps, day.multipliers.shape[1], dtype=circuit.real)
        offers = rows(steps, *day.inverters.offers.shape[1:])
        profiles[:] = np.moveaxis(day.multipliers[order], 1, -1)
        offers[:] = np.moveaxis(day.inverters.offers[order], 1, -1)
        inverters = day.packed._replace(offers=offers)
        inverters = packing.fresh_inverters(inverters, np.ones((len(inverters.units), LANES)))
        table, taps = rows(steps, len(Row)), rows(steps, len(circuit.compiled_taps))
        loadings = rows(steps, len(circuit.model.feeder.ratings.elements))
        ranges = rows(len(circuit.shared.points), 3)
        shared, no_voltages = _at_edge(circuit.shared, high), rows(0, len(ranges))
        lanes = Lanes.of(circuit, self._units([]), inverters, work, profiles, circuit.iterated)
        lanes.solve(Outputs(shared, table, taps, no_voltages, ranges, loadings), 0, steps)

        def by_step(values: Floats) -> Floats:
            return np.moveaxis(values, -1, 1).reshape(order.size, values.shape[1])

        lowest, highest, summed = ranges.transpose(1, 0, 2)
        return BatchTables(
            by_step(table).T.copy(),
            by_step(taps),
            None,
            self._failure(int(work.flags[layout.FAILURE].max())),
            0,
            (work.setting[:, -1], work.tap[:, -1], work.opened_s[:, -1]),
            DayLoading.of(by_step(loadings)),
            np.array([lowest.min(axis=1), highest.max(axis=1), summed.mean(axis=1) / steps]),
        )

    def _failure(self, code: int) -> Failure:
        if code < layout.TRIPPED:
            return _REASONS.get(code, NO_FAILURE)
        pickup = self.circuit.model.feeder.pickups[code - layout.TRIPPED]
        return tripped(f"{pickup.device} opened {pickup.element}")

    def _inverters(
        self,
        days: Sequence[SharedDay],
        group: Sequence[Sequence[Injection]],
        without: Sequence[Sequence[int]],
    ) -> layout.InverterTable:
        day, packed = days[0], days[0].packed
        lanes = np.ones((len(day.packed.units), LANES))
        if any(map(len, without)):
            controlled = np.array([bool(unit.control) for unit in day.fixed])
            row = len(self.circuit.own) + controlled.cumsum() - 1
            for lane, gone in enumerate(without):
                lanes[[row[number] for number in gone if controlled[number]], lane] = 0
        owners = [lane for lane, added in enumerate(group) for unit in added if unit.control]
        units = [unit for added in group for unit in added]
        own = packing.added_day(self.circuit.network, units, self.circuit.model.steps)
        if owners:
            packed = packing.pack_inverters(day.inverters.plus(own), self.circuit.place)
        if any(other is not day for other in days):
            offers = _in_lanes(
                [(d.inverters.plus(own) if owners else d.inverters).offers for d in days]
            )
            packed = packed._replace(offers=offers)
        return packing.fresh_inverters(packed, np.vstack([lanes, np.eye(LANES)[owners]]))

    def _units(self, group: Sequence[Sequence[Injection]]) -> layout.Units:
        where, per_v2, power = [], [], []
        for lane, added in enumerate(group):
            for unit in added:
                power += [unit.kva * (-1000 * unit.scale / len(unit.legs))] * len(unit.legs)
                for leg in unit.legs:
                    where.append((lane, *self.circuit.network.rows(leg)))
                    per_v2.append(abs(leg.phasor_v) ** -2)
        table = np.array(where, dtype=np.int64).reshape(-1, 3)
        by_step = np.array(power, dtype=complex).reshape(-1, self.circuit.model.steps).T
        return layout.Units(
            table[:, 0].astype(INDEX),
            np.ascontiguousarray(self.circuit.place[table[:, 1:]], INDEX),
            np.array(per_v2, dtype=np.float64),
            by_step.copy(),
            np.zeros(len(where), dtype=complex),
        )

    def _work(self, used: int) -> layout.Work:
        circuit = self.circuit
        network, nodes, dense = circuit.network, circuit.place[0] + 1, len(circuit.factors.schur)
        devices, controls = len(network.devices), len(circuit.shared.controls)
        volts, amps = (rows(nodes, 2, dtype=circuit.real) for _ in range(2))
        single = volts.itemsize == 4
        work = layout.Work(
            volts=volts,
            amps=amps,
            exact_volts=rows(nodes, 2) if single else volts,
            exact_amps=rows(nodes, 2) if single else amps,
            block=rows(dense * dense, 2),
            block_volts=rows(dense, 2),
            block_answer=rows(dense, 2),
            setting=rows(devices),
            tap=rows(len(circuit.compiled_taps)),
            due_s=rows(controls),
            pending=rows(controls),
            opened_s=rows(devices),
            flags=rows(layout.FLAG_ROWS),
            scratch=rows(2 * int(circuit.shared.controls["count"].max(initial=0))),
            level=rows(len(circuit.shared.level_rows)),
        )
        work.setting.T[:] = [1.0] * len(network.regulated) + list(network.switched.values())
        work.tap.T[:] = circuit.compiled_taps
        work.due_s[:], work.opened_s[:] = np.inf, -np.inf
        work.flags[layout.ALIVE, :used] = 1
        return work


def _begin_alike(
    days: Sequence[SharedDay],
    group: Sequence[Sequence[Injection]],
    before: Sequence[Ending | None],
    without: Sequence[Sequence[int]],
) -> bool:
    """Whether only the set power of their units tells the candidates apart."""
    has_own_inverter = any(unit.control for added in group for unit in added)
    is_one_day = all(day is days[0] for day in days)
    return is_one_day and not (has_own_inverter or any(before) or any(map(len, without)))


def _steered(
    controllers: Sequence[Settles | None], group: Sequence[Sequence[Injection]], units: layout.Units
) -> dict[int, Steered]:
    found = {}
    for lane, (controller, added) in enumerate(zip(controllers, group, strict=False)):
        if controller:
            counts = np.array([len(unit.legs) for unit in added])
            is_steered = np.array([unit.steered for unit in added])
            legs = np.flatnonzero(units.lane == lane)[is_steered.repeat(counts)]
            battery = np.arange(is_steered.sum()).repeat(counts[is_steered])
            found[lane] = Steered(controller, legs, battery, -1000 / counts[is_steered][battery])
    return found


def _at_edge(shared: layout.Shared, high: bool) -> layout.Shared:
    """Regulators without steps, which hold one edge of the band in which they may stand."""
    controls = shared.controls.copy()
    own = controls[regulators := controls["kind"] == layout.REGULATOR]
    finer = own["tap_step"] * _TAPS_TO_EDGE / _EDGE_PU
    own["tap_step"] /= finer
    own["most_taps"] *= finer
    edge_v, half_v = own["high" if high else "low"].copy(), _EDGE_PU / np.abs(own["boost"])
    own["low"], own["high"] = edge_v - half_v, edge_v + half_v
    controls[regulators] = own
    # The taps nearly settle at once, then the banks switch, and then the taps finish.
    controls["gradual"] = True
    controls["delay_s"] = np.where(regulators, 2.0, 1 + _TIE_S * np.arange(len(controls)))
    return shared._replace(controls=controls, most_rounds=shared.most_rounds * _MORE_ROUNDS)


def _in_lanes(arrays: Sequence[Floats], real: DTypeLike = np.float64) -> Floats:
    """One array in each lane. Spare lanes repeat the last."""
    together = rows(*arrays[0].shape, dtype=real)
    spare = [arrays[-1]] * (LANES - len(arrays))
    together[:] = np.moveaxis(np.array([*arrays, *spare]), 0, -1)
    return together
