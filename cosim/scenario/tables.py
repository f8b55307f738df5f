"""Checking each table of a scenario on its own, so that one fault doesn't hide the next."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel

from cosim.errors import Problems, suggest
from cosim.model.economics import Economics
from cosim.model.growth import Growth
from cosim.model.hosting import HostingSettings
from cosim.model.inverter import Inverter
from cosim.model.limits import LimitSettings
from cosim.model.measures import Costs
from cosim.model.past import ForecastTable
from cosim.model.plan import GENERATOR_KINDS
from cosim.model.settings import Table, validate
from cosim.readers.text import read_text
from cosim.scenario import schema
from cosim.scenario.day_selection import DaySelection
from cosim.scenario.document import Data, absolute
from cosim.scenario.tariff import TariffTable
from cosim.simulation import registry
from cosim.simulation.planner import Planner
from cosim.simulation.strategy import Dispatcher, Strategy

SINGLE: dict[str, type[BaseModel]] = {
    "circuit": schema.CircuitTable,
    "time": schema.TimeTable,
    "feeder_head": schema.HeadTable,
    "meters": schema.MetersTable,
    "select_days": DaySelection,
    "forecast": ForecastTable,
    "pv_fleet": schema.FleetTable,
    "inverters": Inverter,
    "limits": LimitSettings,
    "candidates": schema.CandidatesTable,
    "economics": Economics,
    "tariff": TariffTable,
    "growth": Growth,
    "costs": Costs,
    "hosting": HostingSettings,
}
REPEATED: dict[str, type[BaseModel]] = {
    "days": schema.DayTable,
    "load_groups": schema.LoadGroup,
    "load": schema.LoadTable,
    **dict.fromkeys(GENERATOR_KINDS, schema.GeneratorTable),
    "battery": schema.BatteryTable,
    "measure": schema.MeasureTable,
}
OPEN = ("profiles", "actual", "technologies", "dispatch", "plan")


class NamedStrategy(NamedTuple):
    """A strategy as the scenario names it."""

    name: str
    options: Data
    strategy: Strategy


class Tables:
    def __init__(self, data: Data, file: Path, problems: Problems) -> None:
        self.data, self.file, self.problems = data, file, problems
        self.sources: dict[str, str] = {}
        own = schema.Top.model_fields
        for key in data:
            if key not in (known := [*own, *SINGLE, *REPEATED, *OPEN]):
                problems.add(key, "unknown key", _where_it_belongs(key) or suggest(key, known, 20))
        top = {key: value for key, value in data.items() if key in own}
        self.top = validate(schema.Top, top, "", problems) or schema.Top()
        if "circuit" not in data:
            problems.add("circuit", "this is missing", 'Add [circuit] with model = "master.dss".')

    def single(self, key: str, kind: type[Table]) -> Table | None:
        return validate(kind, self.data[key], key, self.problems) if key in self.data else None

    def entries(self, key: str) -> list[Any]:
        entries = self.data.get(key, [])
        if isinstance(entries, list):
            return entries
        self.problems.add(key, "this must be a list of tables", f"Write [[{key}]] above each.")
        return []

    def repeated(self, key: str, kind: type[Table]) -> list[tuple[int, Table]]:
        tables = [
            (index, validate(kind, entry, f"{key}[{index}]", self.problems))
            for index, entry in enumerate(self.entries(key))
        ]
        return [(index, table) for index, table in tables if table is not None]

    def open(self, key: str) -> Data:
        """A table whose keys the user chooses."""
        table = self.data.get(key, {})
        if isinstance(table, dict):
            return table
        self.problems.add(key, "this is not a table", f"Write [{key}] and keys below it.")
        return {}

    def strategy(self, key: str) -> NamedStrategy | None:
        table, planning = self.open(key), key == "plan"
        name = table.get("strategy", None if planning else "peak-shave")
        if not isinstance(name, str):
            if isinstance(self.data.get(key), dict):
                fix = "Write a name from `cosim strategies`, in quotes."
                self.problems.add(f"{key}.strategy", "no strategy is named", fix)
            return None
        with self.problems.at(f"{key}.strategy"):
            if written := registry.file_of(name):
                file = absolute(written, self.file.parent).as_posix()
                self.sources[file] = read_text(Path(file))
                name = table["strategy"] = file + name[len(written) :]
            kind = registry.find(name, Planner if planning else Dispatcher, self.sources)
            given = {k: value for k, value in table.items() if k != "strategy"}
            if (options := validate(kind.Options, given, key, self.problems)) is not None:
                with registry.blaming(f'the strategy "{name}"'):
                    return NamedStrategy(name, given, kind(options))
        return None

    def check_distinct(self, key: str, names: Iterable[str]) -> None:
        for name, count in Counter(names).items():
            if count > 1:
                self.problems.add(key, f'{count} entries are named "{name}"', "Rename all but one.")

    def source_hashes(self) -> dict[str, str]:
        return {f: hashlib.sha256(text.encode()).hexdigest() for f, text in self.sources.items()}


def _where_it_belongs(key: str) -> str:
    homes = [f"[{name}]" for name, kind in SINGLE.items() if key in kind.model_fields]
    return f"It belongs under {homes[0]}." if homes else ""
