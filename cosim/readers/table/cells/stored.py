"""Rows whose columns have a type already, so that their numbers are never turned into text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.readers.table.cells.grid import STORED, Cell, Column, Rows

LARGEST_EXACT = 1e15
"""A larger number is an id, and would lose digits as a float."""


class _StoredColumn(Column):
    """An Arrow array of floats with nulls, or of text that may be coded by a dictionary."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self.is_stored = array.type == "float64"

    @cached_property
    def text(self) -> Any:
        import pyarrow.compute as pc

        text = self._array.cast("string")
        marked = pc.binary_join_element_wise(STORED, text, "") if self.is_stored else text
        return marked.fill_null("")

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, at: int) -> Cell:
        return _as_cell(self._array[int(at)].as_py())

    def take(self, which: Ints) -> Column:
        return _StoredColumn(self._array.take(which))

    def distinct(self) -> tuple[list[Cell], Ints]:
        if hasattr(self._array, "indices"):  # The dictionary may hold more than these rows do.
            used = self._array.indices.dictionary_encode()
            cells = self._array.dictionary.take(used.dictionary)
        else:
            used = self._array.dictionary_encode(null_encoding="encode")
            cells = used.dictionary
        return list(map(_as_cell, cells.to_pylist())), used.indices.to_numpy()

    def places_of(self, cell: Cell) -> Ints:
        if self.is_stored and cell == "":
            return np.flatnonzero(np.isnan(self.plain_numbers(".")))
        return super().places_of(cell)

    def matches(self, pattern: str) -> Bools:
        if not hasattr(self._array, "indices"):
            return super().matches(pattern)
        return np.asarray(Column(self._array.dictionary).matches(pattern)[self._array.indices])

    def plain_numbers(self, mark: str) -> Floats:
        if self.is_stored:
            return np.asarray(self._array.to_numpy(zero_copy_only=False))
        return super().plain_numbers(mark)


def _as_cell(value: Cell | None) -> Cell:
    return "" if value is None else value


@dataclass(frozen=True)
class StoredRows(Rows):
    """`cells` has an array for each column, and `starts` the rows' places in them."""

    @classmethod
    def of_columns(cls, columns: Sequence[Any], first_number: int = 1) -> StoredRows:
        places = np.arange(len(columns[0]) if columns else 0, dtype=np.int32)
        lengths = np.broadcast_to(np.int32(len(columns)), len(places))
        return cls(columns, places, lengths, places + first_number)  # type: ignore[arg-type]

    def __getitem__(self, at: int) -> list[Cell]:
        return [_as_cell(column[int(self.starts[at])].as_py()) for column in self.cells]

    def column(self, index: int) -> Column:
        whole = self.cells[index]
        return _StoredColumn(whole[self._span] if self._span else whole.take(self.starts))

    def block(self, indices: Sequence[int]) -> Column:
        import pyarrow as pa

        columns = [self.column(index) for index in indices]
        order = np.arange(len(self) * len(columns)).reshape(len(columns), -1).T.ravel()
        if all(column.is_stored for column in columns):
            values = np.concatenate([column.plain_numbers(".") for column in columns])[order]
            return _StoredColumn(pa.array(values, from_pandas=True))
        return Column(pa.concat_arrays([column.text for column in columns])).take(order)

    @cached_property
    def _span(self) -> slice | None:
        """Where the rows stand, if they follow one another. A slice of a column costs nothing."""
        first, last = self.starts[[0, -1]].tolist() if len(self) else (0, 0)
        is_unbroken = last - first + 1 == len(self) and (self.starts[1:] > self.starts[:-1]).all()
        return slice(first, last + 1) if is_unbroken else None
