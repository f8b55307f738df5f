"""Where the buses are on a map."""

from __future__ import annotations

from collections.abc import Sequence

from cosim.model.dss_text import Param
from cosim.readers.dss.columns import Warn, rows, to_number
from cosim.readers.dss.syntax import number
from cosim.readers.dss.vocabulary import Names

Coordinates = dict[str, tuple[float, float]]

_SET_BUS_XY = Names("a parameter of setbusxy", "bus x y")
_FIX = "Give a bus name, x and y."


def read_coordinates(text: str, file: str, warn: Warn, *, latitude_first: bool) -> Coordinates:
    found: Coordinates = {}
    unread = []
    for position, (line, cells) in enumerate(row for row in rows(text) if row[1]):
        x, y = map(to_number, [*cells, "", ""][1:3])
        if x is not None and y is not None:
            found[cells[0].lower()] = (y, x) if latitude_first else (x, y)
        elif position:  # the first row may be a header
            unread.append(line)
    if unread:
        warn(f'{len(unread):,} rows of "{file}" are left out, the first on line {unread[0]}', _FIX)
    return found


def set_bus_xy(params: Sequence[Param], warn: Warn) -> Coordinates:
    given = {param.name: param.value for param in _SET_BUS_XY.label(params)}
    x, y = number(given.get("x", "")), number(given.get("y", ""))
    if "bus" not in given or x is None or y is None:
        warn("this setbusxy is incomplete, and is left out", _FIX)
        return {}
    return {given["bus"].lower(): (x, y)}
