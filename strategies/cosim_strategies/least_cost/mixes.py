"""Choosing a design with batteries: alone, beside other measures, or in their place."""

from __future__ import annotations

import datetime as dt
import math
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from scipy.optimize import minimize_scalar

import cosim
from cosim_strategies.common import (
    economics_of,
    horizon_factor,
)
from cosim_strategies.least_cost.batteries import Batteries, Sized, enough_for_all
from cosim_strategies.least_cost.designs import (
    Design,
    Trial,
    dearest_first,
    of_kind,
    plan_of,
    with_caps_at,
    without,
)
from cosim_strategies.least_cost.feeder import CURTAILED
from cosim_strategies.least_cost.judge import Judge, Verdict
from cosim_strategies.least_cost.moves import KINDS
from cosim_strategies.least_cost.moves.catalogue import Catalogue
from cosim_strategies.least_cost.search import Found
from cosim_strategies.least_cost.timing import Timing, bought_in, first_year
from cosim_strategies.least_cost.tuning import CLEAR_LEAD, Tuning


class Mixed(NamedTuple):
    alone: Verdict | Sized
    """Batteries alone. They are left rough if that shows that they can't win."""
    verdicts: list[Verdict]
    """Of every plan with batteries that was sized in full."""
    close: tuple[Sized, float] | None = None
    """Batteries that were left rough though they might win, and the NPV of their whole plan."""


class _OutOfSizings(Exception):
    pass


