"""The command that joins a HELICS federation."""

from __future__ import annotations

from pathlib import Path

import click

from cosim.cli import common
from cosim.cli.run_printing import print_result

_LONGEST_WAIT_SECONDS = 1e6
"""Windows can't wait much longer on a lock."""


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
    from cosim.federation.link import Federation
    from cosim.workflows.federate import federate_file

    out, changes = out or Path("runs") / scenario.stem, common.parse_settings(settings)
    federation = Federation(broker, core_type, core_init, name, timeout)
    with show_progress() as progress:
        result = federate_file(scenario, out, changes, federation, progress)
    print_result(result.summary, out, as_json, verbose)


COMMANDS = [federate]
