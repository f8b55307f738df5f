"""Designs as vectors of genes, and the paper's operators on them as parts of pymoo's algorithm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field
from pymoo.algorithms.soo.nonconvex.ga import GA, FitnessSurvival
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.population import Population
from pymoo.core.sampling import Sampling
from pymoo.operators.selection.tournament import TournamentSelection
from pymoo.util.misc import crossover_mask

import cosim
from cosim_strategies.common import MAX_GENERATIONS, MAX_POPULATION, Floats, three_digits

EMPTY = -1.0
_RESIZE_SPREAD = 0.3
_NEARBY_SHARE = 0.03


@dataclass(frozen=True)
class Genome:
    """One gene for each battery, so that crossover swaps whole batteries.

    A gene's whole part is the index of a bus; its fraction is kWh ÷ `ceiling_kwh`.
    """

    buses: Sequence[str]
    slots: int
    first_units: int
    first_kwh: float
    least_kwh: float
    """Of all the units together."""
    sizes_kwh: Sequence[float] | None

    @property
    def ceiling_kwh(self) -> float:
        return 8 * max(self.first_kwh, self.least_kwh, *(self.sizes_kwh or ()))

    def units(self, genes: Floats) -> list[tuple[str, float]]:
        """Each battery's bus and kWh. Genes on one bus make one battery."""
        by_bus: dict[int, float] = {}
        for gene in genes[genes >= 0].tolist():
            by_bus[int(gene)] = by_bus.get(int(gene), 0.0) + gene % 1 * self.ceiling_kwh
        growth = max(self.least_kwh / (sum(by_bus.values()) or 1), 1)
        return [(self.buses[bus], self._size(kwh, growth)) for bus, kwh in sorted(by_bus.items())]

    def _size(self, kwh: float, growth: float) -> float:
        if self.sizes_kwh:
            return min(self.sizes_kwh, key=lambda size: abs(size - kwh))
        return three_digits(kwh * growth * (1.005 if growth > 1 else 1))

    def gene(self, bus: int, kwh: float) -> float:
        return bus % len(self.buses) + float(np.clip(kwh / self.ceiling_kwh, 1e-6, 0.999))

    def draw(self, random: np.random.Generator) -> Floats:
        """A uniform number of units, with a uniform total, on a random choice of buses."""
        count = int(random.integers(1, min(self.first_units, self.slots, len(self.buses)) + 1))
        total_kwh = random.uniform(self.least_kwh, max(self.first_kwh, self.least_kwh))
        sizes = (
            random.choice(self.sizes_kwh, count) if self.sizes_kwh else [total_kwh / count] * count
        )
        genes = np.full(self.slots, EMPTY)
        buses = random.choice(len(self.buses), count, replace=False)
        genes[random.choice(self.slots, count, replace=False)] = list(map(self.gene, buses, sizes))
        return genes

    def mutate(self, genes: Floats, random: np.random.Generator) -> None:
        """Move, resize, add or remove one unit, or resize them all."""
        used, free = np.flatnonzero(genes >= 0), np.flatnonzero(genes < 0)
        if not len(used):
            genes[:] = self.draw(random)
            return
        slot, choice = random.choice(used), random.integers(6)
        bus, kwh = int(genes[slot]), genes[slot] % 1 * self.ceiling_kwh
        anywhere = int(random.integers(len(self.buses)))
        factor = np.exp(random.normal(0, _RESIZE_SPREAD))
        if choice == 0 and len(free):
            genes[random.choice(free)] = self.gene(anywhere, kwh)
        elif choice == 1 and len(used) > 1:
            genes[slot] = EMPTY
        elif choice == 2 and not self.sizes_kwh:
            genes[used] = [
                self.gene(int(g), g % 1 * self.ceiling_kwh * factor**0.5) for g in genes[used]
            ]
        elif choice in (2, 3):
            genes[slot] = self.gene(
                bus, random.choice(self.sizes_kwh) if self.sizes_kwh else kwh * factor
            )
        elif choice == 4:
            reach = max(round(_NEARBY_SHARE * len(self.buses)), 2)
            genes[slot] = self.gene(
                bus + random.choice([-1, 1]) * random.integers(1, reach + 1), kwh
            )
        else:
            genes[slot] = self.gene(anywhere, kwh)


