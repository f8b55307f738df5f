"""Solving the LP again and again around the power flow, until the limits really hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim_strategies.common import Floats
from cosim_strategies.network_lp.feeder_model import FeederModel
from cosim_strategies.network_lp.problem import Point, Site, SizingProblem
from cosim_strategies.network_lp.program import Program

# In a rule's units.
_TOLERANCE = 5e-4
"""About OpenDSS's own error."""
FIRST_MARGIN = 5e-3
_MARGIN_GROWTH = 2.0
_MARGIN_PER_EXCESS = 0.25
"""Most of an excess goes once the slopes are taken afresh, so only a part becomes margin."""
_MOST_MARGIN = 3.0
"""A wider one would buy far more battery than a tap's step can call for."""

# What counts as progress, and how many rounds in a row may make none.
_LEAST_REPAIR = 0.01
"""As a share of the violation."""
_LEAST_GAIN = 2e-3
"""As a share of the money at stake."""
_TRADE_MARGIN = 0.1
"""About the share of the money that a battery moves which it gets to keep."""
_PATIENCE_WHILE_BROKEN = 6
_PATIENCE_ONCE_FEASIBLE = 2

# The trust radius, as a share of a battery's kW.
_SHRINK = 0.5
_LEAST_REACH = 0.02
_LEAST_SIZE_SHARE = 0.25
"""A small site may move as far as one of this share of the largest, so that it can grow."""
_NO_MOVE = 1e-6

_FREE_ROUNDS = 3
"""After these, a repair pays for every kW that it changes."""
_STAY_MARKUP = 3.0
"""That price is this many times what a kW can gain in a step, so only a limit is worth it."""
_STEPS_SHARING_CAPACITY = 300
"""A kW in one step is taken to save at most one kWh of capacity ÷ this."""


class Polish(Enum):
    BEST = auto()
    """Go on for as long as the money improves."""
    HOLDING = auto()
    """Stop at the first point that keeps the limits."""
    QUICK = auto()
    """The same, but with margins and with every change priced from the first repair on."""


