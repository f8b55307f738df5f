"""From the ways of writing a profile to a series."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, Problems
from cosim.model.series import Series
from cosim.model.settings import validate
from cosim.readers.table import read_profile
from cosim.readers.text import read_bytes
from cosim.readers.weather import read_weather_pv
from cosim.scenario.bundled import bundled_profile, bundled_profiles
from cosim.scenario.document import absolute
from cosim.scenario.schema import ProfileTable

BUILTIN = "builtin:"


@dataclass
class ProfileReader:
    folder: Path
    problems: Problems
    warnings: list[str] = field(default_factory=list)
    hashes: dict[str, str] = field(default_factory=dict)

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
                series = self._read_file(file, table)
            elif table.values:
                series = Series.of_day(table.values)
            else:
                series = bundled_profile(table.builtin or "")
            return _scaled(series, table)
        return None

    def _read_file(self, file: Path, table: ProfileTable) -> Series:
        self.hashes[file.as_posix()] = hashlib.sha256(read_bytes(file)).hexdigest()
        if table.weather:
            return read_weather_pv(file, table.array)
        series, warnings = read_profile(file, table)
        self.warnings += warnings
        return series


def _as_table(written: Any) -> Any:
    if isinstance(written, str):
        if written.startswith(BUILTIN):
            return {"builtin": written.removeprefix(BUILTIN)}
        return {"file": written}
    if isinstance(written, int | float) and not isinstance(written, bool):
        return {"values": [written]}
    return {"values": written} if isinstance(written, list) else written


def _scaled(series: Series, table: ProfileTable) -> Series:
    scale = table.scale
    if table.normalize:
        peak = float(np.nanmax(np.abs(series.values)))
        if not peak:
            raise InputError(Problem("a profile of zeros can't be normalised", "Check the column."))
        scale /= peak
    return series if scale == 1 else replace(series, values=series.values * scale)


def stand_in(name: str, warn: Callable[[str], None]) -> Series | None:
    """The bundled profile that a "builtin:" name, or a default name left undefined, stands for."""
    if name.startswith(BUILTIN):
        return bundled_profile(name.removeprefix(BUILTIN))
    if name not in ("pv", "wind", "price", "wholesale", "fee", "co2"):
        return None
    about = bundled_profiles()[name].rstrip(".")
    warn(f'The scenario has no profile "{name}", so "{BUILTIN}{name}" stands in ({about}).')
    return bundled_profile(name)
