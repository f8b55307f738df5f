"""The unit, plant size and time zone that a table states, in its header or the lines around it."""

from __future__ import annotations

import re

from cosim.readers.table.cells.dates import HOUR
from cosim.readers.table.cells.grid import as_text, sampled
from cosim.readers.table.cells.numbers import is_missing, unit_in
from cosim.readers.table.layout.data_table import DataTable, header_words, plain_name
from cosim.readers.table.report import Report
from cosim.readers.table.units import Unit, find_unit, parse_unit

_UNIT_NAME = r"units?|uom|unit of measure(?:ment)?|einheit|unit[eé]|unidad|eenheid"
_SIZE = re.compile(
    r"(?:(?:dc|system|array|plant|pv) (?:size|capacity)|nominal power|installed (?:capacity|power))"
    r"[^\d]*?(?:\((?P<before>[km]?w)(?:p|dc)?\))?[\s:=]*"
    r"(?P<size>\d+(?:[.,]\d+)?)\s*(?P<after>[km]?w)?"
    r"|\bparams\b.*\bcapacity\W+(?P<kw>\d+(?:\.\d+)?)",
    re.IGNORECASE,
)
_UTC = r"(?:utc|gmt|zulu|\(z\))(?![a-z]|/bst)(?: ?(?P<hours>[-+]\d\d?)(?::?(?P<minutes>\d\d))?)?"
_ZONE_NAME = r"time ?zone|zeitzone|\btz\b"
_ALL_TIMES = rf"{_ZONE_NAME}|(?:all )?(?:times|time ?stamps|dates)|dates\b.*\d"
_ZONE_IN_HOURS = re.compile(r"^time ?zone:? ([-+]?\d\d?)$")
# PVGIS alone writes its times so, always in UTC, and its hourly files don't say so.
_PVGIS_STAMP = re.compile(r"\d{8}:\d{4}")


def unit_columns(table: DataTable) -> list[int]:
    """The columns in which each row states its unit."""
    names = {at: header_words(table.names[at]) for at in table.of_kind("text")}
    return [at for at, name in names.items() if re.fullmatch(_UNIT_NAME, name)]


def is_mean_of_past_interval(table: DataTable, index: int) -> bool:
    """Open-Meteo stamps radiation at the end of its interval, and all else at its instant."""
    name = header_words(table.names[index])
    is_sunlight = re.search("radiation|irradiance", name) and "instant" not in name
    return bool(is_sunlight) and any(note.startswith("utc_offset_seconds:") for note in table.notes)


def stated_unit(table: DataTable, index: int, report: Report) -> Unit | None:
    """The unit of a column, from the nearest place that gives one."""
    name = table.names[index]
    first = table.rows.take(slice(50)).column(index)
    in_cells = "" if first.is_stored else unit_in(next(filter(None, sampled(first)), ""))
    if in_cells == "%":  # Such cells are read as fractions.
        return None
    if unit := parse_unit(in_cells) or parse_unit(table.units[index]) or find_unit(name):
        return unit
    # Of several columns of units, a column's own is the next one to its right.
    beside = [] if "cost" in header_words(name) else unit_columns(table)
    for at in sorted(beside, key=lambda at: (at < index, abs(at - index)))[:1]:
        cells = (
            as_text(c).rstrip(".") for c in table.column(at).distinct()[0] if not is_missing(c)
        )
        units = {plain_name(text): text for text in cells}
        if len(units) > 1:
            message = f"the rows have different units ({', '.join(units.values())})"
            example = f'{{ {table.label(at)} = "{next(iter(units.values()))}" }}'
            raise report.error(message, f"Pick the rows of one unit, as in where = {example}.")
        return next(map(parse_unit, units.values()), None)
    for at in table.of_kind("text"):
        if "type" in header_words(table.names[at]):  # Such as "Active Import (kWh)" in each row
            kinds = table.column(at).distinct()[0]
            if len(kinds) == 1 and (unit := find_unit(as_text(kinds[0]))):
                return unit
    own = re.escape(name.lstrip("# ")) if name else "(?!)"
    for pattern in (
        rf"(?<!\w){own} in ([^\s,;]+)",  # electricity in kW
        rf"^{own}[:\s].*\((.*)\)$",  # P: PV system power (W)
        rf"^\W*(?:{own} )?(?:{_UNIT_NAME})\W+(\S+)$",
        r"^\W*(?:all )?(?:values|werte) (?:are )?in (\S+?)\.?$",
        r"\b(?:prices?|preise?)\b[^\d]*?(?: in |[\[(])([^\s\])]+/[km]wh)",
    ):
        for line in table.notes:
            if (found := re.search(pattern, line, re.I)) and (unit := parse_unit(found[1])):
                return unit
    return None


def stated_size_kw(table: DataTable) -> float | None:
    """The size of the plant, where a line above the table gives it."""
    for found in filter(None, map(_SIZE.search, table.notes)):
        unit = parse_unit("kW" if found["kw"] else found["before"] or found["after"] or "")
        size = found["kw"] or found["size"]
        # 1,500 reads either way.
        if unit and not re.search(r",\d{3}$", size) and float(size.replace(",", ".")):
            return float(size.replace(",", ".")) * unit.factor
    return None


def stated_offset(table: DataTable, index: int) -> int | None:
    """Seconds ahead of UTC, for a column of times that is marked as UTC or as, say, UTC+1."""
    name = header_words(table.names[index])
    if "local" in name:
        return None
    marks = [name, table.units[index]]
    for at in table.of_kind("text"):
        if re.search(_ZONE_NAME, header_words(table.names[at])):
            zones = table.column(at).distinct()[0]
            marks += map(as_text, zones) if len(zones) == 1 else []
    found = re.search(rf"(?<![a-z]){_UTC}", " ".join(marks).lower())
    subject = rf"{re.escape(name)}|{_ALL_TIMES}" if name else _ALL_TIMES
    said = rf"(?<![a-z])(?<!local )(?:{subject})\W+(?:(?:is|are|in|given)\s+)*{_UTC}"
    notes = (
        _ZONE_IN_HOURS.sub(lambda n: f"tz utc{int(n[1]):+}", header_words(x)) for x in table.notes
    )
    found = found or next(filter(None, (re.search(said, note) for note in notes)), None)
    if found is None:
        first = as_text(table.rows.take(slice(1)).column(index)[0])
        return 0 if _PVGIS_STAMP.fullmatch(first) else None
    hours = found["hours"] or "0"
    return int(hours) * HOUR + int(found["minutes"] or 0) * (-60 if hours[0] == "-" else 60)
