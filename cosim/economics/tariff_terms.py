"""A tariff as terms of the statement of value, for a whole study or for one of its days."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from cosim.economics.bill import BillingMeter, per_year
from cosim.economics.months import billing_months
from cosim.economics.terms import Flows, Term
from cosim.model.arrays import Floats, Ints
from cosim.model.economics import Economics
from cosim.model.study import Day, Study
from cosim.model.tariff import PeakCharge
from cosim.optimisation.expression import Expression
from cosim.optimisation.linear_program import LinearProgram

_NUDGE_KW = 1e-6


class Margin(NamedTuple):
    """A tariff near the flows without a plan: prices per kWh, and charges on peaks."""

    meter: BillingMeter
    grid_kw: Floats
    """Days × steps, like the prices."""
    buy: Floats
    sell: Floats
    peak_charges: tuple[PeakCharge, ...]
    """In money a year."""


# A search values thousands of plans against the same idle flows.
_LAST_MARGIN: WeakKeyDictionary[Study, Margin] = WeakKeyDictionary()


def margin(study: Study, grid_kw: Floats) -> Margin:
    """The study's tariff at the margin of an import, given in kW for every step of every day."""
    assert study.tariff is not None
    by_day, last = grid_kw.reshape(len(study.days), study.steps), _LAST_MARGIN.get(study)
    if last is None or not np.array_equal(last.grid_kw, by_day):
        months = billing_months(study.days, (study.economics or Economics()).days_per_year)
        meter = BillingMeter(study.tariff, months, *by_day.shape)
        peaks = _merged(meter.peak_charges(by_day))
        last = _LAST_MARGIN[study] = Margin(meter, by_day.copy(), *meter.prices(by_day), peaks)
    return last


def peak_charges_today(
    study: Study, near: Margin, today: int, earlier_kw: Sequence[Floats], plan_kw: float
) -> tuple[PeakCharge, ...]:
    """The demand charges that one day can change, in money for one occurrence of that day.

    Parameters
    ----------
    study, near
        The study, and its tariff at the margin of the forecast without the plan.
    today : int
        The index of the day.
    earlier_kw : sequence of arrays
        The import of the first days of the study, which have been run.
    plan_kw : float
        The most by which the plan can lower the import of a day that is yet to run.
    """
    known_kw = near.grid_kw - plan_kw
    if own := _own_date(study.days[today]):
        # Nobody can forecast the rest of the month, so its peaks are not counted on.
        # Nor are those that a ratchet takes from later months, unless the future is known.
        first = own.replace(day=1)
        end = dt.date.max if study.past else (first + dt.timedelta(31)).replace(day=1)
        known_kw[[bool(d and first <= d < end) for d in map(_own_date, study.days)]] = 0
    known_kw[: len(earlier_kw)] = np.reshape(earlier_kw, (-1, study.steps))
    known_kw[today] = 0
    found = []
    for charge in near.peak_charges:
        parts = tuple((share, on[today]) for share, on in charge.parts if on[today].any())
        if parts:
            price = charge.price_per_kw / near.meter.days_billed[today]
            above_kw = max(charge.above_kw, charge.peak_kw(known_kw))
            found.append(charge._replace(price_per_kw=price, parts=parts, above_kw=above_kw))
    return _merged(found)


def _own_date(day: Day) -> dt.date | None:
    return None if day.stands_for else day.date


def _merged(charges: Sequence[PeakCharge]) -> tuple[PeakCharge, ...]:
    """Charges on the same peak as one. Months that are made of the same days give many such."""
    alike: dict[object, PeakCharge] = {}
    for charge in charges:
        parts = {(share, during.tobytes()): (share, during) for share, during in charge.parts}
        key = charge.above_kw, charge.tiers, frozenset(parts)
        price = charge.price_per_kw + (alike[key].price_per_kw if key in alike else 0.0)
        alike[key] = charge._replace(price_per_kw=price, parts=tuple(parts.values()))
    return tuple(alike.values())


