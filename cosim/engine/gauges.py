"""Reading a solved step from OpenDSS, in whole arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.engine.balance import Balance
from cosim.engine.loading import LoadingGauges
from cosim.engine.session import each
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.feeder import Feeder, Meter
from cosim.model.runs import Row


class Gauges:
    """Knows where each figure stands in the arrays that OpenDSS returns."""

    def __init__(self, dss: Any, feeder: Feeder) -> None:
        self._dss, self._feeder = dss, feeder
        self.volts: Complexes = np.zeros(dss.Circuit.NumNodes() + 1, dtype=np.complex128)
        self._grid = [self._wire(meter) for meter in feeder.grid_meters]
        self._phases = [self._wire(meter) for meter in feeder.phase_meters]
        tapped = [(reg.Transformer().lower(), reg.TapWinding()) for reg in each(dss.RegControls)]
        known = set(dss.Transformers.AllNames())
        self.regulators = [pair for pair in dict.fromkeys(tapped) if pair[0] in known]
        self.tap_steps = np.array([self._tap_step(*pair) for pair in self.regulators])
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

    def _select(self, transformer: str, winding: int) -> Any:
        self._dss.Transformers.Name(transformer)
        self._dss.Transformers.Wdg(winding)
        return self._dss.Transformers

    def _tap_step(self, transformer: str, winding: int) -> float:
        active = self._select(transformer, winding)
        return float((active.MaxTap() - active.MinTap()) / max(active.NumTaps(), 1)) or 1.0

    @cached_property
    def _loads(self) -> Ints:
        names = [name.lower() for name in self._dss.Circuit.AllElementNames()]
        position = {name: index for index, name in enumerate(names)}
        return np.array([position[f"load.{x.name}"] for x in self._feeder.loads], dtype=int)

    def taps(self) -> Floats:
        return np.array([self._select(*pair).Tap() for pair in self.regulators])

    def set_taps(self, taps: Floats) -> None:
        for pair, tap in zip(self.regulators, taps.tolist(), strict=True):
            self._select(*pair).Tap(tap)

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
