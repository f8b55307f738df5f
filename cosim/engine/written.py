"""The model as its script leaves it: taps, capacitors and switches, after its own solves."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from cosim.engine.session import SNAPSHOT_MODE, each, explain, session, text
from cosim.engine.wiring import Poles, open_poles
from cosim.model.study import Command, Script

PROTECTION = ("fuse", "relay", "recloser")
# Steps × elements: a few seconds' work.
_MOST_SOLVE_WORK = 5_000_000


class Positions(NamedTuple):
    taps: dict[tuple[str, int], float]
    """By transformer and winding."""
    capacitors: dict[str, list[int]]
    """Whether each step is in."""


def load_as_written(script: Script) -> list[str]:
    """Build the circuit and run its own solves, in memory. Returns warnings about those."""
    engine = session()
    first = script.solves[0][0] if script.solves else len(script.commands)
    engine.load(replace(script, commands=script.commands[:first]))
    warnings, done = [], first
    try:
        for position, command in script.solves:
            engine.run(c.text for c in script.commands[done:position])
            done = position
            if trouble := _run_own(engine.dss, command):
                warnings.append(f"{command.file}: line {command.line}: {trouble}.")
        engine.run(c.text for c in script.commands[done:])
    except engine.error as error:
        engine.load(script)  # If a line is at fault, this names it.
        warnings.append(f"The model's own solves are skipped, since they fail: {explain(error)}.")
    return warnings


def _run_own(dss: Any, command: Command) -> str:
    solution = dss.Solution
    if command.text.startswith("set mode="):
        set_mode(dss, command.text)
        return ""
    steps = 1 if solution.Mode() == SNAPSHOT_MODE or command.text != "solve" else solution.Number()
    if steps * dss.Circuit.NumCktElements() > _MOST_SOLVE_WORK:
        return f"this solve of {steps:,} steps is too long to run, so it moves no tap or capacitor"
    try:
        dss.Text.Command(command.text)
    except session().error as error:
        return f"OpenDSS stops here, and the taps stay where it left them: {explain(error)}"
    return ""


def set_mode(dss: Any, command: str) -> None:
    """Change the mode. That resets the controls, which must not close what is open."""
    opened = {element: poles(dss, element) for element in switched(dss).values()}
    dss.Text.Command(command)
    for element, held in opened.items():
        dss.Circuit.SetActiveElement(element)
        for pole in held:
            dss.CktElement.Open(*pole)


def switched(dss: Any) -> dict[str, str]:
    """The element that each switch control and protective device opens."""
    found = {}
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.partition(".")[0] in (*PROTECTION, "swtcontrol"):
            dss.Circuit.SetActiveElement(name)
            found[name] = text(dss, "switchedobj")
    return {name: on for name, on in found.items() if dss.Circuit.SetActiveElement(on) >= 0}


def poles(dss: Any, element: str) -> Poles:
    dss.Circuit.SetActiveElement(element)
    return open_poles(dss)


def read_positions(dss: Any) -> Positions:
    taps = {}
    for transformer in each(dss.Transformers):
        for winding in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(winding)
            taps[f"transformer.{transformer.Name()}", winding] = float(transformer.Tap())
    for name in map(str.lower, dss.Circuit.AllElementNames()):
        if name.startswith("autotrans."):
            dss.Circuit.SetActiveElement(name)
            for winding, tap in enumerate(text(dss, "taps").strip("[] ,").split(","), start=1):
                taps[name, winding] = float(tap)
    capacitors = {}
    for capacitor in each(dss.Capacitors):
        states, first = capacitor.States().tolist(), {(1, n + 1) for n in range(_phases(dss))}
        capacitors[f"capacitor.{capacitor.Name()}"] = (
            [0] * len(states) if first <= open_poles(dss) else states
        )
    return Positions(taps, capacitors)


def _phases(dss: Any) -> int:
    return int(dss.CktElement.NumPhases())


def settled_switches(dss: Any) -> dict[str, Poles]:
    """Where the switch controls end up: `action=open` only takes effect in the next solve."""
    elements = [on for name, on in switched(dss).items() if name.startswith("swtcontrol.")]
    if elements:
        with suppress(session().error):
            # So light a load trips nothing.
            session().run(["set controlmode=static loadmult=0.001", "solve"])
    return {element: poles(dss, element) for element in elements}
