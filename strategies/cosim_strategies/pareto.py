"""PV, wind and batteries for money, emissions and loss together (Jannesar et al. 2020)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

import cosim
from cosim_strategies import common
from cosim_strategies.common import Floats, Size, pick, three_digits

_HOURS = 24
_GENERATOR_GENES = 2
"""Bus and kW."""
_BATTERY_GENES = 3 + _HOURS
"""Bus, kW, kWh, and the kvar of each hour."""
_UNBUILT_BELOW = 0.05

_OBJECTIVES = ("npv", "co2_avoided_kg_per_year", "loss_avoided_kwh_per_year")
_WORKING_DAYS, _MONTHS = 250, 12


class GeneratorSite(cosim.Options):
    """PV or wind in a reference design."""

    bus: str = Field(description="Where it connects.")
    kw: Size = Field(description="Its power.")


class BatterySite(GeneratorSite):
    """A battery in a reference design."""

    kwh: Size = Field(description="Its capacity.")
    kvar: tuple[float, ...] = Field((0.0,), min_length=1, description="One evenly spaced day.")


class Design(cosim.Options):
    """A design to set beside the front."""

    pv: tuple[GeneratorSite, ...] = Field((), description="PV plants, each with `bus` and `kw`.")
    wind: tuple[GeneratorSite, ...] = Field(
        (), description="Wind turbines, each with `bus` and `kw`."
    )
    batteries: tuple[BatterySite, ...] = Field(
        (), description="Batteries, each with `bus`, `kw`, `kwh` and `kvar`."
    )


class SpaceOptions(cosim.Options):
    technology: str = Field("vanadium", description="The technology of every battery.")
    pv_units: int = Field(3, ge=0, le=100, description="The most PV plants.")
    wind_units: int = Field(3, ge=0, le=100, description="The most wind turbines.")
    battery_units: int = Field(3, ge=0, le=100, description="The most batteries.")
    most_generator_kw: Size | None = Field(
        None, description="The largest PV plant or turbine; by default 30 % of the feeder's peak."
    )
    most_battery_kw: Size | None = Field(
        None, description="The largest power of each battery; by default 15 % of the feeder's peak."
    )
    most_kvar: float | None = Field(
        None,
        ge=0,
        description="The most reactive power that each battery gives or absorbs; by default"
        " 25 % of the feeder's peak.",
    )
    hours: tuple[Size, Size] = Field((1.0, 8.0), description="The range of kWh ÷ kW.")


class Space:
    """Designs as genes between 0 and 1.

    A unit whose size gene is near zero is not built, so their number is searched too.
    """

    def __init__(self, study: cosim.Study, options: SpaceOptions, without: cosim.Solution) -> None:
        self._study, self._options, peak_kw = study, options, common.peak_kw(without)
        self._buses = common.in_feeder_order(study, study.candidates)
        self._generator_kw = options.most_generator_kw or 0.3 * peak_kw
        self._battery_kw = options.most_battery_kw or 0.15 * peak_kw
        self._kvar = 0.25 * peak_kw if options.most_kvar is None else options.most_kvar
        self._split = _GENERATOR_GENES * (options.pv_units + options.wind_units)
        self.genes = self._split + _BATTERY_GENES * options.battery_units
        net_kw = cosim.resample(without.days[0].grid_kw, _HOURS)
        self._net_load = net_kw / (np.abs(net_kw).max() or 1)

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Random designs. Their kvar follows the load: 24 unrelated values would only be noise."""
        genes = random.random((count, self.genes))
        for first in range(self._split + 3, self.genes, _BATTERY_GENES):
            level, power = random.uniform(-0.2, 1, (count, 1)), random.uniform(0, 4, (count, 1))
            shape = np.sign(self._net_load) * np.abs(self._net_load) ** power
            genes[:, first : first + _HOURS] = 0.5 + 0.5 * level * shape
        return genes

    def decode(self, genes: Floats) -> cosim.Plan:
        options = self._options
        rows = genes[: self._split].reshape(-1, _GENERATOR_GENES).tolist()
        pv, wind = (
            [
                (pick(self._buses, place), three_digits(size * self._generator_kw))
                for place, size in part
                if size >= _UNBUILT_BELOW
            ]
            for part in (rows[: options.pv_units], rows[options.pv_units :])
        )
        batteries = []
        for row in genes[self._split :].reshape(-1, _BATTERY_GENES):
            if row[1] >= _UNBUILT_BELOW:
                kw = three_digits(row[1] * self._battery_kw)
                hours = round(float(np.interp(row[2], (0, 1), options.hours)), 1)
                kvar = (np.round(2 * row[3:] - 1, 3) * three_digits(self._kvar)).round(3) + 0.0
                batteries.append((pick(self._buses, row[0]), kw, kw * hours, kvar.tolist()))
        return self._plan(pv, wind, batteries)

    def written(self, design: Design) -> cosim.Plan:
        pv, wind = ([(s.bus, s.kw) for s in sites] for sites in (design.pv, design.wind))
        return self._plan(pv, wind, [(b.bus, b.kw, b.kwh, b.kvar) for b in design.batteries])

    def _plan(
        self,
        pv: Sequence[tuple[str, float]],
        wind: Sequence[tuple[str, float]],
        batteries: Sequence[tuple[str, float, float, Sequence[float]]],
    ) -> cosim.Plan:
        study, money = self._study, common.economics_of(self._study)
        named = dict(zip(common.new_names(study, len(batteries)), batteries, strict=True))
        units = tuple(
            # The converter carries the largest active and reactive power together: equation 10.
            study.battery(
                name, bus, kw, round(kwh, 6), self._options.technology,
                kva=math.hypot(kw, max(map(abs, kvar))),
            )
            for name, (bus, kw, kwh, kvar) in named.items()
        )  # fmt: skip
        dispatch = {
            "alpha": 0.0,
            "co2_price_per_kg": 0.0,
            "fee_days": money.days_per_year / max(money.fee_periods_per_year, 1e-9),
            "kvar": {name: list(unit[3]) for name, unit in named.items()},
        }
        generators = self._generators("new-pv", pv), self._generators("new-wind", wind)
        return cosim.Plan(units, *generators, cosim.Dispatch("weighted-price", dispatch))

    def _generators(
        self, stem: str, units: Sequence[tuple[str, float]]
    ) -> tuple[cosim.Generator, ...]:
        names = common.new_names(self._study, len(units), stem)
        return tuple(cosim.Generator(n, *unit) for n, unit in zip(names, units, strict=True))