class GaOptions(cosim.Options):
    population: int = Field(
        50, ge=2, le=MAX_POPULATION, description="The number of designs in each generation."
    )
    generations: int = Field(
        50, ge=1, le=MAX_GENERATIONS, description="The least number of generations."
    )
    stall_generations: int = Field(
        5, ge=0, description="After `generations`, stop once this many in a row bring no gain."
    )
    most_generations: int | None = Field(
        None,
        ge=1,
        le=MAX_GENERATIONS,
        description="The most generations; by default 1.5 × `generations`.",
    )
    elitism: float = Field(
        0.1,
        ge=0,
        le=0.9,
        description="The share of the best designs that passes unchanged to the next generation.",
    )
    tournament_threshold: float = Field(
        0.8, ge=0.5, le=1, description="Chance that the fitter of two is chosen."
    )
    swap_probability: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The chance that crossover swaps each battery between two parents.",
    )
    newcomers: int = Field(2, ge=0, description="Random individuals in each generation.")
    mutation_probability: float = Field(
        0.5, ge=0, le=1, description="Chance that a child has a unit moved, resized, added or cut."
    )


class _Draw(Sampling):  # type: ignore[misc]
    def __init__(self, genome: Genome) -> None:
        super().__init__()
        self.genome = genome

    def _do(self, problem: Any, count: int, *_: Any, random_state: Any, **__: Any) -> Any:
        return np.array([self.genome.draw(random_state) for _ in range(count)])


class _Swap(Crossover):  # type: ignore[misc]
    def __init__(self, probability: float) -> None:
        super().__init__(2, 2, prob=1.0)
        self.swap = probability

    def _do(self, problem: Any, parents: Any, *_: Any, random_state: Any, **__: Any) -> Any:
        return crossover_mask(parents, random_state.random(parents.shape[1:]) < self.swap)


class _GeneMutation(Mutation):  # type: ignore[misc]
    def __init__(self, genome: Genome, options: GaOptions) -> None:
        super().__init__()
        self.genome, self.options = genome, options

    def _do(self, problem: Any, children: Any, *_: Any, random_state: Any, **__: Any) -> Any:
        children = children.copy()
        for genes in children:
            if random_state.random() < self.options.mutation_probability:
                self.genome.mutate(genes, random_state)
        for index in range(min(self.options.newcomers, len(children) // 2)):
            children[index] = self.genome.draw(random_state)
        return children


class _Generational(GA):  # type: ignore[misc]
    """Children replace all their parents but the elite."""

    def _advance(self, infills: Any = None, **_: Any) -> None:
        elite = self.pop[: self.pop_size - len(infills)]  # type: ignore[has-type]
        self.pop = self.survival.do(self.problem, Population.merge(elite, infills), algorithm=self)


def algorithm(genome: Genome, options: GaOptions) -> Any:
    def compete(_: Any, pairs: Any, *__: Any, random_state: Any, **___: Any) -> Any:
        # The population is sorted, so the fitter of a pair has the lower index.
        fitter = random_state.random(len(pairs)) < options.tournament_threshold
        return np.where(fitter, pairs.min(axis=1), pairs.max(axis=1))[:, None]

    elite = min(int(np.ceil(options.elitism * options.population)), options.population - 1)
    return _Generational(
        pop_size=options.population,
        n_offsprings=options.population - elite,
        sampling=_Draw(genome),
        selection=TournamentSelection(func_comp=compete),
        crossover=_Swap(options.swap_probability),
        mutation=_GeneMutation(genome, options),
        survival=FitnessSurvival(),
        eliminate_duplicates=False,
    )
