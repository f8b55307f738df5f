"""A day on the batch solver in which some lanes' batteries answer what they measure."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from cosim.engine.batch import Unsupported
from cosim.engine.batch.assembly import Assembly
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.kernel.lanes import rows
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.runs import BatteryRun, Row
from cosim.model.sensors import Sensors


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


class Outputs(NamedTuple):
    """What `run_day` reads, and the arrays that it fills."""

    shared: layout.Shared
    table: Floats
    voltages: Floats
    ranges: Floats
    loadings: Floats


def run_closed_loop(
    circuit: Assembly,
    lanes: Mapping[int, Steered],
    units: layout.Units,
    work: layout.Work,
    outputs: Outputs,
    run: Callable[[Outputs, int, int], None],
) -> None:
    """`run` solves from one step up to another.

    Each try of a step starts from the taps that the step began with. The day is then the one that
    its final setpoints give when they are played without the controller.
    """
    sensors = [lane.controller.sensors for lane in lanes.values()]
    points, elements = (np.unique(np.concatenate(own)) for own in zip(*sensors, strict=True))
    meters, count = _meters(circuit, points, elements), len(elements)
    places = {
        number: (np.searchsorted(points, own.points), np.searchsorted(elements, own.elements))
        for number, own in zip(lanes, sensors, strict=True)
    }
    controls = work.setting, work.tap, work.due_s, work.pending, work.opened_s
    resting, alive = work.flags[layout.RESTING], work.flags[layout.ALIVE]
    for step in range(circuit.model.steps):
        at_start, resting[:] = [values.copy() for values in controls], 0
        waiting = [number for number in lanes if alive[number]]
        for number in waiting:
            lanes[number].controller.begin(step)
        while True:
            for number in waiting:
                controller, legs, battery, va_per_kva = lanes[number]
                kva = controller.record.kw[:, step] + 1j * controller.record.kvar[:, step]
                units.power[step, legs] = kva[battery] * va_per_kva
            meters.table[step] = meters.loadings[step] = 0
            run(meters, step, step + 1)
            columns, v_pu, read = (
                meters.table[step].T,
                meters.voltages[step].T,
                meters.loadings[step],
            )
            loading, flow_kva = read[:count].T, (read[count::2] + 1j * read[count + 1 :: 2]).T
            waiting = [
                n
                for n in waiting
                for at, on in [places[n]]
                if alive[n]
                and lanes[n].controller.answer(
                    columns[n], v_pu[n][at], loading[n][on], flow_kva[n][on]
                )
            ]
            resting[:] = 1
            if not waiting:
                break
            resting[waiting] = 0
            for values, saved in zip(controls, at_start, strict=True):
                values[:, waiting] = saved[:, waiting]
        run(outputs, step, step + 1)


def _meters(circuit: Assembly, points: Ints, elements: Ints) -> Outputs:
    """Reads only the grid and the sensors. After the loadings come each element's kW and kvar."""
    shared, steps, feeder = circuit.shared, circuit.model.steps, circuit.model.feeder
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
        rows(steps, len(Row)),
        rows(steps, len(points)),
        rows(0, 3),
        rows(steps, 3 * len(elements)),
    )
