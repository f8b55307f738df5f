"""A controller that answers within each step, on both solvers."""

import itertools
import re

import numpy as np
import pytest

import cosim
import small_feeder
from cosim.engine.batch import closed_loop
from cosim.model.runs import Row
from cosim.replay.day_order import solve_days
from cosim.replay.replay import Replay
from cosim.replay.solvers import Batch, OpenDss
from cosim.scenario.load import load_scenario
from cosim.simulation.loop import Detail, solve_day
from cosim.simulation.registry import register
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from stiff_feeder import by_day, day_with, run
from support import third_party


class HoldImport(cosim.Feedback):
    def respond(self, reading):
        return cosim.Setpoints(reading.battery_kw + reading.grid_kw - 700)


def test_the_import_is_held_with_its_losses(tmp_path):
    tables = {"dispatch": {"strategy": register(HoldImport)}, "ohm": 5, "kw": 400, "kwh": 9000}
    result = run(tmp_path, [day_with(1.0)] * 2, **tables)
    assert by_day(result, "loss_kw").min() > 10
    assert by_day(result) == pytest.approx(700, abs=0.002 * 400 * 1.2)
    assert result.summary["cases"]["storage"]["weighted"]["clipped_kwh"] == pytest.approx(0)


def test_a_controller_that_hunts_is_reported(tmp_path):
    class Hunts(cosim.Feedback):
        def respond(self, reading):
            return cosim.Setpoints([200.0 if reading.grid_kw > 900 else 0.0])

    def warnings(kind):
        options = {
            "dispatch": {"strategy": register(kind)},
            "settings": {"battery.0.soc_initial": 0.5},
        }
        return " ".join(run(tmp_path, [day_with(1.0)] * 2, kwh=9000, **options).summary["warnings"])

    assert "in 4 of 48 steps" in warnings(Hunts)
    assert "hunt" not in warnings(HoldImport)


@pytest.mark.parametrize(
    ("answer", "watched", "message"),
    [
        (cosim.Setpoints(source_pu=1.0), "b", "runs only batteries"),
        ([1.0], "b", "not cosim.Setpoints"),
        (cosim.Setpoints([np.nan]), "b", "NaN"),
        (cosim.Setpoints(), "line.l2", "neither a rated element nor a bus"),
    ],
)
def test_what_it_may_not_do_is_named(tmp_path, answer, watched, message):
    class Wrong(cosim.Feedback):
        def watches(self, forecast):
            return [watched]

        def respond(self, reading):
            return answer

    with pytest.raises(cosim.RunError, match=message):
        run(tmp_path, [day_with(1.0)] * 2, dispatch={"strategy": register(Wrong)})


def baseline_of(model, batteries, last="2016-06-03", solver=OpenDss, **tables):
    scenario = {
        "circuit": {"model": str(model)},
        "time": {"step_minutes": 60},
        "profiles": {"load": "builtin:residential", "pv": "builtin:pv", "price": "builtin:price"},
        "select_days": {"method": "range", "start": "2016-06-01", "end": last},
        "forecast": {"method": "past"},
        "battery": batteries,
        "limits": {"line_loading": "rating", "transformer_loading": "rating"},
        "dispatch": {"strategy": "grid-target"},
    } | tables
    replay = Replay(load_scenario(scenario).study, Pool(0), Progress(), solver=solver)
    return replay.milestones.foresee(replay.baseline)


def regulated(**options):
    batteries = [{"bus": "65", "kw": 500, "kwh": 1500}, {"bus": "114.1", "kw": 80, "kwh": 200}]
    more = {"pv_fleet": {"penetration": 0.8}, "inverters": {"control": "volt-var"}}
    return baseline_of(third_party("123Bus/IEEE123Master.dss"), batteries, **more, **options)


def test_both_solvers_show_a_controller_the_same_readings(tmp_path):
    seen = []

    class Watches(cosim.Feedback):
        def watches(self, forecast):
            return ["transformer.t1", "lv", "line.trunk", "mid.2"]

        def respond(self, reading):
            seen.append(np.hstack([np.ravel(field) for field in reading]))
            return cosim.Setpoints([-20.0], [float(reading.step)])

    small_feeder.scenario(tmp_path)
    battery = [{"bus": "lv", "kw": 50, "kwh": 5000}]
    baseline = baseline_of(
        tmp_path / "model.dss", battery, dispatch={"strategy": register(Watches)}
    )
    for solver in (OpenDss, Batch):
        solver(baseline, baseline.study.plan).solve([(0, None)])
    exact, fast = np.split(np.array(seen), 2)
    assert len(exact) == 2 * 24
    assert fast == pytest.approx(exact, rel=1e-3, abs=0.02)
    # The line's first terminal is at the grid connection.
    assert exact[:, -1] == pytest.approx(exact[:, 4] + 1j * exact[:, 5], rel=1e-4)


def test_the_solvers_agree_in_closed_loop_beside_regulators_and_inverters():
    baseline = regulated()
    exact, fast = (
        list(solve_days(solver(baseline, baseline.study.plan), Pool(0)))
        for solver in (OpenDss, Batch)
    )
    assert sum(run.table[Row.TAP_OPERATIONS].sum() for run in exact) > 20
    for one, other in zip(exact, fast, strict=True):
        assert np.abs(one.batteries.kw).max() > 100
        assert other.batteries.kw == pytest.approx(one.batteries.kw, abs=2)
        assert other.taps == pytest.approx(one.taps)
        assert other.v_max_pu == pytest.approx(one.v_max_pu, abs=2e-4)


