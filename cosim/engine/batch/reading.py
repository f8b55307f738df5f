"""Reading a circuit from OpenDSS for the batch solver, with its controls and its InvControls."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from cosim.engine.batch import Unsupported
from cosim.engine.batch.kernel import layout
from cosim.engine.elements import PROTECTION, active_winding, tap_step
from cosim.engine.network import Network, read_network
from cosim.engine.session import LOCK, each, items, members, numbers, text
from cosim.engine.stepping.circuit import open_circuit
from cosim.model.arrays import Floats
from cosim.model.dss_text import quoted
from cosim.model.feeder import SQRT3
from cosim.model.inverter import Points, clipped
from cosim.model.response import Law
from cosim.model.study import Model

_PHASE_WORDS = {"avg": layout.MEAN, "max": layout.HIGHEST, "min": layout.LOWEST}
_KINDS = {"current": layout.BY_CURRENT, "voltage": layout.BY_VOLTAGE, "kvar": layout.BY_KVAR}
_CAPACITOR_FIELDS = {"onsetting": "low", "offsetting": "high", "vmin": "v_min", "vmax": "v_max"}

# Of protection, it follows only `Feeder.pickups`. OpenDSS has the last word on the rest.
_MODELLED = frozenset(
    {"vsource", "line", "transformer", "autotrans", "reactor", "capacitor", "fault", "load"}
    | {"generator", "pvsystem", "storage", "regcontrol", "capcontrol", "monitor", "energymeter"}
    | {"sensor", *PROTECTION, "swtcontrol", "invcontrol"}
)
_CLASS_NAMES = {"storagecontroller": "StorageController"}
_MAX_DENSE_NODES = 400
_NODES_KEPT, _LEAST_NETWORKS_KEPT, _MOST_NETWORKS_KEPT = 40_000, 4, 200
"""A search comes back to its networks, and those of a small feeder take little memory."""

Sensor = tuple[int, int, float]
"""Two rows of the admittance matrix, and the volts between them that count as 1 pu."""

_CURVES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}
_PLAIN_CONTROL = {
    "hysteresis_offset": "0",
    "voltage_curvex_ref": "rated",
    "rateofchangemode": "inactive",
}
_PLAIN_UNIT = {"%pminnovars": "0", "%pminkvarmax": "0", "pfpriority": "no", "controlmode": "gfl"}
_VOLT_WATT_BASES = {"pmpppu": "pmpp", "pctpmpppu": "pmpp", "kvaratingpu": "kva"}
_CURVE_ENDS_PU = 0.0, 2.0


class Control(NamedTuple):
    name: str
    element: str
    """The one it measures."""
    sensed: list[tuple[int, int]]
    fields: dict[str, float]
    """Of `layout.CONTROL`, apart from those that follow from `settings`."""
    settings: dict[str, float]
    """What a measure may change, by OpenDSS's names."""

    def tuned(self, changes: Mapping[str, float]) -> dict[str, float]:
        """All its fields, after some changes of its settings."""
        now = {key: changes.get(key, value) for key, value in self.settings.items()}
        if self.fields["kind"] != layout.REGULATOR:
            return self.fields | {_CAPACITOR_FIELDS[key]: value for key, value in now.items()}
        vreg, half_band = now.pop("vreg"), now.pop("band") / 2
        return self.fields | now | {"low": vreg - half_band, "high": vreg + half_band}


class OwnInverter(NamedTuple):
    element: str
    control: str
    law: Law
    sensors: list[Sensor]


class Reading(NamedTuple):
    """All that is taken from OpenDSS."""

    network: Network
    controls: list[Control]
    own: list[OwnInverter]
    levels: dict[str, tuple[str, float]]
    most_iterations_and_rounds: tuple[float, float]
    taps: Floats
    tap_steps: Floats


def unmodelled(model: Model) -> str:
    """What the batch solver doesn't model of a circuit; empty if there is nothing."""
    try:
        read_circuit(model)
    except Unsupported as reason:
        return str(reason)
    return ""


def read_circuit(model: Model) -> Reading:
    """Raises `Unsupported` for what the batch solver doesn't model."""
    for kind in sorted(model.feeder.counts.keys() - _MODELLED):
        if model.controls or not kind.endswith(("control", "controller")):
            raise Unsupported(_CLASS_NAMES.get(kind, kind))
    # Designs that differ only in their controls' settings, or in their added PV, share a reading.
    untuned = model.built.untuned if model.built else model
    read = _read(untuned)
    network = read.network
    if odd := [port.element for port in network.producers if port.model < 0]:
        raise Unsupported(f"the generator model of {odd[0]}")
    if len(live_nodes(network, network.devices)) > _MAX_DENSE_NODES:
        raise Unsupported(f"more than {_MAX_DENSE_NODES} regulator and capacitor terminals")
    return read


