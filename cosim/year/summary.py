"""A replayed year as plain data: `year_check` in the summary, and its two tables."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from cosim.model.arrays import Floats
from cosim.model.checks import checks, step_margins
from cosim.results.summary import describe_violation, overloads, worst_violations
from cosim.results.summary_types import ViolationEntry, YearCheck
from cosim.simulation.solution import Solution

_HOURS = 24
_COMPARED = (
    *("loss_kwh", "import_kwh", "reverse_kwh", "discharged_kwh", "curtailed_kwh"),
    *("peak_import_kw", "v_min_pu", "v_max_pu", "transformer_loading"),
)


def margins(case: Solution) -> dict[str, Floats]:
    """By limit, the margins as days × steps. They are negative where the limit is broken."""
    study, found = case.study, defaultdict(list)
    for day, run in zip(study.days, case.days, strict=True):
        for limit, margin in step_margins(checks(case.limits, study.feeder, day.name), run).items():
            found[limit].append(margin)
    return {limit: np.array(days) for limit, days in found.items()}


def hours_outside(case: Solution, days: int | None = None) -> float:
    """Over the case's own days, or over as many as they stand for."""
    study = case.study
    hours = case.figures["steps_outside_limits"] * study.step_hours * (days or len(study.days))
    return round(hours, 9)


def _worst(case: Solution) -> list[ViolationEntry]:
    return list(map(describe_violation, worst_violations(case)))


def describe_year(chosen: Solution, without: Solution, year: Solution) -> YearCheck:
    """`chosen` is the same plan as `year`, on the days that it was planned for."""
    study = year.study
    pairs = {name: (chosen.figures[name], year.figures[name]) for name in _COMPARED}
    if study.economics:
        pairs["npv"] = chosen.economics.npv, year.economics.npv
    found, foreseen = hours_outside(year), hours_outside(chosen, len(study.days))
    return {
        "days": len(study.days),
        "holds": not year.violations,
        "figures": {
            name: {
                "chosen_days": a,
                "year": b,
                "error": (a - b) / abs(b) if abs(b) > 1e-9 else None,
            }
            for name, (a, b) in pairs.items()
        },
        "hours_outside_limits": found,
        "hours_foreseen": foreseen,
        "hours_missed": max(found - foreseen, 0.0),
        "hours_without_plan": hours_outside(without),
        "hours_by_limit": {
            limit: float((margin < 0).sum()) * study.step_hours
            for limit, margin in margins(year).items()
        },
        "violations": _worst(year),
        "overloads": overloads(year),
        "cases": {
            name: {"weighted": case.figures, "violations": _worst(case)}
            for name, case in (("renewables", without), ("storage", year))
        },
    }


def day_table(year: Solution) -> pd.DataFrame:
    """The figures of each day."""
    pairs = zip(year.study.days, year.day_figures, strict=True)
    return pd.DataFrame([{"day": day.name, **figures} for day, figures in pairs])


def margin_table(without: Solution, year: Solution) -> pd.DataFrame:
    """By case, day and hour, the least margin to each limit in the steps that touch that hour."""
    study, frames = year.study, []
    minutes = np.arange(_HOURS * 60).reshape(_HOURS, 60)
    touching = [np.unique(hour // study.step_minutes) for hour in minutes]
    for name, case in (("renewables", without), ("storage", year)):
        columns = {
            limit: np.column_stack([margin[:, steps].min(axis=1) for steps in touching]).ravel()
            for limit, margin in margins(case).items()
        }
        days = np.repeat([day.name for day in study.days], _HOURS)
        hours = np.tile(np.arange(_HOURS), len(study.days))
        frames.append(pd.DataFrame({"case": name, "day": days, "hour": hours, **columns}))
    return pd.concat(frames, ignore_index=True)
