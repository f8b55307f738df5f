"""Growth of a model's own loads and PV, and new settings of its PVSystems, as DSS commands."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from cosim.engine.consumers import quoted
from cosim.engine.inventory import equipment_of
from cosim.engine.inverter_commands import own_pv_commands
from cosim.engine.upgrades import with_commands
from cosim.model.equipment import Equipment
from cosim.model.inverter import Inverter
from cosim.model.study import Model

Settings = Mapping[str, Mapping[str, Any]]
"""A measure's values, by the name of the unit."""


def grown_model(model: Model, load_factor: float, pv_factor: float) -> Model:
    """The model with every load and every PVSystem larger by a factor."""
    feeder, factors = model.feeder, {"load": load_factor, "pvsystem": pv_factor}
    if load_factor == 1 and (pv_factor == 1 or not feeder.own_pv_kw):
        return model
    commands = ["! Loads and PV as they have grown."]
    for name, sizes in equipment_of(model).sizes.items():
        if (factor := factors[name.partition(".")[0]]) != 1:
            grown = " ".join(f"{key}={size * factor!r}" for key, size in sizes.items())
            commands.append(f"edit {quoted(name)} {grown}")
    loads = tuple(
        load._replace(kw=load.kw * load_factor, kvar=load.kvar * load_factor)
        for load in feeder.loads
    )
    feeder = replace(feeder, loads=loads, own_pv_kw=feeder.own_pv_kw * pv_factor)
    return with_commands(model, feeder, commands)


def with_own_pv_settings(
    model: Model, equipment: Equipment, inverters: Settings, caps: Settings, grown: float
) -> Model:
    """The model with measures on its PVSystems, which are `grown` times as large as in year 0."""
    commands = ["! The plan's settings of the model's own PV."]
    controlled = []
    for name, unit in equipment.pv.items():
        values = inverters.get(name, {})
        if "kva_per_kw" in values:
            kva = values["kva_per_kw"] * unit.kw * grown
            commands.append(f"edit {quoted(name)} kva={kva!r} kvarmax={kva!r} kvarmaxabs={kva!r}")
            unit = replace(unit, kvar_range=(-1.0, 1.0))
        if "control" in values:
            controlled.append((unit, Inverter(**values)))
        if name in caps:
            commands.append(f"edit {quoted(name)} %pmpp={100 * min(caps[name]['cap'], unit.cap)!r}")
    commands += _released(equipment, {unit.name for unit, _ in controlled})
    commands += own_pv_commands(controlled, model.feeder, f"cosim_{model.fingerprint[:6]}")
    counts = dict(model.feeder.counts)
    if added := sum(command.startswith("new invcontrol.") for command in commands):
        counts["invcontrol"] = counts.get("invcontrol", 0) + added
    return with_commands(model, replace(model.feeder, counts=counts), commands)


def _released(equipment: Equipment, names: set[str]) -> Iterator[str]:
    """Take these units from the controls that they had, which would fight the new ones."""
    for control, units in equipment.pv_controls.items():
        others = [unit for unit in units if unit not in names]
        if len(others) < len(units):
            change = f"derlist=[{' '.join(others)}]" if others else "enabled=no"
            yield f"edit {quoted(control)} {change}"
