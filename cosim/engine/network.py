"""A circuit as admittances and loads, and a day solved on it, for the slopes and batch solver."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cosim.engine.elements import active_terminals, node_index
from cosim.engine.injections import SLOT_PREFIX, UNIT_V_MAX_PU, UNIT_V_MIN_PU, Injection, offers
from cosim.engine.session import REUSE_NOTHING, each, enabled_elements, numbers, text
from cosim.engine.stepping.circuit import Circuit
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.day_profiles import stacked
from cosim.model.feeder import SQRT3, Leg
from cosim.model.response import ALL, respond, stack
from cosim.model.study import Model

GENERATOR = 0
"""The `Port.model` of what is constant power within a band of voltage, and an impedance beyond."""
CONSTANT_POWER = 1
"""OpenDSS's default model of a load."""
_PRODUCERS = ("generator", "pvsystem", "storage")

_NUDGE_PU = 1e-5


class Element(NamedTuple):
    """The currents into its conductors are `admittance` × their voltages − `norton`."""

    nodes: Ints
    """Each conductor's row in the admittance matrix; 0 is earth."""
    numbers: tuple[int, ...]
    """Each conductor's node number on its bus."""
    per_terminal: int
    phases: int
    admittance: Complexes
    norton: Complexes | None
    shunt: bool


class Port(NamedTuple):
    """A pair of nodes across which a load or generator draws power."""

    element: str
    node: int
    other: int
    base_v: float
    watts: float
    """At a multiplier of one; for a generator, its share of the element's power."""
    vars: float
    model: int
    band_pu: tuple[float, float, float]
    """OpenDSS's vlowpu, vminpu and vmaxpu."""
    terms: tuple[float, ...] = ()
    """The exponents of model 4, or the coefficients of model 8."""


@dataclass(frozen=True, eq=False)
class Network:
    index: dict[tuple[str, int], int]
    base_v: Floats
    """Of each row; zero for earth and for nodes without supply."""
    elements: dict[str, Element]
    """At the compiled taps, and with every controlled capacitor closed."""
    regulated: dict[tuple[str, int], float]
    """The compiled tap of each transformer and winding that a regulator moves."""
    switched: dict[str, bool]
    """Whether each controlled capacitor starts the day closed."""
    loads: list[Port]
    producers: list[Port]

    @cached_property
    def devices(self) -> tuple[str, ...]:
        """The elements that controls change: a transformer for each of `regulated`, then banks."""
        return (*(name for name, _ in self.regulated), *self.switched)

    def rows(self, leg: Leg) -> tuple[int, int]:
        return self.index[leg.bus, leg.node], self.index.get((leg.bus, leg.other), 0)

    def tapped(self, name: str, winding: int) -> Floats:
        """One for the conductors of a winding, zero for the others."""
        element = self.elements[name]
        return np.where(
            np.arange(len(element.nodes)) // element.per_terminal == winding - 1, 1.0, 0.0
        )


_networks: WeakKeyDictionary[Circuit, Network] = WeakKeyDictionary()
_last_read: dict[str, tuple[Network, frozenset[str]]] = {}
"""By the model without measures, the last network that was read, and what they had changed."""


def read_network(circuit: Circuit) -> Network:
    """This restarts the circuit's day the first time."""
    if circuit not in _networks:
        circuit.start_flat()
        _networks[circuit] = _read(circuit)
    return _networks[circuit]


def unit_ports(network: Network, unit: Injection) -> list[Port]:
    """An added unit, at a multiplier of one."""
    watts, band = -1000 * unit.scale / len(unit.legs), (0.0, UNIT_V_MIN_PU, UNIT_V_MAX_PU)
    return [
        Port("", *network.rows(leg), abs(leg.phasor_v), watts, 0.0, GENERATOR, band)
        for leg in unit.legs
    ]


def nominal_power_va(circuit: Circuit, network: Network) -> Complexes:
    """What each of the circuit's own generators would draw now if it were within its band."""
    volts, factors = circuit.gauges.volts, dict[str, float]()
    for port in network.producers:
        v_pu = abs(volts[port.node] - volts[port.other]) / port.base_v
        held = min(max(v_pu, port.band_pu[1]), port.band_pu[2])
        factors[port.element] = factors.get(port.element, 0.0) + port.watts * (v_pu / held) ** 2
    drawn_va = np.zeros(len(factors), dtype=complex)
    for index, (name, factor) in enumerate(factors.items()):
        circuit.dss.Circuit.SetActiveElement(name)
        drawn_va[index] = 1000 * circuit.dss.CktElement.Powers().view(complex).sum() / factor
    return drawn_va


