"""From measured moves to a better design, by steps that are each proposed, tried and tuned."""

from __future__ import annotations

import math
from collections.abc import Sequence

from cosim_strategies.least_cost.designs import Trial
from cosim_strategies.least_cost.effects import measure
from cosim_strategies.least_cost.judge import Judge
from cosim_strategies.least_cost.moves import Catalogue, steadied
from cosim_strategies.least_cost.proposals import Mix, Proposals
from cosim_strategies.least_cost.rounding import Shares

_TUNINGS = 3
_CHECKS, _CHECKED_AT_ONCE = 2, 4
_LEAST_GAIN, _DEAR = 0.002, 0.05
"""Shares of the money at stake."""


class Descent:
    """Effects add up less well the more there are, so a bold step is tried beside a careful one."""

    def __init__(self, judge: Judge, catalogue: Catalogue, proposals: Proposals) -> None:
        self._judge, self._catalogue, self._proposals = judge, catalogue, proposals
        self._best, self._most_wide = proposals.start, math.inf
        self._steadies = False
        """Once a design has had no solution, the others get controls that don't hunt."""
        self.trials: list[Trial] = []

    def improve(self, mix: Mix, per_unit: float, steps: int) -> Mix:
        """The best that it finds from a mix, where a unit of violation costs `per_unit`."""
        proposals, self._best = self._proposals, mix
        proposals.per_unit = per_unit
        for _ in range(steps):
            known = self._best
            bold = careful = self._checked(known)
            if not self._is_promising(known, bold):
                break
            if (count := int((proposals.wide & (bold > known.shares)).sum())) > 1:
                careful = proposals.propose(known, 1)
            mixes = self._tried([(known, bold), (known, careful)])
            for _ in range(_TUNINGS):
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
        for left in reversed(range(_CHECKS + 1)):
            shares = proposals.propose(known, self._most_wide)
            doubtful = proposals.doubtful(known, shares, _DEAR * self._stake)
            if not (left and doubtful and self._is_promising(known, shares)):
                break
            alone = [[move] for move in doubtful][:_CHECKED_AT_ONCE]
            effects, trials = measure(self._judge, self._catalogue, start, alone)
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
        to_beat = self._best.trial.total(self._proposals.per_unit) - _LEAST_GAIN * self._stake
        return self._proposals.foreseen(known, shares) < to_beat

    def _tried(self, proposed: Sequence[tuple[Mix, Shares]]) -> list[Mix]:
        """Those that are promising, and turn out to have a solution."""
        promising = (shares for known, shares in proposed if self._is_promising(known, shares))
        designs = {self._proposals.design(shares): shares for shares in promising}
        trials = [] if self._steadies else self._judge.trials(list(designs))
        self._steadies |= any(trial.violation == math.inf for trial in trials)
        if self._steadies:
            trials = self._judge.trials([steadied(self._catalogue, one) for one in designs])
        self.trials += trials
        mixes = [Mix(*pair) for pair in zip(designs.values(), trials, strict=True)]
        mixes = [mix for mix in mixes if mix.trial.violation < math.inf]
        per_unit = self._proposals.per_unit
        self._best = min([self._best, *mixes], key=lambda mix: mix.trial.total(per_unit))
        return mixes
