"""Designs as vectors: one gene per battery, so that crossover swaps whole batteries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim_strategies.common import Floats, three_digits

EMPTY = -1.0
_RESIZE_SPREAD = 0.3
_NEARBY_SHARE = 0.03


@dataclass(frozen=True)
class Genome:
    """A gene's whole part is the index of a bus; its fraction is kWh ÷ `ceiling_kwh`."""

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
