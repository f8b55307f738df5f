"""A scenario with every file read and every name resolved."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cosim.errors import InputError, Problem, suggest
from cosim.model.arrays import Floats
from cosim.model.arrivals import Arrivals
from cosim.model.day_profiles import stacked
from cosim.model.economics import Economics
from cosim.model.feeder import Feeder
from cosim.model.growth import Growth
from cosim.model.hosting import HostingSettings
from cosim.model.inverter import Inverter
from cosim.model.limits import LimitSettings
from cosim.model.measured import Measured
from cosim.model.measures import Costs
from cosim.model.past import ForecastTable, Past
from cosim.model.plan import GENERATOR_KINDS, Battery, Generator, Plan, generators_of, with_health
from cosim.model.series import MINUTES_PER_DAY, Series, resample
from cosim.model.tariff import Tariff
from cosim.model.technology import Technology


class Command(NamedTuple):
    """One DSS command, and the place in the user's files that it came from."""

    text: str
    file: str
    line: int


@dataclass(frozen=True)
class Script:
    """The commands that build a circuit, with redirects followed and data files written in."""

    commands: tuple[Command, ...]
    skipped: tuple[Command, ...] = ()
    """Commands left out because they solve, show, write or start something."""
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """x and y by lower-case bus name."""
    hashes: Mapping[str, str] = field(default_factory=dict)
    """SHA-256 of each file read, by its path relative to the master's folder."""
    warnings: tuple[str, ...] = ()
    solves: tuple[tuple[int, Command], ...] = ()
    """The model's own solves, with their modes and clocks, each after that many of `commands`.

    They are run once, on loading, to find where they leave the taps and capacitors.
    """


@dataclass(frozen=True, eq=False)
class Day:
    """One day's profiles, at the study's step."""

    name: str
    """The name by which results and `Simulation.reset` know the day."""
    weight: float
    """The day's share of the year; a study's weights add up to one."""
    date: dt.date | None
    """Its date, or None if it has none."""
    profiles: Mapping[str, Floats]
    """Each profile by name, with one value per step. These are what OpenDSS solves."""
    forecast: Mapping[str, Floats]
    """The profiles that dispatchers are shown.

    They are `profiles` itself, unless they are made from the past or `[actual]` gives an error.
    """
    stands_for: tuple[dt.date, ...] = ()
    """The dates that this day represents, if `[select_days]` picked it."""


def as_forecast(day: Day) -> Day:
    return replace(day, profiles=day.forecast)


class Drive(NamedTuple):
    """The profiles that multiply the kW and kvar of one of the circuit's own elements."""

    element: str
    kw_profile: str
    kvar_profile: str


@dataclass(frozen=True, eq=False)
class Model:
    """All that the engine needs to hold a circuit ready for any day."""

    script: Script
    feeder: Feeder
    drives: tuple[Drive, ...]
    steps: int
    controls: bool
    fingerprint: str
    built: Built | None = field(default=None, repr=False)
    """What a plan's measures have done to the network, if it has any."""

    @cached_property
    def load_profiles(self) -> list[str]:
        """The name of the profile that each of `feeder.loads` follows, or an empty string."""
        followed = {drive.element: drive.kw_profile for drive in self.drives}
        return [followed.get(load.element, "") for load in self.feeder.loads]

    @property
    def unbuilt(self) -> Model:
        return self.built.before if self.built else self


class Built(NamedTuple):
    """The designs of a search differ little, so each is read only where it differs."""

    before: Model
    """Without the measures."""
    changed: frozenset[str]
    """The elements that were edited or added."""
    untuned: Model
    """With the measures, but without `tuning`."""
    tuning: Mapping[str, Mapping[str, float]]
    """The settings that were given to regulator and capacitor controls, by OpenDSS's names."""


