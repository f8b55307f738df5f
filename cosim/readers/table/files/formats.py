"""A file opened as a grid of cells. Its content decides the format, not its name."""

from __future__ import annotations

import datetime as dt
import decimal
import io
import math
import re
import zipfile
from collections.abc import Iterator
from mmap import mmap
from typing import Any

from cosim.errors import suggest
from cosim.readers.table.cells.grid import Cell, Grid, Rows, as_text, sampled
from cosim.readers.table.cells.numbers import is_number
from cosim.readers.table.cells.stored import LARGEST_EXACT, StoredRows
from cosim.readers.table.files.delimited import split_text
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report
from cosim.readers.text import decode

MAX_UNPACKED_BYTES = 2**30
# The workbook library allocates a sheet's whole rectangle, and aborts the process if it can't.
_MAX_SHEET_AREA = 200_000_000
_SHEET_CORNER = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_XML_HEAD = 4096
_OPENING_BYTES = 2**16
_OPENING_LINES, _FEWEST_LINES = (re.compile(rb"(?:[^\n]*\n){%b}" % n) for n in (b"6,120", b"6"))
_ZIP, _OLE, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_NEM12_OFFSET = "+10:00"
_NEM12_MINUTES = ("1", "5", "10", "15", "30", "60")
_AS_SENT = "Use the file as the retailer or network sent it."


def open_grid(content: list[bytes], options: TableOptions, report: Report) -> Grid:
    """The file's bytes are taken out of `content`, so that a long file is not held twice."""
    return _unfold_nem12(_read_cells(content.pop(), options, report), report)


def opening_lines(data: bytes | mmap, options: TableOptions, report: Report) -> Grid | None:
    """The first lines of a file of text in UTF-8, or None for any other file."""
    lines = _OPENING_LINES.match(data[:_OPENING_BYTES]) or _FEWEST_LINES.match(data)
    if options.encoding or options.sheet is not None or not lines or b"\0" in lines[0]:
        return None
    try:
        text = lines[0].decode("utf-8-sig").replace("\r\n", "\n")
    except UnicodeDecodeError:
        return None
    return None if text.startswith("100,NEM") else split_text(text, options, report)


def _read_cells(data: bytes, options: TableOptions, report: Report) -> Grid:
    if data.startswith((_ZIP, _OLE)):
        return _workbook(data, options.sheet, report)
    if options.sheet is not None:
        raise report.error("the file is not a workbook, so it has no sheets", "Remove sheet.")
    if data.startswith(_PARQUET):
        return _parquet(data, report)
    text = decode(data, file=report.file, encoding=options.encoding)
    del data
    if "naesb.org/espi" in text[:_XML_HEAD]:
        fix = "Download the same data as CSV, which is usually offered beside it."
        raise report.error("this is Green Button XML, which cosim doesn't read", fix)
    if text[:_XML_HEAD].lstrip().startswith("<?xml"):
        raise report.error("this is XML, which cosim doesn't read", "Save it as CSV or .xlsx.")
    return split_text(text, options, report)


def _workbook(data: bytes, wanted: str | int | None, report: Report) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if data.startswith(_ZIP):
            _check_unpacked_size(data, report)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if wanted is not None:
            return _sheet(book, _sheet_name(book.sheet_names, wanted, report), report)
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        grids = {name: _sheet(book, name, report) for name in shown}
    except (CalamineError, zipfile.BadZipFile, OSError, RuntimeError) as error:
        raise report.error(
            f"the file can't be opened as a workbook ({error})",
            "Save it again from Excel as .xlsx or CSV, without a password.",
        ) from None
    filled = [name for name, grid in grids.items() if _holds_numbers(grid)]
    if len(filled) > 1:
        raise report.error("several sheets hold numbers", f"Set sheet. {suggest('', filled)}")
    return grids[filled[0]] if filled else Grid(Rows.of([]))


def _check_unpacked_size(data: bytes, report: Report) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise report.error(
                f"the workbook unpacks to over the limit of {MAX_UNPACKED_BYTES // 2**20:,} MB",
                "Save only the sheet that is needed.",
            )
        for name in archive.namelist():
            with archive.open(name) as part:
                corner = _SHEET_CORNER.search(part.read(_XML_HEAD))
            if corner is None:
                continue
            width = sum((letter - 64) * 26**at for at, letter in enumerate(corner[1][::-1]))
            if width * int(corner[2]) > _MAX_SHEET_AREA:
                raise report.error(
                    f"a sheet reaches to cell {(corner[1] + corner[2]).decode()}, over the limit",
                    "Copy the table to a new workbook.",
                )


