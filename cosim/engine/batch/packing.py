"""From a network's records and its inverters to the arrays that compiled code reads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cosim.engine.batch.kernel import layout
from cosim.engine.batch.kernel.lanes import rows
from cosim.engine.batch.reading import Control, OwnInverter, Sensor
from cosim.engine.injections import Injection, offers
from cosim.engine.network import CONSTANT_POWER, GENERATOR, Network, Port, unit_ports
from cosim.engine.stepping.gauges import spans
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.feeder import Feeder, VoltagePoints
from cosim.model.loading import TOLERANCE
from cosim.model.response import Law, Laws, stack

_IMPEDANCE = 2

_ASLEEP_KW = 1e-6


def pack_ports(
    ports: Sequence[Port], rows: Sequence[tuple[int, int]], place: Ints, real: DTypeLike
) -> tuple[np.ndarray, Floats]:
    """`rows` are the profiles that each port's watts and vars follow."""
    table = np.zeros(len(ports), layout.port_record(real))
    curves = np.zeros((len(ports), layout.CURVE_COLUMNS))
    figures = np.array([(*port[1:7], *port.band_pu) for port in ports]).reshape(-1, 9).T
    node, other, base_v, table["watts"], table["vars"], model = figures[:6]
    table["node"], table["other"] = place[node.astype(int)], place[other.astype(int)]
    table["watts_row"], table["vars_row"] = np.reshape(rows, (-1, 2)).T
    floor2, ceiling2 = np.where(model == _IMPEDANCE, 1.0, figures[7:]) ** 2
    plain2 = np.select(
        [np.isin(model, (GENERATOR, _IMPEDANCE)), model == CONSTANT_POWER], [-1, floor2], np.inf
    )
    band2 = np.array([np.maximum(floor2, 1e-12), ceiling2, plain2]) * base_v**2
    table["floor2"], table["ceiling2"], table["plain2"] = band2
    curves[:, :3], curves[:, layout.CURVE_MODEL :] = figures[6:].T, np.c_[model, base_v**-2]
    for index, port in enumerate(ports):
        if port.terms:
            curves[index, 3 : 3 + len(port.terms)] = port.terms
    # Ports of one kind then take the same branches, and read memory in one sweep.
    order = np.lexsort((table["node"], table["other"] == place[0]))
    return table[order], curves[order]


def pack_points(points: VoltagePoints, chosen: Ints, place: Ints, real: DTypeLike) -> np.ndarray:
    """In the order of their rows, so that memory is read in one sweep."""
    table = np.zeros(len(chosen), layout.point_record(real))
    table["node"], table["other"] = place[points.node[chosen]], place[points.other[chosen]]
    table["per_v2"], table["number"] = points.base_v[chosen] ** -2.0, chosen
    return table[np.argsort(table["node"], kind="stable")]


class Gauge(NamedTuple):
    """The fields of `layout.GAUGE`, with the element by name."""

    element: str
    first: int
    conductors: int
    kind: int
    number: int = 0
    other: int = 0
    scale: float = 1.0
    sign: float = 0.0


def list_gauges(network: Network, feeder: Feeder, loading: bool) -> Iterator[Gauge]:
    elements = network.elements
    for kind, meters in ((layout.GRID, feeder.grid_meters), (layout.PHASE, feeder.phase_meters)):
        for name, terminal, sign in meters:
            count = elements[name].per_terminal
            yield Gauge(name, (terminal - 1) * count, count, kind, scale=sign / 1000)
    for name, element in elements.items():
        if element.norton is not None:
            yield Gauge(name, 0, len(element.nodes), layout.SOURCE)
    for number, pickup in enumerate(feeder.pickups if feeder.controls else ()):
        if watched := elements.get(pickup.element):
            first = (pickup.terminal - 1) * watched.per_terminal
            kind = layout.EARTH_TRIP if pickup.to_earth else layout.PHASE_TRIP
            yield Gauge(pickup.element, first, watched.phases, kind, number, scale=1 / pickup.amps)
    for number, rated in enumerate(feeder.ratings.elements if loading else ()):
        name, element = rated.name, elements[rated.name]
        if rated.kva:
            for first, amps, other, sign in spans(rated, element.per_terminal, True):
                yield Gauge(name, first, 1, layout.TRANSFORMER, number, other, 1 / amps, sign)
            continue
        # The far end differs only by the charging current, which is mostly too small to count.
        by_end = element.admittance.reshape(len(rated.buses), element.per_terminal, -1)
        charging_amps = np.abs(by_end.sum(axis=0)) @ network.base_v[element.nodes]
        for end in range(len(by_end) if charging_amps.max() > TOLERANCE * rated.amps else 1):
            first = end * element.per_terminal
            yield Gauge(name, first, rated.phases, layout.LINE, number, scale=1 / rated.amps)


def pack_elements(
    network: Network, numbers: Mapping[str, int], place: Ints, levels: Mapping[str, int]
) -> layout.Elements:
    devices, windings = network.devices, dict(network.regulated.keys())
    chosen = [network.elements[name] for name in numbers]
    table, counts = np.zeros(len(chosen), layout.ELEMENT), np.array([len(e.nodes) for e in chosen])
    table["count"], table["first"] = counts, counts.cumsum() - counts
    table["matrix"] = (counts**2).cumsum() - counts**2
    table["device"] = [devices.index(name) if name in devices else -1 for name in numbers]
    table["switched"] = [name in network.switched for name in numbers]
    table["level"] = [levels.get(name, 0) for name in numbers]
    tapped = np.zeros(counts.sum(), dtype=np.int64)
    for name, winding in windings.items():
        first, count = table[numbers[name]][["first", "count"]]
        tapped[first : first + count] = network.tapped(name, winding)
    norton = [np.zeros(len(e.nodes), complex) if e.norton is None else e.norton for e in chosen]
    return layout.Elements(
        table,
        place[np.concatenate([element.nodes for element in chosen])],
        np.concatenate([element.numbers for element in chosen]).astype(np.int64),
        tapped,
        np.concatenate(norton),
        np.concatenate([element.admittance.ravel() for element in chosen]),
        np.array([numbers[name] for name in devices], dtype=np.int64),
    )


