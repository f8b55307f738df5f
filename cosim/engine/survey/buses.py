"""Each bus's phases, neutral, earthing and nominal voltage, from a solution with no load."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from statistics import median
from typing import Any

import numpy as np

from cosim.engine.elements import (
    DEAD_PU,
    PRODUCERS,
    Node,
    Winding,
    is_control,
    node_index,
    node_volts,
)
from cosim.engine.session import VARIABLE_LOAD, each
from cosim.engine.survey.connectivity import Connectivity, Volts, is_hot, reach
from cosim.model.feeder import SQRT3, Bus, VoltagePoints, phase_pairs

# The model's own base stands if it is this near the transformer's: 0.4 kV on a 0.433 kV winding.
_BASE_MARGIN = 0.1
# Taps and capacitors move a voltage without load by less than this factor from its nominal.
_LEVEL_FACTOR = 1.25
# Less than this is rounding in a dead zone.
_LEAST_LEVEL_V = 1.0


# Less current than this in an earth fault is only the leakage that OpenDSS adds to every winding.
_LEAST_FAULT_A = 1.0
# A source has no rating to hold its earth fault to.
_SOLID_SOURCE_FAULT_A = 50.0
_LAST_PHASE = 3


def describe_buses(
    connectivity: Connectivity, solved: NoLoad, tree: Mapping[str, tuple[str, float]]
) -> tuple[dict[str, Bus], list[str]]:
    """The energised buses, and those among them whose voltage base had to be replaced."""
    supplied, earths = connectivity.supplied(solved.volts), Earths(connectivity, solved)
    windings = defaultdict(list)
    for winding in [
        *connectivity.sources.values(),
        *(w for b in connectivity.branches for w in b.windings),
    ]:
        if any((winding.terminal.bus, node) in supplied for node in winding.terminal.nodes):
            windings[winding.terminal.bus].append(winding)
    buses, rebased = {}, []
    for zone in _zones(connectivity, solved.volts, supplied):
        attached = [winding for bus in zone for winding in windings[bus]]
        earthing = earths.of_zone(zone, attached)
        neutrals = earths.neutrals(zone, attached, earthing != Earthing.NONE)
        three_wire = {bus for bus in zone if earthing == Earthing.NONE and bus not in neutrals}
        volts = {
            bus: _phase_volts(bus, solved.volts[bus], supplied, neutrals, bus in three_wire)
            for bus in zone
        }
        levels = [_level_v(volts[bus], bus in three_wire) for bus in zone if volts[bus]]
        if not (levels := [level for level in levels if level > _LEAST_LEVEL_V]):
            continue
        level_v = median(levels) / solved.source_pu
        ratings = [_rated_v(w, volts, w.terminal.bus in three_wire) for w in attached]
        rated_v = min(ratings, key=lambda v: abs(math.log(v / level_v)))
        for name in zone:
            base_v = _base_v(solved.bases_v[name], rated_v, level_v)
            bus = _bus(name, volts[name], base_v, name in three_wire, tree.get(name, ("", 0.0)))
            # Power can't return through a weak earth.
            between_phases = bus.line_to_line or (
                earthing == Earthing.WEAK and name not in neutrals
            )
            if bus.phases:
                buses[name] = bus._replace(
                    neutral=neutrals.get(name, 0), line_to_line=between_phases
                )
                rebased += [name] if base_v != solved.bases_v[name] else []
    return {name: buses[name] for name in solved.volts if name in buses}, rebased


def _zones(connectivity: Connectivity, volts: Volts, supplied: set[Node]) -> list[list[str]]:
    """The sets of buses that phase conductors join. A shared neutral joins nothing."""
    joined: dict[str, set[str]] = defaultdict(set)
    for near, others in connectivity.conductors.items():
        if near in supplied and is_hot(volts, near):
            joined[near[0]] |= {far[0] for far in others if is_hot(volts, far)}
    # Each zone has a winding or a source, or else it holds only neutrals.
    order = {bus: position for position, bus in enumerate(volts)}
    feeding = [
        *connectivity.sources,
        *(branch.name for branch in connectivity.branches if branch.windings),
    ]
    zones, seen = [], set[str]()
    for bus, node in (node for name in feeding for node in connectivity.nodes(name)):
        if bus not in seen and (bus, node) in supplied:
            zones.append(sorted(reach([bus], joined.__getitem__), key=order.__getitem__))
            seen.update(zones[-1])
    return zones


def _phase_volts(
    bus: str,
    volts: Mapping[int, complex],
    supplied: set[Node],
    neutrals: Mapping[str, int],
    three_wire: bool,
) -> dict[int, complex]:
    """The supplied nodes' voltages to the neutral; without one, to their own centre."""
    fed = {node: v for node, v in volts.items() if (bus, node) in supplied}
    if three_wire:
        fed = {node: v for node, v in fed.items() if node <= 3} or fed
        centre = sum(fed.values()) / max(len(fed), 1)
    else:
        centre = volts[neutrals[bus]] if bus in neutrals else 0
    return {node: v - centre for node, v in fed.items()}


