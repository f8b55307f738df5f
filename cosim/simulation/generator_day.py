"""The part of a day's loop that belongs to PV and wind: their setpoints, readings and record."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from cosim.engine.injections import Injection
from cosim.engine.stepping.circuit import Circuit
from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import Feeder
from cosim.model.plan import Plan
from cosim.model.runs import GeneratorOrders, GeneratorRun, Row
from cosim.model.setpoints import Setpoints
from cosim.model.study import Day, Study
from cosim.simulation import generation
from cosim.simulation.dispatch import per_unit
from cosim.simulation.lazy_state import Readers

MOST_ROWS_RECORDED = 2_000_000
"""Units × steps × days. Beyond this, only the units that were given setpoints are recorded."""


class GeneratorDay:
    """Its arrays have a row for each of `generation.all_generators`."""

    def __init__(self, study: Study, day: Day, plan: Plan, orders: GeneratorOrders | None) -> None:
        self._study, self._day, self._plan, self._orders = study, day, plan, orders
        self._units = generation.all_generators(study, plan)
        self._sized = np.flatnonzero([unit.kw for unit in self._units])
        own = generation.generator_injections(study, day.profiles, self._units)
        self.injections = generation.under_orders(own, self._sized, orders)
        self._note_controls()
        self._settled_kva: list[Any] = []

    @cached_property
    def names(self) -> tuple[str, ...]:
        return generation.generator_names(self._study, self._plan)

    @cached_property
    def _available_kw(self) -> Floats:
        return generation.available_kw(self._units, self._day.profiles, self._study.steps)

    def _note_controls(self) -> None:
        self._controlled = self._sized[[bool(unit.control) for unit in self.injections]]

    def check(self, asked: Setpoints, who: str) -> tuple[Floats, Floats] | None:
        """A step's caps and kvar as `GeneratorOrders` holds them; None if none are asked."""
        if asked.generator_cap_kw is None and asked.generator_kvar is None:
            return None
        cap_kw = per_unit(asked.generator_cap_kw, self.names, "generator_cap_kw", who)
        kvar = per_unit(asked.generator_kvar, self.names, "generator_kvar", who)
        return np.where(np.isnan(cap_kw), np.inf, cap_kw), kvar

    def apply(
        self, circuit: Circuit, step: int, asked: tuple[Floats, Floats], others: Sequence[Injection]
    ) -> None:
        """`others` are the day's units that follow the generators."""
        if self._orders is None:
            self._take_control(circuit, others)
        assert self._orders
        self._orders.cap_kw[:, step], self._orders.kvar[:, step] = asked
        cap_kw, kvar = self._cap_kw[:, step], self._kvar[:, step]
        cap_kw[:], kvar[:] = np.minimum(cap_kw, asked[0][self._sized]), asked[1][self._sized]
        if circuit.inverters:
            circuit.inverters.ask(step, cap_kw, kvar)

    def _take_control(self, circuit: Circuit, others: Sequence[Injection]) -> None:
        """Only a day on which some setpoint comes pays for a shape of its own for every unit."""
        steps = self._study.steps
        self._orders = GeneratorOrders.none(len(self._units), steps)
        self._cap_kw, self._kvar = GeneratorOrders.none(len(self._sized), steps)
        for row, unit in enumerate(self.injections):
            control = unit.control or generation.bare_control(unit)
            self._cap_kw[row] = np.inf if control.cap_kw is None else control.cap_kw
            # These rows are filled in step by step, so that the day can be played again from them.
            control = control._replace(cap_kw=self._cap_kw[row], kvar=self._kvar[row])
            self.injections[row] = unit._replace(control=control)
        circuit.replace_units([*self.injections, *others])
        self._note_controls()

    def read(self, circuit: Circuit, column: Floats) -> None:
        """Note what the step that was just solved delivered."""
        inverters = circuit.inverters
        self._settled_kva.append((self._controlled, inverters.kva.copy() if inverters else ()))
        if inverters:
            column[Row.CURTAILED_KW] = inverters.curtailed_kw().sum()

    def read_trial(self, circuit: Circuit) -> None:
        """Note the idle step that stands for the one before the first."""
        self._trial = self._controlled, circuit.inverters.kva.copy() if circuit.inverters else ()

    def _delivered_kva(self, step: int) -> Any:
        rows, settled_kva = self._settled_kva[step] if step >= 0 else self._trial
        kva = self._available_kw[:, max(step, 0)].astype(np.complex128)
        kva[rows] = settled_kva
        return kva

    def readers(self) -> Readers:
        """The generators' fields of `State`."""
        last = self._study.steps - 1
        return {
            "generator_available_kw": lambda step, _: self._available_kw[:, min(step, last)] + 0.0,
            "generator_kw": lambda step, _: self._delivered_kva(step - 1).real,
            "generator_kvar": lambda step, _: self._delivered_kva(step - 1).imag,
            "generator_v_pu": lambda _, v_pu: self._at_terminals(v_pu),
        }

    def _at_terminals(self, v_pu: Floats) -> Floats:
        owner, points, counts = self._terminals
        return np.bincount(owner, v_pu[points], len(counts)) / counts

    @cached_property
    def _terminals(self) -> tuple[Ints, Ints, Ints]:
        return _terminals(self._study.feeder, tuple(unit.bus for unit in self._units))

    def finish(self) -> GeneratorRun | None:
        """The record of the units that have an inverter table, a cap or a setpoint."""
        study = self._study
        if not len(rows := self._controlled):
            return None
        orders = self._orders or GeneratorOrders.none(len(self._units), study.steps)
        kept = orders.given
        if len(rows) * study.steps * len(study.days) <= MOST_ROWS_RECORDED:
            kept = kept | [unit.is_controlled for unit in self._units]
        kva = np.column_stack([self._delivered_kva(step)[kept] for step in range(study.steps)])
        return GeneratorRun(
            tuple(name for name, keep in zip(self.names, kept, strict=True) if keep),
            self._available_kw[kept],
            orders.cap_kw[kept],
            orders.kvar[kept],
            kva.real,
            kva.imag,
        )


@lru_cache(maxsize=2)
def _terminals(feeder: Feeder, buses: tuple[str, ...]) -> tuple[Ints, Ints, Ints]:
    """The unit of each terminal, its voltage point, and how many terminals each unit has."""
    points = [feeder.points_at(bus) for bus in buses]
    counts = np.array(list(map(len, points)), dtype=np.int64)
    joined = np.concatenate([np.zeros(0), *points]).astype(np.int64)
    return np.repeat(np.arange(len(buses)), counts), joined, counts
