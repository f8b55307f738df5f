"""From a scenario to a run folder."""

from __future__ import annotations

import platform
import shutil
import tempfile
import weakref
from collections.abc import Callable, Mapping
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, Literal, cast

from cosim.errors import InputError, Problem
from cosim.model.plan import Plan
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.replay.sheet import settings_sheet
from cosim.report.notebook import Result
from cosim.report.run_page import write_report
from cosim.results import writer
from cosim.results.assumptions import assumptions
from cosim.results.controller import controller_warnings
from cosim.results.csv_file import write_csv
from cosim.results.folder import check_target, new_folder, writing
from cosim.results.forecast import describe_forecast
from cosim.results.inputs import INPUTS, inputs
from cosim.results.measured import MEASURED, has_measurements, matches, measured_table
from cosim.results.result import SUMMARY
from cosim.results.summary import feeder_map, summarise
from cosim.results.summary_types import Setting, Summary
from cosim.results.voltages import VOLTAGES, voltage_sink, write_ranges
from cosim.scenario.circuit import CircuitLoader
from cosim.scenario.load import Scenario, ScenarioSource, load_scenario
from cosim.search.checkpoint import Journal
from cosim.search.evaluator import SearchState
from cosim.search.planning import PlannerRun, add_planning, run_planner, write_search
from cosim.simulation.apply_plan import in_year
from cosim.simulation.solution import Solution
from cosim.workers.engine_tasks import engine_version
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.year.check import add_year, check_year, not_checked
from cosim.year.foresight import add_foresight, foresight_plan
from cosim.year.hold import bound_by_year, hold_all_year
from cosim.year.replay import ReplayedYear

_PACKAGES = ("OpenDSSDirect.py", "numpy", "numba", "pymoo", "highspy")


def run(
    scenario: ScenarioSource,
    out: str | PathLike[str] | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    engine: Literal["auto", "opendss", "batch"] = "auto",
    scheduler: str | None = None,
    resume: bool = False,
) -> Result:
    """Plan, solve and report a scenario, as `cosim run` does.

    Parameters
    ----------
    scenario : path or mapping
        A scenario file, or the same tables as a mapping. In a mapping, a profile may be a pandas
        Series, and paths start in the working folder.
    out : path, optional
        The run folder. By default a temporary one, which lasts as long as the Result.
    settings : mapping, optional
        Scenario keys to change, as `--set` takes them: `{"battery.b1.kw": 250}`. None removes one.
    workers : int, optional
        Worker processes, by default one for each core. 0 works in this process.
    engine : {"auto", "opendss", "batch"}
        The solver that ranks a planner's candidates, and screens a whole year.
    scheduler : str, optional
        The address of a Dask cluster to work on.
    resume : bool
        Carry on with the search that was interrupted while it wrote to `out`.

    Returns
    -------
    Result
        The run folder.

    Raises
    ------
    InputError
        If the scenario, or a file that it names, can't be used.
    RunError
        If the run could not finish.
    """
    if engine not in ("auto", "opendss", "batch"):
        fix = 'Choose from "auto", "opendss" and "batch".'
        raise InputError(Problem(f'there is no engine "{engine}"', fix, key="engine"))
    return in_folder(
        out, lambda folder: run_file(scenario, folder, settings, workers, engine, scheduler, resume)
    )


def in_folder(out: str | PathLike[str] | None, write: Callable[[Path], Result]) -> Result:
    """Write to `out`, or else to a temporary folder that lasts as long as the Result."""
    if out is not None:
        return write(Path(out))
    scratch = Path(tempfile.mkdtemp(prefix="cosim-"))
    try:
        result = write(scratch / "run")
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(result, shutil.rmtree, scratch, ignore_errors=True)
    return result


def run_file(
    file: ScenarioSource,
    out: Path,
    settings: Mapping[str, Any] | None = None,
    workers: int | None = None,
    engine: str = "auto",
    scheduler: str | None = None,
    resume: bool = False,
    progress: Progress | None = None,
    compared: bool = False,
) -> Result:
    check_target(out.resolve(), SUMMARY)
    progress = progress or Progress()
    with Pool(workers, scheduler, progress.say) as pool:
        scenario = load_scenario(file, settings, CircuitLoader(pool, progress))
        return run_scenario(scenario, out, pool, progress, engine, resume, compared)


