"""The commands for getting started: init, strategies and models."""

from __future__ import annotations

from pathlib import Path

import click

from cosim.cli import common
from cosim.cli.printing import print_table
from cosim.errors import InputError, Problem, suggest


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
                    click.echo(
                        f"  {key}{f' = {default}' * bool(default)}  ({takes})\n      {meaning}"
                    )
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


COMMANDS = [init, strategies, models]
