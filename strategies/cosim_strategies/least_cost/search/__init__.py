"""The search for the cheapest design without a new battery."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim_strategies.least_cost.designs import (
    Change,
    Design,
    Move,
    Trial,
    best_of,
    dearest_first,
    in_turn,
    of_kind,
    plan_of,
    price_of,
    without,
)
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.moves import SETTINGS, cutbacks
from cosim_strategies.least_cost.moves.catalogue import Catalogue, is_switched
from cosim_strategies.least_cost.moves.settings import steadied
from cosim_strategies.least_cost.search.rounds import Rounds, Terms
from cosim_strategies.least_cost.tuning import Tuning


class Found(NamedTuple):
    design: Design
    verdict: Verdict


class DesignSearch:
    def __init__(self, judge: Judge, catalogue: Catalogue, tuning: Tuning) -> None:
        self._judge, self._catalogue, self._tuning = judge, catalogue, tuning
        self._kinds = set(catalogue.kinds) - {"battery"}
        self._settings = self._kinds.intersection(SETTINGS)
        self._rounds = Rounds(judge, catalogue, tuning)
        self._replays_left = tuning.replays
        self._found = [Found((), judge.nothing)]

    def nearest(self) -> Trial:
        """A design that holds on the deciding steps, or else the one that comes nearest."""
        self._rounds.count, self._replays_left = 0, self._tuning.replays
        self._judge.count_on(None)
        self._say("Trying settings")
        trial = self._judge.trial(())
        if not trial.is_solved:  # The model's own controls hunt at the edge of a band.
            trial = self._judge.trial(steadied(self._catalogue, ()))
        if 0 < trial.violation < math.inf:
            terms = Terms(self._settings, self._catalogue.first_worth)
            trial = self._rounds.next(trial, terms)
            self._waive_above_head()
            trial = self._judge.trial(trial.design)
        self._say("Trying equipment")
        return self._mend(trial, Terms(self._kinds, self._catalogue.first_worth))

    def settle(self, trial: Trial) -> Found:
        """From `nearest` to the best design that is confirmed to hold, or else the least bad."""
        judge = self._judge
        self._hold(self._improve(trial))
        if judge.holds(self._best.verdict):
            self._say("Looking for a cheaper plan")
            self._probe_settings()
            self._tighten()
            self._detours()
            self._cut_back()
        self._say("Confirming in OpenDSS")
        holding = [one for one in self._found if judge.holds(one.verdict)]
        for design, verdict in sorted(holding, key=lambda one: -one.verdict.npv):
            if judge.holds(verdict := judge.verdict(verdict.plan, confirm=True)):
                return Found(design, verdict)
        if holding:
            best, self._found = self._best, []
            self._hold(judge.trial(best.design), confirm=True)
        return self._best

    def settings_may_win(self, found: Found) -> bool:
        """Whether equipment was allowed, and a design without any may hold for about as little."""
        if self._kinds == self._settings or self._judge.violation(found.verdict):
            return False
        most = -found.verdict.npv + self._tuning.within_reach * abs(found.verdict.npv)
        cheap = (trial for trial in self._judge.tried.values() if trial.cost < most)
        near = [trial.design for trial in cheap if trial.may_hold or not trial.violation]
        return any(design and not _bought(design) for design in [found.design, *near])

    def lean(self, trial: Trial) -> Trial:
        """A design that breaks limits, without what takes away only a trace of that."""
        most = (1 + self._tuning.least_repair) * trial.violation
        for change in dearest_first(trial.design)[: self._tuning.cutbacks]:
            if (less := self._judge.trial(without(trial.design, [change]))).violation <= most:
                trial = less
        return trial

    @property
    def is_spent(self) -> bool:
        return self._judge.work >= self._tuning.most_trials

    @property
    def has_room(self) -> bool:
        """The last of the effort is kept for mending what a replay may show."""
        return self._judge.work < (1 - self._tuning.kept_for_misses) * self._tuning.most_trials

    @property
    def _best(self) -> Found:
        verdict = self._judge.best([one.verdict for one in self._found])
        return next(one for one in self._found if one.verdict is verdict)

    @property
    def _has_rounds(self) -> bool:
        return self._rounds.count < self._tuning.rounds and self.has_room

    @property
    def _may_finish(self) -> bool:
        """A way to a cheaper plan that has been begun gets a few more rounds."""
        return self._rounds.count < self._tuning.overtime * self._tuning.rounds and self.has_room

    def _waive_above_head(self) -> None:
        """There, no equipment lowers a voltage that no setting has brought within its limit."""
        judge, places = self._judge, self._judge.places
        too_high = np.zeros_like(places.upstream)
        too_high[places.high] = judge.given[places.high] > 0
        worst = [trial.excess[places.upstream & too_high] for trial in judge.tried.values()]
        if all((excess > 0).any() for excess in worst):
            judge.waived = judge.waived | (places.upstream & too_high)

    def _mend(
        self, trial: Trial, terms: Terms, enough: Callable[[Trial], bool] = lambda trial: False
    ) -> Trial:
        """Round after round until the design holds, paying more where it comes nearer only slowly.

        So what is cheap is used up before what is dear is bought, and in the end no price is too
        high, unless there is a ceiling.
        """
        nearest, stalls = trial, 0
        for _ in range(self._tuning.most_in_a_row):
            if self.is_spent or enough(trial) or not 0 < trial.violation < math.inf:
                break
            before, trial = trial, self._rounds.next(trial, terms)
            gained = trial.violation < (1 - self._tuning.least_repair) * nearest.violation
            left = trial.violation / before.violation
            if set(filter(is_switched, trial.design)) - set(before.design):
                trial = self._steady(trial)
            is_near = trial.excess.max() < self._tuning.near or not self.has_room
            if trial.violation and trial.may_hold and is_near:
                trial = self._as_replayed(trial)
            nearest = best_of([self._judge.trial(nearest.design), trial])
            factor = next(factor for least, factor in self._tuning.next_worth if left >= least)
            terms = terms._replace(worth=factor * self._rounds.offered)
            if terms.ceiling < math.inf and (
                left > 1 - self._tuning.fair_repair or not self._may_finish
            ):
                break
            stalls = 0 if gained or self._rounds.unaffordable else stalls + 1
            if stalls > 1:
                break
            if stalls:  # Nothing was left out for its price, so the last try may pay anything.
                terms = terms._replace(worth=max(terms.worth, self._most_worth(trial)))
        return nearest

    def _steady(self, trial: Trial) -> Trial:
        """Without the controls that do otherwise over whole days than on a trial's few steps."""
        judge, design = self._judge, trial.design
        while True:
            judge.learn_steps(verdict := judge.verdict(plan_of(design), confirm=False))
            trial = judge.trial(design)
            if (design := self._calmer(trial, verdict)) == trial.design:
                return trial

    def _calmer(self, trial: Trial, verdict: Verdict) -> Design:
        """The design as it is, unless its replay failed or missed by far more than its trial."""
        catalogue, tree, design = self._catalogue, self._catalogue.tree, trial.design
        switched = dearest_first(tuple(filter(is_switched, design)))
        if not verdict.excess:
            if (steady := steadied(catalogue, design)) != design:
                return steady
            # Two may hunt where one rests.
            suspects = switched[-1:] or of_kind(design, "inverter") or of_kind(design, "setting")
        else:
            miss = (self._judge.beyond(verdict) - trial.excess.clip(0))[: len(tree.bus_of)]
            if not switched or miss.max() < self._tuning.unsteady_from:
                return design
            worst = tree.distance[tree.bus_of[miss.argmax()]]
            suspects = [min(switched, key=lambda c: abs(tree.distance[tree.at(c.where)] - worst))]
        catalogue.unsteady.update(change.where for change in suspects if is_switched(change))
        calmer = without(design, suspects)
        return calmer if verdict.excess else steadied(catalogue, calmer)

    def _as_replayed(self, trial: Trial) -> Trial:
        """What breaks at the edges of the bands may hold on every day, which saves some rounds."""
        judge, trial = self._judge, self._steady(trial)
        verdict = self._replay(trial.design).verdict
        if judge.violation(verdict) <= trial.violation:
            judge.count_on(verdict)
        elif verdict.excess and trial.excess.max() < self._tuning.near:
            judge.learn_miss(verdict)
        return judge.trial(trial.design)

    def _most_worth(self, trial: Trial) -> float:
        """Enough to give up all that the feeder's energy is worth."""
        return max(price_of(trial.design), self._judge.energy_cost) / self._tuning.least_repair

    def _improve(self, trial: Trial) -> Trial:
        """Round after round, for as long as a design that holds gets cheaper."""
        missed = set[float]()
        for count in range(self._tuning.most_in_a_row):
            if trial.violation or not self.has_room:
                break
            before, trial = trial, self._rounds.next(trial, Terms(self._kinds))
            near = self._rounds.near_miss
            promising = near and trial.cost - near.cost > self._large(trial) and self._may_finish
            if near and promising and (bought := _bought(near.design)) not in missed:
                missed.add(bought)
                worth = (trial.cost - near.cost) / 2
                trial = best_of([trial, self._mend(near, Terms(self._kinds, worth, trial.cost))])
            saving = before.cost - trial.cost
            # Small savings wait for a replay, which may show that the design misses anyway.
            patient = self._has_rounds and not count
            if saving < self._large(before) / (self._tuning.large_per_fair if patient else 1):
                break
        return trial

    def _hold(self, trial: Trial, ceiling: float = math.inf, confirm: bool = False) -> None:
        """Replay a design. Where that shows a miss, learn it and go on from the design in hand."""
        judge = self._judge
        for _ in range(self._tuning.most_misses):
            verdict = self._replay(trial.design, confirm).verdict
            if trial.violation or judge.holds(verdict):
                return
            if (design := self._calmer(trial, verdict)) == trial.design:
                judge.learn_miss(verdict)
            worth = max(self._catalogue.first_worth, self._large(trial))
            count = self._rounds.count
            mended = self._mend(judge.trial(design), Terms(self._kinds, worth, ceiling))
            if ceiling == math.inf:  # The first plan that holds takes no rounds from a cheaper one.
                self._rounds.count = count
            dearer = mended.cost > trial.cost + self._large(trial)
            if mended.violation or mended.design == trial.design:
                return
            trial = self._improve(mended) if dearer else mended

    def _replay(self, design: Design, confirm: bool = False) -> Found:
        self._replays_left -= 1
        self._found.append(Found(design, self._judge.verdict(plan_of(design), confirm)))
        return self._found[-1]

    def _best_trial(self) -> Trial:
        self._judge.count_on(self._best.verdict)
        return self._judge.trial(self._best.design)

    def _probe_settings(self) -> None:
        """They may hold too, though by steps so slow that equipment was bought first.

        This goes only as far as `settings_may_win` needs to tell.
        """
        best = self._best_trial()
        if not (self._has_rounds and _bought(best.design) and best.cost > 0):
            return
        self._judge.count_on(None)
        rounds, terms = self._rounds, Terms(self._settings, self._catalogue.first_worth)
        self._rounds = Rounds(self._judge, self._catalogue, self._tuning)
        self._mend(self._judge.trial(()), terms, lambda t: t.may_hold or t.cost > best.cost)
        self._rounds = rounds

    def _detours(self) -> None:
        """Look for other ways: without something that is dear, or afresh without a first choice."""
        done = set[object]()
        while self._has_rounds:
            best = self._best_trial()
            spared = [(without(best.design, gone), gone[0].kind) for gone in self._spared(best)]
            first = [change for change in best.design if self._is_first_choice(change)]
            bars = [*(change.name for change in first), *(change.where for change in first), ""]
            afresh: list[tuple[Design, str]] = [((), barred) for barred in bars]
            ways = in_turn([afresh, spared])
            if (way := next((way for way in ways if way not in done), None)) is None:
                return
            done.add(way)
            self._judge.count_on(None)
            start = self._judge.trial(way[0])
            worth = max(best.cost - start.cost, self._catalogue.first_worth)
            # What costs a little more may still be cut back to less.
            ceiling = best.cost
            if not way[0]:
                ceiling += self._tuning.large_per_fair * self._large(best)
            other = self._improve(self._mend(start, Terms(self._kinds, worth, ceiling, way[1])))
            if self._hold_if_cheaper(other, best.cost):
                self._tighten()

    def _is_first_choice(self, change: Change) -> bool:
        """A main transformer's tap is cheap, yet all the rest of a design is fitted to it."""
        return "tap" in change.measure.values and self._catalogue.tree.root_of(change) < 0

    def _spared(self, best: Trial) -> list[Design]:
        """What the design might do without, the largest saving for each change first."""
        ways = []
        for kind in dict.fromkeys(change.kind for change in best.design):
            own = of_kind(best.design, kind)
            singly = [] if kind in SETTINGS else dearest_first(own)[: self._tuning.spared_singly]
            ways += [*((one,) for one in singly), own]
        trials = self._judge.trials([without(best.design, gone) for gone in ways])
        savings = {
            gone: max(best.cost - trial.cost, price_of(gone))
            for gone, trial in zip(ways, trials, strict=True)
            if trial.violation
        }
        worth = [gone for gone in savings if savings[gone] > self._large(best)]
        return sorted(worth, key=lambda gone: -savings[gone] / len(gone))

    def _tighten(self) -> None:
        """Use up the room that the replay has shown and the trials did not count on."""
        for spare in itertools.count(
            self._tuning.replays // self._tuning.replays_per_tightening, -1
        ):
            if min(spare, self._replays_left) <= 0 or not self._may_finish:
                return
            best, start = self._best, self._best_trial()
            self._hold_if_cheaper(self._rounds.next(start, Terms(self._kinds)), start.cost)
            if self._best is best:
                return

    def _cut_back(self) -> None:
        """Replay the cutbacks that hold if the controls stand well, the surest first."""
        tried, self._replays_left, bold = set[Move](), self._tuning.replays, True
        while self._replays_left > 0:
            start = self._best_trial()
            moves = [move for move in cutbacks(self._catalogue, start.design) if move not in tried]
            moves = moves[: self._tuning.cutbacks]
            trials = self._judge.trials([move.applied(start.design) for move in moves])
            most = start.cost + self._tuning.least_saving * abs(start.cost)
            hopes = [
                p for p in zip(trials, moves, strict=True) if p[0].may_hold and p[0].cost < most
            ]
            if not hopes:
                return
            (trial, move), *others = sorted(hopes, key=lambda pair: pair[0].rank)
            alone = trial
            # Until a replay misses, each one takes all the cutbacks that hold together.
            for more in (more for one, more in others if bold and not one.violation):
                trial = best_of([trial, self._judge.trial(more.applied(trial.design))])
            tried.update([move] if trial is alone else [])
            bold &= self._judge.holds(self._replay(trial.design).verdict)

    def _large(self, trial: Trial) -> float:
        """A large saving."""
        return self._tuning.large_saving * abs(trial.cost) + 1

    def _hold_if_cheaper(self, trial: Trial, cost: float) -> bool:
        least = self._tuning.least_saving * abs(cost) + self._judge.least_gain
        if gains := not trial.violation and trial.cost < cost - least:
            self._hold(trial, ceiling=cost)
        return gains

    def _say(self, stage: str) -> None:
        design, verdict = self._best
        state = "No plan holds yet."
        if self._judge.holds(verdict):
            built = f"is {verdict.plan.describe()}"
            if len(design) > 1:
                built = f"has {len(design)} measures"
            state = f"The best plan so far {built}, with an NPV of {round(verdict.npv):,}."
        self._judge.evaluator.say(f"{stage}. {state}")


def _bought(design: Design) -> float:
    """The price of the equipment, by which designs that differ only in settings are alike."""
    return round(price_of(change for change in design if change.kind not in SETTINGS))
