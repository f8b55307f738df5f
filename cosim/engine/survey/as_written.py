"""The model as its script leaves it, and the check that cosim's prepared circuit solves alike."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.convergence import Balance, converges
from cosim.engine.elements import Node, node_index, node_volts, poles, switched
from cosim.engine.session import SNAPSHOT_MODE, explain, session
from cosim.engine.survey.repairs import Repair, solver_limits
from cosim.model.feeder import Feeder, VoltagePoints
from cosim.model.study import Command, Script

# Steps × elements: a few seconds' work.
_MOST_SOLVE_WORK = 5_000_000

# Well above what the solver's tolerance leaves, and below what changes a result.
_POWER_SHARE, _POWER_FLOOR_KVA, _VOLTAGE_PU = 1e-3, 0.05, 1e-3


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
        _set_mode(dss, command.text)
        return ""
    steps = 1 if solution.Mode() == SNAPSHOT_MODE or command.text != "solve" else solution.Number()
    if steps * dss.Circuit.NumCktElements() > _MOST_SOLVE_WORK:
        return f"this solve of {steps:,} steps is too long to run, so it moves no tap or capacitor"
    try:
        dss.Text.Command(command.text)
    except session().error as error:
        return f"OpenDSS stops here, and the taps stay where it left them: {explain(error)}"
    return ""


def _set_mode(dss: Any, command: str) -> None:
    """Change the mode. That resets the controls, which must not close what is open."""
    opened = {element: poles(dss, element) for element in switched(dss).values()}
    dss.Text.Command(command)
    for element, held in opened.items():
        dss.Circuit.SetActiveElement(element)
        for pole in held:
            dss.CktElement.Open(*pole)


class Snapshot(NamedTuple):
    source_kva: complex
    volts: dict[Node, complex]


def solve_snapshot(dss: Any, control_mode: str = "") -> Snapshot | None:
    """The loaded circuit with every load at its nominal power; None if it has no solution."""
    try:
        if dss.Solution.Mode() != SNAPSHOT_MODE:
            _set_mode(dss, "set mode=snapshot")
        mode = [f"set controlmode={control_mode}"] if control_mode else []
        session().run([*mode, solver_limits(dss)])
        converged = converges(dss)
    except session().error:
        return None
    balance = Balance(dss)
    if not converged or balance.read():
        return None
    volts = node_volts(dss).tolist()
    return Snapshot(balance.source_kva(), dict(zip(node_index(dss), volts, strict=True)))


def compare_with_written(
    script: Script,
    feeder: Feeder,
    repairs: Sequence[Repair],
    written: Snapshot | None,
    asked_mode: str,
) -> list[str]:
    """A warning if the prepared circuit, which must be loaded, solves other than `written`.

    `asked_mode` is the control mode that `written` was solved in, if the scenario chose it.
    """
    engine, mode = session(), "static" if feeder.controls else "off"
    nodes = [("", 0), *node_index(engine.dss)]

    def prepared_gap() -> str:
        engine.run(["set mode=snapshot"])  # A study's day starts with this reset of the controls.
        return _gap(feeder.points, nodes, written, solve_snapshot(engine.dss, mode))

    if not prepared_gap():
        return []
    # The survey's own solves leave traces, so a gap counts only on a circuit loaded afresh.
    engine.load(script, feeder.setup)
    if not (gap := prepared_gap()):
        return []
    steps = [*repairs, Repair("runs the controls in static mode", (f"set controlmode={mode}",))]

    def differs(count: int) -> bool:
        load_as_written(script)
        try:
            engine.run(command for step in steps[:count] for command in step.commands)
        except engine.error:
            return True
        return bool(_gap(feeder.points, nodes, written, solve_snapshot(engine.dss, asked_mode)))

    first = bisect_left(range(1, len(steps) + 1), True, key=differs)
    cause = steps[first].what if first < len(steps) else _other_cause(script, feeder.counts)
    return [f"At nominal load, {gap}. That is because cosim {cause}."]


def _other_cause(script: Script, classes: Collection[str]) -> str:
    if script.solves:
        return (
            "keeps only the taps, capacitors and switch controls of the model's own solve, and not"
            " what it does to protection, inverters or storage"
        )
    controls = ", ".join(kind for kind in classes if kind.endswith(("control", "controller")))
    return f"sets the mode, which resets the controls ({controls or 'the model has none'})"


def _gap(
    points: VoltagePoints,
    nodes: Sequence[Node],
    written: Snapshot | None,
    prepared: Snapshot | None,
) -> str:
    if written is None or prepared is None:
        if written is prepared:
            return ""  # Nominal load may be more than any day asks for.
        solves, fails = ("prepared", "written") if written is None else ("written", "prepared")
        return f"the model has a solution as {solves}, and none as {fails}"
    before, after = written.source_kva, prepared.source_kva
    if abs(after - before) > _POWER_SHARE * abs(before) + _POWER_FLOOR_KVA:
        return (
            f"the model draws {before.real:,.1f} kW and {before.imag:,.1f} kvar as written, and"
            f" {after.real:,.1f} kW and {after.imag:,.1f} kvar as prepared"
        )
    v_pu = []
    for snapshot in (written, prepared):
        volts = np.array([snapshot.volts.get(node, 0j) for node in nodes])
        v_pu.append(np.abs(volts[points.node] - volts[points.other]) / points.base_v)
    worst = int(np.abs(v_pu[1] - v_pu[0]).argmax())
    if abs(v_pu[1][worst] - v_pu[0][worst]) > _VOLTAGE_PU:
        return (
            f"node {points.names[worst]} is at {v_pu[0][worst]:.4f} pu in the model as written, and"
            f" at {v_pu[1][worst]:.4f} pu as prepared"
        )
    return ""
