"""The batch solver, held to OpenDSS."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, scenario_for
from cosim.engine.batch.kernel.layout import ITERATIONS
from cosim.engine.batch.running import Lanes
from cosim.model.runs import BatteryRun, Row
from cosim.replay import agreement
from cosim.replay.cases import Cases
from cosim.scenario import catalogue
from cosim.simulation.batch import BatchDays, BatchStudy, Lane
from cosim.simulation.loop import Detail
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import command, run, study, third_party, write

THIRD_PARTY = {
    "ieee8500": "8500-Node/Master.dss",
    "ieee8500-unbalanced": "8500-Node/Master-unbal.dss",
    "european-lv": "LVTestCase/Master.dss",
    "ieee13": "13Bus/IEEE13Nodeckt.dss",
    "ieee123": "123Bus/IEEE123Master.dss",
}
DAY = """
[profiles]
load = { builtin = "residential", scale = 1.8 }
pv = "builtin:pv"
[[days]]
date = 2016-06-10
[pv_fleet]
penetration = 0.5
"""
SWING = "[profiles]\nload = [0.1, 0.6, 1.4, 2.5, 4, 2, 1, 0.2]\npv = [0, 0.1, 1, 0.5]\n"


def random_plans(found, count, seed=1):
    random, load_kw = np.random.default_rng(seed), found.feeder.load_kw
    buses = [bus for bus in found.candidates if found.feeder.bus(bus).kv > 1] or found.candidates
    plans = []
    for _ in range(count):
        units = int(random.integers(1, 7))
        sizes = random.uniform(0.01, 0.12, units) * load_kw / units
        batteries = tuple(
            found.battery(f"b{n}", random.choice(buses), kw, 6 * kw, soc_initial=0.6)
            for n, kw in enumerate(sizes)
        )
        kw, kvar = (
            {b.name: (b.kw * random.uniform(-1, 1, 12)).tolist() for b in batteries} for _ in "pq"
        )
        pv = (cosim.Generator("pv", random.choice(buses), 0.03 * load_kw),)
        plans.append(
            cosim.Plan(batteries, pv, dispatch=cosim.Dispatch("schedule", {"kw": kw, "kvar": kvar}))
        )
    return plans


def assert_agrees(found, count):
    baseline, plans = Cases(found, Pool(0), Progress()).baseline, random_plans(found, count)
    watched = np.arange(0, len(found.feeder.points.names), 2)
    solved = BatchDays(baseline, watched).solve_day(0, plans, voltages=True)
    for plan, fast in zip(plans, solved, strict=True):
        exact = baseline.solve(0, plan, Detail.VOLTAGES, watched)
        assert not exact.failure + fast.failure
        same = (np.abs(exact.taps - fast.taps) < 1e-6).all(axis=1)
        assert same.mean() >= 0.95
        assert fast.loss_kw.sum() == pytest.approx(exact.loss_kw.sum(), rel=1e-3)
        assert np.abs(fast.voltages_pu - exact.voltages_pu)[same].max() < 5e-4
        gap = np.abs(fast.table - exact.table)[:, same].max(axis=1)
        assert gap[: Row.LOSS_KW].max() < 1e-3 * found.feeder.load_kw
        assert gap[[Row.V_MIN_PU, Row.V_MAX_PU, Row.WATCHED_MEAN_PU]].max() < 5e-4
        if found.limits.line_loading:
            assert gap[[Row.LINE_LOADING, Row.TRANSFORMER_LOADING]].max() < 1e-3
    return exact


@pytest.mark.parametrize("name", list(dict.fromkeys([*THIRD_PARTY, *catalogue.entries()])))
def test_every_feeder_agrees_over_random_plans(tmp_path, name):
    model = third_party(THIRD_PARTY[name]).as_posix() if name in THIRD_PARTY else name
    found = study(tmp_path, f'[circuit]\nmodel = "{model}"\n{DAY}[limits]\nline_loading = 1')
    assert_agrees(found, 3 if len(found.feeder.buses) > 500 else 9)


@pytest.mark.parametrize("connection", ["", "conn=delta", "phases=1 bus1=b.1.2 conn=delta kw=500"])
@pytest.mark.parametrize(
    "model",
    [
        *map(str, range(1, 8)),
        "4 cvrwatts=0.7 cvrvars=3",
        "8 zipv=[.2 .3 .5 .6 .1 .3 .5]",
        "1 status=fixed",
    ],
)
def test_load_models_agree_inside_and_outside_their_band(tmp_path, model, connection):
    dss = "new load.a bus1=b kv=12.47 kw=1000 kvar=400 vminpu=0.97 vmaxpu=0.995"
    dss += f" model={model} {connection}"
    # Model 6 jumps at the edge of its band, where OpenDSS itself finds no solution.
    swing = SWING.replace("4, 2, 1", "4, 3, 0.4") if model == "6" else SWING
    exact = assert_agrees(study(tmp_path, scenario_for(tmp_path, dss, swing)), 1)
    assert exact.v_min_pu.min() < 0.97 or "fixed" in model


CAPACITOR = (
    "new capacitor.c bus1=b kv=12.47 kvar=600 {}\nnew capcontrol.c capacitor=c element=line.l2 {}"
)


@pytest.mark.parametrize(
    "dss",
    [
        REGULATOR,
        REGULATOR + "~ maxtapchange=1 ptphase=max inversetime=yes",
        REGULATOR + "~ r=0 x=0 ldc_z=2 vlimit=130",
        REGULATOR + "~ tapwinding=1",
        REGULATOR
        + CAPACITOR.format("", "type=kvar onsetting=300 offsetting=-400 delay=5 delayoff=40"),
        CAPACITOR.format("states=[0]", "type=current ctratio=1 onsetting=80 offsetting=50"),
        CAPACITOR.format(
            "conn=delta", "type=voltage terminal=2 ptratio=100 onsetting=121 offsetting=125"
        ),
        CAPACITOR.format(
            "",
            "type=kvar onsetting=9000 offsetting=-9000 voltoverride=y"
            " ptratio=60 vmin=117 vmax=120.3",
        ),
        "new pvsystem.own bus1=b kv=12.47 kva=700 pmpp=900 pf=0.95 vmaxpu=1.0\n"
        "new generator.g bus1=a kv=12.47 kw=200",
        "new reactor.r bus1=b kv=12.47 kvar=200 rp=20000\n"
        "new vsource.two bus1=b basekv=12.47 mvasc3=30 mvasc1=30",
    ],
    ids=[
        "ldc",
        "one tap",
        "z",
        "primary",
        "kvar",
        "current",
        "voltage",
        "override",
        "own units",
        "two sources",
    ],
)
def test_controls_and_own_units_agree(tmp_path, dss):
    assert_agrees(study(tmp_path, scenario_for(tmp_path, LOAD + dss, SWING)), 3)


FAR_LOAD = """
edit line.l2 length=7
new load.a bus1=b kv=12.47 kw=4000 kvar=1500 vminpu=0.5
""" + CAPACITOR.format("states=[0]", "type=current ctratio=1 onsetting=9000 offsetting=8000")


def in_single_precision(found):
    lane = Lane(0, cosim.Plan(), BatteryRun.idle(0, found.steps))
    return BatchStudy(found, single=True).solve([lane])[0]


def test_a_load_at_a_control_takes_fewer_iterations_than_plain_injection(tmp_path, monkeypatch):
    text = scenario_for(tmp_path, FAR_LOAD, "[profiles]\nload = [1]")
    found, counts, tolerances_pu, solve = study(tmp_path, text), [], [], Lanes.solve

    def first_step(lanes, into, *_):
        solve(lanes, into, 0, 1)
        counts.append(lanes.work.flags[ITERATIONS, 0])
        tolerances_pu.append(into.shared.finest_pu)

    monkeypatch.setattr(Lanes, "solve", first_step)
    in_single_precision(found)
    ohms, mva = 10 * (0.3 + 0.4j), 4 + 1.5j
    drop_pu, volts = ohms * np.conj(mva) / 12.47**2, [0, 1]
    while abs(volts[-1] - volts[-2]) > tolerances_pu[0]:
        volts.append(1 - drop_pu / np.conj(volts[-1]))
    assert counts[0] < len(volts) - 1


NO_EARTH = """
edit line.l2 bus1=ad c1=0.1 c0=0.1
new transformer.t phases=3 buses=[a ad] conns=[delta delta] kvs=[12.47 12.47] kvas=[9000 9000]
new load.a bus1=b.1.2 phases=1 conn=delta kv=12.47 kw=500
"""
SAGGING = """
batchedit line..* length=9
new load.a bus1=a kv=12.47 kw=3600
new load.b bus1=b kv=12.47 kw=5400
"""


@pytest.mark.parametrize("dss", [NO_EARTH, SAGGING], ids=["no earth", "sagging"])
def test_loads_at_a_control_that_answer_otherwise_agree(tmp_path, dss):
    dss += CAPACITOR.format("conn=delta", "type=current ctratio=1 onsetting=80 offsetting=50")
    found = study(tmp_path, scenario_for(tmp_path, dss, "[profiles]\nload = [0.5, 0.7, 0.9]"))
    fast, (exact,) = in_single_precision(found), Cases(found, Pool(0), Progress()).baseline.without
    assert not fast.failure and fast.v_min_pu == pytest.approx(exact.v_min_pu, abs=5e-4)


@pytest.mark.parametrize("load", [0.01, 0.03, 0.1])
def test_a_small_loss_beside_the_load_is_as_sure_as_a_large_one(tmp_path, load):
    swing = f"[profiles]\nload = {(load * (1.5 + np.sin(np.arange(24)))).tolist()}"
    found = study(tmp_path, f'[circuit]\nmodel = "ieee33"\n{swing}')
    baseline = Cases(found, Pool(0), Progress()).baseline
    (fast,) = BatchDays(baseline).solve_day(0, [cosim.Plan()])
    assert fast.loss_kw.sum() == pytest.approx(baseline.without[0].loss_kw.sum(), rel=1e-3)


def test_a_score_depends_on_neither_its_neighbours_nor_the_thread(tmp_path):
    found = study(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR, SWING))
    batch, plans = BatchDays(Cases(found, Pool(0), Progress()).baseline), random_plans(found, 11)
    # The last plan collapses the feeder, and must not take the others with it.
    drain = cosim.Dispatch("schedule", {"kw": {"x": [0, -4e5]}})
    together = batch.solve_day(
        0, [cosim.Plan((found.battery("x", "b", 4e5, 1e8),), dispatch=drain), *plans]
    )
    with ThreadPoolExecutor(4) as threads:
        alone = list(threads.map(lambda plan: batch.solve_day(0, [plan])[0], plans))
    assert "step 12" in together[0].failure
    assert all(np.array_equal(a.table, b.table) for a, b in zip(alone, together[1:], strict=True))


@pytest.mark.parametrize("inverters", ["", '[inverters]\ncontrol = "volt-var"\n'])
def test_a_morning_that_others_have_solved_is_taken_over_exactly(tmp_path, monkeypatch, inverters):
    toml = SWING + '[limits]\nline_loading = "rating"\n[[pv]]\nbus = "b"\nkw = 900\n' + inverters
    found = study(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR, toml))
    baseline, firsts, solve = Cases(found, Pool(0), Progress()).baseline, [], Lanes.solve

    def waiting(hours, bus="b"):
        kw = cosim.Dispatch("schedule", {"kw": {"x": [0] * hours + [-300] * (24 - hours)}})
        return cosim.Plan((found.battery("x", bus, 300, 1e5),), dispatch=kw)

    def noted(lanes, into, first_step, end_step):
        firsts.append(first_step)
        solve(lanes, into, first_step, end_step)

    batch, plans = BatchDays(baseline), [waiting(14), waiting(20)]
    batch.solve_day(0, [waiting(11, "a")])
    monkeypatch.setattr(Lanes, "solve", noted)
    resumed = batch.solve_day(0, plans)
    assert min(firsts) == 11
    for ours, whole in zip(resumed, batch.solve_day(0, [*plans, waiting(0)]), strict=False):
        assert np.array_equal(ours.table, whole.table) and np.array_equal(ours.taps, whole.taps)
        assert np.array_equal(ours.loading.peak, whole.loading.peak)
    assert firsts[-1] == 0 and np.ptp(whole.taps[:11]) > 0


SEARCH = (
    SWING
    + '[plan]\nstrategy = "grid-search"\nkw = [100, 300]\n'
    + "[limits]\nv_min_pu = 0.8\nv_max_pu = 1.2\n"
)
FUSED_CAPACITOR = """
new capacitor.c bus1=b kv=12.47 kvar=600
new fuse.f monitoredobj=line.l2 switchedobj=capacitor.c ratedcurrent=1
"""
INVERTER = """
new pvsystem.farm bus1=b kv=12.47 kva=600 pmpp=500
new xycurve.vv npts=2 xarray=[0.5 1.5] yarray=[1 -1]
new invcontrol.vv mode=voltvar vvc_curve1=vv
"""


def test_auto_uses_the_batch_solver_and_reports_only_opendss(tmp_path):
    text = scenario_for(tmp_path, LOAD + REGULATOR, SEARCH)
    fast, exact = run(tmp_path, text), run(tmp_path, text, engine="opendss")
    search = fast.summary["search"]
    assert (search["engine"], exact.summary["search"]["engine"]) == ("batch", "opendss")
    assert fast.summary["cases"] == exact.summary["cases"]
    assert search["objective"] == fast.summary["cases"]["storage"]["weighted"]["loss_kwh"]
    assert 0 < search["disagreement"]["loss"] < 1e-4
    assert set(fast.candidates.engine) == {"batch", "opendss"}


@pytest.mark.parametrize(
    ("dss", "toml", "words"),
    [
        (INVERTER + "~ hysteresis_offset=-0.01", "", "InvControl"),
        (REGULATOR + "~ reversible=yes", "", "reversible regulator"),
        ("", '[dispatch]\nstrategy = "self-consumption"', "closed-loop"),
        # It can't go on once a fuse has blown, and only the check can find that one does.
        (FUSED_CAPACITOR, "", "fails where OpenDSS solves"),
    ],
)
def test_auto_falls_back_to_opendss_and_says_why(tmp_path, dss, toml, words):
    file = write(tmp_path, scenario_for(tmp_path, LOAD + dss, SEARCH + toml))
    done = command("run", file, "--out", tmp_path / "run", "--workers", 0)
    search = cosim.Result(tmp_path / "run").summary["search"]
    assert search["engine"] == "opendss"
    assert words in search["engine_reason"]
    assert words in done.stderr
    if dss != FUSED_CAPACITOR:
        forced = command(
            "run", file, "--out", tmp_path / "other", "--workers", 0, "--engine", "batch"
        )
        assert forced.exit_code == 2
        assert words in forced.stderr


def test_the_check_objects_to_each_kind_of_error():
    assert not agreement.Agreement(9e-4, 4e-4, 0.96).objection
    assert "losses" in agreement.Agreement(loss_error=2e-3).objection
    assert "voltages" in agreement.Agreement(voltage_error_pu=6e-4).objection
    assert "taps" in agreement.Agreement(taps_agree=0.9).objection


def test_shunt_losses_and_the_model_s_own_control_limit_are_honoured(tmp_path):
    # One fine tap at a time takes this regulator some 300 rounds.
    slow = "transformer.reg.numtaps=2000\nregcontrol.reg.maxtapchange=1\nset maxcontroliter=900\n"
    shunt = "new reactor.r bus1=b kv=12.47 kvar=1000 r=3\n"
    found = study(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR + slow + shunt))
    baseline = Cases(found, Pool(0), Progress()).baseline
    exact, (fast,) = baseline.without[0], BatchDays(baseline).solve_day(0, [cosim.Plan()])
    assert exact.table[Row.TAP_OPERATIONS, 0] > 100
    assert not fast.failure
    assert fast.loss_kw == pytest.approx(exact.loss_kw, rel=1e-3)


@pytest.mark.parametrize("inverters", ["", '[inverters]\ncontrol = "volt-var-watt"\n'])
def test_lanes_hold_different_days(tmp_path, inverters):
    days = "".join(f"[[days]]\ndate = 2016-{month:02d}-10\n" for month in (1, 4))
    text = DAY.replace("[[days]]", days + "[[days]]").replace("= 0.5", "= 1.5")
    head = '[circuit]\nmodel = "ieee33"\n[time]\nstep_minutes = 60\n'
    found = study(tmp_path, head + text + inverters)
    baseline, (plan,) = Cases(found, Pool(0), Progress()).baseline, random_plans(found, 1)
    exact = [baseline.solve(index, plan, Detail.FIGURES) for index in range(3)]
    lanes = [Lane(index, plan, run.batteries) for index, run in enumerate(exact)]
    solved = BatchStudy(found).solve(lanes, Detail.FIGURES)
    powers = [Row.GRID_KW, Row.LOSS_KW, *range(Row.SOURCE_KW, Row.CURTAILED_KW + 1)]
    for theirs, ours in zip(exact, solved, strict=True):
        assert ours.table[powers] == pytest.approx(theirs.table[powers], abs=1)
        assert ours.voltage_summary_pu == pytest.approx(theirs.voltage_summary_pu, abs=1e-4)


HOURLY = "[time]\nstep_minutes = 60\n"


@pytest.fixture
def single(monkeypatch):
    monkeypatch.setattr("cosim.simulation.batch.SINGLE_FROM_POINTS", 0)


def batch_days(found):
    return BatchDays(Cases(found, Pool(0), Progress()).baseline)


@pytest.mark.parametrize("inverters", ["", '[inverters]\ncontrol = "volt-var-watt"\n'])
def test_single_precision_agrees_with_opendss(tmp_path, single, inverters):
    found = study(tmp_path, f'[circuit]\nmodel = "ieee33"\n{HOURLY}{DAY}{inverters}')
    assert batch_days(found).single
    assert_agrees(found, 3)


def test_in_single_precision_taps_agree_and_lanes_stay_apart(tmp_path, single):
    found = study(tmp_path, scenario_for(tmp_path, LOAD + REGULATOR, SWING))
    days, plans = batch_days(found), random_plans(found, 18)
    assert days.single
    assert np.ptp(assert_agrees(found, 2).taps) > 0
    for plan, (together,) in zip(plans, days.solve(plans), strict=True):
        assert np.array_equal(days.solve_day(0, [plan])[0].table, together.table)


def test_a_loss_that_rounding_would_hide_is_solved_in_double(tmp_path, single):
    light = f"[profiles]\nload = {(0.003 * (1.5 + np.sin(np.arange(24)))).tolist()}"
    assert not batch_days(study(tmp_path, f'[circuit]\nmodel = "ieee33"\n{HOURLY}{light}')).single


def test_studies_that_share_a_circuit_keep_their_own_ratings(tmp_path):
    rated = study(tmp_path, 'circuit.model = "ieee33"\n' + SWING)
    ratings = rated.feeder.ratings
    lines = np.array([not one.kva for one in ratings.elements])
    halved = replace(ratings, elements=tuple(e._replace(amps=e.amps / 2) for e in ratings.elements))
    model = replace(rated.model, feeder=replace(rated.feeder, ratings=halved))

    def peaks(own):
        lane = Lane(0, cosim.Plan(), BatteryRun.idle(0, own.steps))
        return BatchStudy(own, loading=True, by_element=True).solve([lane])[0].loading.peak[lines]

    assert lines.any()
    assert peaks(replace(rated, model=model)) == pytest.approx(2 * peaks(rated))
