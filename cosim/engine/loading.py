"""Reading the loading of every rated element: each conductor at both ends, and each winding."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Complexes, Floats
from cosim.model.loading import LOADING_KEYS, Rating, Ratings
from cosim.model.runs import Row


class Span(NamedTuple):
    """A run of an element's conductors that one rating covers."""

    first: int
    conductors: int
    rating: float
    """In amperes for one conductor, or in VA for those of a winding."""


def spans(element: Rating, per_terminal: int, from_admittance: bool) -> Iterator[Span]:
    """An element's spans, for flows as OpenDSS reports them or as its admittance gives them."""
    if not element.kva:
        for terminal in range(len(element.buses)):
            for phase in range(element.phases):
                yield Span(terminal * per_terminal + phase, 1, element.amps)
        return
    edges = [winding * per_terminal for winding in range(len(element.kva) + 1)]
    starts, ends = edges[:-1], edges[1:]
    if element.name.startswith("autotrans."):
        # The series winding ends on the second bus. OpenDSS reports that current at both terminals.
        ends[0] = element.phases
        starts[1] = element.phases if from_admittance else per_terminal
    for start, end, kva in zip(starts, ends, element.kva, strict=True):
        yield Span(start, end - start, 1000 * kva)


class Spans:
    """The spans of all rated elements, over one array that holds the elements' conductors."""

    def __init__(
        self, ratings: Ratings, places: list[tuple[int, int]], from_admittance: bool
    ) -> None:
        """`places` has each element's first index in the array, and its conductors per terminal."""
        listed = [
            (number, offset + span.first, span.conductors, span.rating)
            for number, (offset, per_terminal) in enumerate(places)
            for span in spans(ratings.elements[number], per_terminal, from_admittance)
        ]
        columns = np.array(listed, dtype=np.float64).reshape(-1, 4).T
        self.element, self.first, self.conductors = columns[:3].astype(np.int64)
        self.rating: Floats = columns[3]
        self.is_winding = ratings.under["transformer_loading"][self.element]
        self.element_starts = np.flatnonzero(np.diff(self.element, prepend=-1))
        counts = self.conductors[self.is_winding]
        self._starts = counts.cumsum() - counts
        self._wound = np.repeat(self.first[self.is_winding] - self._starts, counts)
        self._wound += np.arange(len(self._wound))

    def flows(self, amps: Complexes, power_va: Complexes) -> Complexes:
        """Each span's current or power ÷ its rating. The arrays may have a second axis."""
        flows = amps[self.first]
        if len(self._wound):
            flows[self.is_winding] = np.add.reduceat(power_va[self._wound], self._starts)
        return np.asarray((flows.T / self.rating).T)


class LoadingGauges:
    """Reads the circuit that OpenDSS has just solved."""

    def __init__(self, dss: Any, ratings: Ratings) -> None:
        self._dss, branches = dss, dss.PDElements
        places = {}
        if ratings.elements:
            per_terminal = np.array(branches.AllNumConductors())
            counts = per_terminal * branches.AllNumTerminals()
            names = (name.lower() for name in branches.AllNames())
            firsts = counts.cumsum() - counts
            places = dict(zip(names, zip(firsts, per_terminal, strict=True), strict=True))
        self._spans = Spans(ratings, [places[name] for name in ratings.index], False)
        rows = (Row.LINE_LOADING, Row.TRANSFORMER_LOADING)
        members = (np.flatnonzero(ratings.under[key]) for key in LOADING_KEYS)
        self._rows = [(row, own) for row, own in zip(rows, members, strict=True) if len(own)]

    def _read_spans(self) -> Floats:
        """The loading of each span."""
        branches, is_winding = self._dss.PDElements, self._spans.is_winding
        if not len(is_winding):
            return np.zeros(0)
        if not is_winding.any():
            amps = branches.AllCurrents().view(np.complex128)
            return np.abs(self._spans.flows(amps, amps))
        power_va = 1000 * branches.AllPowers().view(np.complex128)
        amps = power_va if is_winding.all() else branches.AllCurrents().view(np.complex128)
        return np.abs(self._spans.flows(amps, power_va))

    def read(self, column: Floats) -> Floats:
        """Each element's loading. The worst of each kind goes into a step's column of the table."""
        loading = np.maximum.reduceat(self._read_spans(), self._spans.element_starts)
        for row, members in self._rows:
            worst = members[loading[members].argmax()]
            column[row], column[row + 1] = loading[worst], worst
        return np.asarray(loading)
