"""The setpoints of a stepped run, written into its scenario so that it runs again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosim.model.plan import Dispatch
from cosim.model.runs import DayRun
from cosim.model.study import Study
from cosim.simulation.apply_plan import units_in_year
from cosim.simulation.equipment_day import CLASS_OF

_DISPATCHER = "replay"
_YEAR_KEYS = ("year_check", "hold_all_year")
_NO_YEAR = "time.{} is left out, because the setpoints cover only the days that were stepped."
_GROWN = "Year {} was stepped. The earlier years of [growth] were given the same setpoints."
_RETIRED = 'The battery "{}" is retired by the year that was stepped, so it idles in every year.'


def as_replay(study: Study, runs: Sequence[DayRun]) -> Study:
    """The study whose dispatcher gives the setpoints that these days were given."""
    days = {day.name: _setpoints(study, run) for day, run in zip(study.days, runs, strict=True)}
    data = {**study.scenario, "dispatch": {"strategy": _DISPATCHER, "days": days}}
    # The default limits of the scenario's own dispatcher stay in force without it.
    if limits := study.limits.model_dump(exclude_unset=True):
        data["limits"] = limits
    if dropped := [key for key in _YEAR_KEYS if data.get("time", {}).get(key)]:
        data["time"] = {key: value for key, value in data["time"].items() if key not in dropped}
    grown = [_GROWN.format(study.year)] if study.growth else []
    grown += [_RETIRED.format(b.name) for b in study.plan.batteries if b.retired]
    return replace(
        study,
        plan=replace(study.plan, dispatch=Dispatch(_DISPATCHER, {"days": days})),
        scenario=data,
        warnings=(*study.warnings, *map(_NO_YEAR.format, dropped), *grown),
    )


def _setpoints(study: Study, run: DayRun) -> dict[str, dict[str, list[float]]]:
    """By field of `Setpoints` and by unit, a value for each step. NaN asks for nothing."""
    found: dict[str, dict[str, list[float]]] = {}
    record, units = run.batteries, run.generators
    stepped = units_in_year(study, study.plan).batteries
    for field, rows in (("kw", record.requested_kw), ("kvar", record.requested_kvar)):
        for battery, row in zip(stepped, rows, strict=True):
            if row.any():
                found.setdefault(field, {})[battery.name] = row.tolist()
    if units:
        caps_kw = np.where(np.isinf(units.requested_cap_kw), np.nan, units.requested_cap_kw)
        for field, rows in (
            ("generator_cap_kw", caps_kw),
            ("generator_kvar", units.requested_kvar),
        ):
            for name, row in zip(units.names, rows, strict=True):
                if not np.isnan(row).all():
                    found.setdefault(field, {})[name] = row.tolist()
    field_of = {kind: field for field, kind in CLASS_OF.items()}
    for move in run.moves:
        kind, _, name = move.element.partition(".")
        series = found.setdefault(field_of[kind], {}).setdefault(name, [math.nan] * study.steps)
        series[move.step] = move.requested
    return found
