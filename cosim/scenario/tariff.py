"""The `[tariff]` table: a URDB record, or a tariff written inline."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from cosim.economics.bill import BillingMeter
from cosim.economics.months import billing_months
from cosim.errors import InputError, Problem, suggest
from cosim.model.day_profiles import with_profiles
from cosim.model.series import MINUTES_PER_DAY
from cosim.model.settings import Options
from cosim.model.study import Day
from cosim.model.tariff import (
    CALENDAR,
    MONTHS,
    MOST_PERIODS,
    MOST_TIERS,
    Amount,
    DemandCharge,
    Netting,
    OnPeak,
    Ratchet,
    Tariff,
    Tier,
    Tiers,
    in_months,
)
from cosim.readers.text import read_bytes
from cosim.readers.urdb import read_urdb
from cosim.scenario.document import absolute

PRICES = ("price", "sell_price")
"""The profiles that a tariff provides."""
_WITH_A_FILE = {"file", "label", "export_per_kwh", "netting", "carry_forward", "ratchet_covers"}
_OF_100_CENTS = ("$", "€", "£", "USD", "US$", "EUR", "GBP", "AUD", "A$", "CAD", "NZD", "CHF")
_DEAR_PER_KWH = 2.0
"""In those currencies, hardly any tariff has a price as high."""


class TierTable(Options):
    """One tier of a price."""

    price: float = Field(description="For each kWh, or kW, in this tier.")
    up_to: float | None = Field(
        None, gt=0, description="The month's kWh, or kW, at which it ends. The last has no end."
    )


def _as_tiers(written: Any) -> Any:
    if not isinstance(written, list | tuple):
        return [{"price": written}]
    if not all(isinstance(tier, dict) for tier in written):
        raise ValueError("a list holds tiers, and prices by the hour go under [[tariff.periods]]")
    return written


def _rising(tiers: tuple[TierTable, ...]) -> tuple[TierTable, ...]:
    if len(tiers) > MOST_TIERS:
        raise ValueError(f"there may be at most {MOST_TIERS} tiers")
    ends = [tier.up_to or math.inf for tier in tiers]
    if not ends or ends != sorted(set(ends)) or ends[-1] < math.inf:
        raise ValueError("each tier needs a higher up_to than the one before, and the last none")
    return tiers


Price = Annotated[
    tuple[TierTable, ...],
    BeforeValidator(_as_tiers),
    WithJsonSchema({"type": "number or list"}),
    AfterValidator(_rising),
]
Hour = Annotated[int, Field(ge=0, le=24)]


class PeriodTable(Options):
    """Hours with prices of their own. Where periods overlap, the first sets the energy prices."""

    hours: tuple[Hour, Hour] = Field(
        (0, 24),
        description="The whole hours at which it begins and ends. [22, 6] runs through midnight.",
    )
    days: Literal["all", "weekdays", "weekends"] = Field("all", description="The days it holds on.")
    months: tuple[Annotated[int, Field(ge=1, le=MONTHS)], ...] | None = Field(
        None, min_length=1, description="The months it holds in, from 1; by default all."
    )
    energy_per_kwh: Price | None = Field(
        None, description="The energy price in these hours, in place of the tariff's own."
    )
    export_per_kwh: float | None = Field(
        None, description="The credit for export in these hours, in place of the tariff's own."
    )
    demand_per_kw: Price | None = Field(
        None,
        description="A charge on the month's highest import in these hours, on top of the"
        " other charges.",
    )

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.hours[0] == self.hours[1] or self.hours == (24, 0):
            raise ValueError("the period ends as it begins")
        if not (self.energy_per_kwh or self.demand_per_kw) and self.export_per_kwh is None:
            raise ValueError("a period needs energy_per_kwh, export_per_kwh or demand_per_kw")
        return self

    def during(self) -> NDArray[np.bool_]:
        hours, (start, end) = np.arange(24), self.hours
        within = (
            (hours >= start) & (hours < end) if start < end else (hours >= start) | (hours < end)
        )
        days = np.array([self.days != "weekends", self.days != "weekdays"])
        months = np.isin(np.arange(MONTHS) + 1, self.months or range(1, MONTHS + 1))
        return np.asarray(days[:, None, None] & in_months(months) & within)


class TariffTable(Options):
    """The bill at the grid connection. Give `file`, or write the charges here."""

    file: str | None = Field(None, min_length=1, description="A URDB record, as JSON.")
    label: str | None = Field(
        None, description="The label or name of the rate, if the file holds several."
    )
    energy_per_kwh: Price | None = Field(
        None, description="A price, or tiers: `[{ up_to = 500, price = 0.1 }, { price = 0.2 }]`."
    )
    export_per_kwh: float | None = Field(
        None, description="The credit for export. By default the record's, or else none."
    )
    netting: Netting | None = Field(
        None,
        description='The time within which export cancels import; "month" is net metering. By'
        ' default the record\'s rule, or else "step".',
    )
    demand_per_kw: Price | None = Field(
        None, description="The charge on each month's highest import: a price, or tiers."
    )
    ratchet: float = Field(
        0.0,
        ge=0,
        le=1,
        description="`demand_per_kw` is charged on at least this share of the highest peak of"
        " earlier months.",
    )
    ratchet_months: int = Field(11, ge=1, le=60, description="How far back the ratchet looks.")
    fixed_per_month: float = Field(0.0, ge=0, description="A fixed charge on every bill.")
    minimum_per_month: float = Field(0.0, ge=0, description="The least that a bill comes to.")
    periods: tuple[PeriodTable, ...] = Field(
        (), max_length=MOST_PERIODS, description="Time-of-use periods."
    )
    carry_forward: bool = Field(
        True,
        description="Under net metering, a month's surplus kWh count against the later months of"
        " the year. If false, they earn the export credit at once.",
    )
    ratchet_covers: tuple[OnPeak, ...] | None = Field(
        None,
        description='The charges that a ratchet applies to: "flat" demand, energy "blocks" per kW,'
        ' and "time-of-use" demand. By default the first two, or the third if there is no other.',
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and (inline := sorted(self.model_fields_set - _WITH_A_FILE)):
            raise ValueError(f"the file gives the charges, so remove {', '.join(inline)}, or file")
        if not self.file and self.label:
            raise ValueError('label picks a rate in a file, so add file = "rate.json" or remove it')
        if not self.file and self.energy_per_kwh is None:
            raise ValueError(
                'a tariff needs file = "rate.json", or energy_per_kwh for the hours outside its'
                " periods, which may be 0"
            )
        if self.ratchet and not self.demand_per_kw:
            raise ValueError("a ratchet needs demand_per_kw beside it")
        return self


class ReadTariff(NamedTuple):
    tariff: Tariff
    warnings: list[str]
    hashes: dict[str, str]
    """Of the file, if there is one, by its absolute path."""


def read_tariff(table: TariffTable, folder: Path, step_minutes: int) -> ReadTariff:
    if table.file is None:
        return ReadTariff(_as_chosen(_inline(table), table), [], {})
    file = absolute(table.file, folder)
    tariff, warnings = read_urdb(file, table.label)
    tariff = _as_chosen(replace(tariff, netting=table.netting or tariff.netting), table)
    if tariff.ratchet and not tariff.ratchet_covers:
        warnings.append(f"{file.name}: the ratchet (lookbackpercent) has no charge to apply to.")
    if (sell := table.export_per_kwh) is not None:
        energy = tuple(tuple(t._replace(sell=sell) for t in tiers) for tiers in tariff.energy)
        tariff = replace(tariff, energy=energy)
    minutes = tariff.demand_minutes
    if tariff.demand and minutes and (minutes % step_minutes or MINUTES_PER_DAY % minutes):
        warnings.append(
            f"{file.name}: demand is metered over {minutes:g} minutes (demandwindow), but the bill"
            f" takes it over steps of {step_minutes}. Set time.step_minutes to match."
        )
    digest = hashlib.sha256(read_bytes(file)).hexdigest()
    return ReadTariff(tariff, warnings, {file.as_posix(): digest})


def _as_chosen(tariff: Tariff, table: TariffTable) -> Tariff:
    """With the rules that a rate leaves open."""
    tariff = replace(tariff, carry_forward=table.carry_forward and tariff.netting == "month")
    if not tariff.ratchet:
        return tariff
    present = tariff.charges_on_peaks
    usual = present if len(present) == 1 else ("flat", "blocks")
    asked = usual if table.ratchet_covers is None else table.ratchet_covers
    if table.ratchet_covers and set(asked).isdisjoint(present):
        fix = f"{suggest('', present)} An empty list turns the ratchet off."
        raise InputError(Problem("the tariff has no such charge", fix, key="ratchet_covers"))
    return replace(tariff, ratchet_covers=tuple(kind for kind in present if kind in asked))


def cents_warnings(tariff: Tariff, currency: str) -> list[str]:
    tiers = [tier for period in set(tariff.energy_periods.flat) for tier in tariff.energy[period]]
    price = max(max(tier.price, tier.sell) for tier in tiers)
    if currency not in _OF_100_CENTS or price < _DEAR_PER_KWH:
        return []
    other = ", or name your currency in economics.currency" if currency == "$" else ""
    return [
        f"The tariff has a price of {price:,.4g} {currency} for each kWh, which looks like cents."
        f" If so, divide it by 100{other}."
    ]


def _tiers(price: Price | None, sell: float | None = None) -> Tiers:
    return tuple(Tier(tier.price, tier.up_to or math.inf, sell or 0.0) for tier in price or ())


def _inline(table: TariffTable) -> Tariff:
    # For each hour, the first period that sets the price, and the first that sets the credit.
    setters: list[PeriodTable | TariffTable] = [*table.periods, table]
    buy, sell = np.full((2, *CALENDAR), len(table.periods))
    for index, period in reversed(list(enumerate(table.periods))):
        if period.energy_per_kwh:
            buy[period.during()] = index
        if period.export_per_kwh is not None:
            sell[period.during()] = index
    pairs, periods = np.unique(buy * len(setters) + sell, return_inverse=True)
    demand = [
        DemandCharge(_tiers(period.demand_per_kw), period.during())
        for period in table.periods
        if period.demand_per_kw
    ]
    if table.demand_per_kw:
        demand.append(DemandCharge(_tiers(table.demand_per_kw), np.ones(CALENDAR, bool), flat=True))
    return Tariff(
        name="the scenario's tariff",
        energy=tuple(
            _tiers(setters[bought].energy_per_kwh, setters[sold].export_per_kwh)
            for bought, sold in zip(*np.divmod(pairs, len(setters)), strict=True)
        ),
        energy_periods=periods.reshape(CALENDAR),
        demand=tuple(demand),
        ratchet=Ratchet(table.ratchet, table.ratchet_months) if table.ratchet else None,
        fixed=Amount(per_month=table.fixed_per_month),
        minimum=Amount(per_month=table.minimum_per_month),
        netting=table.netting or "step",
    )


def with_tariff_prices(
    days: Sequence[Day],
    tariff: Tariff,
    load_kw: Mapping[str, float],
    steps: int,
    warnings: list[str],
) -> tuple[Day, ...]:
    """The days with the tariff's energy rates as their `price` and `sell_price`.

    Nothing has been solved yet, so the tier is the one that the feeder's load alone would reach.
    """
    if own := [name for name in PRICES if any(name in day.profiles for day in days)]:
        warnings.append(f"[tariff] sets the prices, in place of the profile {' and '.join(own)}.")
    rough_kw = np.array(
        [
            sum(kw * day.forecast[name] for name, kw in load_kw.items()) + np.zeros(steps)
            for day in days
        ]
    )
    rates = np.array(BillingMeter(tariff, billing_months(days), len(days), steps).prices(rough_kw))
    rates.flags.writeable = False
    priced = []
    for index, day in enumerate(days):
        prices = dict(zip(PRICES, rates[:, index], strict=True))
        forecast = with_profiles(day.forecast, prices)
        profiles = forecast if day.profiles is day.forecast else with_profiles(day.profiles, prices)
        priced.append(replace(day, profiles=profiles, forecast=forecast))
    return tuple(priced)
