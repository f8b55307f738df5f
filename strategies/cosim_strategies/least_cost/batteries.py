"""Sizing the batteries of one design, with `network-lp`."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import (
    economics_of,
    horizon_factor,
    is_forecast_from_past,
    money_figures,
    new_names,
)
from cosim_strategies.least_cost.controlled import Resizing, under_controller
from cosim_strategies.least_cost.designs import (
    Design,
    Trial,
    plan_of,
)
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.options import LeastCostOptions
from cosim_strategies.least_cost.tuning import Tuning
from cosim_strategies.network_lp.search import SiteSearch

_HOME_BATTERY_KW = 5.0
_MOST_SITES = 16
"""Of more candidates than this, only those on the way to the worst places are looked at."""
_ROUGH_SHORTLIST = 6
_NEARLY = 0.25
"""A rough plan that leaves less than this share of the violation is taken to be good for all."""
_SHARE_OF_LOAD, _MOST_HOURS, _LEAST_GAIN_PER_KW = 0.05, 24, 1.0
"""Of the battery that is tried for trading alone."""
_MOST_HARD_DAYS = 4
_MORE_ROUNDS = 2
_BY_VOLTAGE_ALONE = 2.0
"""The per cent of loading that a battery elsewhere might take off, by moving the voltage."""
_LEAST_SITE_SHARE, _SITE_WORTH = 0.1, 0.02
"""A site below that share of the largest is built only if it saves this share of the capital."""


class Sized(NamedTuple):
    """New batteries, and how they and the scenario's own are run."""

    plan: cosim.Plan
    cost: float
    """What they take off the NPV, were every year like theirs; infinite if limits stay broken."""
    capital: float = 0.0

    @property
    def is_tiny(self) -> bool:
        return 0 < sum(battery.kw for battery in self.plan.batteries) < _HOME_BATTERY_KW


