"""What a scenario puts on the feeder: generators, batteries, measures and candidate buses."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from cosim.errors import InputError, Problem, Problems, suggest
from cosim.model.feeder import Feeder, fed_through
from cosim.model.inverter import Inverter
from cosim.model.measures import Measure
from cosim.model.plan import GENERATOR_KINDS, Battery, Generator, Plan
from cosim.model.settings import validate
from cosim.model.study import Study, make_battery
from cosim.model.technology import TECHNOLOGIES, Technology
from cosim.scenario.schema import (
    BatteryTable,
    CandidatesTable,
    FleetTable,
    GeneratorTable,
    MeasureTable,
)
from cosim.scenario.tables import Tables
from cosim.simulation.assets import Assets, check_service, with_prices

_CONTROLS_THAT_USE = {
    "power_factor": ("power-factor",),
    "curve": ("volt-var", "volt-watt", "volt-var-watt"),
}


class Equipment(NamedTuple):
    technologies: dict[str, Technology]
    existing: dict[str, Any]
    """The generators of the `renewables` case, by kind."""
    plan: Plan
    """The batteries, and the generators that are `planned`."""
    candidates: tuple[str, ...]

    @property
    def generators(self) -> list[Generator]:
        """Those that exist and those that are planned, each with its profile filled in."""
        both = {kind: units + getattr(self.plan, kind) for kind, units in self.existing.items()}
        return Plan(**both).generators


def read_equipment(
    tables: Tables, feeder: Feeder | None, pv_inverter: Inverter | None
) -> Equipment:
    """Without a feeder, the tables are only checked as far as they can be."""
    problems = tables.problems
    technologies = _read_technologies(tables.open("technologies"), problems)
    existing: dict[str, Any] = {}
    planned: dict[str, Any] = {}
    for kind in GENERATOR_KINDS:
        inverter = pv_inverter if kind == "pv" else None
        existing[kind], planned[kind] = _read_generators(tables, kind, inverter)
    plan = Plan(_read_batteries(tables, technologies), **planned)
    fleet = tables.single("pv_fleet", FleetTable)
    where = tables.single("candidates", CandidatesTable) or CandidatesTable()
    candidates: tuple[str, ...] = ()
    if feeder is not None:
        _check_buses(tables, feeder)
        if fleet:
            with problems.at("pv_fleet"):
                existing["pv"] += _draw_fleet(fleet, feeder, tables.top.seed, pv_inverter)
        with problems.at("candidates"):
            candidates = _candidate_buses(where, feeder)
    return Equipment(technologies, existing, plan, candidates)


def _read_generators(
    tables: Tables, kind: str, default: Inverter | None
) -> tuple[tuple[Generator, ...], tuple[Generator, ...]]:
    """Those that exist, and those that are part of the plan."""
    existing: list[Generator] = []
    planned: list[Generator] = []
    for index, table in tables.repeated(kind, GeneratorTable):
        name, key = table.name or f"{kind}{index + 1}", f"{kind}[{index}].inverter"
        inverter = read_inverter(table.inverter, default, key, tables.problems)
        caps = table.cap_kw, table.export_limit_kw
        unit = Generator(name, table.bus, table.kw, table.profile, inverter, *caps)
        (planned if table.planned else existing).append(unit)
    tables.check_distinct(kind, [unit.name for unit in existing + planned])
    return tuple(existing), tuple(planned)


def _read_batteries(tables: Tables, technologies: Mapping[str, Technology]) -> tuple[Battery, ...]:
    found = []
    for index, table in tables.repeated("battery", BatteryTable):
        with tables.problems.at(f"battery[{index}]"):
            found.append(_read_battery(table, table.name or f"b{index + 1}", technologies))
    tables.check_distinct("battery", [battery.name for battery in found])
    return tuple(found)


def _check_buses(tables: Tables, feeder: Feeder) -> None:
    """Also those of the tables that have other faults."""
    for key in (*GENERATOR_KINDS, "battery"):
        for index, entry in enumerate(tables.entries(key)):
            if isinstance(entry, dict) and isinstance(entry.get("bus"), str | int | float):
                with tables.problems.at(f"{key}[{index}].bus"):
                    feeder.legs(str(entry["bus"]))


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


def _read_technologies(tables: Mapping[str, Any], problems: Problems) -> dict[str, Technology]:
    technologies = dict(TECHNOLOGIES)
    for name, table in tables.items():
        key, known = f"technologies.{name}", TECHNOLOGIES.get(name, Technology())
        data = known.model_dump() | table if isinstance(table, dict) else table
        kind = technologies[name] = validate(Technology, data, key, problems) or known
        if kind.soc_min >= kind.soc_max:
            problems.add(key, "soc_min is not below soc_max", "Lower soc_min.")
    return technologies


def _read_battery(
    table: BatteryTable, name: str, technologies: Mapping[str, Technology]
) -> Battery:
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


def _draw_fleet(
    table: FleetTable, feeder: Feeder, seed: int, inverter: Inverter | None
) -> tuple[Generator, ...]:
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
    return tuple(
        Generator(
            f"roof-{load.name}",
            _roof_bus(feeder, load.bus),
            float(kw),
            inverter=inverter,
            export_limit_kw=table.export_limit_kw,
        )
        for load, kw in zip(loads, sizes_kw, strict=True)
        if kw > 1e-9
    )


def _roof_bus(feeder: Feeder, spec: str) -> str:
    """An inverter on a three-wire or split-phase service connects between two lines."""
    bus = feeder.bus(spec)
    return bus.name if bus.line_to_line and spec.count(".") < 2 else spec


def _candidate_buses(table: CandidatesTable, feeder: Feeder) -> tuple[str, ...]:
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
    sources = [name for name, bus in feeder.buses.items() if not bus.parent]
    roots = sources if feeder.first_bus in sources else [feeder.first_bus]
    below = fed_through(feeder, roots)
    found = [name for name, bus in feeder.buses.items() if name in below and bus.parent]
    return dict.fromkeys(found or roots)


def read_inverter(
    own: Any, default: Inverter | None, key: str, problems: Problems
) -> Inverter | None:
    """A table of inverter settings. The keys that it leaves out are those of `default`."""
    if own is None:
        return default
    inherited = default.model_dump(exclude_unset=True) if default else {}
    known = len(problems.found)
    inverter = validate(Inverter, inherited | own if isinstance(own, dict) else own, key, problems)
    if inverter is None or len(problems.found) > known:
        return None
    for name, controls in _CONTROLS_THAT_USE.items():
        # Naming a control is a choice. Leaving it out is more likely a slip, and would do nothing.
        if name in own and "control" not in own and inverter.control not in controls:
            message = f'it has no effect while the control is "{inverter.control}"'
            problems.add(f"{key}.{name}", message, f'Add control = "{controls[0]}".')
    return inverter


def with_measures(
    study: Study, tables: Sequence[tuple[int, MeasureTable]], problems: Problems
) -> Study:
    """The study whose plan has the `[[measure]]` tables, checked against the feeder and priced."""
    known = len(problems.found)
    for index, battery in enumerate(study.plan.batteries):
        with problems.at(f"battery[{index}]"):
            check_service(study, battery)
    assets, measures = Assets(study), []
    for index, table in tables:
        with problems.at(f"measure[{index}]"):
            values = table.model_extra or {}
            stated = Measure(table.kind, table.where, values, table.cost, table.year)
            measures.append(assets.priced(stated))
    if measures and len(problems.found) == known:
        with problems.at("measure"):
            return replace(
                study, plan=with_prices(study, replace(study.plan, measures=tuple(measures)))
            )
    return study