def size_in_cache(nodes: int) -> float:
    """The share of a cache of networks that one of them takes."""
    return min(max(nodes / _NODES_KEPT, 1 / _MOST_NETWORKS_KEPT), 1 / _LEAST_NETWORKS_KEPT)


_readings: LRUCache[str, Reading] = LRUCache(1, lambda one: size_in_cache(len(one.network.base_v)))


@cached(_readings, key=lambda model: model.fingerprint, lock=LOCK)
def _read(model: Model) -> Reading:
    with open_circuit(model) as circuit:
        network = read_network(circuit)
        controls = _read_controls(circuit.dss, network) if model.controls else []
        own = _read_own_inverters(circuit.dss, network) if model.controls else []
        levels = _source_levels(circuit.dss, model)
        circuit.start_flat()
        solution, gauges = circuit.dss.Solution, circuit.gauges
        limits = float(solution.MaxIterations()), float(solution.MaxControlIterations())
        return Reading(network, controls, own, levels, limits, gauges.taps(), gauges.tap_steps)


def live_nodes(network: Network, names: Iterable[str]) -> list[int]:
    """Those of the named elements that have a supply."""
    nodes = (int(node) for name in names for node in network.elements[name].nodes)
    return [node for node in dict.fromkeys(nodes) if network.base_v[node]]


def _source_levels(dss: Any, model: Model) -> dict[str, tuple[str, float]]:
    """For each source that follows a shape: its profile, and what turns that into a multiplier."""
    signals = {s.shape: s for s in model.feeder.signals if s.role == "vsource"}
    levels = {}
    for element, shape in model.feeder.shaped:
        if element.startswith("vsource.") and shape:
            dss.Circuit.SetActiveElement(element)
            # The shape takes the place of the source's own pu. An actual one is in kV to earth.
            own_pu, phases = float(text(dss, "pu")), dss.CktElement.NumPhases()
            base_kv = float(text(dss, "basekv")) / (2 * np.sin(np.pi / phases) if phases > 1 else 1)
            signal = signals[shape]
            levels[element] = signal.profile, 1 / (own_pu * (base_kv if signal.actual else 1))
    return levels


def _read_controls(dss: Any, network: Network) -> list[Control]:
    """Devices are numbered as the network lists them: regulated windings, then capacitors."""
    if len({name for name, _ in network.regulated}) < len(network.regulated):
        raise Unsupported("a transformer with taps on two windings")
    names = [regulator.Name() for regulator in each(dss.RegControls)]
    controls = [control for name in names if (control := _regulator(dss, network, name))]
    names = [control.Name() for control in each(dss.CapControls)]
    return controls + [_capacitor_control(dss, network, name) for name in names]


def _phase(word: str) -> int:
    return _PHASE_WORDS[word] if word in _PHASE_WORDS else int(word) - 1


def _regulator(dss: Any, network: Network, name: str) -> Control | None:
    control = dss.RegControls
    control.Name(name)
    transformer, winding = f"transformer.{control.Transformer().lower()}", control.Winding()
    key = transformer, control.TapWinding()
    if control.IsReversible() or text(dss, "cogen") == "yes":
        raise Unsupported(f"the reversible regulator {name}")
    if control.MonitoredBus() or key not in network.regulated:
        raise Unsupported(f"the regulator {name}, which senses a remote bus or an autotransformer")
    if not control.MaxTapChange():
        return None
    element = network.elements[transformer]
    fields = {
        "kind": layout.REGULATOR,
        "device": list(network.regulated).index(key),
        "conductor": (winding - 1) * element.per_terminal,
        "phase": _phase(text(dss, "ptphase")),
        "inverse": control.IsInverseTime(),
        "pt_ratio": control.PTRatio(),
        "ct_ratio": control.CTPrimary(),
        "delay_s": control.Delay(),
        "z": float(text(dss, "ldc_z")),
        "v_limit": control.VoltageLimit() or math.inf,
        "most_taps": control.MaxTapChange(),
        "compiled_tap": network.regulated[key],
    }
    active = active_winding(dss, transformer.partition(".")[2], winding)
    delta, phases = active.IsDelta(), element.phases
    if delta and phases > 1:
        raise Unsupported(f"the regulator {name}, which senses a three-phase delta winding")
    base_v = 1000 * active.kV() / (SQRT3 if phases > 1 else 1)
    fields["boost"] = fields["pt_ratio"] / base_v * (1 if key[1] == winding else -1)
    active.Wdg(key[1])
    fields["tap_min"], fields["tap_max"] = active.MinTap(), active.MaxTap()
    fields["tap_step"] = tap_step(active)
    nodes = element.nodes[fields["conductor"] :][: element.per_terminal].tolist()
    sensed = [(node, nodes[-1]) for node in nodes[:phases]]
    settings = {"vreg": control.ForwardVreg(), "band": control.ForwardBand()}
    settings |= {"r": control.ForwardR(), "x": control.ForwardX()}
    return Control(f"regcontrol.{name.lower()}", transformer, sensed, fields, settings)


