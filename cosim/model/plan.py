"""Batteries, generators, and the plans made of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cosim.model.inverter import Inverter
from cosim.model.measures import Measure

GENERATOR_KINDS = {"pv": "PV", "wind": "wind"}
"""The label of each. Its key names its field of a plan and a study, its table, and its profile."""
_SOC_DIGITS = 12
"""Rounding to these makes a change of health exactly reversible, so that a written plan repeats."""


@dataclass(frozen=True)
class Battery:
    """A battery at a bus. `Study.battery` makes one with its technology's figures."""

    name: str
    """A name that no other battery has."""
    bus: str
    """A bus such as "18", or some of its phases, such as "18.1"."""
    kw: float
    """The most that it charges or discharges. [kW]"""
    kwh: float
    """Its capacity when new. [kWh]"""
    technology: str = "li-ion"
    """The key of `Study.technologies` that gives its costs and its life."""
    charge_efficiency: float = 0.95
    """The energy stored ÷ the energy drawn from the feeder."""
    discharge_efficiency: float = 0.95
    """The energy delivered ÷ the energy taken from the store."""
    soc_min: float = 0.2
    """The lowest state of charge, as a share of `kwh`."""
    soc_max: float = 1.0
    """The highest state of charge, as a share of `kwh`."""
    soc_initial: float = 0.2
    """The state of charge at which a day starts, as a share of `kwh`."""
    kva: float | None = None
    """The converter's rating, which is `kw` if left out. [kVA]"""
    health: float = 1.0
    """The capacity that is simulated ÷ `kwh`.

    `kwh` is the capacity when new, and every state of charge is a share of it. So a faded battery's
    `soc_min`, `soc_max` and `soc_initial` are those of the new one times its health.
    """
    year: int = 0
    """The year in which it is bought. Any year after 0 needs `[growth]`."""
    retired: int | None = None
    """The year in which it is taken out of service, after `year`. It needs `[growth]`."""

    def __post_init__(self) -> None:
        if not (0 < self.kw <= self.rated_kva < math.inf and 0 < self.kwh < math.inf):
            raise ValueError(f'battery "{self.name}" needs 0 < kw <= kva and kwh > 0')
        if not 0 <= self.soc_min <= self.soc_initial <= self.soc_max <= 1:
            raise ValueError(f'battery "{self.name}" needs soc_min <= soc_initial <= soc_max')
        if not (0 < self.health <= 1 and self.soc_max <= self.health + 10**-_SOC_DIGITS):
            raise ValueError(f'battery "{self.name}" needs soc_max <= health <= 1')
        if not (0 < self.charge_efficiency <= 1 and 0 < self.discharge_efficiency <= 1):
            raise ValueError(f'battery "{self.name}" needs efficiencies above 0 and up to 1')
        if self.year < 0 or self.year != int(self.year):
            raise ValueError(f'battery "{self.name}" needs a whole year >= 0')
        object.__setattr__(self, "year", int(self.year))
        if self.retired is not None:
            if not (self.retired > self.year and float(self.retired).is_integer()):
                raise ValueError(
                    f'battery "{self.name}" is bought in year {self.year}, so retired must be a'
                    f" whole year from {self.year + 1} on, or None"
                )
            object.__setattr__(self, "retired", int(self.retired))

    @property
    def rated_kva(self) -> float:
        """The converter's rating: `kva`, or else `kw`. [kVA]"""
        return self.kw if self.kva is None else self.kva


def service_words(bought: int, retired: int | None) -> str:
    """What follows a battery's description, such as " in year 6, retired in year 13"."""
    words = f" in year {bought}" if bought else ""
    if retired is not None:
        words += f", retired in year {retired}"
    return words


def with_health(battery: Battery, health: float) -> Battery:
    """The same battery with another share of its capacity left."""
    if health == battery.health:
        return battery
    low, high, initial = (
        min(round(soc * health / battery.health, _SOC_DIGITS), 1.0)
        for soc in (battery.soc_min, battery.soc_max, battery.soc_initial)
    )
    return replace(battery, health=health, soc_min=low, soc_max=high, soc_initial=initial)


