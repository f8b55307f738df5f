"""Trying designs on the deciding steps, judging plans on every day, and learning from the gap."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

import cosim
from cosim_strategies.common import MONEY_PROFILES, Floats, Ints, Mask, economics_of, horizon_factor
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

_FIRST_STEPS, _FIRST_STEPS_IF_LARGE, _LARGE_FROM_POINTS = 80, 40, 1_000
"""The solver takes 16 at a time, and replays will add some."""
_MOST_CORNERS = 20
_MOST_BROKEN = 8
"""Of the places at which a replay breaks limits, this many give their worst step."""
_MOST_PROFILES = 8
_MOST_COMPARED = 800
_KNEES = (0.4, 0.55, 0.7, 0.8, 0.9)
"""Shares of the highest generation. What lies above each is what a cap would lose."""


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
            standing = (measure for measure in verdict.plan.measures if measure.year <= year)
            (reading,) = self._read([_unpriced(standing)], year)
            if reading:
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


class Steps:
    """The few steps on which designs are tried: those that decide limits, and some typical ones.

    Steps are numbered through the days of `every_day`, and then through any other days.
    """

    def __init__(self, every_day: cosim.Solution, studied: cosim.Solution) -> None:
        """Both are without a plan. `studied` has the study's own days, which must hold too."""
        solved = [every_day] if studied.study.days == every_day.study.days else [every_day, studied]
        self._days = [day for one in solved for day in one.study.days]
        self._number = {day: number for number, day in enumerate(self._days)}
        self._per_day, self._valued = studied.study.steps, len(every_day.envelope.grid_kw)
        load_kw = np.concatenate([one.envelope.load_kw for one in solved])
        generation_kw = np.concatenate([one.envelope.generation_kw for one in solved])
        self._net_kw = load_kw - generation_kw
        states = np.column_stack([load_kw, generation_kw])
        self._states = (states - states.min(axis=0)) / np.maximum(np.ptp(states, axis=0), 1e-6)

        self._chosen = np.arange(len(states))
        large = len(studied.study.feeder.points.names) >= _LARGE_FROM_POINTS
        if len(states) > (count := _FIRST_STEPS_IF_LARGE if large else _FIRST_STEPS):
            deciding = {*self._corners(), *self._profile_peaks()}
            deciding.update(step for one in solved for step in self._worst(one))
            weights = np.repeat([day.weight for day in every_day.study.days], self._per_day)
            self._chosen = self._with_typical(deciding, weights, count)
        self._choose(self._chosen.tolist())

    def add_broken(self, solutions: Iterable[cosim.Solution]) -> bool:
        """Add the steps at which some replays break limits most. False if none is new."""
        more = {step for one in solutions for step in self._worst(one)} - {*self._chosen.tolist()}
        self._choose([*self._chosen.tolist(), *more])
        return bool(more)

    def weights(self, rates: Floats) -> Floats:
        """Weights on the chosen steps, whose sum over a flow stands for Σ rate × flow on all.

        Each step stands for those that are most like it. The weights are then moved as little as
        it takes to be exact for a parabola in load and generation, as losses are, and for a cap.
        """
        chosen, states = self._chosen, self._states[: self._valued]
        if len(chosen) == len(self._states):
            return np.append(rates, np.zeros(len(chosen) - len(rates)))[chosen]
        nearest = cdist(states, self._states[chosen]).argmin(axis=1)
        first = np.bincount(nearest, rates, len(chosen))
        shapes = _shapes(self._states[chosen])
        missing = rates @ _shapes(states) - first @ shapes
        freedom = shapes * (np.abs(first) + np.abs(first).mean() / 20)[:, None]
        return np.asarray(first + freedom @ np.linalg.pinv(shapes.T @ freedom, 1e-9) @ missing)

    def _choose(self, numbers: Sequence[int]) -> None:
        self._chosen = np.array(sorted(numbers, key=lambda n: (self._net_kw[n], n)))
        places = (divmod(int(number), self._per_day) for number in self._chosen)
        self.chosen = [(self._days[day], step) for day, step in places]

    def _corners(self) -> list[int]:
        """Voltages and flows are nearly linear in load and generation, so they peak at corners."""
        ends = [int(end(own)) for own in self._states.T for end in (np.argmin, np.argmax)]
        try:
            corners = ConvexHull(self._states).vertices.tolist()
        except QhullError:  # The steps lie on one line.
            return ends
        return [*ends, *corners[:: 1 + len(corners) // _MOST_CORNERS]]

    def _profile_peaks(self) -> list[int]:
        """Each class of load has its own peak."""
        names = [name for name in self._days[0].profiles if name not in MONEY_PROFILES]
        days = self._days[: self._valued // self._per_day]
        series = (np.concatenate([day.profiles[name] for day in days]) for name in names)
        return [int(own.argmax()) for own in series] if len(names) <= _MOST_PROFILES else []

    def _worst(self, solution: cosim.Solution) -> list[int]:
        """The limits take turns, each with its worst places first."""
        days = {day.name: self._number[day] for day in solution.study.days}
        by_limit: dict[str, dict[str, int]] = {}
        for found in sorted(solution.violations, key=lambda found: -found.excess):
            hours, minutes = map(int, found.time.split(":"))
            step = min((60 * hours + minutes) // solution.study.step_minutes, self._per_day - 1)
            number = days[found.day] * self._per_day + step
            by_limit.setdefault(found.limit, {}).setdefault(found.where, number)
        turns = [turn for own in by_limit.values() for turn in enumerate(own.values())]
        return list(dict.fromkeys(number for _, number in sorted(turns)))[:_MOST_BROKEN]

    def _with_typical(self, chosen: set[int], weights: Floats, count: int) -> Ints:
        """Each further step is the one that brings all steps nearest to a chosen one."""
        # A seeded draw, since an even stride could fall on the same hours of each day.
        some = np.random.default_rng(0).permutation(self._valued)[:_MOST_COMPARED]
        between = cdist(self._states[some], self._states[some])
        nearest = cdist(self._states[some], self._states[sorted(chosen)]).min(axis=1)
        for _ in range(count - len(chosen)):
            gains = np.maximum(nearest - between, 0) @ weights[some]
            if gains.max() > 0:
                chosen = chosen | {int(some[gains.argmax()])}
                nearest = np.minimum(nearest, between[gains.argmax()])
        return np.array(sorted(chosen))


def _shapes(states: Floats) -> Floats:
    load, generation = states.T
    parabola = [load**0, load, generation, load**2, load * generation, generation**2]
    return np.column_stack([*parabola, *(np.maximum(generation - knee, 0) for knee in _KNEES)])
