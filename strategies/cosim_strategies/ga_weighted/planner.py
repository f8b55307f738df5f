"""The `ga-weighted` planner."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies import common
from cosim_strategies.ga_weighted import fitness
from cosim_strategies.ga_weighted.genetics import EMPTY, GaOptions, Genome, algorithm

_MEDIUM_VOLTAGE_KV = 1.0, 45.0
_LEAST_GAIN = 1e-4
_CHARTS = (
    cosim.Chart(
        "Voltage term against total size, as ranked in the search", "candidates", "total_kwh",
        "voltage_term", "Total capacity (kWh)", "Voltage term (ratio − 1)", "scatter", "feasible",
    ),
)  # fmt: skip


class GaWeighted(cosim.Planner):
    """Many small batteries for loss, voltage spread and life (Babacan et al. 2016)."""

    class Options(GaOptions, fitness.FitnessOptions):
        technology: str = Field("li-ion", description="The technology of every battery.")
        hours: float = Field(4.0, ge=0.1, le=100, description="Each battery's kWh ÷ kW.")
        reserve: float = Field(0.2, ge=0, lt=1, description="Charge at the start and end of a day.")
        first_units: int = Field(
            25, ge=1, description="The most batteries in a design that is drawn at random."
        )
        first_kwh: float | None = Field(
            None,
            gt=0,
            description="The largest total kWh of a design that is drawn at random; by default"
            " the PV's kW.",
        )
        most_units: int = Field(
            60, ge=1, le=2000, description="The most batteries that a design can grow to."
        )
        sizes_kwh: tuple[Annotated[float, Field(gt=0, le=1e9)], ...] | None = Field(
            None, min_length=1, description="The unit sizes on sale; by default any."
        )
        higher_penetrations: tuple[Annotated[float, Field(gt=0, le=5)], ...] = Field(
            (), description="Values of `pv_fleet.penetration` at which the winner must converge."
        )

    options: Options

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        has_pv = study.pv or study.feeder.own_pv_kw or "pv_fleet" in study.scenario
        fleet = {} if has_pv or not study.feeder.loads else {"pv_fleet": {"penetration": 0.5}}
        return {"limits": {"reverse_flow": "forbidden"}, **fleet}

    def check(self, study: cosim.Study) -> None:
        options = self.options
        common.check_technologies(study, [options.technology])
        if options.reserve >= study.technologies[options.technology].soc_max:
            raise common.refuse("reserve", "it is not below the technology's soc_max", "Lower it.")
        if options.higher_penetrations and "penetration" not in study.scenario.get("pv_fleet", ()):
            fix = "Add [pv_fleet] with a penetration."
            raise common.refuse("higher_penetrations", "there is no penetration to raise", fix)

    def size(self, study: cosim.Study) -> int:
        return self.options.population * self.options.generations

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        options, genome = self.options, self._genome(study)
        names = common.new_names(study, genome.slots)
        reserve = max(options.reserve, study.technologies[options.technology].soc_min)
        own = {"soc_min": reserve, "soc_initial": reserve}

        def decode(genes: common.Floats) -> cosim.Plan:
            batteries = tuple(
                study.battery(name, bus, kwh / options.hours, kwh, options.technology, **own)
                for name, (bus, kwh) in zip(names, genome.units(genes), strict=False)
            )
            return cosim.Plan(batteries, dispatch=cosim.Dispatch("peak-shave"))

        populations = cosim.evolve(
            evaluator,
            fitness.objective(options, evaluator),
            algorithm(genome, options),
            decode,
            np.full(genome.slots, EMPTY),
            np.full(genome.slots, len(genome.buses)),
            options.generations,
            options.most_generations or math.ceil(1.5 * options.generations),
        )
        stalled, record = 0, (math.inf, math.inf)
        for generation, population in enumerate(populations, start=1):
            violation, cost = min(candidate.rank for candidate in population)
            gained = (violation, cost + _LEAST_GAIN * abs(cost)) < record
            stalled, record = (0, (violation, cost)) if gained else (stalled + 1, record)
            if generation >= options.generations and stalled >= options.stall_generations:
                break
        best, notes = self._withstand(evaluator, evaluator.best(), population)
        nothing = evaluator.confirm([cosim.Plan()])[0]
        if nothing.violation < best.violation:
            best = nothing
            notes.append(
                "Every design breaks the limits more than no battery does, so none is planned."
            )
        elif nothing.feasible and self._gain(best) <= self._gain(nothing):
            notes.append(
                "The fittest design does nothing for loss and voltage together, and the limits hold"
                " without it. The method always installs something, but you need not."
            )
        row = {"b": options.b, **best.figures}
        return cosim.Outcome(
            best.plan, {"fitness": [row]}, _CHARTS if best.figures else (), notes=notes
        )

    def _gain(self, candidate: cosim.Candidate) -> float:
        """What a design does for the feeder. Long life alone is no reason to buy a battery."""
        loss, voltage = (candidate.figures.get(term, 0.0) for term in ("loss_term", "voltage_term"))
        return self.options.loss_weight * loss + self.options.voltage_weight * voltage

    def _genome(self, study: cosim.Study) -> Genome:
        options, (low_kv, high_kv) = self.options, _MEDIUM_VOLTAGE_KV
        medium = [bus for bus in study.candidates if low_kv <= study.feeder.bus(bus).kv <= high_kv]
        chosen = study.candidates if "buses" in study.scenario.get("candidates", ()) else medium
        existing_kwh = sum(battery.kwh for battery in study.plan.batteries)
        least_kwh = max(options.a_kwh * options.size_scale(study) - existing_kwh, 0.0)
        pv_kw = sum(unit.kw for unit in study.pv) + study.feeder.own_pv_kw
        return Genome(
            common.in_feeder_order(study, chosen or study.candidates),
            options.most_units,
            options.first_units,
            options.first_kwh or pv_kw or max(study.feeder.load_kw / 2, 1.0),
            least_kwh,
            options.sizes_kwh,
        )

    def _withstand(
        self, evaluator: cosim.Evaluator, best: cosim.Candidate, others: Sequence[cosim.Candidate]
    ) -> tuple[cosim.Candidate, list[str]]:
        """The fittest design that also converges at each higher penetration."""
        levels = self.options.higher_penetrations
        if not levels:
            return best, []
        harder = [evaluator.variant({"pv_fleet.penetration": level}) for level in levels]
        shown = ", ".join(f"{level:.0%}" for level in levels)
        for discarded, candidate in enumerate([best, *sorted(others, key=lambda c: c.rank)]):
            if not any(case.solve([candidate.plan])[0].failure for case in harder):
                note = f"The plan converges at {shown} PV too; {discarded} fitter ones did not."
                return evaluator.confirm([candidate.plan])[0], [note]
        raise cosim.RunError(f"No design of the last generation converges at {shown} PV.")
