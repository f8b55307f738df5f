"""The feeder as the search sees it: the places that have limits, and the tree that joins them."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

import cosim
from cosim_strategies.common import Floats, Ints
from cosim_strategies.least_cost.designs import Change, Design, Excess, of_kind

PER_PU, _PER_SHARE = 1000.0, 100.0
_NOISE = 0.99e-5
"""Just inside the tolerance with which results are judged."""
_FAR_INSIDE = -300.0
"""Stands for the excess over a limit that isn't set."""
_OTHERS = ("the new equipment", "the batteries' charge", "the curtailed energy")
REPEATABLE, CURTAILED = -2, -1

_LOCAL_SHARE = 0.2
"""A transformer with at most this share of the buses beyond it is a service transformer."""


class Places:
    """Every limit at every place of the feeder as given. All that a plan adds shares one more.

    One unit of excess is 0.001 pu, or 1 % of a rating, of the feeder's load or of the year's PV
    energy. A loading counts by its logarithm, so that a larger rating and a smaller flow add up.
    """

    def __init__(self, study: cosim.Study, limits: cosim.Limits) -> None:
        feeder = study.feeder
        self._limits, self._load_kw = limits, max(feeder.load_kw, 1.0)
        points, elements = len(feeder.points.names), feeder.ratings.elements
        buses = [name.partition(".")[0] for name in feeder.points.names]
        self._flows = flows = [bound for bound in limits.bounds if bound.unit == "kW"]
        self.names = [*buses, *buses, *(element.name for element in elements)]
        self.names += [*(bound.where for bound in flows), *_OTHERS]
        self.limits = [
            *["v_min_pu"] * points,
            *["v_max_pu"] * points,
            *(element.key for element in elements),
            *(bound.limit for bound in flows),
            *["", "repeatable", "most_curtailed"],
        ]
        self.low, self.high = slice(0, points), slice(points, 2 * points)
        self.loading = slice(2 * points, 2 * points + len(elements))
        self.exports = [self.loading.stop + n for n, bound in enumerate(flows) if bound.sign < 0]
        above, bus = [], feeder.buses[feeder.head_bus]
        while bus.parent in feeder.buses:
            bus = feeder.buses[bus.parent]
            above.append(bus.name)
        self.source_bus = bus.name
        self.upstream = np.isin(self.names, [*above, bus.name])
        """The voltages of the source, and of the buses above the feeder's head."""

    def excess(self, envelope: cosim.Envelope, curtailed_beyond: float | None) -> Excess:
        """`curtailed_beyond` is the share of the PV's energy that is lost beyond any limit."""
        limits, known = self._limits, self.loading.stop - self.loading.start
        loading = _PER_SHARE * np.log(np.maximum(envelope.loading, 1e-3))
        by_step = {"grid_kw": envelope.grid_kw, "loss_kw": envelope.loss_kw}
        by_step |= {f"phase_{p}_kw": kw for p, kw in zip("abc", envelope.phase_kw, strict=True)}
        flows_kw = np.array([(b.sign * (by_step[b.quantity] - b.value)).max() for b in self._flows])
        curtailed = -np.inf if curtailed_beyond is None else curtailed_beyond - _NOISE
        parts = [
            (limits.v_min_pu - envelope.lowest_pu - _NOISE) * PER_PU,
            (envelope.highest_pu - limits.v_max_pu - _NOISE) * PER_PU,
            loading[:known],
            (flows_kw / self._load_kw - _NOISE) * _PER_SHARE,
            [loading[known:].max(initial=-np.inf), -np.inf, curtailed * _PER_SHARE],
        ]
        return np.maximum(np.concatenate(parts), _FAR_INSIDE).astype(np.float32)


class Tree:
    """For guessing where a measure would help, and how far it reaches.

    Every array has one entry for each bus, and a bus stands for the branch that feeds it. The buses
    are in depth-first order, so those beyond one follow it without a gap.
    """

    def __init__(
        self, study: cosim.Study, assets: cosim.Assets, places: Places, on_pv: Collection[str]
    ) -> None:
        self.on_pv = on_pv
        """The kinds of measure whose place is a PV unit."""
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

    def breaches(self, excess: Excess) -> list[Floats]:
        """How far each bus is too low, too high and overloaded; zero where it is not."""
        sides = self._places.low, self._places.high, self._places.loading
        return [self.worst(excess, side).clip(0) for side in sides]

    def worst_buses(self, urgency: Floats, count: int) -> list[int]:
        """The worst bus, and then each time the worst one that is far from those before."""
        left, found = urgency.copy(), list[int]()
        while len(found) < count and left.max() > 0:
            found.append(bus := int(left.argmax()))
            halfway = (b for b in self.path(bus) if self.distance[b] >= self.distance[bus] / 2)
            left[self.beyond(next(halfway))] = 0
        return found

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
        if change.kind in self.on_pv:
            return int(self.service[self.at(assets.pv[where].bus)]) if where in assets.pv else -1
        if where in assets.transformers:
            return int(self.service[self.index[assets.transformers[where].far]])
        return -1
