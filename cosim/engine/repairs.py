"""The commands with which cosim readies a model for a study, each with its reason."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from cosim.engine.injections import MOST_CONTROL_ITERATIONS, MOST_ITERATIONS, TOLERANCE_PU
from cosim.engine.session import each, text
from cosim.engine.wiring import Poles, Wiring, is_control
from cosim.engine.written import Positions, poles, read_positions, switched
from cosim.model.dss_text import quoted
from cosim.model.feeder import Bus
from cosim.words import some

# The properties by which a control names an element, and the class that a bare name is of.
_TARGETS: dict[str, dict[str, tuple[str, ...]]] = {
    "regcontrol": {"transformer": ("transformer", "autotrans")},
    "capcontrol": {"capacitor": ("capacitor",), "element": ()},
    "swtcontrol": {"switchedobj": ()},
    **{kind: {"monitoredobj": (), "switchedobj": ()} for kind in ("fuse", "relay", "recloser")},
    **{kind: {"element": ()} for kind in ("storagecontroller", "gendispatcher", "sensor")},
}
# The property that lists a control's units, and the class that a bare name is of.
_FLEETS = {
    "invcontrol": ("derlist", "pvsystem"),
    "expcontrol": ("pvsystemlist", "pvsystem"),
    "storagecontroller": ("elementlist", "storage"),
    "gendispatcher": ("genlist", "generator"),
}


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
            commands.append(f"edit {quoted(name)} wdg={winding} tap={tap!r}")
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


def rest_controls(dss: Any, wiring: Wiring, buses: Mapping[str, Bus]) -> Iterator[Repair]:
    """A control keeps its bus in the admittance matrix, which is singular with nothing there."""

    def live(element: str) -> bool:
        nodes = wiring.nodes(element) if element in wiring.terminals else ()
        return any(bus in buses and node in buses[bus].phases for bus, node in nodes)

    idle = []
    for name in filter(is_control, wiring.others):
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
            listed = text(dss, key).strip("[]() ").replace(",", " ").split()
            kept = [unit for unit in listed if live(unit) or live(f"{prefix}.{unit}")]
            sound = bool(kept or not listed)
            if kept and kept != listed:
                command = f"edit {quoted(name)} {key}=[{' '.join(kept)}]"
                yield Repair(f"takes the units without supply out of {name}", (command,))
        if not sound:
            idle.append(name)
    yield leave_out(idle, "controlling what is disabled or has no supply")
