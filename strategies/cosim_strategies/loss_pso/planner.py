"""The `loss-pso` planner."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies import common
from cosim_strategies.loss_pso import injection
from cosim_strategies.loss_pso.injection import LeastLossPower, SwarmOptions, size_system

Row = dict[str, Any]
Efficiency = Annotated[float, Field(ge=0.3, le=1)]
Error = Annotated[float, Field(ge=-1, le=5)]
_TABLE_III = (
    *((load, 0.0) for load in (0.3, 0.2, 0.1, -0.1, -0.2, -0.3)),
    *((0.0, sun) for sun in (-0.1, -0.2, -0.3)),
    *((0.3, -0.3), (0.2, -0.3), (0.1, -0.3), (-0.3, -0.2), (-0.3, -0.1), (-0.2, -0.2)),
)
_ROUNDING = 1 + 1e-9
_CHARTS = (
    cosim.Chart(
        "Least loss at each bus", "buses", "bus", "mean_loss_kw", "Bus", "Mean loss (kW)", "bar"
    ),
)


class Variant(cosim.Options):
    """Another study for the same tables."""

    set: dict[str, Any] = Field(description="Scenario keys and their values, as for `--set`.")
    errors: bool = Field(False, description="Make the table of forecast errors for it too.")


class LossPso(cosim.Planner):
    """One PV plant with a battery, for the least loss (Krstić and Tasić 2023)."""

    class Options(SwarmOptions):
        day: str | None = Field(
            None, description="The day to design for; by default the one with the most sun."
        )
        efficiency: Efficiency = Field(
            1.0,
            description="The efficiency of the plan's battery, in charging and again in"
            " discharging.",
        )
        efficiencies: tuple[Efficiency, ...] = Field(
            (1.0, 0.9, 0.8), description="The efficiencies for which `sizes.csv` lists the sizes."
        )
        technology: str = Field("li-ion", description="Gives the battery's costs and its window.")
        spare: float = Field(
            0.0, ge=0, le=10, description="Extra capacity, as a share of the least that is needed."
        )
        approach: Literal["keep-schedule", "track-optimum"] = Field(
            "keep-schedule", description="The plan's dispatcher."
        )
        exact_buses: int = Field(
            32, ge=1, description="Find the exact optimum at this many of the best buses."
        )
        errors: tuple[tuple[Error, Error], ...] = Field(
            _TABLE_III, description="Pairs of errors in load and sun; by default the paper's."
        )
        variants: dict[str, Variant] = Field(
            {}, description="Variants of the scenario to add to the tables, by name."
        )

    needs = ("pv",)
    options: Options

    def check(self, study: cosim.Study) -> None:
        common.check_technologies(study, [self.options.technology])
        names = [day.name for day in study.days]
        if self.options.day not in (None, *names):
            raise common.refuse("day", "there is no such day", f"The days are {names[:12]}.")
        if not study.days[self._design_day(study)].forecast["pv"].max() > 0:
            raise common.refuse("day", "the day to design for has no sun", "Give `pv` a clear day.")

    def size(self, study: cosim.Study) -> int:
        return self.options.population * self.options.iterations * (1 + len(self.options.variants))

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        options = self.options
        day = common.listed_days(study)[self._design_day(study)] | {"actual": None, "weight": 1}
        alone = {"days": [day], "select_days": None, "actual": None, "time.carry_soc": None}
        studies = {"scenario": Variant(set={}, errors=True), **options.variants}
        # Every variant is loaded first, so that a faulty one is refused before any search.
        designs = {name: evaluator.variant(alone | one.set) for name, one in studies.items()}
        tables: dict[str, list[Row]] = {"sizes": [], "forecast_error": []}
        for name, variant in studies.items():
            design = designs[name]
            found = injection.by_swarm(design, options)
            exact = self._exact(design, found)
            tables["sizes"] += [{"study": name, **row} for row in self._sizes(design, found, exact)]
            plan = self._system(design, found, options.efficiency)
            for load, sun in options.errors if variant.errors else ():
                actual = {"load": {"factor": 1 + load}, "pv": {"factor": 1 + sun}}
                wrong = evaluator.variant(alone | variant.set | {"actual": actual})
                row = {"study": name, "load_error": load, "sun_error": sun}
                tables["forecast_error"].append(row | _approaches(wrong, plan, found.bus))
            if design is designs["scenario"]:
                chosen, notes = plan, [_verdict(found, exact[0])]
                tables |= _step_one_tables(found, exact)
        evaluator.aim(cosim.Objective(_mean_loss, minimise=[injection.OBJECTIVE_NAME]))
        return cosim.Outcome(chosen, tables, _CHARTS, notes=notes)

    def _design_day(self, study: cosim.Study) -> int:
        if self.options.day:
            return [day.name for day in study.days].index(self.options.day)
        return int(np.argmax([day.forecast["pv"].sum() for day in study.days]))

    def _exact(self, design: cosim.Evaluator, found: LeastLossPower) -> list[LeastLossPower]:
        buses, most = design.study.candidates, self.options.exact_buses
        if len(buses) > most:
            design.aim(cosim.Objective(injection.score, minimise=[injection.OBJECTIVE_NAME]))
            tried = design.evaluate([injection.as_plan(bus, found.kw) for bus in buses])
            buses = tuple(c.plan.pv[0].bus for c in sorted(tried, key=lambda c: c.costs)[:most])
        most_kw = injection.ceiling_kw(design, self.options.most_kw)
        return injection.by_hour(design, buses, most_kw) or [found]

    def _system(
        self, design: cosim.Evaluator, found: LeastLossPower, efficiency: float
    ) -> cosim.Plan:
        study, options = design.study, self.options
        system = size_system(
            cosim.resample(found.kw, study.steps), study.days[0].forecast["pv"], efficiency
        )
        pv = (cosim.Generator(common.new_names(study, 1, "new-pv")[0], found.bus, system.pv_kw),)
        if not system.usable_kwh > 0:
            return cosim.Plan(pv=pv)
        kind, name = study.technologies[options.technology], common.new_names(study, 1)[0]
        usable_kwh = system.usable_kwh * (1 + options.spare) * _ROUNDING
        worn_kwh = usable_kwh / (kind.soc_max - kind.soc_min)
        kwh = worn_kwh / kind.end_of_life_capacity
        start = kind.soc_min + (system.start_kwh + (usable_kwh - system.usable_kwh) / 2) / worn_kwh
        battery = study.battery(
            name, found.bus, system.battery_kw * _ROUNDING, kwh, options.technology,
            charge_efficiency=efficiency, discharge_efficiency=efficiency, soc_initial=start,
        )  # fmt: skip
        settings = {
            "injection_kw": found.kw.tolist(),
            "import_kw": design.case("renewables").days[0].grid_kw.tolist(),
            "pv_kw": system.pv_kw,
            "battery": name,
        }
        return cosim.Plan((battery,), pv, dispatch=cosim.Dispatch(options.approach, settings))

    def _sizes(
        self, design: cosim.Evaluator, found: LeastLossPower, exact: list[LeastLossPower]
    ) -> list[Row]:
        """The paper's tables I and II. Each loss is that of the sized system, run in the loop."""
        efficiencies, before = self.options.efficiencies, design.case("renewables").days[0]
        plans = [self._system(design, found, efficiency) for efficiency in efficiencies]
        rows = []
        for efficiency, plan, solved in zip(efficiencies, plans, design.solve(plans), strict=True):
            row = {
                "efficiency": efficiency,
                "bus": found.bus,
                "loss_before_kw": float(before.loss_kw.mean()),
                "loss_after_kw": _loss_kw(solved),
                "exact_bus": exact[0].bus,
                "exact_loss_kw": exact[0].mean_loss_kw,
                "pv_peak_kw": plan.pv[0].kw * float(design.study.days[0].forecast["pv"].max()),
            }
            for b in plan.batteries:
                usable_kwh = b.kwh * (b.soc_max - b.soc_min) / (1 + self.options.spare)
                leeway = usable_kwh * self.options.spare / 2 / b.kwh  # equation 22
                row |= {"battery_kw": b.kw, "usable_kwh": usable_kwh}
                row |= {
                    "soc_start_min": b.soc_initial - leeway,
                    "soc_start_max": b.soc_initial + leeway,
                }
            rows.append(row)
        return rows


