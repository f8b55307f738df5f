import datetime as dt
from collections import Counter

import numpy as np
import pytest

import cosim
from circuits import LOAD, case_steps, run_on
from cosim_strategies.season_rule import dispatchers, seasons
from support import SCENARIOS, weighted


def test_the_papers_least_sizes():
    assert dispatchers.least_capacity_kwh(280, 0.8, 1.0) == pytest.approx(350)
    assert dispatchers.least_capacity_kwh(280, 0.5, 1.0) == pytest.approx(560)
    assert dispatchers.least_capacity_kwh(280, 0.8, 0.98) == pytest.approx(350 / 0.98)


def test_the_tariffs_and_the_calendar():
    assert seasons.tariffs(np.array([1.0, 2.0]), 0.18) == {
        "price": pytest.approx([0.18, 0.3348]),
        "sell_price": pytest.approx([0.18, 0.2808]),
    }
    days = Counter(
        seasons.season_of(dt.date(2015, 1, 1) + dt.timedelta(n), False) for n in range(365)
    )
    assert days == {"winter": 90, "mid-season": 182, "summer": 93}
    assert seasons.season_of(dt.date(2015, 1, 1), southern=True) == "summer"


def test_the_filter_parts_slow_from_daily_swings():
    days = np.arange(360 * 24) / 24
    year = 5 + 2 * np.sin(2 * np.pi * days / 60) + 3 * np.sin(2 * np.pi * days)
    part = seasons.split(year.reshape(360, 24), slice(None))
    assert part[:3] == pytest.approx((5, 2 / 2**0.5, 3 / 2**0.5), rel=2e-3)
    assert part.shape == pytest.approx(3 * np.sin(2 * np.pi * days[:24]), abs=1e-9)


DAY = """
[profiles]
load = [0.2, 0.5, 1, 0.5]
price = [0.1, 0.2, 0.25, 0.4]
pv = [0, {sun}, 0, 0]
[[pv]]
bus = "src"
kw = 700
[[battery]]
bus = "src"
kw = 2000
kwh = 2000
charge_efficiency = 0.8
discharge_efficiency = 1
soc_min = 0
[limits]
import_kw = 900
[dispatch]
strategy = "{strategy}"
margin = 0
"""
BOTH = pytest.mark.parametrize("strategy", ["season-optimum", "season-rule"])


def by_quarter(result):
    return result.batteries.kw.to_numpy().reshape(4, 6).sum(axis=1)


@BOTH
def test_it_shaves_first_and_sells_the_rest_at_the_dearest_time(tmp_path, strategy):
    result = run_on(tmp_path, LOAD, DAY.format(strategy=strategy, sun=0))
    overload_kwh = 6 * (weighted(result, "renewables")["peak_import_kw"] - 900)
    # Fill up at night, give the overload what it needs, and sell what is left in the evening.
    expected = [-2000 / 0.8, 0, overload_kwh, 2000 - overload_kwh]
    assert by_quarter(result) == pytest.approx(expected, abs=0.5)
    assert weighted(result)["peak_import_kw"] == pytest.approx(900, abs=0.05)


@BOTH
def test_it_leaves_room_for_the_free_surplus(tmp_path, strategy):
    result = run_on(tmp_path, LOAD, DAY.format(strategy=strategy, sun=1))
    surplus_kwh = weighted(result, "renewables")["reverse_kwh"]
    assert by_quarter(result)[:2] == pytest.approx([surplus_kwh - 2500, -surplus_kwh], abs=0.5)


@BOTH
def test_dear_wear_stops_the_trade_but_not_the_shaving(tmp_path, strategy):
    result = run_on(tmp_path, LOAD, DAY.format(strategy=strategy, sun=0) + "wear_cost_per_kwh = 1")
    overload_kwh = 6 * (weighted(result, "renewables")["peak_import_kw"] - 900)
    assert overload_kwh - 0.5 < weighted(result)["discharged_kwh"] < 1.11 * overload_kwh


def test_only_the_rule_shaves_an_overload_that_was_not_expected(tmp_path):
    def import_kw(strategy):
        text = DAY.format(strategy=strategy, sun=0) + "[actual]\nload = { factor = 1.1 }"
        return case_steps(run_on(tmp_path, LOAD, text)).grid_kw[12:18].max()

    assert import_kw("season-rule") == pytest.approx(900, abs=0.05)
    assert import_kw("season-optimum") > 1000


def test_the_plan_holds_the_transformer_within_its_limit():
    settings = {
        "time.step_minutes": 60,
        "plan.sizes": 6,
        "plan.most_factor": 1.25,
        "plan.threshold_factors": [1.1],
        "plan.spreads_per_kwh": [0.1],
        "plan.pv_factors": [2],
    }
    result = cosim.run(SCENARIOS / "lv-season-rule.toml", settings=settings, workers=0)
    weights = {day["name"]: day["weight"] * 361 for day in result.summary["days"]}
    assert weights == pytest.approx({"winter": 89, "mid-season": 180, "summer": 92})
    assert weighted(result, "renewables")["transformer_loading"] > 1
    assert weighted(result)["transformer_loading"] <= 0.85
    assert result.summary["cases"]["renewables"]["days"]["summer"]["reverse_kwh"] > 0

    sizes, money = result.table("sizes"), result.summary["economics"]
    assert set(sizes.technology) == {"li-ion", "lead-acid"}
    assert money["annual_cost"] == pytest.approx(sizes[sizes.feasible].annual_cost.min())
    owed = 0.129505 * (money["capital_cost"] + money["replacements_present_value"])
    earned = sum(money["benefits_per_year"].values())
    assert money["annual_cost"] == pytest.approx(
        owed + 0.1 * money["capital_cost"] - earned, rel=1e-5
    )

    rule = result.table("rule")
    optimum, causal = rule.less_wear_per_year[:2]
    assert rule.feasible.all() and 0.85 * optimum < causal <= optimum
    sensitivity = result.table("sensitivity").set_index("varied")
    assert sensitivity.annual_cost.max() < money["annual_cost"]
    assert list(sensitivity.index) == ["transformer_loading", "spread_per_kwh", "pv_factor"]
