"""From the ways of writing a profile to a series of prices per kWh or of multipliers."""

from __future__ import annotations

import datetime as dt
import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, Problems
from cosim.model.plan import GENERATOR_KINDS
from cosim.model.series import Series, Source
from cosim.model.settings import validate
from cosim.readers.table import Reading, enough_memory, read_listed, read_stamped, read_table
from cosim.readers.table.units import Unit, parse_unit
from cosim.readers.text import read_bytes
from cosim.readers.weather import read_weather
from cosim.scenario.bundled import bundled_profile, bundled_profiles
from cosim.scenario.document import absolute
from cosim.scenario.plausibility import LARGEST_PLAUSIBLE_MULTIPLIER, plausibility_warnings
from cosim.scenario.schema import ProfileTable
from cosim.scenario.tariff import PRICES

BUILTIN = "builtin:"
_MAY_STAND_IN = (*GENERATOR_KINDS, "price", "wholesale", "fee", "co2")
_QUOTED_NUMBER = re.compile(r"\s*[-+]?(?:\d+\.?\d*|\.\d+)\s*")
_INLINE_NAME = "the series"
_POWER = ("power", "energy", "share", "irradiance")
# The kinds of unit that a profile of each name can have. Other names may have any.
_UNIT_KINDS = {
    **dict.fromkeys((*PRICES, "wholesale", "fee"), ("price",)),
    **dict.fromkeys(("load", *GENERATOR_KINDS), _POWER),
    "co2": ("emissions",),
}
_OWN_UNITS = {
    "price": "a price per kWh",
    "emissions": "kg per kWh",
    "power": "kW",
    "energy": "kW",
    "share": "a multiplier",
    "irradiance": "kW/m²",
}


@dataclass
class ProfileReader:
    folder: Path
    problems: Problems
    warnings: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)
    day_series: list[tuple[str, Series]] = field(default_factory=list)
    """What was read outside `[profiles]`, by its key."""

    def read(self, holder: dict[str, Any], name: str, key: str) -> Series | None:
        """The series of `holder[name]`, whose path is made absolute; None if it is faulty."""
        known = len(self.problems.found)
        table = validate(ProfileTable, _as_table(holder[name]), key, self.problems)
        if table is None or len(self.problems.found) > known:
            return None
        with self.problems.at(key):
            if path := table.file or table.weather:
                file = absolute(path, self.folder)
                source = "file" if table.file else "weather"
                holder[name] = _as_table(holder[name]) | {source: file.as_posix()}
                reading = self._read_file(file, table)
            elif table.series:
                reading = _read_inline(table)
            elif table.values:
                reading = Reading(Series.of_day(table.values), [])
            else:
                reading = Reading(_bundled(table.builtin or ""), [])
            series, warnings = _in_own_units(reading, table, name)
            self.warnings += reading.warnings + warnings
            if not key.startswith("profiles."):
                self.day_series.append((key, series))
            return series
        return None

    def _read_file(self, file: Path, table: ProfileTable) -> Reading:
        with enough_memory(str(file)):
            self.hashes[file.as_posix()] = hashlib.sha256(read_bytes(file)).hexdigest()
            if table.weather:
                return read_weather(file, table.array, table.timezone)
            return read_table(file, table)


def _as_table(written: Any) -> Any:
    if isinstance(written, str):
        if written.startswith(BUILTIN):
            return {"builtin": written.removeprefix(BUILTIN)}
        return (
            {"values": [float(written)]} if _QUOTED_NUMBER.fullmatch(written) else {"file": written}
        )
    if isinstance(written, int | float) and not isinstance(written, bool):
        return {"values": [written]}
    return {"values": written} if isinstance(written, list) else written


def stand_in(name: str, warn: Callable[[str], None]) -> Series | None:
    """The bundled profile that a "builtin:" name, or a default name left undefined, stands for."""
    if name.startswith(BUILTIN):
        return _bundled(name.removeprefix(BUILTIN))
    if name not in _MAY_STAND_IN or name not in bundled_profiles():
        return None
    about = bundled_profiles()[name].rstrip(".")
    warn(f'The scenario has no profile "{name}", so "{BUILTIN}{name}" stands in ({about}).')
    return _bundled(name)


def _bundled(name: str) -> Series:
    return replace(bundled_profile(name), source=Source(f"{BUILTIN}{name}"))


def _read_inline(table: ProfileTable) -> Reading:
    """Read `series` as the column of a file would be, with its `start` or its `times`."""
    values, times = table.series or (), table.times
    if table.start and table.step_minutes:
        step = dt.timedelta(minutes=table.step_minutes)
        times = tuple(table.start + number * step for number in range(len(values)))
    if not times:
        return read_listed(_INLINE_NAME, values, table)
    moments = np.array([time.replace(tzinfo=None) for time in times], dtype="datetime64[s]")
    offsets = [o.total_seconds() for time in times if (o := time.utcoffset()) is not None]
    options = table.model_copy(update={"step_minutes": None})
    return read_stamped(_INLINE_NAME, moments, values, options, offsets or None)