@dataclass(frozen=True)
class Generator:
    """A PV or wind unit.

    It has `kw` times a profile, and delivers what its inverter and caps allow of that.
    """

    name: str
    """A name that no other generator has."""
    bus: str
    """A bus such as "18", or some of its phases, such as "18.1"."""
    kw: float
    """Its output when its profile is one. [kW]"""
    profile: str | tuple[float, ...] | None = None
    """The name of a profile, or a list of values that is spread evenly over the day.

    The default is "pv" for PV and "wind" for wind.
    """
    inverter: Inverter | None = None
    """Its inverter's settings.

    Without them it runs at unity power factor, except that a plan's PV gets the scenario's
    `[inverters]`.
    """
    cap_kw: float | None = None
    """The most that it delivers. [kW]"""
    export_limit_kw: float | None = None
    """The most that it delivers beyond the demand of the loads at its bus and phases. [kW]"""
    demand_cap: tuple[float, float] | None = None
    """A cap that follows the feeder's demand, as a pair (share, kW).

    The unit delivers at most share × the feeder's demand + kW.
    """

    def __post_init__(self) -> None:
        if not 0 <= self.kw < math.inf:
            raise ValueError(f'generator "{self.name}" needs kw >= 0')
        for name in ("cap_kw", "export_limit_kw"):
            if not (getattr(self, name) or 0) >= 0:
                raise ValueError(f'generator "{self.name}" needs {name} >= 0')
        if not isinstance(self.inverter, Inverter | None):
            raise TypeError(f'generator "{self.name}" needs a cosim.Inverter as its inverter')

    @property
    def is_controlled(self) -> bool:
        """Whether it has an inverter table or a cap."""
        controls = self.inverter, self.cap_kw, self.export_limit_kw, self.demand_cap
        return any(control is not None for control in controls)


@dataclass(frozen=True)
class Dispatch:
    """A dispatcher by name, with its options as plain data."""

    strategy: str = "peak-shave"
    """The dispatcher's name, or "file.py:Class"."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Its options, as they would stand under `[dispatch]`."""


def generators_of(holder: object) -> list[Generator]:
    """Those of a plan or a study, kind by kind, each with its profile filled in."""
    return [
        unit if unit.profile is not None else replace(unit, profile=kind)
        for kind in GENERATOR_KINDS
        for unit in getattr(holder, kind)
    ]


_PARTS = ("batteries", *GENERATOR_KINDS, "measures")


@dataclass(frozen=True)
class Plan:
    """What to install, and the dispatcher that runs the batteries."""

    batteries: tuple[Battery, ...] = ()
    """The batteries to install."""
    pv: tuple[Generator, ...] = ()
    """The PV to install."""
    wind: tuple[Generator, ...] = ()
    """The wind turbines to install."""
    dispatch: Dispatch | None = None
    """The dispatcher of every battery. None stands for the scenario's own."""
    measures: tuple[Measure, ...] = ()
    """Changes to the network, and to the PV that is on it already."""

    def __post_init__(self) -> None:
        for name in _PARTS:
            object.__setattr__(self, name, tuple(getattr(self, name)))
        if not all(isinstance(measure, Measure) for measure in self.measures):
            raise TypeError("a plan's measures must each be a cosim.Measure")

    @property
    def generators(self) -> list[Generator]:
        """The PV and then the wind, each with its `profile` filled in."""
        return generators_of(self)

    @property
    def units(self) -> list[Battery | Generator]:
        """The batteries, followed by `generators`."""
        return [*self.batteries, *self.generators]

    @property
    def years_of_purchase(self) -> set[int]:
        """The years in which a battery or a measure is bought."""
        return {b.year for b in self.batteries} | {measure.year for measure in self.measures}

    @property
    def years_of_change(self) -> set[int]:
        """The years in which something is bought, or a battery is retired."""
        return self.years_of_purchase | {b.retired for b in self.batteries if b.retired}

    @property
    def is_empty(self) -> bool:
        """Whether the plan has no units and no measures."""
        return not any(getattr(self, name) for name in _PARTS)

    def plus(self, other: Plan) -> Plan:
        """Join two plans.

        Parameters
        ----------
        other : Plan
            The plan to add. If it names a dispatcher, that one runs all the batteries.

        Returns
        -------
        Plan
            The units and measures of this plan, followed by those of `other`.
        """
        joined = {name: getattr(self, name) + getattr(other, name) for name in _PARTS}
        return Plan(**joined, dispatch=other.dispatch or self.dispatch)

    def describe(self) -> str:
        """Put the plan into one line of text.

        Returns
        -------
        str
            For example "400 kW / 1600 kWh at 18", or "nothing".
        """
        parts = [
            f"{b.kw:.6g} kW / {b.kwh:.6g} kWh at {b.bus}{service_words(b.year, b.retired)}"
            for b in self.batteries
        ]
        for kind, label in GENERATOR_KINDS.items():
            parts += [f"{unit.kw:.6g} kW {label} at {unit.bus}" for unit in getattr(self, kind)]
        parts += map(str, self.measures)
        return "; ".join(parts) or "nothing"
