"""The options of `grid-target`."""

from pydantic import Field

import cosim


class TargetOptions(cosim.Options):
    watch: tuple[str, ...] = Field(
        (),
        description='More buses, and rated elements such as "line.l5", from which it gets readings.'
        " It always has each battery's own voltage, and the tightest elements on its way to the"
        " grid.",
    )
    margin_pu: float = Field(
        0.002, ge=0, le=0.05, description="How far inside the limits it holds each voltage."
    )
    caution: float = Field(
        0.1,
        ge=0,
        le=10,
        description="The energy and the room that it keeps for the limits allow for swings of load"
        " and PV that are larger than the forecast's by this share, and that come up to"
        " four times this many hours earlier or later.",
    )
    reactive_power: bool = Field(True, description="Use the converters' spare kVA for kvar.")
    supply_kvar: bool = Field(
        True, description="While no limit needs them, let the batteries supply the loads' kvar."
    )
    wear_cost_per_kwh: float = Field(
        0.0, ge=0, description="A cost of wear that a trade must earn on each kWh discharged."
    )
