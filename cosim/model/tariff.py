"""A utility's tariff as data, and a demand charge as dispatchers and LPs see it."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Floats, Ints

MONTHS = 12
CALENDAR = (2, MONTHS, 24)
"""The shape of a schedule: weekday or weekend, month from 0, and hour."""

Netting = Literal["step", "hour", "month"]
"""The time within which export cancels import."""


OnPeak = Literal["flat", "blocks", "time-of-use"]
"""The flat demand charge, energy tiers that are sized per kW, and time-of-use demand charges."""
MOST_PERIODS, MOST_TIERS = 2 * MONTHS * 24, 100
"""A schedule has no room for more periods."""


class Tier(NamedTuple):
    """A price for the kWh, or the kW, between the tier before and `up_to`."""

    price: float
    up_to: float = math.inf
    sell: float = 0.0
    """The credit for each kWh exported."""
    per_kw: bool = False
    """Whether `up_to` is multiplied by the month's peak."""
    per_day: bool = False
    """Whether `up_to` is multiplied by the month's days."""


Tiers = tuple[Tier, ...]


@dataclass(frozen=True, eq=False)
class DemandCharge:
    """A price on each month's highest import within some hours."""

    tiers: Tiers
    during: NDArray[np.bool_]
    """Shaped as `CALENDAR`."""
    flat: bool = False
    """Whether it is on the peak of all hours."""
    per_day: bool = False
    """Whether the price is charged for each day of the month."""


class Ratchet(NamedTuple):
    """A month is billed for no less than `share` of the highest peak of some months before it."""

    share: float
    months_back: int = MONTHS
    months: tuple[int, ...] = tuple(range(MONTHS))
    """The months, from 0, whose peaks count."""


class Amount(NamedTuple):
    """Money that is due with the passing of time."""

    per_day: float = 0.0
    per_month: float = 0.0
    per_year: float = 0.0


_NOTHING = Amount()


@dataclass(frozen=True, eq=False)
class Tariff:
    """The charges on one meter."""

    name: str
    energy: tuple[Tiers, ...]
    """The tiers of each time-of-use period."""
    energy_periods: Ints
    """The period of each hour, shaped as `CALENDAR`."""
    demand: tuple[DemandCharge, ...] = ()
    ratchet: Ratchet | None = None
    fixed: Amount = _NOTHING
    minimum: Amount = _NOTHING
    fuel_per_kwh: tuple[float, ...] = (0.0,) * MONTHS
    """Added in each month to the price of energy bought."""
    netting: Netting = "step"
    demand_minutes: float | None = None
    """The interval over which the meter averages demand; by default one step."""
    carry_forward: bool = False
    """Whether kWh that net metering leaves over count against later months of the year."""
    ratchet_covers: tuple[OnPeak, ...] = ("flat",)

    @property
    def charges_on_peaks(self) -> tuple[OnPeak, ...]:
        """The kinds that it has."""
        has: dict[OnPeak, bool] = {
            "flat": any(charge.flat for charge in self.demand),
            "blocks": any(tier.per_kw for tiers in self.energy for tier in tiers),
            "time-of-use": any(not charge.flat for charge in self.demand),
        }
        return tuple(kind for kind, present in has.items() if present)

    @property
    def fingerprint(self) -> str:
        """A digest that changes with any charge."""
        fields = asdict(self) | {"name": ""}
        for name in ("carry_forward", "ratchet_covers"):  # Stored schedules were made without them.
            if fields[name] == getattr(Tariff, name):
                del fields[name]
        charges = json.dumps(fields, default=np.ndarray.tolist)
        return hashlib.sha256(charges.encode()).hexdigest()


def in_months(months: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Every hour of the months that are true, shaped as `CALENDAR`."""
    return np.broadcast_to(months[:, None], CALENDAR)


def metered_kw(grid_kw: Floats, window_steps: int) -> Floats:
    """Each step's power replaced by the mean of the meter's interval that it lies in."""
    if window_steps == 1:
        return grid_kw
    means = grid_kw.reshape(-1, window_steps).mean(axis=1)
    return np.repeat(means, window_steps).reshape(grid_kw.shape)


class PeakCharge(NamedTuple):
    """A cost of `price_per_kw` on each kW by which a peak of import passes `above_kw`."""

    price_per_kw: float
    parts: tuple[tuple[float, NDArray[np.bool_]], ...]
    """Pairs of a share and the steps that count. The peak is the largest share × highest import.

    The share is 1 for the month that is billed, and less for those that a ratchet looks back on.
    """
    above_kw: float = 0.0
    """What is paid for in any case, such as the month's peak so far."""
    window_steps: int = 1
    """Import is averaged over intervals of this many steps."""
    tiers: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    """Pairs of a peak in kW and the share of the price that is due from there on.

    Only a price that falls somewhere has several. One that only rises is a sum of plain charges.
    """

    def widths_kw(self, peak_kw: float) -> Floats:
        """How much of a peak lies in each tier, beyond `above_kw`."""
        edges = [*(start for start, _ in self.tiers), np.inf]
        return np.asarray(np.diff(np.clip(edges, self.above_kw, max(peak_kw, self.above_kw))))

    @property
    def prices_per_kw(self) -> Floats:
        return np.array([self.price_per_kw * share for _, share in self.tiers])

    def peak_kw(self, grid_kw: Floats) -> float:
        """The peak that is billed, from the import in kW at each step. It is never negative."""
        demand_kw = metered_kw(grid_kw, self.window_steps).ravel()
        return max(
            share * float(demand_kw[during.ravel()].max(initial=0.0))
            for share, during in self.parts
        )

    def cost(self, grid_kw: Floats) -> float:
        """The charge on an import, given in kW at each step."""
        return float(self.prices_per_kw @ self.widths_kw(self.peak_kw(grid_kw)))
