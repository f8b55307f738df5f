"""Reading the loaded circuit's elements and nodes, and the commands that set taps and banks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cosim.engine.session import each, element_names, members, numbers, text
from cosim.model.arrays import Complexes, Floats
from cosim.model.dss_text import quoted
from cosim.model.equipment import KM_PER_UNIT
from cosim.model.feeder import SQRT3

UNIT_NAMES = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")
"""Of length, in the order of OpenDSS's numbers."""
KM_PER_DSS_UNIT = KM_PER_UNIT | {"in": 25.4e-6, "cm": 1e-5, "mm": 1e-6}

Node = tuple[str, int]
Poles = frozenset[tuple[int, int]]
"""Terminals and conductors, each counted from 1."""
DEAD_PU = 0.3
"""Below this a node is a neutral, or dead."""

PROTECTION = ("fuse", "recloser", "relay")

PRODUCERS = ("generator", "pvsystem", "storage", "isource", "vccs", "indmach012")

VALUES_OF = {"loadshape": "mult", "tshape": "temp", "priceshape": "price"}
"""The property that holds the points of each class of shape."""


class Terminal(NamedTuple):
    bus: str
    nodes: tuple[int, ...]


class Winding(NamedTuple):
    terminal: Terminal
    phases: int
    kv: float
    kva: float
    delta: bool

    @property
    def phase_v(self) -> float:
        return 1000 * self.kv / (SQRT3 if self.phases > 1 else 1)


class Branch(NamedTuple):
    """A power delivery element."""

    name: str
    terminals: tuple[Terminal, ...]
    shunt: bool
    closed: bool
    length_km: float = 0.0
    windings: tuple[Winding, ...] = ()


def active_terminals(dss: Any) -> tuple[Terminal, ...]:
    element = dss.CktElement
    nodes, count = element.NodeOrder().tolist(), element.NumConductors()
    return tuple(
        Terminal(bus.lower().partition(".")[0], tuple(nodes[index * count : (index + 1) * count]))
        for index, bus in enumerate(element.BusNames())
    )


def read_branches(dss: Any) -> list[Branch]:
    lengths = {  # A length without a unit is taken as km.
        f"line.{line.Name()}": line.Length() * KM_PER_DSS_UNIT.get(UNIT_NAMES[line.Units()], 1.0)
        for line in each(dss.Lines)
    }
    windings = {
        f"transformer.{transformer.Name()}": _windings(dss)
        for transformer in each(dss.Transformers)
    }
    branches = []
    for element in each(dss.PDElements):
        name, terminals = element.Name().lower(), active_terminals(dss)
        phases = range(1, dss.CktElement.NumPhases() + 1)
        opened = any(
            all(dss.CktElement.IsOpen(terminal, phase) for phase in phases)
            for terminal in (1, 2)[: len(terminals)]
        )
        if name.startswith("autotrans."):
            windings[name] = _auto_windings(dss, terminals)
        shunt, length_km = bool(element.IsShunt()), lengths.get(name, 0.0)
        branches.append(
            Branch(name, terminals, shunt, not opened, length_km, windings.get(name, ()))
        )
    return branches


def read_sources(dss: Any) -> dict[str, Winding]:
    """Each voltage source, as the winding it stands for."""
    return {
        f"vsource.{source.Name()}": Winding(
            active_terminals(dss)[0], source.Phases(), source.BasekV(), 0.0, False
        )
        for source in each(dss.Vsources)
    }


def _windings(dss: Any) -> tuple[Winding, ...]:
    transformer, found = dss.Transformers, []
    for number, terminal in enumerate(active_terminals(dss), start=1):
        transformer.Wdg(number)
        phases, delta = dss.CktElement.NumPhases(), transformer.IsDelta()
        found.append(Winding(terminal, phases, transformer.kV(), transformer.kVA(), delta))
    return tuple(found)


