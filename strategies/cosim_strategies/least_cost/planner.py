"""The `least-cost` planner: doing nothing, batteries alone, everything else, and the mix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

import cosim
from cosim_strategies.common import Mask, is_forecast_from_past
from cosim_strategies.least_cost import explain
from cosim_strategies.least_cost.batteries import Batteries, Sized
from cosim_strategies.least_cost.designs import Design, plan_of
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.mixes import Mixed, MixSearch
from cosim_strategies.least_cost.moves import KINDS, ON_PV, SETTINGS
from cosim_strategies.least_cost.moves.catalogue import Catalogue
from cosim_strategies.least_cost.options import LeastCostOptions
from cosim_strategies.least_cost.search import DesignSearch, Found
from cosim_strategies.least_cost.timing import Timing
from cosim_strategies.least_cost.tuning import OWN_PV_SLOWER, Tuning
from cosim_strategies.network_lp import NetworkLp
from cosim_strategies.network_lp.options import DEFAULT_LIMITS

_YEARS_OF_WORK = 12
"""The replays and the batteries' LPs take about as long as this many years on the batch solver."""


class LeastCost(cosim.Planner):
    """Start here: batteries weighed against inverters, curtailment, settings and wires."""

    Options = LeastCostOptions
    needs = ("price",)
    default_limits = DEFAULT_LIMITS | {"rating_against": "base"}
    options: LeastCostOptions

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        return {"economics": {"site_cost": self.options.site_cost, "voltage_savings": False}}

    def check(self, study: cosim.Study) -> None:
        NetworkLp(self.options.for_batteries()).check(study)

    def size(self, study: cosim.Study) -> int:
        tuning = Tuning.of(study, self.options.effort)
        size: float = len(KINDS) * tuning.moves * tuning.rounds
        if study.hold_all_year:
            size += _YEARS_OF_WORK * 366 / len(study.days)
        if study.growth:  # Each design is solved in its first and last year at least.
            size *= 2
        if study.feeder.own_pv_kw:
            size *= OWN_PV_SLOWER
        return round(size)

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        return _Planning(self.options, evaluator).outcome()


