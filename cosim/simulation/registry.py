"""Finding strategies: by entry point, or in a file that the scenario names."""

from __future__ import annotations

import hashlib
import linecache
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TypeVar

from cosim.errors import CosimError, InputError, Problem, StrategyError, suggest
from cosim.simulation.strategy import Strategy

Kind = TypeVar("Kind", bound=Strategy)
GROUP = "cosim.strategies"
_by_hand: dict[str, type[Strategy]] = {}


def register(strategy: type[Strategy]) -> str:
    """Give a class a name in this process only, for testing it before it is installed."""
    name = f"{strategy.__module__}.{strategy.__qualname__}"
    _by_hand[name] = strategy
    return name


@cache
def installed() -> dict[str, list[EntryPoint]]:
    """Entry points by name. "x.dispatcher" lets one package give a name to both kinds."""
    found: dict[str, list[EntryPoint]] = {}
    for point in sorted(entry_points(group=GROUP), key=lambda point: (point.name, point.value)):
        name = point.name.removesuffix(".dispatcher")
        if all(point.value != other.value for other in found.setdefault(name, [])):
            found[name].append(point)
    return found


def load(point: EntryPoint) -> type[Strategy]:
    try:
        loaded = point.load()
        if not (isinstance(loaded, type) and issubclass(loaded, Strategy)):
            raise TypeError("it derives from neither cosim.Dispatcher nor cosim.Planner")
    except (Exception, SystemExit) as error:
        package = point.dist.name if point.dist else point.module
        message = f'the installed strategy "{point.name}" can\'t be loaded ({describe(error)})'
        raise InputError(Problem(message, f"Mend or uninstall the package {package}.")) from None
    return loaded


def file_of(name: str) -> str | None:
    """The file in "file.py:Class"; None for a registered name."""
    file = name.rpartition(":")[0]
    return file if file.lower().endswith(".py") else name if name.lower().endswith(".py") else None


def find(name: str, kind: type[Kind], sources: Mapping[str, str]) -> type[Kind]:
    """The strategy of this kind that goes by `name`."""
    noun = kind.__name__.lower()
    if name in _by_hand and issubclass(known_class := _by_hand[name], kind):
        return known_class
    if file := file_of(name):
        classes = vars(import_source(file, sources[file]))
        fitting = {
            key: value
            for key, value in classes.items()
            if isinstance(value, type) and issubclass(value, kind)
            if not value.__module__.startswith("cosim.")
        }
        wanted = name[len(file) + 1 :]
        if wanted not in fitting:
            message = f'{file} has no class "{wanted}" that derives from cosim.{kind.__name__}'
            raise InputError(Problem(message, f'Write "file.py:Class". {suggest(wanted, fitting)}'))
        return fitting[wanted]
    found, broken = _of_kind(name, kind)
    if len(found) > 1:
        owners = " and ".join(strategy.__module__ for strategy in found)
        raise InputError(Problem(f'{owners} both define the {noun} "{name}"', "Uninstall one."))
    if found:
        return found[0]
    if broken:
        raise broken
    known = [other for other in installed() if _of_kind(other, kind)[0]]
    if name in installed():
        table = "[plan]" if noun == "dispatcher" else "[dispatch]"
        fix = f"Name it under {table}. {suggest('', known, most=20)}"
        raise InputError(Problem(f'"{name}" is not a {noun}', fix))
    raise InputError(Problem(f'there is no {noun} "{name}"', suggest(name, known, most=20)))


def _of_kind(name: str, kind: type[Kind]) -> tuple[list[type[Kind]], InputError | None]:
    found, broken = [], None
    for point in installed().get(name, ()):
        try:
            if issubclass(strategy := load(point), kind):
                found.append(strategy)
        except InputError as error:
            broken = error
    return found, broken


def import_source(file: str, source: str) -> types.ModuleType:
    """A module from its text, so that a worker needs no copy of the file."""
    name = "cosim_plugin_" + hashlib.sha256((file + source).encode()).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = file
        linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
        try:
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            message = f"the file can't be imported ({describe(error)})"
            raise InputError(Problem(message, "Correct the strategy's code.", file)) from None
    return sys.modules[name]


def describe(error: BaseException) -> str:
    """An exception on one line, with the innermost place in a strategy's own code."""
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(
            ("cosim.", "importlib", "contextlib", "concurrent.")
        )
    ]
    own = [frame for frame in frames if "site-packages" not in frame[0]] or frames[:1]
    place = f", in {own[-1][0]} at line {own[-1][1]}" if own else ""
    return f"{type(error).__name__}: {error}{place}"


@contextmanager
def blaming(who: str) -> Iterator[None]:
    """Turn whatever a strategy raises into an error that names it."""
    try:
        yield
    except CosimError:
        raise
    except (Exception, SystemExit) as error:
        raise StrategyError(f"{who} raised {describe(error)}.") from error
