"""The slopes of a solved day's loss, its grid power and its tightest limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from cosim.engine.network import DayStates, read_network
from cosim.engine.stepping.circuit import open_circuit
from cosim.model.arrays import Floats
from cosim.model.checks import ALREADY_OVER_TOLERANCE, checks
from cosim.model.limits import Limits
from cosim.model.linearisation import Linearisation, Sensitivity
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, CircuitState, DayRun
from cosim.model.study import Day, Study
from cosim.simulation import loop
from cosim.simulation.dispatch import Controller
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
) -> Linearisation:
    """A day solved in OpenDSS, with its slopes worked out, so that a worker can send it."""
    solved = solve_with_states(study, day, plan, batteries, loop.Detail.LIMITS, start)
    found = linearised(study, limits, day, plan, *solved, sites)
    return replace(found, quantities=dict(found.quantities), sideways=dict(found.sideways))


def solve_with_states(
    study: Study,
    day: Day,
    plan: Plan,
    batteries: BatteryRun | Controller | None,
    detail: loop.Detail,
    start: CircuitState | None,
) -> tuple[DayRun, DayStates]:
    with open_circuit(study.model) as circuit:
        states = DayStates.blank(read_network(circuit), study.steps)
    run = loop.solve_day(study, day, plan, batteries, detail, observe=states.record, start=start)
    return run, states


def linearised(
    study: Study,
    limits: Limits,
    day: Day,
    plan: Plan,
    run: DayRun,
    states: DayStates,
    sites: Sequence[str],
) -> Linearisation:
    """The slopes wait until they are read."""
    # scipy is slow to import.
    from cosim.engine.slopes.matrices import loss_curvature
    from cosim.engine.slopes.rows import Followed, Rows, linear_rows

    network, legs = states.network, tuple(study.feeder.legs(site) for site in sites)

    @cache
    def rows() -> Rows:
        if run.failure:
            return Rows({}, {})
        feeder = study.feeder
        terminals = [point for battery in plan.batteries for point in feeder.points_at(battery.bus)]
        traced = 0 < len(sites) <= _MOST_SITES_TRACED
        followed = Followed(feeder, limits, terminals, _allowed_loading(study, limits, day), traced)
        units = day_injections(study, day.profiles, plan, run.batteries.generator_orders)
        units += loop.battery_injections(study, plan, run.batteries)
        return linear_rows(followed, study.model, states, day.profiles, units, legs, run)

    curvature = loss_curvature(network, legs) if legs else np.zeros((0, 0), np.float32)
    # The other half of each tolerance is left for the gap between the two solvers.
    own = (c._replace(tolerance=c.tolerance / 2) for c in checks(limits, study.feeder, day.name))
    holds = not (run.failure or any(check.excess(run).any() for check in own))
    quantities, sideways = _Lazy(lambda: rows().quantities), _Lazy(lambda: rows().sideways)
    return Linearisation(run, tuple(sites), quantities, curvature, sideways, holds)


class _Lazy(Mapping[str, Sensitivity]):
    """Rows that are worked out when they are first read."""

    def __init__(self, rows: Callable[[], Mapping[str, Sensitivity]]) -> None:
        self._rows = rows

    def __getitem__(self, name: str) -> Sensitivity:
        return self._rows()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows())

    def __len__(self) -> int:
        return len(self._rows())


def _allowed_loading(study: Study, limits: Limits, day: Day) -> Floats:
    feeder = study.feeder
    allowed = limits.allowed_loading(feeder.ratings, day.name)
    for name in limits.already_over.get(day.name, ()):
        # Such an element starts on its bound, so the power flow's noise must not break that.
        number = feeder.ratings.index[name]
        if feeder.ratings.elements[number].key in limits.rated:
            allowed[number] += ALREADY_OVER_TOLERANCE / 2
    return allowed
