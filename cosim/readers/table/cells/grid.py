"""Rows and columns of cells, held in Arrow arrays so that millions of them stay small and quick.

pyarrow is imported where it is used, because a scenario without a table file doesn't need it.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints

Cell: TypeAlias = str | float
"""Stripped text, or a number that a workbook or Parquet file stores as one."""

STORED = "\x01"
"""Stands before the digits of a stored number, whose decimal mark is never in doubt."""
_BATCH_ROWS = 20_000
_SLICE_CELLS = 200_000

_T = TypeVar("_T", covariant=True)


class _Indexed(Protocol[_T]):
    def __len__(self) -> int: ...
    def __getitem__(self, at: int, /) -> _T: ...


def sampled(items: _Indexed[_T], count: int = 200) -> list[_T]:
    """At most `count` items from all over a sequence, at no fixed stride that a day could match."""
    size, golden = len(items), (5**0.5 - 1) / 2
    places = range(size) if size <= count else {int(k * golden % 1 * size) for k in range(count)}
    return [items[at] for at in sorted(places)]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def pack(cell: Cell) -> str:
    return cell.lstrip(STORED) if isinstance(cell, str) else f"{STORED}{cell!r}"


def _unpack(text: str) -> Cell:
    return float(text[1:]) if text.startswith(STORED) else text


class Column:
    """Cells in a line. What must be done in Python is done once for each distinct cell."""

    is_stored = False
    """Whether all its cells are stored numbers, or empty."""

    def __init__(self, text: Any) -> None:
        self.text = text

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, at: int) -> Cell:
        return _unpack(self.text[int(at)].as_py())

    def take(self, which: Ints) -> Column:
        return Column(self.text.take(which))

    def distinct(self) -> tuple[list[Cell], Ints]:
        """The distinct cells in the order in which they appear, and the number of each row's."""
        return _listed(self.text.dictionary_encode())

    def matches(self, pattern: str) -> Bools:
        """Where a regular expression, in RE2's syntax, is found."""
        import pyarrow.compute as pc

        found = pc.match_substring_regex(self.text, pattern)
        return np.asarray(found.to_numpy(zero_copy_only=False))

    def places_of(self, cell: Cell) -> Ints:
        import pyarrow.compute as pc

        return np.flatnonzero(pc.equal(self.text, pack(cell)).to_numpy(zero_copy_only=False))

    def without(self, pattern: str) -> Column:
        import pyarrow.compute as pc

        return Column(pc.replace_substring_regex(self.text, pattern, ""))

    def has_blanks(self) -> bool:
        return bool(self.places_of("").size)

    def halves(self) -> list[tuple[list[Cell], Ints]]:
        """As `distinct`, for the text before and after each cell's first space or ISO "T".

        Both halves of a cell without one are empty.
        """
        import pyarrow as pa
        import pyarrow.compute as pc

        mark = "T" if re.match(r"[-\d]+T", as_text(self[len(self) // 2])) else " "
        sides: tuple[list[Any], list[Any]] = [], []
        for text in self._slices():
            marked = pc.if_else(pc.match_substring(text, mark), text, mark)
            parts = pc.split_pattern(marked, mark, max_splits=1)
            for index, side in enumerate(sides):
                side.append(pc.list_element(parts, index).dictionary_encode())
        return [_listed(pa.chunked_array(s).unify_dictionaries().combine_chunks()) for s in sides]

    def plain_numbers(self, mark: str) -> Floats:
        """The value of each cell that is a number without any dressing, and NaN for the others."""
        import pyarrow.compute as pc

        plain = rf"^(?:{STORED}|-?\d{{1,30}}(?:[{mark}]\d+)?(?:[eE][-+]?\d\d?)?$)"
        values = []
        for text in self._slices():
            digits = pc.if_else(pc.match_substring_regex(text, plain), text, "nan")
            digits = pc.replace_substring(digits, ",", ".") if mark == "," else digits
            values.append(pc.ascii_ltrim(digits, STORED).cast("float64").to_numpy())
        return np.concatenate(values)

    def _slices(self) -> list[Any]:
        """Work done slice by slice needs little memory beside its result."""
        return [self.text.slice(at, _SLICE_CELLS) for at in range(0, len(self) or 1, _SLICE_CELLS)]


def _listed(coded: Any) -> tuple[list[Cell], Ints]:
    return [_unpack(text) for text in coded.dictionary.to_pylist()], coded.indices.to_numpy()


def release_memory() -> None:
    """Arrow keeps what it has freed for its own later use, unless it is told."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()


@dataclass(frozen=True)
class Rows:
    """Rows of any length, each with its number in the user's file."""

    cells: Any
    """All the cells in one array, with an empty one at its end."""
    starts: Ints
    lengths: Ints
    numbers: Ints

    @classmethod
    def of(cls, rows: Iterable[tuple[int, Sequence[Cell]]]) -> Rows:
        """From (number, cells) pairs."""
        import pyarrow as pa

        def batches() -> Iterable[tuple[Any, Ints]]:
            source = iter(rows)
            while batch := list(itertools.islice(source, _BATCH_ROWS)):
                lists = [[pack(cell) for cell in row] for _, row in batch]
                yield pa.array(lists, pa.list_(pa.string())), np.array([n for n, _ in batch])

        return cls.of_batches(batches())

    @classmethod
    def of_batches(cls, batches: Iterable[tuple[Any, Ints]]) -> Rows:
        """From Arrow lists of text with their row numbers. Blank rows are left out."""
        import pyarrow as pa
        import pyarrow.compute as pc

        cells, parts, size = [], [np.zeros((3, 0), dtype=np.int32)], 0
        for lists, numbers in batches:
            cells.append(pc.utf8_trim_whitespace(lists.flatten()))
            edges = lists.offsets.to_numpy()
            filled = np.append(0, np.cumsum(pc.binary_length(cells[-1]).to_numpy()))
            part = np.array([size + edges[:-1], np.diff(edges), numbers], dtype=np.int32)
            parts.append(part[:, np.diff(filled[edges]) > 0])
            size += len(cells[-1])
        return cls(pa.concat_arrays([*cells, pa.array([""])]), *np.hstack(parts))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, at: int) -> list[Cell]:
        start, length = int(self.starts[at]), int(self.lengths[at])
        return [_unpack(text) for text in self.cells[start : start + length].to_pylist()]

    def take(self, which: Ints | Bools | slice) -> Rows:
        return replace(
            self,
            starts=self.starts[which],
            lengths=self.lengths[which],
            numbers=self.numbers[which],
        )

    def column(self, index: int) -> Column:
        return self.block([index])

    def block(self, indices: Sequence[int]) -> Column:
        """The cells of some columns, row after row."""
        wanted = np.array(indices, dtype=np.int32)
        places = self.starts[:, None] + wanted
        places[wanted >= self.lengths[:, None]] = len(self.cells) - 1
        return Column(self.cells.take(places.ravel()))


@dataclass(frozen=True)
class Grid:
    """The rows of a file that aren't blank."""

    rows: Rows
    delimiter: str | None = None
    """None for a file that isn't text."""
    header: list[Cell] | None = None
    """The column names, where the format keeps them apart from the rows."""


def quote(cell: Cell) -> str:
    text = as_text(cell)
    return f'"{text}"' if len(text) <= 40 else f'"{text[:37]}..."'
