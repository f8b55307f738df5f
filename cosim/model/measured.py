"""The loads that follow measurements: their own meters, or a share of the feeder head."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.day_profiles import METERED
from cosim.model.feeder import Load
from cosim.model.runs import DayRun

HEAD = ("feeder_head:kw", "feeder_head:kvar")
"""The profiles that the base case must give at the grid element, in kW and kvar."""
SHARED = "feeder_head:load"
"""The profile of the loads that share the head, as a share of their kW, were there no losses."""
KVAR_PER_KW = 0.33
"""The kvar that a load is given, for its multiplier to work on, if the model gives it none."""
TOLERANCE = 0.01
_NEAR_ZERO = 0.05
"""Below this share of a day's mean kVA, a gap counts against that share and not the reading."""


@dataclass(frozen=True)
class FeederHead:
    """The sharing loads keep their shapes. At each step a factor scales their kW, and one kvar."""

    kw: Mapping[str, float]
    """The kW of the sharing loads, by the profile that they would follow otherwise."""
    kvar: Mapping[str, float]
    has_kvar: bool
    """Whether kvar is measured. If not, the loads keep their power factors."""
    others_kw: Mapping[str, float]
    """What else passes the head, by profile: other loads, and below zero the model's own PV."""
    fixed_kw: float

    @property
    def names(self) -> tuple[str, ...]:
        return HEAD if self.has_kvar else HEAD[:1]

    def measured(self, profiles: Mapping[str, Floats]) -> Floats:
        """A row of kW, and one of kvar if that is measured."""
        return np.array([profiles[name] for name in self.names])

    def others(self, profiles: Mapping[str, Floats]) -> Floats | float:
        return sum((kw * profiles[name] for name, kw in self.others_kw.items()), self.fixed_kw)

    def without_losses(self, profiles: Mapping[str, Floats]) -> Floats:
        """The kW at the head that `SHARED` and the other profiles add up to."""
        return sum(self.kw.values()) * profiles[SHARED] + self.others(profiles)

    def unscaled(self, profiles: Mapping[str, Floats]) -> Floats:
        """The kW and the kvar of the sharing loads at factors of one."""
        rows = ([size * profiles[name] for name, size in by.items()] for by in (self.kw, self.kvar))
        return np.array([np.sum(own, axis=0) for own in rows])

    def scaled(self, profiles: Mapping[str, Floats], factors: Floats) -> dict[str, Floats]:
        """The profiles that the sharing loads follow."""
        found: dict[str, Floats] = {}
        for head, shapes, factor in zip(HEAD, (self.kw, self.kvar), factors, strict=True):
            table = factor * np.array([profiles[name] for name in shapes])
            table.flags.writeable = False  # Every strategy sees the same arrays.
            found |= {scaled_name(head, name): row for name, row in zip(shapes, table, strict=True)}
        return found


def scaled_name(head: str, shape: str) -> str:
    return f"{head}:{shape}"


def gap_shares(measured: Floats, simulated: Floats) -> Floats:
    """How far each value of a day is from the measured one, as a share of it."""
    least = _NEAR_ZERO * np.linalg.norm(measured, axis=0).mean()
    return np.asarray(np.abs(simulated - measured) / np.maximum(np.abs(measured), least or 1.0))


def head_of(run: DayRun, head: FeederHead) -> Floats:
    """What a solved day gives, in the rows of `FeederHead.measured`."""
    return np.array([run.grid_kw, run.grid_kvar][: len(head.names)])


@dataclass(frozen=True)
class Measured:
    """What `[meters]` and `[feeder_head]` make of the loads."""

    head: FeederHead | None = None
    metered: tuple[int, ...] = ()
    """The numbers, in `Feeder.loads`, of those that have a meter."""
    spare_meters: tuple[str, ...] = ()
    """The meters that match no load."""
    totals: Mapping[str, str] = field(default_factory=dict)
    """For the kW profile of each such load: `METERED` or `SHARED`, which `Study.series` has."""
    doubts: tuple[str, ...] = ()
    """The warnings of the measurements, which may explain a day that has no solution."""
    unmatched: str = ""
    """The warning of steps at which the head could not be matched, if there are any."""

    def unmetered(self, loads: Sequence[Load]) -> list[Load]:
        """The loads without a meter; none if there are no meters."""
        metered = set(self.metered)
        return [load for number, load in enumerate(loads) if metered and number not in metered]


def as_totals(kw_by_profile: Mapping[str, float], measured: Measured) -> dict[str, float]:
    """The same kW, with those of measured loads under the profiles of their totals."""
    found: dict[str, float] = {}
    for name, kw in kw_by_profile.items():
        total = measured.totals.get(name, name)
        found[total] = found.get(total, 0.0) + (abs(kw) if total == METERED else kw)
    return found
