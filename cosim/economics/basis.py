"""The days that a statement of value covers: their prices, and their flows without the plan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.peaks import PeakCharge
from cosim.model.study import Day, Study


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