def _auto_windings(dss: Any, terminals: tuple[Terminal, ...]) -> tuple[Winding, ...]:
    kvs, kvas = (numbers(text(dss, name)) for name in ("kvs", "kvas"))
    return tuple(
        Winding(terminal, dss.CktElement.NumPhases(), kv, kva, False)
        for terminal, kv, kva in zip(terminals, kvs, kvas, strict=True)
    )


def read_impedance(dss: Any) -> tuple[Complexes, Floats, float]:
    """The active line's matrices in ohms and nanofarads, and the frequency that they are for."""
    line, shape = dss.Lines, (dss.CktElement.NumConductors(),) * 2
    from_wires = line.Geometry() or line.Spacing()
    return (
        line.Length() * (line.RMatrix() + 1j * line.XMatrix()).reshape(shape),
        line.Length() * np.array(line.CMatrix()).reshape(shape),
        dss.Solution.Frequency() if from_wires else float(text(dss, "basefreq")),
    )


def node_index(dss: Any) -> dict[Node, int]:
    """Each node's row in the admittance matrix, from 1; 0 is earth."""
    names = (name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder())
    return {(bus, int(node)): row for row, (bus, _, node) in enumerate(names, start=1)}


def node_volts(dss: Any) -> Complexes:
    """A copy of the solved voltages, in the order of `node_index` and without earth."""
    return np.array(dss.Circuit.YNodeVArray()).view(np.complex128)


def open_poles(dss: Any) -> Poles:
    """Those of the active element."""
    element = dss.CktElement
    return frozenset(
        (terminal, conductor)
        for terminal in range(1, element.NumTerminals() + 1)
        if element.IsOpen(terminal, 0)
        for conductor in range(1, element.NumConductors() + 1)
        if element.IsOpen(terminal, conductor)
    )


def is_control(element: str) -> bool:
    """Whether an element only watches or commands others."""
    kind = element.partition(".")[0]
    watchers = (*PROTECTION, "monitor", "energymeter", "sensor", "gendispatcher")
    return kind in watchers or kind.endswith(("control", "controller"))


def switched(dss: Any) -> dict[str, str]:
    """The element that each switch control and protective device opens."""
    found = {}
    for name in element_names(dss):
        if name.partition(".")[0] in (*PROTECTION, "swtcontrol"):
            dss.Circuit.SetActiveElement(name)
            found[name] = text(dss, "switchedobj")
    return {name: on for name, on in found.items() if dss.Circuit.SetActiveElement(on) >= 0}


def poles(dss: Any, element: str) -> Poles:
    dss.Circuit.SetActiveElement(element)
    return open_poles(dss)


def reads_the_clock(dss: Any) -> bool:
    """Whether something in the circuit acts at a time of day."""
    triggers = ("chargetrigger", "dischargetrigger")
    return (
        any(members(dss, "storagecontroller"))
        or any(text(dss, "type") == "time" for _ in members(dss, "capcontrol"))
        or any(float(text(dss, name)) for _ in members(dss, "storage") for name in triggers)
    )


def active_winding(dss: Any, transformer: str, winding: int) -> Any:
    dss.Transformers.Name(transformer)
    dss.Transformers.Wdg(winding)
    return dss.Transformers


def tap_step(winding: Any) -> float:
    """Of an `active_winding`, in pu."""
    return float((winding.MaxTap() - winding.MinTap()) / max(winding.NumTaps(), 1))


def regulated_windings(dss: Any) -> list[tuple[str, int]]:
    """Each transformer, as "class.name", and winding whose tap a regulator control moves."""
    known = set(dss.Transformers.AllNames())
    tapped = dict.fromkeys((c.Transformer().lower(), c.TapWinding()) for c in each(dss.RegControls))
    return [(f"{'transformer' if name in known else 'autotrans'}.{name}", n) for name, n in tapped]


def tap_command(element: str, winding: int, tap: float) -> str:
    return f"edit {quoted(element)} wdg={winding} tap={tap!r}"


def bank_commands(element: str, states: list[int], closed: bool) -> list[str]:
    name = quoted(element)
    return [f"edit {name} states={states}", f"{'close' if closed else 'open'} {name} 1"]