def is_closed(dss: Any, capacitor: str) -> bool:
    dss.Capacitors.Name(capacitor.partition(".")[2])
    return bool(dss.Capacitors.States().any()) and not dss.CktElement.IsOpen(1, 0)


def _read(circuit: Circuit) -> Network:
    dss, feeder, index = circuit.dss, circuit.model.feeder, node_index(circuit.dss)
    base_v = np.zeros(len(index) + 1)
    for (bus, _), row in index.items():
        base_v[row] = 1000 * feeder.buses[bus].kv / SQRT3 if bus in feeder.buses else 0.0
    # With reuse on, closing a capacitor would leave its admittance stale.
    dss.YMatrix.SolverOptions(REUSE_NOTHING)
    names = [f"capacitor.{control.Capacitor().lower()}" for control in each(dss.CapControls)]
    switched = {name: is_closed(dss, name) for name in names if circuit.model.controls}
    for name in [name for name, closed in switched.items() if not closed]:
        dss.Capacitors.Name(name.partition(".")[2])
        dss.Capacitors.Close()
        dss.CktElement.Close(1, 0)
        circuit.spoil()
    dss.Solution.BuildYMatrix(2, True)

    # The designs of a search share their loads, and all elements that their measures leave alone.
    model, elements = circuit.model, {}
    changed = model.built.changed if model.built else frozenset()
    last, stale = _last_read.get(model.unbuilt.fingerprint, (None, changed))
    last, stale = last if last and last.index == index else None, stale | changed
    for branch in each(dss.PDElements):
        name = branch.Name().lower()
        known = last and name not in stale and last.elements.get(name)
        elements[name] = known or _element(dss, bool(branch.IsShunt()))
    for source in each(dss.Vsources):
        element = _element(dss, False)
        norton = element.admittance[:, : element.phases] @ _source_volts(dss)
        elements[f"vsource.{source.Name().lower()}"] = element._replace(norton=norton)
    taps = zip(circuit.gauges.regulators, circuit.gauges.taps(), strict=True)
    regulated = {(f"transformer.{name}", winding): float(tap) for (name, winding), tap in taps}
    own = (name for name in enabled_elements(dss, _PRODUCERS) if not name.startswith(SLOT_PREFIX))
    producers = [port for name in own for port in _producer(dss, index, name)]
    loads = (port for load in feeder.loads for port in _load(dss, index, *load[:4]))
    network = Network(
        index,
        base_v,
        elements,
        regulated if model.controls else {},
        switched,
        last.loads if last else list(loads),
        producers,
    )
    _last_read.clear()
    _last_read[model.unbuilt.fingerprint] = network, changed
    return network


def _rows(dss: Any, index: dict[tuple[str, int], int]) -> list[int]:
    return [index.get((bus, node), 0) for bus, nodes in active_terminals(dss) for node in nodes]


def _element(dss: Any, shunt: bool) -> Element:
    # A terminal's bus doesn't tell its nodes: an autotransformer's first ends on its second bus.
    active, nodes = dss.CktElement, np.array(dss.CktElement.NodeRef(), dtype=np.int64)
    admittance = np.array(active.YPrim()).view(np.complex128).reshape(len(nodes), -1).T
    order = tuple(active.NodeOrder().tolist())
    return Element(
        nodes, order, active.NumConductors(), active.NumPhases(), admittance, None, shunt
    )


def _source_volts(dss: Any) -> Complexes:
    source, phases = dss.Vsources, dss.Vsources.Phases()
    size_v = 1000 * source.BasekV() * source.PU()
    size_v /= 2 * math.sin(math.pi / phases) if phases > 1 else 1
    turn = {"n": 1, "z": 0}.get(text(dss, "sequence")[:1], -1)
    degrees = source.AngleDeg() + turn * 360 / phases * np.arange(phases)
    return np.asarray(size_v * np.exp(1j * np.radians(degrees)))


def _pairs(
    dss: Any, index: dict[tuple[str, int], int], kv: float, delta: bool
) -> list[tuple[int, int, float]]:
    rows, phases = _rows(dss, index), dss.CktElement.NumPhases()
    base_v = 1000 * kv / (SQRT3 if phases in (2, 3) and not delta else 1)
    return [(rows[i], rows[(i + 1) % len(rows) if delta else -1], base_v) for i in range(phases)]


def _load(
    dss: Any, index: dict[tuple[str, int], int], name: str, _: str, kw: float, kvar: float
) -> list[Port]:
    load = dss.Loads
    load.Name(name)
    model, pairs = load.Model(), _pairs(dss, index, load.kV(), load.IsDelta())
    band = float(text(dss, "vlowpu")), load.Vminpu(), load.Vmaxpu()
    terms: tuple[float, ...] = (load.CVRwatts(), load.CVRvars()) if model == 4 else ()
    terms = tuple(numbers(text(dss, "zipv"))) if model == 8 else terms
    kvar = load.kvar() if model in (6, 7) else kvar
    power = 1000 * kw / len(pairs), 1000 * kvar / len(pairs)
    return [Port(f"load.{name}", *pair, *power, model, band, terms) for pair in pairs]


