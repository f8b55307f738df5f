"""This process's OpenDSS engine: loading a circuit into it, and reading properties from it."""

from __future__ import annotations

import itertools
import re
import threading
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.arrays import Floats
from cosim.model.study import Command, Script

# Two threads on one engine crash the process.
LOCK = threading.RLock()
# OpenDSS's codes for `set mode=snapshot` and `set loadmodel=admittance`.
SNAPSHOT_MODE, ADMITTANCE_LOADS = 0, 2
# For a load's `status`.
VARIABLE_LOAD, FIXED_LOAD, EXEMPT_LOAD = 0, 1, 2
# For `YMatrix.SolverOptions`.
REUSE_NOTHING, REUSE_SYMBOLIC_FACTORS = 0, 2


_LONG_FROM_CHARACTERS = 5_000
_LONG_SHAPES_KEPT = 10_000
_CIRCUIT = re.compile(r"new (object=)?circuit\.", re.IGNORECASE)
_NEW_SHAPE = re.compile(r"new loadshape\.", re.IGNORECASE)
_ON_A_SHAPE = re.compile(r"loadshape|daily|yearly|duty|^(?!new |set |clear)", re.IGNORECASE)
_SHAPE_COMMAND = re.compile(
    r"(?P<opening>new (?P<shape>loadshape\.[^\s.=]+) npts=(?P<count>\d+)(?: [sm]?interval=[\d.]+)?)"
    r" p?mult=\[(?P<active>[^]]*)](?: qmult=\[(?P<reactive>[^]]*)])?(?P<rest>[^]]*)",
    re.IGNORECASE,
)


class Session:
    """An engine, and who last loaded a circuit into it."""

    def __init__(self) -> None:
        import opendssdirect

        opendssdirect.Basic.AllowChangeDir(False)
        context = opendssdirect.NewContext()
        self.dss: Any = type(context)(context._api_util, prefer_lists=False)
        self.dss.Basic.AllowEditor(False)
        self.dss.Basic.AllowDOScmd(False)
        self.dss.Basic.AllowForms(False)
        self.error: type[Exception] = opendssdirect.DSSException
        self.owner: object = None

    def run(self, commands: Iterable[str]) -> None:
        send = self.dss.Text.Command
        for command in commands:
            send(command)

    def load(self, script: Script, then: Iterable[str] = ()) -> None:
        """Build the script's circuit, and run `then`. An error in the script names its line."""
        self.owner = None
        if self.dss.Basic.NumCircuits():
            self.run(["set seasonrating=no"])  # It survives `clear`, and needs a circuit.
        # The base frequency survives `clear`, and can only be set before the circuit exists.
        self.run(["clear", "set defaultbasefrequency=60"])
        send = self.dss.Text.Command
        for command in _circuit_before_shapes(script.commands):
            try:
                long = len(command.text) >= _LONG_FROM_CHARACTERS and long_shape(command.text)
                if long and self.dss.Basic.NumCircuits():
                    long.build(self.dss)
                else:
                    send(command.text)
            except self.error as error:
                shown = command.text if len(command.text) <= 120 else command.text[:117] + "..."
                message = f"OpenDSS refused `{shown}`: {explain(error)}"
                fix = "Correct that line of the model."
                raise InputError(
                    Problem(message, fix, command.file, f"line {command.line}")
                ) from None
        self.run(then)


_in_use = ["first"]


def session() -> Session:
    """The engine in use."""
    return _session(_in_use[-1])


@cache
def _session(which: str) -> Session:
    """An engine lasts as long as the process, since each new one leaks memory."""
    return Session()


@contextmanager
def aside(wanted: bool = True) -> Iterator[None]:
    """Work in a second engine, so that the first can go on afterwards from where it stands."""
    with LOCK:
        _in_use.append("second" if wanted else _in_use[-1])
        try:
            yield
        finally:
            _in_use.pop()


_spare: list[str] = []
_numbers = itertools.count(1)


