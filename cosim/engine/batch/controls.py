"""Reading the settings of regulators and capacitor controls from OpenDSS."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from cosim.engine.batch import layout
from cosim.engine.injections import Unsupported
from cosim.engine.network import Network
from cosim.engine.session import each, text
from cosim.model.feeder import SQRT3

_PHASE_WORDS = {"avg": layout.MEAN, "max": layout.HIGHEST, "min": layout.LOWEST}
_KINDS = {"current": layout.BY_CURRENT, "voltage": layout.BY_VOLTAGE, "kvar": layout.BY_KVAR}
_CAPACITOR_FIELDS = {"onsetting": "low", "offsetting": "high", "vmin": "v_min", "vmax": "v_max"}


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


def read_controls(dss: Any, network: Network) -> list[Control]:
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
    active = dss.Transformers
    active.Name(transformer.partition(".")[2])
    active.Wdg(winding)
    delta, phases = active.IsDelta(), element.phases
    if delta and phases > 1:
        raise Unsupported(f"the regulator {name}, which senses a three-phase delta winding")
    base_v = 1000 * active.kV() / (SQRT3 if phases > 1 else 1)
    fields["boost"] = fields["pt_ratio"] / base_v * (1 if key[1] == winding else -1)
    active.Wdg(key[1])
    fields["tap_min"], fields["tap_max"] = active.MinTap(), active.MaxTap()
    fields["tap_step"] = (active.MaxTap() - active.MinTap()) / max(active.NumTaps(), 1)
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
