"""The commands. Each imports what it needs when it runs."""

from __future__ import annotations

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cosim.cli import common
from cosim.cli.printing import print_list, print_table, print_text
from cosim.errors import InputError, Problem, suggest

if TYPE_CHECKING:
    from cosim.results.comparison import Comparison
_LONGEST_WAIT_SECONDS = 1e6
"""Windows can't wait much longer on a lock."""


@click.command()
@common.scenario_argument
@common.run_folder_option
@common.set_option
@common.json_option
@common.verbose_option
@common.workers_option
@common.engine_option
@common.scheduler_option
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
    from cosim.cli.run_printing import print_result
    from cosim.cli.short_answer import one_line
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
    for heading, names in found.unpaired.items():
        print_text(f"{heading} ({len(names):,}): {', '.join(names)}")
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
@click.option("--map", "as_map", is_flag=True, help="Find what each bus takes alone, hour by hour.")
@common.folder_option("runs/<scenario's name>-hosting")
@common.scheduler_option
@common.engine_option
def hosting(
    scenario: Path,
    settings: tuple[str, ...],
    as_json: bool,
    workers: int | None,
    as_map: bool,
    out: Path | None,
    scheduler: str | None,
    engine: str,
) -> None:
    """Find the most PV that the feeder takes within its limits.

    It scales all the scenario's PV by one factor, both without and with the batteries. With --map,
    it writes a folder with the most generation, PV and load that each bus takes.
    """
    if as_map:
        from cosim.cli.hosting_map import make_map

        out = out or Path("runs") / f"{scenario.stem}-hosting"
        return make_map(
            scenario, out, common.parse_settings(settings), workers, scheduler, engine, as_json
        )
    if out or scheduler or engine != "auto":
        raise click.UsageError("--out, --scheduler and --engine go with --map.")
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


@click.command()
@common.scenario_argument
@common.run_folder_option
@common.set_option
@common.json_option
@common.verbose_option
@click.option(
    "--broker",
    default="",
    metavar="ADDRESS",
    help="The broker's address; by default a local broker.",
)
@click.option(
    "--core-type",
    default="zmq",
    show_default=True,
    help="The type of HELICS core, which must match the broker's.",
)
@click.option("--core-init", default="", metavar="TEXT", help="More options for the HELICS core.")
@click.option("--name", default="cosim", show_default=True, help="The federate's name.")
@click.option(
    "--timeout",
    type=click.FloatRange(0, _LONGEST_WAIT_SECONDS, min_open=True),
    default=60,
    show_default=True,
    metavar="SECONDS",
    help="The longest that cosim waits for the broker or the other federates at any one time.",
)
def federate(
    scenario: Path,
    out: Path | None,
    settings: tuple[str, ...],
    as_json: bool,
    verbose: bool,
    broker: str,
    core_type: str,
    core_init: str,
    name: str,
    timeout: float,
) -> None:
    """Step a scenario as a HELICS federate.

    It takes setpoints and the source voltage, publishes grid power, voltages and charge, and
    writes a run folder.
    """
    from cosim.cli.progress import show_progress
    from cosim.cli.run_printing import print_result
    from cosim.federation.link import Federation
    from cosim.workflows.federate import federate_file

    out, changes = out or Path("runs") / scenario.stem, common.parse_settings(settings)
    federation = Federation(broker, core_type, core_init, name, timeout)
    with show_progress() as progress:
        result = federate_file(scenario, out, changes, federation, progress)
    print_result(result.summary, out, as_json, verbose)


@click.command()
@click.argument("run", type=common.PATH)
def report(run: Path) -> None:
    """Build a run folder's report.html again."""
    from cosim.report.run_page import write_report
    from cosim.results.folder import writing
    from cosim.results.result import RunFolder

    with writing(run):
        click.echo(f"Wrote {write_report(RunFolder(run))}.")


@click.command()
@click.argument("run", type=common.PATH)
@common.folder_option("RUN/export")
def export(run: Path, out: Path | None) -> None:
    """Write a run's plan and schedules as files for OpenDSS."""
    from cosim.results.result import RunFolder
    from cosim.workflows.export import export_run

    out = out or run / "export"
    masters = export_run(RunFolder(run), out, lambda text: click.echo(text, err=True))
    click.echo(f"Wrote a master file for each day. In OpenDSS: compile {out / masters[0]}")


@click.command()
@click.argument("runs", metavar="RUN_OR_SCENARIO...", nargs=-1, required=True, type=common.PATH)
@common.folder_option("runs/comparison")
@common.set_option
@common.workers_option
@common.engine_option
def compare(
    runs: tuple[Path, ...],
    out: Path | None,
    settings: tuple[str, ...],
    workers: int | None,
    engine: str,
) -> None:
    """Set run folders or scenarios side by side, by day and case."""
    from cosim.cli.progress import show_progress
    from cosim.workflows.compare import compare as compare_runs

    out, changes = out or Path("runs") / "comparison", common.parse_settings(settings)
    with show_progress() as progress:
        found = compare_runs(runs, out, changes, workers, engine, progress)
    _conclude(*found, out)