@dataclass(frozen=True, eq=False)
class Study:
    """A scenario with every file read and every name resolved. Planners work from it."""

    name: str
    """The scenario's name."""
    seed: int
    """The seed from which a strategy should draw all its random numbers."""
    model: Model
    """The circuit in the form that the engine loads. Strategies use `feeder` instead."""
    days: tuple[Day, ...]
    """The days to solve."""
    series: Mapping[str, Series]
    """The scenario's `[profiles]` in full, before days were picked from them."""
    pv: tuple[Generator, ...]
    """The PV that the scenario adds in the `renewables` case, `[pv_fleet]` included."""
    wind: tuple[Generator, ...]
    """The wind of the `renewables` case."""
    plan: Plan
    """The scenario's own batteries, planned generators and dispatcher."""
    candidates: tuple[str, ...]
    """The buses a planner may build on."""
    limits: LimitSettings
    """The `[limits]` table as it was written. `Evaluator.limits` has them as numbers."""
    economics: Economics | None
    """The `[economics]` table, or None if the scenario has none."""
    technologies: Mapping[str, Technology]
    """The battery technologies, by name."""
    carry_soc: bool
    """Whether each day starts with the charge that the day before it left."""
    scenario: Mapping[str, Any]
    """The scenario as plain data, with absolute paths."""
    sources: Mapping[str, str]
    """The text of each strategy file that the scenario names, by its path."""
    hashes: Mapping[str, str]
    """A hash of each input, by which a later change to it is noticed."""
    warnings: tuple[str, ...]
    """What the user should know about how the scenario was read."""
    tariff: Tariff | None = None
    """The `[tariff]`, or None if the scenario has none."""
    inverter: Inverter | None = None
    """The `[inverters]` table, or None.

    The units in `pv` already have it, and a plan's PV gets it when the plan is solved.
    """
    costs: Costs = field(default_factory=Costs)
    """The `[costs]` table, which prices measures."""
    growth: Growth | None = None
    """The `[growth]` table, or None if the scenario has none."""
    year: int = 0
    """The year whose loads and PV it holds. Under `[growth]`, a planner is given the last."""
    hold_all_year: bool = False
    """Whether the plan must also keep its limits on every day of the profiles."""
    # The fields from here on are for cosim alone, and no part of the public API.
    day_series: tuple[tuple[str, Series], ...] = ()
    """The profiles of single days and of `[actual]`, each with its key in the scenario."""
    ungrown: tuple[Model, tuple[Generator, ...]] | None = field(default=None, repr=False)
    """`model` and `pv` in year 0 without new loads, if they have changed since.

    PV that comes later has the kW from which growth leads to its own.
    """
    arrivals: Arrivals = field(default_factory=Arrivals, repr=False)
    forecasting: ForecastTable | None = None
    """The `[forecast]` table, if the scenario has one."""
    past: Past | None = field(default=None, repr=False)
    """What the days' forecasts were made by, unless they are perfect."""
    hosting: HostingSettings = field(default_factory=HostingSettings, repr=False)
    measured: Measured = field(default_factory=Measured, repr=False)

    @property
    def feeder(self) -> Feeder:
        """The circuit's buses, loads and ratings."""
        return self.model.feeder

    @cached_property
    def generators(self) -> tuple[Generator, ...]:
        """The PV and then the wind of the `renewables` case, each with its `profile` filled in."""
        return tuple(generators_of(self))

    @property
    def adds_to_base(self) -> bool:
        """Whether the `renewables` case has anything that `base` lacks."""
        return bool(self.generators or self.arrivals.loads)

    @property
    def in_sequence(self) -> bool:
        """Whether the days must be solved in order, to pass on their charge or demand peaks."""
        return self.carry_soc or bool(self.tariff and self.tariff.demand)

    @property
    def free_start(self) -> bool:
        """Whether each day may begin with whatever charge suits it, and end with the same."""
        return not (self.carry_soc or self.hold_all_year)

    @property
    def steps(self) -> int:
        """The number of steps in a day."""
        return self.model.steps

    @property
    def step_minutes(self) -> int:
        """The length of a step. [minutes]"""
        return MINUTES_PER_DAY // self.steps

    @property
    def step_hours(self) -> float:
        """The length of a step. [hours]"""
        return 24 / self.steps

    def battery(
        self, name: str, bus: str, kw: float, kwh: float, technology: str = "li-ion", **own: float
    ) -> Battery:
        """Make a battery with the efficiencies and the window of charge of its technology.

        Unless you give `health`, the battery is as worn as at the end of its life, so that a plan
        holds for all of that life.

        Parameters
        ----------
        name : str
            A name that no other battery has.
        bus : str
            A bus such as "18", or some of its phases, such as "18.1".
        kw : float
            The most that it charges or discharges. [kW]
        kwh : float
            Its capacity when new. [kWh]
        technology : str
            A key of `technologies`.
        **own : float
            Any other field of `Battery`. Give states of charge as for a new battery.

        Returns
        -------
        Battery
            The battery, ready to go in a `Plan`.
        """
        return make_battery(self.technologies, name, bus, kw, kwh, technology, **own)


