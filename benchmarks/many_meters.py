"""An hourly year of a meter on each load of EPRI's ckt5: reading it, and solving its year."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import measure
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from cosim.scenario.load import load_scenario

HOURS, REPEATS = 8760, 3
SCENARIO = """
circuit.model = "{model}"
time.step_minutes = 60
{loads}
"""
ONE_DAY = "days = [{ date = 2023-06-09 }]"
# In a process of its own, for its memory. Imports and the circuit are loaded before the clock runs.
READ = """
import json, resource, sys, time
import pandas, pyarrow.compute, pyarrow.csv
from cosim.scenario.circuit import CircuitLoader
from cosim.scenario.load import load_scenario
loader = CircuitLoader()
load_scenario(sys.argv[1], {{"meters": None}}, loader)
started = time.perf_counter()
{read}
seconds, unit = time.perf_counter() - started, 1 if sys.platform == "darwin" else 1024
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6]))
"""


def write_files(folder: Path, model: str) -> int:
    """In a process of its own, since a child inherits its parent's peak of memory."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(_write_files, folder, model).result()


def _write_files(folder: Path, model: str) -> int:
    """Each meter is the bundled shape with noise of its own. The shared shape is their mean."""
    study = load_scenario(
        {"circuit": {"model": model}, "profiles": {"load": "builtin:residential"}}
    ).study
    names, kw = zip(*((load.name, load.kw) for load in study.feeder.loads), strict=True)
    shape = study.series["load"].values.reshape(-1, 4).mean(axis=1)[:HOURS]
    noise = np.random.default_rng(1).lognormal(-0.08, 0.4, (HOURS, len(kw)))
    values = (np.outer(shape, kw) * noise).round(3)
    times = pd.date_range("2023", periods=HOURS, freq="h").strftime("%Y-%m-%d %H:%M").tolist()
    long = {
        "meter": pa.array(names).take(np.arange(len(names)).repeat(HOURS)),
        "time": pa.array(times * len(names)),
        "kWh": values.T.ravel(),
    }
    tables = {
        "wide": {"time": times, **dict(zip(names, values.T, strict=True))},
        "long": long,
        "shared": {"time": times, "load": values.sum(axis=1) / sum(kw)},
    }
    for name, columns in tables.items():
        options = csv.WriteOptions(quoting_style="none")
        csv.write_csv(pa.table(columns), folder / f"{name}.csv", options)
        key = "profiles.load" if name == "shared" else "meters.file"
        text = SCENARIO.format(model=model, loads=f'{key} = "{name}.csv"')
        (folder / f"{name}.toml").write_text(text + ONE_DAY, encoding="utf-8")
        (folder / f"{name}-year.toml").write_text(text + 'select_days.method = "year"', "utf-8")
    return len(names)


def _read(statement: str, scenario: Path) -> list[float]:
    """The least seconds and the most MB of some runs."""
    command = [
        sys.executable,
        "-c",
        READ.format(read=statement),
        scenario,
        scenario.with_suffix(".csv"),
    ]
    seconds, peaks_mb = zip(
        *(json.loads(subprocess.check_output(command)) for _ in range(REPEATS)), strict=True
    )
    return [min(seconds), max(peaks_mb)]


def reading():
    with tempfile.TemporaryDirectory() as scratch:
        count = write_files(folder := Path(scratch), measure.public_model("Master_ckt5.dss"))
        for layout in ("wide", "long"):
            scenario, size = folder / f"{layout}.toml", (folder / f"{layout}.csv").stat().st_size
            plain, _ = _read("pandas.read_csv(sys.argv[2])", scenario)
            seconds, peak_mb = _read("load_scenario(sys.argv[1], None, loader)", scenario)
            yield (
                f"{count:,} meters, {layout}, {size / 1e6:,.0f} MB: {seconds:.2f} s and"
                f" {peak_mb:,.0f} MB; pandas {plain:.2f} s; {seconds / plain:.1f}×"
            )


def year():
    """Whole runs, from the command line. Each reads its file too."""
    with tempfile.TemporaryDirectory() as scratch:
        write_files(folder := Path(scratch), measure.public_model("Master_ckt5.dss"))
        for label, suffix, settings in (
            ("on the batch solver", "", {"time.year_check": "true"}),
            ("in OpenDSS", "-year", {"time.keep_voltages": "range"}),
        ):
            shared, metered = (
                measure.run(folder / f"{name}{suffix}.toml", settings)
                for name in ("shared", "wide")
            )
            yield (
                f"the year {label}: {metered.seconds:.1f} s and {metered.peak_mb:,.0f} MB;"
                f" one shape {shared.seconds:.1f} s; {metered.seconds / shared.seconds:.2f}×"
            )
