"""Replacement, the life left at the horizon, fade, and what a battery may cost."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import cosim
from circuits import LOAD, run_on, scenario_for
from cosim.economics.ageing import health_by_year
from cosim.economics.appraisal import appraise
from cosim.model.plan import with_health
from cosim.optimisation.battery import BatteryBlock
from cosim.replay.cases import Cases
from cosim.search.checkpoint import Journal
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from support import ROOT, command, run, study, weighted

FAULTS = ROOT / "tests" / "faults" / "money"
TRADE = """
[profiles]
price = [0.1, 0.3]
[technologies.toy]
charge_efficiency = 1
discharge_efficiency = 1
soc_min = 0
cost_per_kw = 100
cost_per_kwh = 50
upkeep_per_kw_year = 2
upkeep_fraction = 0.01
cycle_life = [[1, 1460]]
[economics]
years = 10
discount_rate = 0.05
benefits = ["energy"]
[[battery]]
bus = "a"
kw = 10
kwh = 100
technology = "toy"
[dispatch]
strategy = "arbitrage"
"""
FADING = {"technologies.toy.end_of_life_capacity": 0.8}


def trade(folder, settings=()):
    return run(folder, scenario_for(folder, LOAD, TRADE), settings=dict(settings))


def test_a_replacement_just_before_the_horizon_is_no_cliff():
    file = FAULTS / "replacement-cliff" / "scenario.toml"
    deep, shallow = (
        cosim.run(file, settings={"battery.0.soc_min": soc}, workers=0).summary["economics"]
        for soc in (0.2, 0.203)
    )
    assert deep["batteries"][0]["replacement_years"] == [15]
    assert shallow["batteries"][0]["replacement_years"] == []
    assert [deep["npv"], shallow["npv"]] == pytest.approx([350_000] * 2, rel=0.01)


def test_cells_and_converter_are_replaced_apart(tmp_path):
    money = trade(tmp_path, {"technologies.toy.converter_years": 6.25}).summary["economics"]
    expected = np.array([-6000.0] + [365 * 20 - 20 - 60] * 10)
    expected[[4, 8]] -= 5000
    expected[[6, 7]] -= 750, 250
    expected[10] += 5000 * 2 / 4 + 1000 * 2.5 / 6.25
    assert money["cash_flow"] == pytest.approx(expected)
    assert money["npv"] == pytest.approx(expected @ 1.05 ** -np.arange(11))
    assert money["residual_present_value"] == pytest.approx(2900 / 1.05**10)
    assert money["batteries"][0]["converter_replacement_years"] == [7]


def test_the_wear_cost_that_is_suggested_stops_a_trade_that_loses_money(tmp_path):
    thin = {"profiles.price": [0.1, 0.101], "economics.discount_rate": 0, "economics.years": 60}
    summary = trade(tmp_path, thin).summary
    # Cells cost 50 a kWh and last 1,460 cycles.
    assert "wear_cost_per_kwh = 0.034," in " ".join(summary["warnings"])
    counted = trade(tmp_path, thin | {"dispatch.wear_cost_per_kwh": 0.034}).summary
    assert "wear" not in " ".join(counted["warnings"])
    gain = counted["economics"]["npv"] - summary["economics"]["npv"]
    assert gain == pytest.approx(100 * 50 * (60 / 4 - 60 / 15) - 100 * 0.001 * 365 * 60)


def test_an_earlier_scenarios_own_lfp_is_told_of_the_built_in_one(tmp_path):
    said = " ".join(trade(tmp_path, {"technologies.lfp.cost_per_kwh": 200}).summary["warnings"])
    assert "soc_min, cost_per_kw, upkeep_per_kw_year" in said


def test_the_papers_rule_buys_whole_batteries_and_credits_nothing(tmp_path):
    money = trade(tmp_path, {"economics.replacement": "whole"}).summary["economics"]
    expected = np.array([-6000.0] + [365 * 20 - 20 - 60] * 10)
    expected[[4, 8]] -= 6000
    assert money["cash_flow"] == pytest.approx(expected)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trade")
    loaded = study(folder, scenario_for(folder, LOAD, TRADE), **FADING)
    with Pool(0) as pool:
        cases = Cases(loaded, pool, Progress())
        new = replace(loaded.plan, batteries=[with_health(loaded.plan.batteries[0], 1)])
        return cases.storage(loaded.plan), cases.storage(new)


def npv(solved, cycles, calendar_years, converter_years, days_per_year, years):
    worn, new = solved
    lives = {"calendar_years": calendar_years, "converter_years": converter_years}
    kind = worn.study.technologies["toy"].model_copy(update=lives | {"cycle_life": ((1, cycles),)})
    money = worn.study.economics.model_copy(update={"years": years, "days_per_year": days_per_year})
    changed = replace(worn.study, technologies={"toy": kind}, economics=money)
    ages = [(new.plan, new.days)]
    return appraise(changed, worn.limits, worn.plan, worn.without, worn.days, ages).npv


# Jumps hide where a whole number of lives ends on a whole year, so lives are drawn from there.
LIVES = st.builds(lambda year, count: year / count, st.integers(1, 20), st.integers(1, 4))


@given(LIVES, LIVES, LIVES, st.integers(1, 20), st.integers(0, 3))
@example(15, 20, 20, 15, 0)
@example(20, 7, 20, 15, 1)
@example(20, 20, 5, 15, 2)
def test_npv_is_continuous(solved, cycle_years, calendar_years, converter_years, years, moved):
    inputs = np.array([365 * cycle_years, calendar_years, converter_years, 365])
    nudge = 1e-6 * (np.arange(4) == moved)
    below, above = (npv(solved, *inputs * (1 + side * nudge), years) for side in (-1, 1))
    # The smallest jump, the converter bought a year late, would be over 15.
    assert above == pytest.approx(below, abs=1)


@pytest.mark.parametrize("rule", ["parts", "whole"])
def test_lifetime_costs_are_those_of_the_appraisal(solved, rule):
    worn = solved[0]
    money = cosim.Economics(years=19, inflation_rate=0.02, benefits=(), replacement=rule)
    found = replace(worn, study=replace(worn.study, economics=money)).economics
    per_kva, per_kwh = cosim.lifetime_costs(worn.study.technologies["toy"], money, 4)
    assert -found.npv == pytest.approx(10 * per_kva + 100 * per_kwh)


def test_a_battery_fades_with_age_and_faster_with_cycles():
    kind = cosim.Technology(end_of_life_capacity=0.8, calendar_years=10)
    new = cosim.Battery("b", "1", 10, 100)
    ages = 0, 5, 10, 12.5
    healths = [cosim.faded_battery(new, kind, age).health for age in ages]
    assert healths == pytest.approx([1, 0.9, 0.8, 0.95])
    cycled = cosim.faded_battery(new, kind, 3, life_years=4)
    assert (cycled.kwh, cycled.soc_min, cycled.soc_max) == pytest.approx((100, 0.17, 0.85))
    assert cosim.faded_battery(cycled, kind, 0) == new
    # In the third year, the last half year of the old cells and the first of the new.
    assert health_by_year(kind, 2.5, 3) == pytest.approx([0.96, 0.88, (0.82 + 0.98) / 2])


@given(st.floats(0, 1), st.floats(0.1, 1))
def test_a_written_battery_is_read_back_exactly(soc, health):
    worn = with_health(cosim.Battery("b", "1", 1, 1, soc_min=soc, soc_initial=soc), health)
    assert with_health(with_health(worn, 1), health) == worn


@pytest.mark.parametrize(("health", "kwh"), [(None, 80), (1, 100), (0.9, 90)])
def test_each_year_earns_by_its_own_capacity(tmp_path, health, kwh):
    result = trade(tmp_path, FADING | ({"battery.0.health": health} if health else {}))
    money = result.summary["economics"]
    assert weighted(result)["discharged_kwh"] == pytest.approx(kwh)
    assert money["capital_cost"] == 6000
    capacity_kwh = np.resize([97.5, 92.5, 87.5, 82.5], 10)
    assert money["benefits_by_year"][1:] == pytest.approx(365 * 0.2 * capacity_kwh)
    assert money["cash_flow"][1] == pytest.approx(365 * 0.2 * 97.5 - 80)


def test_capacity_that_cannot_be_used_earns_nothing(tmp_path):
    money = trade(tmp_path, FADING | {"battery.0.kw": 5}).summary["economics"]
    assert money["benefits_by_year"][1:] == pytest.approx([365 * 0.2 * 60] * 10)


OVERLOAD = """
[profiles]
load = [0.5, 0.5, 0.5, 1]
price = 0.1
pv = [0, 1, 1, 0]
wholesale = 1
[[days]]
name = "day"
[candidates]
buses = ["a"]
[limits]
import_kw = 900
[economics]
"""
PLANNERS = {
    "network-lp": {"objective": "cost", "reactive_power": False, "rounds": 1},
    "season-rule": {"technologies": ["li-ion"], "sizes": 2, "most_factor": 1.05}
    | {"threshold_factors": [], "spreads_per_kwh": [], "pv_factors": []},
    "loss-pso": {"population": 4, "iterations": 1, "errors": [], "efficiencies": []},
}


@pytest.mark.parametrize("name", PLANNERS)
def test_a_planner_sizes_for_the_end_of_life_and_its_plan_repeats(tmp_path, name):
    def planned(left):
        settings = {"technologies.li-ion.end_of_life_capacity": left}
        settings["plan"] = {"strategy": name, **PLANNERS[name]}
        return run(tmp_path, scenario_for(tmp_path, LOAD, OVERLOAD), settings=settings)

    steady, fading = planned(1), planned(0.8)
    small, large = (result.summary["plan"]["batteries"][0] for result in (steady, fading))
    # season-rule rounds its sizes up to three digits.
    assert (large["kwh"], large["health"]) == pytest.approx((small["kwh"] / 0.8, 0.8), rel=0.01)
    assert fading.summary["feasible"] == steady.summary["feasible"]
    assert weighted(fading)["clipped_kwh"] < 0.01
    again = cosim.run(fading.folder / "plan.toml", workers=0).summary
    assert again["cases"]["storage"] == fading.summary["cases"]["storage"]
    assert again["economics"] == fading.summary["economics"]


def test_a_battery_shorter_than_its_technology_is_skipped_or_named(tmp_path):
    plan = '[plan]\nstrategy = "grid-search"\nkw = [100, 400]\nkwh = {}'
    some = run_on(tmp_path, LOAD, OVERLOAD + plan.format([200]))
    assert some.candidates.design.tolist() == ["nothing", "100 kW / 200 kWh at a"]
    warnings = trade(tmp_path, {"battery.0.kw": 400}).summary["warnings"]
    assert any("0.25 kWh for each kVA" in text and "min_hours" in text for text in warnings)


def test_lfp_costs_what_its_source_says_and_pays_for_fade_once(tmp_path):
    settings = {"battery.0.technology": "lfp", "battery.0.kw": 25, "economics.years": 15}
    result = trade(tmp_path, settings)
    figures, capital = weighted(result), 25 * 311 + 100 * 310
    assert figures["discharged_kwh"] / figures["charged_kwh"] == pytest.approx(0.85)
    yearly = 365 * (30 * 0.85**0.5 - 10 / 0.85**0.5) - 0.025 * capital
    assert result.summary["economics"]["cash_flow"] == pytest.approx([-capital] + [yearly] * 15)


def test_init_tries_an_lfp_battery(tmp_path):
    assert command("init", "ieee33", "--out", tmp_path / "first.toml").exit_code == 0
    assert '\ntechnology = "lfp"' in (tmp_path / "first.toml").read_text(encoding="utf-8")


def test_break_even_and_sensitivity_agree_with_running_again(tmp_path):
    def priced(factor):
        return {
            "technologies.toy.cost_per_kw": 100 * factor,
            "technologies.toy.cost_per_kwh": 50 * factor,
        }

    def npv_with(settings):
        return trade(tmp_path, FADING | settings).summary["economics"]["npv"]

    result = trade(tmp_path, FADING)
    money = result.summary["economics"]
    factor = money["break_even"]["battery_cost_factor"]
    assert npv_with(priced(factor)) == pytest.approx(0, abs=1e-6)
    assert money["break_even"]["price_per_kwh"] == pytest.approx(60 * factor)
    rows = {(row["varied"], row["value"]): row["npv"] for row in money["sensitivity"]}
    assert rows["battery_cost", 1.2] == pytest.approx(npv_with(priced(1.2)))
    assert rows["prices", 0.8] == pytest.approx(npv_with({"profiles.price": [0.08, 0.24]}))
    assert rows["discount_rate", 0.07] == pytest.approx(npv_with({"economics.discount_rate": 0.07}))
    page = (result.folder / "report.html").read_text(encoding="utf-8")
    assert f"battery price of {60 * factor:,.0f} $ per kWh" in page and "faded to 80%" in page


def test_no_price_breaks_even_when_upkeep_alone_outweighs_the_benefits(tmp_path):
    result = trade(tmp_path, {"profiles.price": 0.1})
    assert result.summary["economics"]["break_even"]["price_per_kwh"] is None
    assert "even with free batteries" in (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("valuation", "later_keys"), [
    (None, ["replacement", "voltage_savings"]), (2, ["voltage_savings"]),
], ids=["0.1.0", "0.2.0"])  # fmt: skip
def test_an_earlier_releases_checkpoint_resumes_but_its_npv_is_found_again(
    tmp_path, monkeypatch, valuation, later_keys
):
    plan = '[plan]\nstrategy = "npv"\npopulation = 4\ngenerations = 1'
    settings = {"economics.voltage_savings": False}  # As least-cost sets it.
    text, out = scenario_for(tmp_path, LOAD, OVERLOAD + plan), tmp_path / "run"
    monkeypatch.setattr(Journal, "remove", lambda _: None)
    first = run(tmp_path, text, out=out, settings=settings).candidates.npv.tolist()
    for file in (tmp_path / "run.checkpoint").iterdir():
        stored = json.loads(file.read_text(encoding="utf-8"))
        del stored["valuation"]
        if valuation:
            stored["valuation"] = valuation
        for key in later_keys:
            stored.get("scenario", {}).get("economics", {}).pop(key, None)
        for figures, *_ in stored.get("scores", ()):
            figures["npv"] = 1e9
        file.write_text(json.dumps(stored), encoding="utf-8")
    resumed = run(tmp_path, text, out=out, settings=settings, resume=True)
    assert resumed.candidates.npv.tolist() == first
    with pytest.raises(cosim.InputError, match="voltage_savings"):
        run(tmp_path, text, out=out, settings={"economics.voltage_savings": True}, resume=True)


@pytest.mark.parametrize(
    ("settings", "kwh"),
    [
        ({}, 400),
        ({"dispatch.keep_limits": True}, 400),
        ({"technologies.vanadium.end_of_life_capacity": 0.75}, 300),
        ({"dispatch.once_a_day": False}, 800),
    ],
)
def test_the_papers_dispatcher_delivers_its_capacity_once_a_day(settings, kwh):
    result = cosim.run(FAULTS / "once-a-day" / "scenario.toml", settings=settings, workers=0)
    assert weighted(result)["discharged_kwh"] == pytest.approx(kwh)


def test_the_cap_holds_on_each_day_and_grows_with_a_chosen_capacity():
    program = cosim.LinearProgram()
    kwh = program.add_columns(1, cost=1, upper=40)
    battery = cosim.Battery("b", "1", 100, 1, soc_min=0, soc_initial=0)
    block = BatteryBlock(program, battery, 4, 6, days=2, kwh=kwh, most_cycles=0.5)
    program.add_cost(block.kw * np.array([-1.0, -2, -1, -2, -1, -9, -1, -9]), 6)
    delivered_kwh = program.solve().values[block.discharge].reshape(2, 4).sum(axis=1) * 6
    assert delivered_kwh == pytest.approx([20, 20])


def test_the_cap_lets_a_battery_get_back_to_its_resting_charge():
    battery = cosim.Battery("b", "1", 100, 100)
    schedule = cosim.optimise_schedule([battery], 24, 1, soc_start=[1], most_cycles=0.1)
    assert schedule.kw.sum() == pytest.approx(80 * 0.95)
