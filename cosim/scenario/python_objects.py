"""A scenario that is given as Python objects, turned into what a TOML file can hold."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cosim.errors import InputError, Problem, Problems
from cosim.model.arrays import Floats
from cosim.model.plan import GENERATOR_KINDS
from cosim.scenario.document import Data, plain

_TABLES_WITH_A_PROFILE = (*GENERATOR_KINDS, "pv_fleet", "load_groups", "load")
"""The tables whose `profile` may name one of `[profiles]`."""
_HOURS_PER_DAY = 24
_STORABLE = (str, int, float, dt.date, dt.time)
_TO_DATES = (
    "Give it a DatetimeIndex, with pandas.to_datetime, or drop it with .reset_index(drop=True)."
)


def storable(data: Data, file: str) -> Data:
    """`data` with each Series written out. It is changed in place, so it must be a copy."""
    problems = Problems(file)
    _name_own_profiles(data)
    for prefix, holder in _profile_tables(data):
        for name, written in holder.items():
            with problems.at(f"{prefix}.{name}"):
                holder[name] = _profile(written)
    problems.raise_any()
    stored: Data = _toml_value(data, "", problems)
    problems.raise_any()
    return stored


def _entries(data: Data, key: str) -> list[Data]:
    entries = data.get(key) if isinstance(data.get(key), list) else [data.get(key)]
    return [entry for entry in entries or () if isinstance(entry, dict)]


def _name_own_profiles(data: Data) -> None:
    """A unit's own Series may span many days, which only an entry of `[profiles]` can."""
    for key in _TABLES_WITH_A_PROFILE:
        for number, entry in enumerate(_entries(data, key), start=1):
            if not isinstance(entry.get("profile"), pd.Series):
                continue
            if isinstance(profiles := data.setdefault("profiles", {}), dict):
                name = f"{key}{number}"
                while name in profiles:
                    name += "_"
                profiles[name], entry["profile"] = entry["profile"], name


def _profile_tables(data: Data) -> Iterator[tuple[str, Data]]:
    days = {f"days[{index}].": day for index, day in enumerate(_entries(data, "days"))}
    for prefix, owner in ({"": data} | days).items():
        for key in ("profiles", "actual"):
            if isinstance(owner.get(key), dict):
                yield prefix + key, owner[key]
    if isinstance(data.get("feeder_head"), dict):
        yield "feeder_head", data["feeder_head"]


def _profile(written: Any) -> Any:
    if isinstance(written, pd.Series):
        return _as_profile_table(written)
    for key in ("series", "values") if isinstance(written, dict) else ():
        if isinstance(written.get(key), pd.Series):
            return {k: v for k, v in written.items() if k != key} | _as_profile_table(written[key])
    return written


def _as_profile_table(series: pd.Series) -> Data:
    """The keys of a profile's table."""
    if series.empty:
        raise InputError(Problem("the Series is empty", "Check how it was selected."))
    try:
        numbers = pd.to_numeric(series) if series.dtype.kind not in "mMc" else None
        values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)  # type: ignore[union-attr]
    except (TypeError, ValueError, AttributeError):
        message = f"the Series holds {series.dtype} values that are not numbers"
        raise InputError(Problem(message, "Convert them with pandas.to_numeric.")) from None
    index = series.index
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if index.nlevels > 1 or index.hasnans:
        raise InputError(Problem("the Series' index has several levels, or a gap", _TO_DATES))
    dated = index.inferred_type in ("datetime64", "datetime")
    return {"series": values.tolist()} | (_times(index) if dated else _spacing(index))


def _times(index: pd.Index) -> Data:
    # TOML keeps an offset from UTC, but no zone.
    stamps = index.to_pydatetime() if isinstance(index, pd.DatetimeIndex) else index
    times = [
        dt.datetime.fromisoformat(stamp.isoformat(timespec="microseconds")) for stamp in stamps
    ]
    if len({time.utcoffset() for time in times}) == 1:
        gaps = {later - earlier for earlier, later in pairwise(times)}
        if len(gaps) == 1 and dt.timedelta(seconds=1) <= (gap := gaps.pop()) <= dt.timedelta(1):
            return {"start": times[0], "step_minutes": gap.total_seconds() / 60}
    return {"times": times}


def _spacing(index: pd.Index) -> Data:
    """An index without dates must count evenly, and times of day must begin at midnight."""
    if index.inferred_type == "time":
        index = pd.to_timedelta([time.isoformat() for time in index])
    if isinstance(index, pd.TimedeltaIndex):
        places = index.total_seconds().to_numpy() / 60
    elif index.inferred_type in ("integer", "floating"):
        places = index.to_numpy(dtype=np.float64)
    else:
        message = f"the Series' index holds {index.inferred_type} values, not times"
        raise InputError(Problem(message, _TO_DATES))
    gaps, timed = np.diff(places), isinstance(index, pd.TimedeltaIndex)
    if (len(gaps) and not (gaps[0] > 0 and np.allclose(gaps, gaps[0]))) or (timed and places[0]):
        message = "the Series' index has no dates, and does not rise evenly from the day's start"
        raise InputError(Problem(message, _TO_DATES))
    if not timed and places[0] and not _may_begin_a_day(places):
        message = (
            f"the Series' index runs from {places[0]:g} to {places[-1]:g}, which looks like a part"
            " of a day, and its values would be spread over a whole one"
        )
        fix = "Fill in the rest with .reindex, or drop the index with .reset_index(drop=True)."
        raise InputError(Problem(message, fix))
    return {"step_minutes": float(gaps[0])} if timed and len(gaps) else {}


def _may_begin_a_day(places: Floats) -> bool:
    """Counted from 1 or by the ends of the intervals, or else whole days cut from a longer list."""
    gap = places[1] - places[0] if len(places) > 1 else places[0]
    return bool(places[0] <= max(gap, 1) or len(places) % _HOURS_PER_DAY == 0)


def _toml_value(value: Any, key: str, problems: Problems) -> Any:
    if isinstance(value, pd.Series):
        dated = isinstance(value.index, pd.DatetimeIndex)
        if dated and value.index.normalize().nunique() > 1:
            problems.add(key, "this key takes one day, and the Series has several", "Select one.")
        value = plain(value.to_numpy())
    if isinstance(value, dict):
        return {k: _toml_value(v, f"{key}.{k}".lstrip("."), problems) for k, v in value.items()}
    if isinstance(value, list):
        return [
            item if type(item) is float else _toml_value(item, f"{key}[{index}]", problems)
            for index, item in enumerate(value)
        ]
    if isinstance(value, pd.Timestamp):
        return value.date() if value == value.normalize() else value.to_pydatetime()
    if not isinstance(value, _STORABLE):
        fix = "Give numbers, text, dates, lists and mappings, or a pandas Series as a profile."
        problems.add(key, f"a scenario can't hold a {type(value).__name__}", fix)
    return value