def _sheet_name(names: list[str], wanted: str | int, report: Report) -> str:
    for number, name in enumerate(names, 1):
        if wanted == number or str(wanted).strip().casefold() == name.strip().casefold():
            return name
    raise report.error(f'there is no sheet "{wanted}"', suggest(str(wanted), names))


def _sheet(book: Any, name: str, report: Report) -> Grid:
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    if sheet.end is None:
        return Grid(Rows.of([]))
    report.check_size((sheet.end[0] + 1) * (sheet.end[1] + 1))
    rows = ([_cell(value) for value in row] for row in sheet.to_python(skip_empty_area=False))
    return Grid(Rows.of(enumerate(rows, 1)))


def _holds_numbers(grid: Grid) -> bool:
    return sum(is_number(cell) for row in sampled(grid.rows) for cell in row) > 1


def _parquet(data: bytes, report: Report) -> Grid:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        report.check_size(file.metadata.num_rows * file.metadata.num_columns)
        table = file.read(use_threads=False)
        columns = [_as_cells(column.combine_chunks()) for column in table.columns]
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        message = f"the file can't be opened as Parquet ({error})"
        raise report.error(message, "Export it again.") from None
    return Grid(StoredRows.of_columns(columns), header=list(table.column_names))


def _as_cells(column: Any) -> Any:
    """A Parquet column as numbers or as text."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        values = column.cast(pa.float64(), safe=False)
        if (pc.max(pc.abs(values)).as_py() or 0) >= LARGEST_EXACT:
            return column.cast(pa.string()).fill_null("")
        return pc.if_else(pc.is_nan(values), None, values)
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return pc.utf8_trim_whitespace(column).cast(pa.string()).fill_null("")
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        if column.type.tz is None:
            return column.cast(pa.string()).fill_null("")
    return pa.array((as_text(_cell(value.as_py())) for value in column), pa.string())


def _cell(value: object) -> Cell:
    """A stored value as a number or text; dates and times become ISO text."""
    if isinstance(value, str):
        return value.strip()
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value)
    if isinstance(value, int | float | decimal.Decimal):
        number = float(value)
        return number if math.isfinite(number) else str(number)
    if isinstance(value, dt.date) and value.year <= 1900:
        # Excel keeps 24:00 as the first day of its calendar.
        moment = dt.datetime.fromisoformat(value.isoformat()).replace(tzinfo=None)
        since = moment - dt.datetime(1899, 12, 31)
        value = since if since.days >= 0 else moment.time()
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def _unfold_nem12(grid: Grid, report: Report) -> Grid:
    """Australian meter data as a row for each interval of each channel. Other grids are kept."""
    kinds = [as_text(grid.rows[at][0]) for at in range(min(3, len(grid.rows)))]
    if kinds != ["100", "200", "300"] and kinds[:2] != ["200", "300"]:
        return grid
    if len(grid.rows[kinds.index("200")]) < 9 or len(grid.rows[kinds.index("300")]) < 26:
        return grid
    header: list[Cell] = ["nmi", "channel", "unit", "start", "value"]
    return Grid(Rows.of(_nem12_intervals(grid.rows, report)), grid.delimiter, header)


def _nem12_intervals(rows: Rows, report: Report) -> Iterator[tuple[int, list[Cell]]]:
    channel: list[Cell] = []
    day: list[tuple[int, list[Cell]]] = []
    minutes = 0
    for at, number in enumerate(rows.numbers.tolist()):
        kind, *fields = map(as_text, rows[at])
        if kind == "200":
            if len(fields) < 8 or fields[7] not in _NEM12_MINUTES:
                raise report.error("the 200 record gives no interval length", _AS_SENT, number)
            channel, minutes = [fields[0], fields[3], fields[6]], int(fields[7])
        elif kind == "300":
            yield from day
            count = 1440 // minutes
            quality = fields[count + 1] if len(fields) > count + 1 else "A"
            if len(fields) <= count or quality[:1].isdigit():
                message = f"the 300 record doesn't hold {count} values of {minutes} minutes"
                raise report.error(message, _AS_SENT, number)
            day = []
            for slot, value in enumerate(fields[1 : count + 1]):
                hour, minute = divmod(slot * minutes, 60)
                stamp = f"{fields[0]} {hour}:{minute:02}{_NEM12_OFFSET}"
                # Quality N marks zeros that stand for no data.
                day.append((number, [*channel, stamp, "" if quality == "N" else value]))
        elif kind == "400" and fields[2:3] == ["N"] and "".join(fields[:2]).isdecimal():
            for _, row in day[int(fields[0] or 1) - 1 : int(fields[1] or 0)]:
                row[-1] = ""
    yield from day
