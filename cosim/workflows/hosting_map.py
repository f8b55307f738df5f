"""From a scenario to a folder with its hosting map."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.errors import InputError, Problem
from cosim.hosting.case import Case, objection_to_lanes, solve_case
from cosim.hosting.margins import places
from cosim.hosting.notes import (
    CASE_WORDS,
    agreement_notes,
    broken_notes,
    figure_notes,
    limit_notes,
    scope_notes,
)
from cosim.hosting.sample import check_sample
from cosim.hosting.scope import hourly, in_mapped_year, is_by_month, periods_of, sites_of
from cosim.hosting.tables import (
    KINDS,
    WITH_PLAN,
    WITHOUT,
    Solved,
    hours_table,
    least_table,
    with_pv,
)
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.report.hosting_page import write_hosting_page
from cosim.results.csv_file import write_csv
from cosim.results.folder import check_target, new_folder
from cosim.results.writer import write_json
from cosim.scenario.circuit import CircuitLoader
from cosim.scenario.load import ScenarioSource, load_scenario
from cosim.simulation.solution import Solution
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress

FORMAT = 1
SUMMARY = "hosting.json"


def hosting_map(
    file: ScenarioSource,
    out: Path,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    engine: str = "auto",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Returns what it writes to `SUMMARY`."""
    check_target(out.resolve(), SUMMARY)
    progress = progress or Progress()
    with Pool(workers, scheduler, progress.say) as pool:
        given = load_scenario(file, settings, CircuitLoader(pool, progress))
        study = in_mapped_year(hourly(given).study)
        notes = list(scope_notes(given, study))
        for warning in study.warnings:
            progress.say(f"Warning: {warning}")
        sites, periods = sites_of(study), periods_of(study, is_by_month(given.study), notes)
        solutions, solved, agreement = _solutions(study, pool, progress), {}, {}
        for suffix, solution in solutions.items():
            case = Case.of(solution, solutions[WITHOUT], sites)
            parcel = Parcel(case, case.study.sources)
            on_batch = _is_on_batch(parcel, engine, pool, progress, notes)
            found = solve_case(parcel, on_batch, pool, progress, f"Mapping{CASE_WORDS[suffix]}")
            if on_batch:
                agreement[suffix] = check_sample(parcel, found, pool, progress)
            solved[suffix] = Solved(with_pv(found, periods), places(case.study.feeder))
            notes += broken_notes(solution, CASE_WORDS[suffix])
    hours = hours_table(solved, sites, study.days)
    least = least_table(hours)
    for suffix in solved:
        notes += figure_notes(least, suffix, study.feeder.load_kw)
    summary = {
        "format": FORMAT,
        "name": study.name,
        "year": study.year,
        "buses": len(sites),
        "days": [{"name": day.name, "date": day.date and str(day.date)} for day in study.days],
        "kw": {kind + case: _spread(least, kind, case) for case in solved for kind in KINDS},
        "agreement": {
            "with_plan" if key else "without_plan": own for key, own in agreement.items()
        },
        "notes": [*limit_notes(study), *notes, *agreement_notes(agreement)],
        "warnings": list(study.warnings),
        "input_hashes": dict(study.hashes),
    }
    with new_folder(out.resolve(), SUMMARY, progress.say) as folder:
        write_csv(least, folder / "hosting.csv")
        hours.to_parquet(folder / "hosting_hours.parquet", index=False)
        write_json(summary, folder / SUMMARY)
        write_hosting_page(folder / "hosting.html", summary, study, solved, least, periods)
    return summary


def _spread(least: pd.DataFrame, kind: str, suffix: str) -> dict[str, float]:
    """Over the buses. It is empty for PV that never has sun."""
    kw = least[least.kind == kind][f"kw{suffix}"].dropna()
    return {"least": kw.min(), "median": kw.median(), "most": kw.max()} if len(kw) else {}


def _solutions(study: Study, pool: Pool, progress: Progress) -> dict[str, Solution]:
    cases = Cases(study, pool, progress)
    found = {WITHOUT: cases.renewables()}
    return found if study.plan.is_empty else found | {WITH_PLAN: cases.storage(study.plan)}


def _is_on_batch(
    parcel: Parcel[Case], engine: str, pool: Pool, progress: Progress, notes: list[str]
) -> bool:
    if engine == "opendss":
        return False
    if reason := objection_to_lanes(parcel, pool):
        if engine == "batch":
            message = f"the batch solver {reason}"
            raise InputError(Problem(message, "Use --engine auto.", key="--engine"))
        notes.append(f"The batch solver {reason}, so the map is made in OpenDSS.")
        progress.say(
            f"{notes[-1]} That takes far longer: [candidates] can narrow it to some buses."
        )
        if "generator" in parcel.content.study.feeder.counts:
            notes.append("If a generator holds its voltage, it still does so when the unit trips.")
    return not reason
