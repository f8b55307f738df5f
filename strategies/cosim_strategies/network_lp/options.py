"""The options of `network-lp`."""

from typing import Literal

from pydantic import Field

import cosim

DEFAULT_LIMITS = {"line_loading": "rating", "transformer_loading": "rating"}


class LpOptions(cosim.Options):
    reactive_power: bool = Field(True, description="Use the converters' spare kVA for kvar.")
    iterations: int = Field(
        25, ge=1, le=500, description="The most times that the LP is linearised again and solved."
    )


class BatteryOptions(LpOptions):
    technology: str = Field("li-ion", description="The technology of every new battery.")
    sites: int = Field(5, ge=1, le=100, description="The most new sites.")
    site_cost: float | None = Field(
        None, ge=0, description="The fixed cost of each site. It sets `economics.site_cost`."
    )
    unit_kw: float | None = Field(None, gt=0, description="Power comes in multiples of this.")
    unit_kwh: float | None = Field(None, gt=0, description="Capacity comes in multiples of this.")
    most_kw: float | None = Field(
        None, gt=0, description="The most power at one site; by default the feeder's peak."
    )
    most_kwh: float | None = Field(
        None, gt=0, description="The most capacity at one site; by default 24 hours of `most_kw`."
    )
    budget: float | None = Field(None, ge=0, description="The most capital for new batteries.")
    single_phase: bool | None = Field(
        None,
        description="Also try each phase of a bus alone. By default, when a limit on flow"
        " applies to each phase.",
    )
    shortlist: int = Field(12, ge=1, le=200, description="How many sites pass the screening.")
    rounds: int = Field(2, ge=1, le=20, description="How many times the sites are chosen afresh.")


class PlanOptions(BatteryOptions):
    objective: Literal["npv", "cost"] = Field(
        "npv", description="The highest NPV, or the least capital that meets the limits."
    )
