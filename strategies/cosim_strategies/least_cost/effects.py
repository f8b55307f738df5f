"""Measuring what each move does to a design, with many local moves in one trial."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim_strategies.least_cost.designs import Design, Excess, Move, Trial, price_of
from cosim_strategies.least_cost.judge import Judge
from cosim_strategies.least_cost.moves import TURN_PU, Catalogue
from cosim_strategies.least_cost.places import PER_PU

_LEAST_RELIEF = 1e-4
_TRIED_TURN_PU = 0.003, 0.02
_MORE_OF = {
    "setting": 3,
    "inverter": 2,
    "curtailment": 4,
    "capacitor": 2,
    "line": 2,
    "transformer": 2,
}
"""Settings cost least, and the others have sizes to choose among as well as places."""
_LEAST_OF_A_KIND, _LEAST_OF = 3, {"regulator": 6, "capacitor": 8}
"""These must be tried along each troubled branch, or wires are bought in their place."""


class Effect(NamedTuple):
    move: Move
    price: float
    running_cost: float
    relief: Excess
    """How far the excess falls at each place."""
    in_batch: bool = False
    """Whether it is only this move's part of a trial with others."""


def experiments(moves: Sequence[Move], most: int, last: set[Move]) -> list[list[Move]]:
    """Sets of moves to try at once: each regulator's turn, and `most` of each kind, `last` last.

    No kind takes trials from another, so allowing one more leaves the search of the rest as it was.
    """
    batches: dict[object, list[Move]] = defaultdict(list)
    for move in moves:
        together = batches[move.batch] if move.root >= 0 else None
        if together is None or any(move.root == other.root for other in together):
            together = batches[move]
        together.append(move)
    queues = defaultdict(list)
    for batch in filter(None, batches.values()):
        queues[batch[0].kind, batch[0].root >= 0].append(batch)
    found: list[list[Move]] = []
    for (kind, _), queue in queues.items():
        found += [batch for batch in queue if batch[0].turns_regulator]
        others = sorted((b for b in queue if not b[0].turns_regulator), key=last.issuperset)
        spare = max(most * _MORE_OF.get(kind, 1), _LEAST_OF.get(kind, _LEAST_OF_A_KIND))
        others, spare = others[:spare], spare - len(others)
        # A move alone is measured better, so batches are split while there are trials to spare.
        for batch in sorted(others, key=len):
            spare -= len(batch) - 1
            found += [[move] for move in batch] if spare >= 0 else [batch]
    return found


def measure(
    judge: Judge, catalogue: Catalogue, start: Trial, batches: Sequence[Sequence[Move]]
) -> tuple[list[Effect], list[Trial]]:
    """The effect of each move that leaves a solution, and the designs that were tried for it."""
    shares = [_tried_share(judge, start, batch[0]) for batch in batches]
    designs = (applied(*pair, start.design) for pair in zip(batches, shares, strict=True))
    trials = judge.trials(list(designs))
    effects: list[Effect] = []
    for batch, tried, trial in zip(batches, shares, trials, strict=True):
        if trial.violation == math.inf:
            continue
        alone = [move.applied(start.design) for move in batch]
        prices = [_fixed_cost(judge, own) - _fixed_cost(judge, start.design) for own in alone]
        running_cost = (trial.cost - start.cost - sum(prices)) / tried
        relief = (start.excess - trial.excess) / tried
        reliefs = [relief] if len(batch) == 1 else _apart(judge, catalogue, start, batch, relief)
        roots = [move.root for move in batch]
        sizes = catalogue.tree.through_kw[roots] + 1e-9
        if batch[0].kind == "line":  # It is their losses that change.
            sizes = sizes**2 * (catalogue.tree.resistance[roots] + 1e-9)
        for move, price, share, own in zip(
            batch, prices, sizes / sizes.sum(), reliefs, strict=True
        ):
            own = np.where(np.abs(own) > _LEAST_RELIEF, own, 0)
            effects.append(Effect(move, price, share * running_cost, own, len(batch) > 1))
    return effects, trials


def applied(moves: Sequence[Move], share: float, design: Design) -> Design:
    for move in moves:
        design = move.applied(design, share)
    return design


def _tried_share(judge: Judge, start: Trial, move: Move) -> float:
    """A regulator is tried about as far as the voltages are out, since controls bend its effect."""
    if not move.turns_regulator:
        return 1.0
    out_pu = float(start.excess[: judge.places.high.stop].max()) / PER_PU
    step = move.add[0].level_step / abs(move.turn)
    return step * math.ceil(float(np.clip(out_pu, *_TRIED_TURN_PU)) / TURN_PU / step)


def _fixed_cost(judge: Judge, design: Design) -> float:
    return price_of(design) + judge.least_gain * len(design)


def _apart(
    judge: Judge, catalogue: Catalogue, start: Trial, batch: Sequence[Move], relief: Excess
) -> Iterator[Excess]:
    """Each move's part of what a batch did.

    A move changes the voltage across the branch at its root, and all beyond follows as far as the
    next regulator. Behind a service transformer, all that happens is that move's own.
    """
    tree, places = catalogue.tree, judge.places
    zones, bus_of = tree.zones(start.design), tree.bus_of
    phases = np.array([name.partition(".")[2] for name in judge.study.feeder.points.names])
    point_bus = bus_of[places.low]
    for move in batch:
        own, root = np.zeros_like(relief), move.root
        inside = (root <= point_bus) & (point_bus < tree.ends[root])
        here, before = point_bus == root, point_bus == tree.parents[root]
        if move.kind == "line":
            before &= np.isin(phases, phases[here])
            inside &= zones[point_bus] == zones[root]
        for side in (places.low, places.high):
            upstream = relief[side][before].mean() if before.any() else 0.0
            moved = relief[side][here].mean() if move.kind == "line" else relief[side][inside]
            own[side][inside] = moved - upstream
        branch = bus_of[places.loading]
        last = root + 1 if move.kind == "line" else tree.ends[root]
        own[places.loading] = np.where(
            (root <= branch) & (branch < last), relief[places.loading], 0
        )
        yield own
