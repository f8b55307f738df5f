"""A scenario as plain data: `--set`, defaults, paths, and writing a plan back."""

from __future__ import annotations

import copy
import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, Problems, suggest
from cosim.model.measures import Measure
from cosim.model.plan import GENERATOR_KINDS, Battery, Generator, Plan, with_health

Data = dict[str, Any]
_KEY_PART = re.compile(r'"([^"]*)"|([^.\[\]]+)')


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, so that the shell needs no extra quotes."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return text
    return parsed["value"] if len(parsed) == 1 else text


def split_setting(setting: str, option: str = "--set") -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        fix = f"Write KEY=VALUE, as in {option} time.step_minutes=30."
        raise InputError(Problem(f'"{setting}" sets nothing', fix, key=option))
    return key.strip(), value.strip()


def with_settings(data: Mapping[str, Any], settings: Mapping[str, Any], file: str) -> Data:
    """A copy with dotted keys set. A list takes an index from 0 or a name; None removes a key."""
    changed, problems = copy.deepcopy(dict(data)), Problems(file)
    for key, value in settings.items():
        parts = [quoted or bare for quoted, bare in _KEY_PART.findall(key)] or [key]
        with problems.at(f"--set {key}"):
            holder: Any = changed
            for part in parts[:-1]:
                place = _place(holder, part)
                holder = holder.setdefault(place, {}) if isinstance(holder, dict) else holder[place]
            place = _place(holder, parts[-1])
            if value is not None:
                holder[place] = plain(value)
            elif isinstance(holder, list) or place in holder:
                del holder[place]
    problems.raise_any()
    return changed


def _place(holder: Any, part: str) -> Any:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(Problem(f'a single value has no key "{part}"', "Set the whole value."))
    names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in holder]
    if part in names:
        return names.index(part)
    if part.isdecimal() and int(part) < len(holder):
        return int(part)
    choices = [*filter(None, names), *map(str, range(len(holder)))]
    raise InputError(Problem(f'the list has no entry "{part}"', suggest(part, choices)))


def with_defaults(data: Mapping[str, Any], defaults: Mapping[str, Any], top: bool = True) -> Data:
    """`data`, with `defaults` wherever it is silent. A profile is one value, never merged."""
    merged = dict(data)
    for key, default in plain(defaults).items():
        if top and key == "days" and "select_days" in data:
            continue
        if key not in merged:
            merged[key] = default
        elif top and key == "profiles":
            merged[key] = default | merged[key]
        elif isinstance(default, dict) and isinstance(merged[key], dict):
            merged[key] = with_defaults(merged[key], default, top=False)
    return merged


def plain(value: Any) -> Any:
    """Nested data in the types that TOML and JSON hold. Keys without a value are dropped."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.as_posix() if isinstance(value, Path) else value


def absolute(path: str, folder: Path) -> Path:
    """A path as users write it, on any system, from the scenario's folder."""
    try:
        return (folder / Path(path.replace("\\", "/")).expanduser()).resolve()
    except (OSError, RuntimeError, ValueError):
        raise InputError(Problem(f"{path!r} is not a usable path", "Check it.")) from None


def _as_planned(unit: Generator) -> Data:
    # Every key of its inverter is written, or `[inverters]` would fill in the others.
    inverter = unit.inverter and unit.inverter.model_dump(exclude_none=True)
    return asdict(unit) | {"inverter": inverter, "planned": True}


def _as_bought(battery: Battery) -> Data:
    """A `[[battery]]` table, whose states of charge are those of the battery when new."""
    return asdict(with_health(battery, 1.0)) | {
        "health": battery.health,
        "year": battery.year or None,
    }


def _as_stated(measure: Measure) -> Data:
    place = {"kind": measure.kind, "where": measure.where}
    return place | dict(measure.values) | {"cost": measure.cost, "year": measure.year}


def with_plan(data: Mapping[str, Any], plan: Plan) -> Data:
    """The scenario with a planner's plan written in as fixed units, and no planner."""
    fixed = {key: value for key, value in data.items() if key != "plan"}
    added = {
        "battery": [_as_bought(battery) for battery in plan.batteries],
        **{kind: [_as_planned(unit) for unit in getattr(plan, kind)] for kind in GENERATOR_KINDS},
        "measure": [_as_stated(measure) for measure in plan.measures],
    }
    for key, units in added.items():
        if units:
            fixed[key] = [*fixed.get(key, ()), *plain(units)]
    if plan.dispatch:
        fixed["dispatch"] = {"strategy": plan.dispatch.strategy, **plain(plan.dispatch.options)}
    return fixed
