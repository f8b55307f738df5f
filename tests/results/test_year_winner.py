"""The year chooses among the alternatives when the day studied flatters a battery."""

import datetime as dt

import pytest

import cosim
from circuits import LOAD, scenario_for
from support import command, write

PLANNER = """
import cosim

class ByHand(cosim.Planner):
    def plan(self, study, evaluator):
        def stored(kw, *measures):
            hours = [-kw] + [0] * 17 + [kw] + [0] * 5
            dispatch = cosim.Dispatch("schedule", {"kw": {"b": hours}})
            battery = study.battery("b", "src", kw, 2 * kw)
            return cosim.Plan([battery], dispatch=dispatch, measures=measures)

        capacitor = cosim.Measure("capacitor", "b", {"kvar": 300}, cost=1000)
        designs = {"nothing": cosim.Plan(), "batteries": stored(100)}
        designs["no-batteries"] = cosim.Plan(measures=[capacitor])
        designs["mixed"] = stored(%d) if %s else designs["batteries"]
        return cosim.Outcome(designs["mixed"], alternatives=designs)
"""
SCENARIO = """hold_all_year = true
[profiles]
load = { file = "year.csv", column = "load" }
price = { file = "year.csv", column = "price" }
[[days]]
date = 2021-03-01
[limits]
v_min_pu = 0.9
import_kw = 1400
[economics]
years = 1
discount_rate = 0
replacement = "whole"
[plan]
strategy = "by_hand.py:ByHand"
[technologies.li-ion]
cost_per_kw = 0
cost_per_kwh = 100
upkeep_per_kw_year = 0
upkeep_fraction = 0
charge_efficiency = 1
discharge_efficiency = 1
soc_min = 0
soc_max = 1
end_of_life_capacity = 1
calendar_years = 50
"""
DAYS = 4


def solve(folder, dear_days=1, mix_kw=0, late_load=1.0):
    """Energy is free, but for 1 $/kWh at 18:00 on the first days."""
    rows = ["time,load,price"]
    for step in range(24 * DAYS):
        day, hour = divmod(step, 24)
        load = late_load if (day, hour) == (DAYS - 1, 18) else 1.0
        time = dt.datetime(2021, 3, 1) + dt.timedelta(hours=step)
        rows.append(f"{time},{load},{int(hour == 18 and day < dear_days)}")
    write(folder, "\n".join(rows), "year.csv")
    write(folder, PLANNER % (mix_kw, bool(mix_kw)), "by_hand.py")
    file = write(folder, scenario_for(folder, LOAD, SCENARIO))
    done = command("run", file, "--out", folder / "run", "--workers", 0)
    assert done.exit_code == 0, done.output
    summary = cosim.Result(folder / "run").summary
    return summary, {row["name"]: row for row in summary["alternatives"]}, done.output


def battery_npv(kw, dear_share):
    return kw * 365 * dear_share - 2 * kw * 100


def test_a_battery_that_pays_only_on_the_day_studied_loses(tmp_path):
    summary, rows, printed = solve(tmp_path)
    assert (summary["choice"]["name"], summary["choice"]["basis"]) == ("nothing", "year")
    assert not summary["plan"]["batteries"] and summary["feasible"]
    assert rows["mixed"]["npv"] == summary["economics"]["npv"] == 0
    assert battery_npv(100, 1) > 0, "the day studied must flatter the battery"
    assert rows["batteries"]["npv"] == pytest.approx(battery_npv(100, 1 / DAYS), abs=1)
    assert rows["no-batteries"]["npv"] < 0 and summary["choice"]["flips"] == []
    for file in ("plan.toml", "designs/mixed.toml"):
        assert "[[battery]]" not in (tmp_path / "run" / file).read_text(encoding="utf-8")
    for shown in (printed, (tmp_path / "run/report.html").read_text(encoding="utf-8")):
        words = " ".join(shown.split())
        assert "Doing nothing wins: it holds every limit all year" in words and "-10,875" in words
        assert "100 kW / 200 kWh at src looked best, but not over the year" in words
        assert "0 candidates" not in words


def test_a_mix_that_loses_is_kept_beside_the_designs(tmp_path):
    summary, rows, _ = solve(tmp_path, mix_kw=200)
    assert rows["mixed"]["npv"] == max(row["npv"] for row in rows.values()) == 0
    assert "200 kW / 400 kWh at src looked best" in summary["notes"][-1]
    assert "kw = 200" in (tmp_path / "run/designs/best-on-days.toml").read_text(encoding="utf-8")


def test_a_cheaper_design_that_breaks_a_limit_in_the_year_does_not_win(tmp_path):
    # 1,450 kW on the last evening needs the battery's 100 kW. Dawn's import of 1,100 kW is within.
    summary, rows, _ = solve(tmp_path, late_load=1.45)
    assert summary["choice"]["name"] == "batteries" and summary["economics"]["npv"] < 0
    assert [row["feasible"] for row in rows.values()] == [False, True, False, True]


def test_the_choice_stands_where_the_days_were_right(tmp_path):
    summary, rows, _ = solve(tmp_path, dear_days=DAYS)
    assert summary["choice"]["name"] == "batteries"
    assert rows["batteries"]["npv"] == pytest.approx(battery_npv(100, 1), abs=1)
    assert {row["basis"] for row in rows.values()} == {"year"} and not summary["notes"]
