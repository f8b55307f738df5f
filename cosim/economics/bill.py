"""A year's bills under a tariff, and what one more kW or kWh would add to them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.economics.months import Month
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.tariff import (
    CALENDAR,
    MONTHS,
    DemandCharge,
    OnPeak,
    PeakCharge,
    Tariff,
    Tiers,
    metered_kw,
)

CHARGES = ("energy", "export_credit", "flat_demand", "time_of_use_demand", "fixed", "minimum")

_NUDGE = 1e-6
"""The share of a month's energy, or peak, by which it is raised to find a marginal price."""


class MonthBill(NamedTuple):
    month: Month
    charges: dict[str, float]
    """By name in `CHARGES`. The export credit is negative, and `minimum` tops up the rest."""
    import_kwh: float
    export_kwh: float
    """What is left of the export after netting, as `import_kwh` is of the import."""
    peak_kw: float

    @property
    def total(self) -> float:
        return sum(self.charges.values())


class Usage(NamedTuple):
    """What the energy charge of a month depends on."""

    bought_kwh: Floats
    """In each time-of-use period, like `sold_kwh`."""
    sold_kwh: Floats
    peak_kw: float
    """The demand that sizes tiers per kW, after any ratchet."""


def per_year(bills: Sequence[MonthBill]) -> float:
    """The year's total of some months' bills."""
    return sum(bill.total * bill.month.times_per_year for bill in bills)


def tier_amounts(tiers: Tiers, amount: float, peak_kw: float = 0.0, days: float = 1.0) -> Floats:
    """How much of an amount, in kWh or kW, falls in each tier. The last one has no end."""
    ends = [
        tier.up_to * (peak_kw if tier.per_kw else 1) * (days if tier.per_day else 1)
        for tier in tiers[:-1]
    ]
    return np.diff(np.minimum(np.maximum.accumulate([0.0, *ends, math.inf]), amount))


