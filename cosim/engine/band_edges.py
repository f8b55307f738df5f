"""Making OpenDSS's regulators hold one edge of the band in which they may stand."""

from __future__ import annotations

from typing import Any

from cosim.engine.consumers import quoted
from cosim.engine.session import each, text

_FINER = 8
"""Each tap becomes this many. More would take more rounds of the controls at every step."""
_TAPS_IN_BAND = 1.5


def edge_commands(dss: Any, high: bool) -> list[str]:
    """Finer taps, and a narrow band just beyond that edge."""
    commands, transformers, known = [], dss.Transformers, set(dss.Transformers.AllNames())
    for control in each(dss.RegControls):
        if (name := control.Transformer().lower()) not in known:
            continue
        settings = {key: float(text(dss, key)) for key in ("vreg", "band", "revvreg", "revband")}
        winding, edit = control.TapWinding(), f"maxtapchange={control.MaxTapChange() * _FINER}"
        transformers.Name(name)
        transformers.Wdg(winding)
        taps = transformers.NumTaps() * _FINER
        share = _TAPS_IN_BAND * (transformers.MaxTap() - transformers.MinTap()) / max(taps, 1)
        for way in ("", "rev"):
            vreg, band = settings[f"{way}vreg"], settings[f"{way}band"]
            shift = (band + share * vreg) / 2
            edit += f" {way}vreg={vreg + (shift if high else -shift)} {way}band={share * vreg}"
        commands += [
            f"edit {quoted(f'transformer.{name}')} wdg={winding} numtaps={taps}",
            f"edit {quoted(f'regcontrol.{control.Name()}')} {edit}",
        ]
    return commands
