"""When measures are paid for, and what is left of them at the horizon."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.economics.replacement import renewal
from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.measures import Costs, Measure


class MeasureCosts(NamedTuple):
    """At today's prices, from year 0 to the horizon."""

    bought: Floats
    replaced: Floats
    left: Floats
    """The credit, at the horizon, for the share of its life that each has left."""

    @property
    def net(self) -> Floats:
        return self.bought + self.replaced - self.left


def measure_costs(measures: Sequence[Measure], costs: Costs, money: Economics) -> MeasureCosts:
    """A measure that a later one takes the place of is written off then."""
    years, credited = money.years, money.replacement == "parts"
    bought, replaced, left = np.zeros((3, years + 1))
    for measure in measures:
        price, first = measure.cost or 0.0, measure.year
        bought[first] += price
        same = (m.year for m in measures if (m.kind, m.where) == (measure.kind, measure.where))
        scrapped = min((year for year in same if year > first), default=None)
        if life := costs.life_years(measure.kind):
            last = years if scrapped is None else scrapped
            part = renewal(life, last - first)
            replaced[first : last + 1] += price * part.bought
            left[-1] += price * part.left * (credited and scrapped is None)
    return MeasureCosts(bought, replaced, left)
