"""Solving as closely as the circuit allows, and checking that the solution's power balances."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cosim.engine.elements import PRODUCERS
from cosim.engine.session import element_names
from cosim.model.arrays import Complexes

# A power flow stops at this change of voltage between iterations, and gives up at these counts
# unless the model allows more.
TOLERANCE_PU = 1e-6
MOST_ITERATIONS = 200
MOST_CONTROL_ITERATIONS = 100
# OpenDSS's default. Rounding moves the voltages of an unearthed part by more than TOLERANCE_PU.
FALLBACK_TOLERANCE_PU = 1e-4

# A converged step is a hundred times closer than this share of the power that flows. The floor
# allows for rounding in switches, whose impedance is next to nothing.
_SHARE, _FLOOR_KVA = 1e-3, 0.05
# What the iteration leaves goes with the loads' nominal power, even at a step when they draw none.
_NOMINAL_SHARE = 1e-5


@contextmanager
def step_ahead(dss: Any) -> Iterator[None]:
    """Show the time that OpenDSS's next `Solve` will move its clock to."""
    solution = dss.Solution
    seconds = solution.Seconds()
    solution.Seconds(seconds + solution.StepSize())
    try:
        yield
    finally:
        solution.Seconds(seconds)


def converges(dss: Any, advance: bool = True) -> bool:
    """Solve the next step; if cosim's tolerance is out of reach, then to OpenDSS's own.

    Without `advance`, it solves at the time that the clock shows.
    """
    solution = dss.Solution
    if advance:
        solution.Solve()
    else:
        solution.SolveSnap()
    if not solution.Converged():
        solution.Convergence(FALLBACK_TOLERANCE_PU)
        solution.SolveSnap()  # This leaves the clock where it is.
        solution.Convergence(TOLERANCE_PU)
    return bool(solution.Converged())


class Balance:
    """The power into each element that the circuit has now. Those added later are `added_kva`."""

    def __init__(self, dss: Any, nominal_kw: float = 0.0) -> None:
        self._dss, self._floor_kva = dss, _FLOOR_KVA + _NOMINAL_SHARE * abs(nominal_kw)
        kinds = np.array([name.partition(".")[0] for name in element_names(dss)])
        self._own = len(kinds)
        self._sources = np.flatnonzero(kinds == "vsource")
        self._producers = np.flatnonzero(np.isin(kinds, PRODUCERS))
        self._loads = np.flatnonzero(kinds == "load")
        self._network = np.flatnonzero(~np.isin(kinds, ("vsource", "load", *PRODUCERS)))
        self.drawn_kva: Complexes = np.zeros(self._own, dtype=np.complex128)

    def read(self) -> str:
        """Read the solved step. Returns how it fails to balance, or nothing."""
        # Despite its name, this call gives the power into every element.
        drawn = self.drawn_kva = np.asarray(self._dss.Circuit.AllElementLosses()).view(
            np.complex128
        )
        gap_kva, flow_kva = complex(drawn.sum()), float(np.abs(drawn).sum()) / 2
        if abs(gap_kva) <= _SHARE * flow_kva + self._floor_kva < np.inf:
            return ""
        if not np.isfinite(gap_kva):
            return "the power flow gave values that are not numbers"
        source_kva = self.source_kva()
        taken_kva = gap_kva + source_kva
        return (
            f"the power does not balance: the sources give {source_kva.real:,.1f} kW and"
            f" {source_kva.imag:,.1f} kvar, and the rest takes {taken_kva.real:,.1f} kW and"
            f" {taken_kva.imag:,.1f} kvar"
        )

    def source_kva(self) -> complex:
        return -complex(self.drawn_kva[self._sources].sum())

    def load_kw(self) -> float:
        return float(self.drawn_kva[self._loads].sum().real)

    def own_generation_kw(self) -> float:
        return -float(self.drawn_kva[self._producers].sum().real)

    def loss_kw(self) -> float:
        """With that of shunt reactors and capacitors, which OpenDSS's own total leaves out."""
        return float(self.drawn_kva[self._network].sum().real)

    def added_kva(self) -> Complexes:
        """What each added element delivers."""
        return -self.drawn_kva[self._own :]
