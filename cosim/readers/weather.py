"""PV output from a weather file, TMY3 or EPW, through pvlib."""

from __future__ import annotations

import datetime as dt
import io
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats
from cosim.model.series import Series
from cosim.model.settings import Options
from cosim.readers.text import read_text

# The formats mark a missing value with -9900, 99.9, 999 or 9999, which these ranges leave out.
_COLUMNS = {
    "ghi": ("global irradiance", 0, 2000),
    "dni": ("direct irradiance", 0, 2000),
    "dhi": ("diffuse irradiance", 0, 2000),
    "temp_air": ("air temperature", -90, 70),
    "wind_speed": ("wind speed", 0, 90),
}
_SITE = {"latitude": (-90, 90), "longitude": (-180, 180), "TZ": (-12, 14), "altitude": (-500, 9000)}
_YEAR_BY_HOURS = {8760: 2015, 8784: 2016}
_AS_PUBLISHED = "Use a TMY3 .csv or an EnergyPlus .epw file as it was published."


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


@dataclass(frozen=True)
class _Weather:
    site: dict[str, float]
    start: dt.date
    hourly: dict[str, Floats]


def read_weather_pv(path: Path, options: WeatherOptions) -> Series:
    """A typical year of hourly PV output per kW, in the file's local standard time."""
    text = read_text(path).lstrip()
    try:
        import pvlib
    except ImportError:
        fix = 'Install the "weather" extra of opendss-cosim, or run: pip install pvlib'
        raise InputError(Problem("reading a weather file needs pvlib", fix, str(path))) from None
    weather = _parse(pvlib, text, str(path))
    return Series(_output(pvlib, weather, options).reshape(-1, 24), weather.start, any_year=True)


def _parse(pvlib: Any, text: str, file: str) -> _Weather:
    import pandas as pd

    is_epw = text[:8].upper() == "LOCATION"
    if not is_epw and "Date (MM/DD/YYYY)" not in text[:1000]:
        raise InputError(Problem("this is neither a TMY3 nor an EPW file", _AS_PUBLISHED, file))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            read = pvlib.iotools.read_epw if is_epw else pvlib.iotools.read_tmy3
            table, header = read(io.StringIO(text))
        # pvlib labels one format by the start of the hour and the other by its end, and moves
        # 29 February. The files' own columns agree: hours 1 to 24, each named by its end.
        if is_epw:
            stamps = table[["month", "day", "hour"]].to_numpy(dtype=int)
        else:
            written = zip(table["Date (MM/DD/YYYY)"], table["Time (HH:MM)"], strict=True)
            stamps = np.array([[*d.split("/")[:2], t.split(":")[0]] for d, t in written], dtype=int)
        site = {key: float(header[key]) for key in _SITE}
        hourly = {
            key: pd.to_numeric(table[key], errors="coerce").to_numpy(dtype=float)
            for key in _COLUMNS
        }
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:120]
        message = f"the {'EPW' if is_epw else 'TMY3'} file can't be read ({cause})"
        raise InputError(Problem(message, _AS_PUBLISHED, file)) from None

    for key, (low, high) in _SITE.items():
        if not low <= site[key] <= high:
            message = f"the site's {key} is {site[key]:g}"
            raise InputError(Problem(message, f"Give {low} to {high}.", file, "line 1"))
    if len(stamps) not in _YEAR_BY_HOURS:
        message = f"the file has {len(stamps):,} rows, not the 8,760 or 8,784 hours of a year"
        raise InputError(Problem(message, "Use a whole year of hourly values.", file))
    start = dt.date(_YEAR_BY_HOURS[len(stamps)], 1, 1)
    first_line = 9 if is_epw else 3
    hours = pd.date_range(start, periods=len(stamps), freq="h")
    wrong = (stamps != np.column_stack([hours.month, hours.day, hours.hour + 1])).any(axis=1)
    # Some publishers write the end of a day as 00:00 of the next.
    ends = hours + pd.Timedelta(hours=1)
    wrong &= (stamps != np.column_stack([ends.month, ends.day, ends.hour])).any(axis=1)
    if wrong.any():
        row = int(wrong.argmax())
        message = f"expected the hour that ends at {row % 24 + 1}:00 on {hours[row]:%d %B}"
        fix = "List every hour in order, from 1 January."
        raise InputError(Problem(message, fix, file, f"line {first_line + row}"))
    problems = []
    for key, (label, low, high) in _COLUMNS.items():
        bad = np.flatnonzero(~((hourly[key] >= low) & (hourly[key] <= high)))
        if len(bad):
            message = f"the {label} is missing or impossible in {len(bad):,} of the hours"
            fix = f"Fill in values from {low} to {high}, starting at this line."
            problems.append(Problem(message, fix, file, f"line {first_line + bad[0]}"))
    if problems:
        raise InputError(*problems)
    return _Weather(site, start, hourly)


def _output(pvlib: Any, weather: _Weather, options: WeatherOptions) -> Floats:
    """Hay and Davies' sky, reflection off the glass, Faiman's cell temperature, PVWatts' power."""
    import pandas as pd

    site, hourly = weather.site, weather.hourly
    tilt = abs(site["latitude"]) if options.tilt_deg is None else options.tilt_deg
    equator = 180.0 if site["latitude"] >= 0 else 0.0
    azimuth = equator if options.azimuth_deg is None else options.azimuth_deg
    # Each value is a mean over its hour, so the sun is taken at the middle of the hour.
    middles = pd.date_range(weather.start, periods=len(hourly["ghi"]), freq="h", tz="UTC")
    middles += pd.Timedelta(hours=0.5 - site["TZ"])
    sun = pvlib.solarposition.get_solarposition(
        middles, site["latitude"], site["longitude"], site["altitude"]
    )
    angles = (tilt, azimuth, sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy())
    plane = pvlib.irradiance.get_total_irradiance(
        *angles,
        dni=np.where(angles[2] < 88, hourly["dni"], 0),  # the sky model diverges at the horizon
        ghi=hourly["ghi"],
        dhi=hourly["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(middles.day_of_year.to_numpy()),
        albedo=options.albedo,
        model="haydavies",
    )
    passed = pvlib.iam.physical(pvlib.irradiance.aoi(*angles))
    cell_c = pvlib.temperature.faiman(plane["poa_global"], hourly["temp_air"], hourly["wind_speed"])
    dc = pvlib.pvsystem.pvwatts_dc(
        plane["poa_direct"] * passed + plane["poa_diffuse"],
        cell_c,
        options.dc_ac_ratio,
        options.temperature_coefficient_per_k,
    )
    ac = dc * (1 - options.losses) * options.inverter_efficiency
    return np.asarray(np.clip(ac, 0, 1), dtype=np.float64)
