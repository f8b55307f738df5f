"""The `[economics]` table. The sums that use it are in `cosim.economics`."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from cosim.model.settings import Options

Benefit = Literal["energy", "loss", "emissions", "fee", "congestion"]
BENEFITS: tuple[Benefit, ...] = ("energy", "loss", "emissions", "fee", "congestion")


class Economics(Options):
    """How a plan is valued. Battery costs belong to the technology; prices are profiles."""

    currency: str = Field(
        "$", max_length=8, description="The label on amounts of money. Nothing is converted."
    )
    years: int = Field(20, ge=1, le=100, description="The planning horizon.")
    discount_rate: float = Field(
        0.06, ge=0, lt=1, description="The nominal discount rate per year, such as 0.06."
    )
    inflation_rate: float = Field(
        0.0, gt=-0.5, lt=1, description="The rate per year at which every benefit and cost rises."
    )
    days_per_year: float = Field(365, gt=0, le=366, description="Days of operation in a year.")
    metering: Literal["feeder", "separate"] = Field(
        "separate",
        description='With "feeder", a plan is worth the change in the bill at the grid connection. '
        'With "separate", it buys at `price` and sells at `sell_price` on meters of its own.',
    )
    benefits: tuple[Benefit, ...] = Field(BENEFITS, description="The benefits that count.")
    voltage_savings: bool | None = Field(
        None,
        description="Whether it counts that loads draw less at a lower voltage, and more at a"
        " higher one. By default it counts only for a plan that has no measures and doesn't come"
        " from `least-cost`.",
    )
    co2_price_per_kg: float = Field(0.0, ge=0, description="Value of CO2 avoided.")
    fee_periods_per_year: float = Field(
        12, ge=0, description="How often a year the `fee` profile is charged on a day's power."
    )
    congestion_price_per_kwh: float = Field(
        0.0, ge=0, description="An extra payment for each kWh that relieves an import overload."
    )
    free_surplus: bool = Field(False, description="Charging from reverse flow costs nothing.")
    per_phase_surplus: bool = Field(
        False,
        description='With "separate" metering, count import and surplus on each phase alone, as '
        "Jannesar et al. (2018) do.",
    )
    site_cost: float = Field(0.0, ge=0, description="Fixed capital cost of each battery site.")
    replacement: Literal["parts", "whole"] = Field(
        "parts",
        description='"parts" replaces the cells and the converter separately, and credits the'
        ' life left at the horizon. "whole" buys a whole battery whenever its'
        " cells wear out, and credits nothing.",
    )
    apparent_energy: bool = Field(
        False,
        description="Price a battery's cells on √(kWh² + kvarh²), where kvarh is its largest"
        " reactive energy on any day.",
    )
    pv_cost_per_kw: float = Field(1000, ge=0, description="Capital cost of planned PV.")
    pv_upkeep_per_kw_year: float = Field(15, ge=0, description="Upkeep of planned PV.")
    wind_cost_per_kw: float = Field(1600, ge=0, description="Capital cost of planned wind.")
    wind_upkeep_per_kw_year: float = Field(40, ge=0, description="Upkeep of planned wind.")
