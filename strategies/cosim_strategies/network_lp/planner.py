"""The `network-lp` planner, and its account of the limits that bind."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import cosim
from cosim_strategies import common
from cosim_strategies.network_lp.options import DEFAULT_LIMITS, PlanOptions
from cosim_strategies.network_lp.problem import Site, SizingProblem
from cosim_strategies.network_lp.program import Program
from cosim_strategies.network_lp.refine import CheckedPoint
from cosim_strategies.network_lp.search import SiteSearch

_RELAXED_BY = {"pu": (0.001, "0.001 pu"), "share": (0.01, "1 % of the rating"), "kW": (1.0, "1 kW")}
_BINDING_SHARE, _OUT_OF_REACH_SHARE = 1e-9, 0.99
"""Of the penalty: above the first a row's price is no rounding, above the second it is broken."""


class NetworkLp(cosim.Planner):
    """Sites, sizes and schedules in one LP that sees voltages, checked in OpenDSS."""

    Options = PlanOptions
    needs = ("price",)
    default_limits = DEFAULT_LIMITS
    options: PlanOptions

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        return {"economics": {"site_cost": self.options.site_cost}}

    def check(self, study: cosim.Study) -> None:
        common.check_technologies(study, [self.options.technology])
        if study.economics and self.options.site_cost not in (None, study.economics.site_cost):
            raise common.refuse("site_cost", "economics.site_cost differs", "Keep one of the two.")

    def size(self, study: cosim.Study) -> int:
        return self.options.rounds * 10

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        options = self.options
        goal = (
            {"maximise": ["npv"]} if options.objective == "npv" else {"minimise": ["capital_cost"]}
        )
        evaluator.aim(cosim.Objective(common.money_figures, **goal), self.size(study))  # type: ignore[arg-type]
        search = SiteSearch(options, study, evaluator)
        search.run_rounds()
        if search.restart_for_export():
            search.run_rounds()
        best = evaluator.best()
        if not best.feasible and evaluator.limits.rated:
            # The least bad plan must not buy its gains with an overload.
            best = min(evaluator.confirm(search.harmless()), key=lambda found: found.rank)
        solved = next((seen for seen in search.seen if seen[0] == best.plan), None)
        notes = common.nothing_needed(best)
        if notes and options.objective == "cost":
            notes = [
                "The limits hold without a new battery, so none is planned. To see whether one"
                ' would pay, set objective = "npv".'
            ]
        if not best.feasible and common.is_forecast_from_past(study):
            notes = [
                "network-lp sizes and schedules on the forecast, which misses the real peaks. To"
                ' size for a forecast from the past, set plan.strategy = "least-cost".'
            ]
        if solved is None or notes:
            return cosim.Outcome(best.plan, notes=notes)
        table, notes = explain(study, *solved[1:])
        return cosim.Outcome(best.plan, {"binding": table}, notes=notes)


def explain(
    study: cosim.Study, problem: SizingProblem, sites: Sequence[Site], best: CheckedPoint
) -> tuple[list[dict[str, Any]], list[str]]:
    """A table and sentences, from the duals of the LP around the plan, with its sizes set free."""
    point, model = best.point, best.model
    radius_kw = np.outer(2 * point.kw, np.ones(point.power_kw.shape[1]))
    program = Program(problem, sites, model, point, radius_kw, np.zeros(model.worst().shape))
    program.keep_sites()
    answer = program.solve()
    currency = common.economics_of(study).currency

    binding: dict[tuple[str, str, int], list[tuple[int, float, bool]]] = defaultdict(list)
    for rule, rows, directed in zip(model.rules, model.excess, answer.prices, strict=True):
        prices = np.abs(directed)
        for row in np.flatnonzero(prices > _BINDING_SHARE * problem.penalty).tolist():
            day, step = divmod(int(rows.step[row]), study.steps)
            worth = prices[row] / rule.unit * _RELAXED_BY[rule.unit_name][0]
            out_of_reach = prices[row] > _OUT_OF_REACH_SHARE * problem.penalty * rule.weight
            binding[rule.limit, rows.where[row], day].append((step, worth, out_of_reach))

    def clock(step: int) -> str:
        return "{:02d}:{:02d}".format(*divmod(step * study.step_minutes, 60))

    relaxed_by = {rule.limit: _RELAXED_BY[rule.unit_name][1] for rule in model.rules}
    table: list[dict[str, Any]] = []
    for (limit, where, day), found in binding.items():
        steps, worths, out_of_reach = zip(*found, strict=True)
        table.append(
            {
                "limit": limit,
                "where": where,
                "day": study.days[day].name,
                "from": clock(min(steps)),
                "until": clock(max(steps) + 1),
                "steps": len(set(steps)),
                "relaxed_by": relaxed_by[limit],
                "worth": None if any(out_of_reach) else float(sum(worths)),
            }
        )
    table.sort(key=lambda row: -(row["worth"] or np.inf))

    notes = []
    for limit in dict.fromkeys(row["limit"] for row in table):
        own = [row for row in table if row["limit"] == limit]
        place = '{where} on day "{day}", {from} to {until}'.format(**own[0])
        if own[0]["worth"] is None:
            notes.append(f"{limit} is beyond the reach of these batteries at {place}.")
        else:
            notes.append(
                f"{limit} binds most at {place}. Relaxing it by {own[0]['relaxed_by']} is worth"
                f" about {sum(row['worth'] for row in own):,.0f} {currency}."
            )
    if answer.budget_price > 1e-6 and not best.violation:
        notes.append(
            f"The budget binds: each further 1 {currency} is worth {answer.budget_price:.2f}."
        )
    return table, notes or ["No limit binds: the plan follows from prices alone."]
