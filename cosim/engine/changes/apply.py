"""The model after growth and after a plan's measures.

Each change is some more commands in `Feeder.setup`, which both solvers and the export replay.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from cachetools import LRUCache, cached

from cosim.engine.changes.inventory import equipment_of
from cosim.engine.elements import Node, node_index
from cosim.engine.injections import leg_connection
from cosim.engine.invcontrol import own_pv_commands
from cosim.engine.session import LOCK, session
from cosim.engine.survey.buses import voltage_points
from cosim.model.arrivals import NewLoad
from cosim.model.dss_text import plain_name, quoted
from cosim.model.equipment import Equipment
from cosim.model.feeder import Feeder, Load
from cosim.model.inverter import Inverter
from cosim.model.measures import KINDS, ON_PV, Measure
from cosim.model.measures.kind import NetworkKind, Values
from cosim.model.measures.works import Works
from cosim.model.study import Built, Drive, Model

PvSettings = Mapping[str, Mapping[str, Values]]
"""Measures' values, by kind and by the name of the unit."""
_NUMBERINGS_KEPT = 32
_NEW_LOAD, _FLAT = "model=1 status=exempt vminpu=0.7 vmaxpu=1.5", "cosim_flat"


def with_commands(model: Model, feeder: Feeder, commands: Sequence[str]) -> Model:
    """The model after some more commands, which `feeder` describes."""
    digest = hashlib.sha256("\n".join([model.fingerprint, *commands]).encode()).hexdigest()
    feeder = replace(feeder, setup=(*model.feeder.setup, *commands))
    return replace(model, feeder=feeder, fingerprint=digest, built=None)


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


def with_new_loads(model: Model, new: Sequence[NewLoad]) -> Model:
    """The model with these loads, each as one of constant power on each of its legs."""
    if not new:
        return model
    feeder, taken = model.feeder, {load.name for load in model.feeder.loads}
    loads, drives = list[Load](), list[Drive]()
    # The model's own `loadmult` and growth are not for them.
    commands = ["! The new loads.", f"new growthshape.{_FLAT} npts=1 year=[1] mult=[1]"]
    for one in new:
        legs = feeder.legs(one.bus)
        for leg in legs:
            name = f"{plain_name(one.name)}_{leg.node}"
            while name in taken:
                name += "_"
            taken.add(name)
            kw, kvar = one.kw / len(legs), one.kvar / len(legs)
            phases = [n for n in (leg.node, leg.other) if n in feeder.buses[leg.bus].phases]
            commands.append(
                f"new load.{name} phases=1 conn={'delta' if phases[1:] else 'wye'}"
                f" {leg_connection(leg)} kw={kw!r} kvar={kvar!r} {_NEW_LOAD} growth={_FLAT}"
            )
            loads.append(Load(name, ".".join(map(str, [leg.bus, *phases])), kw, kvar, False, True))
            drives.append(Drive(f"load.{name}", one.profile, one.profile))
    counts = {**feeder.counts, "load": feeder.counts.get("load", 0) + len(loads)}
    feeder = replace(feeder, loads=(*feeder.loads, *loads), counts=counts)
    driven = replace(
        model, drives=(*model.drives, *drives), fingerprint=f"{model.fingerprint}{drives}"
    )
    return with_commands(driven, feeder, commands)


def upgraded_model(model: Model, equipment: Equipment, measures: Sequence[Measure]) -> Model:
    """The model with measures on its network, which `Assets.priced` has checked and completed."""
    works, adding_buses = Works(model.feeder, equipment), []
    kinds = {name: kind for name, kind in KINDS.items() if isinstance(kind, NetworkKind)}
    for measure in sorted(measures, key=lambda m: (kinds[m.kind].adds_buses, m.kind, m.where)):
        works.commands.append(f"! The plan's {measure.kind} at {measure.where}.")
        kinds[measure.kind].build(works, measure.where, measure.values)
        if kinds[measure.kind].adds_buses:
            adding_buses.append(f"{measure.kind} {measure.where}")
    feeder = works.feeder()
    untuned = with_commands(model, feeder, works.untuned) if works.untuned else model
    if adding_buses:
        numbering = _numbering(untuned, (model.fingerprint, *adding_buses))
        feeder = replace(feeder, points=voltage_points(works.buses, numbering))
    changed = works.changed | (model.built.changed if model.built else frozenset())
    built = Built(model.unbuilt, frozenset(changed), untuned, works.tuning)
    if works.untuned:
        built = built._replace(untuned=replace(untuned, built=built))
    return replace(with_commands(model, feeder, works.commands), built=built)


@cached(LRUCache(_NUMBERINGS_KEPT), key=lambda model, added: added, lock=LOCK)
def _numbering(model: Model, added: tuple[str, ...]) -> Mapping[Node, int]:
    """A new bus moves the other nodes in the engine's matrix. `added` tells which are new."""
    with LOCK:
        engine = session()
        engine.load(model.script, model.feeder.setup)
        engine.dss.Solution.BuildYMatrix(2, True)
        return node_index(engine.dss)


def with_own_pv_settings(
    model: Model, equipment: Equipment, settings: PvSettings, grown: float
) -> Model:
    """The model with measures on its PVSystems, which are `grown` times as large as in year 0."""
    commands = ["! The plan's settings of the model's own PV."]
    controlled = []
    for name, unit in equipment.pv.items():
        for kind, by_unit in settings.items():
            if name in by_unit:
                commands += ON_PV[kind].on_own(unit, by_unit[name], grown)
        values = settings["inverter"].get(name, {})
        if "kva_per_kw" in values:
            unit = replace(unit, kvar_range=(-1.0, 1.0))
        if "control" in values:
            controlled.append((unit, Inverter(**values)))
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
