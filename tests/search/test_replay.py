"""The replay of a year: on any number of workers, where it fails, and as a planner sees it."""

import datetime as dt
import pickle

import numpy as np
import pytest

import cosim
from circuits import BASES, LOAD, REGULATOR, SOURCE, plain, scenario_for
from cosim.scenario.load import load_scenario
from cosim.simulation.registry import register
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.workflows.run import run_scenario
from plain_days import plain_steps, shape
from support import run, write

START, DAYS = dt.datetime(2021, 3, 29), 36
"""They touch three months, so that two of them begin from a guess."""
ENGINES = ["opendss", "batch"]


def year_of(folder, **columns):
    """The tables that hold a plan on these hourly profiles, of which the first day is studied."""
    rows = [",".join(["time", *columns])]
    for hour, values in enumerate(zip(*map(np.ravel, columns.values()), strict=True)):
        rows.append(",".join(map(str, [START + dt.timedelta(hours=hour), *values])))
    write(folder, "\n".join(rows), "year.csv")
    profiles = "".join(f'{n} = {{ file = "year.csv", column = "{n}" }}\n' for n in columns)
    return f"hold_all_year = true\n[[days]]\ndate = {START.date()}\n[profiles]\n{profiles}"


def date_of(day):
    return str(START.date() + dt.timedelta(days=day))


HOURS = np.arange(24 * DAYS)
WAVES = (1.5 - 0.5 * np.sin(HOURS * np.pi / 12) + 0.9 * np.sin(HOURS / 47)).round(4)
# The load falls at midnight, so the taps then lag behind those of a day that begins afresh.
REGULATED = LOAD + REGULATOR + "edit regcontrol.reg band=3 r=8 x=12\nedit load.town model=2\n"
STATED = """
price = [0.1, 0.3]
[economics]
years = 2
[[battery]]
bus = "b"
kw = 200
kwh = 800
[dispatch]
strategy = "peak-shave"
[[measure]]
kind = "capacitor"
where = "b"
kvar = 300
"""
EXTRAS = {
    "growth": "[growth]\nload_per_year = 0.05\n",
    "fade": "[technologies.li-ion]\nend_of_life_capacity = 0.7\n",
    "demand": "[tariff]\nenergy_per_kwh = 0.1\ndemand_per_kw = 20\n",
}
# With their numbers of workers. Any two of the four choices meet here in all four ways.
STUDIES = {
    "opendss": (3, 4),
    "opendss growth fade demand": (2,),
    "batch fade demand": (1,),
    "batch growth demand": (2,),
    "batch growth fade": (3,),
}


@pytest.fixture(scope="module")
def summary_of(tmp_path_factory):
    """Gives a study's summary on a pool. Starting workers takes longer than these years do."""
    folder = tmp_path_factory.mktemp("workers")
    year, known = year_of(folder, load=WAVES), {}

    def summary(name, pool):
        if (name, pool.size) not in known:
            engine, *extras = name.split()
            toml = year + STATED + "".join(EXTRAS[extra] for extra in extras)
            if "demand" in extras:
                toml = toml.replace("price = [0.1, 0.3]\n", "")
            scenario = load_scenario(write(folder, scenario_for(folder, REGULATED, toml)))
            out = folder / f"{name} {pool.size}"
            known[name, pool.size] = run_scenario(scenario, out, pool, Progress(), engine).summary
        return known[name, pool.size]

    return summary


@pytest.mark.parametrize("workers", [1, 2, 3, 4])
def test_any_number_of_workers_gives_the_same_year(summary_of, workers):
    with Pool(workers) as pool:
        for name in (name for name, counts in STUDIES.items() if workers in counts):
            spread = summary_of(name, pool)
            assert spread["year_check"]["engine"] == name.split()[0]
            assert spread["year_check"]["cases"]["storage"]["weighted"]["discharged_kwh"] > 0
            assert spread == summary_of(name, Pool(0)), name