def _rated_v(winding: Winding, volts: Volts, three_wire: bool) -> float:
    """The line-to-neutral voltage that a winding is made for."""
    bus, nodes = winding.terminal
    hot_ends = sum(is_hot(volts, (bus, node)) for node in nodes[:2])
    across_phases = winding.phases > 1 or hot_ends == 2 or three_wire
    return 1000 * winding.kv / (SQRT3 if across_phases else 1)


def _level_v(volts: Mapping[int, complex], three_wire: bool) -> float:
    """A bus's line-to-neutral voltage; of a high-leg bus, that of the lower legs."""
    if three_wire:
        return max(abs(a - b) for a in volts.values() for b in volts.values()) / SQRT3
    top = max(map(abs, volts.values()))
    return min(abs(v) for v in volts.values() if abs(v) >= 0.45 * top)


def _base_v(given_v: float, rated_v: float, level_v: float) -> float:
    """The model's own base, unless both the winding and the solved voltage speak against it."""

    def fits(base_v: float) -> bool:
        return level_v / _LEVEL_FACTOR < base_v < level_v * _LEVEL_FACTOR

    if abs(given_v / rated_v - 1) <= _BASE_MARGIN:
        return given_v
    if fits(rated_v):
        return rated_v
    # Only a transformer's ratio sets the voltage, so both its ratings may be off by one factor.
    return next(filter(fits, (given_v, rated_v / SQRT3, rated_v * SQRT3)), rated_v)


