"""What a dispatcher asks of the batteries."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from cosim.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Schedule:
    """A day's requests, batteries × steps. Positive kW discharges; positive kvar raises voltage."""

    kw: Floats
    kvar: Floats | None = None
    soc_start: Floats | None = None
    """The charge each battery starts a cyclic day with, if `Forecast.free_start` allows."""


@dataclass(frozen=True, eq=False)
class Setpoints:
    """One step's requests, one value per battery."""

    kw: ArrayLike
    kvar: ArrayLike | None = None
