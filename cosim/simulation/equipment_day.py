"""The part of a day's loop that belongs to taps, capacitors and sources."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cosim.engine.stepping.circuit import Circuit
from cosim.errors import StrategyError, suggest
from cosim.model.arrays import Floats
from cosim.model.runs import EquipmentSetpoint
from cosim.model.setpoints import Setpoints
from cosim.simulation.lazy_state import Readers
from cosim.words import some

CLASS_OF = {"tap_pu": "transformer", "capacitor_steps": "capacitor", "source_pu": "vsource"}
"""The OpenDSS class that each field of `Setpoints` moves."""
_ROUNDING = 1e-9


class EquipmentDay:
    """Checks and clips their setpoints, and keeps the record."""

    def __init__(self, steps: int) -> None:
        self.moves: list[EquipmentSetpoint] = []
        self.tap_operations: Floats = np.zeros(steps)
        """Of the transformers without a regulator. The loop counts the others itself."""
        self._positions: list[tuple[dict[str, float], dict[str, int]]] = []
        """The taps and the capacitors as each step begins."""
        self._clipped: dict[str, None] = {}

    def read(self, circuit: Circuit) -> None:
        found = circuit.equipment
        if self._positions and not (self.moves or found.can_move_by_itself):
            return self._positions.append(self._positions[-1])
        self._positions.append((found.taps_pu(), found.capacitor_steps()))

    def readers(self) -> Readers:
        """Their fields of `State`."""
        return {
            "tap_pu": lambda step, _: dict(self._positions[step][0]),
            "capacitor_steps": lambda step, _: dict(self._positions[step][1]),
        }

    def check(self, circuit: Circuit, asked: Setpoints, who: str) -> dict[str, float]:
        """What is asked of each element, by "class.name"."""
        found: dict[str, float] = {}
        for field in CLASS_OF:
            if (values := getattr(asked, field)) is not None:
                found.update(_by_element(values, field, circuit.equipment.travel, who))
        return found

    def apply(self, circuit: Circuit, step: int, asked: Mapping[str, float]) -> None:
        if not asked:
            return circuit.move(asked)
        equipment, settings = circuit.equipment, {}
        taps_pu = equipment.taps_pu()
        for element, value in asked.items():
            travel, (kind, _, name) = equipment.travel[element], element.partition(".")
            settings[element] = travel.nearest(value)
            if kind == "transformer":
                # A model may give a tap between two notches, and asking for that one keeps it.
                if abs(value - taps_pu[name]) < _ROUNDING:
                    settings[element] = value = taps_pu[name]
                if travel.notch and name not in dict(circuit.gauges.regulators):
                    notches = abs(settings[element] - taps_pu[name]) / travel.notch
                    self.tap_operations[step] += round(notches)
            if abs(settings[element] - value) > travel.notch / 2 + _ROUNDING:
                self._clipped[element] = None
            self.moves.append(EquipmentSetpoint(step, element, value, settings[element]))
        circuit.move(settings)

    def warnings(self) -> list[str]:
        if not self._clipped:
            return []
        return [
            "Setpoints beyond the range of the equipment were clipped, as equipment.csv shows:"
            f" {some(list(self._clipped))}."
        ]


def _by_element(
    values: Any, field: str, known: Mapping[str, Any], who: str
) -> Iterator[tuple[str, float]]:
    prefix = f"{CLASS_OF[field]}."

    def names() -> Sequence[str]:
        return [element.removeprefix(prefix) for element in known if element.startswith(prefix)]

    if not hasattr(values, "keys"):
        if field != "source_pu":
            raise StrategyError(
                f"{who} returned {field} as {type(values).__name__}."
                f" Give a mapping from the names of {CLASS_OF[field]}s to numbers."
            )
        values = dict.fromkeys(names(), values)
    for key, value in dict(values).items():
        name = str(key).lower().removeprefix(prefix)
        if prefix + name not in known:
            raise StrategyError(
                f'{who} returned {field} for "{key}", which is no {CLASS_OF[field]} of the circuit.'
                f" {suggest(name, names())}"
            )
        try:
            number = math.nan if np.ndim(value) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            shown = "NaN" if str(value) == "nan" else value
            raise StrategyError(f'{who} returned {shown} as {field} of "{name}". Give one number.')
        yield prefix + name, number
