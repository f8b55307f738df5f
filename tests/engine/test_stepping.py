"""cosim.Simulation."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest

import cosim
from circuits import LOAD, REGULATOR, scenario_for
from cosim.engine.stepping.circuit import Circuit
from support import write

TABLES = """
[profiles]
load = [0.4, 0.5, 1.0, 0.6]
pv = [0, 1, 0.5, 0]
[[days]]
name = "a"
[[days]]
name = "b"
profiles.load = [1.0, 0.3]
[[pv]]
name = "roof"
bus = "b"
kw = 1500
[[battery]]
name = "b1"
bus = "b"
kw = 200
kwh = 600
"""
DISPATCHER = """\
import cosim

def rule(state):
    return cosim.Setpoints(
        0.2 * state.net_load_kw + 0 * state.soc,
        kvar=2000 * (1 - state.battery_v_pu),
        generator_cap_kw={"roof": 1000 + state.grid_kw / 10} if state.step > 8 else None,
        tap_pu={"reg": state.tap_pu["reg"]} if state.step % 4 else None,
    )

class Rule(cosim.Dispatcher):
    def step(self, state):
        return rule(state)
"""
exec(DISPATCHER, rules := {})
IDLE = cosim.Setpoints()


@pytest.fixture
def file(tmp_path):
    return write(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR, TABLES))


def play(simulation, day, rule=rules["rule"]):
    state, seen = simulation.reset(day), []
    while not simulation.done:
        state = simulation.step(rule(state))
        seen.append(state.grid_kw)
    return seen


@pytest.mark.parametrize("carry", [False, True])
def test_stepping_gives_the_run_of_the_same_rule_as_a_dispatcher(file, carry):
    write(file.parent, DISPATCHER, "rule.py")
    settings = {"dispatch.strategy": "rule.py:Rule", "time.carry_soc": carry}
    ran = cosim.run(file, settings=settings, workers=0)
    with cosim.Simulation(file, settings=settings) as simulation:
        play(simulation, "a", lambda state: IDLE)
        seen = [play(simulation, day) for day in simulation.study.days]
        result = simulation.result()
    assert result.summary["cases"] == ran.summary["cases"]
    assert result.summary["cases"]["storage"]["weighted"]["curtailed_kwh"] > 100
    for name in ("steps", "batteries", "generators", "equipment"):
        assert result.table(name).equals(ran.table(name))
    assert result.voltages.equals(ran.voltages)
    assert np.ravel(seen) == pytest.approx(ran.steps[ran.steps.case == "storage"].grid_kw)
    if carry:
        again = cosim.run(result.folder / "scenario.toml", workers=0)
        assert again.summary["cases"] == ran.summary["cases"]


def test_two_simulations_take_turns_without_disturbing_each_other(file):
    with cosim.Simulation(file) as one, cosim.Simulation(file) as other:
        alone = play(one, "a"), play(one, "b")
        states = [one.reset("a"), other.reset("b")]
        for step in range(24):
            states = [s.step(rules["rule"](x)) for s, x in zip((one, other), states, strict=True)]
            assert [state.grid_kw for state in states] == [day[step] for day in alone]
            if step == 12:
                cosim.Simulation(file).close()


def test_setpoints_that_are_refused_change_nothing(file):
    with cosim.Simulation(file) as simulation:
        expected = play(simulation, "a", lambda state: IDLE)
        simulation.reset("a")
        for bad, words in [
            (cosim.Setpoints([np.nan], tap_pu={"reg": 0.9}), "step 0.*NaN as kw of battery 1"),
            (cosim.Setpoints([1, 2]), r"shape \(2,\), not \(1,\)"),
            (cosim.Setpoints({"b2": 1}), 'kw for "b2".*"b1"'),
            (cosim.Setpoints(None), "kw"),
            (cosim.Setpoints([-100], tap_pu={"rog": 1}), 'no transformer.*"reg"'),
            (cosim.Setpoints(tap_pu=[1.0]), "Give a mapping"),
            (cosim.Setpoints(source_pu=np.nan), "NaN as source_pu"),
            (cosim.Setpoints(capacitor_steps={"c": 1}), "no capacitor"),
            ([100], "list, not cosim.Setpoints"),
        ]:
            with pytest.raises(cosim.RunError, match=words):
                simulation.step(bad)
        assert [simulation.step(IDLE).grid_kw for _ in range(24)] == expected


def test_calls_out_of_turn_say_what_to_do(file):
    with cosim.Simulation(file, settings={"time.carry_soc": True}) as simulation:
        with pytest.raises(cosim.RunError, match=r"No day has begun. Call reset"):
            simulation.step(IDLE)
        with pytest.raises(cosim.InputError, match='no day "c"'):
            simulation.reset("c")
        with pytest.raises(cosim.RunError, match='"b" starts where "a" ends'):
            simulation.reset("b")
        play(simulation, "a"), play(simulation, "b")
        with pytest.raises(cosim.RunError, match=r"all its 24 steps. Call reset"):
            simulation.step(IDLE)
        play(simulation, "a")
        with pytest.raises(cosim.RunError, match='"b" is not finished'):
            simulation.result()
    with pytest.raises(cosim.RunError, match="closed"):
        simulation.reset()


def test_reset_recovers_from_a_step_without_a_solution_and_from_an_interrupt(file, monkeypatch):
    huge = {"battery.b1.kw": 1e6, "battery.b1.kwh": 1e8}
    with cosim.Simulation(file, settings=huge) as simulation:
        expected = play(simulation, "a")
        simulation.reset("a")
        with pytest.raises(cosim.RunError, match='no solution on day "a", step 0'):
            simulation.step(cosim.Setpoints([-1e6]))
        with pytest.raises(cosim.RunError, match=r"no solution.*Call reset"):
            simulation.step(IDLE)
        assert play(simulation, "a") == pytest.approx(expected)

        def interrupt(circuit):
            raise KeyboardInterrupt

        simulation.reset("a")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Circuit, "_verify", interrupt)
            simulation.step(IDLE)
        with pytest.raises(cosim.RunError, match="interrupted"):
            simulation.step(IDLE)
        assert play(simulation, "a") == pytest.approx(expected)


def test_a_state_is_the_same_whenever_it_is_read(file):
    def states(simulation, read):
        seen = [read(simulation.reset("a"))]
        while not simulation.done:
            step = len(seen)
            asked = cosim.Setpoints([-20.0], [step], tap_pu={"reg": 1 + 0.00625 * (step % 3)})
            seen.append(read(simulation.step(asked)))
        return seen

    with cosim.Simulation(file) as simulation:
        at_once, later = (states(simulation, read) for read in (copy.deepcopy, lambda state: state))
    assert type(at_once[0]) is cosim.State
    np.testing.assert_equal(list(map(vars, later)), list(map(vars, at_once)))
    assert [state.battery_kvar[0] for state in later[:3]] == [0, 1, 2]
    assert dataclasses.replace(later[1], step=7).grid_kw == at_once[1].grid_kw


def test_a_series_of_battery_power_goes_by_name(file):
    two = [{"name": name, "bus": "b", "kw": 200, "kwh": 600} for name in ("b1", "b2")]
    with cosim.Simulation(file, settings={"battery": two}) as simulation:
        simulation.reset()
        for asked in (pd.Series({"b2": -20, "b1": -10}), pd.Series([-10, -20])):
            assert simulation.step(cosim.Setpoints(asked)).battery_kw.tolist() == [-10, -20]


def test_a_planner_runs_first_and_its_batteries_are_stepped(file):
    plan = {"strategy": "grid-search", "buses": ["a"], "kw": [50], "hours": [2]}
    settings = {"plan": plan | {"objective": "loss_kwh"}, "battery": None, "days": [{"name": "a"}]}
    with cosim.Simulation(file, settings=settings) as simulation:
        (battery,) = simulation.study.plan.batteries
        assert (battery.bus, battery.kw, battery.kwh) == ("a", 50, 100)
        simulation.reset()
        assert simulation.step(cosim.Setpoints([-80])).battery_kw.tolist() == [-50]


def test_under_growth_the_last_year_is_stepped(file):
    settings = {
        "growth": {"load_per_year": 0.1, "every_years": 2},
        "economics.years": 2,
        "battery.b1.year": 1,
        "days": [{"name": "a"}],
    }
    with cosim.Simulation(file, settings=settings) as simulation:
        play(simulation, "a", lambda state: cosim.Setpoints([-10.0 if state.step < 9 else 5.0]))
        result = simulation.result()
    with cosim.Simulation(file) as today:
        assert simulation.study.feeder.load_kw == pytest.approx(1.21 * today.study.feeder.load_kw)
    again = cosim.run(result.folder / "scenario.toml", workers=0)
    for part in ("cases", "economics", "growth"):
        assert again.summary[part] == result.summary[part]


def test_a_series_of_daylight_hours_is_not_spread_over_the_day():
    with pytest.raises(cosim.InputError, match="from 6 to 18"):
        cosim.Simulation(
            {"circuit": {"model": "ieee33"}, "profiles": {"pv": pd.Series(1, range(6, 19))}}
        )
