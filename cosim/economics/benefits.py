"""What a solved plan earns in a year against the same days without it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosim.economics.rules import on_import
from cosim.economics.terms import Flows
from cosim.economics.value import Value
from cosim.model.limits import Limits
from cosim.model.midnight import unreturned_kw
from cosim.model.plan import Plan
from cosim.model.runs import DayRun, Row
from cosim.model.study import Study, multiplier

# Loads that follow the voltage always part the two a little.
_WORTH_A_WORD = 0.01


class YearlyGains(NamedTuple):
    benefits: dict[str, float]
    """The money of each benefit that counts, at today's prices."""
    co2_kg: float
    loss_kwh: float


def yearly_gains(
    study: Study, limits: Limits, plan: Plan, without: Sequence[DayRun], runs: Sequence[DayRun]
) -> YearlyGains:
    """Evaluate the statement of value on the part of the plan's flows that can repeat."""
    value = Value.of(study, limits, without)
    basis, flows = value.basis, repeatable_flows(value, plan, runs)
    co2_terms = on_import(basis, basis.profiles["co2"] * basis.hours_per_year)
    return YearlyGains(
        benefits=value.benefits(flows),
        co2_kg=value.saving(co2_terms, value.flows(), flows),
        loss_kwh=float((basis.loss_kw - np.asarray(flows.loss_kw)) @ basis.hours_per_year),
    )


def curtailment_cost(value: Value, plan: Plan, runs: Sequence[DayRun]) -> float:
    """What the energy that is curtailed on solved days would have earned in a year."""
    flows = repeatable_flows(value, plan, runs)
    lost_kw = np.concatenate([run.curtailed_kw for run in runs])
    restored = replace(
        flows, grid_kw=flows.grid_kw - lost_kw, curtailed_kw=flows.curtailed_kw - lost_kw
    )
    return value.cost(flows) - value.cost(restored)


def repeatable_flows(value: Value, plan: Plan, runs: Sequence[DayRun]) -> Flows:
    """The flows of solved days, less the energy that the batteries don't return by midnight."""
    basis, study = value.basis, value.basis.study
    units, shares = plan.generators, study.feeder.phase_shares
    output_kw = np.array(
        [
            unit.kw
            * np.concatenate([multiplier(unit, d.profiles, study.steps) for d in basis.days])
            for unit in units
        ]
    ).reshape(len(units), len(basis.grid_kw))
    battery_kw = np.hstack([run.batteries.kw for run in runs])
    grid_kw = np.concatenate([run.grid_kw for run in runs])
    if basis.money.voltage_savings is False:
        grid_kw -= np.concatenate([run.table[Row.LOAD_KW] for run in runs]) - basis.load_kw
    loss_kw = np.concatenate([run.loss_kw for run in runs])
    curtailed_kw = np.concatenate([run.curtailed_kw for run in runs]) - basis.curtailed_kw

    if plan.batteries and (spare_kw := unreturned_kw(study, plan.batteries, runs)).any():
        # What that power did to the losses and the loads goes with it, in proportion.
        all_kw = np.abs(battery_kw).sum(axis=0) + output_kw.sum(axis=0)
        gone_kw = np.abs(spare_kw).sum(axis=0)
        # A step at rest may still differ, by a tap that the other steps moved.
        share = np.full(len(all_kw), gone_kw.sum() / all_kw.sum())
        at_work = (all_kw > 0) | np.hstack([run.batteries.kvar for run in runs]).any(axis=0)
        share[at_work] = (gone_kw / np.where(all_kw > 0, all_kw, 1))[at_work]
        side_kw = grid_kw - basis.grid_kw + battery_kw.sum(axis=0) + output_kw.sum(axis=0)
        grid_kw = grid_kw + spare_kw.sum(axis=0) - share * side_kw
        curtailed_kw = (1 - share) * curtailed_kw
        loss_kw = basis.loss_kw + (1 - share) * (loss_kw - basis.loss_kw)
        battery_kw = battery_kw - spare_kw

    battery_shares = np.array([shares(b.bus) for b in plan.batteries]) if value.by_phase else None
    flows = value.flows(list(battery_kw), battery_shares, grid_kw=grid_kw, loss_kw=loss_kw)
    flows = replace(flows, generation_kw=output_kw.sum(axis=0), curtailed_kw=curtailed_kw)
    if not (value.by_phase and units):
        return flows
    phase_kw = np.array([shares(unit.bus) for unit in units]).T @ output_kw
    return replace(flows, generation_phase_kw=list(phase_kw))


def metering_warnings(
    study: Study, limits: Limits, plan: Plan, without: Sequence[DayRun], runs: Sequence[DayRun]
) -> list[str]:
    money = study.economics
    if not money or money.metering == "feeder" or "metering" in money.model_fields_set:
        return []

    def earned(metering: str) -> float:
        chosen = replace(study, economics=money.model_copy(update={"metering": metering}))
        benefits = yearly_gains(chosen, limits, plan, without, runs).benefits
        return benefits.get("energy", 0.0) + benefits.get("loss", 0.0)

    separate, feeder = earned("separate"), earned("feeder")
    if abs(separate - feeder) <= _WORTH_A_WORD * max(abs(separate), abs(feeder)) + 0.5:
        return []
    return [
        f"economics.metering is not set, so the plan has meters of its own, and energy and loss"
        f" earn {separate:,.0f} {money.currency} a year. With one bill at the grid connection they"
        f' would earn {feeder:,.0f}. Set metering = "feeder" or "separate" under [economics].'
    ]
