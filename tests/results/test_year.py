"""Many days in a row, and the year check."""

import datetime as dt

import pytest

from circuits import LOAD, run_on
from support import write

BATTERY = '[[battery]]\nbus = "b"\nkw = 100\nkwh = 1000\nsoc_min = 0\ncharge_efficiency = 1\n'
CHARGING = BATTERY + '[dispatch]\nstrategy = "schedule"\nkw.b1 = [-10]\n'


def ten_days(folder, peak_on=8):
    """Steady load, but for one day with six hours at four times as much."""
    start = dt.datetime(2021, 3, 1)
    rows = [
        f"{start + dt.timedelta(hours=6 * n)},{4 if n == 4 * peak_on + 2 else 1}" for n in range(40)
    ]
    write(folder, "\n".join(["time,load", *rows]), "load.csv")
    return '[profiles]\nload = "load.csv"\n'


def test_the_charge_is_carried_over_a_range_of_days(tmp_path):
    days = '[select_days]\nmethod = "range"\nstart = 2021-03-02\nend = 2021-03-04\n'
    result = run_on(tmp_path, LOAD, ten_days(tmp_path) + days + CHARGING)
    at_midnight = result.batteries[result.batteries.step == 23]
    assert at_midnight.day.tolist() == ["2021-03-02", "2021-03-03", "2021-03-04"]
    assert at_midnight.soc.tolist() == pytest.approx([0.24, 0.48, 0.72])


def test_listed_days_each_start_afresh(tmp_path):
    result = run_on(tmp_path, LOAD, "[[days]]\n[[days]]\n" + CHARGING)
    assert result.batteries[result.batteries.step == 23].soc.tolist() == pytest.approx([0.24] * 2)


def test_the_year_check_finds_the_hours_that_the_chosen_day_missed(tmp_path):
    toml = "year_check = true\n" + ten_days(tmp_path) + "[[days]]\ndate = 2021-03-01\n"
    result = run_on(tmp_path, LOAD, toml + BATTERY)
    year = result.summary["year_check"]
    assert result.summary["feasible"]
    assert (year["days"], year["hours_missed"], year["hours_foreseen"]) == (10, pytest.approx(6), 0)
    assert year["violations"][0]["day"] == "2021-03-09"
    # The year draws 3000 kW more for 6 of its 240 hours.
    assert year["figures"]["import_kwh"]["error"] == pytest.approx(1 / 1.075 - 1, abs=0.005)
    assert len(result.table("year")) == 10
    assert "missed 6.0" in (result.folder / "report.html").read_text(encoding="utf-8")
