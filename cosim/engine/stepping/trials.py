"""A day in OpenDSS, at each step of which a unit is tried at one site."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cosim.engine.injections import Injection
from cosim.engine.session import session
from cosim.engine.stepping.circuit import Circuit
from cosim.engine.stepping.gauges import read_voltages
from cosim.errors import SolveError
from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import Leg
from cosim.model.runs import Row
from cosim.model.trial import Tried, Trier


class CircuitTrials:
    """The caller holds the engine's lock throughout."""

    def __init__(
        self,
        circuit: Circuit,
        profiles: Mapping[str, Floats],
        units: Sequence[Injection],
        site: tuple[Leg, ...],
    ) -> None:
        self._circuit, self._profiles, self._kw = circuit, profiles, np.zeros(circuit.model.steps)
        self._units = [*units, Injection(site, 1.0, self._kw, 0 * self._kw, steered=True)]

        self._step = 0
        self._start: tuple[str, ...] | None = None
        """The step's taps and capacitors without the unit, once it has been tried."""

    def steps(self) -> Iterator[Trier]:
        """Each is good until the next is asked for."""
        self._circuit.start_day(self._profiles, self._units)
        for step in range(len(self._kw)):
            self._step, self._start = step, None
            yield self._try
            session().run(self._start or ())
            self._advance()

    def _advance(self) -> None:
        if reason := self._circuit.solve_step():
            raise SolveError(f"A day that had a solution has none when repeated: {reason}.")

    def _try(self, _: Ints, kw: Floats) -> Tried:
        if self._start is None:
            self._circuit.try_step(lambda: False)
            self._start = self._circuit.positions()
        return Tried.joined([self._one(own) for own in kw.tolist()])

    def _one(self, kw: float) -> Tried:
        circuit, gauges, column = self._circuit, self._circuit.gauges, np.zeros(len(Row))
        session().run(self._start or ())
        self._kw[self._step] = kw
        is_solved = not circuit.try_step(lambda: False)
        self._kw[self._step] = 0
        v_pu, controls = gauges.voltages_pu(), hash(circuit.positions())
        read_voltages(column, v_pu, None)
        gauges.read_flows(column)
        loading = gauges.loading.read(column)
        is_solved = is_solved and circuit.try_held()
        change_pu = np.abs(v_pu - gauges.voltages_pu())
        if not is_solved:  # The engine is of no use until its day is begun again.
            circuit.start_day(self._profiles, self._units)
            for _ in range(self._step):
                self._advance()
        figures = is_solved, column, loading, change_pu.max(), change_pu.argmax(), float(controls)
        return Tried(*(np.asarray(figure)[..., None] for figure in figures))