def _producer(dss: Any, index: dict[tuple[str, int], int], name: str) -> list[Port]:
    pairs = _pairs(dss, index, float(text(dss, "kv")), text(dss, "conn") == "delta")
    model = int(text(dss, "model"))
    band = (0.0, float(text(dss, "vminpu")), float(text(dss, "vmaxpu")))
    band = (0.0, 1.0, 1.0) if model == 2 else band
    share = 1 / len(pairs)
    return [
        Port(name, *pair, share, share, GENERATOR if model < 3 else -model, band) for pair in pairs
    ]


@dataclass(frozen=True, eq=False)
class DayStates:
    """A solved day as the slopes need it, from either solver."""

    network: Network
    volts: Complexes
    """Nodes × steps."""
    settings: Floats
    """Devices × steps: compiled tap ÷ present tap, then one for a closed capacitor or zero."""

    @classmethod
    def blank(cls, network: Network, steps: int) -> DayStates:
        """For `record` to fill in after each step that OpenDSS solves."""
        volts = np.zeros((len(network.base_v), steps), dtype=complex)
        return cls(network, volts, np.ones((len(network.devices), steps)))

    def record(self, circuit: Circuit, step: int, _v_pu: Floats) -> None:
        self.volts[:, step] = circuit.gauges.volts
        taps = zip(self.network.regulated.values(), circuit.gauges.taps(), strict=False)
        closed = [is_closed(circuit.dss, name) for name in self.network.switched]
        self.settings[:, step] = [*(compiled / tap for compiled, tap in taps), *closed]

    def scales(self) -> dict[str, Floats]:
        """Conductors × steps, for what controls change: Y = scale·Y(compiled)·scale."""
        network, found = self.network, dict[str, Floats]()
        ratios, states = np.split(self.settings, [len(network.regulated)])
        for (name, winding), ratio in zip(network.regulated, ratios, strict=True):
            own = np.where(network.tapped(name, winding)[:, None], ratio, 1.0)
            found[name] = found.get(name, 1.0) * own
        for name, closed in zip(network.switched, states, strict=True):
            found[name] = np.outer(np.ones(len(network.elements[name].nodes)), closed)
        return found

    def powers(
        self, model: Model, profiles: Mapping[str, Floats], units: Sequence[Injection]
    ) -> tuple[Complexes, Complexes]:
        """By step: the VA that each port of the loads and then of the units is set to draw, and
        how the kVA of each unit that has a control changes per pu of its voltage.
        """
        drives, loads = {d.element: d[1:] for d in model.drives}, self.network.loads
        names = [name for port in loads for name in drives.get(port.element, ("", ""))]
        followed = stacked(profiles, names, model.steps)
        nominal = np.array([(port.watts, 1j * port.vars) for port in loads]).reshape(-1, 2, 1)
        drawn = list((nominal * followed.reshape(-1, 2, model.steps)).sum(axis=1))
        below, settled, above = self._answers([unit for unit in units if unit.control])
        settled_kva = iter(settled)
        for unit in units:
            kva = next(settled_kva) if unit.control else unit.kva
            drawn += [-1000 * kva * unit.shape_scale / len(unit.legs)] * len(unit.legs)
        drawn_va = np.array(drawn, dtype=complex).reshape(-1, model.steps)
        return drawn_va, (above - below) / (2 * _NUDGE_PU)

    def _answers(self, units: Sequence[Injection]) -> Complexes:
        """The kVA of inverters just below their voltage, at it and just above: by unit and step."""
        if not units:
            return np.zeros((3, 0, self.volts.shape[1]), dtype=complex)
        legs = [leg for unit in units for leg in unit.legs]
        node, other = np.array([self.network.rows(leg) for leg in legs]).T
        legs_pu = np.abs((self.volts[node] - self.volts[other]).T / [leg.phasor_v for leg in legs])
        counts = np.array([len(unit.legs) for unit in units])
        v_pu = np.add.reduceat(legs_pu, counts.cumsum() - counts, axis=1) / counts
        laws = stack([unit.control.law for unit in units if unit.control])
        nudged_pu = np.add.outer([-_NUDGE_PU, 0, _NUDGE_PU], v_pu)
        kw, kvar = respond(laws, ALL, nudged_pu, *offers(laws, units)[1])
        return np.asarray(kw + 1j * kvar).swapaxes(1, 2)
