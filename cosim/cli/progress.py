"""Progress on stderr: bars on a terminal, plain lines anywhere else."""

from __future__ import annotations

import datetime as dt
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click
from rich import progress as bars
from rich.console import Console

from cosim.workers.progress import Progress

_QUIET_SECONDS = 2.0


class Lines(Progress):
    def stage(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._began, self._spoke = time.monotonic(), 0.0

    def advance(self, note: str = "") -> None:
        self._done += 1
        now, left = time.monotonic(), self._total - self._done
        first_result = bool(note) and not self._spoke
        if left and not first_result and now - max(self._spoke, self._began) < _QUIET_SECONDS:
            return
        self._spoke = now
        remaining = dt.timedelta(seconds=round((now - self._began) / self._done * max(left, 0)))
        parts = [f"{self._done}/{max(self._total, self._done)}", note]
        if left > 0:
            parts.append(f"{remaining} left")
        self.say(f"{self._label}: {', '.join(filter(None, parts))}")

    def say(self, text: str) -> None:
        click.echo(text, err=True)


class Bars(Progress):
    def __init__(self, display: bars.Progress) -> None:
        self._display = display
        self._task = display.add_task("Loading", total=None, note="")

    def stage(self, label: str, total: int) -> None:
        self._display.remove_task(self._task)
        self._task = self._display.add_task(label, total=total, note="")

    def advance(self, note: str = "") -> None:
        task = self._display.tasks[0]
        total = max(task.total or 0, task.completed + 1)
        self._display.update(self._task, advance=1, total=total, note=note)

    def say(self, text: str) -> None:
        self._display.console.print(text, markup=False, highlight=False, emoji=False)


@contextmanager
def show_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield Lines()
        return
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=20),
        bars.MofNCompleteColumn(),
        bars.TextColumn("{task.fields[note]}", markup=False),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as display:
        yield Bars(display)
