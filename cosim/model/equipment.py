"""The equipment of a circuit that a measure can change, as plain records."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from cosim.model.arrays import Complexes, Floats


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
    """Of the whole length, phases × phases."""
    capacitance_nf: Floats = field(repr=False)
    emergency_amps: float = field(repr=False)
    far_terminal: int = field(repr=False)
    far_nodes: tuple[int, ...] = field(repr=False)
    base_hz: float = field(repr=False)
    """The frequency at which the reactances hold."""

    @property
    def _sequence_ohm(self) -> complex:
        own, count = self.impedance_ohm.trace(), len(self.impedance_ohm)
        mutual = (self.impedance_ohm.sum() - own) / max(count * (count - 1), 1)
        return complex(own / count - mutual)

    @property
    def r_ohm(self) -> float:
        """In positive sequence; of a one-phase line, there and back."""
        return self._sequence_ohm.real

    @property
    def x_ohm(self) -> float:
        return self._sequence_ohm.imag

    @property
    def conductors_in_series(self) -> int:
        """A one-phase line is taken to return through a conductor of its own size."""
        return 2 if self.phases == 1 else 1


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
