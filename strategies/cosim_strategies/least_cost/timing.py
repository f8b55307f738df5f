"""Under growth: the year in which to buy each part of a plan, and when to retire a battery."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

import cosim
from cosim_strategies.least_cost.designs import (
    Change,
    Design,
    Trial,
    best_of,
    dearest_first,
    design_of,
    of_kind,
    plan_of,
    with_caps_at,
    without,
)
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.moves.catalogue import Catalogue
from cosim_strategies.least_cost.tuning import Tuning


class Timing:
    """Without growth, everything is bought at once."""

    def __init__(self, judge: Judge, catalogue: Catalogue, tuning: Tuning) -> None:
        self._judge, self._catalogue, self._tuning = judge, catalogue, tuning
        self._growth, self._last = judge.study.growth, judge.study.year

    def hardest_years(self, design: Design) -> list[int]:
        """Those in which a design breaks limits, the worst first; or else the last."""
        broken = {year: self._judge.trial(design, year).violation for year in self._judge.years}
        return sorted(filter(broken.get, broken), key=lambda y: -broken[y]) or [self._last]

    def timetable(self, design: Design, until: int, may_cap: bool = True) -> Timetable:
        return Timetable(self._judge, self._catalogue, self._tuning, design, until, may_cap)

    def of_measures(self, design: Design) -> list[Verdict]:
        """The design with each change put off while it can be. Empty if no timetable holds."""
        judge = self._judge
        for _ in range(self._tuning.timetables if self._growth and design else 0):
            timetable = self.timetable(design, self._last)
            verdict = judge.verdict(cosim.Plan(measures=timetable.measures()), confirm=True)
            if judge.holds(verdict):
                if not (years := timetable.ahead_of_arrivals()):
                    return [verdict]
                ahead = cosim.Plan(measures=timetable.measures(years))
                return [verdict, judge.verdict(ahead, confirm=True)]
            judge.learn_miss(verdict)
        return []

    def with_batteries(self, design: Design, plan: cosim.Plan, may_wait: bool) -> Verdict:
        """Batteries that cost more than they earn wait until the design needs them."""
        judge, at_once = self._judge, replace(plan, measures=plan_of(design).measures)
        if not (self._growth and plan.batteries):
            return judge.verdict(at_once, confirm=False)
        fails = partial(_fails, judge, design)
        due = 0 if fails(0) else first_year(fails, 0, min(self.hardest_years(design)))
        measures = self.timetable(design, due, may_cap=False).measures()
        timed = judge.verdict(bought_in(plan, due if may_wait else 0, measures), confirm=False)
        return (
            judge.best([timed, judge.verdict(at_once, False)]) if judge.violation(timed) else timed
        )

    def retired(self, best: Verdict) -> Verdict:
        """The plan with each battery retired at a renewal, if that holds and is cheaper."""
        judge = self._judge
        if not (self._growth and best.plan.batteries):
            return best
        costs = judge.evaluator.replay(best.plan).economics.batteries
        renewals = {c.name: {*c.replacement_years, *c.converter_replacement_years} for c in costs}
        for name in [battery.name for battery in best.plan.batteries]:
            for year in sorted(renewals[name]):
                kept = (
                    replace(b, retired=year) if b.name == name else b for b in best.plan.batteries
                )
                verdict = judge.verdict(replace(best.plan, batteries=tuple(kept)), confirm=True)
                if judge.best([best, verdict]) is verdict:
                    best = verdict
                    break
        return best


class Timetable:
    """Each change waits for as long as the feeder holds without it, and that is cheaper.

    Until then caps on the PV may stand in for it. From year `until` on, the design is whole.
    """

    def __init__(
        self,
        judge: Judge,
        catalogue: Catalogue,
        tuning: Tuning,
        design: Design,
        until: int,
        may_cap: bool = True,
    ) -> None:
        self._judge, self._catalogue, self._tuning, self._until = judge, catalogue, tuning, until
        self._final_caps = self._caps = of_kind(design, "curtailment")
        if not self._caps and may_cap and "curtailment" in catalogue.kinds and catalogue.assets.pv:
            self._caps = catalogue.changes("curtailment", ["*"], {"cap": 0.0})
        changes = dearest_first(without(design, self._caps))
        self.year_of = dict.fromkeys(changes, 0)
        self._time_together(changes[self._tuning.timed_singly :])
        # One change may be needed only beside another, and can wait once that has been put off.
        for _ in range(self._tuning.timing_passes):
            before = dict(self.year_of)
            for change in changes[: self._tuning.timed_singly]:
                self.year_of[change] = 0
                self.year_of[change] = self._needed_in(change)
            if self.year_of == before:
                break

    def measures(self, later: Mapping[Change, int] | None = None) -> tuple[cosim.Measure, ...]:
        """With other years for the changes in `later`."""
        timed = {**self.year_of, **(later or {})}.items()
        bought = [replace(change.measure, year=year) for change, year in timed]
        return tuple(sorted([*bought, *self._staged_caps()], key=lambda measure: measure.year))

    def ahead_of_arrivals(self) -> dict[Change, int]:
        """A purchase earns from the year after it, so one that pays may come before its cause."""

        def pays(change: Change, year: int) -> bool:
            whole = self.standing(year)
            with_it, less = self._judge.trials([whole, without(whole, [change])], year)
            return with_it.cost < less.cost

        arriving = self._judge.study.arrivals.years
        return {
            c: year - 1 for c, year in self.year_of.items() if year in arriving and pays(c, year)
        }

    def standing(self, year: int) -> Design:
        return design_of(change for change, since in self.year_of.items() if since <= year)

    def _capped(self, year: int, design: Design) -> Trial:
        """The design with the lightest caps that hold it in a year, if it needs any."""
        top, trials = self._catalogue.top_cap, [self._judge.trial(design, year)]
        if not (trials[0].violation and self._caps):
            return trials[0]
        light, deep = 0.0, max((top - c.lowest_level) / (top - c.level + 1e-9) for c in self._caps)
        depth = deep
        for _ in range(self._tuning.cap_halvings + 1):
            trials.append(self._judge.trial(with_caps_at((*design, *self._caps), top, depth), year))
            light, deep = (depth, deep) if trials[-1].violation else (light, depth)
            if light == deep:
                break
            depth = (light + deep) / 2
        return best_of(trials)

    def _needed_in(self, change: Change) -> int:
        def needed(year: int) -> bool:
            whole = self.standing(year)
            less = self._capped(year, without(whole, [change]))
            return bool(less.violation) or self._capped(year, whole).rank < less.rank

        # Another purchase may end the need for a while, so each stretch is looked at in turn.
        ends, good = {0, *(year - 1 for year in (*self.year_of.values(), self._until) if year)}, -1
        for end in sorted(end for end in ends if end < self._until):
            if needed(end):
                return first_year(needed, good, end)
            good = end
        return self._until

    def _time_together(self, changes: list[Change]) -> None:
        """Each local one comes in the first year in which a limit would break beyond its root."""
        tree = self._catalogue.tree
        waiting = [change for change in changes if tree.root_of(change) >= 0]
        for year in range(self._until):
            if not waiting:
                return
            design = design_of([*without(design_of(self.year_of), waiting), *self._final_caps])
            broken = np.zeros(len(tree.names), dtype=bool)
            excess = self._judge.trial(design, year).excess[: len(tree.bus_of)]
            broken[tree.bus_of[excess > 0]] = True
            waiting = [c for c in waiting if not broken[tree.beyond(tree.root_of(c))].any()]
            self.year_of |= dict.fromkeys(waiting, year + 1)

    def _staged_caps(self) -> list[cosim.Measure]:
        """Caps are set anew at each milestone and purchase, for the harder end of that stretch."""
        growth, until, stages = self._judge.study.growth, self._until, dict[int, Design]()
        assert growth
        starts = sorted({*range(0, until, growth.every_years), *self.year_of.values()} - {until})
        for start, following in (
            zip(starts, [*starts[1:], until], strict=True) if self._caps else ()
        ):
            design = self.standing(start)
            first, last = (
                of_kind(self._capped(year, design).design, "curtailment")
                for year in (start, following - 1)
            )
            stages[start] = min(first, last, key=lambda caps: sum(cap.level - 1 for cap in caps))
            if last and not first:
                fails = partial(_fails, self._judge, design)
                stages |= {start: (), first_year(fails, start, following - 1): last}
        stages[until] = self._final_caps
        measures, levels = [], {cap.slot: 1.0 for cap in self._caps}
        for year, caps in sorted(stages.items()):
            wanted = {cap.slot: cap.level for cap in caps}
            for cap in self._caps:
                if (level := wanted.get(cap.slot, 1.0)) != levels[cap.slot]:
                    levels[cap.slot] = level
                    measures.append(replace(cap.at(level).measure, year=year))
        return measures


def _fails(judge: Judge, design: Design, year: int) -> bool:
    return bool(judge.trial(design, year).violation)


def first_year(fails: Callable[[int], bool], good: int, bad: int) -> int:
    """By bisection, the first year after `good` that fails, given that `bad` does."""
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (good, middle) if fails(middle) else (middle, bad)
    return bad


def bought_in(plan: cosim.Plan, year: int, measures: tuple[cosim.Measure, ...]) -> cosim.Plan:
    """A plan's batteries as a purchase of one year, beside some measures."""
    batteries = tuple(replace(battery, year=year) for battery in plan.batteries)
    return replace(plan, batteries=batteries, measures=measures)
