"""`cosim hosting --map`, and what it prints."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from cosim.cli.printing import hanging, print_list, print_table
from cosim.cli.progress import show_progress
from cosim.words import counted
from cosim.workflows.hosting_map import hosting_map

_ENDS = ("least", "median", "most")


def make_map(
    scenario: Path,
    out: Path,
    settings: Mapping[str, Any],
    workers: int | None,
    scheduler: str | None,
    engine: str,
    as_json: bool,
) -> None:
    with show_progress() as progress, redirect_stdout(sys.stderr):
        found = hosting_map(scenario, out, settings, workers, scheduler, engine, progress)
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    scope = f"{counted(found['buses'], 'bus')} over {counted(len(found['days']), 'day')}"
    click.echo(f"\n{found['name']}: {scope}\n")
    rows = [
        [kind.replace("_with_", ", with the "), *(f"{kw[end]:,.0f}" if kw else "" for end in _ENDS)]
        for kind, kw in found["kw"].items()
    ]
    print_table([["kW at a bus", *_ENDS], *rows], text_columns=1)
    print_list("Notes:", map(hanging, found["notes"]))
    click.echo(f"\nThe map is in {out}; open {out / 'hosting.html'}.")
