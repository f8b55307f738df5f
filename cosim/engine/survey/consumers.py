"""The circuit's own loads, generators, PV and storage, and what surprises in them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cosim.engine.elements import Terminal, active_terminals, open_poles
from cosim.engine.session import (
    ADMITTANCE_LOADS,
    EXEMPT_LOAD,
    FIXED_LOAD,
    VARIABLE_LOAD,
    each,
    enabled_elements,
    numbers,
    text,
)
from cosim.engine.survey.shape_bindings import ShapeBindings
from cosim.errors import InputError, Problem
from cosim.model.dss_text import quoted
from cosim.model.feeder import SQRT3, Bus, Load, Shaped
from cosim.words import some

_FIXED_KVAR_MODELS = (6, 7)
_USUAL_KV_GAP = 0.05
"""Loads are often rated a little below their supply, as 460 V motors are on 480 V."""
_IGNORES_SHAPES = {"generator": ("status", "fixed"), "storage": ("dispmode", "external")}
_WITH_POWER_FACTOR, _ROUNDING = ("generator", "pvsystem", "storage"), 1e-9
_SHAPED_CLASSES = ("generator", "pvsystem", "storage", "vsource", "isource", "indmach012")


@dataclass
class Consumers:
    """Reads the elements that draw or inject power."""

    dss: Any
    buses: Mapping[str, Bus]
    bindings: ShapeBindings
    loads: list[Load] = field(default_factory=list)
    load_scales: dict[str, float] = field(default_factory=dict)
    shaped: list[Shaped] = field(default_factory=list)
    pv_kw: float = 0.0
    dead: list[str] = field(default_factory=list)
    _dead_kw: float = 0.0
    _part_fed: list[str] = field(default_factory=list)
    _wrong_kv: list[str] = field(default_factory=list)
    _off_base: Counter[tuple[int, int]] = field(default_factory=Counter)
    """How many elements are rated for some volts, on a base of some others."""

    def read(self) -> Consumers:
        for name in [load.Name() for load in each(self.dss.Loads)]:
            self._read_load(name)
        for element in enabled_elements(self.dss, _SHAPED_CLASSES):
            self._read_other(element)
        self.bindings.play_controls()
        return self

    def warnings(self) -> list[str]:
        found = self.bindings.warnings() + fixed_load_warnings(self.loads)
        if self.dead:
            lost = f" That is {self._dead_kw:,.1f} kW of load." if self._dead_kw > 0 else ""
            lost += " No load is left." if lost and not self.loads else ""
            found.append(f"These have no supply and are left out: {some(self.dead)}.{lost}")
        if self._part_fed:
            found.append(
                "These have a phase without supply, so they draw or deliver only part of their"
                f" kW: {some(self._part_fed)}. Check their `phases` and nodes, and any open phase."
            )
        if self._wrong_kv:
            found.append(
                "The kV of these elements doesn't fit their bus, so they may not draw or deliver"
                f" their kW: {some(self._wrong_kv)}. Give line-to-neutral kV for one phase to"
                " neutral, else line-to-line kV."
            )
        for (rated_v, base_v), count in self._off_base.most_common(1):
            found.append(
                f"{count} loads are rated for {rated_v:,} V, but the voltage limits are shares of a"
                f" base of {base_v:,} V, on which 1.05 pu is {1.05 * base_v:,.0f} V. Change the"
                " limits, or give the model its own base with `set voltagebases` and `calcv`."
            )
        return found

    def _read_load(self, name: str) -> None:
        load, element = self.dss.Loads, f"load.{name}"
        load.Name(name)
        terminal = active_terminals(self.dss)[0]
        if not self._energised(element, terminal):
            self._dead_kw += load.kW()
            return
        self._check_kv(element, terminal, load.kV(), load.IsDelta())
        status, kw, kvar, model = load.Status(), load.kW(), load.kvar(), load.Model()
        growth = _growth_factor(self.dss, text(self.dss, "growth"))
        choice = None if status == FIXED_LOAD else self.bindings.choose(element)
        if choice and choice.points.actual:
            shape_name, kw, actual_kvar = self.bindings.actual_load(element, choice)
            # Actual values know no growth and no `loadmult`.
            rated_kvar = kvar if model in _FIXED_KVAR_MODELS else actual_kvar / growth
            rating, kvar = f"kw={kw / growth!r} kvar={rated_kvar!r}", rated_kvar * growth
            self.bindings.commands.append(f"edit {quoted(element)} {rating} status=exempt")
            scale = growth
        else:
            shape_name = self.bindings.key(choice)
            if status == EXEMPT_LOAD and self.bindings.mode == "yearly":  # which exempts no load
                status = VARIABLE_LOAD
                self.bindings.commands.append(f"edit {quoted(element)} status=variable")
            scale = growth * (self.dss.Solution.LoadMult() if status == VARIABLE_LOAD else 1)
            kw, kvar = kw * scale, kvar * scale
        if scale not in (0, 1):
            self.load_scales[name] = scale
        bus = self.buses[terminal.bus]
        phases = [str(node) for node in dict.fromkeys(terminal.nodes) if node in bus.phases]
        spec = ".".join([bus.name, *phases])
        constant_power = model == 1 and self.dss.Solution.LoadModel() != ADMITTANCE_LOADS
        self.loads.append(Load(name, spec, kw, kvar, status == FIXED_LOAD, constant_power))
        if status != FIXED_LOAD:
            self.shaped.append(Shaped(element, shape_name))

    def _read_other(self, element: str) -> None:
        dss, kind = self.dss, element.partition(".")[0]
        terminal = active_terminals(dss)[0]
        if not self._energised(element, terminal):
            return
        if not kind.endswith("source"):
            self._check_kv(element, terminal, float(text(dss, "kv")), text(dss, "conn") == "delta")
        if kind == "pvsystem":
            self.pv_kw += float(text(dss, "pmpp"))
            # PV takes any shape as multipliers, `useactual` or not.
            self.shaped.append(Shaped(element, self.bindings.key(self.bindings.choose(element))))
            self.bindings.play(element, "tshape")
            return
        name, value = _IGNORES_SHAPES.get(kind, ("", ""))
        if not (name and text(dss, name) == value) and (shape_name := self.bindings.play(element)):
            self.shaped.append(Shaped(element, shape_name))

    def _energised(self, element: str, terminal: Terminal) -> bool:
        bus, opened = self.buses.get(terminal.bus), open_poles(self.dss)
        fed = [
            bus is not None and node in bus.phases and (1, conductor) not in opened
            for conductor, node in enumerate(terminal.nodes, start=1)
        ]
        if not any(fed):
            self.dead.append(element)
            return False
        phases = self.dss.CktElement.NumPhases()
        # A phase on node 0 is the earthed corner of a delta.
        if phases > 1 and any(terminal.nodes[at] and not fed[at] for at in range(phases)):
            self._part_fed.append(element)
        return True

    def _check_kv(self, element: str, terminal: Terminal, kv: float, delta: bool) -> None:
        bus, phases = self.buses[terminal.bus], self.dss.CktElement.NumPhases()
        phasor = dict(zip(bus.phases, bus.phasors_v, strict=True))
        ends = terminal.nodes[0], terminal.nodes[1 if delta else -1]
        across_v = abs(phasor.get(ends[0], 0) - phasor.get(ends[1], 0))
        rated_v = 1000 * kv / (SQRT3 if phases > 1 and not delta else 1)
        if element in self._part_fed:
            return
        has_base = element.startswith("load.") and not bus.three_wire
        if not 0.85 * rated_v < across_v < 1.18 * rated_v:
            self._wrong_kv.append(element)
        elif has_base and abs(across_v / rated_v - 1) > _USUAL_KV_GAP:
            self._off_base[round(rated_v), round(across_v)] += 1


def fixed_load_warnings(loads: Sequence[Load]) -> list[str]:
    if not (fixed := [load for load in loads if load.fixed]):
        return []
    return [
        f"{len(fixed)} loads ({sum(load.kw for load in fixed):,.0f} kW) have status=fixed"
        f" and follow no profile: {some([load.name for load in fixed])}."
    ]


def refuse_power_factors(dss: Any) -> None:
    """OpenDSS takes a power factor over one, and then finds no voltage anywhere."""
    factors = {f"load.{load.Name()}": load.PF() for load in each(dss.Loads)}
    factors |= {name: float(text(dss, "pf")) for name in enabled_elements(dss, _WITH_POWER_FACTOR)}
    if wrong := {name: pf for name, pf in factors.items() if abs(pf) > 1 + _ROUNDING}:
        named, first = [f"{name} has pf={pf:g}" for name, pf in wrong.items()], next(iter(wrong))
        example = f", as in pf={wrong[first] / 100:g}" if 50 <= abs(wrong[first]) <= 100 else ""
        message = f"a power factor lies between -1 and 1, but {some(named)}"
        raise InputError(Problem(message, f"Write it as a fraction, not in percent{example}."))


def _growth_factor(dss: Any, shape: str) -> float:
    """What `set year` makes of a load with this growth shape, or with none."""
    year = dss.Solution.Year()
    if not year:
        return 1.0
    if not shape:
        return float((1 + dss.Solution.PctGrowth() / 100) ** (year - 1))
    dss.Circuit.SetActiveClass("growthshape")
    dss.ActiveClass.Name(shape)
    years, rates = (numbers(text(dss, name)) for name in ("year", "mult"))
    factor, at = 1.0, 0
    for passed in range(round(years[0]), year) if years else ():
        at += at + 1 < len(years) and round(years[at + 1]) == passed
        factor *= rates[at]
    return factor
