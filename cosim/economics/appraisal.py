"""What a solved plan costs and earns against the same days without it, and how sure that is."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.economics.ageing import health_by_year
from cosim.economics.benefits import yearly_gains
from cosim.economics.cash_flow import capital_recovery_factor, net_present_value, payback_years
from cosim.economics.costs import BatteryCost, Duty, battery_costs, duties, measure_costs
from cosim.model.arrays import Floats
from cosim.model.economics import Economics
from cosim.model.limits import Limits
from cosim.model.plan import GENERATOR_KINDS, Battery, Plan
from cosim.model.runs import DayRun
from cosim.model.study import Study

_FACTORS = (0.6, 0.8, 1.0, 1.2, 1.4)
_DISCOUNT_STEPS = (-0.04, -0.02, 0.0, 0.02, 0.04)


@dataclass(frozen=True)
class Appraisal:
    """A plan's money and emissions. Yearly amounts are at today's prices."""

    currency: str
    """The label of every amount."""
    capital_cost: float
    """The sum of all first purchases, whatever their years."""
    npv: float
    """The net present value of `cash_flow`. [currency]"""
    annual_cost: float
    """The level yearly payment whose present value is −NPV. [currency/year]"""
    payback_years: float | None
    """When the undiscounted cash flow has paid back, or None if it never does. [years]"""
    benefits_per_year: dict[str, float]
    """What the plan earns, by the name of each benefit. [currency/year]"""
    upkeep_per_year: float
    """The upkeep in the last year. [currency/year]"""
    replacements_present_value: float
    """The present cost of buying worn parts again. [currency]"""
    co2_avoided_kg_per_year: float
    """The CO2 that the plan avoids. [kg/year]"""
    loss_avoided_kwh_per_year: float
    """The network loss that the plan avoids. [kWh/year]"""
    cash_flow: list[float]
    """The net amount of each year, from year 0 to the horizon. [currency]"""
    batteries: list[BatteryCost]
    """The cost and the life of each battery, as in `summary.json`."""
    residual_present_value: float
    """The credit for the life that batteries and measures have left at the horizon."""
    benefits_by_year: list[float]
    """The sum of the benefits in each year, from year 0.

    It differs from the sum of `benefits_per_year` if capacity fades or the feeder grows. [currency]
    """
    battery_costs_by_year: list[float]
    """From year 0, the part of the cash flow that is in proportion to the batteries' price."""


def appraise(
    study: Study,
    limits: Limits,
    plan: Plan,
    without: Sequence[DayRun],
    runs: Sequence[DayRun],
    other_ages: Sequence[tuple[Plan, Sequence[DayRun]]] = (),
    idle: Sequence[DayRun] = (),
    earned_earlier: Mapping[int, float] | None = None,
    earned_worn_and_new: Sequence[Mapping[int, float]] = (),
    retired: Sequence[Duty] = (),
) -> Appraisal:
    """NPV = Σ (benefits − upkeep − replacements + residual) × ((1 + i) ÷ (1 + d))ⁿ − capital.

    After equations 5 to 9 of Jannesar et al. (2018). `other_ages` holds the same plan with its
    batteries in other states of health, and its solved days. `idle` holds the days with the plan's
    measures alone. Under growth, `earned_earlier` holds the benefits of the other milestone years,
    and `earned_worn_and_new` those of every milestone at both ends of the batteries' life.
    `retired` holds the batteries that `plan` and `runs` lack, because they are gone by then.
    """
    money = study.economics or Economics()
    gains = yearly_gains(study, limits, plan, without, runs)
    benefits = gains.benefits

    served = [*duties(plan, runs), *retired]
    whole = replace(plan, batteries=tuple(duty.battery for duty in served))
    costs = battery_costs(study, money, served)
    batteries = costs.each
    sizes_kw = {kind: sum(unit.kw for unit in getattr(plan, kind)) for kind in GENERATOR_KINDS}
    works = measure_costs(plan.measures, study.costs, money)
    bought = costs.bought_by_year + works.bought
    bought[0] += sum(kw * getattr(money, f"{k}_cost_per_kw") for k, kw in sizes_kw.items())
    upkeep = costs.upkeep_by_year.copy()
    upkeep[1:] += sum(kw * getattr(money, f"{k}_upkeep_per_kw_year") for k, kw in sizes_kw.items())

    if earned_worn_and_new:
        worn, new = (_benefits_as_grown(whole, one) for one in earned_worn_and_new)
        earned = worn + (new - worn) * _newness(study, money.years, whole, batteries)
    elif earned_earlier:
        earned = _benefits_as_grown(whole, {**earned_earlier, money.years: sum(benefits.values())})
    else:
        ages = [*([(Plan(), idle)] if idle else []), *other_ages]
        earned_at_kwh = {
            _capacity_kwh(aged): sum(
                yearly_gains(study, limits, aged, without, days).benefits.values()
            )
            for aged, days in ages
        } | {_capacity_kwh(plan): sum(benefits.values())}
        earned = _benefits_by_year(study, money.years, plan, batteries, earned_at_kwh)
    residual = np.append(np.zeros(money.years), costs.residual_value) + works.left
    replaced = costs.replaced_by_year + works.replaced
    cash_flow = (earned - upkeep - replaced + residual - bought).tolist()
    rates = money.discount_rate, money.inflation_rate
    npv = net_present_value(cash_flow, *rates)
    return Appraisal(
        currency=money.currency,
        capital_cost=float(bought.sum()),
        npv=npv,
        annual_cost=0.0 - npv * capital_recovery_factor(money.years, money.discount_rate),
        payback_years=payback_years(cash_flow),
        benefits_per_year=benefits,
        upkeep_per_year=float(upkeep[-1]),
        replacements_present_value=net_present_value(replaced.tolist(), *rates),
        co2_avoided_kg_per_year=gains.co2_kg,
        loss_avoided_kwh_per_year=gains.loss_kwh,
        cash_flow=cash_flow,
        batteries=batteries,
        residual_present_value=net_present_value(residual.tolist(), *rates),
        benefits_by_year=earned.tolist(),
        battery_costs_by_year=costs.priced_by_year.tolist(),
    )


