"""Priced changes, and the trouble that they are chosen for."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import cosim
from cosim_strategies.common import Floats, Ints
from cosim_strategies.least_cost.designs import (
    Change,
    Design,
    Excess,
    Move,
    Trial,
    design_of,
)
from cosim_strategies.least_cost.feeder import PER_PU, Tree
from cosim_strategies.least_cost.judge import Judge, output_per_kw

_FIRST_WORTH_OF_LOSS, _FIRST_WORTH_OF_ENERGY = 0.3, 0.001
"""Losses are the better scale: a model may lump other feeders' load at its head."""
_UNBALANCED_PU = 0.015
_NEAR_HEAD = 0.02
"""A share of the resistance to the farthest bus."""
MOST_LOCAL = 120
"""Of one kind, the most places at which a local move is tried in one round."""


class Catalogue:
    """Makes changes, and remembers what could not be priced."""

    def __init__(
        self, judge: Judge, kinds: Collection[str], vars_at_night: bool, replays: int
    ) -> None:
        self.study = study = judge.study
        self.kinds, self.vars_at_night = kinds, vars_at_night
        self.limits = judge.every_day.limits
        self.assets, self.tree = judge.assets, judge.tree
        self.lines = {name: line for name, line in self.assets.lines.items() if not line.switch}
        self.capacitor_kvar = [size.kvar for size in study.costs.capacitor_sizes()]
        year = judge.every_day.study
        peaks = [output_per_kw(year, p).max() for p in {u.profile or "pv" for u in study.pv}]
        self.top_cap = 1.0 if study.feeder.own_pv_kw else min(float(max(peaks, default=1)), 1.0)
        """The lowest cap that takes nothing."""
        self.first_worth = 1 + max(
            _FIRST_WORTH_OF_LOSS * judge.loss_cost, _FIRST_WORTH_OF_ENERGY * judge.energy_cost
        )
        """What the search would at first pay to hold every limit."""
        self.refused: dict[tuple[str, str], cosim.Problem] = {}
        """By kind and place, why the catalogue had nothing."""
        self.unsteady: set[str] = set()
        """Where a switched capacitor did not do as its trials foresaw."""
        self._replays = replays
        self._upgrades: dict[tuple[str, str], list[Change]] = {}
        self._changes: dict[str, Design] = {}
        self._stated = {(m.kind, m.where) for m in study.plan.measures}
        """The slots of measures that the scenario states by hand, which are left alone."""
        for measure in (m for m in study.plan.measures if m.kind in self.tree.on_pv):
            names = ["*", *(unit.name for unit in self.assets.pv_matching(measure.where))]
            self._stated.update((measure.kind, name) for name in names)

    def allows(self, move: Move) -> bool:
        return bool(move.add or move.drop) and not move.slots & self._stated

    def may_switch(self, spec: str, zones: Ints) -> bool:
        """Whether a bank here may be switched by its voltage, which may take a replay to rule out.

        Regulators down the line combine with it in more ways than the two that a trial shows.
        """
        is_doubtful = self.tree.distance[zones].max() > _NEAR_HEAD * self.tree.distance.max()
        return spec not in self.unsteady and len(self.unsteady) + is_doubtful < self._replays

    def changes(self, kind: Any, places: Iterable[str], values: Mapping[str, Any]) -> Design:
        """The same values at some places, leaving out any that can't take them."""
        return design_of(c for where in places for c in self._change(kind, where, values))

    def upgrades(self, kind: str, where: str) -> list[Change]:
        """The catalogue's choices at a place, the cheapest first. At one price, the largest."""
        if (kind, where) not in self._upgrades:
            try:
                found = list(map(self._priced, self.assets.upgrades(kind, where)))
            except cosim.InputError as error:
                found, self.refused[kind, where] = [], error.problems[0]
            largest = {(one.price, "parallel" in one.measure.values): one for one in found}
            self._upgrades[kind, where] = list(largest.values())
        return self._upgrades[kind, where]

    def _change(self, kind: Any, where: str, values: Mapping[str, Any]) -> Design:
        if (key := f"{kind} {where} {values}") not in self._changes:
            try:
                measure = self.assets.priced(cosim.Measure(kind, where, values))
                self._changes[key] = (
                    () if (kind, where) in self._stated else (self._priced(measure),)
                )
            except cosim.InputError:
                self._changes[key] = ()
        return self._changes[key]

    def _priced(self, measure: cosim.Measure) -> Change:
        return Change.of(
            measure, self.assets.present_cost(measure), measure.kind in self.tree.on_pv
        )


@dataclass(frozen=True, eq=False)
class Trouble:
    """Where a design breaks limits, or would if it were cut back. Arrays are by bus."""

    design: Design
    lowest_pu: Floats
    """With the design as it is."""
    highest_pu: Floats
    low: Floats
    """How urgently the voltage is too low; zero where it is not."""
    high: Floats
    loading: Floats
    """The same for the branch that feeds the bus."""
    weak_phase: str
    """Such as "2", if at the bus with the lowest voltage that phase is far below the others."""
    exports: bool
    zones: Ints

    @classmethod
    def of(cls, judge: Judge, trial: Trial, cut_back: Excess) -> Trouble:
        """`cut_back` has the worst excess of each place under any cutback."""
        places, tree, now, limits = judge.places, judge.tree, trial.excess, judge.every_day.limits
        # What is broken now comes before all that only could be.
        latent = np.maximum(cut_back, 0)
        urgency = np.where(now > 0, now + latent.max(), latent)
        low, high, loading = tree.breaches(urgency)
        return cls(
            trial.design,
            limits.v_min_pu - tree.worst(now, places.low) / PER_PU,
            limits.v_max_pu + tree.worst(now, places.high) / PER_PU,
            low,
            high,
            loading,
            _weak_phase(judge.study.feeder, now[places.low], int(urgency[places.low].argmax())),
            bool(urgency[places.exports].any()),
            tree.zones(trial.design),
        )

    def present(self, kind: str, where: str) -> Change | None:
        return next((change for change in self.design if change.slot == (kind, where)), None)

    def rise_and_drop_pu(self, tree: Tree, bus: int) -> tuple[float, float]:
        """How far above and below a bus's own voltage those go that it feeds unregulated."""
        beyond = tree.beyond(bus)
        own = self.zones[beyond] == self.zones[bus]
        rise = self.highest_pu[beyond][own].max() - self.highest_pu[bus]
        return float(rise), float(self.lowest_pu[bus] - self.lowest_pu[beyond][own].min())

    def services(self, tree: Tree, urgency: Floats) -> Iterator[int]:
        """The service transformers that have some of this trouble behind them, the worst first."""
        buses = np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]
        roots = dict.fromkeys(tree.service[buses].tolist())
        yield from [root for root in roots if root >= 0][:MOST_LOCAL]


def _weak_phase(feeder: Any, excess: Excess, point: int) -> str:
    bus, _, phase = feeder.points.names[point].partition(".")
    others = [own for own in feeder.points_at(bus) if own != point]
    return phase if all(excess[point] - excess[others] > _UNBALANCED_PU * PER_PU) else ""


def is_switched(change: Change) -> bool:
    return "on_pu" in change.measure.values
