"""Settling a feedback controller within each step, for either solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from cachetools import LRUCache

from cosim.engine.changes.inventory import equipment_of
from cosim.engine.network import read_network
from cosim.engine.session import aside
from cosim.engine.stepping.circuit import open_circuit
from cosim.errors import StrategyError
from cosim.model.arrays import Complexes, Floats
from cosim.model.plan import Plan
from cosim.model.runs import Row
from cosim.model.sensors import Gains, Reading, Sensors
from cosim.model.setpoints import Setpoints
from cosim.model.study import Study
from cosim.simulation.dispatch import Steering
from cosim.simulation.generation import all_generators
from cosim.simulation.registry import blaming
from cosim.simulation.strategy import Feedback

MOST_READINGS = 8
"""In one step. The answer to the last of them stands."""
_SETTLED_SHARE = 2e-3
"""Of a battery's kVA. An answer this near to what it already does changes nothing."""
_GRID_KW, _GRID_KVAR = int(Row.GRID_KW), int(Row.GRID_KVAR)
_PHASES = slice(Row.PHASE_A_KW, Row.PHASE_C_KW + 1)
_NO_SENSORS = Sensors(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64))
_known_gains: LRUCache[object, Gains] = LRUCache(32)


def gains_for(study: Study, plan: Plan, unbroken: bool, sensors: Sensors = _NO_SENSORS) -> Gains:
    """With `unbroken`, this process's engine is in the middle of a run, and must be left alone."""
    sites, units = tuple(b.bus for b in plan.batteries), all_generators(study, plan)
    sizes = tuple((unit.bus, unit.kw, unit.profile) for unit in units)
    key = study.model.fingerprint, sites, sizes, *(own.tobytes() for own in sensors)
    if key not in _known_gains:
        from cosim.engine.slopes.gains import gains_of  # scipy is slow to import

        with aside(unbroken):
            equipment = equipment_of(study.model)
            with open_circuit(study.model) as circuit:
                network = read_network(circuit)
        _known_gains[key] = gains_of(network, study.model, equipment, units, sites, sensors)
    return _known_gains[key]


class Settling:
    """One day. Call `begin` for each step, and solve it again for as long as `answer` says so."""

    def __init__(self, steering: Steering, dispatcher: Feedback) -> None:
        self._steering, self._dispatcher, self.record = steering, dispatcher, steering.record
        self.sensors = dispatcher.sensors
        batteries = steering.forecast.batteries
        self._settled_kva = [_SETTLED_SHARE * battery.rated_kva for battery in batteries]
        self._doing = [(0.0, 0.0, 0.0)] * len(batteries)

    def begin(self, step: int) -> None:
        """The batteries go on as they were, as far as their charge lets them."""
        self._step, self._readings = step, 0
        self._asked: tuple[list[float], list[float]] | None = None
        kw, kvar, _ = map(list, zip(*self._doing, strict=True))
        self._doing = self._steering.able(step, kw, kvar)
        self._steering.write(step, kw, kvar, self._doing)

    def answer(self, column: Floats, v_pu: Floats, loading: Floats, flow_kva: Complexes) -> bool:
        """Show the dispatcher a solved step. Returns whether the batteries then changed."""
        steering, step, record = self._steering, self._step, self.record
        if self._readings == MOST_READINGS:
            record.unsettled.append(step)
            return False
        self._readings += 1
        soc = (record.soc[:, step - 1] if step else record.soc_start).copy()
        reading = Reading(
            step, soc, record.kw[:, step].copy(), record.kvar[:, step].copy(),
            column.item(_GRID_KW), column.item(_GRID_KVAR), column[_PHASES].copy(),
            v_pu, loading, flow_kva,
        )  # fmt: skip
        with blaming(who := steering.who(step)):
            asked = self._dispatcher.respond(reading)
        kw, kvar = steering.asked_of_batteries(_for_batteries(asked, who), who)
        if (kw, kvar) == self._asked:
            return False
        self._asked = kw, kvar
        able = steering.able(step, kw, kvar)
        if changed := any(map(_differs, able, self._doing, self._settled_kva)):
            self._doing = able
        else:  # The record keeps only what was really clipped as asked for in vain.
            pairs = list(zip(self._doing, able, strict=True))
            kw = [own + now[0] - then[0] for own, (now, then) in zip(kw, pairs, strict=True)]
            kvar = [own + now[1] - then[1] for own, (now, then) in zip(kvar, pairs, strict=True)]
        steering.write(step, kw, kvar, self._doing)
        return changed


def _differs(new: Sequence[float], old: Sequence[float], settled_kva: float) -> bool:
    """A battery that is told to stop does so, however little it was doing."""
    stops = bool(old[0]) and not new[0]
    return stops or abs(new[0] - old[0]) > settled_kva or abs(new[1] - old[1]) > settled_kva


def _for_batteries(asked: object, who: str) -> Setpoints:
    if not isinstance(asked, Setpoints):
        raise StrategyError(f"{who} returned {type(asked).__name__}, not cosim.Setpoints.")
    for field, value in vars(asked).items():
        if value is not None and field not in ("kw", "kvar"):
            raise StrategyError(
                f"{who} returned {field}, but a Feedback dispatcher runs only batteries."
                " Derive from cosim.Dispatcher to set anything else."
            )
    return asked
