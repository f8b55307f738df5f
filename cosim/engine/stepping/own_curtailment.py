"""What a model's own InvControls and ExpControls hold back of its PV."""

from __future__ import annotations

from typing import Any, NamedTuple

from cosim.engine.session import each, items, members, text

CONTROLS = {"invcontrol": "derlist", "expcontrol": "pvsystemlist"}
"""The property that lists each control's units. An empty list means all of them."""
_PANEL_KW, _EFFICIENCY = 1, 3  # Places among a PVSystem's state variables.
_ROUNDING_KW = 1e-6


class _OwnUnit(NamedTuple):
    number: int
    most_kw: float
    """By its kVA and its %Pmpp, which hold with or without a control."""
    wakes_kw: float
    """Below this power from its panels, a unit that delivers nothing is asleep."""


class OwnCurtailment:
    """Of the PVSystems that a control acts on."""

    def __init__(self, dss: Any) -> None:
        self._dss, self._units = dss, list[_OwnUnit]()
        lists = [
            items(text(dss, key)) for kind, key in CONTROLS.items() for _ in members(dss, kind)
        ]
        named = {name.removeprefix("pvsystem.") for names in lists for name in names}
        for unit in each(dss.PVsystems) if lists else ():
            if not all(lists) or unit.Name().lower() in named:
                kva, capped_kw = unit.kVARated(), unit.Pmpp() * float(text(dss, "%pmpp")) / 100
                wakes_kw = kva * max(float(text(dss, key)) for key in ("%cutin", "%cutout")) / 100
                self._units.append(_OwnUnit(unit.Idx(), min(kva, capped_kw), wakes_kw))

    def kw(self) -> float:
        """In the step that was just solved: what they would deliver unaided, less what they do."""
        systems, element, lost_kw = self._dss.PVsystems, self._dss.CktElement, 0.0
        for number, most_kw, wakes_kw in self._units:
            systems.Idx(number)
            kw, state = systems.kW(), element.AllVariableValues()
            short_kw = min(state[_PANEL_KW] * state[_EFFICIENCY], most_kw) - kw
            if short_kw > _ROUNDING_KW and (kw > 0 or state[_PANEL_KW] >= wakes_kw):
                lost_kw += float(short_kw)
        return lost_kw
