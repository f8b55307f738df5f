"""Forecasts that are made from earlier days."""

import datetime as dt

import numpy as np
import pytest

import cosim
from cosim.scenario.load import load_scenario
from cosim.simulation.registry import register
from stiff_feeder import by_day, day_with, hourly, run, scenario

WEEK = [day_with(0.9)] * 5 + [day_with(0.7, hours=(12,), base=0.3)] * 2
SUN = np.clip(np.sin(np.pi * (np.arange(24) - 6) / 12), 0, None)
FARM = [{"bus": "b", "kw": 800}]


def study(folder, load, settings=None, **tables):
    return load_scenario(scenario(folder, load, **tables), settings).study


def noisy(days, seed=0):
    return np.tile(WEEK, (days // 7 + 1, 1))[:days] * np.random.default_rng(seed).uniform(
        0.8, 1.1, (days, 24)
    )


def test_a_load_that_repeats_each_week_is_foreseen_from_its_third_week(tmp_path):
    for day in study(tmp_path, WEEK * 6).days[28:]:
        assert day.forecast["load"] == pytest.approx(day.profiles["load"])


def test_seven_tenths_of_a_lasting_change_of_load_are_expected_to_stay(tmp_path):
    last = study(tmp_path, [[0.5] * 24] * 35 + [[0.8] * 24] * 7).days[-1]
    # Six of the seven days before are higher. The seventh has the weight 0.6⁶ of Σ 0.6ⁿ.
    share = 1 - 0.6**6 / sum(0.6**n for n in range(7))
    assert last.forecast["load"] == pytest.approx(0.5 + 0.7 * 0.3 * share)


def test_pv_follows_the_season_and_prices_are_known(tmp_path):
    rising = np.arange(1, 41)[:, None] / 40
    profiles = {
        "load": hourly([day_with(0.9)] * 40),
        "pv": hourly(rising * SUN),
        "price": hourly(rising * np.ones(24)),
    }
    last = study(tmp_path, WEEK, {"tariff": None}, profiles=profiles, pv=FARM).days[-1]
    assert last.forecast["pv"] == pytest.approx(np.mean(range(19, 40)) / 40 * SUN)
    assert last.forecast["price"] == pytest.approx(1.0)


def test_the_first_day_of_a_typical_year_does_not_see_its_december():
    found = load_scenario(
        {
            "circuit": {"model": "ieee33"},
            "profiles": {"load": "builtin:residential"},
            "days": [{"date": "2016-01-01"}, {"date": "2016-01-02"}],
            "forecast": {"method": "past"},
        }
    )
    first, second = found.study.days
    assert first.forecast["load"] == pytest.approx(first.profiles["load"][0])
    assert second.forecast["load"] == pytest.approx(first.profiles["load"])


def test_days_that_a_file_lacks_are_passed_over(tmp_path):
    load = hourly(WEEK * 7)
    load = load[(load.index < "2021-03-10") | (load.index >= "2021-03-13")]
    days = {"select_days": None, "days": [{"date": dt.date(2021, 4, 17)}]}
    (saturday,) = study(tmp_path, WEEK, days, profiles={"load": load}).days
    assert saturday.forecast["load"] == pytest.approx(WEEK[5])


def test_a_profile_of_one_day_is_foreseen_and_the_run_says_so(tmp_path):
    result = run(tmp_path, WEEK, {"select_days": None}, profiles={"load": WEEK[0].tolist()})
    assert any("needs a load or PV profile of many days" in w for w in result.summary["warnings"])
    assert "foresight" in {one["kind"] for one in result.summary["assumptions"]}


def test_a_dispatcher_gets_the_errors_of_the_last_three_weeks_as_its_spread(tmp_path):
    seen = {}

    class Looks(cosim.DayAhead):
        def schedule(self, forecast):
            seen[forecast.day] = forecast.member_grid_kw - forecast.grid_kw
            return cosim.Schedule(np.zeros((1, 24)))

    found = scenario(tmp_path, noisy(30), dispatch={"strategy": register(Looks)})
    cosim.run(found, workers=0)
    days = load_scenario(found).study.days
    errors_kw = np.array([1000 * (d.profiles["load"] - d.forecast["load"]) for d in days[8:29]])
    assert seen["2021-03-30"] == pytest.approx(errors_kw - errors_kw.mean(axis=0))


def test_the_summary_and_the_report_give_the_error(tmp_path):
    result = run(tmp_path, [[0.5] * 24, [0.7] * 24])
    error = result.summary["forecast"]["errors"]["load"]
    assert (error["mean_kw"], error["mean_error_kw"]) == pytest.approx((600, 100))
    assert (error["bias_kw"], error["peak_error_kw"]) == pytest.approx((-100, 100))
    assert result.summary["forecast"]["without_past"] == ["2021-03-01"]
    assert "16.7%" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert "foresight" not in {one["kind"] for one in result.summary["assumptions"]}


@pytest.mark.parametrize("strategy", ["grid-target", "arbitrage", "network-lp", "mpc"])
def test_changing_the_future_of_the_files_changes_no_earlier_setpoint(tmp_path, strategy):
    """The ratchet looks round the year, so March's bill does depend on April's peak."""
    tariff = {"energy_per_kwh": 0.1, "demand_per_kw": 15, "ratchet": 0.9}
    tariff["periods"] = [{"hours": [17, 21], "energy_per_kwh": 0.2}]
    load, sun, now = noisy(14), noisy(14, seed=1) * SUN, 5 * 24 + 14
    later = np.arange(load.size).reshape(load.shape) >= now
    found = []
    for factor in (1.0, 1.6):
        profiles = {
            "load": hourly(np.where(later, factor, 1) * load, "2021-03-24"),
            "pv": hourly(np.where(later, 1 / factor, 1) * sun, "2021-03-24"),
        }
        tables = {"profiles": profiles, "tariff": tariff, "dispatch": {"strategy": strategy}}
        found.append(by_day(run(tmp_path, load, pv=FARM, **tables), "battery_kw").ravel())
    assert np.abs(found[0][:now]).max() > 50
    assert found[0][:now] == pytest.approx(found[1][:now], abs=0.01)
    assert np.abs(found[0] - found[1]).max() > 50