@click.command()
@common.scenario_argument
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=A,B,C",
    help="A scenario key and the values to try for it. May be repeated.",
)
@common.folder_option("runs/<scenario>-sweep")
@common.set_option
@common.workers_option
@common.engine_option
def sweep(
    scenario: Path,
    vary: tuple[str, ...],
    out: Path | None,
    settings: tuple[str, ...],
    workers: int | None,
    engine: str,
) -> None:
    """Run a scenario with several values, and compare the runs.

    If --vary is repeated, every combination of the values is run.
    """
    from cosim.cli.progress import show_progress
    from cosim.workflows.compare import sweep as sweep_runs

    out, changes = out or Path("runs") / f"{scenario.stem}-sweep", common.parse_settings(settings)
    with show_progress() as progress:
        found = sweep_runs(scenario, vary, out, changes, workers, engine, progress)
    _conclude(*found, out)


def _conclude(comparison: Comparison, failures: list[str], out: Path) -> None:
    from cosim.cli.figure_tables import print_comparison
    from cosim.cli.printing import print_table
    from cosim.results.comparison import SHARES_TITLE, share_rows

    print_comparison(comparison.plans.to_dict("records"), comparison.figures.to_dict("records"))
    if shares := share_rows(comparison.by_weather):
        click.echo(f"\n{SHARES_TITLE}:")
        print_table(shares, text_columns=1)
    click.echo(f"\nResults are in {out}; open {out / 'compare.html'}.")
    for warning in comparison.warnings:
        click.echo(f"{'Error' if warning in failures else 'Warning'}: {warning}", err=True)
    if failures:
        sys.exit(common.FAILED)


@click.command()
@click.argument("master", type=common.PATH, required=False)
@click.option("--example", metavar="NAME", help="Copy a bundled scenario.")
@click.option("--out", type=common.PATH, metavar="FILE", help="The scenario file to write.")
@click.option("--plan", is_flag=True, help="Write a scenario that plans MASTER at the least cost.")
def init(master: Path | None, example: str | None, out: Path | None, plan: bool) -> None:
    """Write a scenario for your own feeder, or copy an example.

    MASTER is the master .dss file of your OpenDSS model.
    """
    from cosim.workflows import init as starting

    if master and example:
        raise click.UsageError("Give a master file or --example, not both.")
    if plan and example:
        raise click.UsageError("--plan is for your own master file. An example is copied as it is.")
    if plan and not master:
        raise click.UsageError("--plan needs a master file: cosim init MASTER.dss --plan")
    if master:
        written = starting.scenario_for(master, out, click.echo, plan)
    elif example:
        written = starting.copy_example(example, out)
    else:
        click.echo("Give your own MASTER.dss, or --example and one of these:\n")
        print_table([[f"  {name}", title] for name, title in starting.examples().items()], 2)
        return
    shown = f'"{written}"' if " " in str(written) else written
    click.echo(f"Wrote {written}. Next:\n  cosim check {shown}\n  cosim run {shown}")
    if master and not plan:
        click.echo("For a scenario that finds the least-cost plan instead, run init with --plan.")


@click.command()
@click.argument("name", required=False)
def strategies(name: str | None) -> None:
    """List the dispatchers and planners, or the options of one."""
    from cosim.scenario.reference import option_rows
    from cosim.simulation import registry
    from cosim.simulation.planner import Planner

    installed, rows = registry.installed(), []
    if name and name not in installed:
        raise InputError(Problem(f'there is no strategy "{name}"', suggest(name, installed, 30)))
    for listed in [name] if name else installed:
        for point in installed[listed]:
            try:
                strategy = registry.load(point)
            except InputError as error:
                click.echo(f"Warning: {error}", err=True)
                continue
            kind = "planner" if issubclass(strategy, Planner) else "dispatcher"
            about = (strategy.__doc__ or "").strip().partition("\n")[0]
            rows.append([listed, kind, about])
            if name:
                click.echo(f"{name} ({kind}): {about}")
                for key, takes, default, meaning in option_rows(strategy.Options):
                    setting = f"{key} = {default}" if default else key
                    click.echo(f"  {setting}  ({takes})\n      {meaning}")
    if not name:
        print_table(sorted(rows, key=lambda row: row[1]), text_columns=3)
        click.echo("\n`cosim strategies NAME` lists a strategy's options.")


@click.group(invoke_without_command=True)
@click.pass_context
def models(context: click.Context) -> None:
    """List the feeders and bundled profiles, or fetch a feeder."""
    if context.invoked_subcommand:
        return
    from cosim.scenario import catalogue
    from cosim.scenario.bundled import bundled_profiles

    rows = []
    for name, entry in catalogue.entries().items():
        state = "bundled" if entry.bundled else "on disk" if catalogue.find(name) else "to fetch"
        rows.append([name, state, entry.description])
    print_table(rows, text_columns=3)
    click.echo()
    print_table([[f"builtin:{name}", about] for name, about in bundled_profiles().items()], 2)


@models.command()
@click.argument("name")
def fetch(name: str) -> None:
    """Download a third-party feeder into the cache, and print its master's path."""
    from cosim.scenario import catalogue

    click.echo(catalogue.locate(name))


COMMANDS = [run, check, hosting, federate, init, strategies, models, compare, sweep, report, export]
