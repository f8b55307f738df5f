"""Reading the loading of every rated element: the current in each phase, at each end."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Complexes, Floats
from cosim.model.loading import LOADING_KEYS, Rating, Ratings
from cosim.model.runs import Row


class Span(NamedTuple):
    """A current that a rating covers: that of one conductor, plus `sign` × that of another."""

    first: int
    amps: float
    other: int = 0
    sign: int = 0


def spans(element: Rating, per_terminal: int, from_admittance: bool) -> Iterator[Span]:
    """An element's spans, for currents as OpenDSS reports them or as its admittance gives them."""
    phases = element.phases
    for end, phase in itertools.product(range(len(element.buses)), range(phases)):
        first = end * per_terminal + phase
        amps = element.winding_amps(end) if element.kva else element.amps
        if element.kva and element.delta[end] and phases == 3:
            # A winding carries a third of the difference between the two lines that it joins.
            # What circulates in the delta shows in the earthed winding that drives it.
            yield Span(first, 3 * amps, first - phase + (phase + 1) % 3, -1)
        elif end == 1 and from_admittance and element.name.startswith("autotrans."):
            # The series winding ends on the second bus, and OpenDSS reports the sum there.
            yield Span(first, amps, phases + phase, 1)
        else:
            yield Span(first, amps)


class Spans:
    """The spans of all rated elements, over one array that holds the elements' conductors."""

    def __init__(
        self, ratings: Ratings, places: list[tuple[int, int]], from_admittance: bool
    ) -> None:
        """`places` has each element's first index in the array, and its conductors per terminal."""
        listed = [
            (number, offset + span.first, offset + span.other, span.sign, span.amps)
            for number, (offset, per_terminal) in enumerate(places)
            for span in spans(ratings.elements[number], per_terminal, from_admittance)
        ]
        columns = np.array(listed, dtype=np.float64).reshape(-1, 5).T
        self.element, self.first, self.other, self.sign = columns[:4].astype(np.int64)
        self.amps: Floats = columns[4]
        self.element_starts = np.flatnonzero(np.diff(self.element, prepend=-1))
        self._paired = np.flatnonzero(self.sign)

    def flows(self, amps: Complexes) -> Complexes:
        """Each span's current ÷ its rating. The array may have more axes."""
        flows, paired = amps[self.first], self._paired
        flows[paired] += (amps[self.other[paired]].T * self.sign[paired]).T
        return np.asarray((flows.T / self.amps).T)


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

    def read(self, column: Floats) -> Floats:
        """Each element's loading. The worst of each kind goes into a step's column of the table."""
        if not self._rows:
            return np.zeros(0)
        flows = self._spans.flows(self._dss.PDElements.AllCurrents().view(np.complex128))
        loading = np.maximum.reduceat(np.abs(flows), self._spans.element_starts)
        for row, members in self._rows:
            worst = members[loading[members].argmax()]
            column[row], column[row + 1] = loading[worst], worst
        return np.asarray(loading)
