"""Hosting capacity: the most PV that a feeder takes within its limits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from cosim.errors import InputError, Problem, SolveError
from cosim.model.checks import Violation, checks
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.results.summary import curtailed_share, inverter_warnings, worst_violations
from cosim.scenario.circuit import CircuitLoader
from cosim.scenario.load import load_scenario
from cosim.simulation.generation import all_generators
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

FORMAT = 1
_PRECISION = 0.005
_MOST_TIMES_THE_LOAD = 50
Objection = Violation | str | None


def hosting_capacity(
    file: Path, settings: Mapping[str, Any], workers: int | None, progress: Progress
) -> dict[str, Any]:
    with Pool(workers) as pool:
        scenario = load_scenario(file, settings, CircuitLoader(pool, progress))
        study, notes = scenario.study, []
        if scenario.planner:
            notes.append("The planner is not run. To study its plan, give a run's plan.toml.")
        if study.growth:
            notes.append("This is year 0 of [growth], without what the plan buys later.")
        own_kw = _pv_kw(study)
        if not own_kw:
            study = scenario.variant({"pv_fleet": {"penetration": 1.0}}).study
            notes.append("The scenario has no PV, so it is spread over the loads by their size.")
        if not _pv_kw(study):
            fix = "Add [[pv]] units where it would go."
            raise InputError(Problem("there is no PV to scale, and no load", fix, str(file)))
        for warning in study.warnings:
            progress.say(f"Warning: {warning}")
        if study.feeder.own_pv_kw:
            notes.append(
                f"The model's own {study.feeder.own_pv_kw:,.1f} kW of PV stay, and come on top."
            )

        def solve(pv_kw: float, batteries: bool, limits: Limits | None) -> Solution:
            scaled = _with_pv(study, pv_kw)
            cases = Cases(scaled, pool, Progress(), limits=limits)
            return cases.storage(scaled.plan if batteries else replace(scaled.plan, batteries=()))

        # "No worse" is judged against the scenario's own PV, as in a run.
        limits = Cases(scenario.study, pool, Progress()).baseline.limits
        dark = solve(0.0, False, limits)
        # "Rating" is judged against no PV, or whatever the PV overloads would count as allowed.
        unlit = {day.name: run for day, run in zip(study.days, dark.without, strict=True)}
        limits = replace(limits, already_over={}, settled=False).against(
            study.feeder.ratings, unlit
        )
        dark = replace(
            dark, limits=limits.for_ratings(study.feeder.ratings, dark.study.feeder.ratings)
        )
        notes += [
            f"This is broken even without PV, so the PV may not make it worse: {violation}"
            for violation in worst_violations(dark)
        ]
        found: dict[str, Any] = {"with_storage": None}
        for key, batteries in (("without_storage", False), ("with_storage", True)):
            if batteries and not study.plan.batteries:
                notes.append("The scenario has no [[battery]] to compare.")
                continue
            progress.stage(f"Hosting capacity {key.replace('_', ' ')}", 11)
            solve_at = partial(solve, batteries=batteries, limits=limits)
            objection = partial(_objection, solve_at, dark)
            found[key] = _search(objection, _pv_kw(study), max(study.feeder.load_kw, 1.0), progress)
            if batteries or any(unit.is_controlled for unit in all_generators(study, study.plan)):
                _add_curtailment(found[key], solve_at(found[key]["pv_kw"]))
    if any(u.cap_kw is not None or u.export_limit_kw is not None for u in study.pv + study.plan.pv):
        notes.append("Caps and export limits stay as they are while the PV is scaled.")
    notes += inverter_warnings(study, has_planned_pv=True)
    if (
        found["with_storage"]
        and found["with_storage"]["pv_kw"] <= found["without_storage"]["pv_kw"]
    ):
        notes.append(
            "The batteries add nothing as they are run. The dispatcher that sees every limit is"
            " --set dispatch.strategy=network-lp."
        )
    return {"format": FORMAT, "name": study.name, "pv_kw": own_kw, **found, "notes": notes}


def _add_curtailment(capacity: dict[str, Any], solution: Solution) -> None:
    """A cap or volt-watt makes room for any amount of PV by wasting it, so say how much."""
    kwh, share = solution.figures["curtailed_kwh"], curtailed_share(solution)
    if kwh:
        capacity |= {"curtailed_kwh": kwh, "curtailed_share": share}
        capacity["reason"] += f" At this capacity, {share:.1%} of the energy is curtailed."


def _pv_kw(study: Study) -> float:
    return sum(unit.kw for unit in study.pv + study.plan.pv)


def _with_pv(study: Study, pv_kw: float) -> Study:
    factor = pv_kw / _pv_kw(study)
    pv = tuple(replace(unit, kw=unit.kw * factor) for unit in study.pv + study.plan.pv)
    plan: Plan = replace(study.plan, pv=())
    return replace(study, pv=pv, plan=plan)


def _objection(solve: Callable[[float], Solution], dark: Solution, pv_kw: float) -> Objection:
    """The worst limit that is broken by more than it is without PV; None if there is none."""
    try:
        solution = solve(pv_kw)
    except SolveError:
        return "the power flow has no solution"
    any_day = dark.study.days[0].name
    scales = {check.limit: check for check in checks(dark.limits, dark.study.feeder, any_day)}

    def beyond(violation: Violation) -> float:
        before = (v.excess for v in dark.violations if v.limit == violation.limit)
        check = scales[violation.limit]
        return (violation.excess - max(before, default=0.0) - check.tolerance) / check.scale

    return max((v for v in solution.violations if beyond(v) > 0), key=beyond, default=None)


def _search(
    objection: Callable[[float], Objection], start_kw: float, load_kw: float, progress: Progress
) -> dict[str, Any]:
    """Double until a limit breaks, then halve the gap."""
    low_kw, high_kw, most_kw = 0.0, start_kw, _MOST_TIMES_THE_LOAD * max(load_kw, start_kw)
    while (binding := objection(high_kw)) is None:
        low_kw, high_kw = high_kw, 2 * high_kw
        progress.advance(f"at least {low_kw:,.1f} kW")
        if low_kw >= most_kw:
            break
    while binding and high_kw - low_kw > _PRECISION * max(low_kw, 0.01 * load_kw):
        middle_kw = (low_kw + high_kw) / 2
        if found := objection(middle_kw):
            high_kw, binding = middle_kw, found
        else:
            low_kw = middle_kw
        progress.advance(f"at least {low_kw:,.1f} kW")
    return {
        "pv_kw": low_kw,
        "penetration": low_kw / load_kw,
        "binding": asdict(binding) if isinstance(binding, Violation) else None,
        "reason": f"At {high_kw:,.1f} kW, {binding}." if binding else "No limit binds this far.",
    }
