"""What a solved plan costs and earns against the same days without it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.model.ageing import life_used, life_years
from cosim.model.arrays import Floats
from cosim.model.economics import (
    BENEFITS,
    Economics,
    capital_recovery_factor,
    net_present_value,
    payback_years,
    replacement_years,
)
from cosim.model.figures import earned_share, shortfall_kwh
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.runs import DayRun
from cosim.model.study import Day, Study, planned_output_kw


@dataclass(frozen=True)
class BatteryCost:
    name: str
    capital_cost: float
    upkeep_per_year: float
    life_years: float
    replacement_years: list[int]


@dataclass(frozen=True)
class Appraisal:
    """A plan's money and emissions. Yearly amounts are at today's prices."""

    currency: str
    capital_cost: float
    npv: float
    annual_cost: float
    """−NPV as a level yearly payment."""
    payback_years: float | None
    benefits_per_year: dict[str, float]
    upkeep_per_year: float
    replacements_present_value: float
    co2_avoided_kg_per_year: float
    loss_avoided_kwh_per_year: float
    cash_flow: list[float]
    """From year 0, the purchase, to the horizon."""
    batteries: list[BatteryCost]


def appraise(
    study: Study, limits: Limits, plan: Plan, without: Sequence[DayRun], runs: Sequence[DayRun]
) -> Appraisal:
    """NPV = Σ (benefits − upkeep − replacements) × ((1 + i) ÷ (1 + d))ⁿ − capital.

    After equations 5 to 9 of Jannesar et al. (2018).
    """
    money = study.economics or Economics()
    daily = [
        _day_gains(study, money, limits, plan, day, before, after)
        for day, before, after in zip(study.days, without, runs, strict=True)
    ]
    mean = {
        name: sum(day.weight * gains[name] for day, gains in zip(study.days, daily, strict=True))
        for name in daily[0]
    }
    times = dict.fromkeys(mean, money.days_per_year) | {"fee": money.fee_periods_per_year}
    benefits = {str(name): mean[name] * times[name] for name in BENEFITS if name in money.benefits}

    batteries = _battery_costs(study, money, plan, runs)
    pv_kw, wind_kw = sum(unit.kw for unit in plan.pv), sum(unit.kw for unit in plan.wind)
    capital = sum(battery.capital_cost for battery in batteries) + money.site_cost * len(batteries)
    capital += pv_kw * money.pv_cost_per_kw + wind_kw * money.wind_cost_per_kw
    upkeep = sum(battery.upkeep_per_year for battery in batteries)
    upkeep += pv_kw * money.pv_upkeep_per_kw_year + wind_kw * money.wind_upkeep_per_kw_year

    replaced = [0.0] * (money.years + 1)
    for battery in batteries:
        for year in battery.replacement_years:
            replaced[year] += battery.capital_cost
    cash_flow = [0.0 - capital] + [sum(benefits.values()) - upkeep - cost for cost in replaced[1:]]
    rates = money.discount_rate, money.inflation_rate
    npv = net_present_value(cash_flow, *rates)
    return Appraisal(
        currency=money.currency,
        capital_cost=capital,
        npv=npv,
        annual_cost=0.0 - npv * capital_recovery_factor(money.years, money.discount_rate),
        payback_years=payback_years(cash_flow),
        benefits_per_year=benefits,
        upkeep_per_year=upkeep,
        replacements_present_value=net_present_value(replaced, *rates),
        co2_avoided_kg_per_year=mean["co2_kg"] * money.days_per_year,
        loss_avoided_kwh_per_year=mean["loss_kwh"] * money.days_per_year,
        cash_flow=cash_flow,
        batteries=batteries,
    )


def _day_gains(
    study: Study,
    money: Economics,
    limits: Limits,
    plan: Plan,
    day: Day,
    before: DayRun,
    after: DayRun,
) -> dict[str, float]:
    hours, zero = study.step_hours, np.zeros(study.steps)
    buy = day.profiles.get("price", zero)
    sell = day.profiles.get("sell_price", buy)
    co2, fee = day.profiles.get("co2", zero), day.profiles.get("fee", zero)

    net_kw = after.batteries.kw.sum(axis=0)
    charge_kw, discharge_kw = np.maximum(-net_kw, 0), np.maximum(net_kw, 0)
    generated_kw = planned_output_kw(plan, day.profiles, study.steps)
    # Surplus that is stored was never bought; power that is exported replaces no import.
    absorbed_kw = np.clip(
        _reverse_kw(before, limits) - _reverse_kw(after, limits), -discharge_kw, charge_kw
    )
    import_avoided_kw = net_kw + generated_kw + absorbed_kw
    bought_kw = charge_kw - np.maximum(absorbed_kw, 0) * money.free_surplus
    ceiling_kw = limits.ceiling_kw(study.feeder.head_kva, before.grid_kvar)
    relief_kw = np.clip(before.grid_kw - ceiling_kw, 0, discharge_kw)

    # Energy left over from the morning is bought back at the day's dearest rate.
    owed_kwh = 0.0 if study.carry_soc else shortfall_kwh(plan.batteries, after, to_refill=True)
    earned = 1.0 if study.carry_soc else earned_share(plan.batteries, after, hours)

    def value(kw: Floats, rate: Floats) -> float:
        return float(kw @ rate) * hours - owed_kwh * max(float(rate.max()), 0.0)

    def own(gain: float) -> float:
        return min(gain, gain * earned)

    saved_kw = before.loss_kw - after.loss_kw
    co2_kg = value(import_avoided_kw, co2)
    return {
        "energy": value(discharge_kw + generated_kw, sell) - float(bought_kw @ buy) * hours,
        "loss": own(float(saved_kw @ buy) * hours),
        "emissions": co2_kg * money.co2_price_per_kg,
        "fee": value(import_avoided_kw, fee),
        "congestion": own(float(relief_kw.sum()) * hours * money.congestion_price_per_kwh),
        "co2_kg": co2_kg,
        "loss_kwh": own(float(saved_kw.sum()) * hours),
    }


def _reverse_kw(run: DayRun, limits: Limits) -> Floats:
    if limits.reverse_flow == "forbidden-per-phase":
        return np.asarray(np.maximum(-run.phase_kw, 0).sum(axis=0))
    return np.maximum(-run.grid_kw, 0)


def _battery_costs(
    study: Study, money: Economics, plan: Plan, runs: Sequence[DayRun]
) -> list[BatteryCost]:
    costs = []
    for index, battery in enumerate(plan.batteries):
        kind = study.technologies[battery.technology]
        used = sum(
            day.weight
            * life_used([run.batteries.soc_start[index], *run.batteries.soc[index]], kind)
            for day, run in zip(study.days, runs, strict=True)
        )
        kwh = battery.kwh
        if money.apparent_energy:  # Jannesar et al. (2020), equation 10
            most_kvar = max(float(np.abs(run.batteries.kvar[index]).sum()) for run in runs)
            kwh = math.hypot(kwh, most_kvar * study.step_hours)
        capital = kind.cost_per_kw * battery.rated_kva + kind.cost_per_kwh * kwh
        upkeep = kind.upkeep_per_kw_year * battery.rated_kva + kind.upkeep_fraction * capital
        life = life_years(used, kind, money.days_per_year)
        costs.append(
            BatteryCost(battery.name, capital, upkeep, life, replacement_years(life, money.years))
        )
    return costs
