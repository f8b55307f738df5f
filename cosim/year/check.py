"""Replaying a plan on every day of the profiles, to see what the chosen days missed."""

from __future__ import annotations

from pathlib import Path
from typing import cast

from cosim.engine.elements import PROTECTION
from cosim.model.checks import operated
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.runs import clock
from cosim.model.study import Study
from cosim.replay.replay import solvable
from cosim.results.csv_file import write_csv
from cosim.results.summary import describe_violation, set_money
from cosim.results.summary_types import Summary, YearCheck
from cosim.results.writer import MARGINS
from cosim.scenario.dates import other_dates
from cosim.scenario.load import Scenario
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.year.replay import ReplayedYear, Year
from cosim.year.summary import day_table, describe_year, margin_table

_WHOLE_YEAR = {
    "days": None,
    "select_days": {"method": "year"},
    "time.add_days": None,
    "time.extra_weight": None,
    "time.carry_soc": True,
    "time.keep_voltages": "range",
}


def whole_year(scenario: Scenario) -> Study:
    """The scenario on every day of its profiles, with the charge carried."""
    return scenario.variant(_WHOLE_YEAR).study


def check_year(
    scenario: Scenario, plan: Plan, limits: Limits, pool: Pool, progress: Progress, engine: str
) -> ReplayedYear:
    """The year of `time.year_check`, which changes nothing."""
    # "No worse" must mean what it meant when the plan was chosen.
    year = Year(whole_year(scenario), limits, pool, progress, engine)
    progress.say(f"Replaying the plan on {len(year.study.days)} days.")
    replayed = year.replay(plan)
    if replayed.storage.failure.kind == "protection":
        replayed = past_protection(scenario, plan, replayed.storage, limits, pool, progress, engine)
    solvable(replayed.storage)
    return replayed._replace(about={**replayed.about, "days_added": []})


def past_protection(
    scenario: Scenario,
    plan: Plan,
    failed: Solution,
    limits: Limits | None,
    pool: Pool,
    progress: Progress,
    engine: str,
) -> ReplayedYear:
    """A year in which protection cuts off supply. Its figures are those with all protection off."""
    study, failure = scenario.study, failed.failure
    off = [f"batchedit {kind}..* enabled=no" for kind in PROTECTION if kind in study.feeder.counts]
    commands = [*study.scenario["circuit"].get("commands", ()), *off]
    unprotected = scenario.variant(_WHOLE_YEAR | {"circuit.commands": commands}).study
    year = Year(unprotected, limits, pool, progress, engine).replay(plan)
    trip = operated(failure.opened, failure.day, clock(failure.step + 1, study.step_minutes))
    reason = (
        f"The plan doesn't hold all year: {failure.opened}. The figures are those of the year with"
        " all protection turned off."
    )
    about = {**year.about, "reason": reason, "tripped": describe_violation(trip)}
    return year._replace(storage=solvable(year.storage), about=about)


def add_year(summary: Summary, chosen: Solution, year: ReplayedYear, folder: Path) -> None:
    """Put the year into the summary and the run folder."""
    about = {"headline": chosen.study.hold_all_year, **year.about}
    trip = about.pop("tripped", None)
    found = cast(YearCheck, {**describe_year(chosen, year.without, year.storage), **about})
    if trip:
        found["holds"], found["violations"] = False, [trip, *found["violations"]]
    summary["year_check"] = found
    if unmatched := year.storage.study.measured.unmatched:
        summary["warnings"].append(f"Over the whole year: {unmatched}")
    write_csv(day_table(year.storage), folder / "year.csv")
    write_csv(margin_table(year.without, year.storage), folder / f"{MARGINS}.csv")
    if found["headline"]:
        set_money(summary, {"renewables": year.without, "storage": year.storage})
        summary["overloads"] = found["overloads"]
        summary["feasible"] &= found["holds"]
        known = [violation["message"] for violation in summary["violations"]]
        more = [violation for violation in found["violations"] if violation["message"] not in known]
        summary["violations"] = more + summary["violations"]


def not_checked(study: Study) -> str:
    """What a summary says in place of a year; empty if every day was studied."""
    if not (count := len(other_dates(study.series, study.days))):
        return ""
    others = (
        "day of the profiles wasn't" if count == 1 else f"{count:,} days of the profiles weren't"
    )
    fix = "Set time.hold_all_year = true to have the limits checked on every day."
    return f"The other {others} checked. {fix}"