class Batteries:
    def __init__(self, judge: Judge, options: LeastCostOptions, tuning: Tuning) -> None:
        self._judge, self._tree = judge, judge.tree
        self._options, self._tuning = options, tuning
        self.pay_alone = _pay_alone(judge.evaluator, options.technology)
        self.held_back = self.pay_alone and not options.merchant
        """Whether they get the least capital that holds the limits, though more would pay."""
        self._is_controlled = is_forecast_from_past(judge.study)
        self._known: dict[tuple[object, ...], Sized] = {}
        self._evaluators: dict[frozenset[dt.date], cosim.Evaluator] = {}

    def sized(
        self,
        design: Design,
        year: int,
        dates: Collection[dt.date],
        rough: bool = False,
        buses: Sequence[str] = (),
    ) -> Sized:
        """For one year, on the study's days and `dates`.

        A rough plan comes from one LP with hourly powers, and may miss a limit narrowly.
        """
        key = design, year, frozenset(dates), rough, self._judge.waived.tobytes(), *buses
        if key not in self._known:
            try:
                there = self._with_days(dates).at(year, plan_of(design).measures, self._ignored())
                self._known[key] = self._size(there, buses or self._sites(design, year), rough)
            except cosim.RunError:  # A day has no solution with these measures.
                self._known[key] = Sized(cosim.Plan(), math.inf)
        return self._known[key]

    def as_run(self, plan: cosim.Plan, factor: float = 1.0) -> cosim.Plan:
        """The LP's plan, ready for other days than it was sized on, and `factor` times as large."""
        study = self._judge.study
        if self._is_controlled and plan.dispatch:
            return under_controller(study, plan, self._options.reactive_power)
        return _for_every_day(plan, factor) if study.hold_all_year or factor > 1 else plan

    def resized(
        self, plan: cosim.Plan, verdict_of: Callable[[cosim.Plan], Verdict], to_beat: Verdict
    ) -> Verdict | None:
        """The best size of a plan under the controller; None if the LP's own schedules run it."""
        if not (self._is_controlled and plan.dispatch):
            return None
        resizing = Resizing(self._judge, self._options, self._tuning, verdict_of, self.held_back)
        return resizing.best(plan, to_beat)

    def can_reach(self, trial: Trial) -> bool:
        """A battery relieves only the branch that it is on, so each overloaded one needs a site."""
        judge, tree = self._judge, self._tree
        overloaded = tree.worst(trial.excess, judge.places.loading) > _BY_VOLTAGE_ALONE
        branches = np.count_nonzero(overloaded & (tree.below(overloaded.astype(float)) == 1))
        return bool(branches <= self._options.sites + len(judge.study.plan.batteries))

    def hard_dates(self, solutions: Sequence[cosim.Solution]) -> set[dt.date]:
        """For each limit, the dates with the worst step and with the most steps beyond it."""
        judge = self._judge
        if not (judge.study.hold_all_year and solutions):
            return set()
        ignored, dates = set(self._ignored()), {d.name: d.date for d in solutions[0].study.days}
        broken = [
            v for v in solutions[0].violations if not {v.where, v.where.split(".")[0]} & ignored
        ]
        found = []
        for limit in dict.fromkeys(violation.limit for violation in broken):
            own = [violation for violation in broken if violation.limit == limit]
            found.append(max(own, key=lambda violation: violation.excess).day)
            found.append(max(own, key=lambda violation: violation.excess * violation.steps).day)
        ordered = dict.fromkeys([*found[::2], *found[1::2]])
        return {date for name in list(ordered)[:_MOST_HARD_DAYS] if (date := dates[name])}

    def _with_days(self, dates: Collection[dt.date]) -> cosim.Evaluator:
        root = self._judge.evaluator
        if not (dates or self._is_controlled):
            return root
        if frozenset(dates) not in self._evaluators:
            study = root.study
            added = {*study.scenario["time"].get("add_days", ()), *dates}
            settings: dict[str, Any] = {"time.add_days": sorted(added, key=str)}
            if self._is_controlled:  # The LP is only a start, and may know the future.
                settings["forecast.method"] = "perfect"
            for key, setting in study.limits:
                if setting == "no-worse":  # Than the whole year, not than these days.
                    settings[f"limits.{key}"] = getattr(root.limits, key)
            self._evaluators[frozenset(dates)] = root.variant(settings)
        return self._evaluators[frozenset(dates)]

    def _ignored(self) -> list[str]:
        places = self._judge.places
        names = {places.names[n] for n in np.flatnonzero(self._judge.waived[: places.loading.stop])}
        buses = set(places.names[places.low])
        return sorted(names if buses - names else names - buses)  # The LP needs one voltage.

    def _sites(self, design: Design, year: int) -> list[str]:
        judge, tree = self._judge, self._tree
        specs = judge.study.candidates
        if len(specs) <= _MOST_SITES:
            return list(specs)
        at = {tree.at(spec): spec for spec in specs}
        breaches = tree.breaches(judge.trial(design, year).excess)
        worst = [bus for own in breaches for bus in tree.worst_buses(own, self._options.sites)]
        # With no trouble, batteries earn most at the head, and save most loss at the far end.
        head = tree.index[judge.study.feeder.first_bus]
        ways = [[b for b in tree.path(bus) if b in at] for bus in (*worst, *tree.onward(head)[-1:])]
        shares = (1.0, 0.5, 0.0, 0.75, 0.25)
        found = (way[round(share * (len(way) - 1))] for share in shares for way in ways if way)
        return [at[bus] for bus in dict.fromkeys(found)][:_MOST_SITES] or list(specs[:_MOST_SITES])

    def _size(self, evaluator: cosim.Evaluator, buses: Sequence[str], rough: bool) -> Sized:
        options = self._options
        usual = {
            "iterations": self._tuning.iterations,
            "rounds": 2 if self._tuning.sizings > 3 else 1,
        }
        usual = {key: count for key, count in usual.items() if key not in options.model_fields_set}
        if rough:
            usual |= {
                "iterations": 1,
                "rounds": 1,
                "shortlist": min(options.shortlist, _ROUGH_SHORTLIST),
            }
        found = self._search(evaluator, buses, rough, usual, for_npv=not self.held_back)
        if found.cost == math.inf and not (rough or self.held_back):
            # A price must not decide what is feasible, so the limits get a search of their own.
            found = min(found, self._search(evaluator, buses, rough, usual, False), key=_cost)
        largest_kw = max((battery.kw for battery in found.plan.batteries), default=0.0)
        kept = [b.bus for b in found.plan.batteries if b.kw >= _LEAST_SITE_SHARE * largest_kw]
        if not rough and found.cost < math.inf and len(kept) < len(found.plan.batteries):
            fewer = self._size(evaluator, kept, rough)
            return fewer if fewer.cost <= found.cost + _SITE_WORTH * found.capital else found
        return found

    def _search(
        self,
        evaluator: cosim.Evaluator,
        buses: Sequence[str],
        rough: bool,
        changes: dict[str, int],
        for_npv: bool,
    ) -> Sized:
        own = self._options.for_batteries(**changes, objective="npv" if for_npv else "cost")
        evaluator.aim(cosim.Objective(money_figures, maximise=["npv"]), own.rounds * own.iterations)
        search = SiteSearch(own, evaluator.study, evaluator, buses)
        # Slopes taken at idle can promise what a large battery doesn't give, so sites that fail
        # are chosen again.
        for count in range(1, own.rounds + (0 if rough else _MORE_ROUNDS) + 1):
            more = search.site_and_refine(may_give_up=True, rough=rough)
            if not more or (count >= own.rounds and search.holds):
                break
        idle, *_ = tried = evaluator.confirm([search.resting, *(plan for plan, *_ in search.seen)])
        enough = _NEARLY * idle.violation if rough else 0.0
        sized = [
            Sized(one.plan, -one.figures["npv"], one.figures["capital_cost"])
            for one in tried
            if one.violation <= enough
        ]
        if sized:
            return min(sized, key=(lambda one: one.capital) if self.held_back else _cost)
        least_bad = min(evaluator.confirm(search.harmless()), key=lambda found: found.rank)
        return Sized(least_bad.plan, math.inf)


