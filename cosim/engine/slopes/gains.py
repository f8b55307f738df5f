"""How a controller's sensors answer power anywhere on the feeder, from the impedances alone.

Each sensor reads a weighted sum of node voltages. The admittance matrix is symmetric, so one solve
for each sensor gives its answer to a current at every node.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.engine.network import Network
from cosim.engine.slopes.matrices import LEAK_SIEMENS, TINY_V, admittance_matrix, lu_factors
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.equipment import Equipment, Regulator
from cosim.model.feeder import towards_source
from cosim.model.plan import Generator
from cosim.model.sensors import Gains, Sensors
from cosim.model.study import Model

_LASTING_SHARE = 0.2
"""A battery has no hold on a voltage if a regulator would undo all but this share of its effect."""
_RIDGE = 1e-3
"""Makes batteries at one bus share alike."""


class _Port(NamedTuple):
    node: int
    other: int
    kva: complex
    """Injected."""


class _Unloaded:
    """The network with its sources alone."""

    def __init__(self, network: Network) -> None:
        self._network, self._live = network, np.flatnonzero(network.base_v)
        matrix = admittance_matrix(network)[self._live][:, self._live]
        self._factors = lu_factors(matrix + LEAK_SIEMENS * sparse.eye_array(len(self._live)))
        amps = self._blank()
        for element in network.elements.values():
            if element.norton is not None:
                np.add.at(amps, element.nodes, element.norton)
        self.volts = self._solve(amps)

    def voltage(self, nodes: Ints, others: Ints) -> Complexes:
        """The sensor of the mean voltage across some pairs of nodes. Its real part is in pu."""
        weights = self._blank()
        per_volt = 1 / (self.volts[nodes] - self.volts[others] + TINY_V) / len(nodes)
        np.add.at(weights, nodes, per_volt)
        np.add.at(weights, others, -per_volt)
        return self._solve(weights)

    def flow(self, name: str) -> Complexes:
        """The sensor of the power into an element's first terminal, as kW − j kvar."""
        element, weights = self._network.elements[name], self._blank()
        first = slice(element.per_terminal)
        per_volt = self.volts[element.nodes[first]].conj() @ element.admittance[first] / 1000
        np.add.at(weights, element.nodes, per_volt)
        return self._solve(weights)

    def answer(self, sensors: Complexes, ports: Sequence[_Port]) -> Complexes:
        """What each sensor shows for the power at some ports together."""
        node, other, kva = map(np.array, zip(*ports, strict=True))
        amps = (1000 * kva / (self.volts[node] - self.volts[other] + TINY_V)).conj()
        return np.asarray((sensors[:, node] - sensors[:, other]) @ amps)

    def _blank(self) -> Complexes:
        return np.zeros(len(self._network.base_v), dtype=complex)

    def _solve(self, amps: Complexes) -> Complexes:
        volts = self._blank()
        volts[self._live] = self._factors.solve(amps[self._live])
        return volts


def gains_of(
    network: Network,
    model: Model,
    equipment: Equipment,
    generators: Sequence[Generator],
    sites: Sequence[str],
    sensors: Sensors,
) -> Gains:
    """`sites` are the batteries' buses."""
    feeder, unloaded, size = model.feeder, _Unloaded(network), len(network.base_v)

    def ports(bus: str, kw: float = 1.0) -> list[_Port]:
        legs = feeder.legs(bus)
        return [_Port(*network.rows(leg), kw / len(legs)) for leg in legs]

    def stacked(rows: Sequence[Complexes]) -> Complexes:
        return np.array(rows, dtype=complex).reshape(-1, size)

    def by_profile(rows: Complexes, kw_alone: bool = False) -> Complexes:
        found = [
            unloaded.answer(rows, [p._replace(kva=p.kva.real) for p in own] if kw_alone else own)
            for own in following.values()
        ]
        return np.array(found, dtype=complex).reshape(len(following), len(rows)).T

    def by_site(rows: Complexes) -> Complexes:
        return np.array([unloaded.answer(rows, ports(bus)) for bus in sites]).T

    points, one_each = feeder.points, sensors.points[:, None]
    voltages = stacked([unloaded.voltage(points.node[n], points.other[n]) for n in one_each])
    flows = stacked([unloaded.flow(feeder.ratings.elements[n].name) for n in sensors.elements])
    regulated, held_pu = voltages.copy(), np.full((len(voltages), 2), np.nan)
    for row, held, point in zip(regulated, held_pu, sensors.points.tolist(), strict=True):
        if own := _regulators_of(point, model, equipment):
            row -= unloaded.voltage(*_nodes(ports(own[0].bus)))
            held[:] = np.mean(
                [np.divide((r.vreg, r.band / 2), r.volts_per_pu) for r in own], axis=0
            )
    following = _own_ports(network, model)
    for unit in generators:
        if isinstance(unit.profile, str):
            following[unit.profile] += ports(unit.bus, unit.kw)
    at_sites = stacked([unloaded.voltage(*_nodes(ports(bus))) for bus in sites])
    resistance = by_site(at_sites).real
    at_once = by_site(voltages)
    lasts = np.abs(by_site(regulated)) >= _LASTING_SHARE * np.abs(at_once)
    return Gains(
        at_once * lasts,
        by_site(flows).real,
        tuple(following),
        by_profile(regulated).real,
        by_profile(flows).conj(),
        _kvar_shares(network, unloaded, at_sites, resistance),
        resistance,
        by_profile(at_sites, kw_alone=True).real,
        held_pu,
    )


def _nodes(ports: Sequence[_Port]) -> Ints:
    return np.array([port[:2] for port in ports]).T


def _own_ports(network: Network, model: Model) -> dict[str, list[_Port]]:
    """The model's loads and PV, by the profile that each follows."""
    followed = {drive.element: drive.kw_profile for drive in model.drives}
    found, pv = defaultdict(list), {name for name in followed if name.startswith("pvsystem.")}
    for port in network.loads:
        if port.element in followed:
            kva = -complex(port.watts, port.vars) / 1000
            found[followed[port.element]].append(_Port(port.node, port.other, kva))
    for port in network.producers:
        if port.element in pv:
            kw = port.watts * model.feeder.own_pv_kw / len(pv)
            found[followed[port.element]].append(_Port(port.node, port.other, kw))
    return found


def _regulators_of(point: int, model: Model, equipment: Equipment) -> list[Regulator]:
    """Those at the nearest bus on a voltage point's way to the source that has any."""
    feeder = model.feeder
    first = feeder.points.names[point].partition(".")[0]
    for bus in towards_source(feeder, first) if model.controls else ():
        if found := [one for one in equipment.regulators.values() if one.bus == bus]:
            return found
    return []


def _kvar_shares(
    network: Network, unloaded: _Unloaded, at_sites: Complexes, resistance: Floats
) -> Floats:
    """The loss is least where each battery cancels the kvar in the resistance on its way."""
    total_vars = sum(port.vars for port in network.loads)
    if total_vars <= 0:
        return np.zeros(len(resistance))
    loads = [_Port(port.node, port.other, port.vars / total_vars) for port in network.loads]
    matrix = resistance + _RIDGE * np.diag(resistance.diagonal())
    shares = np.linalg.lstsq(matrix, unloaded.answer(at_sites, loads).real)[0].clip(0)
    return np.asarray(shares / max(shares.sum(), 1.0))
