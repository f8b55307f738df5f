"""Places in the user's files, and what there is to tell about them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cosim.errors import InputError, Problem
from cosim.model.study import Command

MAX_PROBLEMS = 200
MAX_WARNINGS_OF_A_KIND = 5


class Place(NamedTuple):
    file: str
    line: int
    folder: Path
    """Where the paths on this line start from."""

    def command(self, text: str) -> Command:
        return Command(text, self.file, self.line)

    def problem(self, message: str, fix: str) -> Problem:
        return Problem(message, fix, self.file, f"line {self.line}")


class LimitError(InputError):
    """The model is beyond a limit, so reading on is pointless."""


def refusal(message: str, fix: str) -> InputError:
    """An error about the line being read. `Diagnostics.at` adds the place."""
    return InputError(Problem(message, fix))


def shortened(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


class Diagnostics:
    """Problems, warnings and skipped commands, gathered so that the user hears of all at once."""

    def __init__(self) -> None:
        self.problems: dict[Problem, None] = {}
        self.skipped: list[Command] = []
        self._warnings: dict[str, None] = {}
        self._kinds: Counter[str] = Counter()

    @contextmanager
    def at(self, place: Place) -> Iterator[None]:
        """Record an InputError raised in the block, and carry on after the block."""
        try:
            yield
        except LimitError:
            raise
        except InputError as error:
            for problem in error.problems:
                placed = problem if problem.key else place.problem(problem.message, problem.fix)
                self.problems[placed] = None
            if len(self.problems) >= MAX_PROBLEMS:
                message = f"reading stopped after {MAX_PROBLEMS} problems"
                raise LimitError(place.problem(message, "Correct those above first.")) from None

    def skip(self, place: Place, text: str) -> None:
        self.skipped.append(place.command(text))

    def warn(self, place: Place, message: str, fix: str) -> None:
        """Warnings with the same fix are of one kind, and only the first few are spelled out."""
        text = str(place.problem(message, fix))
        if text not in self._warnings:
            self._kinds[fix] += 1
            if self._kinds[fix] <= MAX_WARNINGS_OF_A_KIND:
                self._warnings[text] = None

    def warnings(self) -> tuple[str, ...]:
        more = (
            f"{count - MAX_WARNINGS_OF_A_KIND:,} more lines need the same remedy: {fix}"
            for fix, count in self._kinds.items()
            if count > MAX_WARNINGS_OF_A_KIND
        )
        return (*self._warnings, *more)
