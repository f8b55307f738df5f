"""The search for the cheapest design without a new battery."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from cosim_strategies.least_cost.designs import (
    Design,
    Move,
    Trial,
    best_of,
    dearest_first,
    of_kind,
    plan_of,
    price_of,
    without,
)
from cosim_strategies.least_cost.effects import Effect, experiments, measure
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.moves import Catalogue, Trouble, cutbacks, moves_for
from cosim_strategies.least_cost.options import Tuning
from cosim_strategies.least_cost.proposals import Proposal

STAGES = {
    "Settings": ("setting", "inverter", "curtailment"),
    "Capacitors and regulators": ("capacitor", "regulator"),
    "Lines and transformers": ("line", "transformer"),
}
_BOUGHT_SINGLY = ("capacitor", "regulator", "line", "transformer")
_MOST_ROUNDS = 12
_ROUNDS_PER_DETOUR = 4
_MOST_MISSES = 8
_MOST_WIDE_MOVES = (math.inf, 2)
"""Effects add up less well the more there are, so one proposal makes only a few moves."""
_CORRECTIONS = 3
_LEAST_REPAIR = 0.03
"""A round makes progress if it takes away this share of the violation..."""
_LEAST_SAVING = 3e-3
"""...or, once there is none, saves this share of the money at stake."""
_WORTH_A_DETOUR = 0.05
"""The search does without a change if that has this share of the money at stake."""
_MOST_LOSS_SAVED = 0.5


class Found(NamedTuple):
    design: Design
    verdict: Verdict


class DesignSearch:
    def __init__(self, judge: Judge, catalogue: Catalogue, tuning: Tuning) -> None:
        self._judge, self._catalogue, self._tuning = judge, catalogue, tuning
        self._kinds = set(catalogue.kinds) - {"battery"}
        self._tried: set[Move] = set()
        self._replays_left = tuning.replays

    def first_design(self) -> Trial:
        """Stage by stage, on the deciding steps alone. It may still break limits."""
        self._last_trial = self._judge.trial_count + self._tuning.trials
        trial, kinds = self._judge.trial(()), set[str]()
        for stage, own in STAGES.items():
            if more := self._kinds.intersection(own):
                kinds |= more
                trial = self._descend(trial, kinds, until_it_holds=kinds != self._kinds)
                self._say(stage, trial)
        return trial

    def settle(self, trial: Trial) -> Found:
        """From a design that holds on the deciding steps to the best that is confirmed to hold."""
        judge = self._judge
        found = [Found((), judge.nothing), self._hold(self._detours(trial), confirm=False)]
        while self._replays_left > 0 and not judge.violation((best := self._best(found)).verdict):
            judge.learn_room(best.verdict)
            start = judge.trial(best.design)
            if not self._gains(cheaper := self._descend(start, self._kinds, spare=True), start):
                break
            self._replays_left -= 1
            found.append(self._hold(cheaper, confirm=False, ceiling=start.cost))
            if self._best(found) is best:
                break
        found += self._cut_back(self._best(found))
        holding = [one for one in found if not judge.violation(one.verdict)]
        for design, verdict in sorted(holding, key=lambda one: -one.verdict.npv):
            if not judge.violation(verdict := judge.verdict(verdict.plan, confirm=True)):
                return Found(design, verdict)
        return self._hold(judge.trial(self._best(found).design), confirm=True)

    def lean(self, trial: Trial) -> Trial:
        """A design that breaks limits, without what takes away only a trace of that."""
        most = (1 + _LEAST_REPAIR) * trial.violation
        for change in dearest_first(trial.design)[: self._tuning.trials_per_round]:
            if (less := self._judge.trial(without(trial.design, [change]))).violation <= most:
                trial = less
        return trial

    def _best(self, found: Sequence[Found]) -> Found:
        verdict = self._judge.best([one.verdict for one in found])
        return next(one for one in found if one.verdict is verdict)

    def _hold(self, trial: Trial, confirm: bool, ceiling: float = math.inf) -> Found:
        """Replay a design. Where that shows a miss, learn it and go on from the design in hand."""
        judge, found = self._judge, list[Found]()
        for _ in range(_MOST_MISSES):
            self._say("Replaying every day", trial)
            found.append(Found(trial.design, verdict := judge.verdict(plan_of(trial.design), confirm)))
            if not judge.violation(verdict):
                break
            judge.learn_miss(verdict)
            trial = self._descend(judge.trial(trial.design), self._kinds, ceiling)
            if trial.violation or trial.cost >= ceiling or trial.design == found[-1].design:
                break
        return self._best(found)

    def _cut_back(self, best: Found) -> list[Found]:
        """Replay the cutbacks that hold if the controls stand well, for as long as one gains."""
        judge, found = self._judge, list[Found]()
        seen = {best.design}
        while not judge.violation(best.verdict):
            moves = list(cutbacks(self._catalogue, best.design))[: self._tuning.trials_per_round]
            start, *trials = judge.trials([best.design, *(m.applied(best.design) for m in moves)])
            doubt = _LEAST_SAVING * self._stake(start)
            hopes = [t for t in trials if t.may_hold and t.cost < start.cost + doubt]
            for trial in sorted(hopes, key=lambda trial: trial.cost):
                if trial.design in seen or self._replays_left <= 0:
                    continue
                self._replays_left -= 1
                seen.add(trial.design)
                found.append(Found(trial.design, judge.verdict(plan_of(trial.design), False)))
                if self._best([best, found[-1]]) is found[-1]:
                    best = found[-1]
                    break
            else:
                break
        return found

    def _detours(self, best: Trial) -> Trial:
        """Do without something dear, and mend what that breaks for less in other ways."""
        judge, done = self._judge, set[tuple[Design, str]]()
        while not best.violation and judge.trial_count < self._last_trial:
            ways = [way for way in self._ways_round(best) if way not in done]
            if not ways:
                break
            done.add(ways[0])
            design, kind = ways[0]
            start = judge.trial(design)
            if start.violation < math.inf:
                other = self._descend(start, self._kinds, best.cost, barred=kind, spare=True)
                if self._gains(other, best):
                    best = self._descend(other, self._kinds, spare=True)
                    self._say("Other ways", best)
        return best

    def _ways_round(self, best: Trial) -> list[tuple[Design, str]]:
        """Designs that lack something of one kind, the largest saving first."""
        ways = []
        for kind in dict.fromkeys(change.kind for change in best.design):
            own = of_kind(best.design, kind)
            some = [[one] for one in dearest_first(own)[:3]] if kind in _BOUGHT_SINGLY else []
            ways += [(without(best.design, gone), kind) for gone in (*some, own)]
        trials = self._judge.trials([design for design, _ in ways])
        savings = {
            way: max(best.cost - trial.cost, price_of(best.design) - price_of(trial.design))
            for way, trial in zip(ways, trials, strict=True)
        }
        worth = [way for way in savings if savings[way] > _WORTH_A_DETOUR * self._stake(best)]
        # One purchase less is likelier to be made up for than all of a kind.
        return sorted(worth, key=lambda way: -savings[way] / (len(best.design) - len(way[0])))

    def _descend(
        self,
        trial: Trial,
        kinds: Collection[str],
        ceiling: float = math.inf,
        barred: str = "",
        until_it_holds: bool = False,
        spare: bool = False,
    ) -> Trial:
        """Round after round, for as long as they gain. With `spare`, only while trials are left."""
        stalls = 0
        for _ in range(_ROUNDS_PER_DETOUR if barred else _MOST_ROUNDS):
            if trial.violation == math.inf or (until_it_holds and not trial.violation):
                break
            if spare and self._judge.trial_count >= self._last_trial:
                break
            untried = len(self._tried)
            found = self._round(trial, kinds, ceiling, barred)
            stalls = 0 if self._gains(found, trial) else stalls + 1
            # A broken design gets one more round, if that has other moves to try.
            may_retry = trial.violation and len(self._tried) > untried and not until_it_holds
            trial = found
            if stalls > (1 if may_retry and not barred else 0):
                break
            spare = spare or (not trial.violation and not self._is_bloated(found))
        return trial

    def _is_bloated(self, trial: Trial) -> bool:
        """Whether the design holds with some change dropped, and is cheaper so."""
        moves = list(cutbacks(self._catalogue, trial.design))
        batches = experiments(moves, self._tuning.trials_per_round // 2, set())
        effects, _ = measure(self._judge, self._catalogue, trial, batches)
        return any(e.price + e.running_cost < 0 and (e.relief >= trial.excess).all() for e in effects)

    def _round(self, start: Trial, kinds: Collection[str], ceiling: float, barred: str) -> Trial:
        """Measure the moves from a design, and try the combinations that they point to."""
        judge, catalogue, most = self._judge, self._catalogue, self._tuning.trials_per_round
        batches = experiments(list(cutbacks(catalogue, start.design)), most // 2, set())
        effects, trials = measure(judge, catalogue, start, batches)
        saving = [start.excess - e.relief for e in effects if e.price + e.running_cost < 0]
        trouble = Trouble.of(judge, catalogue.tree, start, np.max([start.excess, *saving], axis=0))

        # Lower losses are about all that a purchase can earn.
        most_price = (ceiling if start.violation else start.cost) + _MOST_LOSS_SAVED * judge.loss_cost
        moves = [
            move
            for move in moves_for(catalogue, trouble, kinds)
            if price_of(move.add) <= max(most_price, price_of(start.design))
            and not self._adds(move, barred, start.design)
        ]
        batches = experiments(moves, most, self._tried)
        self._tried.update(move for batch in batches for move in batch)
        more_effects, more_trials = measure(judge, catalogue, start, batches)
        trials += more_trials + self._combine(start, effects + more_effects, ceiling)
        return best_of([start, *(trial for trial in trials if trial.cost < ceiling)])

    @staticmethod
    def _adds(move: Move, kind: str, design: Design) -> bool:
        return len(of_kind(move.applied(design), kind)) > len(of_kind(design, kind))

    def _combine(self, start: Trial, effects: Sequence[Effect], ceiling: float) -> list[Trial]:
        if not effects:
            return []
        relief = np.column_stack([effect.relief for effect in effects])
        proposals = [
            Proposal(start, effects, relief, self._judge.weights, most, ceiling)
            for most in _MOST_WIDE_MOVES
        ]
        trials, seen = list[Trial](), {start.design}
        for _ in range(1 + _CORRECTIONS):
            designs = {proposal.design(): proposal for proposal in proposals}
            new = {design: proposal for design, proposal in designs.items() if design not in seen}
            seen.update(new)
            proposals = []
            for trial in self._judge.trials(list(new)):
                trials.append(trial)
                if trial.violation < math.inf:
                    new[trial.design].correct(trial)
                    proposals.append(new[trial.design])
        return trials

    def _stake(self, trial: Trial) -> float:
        return max(abs(trial.cost), 1.0)

    def _gains(self, new: Trial, old: Trial) -> bool:
        if old.violation:
            return new.violation < (1 - _LEAST_REPAIR) * old.violation
        least = _LEAST_SAVING * self._stake(old) + self._judge.least_gain
        return not new.violation and new.cost < old.cost - least

    def _say(self, stage: str, trial: Trial) -> None:
        count = len(trial.design)
        built = f"{count} measure{'' if count == 1 else 's'}, NPV about {round(-trial.cost):,}"
        broken = np.count_nonzero(trial.excess > 0)
        state = f"breaks {broken:,} limits" if broken else "holds on the deciding steps"
        self._judge.evaluator.say(f"{stage}: the best so far has {built}, and {state}.")
