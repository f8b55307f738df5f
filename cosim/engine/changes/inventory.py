"""Reading the equipment that measures change, once for each model."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from cachetools import LRUCache, cached

from cosim.engine.elements import (
    KM_PER_DSS_UNIT,
    UNIT_NAMES,
    active_terminals,
    node_index,
    read_impedance,
)
from cosim.engine.invcontrol import node_order, watching
from cosim.engine.session import LOCK, each, element_names, items, members, numbers, text
from cosim.engine.stepping.circuit import open_circuit
from cosim.model.equipment import (
    Capacitor,
    Equipment,
    Line,
    PvUnit,
    Regulator,
    Sensing,
    Transformer,
)
from cosim.model.feeder import SQRT3, Feeder, Leg
from cosim.model.study import Model, Script

_LINE_COMMAND = re.compile(r"(?:new|edit)\s+(?:object\s*=\s*)?[\"']?(line\.[^\s\"']+)")
_UNITS = re.compile(r"\bunits\s*=\s*[\"']?(\w+)")
_STRETCH_DIGITS = 6
_INVENTORIES_KEPT = 8


@cached(LRUCache(_INVENTORIES_KEPT), key=lambda model: model.fingerprint, lock=LOCK)
def equipment_of(model: Model) -> Equipment:
    with open_circuit(model) as circuit:
        return _read(circuit.dss, model)


def _read(dss: Any, model: Model) -> Equipment:
    feeder = model.feeder
    regulators = {one.name: one for one in _regulators(dss, feeder)}
    moved = {one.transformer for one in regulators.values() if model.controls}
    return Equipment(
        lines={one.name: one for one in _lines(dss, feeder, model.script)},
        transformers={one.name: one for one in _transformers(dss, feeder, moved)},
        regulators=regulators,
        capacitors=_capacitors(dss, feeder),
        pv={unit.name: unit for unit in _pv(dss, feeder)},
        pv_controls=dict(_pv_controls(dss)),
        sizes=dict(_sizes(dss, feeder)),
        names=frozenset(element_names(dss)),
    )


def _written_units(script: Script) -> dict[str, str]:
    """OpenDSS forgets a line's unit when its impedance is given afterwards."""
    units, line = {}, ""
    for command in script.commands:
        written = command.text.lower()
        if not written.startswith("~"):
            line = found[1] if (found := _LINE_COMMAND.match(written)) else ""
        if line and (found := _UNITS.search(written)):
            units[line] = found[1]
    return units


def _lines(dss: Any, feeder: Feeder, script: Script) -> Iterator[Line]:
    written = _written_units(script)
    of_code = {code.Name().lower(): UNIT_NAMES[code.Units()] for code in each(dss.LineCodes)}
    ratings, energised = feeder.ratings, set(feeder.lines)
    for line in each(dss.Lines):
        name, ends = f"line.{line.Name().lower()}", active_terminals(dss)
        phases, length = line.Phases(), line.Length()
        opened = any(dss.CktElement.IsOpen(terminal, 0) for terminal in (1, 2))
        if name not in energised or opened or ends[1].bus not in feeder.buses:
            continue
        far = 0 if feeder.buses[ends[0].bus].parent == ends[1].bus else 1
        units = text(dss, "units"), written.get(name), of_code.get(line.LineCode().lower())
        km = next((KM_PER_DSS_UNIT[unit] for unit in units if unit in KM_PER_DSS_UNIT), None)
        impedance_ohm, capacitance_nf, base_hz = read_impedance(dss)
        is_phase = np.isin(ends[far].nodes, feeder.buses[ends[far].bus].phases)
        yield Line(
            name=name,
            near=ends[1 - far].bus,
            far=ends[far].bus,
            phases=phases,
            kv=feeder.buses[ends[far].bus].kv,
            amps=ratings.elements[ratings.index[name]].amps if name in ratings.index else 0.0,
            length_km=None if km is None else length * km,
            switch=bool(line.IsSwitch()),
            length=length,
            impedance_ohm=impedance_ohm,
            is_phase=is_phase if is_phase.any() else ~is_phase,
            capacitance_nf=capacitance_nf,
            emergency_amps=line.EmergAmps(),
            far_terminal=far + 1,
            far_nodes=ends[far].nodes,
            base_hz=base_hz,
            hz=dss.Solution.Frequency(),
        )


def _transformers(dss: Any, feeder: Feeder, moved: set[str]) -> Iterator[Transformer]:
    energised = set(feeder.transformers)
    for unit in each(dss.Transformers):
        name, ends = f"transformer.{unit.Name().lower()}", active_terminals(dss)
        if name not in energised or any(end.bus not in feeder.buses for end in ends):
            continue
        far, windings = 0 if feeder.buses[ends[0].bus].parent == ends[1].bus else 1, []
        for number in range(1, len(ends) + 1):
            unit.Wdg(number)
            tap_range = unit.MinTap(), unit.MaxTap()
            windings.append(
                (unit.kV(), unit.kVA(), unit.Tap(), tap_range, unit.R(), unit.IsDelta())
            )
        kv, kva, taps, tap_ranges, r_percent, delta = zip(*windings, strict=True)
        yield Transformer(
            name=name,
            near=ends[1 - far].bus,
            far=ends[far].bus,
            phases=dss.CktElement.NumPhases(),
            kv=kv,
            kva=kva,
            rated=name in feeder.ratings.index,
            taps=taps,
            tap_range=tap_ranges,
            far_winding=far + 1,
            regulated=name in moved,
            r_percent=r_percent,
            x_percent=tuple(numbers(text(dss, "xscarray"))),
            buses=tuple(end.bus for end in ends),
            delta=delta,
        )


