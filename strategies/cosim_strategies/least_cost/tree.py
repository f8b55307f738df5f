"""The feeder as a tree, for guessing where a measure would help and how far it reaches."""

from __future__ import annotations

import numpy as np

import cosim
from cosim_strategies.common import Floats, Ints
from cosim_strategies.least_cost.designs import ON_PV, Change, Design, Excess, of_kind
from cosim_strategies.least_cost.places import Places

_LOCAL_SHARE = 0.2
"""A transformer with at most this share of the buses beyond it is a service transformer."""


class Tree:
    """Every array has one entry for each bus, and a bus stands for the branch that feeds it.

    The buses are in depth-first order, so those beyond one follow it without a gap.
    """

    def __init__(self, study: cosim.Study, assets: cosim.Assets, places: Places) -> None:
        self._feeder, self._assets, self._places = study.feeder, assets, places
        self.names = self._feeder.depth_first
        self.index = {name: number for number, name in enumerate(self.names)}
        self.parents = [self.index.get(self._feeder.buses[n].parent, -1) for n in self.names]
        self.ends = np.arange(len(self.names)) + self.below(np.ones(len(self.names))).astype(int)
        self.resistance = np.zeros(len(self.names))
        """Of the line to each bus, in ohms ÷ kV²."""
        for line in assets.lines.values():
            self.resistance[self.index[line.far]] = max(line.r_ohm, 0.0) / line.kv**2
        self.distance = self.above(self.resistance)
        reactance = np.zeros(len(self.names))
        for line in assets.lines.values():
            reactance[self.index[line.far]] = abs(line.x_ohm) / line.kv**2 / 1000
        for unit in assets.transformers.values():
            kva = unit.kva[0] * (3 if unit.regulated and unit.phases == 1 else 1)
            reactance[self.index[unit.far]] = unit.x_percent[0] / 100 / kva
        self.pu_per_kvar = self.above(reactance)
        """About how far a capacitor raises its own bus, before any regulator answers."""
        kw, self.kvar = np.zeros((2, len(self.names)))
        for load in self._feeder.loads:
            kw[self.at(load.bus)] += abs(load.kw)
            self.kvar[self.at(load.bus)] += load.kvar
        for pv in assets.pv.values():
            kw[self.at(pv.bus)] += pv.kw
        self.through_kw = self.below(kw)
        """The load and the PV beyond each branch."""

        self.service = np.full(len(self.names), -1)
        """The far bus of the service transformer that each bus is behind, or -1."""
        for far in sorted((self.index[u.far] for u in assets.transformers.values()), reverse=True):
            if self.ends[far] - far <= _LOCAL_SHARE * len(self.names):
                self.service[self.beyond(far)] = far
        voltages = [self.index[name] for name in places.names[places.low]]
        elements = self._feeder.ratings.elements
        branches = [max(self.index.get(bus, -1) for bus in one.buses) for one in elements]
        self.bus_of = np.array([*voltages, *voltages, *branches], dtype=np.int64)
        """For each place on the network, its bus."""

    def at(self, spec: str) -> int:
        return self.index[self._feeder.bus(spec).name]

    def beyond(self, bus: int) -> slice:
        """A bus and all that it feeds."""
        return slice(bus, int(self.ends[bus]))

    def worst(self, excess: Excess, which: slice) -> Floats:
        """The largest among each bus's places."""
        worst = np.full(len(self.names), -1e3)
        np.maximum.at(worst, self.bus_of[which], excess[which])
        return worst

    def below(self, values: Floats) -> Floats:
        """Summed over each bus and all beyond it."""
        sums = [*values.tolist(), 0.0]
        for bus in reversed(range(len(self.names))):
            sums[self.parents[bus]] += sums[bus]
        return np.array(sums[:-1])

    def above(self, values: Floats) -> Floats:
        """Summed over each bus and all between it and the source."""
        sums = [*values.tolist(), 0.0]
        for bus, parent in enumerate(self.parents):
            sums[bus] += sums[parent]
        return np.array(sums[:-1])

    def path(self, bus: int) -> list[int]:
        """From the source to a bus."""
        path = [bus]
        while self.parents[path[-1]] >= 0:
            path.append(self.parents[path[-1]])
        return path[::-1]

    def onward(self, bus: int) -> list[int]:
        """From a bus along its most heavily loaded branches, without the bus itself."""
        way: list[int] = []
        while bus + 1 < self.ends[bus]:
            bus += 1 + int(self.through_kw[bus + 1 : self.ends[bus]].argmax())
            way.append(bus)
        return way

    def zones(self, design: Design) -> Ints:
        """For each bus, the nearest one on the way to the source that a regulator holds."""
        held = [control.bus for control in self._assets.regulators.values()]
        held += [self._assets.lines[change.where].far for change in of_kind(design, "regulator")]
        zones = np.zeros(len(self.names), dtype=np.int64)
        for bus in sorted(self.index[name] for name in held):
            zones[self.beyond(bus)] = bus
        return zones

    def root_of(self, change: Change | cosim.Measure) -> int:
        """The bus beyond which nearly all of a change's effect lies, or -1."""
        assets, where = self._assets, change.where
        if change.kind == "line":
            return self.index[assets.lines[where].far]
        if change.kind in ON_PV:
            return int(self.service[self.at(assets.pv[where].bus)]) if where in assets.pv else -1
        if where in assets.transformers:
            return int(self.service[self.index[assets.transformers[where].far]])
        return -1
