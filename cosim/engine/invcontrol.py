"""Inverters as OpenDSS's own PVSystem and InvControl, in plain DSS commands."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from cosim.engine.injections import (
    UNIT_BAND,
    Injection,
    leg_connection,
)
from cosim.model.dss_text import quoted
from cosim.model.equipment import PvUnit
from cosim.model.feeder import Feeder, Leg
from cosim.model.inverter import Inverter, Points, clipped, curves_on
from cosim.model.response import Law

_MOST_INVCONTROL_ROUNDS = 3000
"""With the small steps below, one step of IEEE 8500 can need over 500 rounds."""
_TIGHT = (
    "deltaq_factor=0.2 deltap_factor=0.2 varchangetolerance=1e-4 activepchangetolerance=1e-4"
    " voltagechangetolerance=1e-5 eventlog=no"
)
_CUT_IN_PERCENT = 1e-4
"""Next to nothing, so that an inverter sleeps only while it has no power at all."""


def own_pv_commands(
    units: Sequence[tuple[PvUnit, Inverter]], feeder: Feeder, label: str
) -> Iterator[str]:
    """Give PVSystems of a model new controls. `label` begins the names of what is added."""
    groups: dict[tuple[Points, Points], dict[str, list[str]]] = {}
    for unit, inverter in units:
        watt_first = inverter.priority == "watt"
        settings = f"wattpriority={_yes(watt_first)} pf=1"
        if inverter.control == "power-factor":
            settings += f" pfpriority={_yes(not watt_first)} pf={inverter.power_factor!r}"
        settings += f" varfollowinverter={_yes(not inverter.vars_at_night)}"
        # Outside its band of voltage, a PVSystem is an impedance and follows no curve.
        settings += f" model=1 {UNIT_BAND}"
        yield f"edit {quoted(unit.name)} {settings}"
        volt_var, volt_watt = curves_on(inverter, feeder.buses[unit.bus].kv, unit.sensing.stretch)
        if volt_var or volt_watt:
            curves = _of_kvar_limits(volt_var, *unit.kvar_range), volt_watt
            groups.setdefault(curves, {}).setdefault(unit.sensing.watched, []).append(unit.name)
    for number, (curves, by_sensor) in enumerate(groups.items()):
        commands, mode = _curves(f"{label}_{number}", *curves)
        yield from commands
        for count, (watched, names) in enumerate(by_sensor.items()):
            properties = filter(None, (f"derlist=[{' '.join(names)}]", mode, watched, _TIGHT))
            yield f"new invcontrol.{label}_{number}_{count} {' '.join(properties)}"
    if groups:
        yield f"set maxcontroliter={_MOST_INVCONTROL_ROUNDS}"


def _of_kvar_limits(volt_var: Points, least: float, most: float) -> Points:
    """An InvControl takes a curve as shares of the unit's limits on kvar, and not of its kVA."""
    points = clipped(volt_var, least, most)
    return tuple(
        (v_pu, share and share / (most if share > 0 else -least)) for v_pu, share in points
    )


def pmpp_kw(law: Law) -> float:
    """What the shape of a unit's PVSystems is a share of. Volt-watt is a share of it too."""
    return law.kw_base if law.volt_watt else law.kva


def invcontrol_commands(
    units: Mapping[str, Injection], rows: Mapping[tuple[str, int], int]
) -> Iterator[str]:
    """A PVSystem on each leg of each unit, and an InvControl that watches the unit's legs.

    Each follows the shape of its own name. `rows` holds each node's row in the admittance matrix.
    """
    order = node_order(rows)
    modes: dict[tuple[Points, Points], str] = {}
    for name, unit in units.items():
        assert unit.control
        law, share = unit.control.law, 1 / len(unit.legs)
        if (key := (law.volt_var, law.volt_watt)) not in modes:
            curves, modes[key] = _curves(f"cosim_curve{len(modes) + 1}", *key)
            yield from curves
        kva, cut_in = law.kva * share, 0.0 if law.vars_at_night else _CUT_IN_PERCENT
        for leg in unit.legs:
            yield (
                f"new pvsystem.{name}_{leg.node} phases=1 {leg_connection(leg)}"
                f" pmpp={pmpp_kw(law) * share!r} kva={kva!r}"
                f" kvarmax={kva!r} kvarmaxabs={kva!r} wattpriority={_yes(law.watt_first)}"
                f" %cutin={cut_in!r} %cutout={cut_in!r} varfollowinverter={_yes(cut_in > 0)}"
                f" {UNIT_BAND} daily={name}"
            )
        listed = " ".join(f"pvsystem.{name}_{leg.node}" for leg in unit.legs)
        watched = watching(unit.legs, order[unit.legs[0].bus])
        yield f"new invcontrol.{name} derlist=[{listed}] {modes[key]} {watched} {_TIGHT}"
    yield f"set maxcontroliter={_MOST_INVCONTROL_ROUNDS}"


def node_order(rows: Mapping[tuple[str, int], int]) -> dict[str, list[int]]:
    """Each bus's nodes, in the order of their rows in the admittance matrix."""
    order: dict[str, list[int]] = {}
    for bus, node in sorted(rows, key=rows.__getitem__):
        order.setdefault(bus, []).append(node)
    return order


def watching(legs: Sequence[Leg], order: list[int]) -> str:
    """InvControl reads the numbers after a bus's name as places in the bus's list of nodes."""
    places = ([order.index(n) + 1 for n in (leg.node, leg.other) if n] for leg in legs)
    buses = " ".join(".".join(map(str, [legs[0].bus, *own])) for own in places)
    bases_v = " ".join(repr(abs(leg.phasor_v)) for leg in legs)
    return f"monbus=[{buses}] monbusesvbase=[{bases_v}] monvoltagecalc=avg"


def _curves(label: str, volt_var: Points, volt_watt: Points) -> tuple[list[str], str]:
    """The commands that make the curves, and the InvControl's properties that name them."""
    both = volt_var and volt_watt
    mode = "combimode=vv_vw" if both else f"mode={'voltvar' if volt_var else 'voltwatt'}"
    commands = []
    for points, suffix, key in (
        (volt_var, "var", "vvc_curve1"),
        (volt_watt, "watt", "voltwatt_curve"),
    ):
        if not points:
            continue
        # OpenDSS carries a curve's outer slopes on, so its ends are made flat.
        flat = [(0.0, points[0][1]), *points, (2.0, points[-1][1])]
        x, y = (" ".join(f"{value:.9g}" for value in axis) for axis in zip(*flat, strict=True))
        commands.append(f"new xycurve.{label}_{suffix} npts={len(flat)} xarray=[{x}] yarray=[{y}]")
        mode += f" {key}={label}_{suffix}"
    return commands, f"{mode} refreactivepower=varmax voltwattyaxis=pmpppu"


def _yes(true: bool) -> str:
    return "yes" if true else "no"
