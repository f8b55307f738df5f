"""The commands that solve a scenario: run, check and hosting."""

from __future__ import annotations

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from cosim.cli import common
from cosim.cli.printing import print_list, print_table
from cosim.cli.run_printing import print_result
from cosim.cli.short_answer import one_line


@click.command()
@common.scenario_argument
@common.run_folder_option
@common.set_option
@common.json_option
@common.verbose_option
@common.workers_option
@common.engine_option
@click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")
@click.option(
    "--resume",
    is_flag=True,
    help="Continue an interrupted search from its last finished generation.",
)
def run(
    scenario: Path,
    out: Path | None,
    settings: tuple[str, ...],
    as_json: bool,
    verbose: bool,
    workers: int | None,
    engine: str,
    scheduler: str | None,
    resume: bool,
) -> None:
    """Plan, solve and report a scenario."""
    from cosim.cli.progress import show_progress
    from cosim.workflows.run import run_file

    out, changes = out or Path("runs") / scenario.stem, common.parse_settings(settings)
    with show_progress() as progress, redirect_stdout(sys.stderr):
        result = run_file(scenario, out, changes, workers, engine, scheduler, resume, progress)
    print_result(result.summary, out, as_json, verbose)
    if "search" in result.summary and not result.summary["feasible"]:
        broken = [violation["message"] for violation in result.summary["violations"]]
        reason = (broken or result.summary["notes"] or ["see candidates.csv"])[0]
        message = f"No plan was found: {reason}"
        click.echo(message if verbose or as_json else one_line(message), err=True)
        sys.exit(common.INFEASIBLE)


@click.command()
@common.scenario_argument
@common.set_option
@common.workers_option
def check(scenario: Path, settings: tuple[str, ...], workers: int | None) -> None:
    """Check a scenario without running it.

    It describes the feeder and each profile, and estimates the run time.
    """
    from cosim.workflows.check import check_file

    found = check_file(scenario, common.parse_settings(settings), workers)
    click.echo(f"{scenario} is valid.\n")
    print_table([[f"{label}:", text] for label, text in found.facts], text_columns=2)
    print_list("Limits already broken, without the plan:", found.broken)
    if not found.broken:
        click.echo(f"\nNo limit is broken without the plan, {found.scope}.")
    print_list("Overloads, without the plan:", found.overloads)
    for warning in found.warnings:
        click.echo(f"Warning: {warning}", err=True)


@click.command()
@common.scenario_argument
@common.set_option
@common.json_option
@common.workers_option
def hosting(scenario: Path, settings: tuple[str, ...], as_json: bool, workers: int | None) -> None:
    """Find the most PV that the feeder takes within its limits.

    It scales all the scenario's PV by one factor, both without and with the batteries.
    """
    from cosim.cli.progress import show_progress
    from cosim.workflows.hosting import hosting_capacity

    with show_progress() as progress, redirect_stdout(sys.stderr):
        found = hosting_capacity(scenario, common.parse_settings(settings), workers, progress)
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    click.echo(f"\n{found['name']}: {found['pv_kw']:,.1f} kW of PV in the scenario\n")
    for key, label in (
        ("without_storage", "Without batteries"),
        ("with_storage", "With batteries"),
    ):
        if case := found[key]:
            click.echo(f"{label}: {case['pv_kw']:,.1f} kW ({case['penetration']:.0%} of the load)")
            click.echo(f"  {case['reason']}")
    print_list("Notes:", found["notes"])


COMMANDS = [run, check, hosting]
