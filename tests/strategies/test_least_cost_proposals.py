"""How `least-cost` combines measured moves, on made-up effects whose best mix is plain to see."""

import itertools
import math

import numpy as np
import pytest

import cosim
from cosim_strategies.least_cost.designs import Change, Move, Trial
from cosim_strategies.least_cost.search.proposals import Effect, Mix, Proposals


def trial(excess):
    return Trial((), 0.0, np.array(excess, np.float32), float(np.clip(excess, 0, None).sum()))


def tap(unit, level, price, relief):
    change = Change.of(cosim.Measure("setting", f"transformer.t{unit}", {"tap": level}), price)
    return Effect(Move((change,), root=unit), price, 0.0, np.array(relief, np.float32))


def proposals(start, effects, per_unit=1.0):
    found = Proposals(start, effects, np.ones(len(start.excess)), math.inf)
    found.per_unit = per_unit
    return found


def regulator_down(relief, running_cost=0.0):
    """Its whole turn is 7.2 V."""
    change = Change.of(cosim.Measure("setting", "regcontrol.r", {"vreg": 124.0}), 1.0)
    return Effect(Move((change,), turn=-7.2), 1.0, running_cost, np.array(relief, np.float32))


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
    own = proposals(trial(excess.ravel()), effects)
    design = own.design(own.propose(own.start, math.inf))
    assert {change.where: change.measure.values["tap"] for change in design} == best


def test_a_turn_that_misled_is_tried_again_half_as_far():
    own = proposals(trial([90]), [regulator_down([60])])
    first = own.propose(own.start, math.inf)
    own.distrust(own.start, first)
    second = own.propose(own.start, math.inf)
    assert [own.design(one)[0].level for one in (first, second)] == pytest.approx([116.8, 120.4])


@pytest.mark.parametrize(("way", "vreg"), [(1, 123.8), (-1, 124.2)])
def test_a_regulator_is_set_to_the_first_tenth_of_a_volt_that_holds(way, vreg):
    # It takes 0.12 V, and each further one costs money. The nearest tenth would fall short.
    own = proposals(trial([1]), [regulator_down([way * 60], way * 100)], per_unit=1000)
    assert own.design(own.propose(own.start, math.inf))[0].level == pytest.approx(vreg)


def test_tuning_keeps_the_purchase_and_mends_what_its_trial_has_shown():
    def bank(bus, price):
        change = Change.of(cosim.Measure("capacitor", bus, {"kvar": 300}), price)
        return Effect(Move((change,)), price, 0.0, np.array([12, 0], np.float32))

    own = proposals(trial([10, -1]), [bank("a", 5), bank("b", 7), regulator_down([0, 60], 6)], 100)
    assert own.design(own.propose(own.start, math.inf))[0].where == "a"
    tried = Mix(np.array([0, 1, 0], np.float32), trial([-2, 9.5]))
    capacitor, setting = own.design(own.propose(tried, 0))
    assert (capacitor.where, setting.level) == ("b", pytest.approx(124 - 1.2))
