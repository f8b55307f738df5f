"""Finding out whether a dispatcher sees ahead, by changing what is yet to happen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.past import is_known_ahead
from cosim.model.plan import Plan
from cosim.model.runs import DayRun, clock
from cosim.model.series import Series
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.scenario.load import Scenario
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import is_dispatched
from cosim.simulation.loop import Detail, solve_day
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

_CHANGES = ((1, 0.8), (8, 1.2), (17, 0.3))
"""From which hour load and generation change, and by what factor."""
_SAME = 1e-3
"""In kW and kvar, and in pu for a tap. It allows for the power flow's noise."""


def look_ahead(scenario: Scenario) -> str:
    """A setpoint that depends on what comes after it, in words; empty if none was found.

    The forecast and the prices stay as they are, so they are all that a dispatcher may know.
    """
    study = scenario.at_horizon().study
    baseline, plan = Cases(study, Pool(0), Progress()).milestones.ready(study.plan)
    if not is_dispatched(study, plan):
        return ""
    for index in sorted({0, len(study.days) - 1}):
        day = study.days[index]
        asked = dict(_setpoints(baseline.solve(index, plan, Detail.FIGURES)))
        for hour, factor in _CHANGES:
            first = hour * study.steps // 24
            if (run := _changed_day(baseline, plan, index, first, factor)).failure:
                continue
            then = dict(_setpoints(run))
            for name in asked | then:
                same = np.isclose(then.get(name, np.nan), asked.get(name, np.nan), 0, _SAME, True)
                if not same[:, :first].all():
                    step = int(same.all(axis=0).argmin())
                    return (
                        f'On the day "{day.name}", {name} at {clock(step, study.step_minutes)}'
                        f" changed when load and generation were changed from {hour:02d}:00 on."
                    )
    return ""


def _changed_day(baseline: Baseline, plan: Plan, index: int, first: int, factor: float) -> DayRun:
    study = _with_other_future(baseline.study, index, first, factor)
    start = state.snapshot if (state := baseline.start(index)) else None
    idle = solve_day(study, study.days[index], Plan(), start=start)
    if idle.failure:
        return idle
    idle.table[:, :first] = baseline.without[index].table[:, :first]
    without = (*baseline.without[:index], idle, *baseline.without[index + 1 :])
    return replace(baseline, study=study, without=without).solve(index, plan, Detail.FIGURES)


def _with_other_future(study: Study, index: int, first: int, factor: float) -> Study:
    def scaled(profiles: Mapping[str, Floats], by: Floats | float) -> dict[str, Floats]:
        return {name: own if is_known_ahead(name) else own * by for name, own in profiles.items()}

    def from_today(series: Series) -> Series:
        row = series.row(today.date) if today.date else 0
        points = series.values.shape[1]
        place = np.arange(series.values.size).reshape(series.values.shape) / points
        is_later = place >= row + first / study.steps
        return replace(series, values=series.values * np.where(is_later, factor, 1.0))

    today, days = study.days[index], list(study.days)
    for number, day in enumerate(days):
        if (day.date > today.date) if day.date and today.date else (number > index):
            changed = scaled(day.profiles, factor)
            days[number] = replace(day, profiles=changed, forecast=changed)
    by_step = np.where(np.arange(study.steps) < first, 1.0, factor)
    days[index] = replace(today, profiles=scaled(today.profiles, by_step))
    series = {n: own if is_known_ahead(n) else from_today(own) for n, own in study.series.items()}
    return replace(study, days=tuple(days), series=series)


def _setpoints(run: DayRun) -> Iterator[tuple[str, Floats]]:
    """Each as units × steps, with NaN where nothing is asked."""
    yield "the batteries' kW", run.batteries.requested_kw
    yield "the batteries' kvar", run.batteries.requested_kvar
    if units := run.generators:
        for name, cap_kw, kvar in zip(
            units.names, units.requested_cap_kw, units.requested_kvar, strict=True
        ):
            yield f'the cap of "{name}"', np.where(np.isinf(cap_kw), np.nan, cap_kw)[None]
            yield f'the kvar of "{name}"', kvar[None]
    for element in dict.fromkeys(move.element for move in run.moves):
        values = np.full((1, len(run.grid_kw)), np.nan)
        for move in (move for move in run.moves if move.element == element):
            values[0, move.step] = move.requested
        yield f"the setting of {element}", values
