"""The changes to a feeder that a plan can make, other than adding units.

Each kind has a file with its values, prices, life, commands and words, and a place in `KINDS`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cosim.model.measures.capacitor import NewCapacitor
from cosim.model.measures.curtailment import Curtailment
from cosim.model.measures.inverter import InverterSetting
from cosim.model.measures.kind import Kind, PvKind
from cosim.model.measures.line import LineUpgrade
from cosim.model.measures.regulator import NewRegulator
from cosim.model.measures.setting import NewSetting
from cosim.model.measures.transformer import TransformerUpgrade

_ALL: tuple[Kind[Any], ...] = (
    InverterSetting(),
    Curtailment(),
    NewSetting(),
    NewCapacitor(),
    NewRegulator(),
    LineUpgrade(),
    TransformerUpgrade(),
)
KINDS = {kind.name: kind for kind in _ALL}
ON_PV = {kind.name: kind for kind in _ALL if isinstance(kind, PvKind)}


class Costs(*(kind.prices for kind in reversed(_ALL))):  # type: ignore[misc]
    """What measures cost. Each key replaces a bundled default, and is in your own currency."""

    def life_years(self, kind: str) -> float | None:
        """How long a measure of this kind lasts. None for a setting, which doesn't wear."""
        life: float | None = getattr(self, f"{kind}_years", None)
        return life


@dataclass(frozen=True)
class Measure:
    """A change to the feeder, or to the PV on it.

    Parameters
    ----------
    kind : str
        As under `kind` in a scenario's `[[measure]]`, such as "capacitor" or "line".
    where : str
        An element such as "line.l5", a bus for a capacitor, or the name of a PV unit.
    values : mapping
        What is built or set, relative to the model as given. Each kind has its own keys.
    cost : float, optional
        The price at today's prices. By default it comes from the catalogue. [currency]
    year : int
        The year in which it is bought, from 0. A later one needs `[growth]`.
    """

    kind: str
    where: str
    values: Mapping[str, Any] = field(default_factory=dict)
    cost: float | None = None
    year: int = 0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f'a measure\'s kind is one of {", ".join(KINDS)}, not "{self.kind}"')
        if self.cost is not None and not 0 <= self.cost < float("inf"):
            raise ValueError(f"the measure at {self.where} needs a finite cost >= 0")
        if self.year < 0 or self.year != int(self.year):
            raise ValueError(f"the measure at {self.where} needs a whole year >= 0")
        where = self.where if self.kind in ON_PV else self.where.strip().lower()
        object.__setattr__(self, "where", where)
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in self.values.items()}
        object.__setattr__(self, "values", dict(sorted(plain.items())))
        object.__setattr__(self, "year", int(self.year))

    def __hash__(self) -> int:
        # A search tries hundreds of settings at one place, which only their numbers tell apart.
        numbers = (value for value in self.values.values() if isinstance(value, int | float))
        return hash((self.kind, self.where, self.cost, self.year, *numbers))

    @property
    def what(self) -> str:
        """The measure in a few plain words, without its place."""
        return KINDS[self.kind].words(self.values)

    def __str__(self) -> str:
        when = f" in year {self.year}" if self.year else ""
        return f"{self.what} {KINDS[self.kind].place(self.where)}{when}"


def in_force(measures: Iterable[Measure]) -> tuple[Measure, ...]:
    """Of the measures of one kind at one place, the latest. The earliest years come first."""
    by_year = sorted(measures, key=lambda measure: measure.year)
    latest = {(measure.kind, measure.where): measure for measure in by_year}
    return tuple(measure for measure in by_year if latest[measure.kind, measure.where] is measure)
