import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.economics.costs import replacement_years
from support import run, weighted


def test_factors_match_the_papers():
    assert cosim.present_value_factor(25, 0.09, 0.015) == pytest.approx(11.2562, abs=5e-5)
    assert cosim.present_value_factor(20, 0.09, 0.015) == pytest.approx(10.2810, abs=5e-5)
    assert cosim.capital_recovery_factor(10, 0.05) == pytest.approx(0.129505, abs=5e-7)
    assert cosim.capital_recovery_factor(8, 0) == 1 / 8


def test_replacements_and_payback():
    assert replacement_years(10, 20) == [10]
    assert replacement_years(6.5, 20) == [7, 13, 20]
    assert replacement_years(25, 20) == []
    assert cosim.payback_years([-100, 40, 40, 40]) == 2.5
    assert cosim.payback_years([-100, 120, -100, 160]) == 2.5
    assert cosim.payback_years([-100, 10, 10]) is None
    assert cosim.net_present_value([-100, 110], 0.1) == pytest.approx(0)


def test_rainflow_finds_the_small_cycle_inside_the_large():
    cycles = cosim.count_cycles([0.2, 1.0, 0.5, 0.7, 0.2])
    assert [value for pair in cycles for value in pair] == pytest.approx([0.2, 1, 0.8, 1])
    assert cosim.count_cycles([0.5] * 5) == []


def test_cycle_life_recovers_the_curve_behind_its_table():
    def law(depth):
        return depth**-0.8 * np.exp(8 - 0.5 * depth)

    kind = cosim.Technology(cycle_life=[(d, law(d)) for d in (0.1, 0.3, 0.6, 1.0)])
    assert cosim.cycle_life(0.45, kind) == pytest.approx(law(0.45))
    assert cosim.life_used([0, 1, 0, 1], kind) == pytest.approx(2 / law(1))
    assert cosim.life_years(0, kind) == kind.calendar_years


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=50), st.integers(1, 100))
def test_resampling_keeps_energy(values, steps):
    assert cosim.resample(values, steps).mean() == pytest.approx(np.mean(values), abs=1e-9)


TRADE = """
[circuit]
model = "ieee33"
[time]
step_minutes = 60
[profiles]
load = 0.5
price = [0.1, 0.3]
co2 = [0.4, 0.7]
fee = [0, 0.5]
[technologies.toy]
charge_efficiency = 0.8
discharge_efficiency = 1
soc_min = 0
cost_per_kw = 100
cost_per_kwh = 50
upkeep_per_kw_year = 2
cycle_life = [[1, 2190]]
[economics]
years = 10
discount_rate = 0.05
co2_price_per_kg = 0.02
site_cost = 300
[[battery]]
bus = "2"
kw = 10
kwh = 96
technology = "toy"
[dispatch]
strategy = "schedule"
kw.b1 = [-10, 8]
"""


def test_any_run_is_appraised_as_by_hand(tmp_path):
    result = run(tmp_path, TRADE)
    money = result.summary["economics"]
    steps = result.steps.set_index("case")
    saved_kw = steps.loss_kw["renewables"].to_numpy() - steps.loss_kw["storage"].to_numpy()
    benefits = {
        "energy": 365 * (96 * 0.3 - 120 * 0.1),
        "loss": 365 * (saved_kw[:12].sum() * 0.1 + saved_kw[12:].sum() * 0.3),
        "emissions": 365 * (96 * 0.7 - 120 * 0.4) * 0.02,
        "fee": 12 * 96 * 0.5,
        "congestion": 0,
    }
    assert money["benefits_per_year"] == pytest.approx(benefits, rel=1e-5)
    assert money["capital_cost"] == 1000 + 4800 + 300
    # One full cycle a day wears the cells out in six years. After ten, the second set has two of
    # its six years left, and the converter five of its fifteen.
    annuity = (1 - 1.05**-10) / 0.05
    npv = (sum(benefits.values()) - 20) * annuity - 6100 - 4800 / 1.05**6
    npv += (4800 * 2 / 6 + 1000 * 5 / 15) / 1.05**10
    assert money["npv"] == pytest.approx(npv, rel=1e-5)
    assert money["annual_cost"] == pytest.approx(-npv / annuity, rel=1e-5)
    assert weighted(result)["battery_loss_kwh"] == pytest.approx(24)


def test_draining_the_battery_is_reported_and_earns_nothing(tmp_path):
    result = run(tmp_path, TRADE, settings={"battery.0.soc_initial": 1, "dispatch.kw.b1": [0, 8]})
    assert weighted(result)["shortfall_kwh"] == pytest.approx(96)
    assert max(result.summary["economics"]["benefits_per_year"].values()) <= 0
    assert any("96.0 kWh below" in warning for warning in result.summary["warnings"])