def _capacity_kwh(plan: Plan) -> float:
    return sum(battery.kwh * battery.health for battery in plan.batteries)


def _benefits_as_grown(plan: Plan, earned_in: Mapping[int, float]) -> Floats:
    """Each year's benefits, interpolated between the milestones, of which the horizon is the last.

    What is paid for at the end of a year earns from the next, as the purchases of year 0 do. What
    is retired at the end of a year still earns in it.
    """
    years, amounts = zip(*sorted(earned_in.items()), strict=True)
    earned = np.interp(np.arange(years[-1] + 1), years, amounts)
    for year in plan.years_of_change:
        earned[year] = earned_in.get(year - 1, 0.0)
    earned[0] = 0.0
    return np.asarray(earned)


def _newness(study: Study, years: int, plan: Plan, costs: Sequence[BatteryCost]) -> Floats:
    """From year 0, the batteries' mean capacity on a scale from worn out (0) to new (1)."""
    left_kwh, fading_kwh = np.zeros((2, years + 1))
    for battery, cost in zip(plan.batteries, costs, strict=True):
        kind, last = study.technologies[battery.technology], battery.retired or years
        health = health_by_year(
            kind, cost.life_years, last - battery.year, len(cost.replacement_years)
        )
        earning = slice(battery.year + 1, last + 1)
        left_kwh[earning] += battery.kwh * (health - kind.end_of_life_capacity)
        fading_kwh[earning] += battery.kwh * (1 - kind.end_of_life_capacity)
    return left_kwh / np.where(fading_kwh > 0, fading_kwh, 1)


def _benefits_by_year(
    study: Study,
    years: int,
    plan: Plan,
    costs: Sequence[BatteryCost],
    earned_at_kwh: Mapping[float, float],
) -> Floats:
    """Each year's benefits, interpolated by its mean capacity between those that were solved.

    More capacity than was solved is not assumed to earn more. Less earns less, in proportion.
    """
    capacity_kwh = np.zeros(years)
    for battery, cost in zip(plan.batteries, costs, strict=True):
        kind = study.technologies[battery.technology]
        capacity_kwh += battery.kwh * health_by_year(kind, cost.life_years, years)
    solved_kwh, earned = zip(*sorted(({0.0: 0.0} | dict(earned_at_kwh)).items()), strict=True)
    return np.append(0.0, np.interp(capacity_kwh, solved_kwh, earned))


@dataclass(frozen=True)
class BreakEven:
    """The battery price at which NPV is zero. None if even free batteries don't pay."""

    battery_cost_factor: float | None
    """Multiplies both `cost_per_kw` and `cost_per_kwh`."""
    price_per_kwh: float | None
    """The batteries' whole capital cost ÷ their capacity, converters included."""
    assumed_price_per_kwh: float


@dataclass(frozen=True)
class Variation:
    varied: str
    value: float
    """A factor on `battery_cost` or `prices`, or the `discount_rate` itself."""
    npv: float


def break_even(
    appraisal: Appraisal, money: Economics, batteries: Sequence[Battery]
) -> BreakEven | None:
    """NPV is linear in the battery price, so its root is exact. None if no battery has a price."""
    cost = _present(appraisal.battery_costs_by_year, money)
    if not cost > 0:
        return None
    capital = sum(battery.capital_cost for battery in appraisal.batteries)
    assumed = capital / sum(battery.kwh for battery in batteries)
    factor = 1 + appraisal.npv / cost
    if factor < 0:
        return BreakEven(None, None, assumed)
    return BreakEven(factor, factor * assumed, assumed)


def sensitivity(appraisal: Appraisal, money: Economics) -> list[Variation]:
    """NPV with one input changed at a time. `prices` scales every benefit."""
    moved = {
        "battery_cost": -_present(appraisal.battery_costs_by_year, money),
        "prices": _present(appraisal.benefits_by_year, money),
    }
    rows = [
        Variation(name, factor, appraisal.npv + (factor - 1) * amount)
        for name, amount in moved.items()
        if appraisal.batteries or name != "battery_cost"
        for factor in _FACTORS
    ]
    rates = {max(round(money.discount_rate + step, 12), 0.0) for step in _DISCOUNT_STEPS}
    for rate in sorted(rates):
        npv = net_present_value(appraisal.cash_flow, rate, money.inflation_rate)
        rows.append(Variation("discount_rate", rate, npv))
    return rows


def _present(amounts: Sequence[float], money: Economics) -> float:
    return net_present_value(amounts, money.discount_rate, money.inflation_rate)
