"""Describe all that a user's program or scenario can name, as JSON on stdout.

At a release, keep the output as tests/stored/interface-<version>.json. The tests then hold every
later version to it.
"""

import dataclasses
import inspect
import json
import re
import typing
from collections.abc import Iterator
from typing import Any

import click
from pydantic import BaseModel

import cosim
from cosim.cli import main
from cosim.scenario import schema, tables
from cosim.simulation import registry

Entries = Iterator[tuple[str, Any]]
# Objects that have no public name, but that a strategy is handed.
REACHED = {"Study": "feeder", "DayRun": "batteries", "Solution": "economics"}
# Members that only cosim's own packages use. They are left out of the API's page, and may change.
_INTERNAL_MEMBERS = {
    "Assets": "site",
    "DayRun": "ending lane_ending load_on_meters_kw metered_kw moves restart tripped",
    "DayRun.batteries": "generator_orders",
    "Feedback": "sensors",
    "Forecast": "gains idle peak_charges",
    "Generator": "demand_cap is_controlled",
    "Limits": "against already_over for_ratings settled",
    "Plan": "years_of_change years_of_purchase",
    "Solution": "as_given duties grown_ages idle other_ages whole_plan",
    "Solution.economics": "battery_costs_by_year",
    "Study": "adds_to_base arrivals day_series forecasting hosting in_sequence"
    " measured past ungrown",
    "Study.feeder": "clocked controls from_first_day guessed_kv load_scales pickups protection_off"
    " setup shaped shapes signals",
    "Technology": "converter_life_years",
    "Value": "basis by_phase step_costs",
}
INTERNAL = {
    f"cosim.{owner}.{name}" for owner, names in _INTERNAL_MEMBERS.items() for name in names.split()
}


def parameters(function: Any) -> list[list[Any]]:
    """Each parameter's name, how it may be passed, and whether it must be."""
    return [
        [name, p.kind.name, p.default is p.empty and not p.kind.name.startswith("VAR_")]
        for name, p in inspect.signature(function).parameters.items()
    ]


def members(name: str, kind: type) -> Entries:
    for owner in (base for base in reversed(kind.__mro__) if base.__module__.startswith("cosim")):
        for member in [*vars(owner), *vars(owner).get("__annotations__", ())]:
            value = getattr(kind, member, None)
            if not member.startswith(("_", "model_")):
                yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else None
    is_record = dataclasses.is_dataclass(kind) or issubclass(kind, tuple)
    if not is_record and inspect.isfunction(kind.__init__):
        for member in re.findall(r"self\.([a-z]\w*)(?=[:,]| =)", inspect.getsource(kind.__init__)):
            yield f"{name}.{member}", None


def reached(kind: type, member: str) -> type:
    value = getattr(kind, member, None)
    getter = getattr(value, "fget", None) or getattr(value, "func", None)
    hint = typing.get_type_hints(getter or kind)["return" if getter else member]
    return (typing.get_args(hint) or [hint])[0]


def python() -> Entries:
    for name in cosim.__all__:
        value = getattr(cosim, name)
        is_class = isinstance(value, type)
        by_keys = is_class and issubclass(value, BaseModel | Exception)
        taken = [] if by_keys else parameters(value)
        public = [one for one in taken if f"cosim.{name}.{one[0]}" not in INTERNAL]
        yield f"cosim.{name}", None if by_keys else public
        if is_class:
            yield from members(f"cosim.{name}", value)
        if member := REACHED.get(name):
            yield from members(f"cosim.{name}.{member}", reached(value, member))


def commands() -> Entries:
    for name, command in main.commands.items():
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        yield f"command {name}", [[p.name, "POSITIONAL_ONLY", p.required] for p in arguments]
        for option in (p for p in command.params if isinstance(p, click.Option)):
            for flag in (*option.opts, *option.secondary_opts):
                yield f"command {name} {flag}", None
                for choice in getattr(option.type, "choices", ()):
                    yield f"command {name} {flag} {choice}", None


def words(annotation: Any) -> Iterator[str]:
    """The fixed words that a key may be set to."""
    for part in typing.get_args(annotation):
        if typing.get_origin(annotation) is typing.Literal:
            yield str(part)
        else:
            yield from words(part)


def keys(prefix: str, table: type[BaseModel]) -> Entries:
    for name, field in table.model_fields.items():
        key = f"{prefix}{field.alias or name}"
        yield key, None
        yield from ((f"{key} = {word}", None) for word in words(field.annotation))


def scenario() -> Entries:
    yield from keys("key ", schema.Top)
    yield from keys("key technologies.", cosim.Technology)
    yield from keys("key profiles.", schema.ProfileTable)
    yield from ((f"key {name}", None) for name in tables.OPEN)
    for name, table in (tables.SINGLE | tables.REPEATED).items():
        yield from keys(f"key {name}.", table)
    for name, points in registry.installed().items():
        for point in (p for p in points if p.module.startswith("cosim_strategies")):
            strategy = point.load()
            kind = "planner" if issubclass(strategy, cosim.Planner) else "dispatcher"
            yield f"{kind} {name}", None
            yield from keys(f"{kind} {name} ", strategy.Options)


def describe() -> dict[str, Any]:
    found = dict([*python(), *commands(), *scenario()])
    return {name: found[name] for name in sorted(found.keys() - INTERNAL)}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
