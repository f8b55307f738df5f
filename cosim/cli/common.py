"""Exit codes, errors without tracebacks, and the options that commands share."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from cosim.errors import CosimError, InputError

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED, TERMINATED = 1, 2, 3, 130, 143
PATH = click.Path(path_type=Path)
_STOP_AGAIN_S = 0.05
_Command = TypeVar("_Command", bound=Callable[..., Any])

scenario_argument = click.argument("scenario", type=PATH)
run_folder_option = click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    help="The run folder to write; by default runs/<scenario's name>.",
)
set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a scenario key, as in battery.b1.kw=250. May be repeated.",
)
workers_option = click.option(
    "--workers",
    type=int,
    metavar="N",
    help="The number of worker processes; by default one per core. With 0,"
    " everything runs in this process.",
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Work on this Dask cluster.")
engine_option = click.option(
    "--engine",
    type=click.Choice(["auto", "opendss", "batch"]),
    default="auto",
    show_default=True,
    help="The solver for a planner's candidates, a whole year's screen or a hosting map.",
)
verbose_option = click.option(
    "--verbose", is_flag=True, help="Print the whole answer, and not only what fits one screen."
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else, on stdout."
)


def folder_option(default: str) -> Callable[[_Command], _Command]:
    about = f"The folder to write; by default {default}."
    return click.option("--out", type=PATH, metavar="DIR", help=about)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    from cosim.scenario.document import parse_value, split_setting

    return {key: parse_value(text) for key, text in map(split_setting, settings)}


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a job scheduler or `docker stop` sends it."""


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does, so that workers stop and no partial folder stays."""

    def stop(*_: object) -> None:
        # A second signal would cut the tidying short.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise _Terminated

    def stop_again(lost: Any) -> None:
        """Python drops what is raised while OpenDSS is calling back, or in a finaliser."""
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            unraisable(lost)
            return
        signal.signal(signal.SIGTERM, stop)
        number = signal.SIGTERM if isinstance(lost.exc_value, _Terminated) else signal.SIGINT
        threading.Timer(_STOP_AGAIN_S, signal.raise_signal, [number]).start()

    if threading.current_thread() is not threading.main_thread():
        yield  # Only the main thread may handle signals.
        return
    earlier = signal.signal(signal.SIGTERM, stop)
    unraisable, sys.unraisablehook = sys.unraisablehook, stop_again
    try:
        yield
    finally:
        sys.unraisablehook = unraisable
        signal.signal(signal.SIGTERM, earlier or signal.SIG_DFL)


class Commands(click.Group):
    """Turns errors into messages and exit codes. COSIM_DEBUG=1 shows the traceback instead."""

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="replace")  # A legacy console can't show every name.
        try:
            with _termination_as_interrupt():
                return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            click.echo("\nInterrupted. Add --resume to carry on with a search.", err=True)
            ctx.exit(TERMINATED if isinstance(stop, _Terminated) else INTERRUPTED)
        except (CosimError, OSError, MemoryError) as error:
            if os.environ.get("COSIM_DEBUG") or isinstance(error, BrokenPipeError):
                raise
            click.echo(_message(error), err=True)
            ctx.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def _message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "Error: out of memory. Try fewer --workers, longer steps or fewer days."
    if isinstance(error, InputError) and len(error.problems) > 1:
        lines = "".join(f"\n  - {problem}" for problem in error.problems)
        return f"Error: {len(error.problems)} problems:{lines}"
    return f"Error: {error}"
