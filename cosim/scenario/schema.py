"""The tables of a scenario file. The reference in the docs is generated from these."""

from __future__ import annotations

import datetime as dt
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AllowInfNan,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    field_validator,
    model_validator,
)

from cosim.model.measures import KINDS
from cosim.model.series import MINUTES_PER_DAY
from cosim.model.settings import Options
from cosim.readers.table import TableOptions
from cosim.readers.table.options import MeterOptions
from cosim.readers.weather import WeatherOptions

FORMAT = 1
MAX_DAYS = 3_660
MAX_VOLTAGES = 20_000_000_000
"""Nodes × steps × days. IEEE 8500 over a year of minutes has 4.5 billion."""
MAX_UNIT_SIZE = 1e9

Name = Annotated[str, StringConstraints(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Names = Annotated[
    tuple[Name, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else [v])
]
Size = Annotated[float, Field(gt=0, le=MAX_UNIT_SIZE)]


class Top(Options):
    """The keys above the first table."""

    format: int = Field(FORMAT, description="The version of this file format.")
    name: Name | None = Field(None, description="The title; by default the file's name.")
    seed: int = Field(
        1,
        ge=0,
        lt=2**32,
        description="The seed of all random draws. The same seed always gives the same result.",
    )

    @field_validator("format")
    @classmethod
    def _known(cls, number: int) -> int:
        if number != FORMAT:
            raise ValueError(f"this cosim reads format {FORMAT}; upgrade it to read a later one")
        return number


class CircuitTable(Options):
    """The feeder. This is the only table that a scenario needs."""

    model: str = Field(
        min_length=1, description="A name from `cosim models`, or the path of a master .dss file."
    )
    commands: tuple[str, ...] = Field(
        (), description="DSS commands run after the master, under the same rules as its own."
    )
    grid_element: Name | None = Field(
        None,
        description='The line or transformer at which grid power is measured, such as "line.f1". '
        "By default, the sources.",
    )
    controls: bool | None = Field(
        None,
        description="Let regulators and capacitor controls act. By default they do, unless the"
        " model sets `controlmode=off`.",
    )


class TimeTable(Options):
    """Steps and days."""

    step_minutes: int = Field(
        15, ge=1, le=60, description="The length of a step. It must divide a day evenly."
    )
    carry_soc: bool | None = Field(
        None,
        description="Start each day with the charge and the circuit's state that the day"
        " before it ended with. By default this is done only for a range or a year"
        " from `[select_days]`.",
    )
    year_check: bool = Field(False, description="Replay the plan on every day of the profiles.")
    hold_all_year: bool = Field(
        False,
        description="The plan must keep its limits on every day of the profiles. Unless the "
        "planner judges the year itself, days that fail join the chosen ones and it plans again.",
    )
    add_days: tuple[dt.date, ...] = Field(
        (),
        description="Dates to solve as well as the chosen days. Each has the weight of a"
        " single day.",
    )
    extra_weight: dict[dt.date, float] = Field(
        {},
        description="By date, a share of all the days' weight that is moved to that day, as in"
        " `{ 2016-05-13 = 0.1 }`. The date must be one of the days.",
    )
    keep_voltages: Literal["all", "range"] = Field(
        "all",
        description='"range" keeps only the lowest and highest voltage of each node, which'
        " saves gigabytes of disk in a long run.",
    )

    @field_validator("step_minutes")
    @classmethod
    def _divides_the_day(cls, minutes: int) -> int:
        if MINUTES_PER_DAY % minutes:
            raise ValueError("it must divide a day, as 1, 5, 10, 15, 30 and 60 do")
        return minutes


class ScaledTable(TableOptions, Options):
    """The keys that a profile and `[meters]` have in common."""

    normalize: bool = Field(
        False, description="Divide by the largest value, before `scale`. For PV, use `rated_kw`."
    )
    scale: float = Field(
        1.0, description="Multiply by this, in place of converting the file's own unit."
    )


class MetersTable(MeterOptions, ScaledTable):
    """Each load's own kW, and its kvar if the file has that. It also takes a profile's keys."""

    file: str = Field(
        description="A wide file, with a column for each meter, or a long one with a column of ids."
    )
    mapping: str | None = Field(
        None,
        description='A CSV file with the columns "meter" and "load", for meters that don\'t have '
        "the names of their loads.",
    )


class HeadTable(Options):
    """Measured at the grid element. The loads are scaled so that the base case gives it."""

    kw: Any = Field(title="profile", description="A profile of the kW that flow into the feeder.")
    kvar: Any = Field(
        None,
        title="profile",
        description="A profile of the kvar. Without it, the loads keep their power factors.",
    )


class ProfileTable(ScaledTable):
    """A profile's table has one of `file`, `builtin`, `values`, `series` and `weather`."""

    file: str | None = Field(None, description="CSV, TSV, a bare list, xlsx, Parquet or NEM12.")
    builtin: str | None = Field(None, description="The name of a bundled profile.")
    values: tuple[float, ...] | None = Field(
        None, min_length=1, max_length=86_400, description="One day, evenly spaced."
    )
    series: tuple[Annotated[float, AllowInfNan(True)], ...] | None = Field(
        None,
        min_length=1,
        description="Values that are read as a file's column would be, with `nan` for a gap. A"
        " pandas Series is stored this way.",
    )
    start: dt.datetime | None = Field(
        None,
        description="The time of the first value of `series`. The others follow every"
        " `step_minutes`.",
    )
    times: tuple[dt.datetime, ...] | None = Field(
        None, description="The time of each value of `series`, in place of `start`."
    )
    weather: str | None = Field(
        None, description="A TMY3, EPW, NSRDB or PVGIS file, turned into PV per kW."
    )
    array: WeatherOptions = Field(
        WeatherOptions(), description="The PV array whose output is worked out from `weather`."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = self.file, self.builtin, self.values, self.series, self.weather
        if sum(source is not None for source in sources) != 1:
            raise ValueError(
                "a profile needs exactly one of file, builtin, values, series and weather"
            )
        return self

    @model_validator(mode="after")
    def _may_leave_out(self) -> Self:
        if self.leave_out and not (self.file or self.series):
            raise ValueError("leave_out goes with file or series")
        if (
            any(stretch.meter is not None for stretch in self.leave_out)
            and self.duplicates != "sum"
        ):
            raise ValueError("leave_out names a meter, but this is one series")
        return self

    @model_validator(mode="after")
    def _times_fit(self) -> Self:
        if self.start and not (self.series and self.step_minutes and self.times is None):
            raise ValueError("start goes with series and step_minutes, and without times")
        if self.times is not None and len(self.times) != len(self.series or ()):
            raise ValueError("times needs one time for each value of series")
        if len({time.tzinfo is None for time in self.times or ()}) > 1:
            raise ValueError("either all times have an offset from UTC, or none has")
        return self


class Deviation(Options):
    """How a profile turns out, against its forecast. Any other series may stand here too."""

    factor: float = Field(
        1.0, ge=0, le=100, description="What really happens, as a multiple of the forecast."
    )
    date: dt.date | None = Field(
        None, description="Take what really happens from this date of the same profile."
    )


class DayTable(Options):
    """A day to solve. Without any there is one, named "day"."""

    name: Name | None = Field(
        None, description="The day's name; by default its date or its number."
    )
    weight: float = Field(
        1.0,
        ge=0,
        description="Its share of the year. The weights of all days are scaled to add up to one.",
    )
    date: dt.date | None = Field(
        None,
        description="The date to take from dated profiles. Without it, each gives its mean day.",
    )
    profiles: dict[str, Any] = Field(
        {}, description="Profiles that replace those of `[profiles]` on this day."
    )
    actual: dict[str, Any] = Field(
        {}, description="Forecast errors that replace those of `[actual]` on this day."
    )


class LoadGroup(Options):
    """Loads that follow a profile of their own. The first group that matches a load has it."""

    loads: Names = Field(description='Names of loads, or patterns such as "hp_*".')
    profile: Names = Field(
        description='A name under `[profiles]`, or "builtin:NAME". If you list several, the'
        " loads take them in turn."
    )


class GeneratorTable(Options):
    """A PV or wind unit."""

    name: Name | None = Field(None, description="The unit's name; by default its kind and number.")
    bus: Name = Field(description='"6" for all the phases of bus 6, "6.1" for one.')
    kw: float = Field(ge=0, le=MAX_UNIT_SIZE, description="Output when its profile is one.")
    profile: Name | Annotated[tuple[float, ...], Field(min_length=1)] | None = Field(
        None, description='A name under `[profiles]`, or one day; by default "pv" or "wind".'
    )
    planned: bool = Field(
        False,
        description="Make it part of the plan. Its cost then counts, and it is only in the"
        " `storage` case.",
    )
    inverter: dict[str, Any] | None = Field(
        None, description="Any keys of `[inverters]`, for this unit alone."
    )
    cap_kw: float | None = Field(None, ge=0, description="The most that it delivers.")
    export_limit_kw: float | None = Field(
        None, ge=0, description="The most that it delivers beyond the loads at its own bus."
    )
    year: int = Field(0, ge=0, description="For PV, the year in which it is connected.")


class LoadTable(Options):
    """A new load, such as a charging depot. It is in every case but `base`."""

    name: Name | None = Field(None, description="Its name; by default load1, load2 and so on.")
    bus: Name = Field(description='"18" for all the phases of bus 18, "18.1" for one.')
    kw: Size = Field(description="What it draws when its profile is one, at any voltage.")
    power_factor: float = Field(
        1.0,
        ge=-1,
        le=1,
        description="Write 0.95, say, for a load that draws kvar, or -0.95 for one that gives it.",
    )
    profile: Name | Annotated[tuple[float, ...], Field(min_length=1)] | None = Field(
        None,
        description='A name under `[profiles]`, "builtin:NAME", or one day; by default constant.',
    )
    year: int = Field(0, ge=0, description="The year in which it is connected.")

    @field_validator("power_factor")
    @classmethod
    def _draws_kw(cls, factor: float) -> float:
        if not factor:
            raise ValueError("a load at a power factor of 0 draws no kW")
        return factor


class FleetTable(Options):
    """Rooftop PV on loads drawn at random. Give `penetration` or `count`."""

    penetration: float | None = Field(
        None,
        ge=0,
        le=5,
        description="The total kW of PV ÷ the total kW of the loads that `loads` selects.",
    )
    count: int | None = Field(None, ge=0, description="The number of units.")
    kw: tuple[Size, Size] | None = Field(
        None, description="Sizes are drawn evenly from this range; by default each load's kW."
    )
    loads: Names = Field(
        ("*",), description="The loads that may get a PV unit, by name or pattern."
    )
    seed: int | None = Field(
        None, ge=0, description="The seed for drawing the units; by default the scenario's."
    )
    export_limit_kw: float | None = Field(
        None, ge=0, description="The most that each unit delivers beyond the loads at its own bus."
    )

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if (self.penetration is None) == (self.count is None):
            raise ValueError("the fleet needs exactly one of penetration and count")
        return self


class BatteryTable(Options):
    """A battery. What is left out comes from its technology."""

    name: Name | None = Field(None, description="The battery's name; by default b1, b2 and so on.")
    bus: Name = Field(description='"18" for all the phases of bus 18, "18.1" for one.')
    kw: Size = Field(description="The most it charges or discharges, at its terminals.")
    kwh: Size = Field(description="Capacity when new, from empty to full.")
    kva: Size | None = Field(None, description="The converter's rating; by default `kw`.")
    technology: Name = Field("li-ion", description="lfp, li-ion, lead-acid, vanadium or your own.")
    charge_efficiency: float | None = Field(
        None, gt=0, le=1, description="Energy stored ÷ energy drawn; by default the technology's."
    )
    discharge_efficiency: float | None = Field(
        None,
        gt=0,
        le=1,
        description="Energy delivered ÷ energy taken from the store; by default the technology's.",
    )
    soc_min: float | None = Field(None, ge=0, le=1, description="Lowest state of charge.")
    soc_max: float | None = Field(None, ge=0, le=1, description="Highest state of charge.")
    soc_initial: float | None = Field(
        None,
        ge=0,
        le=1,
        description="The state of charge at which a day starts; by default `soc_min`.",
    )
    health: float | None = Field(
        None,
        ge=0.1,
        le=1,
        description="The capacity to simulate ÷ `kwh`; by default that at the end of its life.",
    )
    year: int = Field(
        0, ge=0, description="The year in which it is bought. Any year after 0 needs `[growth]`."
    )
    retired: int | None = Field(
        None,
        description="The year in which it is taken out of service, after `year`. It needs"
        " `[growth]`.",
    )


class CandidatesTable(Options):
    """Where planners may build. By default, on every energised bus below the feeder head."""

    buses: Names = Field(("*",), description='Buses, with or without phases, or patterns: "m10*".')
    exclude: Names = Field((), description="Buses or patterns to leave out.")
    kv_min: float = Field(0.0, ge=0, description="Lowest nominal line-to-line voltage.")
    kv_max: float | None = Field(None, gt=0, description="Highest nominal line-to-line voltage.")
    phases_min: int = Field(1, ge=1, le=3, description="The fewest phases that a bus must have.")


class MeasureTable(Options):
    """A change to the network or to the PV on it. The keys of its kind stand beside these."""

    model_config = ConfigDict(extra="allow")

    kind: Literal[*KINDS] = Field(  # type: ignore[valid-type]
        description="What is changed."
    )
    where: Name = Field(
        description='An element such as "line.l5", a bus, or PV by name or pattern.'
    )
    cost: float | None = Field(
        None, ge=0, description="Its price; by default that of the catalogue."
    )
    year: int = Field(
        0, ge=0, description="The year in which it is bought. Any year after 0 needs `[growth]`."
    )
