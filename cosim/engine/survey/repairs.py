"""The commands with which cosim readies a model for a study, each with its reason."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from cosim.engine.convergence import MOST_CONTROL_ITERATIONS, MOST_ITERATIONS, TOLERANCE_PU
from cosim.engine.elements import (
    PROTECTION,
    Poles,
    is_control,
    open_poles,
    poles,
    switched,
    tap_command,
)
from cosim.engine.injections import SLOT_PREFIX
from cosim.engine.session import (
    ADMITTANCE_LOADS,
    each,
    element_names,
    items,
    members,
    numbers,
    session,
    text,
)
from cosim.engine.survey.connectivity import Connectivity
from cosim.errors import InputError, Problem
from cosim.model.dss_text import quoted
from cosim.model.feeder import Bus
from cosim.words import some

# The properties by which a control names an element, and the class that a bare name is of.
_TARGETS: dict[str, dict[str, tuple[str, ...]]] = {
    "regcontrol": {"transformer": ("transformer", "autotrans")},
    "capcontrol": {"capacitor": ("capacitor",), "element": ()},
    "swtcontrol": {"switchedobj": ()},
    **{kind: {"monitoredobj": (), "switchedobj": ()} for kind in PROTECTION},
    **{kind: {"element": ()} for kind in ("storagecontroller", "gendispatcher", "sensor")},
}
# The property that lists a control's units, and the class that a bare name is of.
_FLEETS = {
    "invcontrol": ("derlist", "pvsystem"),
    "expcontrol": ("pvsystemlist", "pvsystem"),
    "storagecontroller": ("elementlist", "storage"),
    "gendispatcher": ("genlist", "generator"),
}

_POWER_CLASSES = ("load", "generator", "pvsystem", "storage")
_NEARLY_OFF = 1e-9
"""Added units undo `genmult` by dividing by it, so this stands for a `genmult` of zero."""


class Repair(NamedTuple):
    what: str
    """Completes "cosim ..."."""
    commands: tuple[str, ...]


def leave_out(elements: Collection[str], why: str) -> Repair:
    commands = tuple(f"edit {quoted(name)} enabled=no" for name in elements)
    return Repair(f"leaves out {some(list(elements))} ({why})", commands)


def one_by_one(commands: Iterable[str]) -> Iterator[Repair]:
    return (Repair(f"adds `{command[:100]}`", (command,)) for command in commands)


def solver_limits(dss: Any) -> str:
    """The command for cosim's limits on iteration, or the model's own where those are higher."""
    iterations = max(dss.Solution.MaxIterations(), MOST_ITERATIONS)
    rounds = max(dss.Solution.MaxControlIterations(), MOST_CONTROL_ITERATIONS)
    return f"set maxiterations={iterations} maxcontroliter={rounds} tolerance={TOLERANCE_PU}"


def move_to(dss: Any, solved: Positions | None) -> Repair:
    """Put the taps and capacitors where the model's own solves leave them."""
    built, commands = read_positions(dss), []
    solved = solved or built
    for (name, winding), tap in solved.taps.items():
        if built.taps.get((name, winding), tap) != tap:
            commands.append(tap_command(name, winding, tap))
    controlled = {f"capacitor.{control.Capacitor().lower()}" for control in each(dss.CapControls)}
    for name, states in solved.capacitors.items():
        # A control's reset closes the terminal, and leaves the steps as they are.
        reclosed = name in controlled and not any(states) and poles(dss, name)
        if reclosed or built.capacitors.get(name, states) != states:
            commands.append(f"edit {quoted(name)} states=[{' '.join(map(str, states))}]")
    return Repair("sets the taps and capacitors as the model's solve leaves them", tuple(commands))


def hold_switches(dss: Any, settled: Mapping[str, Poles]) -> Iterator[Repair]:
    """A change of mode puts a switch in its normal state, unless its control is disabled."""
    controls: dict[str, list[str]] = {}
    for control, element in switched(dss).items():
        controls.setdefault(element, []).append(control)
    built = {element: poles(dss, element) for element in controls}
    dss.Text.Command("set mode=snapshot")
    for element, names in controls.items():
        wanted, reset = settled.get(element, built[element]), poles(dss, element)
        count = dss.CktElement.NumTerminals()
        if wanted or built[element] or reset:
            # Editing a control also moves its switch, so the poles are set afterwards.
            commands = [*leave_out(names, "").commands]
            commands += [f"close {quoted(element)} {side + 1}" for side in range(count)]
            commands += [f"open {quoted(element)} {side} {pole}" for side, pole in sorted(wanted)]
            state = "open" if wanted else "closed"
            yield Repair(f"holds {element} {state}, without {some(names)}", tuple(commands))


