"""From a study to sites, sizes and schedules, a round at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

import cosim
from cosim_strategies import common
from cosim_strategies.network_lp import siting
from cosim_strategies.network_lp.feeder_model import FeederModel, rules
from cosim_strategies.network_lp.options import PlanOptions
from cosim_strategies.network_lp.problem import (
    BatteryPrices,
    Point,
    Site,
    SizingProblem,
    largest_trade_kw,
    penalty,
    sells_dearer,
)
from cosim_strategies.network_lp.refine import CheckedPoint, first_margins, judge, refine
from cosim_strategies.network_lp.solved_days import flow_fingerprint, inputs_digest

_MOST_SLOPES = 1_000_000
"""Sites × steps × days. Beyond it the candidates are thinned out evenly along the feeder."""
_MOST_REGIMES = 8
_LIFE_RATIO = 0.85
"""Between one life that is tried and the next, where the cost of cells is smooth in their life."""
_LIFE_SLACK = 0.999
"""Keeps rounding from ending a life just before a replacement would fall due."""
_PENALTY_HOURS = 4
"""The battery whose cost sets the scale of the penalties."""
_TRIES_OUT_OF_REACH = 3
"""Enough to see whether a moving tap does what the slopes said could not be done."""
_TOKEN_KWH = 1e-3
_SOC_DIGITS = 9
_MOST_SITES_TRACED = 40
"""With more sites than this, a linearisation doesn't find the ratings that limit each."""
_MOST_SWING_PU = 0.15
"""No site gets a battery that would move its own voltage further."""
_RUNNING_COST_SHARE = 1e-3
"""How much running costs count beside capital, to break ties when cost is the objective."""