def make_battery(
    technologies: Mapping[str, Technology],
    name: str,
    bus: str,
    kw: float,
    kwh: float,
    technology: str,
    **own: float,
) -> Battery:
    if technology not in technologies:
        message = f'there is no technology "{technology}"'
        raise InputError(Problem(message, suggest(technology, technologies), key="technology"))
    kind = technologies[technology]
    figures: dict[str, Any] = {
        "charge_efficiency": kind.charge_efficiency,
        "discharge_efficiency": kind.discharge_efficiency,
        "soc_min": kind.soc_min,
        "soc_max": kind.soc_max,
        "soc_initial": own.get("soc_min", kind.soc_min),
    } | own
    health = figures.pop("health", kind.end_of_life_capacity)
    return with_health(Battery(name, bus, float(kw), float(kwh), technology, **figures), health)


def totals_kw(
    feeder: Feeder, drives: Sequence[Drive], generators: Sequence[Generator]
) -> tuple[dict[str, float], dict[str, float]]:
    """The load, and the generation, that follow each profile."""
    load_kw: dict[str, float] = defaultdict(float)
    generation_kw: dict[str, float] = defaultdict(float)
    rated_kw = {load.element: load.kw for load in feeder.loads}
    own_pv = [drive for drive in drives if drive.element.startswith("pvsystem.")]
    for drive in drives:
        if drive.element in rated_kw:
            load_kw[drive.kw_profile] += rated_kw[drive.element]
    for drive in own_pv:
        generation_kw[drive.kw_profile] += feeder.own_pv_kw / len(own_pv)
    for unit in generators:
        if isinstance(unit.profile, str):
            generation_kw[unit.profile] += unit.kw
    return load_kw, generation_kw


def loads_kw(model: Model, profiles: Mapping[str, Floats]) -> Floats:
    """What each load asks for at its nominal voltage, loads × steps."""
    rated_kw = np.array([load.kw for load in model.feeder.loads])
    return np.asarray(rated_kw[:, None] * stacked(profiles, model.load_profiles, model.steps))


def without_generators(study: Study) -> Study:
    none: dict[str, Any] = dict.fromkeys(GENERATOR_KINDS, ())
    return replace(study, **none)


def multiplier(unit: Generator, profiles: Mapping[str, Floats], steps: int) -> Floats:
    """A generator's output per kW at each step."""
    if not isinstance(unit.profile, str):
        return resample(unit.profile or (), steps)
    if unit.profile not in profiles:
        message = f'generator "{unit.name}" needs a profile named "{unit.profile}"'
        raise InputError(Problem(message, f"Add `{unit.profile} = ...` under [profiles]."))
    return profiles[unit.profile]


def planned_output_kw(plan: Plan, profiles: Mapping[str, Floats], steps: int) -> Floats:
    """The total output of a plan's PV and wind at each step."""
    total = np.zeros(steps)
    for unit in plan.generators:
        total += unit.kw * multiplier(unit, profiles, steps)
    return total
