"""The names of commands, options, classes and properties, however they are abbreviated."""

from __future__ import annotations

import tomllib
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.resources import files
from typing import Any

from cosim.errors import suggest
from cosim.model.dss_text import Param
from cosim.readers.dss.diagnostics import refusal, shortened

# Known to other builds of OpenDSS, and without effect on the circuit.
_OTHER_COMMANDS = "tear_circuit aggregateprofiles fncspublish gis exit"
_OTHER_OPTIONS = (
    "adiakoptics coverage num_subcircuits linkbranches usemylinkbranches opendssviewer "
    "giscoords giscolor gisthickness gisinstalled"
)
_ABSENT_CLASSES = {
    "windgen": "Replace it with a Generator of the same kW and power factor.",
    "generic5": "Replace it with a Generator or a PVSystem.",
    "fmonitor": "Remove it.",
}
_RENAMED_CLASSES = {
    f"{name}2": name for name in ("pvsystem", "storage", "invcontrol", "storagecontroller")
}
_RENAMED_PROPERTIES = {
    "pvsystem": {"kvarlimit": "kvarmax", "ptcurve": "p-tcurve"},
    "storage": {"kvarlimit": "kvarmax"},
}


class Names:
    """An ordered list of names. An abbreviation means the first name that starts with it."""

    def __init__(self, what: str, names: str) -> None:
        self.what = what
        self.names = names.split()
        self.index = {
            name[:length]: position
            for position, name in reversed(list(enumerate(self.names)))
            for length in range(1, len(name) + 1)
        }
        self.index |= {name: position for position, name in enumerate(self.names)}

    def position(self, word: str) -> int:
        if word not in self.index:
            message = f'"{shortened(word)}" is not {self.what}'
            raise refusal(message, suggest(shortened(word), self.names))
        return self.index[word]

    def full(self, word: str) -> str:
        return self.names[self.position(word.lower())]

    def label(self, params: Iterable[Param], start: int = 0) -> Iterator[Param]:
        """Each parameter under its full name. One without a name follows the one before it."""
        position, before = start - 1, Param("", "")
        for param in params:
            if param.name:
                position = self.position(param.name)
            else:
                position += 1
                _refuse_decimal_comma(before, param)
                if position >= len(self.names):
                    message = f'the value "{shortened(param.value)}" belongs to no property'
                    raise refusal(message, "Write name=value, and quote values that hold spaces.")
            name, before = self.names[position], param
            yield param if name == param.name else Param(name, param.value, param.quote)


def _refuse_decimal_comma(before: Param, param: Param) -> None:
    plain = before.name and before.comma and not (before.quote or param.quote)
    if plain and before.value.lstrip("+-").isdigit() and param.value.isdigit():
        message = f"OpenDSS would read {before.name}={before.value},{param.value} as two values"
        raise refusal(message, "Write a decimal point, or name the second value.")


@cache
def _engine() -> dict[str, Any]:
    text = files(__package__).joinpath("vocabulary.toml").read_text(encoding="utf-8")
    return tomllib.loads(text)


@cache
def commands() -> Names:
    return Names("a DSS command", f"{_engine()['commands']} {_OTHER_COMMANDS}")


@cache
def options() -> Names:
    return Names("an option of `set`", f"{_engine()['options']} {_OTHER_OPTIONS}")


@cache
def properties(kind: str) -> Names:
    """The properties of a class, also under the names that other versions give them."""
    known = Names(f"a property of {kind}", _engine()["classes"][kind])
    renamed = {name.replace("%", "pct"): name for name in known.names if "%" in name}
    renamed |= {name.replace("pct", "%"): name for name in known.names if "pct" in name}
    for old, new in (renamed | _RENAMED_PROPERTIES.get(kind, {})).items():
        known.index.setdefault(old, known.index[new])
    return known


def class_name(word: str) -> str:
    """A class as this engine names it. Classes can't be abbreviated."""
    kind = _RENAMED_CLASSES.get(word.lower(), word.lower())
    if kind == "circuit" or kind in _engine()["classes"]:
        return kind
    if kind in _ABSENT_CLASSES:
        message = f"the OpenDSS engine that cosim uses has no {word} element"
        raise refusal(message, _ABSENT_CLASSES[kind])
    fix = suggest(shortened(word), ["circuit", *_engine()["classes"]])
    raise refusal(f'"{shortened(word)}" is not a class of element', fix)
