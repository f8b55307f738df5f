"""What cosim knows of a circuit once OpenDSS has loaded it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, Problem, suggest
from cosim.model.arrays import Floats, Ints
from cosim.model.loading import Ratings
from cosim.model.series import Series

SQRT3 = math.sqrt(3)
_CONNECTIONS_KEPT = 2**15
"""A search asks for the same few thousand over and over."""


class Bus(NamedTuple):
    """An energised bus."""

    name: str
    """Its name, in lower case."""
    phases: tuple[int, ...]
    """The node numbers of its phases."""
    phasors_v: tuple[complex, ...]
    """Each phase's nominal voltage, at its no-load angle."""
    kv: float
    """The nominal line-to-line voltage, as OpenDSS gives voltage bases. [kV]"""
    neutral: int
    """The neutral's node number; 0 is earth."""
    line_to_line: bool
    """Units connect between phases here: three-wire, split-phase and high-leg buses."""
    three_wire: bool
    parent: str
    """The next bus towards the source, or an empty string at a source."""
    distance_km: float
    """The distance from the source along the feeder. [km]"""


class Leg(NamedTuple):
    """A pair of nodes that a unit connects across. A unit shares its power evenly among legs."""

    bus: str
    node: int
    other: int
    phasor_v: complex


class Load(NamedTuple):
    """An energised load, at a multiplier of one."""

    name: str
    bus: str
    """The bus with the load's phases, such as "671.1.2"."""
    kw: float
    kvar: float
    fixed: bool
    constant_power: bool

    @property
    def element(self) -> str:
        return f"load.{self.name}"


class Shaped(NamedTuple):
    """An element of the circuit that follows a shape, or could."""

    element: str
    shape: str
    """A key of `Feeder.shapes`; empty when the element has none."""


class Signal(NamedTuple):
    """A shape that cosim plays for something other than a load's power or a PV's irradiance."""

    target: str
    """The shape in the engine that takes each day's points, as "class.name"."""
    role: str
    shape: str
    """A key of `Feeder.shapes`."""
    actual: bool

    @property
    def profile(self) -> str:
        return f"{self.role}:{self.shape}"


class Pickup(NamedTuple):
    """The current, in a phase or to earth, from which a fuse, recloser or relay operates."""

    device: str
    element: str
    terminal: int
    amps: float
    to_earth: bool


class Meter(NamedTuple):
    """A terminal at which power is read; `sign` makes flow into the feeder positive."""

    element: str
    terminal: int
    sign: float


@dataclass(frozen=True, eq=False)
class VoltagePoints:
    """The voltages that count: |V[node] − V[other]| ÷ base, node 0 being earth."""

    names: tuple[str, ...]
    node: Ints
    other: Ints
    base_v: Floats


