"""The options of `least-cost`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from cosim_strategies.least_cost.moves import KINDS
from cosim_strategies.network_lp.options import BatteryOptions, PlanOptions

_MEASURES = ("battery", *KINDS)
if TYPE_CHECKING:
    MeasureName = str
else:
    MeasureName = Literal[_MEASURES]


class LeastCostOptions(BatteryOptions):
    measures: tuple[MeasureName, ...] = Field(
        _MEASURES, min_length=1, description="The kinds of measure that it may use."
    )
    most_curtailed: float | None = Field(
        None, ge=0, le=1, description="The largest share of a year's PV energy that may be lost."
    )
    merchant: bool = Field(
        False, description="Where batteries pay by trading alone, buy more than the limits need."
    )
    effort: float = Field(
        1, ge=0.1, le=100, description="Multiplies the number of designs that are tried."
    )
    vars_at_night: bool = Field(
        False, description="Whether a planned inverter setting may give kvar in the dark."
    )

    def for_batteries(self, **changes: object) -> PlanOptions:
        return PlanOptions(**self.model_dump(include=set(BatteryOptions.model_fields)) | changes)
