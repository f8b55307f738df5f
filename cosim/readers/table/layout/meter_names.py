"""Where a file of many meters names them: in a column of ids, or in the header of each column."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from cosim.readers.table.cells.grid import as_text, sampled
from cosim.readers.table.layout.data_table import DataTable, header_words
from cosim.readers.table.units import Unit, parse_unit

_ID_NAME = re.compile(
    r"(?:id|meter|load|customer|account|nmi|mpan|premise|site|service point|tag|name|lclid)"
    r"(?: ?(?:id|no\.?|number|name|serial))?|.* id"
)
_COUNTS_TIME = re.compile(r"^(?:h|he|hr|year|month|day)$|hour|minute|period|interval")
_FIRST_COLUMNS = 4
_ENDS_IN_UNIT = re.compile(r"(.+?)[\s_.:/-]*(?:[\s_.:/-](\w+)|[\[(](\w+)[\])])")
_BEGINS_WITH_UNIT = re.compile(r"(\w+?)[\s_.:/-]+(.+)")


def is_id_header(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(header_words(name)))


def find_id_column(table: DataTable, is_known: Callable[[str], bool]) -> int | None:
    """The column that holds the most known ids, or else the first that is headed as ids are."""
    named = [at for at, name in enumerate(table.names) if is_id_header(name)]
    # Under "load" there may as well be kW, and a wide file may have a meter that is called "id".
    named = [at for at in named if table.kinds[at] == "text" or _holds_ids(table, at, is_known)]
    candidates = [*named, *table.of_kind("text")]
    if not any(is_known(split_header(name, is_known)[0]) for name in table.names):
        candidates += [
            at for at in table.of_kind("number")[:_FIRST_COLUMNS] if _holds_ids(table, at, is_known)
        ]
    known = {}
    for at in candidates:
        cells = {as_text(cell) for cell in sampled(table.column(at))}
        known[at] = (share := sum(map(is_known, cells)) / len(cells)) > 0, at in named, share
    best = max(known, key=known.__getitem__, default=None)
    return best if best is not None and any(known[best]) else None


def _holds_ids(table: DataTable, index: int, is_known: Callable[[str], bool]) -> bool:
    cells = map(as_text, sampled(table.column(index)))
    whole = all(cell.isdecimal() or is_known(cell) for cell in cells)
    return whole and not (
        is_known(name := table.names[index]) or _COUNTS_TIME.search(header_words(name))
    )


def split_header(header: str, is_known: Callable[[str], bool]) -> tuple[str, Unit | None]:
    """The meter and the unit in a header such as "s1a", "s1a_kvar", "12 (kWh)" or "kW 12"."""
    if is_known(header):
        return header, None
    splits, header = [], unicodedata.normalize("NFKC", header)
    if found := _ENDS_IN_UNIT.fullmatch(header):
        splits.append((found[1], parse_unit(found[2] or found[3])))
    if found := _BEGINS_WITH_UNIT.fullmatch(header):
        splits.append((found[2], parse_unit(found[1])))
    with_unit = (split for split in splits if split[1])
    return max(with_unit, key=lambda split: is_known(split[0]), default=(header, None))
