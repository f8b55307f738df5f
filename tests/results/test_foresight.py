"""Setting a dispatcher against a perfect forecast, and planning without one."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.results.writer import write_scenario
from cosim.scenario.load import load_scenario
from stiff_feeder import LOSSLESS, day_with, hourly, scenario
from support import command

DEAR_EVENING = {"energy_per_kwh": 0.1, "periods": [{"hours": [17, 21], "energy_per_kwh": 0.3}]}
SUN = np.clip(np.sin(np.pi * (np.arange(24) - 6) / 12), 0, None)
PAST = {"method": "past"}


def test_with_foresight_is_the_same_plan_under_a_perfect_forecast(tmp_path):
    load = [day_with(1.0, hours=(hour, hour + 1)) for hour in (18, 8, 13, 20)]
    tariff = {"energy_per_kwh": 0.1, "demand_per_kw": 15}
    found = scenario(tmp_path, load, tariff=tariff, forecast=PAST)
    money = cosim.run(found, workers=0).summary["economics"]
    settings = {"forecast": None, "dispatch.strategy": "network-lp"}
    perfect = cosim.run(found, settings=settings, workers=0).summary["economics"]
    assert money["with_foresight"]["saving_per_year"] == pytest.approx(12 * 15 * 200, rel=0.01)
    assert money["with_foresight"]["npv"] == pytest.approx(perfect["npv"])
    assert money["npv"] < perfect["npv"] - 100_000
    assert "with_foresight" not in perfect


def test_a_sweep_gives_each_dispatchers_share_by_kind_of_weather(tmp_path):
    """Each day's best trade earns 400 kWh × 0.2. The schedule makes a quarter of it."""
    sun = [SUN, SUN, SUN, 0.1 * SUN]
    profiles = {"load": hourly([day_with(1.0)] * 4), "pv": hourly(sun)}
    quarter = {"strategy": "schedule", "kw": {"b1": [-100] + [0] * 17 + [100] + [0] * 5}}
    found = scenario(tmp_path, sun, tariff=DEAR_EVENING, profiles=profiles, dispatch=quarter)
    found |= {"limits": {"import_kw": 950}, "pv": [{"bus": "b", "kw": 100}]}
    del found["forecast"]
    write_scenario(load_scenario(found).study.scenario, file := tmp_path / "scenario.toml")
    done = command("sweep", file, "--vary", "seed=1", "--out", tmp_path / "out", "--workers", 0)
    table = pd.read_csv(tmp_path / "out" / "weather.csv").set_index("weather")
    assert table.days.to_dict() == {"all": 365, "clear": 0.75 * 365, "overcast": 0.25 * 365}
    assert table.saving_per_year.to_numpy() == pytest.approx(20 * table.days, rel=1e-3)
    assert table.share_of_foresight.to_numpy() == pytest.approx(0.25, rel=5e-3)
    assert table.hours_outside_limits.to_numpy() == pytest.approx(table.days)  # At 19:00.
    assert "25%, 365 h" in done.stdout
    assert "25%, 365 h" in (tmp_path / "out" / "compare.html").read_text(encoding="utf-8")
    last = list(pd.read_csv(tmp_path / "out" / "sweep.csv"))[-3:]
    assert last == ["saving_per_year", "share_of_foresight", "hours_outside_limits"]


def test_a_short_file_stands_for_a_year_in_hours_as_in_money(tmp_path):
    """Each of its days is outside the limit for two hours, whether or not it is "the year"."""
    found = scenario(tmp_path, [day_with(1.0)] * 3, limits={"import_kw": 700})
    for held in (False, True):
        summary = cosim.run(found, settings={"time.hold_all_year": held}, workers=0).summary
        assert summary["by_weather"][0]["hours_outside_limits"] == pytest.approx(2 * 365)


def test_a_bill_from_one_dated_day_asks_for_a_year_of_data(tmp_path):
    found = scenario(tmp_path, [day_with(1.0)], tariff={"energy_per_kwh": 0.1, "demand_per_kw": 15})
    found |= {"profiles": {"load": day_with(1.0).tolist()}, "days": [{"date": "2021-03-01"}]}
    summary = cosim.run(found, settings={"select_days": None}, workers=0).summary
    lines = {line["kind"]: line["text"] for line in summary["assumptions"]}
    assert "Give a whole year" in lines["peaks"]


class PeeksAtDawn(cosim.Dispatcher):
    def step(self, state):
        today = next(day for day in self.forecast.study.days if day.name == self.forecast.day)
        return cosim.Setpoints([float(today.profiles["load"][5]), 0.0])


