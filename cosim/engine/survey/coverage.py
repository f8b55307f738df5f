"""What cosim does with each class, option and property of the engine, from coverage.toml."""

from __future__ import annotations

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

from cosim.engine.session import each, members, text
from cosim.errors import InputError, Problem
from cosim.words import some

_UNSET = ("", "0", "no", "[]")


@cache
def table() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("coverage.toml").read_text(encoding="utf-8"))


def review(dss: Any) -> list[str]:
    """Refuse what can't be run, and return a warning for each thing that is not honoured."""
    classes, warnings = table()["classes"], []
    _check_frequency(dss)
    for kind, reason in classes["refused"].items():
        if names := list(members(dss, kind)):
            message = f"cosim can't run {some(names)}: {reason}"
            raise InputError(Problem(message, "Remove it, or disable it in circuit.commands."))
    for kind, remark in classes["warned"].items():
        if names := list(members(dss, kind)):
            warnings.append(f"The model has {some(names)}. {remark}")
    for key, remark in table()["properties"]["warned"].items():
        kind, _, name = key.partition(".")
        if names := [element for element in members(dss, kind) if _is_set(text(dss, name))]:
            warnings.append(f"The {name} of {some(names)} is not followed. {remark}")
    return warnings


def _check_frequency(dss: Any) -> None:
    solved_hz = dss.Solution.Frequency()
    source_hz = [source.Frequency() for source in each(dss.Vsources)]
    if source_hz and solved_hz not in source_hz:
        message = (
            f"the model is solved at {solved_hz:g} Hz (the option frequency or basefrequency), but"
            f" its source has {source_hz[0]:g} Hz, so OpenDSS gives no voltage"
        )
        fix = "Use only `set defaultbasefrequency=...`, before `new circuit`."
        raise InputError(Problem(message, fix))


def _is_set(value: str) -> bool:
    # An array that only varies something does nothing until it has a second value.
    return len(value.strip("[] ").split()) > 1 if value.startswith("[") else value not in _UNSET
