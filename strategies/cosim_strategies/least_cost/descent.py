"""From measured moves to a better design, by steps that are each proposed, tried and tuned."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from cosim_strategies.least_cost.designs import Design, Trial
from cosim_strategies.least_cost.proposals import Mix, Proposals
from cosim_strategies.least_cost.rounding import Shares

_TUNINGS = 3
_LEAST_GAIN = 0.002
"""Of the money at stake."""


class Descent:
    """Effects add up less well the more there are, so a bold step is tried beside a careful one."""

    def __init__(
        self,
        proposals: Proposals,
        try_designs: Callable[[Sequence[Design]], list[Trial]],
        merit: Callable[[Trial], float],
    ) -> None:
        """Less `merit` is better."""
        self._proposals, self._try_designs, self._merit = proposals, try_designs, merit
        self._best, self._seen = proposals.start, {proposals.start.trial.design}
        self.trials: list[Trial] = []

    def run(self, steps: int) -> None:
        proposals, most_wide = self._proposals, math.inf
        for _ in range(steps):
            known = self._best
            bold = careful = proposals.propose(known, most_wide)
            count = np.count_nonzero(proposals.wide & (bold > known.shares))
            if count > 1:
                careful = proposals.propose(known, 1)
            if not self._is_promising(known, bold) and not self._is_promising(known, careful):
                return
            mixes = self._tried([(known, bold), (known, careful)])
            for _ in range(_TUNINGS):
                mixes = self._tried([(mix, proposals.propose(mix, 0)) for mix in mixes])
            if not np.array_equal(self._best.shares[proposals.wide], bold[proposals.wide]):
                most_wide = max(count // 2, 1)
            if self._best is known:
                proposals.distrust(known, careful)

    def _is_promising(self, known: Mix, shares: Shares) -> bool:
        best = self._best.trial
        least = _LEAST_GAIN * (abs(best.cost) + self._merit(best) - best.cost)
        return self._proposals.foreseen(known, shares) < self._merit(best) - least

    def _tried(self, proposed: Sequence[tuple[Mix, Shares]]) -> list[Mix]:
        """Those that are new and promising, and turn out to have a solution."""
        promising = (shares for known, shares in proposed if self._is_promising(known, shares))
        designs = {self._proposals.design(shares): shares for shares in promising}
        new = [design for design in designs if design not in self._seen]
        self._seen.update(new)
        self.trials += (trials := self._try_designs(new))
        mixes = [
            Mix(designs[trial.design], trial) for trial in trials if trial.violation < math.inf
        ]
        self._best = min([self._best, *mixes], key=lambda mix: self._merit(mix.trial))
        return mixes
