"""The `season-rule` planner."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies import common
from cosim_strategies.season_rule import dispatchers, seasons, sizing

Row = dict[str, Any]
THRESHOLD = 0.85
Factors = tuple[Annotated[float, Field(gt=0, le=10)], ...]


class SeasonPlanner(cosim.Planner):
    """One battery that keeps a transformer within its limit at least cost (Khan et al. 2013)."""

    class Options(sizing.SizingOptions):
        dispatcher: Literal["season-optimum", "season-rule"] = Field(
            "season-optimum",
            description='The dispatcher that runs the plan. Sizing always uses "season-optimum".',
        )
        deviations: float = Field(
            0.0,
            ge=-3,
            le=3,
            description="Raise each season's load by this many standard deviations of its slow"
            " part.",
        )
        southern: bool = Field(
            False,
            description="Use the southern hemisphere's seasons, with summer from December to"
            " March.",
        )
        mean_price_per_kwh: float = Field(0.18, ge=0, description="Scales both tariffs.")
        threshold_factors: Factors = Field(
            (0.95, 1.0, 1.05, 1.1, 1.15),
            description="Multiples of the transformer's threshold to try in `sensitivity.csv`.",
        )
        spreads_per_kwh: tuple[float, ...] = Field(
            (0.0, 0.1, 0.2),
            description="Constant amounts by which the selling price exceeds the buying price, to"
            " try in `sensitivity.csv`.",
        )
        pv_factors: Factors = Field(
            (0.5, 1.5, 2.0), description="Multiples of the PV's output to try in `sensitivity.csv`."
        )

    needs = ("wholesale",)
    options: Options

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        options, scenario, feeder = self.options, study.scenario, study.feeder
        found: dict[str, Any] = {
            "economics": {
                "currency": "€",
                "years": 10,
                "replacement": "whole",
                "discount_rate": 0.05,
                "benefits": ["energy", "congestion"],
                "congestion_price_per_kwh": 0.18,
                "free_surplus": True,
            }
        }
        if feeder.head_kva and "import_kw" not in scenario.get("limits", ()):
            # A loading limit would hold service transformers too, which this battery can't help.
            written = scenario.get("limits", {}).get("transformer_loading")
            alone = len(feeder.transformers) == 1 and written not in ("rating", "none")
            threshold = {"import_kw": THRESHOLD * feeder.head_kva}
            found["limits"] = {"transformer_loading": THRESHOLD} if alone else threshold
        wholesale = study.series["wholesale"].mean_day(study.steps)
        mean = float(wholesale.mean()) or 1.0
        own_tariff = "tariff" in scenario or "price" in scenario.get("profiles", ())
        if not own_tariff:
            found["profiles"] = seasons.tariffs(wholesale / mean, options.mean_price_per_kwh)
        year = seasons.SeasonalYear(study, options.southern)
        for season in year.seasons:
            day = year.day(season, options.deviations)
            profiles = {name: values.round(6).tolist() for name, values in day.items()}
            if "wholesale" in day and not own_tariff:
                profiles |= seasons.tariffs(day["wholesale"] / mean, options.mean_price_per_kwh)
            table = {"name": season, "weight": seasons.DAYS[season], "profiles": profiles}
            found.setdefault("days", []).append(table)
        return found

    def check(self, study: cosim.Study) -> None:
        common.check_technologies(study, self.options.technologies, "technologies")
        common.check_buses(study, {"bus": self.options.bus} if self.options.bus else {})

    def size(self, study: cosim.Study) -> int:
        o = self.options
        searches = 1 + len(o.threshold_factors) + len(o.spreads_per_kwh) + len(o.pv_factors)
        return searches * o.sizes * len(o.technologies) * len(o.wear_costs_per_kwh or range(2))

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        options = self.options
        tried = sizing.search(evaluator, options)
        best = evaluator.best()
        by_size: dict[cosim.Battery, cosim.Candidate] = {}
        for candidate in sorted(tried, key=lambda c: c.rank):
            for battery in candidate.plan.batteries:
                by_size.setdefault(battery, candidate)
        order = sorted(by_size, key=lambda battery: (battery.technology, battery.kwh))
        sizes = [_design(c) for c in evaluator.confirm([by_size[b].plan for b in order])]
        tables = {
            "stage_1": list(self._stage_one(evaluator)),
            "sizes": sizes,
            "rule": list(self._rule_against_optimum(evaluator, best.plan)),
            "sensitivity": list(self._sensitivity(evaluator)),
            "seasons": list(seasons.SeasonalYear(study, options.southern).statistics()),
        }
        currency = common.economics_of(study).currency
        chart = cosim.Chart(
            "Annual cost against size", "sizes", "kwh", "annual_cost", "Capacity (kWh)",
            f"Annual cost ({currency} a year)", "line", "technology",
        )  # fmt: skip
        notes = common.nothing_needed(best)
        if math.isinf(min(evaluator.limits.import_kw, evaluator.limits.transformer_loading)):
            notes.append("The feeder has no transformer to relieve. Set limits.import_kw instead.")
        plan = _by_rule(best.plan) if options.dispatcher == "season-rule" else best.plan
        return cosim.Outcome(plan, tables, [chart], notes=notes)

    def _stage_one(self, evaluator: cosim.Evaluator) -> Iterator[Row]:
        study = evaluator.study
        for day, deficit_kwh in zip(study.days, sizing.deficits_kwh(evaluator), strict=True):
            row = {"day": day.name, "deficit_kwh": deficit_kwh}
            for name in self.options.technologies:
                kind = study.technologies[name]
                row[f"least_{name}_kwh"] = dispatchers.least_capacity_kwh(
                    deficit_kwh, sizing.worn_depth(kind), kind.discharge_efficiency
                )
            yield row

    def _rule_against_optimum(self, evaluator: cosim.Evaluator, plan: cosim.Plan) -> Iterator[Row]:
        """A year's earnings from energy and congestion under each dispatcher, less the wear."""
        if not plan.dispatch:
            return
        study, money = evaluator.study, common.economics_of(evaluator.study)
        for wear in sizing.wear_costs(
            self.options, study.technologies[plan.batteries[0].technology]
        ):
            settings = {**plan.dispatch.options, "wear_cost_per_kwh": wear}
            optimum = replace(plan, dispatch=replace(plan.dispatch, options=settings))
            solved = evaluator.solve([optimum, _by_rule(optimum)])
            for name, case in zip(("season-optimum", "season-rule"), solved, strict=True):
                if not case.failure:
                    earned = sum(case.economics.benefits_per_year.values())
                    worn = wear * case.figures["discharged_kwh"] * money.days_per_year
                    yield {
                        "wear_cost_per_kwh": wear,
                        "dispatcher": name,
                        "earnings_per_year": earned,
                        "less_wear_per_year": earned - worn,
                        "annual_cost": case.economics.annual_cost,
                        "transformer_loading": case.figures["transformer_loading"],
                        "reverse_kwh": case.figures["reverse_kwh"],
                        "feasible": not case.violations,
                    }

    def _sensitivity(self, evaluator: cosim.Evaluator) -> Iterator[Row]:
        """The paper's figure 10."""
        for quantity, value, settings in self._variations(evaluator):
            variant = evaluator.variant(settings)
            sizing.search(variant, self.options)
            yield {
                "varied": quantity,
                "value": value,
                "deficit_kwh": max(sizing.deficits_kwh(variant)),
                "surplus_kwh": variant.case("renewables").figures["reverse_kwh"],
                **_design(variant.best()),
            }

    def _variations(self, evaluator: cosim.Evaluator) -> Iterator[tuple[str, float, Row]]:
        options, study = self.options, evaluator.study

        def days_with(name: str, source: str, factor: float, offset: float) -> Row:
            days = common.listed_days(study)
            for table, day in zip(days, study.days, strict=True):
                values = factor * day.forecast[source] + offset
                table["profiles"] = {**table.get("profiles", {}), name: values}
            return {"days": days, "select_days": None, "time.carry_soc": study.carry_soc}

        key = "import_kw" if np.isfinite(evaluator.limits.import_kw) else "transformer_loading"
        if np.isfinite(threshold := getattr(evaluator.limits, key)):
            for factor in options.threshold_factors:
                yield key, threshold * factor, {f"limits.{key}": threshold * factor}
        for spread in () if study.tariff else options.spreads_per_kwh:  # A tariff sets the spread.
            yield "spread_per_kwh", spread, days_with("sell_price", "price", 1, spread)
        for factor in options.pv_factors if study.pv and "pv" in study.days[0].forecast else ():
            yield "pv_factor", factor, days_with("pv", "pv", factor, 0)


def _by_rule(plan: cosim.Plan) -> cosim.Plan:
    if not plan.dispatch:
        return plan
    shared = {key: plan.dispatch.options[key] for key in dispatchers.WearOptions.model_fields}
    return replace(plan, dispatch=cosim.Dispatch("season-rule", shared))


def _design(candidate: cosim.Candidate) -> Row:
    row: Row = {"technology": "none", "kw": 0.0, "kwh": 0.0, "wear_cost_per_kwh": None}
    if dispatch := candidate.plan.dispatch:
        battery = candidate.plan.batteries[0]
        row = {"technology": battery.technology, "kw": battery.kw, "kwh": battery.kwh}
        row["wear_cost_per_kwh"] = dispatch.options["wear_cost_per_kwh"]
    figures = {name: candidate.figures.get(name) for name in ("annual_cost", "replacements")}
    return row | figures | {"feasible": candidate.feasible}
