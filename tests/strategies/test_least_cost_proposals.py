"""How `least-cost` combines measured moves, on made-up effects whose best mix is plain to see."""

import itertools
import math

import numpy as np
import pytest

import cosim
from cosim_strategies.least_cost.designs import Change, Move, Trial
from cosim_strategies.least_cost.effects import Effect
from cosim_strategies.least_cost.proposals import Proposal


def trial(excess):
    return Trial((), 0.0, np.array(excess, np.float32), float(np.clip(excess, 0, None).sum()))


def tap(unit, level, price, relief):
    change = Change.of(cosim.Measure("setting", f"transformer.t{unit}", {"tap": level}), price)
    return Effect(Move((change,), root=unit), price, 0.0, np.array(relief, np.float32))


def proposal(start, effects):
    return Proposal(start, effects, np.ones(len(start.excess)), math.inf, math.inf)


def test_among_hundreds_of_services_each_gets_its_own_best_tap():
    rng, count, steps = np.random.default_rng(3), 80, (-2, -1, 1, 2)
    # Each service has a low and a high place, and a step of its tap moves both by 25.
    excess = rng.uniform(-45, 40, (count, 2))
    prices = rng.uniform(1, 9, (count, len(steps)))
    effects = []
    for unit, (number, step) in itertools.product(range(count), enumerate(steps)):
        relief = np.zeros((count, 2))
        relief[unit] = 25 * step, -25 * step
        effects.append(tap(unit, 1 + step / 40, prices[unit, number], relief.ravel()))

    best = {}
    for unit, (low, high) in enumerate(excess):
        costs = {0: 0.0} | dict(zip(steps, prices[unit], strict=True))
        step = min(costs, key=lambda s: costs[s] + max(low - 25 * s, 0) + max(high + 25 * s, 0))
        if step:
            best[f"transformer.t{unit}"] = 1 + step / 40
    design = proposal(trial(excess.ravel()), effects).design()
    assert {change.where: change.measure.values["tap"] for change in design} == best


def test_a_turn_that_leaves_no_solution_is_tried_again_half_as_far():
    regulator = Change.of(cosim.Measure("setting", "regcontrol.r", {"vreg": 124.0}), 1.0)
    down = Effect(Move((regulator,), turn=-2.4), 1.0, 0.0, np.array([20], np.float32))
    start = trial([30])
    own = proposal(start, [down])
    (first,) = design = own.design()
    assert own.correct(Trial(design, math.inf, start.excess, math.inf))
    (second,) = own.design()
    assert [first.level, second.level] == pytest.approx([121.6, 122.8])
