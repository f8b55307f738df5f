"""From inverters, added or the model's own, to the table that compiled code reads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.engine.batch import layout
from cosim.engine.batch.lanes import rows
from cosim.engine.injections import Injection, offers
from cosim.engine.network import Network, Port, unit_ports
from cosim.engine.own_inverters import OwnInverter, Sensor
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.response import Law, Laws, stack

_ASLEEP_KW = 1e-6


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


def fresh(table: layout.InverterTable, lanes: Floats) -> layout.InverterTable:
    """The table for one solve, which may run beside others."""
    count = len(table.units)
    table = table._replace(lanes=rows(count), state=rows(count, layout.INVERTER_ROWS))
    table.lanes[:], table.state[:, layout.ANSWERED] = lanes, 1.0
    return table