class CheckedPoint(NamedTuple):
    """A point, and what the power flow made of it."""

    violation: float
    cost: float
    point: Point
    model: FeederModel
    harms: bool
    """Whether it breaks a rule that idle batteries meet."""

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Less is better."""
        return self.harms, self.violation, self.cost

    def keeps_limits_as_well_as(self, other: CheckedPoint) -> bool:
        return (self.harms, self.violation) <= (other.harms, other.violation)


def judge(
    problem: SizingProblem, sites: Sequence[Site], point: Point, model: FeederModel
) -> CheckedPoint:
    """The true violation and cost of a point. With NPV as the aim, the cost is −NPV."""
    excess, cost = model.worst(), problem.value.cost(problem.flows(sites, point, model))
    built = np.array([site.new for site in sites], dtype=bool) & (point.kw > 0)
    cost += np.dot(problem.lifetime, [point.kw[built].sum(), point.kwh[built].sum(), built.sum()])
    broken = np.where(excess > _TOLERANCE, excess, 0).sum(axis=1)
    harms = any(size and rule.met_at_rest for size, rule in zip(broken, model.rules, strict=True))
    violation = broken @ [rule.weight for rule in model.rules]
    return CheckedPoint(float(violation), float(cost), point, model, harms)


def first_margins(model: FeederModel) -> Floats:
    """None where a limit is met, however narrowly: "no worse" is met exactly by doing nothing."""
    flows = np.array([[rule.quantity.endswith("_kw") or rule.met_at_rest] for rule in model.rules])
    return np.where(flows | (model.worst() > _TOLERANCE), FIRST_MARGIN, 0.0)


def refine(
    problem: SizingProblem,
    sites: Sequence[Site],
    point: Point,
    margins: Floats,
    solve: Callable[[Point], FeederModel | None],
    iterations: int,
    polish: Polish = Polish.BEST,
) -> CheckedPoint | None:
    """The best point seen; None if none had a solution.

    The slopes hold the taps still, but a new schedule moves them. So the radius shrinks wherever
    the limits hold, a step that breaks one gets a wider margin each time, and once the first
    rounds are over every change is priced, so that only the broken steps are touched.
    """
    reach, stale_rounds, brief = 1.0, 0, polish is Polish.QUICK
    last: CheckedPoint | None = None
    best: CheckedPoint | None = None
    for number in range(iterations):
        if (model := solve(point)) is None:  # Too bold for the power flow.
            point, reach = _half_way_back(point, last), reach * _SHRINK
            continue
        last = judge(problem, sites, point, model)
        stale_rounds = 0 if _is_progress(problem, last, best) else stale_rounds + 1
        best = last if best is None or last.rank < best.rank else best
        once_feasible = _PATIENCE_ONCE_FEASIBLE if polish is Polish.BEST else 0
        patience = _PATIENCE_WHILE_BROKEN if best.violation else once_feasible
        if stale_rounds >= patience or number == iterations - 1:
            break

        excess = model.worst()
        broken_steps = np.asarray((excess > _TOLERANCE).any(axis=0))
        if number or brief:  # The first point came from a coarser LP, whose errors say little.
            margins = _widened(margins, excess)
        if stale_rounds or broken_steps.any():
            reach *= _SHRINK
        elif number:
            reach = min(reach / _SHRINK, _SHRINK)
        repairing = (brief or number >= _FREE_ROUNDS) and broken_steps.any()
        radius_kw = _radius_kw(point, reach, broken_steps)
        stay_price = _stay_price(problem) if repairing else 0.0
        program = Program(problem, sites, model, point, radius_kw, margins, 1, stay_price)
        program.keep_sites()
        program.use_unit_sizes()
        point = program.solve().point
        if polish is not Polish.BEST and _is_same(point, last.point):
            break
    return best


def _is_same(one: Point, other: Point) -> bool:
    moved = np.hypot(one.power_kw - other.power_kw, one.power_kvar - other.power_kvar)
    return bool((moved.max(axis=1) <= _NO_MOVE * one.kw).all())


def _half_way_back(point: Point, last: CheckedPoint | None) -> Point:
    """Towards the last point that had a solution, or else towards idle batteries."""
    idle = point._replace(power_kw=0 * point.power_kw, power_kvar=0 * point.power_kvar)
    return Point(*((a + b) / 2 for a, b in zip(point, last.point if last else idle, strict=True)))


def _is_progress(problem: SizingProblem, last: CheckedPoint, best: CheckedPoint | None) -> bool:
    if best is None or (best.harms and not last.harms):
        return True
    if best.violation and last.violation < (1 - _LEAST_REPAIR) * best.violation:
        return True
    return not last.violation and last.cost < best.cost - _LEAST_GAIN * _stake(problem, last)


def _stake(problem: SizingProblem, solved: CheckedPoint) -> float:
    """The money that the batteries move, against which a gain is judged small."""
    point = solved.point
    moved = np.abs(point.power_kw).sum(axis=0) @ np.abs(problem.rates.charge) * _TRADE_MARGIN
    built = problem.lifetime.per_kw * point.kw.sum() + problem.lifetime.per_kwh * point.kwh.sum()
    return float(moved + built) or abs(solved.cost)


def _widened(margins: Floats, excess: Floats) -> Floats:
    """The margins by rule and step, wider wherever the limit was broken."""
    wider = _MARGIN_GROWTH * margins + FIRST_MARGIN + _MARGIN_PER_EXCESS * excess
    return np.where(excess > _TOLERANCE, np.minimum(wider, _MOST_MARGIN), margins)


def _radius_kw(point: Point, reach: float, broken_steps: NDArray[np.bool_]) -> Floats:
    """How far each site may move at each step: all the way where a limit is broken."""
    size_kw = np.maximum(point.kw, _LEAST_SIZE_SHARE * point.kw.max(initial=0.0))
    return np.outer(size_kw, np.where(broken_steps, 1.0, max(reach, _LEAST_REACH)))


def _stay_price(problem: SizingProblem) -> float:
    capacity_gain = problem.lifetime.per_kwh / _STEPS_SHARING_CAPACITY
    return _STAY_MARKUP * float(np.abs(problem.rates.charge).max() + capacity_gain)
