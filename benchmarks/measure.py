"""Timing a cosim command, with the memory of all its processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SCENARIOS = Path(__file__).resolve().parents[1] / "scenarios"


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_mb: float
    summary: dict
    report_mb: float

    @property
    def search(self) -> dict:
        return self.summary["search"]

    @property
    def figures(self) -> dict:
        return self.summary["cases"]["storage"]["weighted"]


def one_core():
    """Hold this process, and those it starts, to one core."""
    return _on_cores(psutil.Process().cpu_affinity()[:1])


@contextmanager
def _on_cores(cores: list[int]):
    """An empty list stands for all."""
    process = psutil.Process()
    before = process.cpu_affinity()
    process.cpu_affinity(cores)
    try:
        yield
    finally:
        process.cpu_affinity(before)


def run(scenario: str | Path, settings: dict | None = None, workers: int = 2) -> Measured:
    file = SCENARIOS / f"{scenario}.toml" if isinstance(scenario, str) else scenario
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "run"
        changes = [f"--set={key}={value}" for key, value in (settings or {}).items()]
        seconds, peak_mb = command("run", file, "--out", out, f"--workers={workers}", *changes)
        summary = json.loads((out / "summary.json").read_bytes())
        return Measured(seconds, peak_mb, summary, (out / "report.html").stat().st_size / 1e6)


def command(*arguments) -> tuple[float, float]:
    """Its seconds and its peak MB."""
    with tempfile.TemporaryFile() as log:
        started, peak = time.perf_counter(), 0
        line = [sys.executable, "-m", "cosim", *arguments]
        process = psutil.Popen(line, stdout=subprocess.DEVNULL, stderr=log)
        # Watching takes some 4 % of a core, which must not be the one that the command is held to.
        with _on_cores([]):
            while process.poll() is None:
                with suppress(psutil.Error):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                time.sleep(0.1)
        if process.returncode not in (0, 3):
            log.seek(0)
            sys.exit(log.read().decode(errors="replace"))
        return time.perf_counter() - started, peak / 1e6


def public_model(name: str) -> str:
    """The path of a master file under COSIM_MODEL_PATH."""
    folders = filter(None, os.environ.get("COSIM_MODEL_PATH", "").split(os.pathsep))
    if not (found := [file for folder in folders for file in Path(folder).rglob(name)]):
        sys.exit(f"Set COSIM_MODEL_PATH to a folder that holds {name}.")
    return found[0].resolve().as_posix()


def best_seconds(work, repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)
