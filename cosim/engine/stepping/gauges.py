"""Reading a solved step from OpenDSS, in whole arrays: voltages, flows and loadings."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.engine.convergence import Balance
from cosim.engine.elements import active_winding, regulated_windings, tap_step
from cosim.engine.session import element_names
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.feeder import Feeder, Meter
from cosim.model.loading import LOADING_KEYS, Rating, Ratings
from cosim.model.runs import Row


class Gauges:
    """Knows where each figure stands in the arrays that OpenDSS returns."""

    def __init__(self, dss: Any, feeder: Feeder) -> None:
        self._dss, self._feeder = dss, feeder
        self.volts: Complexes = np.zeros(dss.Circuit.NumNodes() + 1, dtype=np.complex128)
        self._grid = [self._wire(meter) for meter in feeder.grid_meters]
        self._phases = [self._wire(meter) for meter in feeder.phase_meters]
        self.regulators = [
            (name.partition(".")[2], winding)
            for name, winding in regulated_windings(dss)
            if name.startswith("transformer.")
        ]
        steps_pu = [tap_step(active_winding(dss, *pair)) or 1.0 for pair in self.regulators]
        self.tap_steps = np.array(steps_pu)
        self.balance = Balance(dss, feeder.load_kw)
        """Read by the circuit at every step that it solves."""

    @cached_property
    def loading(self) -> LoadingGauges:
        return LoadingGauges(self._dss, self._feeder.ratings)

    def _wire(self, meter: Meter) -> tuple[str, Floats]:
        """The matrix from an element's conductor powers to phases a, b, c and their total."""
        self._dss.Circuit.SetActiveElement(meter.element)
        nodes, count = self._dss.CktElement.NodeOrder(), self._dss.CktElement.NumConductors()
        matrix = np.zeros((4, len(nodes)))
        for conductor in range((meter.terminal - 1) * count, meter.terminal * count):
            matrix[3, conductor] = meter.sign
            if 1 <= nodes[conductor] <= 3:
                matrix[nodes[conductor] - 1, conductor] = meter.sign
        return meter.element, matrix

    @cached_property
    def _loads(self) -> Ints:
        position = {name: index for index, name in enumerate(element_names(self._dss))}
        return np.array([position[x.element] for x in self._feeder.loads], dtype=int)

    def taps(self) -> Floats:
        return np.array([active_winding(self._dss, *pair).Tap() for pair in self.regulators])

    def set_taps(self, taps: Floats) -> None:
        for pair, tap in zip(self.regulators, taps.tolist(), strict=True):
            active_winding(self._dss, *pair).Tap(tap)

    def voltages_pu(self) -> Floats:
        volts, points = self.volts, self._feeder.points
        volts[1:] = self._dss.Circuit.YNodeVArray().view(np.complex128)
        return np.abs(volts[points.node] - volts[points.other]) / points.base_v

    def read_flows(self, column: Floats) -> None:
        """Write grid power, loss and load into a step's column of the table."""
        grid = self._power(self._grid)
        same = self._feeder.phase_meters == self._feeder.grid_meters
        column[Row.GRID_KW], column[Row.GRID_KVAR] = grid[3]
        phases = grid if same else self._power(self._phases)
        column[Row.PHASE_A_KW : Row.PHASE_C_KW + 1] = phases[:3, 0]
        column[Row.LOSS_KW], column[Row.LOAD_KW] = self.balance.loss_kw(), self.balance.load_kw()

    def flows_kva(self, names: Sequence[str]) -> Complexes:
        """The power into each element's first terminal."""
        found = np.zeros(len(names), dtype=np.complex128)
        for number, name in enumerate(names):
            self._dss.Circuit.SetActiveElement(name)
            element = self._dss.CktElement
            found[number] = element.Powers().view(np.complex128)[: element.NumConductors()].sum()
        return found

    def _power(self, wired: Sequence[tuple[str, Floats]]) -> Floats:
        total = np.zeros((4, 2))
        for element, matrix in wired:
            self._dss.Circuit.SetActiveElement(element)
            total += matrix @ self._dss.CktElement.Powers().reshape(-1, 2)
        return total

    def read_balance(self, column: Floats, generators: range, batteries: range) -> Floats:
        """Write the power of the sources and of these slots' units. Returns each load's kW."""
        balance = self.balance
        slots_kw = balance.added_kva().real
        column[Row.SOURCE_KW] = balance.source_kva().real
        added_kw = slots_kw[generators.start : generators.stop].sum()
        column[Row.GENERATION_KW] = added_kw + balance.own_generation_kw()
        column[Row.BATTERY_KW] = slots_kw[batteries.start : batteries.stop].sum()
        return np.asarray(balance.drawn_kva[self._loads].real)


def read_voltages(column: Floats, v_pu: Floats, watched: Ints | None) -> None:
    """Write the extremes of a step's voltages, and the spread of the watched ones."""
    lowest, highest = v_pu.argmin(), v_pu.argmax()
    column[Row.V_MIN_PU : Row.V_MAX_AT + 1] = v_pu[lowest], v_pu[highest], lowest, highest
    read_watched(column, v_pu, watched)


def read_watched(column: Floats, v_pu: NDArray[np.floating[Any]], watched: Ints | None) -> None:
    if watched is not None and len(watched):
        deviation = v_pu[watched].astype(np.float64) - 1
        column[Row.WATCHED_MEAN_PU] = deviation.mean()
        column[Row.WATCHED_SQUARE_PU2] = deviation @ deviation / len(deviation)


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
