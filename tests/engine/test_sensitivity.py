"""Slopes from the Jacobian, held to finite differences in OpenDSS."""

import numpy as np
import pytest

import cosim
from cosim.model.runs import BatteryRun, Row
from cosim.replay.cases import Cases
from cosim.simulation.batch import BatchStudy, Lane
from cosim.simulation.linearise import linearise_day, linearised
from cosim.simulation.loop import Detail
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import study, write

TEXT = """
[circuit]
model = "lv-unbalanced"
[time]
step_minutes = 60
[profiles]
load = 0.9
[limits]
line_loading = 1
transformer_loading = 1
"""


@pytest.mark.parametrize("kind", ["kw", "kvar"])
@pytest.mark.parametrize("site", ["p16.1", "p8"])
def test_slopes_and_curvature_match_finite_differences(tmp_path, site, kind):
    found = study(tmp_path, TEXT)
    baseline = Cases(found, Pool(0), Progress()).baseline
    linear = linearise_day(
        found, baseline.limits, found.days[0], cosim.Plan(), None, ["p40.2", site]
    )

    def solved(power):
        battery = found.battery("b", site, 5, 5000, soc_initial=0.6)
        plan = cosim.Plan((battery,), dispatch=cosim.Dispatch("schedule", {kind: {"b": [power]}}))
        return baseline.solve(0, plan, Detail.LIMITS).table[:, 5]

    slopes = (solved(0.05) - solved(-0.05)) / 0.1
    assert len(linear.quantities) == 9
    for name, rows in linear.quantities.items():
        tightest = np.searchsorted(rows.step, 5)
        found_slope = getattr(rows, f"per_{kind}")[tightest, 1]
        assert found_slope == pytest.approx(slopes[Row[name.upper()]], rel=0.01, abs=2e-5), name
    bend = (solved(2) + solved(-2) - 2 * solved(0))[Row.LOSS_KW] / 8
    # The curvature is taken at nominal voltage, and the far end stands 4 % below it.
    assert linear.loss_curvature[1, 1] == pytest.approx(bend, rel=0.25)


REGULATED = """
new circuit.c basekv=12.47 bus1=s
new transformer.reg phases=3 windings=2 buses=[s r] kvs=[12.47 12.47] kvas=[3000 3000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60 r=6 ctprim=100
new line.one bus1=r bus2=a r1=3 x1=6 r0=5 x0=12 normamps=150
new line.two bus1=a bus2=b r1=3 x1=6 r0=5 x0=12 normamps=120
new load.a bus1=a kv=12.47 conn=delta kw=900 kvar=300 model=5
new load.b bus1=b.1 phases=1 kv=7.2 kw=300 kvar=100 vminpu=0.8
new capacitor.c bus1=a kv=12.47 kvar=300
new capcontrol.c capacitor=c element=line.one type=current ctratio=1 on=50 off=30
set voltagebases=[12.47]
calcvoltagebases
"""
SWINGING = """
[circuit]
model = "m.dss"
[time]
step_minutes = 60
[profiles]
load = [0.2, 1.0, 0.5]
pv = [0.0, 0.3, 1.0]
[[pv]]
bus = "b"
kw = 1500
inverter = { control = "volt-var" }
[limits]
line_loading = "rating"
transformer_loading = "rating"
"""


def test_the_whole_day_at_once_gives_the_rows_of_each_steps_own_jacobian(tmp_path, monkeypatch):
    write(tmp_path, REGULATED, "m.dss")
    found = study(tmp_path, SWINGING)
    limits = Cases(found, Pool(0), Progress()).baseline.limits
    asked = found, limits, found.days[0], cosim.Plan(), None, ["a", "b.2"]
    with monkeypatch.context() as patch:
        patch.setattr("cosim.engine.slopes.rows._step_rows", None)
        at_once = linearise_day(*asked)
    monkeypatch.setattr("cosim.engine.slopes.whole_day._MOST_ITERATIONS", 0)
    by_step = linearise_day(*asked)
    assert len(np.unique(at_once.run.taps)) > 1
    for kind in ("quantities", "sideways"):
        assert getattr(at_once, kind).keys() == getattr(by_step, kind).keys()
        for name, expected in getattr(by_step, kind).items():
            rows = getattr(at_once, kind)[name]
            assert set(zip(*rows[:2], strict=True)) == set(zip(*expected[:2], strict=True)), name
            first = [np.searchsorted(own.step, np.arange(24)) for own in (rows, expected)]
            scale = np.abs([expected.per_kw, expected.per_kvar]).max()
            assert rows.value[first[0]] == pytest.approx(expected.value[first[1]], abs=1e-6)
            for own, theirs in zip(rows[3:], expected[3:], strict=True):
                assert own[first[0]] == pytest.approx(theirs[first[1]], abs=3e-3 * scale), name


def test_a_day_of_the_batch_solver_gives_the_rows_of_opendss(tmp_path):
    write(tmp_path, REGULATED, "m.dss")
    found = study(tmp_path, SWINGING)
    limits = Cases(found, Pool(0), Progress()).baseline.limits
    asked, sites = (found, limits, found.days[0], cosim.Plan()), ["a", "b.2"]
    idle = Lane(0, cosim.Plan(), BatteryRun.idle(0, found.steps))
    run, states = (
        BatchStudy(found, None, True, True).trials(idle, Detail.LIMITS).solve(idle.batteries)
    )
    assert len(np.unique(states.settings[0])) > 1 and set(states.settings[1]) == {0, 1}
    fast = linearised(*asked, run, states, sites).quantities
    for name, expected in linearise_day(*asked, None, sites).quantities.items():
        first = [np.searchsorted(own.step, np.arange(24)) for own in (fast[name], expected)]
        for own, theirs in zip(fast[name][2:], expected[2:], strict=True):
            scale = np.abs(theirs).max()
            assert own[first[0]] == pytest.approx(theirs[first[1]], abs=1e-3 * scale), name
