"""The `network-lp` dispatcher."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.common import economics_of, horizon_factor
from cosim_strategies.network_lp.feeder_model import FeederModel, rules
from cosim_strategies.network_lp.options import DEFAULT_LIMITS, LpOptions
from cosim_strategies.network_lp.problem import (
    Point,
    Rates,
    Site,
    SizingProblem,
    penalty,
    sells_dearer,
    traded_kw,
)
from cosim_strategies.network_lp.program import Program
from cosim_strategies.network_lp.refine import Polish, first_margins, judge, refine
from cosim_strategies.network_lp.solved_days import SolvedDay

_MOST_DAYS_POLISHED = 31
"""In a longer run of days in a row, each takes the first schedule that keeps its limits."""
_QUICK_ROUNDS = 3


class NetworkDispatch(cosim.DayAhead):
    """Earn the most while holding every limit in the full power flow, with a repeated LP."""

    class Options(LpOptions):
        solved: dict[str, SolvedDay] = Field(
            {},
            description="By day, schedules that the planner found. One is replayed only if "
            "nothing that it was made from has changed.",
        )

    needs = ("price",)
    linearises = True
    default_limits = DEFAULT_LIMITS
    options: Options

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        known = self.options.solved.get(forecast.day)
        return (known and known.replay(forecast, self.options)) or self._optimise(forecast)

    def _optimise(self, forecast: cosim.Forecast) -> cosim.Schedule:
        study, batteries = forecast.study, forecast.batteries
        sites = [Site(battery, new=False) for battery in batteries]
        held = rules(forecast.limits, study.feeder.load_kw)
        value = forecast.value().times(economics_of(study).days_per_year * horizon_factor(study))
        rates = Rates.of(value)
        most_per_kw = np.maximum(np.abs(rates.charge), np.abs(rates.discharge)).sum()
        starts = dict(zip((b.name for b in batteries), forecast.soc_start, strict=True))
        problem = SizingProblem(
            study=study,
            weights=[1.0],
            value=value,
            penalty=penalty(study, float(most_per_kw) + 1),
            reactive=self.options.reactive_power,
            soc_start=None if forecast.free_start else starts,
        )

        def as_schedule(point: Point) -> cosim.Schedule:
            return cosim.Schedule(
                point.power_kw, point.power_kvar, point.start_kwh[:, 0] / point.kwh
            )

        solved: list[tuple[Point, cosim.Linearisation]] = []

        def linearise(point: Point) -> cosim.Linearisation:
            if not any(known is point for known, _ in solved):
                solved.append((point, forecast.linearise(as_schedule(point))))
            return next(day for known, day in solved if known is point)

        def solve(point: Point) -> FeederModel | None:
            day = linearise(point)
            return None if day.run.failure else FeederModel.of([day], held)

        idle = Point.idle(sites, 1, forecast.steps)
        if (model := solve(idle)) is None:
            return as_schedule(idle)
        margins = first_margins(model)
        radius_kw = np.outer([b.rated_kva for b in batteries], np.ones(forecast.steps))
        brief = study.carry_soc and len(study.days) > _MOST_DAYS_POLISHED
        posed, found = [problem], []
        if sells_dearer(forecast.profiles):
            posed.append(replace(problem, priced_at_kw=traded_kw(forecast)))
        for one in posed:
            first = Program(one, sites, model, idle, radius_kw, margins).solve().point
            if brief and len(posed) == 1 and linearise(first).keeps_limits:
                return as_schedule(first)  # Its slopes are never taken.
            improve, most = (
                partial(refine, one, sites, first, margins, solve),
                self.options.iterations,
            )
            found.append(
                improve(min(most, _QUICK_ROUNDS), Polish.QUICK) if brief else improve(most)
            )
            if brief and (not found[-1] or found[-1].violation):
                # A battery that is only just large enough has nothing to spare for margins.
                found.append(improve(most, Polish.HOLDING))
        best = min(filter(None, found), key=lambda checked: checked.rank, default=None)
        resting = judge(problem, sites, idle, model)
        return as_schedule(best.point if best and best.keeps_limits_as_well_as(resting) else idle)
