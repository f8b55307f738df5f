"""A day's profiles, when there is one for each of very many metered loads."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Floats
from cosim.model.series import resample

METERED = "meters:load"
"""The profile of all metered loads together, as a share of their kW in the model."""
_DAYS_KEPT = 40
"""Enough for the batch solver's lanes."""
_SAME = 1e-5


@dataclass(frozen=True, eq=False)
class MeterRows:
    """What each row of the meters' multipliers is. All days share it."""

    index: Mapping[str, int]
    """By the name of the profile."""
    kw_shares: Floats
    """Each row's share of the metered loads' kW in the model; 0 for a row of kvar."""


@dataclass(frozen=True, eq=False)
class MeterDay:
    """It stays as small as the file had it, since a year of them is sent to each worker."""

    rows: MeterRows
    multipliers: NDArray[np.float32]
    """Rows × the file's steps."""


class MeteredProfiles(Mapping[str, Floats]):
    """Ordinary profiles, and those of the meters.

    The meters add up to the profile `METERED`. Where a forecast or `[actual]` changes that, each
    changes in proportion to its reading.
    """

    def __init__(self, named: Mapping[str, Floats], meters: MeterDay) -> None:
        self.named, self.meters, self._total = named, meters, named[METERED].tobytes()

    def __getitem__(self, name: str) -> Floats:
        row = self.meters.rows.index.get(name)
        return self.named[name] if row is None or name in self.named else self.table[row]

    def __contains__(self, name: object) -> bool:
        return name in self.named or name in self.meters.rows.index

    def __iter__(self) -> Iterator[str]:
        return iter({**self.named, **self.meters.rows.index})

    def __len__(self) -> int:
        return len(self.named.keys() | self.meters.rows.index.keys())

    @property
    def table(self) -> Floats:
        """The meters' rows × the study's steps."""
        return _table(self.meters, self._total)


@lru_cache(_DAYS_KEPT)
def _table(meters: MeterDay, total: bytes) -> Floats:
    wanted, shares = np.frombuffer(total), meters.rows.kw_shares
    table = resample(meters.multipliers, len(wanted))
    lacking = wanted - shares @ table
    if np.abs(lacking).max() > _SAME * np.abs(wanted).max():
        sizes = np.abs(table)
        table += sizes * lacking / np.where((all_sizes := np.abs(shares) @ sizes) > 0, all_sizes, 1)
    table.flags.writeable = False  # Every strategy sees the same arrays.
    return table


def with_profiles(
    profiles: Mapping[str, Floats], more: Mapping[str, Floats]
) -> Mapping[str, Floats]:
    """With some profiles added or replaced."""
    if isinstance(profiles, MeteredProfiles):
        return MeteredProfiles({**profiles.named, **more}, profiles.meters)
    return {**profiles, **more}


def without_meters(profiles: Mapping[str, Floats]) -> Mapping[str, Floats]:
    return profiles.named if isinstance(profiles, MeteredProfiles) else profiles


def stacked(profiles: Mapping[str, Floats], names: Sequence[str], steps: int) -> Floats:
    """Names × steps. A name that is no profile gives a row of ones."""
    named, rows, tables = without_meters(profiles), dict[str, int](), [np.ones((1, steps))]
    if isinstance(profiles, MeteredProfiles):
        rows, tables = dict(profiles.meters.rows.index), [profiles.table, *tables]
    ones = len(rows)
    rows |= {name: row for row, name in enumerate(named, start=ones + 1)}
    return np.vstack([*tables, *named.values()])[[rows.get(name, ones) for name in names]]
