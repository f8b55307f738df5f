"""Load shapes of many points, handed to OpenDSS as arrays.

A search builds a circuit again for every design, and OpenDSS reads a year of numbers from text far
more slowly than it builds a small feeder.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.study import Command

LONG_FROM_CHARACTERS = 5_000
_MOST_KEPT = 10_000
_CIRCUIT = re.compile(r"new (object=)?circuit\.", re.IGNORECASE)
_NEW_SHAPE = re.compile(r"new loadshape\.", re.IGNORECASE)
_ON_A_SHAPE = re.compile(r"loadshape|daily|yearly|duty|^(?!new |set |clear)", re.IGNORECASE)
_COMMAND = re.compile(
    r"(?P<opening>new (?P<shape>loadshape\.[^\s.=]+) npts=(?P<count>\d+)(?: [sm]?interval=[\d.]+)?)"
    r" p?mult=\[(?P<active>[^]]*)](?: qmult=\[(?P<reactive>[^]]*)])?(?P<rest>[^]]*)",
    re.IGNORECASE,
)


class LongShape(NamedTuple):
    opening: str
    active: Floats
    reactive: Floats | None
    closing: str
    """It also makes OpenDSS find the peak, which a load on a shape in kW takes as its own."""

    def build(self, dss: Any) -> None:
        dss.Text.Command(self.opening)
        dss.LoadShape.PMult(self.active)
        if self.reactive is not None:
            dss.LoadShape.QMult(self.reactive)
        dss.Text.Command(self.closing)


def circuit_before_shapes(commands: Sequence[Command]) -> list[Command]:
    """Arrays can be handed over only once there is a circuit, so earlier shapes wait for it."""
    made = next((n + 1 for n, own in enumerate(commands) if _CIRCUIT.match(own.text)), 0)
    early = commands[:made]
    shapes = [own for own in early if _NEW_SHAPE.match(own.text)]
    others = [own for own in early if not _NEW_SHAPE.match(own.text)]
    if any(_ON_A_SHAPE.search(own.text) for own in others):
        return list(commands)
    return [*others, *shapes, *commands[made:]]


@lru_cache(_MOST_KEPT)
def long_shape(command: str) -> LongShape | None:
    """None unless the command is a new load shape in the usual form."""
    if not (found := _COMMAND.fullmatch(command)):
        return None
    try:
        arrays = [
            np.array(numbers.split(), dtype=np.float64)
            for numbers in found.group("active", "reactive")
            if numbers is not None
        ]
    except ValueError:
        return None
    if any(len(array) != int(found["count"]) for array in arrays):
        return None
    closing = f"edit {found['shape']}{found['rest']}"
    return LongShape(found["opening"], arrays[0], arrays[1] if arrays[1:] else None, closing)
