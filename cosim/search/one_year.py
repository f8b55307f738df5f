"""The cases behind `Evaluator.at`: one year, with some measures taken as built."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from cosim.errors import InputError, Problem
from cosim.model.measures import Measure
from cosim.model.plan import Plan
from cosim.model.study import Study
from cosim.search.cases import Cases
from cosim.search.pool import Pool
from cosim.search.progress import Progress
from cosim.simulation import staging
from cosim.simulation.assets import with_prices

_ANY_LOADING = 1e3
"""Times its rating, which an ignored element may carry. Infinity would not suit an LP."""


class OneYear(NamedTuple):
    year: int
    measures: tuple[Measure, ...]
    ignore: tuple[str, ...]


def refuse_other_years(study: Study, year: int) -> None:
    first = 0 if study.growth else study.year
    if not first <= year <= study.year:
        fix = f"Choose one from {first} to {study.year}." if study.growth else "It needs [growth]."
        raise InputError(Problem(f"the study has no year {year}", fix))


def cases_of(cases: Cases, pool: Pool, asked: OneYear) -> Cases:
    whole = cases.study
    refuse_other_years(whole, asked.year)
    plan = with_prices(whole, whole.plan.plus(Plan(measures=asked.measures)))
    study, units = staging.stage(staging.in_year(whole, asked.year), plan)
    # A study of one year has no later year in which to retire a battery.
    kept = tuple(replace(battery, retired=None) for battery in units.batteries)
    study = replace(study, plan=replace(units, batteries=kept), growth=None, ungrown=None)

    ratings = study.feeder.ratings
    limits = cases.baseline.limits.for_ratings(whole.feeder.ratings, ratings)
    ignored = [name.strip().lower() for name in asked.ignore]
    elements = {name: _ANY_LOADING for name in ignored if name in ratings.index}
    buses = {study.feeder.bus(name).name for name in ignored if name not in elements}
    over = {day.name: {**limits.already_over.get(day.name, {}), **elements} for day in study.days}
    limits = replace(limits, already_over=over, settled=True)
    return Cases(staging.without_voltages_at(study, buses), pool, Progress(), limits=limits)
