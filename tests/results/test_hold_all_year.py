"""Plans that hold on every day, and the screened year against OpenDSS's."""

import datetime as dt
import math
from dataclasses import replace
from textwrap import dedent

import numpy as np
import pytest

import cosim
from circuits import LOAD, REGULATOR, run_on, scenario_for
from cosim.errors import InputError
from cosim.model.runs import Row
from cosim.replay import day_order
from cosim.replay.cases import Cases
from cosim.replay.solvers import Batch
from cosim.scenario.load import load_scenario
from cosim.simulation import batch
from cosim.simulation.apply_plan import at_horizon
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.workflows import check
from cosim.year.replay import Year
from support import command, study, write

DAYS, START = 40, dt.datetime(2021, 3, 1)
PEAKS = {20: 1.5, 30: 1.3}
"""By day, the load from 12:00 to 18:00, as a share of 1,000 kW. It is else 0.8 to 1."""
HOLD = "hold_all_year = true\n"
CHOSEN = "[[days]]\ndate = 2021-03-01\n[[days]]\ndate = 2021-03-02\n[[days]]\ndate = 2021-03-03\n"
LIMITS = "[limits]\nv_min_pu = 0.8\nv_max_pu = 1.2\nimport_kw = 1150\n"
SEARCH = """
[economics]
[plan]
strategy = "grid-search"
objective = "npv"
buses = ["b"]
kw = [100, 250, 450, 700]
hours = [10]
"""
BATTERY = '[[battery]]\nbus = "b"\nkw = 450\nkwh = 4500\n'


def profiles(folder, level=lambda day: 1.0):
    loads = [(0.8, 0.8, PEAKS.get(day, level(day)), 0.9) for day in range(DAYS)]
    rows = [f"{START + dt.timedelta(hours=6 * n)},{x}" for n, x in enumerate(np.ravel(loads))]
    write(folder, "\n".join(["time,load", *rows]), "load.csv")
    return '[profiles]\nload = "load.csv"\nprice = 0.1\n'


