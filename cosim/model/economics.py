"""Discounting, annuities and payback."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from cosim.model.settings import Options

Benefit = Literal["energy", "loss", "emissions", "fee", "congestion"]
BENEFITS: tuple[Benefit, ...] = ("energy", "loss", "emissions", "fee", "congestion")


class Economics(Options):
    """How a plan is valued. Battery costs belong to the technology; prices are profiles."""

    currency: str = Field("$", max_length=8, description="A label; nothing is converted.")
    years: int = Field(20, ge=1, le=100, description="The planning horizon.")
    discount_rate: float = Field(0.06, ge=0, lt=1, description="Nominal, per year.")
    inflation_rate: float = Field(0.0, gt=-0.5, lt=1, description="Of every benefit and cost.")
    days_per_year: float = Field(365, gt=0, le=366, description="Days of operation in a year.")
    benefits: tuple[Benefit, ...] = Field(BENEFITS, description="The benefits that count.")
    co2_price_per_kg: float = Field(0.0, ge=0, description="Value of CO2 avoided.")
    fee_periods_per_year: float = Field(
        12, ge=0, description="How often a year the `fee` profile is charged on a day's power."
    )
    congestion_price_per_kwh: float = Field(
        0.0, ge=0, description="Paid on top for energy that relieves an import overload."
    )
    free_surplus: bool = Field(False, description="Charging from reverse flow costs nothing.")
    site_cost: float = Field(0.0, ge=0, description="Fixed capital cost of each battery site.")
    apparent_energy: bool = Field(
        False, description="Cost batteries on √(kWh² + kvarh²), kvarh being the largest of any day."
    )
    pv_cost_per_kw: float = Field(1000, ge=0, description="Capital cost of planned PV.")
    pv_upkeep_per_kw_year: float = Field(15, ge=0, description="Upkeep of planned PV.")
    wind_cost_per_kw: float = Field(1600, ge=0, description="Capital cost of planned wind.")
    wind_upkeep_per_kw_year: float = Field(40, ge=0, description="Upkeep of planned wind.")


def present_value_factor(years: int, discount_rate: float, inflation_rate: float = 0.0) -> float:
    """Σ ((1 + i) ÷ (1 + d))ⁿ for n = 1 … years: today's worth of one a year at today's prices.

    Equation 5 of Jannesar et al. (2018).
    """
    ratio = (1 + inflation_rate) / (1 + discount_rate)
    return sum(ratio**year for year in range(1, years + 1))


def capital_recovery_factor(years: int, discount_rate: float) -> float:
    """r ÷ (1 − (1 + r)⁻ⁿ): the yearly payment that repays one. Khan et al. (2013), equation 15."""
    return 1 / present_value_factor(years, discount_rate)


def net_present_value(
    cash_flow: Sequence[float], discount_rate: float, inflation_rate: float = 0.0
) -> float:
    """Today's worth of yearly amounts at today's prices, the first of them due now."""
    ratio = (1 + inflation_rate) / (1 + discount_rate)
    return sum(amount * ratio**year for year, amount in enumerate(cash_flow))


def replacement_years(life_years: float, years: int) -> list[int]:
    """The year in which each replacement is bought. None is bought as the horizon ends."""
    count = math.ceil(years / life_years - 1e-9) - 1
    return [math.ceil(life_years * number - 1e-9) for number in range(1, count + 1)]


def payback_years(cash_flow: Sequence[float]) -> float | None:
    """When the undiscounted total turns positive for good; None if it never does."""
    total, paid_at = 0.0, 0.0
    for year, amount in enumerate(cash_flow):
        if total < 0 <= total + amount:
            paid_at = year - 1 - total / amount
        total += amount
    return paid_at if total >= 0 else None
