"""A day with its units and its setpoints, as plain DSS commands for stock OpenDSS."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.elements import node_index, tap_command
from cosim.engine.injections import (
    UNIT_BAND,
    Injection,
    offers,
)
from cosim.engine.invcontrol import invcontrol_commands, pmpp_kw
from cosim.engine.session import LOCK, session, text
from cosim.engine.stepping.added_units import unit_connection
from cosim.engine.stepping.circuit import open_circuit
from cosim.engine.stepping.day_shapes import (
    clock_command,
    drive_commands,
    drive_shapes,
    mode_command,
    points_of,
    signal_commands,
)
from cosim.engine.stepping.equipment import EquipmentDriver
from cosim.model.arrays import Floats
from cosim.model.dss_text import quoted
from cosim.model.response import stack
from cosim.model.runs import CircuitState, clock
from cosim.model.series import MINUTES_PER_DAY
from cosim.model.study import Model

SHAPES, SETPOINTS = "shapes", "setpoints"
"""The folders that hold a file for each day."""


def circuit_commands(model: Model) -> Iterator[str]:
    yield from ("clear", "set defaultbasefrequency=60")
    yield from (command.text for command in model.script.commands)
    yield from model.feeder.setup


def shape_commands(
    model: Model, profiles: Mapping[str, Floats], units: Mapping[str, Injection]
) -> Iterator[str]:
    for name, (active, reactive) in drive_shapes(model).items():
        yield _shape(model, name, profiles[active], profiles[reactive])
    yield from signal_commands(model, profiles)
    shape_of = _shape_names(units)
    for name, unit in units.items():
        if shape_of[name] == name:
            yield _shape(model, name, unit.kw, unit.kvar_or_zeros)


def unit_commands(model: Model, units: Mapping[str, Injection]) -> Iterator[str]:
    with open_circuit(model) as circuit:
        scale = circuit.generation_scale
    yield from drive_commands(model)
    shape_of = _shape_names(units)
    for name, unit in units.items():
        for leg in unit.legs:
            yield (
                f"new generator.{name}_{leg.node} phases=1 model=1"
                f" {unit_connection(unit, leg, scale)}"
                f" {UNIT_BAND} daily={shape_of[name]}"
            )


def live_commands(model: Model, units: Mapping[str, Injection]) -> list[str]:
    """Units that follow curves, for OpenDSS to settle by itself."""
    if not units:
        return []
    with open_circuit(model) as circuit:
        return list(invcontrol_commands(units, node_index(circuit.dss)))


def invcontrol_settles(
    model: Model,
    profiles: Mapping[str, Floats],
    shaped: Mapping[str, Injection],
    on_curves: Mapping[str, Injection],
    before_steps: Sequence[Sequence[str]],
) -> bool:
    """Whether OpenDSS gets through a day by itself. On a steep curve, InvControl hunts."""
    commands = [
        *circuit_commands(model),
        *shape_commands(model, profiles, {**shaped, **offered(on_curves)}),
        *unit_commands(model, shaped),
        *live_commands(model, on_curves),
        mode_command(model, 1),
        clock_command(model),
    ]
    with LOCK:
        engine = session()
        engine.owner = None
        try:
            engine.run(line for command in commands for line in command.splitlines())
            for step in range(model.steps):
                engine.run(before_steps[step] if before_steps else ())
                engine.dss.Solution.Solve()
                if not engine.dss.Solution.Converged():
                    return False
        except engine.error:
            return False
    return True


def offered(units: Mapping[str, Injection]) -> dict[str, Injection]:
    """Those units with the shapes of their PVSystems: what they have, within their caps."""
    found = {}
    for name, unit in units.items():
        assert unit.control
        _, offer = offers(stack([unit.control.law]), [unit])
        share = offer.kw[:, 0] / pmpp_kw(unit.control.law)
        found[name] = Injection(unit.legs, 1.0, share, np.zeros_like(share))
    return found


def solve_commands(
    model: Model, start: CircuitState | None, days: Sequence[str], stepped: bool
) -> Iterator[str]:
    """Solve these days in turn, each given by the name of its files. The first's shapes are set.

    If they are `stepped`, each day's file of setpoints solves it one step at a time.
    """
    yield mode_command(model, 1 if stepped else model.steps)
    if start and not start.history:
        yield from ("! The state in which the day before ended.", *start.commands)
    if days[1:]:
        yield "! The days before are solved first, since the model's controllers remember them."
    yield clock_command(model)
    for number, name in enumerate(days):
        if number:
            yield f"redirect {SHAPES}/{name}"
        yield f"redirect {SETPOINTS}/{name}" if stepped else "solve"


def stepped_commands(model: Model, before_steps: Sequence[Sequence[str]]) -> Iterator[str]:
    """Solve a day step by step, with the commands from `step_commands`."""
    for step, commands in enumerate(before_steps[:-1]):
        yield from (f"! {clock(step, MINUTES_PER_DAY // model.steps)}", *commands, "solve")
    yield from before_steps[-1]


def _shape_names(units: Mapping[str, Injection]) -> dict[str, str]:
    """Generators on one profile share the shape of the first of them."""
    first: dict[int, str] = {}
    return {
        name: first.setdefault(id(unit.kw), name) if unit.kvar is None else name
        for name, unit in units.items()
    }


def _shape(model: Model, name: str, active: Floats, reactive: Floats) -> str:
    shape = f"loadshape.{name}"
    return f"new {shape} " + points_of(model, shape, active, reactive, gap="\n~ ")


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
        return equipment.bank_setting(element, value)
    if shape:
        return [f"edit loadshape.{shape} mult=[{value!r}]"]
    return [f"edit {quoted(element)} pu={value!r}"]