class Pareto(cosim.Planner):
    """A front of PV, wind and battery designs: NPV, CO2 and loss (Jannesar et al. 2020)."""

    class Options(SpaceOptions):
        population: int = Field(
            200,
            ge=4,
            le=common.MAX_POPULATION,
            description="The number of designs in each generation.",
        )
        generations: int = Field(
            30, ge=1, le=common.MAX_GENERATIONS, description="The number of generations."
        )
        choose: Literal["A", "B", "compromise"] = Field(
            "A",
            description='Which member becomes the plan: "A" has the best NPV, "B" avoids the most'
            ' loss, and "compromise" is nearest to the ideal.',
        )
        references: dict[str, Design] = Field(
            {}, description="By name, designs to evaluate beside the front."
        )

    needs = ("pv", "wind", "price", "co2", "fee")
    options: Options

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        return {
            "limits": {"reverse_flow": "forbidden"},
            "economics": {
                "years": 20,
                "replacement": "whole",
                "discount_rate": 0.09,
                "inflation_rate": 0.015,
                "days_per_year": _WORKING_DAYS,
                "fee_periods_per_year": _WORKING_DAYS if _has_own_fee(study) else _MONTHS,
                "benefits": ["energy", "fee"],
                "apparent_energy": True,
                "pv_cost_per_kw": 2493,
                "pv_upkeep_per_kw_year": 19,
                "wind_cost_per_kw": 3751,
                "wind_upkeep_per_kw_year": 31,
            },
        }

    def check(self, study: cosim.Study) -> None:
        options = self.options
        common.check_technologies(study, [options.technology])
        if not (options.pv_units or options.wind_units or options.battery_units):
            raise common.refuse("battery_units", "no unit of any kind is allowed", "Allow one.")
        common.check_buses(
            study,
            {
                f"references.{name}.{kind}[{index}].bus": site.bus
                for name, design in options.references.items()
                for kind in Design.model_fields
                for index, site in enumerate(getattr(design, kind))
            },
        )

    def size(self, study: cosim.Study) -> int:
        return self.options.population * self.options.generations

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        options = self.options
        space = Space(study, options, evaluator.case("renewables"))
        first = space.draw(options.population, np.random.default_rng(study.seed))
        *_, last = cosim.evolve(
            evaluator,
            cosim.Objective(_score, maximise=_OBJECTIVES),
            NSGA2(pop_size=options.population, sampling=first),
            space.decode,
            np.zeros(space.genes),
            np.ones(space.genes),
            options.generations,
        )
        front = non_dominated(evaluator.confirm([member.plan for member in non_dominated(last)]))
        plans = [space.written(design) for design in options.references.values()]
        references = [
            {"name": name, **_row(found), "dominated_by": _count_better(front, found)}
            for name, found in zip(options.references, evaluator.confirm(plans), strict=True)
        ]
        if not front:
            note = "No design meets the limits, so there is no front."
            return cosim.Outcome(evaluator.best().plan, {"references": references}, notes=[note])

        marked = _marked(front)
        names = [f"member-{number:03d}" for number in range(1, len(front) + 1)]
        rows = [
            {"member": name, "role": " and ".join(k for k in marked if marked[k] is c), **_row(c)}
            for name, c in zip(names, front, strict=True)
        ]
        view = [{"kind": row["role"] or "front", **_objectives(row)} for row in rows]
        view += [{"kind": row["name"], **_objectives(row)} for row in references]
        chosen = marked[options.choose]
        note = (
            f"The front has {len(front)} members, each in designs/. The plan is"
            f' "{options.choose}", {names[front.index(chosen)]}.'
        )
        money = common.economics_of(study)
        fee_note = (
            f"The fee is charged {money.fee_periods_per_year:g} times a year."
            " Set economics.fee_periods_per_year if yours is for another period."
        )
        return cosim.Outcome(
            chosen.plan,
            {"pareto": rows, "references": references, "objectives": view},
            _charts(money.currency),
            {name: member.plan for name, member in zip(names, front, strict=True)},
            [note, fee_note] if _has_own_fee(study) else [note],
        )


