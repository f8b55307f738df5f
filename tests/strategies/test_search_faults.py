"""Small inputs on which a search is easily misled."""

import pytest

from support import fault


def summary(name, workers=0, **settings):
    return fault(f"search/{name}", workers=workers, **settings).summary


@pytest.mark.parametrize("workers", [0, 3])
def test_a_limit_broken_only_in_the_first_year_fails_the_plan(workers):
    found = summary("workers-change-verdict", workers)
    assert not found["feasible"]
    assert [year["feasible"] for year in found["growth"]["years"]] == [False, True]
    unfaded = summary("workers-change-verdict", **{"technologies.lfp.end_of_life_capacity": 1})
    first_year = [one["economics"]["cash_flow"][1] for one in (found, unfaded)]
    assert first_year[0] == pytest.approx(first_year[1], rel=0.03)


def test_dear_batteries_hold_the_limits_that_cheap_ones_hold():
    found = summary("batteries-alone-falsely-broken")
    assert found["feasible"] and "unmendable" not in found
    batteries = found["plan"]["batteries"]
    assert {battery["bus"] for battery in batteries} == {"18", "31"}
    # 642 kW at 18 with 408 kW at 31 are known to hold.
    assert sum(battery["kw"] for battery in batteries) < 1.05 * (642 + 408)


def test_a_lower_voltage_is_bought_for_its_savings_only_if_the_scenario_counts_them():
    plain = summary("tap-lowered-for-profit")
    assert plain["feasible"] and not plain["plan"]["measures"] and not plain["plan"]["batteries"]
    counted = summary("tap-lowered-for-profit", **{"economics.voltage_savings": True})
    taps = [m["values"]["tap"] for m in counted["plan"]["measures"] if m["kind"] == "setting"]
    assert taps and max(taps) < 1 and counted["economics"]["npv"] > 0


def test_no_price_is_named_at_which_another_design_would_win():
    dearer = {"technologies.li-ion.cost_per_kw": 540, "technologies.li-ion.cost_per_kwh": 450}
    usual, dear = (summary("flip-price-not-a-flip", **settings) for settings in ({}, dearer))
    assert not usual["choice"]["flips"] and "would win" not in usual["choice"]["reason"]
    assert 0 < dear["plan"]["batteries"][0]["kw"] < usual["plan"]["batteries"][0]["kw"]


def test_a_battery_is_not_renewed_once_the_transformer_has_made_it_needless():
    found = summary("deferral-battery-rebought")
    (battery,) = found["plan"]["batteries"]
    assert found["feasible"] and battery["retired"] == 13
    assert found["economics"]["npv"] == pytest.approx(-164_521, rel=0.005)
