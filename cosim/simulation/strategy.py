"""What every strategy has, and the interface of those that run batteries."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel

from cosim.economics.terms import Basis
from cosim.economics.value import Value
from cosim.model import settings
from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.limits import Limits
from cosim.model.linearisation import Linearisation
from cosim.model.plan import Battery, Generator
from cosim.model.runs import DayRun
from cosim.model.sensors import Gains, Reading, Sensors
from cosim.model.setpoints import Schedule, Setpoints
from cosim.model.study import Day, Study, totals_kw
from cosim.model.tariff import PeakCharge
from cosim.simulation.generation import available_kw


class Strategy:
    """What dispatchers and planners have in common.

    The first line of a strategy's docstring describes it in `cosim strategies`.

    Parameters
    ----------
    options : Options, optional
        An instance of the class's own `Options`. By default, one with every key at its default.
    """

    Options: ClassVar[type[BaseModel]] = settings.Options
    """A subclass of `cosim.Options` that declares the keys of its table in the scenario."""
    needs: ClassVar[Sequence[str]] = ()
    """The names of the profiles that it reads.

    If the scenario lacks pv, wind, price, wholesale, fee or co2, the bundled profile is used.
    """
    default_limits: ClassVar[Mapping[str, Any]] = {}
    """Keys of `[limits]` that apply unless the scenario sets them."""
    options: Any
    """The checked values of its `Options`."""

    def __init__(self, options: Any = None) -> None:
        self.options = self.Options() if options is None else options

    def check(self, study: Study) -> None:
        """Raise `InputError` if the options don't fit the study.

        It is called before anything is solved.

        Parameters
        ----------
        study : Study
            The study that the strategy is about to run on.
        """


@dataclass(frozen=True, eq=False)
class Forecast:
    """What a dispatcher knows as a day begins. Every series has one value per step."""

    study: Study
    """The study that the day belongs to."""
    day: str
    """The day's name."""
    date: dt.date | None
    """Its date, or None if it has none."""
    batteries: tuple[Battery, ...]
    """The batteries to run. Every array of batteries is in this order."""
    profiles: Mapping[str, Floats]
    """The forecast of each profile, by name."""
    grid_kw: Floats
    """The import with the batteries idle, losses included. [kW]"""
    grid_kvar: Floats
    """The reactive import with the batteries idle. [kvar]"""
    phase_kw: Floats
    """The import on each phase with the batteries idle, 3 × steps. [kW]"""
    phase_shares: Floats
    """The share of each battery's power on each phase, batteries × 3."""
    limits: Limits
    """The limits that the feeder should keep."""
    ceiling_kw: Floats
    """The highest import that the import limit and the transformer's limit allow.

    It is infinite if neither applies. [kW]
    """
    soc_start: Floats
    """Each battery's state of charge as the day begins. [0 to 1]"""
    free_start: bool
    """Whether a schedule may choose its starting charge.

    It may not when the charge is carried over from the day before.
    """
    linearise: Callable[[Schedule], Linearisation]
    """A function that solves the forecast day under a `Schedule`, and finds its slopes.

    The sites of the `Linearisation` are the batteries. Call it only from `schedule` or `start_day`.
    """
    loss_kw: Floats | None = None
    """The losses with the batteries idle. [kW]"""
    generators: tuple[Generator, ...] = ()
    """The added generators, in this order: the scenario's PV and wind, then the plan's."""
    # The fields from here on are for cosim alone, and no part of the public API.
    peak_charges: tuple[PeakCharge, ...] = ()
    """The tariff's demand charges on today's import, above the peaks that other days set."""
    gains: Callable[..., Gains] | None = None
    """It takes `Sensors`, if there are any."""
    idle: DayRun | None = None
    """The forecast day, solved without the plan's units."""

    @cached_property
    def members(self) -> Mapping[str, Floats]:
        """The forecast's spread: for each profile, ways that the day may go, as members × steps.

        They lie about `profiles`, and the same row of each belongs together. A forecast that is
        not made from the past has one member.
        """
        deviations = self.study.past.deviations(self.date) if self.study.past else {}
        none = np.zeros_like(next(iter(deviations.values()), np.zeros((1, self.steps))))
        return {name: own + deviations.get(name, none) for name, own in self.profiles.items()}

    @cached_property
    def member_grid_kw(self) -> Floats:
        """`grid_kw` in each of `members`, members × steps. The losses are left as they are. [kW]"""
        load_kw, generation_kw = totals_kw(
            self.study.feeder, self.study.model.drives, self.generators
        )
        drawn = [*load_kw.items(), *((name, -kw) for name, kw in generation_kw.items())]
        changes = (kw * (self.members[name] - self.profiles[name]) for name, kw in drawn)
        return sum(changes, self.grid_kw[None])

    @property
    def generator_available_kw(self) -> Floats:
        """What each generator is forecast to have before any cap, generators × steps. [kW]"""
        return available_kw(self.generators, self.profiles, self.steps)

    def value(
        self,
        first_step: int = 0,
        economics: Economics | None = None,
        earlier_kw: Sequence[float] = (),
    ) -> Value:
        """State what power is worth today, in money for this one day.

        Parameters
        ----------
        first_step : int
            The statement runs from this step to midnight.
        economics : Economics, optional
            In place of the scenario's `[economics]`.
        earlier_kw : sequence of float, optional
            The import in kW of each step before `first_step`, whose peak has to be paid for anyway.

        Returns
        -------
        Value
            It can be passed to `optimise_schedule`. [currency/day]
        """
        money = economics or self.study.economics or Economics()
        loss_kw = np.zeros(self.steps) if self.loss_kw is None else self.loss_kw
        basis = Basis(
            self.study,
            money,
            (Day(self.day, 1.0, self.date, self.profiles, self.profiles),),
            grid_kw=self.grid_kw[first_step:],
            phase_kw=self.phase_kw[:, first_step:],
            loss_kw=loss_kw[first_step:],
            ceiling_kw=self.ceiling_kw[first_step:],
            first_step=first_step,
            peak_charges=tuple(
                charge._replace(price_per_kw=charge.price_per_kw * money.days_per_year)
                for charge in self.peak_charges
            ),
            earlier_kw=np.array(earlier_kw) if len(earlier_kw) else np.zeros(first_step),
        )
        return Value(basis, 1 / money.days_per_year)

    @property
    def steps(self) -> int:
        """The number of steps in the day."""
        return self.study.steps

    @property
    def step_hours(self) -> float:
        """The length of a step. [hours]"""
        return self.study.step_hours


