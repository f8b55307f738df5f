"""The options that settle what a profile file leaves open."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from cosim.errors import suggest
from cosim.readers.table.units import parse_unit


class Stretch(BaseModel):
    """Readings to leave out, on the feeder's clock. A bare date stands for that day."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    start: dt.datetime | dt.date = Field(description="The first day, or the time it begins.")
    end: dt.datetime | dt.date | None = Field(
        None,
        description="The last day, or the time it ends. By default it is one day, or one reading.",
    )
    meter: str | int | None = Field(
        None, description="Under `[meters]`, the meter that it is of. By default it is of all."
    )

    @model_validator(mode="before")
    @classmethod
    def _of_a_date(cls, written: Any) -> Any:
        written = written if isinstance(written, dict | Stretch) else {"start": written}
        if not isinstance(written, dict):
            return written
        return written | {k: _moment(written[k]) for k in ("start", "end") if k in written}

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if any(getattr(moment, "tzinfo", None) for moment in (self.start, self.end)):
            raise ValueError("give the times on the feeder's clock, without an offset from UTC")
        if self.span[1] <= self.span[0]:
            raise ValueError("the stretch must end after it starts")
        return self

    @property
    def is_whole_days(self) -> bool:
        return not any(isinstance(moment, dt.datetime) for moment in (self.start, self.end))

    @property
    def span(self) -> tuple[dt.datetime, dt.datetime]:
        """Its first moment, and the first one after it."""
        start, end = self.start, self.end or self.start
        if not isinstance(start, dt.datetime):
            start = dt.datetime.combine(start, dt.time())
        if not isinstance(end, dt.datetime):
            return start, dt.datetime.combine(end, dt.time.max)
        return start, end if self.end else start + dt.timedelta(seconds=1)


def _moment(written: Any) -> Any:
    """A date in quotes stays a date."""
    if not isinstance(written, str):
        return written
    return (dt.datetime if ":" in written else dt.date).fromisoformat(written)


class TableOptions(BaseModel):
    """How to read a profile file. An option left out is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    column: str | int | None = Field(
        None,
        description="The column of values, by its header or its number counted from 1. "
        "Needed when several columns hold values.",
    )
    where: dict[str, str | int | float | list[str | int | float]] = Field(
        {},
        description="The rows to read from a file that holds several series, by the value in one "
        'or more columns: `{ node = "N1", component = "total" }`. A list takes the rows of '
        "each of its values.",
    )
    block: int | None = Field(
        None,
        ge=1,
        description="Which to read of several tables that stand one below the other, counted "
        "from 1.",
    )
    time_column: str | int | None = Field(
        None,
        description="The column of times, by its header or its number. By default a local time "
        "is taken before UTC, and the start of an interval before its end.",
    )
    sheet: str | int | None = Field(
        None,
        description="The sheet of a workbook, by name or its number counted from 1. "
        "Needed when several sheets hold numbers.",
    )
    stamps: Literal["start", "end"] | None = Field(
        None,
        description="Whether a time marks the start or the end of its interval. By default the "
        "start, unless the header says so or the times run from one step past midnight to 24:00.",
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="The order of day, month and year in dates such as 03/04/2024."
    )
    timezone: str | None = Field(
        None,
        description='The time zone of the feeder, such as "Europe/Berlin". Times in UTC or with an '
        "offset are converted to it; other times are taken to follow its clock changes.",
    )
    file_timezone: str | None = Field(
        None,
        description="The time zone of the file's times, such as \"UTC\", where the file doesn't "
        "say. They are converted to `timezone`.",
    )
    any_year: bool = Field(
        False,
        description="Match dates by month and day, so that files from different years go together.",
    )
    unit: str | None = Field(
        None,
        description='The unit of the values, such as "EUR/MWh", "ct/kWh", "W" or "kWh" (in each '
        "interval), where the file doesn't say. It is converted before `scale`.",
    )
    rated_kw: float | None = Field(
        None,
        gt=0,
        description="The power that counts as 1, such as the installed kW of a metered PV plant. "
        "By default the size that the file states.",
    )
    cumulative: bool = Field(
        False, description="The values are readings of a register: take their differences."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, for numbers such as 1,234 that read either way."
    )
    encoding: str | None = Field(
        None, description='The encoding of a text file with no byte-order mark, such as "cp1251".'
    )
    fill: Literal["linear", "previous", "zero"] | None = Field(
        None,
        description="Fill gaps of up to a day with a straight line, the previous value or zero. "
        "By default a gap is an error. The first two also turn uneven times into time-weighted "
        "means.",
    )
    duplicates: Literal["mean", "first", "last", "sum"] | None = Field(
        None,
        description="What to keep of rows with the same time. By default they are an error. "
        '"sum" adds up the meters of a long file.',
    )
    leave_out: tuple[Stretch, ...] = Field(
        (),
        description="Bad readings, such as `[2024-03-05, { start = 2024-07-01T10:00:00, end = "
        "2024-07-01T14:00:00 }]`. The days that they fall on are not used, unless they are given "
        "with times and `fill` bridges them.",
    )
    step_minutes: float | None = Field(
        None,
        ge=1 / 60,
        le=1440,
        description="The spacing of a list without times. By default the list is one day, or a "
        "year if it has a year's length (8760, 8784, 35040 ...).",
    )

    @field_validator(
        "column",
        "time_column",
        "sheet",
        "id_column",
        "kvar_column",
        mode="before",
        check_fields=False,
    )
    @classmethod
    def _name_or_number(cls, value: Any) -> Any:
        if value is None or isinstance(value, str) or (type(value) is int and value >= 1):
            return value
        raise ValueError("must be a name in quotes, or a whole number counted from 1")

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, text: str | None) -> str | None:
        if text is not None and parse_unit(text) is None:
            raise ValueError("it is not a unit of price, emissions, power or energy")
        return text

    @field_validator("timezone", "file_timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                zoneinfo.ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                hint = suggest(name, sorted(zoneinfo.available_timezones()), most=3)
                raise ValueError(f'"{name}" is not a time zone. {hint}') from None
        return name


class MeterOptions(TableOptions):
    """How to read a file of many meters."""

    id_column: str | int | None = Field(
        None,
        description="In a long file, the column that names the meters. By default it is the one "
        "that holds the names of the loads, or the meters of `mapping`.",
    )
    kvar_column: str | int | None = Field(
        None,
        description="In a long file, the column of kvar. By default it is found by its unit.",
    )
    scales: dict[str, float] | str = Field(
        {},
        description='A further factor for single meters, as in `{ "1001" = -1 }`; or the column of '
        "a long file that has each row's factor, such as the ratio of a current transformer.",
    )
