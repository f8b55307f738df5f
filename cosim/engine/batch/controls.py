"""Reading the settings of regulators and capacitor controls from OpenDSS."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from cosim.engine.batch import layout
from cosim.engine.injections import Unsupported
from cosim.engine.network import Network
from cosim.engine.session import each, text
from cosim.model.feeder import SQRT3

_PHASE_WORDS = {"avg": layout.MEAN, "max": layout.HIGHEST, "min": layout.LOWEST}
_KINDS = {"current": layout.BY_CURRENT, "voltage": layout.BY_VOLTAGE, "kvar": layout.BY_KVAR}


class Control(NamedTuple):
    element: str
    """The one it measures."""
    sensed: list[tuple[int, int]]
    fields: dict[str, float]
    """Of `layout.CONTROL`."""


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
    element, half_band = network.elements[transformer], control.ForwardBand() / 2
    fields = {
        "kind": layout.REGULATOR,
        "device": list(network.regulated).index(key),
        "conductor": (winding - 1) * element.per_terminal,
        "phase": _phase(text(dss, "ptphase")),
        "inverse": control.IsInverseTime(),
        "pt_ratio": control.PTRatio(),
        "ct_ratio": control.CTPrimary(),
        "delay_s": control.Delay(),
        "low": control.ForwardVreg() - half_band,
        "high": control.ForwardVreg() + half_band,
        "r": control.ForwardR(),
        "x": control.ForwardX(),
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
    return Control(transformer, [(node, nodes[-1]) for node in nodes[:phases]], fields)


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
        "low": control.ONSetting(),
        "high": control.OFFSetting(),
        "v_min": control.Vmin() if override else -math.inf,
        "v_max": control.Vmax() if override else math.inf,
    }
    dss.Capacitors.Name(capacitor)
    if dss.Capacitors.NumSteps() > 1:
        raise Unsupported(f"the capacitor {capacitor}, which switches in steps")
    nodes = element.nodes[fields["conductor"] :][: element.phases].tolist()
    between_lines = dss.Capacitors.IsDelta() and phase >= 0
    others = nodes[1:] + nodes[:1] if between_lines else [0] * len(nodes)
    return Control(watched, list(zip(nodes, others, strict=True)), fields)