def _regulators(dss: Any, feeder: Feeder) -> Iterator[Regulator]:
    known = set(feeder.transformers)
    for name in [control.Name() for control in each(dss.RegControls)]:
        control, unit = dss.RegControls, dss.Transformers
        control.Name(name)
        transformer, winding = control.Transformer().lower(), control.Winding()
        settings = control.ForwardVreg(), control.ForwardBand()
        compensation, ratio = (control.ForwardR(), control.ForwardX()), control.PTRatio()
        if f"transformer.{transformer}" not in known:
            continue
        unit.Name(transformer)
        unit.Wdg(winding)
        bus, nodes = active_terminals(dss)[winding - 1]
        if bus in feeder.buses:
            across = unit.IsDelta() or nodes[-1] in feeder.buses[bus].phases
            volts = 1000 * feeder.buses[bus].kv / (1 if across else SQRT3) / ratio
            names = f"regcontrol.{name.lower()}", f"transformer.{transformer}"
            yield Regulator(*names, bus, *settings, *compensation, volts)


def _capacitors(dss: Any, feeder: Feeder) -> dict[str, Capacitor]:
    found, delta = {}, {}
    for bank in each(dss.Capacitors):
        name, ends = f"capacitor.{bank.Name().lower()}", active_terminals(dss)
        if ends[0].bus in feeder.buses and ends[-1].bus == ends[0].bus:
            found[name], delta[name] = Capacitor(name, ends[0].bus, bank.kvar()), bank.IsDelta()
    for control in each(dss.CapControls):
        if bank := found.get(f"capacitor.{control.Capacitor().lower()}"):
            sensed_v = 1000 * feeder.buses[bank.bus].kv / (1 if delta[bank.name] else SQRT3)
            overrides = control.UseVoltOverride() and text(dss, "type") != "voltage"
            found[bank.name] = replace(
                bank,
                control=f"capcontrol.{control.Name().lower()}",
                mode=text(dss, "type"),
                on=control.ONSetting(),
                off=control.OFFSetting(),
                volts_per_pu=sensed_v / control.PTRatio(),
                override=(control.Vmin(), control.Vmax()) if overrides else None,
            )
    return found


def _pv(dss: Any, feeder: Feeder) -> Iterator[PvUnit]:
    order = node_order(node_index(dss)) if feeder.counts.get("pvsystem") else {}
    on_volt_var = {name for _, units in _pv_controls(dss, of_kvar=True) for name in units}
    for name in members(dss, "pvsystem"):
        if (bus := active_terminals(dss)[0].bus) in feeder.buses:
            keys = "pmpp", "kva", "%pmpp", "kvarmaxabs", "kvarmax"
            kw, kva, percent, absorbed, given = (float(text(dss, key)) for key in keys)
            kvar_range = (-absorbed / kva, given / kva) if kva else (0.0, 0.0)
            sensing = _sensing(dss, feeder, order[bus])
            at_night = name in on_volt_var and text(dss, "varfollowinverter")[0] in "nf"
            yield PvUnit(name, bus, kw, kva, True, percent / 100, kvar_range, sensing, at_night)


def _sensing(dss: Any, feeder: Feeder, order: list[int]) -> Sensing:
    """Left alone, an InvControl reads the active unit's phases to earth, against its own kV."""
    name, nodes = active_terminals(dss)[0]
    bus, phases = feeder.buses[name], dss.CktElement.NumPhases()
    phasor = dict(zip(bus.phases, bus.phasors_v, strict=True))
    if not (hot := [node for node in dict.fromkeys(nodes) if node in phasor]):
        return Sensing()
    if phases > 1 and len(hot) > 1:
        legs = feeder.legs(".".join(map(str, [name, *hot])))
    else:
        other = next((node for node in reversed(nodes) if node != hot[0]), 0)
        across_v = 1000 * bus.kv if bus.three_wire else phasor[hot[0]] - phasor.get(other, 0)
        legs = (Leg(name, hot[0], other, across_v),)
    if text(dss, "conn") == "delta" or nodes[0] != hot[0] or any(leg.other for leg in legs):
        return Sensing(watching(legs, order))
    own_v = 1000 * float(text(dss, "kv")) / (SQRT3 if phases > 1 else 1)
    return Sensing(stretch=round(abs(legs[0].phasor_v) / own_v, _STRETCH_DIGITS))


def _pv_controls(dss: Any, of_kvar: bool = False) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each control with its units. `of_kvar` leaves out those that give none without kW."""
    every_pv, stores = tuple(members(dss, "pvsystem")), tuple(members(dss, "storage"))
    for kind, by_default in (("invcontrol", every_pv + stores), ("expcontrol", every_pv)):
        for name in members(dss, kind):
            if of_kvar and kind == "invcontrol" and _follows_kw(dss):
                continue
            listed = items(text(dss, "derlist"))
            yield name, tuple(n if "." in n else f"pvsystem.{n}" for n in listed) or by_default


def _follows_kw(dss: Any) -> bool:
    mode = text(dss, "mode")
    return mode in ("voltwatt", "wattpf", "wattvar") and not text(dss, "combimode").startswith("vv")


def _sizes(dss: Any, feeder: Feeder) -> Iterator[tuple[str, dict[str, float]]]:
    for load in feeder.loads:
        dss.Loads.Name(load.name)
        yield load.element, {"kw": dss.Loads.kW(), "kvar": dss.Loads.kvar()}
    for name in members(dss, "pvsystem"):
        yield name, {key: float(text(dss, key)) for key in ("pmpp", "kva", "kvarmax", "kvarmaxabs")}
