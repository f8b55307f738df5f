"""Solving a day while taking the slopes of its loss, its grid power and its tightest limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from cosim.engine.circuit import open_circuit
from cosim.engine.injections import Injection
from cosim.engine.network import read_network
from cosim.model.checks import ALREADY_OVER_TOLERANCE, checks
from cosim.model.limits import Limits
from cosim.model.linearisation import Linearisation, Sensitivity
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, DayRun
from cosim.model.state import CircuitState
from cosim.model.study import Day, Study
from cosim.simulation import loop
from cosim.simulation.dispatch import Controller
from cosim.simulation.followed import SIDEWAYS, Followed
from cosim.simulation.generation import day_injections

_MOST_SITES_TRACED = 40
"""With more sites than this, tracing each one's power through every element costs too much."""


def linearise_day(
    study: Study,
    limits: Limits,
    day: Day,
    plan: Plan,
    batteries: BatteryRun | Controller | None,
    sites: Sequence[str],
    start: CircuitState | None = None,
    detail: loop.Detail = loop.Detail.LIMITS,
    lazy: bool = False,
) -> Linearisation:
    """If `lazy`, the slopes wait until they are read."""
    # scipy is slow to import.
    from cosim.engine.day_slopes import DaySlopes, DayStates, Unsettled, suits
    from cosim.engine.sensitivity import Slopes, loss_curvature
    from cosim.simulation.day_rows import day_rows
    from cosim.simulation.step_rows import StepRows

    legs = tuple(study.feeder.legs(site) for site in sites)
    with open_circuit(study.model) as circuit:
        network = read_network(circuit)
    followed = _followed(study, limits, day, plan, len(sites))

    def result(run: DayRun, rows: Callable[[], dict[str, Sensitivity]]) -> Linearisation:
        curvature = loss_curvature(network, legs) if legs else np.zeros((0, 0), np.float32)
        rows = cache(dict if run.failure else rows)
        parts: list[Mapping[str, Sensitivity]] = [
            _LazyQuantities(rows, False),
            _LazyQuantities(rows, True),
        ]
        quantities, sideways = parts if lazy else map(dict, parts)
        own = checks(limits, study.feeder, day.name)
        holds = not (run.failure or any(check.excess(run).any() for check in own))
        return Linearisation(run, tuple(sites), quantities, curvature, sideways, holds)

    def step_by_step(asked: BatteryRun | Controller | None) -> tuple[DayRun, StepRows]:
        record = asked.record if isinstance(asked, Controller) else asked
        units = _units(study, day, plan, record or BatteryRun.idle(0, study.steps))
        rows = StepRows(followed, network, Slopes(study.model, network, day.profiles, units, legs))
        run = loop.solve_day(study, day, plan, asked, detail, observe=rows.observe, start=start)
        return run, rows

    if not suits(network, study.steps, len(sites)):
        run, rows = step_by_step(batteries)
        return result(run, lambda: rows.finish(run))
    states = DayStates(network, study.steps)
    run = loop.solve_day(study, day, plan, batteries, detail, observe=states.record, start=start)

    def at_once() -> dict[str, Sensitivity]:
        whole = DaySlopes(network, states)
        with suppress(Unsettled):
            whole.solve(study.model, day.profiles, _units(study, day, plan, run.batteries), legs)
            return day_rows(followed, whole, run)
        return step_by_step(run.batteries)[1].finish(run)

    return result(run, at_once)


class _LazyQuantities(Mapping[str, Sensitivity]):
    """The quantities, or their sideways parts, worked out when they are first read."""

    def __init__(self, rows: Callable[[], dict[str, Sensitivity]], sideways: bool) -> None:
        self._rows, self._sideways = rows, sideways

    def __getitem__(self, name: str) -> Sensitivity:
        return self._rows()[name + SIDEWAYS * self._sideways]

    def __iter__(self) -> Iterator[str]:
        own = (name for name in self._rows() if name.endswith(SIDEWAYS) == self._sideways)
        return (name.removesuffix(SIDEWAYS) for name in own)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _units(study: Study, day: Day, plan: Plan, record: BatteryRun) -> list[Injection]:
    units = day_injections(study, day.profiles, plan, record.generator_orders)
    return units + loop.battery_injections(study, plan, record)


def _followed(study: Study, limits: Limits, day: Day, plan: Plan, sites: int) -> Followed:
    feeder = study.feeder
    terminals = [point for battery in plan.batteries for point in feeder.points_at(battery.bus)]
    allowed = limits.allowed_loading(feeder.ratings, day.name)
    for name in limits.already_over.get(day.name, ()):
        # Such an element starts on its bound, so the power flow's noise must not break that.
        number = feeder.ratings.index[name]
        if feeder.ratings.elements[number].key in limits.rated:
            allowed[number] += ALREADY_OVER_TOLERANCE / 2
    return Followed(feeder, limits, terminals, allowed, 0 < sites <= _MOST_SITES_TRACED)
