"""One result, however the work is shared out and whatever dies on the way."""

import contextlib
import gc
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import circuits
import cosim
from cosim.scenario.load import load_scenario
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress
from cosim.workflows.run import run_scenario
from support import LOAD, SUN, command, write

SCENARIO = f"""
[circuit]
model = "feeder/master.dss"
[time]
step_minutes = 60
[profiles]
load = {LOAD}
pv = {SUN}
[[pv]]
bus = "b"
kw = 800
[plan]
strategy = "mine.py:Mine"
"""
PLANNER = '''
import os, pathlib, time
import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
import cosim

def score(solution):
    """The folder in TRAP holds files that ask for trouble."""
    trap = pathlib.Path(os.environ.get("TRAP", "nowhere"))
    if (trap / "always").exists():
        os._exit(1)
    if (trap / "once").exists():
        try:
            (trap / "once").unlink()
            os._exit(1)
        except FileNotFoundError:
            pass
    return {"loss_kwh": solution.figures["loss_kwh"]}

class Mine(cosim.Planner):
    def plan(self, study, evaluator):
        def decode(genes):
            return cosim.Plan([study.battery("x", "ab"[int(genes[0] > 0.5)], 100, 900 * genes[1])])
        objective = cosim.Objective(score, minimise=["loss_kwh"])
        steps = cosim.evolve(evaluator, objective, GA(pop_size=10), decode, [0, 0.1], [1, 1], 6)
        for generation, _ in enumerate(steps, start=1):
            while generation == 3 and os.environ.get("STALL"):
                pathlib.Path(os.environ["STALL"]).touch()
                time.sleep(0.1)
        return evaluator.best().plan
'''


def lay_out(folder):

    circuits.scenario_for(folder / "feeder", circuits.LOAD)
    write(folder, PLANNER, "mine.py")
    return write(folder, SCENARIO)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return cosim.run(lay_out(tmp_path_factory.mktemp("unbroken")), workers=0)


def assert_same(result, unbroken):
    assert result.candidates.equals(unbroken.candidates)
    assert result.summary["cases"] == unbroken.summary["cases"]
    assert len(result.candidates) > 40


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def test_two_workers_of_which_one_dies_give_the_same_result(tmp_path, monkeypatch, unbroken):
    monkeypatch.setenv("TRAP", str(tmp_path))
    (tmp_path / "once").touch()
    result = cosim.run(lay_out(tmp_path), workers=2)
    assert_same(result, unbroken)
    assert "A worker died" in result.summary["warnings"][-1]


