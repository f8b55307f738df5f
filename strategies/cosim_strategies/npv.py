"""The `npv` planner: a genetic algorithm over designs, and an LP for each battery's day."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from pydantic import Field
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.operators.mutation.pm import PM

import cosim
from cosim_strategies import common
from cosim_strategies.common import Floats, Size, Sizes, pick, three_digits
from cosim_strategies.weighted_price import Alpha

_GENES = 6
"""Of one battery: whether it is built, bus, phase, kW, kWh and α."""
_LEAST_SHARE = 0.02
_COMPARED = (
    *("loss_kwh", "reverse_a_kwh", "reverse_b_kwh", "reverse_c_kwh", "v_min_pu", "v_max_pu"),
)


class Npv(cosim.Planner):
    """A few one-phase batteries for the highest net present value (Jannesar et al. 2018)."""

    class Options(cosim.Options):
        population: int = Field(
            200,
            ge=2,
            le=common.MAX_POPULATION,
            description="The number of designs in each generation.",
        )
        generations: int = Field(
            30, ge=1, le=common.MAX_GENERATIONS, description="The number of generations."
        )
        technology: str = Field("vanadium", description="The technology of every battery.")
        units: int = Field(3, ge=1, le=100, description="The most batteries.")
        phases: Literal["one", "all"] = Field(
            "one", description="How a battery connects, where a candidate names no phase."
        )
        most_kw: Size | None = Field(
            None,
            description="The largest power of each battery; by default the peak flow of the"
            " phases that it is on.",
        )
        hours: tuple[Size, Size] = Field((1.0, 12.0), description="The range of kWh ÷ kW.")
        kw: Sizes | None = Field(None, description="The powers on sale; by default any.")
        kwh: Sizes | None = Field(None, description="The capacities on sale; by default any.")
        alpha: Alpha | None = Field(None, description="Fixes α; by default it is searched.")
        keep_limits: bool | None = Field(
            None,
            description="Let the LP see the limits on grid power. By default it does so in a "
            "second search, if the paper's LP gives no feasible design.",
        )

    needs = ("pv", "price", "co2", "fee")
    options: Options

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        return {
            "limits": {"reverse_flow": "forbidden-per-phase"},
            "economics": {
                "years": 25,
                "replacement": "whole",
                "discount_rate": 0.09,
                "inflation_rate": 0.015,
                "co2_price_per_kg": 0.0257,
                "per_phase_surplus": True,
            },
        }

    def check(self, study: cosim.Study) -> None:
        common.check_technologies(study, [self.options.technology])

    def size(self, study: cosim.Study) -> int:
        return self.options.population * self.options.generations

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        asked, notes = self.options.keep_limits, []
        best = self._search(evaluator, bool(asked))
        if asked is None and not best.feasible:
            best = self._search(evaluator, keep_limits=True)
            notes.append("No design was feasible with the paper's LP, so keep_limits was set.")
        alphas = best.plan.dispatch.options["alphas"] if best.plan.dispatch else {}
        design = [
            {"name": b.name, "bus": b.bus, "kw": b.kw, "kwh": b.kwh, "alpha": alphas[b.name]}
            for b in best.plan.batteries
        ]
        currency = common.economics_of(study).currency
        chart = cosim.Chart(
            "NPV against total size, as ranked in the search", "candidates", "total_kwh", "npv",
            "Total capacity (kWh)", f"NPV ({currency})", "scatter", "feasible",
        )  # fmt: skip
        tables = {"design": design, "penetration": _by_penetration(evaluator, best.plan)}
        charts = [chart] if best.plan.batteries and best.figures else []
        return cosim.Outcome(best.plan, tables, charts, notes=notes + common.nothing_needed(best))

    def _search(self, evaluator: cosim.Evaluator, keep_limits: bool) -> cosim.Candidate:
        options, genes = self.options, _GENES * self.options.units
        for _ in cosim.evolve(
            evaluator,
            cosim.Objective(_score, maximise=["npv"]),
            GA(pop_size=options.population, mutation=PM(prob=0.9, eta=8)),
            _Designer(evaluator, options, keep_limits).decode,
            np.zeros(genes),
            np.ones(genes),
            options.generations,
        ):
            pass
        return min(*evaluator.confirm([cosim.Plan()]), evaluator.best(), key=lambda c: c.rank)


def _score(solution: cosim.Solution) -> dict[str, float]:
    total_kwh = sum(battery.kwh for battery in solution.plan.batteries)
    return common.money_figures(solution) | {"total_kwh": total_kwh}


class _Designer:
    """Turns genes between 0 and 1 into plans."""

    def __init__(self, evaluator: cosim.Evaluator, options: Npv.Options, keep_limits: bool) -> None:
        study, without = evaluator.study, evaluator.case("renewables")
        self._study, self._options = study, options
        self._names = common.new_names(study, options.units)
        self._buses = common.in_feeder_order(study, study.candidates)
        self._phase_kw = max(float(np.abs(run.phase_kw).max()) for run in without.days) or 1.0
        money = common.economics_of(study)
        self._settings = {
            "keep_limits": keep_limits,
            "co2_price_per_kg": money.co2_price_per_kg,
            "fee_days": 360 / max(money.fee_periods_per_year, 1e-9),
        }

    def decode(self, genes: Floats) -> cosim.Plan:
        units = dict(self._unit(*row[1:]) for row in genes.reshape(-1, _GENES) if row[0] >= 0.5)
        if not units:
            return cosim.Plan()
        named = list(zip(self._names, sorted(units.items()), strict=False))
        batteries = tuple(
            self._study.battery(name, bus, kw, kwh, self._options.technology)
            for name, (bus, (kw, kwh, _)) in named
        )
        alphas = {name: alpha for name, (_, (_, _, alpha)) in named}
        dispatch = cosim.Dispatch("weighted-price", {"alphas": alphas, **self._settings})
        return cosim.Plan(batteries, dispatch=dispatch)

    def _unit(
        self, place: float, phase: float, power: float, energy: float, alpha: float
    ) -> tuple[str, tuple[float, float, float]]:
        options, spec = self._options, pick(self._buses, place)
        bus = self._study.feeder.bus(spec)
        if options.phases == "one" and "." not in spec and not bus.line_to_line:
            spec = f"{spec}.{pick(bus.phases, phase)}"
        most_kw = options.most_kw or self._phase_kw * len(self._study.feeder.legs(spec))
        kw = three_digits(most_kw * max(power, _LEAST_SHARE))
        kw = pick(sorted(options.kw), power) if options.kw else kw
        kwh = three_digits(kw * float(np.interp(energy, (0, 1), options.hours)))
        kwh = pick(sorted(options.kwh), energy) if options.kwh else kwh
        return spec, (kw, kwh, round(float(alpha), 2) if options.alpha is None else options.alpha)


def _by_penetration(evaluator: cosim.Evaluator, plan: cosim.Plan) -> list[dict[str, Any]]:
    """The paper's table 4."""
    study, cases = evaluator.study, {"no PV": evaluator.case("base")}
    units, fleet = study.scenario.get("pv", ()), study.scenario.get("pv_fleet", {})
    half: dict[str, Any] = {"pv": units[: len(units) // 2]} if units else {}
    half |= {"pv_fleet.count": fleet["count"] // 2} if "count" in fleet else {}
    half |= {"pv_fleet.penetration": fleet["penetration"] / 2} if "penetration" in fleet else {}
    if len(study.pv) > 1:
        cases["half the PV"] = evaluator.variant(half).case("renewables")
    cases |= {"all PV": evaluator.case("renewables"), "with the plan": evaluator.solve([plan])[0]}
    return [
        {
            "case": name,
            "pv_kw": 0.0 if name == "no PV" else sum(unit.kw for unit in case.study.pv),
            **{figure: case.figures[figure] for figure in _COMPARED},
        }
        for name, case in cases.items()
        if not case.failure
    ]