def asked(folder, dss, toml, question, engine):
    """What `question` gets from the evaluator of a planner that then builds nothing."""
    answers = []

    class Asking(cosim.Planner):
        def plan(self, study, evaluator):
            answers.append(question(evaluator))
            return cosim.Plan()

    toml += f'[plan]\nstrategy = "{register(Asking)}"\n'
    run(folder, scenario_for(folder, dss, toml), engine=engine)
    (answer,) = answers
    return answer


@pytest.mark.parametrize("engine", ENGINES)
def test_stretches_solved_ahead_give_one_unbroken_run_of_opendss(tmp_path, engine):
    def question(evaluator):
        return evaluator.replay(cosim.Plan()).envelope.grid_kw

    model = SOURCE + REGULATED + shape("year", WAVES) + "edit load.town yearly=year\n" + BASES
    grid_kw = asked(tmp_path, REGULATED, year_of(tmp_path, load=WAVES), question, engine)
    # One tap is worth 1.25 % of this load.
    assert grid_kw == pytest.approx(plain_steps(model, len(HOURS), "yearly")[:, 0], rel=1e-3)


FUSE = "new fuse.f monitoredobj=line.l2 ratedcurrent=100 fusecurve=c\n"
CURVE = "new tcc_curve.c npts=2 c_array=[7 100] t_array=[0.01 0.01]\n"


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("more", "peak", "kind"), [
    ("", 10, "power flow"), (CURVE + FUSE, 3, "protection"),
], ids=["collapse", "fuse"])  # fmt: skip
def test_a_failed_power_flow_comes_back_as_data(tmp_path, engine, more, peak, kind):
    """The line can carry V² ÷ 2(|Z| + R) = 16 MW, and the fuse blows at 700 A, or about 12 MW.

    So the battery's 10 MW at 07:00 are too much only on the day of the load's peak.
    """
    load = np.full((34, 24), 0.5)
    load[29, 7] = peak
    dss = "new load.town bus1=b kv=12.47 kw=1000 pf=1 vminpu=0.1 vlowpu=0.05\n" + more

    def question(evaluator):
        kw = [0] * 7 + [-10_000] + [0] * 4 + [1000] * 12
        battery = evaluator.study.battery("b", "b", 10_000, 40_000)
        plan = cosim.Plan([battery], dispatch=cosim.Dispatch("schedule", {"kw": {"b": kw}}))
        return evaluator.appraise(plan).failure, evaluator.replay(plan).failure

    toml = year_of(tmp_path, load=load) + "[limits]\nv_min_pu = 0.5\n"
    on_the_day_studied, failure = asked(tmp_path, dss, toml, question, engine)
    assert on_the_day_studied == ""
    for one in (failure, pickle.loads(pickle.dumps(failure))):
        assert (one.kind, one.day, one.step) == (kind, date_of(29), 7), one
        assert one.startswith(f'day "{date_of(29)}", step 7 (07:00): ')


RATED = '[limits]\nv_min_pu = 0.5\nline_loading = "rating"\n'
BANK = cosim.Plan(measures=[cosim.Measure("capacitor", "b", {"kvar": 900})])


def snapshot(load):
    """With the capacitor: each node's voltage, each line's loading, and the flows."""
    engine = plain(f"{LOAD}new capacitor.c bus1=b kv=12.47 kvar=900\nset loadmult={load}")
    v_pu = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
    loading = []
    for name in ("line.l1", "line.l2"):
        engine.Circuit.SetActiveElement(name)
        loading.append(max(engine.CktElement.CurrentsMagAng()[::2]) / 200)
    return v_pu, loading, [-engine.Circuit.TotalPower()[0], engine.Circuit.Losses()[0] / 1000]


