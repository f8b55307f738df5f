"""What the search handles: changes, the designs made of them, and moves between designs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

import cosim

Excess: TypeAlias = NDArray[np.float32]
"""By place. A limit is broken where this is positive."""
_Item = TypeVar("_Item")
_NOISE_DIGITS = 3
_LEVEL_DIGITS = {"cap": 4, "vreg": 1, "v_pu": 4}
"""The values that can be turned up and down at no further price, and how finely."""


@dataclass(frozen=True, order=True)
class Change:
    """A priced measure."""

    name: str
    """It says what and where, so two changes with one name are the same."""
    measure: cosim.Measure = field(compare=False)
    price: float = field(compare=False)
    """What owning it from year 0 takes off the NPV."""
    on_pv: bool = field(compare=False)

    @classmethod
    def of(cls, measure: cosim.Measure, price: float, on_pv: bool = False) -> Change:
        return cls(f"{measure.kind} {measure.where} {measure.values}", measure, price, on_pv)

    @property
    def kind(self) -> str:
        return self.measure.kind

    @property
    def where(self) -> str:
        return self.measure.where

    @property
    def slot(self) -> tuple[str, str]:
        """A design has at most one change in each."""
        return self.kind, self.where

    @property
    def level(self) -> float:
        return float(self.measure.values[self._level_key])

    @property
    def level_step(self) -> float:
        return 10.0 ** -_LEVEL_DIGITS[self._level_key]

    @property
    def lowest_level(self) -> float:
        return -1.0 if self.measure.values.get("above_demand") else 0.0

    @property
    def _level_key(self) -> str:
        return next(key for key in _LEVEL_DIGITS if key in self.measure.values)

    def at(self, level: float) -> Change:
        key = self._level_key
        digits = _LEVEL_DIGITS[key]
        if key == "cap":  # Rounded down, or a turn that mends the last trace would be lost.
            level = math.floor(round(min(level, 1.0) * 10**digits, _NOISE_DIGITS)) / 10**digits
        values = {**self.measure.values, key: round(float(max(level, self.lowest_level)), digits)}
        return Change.of(replace(self.measure, values=values), self.price, self.on_pv)


Design: TypeAlias = tuple[Change, ...]
"""Sorted, so that equal designs are equal tuples."""


def design_of(changes: Iterable[Change]) -> Design:
    """Of changes in one slot, the last stays."""
    return tuple(sorted({change.slot: change for change in changes}.values()))


def without(design: Design, gone: Iterable[Change]) -> Design:
    slots = {change.slot for change in gone}
    return tuple(change for change in design if change.slot not in slots)


def of_kind(design: Design, *kinds: str) -> Design:
    return tuple(change for change in design if change.kind in kinds)


def dearest_first(design: Design) -> list[Change]:
    return sorted(design, key=lambda change: -change.price)


def price_of(design: Iterable[Change]) -> float:
    return sum(change.price for change in design)


def plan_of(design: Design, year: int = 0) -> cosim.Plan:
    measures = (change.measure for change in design)
    return cosim.Plan(
        measures=tuple(m if m.year == year else replace(m, year=year) for m in measures)
    )


def with_caps_at(design: Design, top: float, depth: float) -> Design:
    """The design with each cap `depth` times as far below `top`, the level that takes nothing."""
    caps = of_kind(design, "curtailment")
    scaled = (cap.at(top - depth * (top - cap.level)) for cap in caps)
    return design_of([*without(design, caps), *(cap for cap in scaled if cap.level < top)])


class Move(NamedTuple):
    """Changes to add to a design, in place of any in their slots, and changes to drop."""

    add: Design = ()
    drop: Design = ()
    turn: float = 0.0
    """If not zero, the move turns the level of each of `add` by up to this much."""
    root: int = -1
    """The bus beyond which nearly all its effect lies, or -1 if it acts on the whole feeder."""
    batch: str = ""
    """Moves of one batch at different roots can be tried at once."""

    @property
    def kind(self) -> str:
        return (self.add or self.drop)[0].kind

    @property
    def turns_regulator(self) -> bool:
        """It answers alike both ways, which a cap doesn't."""
        return bool(self.turn) and self.kind != "curtailment"

    @property
    def slots(self) -> set[tuple[str, str]]:
        """Moves that share one exclude each other."""
        slots = {change.slot for change in (*self.add, *self.drop)}
        if self.add and self.root < 0 and self.add[0].on_pv:
            slots.add((self.kind, "any set of units"))  # Such sets overlap.
        return slots

    def applied(self, design: Design, share: float = 1.0) -> Design:
        if not self.turn:
            return design_of([*without(design, self.drop), *self.add])
        present = {change.slot: change for change in design}
        turned = []
        for change in self.add:
            before = present.get(change.slot, change)
            if (after := before.at(before.level + share * self.turn)) != before:
                turned.append(after)
        return design_of([*design, *turned])


@dataclass(frozen=True, eq=False)
class Trial:
    """A design on the deciding steps."""

    design: Design
    cost: float
    """What it takes off the NPV, with losses and lost energy, against doing nothing."""
    excess: Excess
    """With each control at the worse edge of its band."""
    violation: float
    """The weighted sum of the positive excesses; infinite if there is no solution."""
    may_hold: bool = False
    """Whether it holds with each control at the better edge."""

    @property
    def is_solved(self) -> bool:
        return self.violation < math.inf

    def total(self, per_unit: float) -> float:
        """Its cost, with a price on each unit of violation."""
        return self.cost + per_unit * self.violation

    @property
    def rank(self) -> tuple[float, float]:
        """Less is better."""
        return self.violation, self.cost


def best_of(trials: Iterable[Trial]) -> Trial:
    """The cheapest that holds the limits, or else the one that comes nearest."""
    return min(trials, key=lambda trial: trial.rank)


def in_turn(queues: Iterable[Iterable[_Item]]) -> Iterator[_Item]:
    """The first of each, then the second of each, and so on."""
    for turn in itertools.zip_longest(*queues):
        yield from (item for item in turn if item is not None)
