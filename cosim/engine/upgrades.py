"""Measures as DSS commands, and the model that they leave.

The commands join `Feeder.setup`, which the engine, the batch solver and the export all replay. The
feeder's description is amended to match, so that a plan needs no new survey. Its voltage points and
rated elements keep their order, and new ones come last.
"""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.engine.buses import voltage_points
from cosim.engine.consumers import quoted
from cosim.engine.line_commands import array, impedance_properties
from cosim.engine.session import LOCK, session
from cosim.engine.wiring import node_index
from cosim.model.equipment import Equipment
from cosim.model.feeder import Feeder
from cosim.model.loading import Rating, Ratings
from cosim.model.measure import Measure
from cosim.model.study import Built, Model

_RELAY_V = 120.0
"""New controls sense one per unit as this many volts, as is usual."""
_REGULATOR_AMPS = 668.0
"""A standard size. A new regulator is rated for this or for its line, whichever is more."""
_REGULATOR_IMPEDANCE = "xhl=0.1 %loadloss=0.01"
"""On the power that passes through, which is ten times what the windings of a real one carry."""
_EMERGENCY_SHARE = 1.25
_KV_DIGITS = 9
_PROPERTIES = {"on": "onsetting", "off": "offsetting", "v_min": "vmin", "v_max": "vmax"}
_MOST_KEPT = 32
_numberings: dict[tuple[str, ...], Mapping[tuple[str, int], int]] = {}


def with_commands(model: Model, feeder: Feeder, commands: Sequence[str]) -> Model:
    """The model after some more commands, which `feeder` describes."""
    digest = hashlib.sha256("\n".join([model.fingerprint, *commands]).encode()).hexdigest()
    feeder = replace(feeder, setup=(*model.feeder.setup, *commands))
    return replace(model, feeder=feeder, fingerprint=digest, built=None)


def upgraded_model(model: Model, equipment: Equipment, measures: Sequence[Measure]) -> Model:
    """The model with measures on its network, which `Assets.priced` has checked and completed."""
    works = _Works(model.feeder, equipment)
    # A regulator is rated for its line as that ends up.
    for measure in sorted(measures, key=lambda m: (m.kind == "regulator", m.kind, m.where)):
        works.commands.append(f"! The plan's {measure.kind} at {measure.where}.")
        getattr(works, measure.kind)(measure.where, measure.values)
    feeder = works.feeder()
    untuned = with_commands(model, feeder, works.untuned) if works.untuned else model
    if len(works.buses) > len(model.feeder.buses):
        regulated = sorted(measure.where for measure in measures if measure.kind == "regulator")
        numbering = _numbering(untuned, (model.fingerprint, *regulated))
        feeder = replace(feeder, points=voltage_points(works.buses, numbering))
    changed = works.changed | (model.built.changed if model.built else frozenset())
    built = Built(model.unbuilt, frozenset(changed), untuned, works.tuning)
    if works.untuned:
        built = built._replace(untuned=replace(untuned, built=built))
    return replace(with_commands(model, feeder, works.commands), built=built)


def _numbering(model: Model, key: tuple[str, ...]) -> Mapping[tuple[str, int], int]:
    """A new bus moves the other nodes in the engine's matrix."""
    with LOCK:
        if key not in _numberings:
            if len(_numberings) >= _MOST_KEPT:
                del _numberings[next(iter(_numberings))]
            engine = session()
            engine.load(model.script)
            engine.run(model.feeder.setup)
            engine.dss.Solution.BuildYMatrix(2, True)
            _numberings[key] = node_index(engine.dss)
        return _numberings[key]