def _loss_kw(solution: cosim.Solution) -> float | None:
    return None if solution.failure else _mean_loss(solution)[injection.OBJECTIVE_NAME]


def _mean_loss(solution: cosim.Solution) -> dict[str, float]:
    return {injection.OBJECTIVE_NAME: solution.figures["loss_kwh"] / 24}


def _approaches(wrong: cosim.Evaluator, plan: cosim.Plan, bus: str) -> Row:
    """A row of the paper's table III."""
    settings: Mapping[str, Any] = plan.dispatch.options if plan.dispatch else {}
    names = ("keep-schedule", "track-optimum")
    kept, tracked = wrong.solve(
        [replace(plan, dispatch=cosim.Dispatch(n, settings)) for n in names]
    )
    ideal = injection.by_hour(wrong, [bus], injection.ceiling_kw(wrong, None))
    record, kwh = tracked.days[0].batteries, [b.kwh for b in tracked.plan.batteries]
    gain_kwh = float((record.soc[:, -1] - record.soc_start) @ kwh)
    return {
        "ideal_loss_kw": ideal[0].mean_loss_kw if ideal else None,
        "keep_schedule_loss_kw": _loss_kw(kept),
        "track_optimum_loss_kw": _loss_kw(tracked),
        "track_optimum_gain_kwh": None if tracked.failure else gain_kwh,
    }


def _step_one_tables(found: LeastLossPower, exact: list[LeastLossPower]) -> dict[str, list[Row]]:
    least_kw = exact[0].mean_loss_kw or 1.0
    return {
        "buses": [
            {
                "bus": one.bus,
                "mean_loss_kw": one.mean_loss_kw,
                "above_best": one.mean_loss_kw / least_kw - 1,
            }
            for one in exact
        ],
        "injection": [
            {"hour": hour, "swarm_kw": swarm_kw, "exact_kw": exact_kw}
            for hour, (swarm_kw, exact_kw) in enumerate(zip(found.kw, exact[0].kw, strict=True))
        ],
    }


def _verdict(found: LeastLossPower, best: LeastLossPower) -> str:
    gap = found.mean_loss_kw / (best.mean_loss_kw or 1.0) - 1
    return (
        f"The swarm chose bus {found.bus}, with {found.mean_loss_kw:,.3f} kW of mean loss:"
        f" {gap:.2%} above the exact answer, which is at bus {best.bus} and ignores the limits."
    )