class _Planning:
    def __init__(self, options: LeastCostOptions, evaluator: cosim.Evaluator) -> None:
        self._options, self._study = options, evaluator.study
        self._judge = judge = Judge(evaluator, options.most_curtailed, ON_PV)
        on_batch_solver = evaluator.screen([cosim.Plan()])[0] is not None
        self._tuning = tuning = Tuning.of(self._study, options.effort, on_batch_solver)
        self._catalogue = catalogue = Catalogue(
            judge, options.measures, options.vars_at_night, tuning.replays
        )
        self._search = DesignSearch(judge, catalogue, tuning)
        self._timing = Timing(judge, catalogue, tuning)
        self._batteries = None
        if "battery" in options.measures:
            self._batteries = Batteries(judge, options, tuning)
        self._gave_up = False
        self._by_grid = judge.waived = self._held_by_grid()

    def outcome(self) -> cosim.Outcome:
        judge, first_waived = self._judge, self._judge.waived
        wires, nearest = self._without_batteries()
        if self._search.settings_may_win(wires):
            wires = self._or_settings_alone(wires)
        timed = judge.best([wires.verdict, *self._timing.of_measures(wires.design)])
        timed = judge.verdict(timed.plan, confirm=True)
        mixed, self._gave_up = None, self._search.is_spent and bool(judge.violation(timed))
        is_needed = bool(judge.violation(timed)) and not self._gave_up
        if self._batteries and (is_needed or self._search.has_room):
            # Batteries may mend what nothing else could. Only if not does that stay waived.
            all_waived, judge.waived = judge.waived, first_waived
            mixed = self._with_batteries(self._batteries, wires, timed, nearest)
            best = judge.best([timed, *mixed.verdicts])
            if judge.violation(best) and (all_waived != first_waived).any():
                judge.waived = all_waived
                mixed = self._with_batteries(self._batteries, wires, timed, [])
        best = self._timing.retired(judge.best([timed, *(mixed.verdicts if mixed else ())]))
        return self._described(wires, timed, mixed, best)

    def _held_by_grid(self) -> Mask:
        """The places above the feeder's head, if the source is beyond a limit at every step."""
        judge, places = self._judge, self._judge.places
        envelope, limits = judge.every_day.envelope, judge.every_day.limits
        source = self._study.feeder.points_at(places.source_bus)
        side = np.zeros(len(places.names), dtype=bool)
        side[places.high] = (envelope.lowest_pu[source] > limits.v_max_pu).any()
        side[places.low] = (envelope.highest_pu[source] < limits.v_min_pu).any()
        return np.asarray(side & places.upstream & (judge.given > 0))

    def _without_batteries(self) -> tuple[Found, list[Design]]:
        """The best design, with what it can't mend waived, and the nearest before any waiver."""
        judge, search, nearest = self._judge, self._search, list[Design]()
        for waivers in range(self._tuning.most_waivers + 1):
            trial = search.nearest()
            left = trial.excess > 0
            if search.is_spent or not trial.violation:
                found = search.settle(trial)
                if search.is_spent or judge.holds(found.verdict):
                    return found, nearest
                left = judge.beyond(found.verdict) > 0
            nearest = nearest or [search.lean(trial).design]
            broken = (judge.given > 0) & ~judge.waived
            is_last = waivers >= self._tuning.most_waivers - 1
            all_mendable = not (trial.excess > 0)[~judge.waived].any()
            if not is_last and all_mendable and not judge.is_lenient and judge.waived.any():
                judge.is_lenient = True
            elif not is_last and (left & broken).any():
                judge.waived = judge.waived | (left & broken)
            else:
                judge.waived = judge.waived | broken
        return Found((), judge.nothing), nearest

    def _or_settings_alone(self, wires: Found) -> Found:
        """Settings are searched as if nothing else were allowed, so equipment can only gain."""
        judge, kinds = self._judge, tuple(k for k in self._options.measures if k in SETTINGS)
        alone = _Planning(self._options.model_copy(update={"measures": kinds}), judge.evaluator)
        design = alone._without_batteries()[0].design
        verdict = judge.verdict(plan_of(design), confirm=True)
        return Found(design, verdict) if judge.best([wires.verdict, verdict]) is verdict else wires

    def _with_batteries(
        self, batteries: Batteries, wires: Found, timed: Verdict, others: list[Design]
    ) -> Mixed:
        search = MixSearch(self._judge, self._catalogue, batteries, self._tuning)
        return search.best(wires, timed, others)

    def _described(
        self, wires: Found, timed: Verdict, mixed: Mixed | None, best: Verdict
    ) -> cosim.Outcome:
        judge, options = self._judge, self._options
        verdicts = {"nothing": judge.nothing, "no-batteries": timed, "mixed": best}
        plans, ruled_out = {"nothing": cosim.Plan()}, {}
        not_tried = explain.not_tried(options.measures, out_of_effort=mixed is None)
        if mixed and isinstance(mixed.alone, Sized):
            plans["batteries"] = mixed.alone.plan
            if self._batteries and is_forecast_from_past(self._study):
                plans["batteries"] = self._batteries.as_run(mixed.alone.plan)
            if mixed.close and mixed.close[0] is mixed.alone:
                not_tried["batteries"] = "they were only sized roughly, and might do as well"
            else:
                ruled_out["batteries"] = explain.ruled_out(mixed.alone, self._study, options.sites)
        elif mixed and isinstance(mixed.alone, Verdict):
            verdicts["batteries"] = (
                best if best.plan.batteries and not best.plan.measures else mixed.alone
            )
        notes = self._notes(wires, best, timed, tried_batteries=mixed is not None)
        if mixed and mixed.close:
            rough, npv = mixed.close
            notes.insert(0, explain.too_close(rough, npv, self._study, rough is mixed.alone))
        unmendable = explain.left_broken(judge, best, self._by_grid)
        if not judge.holds(best) or (unmendable and (judge.waived & ~self._by_grid).any()):
            notes = explain.left_out(options.measures) + notes
        return cosim.Outcome(
            best.plan,
            tables={"tried": explain.tried(judge, options.measures)},
            alternatives=plans | {name: verdict.plan for name, verdict in verdicts.items()},
            notes=notes,
            unmendable=unmendable,
            holding_elsewhere=[name for name, one in verdicts.items() if judge.holds(one)],
            ruled_out=ruled_out,
            not_tried=not_tried,
        )

    def _notes(
        self, wires: Found, best: Verdict, timed: Verdict, tried_batteries: bool
    ) -> list[str]:
        judge, study, plan = self._judge, self._study, best.plan
        holds = judge.holds(wires.verdict)
        notes = explain.unpriced(self._catalogue) if (judge.given > 0).any() else []
        if not any(trial.is_solved for trial in judge.tried.values()):
            return [explain.NONE_TRIED, *notes]
        if self._gave_up:
            return [explain.gave_up(judge, best), *notes]
        as_it_is = plan.measures == plan_of(wires.design).measures
        if holds and wires.design and (as_it_is or best is timed):
            judge.count_on(wires.verdict)
            notes += explain.why_built(judge, wires.design)
        without_them = wires.verdict if as_it_is else judge.nothing
        if plan.batteries and (as_it_is or not plan.measures) and judge.holds(without_them):
            notes.append(explain.BATTERIES_PAY)
        if tried_batteries and self._batteries and self._batteries.held_back:
            notes.append(explain.HELD_BACK)
        elif plan.is_empty and not judge.waived.any():
            notes.append(explain.NOTHING_NEEDED)
        fitted = any(KINDS[measure.kind].is_fitted for measure in plan.measures)
        if fitted and not study.hold_all_year and any(day.date for day in study.days):
            notes.append(explain.ONLY_THESE_DAYS)
        if not plan.batteries and best.excess and not best.solutions:  # It breaks no limit.
            notes += explain.counts_on_controls(judge, best)
        return notes
