"""When worn parts are bought again, and what is left of them at the horizon."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosim.economics.cash_flow import net_present_value, present_value_factor
from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.technology import Technology

_ROUNDING = 1e-9
"""Keeps a life that divides the horizon from buying one part more as the horizon ends."""


class Renewal(NamedTuple):
    """What follows the first purchase of one part, in multiples of its price."""

    years: list[int]
    """The year in which each replacement falls."""
    bought: Floats
    """What is paid in each year, from year 0 to the horizon."""
    left: float
    """What is credited at the horizon."""

    @property
    def net(self) -> Floats:
        """Payments less the credit, in each year."""
        return np.append(self.bought[:-1], self.bought[-1] - self.left)


def replacement_years(life_years: float, years: int, retired: bool = False) -> list[int]:
    """The year in which each replacement is bought. None is bought as the horizon ends.

    A part that is `retired` after these years is not replaced in the last of them either.
    """
    count = math.ceil(years / life_years - _ROUNDING) - 1
    due = [math.ceil(life_years * number - _ROUNDING) for number in range(1, count + 1)]
    return [year for year in due if year < years] if retired else due


def renewals(
    technology: Technology, economics: Economics, life_years: float, retired: bool = False
) -> tuple[Renewal, Renewal]:
    """The renewal of the converter, and that of cells which last `life_years`."""
    if economics.replacement == "whole":
        years = replacement_years(life_years, economics.years, retired)
        bought = np.bincount(np.array(years, dtype=np.int64), minlength=economics.years + 1)
        whole = Renewal(years, bought.astype(np.float64), 0.0)
        return whole, whole
    converter = renewal(technology.converter_life_years, economics.years, retired)
    return converter, renewal(life_years, economics.years, retired)


def renewal(life_years: float, horizon: int, retired: bool = False) -> Renewal:
    """Of a part bought `horizon` years before the end. If `retired` then, it is written off."""
    years = replacement_years(life_years, horizon, retired)
    bought = np.zeros(horizon + 2)
    for number in range(1, len(years) + 1):
        # The cash flow has one amount at each year's end. A payment between two of them is shared
        # by nearness, so that NPV doesn't jump when it slips into the next year.
        year, late = divmod(max(number * life_years, 1), 1)
        bought[int(year)] += 1 - late
        bought[int(year) + 1] += late
    left = 0.0 if retired else max(len(years) + 1 - horizon / life_years, 0.0)
    return Renewal(years, bought[:-1], left)


def lifetime_costs(
    technology: Technology, economics: Economics, life_years: float
) -> tuple[float, float]:
    """The present cost of owning a battery, per kVA and per kWh.

    Each is the purchase, the upkeep and the replacements, less the credit for the life that is
    left at the horizon. They are the costs that `Solution.economics` counts.

    Parameters
    ----------
    technology : Technology
        Gives the prices and the converter's life.
    economics : Economics
        Gives the horizon, the rates and the rule of replacement.
    life_years : float
        How long the cells last, as from `life_years`. [years]

    Returns
    -------
    per_kva : float
        The cost of the converter. [currency/kVA]
    per_kwh : float
        The cost of the cells, by their capacity when new. [currency/kWh]
    """
    rates = economics.discount_rate, economics.inflation_rate
    yearly = present_value_factor(economics.years, *rates)
    converter, cells = (
        1 + yearly * technology.upkeep_fraction + net_present_value(part.net.tolist(), *rates)
        for part in renewals(technology, economics, life_years)
    )
    per_kva = technology.cost_per_kw * converter + yearly * technology.upkeep_per_kw_year
    return per_kva, technology.cost_per_kwh * cells
