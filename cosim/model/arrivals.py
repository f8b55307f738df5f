"""What joins the feeder in a year of its own: new loads, and PV that comes later."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class NewLoad(NamedTuple):
    name: str
    bus: str
    kw: float
    kvar: float
    profile: str
    year: int


@dataclass(frozen=True)
class Arrivals:
    loads: tuple[NewLoad, ...] = ()
    pv_years: Mapping[str, int] = field(default_factory=dict)
    """By name, for the PV that isn't there in year 0."""

    @property
    def years(self) -> set[int]:
        """Those after year 0 in which something arrives."""
        return {*(load.year for load in self.loads), *self.pv_years.values()} - {0}