def report(result):
    return (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held")
    return run_on(folder, LOAD, HOLD + profiles(folder) + CHOSEN + LIMITS + SEARCH)


def test_the_worst_day_joins_and_the_plan_grows_to_meet_it(held):
    year = held.summary["year_check"]
    assert (year["engine"], year["days_added"]) == ("batch", ["2021-03-21"])
    # That day draws 1,500 kW and its losses against 1,150, so 250 kW is too little.
    assert [battery["kw"] for battery in held.summary["plan"]["batteries"]] == [450]
    assert held.summary["feasible"] and year["holds"]
    assert (year["hours_without_plan"], year["hours_outside_limits"]) == (12, 0)
    assert [day["weight"] for day in held.summary["days"]] == pytest.approx([0.325] * 3 + [0.025])
    assert "add_days" not in (held.folder / "scenario.toml").read_text(encoding="utf-8")


def test_the_plan_holds_in_opendss_and_the_headline_is_the_years(held, tmp_path):
    settings = {"days": None, "select_days.method": "year", "time.hold_all_year": False}
    settings["time.keep_voltages"] = "range"
    exact = cosim.run(held.folder / "plan.toml", settings=settings, workers=0, engine="opendss")
    assert exact.summary["feasible"] and len(exact.summary["days"]) == DAYS
    assert "not_checked" not in exact.summary
    for name in ("loss_kwh", "import_kwh", "load_kwh", "discharged_kwh"):
        screened = held.summary["year_check"]["cases"]["storage"]["weighted"][name]
        expected = exact.summary["cases"]["storage"]["weighted"][name]
        assert screened == pytest.approx(expected, rel=1e-3), name
    npv = held.summary["year_check"]["figures"]["npv"]
    assert held.summary["economics"]["npv"] == npv["year"] != npv["chosen_days"]
    assert npv["year"] == pytest.approx(exact.summary["economics"]["npv"], rel=1e-4)

    ranges = exact.table("voltage_ranges").groupby("case").v_min_pu.min()
    assert ranges["storage"] == pytest.approx(exact.steps.query("case == 'storage'").v_min_pu.min())
    assert not (exact.folder / "voltages.parquet").exists()
    with pytest.raises(InputError, match="voltage_ranges"):
        _ = exact.voltages


def test_the_margins_show_the_hours_and_the_report_its_sources(held):
    margins = held.table("year_margins")
    broken = margins[margins.import_kw < 0]
    assert set(broken.case) == {"renewables"} and set(broken.hour) == set(range(12, 18))
    assert set(broken.day) == {"2021-03-21", "2021-03-31"}
    for words in ("holds all year", "from all 40 days", "the peak import, without the plan"):
        assert words in report(held)


def test_it_says_why_no_plan_holds(tmp_path):
    toml = HOLD + profiles(tmp_path) + CHOSEN + LIMITS + SEARCH.replace(", 450, 700", "")
    file = write(tmp_path, scenario_for(tmp_path, LOAD, toml))
    done = command("run", file, "--out", tmp_path / "run", "--workers", 0)
    assert done.exit_code == 3
    said = " ".join(done.stdout.split())
    assert "found no plan that keeps the limits on the days studied, with 2021-03-21" in said


def test_a_fixed_plan_fails_in_the_last_year_of_growth_alone(tmp_path):
    growth = "[growth]\nload_per_year = 0.05\nevery_years = 9\n[economics]\nyears = 2\n"
    result = run_on(tmp_path, LOAD, HOLD + profiles(tmp_path) + CHOSEN + LIMITS + BATTERY + growth)
    summary = result.summary
    assert not summary["cases"]["storage"]["violations"] and not summary["feasible"]
    assert [(v["year"], v["day"]) for v in summary["violations"]] == [(2, "2021-03-21")]
    assert summary["year_check"]["reason"].startswith("The scenario has no [plan] table, so")


def test_a_run_on_some_days_says_that_the_others_were_not_checked(tmp_path):
    result = run_on(tmp_path, LOAD, profiles(tmp_path) + CHOSEN)
    assert result.summary["not_checked"].startswith("The other 37 days")
    assert "The other 37 days" in report(result)


def test_an_added_date_leaves_its_group(tmp_path):
    toml = "add_days = [2021-03-21]\n" + profiles(tmp_path) + '[select_days]\nmethod = "season"\n'
    group, added = study(tmp_path, scenario_for(tmp_path, LOAD, toml)).days
    assert (group.weight, added.weight) == pytest.approx((39 / 40, 1 / 40))
    assert len(group.stands_for) == 39 and added.date not in group.stands_for
    with pytest.raises(InputError, match="do not cover 2022-03-21"):
        study(tmp_path, scenario_for(tmp_path, LOAD, toml.replace("2021", "2022")))


def year_of(folder, dss, toml, **level):
    text = profiles(folder, **level) + '[select_days]\nmethod = "year"\n' + toml
    return study(folder, scenario_for(folder, dss, text))


def replayed(found, engine):
    year = Year(found, None, Pool(0), Progress(), engine).replay(found.plan)
    return year.storage, year.about


DEMAND = "[tariff]\nenergy_per_kwh = 0.1\ndemand_per_kw = 20\n"
WIDE_BAND = "edit regcontrol.reg band=3 r=8 x=12\n"
INVERTER = """
[[pv]]
bus = "b"
kw = 900
profile = [0, 0.5, 1, 0]
inverter = { control = "volt-var" }
cap_kw = 700
"""


@pytest.mark.parametrize(
    "toml",
    [INVERTER, DEMAND + BATTERY + '[dispatch]\nstrategy = "arbitrage"\n'],
    ids=["pv", "bill"],
)
def test_the_screen_carries_taps_and_peaks_as_opendss_does(tmp_path, toml):
    found = year_of(
        tmp_path, LOAD + REGULATOR + WIDE_BAND, toml, level=lambda d: 1 + math.sin(d) / 9
    )
    (screened, about), (exact, _) = replayed(found, "auto"), replayed(found, "opendss")
    assert about["engine"] == "batch" and about["days_confirmed"] < DAYS / 2
    taps = [np.array([run.taps for run in case.days]) for case in (screened, exact)]
    assert taps[0] == pytest.approx(taps[1]) and len(np.unique(taps[1][:, 0].round(6))) > 1
    assert screened.figures == pytest.approx(exact.figures, rel=1e-3, abs=0.01)


@pytest.mark.parametrize("dispatcher", ["network-lp", "self-consumption"])
def test_months_side_by_side_give_the_year_in_order(tmp_path, monkeypatch, dispatcher):
    """The second ends its days empty, so April can't begin as it was guessed to."""
    toml = DEMAND + INVERTER + BATTERY + f'soc_initial = 0.6\n[dispatch]\nstrategy = "{dispatcher}"'
    toml += '\n[[measure]]\nkind = "capacitor"\nwhere = "b"\nkvar = 300\n'
    found = year_of(tmp_path, LOAD, toml, level=lambda day: 1 + math.sin(day) / 9)
    found = replace(found, days=found.days[27:35], carry_soc=True)
    in_order = Cases(found, Pool(0), Progress()).storage(found.plan)
    monkeypatch.setattr(day_order, "LONG_FROM_DAYS", len(found.days))
    by_month, _ = replayed(found, "opendss")
    for one, other in zip(by_month.days, in_order.days, strict=True):
        # The price is flat, so the LP may swap two hours of equal load.
        assert np.sort(one.grid_kw) == pytest.approx(np.sort(other.grid_kw), abs=0.05)
    assert by_month.figures["discharged_kwh"] > 0


def test_a_day_that_the_screen_passes_narrowly_is_confirmed(tmp_path, monkeypatch):
    found = year_of(tmp_path, LOAD, LIMITS.replace("1150", "9999"))
    peak_kw = replayed(found, "opendss")[0].days[30].grid_kw.max()
    solve = Batch.solve

    def too_low(solver, asked):
        runs = solve(solver, asked)
        for run in runs:
            run.table[Row.GRID_KW] -= 2
        return runs

    monkeypatch.setattr(Batch, "solve", too_low)
    tight = found.limits.model_copy(update={"import_kw": peak_kw - 1})
    solution, about = replayed(replace(found, limits=tight), "auto")
    # The second day is neither the worst nor in the sample.
    assert [violation.day for violation in solution.violations] == ["2021-03-21", "2021-03-31"]
    assert about["disagreement"]["by_limit"]["import_kw"] == pytest.approx(2, abs=0.1)


NETWORK_LP = BATTERY + 'soc_initial = 0.8\n[dispatch]\nstrategy = "network-lp"\n'


@pytest.mark.parametrize("error", ["", "[actual]\nload = { factor = 1.05 }\n"])
def test_network_lp_tries_its_schedules_on_the_screen(tmp_path, monkeypatch, error):
    toml = LIMITS + INVERTER + NETWORK_LP + error
    found = year_of(tmp_path, LOAD + REGULATOR, toml, level=lambda day: 1 + math.sin(day) / 9)
    exact, _ = replayed(found, "opendss")
    monkeypatch.setattr("cosim.simulation.baseline.solve_with_states", None)
    screened, about = replayed(found, "auto")
    assert about["engine"] == "batch" and about["days_confirmed"] < DAYS / 2
    assert exact.figures["discharged_kwh"] > 0
    for figure in ("import_kwh", "peak_import_kw", "discharged_kwh"):
        assert screened.figures[figure] == pytest.approx(exact.figures[figure], rel=2e-3)


def test_a_schedule_that_holds_only_on_the_screen_is_made_again_in_opendss(tmp_path, monkeypatch):
    def too_low(table, *more, add_balance=batch._add_balance):
        table[Row.GRID_KW] -= 2
        add_balance(table, *more)

    monkeypatch.setattr(batch, "_add_balance", too_low)
    toml = LIMITS.replace("1150", "1300") + NETWORK_LP
    solution, about = replayed(year_of(tmp_path, LOAD, toml), "auto")
    assert about["engine"] == "opendss" and "fitted to it" in about["engine_reason"]
    assert 1298 < solution.figures["peak_import_kw"] <= 1300


def test_check_counts_the_daily_lps_of_each_milestone(tmp_path):
    def seconds(more):
        text = scenario_for(tmp_path, LOAD, HOLD + profiles(tmp_path) + CHOSEN + BATTERY + more)
        estimate = check._estimate(load_scenario(write(tmp_path, text)), day_seconds=0.0, cores=1)
        number, unit = estimate.split()[1:]
        return int(number) * {"s": 1, "min": 60}[unit]

    lp = '[dispatch]\nstrategy = "network-lp"\n'
    assert seconds("") < seconds(lp) < seconds(lp + "[growth]\nload_per_year = 0.01\n") / 4


def test_check_says_that_the_batch_solver_cannot_be_used(tmp_path):
    dss = LOAD + REGULATOR + "edit regcontrol.reg reversible=yes\n"
    file = write(tmp_path, scenario_for(tmp_path, dss, HOLD + profiles(tmp_path) + CHOSEN))
    printed = " ".join(command("check", file, "--workers", 0).output.split())
    assert "doesn't model the reversible regulator reg" in printed


def test_a_circuit_with_its_own_storage_is_left_to_opendss(tmp_path):
    own = "new storage.s bus1=b kv=12.47 kwrated=10 kwhrated=9000 state=discharging\n"
    _, about = replayed(year_of(tmp_path, LOAD + own, ""), "auto")
    assert about["engine"] == "opendss" and "remembers over midnight" in about["engine_reason"]


def test_a_plan_is_screened_though_the_one_before_it_could_not_be(tmp_path):
    found = year_of(tmp_path, LOAD, BATTERY + '[dispatch]\nstrategy = "self-consumption"\n')
    year = Year(replace(found, days=found.days[:2]), None, Pool(0), Progress(), "batch")
    engines = [year.replay(plan).about["engine"] for plan in (found.plan, cosim.Plan(), found.plan)]
    assert engines == ["opendss", "batch", "opendss"]


def test_network_lp_holds_with_the_midnight_charge_that_it_chose(tmp_path):
    """The peak begins at midnight, so a battery that ends the day empty would be no use."""
    toml = HOLD + profiles(tmp_path) + CHOSEN + LIMITS + '[candidates]\nbuses = ["b"]\n'
    rows = (tmp_path / "load.csv").read_text(encoding="utf-8")
    write(tmp_path, rows.replace("03-21 00:00:00,0.8", "03-21 00:00:00,1.4"), "load.csv")
    plan = '[plan]\nstrategy = "network-lp"\nobjective = "cost"\nrounds = 1\n'
    summary = run_on(tmp_path, LOAD, toml.replace("1150", "1300") + plan).summary
    (battery,) = summary["plan"]["batteries"]
    assert summary["feasible"] and summary["year_check"]["engine"] == "batch"
    assert summary["year_check"]["hours_outside_limits"] == 0
    assert (battery["soc_initial"] - battery["soc_min"]) * battery["kwh"] > 6 * 100


def test_measures_and_growth_are_screened_as_opendss_solves_them(tmp_path):
    toml = """
    [growth]
    load_per_year = 0.2
    [economics]
    years = 1
    [limits]
    line_loading = "rating"
    rating_against = "base"
    [[measure]]
    kind = "regulator"
    where = "line.l1"
    """
    found = at_horizon(
        year_of(tmp_path, LOAD + "edit line.l2 normamps=48\n", dedent(toml) + INVERTER)
    )
    (screened, about), (exact, _) = replayed(found, "auto"), replayed(found, "opendss")
    assert about["engine"] == "batch"
    broken = [{(v.year, v.day, v.limit, v.steps) for v in c.violations} for c in (screened, exact)]
    assert broken[0] == broken[1] != set()
    assert screened.economics.npv == pytest.approx(exact.economics.npv, rel=1e-4)


def test_a_fading_battery_is_worth_the_same_in_a_year_as_on_the_same_days(tmp_path):
    fading = "[economics]\n[technologies.li-ion]\nend_of_life_capacity = 0.5\n"
    found = year_of(tmp_path, LOAD, fading + BATTERY.replace("4500", "900"))
    found = replace(found, days=found.days[18:22])
    in_year, _ = replayed(found, "opendss")
    on_days = Cases(found, Pool(0), Progress()).appraised(found.plan)
    earned = in_year.economics.benefits_by_year
    assert earned == on_days.economics.benefits_by_year and len(set(earned)) > 2


def test_a_cap_is_priced_on_what_it_loses_in_the_year_and_not_on_a_dull_day(tmp_path):
    # On every second day 150 kW of PV overload a 100 kVA transformer by 20 kW, for six hours.
    outputs = np.ravel([(0, 0, 0.5 + 0.5 * (day % 2), 0) for day in range(20)])
    rows = [f"{START + dt.timedelta(hours=6 * n)},{x}" for n, x in enumerate(outputs)]
    write(tmp_path, "\n".join(["time,pv", *rows]), "pv.csv")
    model = """
    new circuit.c bus1=mv basekv=10 r1=0 x1=1e-6 r0=0 x0=1e-6
    new transformer.t buses=[mv lv] kvs=[10 0.4] kvas=[100 100] xhl=0.001 %loadloss=0.0001
    new load.town bus1=lv kv=0.4 kw=30 pf=1
    set voltagebases=[10 0.4]
    calcvoltagebases
    """
    scenario = f"""
    circuit.model = "{write(tmp_path, model, "m.dss").name}"
    time = {{ step_minutes = 60, hold_all_year = true }}
    profiles = {{ load = 1, price = 0.1, pv = "pv.csv" }}
    days = [{{ date = 2021-03-01 }}]
    pv = [{{ bus = "lv", kw = 150 }}]
    economics = {{ years = 10, discount_rate = 0, metering = "feeder" }}
    costs = {{ transformer_years = 10, transformers = [{{ kva = 250, cost = 10000 }}] }}
    plan = {{ strategy = "least-cost", measures = ["curtailment", "transformer"], effort = 0.3 }}
    """
    result = cosim.run(write(tmp_path, scenario, "s.toml"), out=tmp_path / "run", workers=0)
    # A cap loses 120 kWh x 0.1 $ x 365 x 10 = 43,800 $ x the bright days' share: 1/2, not 1/20.
    assert [measure["kind"] for measure in result.summary["plan"]["measures"]] == ["transformer"]
    assert result.summary["economics"]["npv"] == pytest.approx(-10000, rel=1e-3)
