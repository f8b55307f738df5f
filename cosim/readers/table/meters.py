"""A file of many meters, wide or long. Each is read as it would be if it stood alone."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from mmap import mmap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError
from cosim.readers.table.cells.dates import stamp_kind
from cosim.readers.table.cells.grid import as_text, release_memory, sampled
from cosim.readers.table.cells.numbers import is_number, shown_mark
from cosim.readers.table.files.formats import open_grid, opening_lines
from cosim.readers.table.files.typed import typed_rows
from cosim.readers.table.layout.data_table import (
    STAMP_KINDS,
    DataTable,
    find_column,
    find_table,
    header_words,
)
from cosim.readers.table.layout.metadata import stated_unit, unit_columns
from cosim.readers.table.layout.meter_names import find_id_column, is_id_header, split_header
from cosim.readers.table.options import MeterOptions
from cosim.readers.table.reader import picked_rows
from cosim.readers.table.report import Report, enough_memory
from cosim.readers.table.series.readings import Reading, to_readings
from cosim.readers.table.series.split import split_rows
from cosim.readers.table.series.values import Values, take_columns, take_series
from cosim.readers.table.times.row_times import RowTimes, find_row_times
from cosim.readers.table.units import Unit, parse_unit
from cosim.readers.text import map_bytes

_LARGER = 8
"""A file of meters may be this many times as large as that of a profile."""
_NO_QUANTITY = re.compile(r"0\d+|\d{16,}")
"""An id that would lose digits as a number."""
_MULTIPLIER = re.compile(r"(?:meter |billing )?(?:mult|multiplier|constant)|(?:ct|pt|vt) ratio")
IsKnown = Callable[[str], bool]


class Channel(NamedTuple):
    meter: str
    is_reactive: bool
    reading: Reading | None
    """None if it has no whole day."""


class MeterFile(NamedTuple):
    channels: list[Channel]
    warnings: list[str]
    sha256: str


def read_meters(path: Path, options: MeterOptions, is_known: IsKnown) -> MeterFile:
    """`is_known` tells the ids that are looked for, by which a long file's ids are found."""
    report = Report(str(path), larger=_LARGER)
    with enough_memory(report.file), ThreadPoolExecutor(1) as aside:
        data = map_bytes(path, _LARGER)
        table, digest = _typed_table(data, options, report), aside.submit(hashlib.sha256, data)
        content = [] if table else [data[:]]
        del data
        table = table or find_table(open_grid(content, options, report), report)
        taken = list(_take(picked_rows(table, options, report), options, is_known, report))
        del table
        release_memory()
        readings = to_readings([one for one, _ in taken], path.name, options, report)
    channels = [Channel(t.meter, q, own) for (t, q), own in zip(taken, readings, strict=True)]
    return MeterFile(channels, report.warnings, digest.result().hexdigest())