def assert_as_opendss(envelope, points, loads):
    solved = {load: snapshot(load) for load in set(loads)}
    voltages, loadings, flows = zip(*(solved[load] for load in loads), strict=True)
    v_pu = np.array([[one[name] for name in points] for one in voltages])
    assert envelope.lowest_pu == pytest.approx(v_pu.min(axis=0), abs=2e-5)
    assert envelope.highest_pu == pytest.approx(v_pu.max(axis=0), abs=2e-5)
    assert envelope.loading == pytest.approx(np.max(loadings, axis=0), abs=1e-4)
    found = np.array([envelope.grid_kw, envelope.loss_kw]).T
    assert found == pytest.approx(np.array(flows), abs=0.1)
    assert envelope.load_kw == pytest.approx(1000 * np.array(loads), abs=0.1)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_extremes_of_a_year_and_of_a_probe_are_those_of_opendss(tmp_path, engine):
    load = np.ones((34, 24))
    load[20, 3], load[9, 4], load[31, 12], load[25, 18] = 0.1, 0.4, 2.0, 3.0

    def question(evaluator):
        year = evaluator.replay(BANK)
        steps = [(year.study.days[day], step) for day, step in [(9, 4), (0, 0), (31, 12)]]
        return year.envelope, evaluator.probe([BANK], steps), evaluator.study.feeder.points.names

    toml = year_of(tmp_path, load=load) + RATED
    of_year, [probed], points = asked(tmp_path, LOAD, toml, question, engine)
    assert_as_opendss(of_year, points, load.ravel().tolist())
    for envelope in probed:
        assert_as_opendss(envelope, points, [0.4, 1.0, 2.0])


# OpenDSS's taps are cut in eight, so it may stand up to one and a half of those beyond the edge.
@pytest.mark.parametrize(("engine", "beyond_pu"), [("batch", 0), ("opendss", 1.5 * 0.00625 / 8)])
def test_a_probe_holds_a_regulator_at_each_edge_of_its_band(tmp_path, engine, beyond_pu):
    def question(evaluator):
        study = evaluator.study
        (pair,) = evaluator.probe([cosim.Plan()], [(study.days[0], 0), (study.days[0], 23)])
        return pair, study.feeder.points_at("ar")

    dss = LOAD + REGULATOR + "edit regcontrol.reg band=3 r=0 x=0\n"
    (low, high), at = asked(tmp_path, dss, "[profiles]\nload = [0.5, 2]\n", question, engine)
    for envelope, way in ((low, -1), (high, 1)):
        middle_pu = (122 + way * 1.5) * 60 / (12_470 / 3**0.5) + way * beyond_pu / 2
        edge_pu = pytest.approx(middle_pu, abs=5e-5 + beyond_pu / 2)
        assert envelope.lowest_pu[at] == edge_pu and envelope.highest_pu[at] == edge_pu


def test_a_probe_leaves_a_reversed_regulator_at_rest_within_its_band(tmp_path):
    def question(evaluator):
        return evaluator.probe([cosim.Plan()], [(evaluator.study.days[0], 0)])[0]

    # The source side stays within the wide band that it then watches, so the tap stays at one.
    dss = LOAD + REGULATOR + "edit regcontrol.reg reversible=yes revvreg=120 revband=4 vreg=120\n"
    toml = '[profiles]\nload = 0.1\npv = 1\n[[pv]]\nbus = "b"\nkw = 600\n'
    for envelope in asked(tmp_path, dss, toml, question, "opendss"):
        assert envelope.lowest_pu.min() > 0.98 and envelope.highest_pu.max() < 1.02


