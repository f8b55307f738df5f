"""The text of DSS commands: taking one apart as OpenDSS does, and writing names and arrays."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cosim.model.arrays import Complexes, Floats

CLOSERS = {'"': '"', "[": "]", "(": ")", "'": "'", "{": "}"}
_TOKEN = (
    r"""\([^)]*\)?|\[[^\]]*\]?|"[^"]*"?|'[^']*'?|\{[^}]*\}?"""
    r"|[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*"
)
_PARAM = re.compile(
    rf"(?:!|//).*|/\*.*?(?:\*/|$)[ \t]*|({_TOKEN})(?:[ \t]*(=)[ \t]*({_TOKEN}))?([ \t]*[,=]?[ \t]*)"
)


class Param(NamedTuple):
    """`name=value`, or a value alone."""

    name: str
    value: str
    quote: str = ""
    """The character that opened the value, if any."""
    comma: bool = False
    """Whether a comma, and no space, parts it from the next."""


def split(line: str, unclosed: Callable[[str], None] | None = None) -> list[Param]:
    """The parameters of a line. A quote that is left open runs to the end of the line."""
    params = []
    for first, equals, second, gap in _PARAM.findall(line.lstrip(" \t")):
        if not (first or equals or gap):
            continue
        name, value = (first.lower(), second) if equals else ("", first)
        if name[:1] in CLOSERS:
            name = name[1:-1]
        quote = value[:1]
        if quote not in CLOSERS:
            quote = ""
        elif value[1:].endswith(CLOSERS[quote]):
            value = value[1:-1]
        else:
            value = value[1:]
            if unclosed:
                unclosed(quote)
        params.append(Param(name, value, quote, gap == ","))
    return params


def quoted(name: str) -> str:
    """A name from the circuit, safe to write into a command."""
    return f"'{name}'" if '"' in name else f'"{name}"'


def array(values: Iterable[float]) -> str:
    return "[" + " ".join(repr(float(value)) for value in values) + "]"


def lower_triangle(matrix: Floats) -> str:
    rows = (array(row[: number + 1])[1:-1] for number, row in enumerate(matrix))
    return "[" + " | ".join(rows) + "]"


def impedance_properties(
    ohm: Complexes, nf: Floats, length: float, unit: str, base_hz: float
) -> str:
    """OpenDSS forgets a line's unit when it gets a matrix, so the length comes last."""
    matrices = {"rmatrix": ohm.real, "xmatrix": ohm.imag, "cmatrix": nf}
    given = " ".join(f"{key}={lower_triangle(whole / length)}" for key, whole in matrices.items())
    return f"{given} length={length!r} units={unit} basefreq={base_hz!r}"


def plain_name(name: str) -> str:
    """What is safe of a user's name, in DSS and as a file name."""
    return re.sub(r"[^a-z0-9_-]+", "_", name.lower())[:60]