def _capacitor_control(dss: Any, network: Network, name: str) -> Control:
    control = dss.CapControls
    control.Name(name)
    kind, watched = text(dss, "type"), control.MonitoredObj().lower()
    if kind not in _KINDS:
        raise Unsupported(f"the capacitor control {name}, which is of type {kind}")
    if text(dss, "vbus") or watched not in network.elements:
        raise Unsupported(f"the capacitor control {name}, which senses a remote bus or a load")
    element, capacitor = network.elements[watched], control.Capacitor().lower()
    override = control.UseVoltOverride()
    phase = _phase(text(dss, "ctphase" if kind == "current" else "ptphase"))
    if kind == "current" and override and phase != _phase(text(dss, "ptphase")):
        raise Unsupported(f"the capacitor control {name}, whose CT and PT are on different phases")
    fields = {
        "kind": _KINDS[kind],
        "device": len(network.regulated) + list(network.switched).index(f"capacitor.{capacitor}"),
        "conductor": (control.MonitoredTerm() - 1) * element.per_terminal,
        "phase": phase,
        "pt_ratio": control.PTRatio(),
        "ct_ratio": control.CTRatio(),
        "delay_s": control.Delay(),
        "off_delay_s": control.DelayOff(),
        "dead_s": float(text(dss, "deadtime")),
        "v_min": -math.inf,
        "v_max": math.inf,
    }
    settings = {"onsetting": control.ONSetting(), "offsetting": control.OFFSetting()}
    settings |= {"vmin": control.Vmin(), "vmax": control.Vmax()} if override else {}
    dss.Capacitors.Name(capacitor)
    if dss.Capacitors.NumSteps() > 1:
        raise Unsupported(f"the capacitor {capacitor}, which switches in steps")
    nodes = element.nodes[fields["conductor"] :][: element.phases].tolist()
    between_lines = dss.Capacitors.IsDelta() and phase >= 0
    others = nodes[1:] + nodes[:1] if between_lines else [0] * len(nodes)
    sensed = list(zip(nodes, others, strict=True))
    return Control(f"capcontrol.{name.lower()}", watched, sensed, fields, settings)


def _read_own_inverters(dss: Any, network: Network) -> list[OwnInverter]:
    """Raises `Unsupported` for an InvControl that does more than follow fixed curves."""
    found: dict[str, OwnInverter] = {}
    producing = {port.element for port in network.producers}
    for control in list(members(dss, "invcontrol")):
        dss.Circuit.SetActiveElement(control)
        settings = {name.lower(): text(dss, name) for name in dss.CktElement.AllPropertyNames()}
        curves = _inverter_curves(dss, settings)
        watched = _watched(dss, network, settings)
        for unit in items(settings["derlist"]) or members(dss, "pvsystem"):
            if unit not in producing:
                continue
            if not unit.startswith("pvsystem.") or unit in found:
                raise Unsupported(f"the InvControl of {unit}")
            dss.Circuit.SetActiveElement(unit)
            sensors = watched or _terminals(dss)
            if len(sensors) > 1 and settings["monvoltagecalc"] != "avg":
                raise Unsupported("an InvControl that doesn't watch the mean of its phases")
            found[unit] = OwnInverter(unit, control, _law(dss, settings, *curves), sensors)
    return list(found.values())


