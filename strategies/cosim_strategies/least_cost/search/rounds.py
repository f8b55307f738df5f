"""One round of the search: measure the moves from a design, and try what they point to."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim_strategies.least_cost.designs import (
    Change,
    Design,
    Excess,
    Move,
    Trial,
    dearest_first,
    price_of,
    without,
)
from cosim_strategies.least_cost.feeder import PER_PU
from cosim_strategies.least_cost.judge import Judge
from cosim_strategies.least_cost.moves import KINDS, cutbacks, moves_for
from cosim_strategies.least_cost.moves.catalogue import Catalogue, Trouble
from cosim_strategies.least_cost.moves.settings import TURN_PU, steadied
from cosim_strategies.least_cost.search.proposals import Effect, Mix, Proposals, Shares
from cosim_strategies.least_cost.tuning import Tuning

_LEAST_RELIEF = 1e-4
_TRIED_TURN_PU = 0.003, 0.02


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
    def __init__(self, judge: Judge, catalogue: Catalogue, tuning: Tuning) -> None:
        self._judge, self._catalogue, self._tuning = judge, catalogue, tuning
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
        judge, catalogue, tuning = self._judge, self._catalogue, self._tuning
        self.count += 1
        if start.violation and self._has_failed:
            steady = judge.trial(steadied(catalogue, start.design))
            start = steady if steady.is_solved else start
        # Only a replay shows whether the controls rest without what steadies them.
        steadying = {change.slot for change in steadied(catalogue, ())}
        back = [m for m in cutbacks(catalogue, start.design) if not m.slots & steadying]
        if start.violation:  # A regulator's turn mends all that its old setting could.
            back = [m for m in back if not (m.drop and "vreg" in m.drop[0].measure.values)]
        effects, trials = self._measure(start, back)
        saving = [start.excess - e.relief for e in effects if e.price + e.running_cost < 0]
        trouble = Trouble.of(judge, start, np.max([start.excess, *saving], axis=0))

        spent = max(price_of(start.design), start.cost, 0.0)
        most_offer = tuning.most_offer * (spent + catalogue.first_worth)
        offers = [
            terms.worth,
            *(n * terms.worth for n in tuning.dearer if n * terms.worth <= most_offer),
        ]
        most = min(spent + offers[-1], terms.ceiling) + tuning.most_loss_saved * judge.loss_cost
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
        descent = Descent(judge, catalogue, tuning, proposals)
        if start.violation:
            self.offered = self._mend(descent, proposals.start, offers)
            per_unit = self.offered / start.violation
        else:
            per_unit = (spent + abs(judge.loss_cost) + 1) / tuning.least_violation
            self._save(descent, proposals.start, per_unit)
        trials += descent.trials
        self._has_failed |= not all(trial.is_solved for trial in trials)
        most_violation = math.inf if start.violation else 0.0
        trials = [t for t in trials if t.cost < terms.ceiling and t.violation <= most_violation]
        best = min([start, *trials], key=lambda trial: trial.total(per_unit))
        mended, paid = start.violation - best.violation, best.cost - start.cost
        if mended > 0 and paid > 0:
            self._dearest_step = max(self._dearest_step, (paid, paid / mended))
        return best

    def _bought_back(self, start: Trial, terms: Terms) -> list[Move]:
        """Wires that an earlier design had, each alone: a batch hides what they do upstream."""
        self._wires |= {c.slot: c for c in start.design if KINDS[c.kind].is_wire}
        gone = dearest_first(without(tuple(self._wires.values()), start.design))
        moves = [Move((change,)) for change in gone if change.kind in terms.kinds]
        return moves[-self._tuning.moves :] if start.violation else []

    def _mend(self, descent: Descent, start: Mix, offers: Sequence[float]) -> float:
        """Each offer is for all the violation. Returns the last that was made."""
        mix, violation, taken_up = start, start.trial.violation, 0
        for offer in offers:
            before = len(descent.trials)
            mix = descent.improve(mix, offer / violation)
            taken_up += len(descent.trials) > before
            if (
                mix.trial.violation <= (1 - self._tuning.brisk_repair) * violation
                or taken_up == self._tuning.most_taken_up
            ):
                break
        return offer

    def _save(self, descent: Descent, start: Mix, per_unit: float) -> None:
        """Sell room at the price that it was bought for, and then try to buy it back for less."""
        loose = descent.improve(start, min(self._dearest_step[1], per_unit))
        tight = descent.improve(loose, per_unit).trial
        if tight.violation or tight.cost > start.trial.cost:
            tight = descent.improve(start, per_unit).trial
        is_cheaper = loose.trial.total(self._dearest_step[1]) < tight.cost
        self.near_miss = loose.trial if loose.trial.violation and is_cheaper else None

    def _measure(self, start: Trial, moves: Sequence[Move]) -> tuple[list[Effect], list[Trial]]:
        """New moves come first, with those that are known to mend most of the worst place."""
        worst = start.excess.argmax()
        enough = self._tuning.most_of_worst * start.excess[worst]
        again = {move for move, relief in self._reliefs.items() if relief[worst] > enough > 0}
        batches = _experiments(moves, self._tuning.moves, self._tried - again)
        self._tried.update(move for batch in batches for move in batch)
        effects, trials = _effects(self._judge, start, batches)
        self._reliefs.update((e.move, e.relief) for e in effects if e.move.root < 0)
        return effects, trials


def _is_barred(move: Move, barred: str, design: Design) -> bool:
    if move.kind == barred:
        return len(move.applied(design)) > len(design)
    return any(barred in (change.where, change.name) for change in move.add)


class Descent:
    """From measured moves to a better design, by steps that are each proposed, tried and tuned.

    Effects add up less well the more there are, so a bold step is tried beside a careful one.
    """

    def __init__(
        self, judge: Judge, catalogue: Catalogue, tuning: Tuning, proposals: Proposals
    ) -> None:
        self._judge, self._catalogue, self._tuning = judge, catalogue, tuning
        self._proposals = proposals
        self._best, self._most_wide = proposals.start, math.inf
        self._steadies = False
        """Once a design has had no solution, the others get controls that don't hunt."""
        self.trials: list[Trial] = []

    def improve(self, mix: Mix, per_unit: float) -> Mix:
        """The best that it finds from a mix, where a unit of violation costs `per_unit`."""
        proposals, self._best = self._proposals, mix
        proposals.per_unit = per_unit
        for _ in range(self._tuning.descent_steps):
            known = self._best
            bold = careful = self._checked(known)
            if not self._is_promising(known, bold):
                break
            if (count := int((proposals.wide & (bold > known.shares)).sum())) > 1:
                careful = proposals.propose(known, 1)
            mixes = self._tried([(known, bold), (known, careful)])
            for _ in range(self._tuning.retunings):
                tuned = [(mix, proposals.propose(mix, 0)) for mix in mixes]
                mixes = self._tried([pair for pair in tuned if (pair[0].shares != pair[1]).any()])
            if (self._best.shares != bold)[proposals.wide].any():
                self._most_wide = max(count // 2, 1)
            if self._best is known:
                proposals.distrust(known, careful)
        return self._best

    def _checked(self, known: Mix) -> Shares:
        """A proposal that rests on no dear move whose effect is only a part of a batch's."""
        proposals, start = self._proposals, self._proposals.start.trial
        for left in reversed(range(self._tuning.checks + 1)):
            shares = proposals.propose(known, self._most_wide)
            doubtful = proposals.doubtful(known, shares, self._tuning.dear * self._stake)
            if not (left and doubtful and self._is_promising(known, shares)):
                break
            alone = [[move] for move in doubtful][: self._tuning.checked_at_once]
            effects, trials = _effects(self._judge, start, alone)
            self.trials += trials
            found = {effect.move: effect for effect in effects}
            for (move,) in alone:
                proposals.correct(doubtful[move], found.get(move))
        return shares

    @property
    def _stake(self) -> float:
        best = self._best.trial
        return abs(best.cost) + self._proposals.per_unit * best.violation

    def _is_promising(self, known: Mix, shares: Shares) -> bool:
        to_beat = (
            self._best.trial.total(self._proposals.per_unit) - self._tuning.least_gain * self._stake
        )
        return self._proposals.foreseen(known, shares) < to_beat

    def _tried(self, proposed: Sequence[tuple[Mix, Shares]]) -> list[Mix]:
        """Those that are promising, and turn out to have a solution."""
        promising = (shares for known, shares in proposed if self._is_promising(known, shares))
        designs = {self._proposals.design(shares): shares for shares in promising}
        trials = [] if self._steadies else self._judge.trials(list(designs))
        self._steadies |= not all(trial.is_solved for trial in trials)
        if self._steadies:
            trials = self._judge.trials([steadied(self._catalogue, one) for one in designs])
        self.trials += trials
        mixes = [Mix(*pair) for pair in zip(designs.values(), trials, strict=True)]
        mixes = [mix for mix in mixes if mix.trial.is_solved]
        per_unit = self._proposals.per_unit
        self._best = min([self._best, *mixes], key=lambda mix: mix.trial.total(per_unit))
        return mixes


def _experiments(moves: Sequence[Move], most: int, last: set[Move]) -> list[list[Move]]:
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
        spare = max(most * KINDS[kind].share, KINDS[kind].least_trials)
        others, spare = others[:spare], spare - len(others)
        # A move alone is measured better, so batches are split while there are trials to spare.
        for batch in sorted(others, key=len):
            spare -= len(batch) - 1
            found += [[move] for move in batch] if spare >= 0 else [batch]
    return found


def _effects(
    judge: Judge, start: Trial, batches: Sequence[Sequence[Move]]
) -> tuple[list[Effect], list[Trial]]:
    """The effect of each move that leaves a solution, and the designs that were tried for it."""
    shares = [_tried_share(judge, start, batch[0]) for batch in batches]
    designs = (_applied(*pair, start.design) for pair in zip(batches, shares, strict=True))
    trials = judge.trials(list(designs))
    effects: list[Effect] = []
    for batch, tried, trial in zip(batches, shares, trials, strict=True):
        if not trial.is_solved:
            continue
        alone = [move.applied(start.design) for move in batch]
        prices = [_fixed_cost(judge, own) - _fixed_cost(judge, start.design) for own in alone]
        running_cost = (trial.cost - start.cost - sum(prices)) / tried
        relief = (start.excess - trial.excess) / tried
        reliefs = [relief] if len(batch) == 1 else _apart(judge, start, batch, relief)
        roots = [move.root for move in batch]
        sizes = judge.tree.through_kw[roots] + 1e-9
        if batch[0].kind == "line":  # It is their losses that change.
            sizes = sizes**2 * (judge.tree.resistance[roots] + 1e-9)
        for move, price, share, own in zip(
            batch, prices, sizes / sizes.sum(), reliefs, strict=True
        ):
            own = np.where(np.abs(own) > _LEAST_RELIEF, own, 0)
            effects.append(Effect(move, price, share * running_cost, own, len(batch) > 1))
    return effects, trials


def _applied(moves: Sequence[Move], share: float, design: Design) -> Design:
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


def _apart(judge: Judge, start: Trial, batch: Sequence[Move], relief: Excess) -> Iterator[Excess]:
    """Each move's part of what a batch did.

    A move changes the voltage across the branch at its root, and all beyond follows as far as the
    next regulator. Behind a service transformer, all that happens is that move's own.
    """
    tree, places = judge.tree, judge.places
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
