"""Which limits bind, where and when, and what relaxing each is worth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

import cosim
from cosim_strategies.network_lp.problem import Site, SizingProblem
from cosim_strategies.network_lp.program import Program
from cosim_strategies.network_lp.refine import CheckedPoint

_RELAXED_BY = {"pu": (0.001, "0.001 pu"), "share": (0.01, "1 % of the rating"), "kW": (1.0, "1 kW")}
_BINDING_SHARE, _OUT_OF_REACH_SHARE = 1e-9, 0.99
"""Of the penalty: above the first a row's price is no rounding, above the second it is broken."""


def explain(
    study: cosim.Study, problem: SizingProblem, sites: Sequence[Site], best: CheckedPoint
) -> tuple[list[dict[str, Any]], list[str]]:
    """A table and sentences, from the duals of the LP around the plan, with its sizes set free."""
    point, model = best.point, best.model
    radius_kw = np.outer(2 * point.kw, np.ones(point.power_kw.shape[1]))
    program = Program(problem, sites, model, point, radius_kw, np.zeros(model.worst().shape))
    program.keep_sites()
    answer = program.solve()
    currency = (study.economics or cosim.Economics()).currency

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
