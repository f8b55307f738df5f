"""cosim compare and cosim sweep."""

import json

import pytest

import cosim
from cosim.results.csv_file import read_csv
from cosim.workflows.compare import split_values
from support import LOAD, command, weighted, write

SCENARIO = f"""
[circuit]
model = "ieee33"
[time]
step_minutes = 60
[profiles]
load = {LOAD}
[[days]]
name = "work"
[[days]]
name = "rest"
profiles.load = 0.4
[[battery]]
name = "b1"
bus = "18"
kw = 200
kwh = 800
"""


def test_a_run_folder_and_a_scenario_stand_side_by_side(tmp_path):
    done_before = cosim.run(write(tmp_path, SCENARIO), tmp_path / "small", workers=0)
    large = write(tmp_path, SCENARIO.replace("200", "400").replace("800", "1600"), "large.toml")
    done = command("compare", tmp_path / "small", large, "--out", tmp_path / "out", "--workers", 0)
    assert done.exit_code == 0
    assert "Warning" not in done.stderr
    assert all(word in done.stdout for word in ("small", "large", "work", "rest", "renewables"))
    table = read_csv(tmp_path / "out" / "compare.csv").set_index(["run", "day", "case"])
    assert len(table) == 2 * 3 * 3
    peaks = [table.peak_import_kw[name, "weighted", "storage"] for name in ("small", "large")]
    assert peaks[1] < peaks[0] == pytest.approx(weighted(done_before)["peak_import_kw"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (('"ieee33"', '"ieee33-uniform"'), "The feeders differ"),
        (('"rest"', '"sunday"'), "The days"),
        (("load = 0.4", "load = 0.5"), "the loads or the PV"),
        (("[time]", "[limits]\nv_min_pu = 0.9\n[time]"), "The limits differ"),
    ],
)
def test_unlike_runs_get_a_warning(tmp_path, change, words):
    files = (
        write(tmp_path, SCENARIO, "a/s.toml"),
        write(tmp_path, SCENARIO.replace(*change), "b/s.toml"),
    )
    done = command("compare", *files, "--out", tmp_path / "out", "--workers", 0)
    assert done.exit_code == 0
    assert words in done.stderr
    assert words in (tmp_path / "out" / "compare.html").read_text(encoding="utf-8")


def test_every_input_is_checked_before_any_runs(tmp_path):
    (tmp_path / "empty").mkdir()
    inputs = write(tmp_path, SCENARIO), tmp_path / "empty", tmp_path / "gone.toml"
    done = command("compare", *inputs, "--out", tmp_path / "out", "--workers", 0)
    assert (done.exit_code, done.stderr.splitlines()[0]) == (2, "Error: 2 problems:")
    assert not (tmp_path / "out").exists()


def test_a_sweep_runs_the_product_and_keeps_what_succeeds(tmp_path):
    varied = "--vary", "battery.b1.kw=50,100", "--vary", "battery.b1.bus=18,nowhere,33"
    done = command(
        "sweep", write(tmp_path, SCENARIO), *varied, "--out", tmp_path / "out", "--workers", 2
    )
    assert done.exit_code == 1
    assert done.stderr.count('no bus "nowhere"') == 2
    table = read_csv(tmp_path / "out" / "sweep.csv")
    assert table.error.isna().tolist() == [True, False, True] * 2
    (battery,) = cosim.Result(tmp_path / "out" / table.folder[5]).summary["plan"]["batteries"]
    assert (battery["kw"], battery["bus"]) == (100, "33")
    assert len(json.loads((tmp_path / "out" / "compare.json").read_bytes())["runs"]) == 4


def test_a_run_that_crashes_takes_no_other_with_it(tmp_path):
    source = "import os, cosim\nclass C(cosim.DayAhead):\n    def schedule(self, f): os._exit(1)"
    write(tmp_path, source, "crash.py")
    varied = "--vary", "dispatch.strategy=crash.py:C,peak-shave"
    done = command(
        "sweep", write(tmp_path, SCENARIO), *varied, "--out", tmp_path / "out", "--workers", 1
    )
    assert done.exit_code == 1
    assert "crashed" in done.stderr
    assert weighted(cosim.Result(tmp_path / "out" / "run-002"))["discharged_kwh"] > 0


def test_values_split_at_the_outer_commas():
    assert split_values('1, [2,3],{a=1,b=2},"x,y",1') == ["1", "[2,3]", "{a=1,b=2}", '"x,y"']