def rest_controls(
    dss: Any, connectivity: Connectivity, buses: Mapping[str, Bus]
) -> Iterator[Repair]:
    """A control keeps its bus in the admittance matrix, which is singular with nothing there."""

    def live(element: str) -> bool:
        nodes = connectivity.nodes(element) if element in connectivity.terminals else ()
        return any(bus in buses and node in buses[bus].phases for bus, node in nodes)

    idle = []
    for name in filter(is_control, connectivity.others):
        kind = name.partition(".")[0]
        dss.Circuit.SetActiveElement(name)
        sound = all(
            any(map(live, (target, *(f"{prefix}.{target}" for prefix in classes))))
            for key, classes in _TARGETS.get(kind, {}).items()
            if (target := text(dss, key))
        )
        if kind == "regcontrol" and (remote := text(dss, "bus")):
            sound = sound and remote.partition(".")[0] in buses
        if sound and kind in _FLEETS:
            key, prefix = _FLEETS[kind]
            listed = items(text(dss, key))
            kept = [unit for unit in listed if live(unit) or live(f"{prefix}.{unit}")]
            sound = bool(kept or not listed)
            if kept and kept != listed:
                command = f"edit {quoted(name)} {key}=[{' '.join(kept)}]"
                yield Repair(f"takes the units without supply out of {name}", (command,))
        if not sound:
            idle.append(name)
    yield leave_out(idle, "controlling what is disabled or has no supply")


class Positions(NamedTuple):
    taps: dict[tuple[str, int], float]
    """By transformer and winding."""
    capacitors: dict[str, list[int]]
    """Whether each step is in."""


def read_positions(dss: Any) -> Positions:
    taps = {}
    for transformer in each(dss.Transformers):
        for winding in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(winding)
            taps[f"transformer.{transformer.Name()}", winding] = float(transformer.Tap())
    for name in element_names(dss):
        if name.startswith("autotrans."):
            dss.Circuit.SetActiveElement(name)
            for winding, tap in enumerate(numbers(text(dss, "taps")), start=1):
                taps[name, winding] = tap
    capacitors = {}
    for capacitor in each(dss.Capacitors):
        states, first = (
            capacitor.States().tolist(),
            {(1, n + 1) for n in range(dss.CktElement.NumPhases())},
        )
        capacitors[f"capacitor.{capacitor.Name()}"] = (
            [0] * len(states) if first <= open_poles(dss) else states
        )
    return Positions(taps, capacitors)


def settled_switches(dss: Any) -> dict[str, Poles]:
    """Where the switch controls end up: `action=open` only takes effect in the next solve."""
    elements = [on for name, on in switched(dss).items() if name.startswith("swtcontrol.")]
    if elements:
        with suppress(session().error):
            # So light a load trips nothing.
            session().run(["set controlmode=static loadmult=0.001", "solve"])
    return {element: poles(dss, element) for element in elements}


def shield_added_units(dss: Any) -> tuple[list[str], list[str]]:
    """Commands that leave the model's own behaviour and spare added units, and their warnings."""
    generators = list(members(dss, "generator"))
    _refuse_what_reaches_added_units(dss)
    commands, warnings = [], []
    if not dss.Solution.GenMult():
        commands.append(f"set genmult={_NEARLY_OFF}")
    if dss.Solution.LoadModel() == ADMITTANCE_LOADS:
        commands.append("set loadmodel=powerflow")
        commands += [f"batchedit {k}..* model=2" for k in _POWER_CLASSES if any(members(dss, k))]
        warnings.append(
            "The model sets loadmodel=admittance, under which OpenDSS follows no profile. Its own"
            " loads and generators are constant impedances here (model=2), and follow theirs."
        )
    # Without a list, a dispatcher takes every generator that it finds at its first step.
    for dispatcher in members(dss, "gendispatcher"):
        if not text(dss, "genlist").strip("[] "):
            names = " ".join(quoted(name.partition(".")[2]) for name in generators)
            setting = f"genlist=[{names}]" if generators else "enabled=no"
            commands.append(f"edit {quoted(dispatcher)} {setting}")
    return commands, warnings


def _refuse_what_reaches_added_units(dss: Any) -> None:
    if taken := [name for name in element_names(dss) if name.startswith(SLOT_PREFIX)]:
        message = f"cosim keeps these names for the units that it adds: {some(taken)}"
        raise InputError(Problem(message, "Rename them."))
    if dss.Settings.CktModel():
        message = (
            "the model is a positive-sequence one (cktmodel=positive, or makeposseq), in which"
            " OpenDSS triples the power of every unit that cosim adds"
        )
        raise InputError(Problem(message, "Give the three-phase model."))