@dataclass(frozen=True, eq=False)
class Peaks:
    """Demand charges, in money a year."""

    charges: Sequence[PeakCharge]
    idle_kw: Floats
    idle_loss_kw: Floats
    earlier_kw: Floats
    """The import of the steps before the first of `idle_kw`, which the charges also cover."""

    def costs(self, flows: Flows) -> Floats:
        grid_kw = np.concatenate([self.earlier_kw, np.asarray(flows.grid_kw)])
        costs = np.zeros(len(self.idle_kw))
        for charge in self.charges:
            # The step must not depend on the flows, or a slope would see the whole cost move.
            during = charge.parts[0][1].ravel()[len(self.earlier_kw) :]
            costs[np.where(during, self.idle_kw, -np.inf).argmax()] += charge.cost(grid_kw)
        return costs

    def minimise(
        self, program: LinearProgram, flows: Flows, scale: float, about: Flows | None
    ) -> None:
        grid = Expression.of(flows.grid_kw)
        if not (self.charges and grid.terms):
            return
        imports = [grid]
        if not isinstance(flows.loss_kw, Expression) and (share := self._marginal_loss()):
            # This LP is blind to losses, and charging up to the peak would pass it by theirs.
            imports.append(grid + (grid - self.idle_kw) * share)
        imports = [self._from_midnight(one) for one in imports]
        peaks: dict[bytes, Ints] = {}
        for own in self.charges:
            charge = own._replace(price_per_kw=scale * own.price_per_kw)
            billed = self._billed_kw(program, charge, imports, about)
            for share, during in charge.parts:
                if (key := during.tobytes()) not in peaks:
                    peaks[key] = _add_peak(program, imports, during.ravel(), charge.window_steps)
                program.add_rows([(billed, 1.0), (peaks[key], -share)], lower=0)

    def _billed_kw(
        self,
        program: LinearProgram,
        charge: PeakCharge,
        imports: Sequence[Expression],
        about: Flows | None,
    ) -> Ints:
        """A column for the peak that is billed, with its cost."""
        if len(charge.tiers) == 1:
            return program.add_columns(1, cost=charge.price_per_kw, lower=charge.above_kw)
        ends = np.array([program.span(grid) for grid in imports])
        least_kw, most_kw = charge.peak_kw(ends[:, 0].min(0)), charge.peak_kw(ends[:, 1].max(0))
        if about is None and most_kw < np.inf:
            return _in_tiers(program, charge, most_kw)
        near_kw = self.idle_kw if about is None else np.asarray(about.grid_kw)
        present_kw = charge.peak_kw(np.concatenate([self.earlier_kw, near_kw]))
        price = _best_mean_price(charge, least_kw, present_kw)
        return program.add_columns(1, cost=price, lower=charge.above_kw)

    def _marginal_loss(self) -> float:
        """The kW lost for one more kW at the peak, if losses go with the square of the import."""
        step = int(self.idle_kw.argmax())
        loss_kw, grid_kw = float(self.idle_loss_kw[step]), float(self.idle_kw[step])
        return 2 * loss_kw / grid_kw if grid_kw > 2 * loss_kw > 0 else 0.0

    def _from_midnight(self, grid: Expression) -> Expression:
        before = len(self.earlier_kw), 0
        terms = [(np.pad(c, before, mode="edge"), np.pad(by, before)) for c, by in grid.terms]
        return Expression(terms, np.concatenate([self.earlier_kw, grid.constant]))


def _in_tiers(program: LinearProgram, charge: PeakCharge, most_kw: float) -> Ints:
    """A cheaper tier would be filled first, so binaries keep the order."""
    widths = charge.widths_kw(most_kw)
    used = widths > 0
    widths, billed = widths[used], program.add_columns(1, lower=charge.above_kw)
    filled = program.add_columns(len(widths), cost=charge.prices_per_kw[used], upper=widths)
    each = [(filled[[number]], -1.0) for number in range(len(filled))]
    program.add_rows([(billed, 1.0), *each], upper=charge.above_kw)
    if len(widths) > 1:
        is_full = program.add_columns(len(widths) - 1, upper=1, integer=True)
        program.add_rows([(filled[:-1], 1.0), (is_full, -widths[:-1])], lower=0)
        program.add_rows([(filled[1:], 1.0), (is_full, -widths[1:])], upper=0)
    return billed


def _best_mean_price(charge: PeakCharge, least_kw: float, present_kw: float) -> float:
    """The most that lowering a peak can save for each kW, which a tangent wouldn't see."""
    top_kw = max(present_kw, charge.above_kw) + _NUDGE_KW
    widths = charge.widths_kw(top_kw) - charge.widths_kw(min(least_kw, present_kw))
    widths, prices = widths[::-1], charge.prices_per_kw[::-1]
    return float(np.max((widths * prices).cumsum() / np.maximum(widths.cumsum(), _NUDGE_KW)))


def _add_peak(
    program: LinearProgram, imports: Sequence[Expression], during: NDArray[np.bool_], window: int
) -> Ints:
    """A column that is no lower than the mean import of any of the meter's intervals."""
    peak, starts = program.add_columns(1), np.unique(np.flatnonzero(during) // window) * window
    for grid in imports:
        # Steps of an interval may share a column, which a row must not name twice.
        means = [grid[starts]] if window == 1 else _own_columns(program, grid, starts, window)
        excess = sum(means, Expression([(peak.repeat(len(starts)), -float(len(means)))]))
        program.constrain(excess, upper=0)
    return peak


def _own_columns(
    program: LinearProgram, grid: Expression, starts: Ints, window: int
) -> list[Expression]:
    """For each step of the intervals, variables that equal the import."""
    copies = []
    for offset in range(window):
        copies.append(Expression([(program.add_columns(len(starts), lower=-np.inf), 1.0)]))
        program.constrain(grid[starts + offset] - copies[-1], lower=0, upper=0)
    return copies


@dataclass(frozen=True, eq=False)
class Remainder:
    """What the exact bill adds to the terms that an LP sees: tiers, fixed and minimum charges."""

    meter: BillingMeter
    seen: Sequence[Term]

    def costs(self, flows: Flows) -> Floats:
        grid_kw = np.asarray(flows.grid_kw)
        bill = per_year(self.meter.bills(grid_kw.reshape(self.meter.days, -1)))
        rest = bill - sum(float(term.costs(flows).sum()) for term in self.seen)
        return np.full(len(grid_kw), rest / len(grid_kw))

    def minimise(
        self, program: LinearProgram, flows: Flows, scale: float, about: Flows | None
    ) -> None:
        """It is not convex. It stays the same until the plan reaches another tier or a minimum."""
