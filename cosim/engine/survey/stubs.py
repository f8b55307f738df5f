"""Giving an element of next to no impedance enough reactance to compute with.

The current through an element is the difference of two voltages × its admittance. A voltage is
rounded in its sixteenth digit, so the power is wrong by about 1e-16 of the element's short-circuit
power: by a kilowatt, for a millimetre of busbar at 46 kV. That error acts on the whole solution as
a load would, so it can't be taken out afterwards. A reactance removes it, and adds no loss.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.elements import Branch, Winding, read_branches, read_impedance, read_sources
from cosim.engine.session import each, numbers, text
from cosim.engine.survey.connectivity import edges, reach, walk
from cosim.engine.survey.repairs import Repair
from cosim.model.arrays import Complexes
from cosim.model.dss_text import array, impedance_properties, lower_triangle, quoted
from cosim.words import some

_MOST_TIMES_LOAD = 1e8
"""The most short-circuit power that is left to an element, as a multiple of the model's load. Both
the rounding and the voltage across the added reactance are then about 1e-8 of their whole."""
_LEAST_LOAD_KW = 1000.0
"""A model's loads may only hold places for a profile, and plans add to them."""
_MOST_SPREAD = 100.0
"""Stubs that touch keep the ratio of their impedances up to this, since it divides the current."""


class _Element(NamedTuple):
    name: str
    buses: tuple[str, ...]
    short_circuit_va: float
    """Of one phase, through the element alone."""
    stretched: Callable[[float], str]
    """The properties that add, as reactance, this many times its least impedance."""


class Stubs(NamedTuple):
    repair: Repair
    warnings: list[str]


def find_stubs(dss: Any) -> Stubs:
    """The stubs of the loaded circuit, and the commands that mend them."""
    load_kw = sum(abs(load.kW()) for load in each(dss.Loads))
    most_va = _MOST_TIMES_LOAD * 1000 * max(load_kw, _LEAST_LOAD_KW)
    least_va = most_va / _MOST_SPREAD
    short = [e for e in _elements(dss) if least_va < e.short_circuit_va < np.inf]
    names, commands = [], []
    for group in _touching(short):
        common = max(element.short_circuit_va for element in group) / most_va
        for element in group if common > 1 else ():
            times = min(common, element.short_circuit_va / least_va)
            names.append(element.name)
            commands.append(f"edit {quoted(element.name)} {element.stretched(times)}")
    repair = Repair(f"adds a small reactance to {some(names)}", tuple(commands))
    warning = (
        f"The impedance of {some(names)} is too small to compute with, so cosim adds a reactance"
        " that takes less than 0.000001 pu at nominal load and has no loss. In a loop of such"
        " elements, the current may divide differently."
    )
    return Stubs(repair, [warning] if names else [])


def _touching(elements: Sequence[_Element]) -> Iterator[list[_Element]]:
    at_bus = defaultdict(list)
    for number, element in enumerate(elements):
        for bus in element.buses:
            at_bus[bus].append(number)
    seen: set[int] = set()
    for number in range(len(elements)):
        if number not in seen:
            group = reach([number], lambda n: (m for b in elements[n].buses for m in at_bus[b]))
            seen |= group
            yield [elements[n] for n in sorted(group)]


def _elements(dss: Any) -> Iterator[_Element]:
    """The sources, and the series elements that have a supply at some end."""
    dss.Solution.BuildYMatrix(2, True)
    branches, sources = read_branches(dss), read_sources(dss)
    rated_v = _rated_volts(branches, sources)
    for name, source in sources.items():
        dss.Circuit.SetActiveElement(name)
        yield _source(dss, name, source.terminal.bus, source.phase_v)
    for branch in branches:
        buses = tuple(terminal.bus for terminal in branch.terminals)
        volts = max(rated_v.get(bus, 0.0) for bus in buses)
        if branch.shunt or not volts:
            continue
        dss.Circuit.SetActiveElement(branch.name)
        if branch.windings:
            yield _transformer(dss, branch, buses)
        elif branch.name.startswith("line."):
            yield _line(dss, branch.name, buses, volts)
        elif branch.name.startswith("reactor.") and branch.closed:
            yield _reactor(dss, branch.name, buses, volts)