@pytest.mark.parametrize("solver", [OpenDss, Batch])
def test_its_final_setpoints_give_the_same_day_without_it(solver):
    """The tries within a step must leave no trace in the taps."""
    baseline = regulated()
    study = baseline.study
    (closed,) = solver(baseline, study.plan).solve([(1, None)])
    played = solve_day(study, study.days[1], study.plan, closed.batteries, Detail.FIGURES)
    assert closed.taps == pytest.approx(played.taps)
    assert closed.grid_kw == pytest.approx(played.grid_kw, abs=0.5)


def test_a_day_that_goes_on_from_guessed_taps_keeps_the_charge_and_is_marked():
    """Each day ends on its first charge, and the kvar leaves other taps than an idle day does."""

    class Cycles(cosim.Feedback):
        def respond(self, reading):
            return cosim.Setpoints([-50.0 if reading.step < 3 else 50.0, 0.0], [400.0, 0.0])

    tables = {"tariff": {"energy_per_kwh": 0.1, "demand_per_kw": 15}}
    tables["dispatch"] = {"strategy": register(Cycles)}
    baseline = regulated(last="2016-08-02", solver=Batch, **tables)
    study = baseline.study
    runs = list(solve_days(Batch(baseline, study.plan), Pool(0)))
    restarted = [index for index, run in enumerate(runs) if run.restart]
    assert restarted and {study.days[index].date.day for index in restarted} == {1}
    for before, after in itertools.pairwise(runs):
        assert after.batteries.soc_start == pytest.approx(before.batteries.soc[:, -1], abs=1e-6)
    for index in (restarted[0], restarted[0] + 1):
        start, own = runs[index].restart or runs[index - 1].ending, runs[index]
        played = solve_day(study, study.days[index], study.plan, own.batteries, start=start)
        assert played.taps == pytest.approx(own.taps)


def test_lanes_at_their_own_pace_solve_the_same_days(monkeypatch):
    baseline = regulated(last="2016-06-09", solver=Batch)
    asked = [(day, None) for day in range(9)]
    in_step = Batch(baseline, baseline.study.plan).solve(asked)
    monkeypatch.setattr(closed_loop, "_OWN_PACE_FROM_NODES", 0)
    monkeypatch.setattr(closed_loop, "_MOST_STEPS_AHEAD", 3)
    for one, other in zip(in_step, Batch(baseline, baseline.study.plan).solve(asked), strict=True):
        assert one.table[Row.TAP_OPERATIONS].sum() > 5
        assert np.array_equal(one.table, other.table) and np.array_equal(one.taps, other.taps)


@pytest.mark.parametrize(("kw", "reason"), [(-2500.0, "fuse"), (-1e6, "converge|collapsed")])
def test_a_lane_that_fails_stops_no_other(tmp_path, monkeypatch, kw, reason):
    class Overdraws(cosim.Feedback):
        def respond(self, reading):
            is_due = self.forecast.date.day == 2 and reading.step >= 7
            return cosim.Setpoints([kw if is_due else 0.0])

    monkeypatch.setattr(closed_loop, "_OWN_PACE_FROM_NODES", 0)
    fuse = "new fuse.f monitoredobj=line.trunk ratedcurrent=50\n" if reason == "fuse" else ""
    small_feeder.scenario(tmp_path, model=small_feeder.MODEL + fuse)
    battery = [{"bus": "mid", "kw": 1e6, "kwh": 1e8, "soc_initial": 0.5}]
    dispatch = {"strategy": register(Overdraws)}
    baseline = baseline_of(tmp_path / "model.dss", battery, dispatch=dispatch)
    runs = Batch(baseline, baseline.study.plan).solve([(day, None) for day in range(3)])
    assert re.search(reason, str(runs[1].failure)) and runs[1].failure.step == 7
    for solved, idle in zip(runs[::2], baseline.without[::2], strict=True):
        assert not solved.failure and solved.grid_kw == pytest.approx(idle.grid_kw, rel=1e-4)


def test_a_capacitors_dead_time_runs_on_the_same_clock_in_closed_loop(tmp_path):
    class Idle(cosim.Feedback):
        def respond(self, reading):
            return cosim.Setpoints()

    bank = "new capacitor.c bus1=mid kv=11 kvar=60\nnew capcontrol.c element=line.trunk capacitor=c"
    bank += " type=current ctratio=1 onsetting=35 offsetting=30\n"
    small_feeder.scenario(tmp_path, model=small_feeder.MODEL + bank)
    battery, dispatch = [{"bus": "mid", "kw": 10, "kwh": 20}], {"strategy": register(Idle)}
    baseline = baseline_of(tmp_path / "model.dss", battery, dispatch=dispatch)
    plans = baseline.study.plan, cosim.Plan()
    closed, played = (Batch(baseline, plan).solve([(1, None)])[0].lane_ending[2] for plan in plans)
    assert -86_400 < played[0] <= 0 and closed == played
