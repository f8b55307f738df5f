"""From the ways of writing a profile to a series of prices per kWh or of multipliers."""

from __future__ import annotations

import datetime as dt
import hashlib
import re
from collections.abc import Callable, Container, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from cosim.errors import Problems
from cosim.model.plan import GENERATOR_KINDS
from cosim.model.series import Series, Source
from cosim.model.settings import validate
from cosim.readers.table import Reading, enough_memory, read_listed, read_stamped, read_table
from cosim.readers.text import read_bytes
from cosim.readers.weather import read_weather
from cosim.scenario.bundled import bundled_profile, bundled_profiles
from cosim.scenario.conversion import POWER, Conversion, Converted, convert
from cosim.scenario.document import absolute
from cosim.scenario.plausibility import plausibility_warnings
from cosim.scenario.schema import ProfileTable, ScaledTable
from cosim.scenario.tariff import PRICES

BUILTIN = "builtin:"
_MAY_STAND_IN = (*GENERATOR_KINDS, "price", "wholesale", "fee", "co2")
_QUOTED_NUMBER = re.compile(r"\s*[-+]?(?:\d+\.?\d*|\.\d+)\s*")
_INLINE_NAME = "the series"
# The kinds of unit that a profile of each name can have.
_UNIT_KINDS = {
    **dict.fromkeys((*PRICES, "wholesale", "fee"), ("price",)),
    **dict.fromkeys(("load", *GENERATOR_KINDS), POWER),
    "co2": ("emissions",),
}
_OF_OTHER_NAMES = ("price", "emissions", *POWER)
Kept = TypeVar("Kept")


@dataclass
class ProfileReader:
    folder: Path
    problems: Problems
    cache: dict[Hashable, Any] = field(default_factory=dict)
    """What was read already, for this scenario or another variant of it."""
    warnings: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)
    day_series: list[tuple[str, Series]] = field(default_factory=list)
    """What was read outside `[profiles]`, by its key."""
    conversions: dict[Series, Conversion] = field(default_factory=dict)

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        if key not in self.cache:
            self.cache[key] = make()
        return cast(Kept, self.cache[key])

    def read(self, holder: dict[str, Any], name: str, key: str) -> Series | None:
        """The series of `holder[name]`, whose path is made absolute; None if it is faulty."""
        how = partial(
            convert, kinds=_UNIT_KINDS.get(name, _OF_OTHER_NAMES), of_plant=name != "load"
        )
        if series := self._converted(holder, name, key, f'The profile "{name}"', how):
            own = self.conversions[series]
            self.warnings += plausibility_warnings(
                series, name, scale=own.table.scale, unit_known=bool(own.applied)
            )
        return series

    def read_measured(
        self,
        holder: dict[str, Any],
        name: str,
        key: str,
        kinds: Container[str],
        beside: ScaledTable | None = None,
    ) -> Converted | None:
        """As `read`, for what is wanted in kW or kvar. It leaves out what `beside` does."""
        how = partial(convert, kinds=kinds, is_measured=True)
        if not (series := self._converted(holder, name, key, key, how, beside)):
            return None
        conversion = self.conversions[series]
        conversion.is_multiplier |= series.source.name.startswith(BUILTIN)
        return Converted(series, conversion)

    def _converted(
        self,
        holder: dict[str, Any],
        name: str,
        key: str,
        said: str,
        how: Callable[[Reading, ProfileTable], Conversion],
        beside: ScaledTable | None = None,
    ) -> Series | None:
        known = len(self.problems.found)
        table = validate(ProfileTable, _as_table(holder[name]), key, self.problems)
        if table is None or len(self.problems.found) > known:
            return None
        if beside and beside.leave_out and (table.file or table.series):
            shared = {
                "leave_out": table.leave_out + beside.leave_out,
                "fill": table.fill or beside.fill,
            }
            table = table.model_copy(update=shared)
        with self.problems.at(key):
            if path := table.file or table.weather:
                file = absolute(path, self.folder)
                source = "file" if table.file else "weather"
                holder[name] = _as_table(holder[name]) | {source: file.as_posix()}
                asked = file, table.model_dump_json(exclude={source})
                self.hashes[file.as_posix()], reading = self.kept(
                    asked, partial(_read, file, table)
                )
            elif table.series:
                reading = _read_inline(table)
            elif table.values:
                reading = Reading(Series.of_day(table.values), [])
            else:
                reading = Reading(_bundled(table.builtin or ""), [])
            conversion = how(reading, table)
            self.conversions[series := conversion.of(reading.series)] = conversion
            self.warnings += [*reading.warnings, *(f"{said} {one}" for one in conversion.remarks)]
            if not key.startswith("profiles."):
                self.day_series.append((key, series))
            return series
        return None


def _read(file: Path, table: ProfileTable) -> tuple[str, Reading]:
    """The file's SHA-256, and its series."""
    with enough_memory(str(file)):
        digest = hashlib.sha256(read_bytes(file)).hexdigest()
        if table.weather:
            return digest, read_weather(file, table.array, table.timezone)
        return digest, read_table(file, table)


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
