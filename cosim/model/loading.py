"""What each line and transformer is rated for, and how heavily a day loads it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints

LOADING_KEYS = ("line_loading", "transformer_loading")
TOLERANCE = 1e-5
"""The power flow's own error, as a share of a rating."""


class Rating(NamedTuple):
    """An element whose rating the model states, in amperes or in kVA."""

    name: str
    buses: tuple[str, ...]
    phases: int
    amps: float = 0.0
    """Of each conductor of a line, reactor or capacitor."""
    kva: tuple[float, ...] = ()
    """Of each winding of a transformer or autotransformer."""
    kv: tuple[float, ...] = ()
    delta: tuple[bool, ...] = ()

    def winding_amps(self, number: int) -> float:
        """What each phase of a winding is rated for."""
        kv, kva = self.kv[number], self.kva[number] / self.phases
        if self.phases > 1 and not self.delta[number]:
            return math.sqrt(3) * kva / kv
        if number and self.phases == 1 and len(self.kva) == 3 and len(set(self.buses[1:])) == 1:
            # Models give each half of a centre-tapped winding the whole kVA, as its impedance base.
            kva = min(kva, self.kva[0] / 2)
        return kva / kv

    @property
    def key(self) -> str:
        """The limit, and the figure, that this element counts under."""
        return LOADING_KEYS[bool(self.kva)]

    def __str__(self) -> str:
        if not self.kva:
            return f"{self.amps:,.6g} A"
        return " / ".join(f"{kva:,.6g}" for kva in dict.fromkeys(self.kva)) + " kVA"


@dataclass(frozen=True, eq=False)
class Ratings:
    """A feeder's ratings. Every array of loadings is in the order of `elements`."""

    elements: tuple[Rating, ...] = ()
    missing: tuple[str, ...] = ()
    """The series elements for which the model states no rating."""

    @cached_property
    def index(self) -> dict[str, int]:
        return {element.name: number for number, element in enumerate(self.elements)}

    @cached_property
    def under(self) -> dict[str, Bools]:
        """For each of `LOADING_KEYS`, which elements count under it."""
        keys = np.array([element.key for element in self.elements], dtype=str)
        return {key: keys == key for key in LOADING_KEYS}


class DayLoading(NamedTuple):
    """Each rated element's peak on one day, and every moment at which one is overloaded.

    A loading is a share of the rating. `step`, `element` and `value` have one entry per moment.
    """

    peak: Floats
    step: Ints
    element: Ints
    value: Floats

    @classmethod
    def of(cls, loading: Floats) -> DayLoading:
        """From the loadings of a whole day, steps × elements."""
        step, element = np.nonzero(loading > 1 + TOLERANCE)
        return cls(loading.max(axis=0), step, element, loading[step, element])

    def with_peaks(self, elements: Ints, step: int) -> DayLoading:
        """With a moment at `step` for these elements' peaks. Below a rating, no time is known."""
        elements = elements[~np.isin(elements, self.element)]
        return self._replace(
            step=np.append(self.step, np.full(len(elements), step)),
            element=np.append(self.element, elements),
            value=np.append(self.value, self.peak[elements]),
        )

    def overloaded(self, ratings: Ratings) -> dict[str, float]:
        """The peak of each element that reaches beyond its rating."""
        over = np.flatnonzero(self.peak > 1)
        return {ratings.elements[number].name: float(self.peak[number]) for number in over}