class SiteSearch:
    def __init__(
        self,
        options: PlanOptions,
        study: cosim.Study,
        evaluator: cosim.Evaluator,
        buses: Sequence[str] = (),
    ) -> None:
        """`buses` narrows the study's candidates."""
        self._options, self._study, self._evaluator = options, study, evaluator
        self._rules = rules(evaluator.limits, study.feeder.load_kw)
        self._per_phase = any(b.quantity.startswith("phase") for b in evaluator.limits.bounds)
        self._tried: list[list[int]] = []
        self._best: tuple[list[int], CheckedPoint] | None = None
        self.seen: list[tuple[cosim.Plan, SizingProblem, Sequence[Site], CheckedPoint]] = []

        # The design is for the last year, in which a retired battery can't help.
        self._existing = [battery for battery in study.plan.batteries if battery.retired is None]
        candidates = self._candidates(buses or study.candidates)
        self._buses = [battery.bus for battery in self._existing] + candidates
        self.resting = resting = (
            cosim.Plan(dispatch=cosim.Dispatch("schedule"))
            if study.plan.batteries
            else cosim.Plan()
        )
        days = evaluator.linearise(resting, self._buses)
        if failure := next((day.run.failure for day in days if day.run.failure), ""):
            raise cosim.RunError(f"With the batteries idle there is no solution on {failure}.")
        self._record(resting)
        self._idle = FeederModel.of(days, self._rules)
        self._idle_runs = [day.run for day in days]
        self._margins = first_margins(self._idle)
        self._sites = self._size_up()
        self._regimes = [self._pose(life) for life in self._lives()]
        self._problem = self._regimes[0]

    def _record(self, plan: cosim.Plan) -> None:
        """One plan at a time gains nothing from the batch solver, which is slow to start."""
        self._evaluator.confirm([plan])
        self._evaluator.evaluate([plan])

    def _candidates(self, buses: Sequence[str]) -> list[str]:
        study, single = self._study, self._options.single_phase
        specs = []
        for spec in common.in_feeder_order(study, buses):
            bus = study.feeder.bus(spec)
            split = (self._per_phase if single is None else single) and "." not in spec
            phases = bus.phases if split and len(bus.phases) > 1 and not bus.line_to_line else ()
            specs.append([spec, *(f"{spec}.{phase}" for phase in phases)])
        every = math.ceil(
            sum(map(len, specs)) * max(study.steps * len(study.days), 288) / _MOST_SLOPES
        )
        # Services take only small batteries, so they are the first to go.
        primary = [own for own in specs if study.feeder.bus(own[0]).kv > 1]
        if every > 1 and primary:
            specs, every = primary, math.ceil(every * len(primary) / len(specs))
        return [spec for own in specs[::every] for spec in own]

    def _size_up(self) -> list[Site]:
        study, options = self._study, self._options
        peak_kw = float(np.abs(self._idle.flows["grid_kw"].value).max())
        min_hours = study.technologies[options.technology].min_hours
        sites = [Site(battery, new=False) for battery in self._existing]
        curvatures = self._idle.curvature.diagonal().tolist()
        for bus, curvature in zip(self._buses[len(sites) :], curvatures[len(sites) :], strict=True):
            kw = min(
                options.most_kw or max(peak_kw, options.unit_kw or 1),
                _MOST_SWING_PU / (curvature + 1e-15),
            )
            most_kwh = options.most_kwh or max(24, min_hours) * kw
            battery = study.battery("", bus, kw, most_kwh, options.technology)
            sites.append(Site(battery, new=True))
        return sites

    def _lives(self) -> list[float]:
        """Cycling harder earns more and brings replacements forward: the lives worth aiming at."""
        money = common.economics_of(self._study)
        longest = self._study.technologies[self._options.technology].calendar_years
        shorter = [longest * _LIFE_RATIO**count for count in range(1, _MOST_REGIMES + 1)]
        if money.replacement == "whole":  # A life then costs more only by a whole purchase.
            longest = min(longest, money.years)
            first = math.floor(money.years / longest) + 1
            shorter = [money.years / count for count in range(first, first + _MOST_REGIMES)]
        return [longest, *shorter] if self._options.objective == "npv" else [longest]

    def _pose(self, life_years: float) -> SizingProblem:
        study, options = self._study, self._options
        money, kind = common.economics_of(study), study.technologies[options.technology]
        capital = BatteryPrices(kind.cost_per_kw, kind.cost_per_kwh, money.site_cost)
        lifetime = BatteryPrices(*cosim.lifetime_costs(kind, money, life_years), money.site_cost)
        for_npv, depth = options.objective == "npv", kind.soc_max - kind.soc_min
        drawn_in_life = cosim.cycle_life(depth, kind) * depth * kind.end_of_life_capacity
        throughput = _LIFE_SLACK * drawn_in_life / life_years / money.days_per_year

        years = common.horizon_factor(study)
        value = cosim.Value.of(study, self._evaluator.limits, self._idle_runs, forecast=True)
        return SizingProblem(
            study=study,
            weights=[day.weight for day in study.days],
            value=value.times(years * (1.0 if for_npv else _RUNNING_COST_SHARE)),
            penalty=penalty(study, lifetime.per_kw + _PENALTY_HOURS * lifetime.per_kwh + 1),
            reactive=options.reactive_power,
            soc_start=None if study.free_start else {},
            choose_midnight=study.hold_all_year,
            lifetime=lifetime if for_npv else capital,
            capital=capital,
            budget=options.budget,
            most_sites=options.sites,
            unit_kw=options.unit_kw,
            unit_kwh=options.unit_kwh,
            most_throughput=throughput if for_npv else math.inf,
            min_hours=kind.min_hours,
        )

    @property
    def holds(self) -> bool:
        """Whether any plan so far keeps the limits."""
        return bool(self._best and not self._best[1].violation)

    def run_rounds(self) -> None:
        for _ in range(self._options.rounds):
            if not self.site_and_refine():
                break

    def site_and_refine(self, may_give_up: bool = False, rough: bool = False) -> bool:
        """Choose sites from the slopes at the best plan so far. False once nothing new comes.

        With `may_give_up`, a limit that the LP can't reach gets only a few more tries, and a round
        that follows a failed one chooses its sites in haste. So does a `rough` one.
        """
        known = self._best[0] if self._best else []
        model = self._slopes(list(range(len(self._sites)))) if self._best else self._idle
        within_ratings = None
        if len(self._sites) > _MOST_SITES_TRACED and any(rows.sideways for rows in model.excess):
            within_ratings = siting.Rough(self._within_ratings(), self._slopes)
        hasty = rough or bool(may_give_up and self._best and self._best[1].violation)
        shortlist = self._options.shortlist
        self._problem, chosen, point, out_of_reach = siting.choose(
            self._regimes,
            self._sites,
            model,
            self._margins,
            shortlist,
            known,
            within_ratings,
            hasty,
        )
        if chosen and known and not self.holds:
            chosen, point = self._beside(known, chosen, point)
        if not chosen or sorted(chosen) in self._tried:
            return False
        self._tried.append(sorted(chosen))
        sites = [self._sites[index] for index in chosen]
        solve = partial(self._solve, sites)
        brief, most = may_give_up and out_of_reach, self._options.iterations
        most = min(most, _TRIES_OUT_OF_REACH) if brief else most
        best = refine(self._problem, sites, point, self._margins, solve, most)
        if best and (self._best is None or best.rank < self._best[1].rank):
            self._best = chosen, best
        return best is not None and not (brief and best.violation)

    def _beside(self, known: list[int], chosen: list[int], point: Point) -> tuple[list[int], Point]:
        """Sites that fell short stay, empty, beside the new ones: two may do what neither can."""
        room = self._options.sites + len(self._existing) - len(chosen)
        kept = [index for index in known if index not in chosen][:room]
        empty = Point.idle([self._sites[i] for i in kept], self._problem.days, self._problem.steps)
        return chosen + kept, Point(*map(np.concatenate, zip(point, empty, strict=True)))

    def restart_for_export(self) -> bool:
        """Start afresh from the prices of a plan that exports. False if there is no need."""
        study, options = self._study, self._options
        dearer = any(sells_dearer(day.forecast) for day in study.days)
        if not (dearer and self._sites and options.objective == "npv"):
            return False
        priced_at_kw = largest_trade_kw(study, self._sites, options.sites)
        self._regimes = [replace(regime, priced_at_kw=priced_at_kw) for regime in self._regimes]
        self._tried, self._best = [], None
        return True

    def harmless(self) -> list[cosim.Plan]:
        """The plans tried that overload nothing, doing nothing among them."""
        return [self.resting, *(plan for plan, *_, solved in self.seen if not solved.harms)]

    def _slopes(self, at: Sequence[int]) -> FeederModel:
        """For some sites, with the limits' slopes taken at the best plan so far."""
        known, solved = self._best or ([], None)
        plan, buses = self.resting, [self._buses[index] for index in at]
        kw, kvar = np.zeros((2, len(self._sites), self._study.steps * len(self._study.days)))
        if solved:
            plan = self._plan([self._sites[index] for index in known], solved.point)
            kw[known], kvar[known] = solved.point.power_kw, solved.point.power_kvar
        here = FeederModel.of(self._evaluator.linearise(plan, buses), self._rules)
        return here.without(kw[list(at)], kvar[list(at)], self._idle.at(at))

    def _within_ratings(self) -> list[Site]:
        most_kva = siting.path_kva(self._study, self._evaluator.limits, self._buses)
        return [
            Site(replace(battery, kw=min(battery.kw, kva)) if new else battery, new)
            for (battery, new), kva in zip(self._sites, most_kva, strict=True)
        ]

    def _solve(self, sites: Sequence[Site], point: Point) -> FeederModel | None:
        plan = self._plan(sites, point)
        days = self._evaluator.linearise(plan, [site.battery.bus for site in sites])
        self._record(plan)
        if any(day.run.failure for day in days):
            return None
        model = FeederModel.of(days, self._rules)
        self.seen.append((plan, self._problem, sites, judge(self._problem, sites, point, model)))
        return model

    def _plan(self, sites: Sequence[Site], point: Point) -> cosim.Plan:
        study, names = self._study, iter(common.new_names(self._study, len(sites)))
        batteries: dict[int, cosim.Battery] = {}
        for index, (battery, new) in enumerate(sites):
            if not new:
                batteries[index] = battery
            elif point.kw[index] > 1e-6:
                # Even a converter that only gives kvar comes with some storage.
                kw = _round_up(point.kw[index])
                kwh = _round_up(max(point.kwh[index], self._problem.min_hours * kw, _TOKEN_KWH))
                batteries[index] = replace(battery, name=next(names), kw=kw, kwh=kwh)
                if self._problem.choose_midnight:
                    batteries[index] = _starting_at(batteries[index], point, index)
        if not batteries:
            return cosim.Plan()
        solved, inputs = {}, inputs_digest(study, list(batteries.values()), self._options)
        for number, (day, idle) in enumerate(zip(study.days, self._idle_runs, strict=True)):
            steps = slice(number * study.steps, (number + 1) * study.steps)
            starts = point.start_kwh[:, number] / np.maximum(point.kwh, 1e-12)
            solved[day.name] = {
                "fingerprint": flow_fingerprint(idle.grid_kw),
                "inputs": inputs,
                "kw": {
                    b.name: point.power_kw[i, steps].round(7).tolist() for i, b in batteries.items()
                },
                "kvar": {
                    b.name: point.power_kvar[i, steps].round(7).tolist()
                    for i, b in batteries.items()
                    if self._problem.reactive
                },
                "soc_start": {
                    b.name: float(np.clip(starts[i], b.soc_min, b.soc_max))
                    for i, b in batteries.items()
                },
            }
        shared = self._options.model_dump(include={"reactive_power", "iterations"})
        added = tuple(battery for index, battery in batteries.items() if sites[index].new)
        return cosim.Plan(added, dispatch=cosim.Dispatch("network-lp", shared | {"solved": solved}))


def _starting_at(battery: cosim.Battery, point: Point, index: int) -> cosim.Battery:
    """Every day of a year ends at `soc_initial`, so that is the charge that the LP chose."""
    soc = round(float(point.start_kwh[index, 0] / max(point.kwh[index], 1e-12)), _SOC_DIGITS)
    return replace(battery, soc_initial=min(max(soc, battery.soc_min), battery.soc_max))


def _round_up(size: float) -> float:
    """To six digits, forgiving the LP's own error so that whole units stay whole."""
    return common.round_up(size, digits=6, forgiven=0.05)
