"""What a linearisation follows: the flows, and the places that are nearest to each limit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosim.engine.network import Network
from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import Feeder, Meter
from cosim.model.limits import PLACES, Limits
from cosim.model.runs import Row

SIDEWAYS = " sideways"
_ZONES = 8
TIGHTEST = 6
NEAR_PU = 0.02
"""Beyond the tightest place, a voltage is followed only if it is this near its limit."""
_METERED = Row.GRID_KW, Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW
FLOWS = {row.name.lower(): (row, PLACES[row]) for row in (Row.LOSS_KW, *_METERED)}


class Followed(NamedTuple):
    feeder: Feeder
    limits: Limits
    terminals: Sequence[int]
    """The points at the plan's batteries."""
    allowed: Floats
    """The loading of each rated element, on this day."""
    traced: bool
    """Whether to find the spans that power at the sites would fill first."""


@lru_cache(maxsize=4)
def voltage_groups(feeder: Feeder) -> list[Ints]:
    """Points by stretch of feeder and phase, since the worst few are otherwise all neighbours."""
    place = {name: index for index, name in enumerate(feeder.depth_first)}
    members = defaultdict(list)
    for index, name in enumerate(feeder.points.names):
        bus, _, phase = name.partition(".")
        members[place.get(bus, 0) * _ZONES // len(place), phase].append(index)
    return [np.array(group) for group in members.values()]


def meter_weights(
    network: Network, meters: Sequence[Meter], phase: int | None
) -> Iterator[tuple[str, Floats]]:
    """Each metered element, and the kW that a watt into each of its conductors counts for."""
    for name, terminal, sign in meters:
        weights = network.tapped(name, terminal) * sign / 1000
        if phase:
            weights *= np.array(network.elements[name].numbers) == phase
        yield name, weights
