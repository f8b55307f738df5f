"""The two stages of sizing."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies import common
from cosim_strategies.common import Floats, Size
from cosim_strategies.season_rule import dispatchers

_POWER_MARGIN = 1.05


class SizingOptions(dispatchers.DutyOptions):
    bus: str | None = Field(
        None, description="The battery's bus; by default the first candidate from the source."
    )
    technologies: tuple[str, ...] = Field(
        ("li-ion", "lead-acid"), min_length=1, description="The technologies to compare."
    )
    hours: Size = Field(2.0, description="kWh ÷ kW, unless the worst overload needs more power.")
    sizes: int = Field(
        25, ge=1, le=1000, description="How many sizes to try, starting from the least."
    )
    most_factor: float = Field(2.0, ge=1, le=100, description="The largest size ÷ the least.")
    wear_costs_per_kwh: tuple[Annotated[float, Field(ge=0)], ...] | None = Field(
        None,
        min_length=1,
        description="The costs of wear to try; by default 0.02, and the technology's cost ÷"
        " its lifetime throughput.",
    )
    penalty_per_kwh: float = Field(
        0.3, ge=0, description="The penalty on power above `threshold_share`."
    )


def ceiling_kw(evaluator: cosim.Evaluator, run: cosim.DayRun) -> Floats:
    return evaluator.limits.most_import_kw(evaluator.study.feeder, run)


def deficits_kwh(evaluator: cosim.Evaluator) -> list[float]:
    """Each day's energy above the threshold: equations 8 and 10."""
    return [
        float(np.maximum(run.grid_kw - ceiling_kw(evaluator, run), 0).mean()) * 24
        for run in evaluator.case("renewables").days
    ]


def worn_depth(kind: cosim.Technology) -> float:
    """The share of the capacity bought that can still be used at the end of its life."""
    return (kind.soc_max - kind.soc_min) * kind.end_of_life_capacity


def wear_costs(options: SizingOptions, kind: cosim.Technology) -> tuple[float, ...]:
    depth = kind.soc_max - kind.soc_min
    throughput = cosim.cycle_life(depth, kind) * depth * kind.discharge_efficiency
    own = common.three_digits(kind.cost_per_kwh / throughput)
    return options.wear_costs_per_kwh or (dispatchers.VIRTUAL_WEAR_COST, own)


def designs(evaluator: cosim.Evaluator, options: SizingOptions) -> Iterator[cosim.Plan]:
    """Nothing, and each technology from its least size up."""
    study, without = evaluator.study, evaluator.case("renewables")
    needs_kw = [
        dispatchers.needed_kw(run.grid_kw, ceiling_kw(evaluator, run), options.margin)
        for run in without.days
    ]
    bus = options.bus or common.in_feeder_order(study, study.candidates)[0]
    # With no overload, the sizes start at an hour of a tenth of the peak.
    deficit_kwh = max(deficits_kwh(evaluator)) or 0.1 * common.peak_kw(without)
    least_kw = _POWER_MARGIN * max(float(need_kw.max()) for need_kw in needs_kw)
    name, money = common.new_names(study, 1)[0], common.economics_of(study)
    settings = options.model_dump(include={"threshold_share", "margin", "penalty_per_kwh"})
    settings["congestion_price_per_kwh"] = money.congestion_price_per_kwh
    yield cosim.Plan()
    for technology in options.technologies:
        kind = study.technologies[technology]
        efficiencies = kind.charge_efficiency, kind.discharge_efficiency
        least_kwh = dispatchers.least_capacity_kwh(deficit_kwh, worn_depth(kind), efficiencies[1])
        for factor in np.geomspace(1, options.most_factor, options.sizes):
            kwh = _round_up(least_kwh * factor)
            kw = _round_up(max(kwh / options.hours, least_kw))
            # The paper starts empty. An overload soon after midnight needs more than that.
            start_kwh = max(
                dispatchers.reserve_kwh(np.maximum(need_kw, -kw), *efficiencies, 0.0)[0]
                for need_kw in needs_kw
            )
            worn_kwh = kwh * kind.end_of_life_capacity
            soc = min(kind.soc_min + math.ceil(1000 * start_kwh / worn_kwh) / 1000, kind.soc_max)
            battery = study.battery(name, bus, kw, kwh, technology, soc_initial=soc)
            for wear in wear_costs(options, kind):
                dispatch = cosim.Dispatch("season-optimum", settings | {"wear_cost_per_kwh": wear})
                yield cosim.Plan((battery,), dispatch=dispatch)


def search(evaluator: cosim.Evaluator, options: SizingOptions) -> list[cosim.Candidate]:
    """Stage 2: the annual cost of every design, by equations 13 to 17."""
    evaluator.aim(cosim.Objective(_score, minimise=["annual_cost"]))
    return evaluator.evaluate(list(designs(evaluator, options)))


def _score(solution: cosim.Solution) -> dict[str, float]:
    money = solution.economics
    return {
        "annual_cost": money.annual_cost,
        "capital_cost": money.capital_cost,
        "replacements": sum(len(battery.replacement_years) for battery in money.batteries),
    }


def _round_up(size: float) -> float:
    return common.round_up(size, digits=3, forgiven=1e-9)
