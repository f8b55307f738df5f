"""A cap on the output of PV."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from cosim.model.dss_text import quoted
from cosim.model.equipment import PvUnit
from cosim.model.measures.kind import (
    Asked,
    Prices,
    PvKind,
    Quote,
    Site,
    Values,
    checked,
    refuse,
)
from cosim.model.settings import Options

if TYPE_CHECKING:
    from cosim.model.plan import Generator


class CurtailmentValues(Options):
    """A cap on the output of PV."""

    cap: float | None = Field(
        None,
        ge=-1,
        le=1,
        description="The most that it delivers, as a share of its kW. Without it, the measure only"
        " records that the plan's dispatcher curtails this PV.",
    )
    above_demand: bool | None = Field(
        None,
        description="Count `cap` from its share of the feeder's demand at each step, as a limit on"
        " the feeder's export does. The added PV shares the demand in proportion to its kW.",
    )

    @model_validator(mode="after")
    def _a_cap_to_count(self) -> Self:
        if self.above_demand and self.cap is None:
            raise ValueError("above_demand needs a cap, which may be 0")
        if (self.cap or 0) < 0 and not self.above_demand:
            raise ValueError("a cap may be negative only with above_demand = true")
        return self


class CurtailmentPrices(Prices):
    feeder_control: float = Field(
        5000,
        ge=0,
        description="The price of the meter and controller for a cap that follows the feeder's"
        " demand, or that a dispatcher sets.",
    )
    pv_link: float = Field(
        300, ge=0, description="The price of the link from that controller to one PV inverter."
    )


class Curtailment(PvKind[CurtailmentPrices]):
    name, noun, plural = "curtailment", "cap on PV", "caps on PV"
    wording = "PV output capped at {cap:.1%} of its rating"
    symbol = "x"
    prices = CurtailmentPrices

    def words(self, values: Values) -> str:
        cap = values.get("cap")
        if not values:
            return "PV curtailed as the dispatcher orders"
        if cap == 1:
            return "PV output allowed up to its full rating"
        if values.get("above_demand") and isinstance(cap, int | float):
            more = f"{'less' if cap < 0 else 'plus'} {abs(cap):.1%} of its rating"
            return f"PV output capped at its share of the feeder's demand, {more}"
        return super().words(values)

    def price_keys(self, values: Values) -> list[set[str]]:
        return [{"pv_link"}]

    def quote(self, site: Site, costs: CurtailmentPrices, asked: Asked) -> Quote:
        units = site.pv_matching(asked.where)
        if asked.values.get("above_demand") and any(unit.own for unit in units):
            message = "a cap on the model's own PV can't follow the demand"
            raise refuse(message, "Leave it out, or name only the added PV.", "above_demand")
        values = checked(CurtailmentValues, asked)
        if "cap" in values and not values.get("above_demand"):
            return Quote(values, 0.0)
        return Quote(values, costs.price("feeder_control") + len(units) * costs.price("pv_link"))

    def on_added(self, unit: Generator, values: Values, all_pv_kw: float) -> Generator:
        cap_kw = values["cap"] * unit.kw
        if values.get("above_demand"):
            share = unit.kw / all_pv_kw if unit.kw else 0.0  # PV that comes later has no kW yet.
            return replace(unit, demand_cap=(share, cap_kw))
        return replace(unit, cap_kw=cap_kw if unit.cap_kw is None else min(cap_kw, unit.cap_kw))

    def on_own(self, unit: PvUnit, values: Values, grown: float) -> list[str]:
        return [f"edit {quoted(unit.name)} %pmpp={100 * min(values['cap'], unit.cap)!r}"]