@dataclass
class _Conversion:
    """The factor so far, the steps that led to it, and what the user must be told."""

    profile: str
    factor: float = 1.0
    steps: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def apply(self, factor: float, step: str, *, tell: bool = False) -> None:
        self.factor *= factor
        self.steps.append(step)
        if tell:
            self.warn(f"is {step}.")

    def warn(self, predicate: str) -> None:
        self.warnings.append(f'The profile "{self.profile}" {predicate}')


def _in_own_units(reading: Reading, table: ProfileTable, name: str) -> tuple[Series, list[str]]:
    """The series after its unit, rating, `normalize` and `scale`, and what is to be said of it.

    `scale` is the user's own conversion, so with it the file's unit and size are left alone. A
    scale of -1 only turns the sign.
    """
    series, conversion = reading.series, _Conversion(name)
    peak = float(np.nanmax(np.abs(series.values)))
    scaled = "scale" in table.model_fields_set and table.scale != -1
    given = parse_unit(table.unit or "")
    if given and not _suits(given, name):
        raise InputError(Problem(f'"{name}" can\'t be in {given.text}', "Correct it.", key="unit"))
    known = given or (reading.unit if reading.unit and _suits(reading.unit, name) else None)
    unit = given if scaled else known
    of_plant = known is not None and known.kind in ("power", "energy") and name != "load"
    size_kw = reading.size_kw if of_plant and not table.rated_kw else None
    if table.normalize and (scaled or not size_kw):
        if not peak:
            raise InputError(Problem("a profile of zeros can't be normalised", "Check the column."))
        conversion.apply(1 / peak, f"divided by its peak of {peak:,.6g}")
    else:
        if unit:
            hours = reading.interval_hours or 24 / series.values.shape[1]
            certain = bool(given or table.rated_kw or size_kw)
            _convert(conversion, unit, hours, peak, certain=certain, tell=not given)
        if table.rated_kw:
            conversion.apply(
                1 / table.rated_kw, f"divided by a rating of {table.rated_kw:,.10g} kW"
            )
        elif size_kw:
            _per_kw_installed(conversion, size_kw, table, unit is not None)
    if table.scale != 1:
        conversion.apply(table.scale, f"multiplied by {table.scale:g}")
    written = [known.text] if known and known.text not in "".join(conversion.steps[:1]) else []
    series = replace(
        series,
        values=series.values if conversion.factor == 1 else series.values * conversion.factor,
        source=series.source._replace(
            unit=", ".join(written + conversion.steps) or series.source.unit
        ),
    )
    implausible = plausibility_warnings(series, name, scale=table.scale, unit_known=bool(unit))
    return series, [*conversion.warnings, *implausible]


def _suits(unit: Unit, name: str) -> bool:
    return unit.kind in _UNIT_KINDS.get(name, (unit.kind,))


def _convert(
    conversion: _Conversion, unit: Unit, hours: float, peak: float, *, certain: bool, tell: bool
) -> None:
    per_hour = 1 / hours if unit.per_interval else 1
    prefix, own = unit.factor, _OWN_UNITS[unit.kind]
    # A plant of 1 MW in MW, or fractions under a header of %, are multipliers already.
    small = 0 < peak * per_hour <= LARGEST_PLAUSIBLE_MULTIPLIER
    if unit.kind in _POWER and prefix != 1 and small and not certain:
        prefix, own = 1, "a mean over the hour"
        conversion.warn(
            f"is headed {unit.text} but never passes {LARGEST_PLAUSIBLE_MULTIPLIER:g}, "
            f'so it is used as it stands. To convert it, set unit = "{unit.text}".'
        )
    if prefix * per_hour != 1:
        over = f" in {hours * 60:g} min" if unit.per_interval else ""
        conversion.apply(prefix * per_hour, f"converted from {unit.text}{over} to {own}", tell=tell)
    if unit.kind == "irradiance":
        conversion.warn("is irradiance, so it lacks a plant's losses.")


def _per_kw_installed(
    conversion: _Conversion, size_kw: float, table: ProfileTable, in_kw: bool
) -> None:
    size = f"the plant's size of {size_kw:,.10g} kW, which the file gives"
    if in_kw:
        conversion.apply(1 / size_kw, f"divided by {size}", tell=size_kw != 1)
        if table.normalize:
            conversion.warn(
                "is not divided by its peak, which would overstate its output. Remove "
                "normalize, or add scale = 1 to divide by the peak all the same."
            )
    elif size_kw != 1:
        conversion.warn(
            f"has a scale, so it is not divided by {size}. Without scale it would be "
            "converted to output per kW."
        )