def run_scenario(
    scenario: Scenario,
    out: Path,
    pool: Pool,
    progress: Progress,
    engine: str = "auto",
    resume: bool = False,
    compared: bool = False,
) -> Result:
    """A run that is `compared` is set against a perfect forecast even without `[forecast]`."""
    scenario = scenario.at_horizon()
    study, target = scenario.study, out.resolve()
    for warning in study.warnings:
        progress.say(f"Warning: {warning}")
    with new_folder(target, SUMMARY, progress.say) as folder:
        checkpoint = target.with_name(f"{target.name}.checkpoint") if scenario.planner else None
        journal = Journal(checkpoint, study, engine, resume)
        if resume or journal.found:
            found = "Resuming from" if resume else "Starting again without --resume, which clears"
            progress.say(f"{found} {checkpoint}." if journal.found else "Nothing to resume yet.")
        search, planned, year = SearchState(pool, progress, journal, engine), None, None
        if study.hold_all_year:
            scenario, planned, year = hold_all_year(scenario, search)
        with voltage_sink(folder, scenario.study) as sink:
            cases = Cases(scenario.study, pool, progress, sink)
            if year:
                bound_by_year(cases, year.without.limits)
            elif scenario.planner:
                planned = run_planner(scenario, cases, search)
            plan = study.plan.plus(planned.outcome.plan if planned else Plan())
            storage = cases.storage(plan)
        storage = cases.with_other_ages(storage, plan)
        if scenario.year_check and not year:
            year = check_year(scenario, plan, cases.baseline.limits, pool, progress, engine)
        write_run(scenario, folder, cases, storage, planned, pool, progress, year, study, compared)
    journal.remove()
    return with_report(out)


def with_report(out: Path) -> Result:
    """The report is drawn last, so that no fault in it can cost the results."""
    with writing(out):
        write_report(result := Result(out))
    return result


def write_run(
    scenario: Scenario,
    folder: Path,
    cases: Cases,
    storage: Solution,
    planned: PlannerRun | None,
    pool: Pool,
    progress: Progress,
    year: ReplayedYear | None = None,
    as_written: Study | None = None,
    compared: bool = False,
) -> None:
    """Fill a folder that holds the voltages already."""
    study, added = scenario.study, planned.outcome.plan if planned else Plan()
    solved = {"base": cases.base(), "renewables": cases.renewables(), "storage": storage}

    names = {unit.name for unit in added.units}
    summary = summarise(solved, names, _versions(pool))
    if planned:
        add_planning(summary, planned)
    if year:
        add_year(summary, storage, year, folder)
    elif remark := not_checked(study):
        summary["not_checked"] = remark
    if storage.whole_plan.batteries:
        headline = year if study.hold_all_year else None
        plan = study.plan.plus(added)
        _add_dispatch(summary, cases, storage, plan, headline, compared, pool, progress)
    if has_measurements(study):
        table = measured_table(in_year(study, 0), cases.idle(0, renewables=False))
        summary["measured"] = matches(table)
        write_csv(table, folder / f"{MEASURED}.csv")
    screened = year.storage if year and year.about["engine"] == "batch" else None
    summary["assumptions"] = assumptions(storage, screened)
    if pool.replaced:
        summary["warnings"].append("A worker died. It was replaced, and its work done again.")
    for warning in summary["warnings"]:
        if warning not in study.warnings:
            progress.say(f"Warning: {warning}")

    writer.write_steps(solved, folder / "steps.csv")
    writer.write_batteries(storage, folder / "batteries.csv")
    writer.write_generators(storage, folder / "generators.csv")
    writer.write_equipment(storage, folder / writer.EQUIPMENT)
    if not (folder / VOLTAGES).exists():
        write_ranges(solved, folder)
    # It repeats the whole run, so it lacks the days that joined.
    writer.write_scenario((as_written or study).scenario, folder / "scenario.toml")
    write_search(planned, study, folder)
    feeder = feeder_map(solved, study.model.script.coordinates)
    writer.write_json(feeder, folder / "feeder.json", indent=None)
    writer.write_json(inputs(study), folder / INPUTS, indent=None)
    writer.write_json(summary, folder / SUMMARY)


def _add_dispatch(
    summary: Summary,
    cases: Cases,
    storage: Solution,
    plan: Plan,
    year: ReplayedYear | None,
    compared: bool,
    pool: Pool,
    progress: Progress,
) -> None:
    """How the batteries are run, on the days that the money is from."""
    valued, solver = (year.storage, year) if year else (storage, cases)
    study = valued.study
    ideal = foresight_plan(study, plan) if study.forecasting or compared else None
    if ideal and study.forecasting:
        progress.say('Trying perfect foresight. forecast.foresight_dispatcher = "none" skips it.')
    add_foresight(summary, valued, ideal, solver.with_foresight)
    if study.past:
        summary["forecast"] = describe_forecast(study, study.past, plan)
    sheet, watched = settings_sheet(cases, plan, pool)
    if sheet:
        summary["controller"] = cast(list[Setting], sheet)
    if watched is not None:
        summary["warnings"] += controller_warnings(valued, watched)


def _versions(pool: Pool) -> dict[str, str]:
    return {
        "cosim": version("opendss-cosim"),
        "opendss": engine_version(pool),
        "python": platform.python_version(),
    } | {name.lower(): version(name) for name in _PACKAGES}
