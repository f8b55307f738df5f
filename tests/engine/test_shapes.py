"""The model's own shapes, options and dispatchers, against plain OpenDSS."""

import numpy as np
import pytest

import cosim
from circuits import BASES, LOAD, SOURCE, case_steps, scenario_for
from cosim.model.runs import Row
from cosim.search.scoring import Job, check_day
from plain_days import COLUMNS, plain_steps, shape
from quick_cases import FLOWS, cases_of, series
from support import command, study, write

HOURS = np.arange(24)
DAY = 0.65 + 0.3 * np.sin((HOURS - 11) * np.pi / 12)
SUN = np.clip(np.sin((HOURS - 6) * np.pi / 12), 0, 1)
SHAPES = (
    shape("d", DAY)
    + shape("y", DAY[::-1])
    + shape("sun", SUN)
    + shape("swing", 2 * DAY - 1.3)
    + shape("kw", 900 * DAY, "useactual=yes")
    + shape("kwq", 900 * DAY, f"qmult={(200 * (HOURS % 3 - 1)).tolist()} useactual=yes")
    + shape("hot", 25 + 40 * SUN, kind="tshape")
    + shape("mild", 25 + 10 * SUN, kind="tshape")
    + "new xycurve.derate npts=2 xarray=[25 75] yarray=[1 0.8]\n"
)
HOME = "new load.h bus1=b kv=12.47 vminpu=0.7 "
GENERATOR = LOAD + "new generator.g bus1=a kv=12.47 kw=400 pf=0.9 "
PV = LOAD + "new pvsystem.p bus1=b kv=12.47 kva=900 pmpp=800 p-tcurve=derate "
STORAGE = LOAD + "new storage.s bus1=b kv=12.47 kwrated=200 kva=200 kwhrated=900 %stored=60 "
CONTROLLER = "\nnew storagecontroller.c element=line.l1 modedischarge=loadshape "
BANK = LOAD + "new capacitor.c bus1=b kv=12.47 kvar=600 states=[0]\n"
GROWTH = "new growthshape.g npts=3 year=[2020 2022 2025] mult=[1.1 1.05 0.98]\n"
PRICE = shape("p", 100 * DAY, kind="priceshape") + "set pricecurve=p\n"
MODELS = {
    "actual with pf": HOME + "pf=-0.9 daily=kw",
    "actual with kvar": HOME + "kw=10 kvar=5 daily=kw",
    "actual, kw last": HOME + "daily=kw kw=1",
    "actual kvar with gaps and pf": HOME + "pf=0.9 daily=kwq",
    "actual kvar with gaps": HOME + "daily=kwq",
    "actual with growth": HOME + "pf=0.9 daily=kw\nset year=9 loadmult=0.5",
    "actual with fixed kvar": HOME + "daily=kw kvar=100 model=6\nset year=9",
    "growth rate": HOME + "kw=900 daily=d\nset %growth=4 year=9",
    "growth of a fixed load": HOME + "kw=900 daily=d status=fixed\nset year=9",
    "growth shape": GROWTH + HOME + "kw=900 daily=d growth=g\nset year=2028",
    "before the growth shape": GROWTH + HOME + "kw=900 daily=d growth=g\nset year=2020",
    "daily before yearly": HOME + "kw=900 daily=d yearly=y",
    "yearly mode": HOME + "kw=900 daily=d yearly=y\nset mode=yearly",
    "exempt in yearly mode": HOME + "kw=900 yearly=y status=exempt\nset mode=yearly loadmult=0.5",
    "duty mode": HOME + "kw=900 daily=d duty=y\nset mode=duty",
    "25 points": shape("s", [*DAY, 0.1]) + HOME + "kw=900 daily=s",
    "25 yearly points": shape("s", [*DAY, 0.1]) + HOME + "kw=900 yearly=s\nset mode=yearly",
    "7 points": shape("s", DAY[:7]) + HOME + "kw=900 daily=s",
    "two days": shape("s", [*DAY, *SUN]) + HOME + "kw=900 daily=s",
    "one point without kvar": shape("s", [0.5], "qmult=[0]") + HOME + "kw=900 daily=s",
    "generator": GENERATOR + "daily=d\nset genmult=0.5",
    "fixed generator": GENERATOR + "daily=kw status=fixed\nset genmult=0.5",
    "actual generator": GENERATOR + "daily=kw\nset genmult=0.5",
    "actual generator with kvar": GENERATOR + "daily=kwq\nset genmult=0",
    "generator by price": PRICE + GENERATOR + "dispmode=price dispvalue=70",
    "generator by load level": GENERATOR + "dispmode=loadlevel dispvalue=0.7\nset defaultdaily=y",
    "yearly load level": GENERATOR
    + "dispmode=loadlevel dispvalue=0.7\nset defaultyearly=y mode=yearly loadmult=0.8",
    "actual pv": shape("s", SUN, "useactual=yes") + PV + "daily=s",
    "temperature": PV + "daily=sun tdaily=hot tyearly=mild",
    "yearly temperature": PV + "yearly=sun tdaily=hot tyearly=mild\nset mode=yearly",
    "storage": STORAGE + "dispmode=follow yearly=swing\nset mode=yearly",
    "controller": STORAGE
    + CONTROLLER
    + "yearly=swing\nedit storage.s %reserve=55\nset mode=yearly",
    "controller with its own reserve": STORAGE + "daily=d" + CONTROLLER + "daily=d %reserve=50",
    "source": shape("v", 0.98 + DAY / 20) + LOAD + "edit vsource.source daily=v",
    "actual source": shape("v", 7 + DAY / 3, "useactual=yes")
    + LOAD
    + "edit vsource.source yearly=v\nset mode=yearly",
    "current source": LOAD + "new isource.i bus1=b amps=10 yearly=y\nset mode=yearly",
    "capacitor signal": shape("on", 1.0 * (SUN > 0.5))
    + BANK
    + "new capcontrol.c capacitor=c element=line.l2 type=follow controlsignal=on",
    "dispatcher without a list": GENERATOR + "\nnew gendispatcher.d element=line.l1 kwlimit=300",
    "dispatcher without generators": LOAD + "new gendispatcher.d element=line.l1 kwlimit=300",
    "newton": GENERATOR + "daily=d\nset algorithm=newton",
}
ADDED_PV = f'[[pv]]\nbus = "b"\nkw = 300\nprofile = {SUN.round(4).tolist()}\n'


