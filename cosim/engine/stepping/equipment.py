"""Moving a circuit's taps, capacitors and sources from outside, between two steps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from cosim.engine.elements import active_winding, bank_commands, tap_step
from cosim.engine.injections import UNIT_V_MAX_PU, UNIT_V_MIN_PU
from cosim.engine.session import each, text
from cosim.model.dss_text import quoted

_FAR_WINDING = 2
"""The winding that is tapped when no regulator control names one."""

_FINER = 8
"""At a band's edge, each tap becomes this many. More would take more rounds of the controls."""
_TAPS_IN_BAND = 1.5


class Travel(NamedTuple):
    """The settings that an element can take."""

    lowest: float
    highest: float
    notch: float = 0.0
    """The distance between two settings; 0 if it moves freely."""
    origin: float = 0.0
    """One of the settings, from which the notches are counted."""

    def nearest(self, asked: float) -> float:
        value = min(max(asked, self.lowest), self.highest)
        if self.notch:
            value = self.origin + self.notch * round((value - self.origin) / self.notch)
        return min(max(value, self.lowest), self.highest)


class EquipmentDriver:
    """Elements go by "class.name". While one has a setpoint, its own control rests."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self.travel: dict[str, Travel] = {}
        self.windings: dict[str, int] = {}
        """The tapped winding of each transformer."""
        self.controls: dict[str, list[str]] = defaultdict(list)
        self._taps: dict[str, float] = {}
        self._releases: dict[str, Callable[[], None]] = {}
        self._stand_ins: dict[str, str] = {}
        self._survey_taps()
        for control in each(dss.CapControls):
            self.controls[f"capacitor.{control.Capacitor().lower()}"].append(control.Name())
        self._capacitors = {bank.Name().lower(): bank.NumSteps() for bank in each(dss.Capacitors)}
        for name, steps in self._capacitors.items():
            self.travel[f"capacitor.{name}"] = Travel(0, steps, 1)
        self.can_move_by_itself = bool(self._regulated or self._capacitors)
        for source in each(dss.Vsources):
            # Beyond this band, the added units would no longer deliver what they are set to.
            self.travel[f"vsource.{source.Name().lower()}"] = Travel(UNIT_V_MIN_PU, UNIT_V_MAX_PU)

    def _survey_taps(self) -> None:
        regulated: dict[str, int] = {}
        for control in each(self._dss.RegControls):
            regulated.setdefault(name := control.Transformer().lower(), control.TapWinding())
            self.controls[f"transformer.{name}"].append(control.Name())
        for one in each(self._dss.Transformers):
            element = f"transformer.{(name := one.Name().lower())}"
            self.windings[element] = regulated.get(name, _FAR_WINDING)
            one.Wdg(self.windings[element])
            low, high = one.MinTap(), one.MaxTap()
            self.travel[element] = Travel(low, high, tap_step(one), (low + high) / 2)
            self._taps[name] = one.Tap()
        self._regulated = [name for name in regulated if name in self._taps]

    @property
    def is_held(self) -> bool:
        """Whether any element had a setpoint in the last step."""
        return bool(self._releases)

    def taps_pu(self) -> dict[str, float]:
        """Every transformer's tap, by its bare name."""
        return self._taps | {name: self._winding(name).Tap() for name in self._regulated}

    def capacitor_steps(self) -> dict[str, int]:
        """How many steps of each capacitor are in service, by its bare name."""
        return {name: self._steps_in_service(name) for name in self._capacitors}

    def move(self, settings: Mapping[str, float]) -> None:
        """Put these elements there for one step, and hand the others back to their controls."""
        for element in [held for held in self._releases if held not in settings]:
            self._releases.pop(element)()
        for element, value in settings.items():
            kind, _, name = element.partition(".")
            hold, put = {
                "transformer": (self._hold_tap, self._set_tap),
                "capacitor": (self._hold_capacitor, self._set_capacitor),
                "vsource": (self._hold_source, self._set_source),
            }[kind]
            if element not in self._releases:
                self._releases[element] = hold(element)
            put(name, value)

    def _winding(self, name: str) -> Any:
        return active_winding(self._dss, name, self.windings[f"transformer.{name}"])

    def _set_tap(self, name: str, tap_pu: float) -> None:
        if (winding := self._winding(name)).Tap() != tap_pu:
            winding.Tap(tap_pu)
        self._taps[name] = tap_pu

    def _hold_tap(self, element: str) -> Callable[[], None]:
        controls = self._dss.RegControls

        def allow(name: str, notches: int) -> int:
            controls.Name(name)
            before = int(controls.MaxTapChange())
            controls.MaxTapChange(notches)
            return before

        own = {name: allow(name, 0) for name in self.controls[element]}

        def release() -> None:
            for name, notches in own.items():
                allow(name, notches)

        return release

    def _steps_in_service(self, name: str) -> int:
        self._dss.Capacitors.Name(name)
        return 0 if self._dss.CktElement.IsOpen(1, 0) else int(sum(self._dss.Capacitors.States()))

    def bank_setting(self, element: str, steps: float) -> list[str]:
        """The commands that put so many steps of a capacitor in service."""
        states = [int(step < steps) for step in range(int(self.travel[element].highest))]
        # A control takes the bank for on or off by its terminal, not by its steps.
        return bank_commands(element, states, steps > 0)

    def _set_capacitor(self, name: str, steps: float) -> None:
        if self._steps_in_service(name) != steps:
            for command in self.bank_setting(f"capacitor.{name}", steps):
                self._dss.Text.Command(command)

    def _hold_capacitor(self, element: str) -> Callable[[], None]:
        def enable(wanted: bool) -> None:
            for name in self.controls[element]:
                self._dss.Circuit.SetActiveElement(f"capcontrol.{name}")
                self._dss.CktElement.Enabled(wanted)

        enable(False)
        return lambda: enable(True)

    def _set_source(self, name: str, v_pu: float) -> None:
        if name in self._stand_ins:
            self._dss.Text.Command(f"edit loadshape.{self._stand_ins[name]} mult=[{v_pu!r}]")
        else:
            self._dss.Vsources.Name(name)
            self._dss.Vsources.PU(v_pu)

    def _hold_source(self, element: str) -> Callable[[], None]:
        """A source's shape takes the place of its `pu`, so such a source follows one of ours."""
        dss, name, send = self._dss, element.partition(".")[2], self._dss.Text.Command
        dss.Vsources.Name(name)
        dss.Circuit.SetActiveElement(element)
        own_pu, own_shape = dss.Vsources.PU(), text(dss, "daily")
        if not own_shape:
            return lambda: self._set_source(name, own_pu)
        if name not in self._stand_ins:
            self._stand_ins[name] = f"cosim_source{len(self._stand_ins)}"
            # An unbroken run surveys its equipment again each day, and the shape is still there.
            if self._stand_ins[name] not in dss.LoadShape.AllNames():
                send(f"new loadshape.{self._stand_ins[name]} npts=1 interval=24 mult=[1]")
        send(f"edit {quoted(element)} daily={self._stand_ins[name]}")
        return lambda: send(f"edit {quoted(element)} daily={quoted(own_shape)}")


def edge_commands(dss: Any, high: bool) -> list[str]:
    """Have regulators hold one edge of their bands: finer taps, and a narrow band just beyond it.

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