class OwnEngine:
    """An engine that nothing else uses until it is given back. Work in it in a `with` block."""

    def __init__(self) -> None:
        with LOCK:
            self._name = _spare.pop() if _spare else f"own {next(_numbers)}"

    def __enter__(self) -> None:
        LOCK.acquire()
        _in_use.append(self._name)

    def __exit__(self, *_: object) -> None:
        _in_use.pop()
        LOCK.release()

    def give_back(self) -> None:
        _spare.append(self._name)


def explain(error: Exception) -> str:
    """An OpenDSS error on one line, without its number."""
    text = " ".join(str(error.args[-1] if error.args else error).split())
    return re.sub(r"^\(#\d+\)\s*", "", text)[:300]


def each(kind: Any) -> Iterable[Any]:
    """Make each enabled element of an OpenDSS class the active one in turn."""
    more = kind.First()
    while more:
        yield kind
        more = kind.Next()


def members(dss: Any, kind: str) -> Iterator[str]:
    """As `each`, for any class of circuit element by its name. Yields "class.name"."""
    dss.Circuit.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        element = f"{kind}.{name.lower()}"
        dss.Circuit.SetActiveElement(element)
        if dss.CktElement.Enabled():
            yield element


def element_names(dss: Any) -> list[str]:
    """Every element as "class.name", enabled or not, in the order of the engine's arrays."""
    return [name.lower() for name in dss.Circuit.AllElementNames()]


def enabled_elements(dss: Any, kinds: Container[str] | None = None) -> Iterator[str]:
    """As `members`, for several classes or for all, in the order of `element_names`."""
    for element in element_names(dss):
        if kinds is None or element.partition(".")[0] in kinds:
            dss.Circuit.SetActiveElement(element)
            if dss.CktElement.Enabled():
                yield element


def text(dss: Any, name: str) -> str:
    """A property of the active element, in lower case."""
    return str(dss.Properties.Value(name)).lower()


def option(dss: Any, name: str) -> str:
    """The value that `set` gave an option, in lower case."""
    dss.Text.Command(f"get {name}")
    return str(dss.Text.Result()).strip().lower()


def items(array: str) -> list[str]:
    """The parts of an array property, such as "[12.47, 4.16, ]"."""
    return array.strip("[]() ").replace(",", " ").split()


def numbers(array: str) -> list[float]:
    return [float(part) for part in items(array)]


def version() -> str:
    return str(session().dss.Basic.Version()).split(" revision")[0]


class LongShape(NamedTuple):
    """A load shape of many points, which is handed to OpenDSS as arrays.

    A search builds a circuit again for every design, and OpenDSS reads a year of numbers from text
    far more slowly than it builds a small feeder.
    """

    opening: str
    active: Floats
    reactive: Floats | None
    closing: str
    """It also makes OpenDSS find the peak, which a load on a shape in kW takes as its own."""

    def build(self, dss: Any) -> None:
        dss.Text.Command(self.opening)
        dss.LoadShape.PMult(self.active)
        if self.reactive is not None:
            dss.LoadShape.QMult(self.reactive)
        dss.Text.Command(self.closing)


def _circuit_before_shapes(commands: Sequence[Command]) -> list[Command]:
    """Arrays can be handed over only once there is a circuit, so earlier shapes wait for it."""
    made = next((n + 1 for n, own in enumerate(commands) if _CIRCUIT.match(own.text)), 0)
    early = commands[:made]
    shapes = [own for own in early if _NEW_SHAPE.match(own.text)]
    others = [own for own in early if not _NEW_SHAPE.match(own.text)]
    if any(_ON_A_SHAPE.search(own.text) for own in others):
        return list(commands)
    return [*others, *shapes, *commands[made:]]


@lru_cache(_LONG_SHAPES_KEPT)
def long_shape(command: str) -> LongShape | None:
    """None unless the command is a new load shape in the usual form."""
    if not (found := _SHAPE_COMMAND.fullmatch(command)):
        return None
    try:
        arrays = [
            np.array(numbers.split(), dtype=np.float64)
            for numbers in found.group("active", "reactive")
            if numbers is not None
        ]
    except ValueError:
        return None
    if any(len(array) != int(found["count"]) for array in arrays):
        return None
    closing = f"edit {found['shape']}{found['rest']}"
    return LongShape(found["opening"], arrays[0], arrays[1] if arrays[1:] else None, closing)
