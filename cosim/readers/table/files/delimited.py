"""Text split into cells, with the delimiter worked out."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cosim.model.arrays import Ints
from cosim.readers.table.cells.dates import stamp_kind
from cosim.readers.table.cells.grid import STORED, Grid, Rows, quote, sampled
from cosim.readers.table.cells.numbers import is_number
from cosim.readers.table.options import TableOptions
from cosim.readers.table.report import Report

_DECLARED = re.compile(r'"?sep=(.)"?[ \t;,]*(?=\n)', re.IGNORECASE)
_BRACKETED_LIST = re.compile(r"(\s*)[\[(]([-+\d\s.,;eE]*)[\])]\s*")
_HAS_VALUE = re.compile(r"""(?:^|[\s,;|"'])[-+−]?[.,]?\d""")
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?:[ \t]+(?:[(\[][^\d)\]]*[)\]]|[AaPp][Mm]\b))?')
# The comma in "00:15 -0700,250" or "1:00 AM,250" ends the time, and is no decimal mark.
_TIME_THEN_COMMA = re.compile(r":\d\d ?(?:[-+][01]\d[034][05]|[AaPp][Mm]),")
_NO_DELIMITER = "\x1f"
_MAX_LINES_IN_CELL = 5
_BLOCK_CHARACTERS = 2**20


def split_text(text: str, options: TableOptions, report: Report) -> Grid:
    text = text.replace(STORED, "")
    if bracketed := _BRACKETED_LIST.fullmatch(text):
        text = bracketed[1] + bracketed[2]
    if declared := _DECLARED.match(text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(text, options, report)
    report.check_size(text.count("\n") + (text.count(delimiter) if delimiter != " " else 0))
    if delimiter == " ":
        return Grid(Rows.of(_split_at_spaces(text)), delimiter)
    if not all(_has_idle_quotes(block, delimiter) for block in _blocks(text) if '"' in block):
        return Grid(Rows.of(_split_quoted(text, delimiter, report)), delimiter)
    return Grid(Rows.of_batches(_split_plain(text, delimiter)), delimiter)


def _blocks(text: str) -> Iterator[str]:
    """Runs of whole lines, so that a long file is never held as a list of lines."""
    start = 0
    while (end := text.find("\n", start + _BLOCK_CHARACTERS)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def _find_delimiter(text: str, options: TableOptions, report: Report) -> str:
    lines = [line for line in map(str.strip, next(_blocks(text.lstrip())).split("\n")) if line]
    sample = [line for line in sampled(lines) if _HAS_VALUE.search(line)]
    # Quoted cells and padding beside a delimiter say nothing about it.
    bare = [re.sub(r"\s*([,;|])\s*", r"\1", re.sub(r'"[^"]*"', "0", line)) for line in sample]
    for delimiter in "\t;|":
        if _most([delimiter in line for line in bare]):
            return delimiter
    stamped = [line for line in sample if "," in line and stamp_kind(line.partition(",")[0])]
    header_agrees = bool(stamped) and "," in lines[0] and not _HAS_VALUE.search(lines[0])
    if sum(header_agrees or bool(_TIME_THEN_COMMA.search(s)) for s in stamped) > len(sample) / 2:
        return ","
    # In 00:00:00,5 the 5 is the value: as a fraction of a second it would leave the row none.
    if _most([is_number(line) or ("," not in line and bool(stamp_kind(line))) for line in sample]):
        return _delimiter_of_lone_numbers(lines, options, report)
    words = [_WORD.findall(line) for line in sample]
    spaced = [
        len(row) > 1
        and any(map(is_number, row))
        and all(is_number(w) or stamp_kind(w) for w in row)
        for row in words
    ]
    if _most(spaced) or not _most(["," in line for line in bare]):
        return " " if _most([len(row) > 1 for row in words]) else _NO_DELIMITER
    return ","


def _most(flags: Sequence[bool]) -> bool:
    return sum(flags) > len(flags) / 2


def _delimiter_of_lone_numbers(lines: list[str], options: TableOptions, report: Report) -> str:
    """Lines such as 0,5 are one number each, or two columns of whole numbers."""
    first = next((at for at, line in enumerate(lines) if is_number(line)), 0)
    header = lines[first - 1] if first else ""
    numbers = [line for line in lines[first : first + 2000] if is_number(line)]
    mark = "," if any("," in line for line in numbers) else " "
    parts = [line.split(mark) for line in numbers]
    widths = {len(row) for row in parts}
    if len(widths) != 1 or widths == {1} or (mark == "," and options.decimal == ","):
        return _NO_DELIMITER
    if any(re.match(r"0\d", row[1]) or row[0] == "-0" for row in parts):
        return _NO_DELIMITER
    starts = [int(row[0]) for row in parts if row[0].isdecimal()]
    counts = len(starts) > 2 and _most([b - a == 1 for a, b in itertools.pairwise(starts)])
    if counts or mark in header or options.decimal == "." or options.column == 2:
        return mark
    if header or mark == " " or {row[0] for row in parts} <= {"0", "1"}:
        return _NO_DELIMITER
    raise report.error(
        f"lines such as {quote(numbers[0])} are either one number with a decimal comma or two "
        "columns",
        'Set decimal = "," for one number, or decimal = "." and a column for two.',
    )


def _has_idle_quotes(block: str, delimiter: str) -> bool:
    """Whether quotes only enclose whole cells that need none, so that they can be dropped."""
    import pyarrow.compute as pc

    ends = rf"\n\x{{{ord(delimiter):x}}}"
    cell = rf'(?:"[^"{ends}]*"|[^"{ends}]*)'
    return bool(pc.match_substring_regex([block], rf"^(?:{cell}[{ends}])*{cell}$")[0].as_py())


def _split_plain(text: str, delimiter: str) -> Iterator[tuple[Any, Ints]]:
    import pyarrow.compute as pc

    first = 1
    for block in _blocks(text):
        lines = pc.split_pattern([block.replace('"', "")], "\n").flatten()
        yield pc.split_pattern(lines, delimiter), np.arange(first, first + len(lines))
        first += len(lines)


def _split_quoted(text: str, delimiter: str, report: Report) -> Iterator[tuple[int, list[str]]]:
    lines = (f"{line}\n" for block in _blocks(text) for line in block.split("\n"))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num - line > _MAX_LINES_IN_CELL:
                break
            yield line, row
            line = reader.line_num + 1
        else:
            return
    except csv.Error:
        pass
    raise report.error("a cell has no end", 'Close or remove the quote (") in this row.', line)


def _split_at_spaces(text: str) -> Iterator[tuple[int, list[str]]]:
    rows = [[word.strip('"') for word in _WORD.findall(line)] for line in text.split("\n")]
    first = next((at for at, row in enumerate(rows) if _is_data(row)), 0)
    above = next((at for at in reversed(range(first)) if rows[at]), None)
    if above is not None and rows[above][0] == "#":
        del rows[above][0]
    if above is not None and len(rows[above]) != len(rows[first]):
        dated = [stamp_kind(word) for word in rows[first][:2]] == ["date", "time"]
        if dated and len(rows[above]) == len(rows[first]) - 1:
            rows[first:] = [[" ".join(row[:2]), *row[2:]] for row in rows[first:]]
        else:  # Names with spaces in them can't be matched to their columns.
            rows[:first] = [[" ".join(row)] for row in rows[:first]]
    return enumerate(rows, 1)


def _is_data(words: list[str]) -> bool:
    return bool(words) and (is_number(words[0]) or stamp_kind(words[0]) is not None)