def uncontrolled(model: Model, inverters: list[OwnInverter]) -> Model:
    """The model without these controls, in which its PV delivers all that it has."""
    if not inverters:
        return model
    controls = dict.fromkeys(inverter.control for inverter in inverters)
    setup = (*model.feeder.setup, *(f"edit {quoted(name)} enabled=no" for name in controls))
    feeder = replace(model.feeder, setup=setup)
    return replace(model, feeder=feeder, fingerprint=f"{model.fingerprint} uncontrolled")


def _inverter_curves(dss: Any, settings: dict[str, str]) -> tuple[Points, Points]:
    mode = settings["combimode"] or settings["mode"]
    if mode not in _CURVES:
        raise Unsupported(f'an InvControl in the mode "{mode}"')
    for name, plain in _PLAIN_CONTROL.items():
        if settings[name] != plain:
            raise Unsupported(f"an InvControl with {name}={settings[name]}")
    volt_var, volt_watt = _CURVES[mode]
    if volt_watt and settings["voltwattyaxis"] not in _VOLT_WATT_BASES:
        raise Unsupported(f"an InvControl with voltwattyaxis={settings['voltwattyaxis']}")
    return (
        _points(dss, settings["vvc_curve1"], lowest=-1.0) if volt_var else (),
        _points(dss, settings["voltwatt_curve"], lowest=0.0) if volt_watt else (),
    )


def _points(dss: Any, curve: str, lowest: float) -> Points:
    """OpenDSS carries a curve's outer slopes on. This has a point wherever it passes 0 or ±1."""
    if not curve:
        raise Unsupported("an InvControl without its curve")
    dss.XYCurves.Name(curve)
    x, y = dss.XYCurves.XArray().tolist(), dss.XYCurves.YArray().tolist()
    if len(x) < 2 or min(np.diff(x)) <= 0:
        raise Unsupported("an InvControl whose curve has a jump")
    for end, inner, v_pu in ((0, 1, _CURVE_ENDS_PU[0]), (-1, -2, _CURVE_ENDS_PU[1])):
        if (v_pu - x[end]) * (x[end] - x[inner]) > 0:
            y[end] += (v_pu - x[end]) * (y[end] - y[inner]) / (x[end] - x[inner])
            x[end] = v_pu
    return clipped(tuple(zip(x, y, strict=True)), lowest, 1)


def _watched(dss: Any, network: Network, settings: dict[str, str]) -> list[Sensor]:
    sensors = []
    bases_v = numbers(settings["monbusesvbase"])
    for written, base_v in zip(items(settings["monbus"]), bases_v, strict=False):
        bus, *places = written.split(".")
        dss.Circuit.SetActiveBus(bus)
        # InvControl reads these numbers as places in the bus's list of nodes.
        rows = sorted(network.index[bus, node] for node in dss.Bus.Nodes().tolist())
        if not (1 <= len(places) <= 2 and all(1 <= int(n) <= len(rows) for n in places)):
            raise Unsupported(f"an InvControl with monbus={written}")
        one, other, *_ = *(rows[int(place) - 1] for place in places), 0
        sensors.append((one, other, base_v))
    return sensors


def _terminals(dss: Any) -> list[Sensor]:
    """InvControl measures to earth, however the unit is connected."""
    phases = dss.CktElement.NumPhases()
    base_v = 1000 * float(text(dss, "kv")) / (SQRT3 if phases in (2, 3) else 1)
    return [(int(row), 0, base_v) for row in dss.CktElement.NodeRef()[:phases]]


def _law(dss: Any, settings: dict[str, str], volt_var: Points, volt_watt: Points) -> Law:
    for name, plain in _PLAIN_UNIT.items():
        if text(dss, name) != plain:
            raise Unsupported(f"an InvControl on PV with {name}={text(dss, name)}")
    kva, given, absorbed = (float(text(dss, name)) for name in ("kva", "kvarmax", "kvarmaxabs"))
    of_spare = settings["refreactivepower"] == "varaval"
    if not of_spare:
        volt_var = tuple((v, q * (given if q > 0 else absorbed) / kva) for v, q in volt_var)
    base = settings["voltwattyaxis"]
    kw_base = float(text(dss, _VOLT_WATT_BASES.get(base, "pmpp")))
    return Law(
        kva,
        watt_first=text(dss, "wattpriority") == "yes",
        volt_var=volt_var,
        volt_watt=volt_watt,
        kw_base=kw_base * (float(text(dss, "%pmpp")) / 100 if base == "pctpmpppu" else 1),
        vars_at_night=text(dss, "varfollowinverter") == "no",
        of_spare=of_spare,
        kvar_range=(-absorbed, given),
    )