@dataclass(frozen=True, eq=False)
class BillingMeter:
    """A tariff applied to a study's days.

    Every `grid_kw` is the import at the grid connection in kW, shaped days × steps.
    """

    tariff: Tariff
    months: tuple[Month, ...]
    days: int
    steps: int

    def bills(self, grid_kw: Floats) -> list[MonthBill]:
        """The bill of each of `months`."""
        tariff, demand_kw = self.tariff, metered_kw(grid_kw, self.window_steps)
        bills, usages = [], self._carried(self._usages(grid_kw))
        for month, levies, usage in zip(self.months, self._levies, usages, strict=True):
            charges = dict.fromkeys(CHARGES, 0.0)
            charges["energy"], charges["export_credit"] = self._energy_charges(month, usage)
            for charge, peak in levies:
                billed_kw = tier_amounts(charge.tiers, peak.peak_kw(grid_kw))
                name = "flat_demand" if charge.flat else "time_of_use_demand"
                charges[name] += float(billed_kw @ _demand_prices(charge, month))
            fixed = tariff.fixed
            charges["fixed"] = (
                fixed.per_day * month.days + fixed.per_month + fixed.per_year / MONTHS
            )
            if floor := self._least(month):
                charges["minimum"] = max(floor - sum(charges.values()), 0.0)
            bought_kwh, sold_kwh = float(usage.bought_kwh.sum()), float(usage.sold_kwh.sum())
            peak_kw = float(demand_kw[month.day].max(initial=0.0))
            bills.append(MonthBill(month, charges, bought_kwh, sold_kwh, peak_kw))
        if tariff.minimum.per_year:
            short = max(tariff.minimum.per_year - per_year(bills), 0.0)
            bills[-1].charges["minimum"] += short / bills[-1].month.times_per_year
        return bills

    def prices(self, grid_kw: Floats) -> tuple[Floats, Floats]:
        """What one more kWh imported costs, and one more exported earns, shaped days × steps.

        Tiers count at the margin of `grid_kw`. A day that stands for dates with different rates
        gets their mean. One of no weight is in no bill, and gets the mean of the other days.
        """
        usages = self._usages(grid_kw)
        summed, counted = np.zeros((2, self.days, self.steps)), np.zeros(self.days)
        for index, month in enumerate(self.months):
            by_period = self._marginal_prices(usages, index)
            per_step = np.einsum("kp,dsp->kds", by_period, self._period_shares(month))
            count = month.repeats * month.times_per_year
            for total, prices in zip(summed, per_step, strict=True):
                np.add.at(total, month.day, prices * count[:, None])
            np.add.at(counted, month.day, count)
        mean = summed.sum(axis=1, keepdims=True) / counted.sum()
        unbilled = counted[:, None] == 0
        buy, sell = np.where(unbilled, mean, summed / np.where(unbilled, 1, counted[:, None]))
        return buy, sell

    def peak_charges(self, grid_kw: Floats) -> list[PeakCharge]:
        """The demand charges of a year, in the form that an LP can minimise.

        The peak's part in energy tiers that are sized by it counts at the margin of `grid_kw`. A
        monthly minimum makes a peak free below the level at which the bill would reach it.
        """
        found: list[PeakCharge] = []
        usages = self._usages(grid_kw)
        for index, bill in enumerate(self.bills(grid_kw)):
            found += self._demand_hinges(bill, self._levies[index], grid_kw)
            if self._block_peaks:
                usage = usages[index]
                more_kw = _NUDGE * (usage.peak_kw + 1)
                rise = self._rise(usages, index, usage._replace(peak_kw=usage.peak_kw + more_kw))
                price = rise / more_kw * bill.month.times_per_year
                found.append(self._block_peaks[index]._replace(price_per_kw=price))
        return [charge for charge in found if charge.price_per_kw > 0]

    def _least(self, month: Month) -> float:
        return max(self.tariff.minimum.per_day * month.days, self.tariff.minimum.per_month)

    def _demand_hinges(
        self, bill: MonthBill, levies: Sequence[tuple[DemandCharge, PeakCharge]], grid_kw: Floats
    ) -> Iterator[PeakCharge]:
        month, least = bill.month, self._least(bill.month)
        spare = bill.total - bill.charges["minimum"] - least
        # Each charge may use all the room above the minimum, but they share any room below it.
        room = spare if spare > 0 else spare / max(len(levies), 1)
        for charge, peak in levies:
            peak_kw = peak.peak_kw(grid_kw)
            prices = _demand_prices(charge, month)
            marginal = prices[np.flatnonzero(tier_amounts(charge.tiers, peak_kw)).max(initial=0)]
            free_kw = peak_kw - room / marginal if least and marginal > 0 else 0.0
            for hinge in _hinges(peak, charge.tiers, prices * month.times_per_year):
                yield hinge._replace(above_kw=max(hinge.above_kw, free_kw))

    @cached_property
    def days_billed(self) -> Floats:
        """How many days of the year's bills each day stands for."""
        counted = np.zeros(self.days)
        for month in self.months:
            np.add.at(counted, month.day, month.repeats * month.times_per_year)
        return counted

    @cached_property
    def window_steps(self) -> int:
        """The steps over which demand is averaged."""
        return self._whole_steps(self.tariff.demand_minutes or 0)

    def _whole_steps(self, minutes: float) -> int:
        """The steps in an interval of the meter; one, unless they fit it and it fits a day."""
        count = minutes * self.steps / (24 * 60)
        return int(count) if count > 1 and count % 1 == 0 and self.steps % count == 0 else 1

    @cached_property
    def _hour_shares(self) -> Floats:
        """The share of each step that lies in each hour, steps × 24."""
        edges, hours = np.arange(self.steps + 1)[:, None] * 24, np.arange(25) * self.steps
        overlap = np.minimum(edges[1:], hours[1:]) - np.maximum(edges[:-1], hours[:-1])
        return np.asarray(np.maximum(overlap, 0) / 24)

    @cached_property
    def _shares_by_calendar(self) -> Floats:
        periods = np.eye(len(self.tariff.energy))[self.tariff.energy_periods]
        return np.asarray(self._hour_shares @ periods)

    def _period_shares(self, month: Month) -> Floats:
        """The share of each step in each energy period, `month.day` × steps × periods."""
        return np.asarray(self._shares_by_calendar[month.weekend, month.month])

    def _usages(self, grid_kw: Floats) -> list[Usage]:
        """Each month by itself."""
        netting, found = self.tariff.netting, []
        for index, month in enumerate(self.months):
            window = self._whole_steps(60) if netting == "hour" else 1
            kwh = metered_kw(grid_kw[month.day], window) * month.repeats[:, None] * 24 / self.steps
            shares = self._period_shares(month)
            bought, sold = (np.einsum("ds,dsp->p", np.maximum(k, 0), shares) for k in (kwh, -kwh))
            if netting == "month":
                bought, sold = np.maximum(bought - sold, 0), np.maximum(sold - bought, 0)
            peak_kw = self._block_peaks[index].peak_kw(grid_kw) if self._block_peaks else 0.0
            found.append(Usage(bought, sold, peak_kw))
        return found

    def _carried(self, usages: Sequence[Usage]) -> Sequence[Usage]:
        """With each period's surplus used up in later months. What a year leaves over is sold."""
        if not self.tariff.carry_forward:
            return usages
        found, none = [], np.zeros(len(self.tariff.energy))
        banked_kwh = none
        for count, (month, usage) in enumerate(zip(self.months, usages, strict=True), start=1):
            net_kwh = usage.bought_kwh - usage.sold_kwh - banked_kwh / month.times_per_year
            bought_kwh, left_kwh = np.maximum(net_kwh, 0), np.maximum(-net_kwh, 0)
            if count == len(self.months) or count % MONTHS == 0:
                sold_kwh, banked_kwh = left_kwh, none
            else:
                sold_kwh, banked_kwh = none, none.copy()
                np.add.at(banked_kwh, self._heirs[count - 1], left_kwh * month.times_per_year)
            found.append(Usage(bought_kwh, sold_kwh, usage.peak_kw))
        return found

    @cached_property
    def _heirs(self) -> list[Ints]:
        """By month, the period of the next that takes each one's surplus.

        That is the same one, or at a change of season the one that has most of its hours.
        """
        found, calendar = [], self.tariff.energy_periods
        for month, following in itertools.pairwise(self.months):
            now, then = calendar[:, month.month], calendar[:, following.month]
            heirs = np.arange(len(self.tariff.energy))
            for period in np.setdiff1d(now, then):
                heirs[period] = np.bincount(then[now == period]).argmax()
            found.append(heirs)
        return found

    def _energy_charges(self, month: Month, usage: Usage) -> tuple[float, float]:
        """Tiers fill on the month's total, and each period takes its share of every tier."""
        bought_kwh, sold_kwh = usage.bought_kwh.sum(), usage.sold_kwh.sum()
        cost, credit = self.tariff.fuel_per_kwh[month.month] * bought_kwh, 0.0
        for tiers, bought, sold in zip(self.tariff.energy, *usage[:2], strict=True):
            if bought:
                in_tiers = tier_amounts(tiers, bought_kwh, usage.peak_kw, month.days)
                cost += bought / bought_kwh * (in_tiers @ [tier.price for tier in tiers])
            if sold:
                in_tiers = tier_amounts(tiers, sold_kwh, usage.peak_kw, month.days)
                credit += sold / sold_kwh * (in_tiers @ [tier.sell for tier in tiers])
        return float(cost), 0.0 - float(credit)

    def _rise(self, usages: Sequence[Usage], index: int, changed: Usage) -> float:
        """What a change in one month adds to the energy charges, each time that it is billed."""
        before, after = map(
            self._carried, (usages, [*usages[:index], changed, *usages[index + 1 :]])
        )
        reached = range(index, len(usages) if self.tariff.carry_forward else index + 1)
        rise = 0.0
        for month, old, new in ((self.months[n], before[n], after[n]) for n in reached):
            charges = [sum(self._energy_charges(month, usage)) for usage in (old, new)]
            rise += (charges[1] - charges[0]) * month.times_per_year
        return rise / self.months[index].times_per_year

    def _marginal_prices(self, usages: Sequence[Usage], index: int) -> Floats:
        """For buying and for selling, the price of one more kWh in each period of a month."""
        bought, sold, peak_kw = usages[index]
        kwh = _NUDGE * (bought.sum() + sold.sum() + 1)
        buy, sell = np.zeros((2, len(bought)))
        for period in np.unique(self.tariff.energy_periods[:, self.months[index].month]):
            more = kwh * (np.arange(len(bought)) == period)
            buy[period] = self._rise(usages, index, Usage(bought + more, sold, peak_kw))
            sell[period] = -self._rise(usages, index, Usage(bought, sold + more, peak_kw))
        if self.tariff.netting == "month":  # Either way, a kWh moves the period's one balance.
            buy = sell = np.where(sold > 0, sell, buy)
        # Rounding takes out the noise of the subtraction, so that equal prices stay equal.
        return np.asarray(np.round(np.array([buy, sell]) / kwh, 8))

    @cached_property
    def _levies(self) -> list[list[tuple[DemandCharge, PeakCharge]]]:
        """For each month, its demand charges, each with the peak that it is levied on."""
        levies: list[list[tuple[DemandCharge, PeakCharge]]] = [[] for _ in self.months]
        for charge in self.tariff.demand:
            hours = [self._during(month, charge.during) for month in self.months]
            whole = self._whole_months if charge.flat else hours
            for index, (own, during) in enumerate(zip(levies, hours, strict=True)):
                if during.any():
                    kind: OnPeak = "flat" if charge.flat else "time-of-use"
                    own.append((charge, self._peak(index, during, kind, whole)))
        return levies

    @cached_property
    def _block_peaks(self) -> list[PeakCharge]:
        """For each month, the peak that sizes the energy tiers. Empty if it sizes none."""
        whole = self._whole_months if "blocks" in self.tariff.charges_on_peaks else []
        return [self._peak(index, during, "blocks", whole) for index, during in enumerate(whole)]

    def _peak(
        self, index: int, during: Bools, kind: OnPeak, by_month: Sequence[Bools]
    ) -> PeakCharge:
        """`by_month` has the steps that a ratchet looks back on."""
        parts = [(1.0, during)]
        if (ratchet := self.tariff.ratchet) and kind in self.tariff.ratchet_covers:
            earlier = (by_month[number] for number in self._looked_at(self.months[index]))
            parts += [(ratchet.share, steps) for steps in earlier if steps.any()]
        return PeakCharge(0.0, tuple(parts), 0.0, self.window_steps)

    @cached_property
    def _whole_months(self) -> list[Bools]:
        return [self._during(month, np.ones(CALENDAR, dtype=bool)) for month in self.months]

    def _during(self, month: Month, calendar: Bools) -> Bools:
        """The steps of a month that touch some hours, as days × steps."""
        during, hours = (
            np.zeros((self.days, self.steps), bool),
            calendar[month.weekend, month.month],
        )
        np.logical_or.at(during, month.day, hours @ self._hour_shares.T > 0)
        return during

    def _looked_at(self, month: Month) -> Iterator[int]:
        """The months that the ratchet looks back on. The year repeats, so it looks past January."""
        ratchet = self.tariff.ratchet
        assert ratchet is not None
        for back in range(1, min(ratchet.months_back, MONTHS * len(self.months)) + 1):
            year, number = divmod(month.year * MONTHS + month.month - back, MONTHS)
            alike = [index for index, other in enumerate(self.months) if other.month == number]
            if alike and number in ratchet.months:
                yield min(alike, key=lambda index: abs(self.months[index].year - year))


def _demand_prices(charge: DemandCharge, month: Month) -> Floats:
    days = month.days if charge.per_day else 1
    return np.array([tier.price * days for tier in charge.tiers])


def _hinges(peak: PeakCharge, tiers: Tiers, prices: Floats) -> list[PeakCharge]:
    """A charge for each rise in price; or one for all the tiers, if the price falls somewhere."""
    starts = np.maximum.accumulate([0.0, *(tier.up_to for tier in tiers[:-1])])
    starts, prices = starts[starts < math.inf], prices[starts < math.inf]
    rises = np.diff(prices, prepend=0.0)
    if (rises >= 0).all():
        pairs = zip(starts, rises, strict=True)
        return [peak._replace(price_per_kw=rise, above_kw=start) for start, rise in pairs]
    if prices.max() <= 0:
        return []
    shares = (prices.clip(0) / prices.max()).tolist()
    shape = tuple(zip(starts.tolist(), shares, strict=True))
    return [peak._replace(price_per_kw=float(prices.max()), tiers=shape)]
