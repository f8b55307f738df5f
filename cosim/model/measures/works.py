"""The commands that build a plan's measures, and what they change of the feeder.

The feeder's description is amended to match, so that a plan needs no new survey. Its voltage points
and rated elements keep their order, and new ones come last.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from cosim.errors import InputError, Problem
from cosim.model.dss_text import quoted
from cosim.model.equipment import Equipment
from cosim.model.feeder import Feeder
from cosim.model.loading import Ratings

RELAY_V = 120.0
"""New controls sense one per unit as this many volts, as is usual."""


class Works:
    """Each kind of measure adds its commands here, and amends the buses and ratings to match."""

    def __init__(self, feeder: Feeder, equipment: Equipment) -> None:
        self.given, self.equipment = feeder, equipment
        self.commands: list[str] = []
        self.untuned: list[str] = []
        """The same without comments, and without the settings in `tuning`."""
        self.tuning: dict[str, Mapping[str, float]] = {}
        self.changed: set[str] = set()
        self.buses, self.edges = dict(feeder.buses), list(feeder.edges)
        self.ratings = {rating.name: rating for rating in feeder.ratings.elements}
        self.head_kva = feeder.head_kva
        self._added: list[str] = []
        self._edited: set[tuple[str, str]] = set()

    def feeder(self) -> Feeder:
        given = self.given
        missing = tuple(name for name in given.ratings.missing if name not in self.ratings)
        added = Counter(name.partition(".")[0] for name in self._added)
        units = (name for name in self._added if name.startswith("transformer."))
        return replace(
            given,
            buses=self.buses,
            edges=tuple(self.edges),
            transformers=(*given.transformers, *units),
            ratings=Ratings(tuple(self.ratings.values()), missing),
            head_kva=self.head_kva,
            counts=dict(Counter(given.counts) + added),
        )

    def run(self, *commands: str) -> None:
        self.commands += commands
        self.untuned += commands

    def edit(self, element: str, *properties: str) -> None:
        """Each measure starts from the element as given, so a second edit would undo the first."""
        text = " ".join(properties)
        edited = {(element, key) for key in re.findall(r"([\w%]+)=", text) if key != "wdg"}
        if twice := edited & self._edited:
            message = f"two measures both set the {min(twice)[1]} of {element}"
            raise InputError(Problem(message, "Keep one of them."))
        self._edited |= edited
        self.changed.add(element)
        self.run(f"edit {quoted(element)} {text}")

    def new(self, dss_class: str, name: str, *properties: str) -> str:
        """Add an element, and return its name without its class."""
        taken = {*self.equipment.names, *self._added}
        element = unused_name(f"{dss_class}.cosim_{plain_name(name)}", taken)
        self._added.append(element)
        self.changed.add(element)
        self.run(f"new {element} {' '.join(properties)}")
        return element.partition(".")[2]

    def tune(self, control: str, settings: Mapping[str, float]) -> None:
        """End the last command, which names this control, with its settings."""
        self.tuning[control] = settings
        self.commands[-1] += "".join(f" {key}={value!r}" for key, value in settings.items())


def plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9_-]+", "_", name)


def unused_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name
