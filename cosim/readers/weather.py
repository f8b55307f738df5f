"""PV output from a year of TMY3, EPW, PVGIS or NSRDB weather, through pvlib."""

from __future__ import annotations

import datetime as dt
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats, Ints
from cosim.model.series import MINUTES_PER_DAY, Series, Source
from cosim.model.settings import Options
from cosim.readers.table import Reading, TableOptions, read_stamped
from cosim.readers.text import read_text

# A clock further than this from the sun's is UTC, not the site's standard time.
_WIDEST_ZONE_HOURS = 2.5
_DEGREES_PER_HOUR = 15
# The formats mark a missing value with -9900, 99.9, 999 or 9999, which these ranges leave out.
_COLUMNS = {
    "ghi": ("global irradiance", 0, 2000),
    "dni": ("direct irradiance", 0, 2000),
    "dhi": ("diffuse irradiance", 0, 2000),
    "temp_air": ("air temperature", -90, 70),
    "wind_speed": ("wind speed", 0, 90),
}
_SITE = {"latitude": (-90, 90), "longitude": (-180, 180), "TZ": (-12, 14), "altitude": (-500, 9000)}
_YEAR_BY_DAYS = {365: 2015, 366: 2016}
_STEPS_A_DAY = (24, 48, 96, 144, 288)
_AS_PUBLISHED = "Use a TMY3, EPW, NSRDB or PVGIS typical-year file as it was published."


class WeatherOptions(Options):
    """A fixed PV array. The losses and the inverter's efficiency default to those of PVWatts."""

    tilt_deg: float | None = Field(
        default=None,
        ge=0,
        le=90,
        description="The array's angle from the horizontal; the site's latitude if left out.",
    )
    azimuth_deg: float | None = Field(
        default=None,
        ge=0,
        le=360,
        description="Where the array faces, clockwise from north, so that 180 is south; the "
        "equator if left out.",
    )
    losses: float = Field(
        default=0.14,
        ge=0,
        lt=1,
        description="The share lost to soiling, shade, mismatch and wiring.",
    )
    inverter_efficiency: float = Field(
        default=0.96, gt=0, le=1, description="The inverter's output over its input."
    )
    dc_ac_ratio: float = Field(
        default=1.0,
        gt=0,
        le=3,
        description="The array's peak power over the unit's kW, at which the inverter clips.",
    )
    temperature_coefficient_per_k: float = Field(
        default=-0.0037,
        ge=-0.02,
        le=0,
        description="The relative change in power for each kelvin of cell temperature above 25 °C.",
    )
    albedo: float = Field(
        default=0.2, ge=0, le=1, description="The share of light that the ground reflects."
    )


class _Unchecked(NamedTuple):
    table: Any
    site: dict[str, Any]
    """With "TZ", the hours by which the file's times are ahead of UTC."""
    stamps: Ints
    """The month, the day and the minute of the day at which each row's interval starts."""
    first_line: int
    sun_minutes: float = 30
    """How far into its interval a value holds. A mean over an hour is taken at the middle."""
    local_hours: float | None = None
    """The site's standard time, where the file keeps another."""
    located: bool = True


@dataclass(frozen=True)
class _Weather:
    kind: str
    site: dict[str, float]
    start: dt.date
    per_day: int
    sun_minutes: float
    local_hours: float | None
    located: bool
    """If not, the longitude counts from the meridian of the file's clock."""
    values: dict[str, Floats]