def _has_own_fee(study: cosim.Study) -> bool:
    """The paper charges its fee on each working day. The bundled one, unscaled, is for a month."""

    def is_bundled(fee: Any) -> bool:
        if isinstance(fee, Mapping):
            return fee.get("builtin") == "fee" and fee.get("scale", 1) == 1
        return isinstance(fee, str) and fee == "builtin:fee"

    days = study.scenario.get("days") or ()
    tables = [study.scenario.get("profiles", {}), *(day.get("profiles", {}) for day in days)]
    return any("fee" in table and not is_bundled(table["fee"]) for table in tables)


def _score(solution: cosim.Solution) -> dict[str, float]:
    return {name: getattr(solution.economics, name) for name in (*_OBJECTIVES, "capital_cost")}


def non_dominated(candidates: Sequence[cosim.Candidate]) -> list[cosim.Candidate]:
    """The feasible ones that no other beats on every objective, from the best NPV down."""
    feasible = list({c.costs: c for c in candidates if c.feasible}.values())
    if not feasible:
        return []
    costs = np.array([candidate.costs for candidate in feasible])
    kept = NonDominatedSorting().do(costs, only_non_dominated_front=True)
    return sorted((feasible[index] for index in kept), key=lambda c: c.costs)


def _marked(front: Sequence[cosim.Candidate]) -> dict[str, cosim.Candidate]:
    costs = np.array([member.costs for member in front])
    from_ideal = (costs - costs.min(axis=0)) / np.maximum(np.ptp(costs, axis=0), 1e-12)
    return {
        "A": front[int(costs[:, 0].argmin())],
        "B": front[int(costs[:, 2].argmin())],
        "compromise": front[int(np.linalg.norm(from_ideal, axis=1).argmin())],
    }


def _count_better(front: Sequence[cosim.Candidate], other: cosim.Candidate) -> int:
    return sum(
        m.costs != other.costs and bool(np.less_equal(m.costs, other.costs).all()) for m in front
    )


def _row(candidate: cosim.Candidate) -> dict[str, Any]:
    return {
        **candidate.figures,
        "feasible": candidate.feasible,
        "design": candidate.plan.describe(),
    }


def _objectives(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: row.get(name) for name in _OBJECTIVES}


def _charts(currency: str) -> list[cosim.Chart]:
    npv, co2, loss = _OBJECTIVES
    return [
        cosim.Chart(
            f"Pareto front: NPV against {what} avoided", "objectives", figure, npv,
            f"{what[0].upper()}{what[1:]} avoided ({unit} a year)", f"NPV ({currency})", "scatter",
            "kind",
        )
        for figure, what, unit in ((loss, "loss", "kWh"), (co2, "CO2", "kg"))
    ]  # fmt: skip