@dataclass(frozen=True, eq=False)
class State:
    """What a controller measures as a step begins.

    Some fields describe the step that is about to be solved, and others the last solved step. At
    step 0, the last solved step is one with the batteries idle.
    """

    step: int
    """The number of the step that is about to be solved, from 0."""
    soc: Floats
    """Each battery's state of charge now. [0 to 1]"""
    net_load_kw: float
    """The import that this step would have with the batteries idle.

    A real controller could read it from a meter within seconds. [kW]
    """
    profiles: Mapping[str, float]
    """The actual value of each profile in this step."""
    grid_kw: float
    """The import in the last solved step. [kW]"""
    grid_kvar: float
    """The reactive import in the last solved step. [kvar]"""
    battery_kw: Floats
    """Each battery's power in the last solved step. Discharge is positive. [kW]"""
    battery_kvar: Floats
    """Each battery's reactive power in the last solved step. [kvar]"""
    battery_v_pu: Floats
    """The mean voltage at each battery's terminals in the last solved step. [pu]"""
    voltages_pu: Floats
    """The voltage at each of `Feeder.points` in the last solved step. [pu]"""
    generator_names: tuple[str, ...] = ()
    """The names of the added PV and wind, in the order of `Forecast.generators`."""
    generator_available_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The power that each generator has in this step, before any cap. [kW]"""
    generator_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The power that each generator delivered in the last solved step. [kW]"""
    generator_kvar: Floats = field(default_factory=lambda: np.zeros(0))
    """Each generator's reactive power in the last solved step. [kvar]"""
    generator_v_pu: Floats = field(default_factory=lambda: np.zeros(0))
    """The mean voltage at each generator's terminals in the last solved step. [pu]"""
    tap_pu: Mapping[str, float] = field(default_factory=dict)
    """The tap of each transformer, by name."""
    capacitor_steps: Mapping[str, int] = field(default_factory=dict)
    """How many steps of each capacitor are in service, by name."""