def pack_controls(
    controls: Sequence[Control],
    tuning: Mapping[str, Mapping[str, float]],
    numbers: Mapping[str, int],
    place: Ints,
) -> tuple[np.ndarray, Ints]:
    table, sensed = np.zeros(len(controls), layout.CONTROL), list[tuple[int, int]]()
    for row, control in zip(table, controls, strict=True):
        where = {"element": numbers[control.element], "first": len(sensed)}
        fields = control.tuned(tuning.get(control.name, {}))
        for name, value in (fields | where | {"count": len(control.sensed)}).items():
            row[name] = value
        sensed += control.sensed
    return table, place[np.array(sensed, dtype=np.int64).reshape(-1, 2)]


class WiredInverter(NamedTuple):
    law: Law
    ports: Sequence[Port]
    sensors: Sequence[Sensor]
    """Empty if the voltage makes no difference to it."""


class InverterDay(NamedTuple):
    """Some inverters on one day."""

    wired: Sequence[WiredInverter]
    offers: Floats
    """Steps × inverters × the columns of `InverterTable.offers`."""

    def plus(self, other: InverterDay) -> InverterDay:
        return InverterDay([*self.wired, *other.wired], np.hstack([self.offers, other.offers]))


def wire_added(network: Network, unit: Injection) -> WiredInverter:
    assert unit.control
    law, ports = unit.control.law, unit_ports(network, unit)
    sensors = [(port.node, port.other, port.base_v) for port in ports]
    return WiredInverter(law, ports, sensors if law.follows_voltage else ())


def wire_own(network: Network, inverters: Sequence[OwnInverter]) -> list[WiredInverter]:
    ports = defaultdict(list)
    for port in network.producers:
        ports[port.element].append(port)
    return [WiredInverter(own.law, ports[own.element], own.sensors) for own in inverters]


def added_day(network: Network, units: Sequence[Injection], steps: int) -> InverterDay:
    """Of those units that have a control."""
    wired = [wire_added(network, unit) for unit in units if unit.control]
    return InverterDay(wired, added_offers(stack([one.law for one in wired]), units, steps))


def added_offers(laws: Laws, units: Sequence[Injection], steps: int) -> Floats:
    """Of those units that have a control, whose laws these are."""
    if not (units := [unit for unit in units if unit.control]):
        return np.zeros((steps, 0, layout.OFFER_COLUMNS))
    available_kw, offer = offers(laws, units)
    return np.stack([*offer, available_kw], axis=-1)


def own_offers(wired: Sequence[WiredInverter], drawn_va: Sequence[Complexes], steps: int) -> Floats:
    """`drawn_va` is what each of the model's PV systems draws when no InvControl acts."""
    table = np.zeros((steps, len(wired), layout.OFFER_COLUMNS))
    for index, (one, va) in enumerate(zip(wired, drawn_va, strict=True)):
        kva, column = -va / 1000, table[:, index]
        column[:, layout.OFFERED_KW] = column[:, layout.AVAILABLE] = kva.real
        if one.law.volt_var:
            column[:, layout.VOLT_VAR_ON] = one.law.vars_at_night | (kva.real > _ASLEEP_KW)
        else:
            column[:, layout.OFFERED_KVAR] = kva.imag
    return table


def pack_inverters(day: InverterDay, place: Ints) -> layout.InverterTable:
    """With every inverter in no lane."""
    wired, table = day.wired, np.zeros(len(day.wired), layout.INVERTER)
    table["legs"] = [len(one.ports) for one in wired]
    table["sensors"] = [len(one.sensors) for one in wired]
    table["first_leg"] = table["legs"].cumsum() - table["legs"]
    table["first_sensor"] = table["sensors"].cumsum() - table["sensors"]
    table["floor2"] = [max(one.ports[0].band_pu[1] ** 2, 1e-12) for one in wired]
    table["ceiling2"] = [one.ports[0].band_pu[2] ** 2 for one in wired]
    ports = [port for one in wired for port in one.ports]
    sensors = [(*sensor, len(one.sensors)) for one in wired for sensor in one.sensors]
    return layout.InverterTable(
        table,
        Laws(*map(np.ascontiguousarray, stack([one.law for one in wired]))),
        np.ascontiguousarray(day.offers[..., None]),
        place[np.array([(p.node, p.other) for p in ports], dtype=np.int64).reshape(-1, 2)],
        np.array([port.base_v**-2.0 for port in ports]),
        place[np.array([sensor[:2] for sensor in sensors], dtype=np.int64).reshape(-1, 2)],
        np.array([1 / (base_v * count) for _, _, base_v, count in sensors]),
        rows(len(wired)),
        rows(len(wired), layout.INVERTER_ROWS),
    )


def fresh_inverters(table: layout.InverterTable, lanes: Floats) -> layout.InverterTable:
    """The table for one solve, which may run beside others."""
    count = len(table.units)
    table = table._replace(lanes=rows(count), state=rows(count, layout.INVERTER_ROWS))
    table.lanes[:], table.state[:, layout.ANSWERED] = lanes, 1.0
    return table
