import datetime as dt

import numpy as np
import pytest

from cosim.errors import InputError
from cosim.scenario.bundled import bundled_profile
from cosim.scenario.day_selection import DaySelection, select_days

DATES = [dt.date(2023, 1, 1) + dt.timedelta(days=day) for day in range(365)]
HUMP = np.maximum(0, np.sin((np.arange(48) - 12) * np.pi / 24))
SUN = (0.6 - 0.4 * np.cos(np.arange(365) * 2 * np.pi / 365))[:, None] * HUMP
FLAT = np.ones((365, 48))


def pick(load=FLAT, pv=SUN, pv_kw=0, **keys):
    return select_days(DaySelection(**keys), DATES, load, pv_kw * SUN, pv, seed=1)


def test_weather_recovers_known_skies_in_every_season():
    broken = np.where(np.arange(48) % 4, 1, 0.4)  # bright, but not smooth
    skies = np.array([np.ones(48), np.ones(48), broken, np.full(48, 0.55), np.full(48, 0.15)])
    days = pick(pv=SUN * skies[np.arange(365) % 5])
    assert {day.name: day.weight for day in days} == {"clear": 0.4, "cloudy": 0.4, "overcast": 0.2}
    for day, kinds in zip(days, [(0, 1), (2, 3), (4,)], strict=True):
        assert DATES.index(day.date) % 5 in kinds


@pytest.mark.parametrize(
    ("pv", "names"),
    [
        (SUN, ["winter", "spring", "summer", "autumn"]),
        (np.roll(SUN, 182, axis=0), ["summer", "autumn", "winter", "spring"]),
        (None, ["dec-feb", "mar-may", "jun-aug", "sep-nov"]),
    ],
)
def test_seasons_are_named_for_the_hemisphere(pv, names):
    days = pick(pv=pv, method="season")
    assert [day.name for day in days] == names
    assert [day.weight * 365 for day in days] == pytest.approx([90, 92, 92, 91])
    assert [day.date.month % 12 // 3 for day in days] == [0, 1, 2, 3]


def test_clusters_find_weekdays_and_weekends():
    load = FLAT * np.array([2 if date.weekday() > 4 else 1 for date in DATES])[:, None]
    week, weekend = pick(load, None, method="cluster", count=2)
    assert week.date.weekday() <= 4 < weekend.date.weekday()
    assert (week.weight, weekend.weight) == (260 / 365, 105 / 365)
    assert len(pick(load, None, method="cluster")) == 2
    assert [day.weight for day in pick(pv=None, method="cluster")] == [1]


@pytest.mark.parametrize("method", ["weather", "season", "cluster"])
@pytest.mark.parametrize("extremes", [False, True])
def test_real_year_keeps_its_energy(method, extremes):
    dates = bundled_profile("pv").dates()
    load, pv = bundled_profile("residential").values, bundled_profile("pv").values
    arguments = (DaySelection(method=method, extremes=extremes), dates, load, pv, pv)
    days = select_days(*arguments, seed=1)
    assert days == select_days(*arguments, seed=2)
    assert len({day.date for day in days}) == len({day.name for day in days}) == len(days)
    assert sum(day.weight for day in days) == pytest.approx(1)
    for series in (load, pv):
        mean = sum(day.weight * series[dates.index(day.date)].mean() for day in days)
        assert mean == pytest.approx(series.mean(), rel=0.02)


@pytest.mark.parametrize(("pv_kw", "name"), [(2, "most-reverse-flow"), (0.1, "lowest-net-load")])
def test_extremes_stand_for_one_day_each(pv_kw, name):
    load = FLAT.copy()
    load[10, 36], load[200] = 5, 0.2
    days = pick(load, pv_kw=pv_kw, method="season", extremes=True)
    assert days[4:] == [("peak-load", DATES[10], 1 / 365, ()), (name, DATES[200], 1 / 365, ())]
    assert [day.weight * 365 for day in days[:4]] == pytest.approx([89, 92, 91, 91])


def test_range_and_year_take_every_day():
    days = pick(method="range", start="2023-02-28", end="2023-03-01")
    assert days == [("2023-02-28", DATES[58], 0.5, ()), ("2023-03-01", DATES[59], 0.5, ())]
    assert [day.date for day in pick(method="year", extremes=True)] == DATES


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"pv": None}, "method: .*needs a pv profile"),
        ({"pv": FLAT}, "changes from day to day"),
        ({"count": 3}, 'count: .*"cluster"'),
        ({"method": "cluster", "count": 400}, "count: 400 days"),
        ({"method": "range"}, "start: .*\nend: "),
        ({"method": "range", "start": "2023-05-02", "end": "2023-05-01"}, "before it starts"),
        ({"method": "range", "start": "2023-12-30", "end": "2024-01-05"}, "end: .*2024-01-01"),
    ],
)
def test_bad_choices_name_the_key(keys, text):
    with pytest.raises(InputError, match=text):
        pick(**keys)


def test_profiles_without_dates_are_refused():
    with pytest.raises(InputError, match="no dates"):
        select_days(DaySelection(method="year"), [], FLAT[:0], FLAT[:0], None, 1)
