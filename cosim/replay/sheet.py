"""The settings that a plan's feedback controller lists for whoever commissions it."""

from __future__ import annotations

from cosim.model.plan import Plan
from cosim.replay.replay import Replay
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import has_feedback
from cosim.simulation.registry import blaming
from cosim.workers.pool import Parcel, Pool

_MOST_DAYS = 8


def settings_sheet(replay: Replay, plan: Plan, pool: Pool) -> list[dict[str, str]]:
    """A setting that differs from day to day has a row for each of the first days studied."""
    if not has_feedback(replay.study, plan):
        return []
    baseline, units = replay.milestones.ready(plan)
    if not units.batteries:
        return []
    days = baseline.study.days[:_MOST_DAYS]
    parcel = Parcel(baseline, baseline.study.sources)
    sheets = list(pool.map(_sheet, parcel, [(index, units) for index in range(len(days))]))
    rows = []
    for name in dict.fromkeys(name for sheet in sheets for name in sheet):
        values = {day.name: one[name] for day, one in zip(days, sheets, strict=True) if name in one}
        if len(values) == len(days) and len(set(values.values())) == 1:
            values = {"": values[days[0].name]}
        rows += [{"setting": name, "day": day, "value": value} for day, value in values.items()]
    return rows


def _sheet(baseline: Baseline, asked: tuple[int, Plan]) -> dict[str, str]:
    controller = baseline.controller(*asked)
    controller.begin()
    assert controller.feedback
    with blaming(controller.who(0)):
        return {str(name): str(value) for name, value in controller.feedback.sheet().items()}
