"""Trying every design in a set: slow, and the ground truth for the other planners."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal

from pydantic import Field

import cosim
from cosim_strategies.common import (
    Sizes,
    check_buses,
    check_technologies,
    economics_of,
    money_figures,
    new_names,
    nothing_needed,
    peak_kw,
    refuse,
)

MAX_DESIGNS = 1_000_000
_GENERATION = 64
Figure = Literal[
    "loss_kwh", "peak_import_kw", "reverse_kwh", "import_kwh", "capital_cost", "npv", "fitness"
]
_LABELS = {
    "loss_kwh": "Loss (kWh a day)",
    "peak_import_kw": "Peak import (kW)",
    "reverse_kwh": "Reverse flow (kWh a day)",
    "import_kwh": "Import (kWh a day)",
    "fitness": "Fitness (no unit)",
}


class GridSearch(cosim.Planner):
    """Try every bus and size in a given set."""

    class Options(cosim.Options):
        objective: Figure = Field(
            "loss_kwh",
            description="What makes a design the best. `npv` and ga-weighted's `fitness` are"
            " maximised, and the others are minimised.",
        )
        buses: tuple[str, ...] | None = Field(
            None,
            min_length=1,
            description="The buses to try; by default the scenario's candidates.",
        )
        kw: Sizes | None = Field(
            None, description="Powers to try; by default 10, 20 and 40 % of the feeder's peak."
        )
        kwh: Sizes | None = Field(None, description="Capacities to try with each power.")
        hours: Sizes = Field((4.0,), description="Capacities as kWh ÷ kW, when `kwh` is left out.")
        units: int = Field(1, ge=1, le=10, description="The most batteries, each on its own bus.")
        technology: str = Field("li-ion", description="The technology of every battery.")

    options: Options

    def defaults(self, study: cosim.Study) -> Mapping[str, Any]:
        return {} if self.options.objective in _LABELS else {"economics": {}}

    def check(self, study: cosim.Study) -> None:
        check_buses(study, {f"buses[{n}]": bus for n, bus in enumerate(self.options.buses or ())})
        check_technologies(study, [self.options.technology])
        if (count := self.size(study)) > MAX_DESIGNS:
            message = f"{count:,} designs are over the limit of {MAX_DESIGNS:,}"
            raise refuse("units", message, "Try fewer units, buses or sizes, or network-lp.")

    def size(self, study: cosim.Study) -> int:
        options = self.options
        sizes = len(options.kw or range(3)) * len(options.kwh or options.hours)
        buses = len(options.buses or study.candidates)
        return sum(math.comb(buses, units) * sizes**units for units in range(options.units + 1))

    def plan(self, study: cosim.Study, evaluator: cosim.Evaluator) -> cosim.Outcome:
        name = self.options.objective
        evaluator.aim(_objective(name, evaluator), math.ceil(self.size(study) / _GENERATION))
        designs = self._designs(study, peak_kw(evaluator.case("renewables")))
        by_size: dict[float, cosim.Candidate] = {}
        while generation := list(itertools.islice(designs, _GENERATION)):
            for candidate in evaluator.evaluate(generation):
                kwh = sum(battery.kwh for battery in candidate.plan.batteries)
                by_size[kwh] = min(by_size.get(kwh, candidate), candidate, key=lambda c: c.rank)
        best = evaluator.best()
        rows = [
            {
                "kwh": kwh,
                "design": candidate.plan.describe(),
                name: candidate.figures.get(name),
                "limits": "met" if candidate.feasible else "broken",
            }
            for kwh, candidate in zip(
                sorted(by_size),
                evaluator.confirm([by_size[kwh].plan for kwh in sorted(by_size)]),
                strict=True,
            )
        ]
        currency = economics_of(study).currency
        label = _LABELS.get(name, f"{'NPV' if name == 'npv' else 'Capital cost'} ({currency})")
        chart = cosim.Chart(
            "The best design of each size", "sizes", "kwh", name, "Capacity (kWh)", label,
            kind="scatter", group="limits",
        )  # fmt: skip
        return cosim.Outcome(best.plan, {"sizes": rows}, [chart], notes=nothing_needed(best))

    def _designs(self, study: cosim.Study, feeder_kw: float) -> Iterator[cosim.Plan]:
        options = self.options
        powers = options.kw or [float(f"{share * feeder_kw:.2g}") for share in (0.1, 0.2, 0.4)]
        sizes = [
            (kw, kwh) for kw in powers for kwh in options.kwh or [kw * h for h in options.hours]
        ]
        # If none of the sizes is on sale, they are tried as asked, and the run warns of it.
        min_hours = study.technologies[options.technology].min_hours
        sizes = [(kw, kwh) for kw, kwh in sizes if kwh >= min_hours * kw] or sizes
        names = new_names(study, options.units)
        for units in range(options.units + 1):
            for buses in itertools.combinations(options.buses or study.candidates, units):
                for chosen in itertools.product(sizes, repeat=units):
                    yield cosim.Plan(
                        tuple(
                            study.battery(name, bus, *size, options.technology)
                            for name, bus, size in zip(names, buses, chosen, strict=False)
                        )
                    )


def _objective(name: str, evaluator: cosim.Evaluator) -> cosim.Objective:
    if name == "fitness":
        from cosim_strategies.ga_weighted import fitness  # It brings in pymoo, which is slow.

        return fitness.objective(fitness.FitnessOptions(), evaluator)
    if name == "npv":
        return cosim.Objective(partial(_score, name), maximise=[name])
    return cosim.Objective(partial(_score, name), minimise=[name])


def _score(name: str, solution: cosim.Solution) -> dict[str, float]:
    if name not in _LABELS:
        return money_figures(solution)
    figure = solution.figures[name]
    if solution.earned_share < 1:
        # A gain that came from draining the batteries is no gain.
        idle = cosim.Solution(
            solution.study, solution.limits, cosim.Plan(), solution.without, solution.without
        )
        figure += max(idle.figures[name] - figure, 0) * (1 - solution.earned_share)
    return {name: figure}