class _Works:
    """Gathers the commands of each kind of measure, and what they change of the feeder."""

    def __init__(self, feeder: Feeder, equipment: Equipment) -> None:
        self._given, self._equipment = feeder, equipment
        self.commands: list[str] = []
        self.untuned: list[str] = []
        """The same without comments, and without the settings in `tuning`."""
        self.tuning: dict[str, Mapping[str, float]] = {}
        self.changed: set[str] = set()
        self.buses, self._edges = dict(feeder.buses), list(feeder.edges)
        self._ratings = {rating.name: rating for rating in feeder.ratings.elements}
        self._added: list[str] = []
        self._head_kva = feeder.head_kva

    def feeder(self) -> Feeder:
        given = self._given
        missing = tuple(name for name in given.ratings.missing if name not in self._ratings)
        added = Counter(name.partition(".")[0] for name in self._added)
        units = (name for name in self._added if name.startswith("transformer."))
        return replace(
            given,
            buses=self.buses,
            edges=tuple(self._edges),
            transformers=(*given.transformers, *units),
            ratings=Ratings(tuple(self._ratings.values()), missing),
            head_kva=self._head_kva,
            counts=dict(Counter(given.counts) + added),
        )

    def line(self, where: str, values: Mapping[str, Any]) -> None:
        line = self._equipment.lines[where]
        if circuits := values.get("parallel", 0):
            # Identical circuits side by side share the current evenly, so they are one element.
            circuits += 1
            ohm, nf = line.impedance_ohm / circuits, line.capacitance_nf * circuits
            amps, emergency_amps = line.amps * circuits, line.emergency_amps * circuits
        else:
            ohm = line.reconductored_ohm(values["r_ohm_per_km"], values.get("x_ohm_per_km"))
            nf = line.capacitance_nf
            amps, emergency_amps = values["amps"], values["amps"] * _EMERGENCY_SHARE
        length, unit = (line.length_km, "km") if line.length_km else (line.length, "none")
        self._edit(
            where,
            impedance_properties(ohm, nf, length, unit, line.base_hz),
            *[f"normamps={amps!r} emergamps={emergency_amps!r}"] * bool(amps),
        )
        if amps:
            unrated = Rating(where, (line.near, line.far), line.phases)
            self._ratings[where] = self._ratings.get(where, unrated)._replace(amps=amps)

    def transformer(self, where: str, values: Mapping[str, Any]) -> None:
        unit = self._equipment.transformers[where]
        factor = values["parallel"] + 1 if "parallel" in values else values["kva"] / unit.kva[0]
        # Its impedances are per cent of its rating, so in ohms they fall as that rises.
        kva = tuple(size * factor for size in unit.kva)
        changes = [f"kvas={array(kva)}"]
        if r_percent := values.get("r_percent"):
            shares = np.array(unit.r_percent) if sum(unit.r_percent[:2]) else np.ones(len(kva))
            changes.append(f"%rs={array(shares * r_percent / shares[:2].sum())}")
        if x_percent := values.get("x_percent"):
            pairs = np.array(unit.x_percent) * x_percent / unit.x_percent[0]
            named = zip(("xhl", "xht", "xlt"), pairs.tolist(), strict=False)
            changes += [f"{name}={value!r}" for name, value in named]
        self._edit(where, *changes)
        unrated = Rating(where, unit.buses, unit.phases, kv=unit.kv, delta=unit.delta)
        rating = self._ratings.get(where, unrated)
        if "parallel" in values:
            kva = tuple(size * factor for size in rating.kva)
        if kva:
            self._ratings[where] = rating._replace(kva=kva)
            if self._given.phase_meters[0].element == where:
                self._head_kva = kva[0]

    def setting(self, where: str, values: Mapping[str, Any]) -> None:
        if "tap" in values:
            # The halves of a centre-tapped winding are two windings on one bus.
            buses = self._equipment.transformers[where].buses
            alike = (n for n, bus in enumerate(buses, 1) if bus == buses[values["winding"] - 1])
            self._edit(where, *(f"wdg={number} tap={values['tap']!r}" for number in alike))
        else:
            self.commands.append(f"edit {quoted(where)}")
            self._tune(where, {_PROPERTIES.get(key, key): value for key, value in values.items()})

    def capacitor(self, where: str, values: Mapping[str, Any]) -> None:
        legs = self._given.legs(where)
        for leg in legs:
            volts, name = abs(leg.phasor_v), f"{leg.bus}_{leg.node}"
            plates = (quoted(f"{leg.bus}.{node}") for node in (leg.node, leg.other))
            wiring = "phases=1 bus1={} bus2={}".format(*plates)
            if leg.other and "on_pu" in values:
                # A control reads to earth, except on a delta of several phases. So two halves of
                # the bank stand across the same pair of nodes.
                nodes = quoted(f"{leg.bus}.{leg.node}.{leg.other}.{leg.node}")
                wiring = f"phases=2 conn=delta bus1={nodes}"
            size = f"kv={volts / 1000!r} kvar={values['kvar'] / len(legs)!r}"
            bank = self._new("capacitor", name, wiring, size)
            if "on_pu" in values:
                on, off = (values[key] * _RELAY_V for key in ("on_pu", "off_pu"))
                control = self._new(
                    "capcontrol",
                    name,
                    f"capacitor={bank} element=capacitor.{bank} terminal=1 type=voltage",
                    f"ptratio={volts / _RELAY_V!r}",
                )
                self._tune(f"capcontrol.{control}", {"onsetting": on, "offsetting": off})

    def regulator(self, where: str, values: Mapping[str, Any]) -> None:
        line = self._equipment.lines[where]
        far, name = self.buses[line.far], where.partition(".")[2]
        inlet = _unused(f"cosim_{_plain(name)}_in", {*self.buses, *self._given.dead_buses})
        nodes = ".".join(map(str, line.far_nodes))
        self._edit(where, f"bus{line.far_terminal}={inlet}.{nodes}")
        rating = self._ratings.get(where)
        kv = round(abs(far.phasors_v[0]) / 1000, _KV_DIGITS)  # `far.kv` has too few digits.
        kva = kv * max(_REGULATOR_AMPS, rating.amps if rating else 0.0)
        for node in line.far_nodes:
            unit = self._new(
                "transformer",
                f"{name}_{node}",
                f"phases=1 windings=2 buses=[{inlet}.{node} {quoted(f'{far.name}.{node}')}]",
                f"kvs={array([kv, kv])} kvas={array([kva, kva])} {_REGULATOR_IMPEDANCE}",
            )
            control = self._new(
                "regcontrol",
                f"{name}_{node}",
                f"transformer={unit} winding=2 ptratio={1000 * kv / _RELAY_V!r}",
            )
            vreg, band = (values[key] * _RELAY_V for key in ("v_pu", "band_pu"))
            self._tune(f"regcontrol.{control}", {"vreg": vreg, "band": band})
            element = f"transformer.{unit}"
            windings = (kva, kva), (kv, kv), (False, False)
            self._ratings[element] = Rating(element, (inlet, far.name), 1, 0.0, *windings)
        self._run("makebuslist", f"setkvbase bus={inlet} kvll={far.kv!r}")

        phases = tuple(sorted(line.far_nodes))
        phasors = tuple(far.phasors_v[far.phases.index(phase)] for phase in phases)
        self.buses[inlet] = far._replace(
            name=inlet, phases=phases, phasors_v=phasors, parent=line.near
        )
        self.buses[far.name] = far._replace(parent=inlet)
        self._edges = [edge for edge in self._edges if set(edge) != {line.near, far.name}]
        self._edges += [(line.near, inlet), (inlet, far.name)]
        if rating:
            ends = tuple(inlet if bus == far.name else bus for bus in rating.buses)
            self._ratings[where] = rating._replace(buses=ends)

    def _run(self, *commands: str) -> None:
        self.commands += commands
        self.untuned += commands

    def _tune(self, control: str, settings: Mapping[str, float]) -> None:
        """End the last command, which names this control, with its settings."""
        self.tuning[control] = settings
        self.commands[-1] += "".join(f" {key}={value!r}" for key, value in settings.items())

    def _edit(self, element: str, *properties: str) -> None:
        self.changed.add(element)
        self._run(f"edit {quoted(element)} {' '.join(properties)}")

    def _new(self, kind: str, name: str, *properties: str) -> str:
        """Add an element, and return its name without its class."""
        element = _unused(f"{kind}.cosim_{_plain(name)}", {*self._equipment.names, *self._added})
        self._added.append(element)
        self.changed.add(element)
        self._run(f"new {element} {' '.join(properties)}")
        return element.partition(".")[2]


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9_-]+", "_", name)


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name
