"""A day's setpoints of taps, capacitors and sources, as plain DSS commands for stock OpenDSS."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from cosim.engine.equipment import EquipmentDriver
from cosim.engine.session import text
from cosim.engine.state import bank_commands, tap_command
from cosim.model.dss_text import quoted


class _Takeover(NamedTuple):
    """What takes an element from its own control, and what hands it back."""

    hold: list[str]
    release: list[str]
    shape: str = ""
    """The shape that a source follows while it is held, if it has one of its own."""


def step_commands(dss: Any, moves: Sequence[Mapping[str, float]], label: str) -> list[list[str]]:
    """What `EquipmentDriver.move` does before each step, and lastly what frees all that is held.

    Nothing in the circuit may be held now. `label` keeps the shapes of different days apart.
    """
    equipment = EquipmentDriver(dss)
    elements = dict.fromkeys(element for settings in moves for element in settings)
    takeovers = {
        element: _takeover(dss, equipment, element, f"cosim_{label}_source{number}")
        for number, element in enumerate(elements)
    }
    steps: list[list[str]] = []
    for held, settings in zip([{}, *moves], [*moves, {}], strict=True):
        lines = [line for name in held if name not in settings for line in takeovers[name].release]
        for element, value in settings.items():
            if element not in held:
                lines += takeovers[element].hold
            if value != held.get(element):
                lines += _setting(equipment, element, value, takeovers[element].shape)
        steps.append(lines)
    shapes = (one.shape for one in takeovers.values() if one.shape)
    steps[0][:0] = [f"new loadshape.{shape} npts=1 interval=24 mult=[1]" for shape in shapes]
    return steps


def _takeover(dss: Any, equipment: EquipmentDriver, element: str, stand_in: str) -> _Takeover:
    kind, _, name = element.partition(".")
    if kind == "transformer":
        found = _Takeover([], [])
        for control in equipment.controls[element]:
            dss.RegControls.Name(control)
            edit = f"edit {quoted(f'regcontrol.{control}')} maxtapchange="
            found.hold.append(f"{edit}0")
            found.release.append(f"{edit}{dss.RegControls.MaxTapChange()}")
        return found
    if kind == "capacitor":
        controls = [quoted(f"capcontrol.{control}") for control in equipment.controls[element]]
        return _Takeover([f"disable {c}" for c in controls], [f"enable {c}" for c in controls])
    dss.Vsources.Name(name)
    dss.Circuit.SetActiveElement(element)
    edit = f"edit {quoted(element)}"
    if own := text(dss, "daily"):
        return _Takeover([f"{edit} daily={stand_in}"], [f"{edit} daily={quoted(own)}"], stand_in)
    return _Takeover([], [f"{edit} pu={dss.Vsources.PU()!r}"])


def _setting(equipment: EquipmentDriver, element: str, value: float, shape: str) -> list[str]:
    if element.startswith("transformer."):
        return [tap_command(element, equipment.windings[element], value)]
    if element.startswith("capacitor."):
        states = [int(step < value) for step in range(int(equipment.travel[element].highest))]
        return bank_commands(element, states, value > 0)
    if shape:
        return [f"edit loadshape.{shape} mult=[{value!r}]"]
    return [f"edit {quoted(element)} pu={value!r}"]
