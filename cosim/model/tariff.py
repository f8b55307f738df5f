"""A utility's tariff, as data."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Ints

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
