"""One round of the search: measure the moves from a design, and try what they point to."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cosim_strategies.least_cost.descent import Descent
from cosim_strategies.least_cost.designs import (
    WIRES,
    Change,
    Design,
    Excess,
    Move,
    Trial,
    dearest_first,
    of_kind,
    price_of,
    without,
)
from cosim_strategies.least_cost.effects import Effect, experiments, measure
from cosim_strategies.least_cost.judge import Judge
from cosim_strategies.least_cost.moves import (
    Catalogue,
    Trouble,
    cutbacks,
    moves_for,
    steadied,
)
from cosim_strategies.least_cost.proposals import Mix, Proposals

_STEPS = 3
_DEARER = 2, 4, 8, 16, 32
"""A round raises its offer by these factors in turn, so that it pays no more than it must."""
_MOST_OFFER, _MOST_TAKEN_UP = 4, 3
"""It stops at this many times the money at stake, or once so many offers have led to trials."""
BRISK_REPAIR = 0.5
"""The share of the violation with which a round is content."""
_MOST_LOSS_SAVED = 0.5
"""Lower losses are about all that a purchase can earn, and it saves at most this share of them."""
_LEAST_VIOLATION = 0.01
_MOST_OF_WORST = 0.5


class Terms(NamedTuple):
    """What a round may do."""

    kinds: Collection[str]
    worth: float = 0.0
    """What it would at first pay to be rid of all the violation that it starts with."""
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
        self._wires: dict[tuple[str, str], Change] = {}
        self._has_failed = False
        self.count = 0
        self.near_miss: Trial | None = None
        """After a round from a design that holds, a cheaper one that should be cheap to mend."""
        self._dearest_step = 0.0, math.inf
        """The most that a round has spent, and how much that was for each unit of violation."""
        self.offered = 0.0
        """The most that the last round would have paid to be rid of all its violation."""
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
        most_offer = _MOST_OFFER * (spent + catalogue.first_worth)
        offers = [terms.worth, *(n * terms.worth for n in _DEARER if n * terms.worth <= most_offer)]
        most = min(spent + offers[-1], terms.ceiling) + _MOST_LOSS_SAVED * judge.loss_cost
        moves = [*self._bought_back(start, terms), *moves_for(catalogue, trouble, terms.kinds)]
        moves = [move for move in moves if not _is_barred(move, terms.barred, start.design)]
        affordable = [move for move in moves if price_of(move.add) <= most]
        self.unaffordable = len(affordable) < len(moves)
        more_effects, more_trials = self._measure(start, affordable)

        trials, effects = trials + more_trials, effects + more_effects
        self.offered, self.near_miss = terms.worth, None
        if not effects:
            return start
        proposals = Proposals(start, effects, judge.weights, terms.ceiling)
        descent = Descent(judge, catalogue, proposals)
        if start.violation:
            self.offered = _mend(descent, proposals.start, offers)
            per_unit = self.offered / start.violation
        else:
            per_unit = (spent + abs(judge.loss_cost) + 1) / _LEAST_VIOLATION
            self._save(descent, proposals.start, per_unit)
        trials += descent.trials
        self._has_failed |= not all(map(_solved, trials))
        most_violation = math.inf if start.violation else 0.0
        trials = [t for t in trials if t.cost < terms.ceiling and t.violation <= most_violation]
        best = min([start, *trials], key=lambda trial: trial.total(per_unit))
        if (mended := start.violation - best.violation) > 0 and (
            paid := best.cost - start.cost
        ) > 0:
            self._dearest_step = max(self._dearest_step, (paid, paid / mended))
        return best

    def _bought_back(self, start: Trial, terms: Terms) -> list[Move]:
        """Wires that an earlier design had, each alone: a batch hides what they do upstream."""
        self._wires |= {change.slot: change for change in of_kind(start.design, *WIRES)}
        gone = dearest_first(without(tuple(self._wires.values()), start.design))
        moves = [Move((change,)) for change in gone if change.kind in terms.kinds]
        return moves[-self._moves :] if start.violation else []

    def _save(self, descent: Descent, start: Mix, per_unit: float) -> None:
        """Sell room at the price that it was bought for, and then try to buy it back for less."""
        loose = descent.improve(start, min(self._dearest_step[1], per_unit), _STEPS)
        tight = descent.improve(loose, per_unit, _STEPS).trial
        if tight.violation or tight.cost > start.trial.cost:
            tight = descent.improve(start, per_unit, _STEPS).trial
        is_cheaper = loose.trial.total(self._dearest_step[1]) < tight.cost
        self.near_miss = loose.trial if loose.trial.violation and is_cheaper else None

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


def _mend(descent: Descent, start: Mix, offers: Sequence[float]) -> float:
    """Each offer is for all the violation. Returns the last that was made."""
    mix, violation, taken_up = start, start.trial.violation, 0
    for offer in offers:
        before = len(descent.trials)
        mix = descent.improve(mix, offer / violation, _STEPS)
        taken_up += len(descent.trials) > before
        if mix.trial.violation <= (1 - BRISK_REPAIR) * violation or taken_up == _MOST_TAKEN_UP:
            break
    return offer


def _solved(trial: Trial) -> Trial | None:
    return trial if trial.violation < math.inf else None


def _is_barred(move: Move, barred: str, design: Design) -> bool:
    if move.kind == barred:
        return len(move.applied(design)) > len(design)
    return any(barred in (change.where, change.name) for change in move.add)