@dataclass(frozen=True, eq=False)
class Feeder:
    """The buses, loads and equipment of a circuit. Names are in lower case."""

    buses: Mapping[str, Bus]
    """The energised buses, by name."""
    dead_buses: frozenset[str]
    points: VoltagePoints
    """The voltages that limits apply to.

    `points.names` names each, such as "18.1". Every array of voltages is in this order.
    """
    loads: tuple[Load, ...]
    """The energised loads, each with `name`, `bus`, and its nominal `kw` and `kvar`."""
    lines: tuple[str, ...]
    transformers: tuple[str, ...]
    edges: tuple[tuple[str, str], ...]
    grid_meters: tuple[Meter, ...]
    phase_meters: tuple[Meter, ...]
    head_bus: str
    """Where per-phase power is read: below the substation transformer, if there is one."""
    first_bus: str
    """The first bus whose power passes the grid meter and the substation transformer."""
    head_kva: float
    """The nameplate of the substation transformer, or 0 if there is none. [kVA]"""
    shaped: tuple[Shaped, ...]
    shapes: Mapping[str, tuple[Series, Series | None]]
    """The circuit's own shapes as multipliers of kW, and of kvar where that differs."""
    own_pv_kw: float
    counts: Mapping[str, int]
    """Enabled elements by OpenDSS class."""
    setup: tuple[str, ...]
    """Commands that follow the script to ready the circuit for the loop."""
    warnings: tuple[str, ...]
    ratings: Ratings = field(default_factory=Ratings)
    """The elements that have a rating.

    Each of `ratings.elements` has a `name`, and `amps` or `kva`. Every array of loadings is in this
    order.
    """
    controls: bool = True
    """Whether the circuit's controls act: as the scenario says, or else as the model does."""
    signals: tuple[Signal, ...] = ()
    from_first_day: frozenset[str] = frozenset()
    """The shapes of which a day without a date plays the first day, not the mean one."""
    clocked: bool = False
    """Whether something in the circuit acts at a time of day."""
    pickups: tuple[Pickup, ...] = ()
    protection_off: bool = False
    """Whether it has fuses, reclosers or relays that don't act, since its controls are off."""
    guessed_kv: frozenset[float] = frozenset()
    """The `kv` of the buses for which the model gives no voltage base that fits."""
    load_scales: Mapping[str, float] = field(default_factory=dict)
    """What `loadmult` and the model's growth make of a load's `kw`, by its name, unless it is 1."""

    @cached_property
    def load_kw(self) -> float:
        """The sum of the loads' nominal power. [kW]"""
        return sum(load.kw for load in self.loads)

    @cached_property
    def depth_first(self) -> tuple[str, ...]:
        """The buses in an order in which neighbours are mostly neighbours on the feeder."""
        children: dict[str, list[str]] = {}
        for bus in self.buses.values():
            children.setdefault(bus.parent if bus.parent in self.buses else "", []).append(bus.name)
        order, stack = [], children.get("", [])[::-1]
        while stack:
            order.append(stack.pop())
            stack += children.get(order[-1], [])[::-1]
        return tuple(order)

    def bus(self, spec: str) -> Bus:
        """Look up a bus.

        Parameters
        ----------
        spec : str
            Its name, with or without phases: "18" or "18.1.2".

        Returns
        -------
        Bus
            The whole bus, whichever phases were named.

        Raises
        ------
        InputError
            If there is no such bus, or it is cut off from the source.
        """
        name = spec.strip().lower().partition(".")[0]
        if name in self.dead_buses:
            raise InputError(
                Problem(f'bus "{name}" is cut off from the source', "Choose an energised bus.")
            )
        if name not in self.buses:
            raise InputError(Problem(f'the feeder has no bus "{name}"', suggest(name, self.buses)))
        return self.buses[name]

    def points_at(self, spec: str) -> Ints:
        """Find the voltage points at the terminals of a unit.

        Parameters
        ----------
        spec : str
            Where the unit connects: "18" or "18.1.2".

        Returns
        -------
        array of int
            Indices of `points`.
        """
        bus = self.bus(spec)
        phases = {str(phase) for phase in _chosen_phases(bus, spec)}
        at_bus = self._points_by_bus.get(bus.name, ())  # A planner may have a bus left unread.
        own = [i for i in at_bus if set(self.points.names[i].split(".")[1:]) <= phases]
        return np.array(own, dtype=np.int64)

    @cached_property
    def _points_by_bus(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for index, name in enumerate(self.points.names):
            found.setdefault(name.partition(".")[0], []).append(index)
        return found

    def legs(self, spec: str) -> tuple[Leg, ...]:
        """How a unit at `spec` connects."""
        return _legs(self.bus(spec), spec)

    def phase_shares(self, spec: str) -> Floats:
        """Find the share of a unit's power that each phase at the feeder head carries.

        Parameters
        ----------
        spec : str
            Where the unit connects: "18" or "18.1.2".

        Returns
        -------
        array
            Three shares, for phases a, b and c.
        """
        return _phase_shares(self.buses[self.head_bus], self.legs(spec)).copy()


def towards_source(feeder: Feeder, bus: str) -> Iterator[str]:
    """A bus, and each one on its way to the source."""
    while bus in feeder.buses:
        yield bus
        bus = feeder.buses[bus].parent


def fed_through(feeder: Feeder, buses: Iterable[str]) -> set[str]:
    """Some buses, and all whose way to the source passes one of them."""
    found = set(buses)
    for name in feeder.depth_first:
        if feeder.buses[name].parent in found:
            found.add(name)
    return found


@lru_cache(_CONNECTIONS_KEPT)
def _legs(bus: Bus, spec: str) -> tuple[Leg, ...]:
    phases = _chosen_phases(bus, spec)
    phasor = dict(zip(bus.phases, bus.phasors_v, strict=True))
    if bus.line_to_line and len(phases) > 1:
        return tuple(Leg(bus.name, a, b, phasor[a] - phasor[b]) for a, b in phase_pairs(phases))
    if bus.three_wire:
        pair = ".".join(map(str, bus.phases[:2]))
        raise InputError(
            Problem(
                f'bus "{bus.name}" has no neutral, so a unit needs two phases or more',
                f'Write "{bus.name}.{pair}", or "{bus.name}" for all phases.',
            )
        )
    return tuple(Leg(bus.name, phase, bus.neutral, phasor[phase]) for phase in phases)


@lru_cache(_CONNECTIONS_KEPT)
def _phase_shares(head: Bus, legs: tuple[Leg, ...]) -> Floats:
    shares = np.zeros(3)
    for leg in legs:
        # A leg in line with one phase loads that phase; one 30° off loads two alike.
        closeness = {
            phase: abs(math.cos(cmath.phase(leg.phasor_v / phasor)))
            for phase, phasor in zip(head.phases, head.phasors_v, strict=True)
            if phase <= 3
        }
        best = max(closeness.values(), default=0.0)
        nearest = [phase for phase, value in closeness.items() if value > 0.9 * best]
        for phase in nearest:
            shares[phase - 1] += 1 / (len(nearest) * len(legs))
    return shares


def phase_pairs(phases: tuple[int, ...]) -> list[tuple[int, int]]:
    """The line-to-line pairs among `phases`."""
    pairs = list(zip(phases, phases[1:] + phases[:1], strict=True))
    return pairs if len(phases) > 2 else pairs[: len(phases) - 1]


def _chosen_phases(bus: Bus, spec: str) -> tuple[int, ...]:
    parts = [part for part in spec.strip().split(".")[1:] if part not in ("0", str(bus.neutral))]
    known = [str(phase) for phase in bus.phases]
    for part in parts:
        if part not in known:
            raise InputError(
                Problem(
                    f'bus "{bus.name}" has no phase "{part}"',
                    f'Its phases are {", ".join(known)}; write "{bus.name}" for all of them.',
                )
            )
    return tuple(dict.fromkeys(map(int, parts))) or bus.phases
