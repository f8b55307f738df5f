"""Overloads are shown, the limit "rating" holds, and no score or schedule outlives its inputs."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import cosim
from circuits import LOAD, run_on, scenario_for
from cosim.replay.plan_key import plan_key
from cosim_strategies.network_lp import NetworkDispatch
from support import ROOT, command, run, third_party, weighted, write

FAULTS = ROOT / "tests" / "faults" / "planning"
# On a stiff bus, so that neither transformer's load changes the other's voltage and current.
TWO = """
edit vsource.source mvasc3=1e7 mvasc1=1e7
new transformer.old buses=[src x] kvs=[12.47 .48] kvas=[100 100] xhl=2
new load.x bus1=x kv=.48 kw=130 pf=1 vminpu=.7
new transformer.new buses=[src y] kvs=[12.47 .48] kvas=[100 100] xhl=2
new load.y bus1=y kv=.48 kw=60 pf=1 vminpu=.7
"""
RATED = '[limits]\nv_min_pu = 0.8\ntransformer_loading = "rating"\n'
PRICES = "[profiles]\nload = [0.5, 1]\nprice = [0.05, 0.4]\n[economics]\nyears = 15\n"


def fault(name, file="scenario.toml", **options):
    return cosim.run(FAULTS / name / file, workers=0, **options)


def charging(bus, kw, limits=RATED):
    battery = f'[[battery]]\nname = "b"\nbus = "{bus}"\nkw = 200\nkwh = 9000\n'
    return f'{limits}{battery}[dispatch]\nstrategy = "schedule"\nkw.b = {kw}\n'


def test_an_overload_is_shown_though_no_limit_forbids_it(tmp_path):
    file = write(tmp_path, scenario_for(tmp_path, TWO, charging("y", [0, -60], limits="")))
    printed = command("run", file, "--workers", 0, "--out", tmp_path / "out").output
    assert re.search(
        r"transformer.new is loaded to 12\d\.\d% of 100 kVA.*; 60\.\d% without", printed
    )
    summary = cosim.Result(tmp_path / "out").summary
    assert summary["feasible"]
    assert [o["element"] for o in summary["overloads"]] == ["transformer.old", "transformer.new"]
    assert summary["overloads"][1]["time"] >= "12:00"
    assert [o["element"] for o in summary["cases"]["base"]["overloads"]] == ["transformer.old"]
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "2 elements are overloaded" in report and "<td>transformer.new" in report


@pytest.mark.parametrize(
    ("bus", "kw", "broken"),
    [("y", -35, None), ("y", -50, "transformer.new"), ("x", -2, "transformer.old")],
)
def test_rating_holds_element_by_element(tmp_path, bus, kw, broken):
    summary = run_on(tmp_path, TWO, charging(bus, [0, kw])).summary
    assert summary["limits"]["transformer_loading"] == "rating"
    assert [violation["where"] for violation in summary["violations"]] == [broken] * bool(broken)
    assert summary["cases"]["storage"]["weighted"]["steps_outside_limits"] == 12 * bool(broken)
    assert not summary["cases"]["renewables"]["violations"]


def test_an_overload_on_one_day_allows_none_on_another(tmp_path):
    days = '[[days]]\nname = "peak"\n[[days]]\nname = "mild"\nprofiles.load = 0.5\n'
    text = charging("x", [0]) + "days.mild.kw.b = [0, -50]\n[profiles]\nload = 1\n" + days
    (violation,) = run_on(tmp_path, TWO, text).summary["violations"]
    assert (violation["day"], violation["bound"]) == ("mild", 1)


def test_the_year_check_judges_each_day_against_itself(tmp_path):
    times = pd.date_range("2023-06-01", periods=72, freq="h")
    pd.DataFrame({"time": times, "load": np.repeat([0.5, 1, 1.5], 24)}).to_csv(
        tmp_path / "load.csv", index=False
    )
    days = '[profiles]\nload = "load.csv"\n[[days]]\ndate = 2023-06-01\n'
    text = scenario_for(tmp_path, TWO, charging("y", [0, -20]) + days)
    summary = run(tmp_path, text, settings={"time.year_check": True}).summary
    year = summary["year_check"]
    assert summary["feasible"] and year["hours_without_plan"] == 0
    assert year["hours_by_limit"]["transformer_loading"] == 12
    assert [(v["where"], v["day"]) for v in year["violations"]] == [
        ("transformer.new", "2023-06-03")
    ]
    assert len(year["overloads"]) == 2


@pytest.mark.parametrize("engine", ["batch", "opendss"])
def test_another_planner_keeps_to_ratings(tmp_path, engine):
    search = '[candidates]\nbuses = ["y"]\n[dispatch]\nstrategy = "arbitrage"\n[plan]\n'
    search += 'strategy = "grid-search"\nobjective = "npv"\nkw = [30, 65, 75, 120]\nhours = [15]\n'
    text = scenario_for(tmp_path, TWO, PRICES + RATED + search)
    # The night's 30 kW of load leave room for just under 70 kW.
    assert run(tmp_path, text, engine=engine).summary["plan"]["batteries"][0]["kw"] == 65


def test_hosting_capacity_stops_at_a_rating(tmp_path):
    text = scenario_for(tmp_path, TWO, RATED + '[[pv]]\nbus = "y"\nkw = 300\nprofile = [1]\n')
    printed = command("hosting", write(tmp_path, text), "--workers", 0, "--json").stdout
    assert float(re.findall(r'"pv_kw": ([\d.]+)', printed)[1]) == pytest.approx(160, rel=0.01)


@pytest.mark.parametrize("name", ["overload-feasible", "plan-overloads-unseen"])
def test_network_lp_fills_a_transformer_and_no_more(name):
    result = fault(name)
    assert result.summary["feasible"]
    assert 0.99 < weighted(result)["transformer_loading"] <= 1.00001


def test_none_turns_the_limit_off():
    off = {"limits.transformer_loading": "none", "limits.line_loading": "none"}
    summary = fault("overload-feasible", settings=off).summary
    assert summary["feasible"] and summary["limits"]["transformer_loading"] is None
    assert summary["overloads"][0]["loading"] > 1.2


def test_a_limit_out_of_reach_is_not_bought_with_an_overload():
    settings = {"plan.budget": 15000, "plan.iterations": 8, "plan.rounds": 1}
    summary = fault("plan-overloads-unseen", settings=settings).summary
    assert {violation["limit"] for violation in summary["violations"]} == {"v_max_pu"}
    assert summary["plan"]["batteries"] and not summary["overloads"]


@pytest.mark.parametrize("v_min_pu", [0.8, 1.01])
def test_the_dispatcher_keeps_to_ratings_by_default(tmp_path, v_min_pu):
    batteries = "".join(f'[[battery]]\nbus = "{bus}"\nkw = 400\nkwh = 4000\n' for bus in "xy")
    text = (
        f'{PRICES}{batteries}[limits]\nv_min_pu = {v_min_pu}\n[dispatch]\nstrategy = "network-lp"'
    )
    summary = run_on(tmp_path, TWO, text).summary
    assert {v["limit"] for v in summary["violations"]} == ({"v_min_pu"} if v_min_pu > 1 else set())
    assert all(o["loading"] <= o["without_plan"] + 1e-4 for o in summary["overloads"])
    assert summary["cases"]["storage"]["weighted"]["discharged_kwh"] > 100


def test_a_weak_line_is_found_among_many_that_are_more_loaded(tmp_path):
    busy = "".join(
        f"new line.s{n} bus1=a bus2=s{n} linecode=c length=.1 normamps=2\n"
        f"new load.s{n} bus1=s{n} kv=12.47 kw={30 + n / 2} pf=1\n"
        for n in range(42)
    )
    weak = "new line.weak bus1=b bus2=w linecode=c length=.1 normamps=10\n"
    buses = ["w", *(f"s{n}" for n in range(42))]
    text = f'{PRICES}[candidates]\nbuses = {buses}\n[plan]\nstrategy = "network-lp"\n'
    text += "sites = 1\nrounds = 1\nshortlist = 3\nreactive_power = false"
    summary = run_on(tmp_path, LOAD + busy + weak, text).summary
    (battery,) = summary["plan"]["batteries"]
    assert summary["feasible"] and battery["bus"] == "w"
    assert battery["kw"] == pytest.approx(10 * 12.47 * 3**0.5, rel=0.03)


def test_it_plans_when_no_limit_is_near():
    short = {"plan.rounds": 1, "plan.iterations": 3, "plan.shortlist": 3}
    summary = fault("empty-lp", settings=short).summary
    assert summary["feasible"] and summary["economics"]["npv"] > 0


def test_plans_that_differ_inside_a_long_array_score_apart():
    scores = fault("repr-cache-key").candidates.discharged
    assert scores.tolist() == pytest.approx([100 / 3, 500 / 3])


@pytest.mark.parametrize(
    "wrap", [np.array, pd.Series, list, lambda values: {"a": (np.array(values),)}]
)
def test_a_plan_key_sees_every_digit(wrap):
    def key(middle):
        return plan_key(
            cosim.Plan(
                dispatch=cosim.Dispatch("x", {"kw": wrap([0.0] * 999 + [middle] + [0.0] * 999)})
            )
        )

    assert key(1.0) == key(1.0) != key(1 + 1e-12)


@pytest.fixture(scope="module")
def stored():
    return fault("stale-replay")


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"name": "renamed"},
        {"profiles.price": [0.4, 0.4, 0.02, 0.02]},
        {"profiles.sell_price": 0.01},
        {"battery.0.bus": "18"},
        {"battery.0.charge_efficiency": 0.8},
        {"limits.import_kw": 1540},
        {"limits.line_loading": "none"},
        {"economics.benefits": ["loss"]},
        {"dispatch.reactive_power": True},
        {"circuit.commands": ["batchedit line..* normamps=70"]},
    ],
    ids=str,
)
def test_a_schedule_is_replayed_only_for_its_own_inputs(stored, change, monkeypatch):
    solved = []

    def optimise(self, forecast):
        solved.append(forecast.day)
        return cosim.Schedule(np.zeros((1, forecast.steps)))

    monkeypatch.setattr(NetworkDispatch, "_optimise", optimise)
    again = cosim.run(stored.folder / "plan.toml", settings=change, workers=0)
    assert bool(solved) == bool(change.keys() - {"name"})
    assert bool(solved) or again.batteries.equals(stored.batteries)


def test_a_schedule_that_does_not_record_its_inputs_is_solved_again():
    prices = {"profiles.price": [0.4, 0.4, 0.02, 0.02]}
    stale, fresh = (
        fault("stale-replay", file, settings=prices).summary["economics"]["npv"]
        for file in ("plan.toml", "plan-unsolved.toml")
    )
    assert stale == fresh > 0


@pytest.mark.parametrize("strategy", ["least-cost", "network-lp"])
def test_the_lines_that_init_suggests_end_in_a_plan(tmp_path, strategy):
    file, master = tmp_path / "scenario.toml", "13Bus/IEEE13Nodeckt.dss"
    assert command("init", third_party(master), "--out", file).exit_code == 0
    text = re.sub(r"^# (\[plan]|strategy|technology)", r"\1", file.read_text(), flags=re.MULTILINE)
    assert tomllib.loads(text)["limits"]["line_loading"] == "rating"
    settings = {"battery": None, "pv_fleet.penetration": 1.0, "time.step_minutes": 60}
    assert tomllib.loads(text)["time"]["hold_all_year"]
    assert tomllib.loads(text)["plan"]["strategy"] == "least-cost"
    settings |= {"time.hold_all_year": False, "plan.strategy": strategy}
    summary = run(tmp_path, text, settings=settings).summary
    assert summary["search"]["strategy"] == strategy and summary["feasible"]
