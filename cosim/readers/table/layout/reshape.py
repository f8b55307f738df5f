"""Tables that aren't one value to a row of one series: long files, and a day to a row."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from cosim.errors import Problem, suggest
from cosim.model.arrays import Ints
from cosim.readers.table.cells.dates import DAY, SLOTS_A_DAY, parse_time, split_stamp
from cosim.readers.table.cells.grid import as_text
from cosim.readers.table.cells.numbers import to_number
from cosim.readers.table.layout.blocks import block_numbers
from cosim.readers.table.layout.data_table import (
    STAMP_KINDS,
    DataTable,
    find_column,
    header_words,
    plain_name,
)
from cosim.readers.table.report import Report

Where = Mapping[str, str | int | float | list[str | int | float]]

_FEWEST_TIMES = 4
_COUNTED = re.compile(r"(\D*)(\d+(?:[.,]\d+)?)\D*")
_IDENTIFIER = re.compile(r"\b(?:tag|name|id|meter|point|node|channel|sensor|item)|tagname")
_IMPORT = re.compile(r'(?i)"(?:E\d|del|.*(?:import|deliver|consum).*)"')
"""The channel of what a customer draws. Its export must not be added to it."""
# A clock change repeats one hour in 24, which doesn't make a file long.
_MANY_REPEATS = 1.1
_MOST_CHOICES = 20
_JITTER_SECONDS, _EVEN_SHARE = 2, 0.7
"""Times are even if this share of their steps is within the jitter. The rest may be gaps."""


def where_columns(table: DataTable, where: Where, report: Report) -> list[int]:
    """The columns that `where` names or numbers."""
    numbered = [
        name for name in where if name.isdecimal() and int(name) and name not in table.names
    ]
    return [find_column(table, int(n) if n in numbered else n, report, "where") for n in where]


def pick_rows(table: DataTable, where: Where, report: Report) -> DataTable:
    """The rows that hold the wanted value in each of the named columns."""
    for index, wanted in zip(where_columns(table, where, report), where.values(), strict=True):
        cells, codes = table.column(index).distinct()
        texts, kept = [as_text(cell) for cell in cells], np.zeros(len(cells), dtype=bool)
        for value in (wanted or [""]) if isinstance(wanted, list) else [wanted]:
            target = as_text(value)
            fits = [text == target for text in texts]
            if not any(fits):
                fits = [plain_name(text) == plain_name(target) for text in texts]
            if not any(fits) and not isinstance(value, str):
                fits = [to_number(cell, ".") == value for cell in cells]
            if not any(fits):
                message = f'no row has "{target}" in column {table.label(index)}'
                raise report.error(message, suggest(target, texts, most=_MOST_CHOICES))
            kept |= fits
        table = replace(table, rows=table.rows.take(kept[codes]))
    return table


def _blocks(table: DataTable) -> Ints:
    if not (table.later_headers and (stamps := table.of_kind(*STAMP_KINDS))):
        return np.ones(1, dtype=np.int64)
    return block_numbers(table.rows, table.names, table.later_headers, stamps)


def pick_block(table: DataTable, block: int | None, report: Report) -> DataTable:
    """The rows of one of several tables for the same times."""
    if block is None:
        return table
    blocks = _blocks(table)
    if block > blocks.max():
        fix = f"The last is {blocks.max()}." if blocks.max() > 1 else "Remove block."
        raise report.error(f"there is no block {block}", fix)
    if blocks.max() == 1:
        return table
    rows = table.rows.take(blocks == block)
    above = [names for number, names in table.later_headers.items() if number < rows.numbers[0]]
    names = [*above[-1], *table.names[len(above[-1]) :]] if above else table.names
    return replace(table, rows=rows, names=names, later_headers={})


def several_blocks(table: DataTable, report: Report) -> Problem | None:
    """What to say of tables for the same times that stand one below the other."""
    numbers, firsts = np.unique(_blocks(table), return_index=True)
    if len(numbers) == 1:
        return None
    shown = [
        f"block {number} begins at row {table.numbers[at]} with "
        + ", ".join(filter(None, map(as_text, table.rows[at][:4])))
        for number, at in zip(numbers[:_MOST_CHOICES], firsts, strict=False)
    ]
    message = f"the file holds {len(numbers)} tables: {'; '.join(shown)}"
    return report.problem(message, f"Set block = {' or '.join(map(str, numbers[:_MOST_CHOICES]))}.")


def series_keys(table: DataTable, times: Ints, taken: Collection[int]) -> list[int]:
    """The columns that tell the series of a long file apart; none if it holds one series."""
    if (np.diff(times) > 0).all() and is_even(times):
        return []
    moments, groups = np.unique(times, return_inverse=True)
    most = 2 * int(np.bincount(groups).max()) + 2
    coded = {}
    for at in table.of_kind("text", "number"):
        if at not in taken:
            cells, codes = table.column(at).distinct()
            whole = table.kinds[at] == "text" or all(as_text(c).isdecimal() for c in cells)
            if len(cells) > 1 and whole and (table.kinds[at] == "text" or len(cells) <= most):
                coded[at] = codes
    keys: list[int] = []
    while coded and len(times) > _MANY_REPEATS * (count := int(groups.max()) + 1):
        split = {
            at: np.unique(groups * (int(codes.max()) + 1) + codes, return_inverse=True)[1]
            for at, codes in coded.items()
        }
        useful = [at for at in split if split[at].max() + 1 > _MANY_REPEATS * count]
        if not useful:
            break
        # Words before numbers, then the column that splits most, then the shortest name.
        best = min(
            useful,
            key=lambda at: (table.kinds[at] != "text", -split[at].max(), len(table.names[at])),
        )
        keys.append(best)
        groups = split[best]
    if keys or is_even(moments):
        return sorted(keys)
    # A historian stamps each tag at its own moments, so that no time repeats.
    return [at for at in coded if _IDENTIFIER.search(header_words(table.names[at]))][:1]


def is_even(times: Ints) -> bool:
    steps = np.diff(times[:10_000])
    if not steps.size:
        return True
    return bool((np.abs(steps - np.median(steps)) <= _JITTER_SECONDS).mean() > _EVEN_SHARE)


def several_series(table: DataTable, keys: list[int], where: Where, report: Report) -> Problem:
    """What to say of a long file, with the choices."""
    example = {_as_key(name): _as_toml(value) for name, value in where.items()}
    choices, may_add = [], not report.meter
    for at in keys:
        key = _as_key(table.label(at).strip('"'))
        values = [f'"{as_text(cell)}"' for cell in table.column(at).distinct()[0]]
        drawn = [value for value in values if _IMPORT.fullmatch(value)]
        may_add = may_add and not drawn
        more = f" and {len(values) - _MOST_CHOICES:,} more" if values[_MOST_CHOICES:] else ""
        example[key] = (drawn or values)[0]
        choices.append(f"{key} has {', '.join(values[:_MOST_CHOICES])}{more}")
    advice = 'Add them up with duplicates = "sum", or pick one' if may_add else "Pick one"
    picked = ", ".join(f"{key} = {value}" for key, value in example.items())
    return report.problem(
        f"the rows hold several series: {'; '.join(choices)}",
        f"{advice}, as in where = {{ {picked} }}.",
    )


def _as_toml(value: object) -> str:
    return f"[{', '.join(map(_as_toml, value))}]" if isinstance(value, list) else f'"{value}"'


def _as_key(name: str) -> str:
    return name if re.fullmatch(r"\w+", name, re.ASCII) else f'"{name}"'


def day_columns(table: DataTable) -> dict[int, int]:
    """If the table has a day to a row: the columns of a day in order, each with its second."""
    if not any(table.names):
        numbers = table.of_kind("number")
        return _in_order(numbers) if len(numbers) in SLOTS_A_DAY and table.of_kind("date") else {}
    timed: dict[int, int] = {}
    families: dict[str, dict[int, float]] = {}
    for at in table.of_kind("number", "empty"):
        name = table.names[at]
        clock = re.search(r"\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?", name, re.IGNORECASE)
        if time := parse_time(clock[0] if clock else split_stamp(name)[1]):
            timed[at] = time[0]
        elif counted := _COUNTED.fullmatch(name):
            families.setdefault(counted[1], {})[at] = float(counted[2].replace(",", "."))
    if len(set(timed.values())) >= _FEWEST_TIMES:
        *_, before, last = timed
        if timed[last] == 0 and timed[before] > DAY / 2:  # The midnight that ends the day
            timed[last] = DAY
        return dict(sorted(timed.items(), key=lambda item: item[1]))
    for places in families.values():
        labels = np.unique(list(places.values()))
        # There may be room for the 25th hour of the day on which summer time ends.
        if len(labels) in SLOTS_A_DAY or len(labels) * 24 / 25 in SLOTS_A_DAY:
            step = labels[1] - labels[0]
            if step > 0 and np.allclose(np.diff(labels), step) and labels[0] in (0, step):
                starts = _in_order(list(range(len(labels))))
                # Hours 3A and 3B are the two passes of the hour that the clock repeats.
                if len(places) <= len(labels) * 25 / 24:
                    ranks = {at: round((label - labels[0]) / step) for at, label in places.items()}
                    return {at: starts[ranks[at]] for at in sorted(ranks, key=ranks.__getitem__)}
    return {}


def _in_order(columns: list[int]) -> dict[int, int]:
    step = DAY // max(slots for slots in SLOTS_A_DAY if slots <= len(columns))
    return {at: place * step for place, at in enumerate(columns)}


def names_times(table: DataTable, columns: list[int]) -> bool:
    """Whether the day's columns are plainly times, and can't be numbered meters or sites."""
    return bool(re.search(r"(?i)\d[:.,-]\d|^(?:he?|hh|hr|hour)[\W_]*\d", table.names[columns[1]]))
