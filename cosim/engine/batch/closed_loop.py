"""A day on the batch solver in which some lanes' batteries answer what they measure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from cosim.engine.batch import LANES, Unsupported
from cosim.engine.batch.assembly import Assembly
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.kernel.day import copy_lane
from cosim.engine.batch.kernel.lanes import INDEX, Indices, rows
from cosim.engine.batch.running import DAY_S, Lanes, Outputs
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.runs import BatteryRun, Row
from cosim.model.sensors import Sensors

_MOST_STEPS_AHEAD = 24
_UNFINISHED_SHARE = 0.5
"""The solver is interrupted once only this share of the lanes still iterate."""
_OWN_PACE_FROM_NODES = 500
"""On a smaller network, an interruption costs more than the wait for the slowest lane."""
_FATE = [layout.ALIVE, layout.FAILURE, layout.FAILED_AT]
_CURTAILED_KW = int(Row.CURTAILED_KW)


class Settles(Protocol):
    """See `cosim.simulation.feedback.Settling`."""

    sensors: Sensors
    record: BatteryRun

    def begin(self, step: int) -> None: ...
    def answer(
        self, column: Floats, v_pu: Floats, loading: Floats, flow_kva: Complexes
    ) -> bool: ...


class Steered(NamedTuple):
    """A lane's controller, and the legs of its batteries in `layout.Units`."""

    controller: Settles
    legs: Ints
    battery: Ints
    va_per_kva: Floats


class ClosedLoop:
    """Each lane goes through the day at its own pace, since one that moves taps takes far longer.

    Each try of a step starts from the taps that the step began with. The day is then the one that
    its final setpoints give when they are played without the controller. A settled step is put
    aside until every lane has got that far, and then they are all read together.
    """

    def __init__(self, day: Lanes, steered: Mapping[int, Steered], outputs: Outputs) -> None:
        self._day, self._steered, self._outputs = day, steered, outputs
        work, self._steps = day.work, len(day.profiles)
        sensors = [lane.controller.sensors for lane in steered.values()]
        points, elements = (np.unique(np.concatenate(own)) for own in zip(*sensors, strict=True))
        self._meters, self._rated = _meters(day.circuit, points, elements), len(elements)
        self._places = {
            lane: (np.searchsorted(points, own.points), np.searchsorted(elements, own.elements))
            for lane, own in zip(steered, sensors, strict=True)
        }
        # To the solver each lane's present step is a day of one step, which ends at midnight.
        self._now = day._replace(
            profiles=rows(1, day.profiles.shape[1], dtype=day.profiles.dtype),
            units=day.units._replace(power=day.units.power[:1].copy()),
            inverters=day.inverters._replace(offers=rows(1, *day.inverters.offers.shape[1:3])),
            passive=_needed_to_read(day, self._meters.shared),
        )
        self._offers = np.broadcast_to(
            day.inverters.offers, (*day.inverters.offers.shape[:3], LANES)
        )
        self._legs = [np.flatnonzero(day.units.lane == lane) for lane in range(LANES)]
        self._controls = work.setting, work.tap, work.due_s, work.pending, work.opened_s
        self._at_start: dict[int, list[Floats]] = {}
        self._aside = [day._replace(work=_to_be_read(work)) for _ in range(_MOST_STEPS_AHEAD)]
        self._dense_rows = np.arange(len(day.circuit.factors.inverse), len(work.volts), dtype=INDEX)
        self._solved_rows = np.concatenate([day.active, self._dense_rows])
        self._curtailed_kw = np.zeros((self._steps, LANES))

    def run(self) -> None:
        flags, read = self._day.work.flags, 0
        flags[layout.BEGUN] = 1
        steps = dict.fromkeys(np.flatnonzero(flags[layout.ALIVE]).tolist(), 0)
        solving: set[int] = set()
        while read < self._steps:
            for lane, step in steps.items():
                if lane not in solving and step < min(read + _MOST_STEPS_AHEAD, self._steps):
                    self._begin(lane, step)
                    solving.add(lane)
            for lane in self._solve_some(solving):
                if not flags[layout.ALIVE, lane]:
                    if flags[layout.FAILURE, lane] < layout.TRIPPED:
                        flags[layout.FAILED_AT, lane] = steps[lane]
                    solving.remove(lane)
                    steps[lane] = self._steps
                elif not self._tries_again(lane, steps[lane]):
                    self._put_aside(lane, steps[lane])
                    solving.remove(lane)
                    steps[lane] += 1
            while read < min(*steps.values(), self._steps):
                self._read(read)
                read += 1

    def _begin(self, lane: int, step: int) -> None:
        day, now, legs = self._day, self._now, self._legs[lane]
        now.profiles[0, :, lane] = day.profiles[step, :, lane]
        now.inverters.offers[0, ..., lane] = self._offers[step, ..., lane]
        now.units.power[0, legs] = day.units.power[step, legs]
        # Times count back from the end of the lane's present step.
        day.work.opened_s[:, lane] += (0 if step else DAY_S) - DAY_S / self._steps
        day.work.flags[layout.BEGUN, lane] = 0
        if lane in self._steered:
            self._at_start[lane] = [values[:, lane].copy() for values in self._controls]
            self._steered[lane].controller.begin(step)
            self._steer(lane, step)

    def _steer(self, lane: int, step: int) -> None:
        controller, legs, battery, va_per_kva = self._steered[lane]
        kva = controller.record.kw[:, step] + 1j * controller.record.kvar[:, step]
        self._now.units.power[0, legs] = kva[battery] * va_per_kva

    def _solve_some(self, solving: set[int]) -> list[int]:
        """Returns the lanes that have settled or failed."""
        flags, meters = self._day.work.flags, self._meters
        meters.table[:] = meters.loadings[:] = 0
        is_large = len(self._day.active) >= _OWN_PACE_FROM_NODES
        self._now.solve(meters, 0, 1, int(len(solving) * _UNFINISHED_SHARE) if is_large else 0)
        flags[layout.BEGUN] = 1
        iterating = flags[layout.ITERATING].tolist()
        return [lane for lane in solving if not iterating[lane]]

    def _tries_again(self, lane: int, step: int) -> bool:
        if lane not in self._steered:
            return False
        meters, (points, elements) = self._meters, self._places[lane]
        read = meters.loadings[0, :, lane]
        flow_kva = read[self._rated :].copy().view(complex)[elements]
        column, v_pu = meters.table[0, :, lane], meters.voltages[0, :, lane][points]
        if not self._steered[lane].controller.answer(column, v_pu, read[elements], flow_kva):
            return False
        for values, saved in zip(self._controls, self._at_start[lane], strict=True):
            values[:, lane] = saved
        self._day.work.flags[layout.BEGUN, lane] = 0
        self._steer(lane, step)
        return True

    def _put_aside(self, lane: int, step: int) -> None:
        work, aside = self._day.work, self._aside[step % _MOST_STEPS_AHEAD].work
        copy_lane(work.volts, aside.volts, self._solved_rows, lane)
        if work.exact_volts is not work.volts:
            copy_lane(work.exact_volts, aside.exact_volts, self._dense_rows, lane)
        aside.setting[:, lane], aside.tap[:, lane] = work.setting[:, lane], work.tap[:, lane]
        aside.flags[:, lane] = work.flags[:, lane]
        self._curtailed_kw[step, lane] = self._meters.table[0, _CURTAILED_KW, lane]

    def _read(self, step: int) -> None:
        aside, flags = self._aside[step % _MOST_STEPS_AHEAD], self._day.work.flags
        aside.solve(self._outputs, step, step + 1)
        self._outputs.table[step, _CURTAILED_KW] = self._curtailed_kw[step]
        # Only a full reading finds that a fuse or a relay has opened.
        for lane in np.flatnonzero(aside.work.flags[layout.FAILURE] >= layout.TRIPPED).tolist():
            if flags[layout.ALIVE, lane] or flags[layout.FAILED_AT, lane] > step:
                flags[_FATE, lane] = aside.work.flags[_FATE, lane]


