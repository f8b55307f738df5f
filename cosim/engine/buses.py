"""Each bus's phases, neutral and nominal voltage, from a solution with no load."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np

from cosim.engine.elements import Branch, Winding
from cosim.engine.topology import zones
from cosim.model.feeder import SQRT3, Bus, VoltagePoints, phase_pairs

DEAD_PU = 0.3
"""Below this a node is a neutral, or dead."""
# The model's own base stands if it is this near the transformer's: 0.4 kV on a 0.433 kV winding.
_BASE_MARGIN = 0.1

Volts = Mapping[str, Mapping[int, complex]]


def describe_buses(
    volts: Volts,
    given_base_v: Mapping[str, float],
    branches: Sequence[Branch],
    sources: Sequence[Winding],
    tree: Mapping[str, tuple[str, float]],
) -> tuple[dict[str, Bus], list[str]]:
    """The energised buses, and those among them whose voltage base had to be replaced."""
    windings = defaultdict(list)
    for winding in [*sources, *(w for branch in branches for w in branch.windings)]:
        windings[winding.terminal.bus].append(winding)
    wired = {
        (terminal.bus, node)
        for branch in branches
        if branch.name.startswith(("line.", "reactor."))
        for terminal in branch.terminals
        for node in terminal.nodes
    }
    buses, rebased = {}, []
    for zone in zones(volts, branches):
        attached = [winding for bus in zone for winding in windings[bus]]
        earthed = any(w in sources or _earths(w, wired) for w in attached)
        levels = [level for bus in zone if (level := _level_v(volts[bus], earthed)) > 1]
        if not levels or not attached:
            continue
        level_v = median(levels)
        nominal_v = min(map(_rated_v, attached), key=lambda v: abs(math.log(v / level_v)))
        for name in zone:
            trusted = abs(given_base_v[name] / nominal_v - 1) <= _BASE_MARGIN
            base_v = given_base_v[name] if trusted else nominal_v
            neutrals = [node for node in volts[name] if node > 3 and (name, node) in wired]
            bus = _bus(name, volts[name], base_v, earthed, neutrals, tree.get(name, ("", 0.0)))
            if bus.phases:
                buses[name] = bus
                rebased += [] if trusted else [name]
    return {name: buses[name] for name in volts if name in buses}, rebased


def _earths(winding: Winding, wired: set[tuple[str, int]]) -> bool:
    """Whether a winding gives its zone a neutral."""
    bus, nodes = winding.terminal
    if winding.phases > 1 and winding.delta:
        return False
    ends = nodes[:2] if winding.phases == 1 else nodes[winding.phases :]
    return any(node == 0 or (node > 3 and (bus, node) in wired) for node in ends)


def _rated_v(winding: Winding) -> float:
    """The line-to-neutral voltage that a winding is made for."""
    nodes = winding.terminal.nodes
    across_phases = winding.phases > 1 or (len(nodes) > 1 and all(0 < n < 4 for n in nodes[:2]))
    return 1000 * winding.kv / (SQRT3 if across_phases else 1)


def _level_v(volts: Mapping[int, complex], earthed: bool) -> float:
    """A bus's line-to-neutral voltage; of a high-leg bus, that of the lower legs."""
    if not earthed:
        return max(abs(a - b) for a in volts.values() for b in volts.values()) / SQRT3
    top = max(map(abs, volts.values()))
    return min(abs(v) for v in volts.values() if abs(v) >= 0.45 * top)


def _bus(
    name: str,
    volts: Mapping[int, complex],
    base_v: float,
    earthed: bool,
    neutrals: Sequence[int],
    place: tuple[str, float],
) -> Bus:
    if not earthed:
        # Without a neutral only differences mean anything.
        nodes = {node: v for node, v in volts.items() if node <= 3} or volts
        centre = sum(nodes.values()) / len(nodes)
        volts = {node: v - centre for node, v in nodes.items()}
    phases = tuple(sorted(node for node, v in volts.items() if abs(v) > DEAD_PU * base_v))
    high_leg = [earthed and abs(volts[node]) > 1.5 * base_v for node in phases]
    size_v = base_v if earthed or len(phases) > 2 else base_v * SQRT3 / 2
    phasors = tuple(
        volts[node] / abs(volts[node]) * size_v * (SQRT3 if high else 1)
        for node, high in zip(phases, high_leg, strict=True)
    )
    split_phase = len(phases) == 2 and abs(sum(phasors)) < 0.2 * base_v
    return Bus(
        name=name,
        phases=phases if earthed or len(phases) > 1 else (),
        phasors_v=phasors,
        kv=round(base_v * SQRT3 / 1000, 4),
        neutral=next((node for node in neutrals if earthed and node not in phases), 0),
        line_to_line=not earthed or split_phase or any(high_leg),
        three_wire=not earthed,
        parent=place[0],
        distance_km=place[1],
    )


def voltage_points(buses: Mapping[str, Bus], index: Mapping[tuple[str, int], int]) -> VoltagePoints:
    """Phase to neutral where there is one, else line to line."""
    rows = []
    for name, bus in buses.items():
        phasor = dict(zip(bus.phases, bus.phasors_v, strict=True))
        if bus.three_wire:
            rows += [
                (f"{name}.{a}.{b}", index[name, a], index[name, b], 1000 * bus.kv)
                for a, b in phase_pairs(bus.phases)
            ]
        else:
            neutral = index.get((name, bus.neutral), 0)
            rows += [(f"{name}.{a}", index[name, a], neutral, abs(phasor[a])) for a in bus.phases]
    names, node, other, base_v = zip(*rows, strict=True)
    return VoltagePoints(names, np.array(node), np.array(other), np.array(base_v))
