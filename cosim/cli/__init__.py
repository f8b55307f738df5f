"""The `cosim` command. Commands import what they need when they run, so `--help` is instant."""

import click

from cosim.cli.commands import COMMANDS
from cosim.cli.common import Commands


@click.group(
    cls=Commands, commands=COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="opendss-cosim", prog_name="cosim")
def main() -> None:
    """Site, size and dispatch batteries on distribution feeders with OpenDSS.

    \b
    To begin:
      cosim init --example quickstart    or: cosim init MASTER.dss
      cosim run quickstart.toml

    Exit codes: 0 done, 1 the run failed, 2 bad input, 3 no plan was found.
    """
