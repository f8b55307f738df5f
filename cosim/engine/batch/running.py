"""One call of the compiled solver: what it works on, and what it fills in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.engine.batch.assembly import Assembly
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.kernel.day import run_day
from cosim.engine.batch.kernel.lanes import INDEX, Indices
from cosim.model.arrays import Bools, Floats

DAY_S = 86400
NO_STATES = np.zeros((0, 0))


class Outputs(NamedTuple):
    """`shared` says what to read, and the rest are the arrays of `run_day`."""

    shared: layout.Shared
    table: Floats
    taps: Floats
    voltages: Floats
    ranges: Floats
    loadings: Floats
    states: Floats = NO_STATES


class Lanes(NamedTuple):
    circuit: Assembly
    units: layout.Units
    inverters: layout.InverterTable
    work: layout.Work
    profiles: Floats
    active: Indices
    by_row: layout.ByRow
    passive: Indices

    @classmethod
    def of(
        cls,
        circuit: Assembly,
        units: layout.Units,
        inverters: layout.InverterTable,
        work: layout.Work,
        profiles: Floats,
        iterated: Bools,
    ) -> Lanes:
        active, passive = (np.flatnonzero(which).astype(INDEX) for which in (iterated, ~iterated))
        by_row = _by_row(circuit.factors, iterated)
        return cls(circuit, units, inverters, work, profiles, active, by_row, passive)

    def solve(self, into: Outputs, first_step: int, end_step: int, unfinished: int = 0) -> None:
        circuit, arrays = self.circuit, self[1:]
        run_day(
            circuit.factors, circuit.elements, into.shared, *arrays, *into[1:],
            first_step, end_step, unfinished,
        )  # fmt: skip


def _by_row(factors: layout.Factors, iterated: Bools) -> layout.ByRow:
    column = np.arange(len(iterated), dtype=INDEX).repeat(np.diff(factors.start))
    entries = np.flatnonzero(iterated[column])
    entries = entries[factors.row[entries].argsort(kind="stable")]
    rows, firsts = np.unique(factors.row[entries], return_index=True)
    start = np.append(firsts, len(entries)).astype(INDEX)
    return layout.ByRow(rows, start, column[entries], factors.lower[entries])
