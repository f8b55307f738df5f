"""The built-in dispatchers, on a battery at the source, where it changes no loss."""

import numpy as np
import pytest

import cosim
from circuits import LOAD, case_steps, run_on
from cosim_strategies.season_rule import SeasonRule
from support import SCENARIOS, weighted

IDEAL = """
[[battery]]
bus = "src"
kw = {kw}
kwh = {kwh}
charge_efficiency = {efficiency}
discharge_efficiency = 1
soc_min = 0
"""


def dispatched(folder, strategy, profiles, more="", kw=400, kwh=1200, efficiency=1):
    battery = IDEAL.format(kw=kw, kwh=kwh, efficiency=efficiency)
    toml = f'[profiles]\n{profiles}\n{battery}[dispatch]\nstrategy = "{strategy}"\n{more}'
    return run_on(folder, LOAD, toml)


@pytest.mark.parametrize(
    "name",
    [
        "peak-shave",
        "arbitrage",
        "weighted-price",
        "self-consumption",
        "mpc",
        "grid-target",
        "season-optimum",
        SeasonRule,
    ],
)
def test_each_repeats_and_asks_only_what_a_battery_can_do(name):
    assert weighted(cosim.check_strategy(name))["discharged_kwh"] > 0


@pytest.mark.parametrize("strategy", ["peak-shave", "mpc"])
@pytest.mark.parametrize(("kw", "shaved_kw"), [(400, 1200 / 6), (150, 150)])
def test_the_peak_falls_by_what_energy_or_power_allows(tmp_path, strategy, kw, shaved_kw):
    result = dispatched(tmp_path, strategy, "load = [0.3, 0.3, 0.3, 1]", kw=kw)
    peaks = [weighted(result, case)["peak_import_kw"] for case in ("renewables", "storage")]
    assert peaks[0] - peaks[1] == pytest.approx(shaved_kw, abs=0.05)


def test_arbitrage_earns_the_spread_once_for_each_swing(tmp_path):
    result = dispatched(
        tmp_path, "arbitrage", "price = [0.1, 0.3, 0.2, 0.4]", "[economics]", efficiency=0.8
    )
    daily = 1200 * (0.3 - 0.1 / 0.8) + 1200 * (0.4 - 0.2 / 0.8)
    assert result.summary["economics"]["benefits_per_year"]["energy"] == pytest.approx(365 * daily)


def test_self_consumption_stores_the_surplus_until_it_is_full(tmp_path):
    more = '[[pv]]\nbus = "src"\nkw = 1300'
    result = dispatched(tmp_path, "self-consumption", "pv = [0, 1, 0, 0]", more)
    before, after = weighted(result, "renewables"), weighted(result)
    assert after["reverse_kwh"] == pytest.approx(before["reverse_kwh"] - 1200, abs=0.1)
    assert after["import_kwh"] == pytest.approx(before["import_kwh"] - 1200, abs=0.1)


def test_volt_support_lifts_a_sagging_bus(tmp_path):
    toml = '[profiles]\nload = [1, 1, 4, 1]\n[[battery]]\nbus = "b"\nkw = 800\nkwh = 6000\n'
    result = run_on(
        tmp_path, LOAD, toml + 'soc_initial = 0.6\n[dispatch]\nstrategy = "volt-support"'
    )
    before, after = (case_steps(result, case).v_min_pu for case in ("renewables", "storage"))
    assert (after - before)[14:18].min() > 0.005
    assert np.ptp(after[15:18]) < 0.002, "it must settle, not hunt"


def test_weighted_price_follows_the_sun_or_the_price(tmp_path):
    profiles = "pv = [0, 0.5, 1, 0, 0, 0]\nprice = [1, 3, 3, 3, 5, 2]\nco2 = 0\nfee = 0"
    for alpha, charging in ((0, 0), (0.9, 2)):
        result = dispatched(
            tmp_path, "weighted-price", profiles, f"alpha = {alpha}", 300, 900, 0.75
        )
        # Four hours at 300 kW and 75 % fill it.
        expected = np.zeros(6)
        expected[charging], expected[4] = -1200, 900
        by_block = result.batteries.kw.to_numpy().reshape(6, 4).sum(axis=1)
        assert by_block == pytest.approx(expected, abs=1e-4)


def test_a_dispatcher_sees_the_forecast_and_the_feeder_the_actual_day(tmp_path):
    profiles = "load = [0.3, 0.3, 0.3, 1]"
    late = "[actual]\nload = [0.3, 0.3, 1, 0.3]"
    foreseen = dispatched(tmp_path, "peak-shave", profiles)
    wrong = dispatched(tmp_path, "peak-shave", profiles, late)
    assert wrong.batteries.equals(foreseen.batteries)
    assert case_steps(wrong).load_kw[[12, 18]].tolist() == pytest.approx([1000, 300], rel=1e-4)
    higher = dispatched(tmp_path, "peak-shave", profiles, "[actual]\nload = { factor = 1.2 }")
    assert case_steps(higher).load_kw.max() == pytest.approx(1200, rel=1e-4)


def test_mpc_recovers_some_of_what_a_wrong_forecast_loses(tmp_path):
    def peak_kw(strategy, load, more=""):
        return weighted(dispatched(tmp_path, strategy, load, more))["peak_import_kw"]

    expected, actual = "load = [0.3, 0.3, 0.7, 0.75]", "load = [0.3, 0.3, 0.95, 0.75]"
    fixed, adapted = (peak_kw(s, expected, f"[actual]\n{actual}") for s in ("peak-shave", "mpc"))
    assert peak_kw("peak-shave", actual) - 0.05 <= adapted < fixed - 20


@pytest.mark.parametrize("strategy", ["peak-shave", "mpc", "keep-schedule", "track-optimum"])
def test_foresight_is_never_worse_in_the_shipped_example(strategy):
    settings = {"dispatch.strategy": strategy, "time.step_minutes": 60}
    result = cosim.run(SCENARIOS / "ieee33-forecast-error.toml", settings=settings, workers=0)
    without, days = (result.summary["cases"][case]["days"] for case in ("renewables", "storage"))
    assert without["unforeseen"] == pytest.approx(without["foreseen"])
    assert days["foreseen"]["peak_import_kw"] < days["unforeseen"]["peak_import_kw"]
    assert days["foreseen"]["shortfall_kwh"] == pytest.approx(0, abs=0.1)
