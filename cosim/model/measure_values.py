"""The keys that each kind of measure takes. The reference in the docs is generated from these."""

from __future__ import annotations

from typing import Self

from pydantic import Field, model_validator

from cosim.model.settings import Options

MOST_IN_PARALLEL = 10


class LineValues(Options):
    """New conductors on a line, or more circuits beside it. Give `amps` or `parallel`."""

    amps: float | None = Field(None, gt=0, description="The rating of the new conductors.")
    r_ohm_per_km: float | None = Field(
        None, gt=0, description="Their resistance; by default that of the catalogue's conductor."
    )
    x_ohm_per_km: float | None = Field(
        None, gt=0, description="Their reactance; by default the catalogue's, or else as it was."
    )
    parallel: int | None = Field(
        None, ge=1, le=MOST_IN_PARALLEL, description="How many identical circuits are added."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        conductor = self.amps or self.r_ohm_per_km or self.x_ohm_per_km
        if conductor if self.parallel else not self.amps:
            raise ValueError("a line needs either amps, with any impedances, or parallel alone")
        return self


class TransformerValues(Options):
    """A transformer in place of another, or more beside it. Give `kva` or `parallel`."""

    kva: float | None = Field(None, gt=0, description="The rating of the new first winding.")
    r_percent: float | None = Field(
        None, gt=0, le=20, description="Its load loss, in % of its rating; by default as it was."
    )
    x_percent: float | None = Field(
        None, gt=0, le=50, description="Its reactance, in % on its rating; by default as it was."
    )
    parallel: int | None = Field(
        None, ge=1, le=MOST_IN_PARALLEL, description="How many identical units are added."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        unit = self.kva or self.r_percent or self.x_percent
        if unit if self.parallel else not self.kva:
            raise ValueError("a transformer needs either kva, with any impedances, or parallel")
        return self


class CapacitorValues(Options):
    """A new capacitor. With `on_pu` and `off_pu` it is switched by its own voltage."""

    kvar: float = Field(gt=0, description="Its rating, over all its phases.")
    on_pu: float | None = Field(None, ge=0.5, le=1.5, description="It closes below this voltage.")
    off_pu: float | None = Field(None, ge=0.5, le=1.5, description="It opens above this voltage.")

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        on, off = self.on_pu, self.off_pu
        if (on or off) and not (on and off and on < off):
            raise ValueError("a switched capacitor needs on_pu and a higher off_pu")
        return self


class RegulatorValues(Options):
    """A new regulator at the far end of a line: one unit on each phase, ±10 % in 32 steps."""

    v_pu: float = Field(1.0, ge=0.8, le=1.2, description="The voltage that it holds.")
    band_pu: float = Field(0.0167, ge=0.007, le=0.2, description="The whole width of its band.")


class RegulatorSetting(Options):
    """New settings of a RegControl, in its own volts."""

    vreg: float | None = Field(None, gt=0, description="The voltage that it holds.")
    band: float | None = Field(None, gt=0, description="The whole width of its band.")
    r: float | None = Field(None, description="Line drop compensation, resistive.")
    x: float | None = Field(None, description="Line drop compensation, reactive.")


class CapacitorSetting(Options):
    """New settings of a CapControl, in the units of its type."""

    on: float | None = Field(None, description="Its `ONsetting`.")
    off: float | None = Field(None, description="Its `OFFsetting`.")
    v_min: float | None = Field(
        None, gt=0, description="Its `Vmin`: the volts below which an override closes it."
    )
    v_max: float | None = Field(
        None, gt=0, description="Its `Vmax`: the volts above which an override opens it."
    )


class TapSetting(Options):
    """A new fixed tap of a transformer."""

    tap: float = Field(gt=0, description="The tap, in per unit of the winding's voltage.")
    winding: int | None = Field(
        None,
        ge=1,
        description="The winding that is tapped; by default the one away from the source.",
    )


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
