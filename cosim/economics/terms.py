"""The days and flows that money depends on, and the shapes that a cost on them can take.

Each term gives its cost for known flows, and adds the same cost to an LP for unknown ones.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.study import Day, Study
from cosim.model.tariff import PeakCharge
from cosim.optimisation.expression import Expression, Power
from cosim.optimisation.linear_program import LinearProgram

_AT_CORNER_KW = 1e-6


@dataclass(frozen=True, eq=False)
class Basis:
    """Every series has the steps of all the days end to end, from `first_step` of the first."""

    study: Study
    money: Economics
    days: tuple[Day, ...]
    """Their `profiles` give the prices, and their weights add up to one."""
    grid_kw: Floats
    phase_kw: Floats
    """3 × steps."""
    loss_kw: Floats
    ceiling_kw: Floats
    """The import above which the feeder is overloaded."""
    first_step: int = 0
    peak_charges: tuple[PeakCharge, ...] | None = None
    """For a single day, its demand charges in money a year. None if the days are the study's."""
    earlier_kw: Floats = field(default_factory=lambda: np.zeros(0))
    """The import of that day before `first_step`."""
    curtailed_kw: Floats | float = 0.0
    """What is curtailed without the plan."""
    load_kw: Floats | float = 0.0
    """What the loads draw without the plan."""

    @cached_property
    def hours_per_year(self) -> Floats:
        """The hours of a year that each step stands for."""
        weights = np.repeat([day.weight for day in self.days], self.study.steps)
        hours = self.study.step_hours * self.money.days_per_year
        return np.asarray(weights[self.first_step :] * hours)

    @cached_property
    def profiles(self) -> Mapping[str, Floats]:
        """`price`, `sell_price`, `co2` and `fee`. A missing `sell_price` is the `price`."""
        zero = np.zeros(self.study.steps)

        def joined(name: str, otherwise: str = "") -> Floats:
            found = [d.profiles.get(name, d.profiles.get(otherwise, zero)) for d in self.days]
            return np.concatenate(found)[self.first_step :]

        named = {name: joined(name) for name in ("price", "co2", "fee")}
        return named | {"sell_price": joined("sell_price", "price")}


@dataclass(frozen=True, eq=False)
class Flows:
    """kW at each step, with the days end to end."""

    grid_kw: Power
    """Import at the grid connection."""
    loss_kw: Power
    battery_kw: Power
    """All the plan's batteries together; discharge is positive."""
    generation_kw: Power
    """All the plan's PV and wind together."""
    battery_phase_kw: Sequence[Power] = ()
    """On each of the three phases, when surplus is counted per phase."""
    generation_phase_kw: Sequence[Power] = ()
    curtailed_kw: Power | float = 0.0
    """How much more is curtailed than on the idle days, from all PV and wind together."""

    def batteries(self, phase: int | None) -> Power:
        """The batteries' power on one phase, or with None on all."""
        return self.battery_kw if phase is None else self.battery_phase_kw[phase]

    def supplied(self, phase: int | None) -> Power:
        """What the plan adds on one phase, or with None on all. Curtailment takes from it."""
        generated = self.generation_kw if phase is None else self.generation_phase_kw[phase]
        share = 1.0 if phase is None else 1 / 3
        return self.batteries(phase) + generated - self.curtailed_kw * share


class Term(Protocol):
    """A cost in money a year."""

    def costs(self, flows: Flows) -> Floats:
        """The cost of known flows, shared out over the steps that cause it."""

    def minimise(
        self, program: LinearProgram, flows: Flows, scale: float, about: Flows | None
    ) -> None:
        """Add `scale` × the cost to an LP.

        With `about`, add no integers: a cost that is not convex becomes its tangent at those flows.
        """


@dataclass(frozen=True, eq=False)
class Linear:
    """rate × flow."""

    flow: Callable[[Flows], Power]
    rate: Floats
    """Money a year for one kW through each step."""

    def costs(self, flows: Flows) -> Floats:
        return self.rate * np.asarray(self.flow(flows), dtype=np.float64)

    def minimise(
        self, program: LinearProgram, flows: Flows, scale: float, about: Flows | None
    ) -> None:
        program.add_cost(Expression.of(self.flow(flows)), scale * self.rate)


@dataclass(frozen=True, eq=False)
class Excess:
    """rate × max(flow, 0). It is convex wherever the rate is not negative."""

    flow: Callable[[Flows], Power]
    rate: Floats
    """Money a year for one kW through each step."""
    corner_slope: Floats | float = 0.5
    """The share of the rate that a tangent takes where the flow is exactly zero."""

    def costs(self, flows: Flows) -> Floats:
        return np.asarray(self.rate * np.maximum(np.asarray(self.flow(flows)), 0))

    def minimise(
        self, program: LinearProgram, flows: Flows, scale: float, about: Flows | None
    ) -> None:
        flow, rate = Expression.of(self.flow(flows)), scale * self.rate
        if about is not None:
            present_kw = np.asarray(self.flow(about))
            slope = np.where(np.abs(present_kw) < _AT_CORNER_KW, self.corner_slope, present_kw > 0)
            program.add_cost(flow, np.minimum(rate, 0) * slope)
            rate = np.maximum(rate, 0)
        program.add_excess_cost(flow, rate)