def _typed_table(data: bytes | mmap, options: MeterOptions, report: Report) -> DataTable | None:
    """The table of a tidy text file, whose first lines tell its layout."""
    trial = Report(report.file)
    try:
        grid = opening_lines(data, options, trial)
        head = find_table(grid, trial) if grid else None
    except InputError:
        return None
    if head is None or trial.warnings or head.delimiter not in tuple(",;\t|"):
        return None
    sample = sampled(head.rows, max(4, 2000 // len(head.kinds)))
    cells = {at: [row[at] for row in sample if at < len(row)] for at in range(len(head.kinds))}
    numeric = {
        at
        for at in head.of_kind("number", "empty")
        if not any(_NO_QUANTITY.fullmatch(as_text(cell)) for cell in cells[at])
        and not is_id_header(head.names[at])
    }
    some = [cell for at in sorted(numeric)[-20:] for cell in cells[at]]
    mark = options.decimal or ("." if head.delimiter == "," else shown_mark(some))
    if mark is None or mark == head.delimiter:
        return None
    rows = typed_rows(data, int(head.numbers[0]), head.delimiter, len(head.kinds), numeric, mark)
    if rows is None:
        return None
    for at in head.of_kind(*STAMP_KINDS):  # Blank rows and totals are for the reader of text.
        if not stamp_kind(rows[-1][at]) or "" in rows.cells[at].dictionary.to_pylist():
            return None
    late = {at for at in head.of_kind("empty") if rows.cells[at].null_count < len(rows)}
    kinds = ["number" if at in late else kind for at, kind in enumerate(head.kinds)]
    return replace(head, rows=rows, kinds=kinds)


def _take(
    table: DataTable, options: MeterOptions, is_known: IsKnown, report: Report
) -> Iterator[tuple[Values, bool]]:
    """Each series, and whether it is of kvar."""
    if options.id_column is not None:
        ids: int | None = find_column(table, options.id_column, report, "id_column")
    else:
        ids = find_id_column(table, is_known)
    if not options.decimal:  # One meter's numbers may read either way.
        some = (cell for row in sampled(table.rows, 4) for cell in row[-50:] if is_number(cell))
        options = options.model_copy(update={"decimal": shown_mark(some)})
    if ids is None:
        return _wide(table, options, is_known, report)
    return _long(table, ids, options, report)


def _is_reactive(unit: Unit | None) -> bool:
    return unit is not None and unit.kind == "reactive"


def _wide(
    table: DataTable, options: MeterOptions, is_known: IsKnown, report: Report
) -> Iterator[tuple[Values, bool]]:
    for key in ("column", "kvar_column"):
        if getattr(options, key) is not None:
            fix = f"Set id_column. If each meter has a column of its own, remove {key}."
            raise report.error(f"{key} is for a long file, but no column of ids was found", fix)
    named = {at: split_header(table.names[at], is_known) for at in table.of_kind("number")}
    chosen = [at for at, (meter, _) in named.items() if is_known(meter)]
    times = find_row_times(table, chosen, options, report)
    if times.day_seconds or times.series_keys or not any(table.names):
        fix = "Give each meter a column with its name above it, or set id_column."
        raise report.error("the file doesn't say which meter its values are of", fix)
    columns = sorted({*times.value_columns, *chosen})
    unnamed = replace(table, names=[""] * len(table.names), units=[""] * len(table.names))
    of_all = stated_unit(unnamed, columns[0], report) if columns else None
    for at, taken in zip(
        columns, take_columns(table, times, columns, options, report), strict=True
    ):
        meter, unit = named[at]
        unit = unit or parse_unit(table.units[at]) or of_all
        yield taken._replace(meter=meter, unit=unit), _is_reactive(unit)


def _long(
    table: DataTable, ids: int, options: MeterOptions, report: Report
) -> Iterator[tuple[Values, bool]]:
    asked = {
        key: find_column(table, column, report, key)
        for key in ("column", "kvar_column")
        if (column := getattr(options, key)) is not None
    }
    # Where each row states its unit, the rows of kWh and of kvarh are told apart by it.
    keys, columns = [ids, *unit_columns(table)[:1]], None
    if isinstance(options.scales, str):
        asked["scales"] = find_column(table, options.scales, report, "scales")
    else:
        _warn_of_multipliers(table, report)
    for meter, rows, times in split_rows(table, keys, [*asked.values()], options, report):
        columns = columns or _power_columns(rows, times, asked, report)
        for chosen, is_reactive in columns:
            taken = take_series(rows, times, chosen, options, about := report.about(meter))
            taken = taken._replace(warnings=tuple(about.warnings))
            if "scales" in asked:
                (factors,) = take_columns(rows, times, [asked["scales"]], options, report)
                own = factors.values[np.searchsorted(factors.rows, taken.rows)]
                taken = taken._replace(values=taken.values * own)
            yield taken._replace(meter=meter), is_reactive or _is_reactive(taken.unit)


def _warn_of_multipliers(table: DataTable, report: Report) -> None:
    for at in table.of_kind("number"):
        is_named = _MULTIPLIER.fullmatch(header_words(table.names[at]))
        if is_named and (table.column(at).plain_numbers(".") != 1).any():
            fix = f"If the readings don't include it yet, set scales = {table.label(at)}."
            report.warn(f"column {table.label(at)} is not applied", fix)


def _power_columns(
    table: DataTable, times: RowTimes, asked: dict[str, int], report: Report
) -> list[tuple[list[int], bool]]:
    """The column of kW, unless that is left open, and that of kvar if there is one."""
    if times.day_seconds:
        return [([], False)]
    free = [at for at in times.value_columns if at not in asked.values()]
    units = {at: stated_unit(table, at, report) for at in free if len(times.value_columns) > 1}
    reactive = [at for at, unit in units.items() if _is_reactive(unit)]
    active = [at for at, unit in units.items() if unit and unit.kind in ("power", "energy")]
    kw = (
        [asked["column"]] if "column" in asked else active or [a for a in free if a not in reactive]
    )
    kvar = [asked["kvar_column"]] if "kvar_column" in asked else reactive
    if kvar[1:]:
        choices = " or ".join(map(table.label, kvar))
        raise report.error("several columns hold kvar", f"Set kvar_column = {choices}.")
    return [(kw, False), *([(kvar, True)] if kvar else [])]
