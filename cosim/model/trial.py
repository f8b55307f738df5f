"""One step of a day, solved with one more unit on the feeder."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints


class Tried(NamedTuple):
    """Each array has the tries along its last axis."""

    is_solved: Bools
    table: Floats
    """The rows of `DayRun.table` for voltages and flows."""
    loading: Floats
    """Of each rated element. It may be zero for one that is far from its limit."""
    change_pu: Floats
    """The most by which any voltage moves if the unit trips while the controls are held."""
    change_at: Ints
    controls: Floats
    """Equal for tries that leave all taps and capacitors alike."""

    @classmethod
    def joined(cls, parts: list[Tried]) -> Tried:
        return cls(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))


Trier = Callable[[Ints, Floats], Tried]
"""Takes the numbers of some sites, and the kW that a unit delivers at each. Each is tried alone,
from the taps and capacitors that the step has without it."""