def test_a_crash_that_repeats_gives_a_message_and_keeps_earlier_results(tmp_path, monkeypatch):
    monkeypatch.setenv("TRAP", str(tmp_path))
    (tmp_path / "always").touch()
    earlier = write(tmp_path, "{}", "run/summary.json")
    options = ["--out", tmp_path / "run", "--workers", 1, "--engine", "opendss"]
    done = command("run", lay_out(tmp_path), *options)
    assert done.exit_code == 1
    assert "crashed 3 times" in done.stderr
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.skipif(os.name == "nt", reason="Windows can't send these signals to a child")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_resume_ends_as_an_unbroken_run_does(tmp_path, unbroken, how):
    file, out, stalled = lay_out(tmp_path), tmp_path / "run", tmp_path / "stalled"
    arguments = ["run", file, "--out", out, "--workers", "0"]
    with subprocess.Popen(
        [sys.executable, "-m", "cosim", *arguments],
        env=os.environ | {"STALL": str(stalled)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            wait_for(stalled.exists)
        finally:
            process.send_signal(getattr(signal, how))
    assert process.returncode == {"SIGKILL": -9, "SIGINT": 130, "SIGTERM": 143}[how]
    assert bool(list(tmp_path.glob(".run.partial-*"))) == (how == "SIGKILL")
    assert not out.exists()
    saved = sorted((tmp_path / "run.checkpoint").iterdir())
    assert [json.loads(one.read_bytes())["format"] for one in saved] == [1] * 4

    changed = command(*arguments, "--resume", "--set", "pv.0.kw=801")
    assert changed.exit_code == 2
    assert "has changed" in changed.stderr
    # A time that no search would take shows that the generations were replayed, not solved.
    saved[-1].write_text(json.dumps(json.loads(saved[-1].read_bytes()) | {"seconds": 1e6}), "utf-8")
    assert command(*arguments, "--resume").exit_code == 0
    assert_same(cosim.Result(out), unbroken)
    assert cosim.Result(out).summary["search"]["seconds"] > 1e6
    assert {one.name for one in tmp_path.iterdir() if "run" in one.name} == {"run"}


def test_a_dask_cluster_needs_none_of_the_files_and_misses_its_workers(
    tmp_path, monkeypatch, unbroken
):
    file, notice = lay_out(tmp_path / "mine"), tmp_path / "scheduler.json"
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            called = [*dask, *arguments, *local]
            process = stack.enter_context(subprocess.Popen(called, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", "0", "--scheduler-file", notice)
        wait_for(lambda: notice.exists() and notice.read_bytes().strip().endswith(b"}"))
        address = json.loads(notice.read_bytes())["address"]
        workers = [start("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        done = command("run", file, "--out", tmp_path / "first", "--scheduler", address)
        assert done.exit_code == 0
        assert_same(cosim.Result(tmp_path / "first"), unbroken)

        for name, how in (("here", ["--workers", 0]), ("there", ["--scheduler", address])):
            assert command("hosting", file, "--map", "--out", tmp_path / name, *how).exit_code == 0
        maps = [(tmp_path / name / "hosting.csv").read_bytes() for name in ("here", "there")]
        assert maps[0] == maps[1]

        # With the files gone, only what is sent can reach the workers.
        scenario = load_scenario(lay_out(tmp_path / "other"))
        (tmp_path / "other").rename(tmp_path / "gone")
        said = []
        with Pool(scheduler=address, say=said.append) as pool:
            assert_same(run_scenario(scenario, tmp_path / "second", pool, Progress()), unbroken)

            for worker in workers:
                worker.kill()
                worker.wait()
            monkeypatch.setattr("cosim.workers.pool._WORKERLESS_SECONDS", 0.5)
            with pytest.raises(cosim.RunError, match="no workers left"):
                list(pool.map(max, Parcel(2), [1, 3]))
            assert len(said) == 1 and "last Dask worker has left" in said[0]


def test_a_closed_pool_leaves_no_thread_for_the_exit_to_cut_short():
    before = set(threading.enumerate())
    with Pool(1) as pool:
        assert list(pool.map(max, Parcel(2), [1, 3])) == [2, 3]
    assert set(threading.enumerate()) <= before


LONG_SUM = """
import numpy as np
import cosim

class Mine(cosim.Planner):
    def plan(self, study, evaluator):
        one, other = np.random.default_rng(1).normal(size=(2, 1_000_000))
        return cosim.Outcome(cosim.Plan(), notes=[float(one @ other).hex()])
"""


def test_a_planners_sums_round_alike_on_any_number_of_cores(tmp_path):
    file = lay_out(tmp_path)
    write(tmp_path, LONG_SUM, "mine.py")
    notes = []
    for threads in (1, 2):
        with threadpool_limits(threads, user_api="blas"):
            notes.append(cosim.run(file, workers=0).summary["notes"])
    assert notes[0] == notes[1]
    assert any(note.startswith(("0x", "-0x")) for note in notes[0])


def test_runs_that_overlap_give_the_caller_its_own_settings_back():
    def settings():
        blas = {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}
        return blas, gc.get_threshold()[0]

    importlib.import_module("scipy.linalg")
    with threadpool_limits(2, user_api="blas"), contextlib.ExitStack() as undo:
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(999)
        first = contextlib.ExitStack()
        first.enter_context(Pool(0))
        with Pool(0):
            first.close()
            assert settings()[0] == {1}
        assert settings() == ({2}, 999)
