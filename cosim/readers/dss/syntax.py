"""The DSS language's lines, comments, quotes and variables.

Commands are taken apart and written afresh, so OpenDSS can only see what was checked here.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator

from cosim.model.dss_text import CLOSERS, Param
from cosim.readers.dss.diagnostics import refusal, shortened

MAX_VARIABLE_DEPTH = 10
MAX_VARIABLE_CHARACTERS = 10_000_000

_NEEDS_QUOTES = re.compile(r"""[ \t,=!]|//|^(?:["'(\[{]|/\*|$)""")
# Page breaks, end-of-file marks and the spaces that word processors leave behind.
_ODD_SPACE = re.compile("[\x00-\x08\x0b-\x1f\xa0\u2000-\u200b\u202f\u3000\ufeff]")
_VARIABLE = re.compile(r"""(?<![^\s,=|"'(\[{])@[^\s,=|.^"')\]}]+""")
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def statements(text: str, warn: Callable[[int, str, str], None]) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    opened = 0
    for number, raw in enumerate(_ODD_SPACE.sub(" ", text).split("\n"), 1):
        line = raw.strip(" \t")
        if not opened and line.startswith("/*"):
            opened = number
        if opened:
            _, closed, rest = line.partition("*/")
            if closed:
                opened = 0
                if any(character.isalnum() for character in without_comment(rest)):
                    message = "the text after */ is ignored, as in OpenDSS"
                    warn(number, message, "If it is a command, give it a line of its own.")
        elif line and not line.startswith(("!", "//")):
            yield number, line
    if opened:
        message = "this /* comment is never closed, so the rest of the file is ignored"
        warn(opened, message, "End the comment with */.")


def without_comment(line: str) -> str:
    return re.split("!|//", line)[0]


def quoted(value: str, quote: str = "") -> str:
    """A value as OpenDSS must be given it to read it back whole."""
    if not quote and not _NEEDS_QUOTES.search(value):
        return value
    for opener in (quote or '"', *CLOSERS):
        if CLOSERS[opener] not in value:
            return f"{opener}{value}{CLOSERS[opener]}"
    raise refusal(f"`{shortened(value)}` holds every kind of quote and bracket", "Remove one kind.")


def join(head: str, params: Iterable[Param]) -> str:
    parts = (f"{p.name}={quoted(p.value, p.quote)}" if p.name else quoted(*p[1:3]) for p in params)
    return " ".join((head, *parts))


def number(value: str) -> float | None:
    """A finite number, written plainly or as reverse Polish arithmetic such as `24 4 *`."""
    stack: list[float] = []
    try:
        for word in value.replace(",", " ").split():
            if word in _OPERATORS:
                stack[-2:] = [_OPERATORS[word](stack[-2], stack[-1])]
            else:
                stack.append(float(word))
    except (ValueError, IndexError, ArithmeticError):
        return None
    return stack[0] if len(stack) == 1 and math.isfinite(stack[0]) else None


def is_yes(value: str) -> bool:
    return value.lower().startswith(("y", "t"))


class Variables:
    """Values set with `var @name=value`."""

    def __init__(self) -> None:
        self._values: dict[str, Param] = {}

    def define(self, params: Iterable[Param]) -> None:
        for param in params:
            if param.name.startswith("@"):
                self._values[param.name] = self.expand(param, lambda name: None)
            elif param.name:
                message = f'the variable "{shortened(param.name)}" does not start with @'
                raise refusal(message, "Write var @name=value.")

    def expand(self, param: Param, unknown: Callable[[str], None]) -> Param:
        """The parameter with its variables replaced. Those never set stay, as in OpenDSS."""
        value, quote, size = param.value, param.quote, 0
        if value.lower() in self._values:
            quote = quote or self._values[value.lower()].quote

        def replace(match: re.Match[str]) -> str:
            nonlocal size
            known = self._values.get(match[0].lower())
            if known is None:
                unknown(match[0])
                return match[0]
            size += len(known.value)
            return known.value if size <= MAX_VARIABLE_CHARACTERS else ""

        for _ in range(MAX_VARIABLE_DEPTH):
            before, value = value, _VARIABLE.sub(replace, value)
            if size > MAX_VARIABLE_CHARACTERS:
                break
            if value == before:
                return param._replace(value=value, quote=quote)
        message = f"the variables in `{shortened(param.value)}` refer to each other without end"
        raise refusal(message, "Give them plain values.")