def day_of(folder, dss, toml="", **parts):
    return cases_of(folder, dss, toml, **parts).base().days[0].table


def mode_of(dss):
    return next((mode for mode in ("yearly", "duty") if f"mode={mode}" in dss), "daily")


@pytest.mark.parametrize("name", MODELS)
def test_a_day_is_the_one_that_opendss_solves(tmp_path, name):
    dss = SHAPES + MODELS[name]
    expected = plain_steps(f"{SOURCE}{dss}\n{BASES}", mode=mode_of(dss))
    cases = cases_of(tmp_path, dss, ADDED_PV)
    base, with_pv = cases.base().days, cases.baseline.without
    assert series(base) == pytest.approx(expected, abs=0.05)
    assert not base[0].warnings
    if name != "dispatcher without a list":  # which answers the PV
        added_kw = series(with_pv, Row.GENERATION_KW) - series(base, Row.GENERATION_KW)
        assert added_kw == pytest.approx(300 * SUN, abs=1.5)


def test_a_generator_that_holds_its_voltage_balances(tmp_path):
    dss = SHAPES + GENERATOR + "daily=d model=3 vpu=0.995 maxkvar=900 minkvar=-900"
    expected, day = plain_steps(f"{SOURCE}{dss}\n{BASES}"), day_of(tmp_path, dss)
    # Its kvar is left out, since that depends on where each solver's iteration stops.
    assert pytest.approx(expected[:, ::2], abs=0.05) == day[[Row.GRID_KW, Row.LOSS_KW]].T


@pytest.mark.parametrize("name", [name for name in MODELS if "actual" in name or "growth" in name])
def test_the_batch_solver_follows_actual_shapes_and_growth(tmp_path, name):
    job = Job(cases_of(tmp_path, SHAPES + MODELS[name], ADDED_PV).baseline, None)
    assert not check_day(job, (0, cosim.Plan())).objection


@pytest.mark.parametrize(
    "dss",
    [
        MODELS["dispatcher without a list"],
        MODELS["dispatcher without generators"],
        GENERATOR + "\nset genmult=0",
        GENERATOR + "\nset loadmodel=admittance",
        PV + "daily=sun\nnew invcontrol.i mode=voltvar vvc_curve1=derate",
        STORAGE + "\nnew storagecontroller.c element=line.l1 kwtarget=900 timechargetrigger=-1",
    ],
    ids=["dispatcher", "lone dispatcher", "genmult", "loadmodel", "inverters", "controller"],
)
def test_nothing_in_the_model_reaches_a_battery(tmp_path, dss):
    toml = '[[battery]]\nbus = "b"\nkw = 50\nkwh = 5000\nsoc_initial = 0.5\n'
    toml += '[dispatch]\nstrategy = "schedule"\nkw.b1 = [50, -20]'
    cases = cases_of(tmp_path, SHAPES + dss, toml)
    battery_kw = series(cases.storage(cases.study.plan).days, Row.BATTERY_KW)
    assert battery_kw == pytest.approx(np.repeat([50, -20], 12), abs=0.01)