def _for_every_day(plan: cosim.Plan, factor: float) -> cosim.Plan:
    """Without the schedules of the days that it was sized on, and `factor` times as large."""
    dispatch = plan.dispatch
    if dispatch and "solved" in dispatch.options:
        options = {key: value for key, value in dispatch.options.items() if key != "solved"}
        dispatch = replace(dispatch, options=options)
    larger = (replace(b, kw=b.kw * factor, kwh=b.kwh * factor) for b in plan.batteries)
    return replace(plan, batteries=tuple(larger), dispatch=dispatch)


def enough_for_all(study: cosim.Study, plans: Sequence[cosim.Plan]) -> cosim.Plan:
    """At each site, the most that any of the plans has."""
    at_bus: dict[str, cosim.Battery] = {}
    for one in (battery for plan in plans for battery in plan.batteries):
        known = at_bus.get(one.bus, one)
        at_bus[one.bus] = replace(known, kw=max(one.kw, known.kw), kwh=max(one.kwh, known.kwh))
    named = zip(at_bus.values(), new_names(study, len(at_bus)), strict=True)
    dispatch = next((plan.dispatch for plan in plans if plan.dispatch), None)
    return cosim.Plan(tuple(replace(one, name=name) for one, name in named), dispatch=dispatch)


def _pay_alone(evaluator: cosim.Evaluator, technology: str) -> bool:
    """By an LP for one small battery at the grid connection, whose cells last their full life."""
    nothing, study = evaluator.appraise(cosim.Plan()), evaluator.study
    money, kind = economics_of(study), study.technologies[technology]
    per_kw, per_kwh = cosim.lifetime_costs(kind, money, kind.calendar_years)
    kw = _SHARE_OF_LOAD * max(study.feeder.load_kw, 1.0)
    most_kwh = kw * max(_MOST_HOURS, kind.min_hours)
    battery = study.battery("", study.feeder.head_bus, kw, most_kwh, technology)

    lp = cosim.LinearProgram()
    kwh = lp.add_columns(1, cost=per_kwh, lower=kw * kind.min_hours, upper=most_kwh)
    block = cosim.BatteryBlock(
        lp, battery, study.steps, study.step_hours, days=len(study.days), soc_start=None, kwh=kwh
    )
    value = cosim.Value.of(study, nothing.limits, nothing.days).times(horizon_factor(study))
    power = cosim.Expression([(block.discharge, 1.0), (block.charge, -1.0)])
    value.minimise(lp, value.flows([power]), about=value.flows())
    found = lp.solve().values
    earned = -value.cost(value.flows([found[block.discharge] - found[block.charge]]))
    return bool(earned - per_kwh * found[kwh[0]] > (per_kw + _LEAST_GAIN_PER_KW) * kw)


def _cost(sized: Sized) -> float:
    return sized.cost