def _bus(
    name: str,
    volts: Mapping[int, complex],
    base_v: float,
    three_wire: bool,
    place: tuple[str, float],
) -> Bus:
    phases = tuple(sorted(node for node, v in volts.items() if abs(v) > DEAD_PU * base_v))
    high_leg = [not three_wire and abs(volts[node]) > 1.5 * base_v for node in phases]
    size_v = base_v * SQRT3 / 2 if three_wire and len(phases) <= 2 else base_v
    phasors = tuple(
        volts[node] / abs(volts[node]) * size_v * (SQRT3 if high else 1)
        for node, high in zip(phases, high_leg, strict=True)
    )
    split_phase = len(phases) == 2 and abs(sum(phasors)) < 0.2 * base_v
    return Bus(
        name=name,
        phases=() if three_wire and len(phases) < 2 else phases,
        phasors_v=phasors,
        kv=round(base_v * SQRT3 / 1000, 4),
        neutral=0,
        line_to_line=three_wire or split_phase or any(high_leg),
        three_wire=three_wire,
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


class NoLoad:
    """The circuit solved without load: its voltages, and how well each part of it is earthed."""

    def __init__(self, dss: Any) -> None:
        self._dss, self._index = dss, node_index(dss)
        solved = np.nan_to_num(node_volts(dss))
        self.volts: dict[str, dict[int, complex]] = defaultdict(dict)
        for (bus, node), row in self._index.items():
            self.volts[bus][node] = complex(solved[row - 1])
        self.volts = dict(self.volts)
        self.bases_v = {}
        """The model's own line-to-neutral voltage bases; zero where it has none."""
        for number in range(dss.Circuit.NumBuses()):
            dss.Circuit.SetActiveBusi(number)
            self.bases_v[dss.Bus.Name().lower()] = 1000 * float(dss.Bus.kVBase())
        self.source_pu = max(float(source.PU()) for source in each(dss.Vsources))

    def earth_admittance_s(self, node: Node) -> complex:
        """What a fault from this node to earth would see."""
        matrix, row = self._dss.YMatrix, self._index[node]
        matrix.ZeroInjCurr()
        matrix.IVector()[2 * row] = 1.0
        volts = np.zeros(len(self._index) + 1, dtype=np.complex128)
        matrix.SolveSystem(volts)
        return 1 / complex(volts[row]) if volts[row] else 0j


@contextmanager
def without_load(dss: Any, connectivity: Connectivity) -> Iterator[NoLoad]:
    """Solve with the sources alone, and give the circuit its loads and controls back afterwards."""
    solution = dss.Solution
    load_scale, control_mode = solution.LoadMult(), solution.ControlMode()
    off = {
        name
        for name in connectivity.others
        if is_control(name) or name.partition(".")[0] in PRODUCERS
    }
    off |= {f"load.{x.Name()}" for x in each(dss.Loads) if x.Status() != VARIABLE_LOAD}
    off |= set(connectivity.afloat()).intersection(connectivity.others)
    _enable(dss, off, False)
    # A trace of load stays, to hold nodes that only a load connects.
    dss.Text.Command("set mode=snapshot loadmult=1e-6")
    dss.Vsources.First()
    frequency_hz = float(dss.Vsources.Frequency())
    dss.Text.Command("set frequency=1")  # a change of frequency renews every admittance
    dss.Text.Command(f"set frequency={frequency_hz!r}")
    solution.SolveDirect()
    yield NoLoad(dss)
    _enable(dss, off, True)
    solution.LoadMult(load_scale)
    solution.ControlMode(control_mode)
    solution.BuildYMatrix(2, True)


def _enable(dss: Any, elements: set[str], enabled: bool) -> None:
    for name in elements:
        dss.Circuit.SetActiveElement(name)
        dss.CktElement.Enabled(enabled)
    dss.Text.Command("reprocessbuses")  # Disabling a control doesn't ask for this itself.


class Earthing(Enum):
    NONE = auto()
    WEAK = auto()
    """Voltages count to earth, but an earth fault draws less than the rated current."""
    SOLID = auto()


class Earths:
    """Finds whether a voltage zone is earthed, and which nodes are neutrals."""

    def __init__(self, connectivity: Connectivity, solved: NoLoad) -> None:
        self._connectivity, self._solved = connectivity, solved
        self._wired = {
            node
            for branch in connectivity.branches
            if branch.name.startswith(("line.", "reactor."))
            for node in connectivity.nodes(branch.name)
        }
        self._used = {
            (bus, node)
            for name in connectivity.others
            if name not in connectivity.sources
            for bus, nodes in connectivity.terminals[name]
            for node in nodes
        }

    def of_zone(self, buses: Collection[str], windings: Sequence[Winding]) -> Earthing:
        if any(0 in _star_ends(winding) for winding in windings):
            return Earthing.SOLID
        winding = max(windings, key=lambda w: (not w.kva, w.kva))  # a source, or else the largest
        bus, nodes = winding.terminal
        volts = self._solved.volts
        hot = [node for node in nodes[: max(winding.phases, 2)] if is_hot(volts, (bus, node))]
        if len(hot) < winding.phases:
            return Earthing.NONE  # An earthed corner of a delta is no neutral.
        rated_v = winding.phase_v
        fault_a = rated_v * self._solved.earth_admittance_s((bus, hot[0]))
        capacitive = fault_a.imag > abs(fault_a.real)
        if capacitive or not abs(fault_a) >= _LEAST_FAULT_A:
            return Earthing.NONE
        rated_a = 1000 * winding.kva / winding.phases / rated_v
        if abs(fault_a) >= (rated_a or _SOLID_SOURCE_FAULT_A):
            return Earthing.SOLID
        # Behind an earthing resistor or coil, the voltage to earth matters only if it is used.
        wired = any((w.terminal.bus, n) in self._wired for w in windings for n in _star_ends(w))
        loaded = any((name, 0) in self._used for name in buses)
        return Earthing.WEAK if wired or loaded or not winding.kva else Earthing.NONE

    def neutrals(
        self, buses: Collection[str], windings: Sequence[Winding], earthed: bool
    ) -> dict[str, int]:
        """The node that voltages count to, on each of a zone's buses that has one."""
        volts, conductors, zone = self._solved.volts, self._connectivity.conductors, set(buses)
        stars: set[Node] = set()
        for winding in windings:
            bus, ends = winding.terminal.bus, _star_ends(winding)
            if winding.phases == 1 and earthed:
                ends = [node for node in ends if not is_hot(volts, (bus, node))]
            elif winding.phases == 1:  # Both ends float, so only the numbering tells them apart.
                ends = [node for node in ends if node > _LAST_PHASE]
            if len(ends) == 1:
                stars.add((bus, ends[0]))
        common = reach(stars, lambda at: (n for n in conductors.get(at, ()) if n[0] in zone))
        found = {}
        for bus in buses:
            nodes = [
                node
                for node in ((bus, number) for number in volts[bus])
                if not (earthed and is_hot(volts, node))
                if (node in common and (node in self._wired or node in self._used))
                or (earthed and node[1] > _LAST_PHASE and node in self._wired)
            ]
            if nodes:
                found[bus] = max(nodes, key=lambda node: (node in self._used, node in common))[1]
        return found


def _star_ends(winding: Winding) -> list[int]:
    """The nodes that may be a winding's star point."""
    nodes = winding.terminal.nodes
    if winding.phases == 1:
        return list(nodes[:2]) if len(nodes) > 1 else []
    return [] if winding.delta else list(nodes[winding.phases :][:1])