@pytest.mark.parametrize("minutes", [60, 15])
def test_what_is_set_for_a_time_of_day_starts_with_the_step_at_that_time(tmp_path, minutes):
    timed = "\nnew storagecontroller.c element=line.l1 modedischarge=time timedischargetrigger=17"
    timed += " %ratekw=100 timechargetrigger=-1\n"
    timed += "new capcontrol.c capacitor=c element=line.l2 type=time onsetting=23 offsetting=24\n"
    dss = SHAPES + STORAGE + "%idlingkw=0" + BANK.replace(LOAD, "\n") + timed
    day = day_of(tmp_path, dss + "edit load.town daily=d", step_minutes=minutes)
    each = 60 // minutes
    assert day[Row.LOAD_KW] == pytest.approx(1000 * DAY.repeat(each), abs=0.1)
    assert np.flatnonzero(day[Row.GENERATION_KW] > 100)[0] == 17 * each
    assert np.flatnonzero(day[Row.GRID_KVAR] < 0)[0] == 23 * each


def test_shapes_that_controls_read_are_held_over_their_own_hour(tmp_path):
    for name in (
        "temperature",
        "generator by price",
        "capacitor signal",
        "generator by load level",
    ):
        hourly, fine = (
            day_of(tmp_path, SHAPES + MODELS[name], step_minutes=minutes)[FLOWS]
            for minutes in (60, 15)
        )
        assert fine == pytest.approx(hourly.repeat(4, axis=1), abs=0.05), name


@pytest.mark.parametrize(
    ("points", "slot", "date", "first_point"),
    [
        (8760, "yearly", "2016-03-01", 59 * 24),
        (8761, "yearly", "2016-12-31", 364 * 24),
        (8784, "yearly", "2017-03-01", 60 * 24),
        (168, "daily", "2017-01-09", 24),
        (25, "daily", "2017-01-09", 0),
        (25, "yearly", "2017-01-09", 8 * 24 % 25),
    ],
)
def test_a_date_finds_its_day_in_a_shape(tmp_path, points, slot, date, first_point):
    dss = shape("s", np.arange(points) / 1e4) + HOME + f"kw=1000 {slot}=s"
    day = day_of(tmp_path, dss, f"[[days]]\ndate = {date}")
    assert day[Row.LOAD_KW] == pytest.approx((first_point + HOURS) % points / 10, abs=0.01)


def test_uneven_points_are_joined_or_held_as_the_shape_says(tmp_path):
    for how, at_nine in (("avg", 950), ("edge", 600)):
        uneven = (
            f"new loadshape.s npts=4 interval=0 hour=[0 6 12 24] mult=[0 .6 1.2 0] interp={how}\n"
        )
        day = day_of(tmp_path, uneven + HOME + "kw=1000 daily=s")
        assert day[Row.LOAD_KW, 9] == pytest.approx(at_nine, abs=0.1)


@pytest.mark.parametrize(
    ("dss", "words"),
    [
        (MODELS["daily before yearly"], "follow the daily one: load.h"),
        (HOME + "duty=d", "only a duty shape, which they don't follow: load.h"),
        (HOME + "yearly=d\nset mode=daily", "would hold them flat"),
        (MODELS["25 points"], "the rest is not played: s"),
        (MODELS["two days"], "only the first day of the model's longer shapes (s)"),
    ],
    ids=["both", "duty", "other mode", "cut", "first day"],
)
def test_a_shape_that_is_not_played_as_written_is_named(tmp_path, dss, words):
    assert words in " ".join(study(tmp_path, scenario_for(tmp_path, SHAPES + dss)).warnings)


def test_an_exported_day_runs_as_a_model(tmp_path):
    dss = SHAPES + MODELS["temperature"] + "\nedit load.town daily=d"
    first = cosim.run(
        write(tmp_path, scenario_for(tmp_path, dss, ADDED_PV)), tmp_path / "run", workers=0
    )
    assert command("export", first.folder).exit_code == 0
    text = '[circuit]\nmodel = "run/export/day1-day.dss"\n[time]\nstep_minutes = 30'
    again = case_steps(cosim.run(write(tmp_path, text), workers=0))[COLUMNS].to_numpy()
    assert again[::2] == pytest.approx(case_steps(first)[COLUMNS].to_numpy(), abs=0.05)


def test_a_year_long_shape_serves_a_range_in_any_year(tmp_path):
    by_day = shape("year", np.arange(1, 366) / 1000, interval=24)
    days = '[select_days]\nmethod = "range"\nstart = 2019-12-31\nend = 2020-01-02\n'
    text = scenario_for(tmp_path, by_day + HOME + "kw=365 yearly=year\n") + days
    found = study(tmp_path, text).days
    assert [day.name for day in found] == ["2019-12-31", "2020-01-01", "2020-01-02"]
    (name,) = (name for name in found[0].profiles if "year" in name and "kvar" not in name)
    assert [1000 * day.profiles[name].mean() for day in found] == pytest.approx([365, 1, 2])