class MixSearch:
    def __init__(
        self, judge: Judge, catalogue: Catalogue, batteries: Batteries, tuning: Tuning
    ) -> None:
        self._judge, self._catalogue, self._batteries = judge, catalogue, batteries
        self._tuning, self._timing = tuning, Timing(judge, catalogue, tuning)
        self._dates = batteries.hard_dates(judge.nothing.solutions)
        self._rough: dict[Design, tuple[Trial, Sized]] = {}
        self._sizings = 0
        self._holding: list[Design] = []
        """Known to hold on every day, whatever their trials say at the edges of the bands."""

    def best(self, wires: Found, to_beat: Verdict, others: list[Design]) -> Mixed:
        """`to_beat` is the best plan without batteries. `others` are more designs to try."""
        judge, verdicts = self._judge, [to_beat]
        judge.count_on(None)
        self._holding = [] if judge.violation(wires.verdict) else [wires.design]
        for design in dict.fromkeys([(), wires.design, *others]):
            if not design or self._is_of_use(design):
                self._size_roughly(design)
        if judge.holds(to_beat) or any(s.cost < math.inf for _, s in self._rough.values()):
            with suppress(_OutOfSizings):
                self._in_place_of(wires.design, to_beat)

        alone: Verdict | Sized = self._rough[()][1]
        ranked = sorted(self._rough, key=self._size_roughly)
        close = None
        for design in dict.fromkeys([*ranked[:1], ()]):
            best, sized = judge.best(verdicts), self._rough[design][1]
            lead = (math.inf if judge.violation(best) else -best.npv) - self._size_roughly(design)
            if sized.plan == cosim.Plan():
                continue
            # A rough plan keeps margins, so only a full one shows how little is needed.
            if self._earns_a_year(sized, lead):
                sized = self._first_in_full(design)
            if self._earns_a_year(sized, lead):
                verdicts.append(self._in_full(design, best))
                alone = alone if design else verdicts[-1]
            elif lead > -CLEAR_LEAD * sized.capital:
                alone = alone if design else sized
                close = close or (sized, -self._rough[design][0].cost - sized.cost)
        if isinstance(alone, Sized) and alone.cost < math.inf and not alone.plan.batteries:
            alone = judge.verdict(cosim.Plan(), confirm=True)
        if judge.holds(to_beat):
            verdicts += self._deferrals(wires.design, to_beat)
        return Mixed(alone, verdicts[1:], close)

    def _deferrals(self, design: Design, to_beat: Verdict) -> list[Verdict]:
        """A battery that comes when the dearest purchase would have, and puts that off.

        Each further year saves less and needs more battery, so the best is found by bisection.
        """
        if not self._judge.study.growth:
            return []
        judge, study, batteries = self._judge, self._judge.study, self._batteries
        last = study.year
        table = self._timing.timetable(design, last)
        built = [change for change in table.year_of if KINDS[change.kind].can_be_put_off]
        if not built or (due := table.year_of[built[0]]) >= last:
            return []
        put_off = tuple(c for c in built if (c.kind, table.year_of[c]) == (built[0].kind, due))
        money, dates = economics_of(study), self._dates
        rates = money.discount_rate, money.inflation_rate
        before = cosim.present_value_factor(due, *rates) if due else 0.0
        share_left = 1 - before / horizon_factor(study)

        def standing(year: int) -> Design:
            return without(table.standing(year - 1), put_off)

        def price(year: int) -> float:
            measures = plan_of(put_off, year).measures
            return sum(map(self._catalogue.assets.present_cost, measures))

        def cost(year: int) -> float:
            rough = batteries.sized(standing(year), year - 1, dates, rough=True)
            return price(year) + share_left * rough.cost

        @cache
        def judged(year: int) -> Verdict:
            sized = batteries.sized(standing(year), year - 1, dates)
            plan, measures = (
                batteries.as_run(sized.plan),
                table.measures(dict.fromkeys(put_off, year)),
            )
            timed = bought_in(plan, due if sized.cost > 0 else 0, measures)
            resized = batteries.resized(timed, partial(judge.verdict, confirm=True), to_beat)
            return resized or judge.verdict(timed, True)

        if cost(due + 1) - price(due + 1) >= price(due) - price(last):
            return []
        year = first_year(lambda y: not cost(y) <= cost(y - 1), due + 1, last + 1) - 1
        if cost(year) == math.inf:
            return []
        for step in (1, -1):
            while due < year + step <= last:
                if judge.best([judged(year), judged(year + step)]) is judged(year):
                    break
                year += step
        return [judged(year)]

    def _earns_a_year(self, sized: Sized, lead: float) -> bool:
        spared = self._tuning.lead > 0 and sized.is_tiny and lead < math.inf
        return lead > self._tuning.lead * sized.capital and not spared

    def _is_of_use(self, design: Design) -> bool:
        batteries, judge = self._batteries, self._judge
        trades = batteries.pay_alone and not batteries.held_back
        is_broken = design not in self._holding and judge.trial(design).violation
        return bool(trades or judge.study.plan.batteries or is_broken)

    def _may_mend(self, trial: Trial) -> bool:
        solved = trial.is_solved and trial.excess[CURTAILED] <= 0
        return bool(solved and self._batteries.can_reach(trial))

    def _size_another(self, design: Design) -> float:
        if design not in self._rough and self._sizings >= self._tuning.sizings:
            raise _OutOfSizings
        return self._size_roughly(design)

    def _size_roughly(self, design: Design) -> float:
        """The cost of the design with its batteries."""
        if design not in self._rough:
            trial, sized = self._judge.trial(design), Sized(cosim.Plan(), math.inf)
            if not self._is_of_use(design):
                sized = Sized(cosim.Plan(), 0.0)
            elif self._may_mend(trial):
                if trial.violation:
                    self._sizings += 1
                number = f"design {len(self._rough) + 1}"
                self._judge.evaluator.say(f"Sizing batteries roughly, for {number}.")
                year = self._timing.hardest_years(design)[0]
                sized = self._batteries.sized(design, year, self._dates, rough=True)
            self._rough[design] = trial, sized
        trial, sized = self._rough[design]
        return trial.cost + sized.cost

    def _guess(self, trial: Trial) -> float:
        """A hopeful total, with the batteries' cost taken to grow with the violation."""
        known = [(t.violation, s.cost) for t, s in self._rough.values() if s.cost < math.inf]
        floor = min([0.0, *(cost for _, cost in known)])
        per_unit = min((max(cost - floor, 0) / size for size, cost in known if size), default=0.0)
        return trial.cost + floor + self._tuning.optimism * per_unit * trial.violation

    def _in_place_of(self, design: Design, to_beat: Verdict) -> None:
        judge, top = self._judge, self._catalogue.top_cap
        whole = judge.trial(design)

        def is_promising(trial: Trial) -> bool:
            costs = [self._size_roughly(own) for own in self._rough]
            costs += [] if judge.violation(to_beat) else [-to_beat.npv]
            saves = whole.cost - trial.cost > self._tuning.smallest_share * abs(whole.cost)
            return saves and self._guess(trial) < min(costs)

        caps = of_kind(design, "curtailment")
        if caps and is_promising(judge.trial(with_caps_at(design, top, 0.5))):
            # Storage takes the part of a surplus that comes daily, and a cap the part that is rare.
            def cost(depth: float) -> float:
                return min(self._size_another(with_caps_at(design, top, round(depth, 3))), 1e30)

            minimize_scalar(
                cost, bounds=(0, 1), method="bounded", options={"xatol": self._tuning.finest_depth}
            )
        kinds = dict.fromkeys(change.kind for change in design)
        gone: list[Design] = [(change,) for change in dearest_first(design)[: self._tuning.sizings]]
        gone += [of_kind(design, kind) for kind in kinds]
        for trial in sorted(judge.trials([without(design, own) for own in gone]), key=self._guess):
            if is_promising(trial):
                self._size_another(trial.design)

    def _hard_dates(self, design: Design) -> set[dt.date]:
        return self._batteries.hard_dates(self._judge.verdict(plan_of(design), False).solutions)

    def _first_in_full(self, design: Design) -> Sized:
        self._judge.evaluator.say(f"Sizing batteries in full, with {_words(design)}.")
        year = self._timing.hardest_years(design)[0]
        return self._batteries.sized(design, year, self._hard_dates(design))

    def _in_full(self, design: Design, to_beat: Verdict) -> Verdict:
        """Where the year shows a miss, its day is added and the same sites are sized again."""
        judge, batteries, found = self._judge, self._batteries, list[Verdict]()
        dates = self._hard_dates(design)
        years, buses, factor = self._timing.hardest_years(design), list[str](), 1.0
        count = 1
        for _ in range(self._tuning.most_resizings + len(years) - 1):
            each = [batteries.sized(design, year, dates, buses=buses) for year in years[:count]]
            plan = each[0].plan
            if count > 1:
                plan = enough_for_all(judge.study, [sized.plan for sized in each])
            plan = batteries.as_run(plan, factor)
            verdict_of = partial(self._timing.with_batteries, design, may_wait=each[0].cost > 0)
            resized = batteries.resized(plan, verdict_of, to_beat)
            found.append(resized or verdict_of(plan))
            if judge.holds(found[-1]) or any(one.cost == math.inf for one in each):
                break
            more = batteries.hard_dates(found[-1].solutions) - dates
            if count < len(years):  # Growth can swap one trouble for another.
                count += 1
            elif resized:  # It has been made larger already.
                break
            elif more:
                dates, buses = dates | more, [battery.bus for battery in plan.batteries]
            else:
                factor *= self._tuning.larger
        return judge.verdict(judge.best(found).plan, confirm=True)


def _words(design: Design) -> str:
    if len(design) > 1:
        return f"{len(design)} other measures"
    return f"a measure of the kind {design[0].kind}" if design else "nothing else"
