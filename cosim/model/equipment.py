"""The equipment of a circuit that a measure can change, as plain records."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Complexes, Floats

KM_PER_UNIT = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 0.3048e-3}


@dataclass(frozen=True, eq=False)
class Line:
    """A closed, energised line. `near` is its bus towards the source."""

    name: str
    near: str
    far: str
    phases: int
    kv: float
    amps: float
    """Zero if the model states no rating."""
    length_km: float | None
    """None if the length has no unit."""
    switch: bool
    length: float
    """As the model writes it."""
    impedance_ohm: Complexes = field(repr=False)
    """Of the whole length, conductors × conductors."""
    is_phase: Bools = field(repr=False)
    """For each conductor. The others are neutrals."""
    capacitance_nf: Floats = field(repr=False)
    emergency_amps: float = field(repr=False)
    far_terminal: int = field(repr=False)
    far_nodes: tuple[int, ...] = field(repr=False)
    base_hz: float = field(repr=False)
    """The frequency at which the reactances of `impedance_ohm` hold."""
    hz: float = field(repr=False)
    """That of the circuit."""

    @property
    def own_ohm(self) -> Complexes:
        """Each conductor's impedance, less what it shares with the others of its circuit."""
        others = ~np.eye(len(self.is_phase), dtype=bool)
        if self.is_phase.sum() > 1:
            others[np.ix_(self.is_phase, ~self.is_phase)] = False
        mutual = (self.impedance_ohm * others).sum(axis=1) / np.maximum(others.sum(axis=1), 1)
        return np.asarray(self.impedance_ohm.diagonal() - mutual)

    @property
    def r_ohm(self) -> float:
        """In positive sequence. That of a line of one conductor includes its way back."""
        return float(self.own_ohm[self.is_phase].real.mean())

    @property
    def x_ohm(self) -> float:
        return float(self.own_ohm[self.is_phase].imag.mean()) * self.hz / self.base_hz

    def reconductored_ohm(self, r_ohm_per_km: float, x_ohm_per_km: float | None) -> Complexes:
        """The mutual impedances stay. A neutral is replaced too, unless it is better as it is."""
        assert self.length_km is not None

        def new(old: Floats, per_km: float | None) -> Floats:
            asked = old if per_km is None else per_km * (self.length_km or 0)
            return np.where(self.is_phase, asked, np.minimum(old, asked))

        own = self.own_ohm
        x_ohm_per_km = x_ohm_per_km and x_ohm_per_km * self.base_hz / self.hz
        change = new(own.real, r_ohm_per_km) + 1j * new(own.imag, x_ohm_per_km) - own
        return np.asarray(self.impedance_ohm + np.diag(change))


@dataclass(frozen=True, eq=False)
class Transformer:
    """An energised transformer. `kv`, `kva` and `taps` have one entry for each winding."""

    name: str
    near: str
    far: str
    phases: int
    kv: tuple[float, ...]
    kva: tuple[float, ...]
    rated: bool
    """Whether the model states its kVA."""
    taps: tuple[float, ...]
    tap_range: tuple[tuple[float, float], ...]
    far_winding: int
    """Counted from one."""
    regulated: bool
    """Whether a control moves its tap."""
    r_percent: tuple[float, ...] = field(repr=False)
    x_percent: tuple[float, ...] = field(repr=False)
    """Between each pair of windings."""
    buses: tuple[str, ...] = field(repr=False)
    delta: tuple[bool, ...] = field(repr=False)


@dataclass(frozen=True)
class Regulator:
    """The control of a regulator or tap changer. Its settings are in its own volts."""

    name: str
    transformer: str
    bus: str
    vreg: float
    band: float
    r: float
    x: float
    volts_per_pu: float


@dataclass(frozen=True)
class Capacitor:
    """A shunt capacitor, with its control if it has one."""

    name: str
    bus: str
    kvar: float
    control: str = ""
    mode: str = ""
    """What the control senses: "voltage", "kvar", "current", "powerfactor" or "time"."""
    on: float = 0.0
    off: float = 0.0
    volts_per_pu: float = 0.0
    override: tuple[float, float] | None = None
    """The volts below which it closes, and above which it opens, whatever else it senses."""


class Sensing(NamedTuple):
    """How to make an InvControl read a PVSystem's voltage in the per unit of its bus."""

    watched: str = ""
    """The control's properties that name the nodes. Empty where it would read those by itself."""
    stretch: float = 1.0
    """What then turns the bus's per unit into the unit's own."""


@dataclass(frozen=True)
class PvUnit:
    """PV that the scenario adds, or one of the model's own PVSystems."""

    name: str
    bus: str
    kw: float
    kva: float
    own: bool
    cap: float = field(default=1.0, repr=False)
    """Of a PVSystem, its `%pmpp` as a share."""
    kvar_range: tuple[float, float] = field(default=(-1.0, 1.0), repr=False)
    """Of a PVSystem, as shares of its kVA."""
    sensing: Sensing = field(default=Sensing(), repr=False)
    vars_at_night: bool = field(default=False, repr=False)
    """Of a PVSystem, whether one of the model's controls has it give kvar in the dark."""


@dataclass(frozen=True, eq=False)
class Equipment:
    """Each mapping is by the name with its class, such as "line.l5"."""

    lines: Mapping[str, Line]
    transformers: Mapping[str, Transformer]
    regulators: Mapping[str, Regulator]
    capacitors: Mapping[str, Capacitor]
    pv: Mapping[str, PvUnit]
    pv_controls: Mapping[str, tuple[str, ...]]
    """The units that each InvControl and ExpControl governs."""
    sizes: Mapping[str, Mapping[str, float]]
    """The properties that grow, of the loads and the PVSystems."""
    names: frozenset[str]
    """Of every element, so that a new one can be given another."""
