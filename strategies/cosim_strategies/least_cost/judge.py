"""Trying designs on the deciding steps, judging plans on every day, and learning from the gap."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats, Mask, economics_of, horizon_factor
from cosim_strategies.least_cost.designs import (
    Change,
    Design,
    Excess,
    Trial,
    design_of,
    plan_of,
    price_of,
)
from cosim_strategies.least_cost.feeder import CURTAILED, PER_PU, REPEATABLE, Places, Tree
from cosim_strategies.least_cost.steps import Steps

_CURTAILED_WEIGHT = 1000.0
"""No battery gives back what a cap has taken, so that limit comes before all others."""
_LEAST_GROUP_SHARE = 0.1
_NO_WORSE = 0.1
"""How far a waived place may still move."""
_LENIENT_PU = 0.005
"""A trace more at a place that stays broken must not keep all the others from being mended.

Above the head that holds from the start, since every kvar of the feeder moves those voltages.
"""
_MOST_OF_SLACK = 0.5
_LEAST_MARGIN, _MARGIN_PER_MISS = 0.002, 0.25
_MOST_MORE_ROOM = 2.0
_NOISE_SHARE_OF_LOSS = 1e-4
"""Each change counts for this share of what the losses cost, so that no rounding buys one."""
_LEAST_PRICE = 0.01
_DAYS_PER_TRIAL = 10
"""A replay solves about this many days in the time that a trial takes."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """A whole plan on every day that it must hold on, in all its milestone years."""

    plan: cosim.Plan
    npv: float
    excess: dict[int, Excess]
    """By year, with nothing waived. It is empty if a day has no solution."""
    solutions: tuple[cosim.Solution, ...]
    """Those that break a limit."""
    life_years: float = math.inf
    """Of the cells that wear out first."""


class _Reading(NamedTuple):
    running_cost: float
    worse: Excess
    better: Excess


class Judge:
    def __init__(
        self, evaluator: cosim.Evaluator, most_curtailed: float | None, on_pv: Collection[str]
    ) -> None:
        self.evaluator, self.study = evaluator, evaluator.study
        self.every_day = idle = evaluator.replay(cosim.Plan(), confirm=False)
        studied = evaluator.appraise(cosim.Plan())
        if failure := idle.failure or studied.failure:
            raise cosim.RunError(f"Without any measure there is no solution on {failure}.")
        self.places, self._most_curtailed = Places(self.study, idle.limits), most_curtailed
        self.assets = cosim.Assets(self.study)
        self.tree = Tree(self.study, self.assets, self.places, on_pv)
        self.steps = Steps(idle, studied)
        self.years = [self.study.year]
        """Where a limit can be tightest: at either end, at an arrival, or just before a change."""
        if self.study.growth:
            arriving = self.study.arrivals.years
            eves = {max(year - 1, 0) for year in (*self.study.plan.years_of_change, *arriving)}
            self.years = sorted({0, self.study.year, *eves, *arriving})
        self.tried: dict[Design, Trial] = {}

        money, horizon = economics_of(self.study), horizon_factor(self.study)
        self.value = cosim.Value.of(idle.study, idle.limits, idle.days).times(horizon)
        self.counts_load = bool(money.voltage_savings and money.metering == "feeder")
        self.loss_cost = float(self._rates()[0] @ idle.envelope.loss_kw)
        """What the losses of doing nothing cost, which is the most that saving them can earn."""
        flows_kw = np.abs(idle.envelope.load_kw) + idle.envelope.generation_kw
        self.energy_cost = float(np.abs(self._rates()[0]) @ flows_kw)
        """What all the load and generation are worth, which gives money a scale."""
        self.least_gain = _LEAST_PRICE + _NOISE_SHARE_OF_LOSS * abs(self.loss_cost)
        self._start_afresh()

        self.nothing = self._verdict(cosim.Plan(), [idle, studied])
        self.given = np.max(list(self.nothing.excess.values()), axis=0)
        """The excesses of doing nothing."""
        self.weights = self._weights()
        self.waived: Mask = np.zeros(len(self.given), dtype=bool)
        """The places that need only be no worse than with no plan."""
        self.is_lenient = False
        """Whether their voltages may move by `_LENIENT_PU`."""
        self._verdicts: list[tuple[Verdict, bool]] = [(self.nothing, False)]
        self._misses = np.zeros_like(self.given)
        self._gap = np.zeros((2, len(self.given)), dtype=np.float32)
        """What to add to a trial's excess to foresee a replay's.

        The second row is for designs that act on the whole feeder. Those change where the controls
        stand, so their misses say nothing of the designs that don't.
        """
        self._least_gap = np.full_like(self._gap, -np.inf)
        self.count_on(None)

    def trials(self, designs: Sequence[Design], year: int | None = None) -> list[Trial]:
        """By default each is held to all of `years`."""
        years = self.years if year is None else [year]
        readings = [self._read(designs, one) for one in years]
        found = []
        for design, *own in zip(designs, *readings, strict=True):
            found.append(self._trial(design, dict(zip(years, own, strict=True))))
            if year is None:
                self.tried[design] = found[-1]
        return found

    def trial(self, design: Design, year: int | None = None) -> Trial:
        return self.trials([design], year)[0]

    def verdict(self, plan: cosim.Plan, confirm: bool) -> Verdict:
        """With `confirm`, it is what the run will report."""
        for known, confirmed in self._verdicts:
            if known.plan == plan and confirmed >= confirm:
                return known
        solutions = [self.evaluator.replay(plan, confirm)]
        if confirm and self.study.hold_all_year:
            solutions.append(self.evaluator.appraise(plan))
        self._verdicts.insert(0, (self._verdict(plan, solutions), confirm))
        return self._verdicts[0][0]

    def beyond(self, verdict: Verdict) -> Excess:
        """A verdict's worst excesses, less what is waived."""
        by_year = [excess - self._allowed(year) for year, excess in verdict.excess.items()]
        return np.asarray(np.max(by_year or [self.given], axis=0))

    def at_edges(self, verdict: Verdict) -> Excess:
        """The worst excesses of its measures, with each control at the worse edge of its band."""
        readings = (self._read_standing(verdict.plan, year) for year in verdict.excess)
        none = np.zeros_like(self.given)
        return np.asarray(np.max([none, *(one.worse for one in readings if one)], axis=0))

    def violation(self, verdict: Verdict) -> float:
        return self.weighed(self.beyond(verdict)) if verdict.excess else math.inf

    def holds(self, verdict: Verdict) -> bool:
        return not self.violation(verdict)

    def failed_designs(self) -> set[Design]:
        """Those that hold on the deciding steps, and not on every day."""
        failed = (verdict.plan for verdict, _ in self._verdicts if self.violation(verdict))
        designs = {_unpriced(plan.measures) for plan in failed}
        return {one for one in designs if one in self.tried and not self.tried[one].violation}

    @property
    def work(self) -> float:
        """The designs tried, and as many as the replays so far would have paid for."""
        replayed = (len(self._verdicts) - 1) * len(self.every_day.study.days)
        return len(self.tried) + replayed / _DAYS_PER_TRIAL

    def is_current(self, trial: Trial) -> bool:
        """Whether it was tried on all the steps that replays have added."""
        return trial.design in self._readings.get(self.study.year, {})

    def best(self, verdicts: Sequence[Verdict]) -> Verdict:
        """Of equals, the first."""
        return min(verdicts, key=lambda verdict: (self.violation(verdict), -verdict.npv))

    def learn_steps(self, verdict: Verdict) -> None:
        """From now on, also try the steps at which a replay broke limits most."""
        if self.steps.add_broken(verdict.solutions):
            self._start_afresh()
            self.count_on(None)

    def learn_miss(self, verdict: Verdict) -> None:
        """Let trials foresee what the replay of some measures has shown to break."""
        self.learn_steps(verdict)
        miss = np.maximum(self.beyond(verdict), 0)
        self._misses += miss > 0
        gap = self._gap_of(verdict)
        # The new steps may explain it all. Where a trial misleads again, it gets a wider margin.
        margin = (_LEAST_MARGIN + _MARGIN_PER_MISS * gap.clip(0, miss)) * self._misses**2
        gap = gap + np.where(miss > 0, margin, 0)
        rows = slice(self._row(verdict.plan.measures), None)
        self._least_gap[rows] = np.maximum(self._least_gap[rows], np.where(miss > 0, gap, -np.inf))
        self._gap[rows] = np.maximum(self._gap[rows], gap)

    def count_on(self, verdict: Verdict | None) -> None:
        """Let trials count on the room that a replay which holds has shown, or on none.

        The controls seldom stand at their worst just when it matters. But that is partly luck, so
        only a little more is counted on than that design has used.
        """
        # The edges of the bands must not call for a measure where the days show no need of one.
        idle = self._gap_of(self.nothing)
        first = np.where((self.given <= 0) & (self.given > idle), idle, 0)
        gap = np.maximum(first, self._least_gap)
        if verdict:
            shown = self._gap_of(verdict)
            most = shown - self.beyond(verdict)  # With more, the design itself would seem to fail.
            used = np.minimum(most, 0)
            least = np.maximum(shown, used - _MOST_MORE_ROOM)
            gap = np.maximum(least, np.minimum(self._least_gap, most))
        self._gap = gap.astype(np.float32)

    def _weights(self) -> Floats:
        """Few measures reach a regulator's own bus, or the short stretch ahead of the first one.

        So those few points count as a fair share of the feeder's, and are mended first.
        """
        buses = self.tree.bus_of[: self.places.high.stop]
        zones = self.tree.zones(())[buses]
        groups = 2 * zones + (zones == buses) * (zones > 0)
        weights = np.ones(len(self.given))
        least_points = _LEAST_GROUP_SHARE * len(buses)
        weights[: len(buses)] = np.maximum(least_points / np.bincount(groups)[groups], 1)
        weights[CURTAILED] = _CURTAILED_WEIGHT
        return weights

    def _start_afresh(self) -> None:
        """Readings are of one choice of steps."""
        self._readings: dict[int, dict[Design, _Reading | None]] = {}
        self._idle: dict[int, Floats] = {}
        per_loss, per_supply = self._rates()
        days = self.every_day.study.days
        shares = np.repeat([day.weight / self.study.steps for day in days], self.study.steps)
        self._per_kw = [self.steps.weights(rates) for rates in (per_loss, per_supply, shares)]

    def _rates(self) -> tuple[Floats, Floats]:
        """What one more kW of loss costs at each step, and what one less of generation does."""
        about = self.value.flows()
        return self.value.slope(about, loss_kw=1), -self.value.slope(about, battery_kw=1)

    def _read(self, designs: Sequence[Design], year: int) -> list[_Reading | None]:
        known = self._readings.setdefault(year, {})
        new = [design for design in dict.fromkeys([(), *designs]) if design not in known]
        solved = self.evaluator.probe(list(map(plan_of, new)), self.steps.chosen, year)
        for design, edges in zip(new, solved, strict=True):
            known[design] = self._reading(edges, year) if edges else None
        return [known[design] for design in designs]

    def _read_standing(self, plan: cosim.Plan, year: int) -> _Reading | None:
        return self._read([_unpriced(m for m in plan.measures if m.year <= year)], year)[0]

    def _reading(self, edges: Sequence[cosim.Envelope], year: int) -> _Reading:
        flows = np.mean([(e.loss_kw, e.generation_kw, e.load_kw) for e in edges], axis=0)
        loss_kw, generation_kw, load_kw = flows - self._idle.setdefault(year, flows)
        per_loss, per_supply, share = self._per_kw
        cost = per_loss @ (loss_kw + self.counts_load * load_kw) - per_supply @ generation_kw
        curtailed = self._curtailed_beyond(self.every_day, -float(share @ generation_kw))
        excess = [self.places.excess(edge, curtailed) for edge in edges]
        return _Reading(float(cost), np.max(excess, axis=0), np.min(excess, axis=0))

    def _curtailed_beyond(self, solution: cosim.Solution, more_kw: float = 0.0) -> float | None:
        if self._most_curtailed is None:
            return None
        lost_kwh, figures = solution.figures["curtailed_kwh"], solution.figures
        had_kwh = figures["generation_kwh"] + lost_kwh - _not_pv_kwh(solution.study)
        return (lost_kwh + 24 * more_kw) / max(had_kwh, 1e-9) - self._most_curtailed

    def _trial(self, design: Design, by_year: dict[int, _Reading | None]) -> Trial:
        readings = {year: reading for year, reading in by_year.items() if reading}
        if len(readings) < len(by_year):
            return Trial(design, math.inf, self.given, math.inf)
        excess, better = np.max(
            [np.array([r.worse, r.better]) - self._allowed(year) for year, r in readings.items()], 0
        )
        row = self._row(change.measure for change in design)
        # A waived place is held to what the same steps give without a plan.
        idle = [self._readings[year][()] for year in readings]
        if self.waived.any() and all(idle):
            more = [r.worse - i.worse for r, i in zip(readings.values(), idle, strict=True) if i]
            # No miss may take all the slack, or a design that moves nothing would fail.
            missed = np.clip(self._least_gap[row], 0, _MOST_OF_SLACK * self.slack)
            no_worse = np.max(more, axis=0) - self.slack + missed
            excess = np.where(self.waived, np.minimum(excess, no_worse - self._gap[row]), excess)
        excess = excess + self._gap[row]
        running_cost = float(np.mean([reading.running_cost for reading in readings.values()]))
        cost = price_of(design) + running_cost + self.least_gain * len(design)
        may_hold = not (np.minimum(better, excess) > 0).any()
        return Trial(design, cost, excess, self.weighed(excess), may_hold)

    def _row(self, measures: Iterable[cosim.Measure]) -> int:
        return int(any(self.tree.root_of(measure) < 0 for measure in measures))

    def weighed(self, excess: Excess) -> float:
        return float(np.maximum(excess, 0) @ self.weights)

    @property
    def slack(self) -> Excess:
        lenient = self.places.upstream.copy()
        lenient[: self.places.high.stop] |= self.is_lenient
        return np.where(lenient, _LENIENT_PU * PER_PU, _NO_WORSE).astype(np.float32)

    def _allowed(self, year: int) -> Excess:
        if not self.waived.any():
            return np.zeros(len(self.given), dtype=np.float32)
        known = self.nothing.excess
        before = max(own for own in known if own <= year)
        after = min(own for own in known if own >= year)
        share = (year - before) / max(after - before, 1)
        given = (1 - share) * known[before] + share * known[after]
        return np.asarray(np.where(self.waived & (given > 0), given + self.slack, 0), np.float32)

    def _gap_of(self, verdict: Verdict) -> Excess:
        """How far a replay of some measures is beyond their trial, in the year that is worst."""
        gap = self._gap[self._row(verdict.plan.measures)]
        worst = np.full_like(gap, -np.inf)
        for year, excess in verdict.excess.items():
            if reading := self._read_standing(verdict.plan, year):
                gap = np.where(excess > worst, excess - reading.worse, gap)
                worst = np.maximum(worst, excess)
        return np.asarray(gap)

    def _verdict(self, plan: cosim.Plan, solutions: Sequence[cosim.Solution]) -> Verdict:
        """The first of `solutions` gives the money."""
        if any(solution.failure for solution in solutions):
            return Verdict(plan, -math.inf, {}, ())
        excess: dict[int, Excess] = {}
        for solution in solutions:
            for one in (*solution.earlier, solution):
                curtailed = self._curtailed_beyond(one) if solution is solutions[0] else None
                own = self.places.excess(one.envelope, curtailed)
                if one.plan.batteries and any(v.limit == "repeatable" for v in one.violations):
                    own[REPEATABLE] = 1.0
                excess[one.study.year] = np.maximum(excess.get(one.study.year, own), own)
        broken = any((own > 0).any() for own in excess.values())
        money = solutions[0].economics
        life_years = min((cost.life_years for cost in money.batteries), default=math.inf)
        return Verdict(plan, money.npv, excess, tuple(solutions) if broken else (), life_years)


def output_per_kw(study: cosim.Study, profile: str | tuple[float, ...]) -> Floats:
    """What each kW of a unit could deliver, as days × steps."""
    if isinstance(profile, tuple):
        return np.tile(cosim.resample(profile, study.steps), (len(study.days), 1))
    return np.array([day.profiles[profile] for day in study.days])


def _unpriced(measures: Iterable[cosim.Measure]) -> Design:
    """Enough to look a design up, since prices don't tell designs apart."""
    return design_of(Change.of(measure, 0.0) for measure in measures)


def _not_pv_kwh(study: cosim.Study) -> float:
    """What the other generators could deliver on a mean day."""
    weights = [day.weight * study.step_hours for day in study.days]
    others = study.generators[len(study.pv) :]
    outputs = (u.kw * output_per_kw(study, u.profile) for u in others if u.profile)
    return float(sum(output.sum(axis=1) @ weights for output in outputs))
