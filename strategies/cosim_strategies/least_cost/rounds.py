"""One round of the search: measure the moves from a design, and try what they point to."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cosim_strategies.least_cost.descent import Descent
from cosim_strategies.least_cost.designs import Design, Excess, Move, Trial, price_of
from cosim_strategies.least_cost.effects import Effect, experiments, measure
from cosim_strategies.least_cost.judge import Judge
from cosim_strategies.least_cost.moves import (
    Catalogue,
    Trouble,
    cutbacks,
    moves_for,
    steadied,
)
from cosim_strategies.least_cost.proposals import Proposals

_STEPS = 4
_MOST_LOSS_SAVED = 0.5
"""Lower losses are about all that a purchase can earn, and it saves at most this share of them."""
_LEAST_VIOLATION = 0.01
_MOST_OF_WORST = 0.5


class Terms(NamedTuple):
    """What a round may do."""

    kinds: Collection[str]
    worth: float = 0.0
    """What it would pay to be rid of all the violation that it starts with."""
    ceiling: float = math.inf
    """No design may cost this much."""
    barred: str = ""
    """A kind of which no more may be bought, a place that must stay as it is, or one change."""


class Rounds:
    def __init__(self, judge: Judge, catalogue: Catalogue, moves: int) -> None:
        """Each round tries about `moves` of each kind."""
        self._judge, self._catalogue, self._moves = judge, catalogue, moves
        self._tried: set[Move] = set()
        self._reliefs: dict[Move, Excess] = {}
        """Of the moves that act on the whole feeder, as last measured."""
        self._has_failed = False
        self.count = 0
        self.near_miss: Trial | None = None
        """Of the last round's designs that break a limit, the one that looks best for its cost."""
        self.unaffordable = False
        """Whether the last round left out a move for its price."""

    def next(self, start: Trial, terms: Terms) -> Trial:
        """The best design that it sees, which may be `start`. One that holds is never left."""
        judge, catalogue = self._judge, self._catalogue
        self.count += 1
        if start.violation and self._has_failed:
            start = _solved(judge.trial(steadied(catalogue, start.design))) or start
        # Only a replay shows whether the controls rest without what steadies them.
        steadying = {change.slot for change in steadied(catalogue, ())}
        back = [m for m in cutbacks(catalogue, start.design) if not m.slots & steadying]
        if start.violation:  # A regulator's turn mends all that its old setting could.
            back = [m for m in back if not (m.drop and "vreg" in m.drop[0].measure.values)]
        effects, trials = self._measure(start, back)
        saving = [start.excess - e.relief for e in effects if e.price + e.running_cost < 0]
        trouble = Trouble.of(judge, catalogue.tree, start, np.max([start.excess, *saving], axis=0))

        spent = max(price_of(start.design), start.cost, 0.0)
        most = min(spent + terms.worth, terms.ceiling) + _MOST_LOSS_SAVED * judge.loss_cost
        moves = moves_for(catalogue, trouble, terms.kinds)
        moves = [move for move in moves if not _is_barred(move, terms.barred, start.design)]
        affordable = [move for move in moves if price_of(move.add) <= most]
        self.unaffordable = len(affordable) < len(moves)
        more_effects, more_trials = self._measure(start, affordable)

        worth = terms.worth if start.violation else spent + abs(judge.loss_cost) + 1
        per_unit = worth / (start.violation or _LEAST_VIOLATION)
        trials += more_trials + self._combine(start, effects + more_effects, per_unit, terms)
        self._has_failed |= not all(map(_solved, trials))
        trials = [trial for trial in trials if trial.cost < terms.ceiling]
        if not start.violation:
            missed = [t for t in trials if t.violation and t.cost < start.cost]
            self.near_miss = max(
                missed, key=lambda t: (start.cost - t.cost) / (1 + t.violation), default=None
            )
            trials = [trial for trial in trials if not trial.violation]
        return min([start, *trials], key=lambda trial: trial.cost + per_unit * trial.violation)

    def _measure(self, start: Trial, moves: Sequence[Move]) -> tuple[list[Effect], list[Trial]]:
        """New moves come first, with those that are known to mend most of the worst place."""
        worst = start.excess.argmax()
        enough = _MOST_OF_WORST * start.excess[worst]
        again = {move for move, relief in self._reliefs.items() if relief[worst] > enough > 0}
        batches = experiments(moves, self._moves, self._tried - again)
        self._tried.update(move for batch in batches for move in batch)
        effects, trials = measure(self._judge, self._catalogue, start, batches)
        self._reliefs.update((e.move, e.relief) for e in effects if e.move.root < 0)
        return effects, trials

    def _combine(
        self, start: Trial, effects: Sequence[Effect], per_unit: float, terms: Terms
    ) -> list[Trial]:
        if not effects:
            return []
        proposals = Proposals(start, effects, per_unit * self._judge.weights, terms.ceiling)
        descent = Descent(proposals, self._judge.trials, lambda t: t.cost + per_unit * t.violation)
        descent.run(_STEPS)
        return descent.trials


def _solved(trial: Trial) -> Trial | None:
    return trial if trial.violation < math.inf else None


def _is_barred(move: Move, barred: str, design: Design) -> bool:
    if move.kind == barred:
        return len(move.applied(design)) > len(design)
    return any(barred in (change.where, change.name) for change in move.add)