class PeeksAtTheDay(cosim.Dispatcher):
    def step(self, state):
        today = next(day for day in self.forecast.study.days if day.name == self.forecast.day)
        return cosim.Setpoints([float(today.profiles["load"][20]), 0.0])


class PeeksAtTomorrow(cosim.DayAhead):
    def schedule(self, forecast):
        series = forecast.study.series["load"]
        later = series.values[series.row(forecast.date) + 1]
        return cosim.Schedule(np.full((2, 24), later.max()))


class PeeksForTheSource(cosim.Dispatcher):
    def step(self, state):
        today = next(day for day in self.forecast.study.days if day.name == self.forecast.day)
        return cosim.Setpoints(source_pu=1 + today.profiles["load"][20] / 20)


@pytest.mark.parametrize("kind", [PeeksAtDawn, PeeksAtTheDay, PeeksAtTomorrow, PeeksForTheSource])
def test_check_strategy_catches_a_dispatcher_that_sees_ahead(kind):
    with pytest.raises(AssertionError, match="sees ahead"):
        cosim.check_strategy(kind)
    cosim.check_strategy(kind, allow_foresight=True)


def planned(folder, load, **tables):
    found = scenario(folder, load, forecast=PAST, select_days={"method": "cluster", "count": 2})
    del found["battery"], found["dispatch"]
    found |= {"time": {"step_minutes": 60, "hold_all_year": True}, "candidates": {"buses": ["b"]}}
    found["plan"] = {"strategy": "least-cost", "measures": ["battery"], "merchant": True}
    return found | tables


def test_least_cost_buys_no_battery_that_pays_only_with_foresight(tmp_path):
    """The month's peak comes on the first morning, before the controller knows to charge."""
    rng = np.random.default_rng(0)
    load = [day_with(rng.uniform(0.7, 1), hours=(rng.integers(2, 23),)) for _ in range(20)]
    load[0] = day_with(1.0, hours=(6,))
    tariff = {"energy_per_kwh": 0.1, "demand_per_kw": 15}
    found = planned(tmp_path, load, tariff=tariff, select_days={"method": "year"})
    foreseen = cosim.run(found, settings={"forecast": None}, workers=0).summary
    summary = cosim.run(found, workers=0).summary
    assert foreseen["plan"]["batteries"] and foreseen["economics"]["npv"] > 0
    assert not summary["plan"]["batteries"] and summary["economics"]["npv"] == 0


def test_least_cost_gives_up_trades_that_earn_less_than_they_wear(tmp_path):
    """Each day's trade earns 0.02 a kWh, and a kWh wears out 200 / 2,000 of cells."""
    cells = LOSSLESS | {"cost_per_kwh": 200, "cycle_life": [[1.0, 2000]], "calendar_years": 20}
    tariff = {"energy_per_kwh": 0.1, "periods": [{"hours": [8, 12], "energy_per_kwh": 0.12}]}
    load = [day_with(1.0 if day % 7 == 1 else 0.6) for day in range(21)]
    tables = {"limits": {"import_kw": 900}, "technologies": {"li-ion": cells}, "tariff": tariff}
    result = cosim.run(planned(tmp_path, load, **tables), workers=0)
    stored = tomllib.loads((result.folder / "plan.toml").read_text(encoding="utf-8"))
    assert stored["dispatch"]["wear_cost_per_kwh"] == pytest.approx(0.1)
    assert result.summary["feasible"]


def test_least_cost_holds_a_limit_under_the_controller_and_its_plan_repeats(tmp_path):
    rng = np.random.default_rng(1)
    load = [day_with(rng.uniform(0.8, 1), hours=range(h, h + 3)) for h in rng.integers(12, 20, 35)]
    technologies = {"li-ion": LOSSLESS}
    found = planned(tmp_path, load, limits={"import_kw": 850}, technologies=technologies)
    result = cosim.run(found, workers=0)
    summary, over_kw = result.summary, 1000 * np.max(load) - 850
    (battery,) = summary["plan"]["batteries"]
    assert summary["feasible"] and summary["plan"]["dispatcher"] == "grid-target"
    assert over_kw <= battery["kw"] <= 1.35 * over_kw
    assert 3 * over_kw <= battery["kwh"] <= 1.35 * 3 * over_kw
    assert "with_foresight" in summary["economics"]
    again = cosim.run(result.folder / "plan.toml", workers=0).summary
    assert again["economics"]["npv"] == pytest.approx(summary["economics"]["npv"])
