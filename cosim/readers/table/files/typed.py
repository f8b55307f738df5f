"""The rows of a tidy text file, parsed by Arrow straight into typed columns.

It is many times as fast as splitting every cell as text, which is left for the files it refuses.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from mmap import mmap
from typing import Any

import numpy as np

from cosim.readers.table.cells.stored import LARGEST_EXACT, StoredRows

_BLOCK_BYTES = 2**23
_NO_VALUE = ["", "-", "?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None"]


def typed_rows(
    data: bytes | mmap,
    first_line: int,
    delimiter: str,
    width: int,
    numeric: Collection[int],
    mark: str,
) -> StoredRows | None:
    """The lines from `first_line` on, or None unless each has `width` cells of the right types."""
    import pyarrow as pa
    from pyarrow import csv

    skipped = re.match(rb"(?:[^\n]*\n){%d}" % (first_line - 1), data)
    if skipped is None:
        return None
    end = len(data) - len(tail := data[-1024:]) + len(tail.rstrip(b"\r\n"))
    coded = pa.dictionary(pa.int32(), pa.string())
    types = {str(at): pa.float64() if at in numeric else coded for at in range(width)}
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[skipped.end() : end]),
            csv.ReadOptions(column_names=list(types), block_size=_BLOCK_BYTES),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=types, null_values=_NO_VALUE, decimal_point=mark),
        )
    except pa.ArrowInvalid:
        return None
    columns = table.unify_dictionaries().combine_chunks().columns
    arrays = [column.chunk(0) for column in columns]
    return StoredRows.of_columns(arrays, first_line) if all(map(_is_tidy, arrays)) else None


def _is_tidy(array: Any) -> bool:
    import pyarrow.compute as pc

    if hasattr(array, "dictionary"):
        return bool(pc.utf8_trim_whitespace(array.dictionary).equals(array.dictionary))
    values = array.to_numpy(zero_copy_only=False)
    return all(abs(end.reduce(values, initial=0)) < LARGEST_EXACT for end in (np.fmin, np.fmax))
