"""Putting a folder of results in place whole, without losing the one that was there."""

from __future__ import annotations

import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from cosim.errors import InputError, Problem, RunError
from cosim.files import rename


def check_target(out: Path, marker: str) -> None:
    """Refuse a folder that holds anything but earlier results, which `marker` identifies."""
    try:
        blocker = next((p for p in (out, *out.parents) if p.exists() and not p.is_dir()), None)
        foreign = out.is_dir() and any(out.iterdir()) and not (out / marker).is_file()
    except OSError as error:
        raise InputError(Problem(f"{error.strerror}", "Choose another --out.", str(out))) from None
    if blocker:
        raise InputError(
            Problem("this is a file, not a folder", "Choose another --out.", str(blocker))
        )
    if foreign or out == Path.cwd() or out in Path.cwd().parents:
        message = "this folder holds other files, or is the one you are in"
        raise InputError(Problem(message, "Give --out a new or empty folder.", str(out)))


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Say what a failed write means."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise RunError(
            f"Can't write {error.filename or place}: {error.strerror or error}. Earlier results"
            f" are untouched. {'Free some disk space' if full else 'Check the folder'}, or choose"
            " another --out."
        ) from error


@contextmanager
def new_folder(out: Path, marker: str, say: Callable[[str], None]) -> Iterator[Path]:
    """A hidden folder to fill, which becomes `out` when the block ends well."""
    check_target(out, marker)
    prefix = f".{out.name}.partial-"
    partial = out.with_name(f"{prefix}{os.getpid()}-{uuid.uuid4().hex[:6]}")
    with writing(out):
        partial.mkdir(parents=True)
        try:
            _sweep_up(out.parent, prefix)
            yield partial
            _swap(partial, out, say)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def _sweep_up(parent: Path, prefix: str) -> None:
    """Remove what killed runs left half written."""
    for folder in parent.iterdir():
        pid = folder.name.removeprefix(prefix).partition("-")[0]
        if folder.name.startswith(prefix) and pid.isdecimal() and not psutil.pid_exists(int(pid)):
            shutil.rmtree(folder, ignore_errors=True)


def _swap(partial: Path, out: Path, say: Callable[[str], None]) -> None:
    if out.is_dir() and not any(out.iterdir()):
        out.rmdir()
    if not out.exists():
        rename(partial, out)
        return
    names = (out.with_name(f"{out.name}.previous-{number}") for number in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    try:
        rename(out, kept)
    except PermissionError:
        # On Windows a file open in Excel locks its folder. The new results matter as much.
        kept = out.with_name(f"{out.name}.new-{uuid.uuid4().hex[:6]}")
        rename(partial, kept)
        raise RunError(f"{out} is in use, so the new results are in {kept}.") from None
    try:
        rename(partial, out)
    except BaseException:
        rename(kept, out)
        raise
    say(f"The earlier results are now in {kept}.")