def _needed_to_read(day: Lanes, shared: layout.Shared) -> Indices:
    """Those of the passive nodes on which the readings depend."""
    circuit, elements = day.circuit, day.circuit.elements
    gauged = elements.table[shared.gauges["element"]]
    nodes = [elements.node[own["first"] :][: own["count"]] for own in gauged]
    nodes += [shared.points["node"], shared.points["other"]]
    needed = circuit.reach(np.zeros_like(circuit.iterated), np.concatenate(nodes))
    return day.passive[needed[day.passive]]


def _to_be_read(work: layout.Work) -> layout.Work:
    """With its own copy of what a reading of a solved step needs."""

    def blank(values: Floats) -> Floats:
        return rows(*values.shape[:-1], dtype=values.dtype)

    volts = blank(work.volts)
    exact_volts = volts if work.exact_volts is work.volts else blank(work.exact_volts)
    controls = {"setting": blank(work.setting), "tap": blank(work.tap), "flags": blank(work.flags)}
    return work._replace(volts=volts, exact_volts=exact_volts, **controls)


def _meters(circuit: Assembly, points: Ints, elements: Ints) -> Outputs:
    """Reads only the grid and the sensors. After the loadings come each element's kW and kvar."""
    shared, feeder = circuit.shared, circuit.model.feeder
    read = shared.points[np.isin(shared.points["number"], points)]
    read["number"] = np.searchsorted(points, read["number"])
    kinds = shared.gauges["kind"]
    of_grid = shared.gauges[np.isin(kinds, (layout.GRID, layout.PHASE, layout.SOURCE))]
    rated = shared.gauges[np.isin(kinds, (layout.LINE, layout.TRANSFORMER))]
    rated = rated[np.isin(rated["index"], elements)]
    rated["index"] = np.searchsorted(elements, rated["index"])
    powers = rated[np.unique(rated["index"], return_index=True)[1]]
    if len(powers) < len(elements):
        raise Unsupported("a controller that watches a loading on which there is no limit")
    names = (feeder.ratings.elements[number].name for number in elements)
    powers["count"] = [circuit.network.elements[name].per_terminal for name in names]
    powers["index"] = len(elements) + 2 * powers["index"]
    powers["kind"], powers["first"], powers["sign"], powers["scale"] = layout.POWER, 0, 0, 1e-3
    gauges = np.concatenate([of_grid, rated, powers])
    return Outputs(
        shared._replace(gauges=gauges, points=read, watched=read[:0]),
        rows(1, len(Row)),
        rows(1, 0),
        rows(1, len(points)),
        rows(0, 3),
        rows(1, 3 * len(elements)),
    )
