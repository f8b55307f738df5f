"""The controller that a site can run, against arithmetic."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import cosim
from cosim_strategies.grid_target.energy import Store, trading_levels_kwh
from stiff_feeder import by_day, day_with, hourly, run
from support import SCENARIOS

DEMAND = {"energy_per_kwh": 0.1, "demand_per_kw": 15}
DEAR_EVENING = {"energy_per_kwh": 0.1, "periods": [{"hours": [17, 21], "energy_per_kwh": 0.3}]}
NOON = day_with(1.0, hours=(11, 12, 13), base=0.0)
SLACK_KW = 1.5
"""It aims 0.4 % of its kVA inside a bound, and settles within another 0.2 %."""


def one_day(folder, load, **options):
    settings = {"forecast": None, "select_days": None, "profiles.load": list(load)}
    return run(folder, [load], settings | options.pop("settings", {}), **options)


@pytest.mark.parametrize(("kw", "kwh", "peak_kw"), [(200, 600, 800), (400, 300, 850)])
def test_it_holds_the_lowest_peak_that_its_power_and_energy_allow(tmp_path, kw, kwh, peak_kw):
    result = one_day(tmp_path, day_with(1.0), kw=kw, kwh=kwh, tariff=DEMAND)
    assert by_day(result).max() == pytest.approx(peak_kw, abs=2 * SLACK_KW)


def test_it_does_not_charge_into_a_peak_that_comes_early(tmp_path):
    actual = {"load": day_with(1.0, hours=(16, 17)).tolist()}
    result = one_day(tmp_path, day_with(1.0), tariff=DEMAND, actual=actual)
    assert by_day(result).max() <= 1000.01


@pytest.mark.parametrize("ohm", [1e-4, 5])
@pytest.mark.parametrize("strategy", ["grid-target", "mpc"])
def test_charging_never_sets_a_months_peak(tmp_path, strategy, ohm):
    """A large battery, cheap nights and a nearly flat load all tempt it."""
    load = np.random.default_rng(3).uniform(0.6, 1.0, (28, 24))
    load[:7] *= 1.3  # The forecast then expects more than the later days bring.
    tables = {"profiles": {"load": hourly(load, "2021-01-25")}, "dispatch": {"strategy": strategy}}
    tariff = DEAR_EVENING | {"demand_per_kw": 100}
    result = run(tmp_path, load, kw=500, kwh=2000, ohm=ohm, tariff=tariff, **tables)
    assert by_day(result, "battery_kw")[7:].min() < -10
    for month in (slice(7), slice(7, None)):
        import_kw, is_charging = by_day(result)[month], by_day(result, "battery_kw")[month] < -1
        assert import_kw.max() <= by_day(result, case="renewables")[month].max() + 0.01
        assert import_kw[is_charging].max() <= import_kw[~is_charging].max() + SLACK_KW


def test_it_keeps_less_for_a_cheap_peak_than_for_a_dear_one(tmp_path):
    def traded_kwh(demand_per_kw):
        load = np.random.default_rng(4).uniform(0.3, 1.0, (28, 24))
        load[:, 17:21] = 0.5
        tariff = DEAR_EVENING | {"demand_per_kw": demand_per_kw}
        profiles = {"load": hourly(load, "2021-02-01")}
        result = run(tmp_path, load, tariff=tariff, profiles=profiles)
        return by_day(result, "battery_kw")[14:, 17:21].sum() / 14

    assert traded_kwh(0.5) > 350
    assert traded_kwh(50) < 200


def test_it_trades_only_where_the_prices_cover_its_losses(tmp_path):
    def discharged_kwh(efficiency):
        settings = {"battery.0.discharge_efficiency": efficiency}
        result = one_day(tmp_path, day_with(0.5), tariff=DEAR_EVENING, settings=settings)
        return by_day(result, "battery_kw")[0, 17:21].sum()

    assert discharged_kwh(0.35) == pytest.approx(400 * 0.35, abs=SLACK_KW)
    assert discharged_kwh(0.32) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_its_trades_earn_what_an_lp_does(seed):
    rng = np.random.default_rng(seed)
    price, store = rng.uniform(0.05, 0.3, 24), Store(100.0, 350.0, 0.9, 1 / 0.9)
    amounts_kw = np.zeros((24, 2, 2))
    amounts_kw[:, :, 0] = store.kw
    prices, window_kwh = price[:, None, None] * np.ones((2, 2)), np.outer([0.0, 350], np.ones(24))
    window_kwh[0, 10], window_kwh[1, 16] = 250, 60
    levels = trading_levels_kwh(store, prices, amounts_kw, window_kwh, 0.0, 0.0)
    stored_kwh = cost = 0.0
    for step in range(24):
        goal_kwh = np.clip(stored_kwh, levels[step, 0, 0], levels[step, 1, 0])
        change_kwh = np.clip(goal_kwh - stored_kwh, -100 / 0.9, 100 * 0.9)
        cost += price[step] * (change_kwh / 0.9 if change_kwh > 0 else change_kwh * 0.9)
        stored_kwh += change_kwh
    sums = np.hstack([0.9 * np.tri(24), -np.tri(24) / 0.9])
    within = np.vstack([sums, -sums]), np.r_[window_kwh[1], -window_kwh[0]]
    assert cost == pytest.approx(linprog(np.r_[price, -price], *within, bounds=(0, 100)).fun)


def test_it_spreads_a_trade_so_that_the_feeder_loses_least(tmp_path):
    """Two hours at full power would fill it, but the loss goes with the square of the flow."""
    tariff = {"energy_per_kwh": 0.1, "periods": [{"hours": [6, 24], "energy_per_kwh": 0.3}]}
    options = {"kw": 300, "kwh": 600, "ohm": 6, "tariff": tariff, "limits": {"v_min_pu": 0.8}}
    battery_kw = by_day(one_day(tmp_path, day_with(0.5), **options), "battery_kw")[0]
    assert battery_kw[:6] == pytest.approx(-100, abs=SLACK_KW)
    assert battery_kw.max() <= 100 + SLACK_KW


def test_it_keeps_room_for_the_noon_surplus(tmp_path):
    """The 450 kWh that may not flow back need all but 50 kWh of the battery."""
    profiles = {"load": hourly([day_with(0.5)] * 20), "pv": hourly([NOON] * 20)}
    limits, pv = {"reverse_flow": "forbidden"}, [{"bus": "b", "kw": 650}]
    result = run(tmp_path, [NOON], kwh=500, profiles=profiles, limits=limits, pv=pv)
    assert by_day(result, case="renewables").min() == pytest.approx(-150, abs=0.1)
    assert by_day(result).min() >= 0


def test_it_keeps_the_energy_for_an_overload_although_a_trade_would_pay(tmp_path):
    """The line carries 900 kW, and the peak, which needs half the charge, ends the dear hours."""
    amps, load = 900 / 12.47 / math.sqrt(3), [day_with(1.0, hours=(22, 23))] * 12
    tariff = DEAR_EVENING | {"periods": [{"hours": [17, 22], "energy_per_kwh": 0.3}]}
    result = run(tmp_path, load, amps=amps, tariff=tariff, limits={"line_loading": 1.0})
    assert by_day(result, "line_loading", "renewables").max() == pytest.approx(1 / 0.9, abs=1e-3)
    assert by_day(result, "line_loading")[1:].max() <= 1
    assert by_day(result, "battery_kw")[-1, 17:22].sum() > 50
    assert "Loading of line.l1" in {row["setting"] for row in result.summary["controller"]}


def test_a_converter_at_its_limit_splits_its_kva_as_the_flow_does(tmp_path):
    """The load is 1,250 kVA. With 200 kW alone, 1,097 kVA would be left, and in line 1,050."""
    amps = 1060 / 12.47 / math.sqrt(3)
    options = {"amps": amps, "kvar": 750, "kwh": 2000, "limits": {"line_loading": 1.0}}
    result = one_day(tmp_path, day_with(1.0), **options)
    assert 1050 / 1060 <= by_day(result, "line_loading").max() <= 1


def test_it_protects_the_element_that_a_limit_below_the_ratings_makes_tightest(tmp_path):
    """At their ratings the spur has less room. At half of them, only the trunk is overloaded."""
    spur = "new line.spur bus1=b bus2=c r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0 normamps=20"
    settings = {"circuit.commands": [spur, "calcvoltagebases"], "battery.0.bus": "c"}
    options = {"amps": 1800 / 12.47 / math.sqrt(3), "limits": {"line_loading": 0.5}}
    result = one_day(tmp_path, day_with(1.0), settings=settings, **options)
    assert by_day(result, "line_loading", "renewables").max() > 0.55
    assert result.summary["feasible"]


def far_end_pu(kw, kvar, ohm):
    """Of a balanced load behind R = X, from the quadratic in V²."""
    r = ohm / 12.47**2 / 1000
    half = 0.5 - r * (kw + kvar)
    return math.sqrt(half + math.sqrt(half**2 - 2 * r**2 * (kw**2 + kvar**2)))


@pytest.mark.parametrize("ohm", [8, 9.3])
def test_it_holds_voltage_with_spare_kva_and_then_with_kw(tmp_path, ohm):
    settings = {"dispatch.supply_kvar": False, "battery.0.discharge_efficiency": 0.95}
    result = one_day(tmp_path, day_with(1.0), ohm=ohm, settings=settings)
    kw, kvar = result.batteries.loc[18, ["kw", "kvar"]]
    assert far_end_pu(1000, 0, ohm) < 0.95
    assert far_end_pu(1000 - kw, -kvar, ohm) == pytest.approx(0.952, abs=1e-3)
    needed_kvar = brentq(lambda q: far_end_pu(1000, -q, ohm) - 0.952, 0, 600)
    assert (kw > 1) == (needed_kvar > 200)
    assert result.summary["feasible"]


def test_it_holds_a_far_voltage_only_once_it_watches_it():
    def lowest_pu(**options):
        result = cosim.run(
            {
                "circuit": {"model": "ieee33"},
                "time": {"step_minutes": 60},
                "profiles": {"load": day_with(0.7, base=0.3).tolist()},
                "battery": [{"bus": "8", "kw": 900, "kwh": 2000}],
                "tariff": {"energy_per_kwh": 0.1},
                "limits": {"v_min_pu": 0.95},
                "dispatch": {"strategy": "grid-target", "supply_kvar": False, **options},
            },
            workers=0,
        )
        kinds = [line["kind"] for line in result.summary["assumptions"]]
        assert ("readings" in kinds) == ("watch" in options)
        is_told = any("no reading: 18" in text for text in result.summary["warnings"])
        assert is_told == (not options)
        return result.summary["cases"]["storage"]["weighted"]["v_min_pu"]

    assert lowest_pu() < 0.945
    assert lowest_pu(watch=["18", "33"]) == pytest.approx(0.952, abs=1e-3)


def test_a_place_that_does_not_exist_is_refused_by_name(tmp_path):
    with pytest.raises(cosim.InputError, match=r"dispatch.watch\[0\].*nowhere"):
        one_day(tmp_path, day_with(1.0), settings={"dispatch.watch": ["nowhere"]})
    with pytest.raises(cosim.InputError, match=r"Did you mean line\.l1"):
        one_day(tmp_path, day_with(1.0), settings={"dispatch.watch": ["l1"]})


def test_it_keeps_three_quarters_of_the_perfect_saving_within_limits():
    """With a perfect forecast, release 0.2.0 saves 92,430 $ a year with this plan."""
    settings = {"forecast.foresight_dispatcher": "none"}
    result = cosim.run(SCENARIOS / "ieee33-dispatchers.toml", settings=settings, workers=0)
    year = result.summary["by_weather"][0]
    assert year["saving_per_year"] > 0.75 * 92_430
    assert year["hours_outside_limits"] == 0 and result.summary["year_check"]["engine"] == "batch"
    assert "Commissioning sheet" in (result.folder / "report.html").read_text(encoding="utf-8")
