"""The cells of a table, whatever file they came from, and what is said about them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from cosim.errors import InputError, Problem

Cell: TypeAlias = str | float
"""Stripped text, or a number that a workbook or Parquet file stores as one."""

MAX_CELLS = 20_000_000
MAX_NAMED_ROWS = 5

_T = TypeVar("_T")


@dataclass(frozen=True)
class Grid:
    """The rows that aren't blank, each with its number in the user's file."""

    rows: list[list[Cell]]
    numbers: list[int]
    delimiter: str | None = None
    """None for a file that isn't text."""
    header: list[Cell] | None = None
    """The column names, where the format keeps them apart from the rows."""


@dataclass
class Report:
    """Words the errors and collects the warnings about one file."""

    file: str
    warnings: list[str] = field(default_factory=list)

    def problem(self, message: str, fix: str, row: int | None = None) -> Problem:
        return Problem(message, fix, self.file, "" if row is None else f"row {row}")

    def error(self, message: str, fix: str, row: int | None = None) -> InputError:
        return InputError(self.problem(message, fix, row))

    def warn(self, message: str, fix: str = "", row: int | None = None) -> None:
        self.warnings.append(str(self.problem(message, fix, row)))

    def first_few(self, found: Iterable[tuple[int, str]], total: int, fix: str) -> list[Problem]:
        """Problems for the first of `total` (row, message) pairs; the last one carries the fix."""
        shown = [pair for _, pair in zip(range(MAX_NAMED_ROWS), found, strict=False)]
        if not shown:
            return []
        *others, (last_row, last) = shown
        more = f" (and {total - len(shown):,} more like it)" if total > len(shown) else ""
        problems = [self.problem(message, "", row) for row, message in others]
        return [*problems, self.problem(last + more, fix, last_row)]

    def check_size(self, cells: int) -> None:
        if cells > MAX_CELLS:
            raise self.error(
                f"the table has {cells:,} cells, over the limit of {MAX_CELLS:,}",
                "Save only the rows and columns that are needed.",
            )


def spread(items: Sequence[_T], count: int = 200) -> Sequence[_T]:
    """At most `count` items from all over a sequence, at no fixed stride that a day could match."""
    if len(items) <= count:
        return items
    golden = (5**0.5 - 1) / 2
    return [items[at] for at in sorted({int(k * golden % 1 * len(items)) for k in range(count)})]


def quote(cell: Cell) -> str:
    text = cell if isinstance(cell, str) else f"{cell:.12g}"
    return f'"{text}"' if len(text) <= 40 else f'"{text[:37]}..."'