def read_weather(path: Path, options: WeatherOptions, timezone: str | None) -> Reading:
    """A typical year of PV output per kW, on the clock of `timezone` or else in standard time."""
    text = read_text(path).lstrip()
    try:
        import pvlib
    except ImportError:
        fix = 'Install the "weather" extra of opendss-cosim, or run: pip install pvlib'
        raise InputError(Problem("reading a weather file needs pvlib", fix, str(path))) from None
    weather = _parse_weather(pvlib, text, str(path))
    output, notes = _pv_per_kw(pvlib, weather, options), []
    file_hours, local_hours = _zones(weather, timezone)
    if not weather.located:
        notes.append(
            f"{path}: the file doesn't give its site, so the latitude "
            f"({weather.site['latitude']:.1f}°) and solar time are taken from its zenith angles."
        )
    if timezone:
        step = np.timedelta64(MINUTES_PER_DAY // weather.per_day, "m")
        moments = np.datetime64(weather.start) + np.arange(len(output)) * step
        offsets = np.full(len(output), round(file_hours * 3600))
        how = TableOptions(timezone=timezone, any_year=True, stamps="start")
        series, clock = read_stamped(str(path), moments, output, how, offsets).series, timezone
    else:
        output = np.roll(output, round((local_hours - file_hours) * weather.per_day / 24))
        series = Series(output.reshape(-1, weather.per_day), weather.start, any_year=True)
        clock = f"standard time (UTC{local_hours:+g})" if weather.located else "standard time"
        if local_hours != file_hours:
            notes.append(
                f"{path}: the times are in UTC and are moved to UTC{local_hours:+g}, without "
                "summer time. Set timezone to follow the feeder's clock."
            )
    source = Source(path.name, f"{weather.kind} weather", "output per kW", clock)
    return Reading(replace(series, source=source), notes)


def _zones(weather: _Weather, timezone: str | None) -> tuple[float, float]:
    """Hours ahead of UTC of the file's clock, and of the site's standard time."""
    if weather.located:
        own = weather.site["TZ"]
        return own, own if weather.local_hours is None else weather.local_hours
    ahead = weather.site["longitude"] / _DEGREES_PER_HOUR
    if abs(ahead) > _WIDEST_ZONE_HOURS:
        return 0, round(ahead)
    winter = dt.datetime(weather.start.year, 1, 1, tzinfo=ZoneInfo(timezone or "UTC"))
    hours = (
        (winter.utcoffset() or dt.timedelta()) - (winter.dst() or dt.timedelta())
    ).total_seconds() / 3600
    return hours, hours


def _pv_per_kw(pvlib: Any, weather: _Weather, options: WeatherOptions) -> Floats:
    """Hay and Davies' sky, reflection off the glass, Faiman's cell temperature, PVWatts' power."""
    import pandas as pd

    site, values = weather.site, weather.values
    tilt = abs(site["latitude"]) if options.tilt_deg is None else options.tilt_deg
    equator = 180.0 if site["latitude"] >= 0 else 0.0
    azimuth = equator if options.azimuth_deg is None else options.azimuth_deg
    step = f"{MINUTES_PER_DAY // weather.per_day}min"
    moments = pd.date_range(weather.start, periods=len(values["ghi"]), freq=step, tz="UTC")
    moments += pd.Timedelta(minutes=weather.sun_minutes - 60 * site["TZ"])
    sun = pvlib.solarposition.get_solarposition(
        moments, site["latitude"], site["longitude"], site["altitude"]
    )
    angles = (tilt, azimuth, sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy())
    plane = pvlib.irradiance.get_total_irradiance(
        *angles,
        dni=np.where(angles[2] < 88, values["dni"], 0),  # the sky model diverges at the horizon
        ghi=values["ghi"],
        dhi=values["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(moments.day_of_year.to_numpy()),
        albedo=options.albedo,
        model="haydavies",
    )
    passed = pvlib.iam.physical(pvlib.irradiance.aoi(*angles))
    cell_c = pvlib.temperature.faiman(plane["poa_global"], values["temp_air"], values["wind_speed"])
    dc = pvlib.pvsystem.pvwatts_dc(
        plane["poa_direct"] * passed + plane["poa_diffuse"],
        cell_c,
        options.dc_ac_ratio,
        options.temperature_coefficient_per_k,
    )
    ac = dc * (1 - options.losses) * options.inverter_efficiency
    return np.asarray(np.clip(ac, 0, 1), dtype=np.float64)


def _parse_weather(pvlib: Any, text: str, file: str) -> _Weather:
    import pandas as pd

    kind, read = _format(text, file)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            parsed = read(pvlib, text)
        site = {key: float(parsed.site[key]) for key in _SITE}
        if lacking := [label for key, (label, *_) in _COLUMNS.items() if key not in parsed.table]:
            message = f"the {kind} file has no column of {' or '.join(lacking)}"
            raise InputError(Problem(message, "Download it again with that column.", file))
        values = {
            key: pd.to_numeric(parsed.table[key], errors="coerce").to_numpy(dtype=float)
            for key in _COLUMNS
        }
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:120]
        message = f"the {kind} file can't be read ({cause})"
        raise InputError(Problem(message, _AS_PUBLISHED, file)) from None
    for key, (low, high) in _SITE.items():
        if not low <= site[key] <= high:
            message = f"the site's {key} is {site[key]:g}"
            raise InputError(Problem(message, f"Give {low} to {high}.", file, "line 1"))
    start, per_day = _check_year(parsed, file)
    problems = []
    for key, (label, low, high) in _COLUMNS.items():
        bad = np.flatnonzero(~((values[key] >= low) & (values[key] <= high)))
        if len(bad):
            message = f"the {label} is missing or impossible in {len(bad):,} of the rows"
            fix = f"Fill in values from {low} to {high}, starting at this line."
            problems.append(Problem(message, fix, file, f"line {parsed.first_line + bad[0]}"))
    if problems:
        raise InputError(*problems)
    return _Weather(
        kind, site, start, per_day, parsed.sun_minutes, parsed.local_hours, parsed.located, values
    )


def _format(text: str, file: str) -> tuple[str, Callable[[Any, str], _Unchecked]]:
    head = text[:4000]
    if head[:8].upper() == "LOCATION":
        return "EPW", _epw
    if "Date (MM/DD/YYYY)" in head:
        return "TMY3", _tmy3
    if "Year,Month,Day,Hour,Minute" in head:
        return "NSRDB", _nsrdb if "Latitude" in head.partition("\n")[0] else _nsrdb_without_site
    if head.startswith("Latitude") and "time(UTC)" in head:
        return "PVGIS", _pvgis
    if head.startswith("Latitude") and "\ntime,P," in head:
        message = "this PVGIS file holds a plant's output, not weather"
        fix = 'Name it as file, with column = "P" and the timezone of the feeder.'
    else:
        message = "this is neither a TMY3 nor an EPW, NSRDB or PVGIS typical-year file"
        fix = f"{_AS_PUBLISHED} A table of PV output is named as file."
    raise InputError(Problem(message, fix, file))


def _epw(pvlib: Any, text: str) -> _Unchecked:
    table, header = pvlib.iotools.read_epw(io.StringIO(text))
    return _Unchecked(table, header, _hour_ending(table[["month", "day", "hour"]]), 9)


def _tmy3(pvlib: Any, text: str) -> _Unchecked:
    # SolarAnywhere closes one column's unit twice, and pvlib knows a column by its exact name.
    table, header = pvlib.iotools.read_tmy3(io.StringIO(text.replace("^2)),", "^2),")))
    written = zip(table["Date (MM/DD/YYYY)"], table["Time (HH:MM)"], strict=True)
    stamps = [[*date.split("/")[:2], time.split(":")[0]] for date, time in written]
    return _Unchecked(table, header, _hour_ending(stamps), 3)


def _hour_ending(stamps: Any) -> Ints:
    """From the files' own columns, since pvlib's index differs by format and moves 29 February."""
    month, day, hour = np.array(stamps, dtype=np.int64).T
    return np.column_stack([month, day, (hour - 1) * 60])


def _pvgis(pvlib: Any, text: str) -> _Unchecked:
    table, *_, about = pvlib.iotools.read_pvgis_tmy(io.BytesIO(text.encode()), pvgis_format="csv")
    inputs, times = about["inputs"], table.index
    return _Unchecked(
        table,
        inputs | {"altitude": inputs["elevation"], "TZ": 0},
        np.column_stack([times.month, times.day, times.hour * 60]),
        text[: text.index("time(UTC)")].count("\n") + 2,
        sun_minutes=60 * inputs.get("irradiance time offset", 0),
        local_hours=round(inputs["longitude"] / _DEGREES_PER_HOUR),
    )


def _nsrdb(pvlib: Any, text: str) -> _Unchecked:
    table, header = pvlib.iotools.read_nsrdb_psm4(io.StringIO(text))
    zone, local = header["Time Zone"], header["Local Time Zone"]
    stamps, sun_minutes = _instants(table)
    local_hours = None if local == zone else local
    return _Unchecked(table, header | {"TZ": zone}, stamps, 4, sun_minutes, local_hours)


def _nsrdb_without_site(pvlib: Any, text: str) -> _Unchecked:
    """A table saved without the two lines above it. The sun's path tells where it is from."""
    import pandas as pd

    table = pd.read_csv(io.StringIO(text))
    if "Solar Zenith Angle" not in table:
        raise ValueError("the two lines that give its site are missing")
    times = pd.DatetimeIndex(pd.to_datetime(table[["Year", "Month", "Day", "Hour", "Minute"]]))
    days, solar = times.day_of_year.to_numpy(), pvlib.solarposition
    declination = solar.declination_spencer71(days)
    minutes = (times.hour * 60 + times.minute).to_numpy() + solar.equation_of_time_spencer71(days)
    angle = 2 * np.pi * (minutes / MINUTES_PER_DAY - 0.5)
    # cos z = sin φ sin δ + cos φ cos δ cos(ω + λ), which is linear in three unknowns.
    across = np.cos(declination)
    terms = np.column_stack([np.sin(declination), across * np.cos(angle), -across * np.sin(angle)])
    north, x, y = np.linalg.lstsq(terms, np.cos(np.radians(table["Solar Zenith Angle"])))[0]
    latitude, longitude = np.degrees([np.arctan2(north, np.hypot(x, y)), np.arctan2(y, x)])
    site = {"latitude": latitude, "longitude": longitude, "altitude": 0, "TZ": 0}
    table = table.rename(columns=pvlib.iotools.psm4.VARIABLE_MAP)
    stamps, sun_minutes = _instants(table)
    return _Unchecked(table, site, stamps, 2, sun_minutes, located=False)


def _instants(table: Any) -> tuple[Ints, float]:
    """NSRDB's values hold at their stamps, which for hourly ones are at half past."""
    into = int(table["Minute"].iloc[0])
    minutes = table["Hour"] * 60 + table["Minute"] - into
    return np.column_stack([table["Month"], table["Day"], minutes]), into


def _check_year(parsed: _Unchecked, file: str) -> tuple[dt.date, int]:
    """The first day and the rows in each, if the rows go through a whole year in order."""
    import pandas as pd

    count = len(parsed.stamps)
    sizes = {days * n: (year, n) for days, year in _YEAR_BY_DAYS.items() for n in _STEPS_A_DAY}
    if count not in sizes:
        message = f"the file has {count:,} rows, not the 8,760 or 8,784 hours of a year"
        raise InputError(Problem(message, "Use one whole year.", file))
    start, step = dt.date(sizes[count][0], 1, 1), MINUTES_PER_DAY // sizes[count][1]
    starts = pd.date_range(start, periods=count, freq=f"{step}min")
    wrong = np.ones(count, dtype=bool)
    # Some publishers write the end of a day as 00:00 of the next.
    for shift in (0, step):
        times = starts + pd.Timedelta(minutes=shift)
        expected = np.column_stack([times.month, times.day, times.hour * 60 + times.minute - shift])
        wrong &= (parsed.stamps != expected).any(axis=1)
    if wrong.any():
        row = int(wrong.argmax())
        hour, minute = divmod((row * step) % MINUTES_PER_DAY + step, 60)
        message = f"expected the interval that ends at {hour}:{minute:02} on {starts[row]:%d %B}"
        fix = "List every interval in order, from 1 January."
        raise InputError(Problem(message, fix, file, f"line {parsed.first_line + row}"))
    return start, sizes[count][1]
