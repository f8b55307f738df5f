"""Reading what a day has changed in the circuit, as commands that bring it back."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from cosim.engine.elements import (
    PROTECTION,
    bank_commands,
    reads_the_clock,
    regulated_windings,
    tap_command,
)
from cosim.engine.session import each, members, numbers, text
from cosim.model.dss_text import quoted
from cosim.model.runs import CircuitState, PlayedDay

# With only these classes, taps and capacitor switches are all that a day leaves behind.
_RESTORABLE = frozenset(
    {"vsource", "isource", "line", "transformer", "reactor", "capacitor", "load", "generator"}
    | {"regcontrol", "capcontrol", "monitor", "energymeter", "sensor"}
)
_REMEMBERING_CONTROLS = (
    "storagecontroller",
    "gendispatcher",
    "invcontrol",
    "expcontrol",
    "upfccontrol",
)
_VOLTAGE_HOLDING_MODEL = 3


class Memory:
    """Knows which parts of the loaded circuit can differ from one midnight to the next."""

    def __init__(self, dss: Any, classes: set[str], controls: bool) -> None:
        self._dss = dss
        acting = classes if controls else set()
        self._dispatched = "gendispatcher" in acting
        self._generators = [
            name for name in members(dss, "generator") if self._dispatched or _burns_fuel(dss)
        ]
        self._storage = list(members(dss, "storage"))
        self._tapped = dict.fromkeys(regulated_windings(dss) if controls else ())
        self._capacitors = dict.fromkeys(c.Capacitor() for c in each(dss.CapControls) if controls)
        self._switched = dict.fromkeys(
            (text(dss, "switchedobj"), int(text(dss, "switchedterm")))
            for kind in PROTECTION
            if kind in acting
            for _ in members(dss, kind)
        )
        self._open_as_built = set(self._tripped())
        reversing = any(
            r.IsReversible() or text(dss, "cogen") == "yes" for r in each(dss.RegControls)
        )
        self.is_hidden = bool(
            self._storage
            or self._generators
            or reads_the_clock(dss)
            or acting.intersection(_REMEMBERING_CONTROLS)
            or (controls and reversing)
        )
        """Whether part of the state can't be read, so that only an unbroken run carries it."""
        self.holds_voltage = any(g.Model() == _VOLTAGE_HOLDING_MODEL for g in each(dss.Generators))
        self.restorable = (
            classes <= _RESTORABLE
            and not (reversing or self._generators or self.holds_voltage)
            and all(capacitor.NumSteps() == 1 for capacitor in each(dss.Capacitors))
        )

    def after(
        self, start: CircuitState | None, day: PlayedDay, moved_today: Mapping[str, int]
    ) -> CircuitState | None:
        """The state now that `day` has been solved from `start`; None if it is as built."""
        start = start or CircuitState(())
        moved = tuple({**dict(start.moved), **moved_today}.items())
        commands = self._commands(moved)
        if not self.is_hidden:
            return CircuitState(commands, moved=moved) if commands else None
        digest = hashlib.sha256(repr((start.digest or start.commands, *day.profiles)).encode())
        for values in day.profiles.values():
            digest.update(values.tobytes())
        for legs, scale, *series, control, _ in day.units:
            digest.update(repr((legs, scale, *(control or ())[:1])).encode())
            series += (control or ())[1:]
            digest.update(b"".join(values.tobytes() for values in series if values is not None))
        digest.update(repr(day.moves).encode() if any(day.moves) else b"")
        return CircuitState(commands, (*start.history, day), digest.hexdigest(), moved)

    def positions(self) -> tuple[str, ...]:
        """What puts the taps and capacitors that have a control where they stand now."""
        return (*self._taps(self._tapped), *self._banks(self._capacitors))

    def _commands(self, moved: tuple[tuple[str, int], ...]) -> tuple[str, ...]:
        """What takes the circuit from its state as built to its state now."""
        tripped = [command for command in self._tripped() if command not in self._open_as_built]
        tapped = self._tapped | {pair: None for pair in moved if pair[1]}
        banks = self._capacitors | {name.partition(".")[2]: None for name, n in moved if not n}
        return (*self._taps(tapped), *self._banks(banks), *tripped, *self._reserves())

    def _taps(self, tapped: Iterable[tuple[str, int]]) -> Iterator[str]:
        for element, winding in tapped:
            self._dss.Circuit.SetActiveElement(element)
            tap = numbers(text(self._dss, "taps"))[winding - 1]
            yield tap_command(element, winding, tap)

    def _banks(self, names: Iterable[str]) -> Iterator[str]:
        for name in names:
            self._dss.Capacitors.Name(name)
            states, is_open = self._dss.Capacitors.States(), self._dss.CktElement.IsOpen(1, 0)
            yield from bank_commands(f"capacitor.{name}", states.tolist(), not is_open)

    def _tripped(self) -> Iterator[str]:
        for element, terminal in self._switched:
            self._dss.Circuit.SetActiveElement(element)
            for phase in range(1, self._dss.CktElement.NumPhases() + 1):
                if self._dss.CktElement.IsOpen(terminal, phase):
                    yield f"open {quoted(element)} {terminal} {phase}"

    def _reserves(self) -> Iterator[str]:
        held = {name: ["kwhstored", "%charge", "%discharge", "state"] for name in self._storage}
        of_generator = ["%fuel", "kw", "kvar"] if self._dispatched else ["%fuel"]
        held |= dict.fromkeys(self._generators, of_generator)
        for element, names in held.items():
            self._dss.Circuit.SetActiveElement(element)
            values = " ".join(f"{name}={text(self._dss, name)}" for name in names)
            yield f"edit {quoted(element)} {values}"


def _burns_fuel(dss: Any) -> bool:
    return text(dss, "usefuel") == "yes"
