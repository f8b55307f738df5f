"""Strategies from files, and what happens when they misbehave."""

import os
import subprocess
import sys

import pytest

import cosim
from support import command, run, weighted, write

SCENARIO = """
[circuit]
model = "ieee33"
[time]
step_minutes = 60
[[days]]
name = "monday"
[[battery]]
bus = "18"
kw = 100
kwh = 4000
[dispatch]
strategy = "mine.py:Mine"
"""
STEPWISE = """
import cosim
class Mine(cosim.Dispatcher):
    def step(self, state):
        return {} if state.step == 5 else cosim.Setpoints([-10])
"""
AHEAD = """
import cosim, numpy as np
class Mine(cosim.DayAhead):
    def schedule(self, forecast):
        return {}
"""
PLANNER = """
import cosim
class Mine(cosim.Planner):
    def plan(self, study, evaluator):
        {}
"""


def failure(folder, source, text=SCENARIO):
    write(folder, source, "mine.py")
    done = command("run", write(folder, text), "--out", folder / "run", "--workers", 0)
    assert not (folder / "run").exists()
    assert "Traceback" not in done.stderr
    return done.exit_code, done.stderr


def test_a_strategy_file_reaches_the_workers(tmp_path):
    write(tmp_path, STEPWISE.format("cosim.Setpoints([-500])"), "mine.py")
    figures = weighted(run(tmp_path, SCENARIO, workers=1))
    assert (figures["charged_kwh"], figures["clipped_kwh"]) == pytest.approx((330, 400))


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (STEPWISE.format("1 / 0"), ["step 5", "ZeroDivisionError", "line 5"]),
        (STEPWISE.format("cosim.Setpoints([float('nan')])"), ["step 5", "NaN"]),
        (STEPWISE.format("cosim.Setpoints([1, 2])"), ["step 5", "shape (2,)"]),
        (STEPWISE.format("None"), ["step 5", "NoneType"]),
        (STEPWISE.format("__import__('sys').exit(0)"), ["step 5", "SystemExit"]),
        (AHEAD.format("cosim.Schedule(np.zeros((1, 96)))"), ["(1, 24)"]),
        (AHEAD.format("cosim.Schedule([[0] * 7 + [np.inf] * 17])"), ["step 7", "infinity"]),
    ],
    ids=["raises", "nan", "shape", "nothing", "exits", "day's shape", "day's infinity"],
)
def test_a_faulty_dispatcher_is_named_with_the_day_and_step(tmp_path, source, words):
    code, said = failure(tmp_path, source)
    assert code == 1
    assert all(word in said for word in ["Mine", "monday", *words]), said


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("raise KeyError('oops')", "KeyError"),
        ("return 3", "returned int"),
        ("return cosim.Plan([study.battery('x', '99', 1, 1)])", 'no bus "99"'),
        ("return cosim.Plan([study.battery('b1', '9', 1, 1)])", "which another has"),
        ("return cosim.Outcome(cosim.Plan(), {'../up': [{'a': 1}]})", "becomes a file"),
        ("evaluator.evaluate([cosim.Plan()])", "evaluator.aim"),
        (
            "evaluator.aim(cosim.Objective(lambda s: {'x': float('nan')}, ['x']));"
            " evaluator.evaluate([cosim.Plan()])",
            "finite number",
        ),
    ],
)
def test_a_faulty_planner_is_named(tmp_path, body, words):
    code, said = failure(tmp_path, PLANNER.format(body), SCENARIO.replace("[dispatch]", "[plan]"))
    assert code == 1
    assert words in said


@pytest.mark.parametrize(
    ("source", "words"),
    [("def (", "SyntaxError"), (AHEAD.format(0).replace("Mine", "Mind"), '"Mind"')],
)
def test_a_file_that_gives_no_strategy_is_bad_input(tmp_path, source, words):
    code, said = failure(tmp_path, source)
    assert code == 2
    assert words in said


def test_a_broken_installed_plugin_stops_no_other(tmp_path):
    write(tmp_path, "Metadata-Version: 2.1\nName: bad\nVersion: 1", "bad-1.dist-info/METADATA")
    write(tmp_path, "[cosim.strategies]\nbroken = bad:Bad", "bad-1.dist-info/entry_points.txt")
    write(tmp_path, "raise RuntimeError('no licence')", "bad.py")
    file = write(tmp_path, SCENARIO.replace("mine.py:Mine", "peak-shave"))

    def called(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "cosim", *arguments],
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

    listed = called("strategies")
    assert listed.returncode == 0
    assert "no licence" in listed.stdout + listed.stderr
    assert "peak-shave" in listed.stdout
    assert called("run", file, "--workers", "0").returncode == 0


def test_the_authors_check_catches_chance_and_greed():
    class Greedy(cosim.Dispatcher):
        def step(self, state):
            return cosim.Setpoints([1e4, 0])

    class Fickle(cosim.Dispatcher):
        def step(self, state):
            return cosim.Setpoints([os.urandom(1)[0] / 256, 0])

    with pytest.raises(AssertionError, match="was asked for"):
        cosim.check_strategy(Greedy)
    with pytest.raises(AssertionError, match="different results"):
        cosim.check_strategy(Fickle)
