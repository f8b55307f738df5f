"""Making OpenDSS's regulators hold one edge of the band in which they may stand."""

from __future__ import annotations

from typing import Any

from cosim.engine.session import each
from cosim.model.dss_text import quoted

_FINER = 8
"""Each tap becomes this many. More would take more rounds of the controls at every step."""
_TAPS_IN_BAND = 1.5


def edge_commands(dss: Any, high: bool) -> list[str]:
    """Finer taps, and a narrow band just beyond that edge.

    The band for reverse flow stays. Against a stiff source, a narrow one sends the tap to its end.
    """
    commands, transformers, known = [], dss.Transformers, set(dss.Transformers.AllNames())
    for control in each(dss.RegControls):
        if (name := control.Transformer().lower()) not in known:
            continue
        transformers.Name(name)
        transformers.Wdg(winding := control.TapWinding())
        taps, vreg = transformers.NumTaps() * _FINER, control.ForwardVreg()
        band = _TAPS_IN_BAND * vreg * (transformers.MaxTap() - transformers.MinTap()) / max(taps, 1)
        vreg += (control.ForwardBand() + band) / (2 if high else -2)
        settings = f"vreg={vreg} band={band} maxtapchange={control.MaxTapChange() * _FINER}"
        commands += [
            f"edit {quoted(f'transformer.{name}')} wdg={winding} numtaps={taps}",
            f"edit {quoted(f'regcontrol.{control.Name()}')} {settings}",
        ]
    return commands