class Dispatcher(Strategy):
    """The base class of strategies that run batteries step by step. Write its `step` method.

    A new instance is made for each day.
    """

    needs_batteries: ClassVar[bool] = True
    """Set this to False for a dispatcher that controls PV or taps, so that it also runs in a plan
    without batteries.
    """
    linearises: ClassVar[bool] = False
    """Set this to True if the dispatcher calls `Forecast.linearise` each day.

    Its days are then shared among the workers, and not among the batch solver's lanes.
    """
    uses_forecast: ClassVar[bool] = True
    """Set this to False if the dispatcher acts only on what it measures or is told.

    A run with a perfect forecast is then not called an upper bound.
    """
    forecast: Forecast
    """The forecast of the day that is being run."""

    def start_day(self, forecast: Forecast) -> None:
        """Prepare for a day, before its first step.

        Parameters
        ----------
        forecast : Forecast
            The day ahead. It is also in `self.forecast` for the rest of the day.
        """

    def step(self, state: State) -> Setpoints:
        """Decide what to ask for in the next step.

        Parameters
        ----------
        state : State
            What is measured as the step begins.

        Returns
        -------
        Setpoints
            The requests, which the loop clips to what the equipment can do.
        """
        raise NotImplementedError("write `step`, or derive from DayAhead and write `schedule`")


class DayAhead(Dispatcher):
    """The base class of dispatchers that fix the whole day in advance. Write `schedule` alone.

    Searches can use the batch solver with such a dispatcher.
    """

    def schedule(self, forecast: Forecast) -> Schedule:
        """Decide what to ask for in every step of a day.

        Parameters
        ----------
        forecast : Forecast
            The day ahead.

        Returns
        -------
        Schedule
            The requests, which the loop clips to what the equipment can do.
        """
        raise NotImplementedError("write `schedule`")


class Feedback(Dispatcher):
    """The base class of controllers that answer their meters within a step. Write `respond`.

    A real controller acts in seconds, so each step is solved again until the answer settles. Such a
    controller runs batteries only, and can be solved on the batch solver.
    """

    # For cosim alone, and no part of the public API.
    sensors: Sensors

    def watches(self, forecast: Forecast) -> Sequence[str]:
        """Name the places at which it measures, beside the grid connection.

        Parameters
        ----------
        forecast : Forecast
            The day ahead.

        Returns
        -------
        sequence of str
            Buses, and rated elements such as "line.l5". By default each battery's own bus.
        """
        return [battery.bus for battery in forecast.batteries]

    def respond(self, reading: Reading) -> Setpoints:
        """Answer what the meters show.

        The first reading of a step has the batteries as the last step left them. There are more, up
        to eight, while the answer moves a battery by over 0.2 % of its kVA.

        Parameters
        ----------
        reading : Reading
            What is measured now.

        Returns
        -------
        Setpoints
            With `kw` and `kvar` alone, which the loop clips to what the batteries can do.
        """
        raise NotImplementedError("write `respond`")

    def sheet(self) -> Mapping[str, str]:
        """List the settings for the report. It is called after `start_day`, on each day studied.

        Returns
        -------
        mapping of str
            The value of each setting in words, by its name. By default there are none.
        """
        return {}
