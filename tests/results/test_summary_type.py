"""The declared type of the summary is what runs write, now and in earlier releases."""

import json
import runpy
import typing

import pytest
import typing_extensions
from pydantic import ConfigDict, TypeAdapter, ValidationError

import cosim
from circuits import LOAD, scenario_for
from cosim.results import summary_types
from support import ROOT, write

PLANNER = """
import cosim

class Two(cosim.Planner):
    def plan(self, study, evaluator):
        capacitor = cosim.Measure("capacitor", "b", {"kvar": 300}, cost=1000)
        mixed = cosim.Plan([study.battery("b", "b", 50, 100)], measures=[capacitor])
        return cosim.Outcome(mixed, alternatives={"nothing": cosim.Plan(), "mixed": mixed})
"""
SCENARIO = """hold_all_year = true
[profiles]
load = { file = "year.csv", column = "load" }
pv = 1.0
[[pv]]
bus = "b"
kw = 100
cap_kw = 50
[[days]]
date = 2021-03-01
[limits]
v_min_pu = 0.9
[tariff]
energy_per_kwh = 0.1
[economics]
[plan]
strategy = "two.py:Two"
"""


@pytest.fixture
def fits(monkeypatch):
    # Before Python 3.12, pydantic reads only the TypedDict of typing_extensions.
    with monkeypatch.context() as patch:
        patch.setattr(typing, "TypedDict", typing_extensions.TypedDict)
        summary = runpy.run_path(summary_types.__file__)["Summary"]
    # A TypedDict can't be given a config, but takes that of a list around it.
    adapter = TypeAdapter(list[summary], config=ConfigDict(extra="forbid", strict=True))
    return lambda found: adapter.validate_python([found])


def test_the_summary_of_a_run_fits_its_type(tmp_path, fits):
    rows = [f"2021-03-0{day} {hour:02}:00,{day / 3}" for day in (1, 2, 3) for hour in range(24)]
    write(tmp_path, "\n".join(["time,load", *rows]), "year.csv")
    write(tmp_path, PLANNER, "two.py")
    summary = cosim.run(write(tmp_path, scenario_for(tmp_path, LOAD, SCENARIO)), workers=0).summary
    assert {"year_check", "bills", "alternatives", "curtailment"} <= summary.keys()
    fits(summary)
    summary["year_check"]["cases"]["storage"]["more"] = 1
    with pytest.raises(ValidationError, match="Extra inputs"):
        fits(summary)


def test_the_summaries_of_earlier_releases_fit_the_type(fits):
    files = list((ROOT / "tests" / "stored").glob("*/run/summary.json"))
    assert files
    for file in files:
        fits(json.loads(file.read_bytes()))
