"""How fast a year is: screened against a plain loop, and under network-lp against peak-shave."""

import statistics
import tempfile
import time
from pathlib import Path

import measure
import numpy as np
import plain_loop

from cosim.scenario import catalogue
from cosim.scenario.load import load_scenario
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.year.check import whole_year
from cosim.year.replay import Year

LARGE = """
[circuit]
model = "ieee8500"
[time]
year_check = true
[profiles]
load = "builtin:residential"
pv = "builtin:pv"
[[days]]
date = 2016-06-09
[pv_fleet]
penetration = 0.5
"""
BATTERY = '[[battery]]\nbus = "{}"\nkw = 70\nkwh = 280\n'
BATTERIES, PLAIN_DAYS = 16, 10
SMALL = {
    "circuit": {"model": "ieee33"},
    "profiles": {"load": "builtin:residential", "pv": "builtin:pv", "price": "builtin:price"},
    "select_days": {"method": "year"},
    "pv": [{"bus": "14", "kw": 1200}, {"bus": "31", "kw": 1200}],
    "battery": [{"bus": "8", "kw": 1500, "kwh": 6000}],
    "limits": {"reverse_flow": "forbidden"},
}


def large_scenario(folder: Path) -> Path:
    file = folder / "year.toml"
    file.write_text(LARGE, encoding="utf-8")
    feeder = load_scenario(file).study.feeder
    buses = [b.name for b in feeder.buses.values() if 1 < b.kv < 45 and len(b.phases) == 3]
    chosen = np.random.default_rng(1).choice(buses, BATTERIES, replace=False)
    file.write_text(LARGE + "".join(map(BATTERY.format, chosen)), encoding="utf-8")
    return file


def plain_days(study, half: int) -> list[float]:
    """The seconds of every other day. A machine's speed drifts, so time the halves apart."""
    kw = np.tile(25 * np.cos(np.linspace(0, 2 * np.pi, study.steps)), (BATTERIES, 1))
    master, batteries = catalogue.locate("ieee8500"), study.plan.batteries
    days = [study.days[int((n + 0.5) * len(study.days) / PLAIN_DAYS)] for n in range(PLAIN_DAYS)]
    return [plain_loop.day_seconds(master, study, day, batteries, kw) for day in days[half::2]]


def screened():
    """The year's time is what it adds to a run: both cases, the dispatcher and confirmations."""
    with tempfile.TemporaryDirectory() as folder, measure.one_core():
        file = large_scenario(Path(folder))
        study = whole_year(load_scenario(file))
        plain = plain_days(study, 0)
        one_day = measure.run(file, {"time.year_check": "false"}, workers=1)
        done = measure.run(file, workers=1)
        plain += plain_days(study, 1)
    plain_year, year = statistics.mean(plain) * len(study.days), done.summary["year_check"]
    added = done.seconds - one_day.seconds
    yield f"a plain year: {plain_year:,.0f} s, from {PLAIN_DAYS} days"
    yield f"the year on {year['engine']}: {added:.1f} s, {plain_year / added:.0f}×"
    ratio = plain_year / done.seconds
    yield f"the whole run: {done.seconds:.1f} s, {ratio:.0f}×, {done.peak_mb:,.0f} MB"
    yield f"{year['days_confirmed']} days confirmed; disagreement {year['disagreement']}"


def dispatchers():
    """In OpenDSS, in one process. Both the days with the battery alone, and both cases."""
    seconds = {}
    with measure.one_core():
        for name in ("peak-shave", "network-lp"):
            study = load_scenario(SMALL | {"dispatch": {"strategy": name}}).study
            started = time.perf_counter()
            year = Year(study, None, Pool(0), Progress(), "opendss")
            year.without(study.plan)
            between = time.perf_counter()
            storage = year.confirm(study.plan).storage
            seconds[name] = time.perf_counter() - np.array([between, started])
            hours = storage.figures["steps_outside_limits"] * study.step_hours * len(study.days)
            yield f"{name}: {seconds[name][0]:.1f} s; {hours:,.1f} hours outside limits"
    alone, both = seconds["network-lp"] / seconds["peak-shave"]
    yield f"network-lp takes {alone:.1f}× as long; {both:.1f}× with the year without the battery"