def _rated_volts(branches: Sequence[Branch], sources: Mapping[str, Winding]) -> dict[str, float]:
    """Each bus's voltage, from the nearest winding above it. A solve can't be trusted for it."""
    rated_v: dict[str, float] = {}
    for winding in (*sources.values(), *(w for branch in branches for w in branch.windings)):
        bus = winding.terminal.bus
        rated_v[bus] = max(rated_v.get(bus, 0.0), winding.phase_v)
    roots = [source.terminal.bus for source in sources.values()]
    found: dict[str, float] = {}
    for bus, (parent, _) in walk(edges(branches), roots).items():
        found[bus] = rated_v.get(bus) or found.get(parent, 0.0)
    return found


def _least_ohm(impedance_ohm: Complexes) -> float:
    """The least impedance that any set of currents meets; zero if it is not a number."""
    if not np.isfinite(impedance_ohm).all():
        return 0.0
    return float(np.linalg.svd(impedance_ohm, compute_uv=False)[-1])


def _divided(power: float, impedance: float) -> float:
    """No impedance at all is a fault of the model, which is left for OpenDSS to refuse."""
    return power / impedance if impedance else np.inf


def _line(dss: Any, name: str, buses: tuple[str, ...], volts: float) -> _Element:
    dss.Lines.Name(name.partition(".")[2])
    ohm, nf, base_hz = read_impedance(dss)
    length, unit, least_ohm = dss.Lines.Length(), text(dss, "units"), _least_ohm(ohm)

    def stretched(times: float) -> str:
        raised_ohm = ohm + 1j * times * least_ohm * np.eye(len(ohm))
        return impedance_properties(raised_ohm, nf, length, unit, base_hz)

    return _Element(name, buses, _divided(volts**2, least_ohm), stretched)


def _reactor(dss: Any, name: str, buses: tuple[str, ...], volts: float) -> _Element:
    phases = dss.CktElement.NumPhases()
    admittance = np.array(dss.CktElement.YPrim()).view(np.complex128).reshape(2 * phases, -1)
    ohm = np.linalg.pinv(np.nan_to_num(admittance[:phases, :phases])).astype(np.complex128)
    least_ohm = _least_ohm(ohm)

    def stretched(times: float) -> str:
        x_ohm = ohm.imag + times * least_ohm * np.eye(phases)
        return f"parallel=no rmatrix={lower_triangle(ohm.real)} xmatrix={lower_triangle(x_ohm)}"

    return _Element(name, buses, _divided(volts**2, least_ohm), stretched)


def _transformer(dss: Any, branch: Branch, buses: tuple[str, ...]) -> _Element:
    x_percent, r_percent = (numbers(text(dss, key)) for key in ("xscarray", "%rs"))
    pairs = zip(x_percent, combinations(r_percent, 2), strict=True)
    least_percent = min(abs(complex(sum(resistances), x)) for x, resistances in pairs)
    phase_va = 1000 * branch.windings[0].kva / branch.windings[0].phases

    def stretched(times: float) -> str:
        return f"xscarray={array(x + times * least_percent for x in x_percent)}"

    return _Element(branch.name, buses, _divided(100 * phase_va, least_percent), stretched)


def _source(dss: Any, name: str, bus: str, volts: float) -> _Element:
    ohm = {key: complex(*numbers(text(dss, key))) for key in ("z1", "z0", "z2")}
    least_ohm = min(map(abs, ohm.values()))

    def stretched(times: float) -> str:
        return " ".join(f"{k}=[{z.real!r} {z.imag + times * least_ohm!r}]" for k, z in ohm.items())

    return _Element(name, (bus,), _divided(volts**2, least_ohm), stretched)
