"""Until a candidate's units first act, its day is that of every other, so it is solved once."""

from __future__ import annotations

import numpy as np

from cosim.engine.batch.assembly import Mornings
from cosim.engine.batch.running import Lanes, Outputs
from cosim.model.arrays import Floats

_KEPT = 4
"""To a day. A candidate that waits longer than any of them goes on from the nearest."""


def solve_morning(lanes: Lanes, into: Outputs, used: int, known: Mornings) -> int:
    """Take lanes that differ only in their units up to the first step at which one acts.

    Returns that step, or an earlier one. What the lanes then hold is the same to the last bit.
    """
    acts = lanes.units.power.any(axis=1)
    idle_steps = int(np.append(acts, True).argmax())
    step = max((own for own in tuple(known) if own <= idle_steps), default=0)
    if step:
        for array, one_lane in zip(_state(lanes, into, step), known[step], strict=True):
            array[..., :used] = one_lane
    if step == idle_steps or len(known) >= _KEPT:
        return step
    lanes.solve(into, step, idle_steps)
    known[idle_steps] = [array[..., :1].copy() for array in _state(lanes, into, idle_steps)]
    return idle_steps


def _state(lanes: Lanes, into: Outputs, steps: int) -> list[Floats]:
    read = [array[:steps] for array in (into.table, into.taps, into.loadings)]
    return [*lanes.work, lanes.inverters.state, *read]
