"""The settings that a plan's feedback controller lists for whoever commissions it."""

from __future__ import annotations

import math

from cosim.model.plan import Plan
from cosim.replay.replay import Replay
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import has_feedback
from cosim.simulation.registry import blaming
from cosim.workers.pool import Parcel, Pool

_MOST_DAYS = 8


def settings_sheet(
    replay: Replay, plan: Plan, pool: Pool
) -> tuple[list[dict[str, str]], set[str] | None]:
    """The rows, and the names of the voltage points and elements that it reads, if it runs.

    A setting that differs from day to day has a row for each of a few days, evenly spread.
    """
    if not has_feedback(replay.study, plan):
        return [], None
    baseline, units = replay.milestones.ready(plan)
    if not units.batteries:
        return [], None
    count = len(baseline.study.days)
    chosen = range(count)[:: -math.ceil(count / _MOST_DAYS)][::-1]
    days = [baseline.study.days[index] for index in chosen]
    parcel = Parcel(baseline, baseline.study.sources)
    found = pool.map(_sheet, parcel, [(index, units) for index in chosen])
    sheets, watched = zip(*found, strict=True)
    rows = []
    for name in dict.fromkeys(name for sheet in sheets for name in sheet):
        values = {day.name: one[name] for day, one in zip(days, sheets, strict=True) if name in one}
        if len(values) == len(days) and len(set(values.values())) == 1:
            values = {"": values[days[0].name]}
        rows += [{"setting": name, "day": day, "value": value} for day, value in values.items()]
    return rows, set(watched[0])


def _sheet(baseline: Baseline, asked: tuple[int, Plan]) -> tuple[dict[str, str], list[str]]:
    controller = baseline.controller(*asked)
    controller.begin()
    assert controller.feedback
    with blaming(controller.who(0)):
        sheet = {str(name): str(value) for name, value in controller.feedback.sheet().items()}
    feeder, (points, elements) = baseline.study.feeder, controller.feedback.sensors
    watched = [feeder.points.names[n] for n in points]
    return sheet, watched + [feeder.ratings.elements[n].name for n in elements]
