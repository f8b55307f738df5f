"""What a scenario puts on the feeder: generators, the fleet, batteries and candidate buses."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from cosim.errors import InputError, Problem, Problems, suggest
from cosim.model.feeder import Feeder
from cosim.model.plan import Battery, Generator
from cosim.model.settings import validate
from cosim.model.study import make_battery
from cosim.model.technology import TECHNOLOGIES, Technology
from cosim.scenario.schema import BatteryTable, CandidatesTable, FleetTable


def matching(patterns: Sequence[str], names: Collection[str], noun: str) -> list[str]:
    """The names that fit, in the order of the patterns. A pattern that fits none is a mistake."""
    found: dict[str, None] = {}
    problems = Problems()
    for pattern in (pattern.strip().lower() for pattern in patterns):
        fits = [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]
        if not fits:
            problems.add("", f'no {noun} matches "{pattern}"', suggest(pattern, names))
        found.update(dict.fromkeys(fits))
    problems.raise_any()
    return list(found)


def read_technologies(tables: Mapping[str, Any], problems: Problems) -> dict[str, Technology]:
    technologies = dict(TECHNOLOGIES)
    for name, table in tables.items():
        key, known = f"technologies.{name}", TECHNOLOGIES.get(name, Technology())
        data = known.model_dump() | table if isinstance(table, dict) else table
        kind = technologies[name] = validate(Technology, data, key, problems) or known
        if kind.soc_min >= kind.soc_max:
            problems.add(key, "soc_min is not below soc_max", "Lower soc_min.")
    return technologies


def read_battery(table: BatteryTable, name: str, technologies: Mapping[str, Technology]) -> Battery:
    if table.retired is not None and table.retired <= table.year:
        message = f"year {table.retired} is not after year {table.year}, in which it is bought"
        fix = f"Write {table.year + 1} or later, or leave it out to keep the battery."
        raise InputError(Problem(message, fix, key="retired"))
    given = table.model_dump(exclude_none=True, exclude={"name"})
    try:
        return make_battery(technologies, name, **given)
    except ValueError as error:
        fix = f'Change one of them; those left out come from the technology "{table.technology}".'
        raise InputError(Problem(str(error), fix)) from None


def draw_fleet(table: FleetTable, feeder: Feeder, seed: int) -> list[Generator]:
    """The same seed draws the same roofs in the same order, so a larger fleet holds a smaller."""
    by_name = {load.name: load for load in feeder.loads if load.kw > 0}
    loads = [by_name[name] for name in matching(table.loads, by_name, "load")]
    random = np.random.default_rng(seed if table.seed is None else table.seed)
    loads = [loads[index] for index in random.permutation(len(loads))]
    sizes_kw = np.array([load.kw for load in loads])
    target_kw = (table.penetration or 0) * sizes_kw.sum()
    if table.kw:
        sizes_kw = random.uniform(min(table.kw), max(table.kw), len(loads))
    if table.count is not None:
        if table.count > len(loads):
            message = f"{table.count} units don't fit on {len(loads)} loads"
            raise InputError(Problem(message, "Lower it, or widen `loads`.", key="count"))
        sizes_kw[table.count :] = 0
    elif target_kw > sizes_kw.sum():
        sizes_kw *= target_kw / sizes_kw.sum()
    else:
        sizes_kw = np.clip(target_kw - (sizes_kw.cumsum() - sizes_kw), 0, sizes_kw)
    return [
        Generator(f"roof-{load.name}", _roof_bus(feeder, load.bus), float(kw))
        for load, kw in zip(loads, sizes_kw, strict=True)
        if kw > 1e-9
    ]


def _roof_bus(feeder: Feeder, spec: str) -> str:
    """An inverter on a three-wire or split-phase service connects between two lines."""
    bus = feeder.bus(spec)
    return bus.name if bus.line_to_line and spec.count(".") < 2 else spec


def candidate_buses(table: CandidatesTable, feeder: Feeder) -> tuple[str, ...]:
    below_head = _below_head(feeder)
    chosen, problems = [], Problems()
    for written in table.buses:
        with problems.at("buses"):
            if any(sign in written for sign in "*?["):
                chosen += matching([written], below_head, "bus")
            else:
                feeder.legs(written)
                chosen.append(written.strip().lower())
    excluded: set[str] = set()
    with problems.at("exclude"):
        excluded = set(matching(table.exclude, feeder.buses, "bus"))
    problems.raise_any()
    kept = tuple(
        spec
        for spec in dict.fromkeys(chosen)
        if (bus := feeder.bus(spec)).name not in excluded
        and table.kv_min <= bus.kv <= (table.kv_max or np.inf)
        and len(bus.phases) >= table.phases_min
    )
    if not kept:
        levels = ", ".join(f"{kv:g}" for kv in sorted({bus.kv for bus in feeder.buses.values()}))
        raise InputError(Problem("no bus is left", f"The feeder's levels are {levels} kV."))
    return kept


def _below_head(feeder: Feeder) -> dict[str, None]:
    """The buses whose power passes the grid meter, without the sources' own."""
    children: dict[str, list[str]] = {}
    for bus in feeder.buses.values():
        children.setdefault(bus.parent, []).append(bus.name)
    roots = children.get("", []) if feeder.first_bus in children.get("", []) else [feeder.first_bus]
    reached = list(roots)
    for name in reached:
        reached += children.get(name, [])
    below = set(reached)
    found = [name for name, bus in feeder.buses.items() if name in below and bus.parent]
    return dict.fromkeys(found or roots)
