"""What a failing year teaches the next plan: its hardest days, and the reserves to keep.

A reserve is for a day that holds alone, but not after the day before it.
"""

from __future__ import annotations

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cosim.model.day_profiles import with_profiles
from cosim.model.limits import LIMITS, Limits
from cosim.model.plan import GENERATOR_KINDS
from cosim.model.runs import Row
from cosim.model.study import Study
from cosim.scenario.load import Scenario
from cosim.simulation.solution import Solution
from cosim.year.summary import margins

_PER_EXCESS = 1.5
"""The next plan will meet its limit just as narrowly, so the excess alone is seldom enough."""
_LEAST = 2e-4
"""As a share of the bound, of the rating or of the generation."""
_MOST_MORE_GENERATION = 0.1
"""In one round. A battery that fills a little early lets the whole surplus of a step flow back."""


class FailingLimit(NamedTuple):
    """A limit and the days that break it, the worst first."""

    limit: str
    deepest: list[dt.date]
    """By the worst step, which tends to set the power that is needed."""
    longest: list[dt.date]
    """By the sum over the day, which tends to set the energy."""
    excess: float
    """At the worst step of all."""

    def worst(self, count: int, but: Collection[dt.date] = ()) -> list[dt.date]:
        """The first `count` days of both orders, leaving out `but`."""
        orders = self.deepest, self.longest
        firsts = ([date for date in order if date not in but][:count] for order in orders)
        return list(dict.fromkeys(date for own in firsts for date in own))


def failing_limits(case: Solution) -> Iterator[FailingLimit]:
    """Under growth, a day counts with its worst milestone year."""
    dates = [day.date for day in case.study.days]
    years = [margins(year) for year in (*case.earlier, case)]
    for limit in years[-1]:
        margin = np.min([year[limit] for year in years], axis=0)
        excess = np.maximum(-margin, 0)
        if excess.any():
            deepest, longest = (
                [date for n in np.argsort(-size, kind="stable") if size[n] and (date := dates[n])]
                for size in (excess.max(axis=1), excess.sum(axis=1))
            )
            yield FailingLimit(limit, deepest, longest, float(excess.max()))


@dataclass(frozen=True)
class Reserves:
    """They bind the planner alone. A plan is judged by the scenario's own limits and days."""

    bounds: Mapping[str, float] = field(default_factory=dict)
    """Tighter values for the limits that are numbers."""
    loading: Mapping[tuple[dt.date, str], float] = field(default_factory=dict)
    """Under `"rating"`, by date and element, the share of its rating that must stay unused."""
    generation: Mapping[dt.date, float] = field(default_factory=dict)
    """Against reverse flow, by date, the factor on PV and wind that the plan must also bear."""

    def __bool__(self) -> bool:
        return bool(self.bounds or self.loading or self.generation)

    def against(
        self, failing: FailingLimit, year: Solution, studied: Collection[dt.date]
    ) -> Reserves:
        """With more in hand for a limit whose worst day is studied, or the same if none can be."""
        if failing.limit in year.limits.rated:
            return self._unloaded(failing.limit, year, studied)
        if failing.limit == "reverse_flow":
            return self._with_more_generation(failing, year)
        return self._tightened(failing, year.limits)

    def posed(self, scenario: Scenario) -> Scenario:
        """The scenario as the planner gets it. The harder days have no weight, and so no money."""
        if self.bounds:
            scenario = scenario.with_settings({f"limits.{k}": v for k, v in self.bounds.items()})
        study, harder = scenario.study, []
        for day in study.days:
            if day.date and (factor := self.generation.get(day.date)):
                more = {name: day.profiles[name] * factor for name in _generating(study)}
                profiles = forecast = with_profiles(day.profiles, more)
                if day.forecast is not day.profiles:
                    more = {name: day.forecast[name] * factor for name in more}
                    forecast = with_profiles(day.forecast, more)
                name = f"{day.name} with a reserve"
                harder.append(
                    replace(day, name=name, weight=0.0, profiles=profiles, forecast=forecast)
                )
        if not harder:
            return scenario
        return scenario._replace(study=replace(study, days=(*study.days, *harder)))

    def on(self, limits: Limits, study: Study) -> Limits:
        """The limits of the study that was posed, with the reserves on ratings."""
        unused: dict[str, dict[str, float]] = defaultdict(dict)
        for (date, element), share in self.loading.items():
            for day in study.days:
                if day.date == date:
                    unused[day.name][element] = share
        return replace(limits, unused=dict(unused))

    def describe(self) -> dict[str, Any]:
        """For `year_check` in the summary."""
        loading = [
            {"limit": "rating", "day": date.isoformat(), "where": element, "share": share}
            for (date, element), share in self.loading.items()
        ]
        generation = [
            {"limit": "reverse_flow", "day": date.isoformat(), "where": "", "share": factor - 1}
            for date, factor in self.generation.items()
        ]
        return {"planned_limits": dict(self.bounds), "reserves": loading + generation}

    def _tightened(self, failing: FailingLimit, limits: Limits) -> Reserves:
        key, bound = failing.limit, getattr(limits, failing.limit)
        reserve = _PER_EXCESS * failing.excess + _LEAST * bound
        tighter = self.bounds.get(key, bound) + (reserve if LIMITS[key].is_floor else -reserve)
        bounds = {**self.bounds, key: tighter}
        low, high = (bounds.get(end, getattr(limits, end)) for end in ("v_min_pu", "v_max_pu"))
        return replace(self, bounds=bounds) if 0 < tighter < math.inf and low < high else self

    def _unloaded(self, key: str, year: Solution, studied: Collection[dt.date]) -> Reserves:
        more: dict[tuple[dt.date, str], float] = defaultdict(float)
        known = (year.as_given or year.study).feeder.ratings.index
        for case in (*year.earlier, year):
            ratings = case.study.feeder.ratings
            broken = {found.day for found in case.violations if found.limit == key}
            for day, run in zip(case.study.days, case.days, strict=True):
                if not (day.date and day.date in studied and day.name in broken and run.loading):
                    continue
                over = run.loading.peak - case.limits.allowed_loading(ratings, day.name)
                for number in np.flatnonzero((over > 0) & ratings.under[key]):
                    if (name := ratings.elements[number].name) in known:
                        share = _PER_EXCESS * float(over[number]) + _LEAST
                        more[day.date, name] = max(more[day.date, name], share)
        shares = {place: self.loading.get(place, 0.0) + share for place, share in more.items()}
        if any(share >= 1 for share in shares.values()):
            return self
        return replace(self, loading={**self.loading, **shares})

    def _with_more_generation(self, failing: FailingLimit, year: Solution) -> Reserves:
        date = failing.deepest[0]
        index = [day.date for day in year.study.days].index(date)
        peak_kw = float(year.days[index].table[Row.GENERATION_KW].max())
        if peak_kw <= 0 or not _generating(year.study):
            return self
        share = min(_PER_EXCESS * failing.excess / peak_kw + _LEAST, _MOST_MORE_GENERATION)
        factor = self.generation.get(date, 1.0) * (1 + share)
        return replace(self, generation={**self.generation, date: factor})


def _generating(study: Study) -> set[str]:
    """The profiles that PV, wind and the model's own generators follow."""
    units = (*study.generators, *study.plan.generators)
    own = (d for d in study.model.drives if d.element.startswith(("pvsystem.", "generator.")))
    names = {*GENERATOR_KINDS, *(u.profile for u in units), *(drive.kw_profile for drive in own)}
    names -= {drive.kw_profile for drive in study.model.drives if drive.element.startswith("load.")}
    return {name for name in study.days[0].profiles if name in names}