def bank(name, bus, kvar, on, off):
    return (
        f"new capacitor.{name} bus1={bus} kv=12.47 kvar={kvar}\n"
        f"new capcontrol.{name} capacitor={name} element=capacitor.{name} type=voltage"
        f" ptratio=60 onsetting={on} offsetting={off}\n"
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_probe_closes_the_bank_that_a_rising_load_would_close(tmp_path, order):
    # At the peak both want to close, but the early one lifts the voltage above the other's setting.
    dss = LOAD + "".join(
        [bank("early", "b", 600, 117, 125), bank("late", "a", 1800, 117, 125)][::order]
    )
    engine = plain(dss + "set loadmult=1")
    for load in np.linspace(1, 3.5, 26):
        engine.Text.Command(f"solve loadmult={load}")
    engine.Circuit.SetActiveBus("b")

    def question(evaluator):
        (pair,) = evaluator.probe([cosim.Plan()], [(evaluator.study.days[0], 23)])
        return pair[0].lowest_pu.min()

    ramped_pu = engine.Bus.puVmagAngle()[0]
    probed_pu = asked(tmp_path, dss, "[profiles]\nload = [1, 3.5]\n", question, "batch")
    assert probed_pu == pytest.approx(ramped_pu, abs=2e-5)


def test_designs_that_share_a_reading_of_the_network_each_get_their_own_result(tmp_path):
    new = cosim.Measure
    wire = new("line", "line.l1", {"parallel": 1})
    designs = [
        [new("setting", "regcontrol.reg", {"vreg": 119, "band": 3})],
        [new("setting", "regcontrol.reg", {"r": 0, "x": 6})],
        [new("setting", "capcontrol.own", {"on": 123, "off": 127})],
        [wire, new("setting", "regcontrol.reg", {"vreg": 124})],
        [wire],
        [new("line", "line.l2", {"parallel": 2})],
        *([new("regulator", "line.l2", {"v_pu": v_pu})] for v_pu in (0.98, 1.04)),
        *([new("capacitor", "a", {"kvar": 900, "on_pu": v, "off_pu": 1.03})] for v in (0.9, 0.99)),
        [],
    ]

    def question(evaluator):
        plans = [cosim.Plan(measures=design) for design in designs]
        return [[one.envelope for one in way(plans)] for way in (evaluator.screen, evaluator.solve)]

    dss = LOAD + REGULATOR + bank("own", "b", 300, 110, 126)
    screened, solved = asked(tmp_path, dss, "[profiles]\nload = [0.5, 2.5]\n", question, "batch")
    for fast, exact in zip(screened, solved, strict=True):
        assert fast.loss_kw == pytest.approx(exact.loss_kw, rel=1e-3)
        assert fast.grid_kw == pytest.approx(exact.grid_kw, rel=1e-4)
        assert fast.lowest_pu == pytest.approx(exact.lowest_pu, abs=5e-5)
    assert len({one.loss_kw.sum().round(1) for one in solved}) > len(designs) * 0.75


RETIRED = """
[growth]
every_years = 10
[limits]
import_kw = 1180
[economics]
years = 5
discount_rate = 0
benefits = ["energy"]
[technologies.li-ion]
cost_per_kw = 0
cost_per_kwh = 200
upkeep_per_kw_year = 10
upkeep_fraction = 0
charge_efficiency = 1
discharge_efficiency = 1
soc_min = 0
[[battery]]
bus = "src"
kw = 100
kwh = 200
retired = 3
[dispatch]
strategy = "schedule"
"""


@pytest.mark.parametrize("engine", ENGINES)
def test_a_retired_battery_earns_the_years_prices_and_then_leaves_the_peak(tmp_path, engine):
    load, price = np.ones((34, 24)), np.zeros((34, 24))
    load[22, 18], price[:, 18] = 1.2, np.arange(1, 35) / 100
    toml = year_of(tmp_path, load=load, price=price) + RETIRED
    toml += f"kw.b1 = {[-100] + [0] * 17 + [100] + [0] * 5}"
    summary = run(tmp_path, scenario_for(tmp_path, LOAD, toml), engine=engine).summary
    assert summary["year_check"]["engine"] == engine
    earned = 365 * 100 * price[:, 18].mean()
    assert summary["economics"]["cash_flow"] == pytest.approx([-40_000, *[earned - 1000] * 3, 0, 0])
    holding = {one["year"]: one["feasible"] for one in summary["growth"]["years"]}
    assert holding == {0: True, 2: True, 3: False, 5: False}
    assert {(v["day"], v["time"]) for v in summary["violations"]} == {(date_of(22), "18:00")}
