"""The errors and warnings about one file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice

from cosim.errors import InputError, Problem

MAX_CELLS = 20_000_000
MAX_NAMED_ROWS = 5


@dataclass
class Report:
    """Words the errors and collects the warnings about one file."""

    file: str
    warnings: list[str] = field(default_factory=list)
    larger: int = 1
    """How many times the usual limit of cells the file may have."""
    meter: str = ""
    """The one of the file's series that the messages are about."""

    def about(self, meter: str) -> Report:
        """For one of the file's series, with a list of warnings of its own."""
        return Report(self.file, [], self.larger, meter)

    def problem(self, message: str, fix: str, row: int | None = None) -> Problem:
        message = f'meter "{self.meter}": {message}' if self.meter else message
        return Problem(message, fix, self.file, "" if row is None else f"row {row}")

    def error(self, message: str, fix: str, row: int | None = None) -> InputError:
        return InputError(self.problem(message, fix, row))

    def warn(self, message: str, fix: str = "", row: int | None = None) -> None:
        self.warnings.append(str(self.problem(message, fix, row)))

    def first_few(self, found: Iterable[tuple[int, str]], total: int, fix: str) -> list[Problem]:
        """Problems for the first of `total` (row, message) pairs; the last one carries the fix."""
        shown = list(islice(found, MAX_NAMED_ROWS))
        if not shown:
            return []
        *others, (last_row, last) = shown
        more = f" (and {total - len(shown):,} more like it)" if total > len(shown) else ""
        problems = [self.problem(message, "", row) for row, message in others]
        return [*problems, self.problem(last + more, fix, last_row)]

    def check_size(self, cells: int) -> None:
        if cells > (limit := self.larger * MAX_CELLS):
            raise self.error(
                f"the table has {cells:,} cells, over the limit of {limit:,}",
                "Save only the rows and columns that are needed.",
            )


@contextmanager
def enough_memory(file: str) -> Iterator[None]:
    """Name the file whose reading runs out of memory."""
    try:
        yield
    except MemoryError:
        fix = "Save only the rows and columns that are needed, or close other programs."
        raise InputError(Problem("memory ran out while reading this file", fix, file)) from None
