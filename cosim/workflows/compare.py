"""Setting runs side by side: those that are given, or those of a sweep over some values."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import pandas as pd

from cosim.errors import CosimError, InputError, Problem, RunError
from cosim.readers.toml_file import read_toml
from cosim.report.comparison_page import write_comparison
from cosim.results.comparison import DISPATCH_COLUMNS, Comparison
from cosim.results.csv_file import write_csv
from cosim.results.folder import new_folder, writing
from cosim.results.result import RunFolder
from cosim.results.writer import write_json
from cosim.scenario.circuit import CircuitLoader
from cosim.scenario.document import parse_value, split_setting
from cosim.scenario.load import load_scenario
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress
from cosim.workflows.run import run_file, run_scenario

FORMAT = 1
MARKER = "compare.json"
MAX_RUNS = 10_000
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
Job = tuple[Path, Path, dict[str, Any], str]


def compare(
    paths: Sequence[Path],
    out: Path,
    settings: Mapping[str, Any],
    workers: int | None,
    engine: str,
    progress: Progress,
) -> tuple[Comparison, list[str]]:
    """The comparison, and why any scenario failed. Scenarios are run into folders of `out`."""
    named, problems = dict(zip(_names(paths), paths, strict=True)), list[Problem]()
    runs, scenarios, failures = {}, {}, list[str]()
    with Pool(workers) as pool:
        loader = None if all(path.is_dir() for path in paths) else CircuitLoader(pool, progress)
        for name, path in named.items():
            try:
                if path.resolve().is_relative_to(out.resolve()):
                    fix = "Choose another --out."
                    raise InputError(Problem("this is inside the --out folder", fix, str(path)))
                if path.is_dir():
                    runs[name] = RunFolder(path)
                else:
                    scenarios[name] = load_scenario(path, settings, loader)
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(*problems)
        _start_folder(out, progress)
        for name, scenario in scenarios.items():
            progress.say(f"Running {named[name]}")
            try:
                runs[name] = run_scenario(
                    scenario, out / name, pool, progress, engine, compared=True
                )
            except CosimError as error:
                if len(failures) == len(named) - 1:
                    raise
                failures.append(f'"{name}" failed: {error}')
    comparison = Comparison({name: runs[name] for name in named if name in runs}, failures)
    _finish_folder(comparison, out)
    return comparison, failures


def _names(paths: Sequence[Path]) -> list[str]:
    stems = [path.resolve().name if path.is_dir() else path.stem for path in paths]
    folded = [stem.casefold() for stem in stems]
    return [
        stem if folded.count(stem.casefold()) == 1 else f"{stem} ({number})"
        for number, stem in enumerate(stems, start=1)
    ]


def _start_folder(out: Path, progress: Progress) -> None:
    """Runs go straight into the folder, so that those which finish outlast an interruption."""
    with new_folder(out.resolve(), MARKER, progress.say) as folder:
        write_json({"format": FORMAT, "runs": []}, folder / MARKER)


def _finish_folder(comparison: Comparison, out: Path) -> None:
    with writing(out):
        write_csv(comparison.figures, out / "compare.csv")
        write_csv(comparison.plans, out / "plans.csv")
        if len(comparison.by_weather):
            write_csv(comparison.by_weather, out / "weather.csv")
        write_comparison(comparison, out / "compare.html")
        runs = [
            {"name": n, "folder": r.folder.resolve().as_posix()} for n, r in comparison.runs.items()
        ]
        write_json({"format": FORMAT, "runs": runs, "warnings": comparison.warnings}, out / MARKER)


def split_values(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes."""
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            values.append("")
        else:
            values[-1] += token
    return list(dict.fromkeys(value.strip() for value in values if value.strip()))


def combinations(varied: Sequence[str]) -> list[dict[str, str]]:
    choices: dict[str, list[str]] = {}
    for key, text in (split_setting(one, "--vary") for one in varied):
        if key in choices or not split_values(text):
            message = f'"{key}" is given twice' if key in choices else f'"{key}" has no values'
            raise InputError(Problem(message, "Write KEY=A,B,C once.", key="--vary"))
        choices[key] = split_values(text)
    if (count := math.prod(map(len, choices.values()))) > MAX_RUNS:
        message = f"{count:,} runs are over the limit of {MAX_RUNS:,}"
        raise InputError(Problem(message, "Give fewer values.", key="--vary"))
    return [dict(zip(choices, one, strict=True)) for one in itertools.product(*choices.values())]


def sweep(
    file: Path,
    varied: Sequence[str],
    out: Path,
    settings: Mapping[str, Any],
    workers: int | None,
    engine: str,
    progress: Progress,
) -> tuple[Comparison, list[str]]:
    """The comparison of the runs that succeeded, and why the others failed."""
    chosen, size = combinations(varied), Pool(workers).size
    read_toml(file)
    _start_folder(out, progress)
    jobs = [
        (
            file,
            out / f"run-{number:03d}",
            {**settings, **{k: parse_value(v) for k, v in values.items()}},
            engine,
        )
        for number, values in enumerate(chosen, start=1)
    ]
    progress.stage("Sweeping", len(jobs))
    ends = [key.rpartition(".")[2] for key in chosen[0]]
    short = {
        key: end if ends.count(end) == 1 else key for key, end in zip(chosen[0], ends, strict=True)
    }
    runs, errors, rows = {}, {}, []
    for values, (_, folder, *_), error in zip(chosen, jobs, _run_all(jobs, size), strict=True):
        name = ", ".join(f"{short[key]}={value}" for key, value in values.items())
        row: dict[str, Any] = {"folder": folder.name, **values, "error": str(error or "")}
        if error:
            errors[name] = error
        else:
            runs[name] = RunFolder(folder)
            plan = Comparison({name: runs[name]}).plans.drop(columns="run").iloc[0].to_dict()
            last = {key: plan.pop(key) for key in DISPATCH_COLUMNS}  # New columns go at the end.
            row |= plan | runs[name].summary["cases"]["storage"]["weighted"] | last
        rows.append(row)
        progress.advance()
    write_csv(pd.DataFrame(rows), out / "sweep.csv")
    if not runs:
        raise next(iter(errors.values()))
    failures = [f'"{name}" failed: {error}' for name, error in errors.items()]
    comparison = Comparison(runs, failures)
    _finish_folder(comparison, out)
    return comparison, failures


def _run_all(jobs: Sequence[Job], workers: int) -> Iterator[CosimError | None]:
    """Each run has a process to itself, so that a crash takes no other run with it."""
    if not workers:
        yield from (_run_one(None, job) for job in jobs)
        return
    idle: SimpleQueue[Pool] = SimpleQueue()

    def run(job: Job) -> CosimError | None:
        pool = idle.get()
        try:
            return next(pool.map(_run_one, Parcel(None), [job]))
        except RunError as error:
            return error
        finally:
            idle.put(pool)

    with ExitStack() as stack:
        count = min(workers, len(jobs))
        for _ in range(count):
            idle.put(stack.enter_context(Pool(1)))
        threads = ThreadPoolExecutor(count)
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        yield from threads.map(run, jobs)


def _run_one(_: None, job: Job) -> CosimError | None:
    file, out, settings, engine = job
    try:
        run_file(file, out, settings, 0, engine, compared=True)
    except CosimError as error:
        return error
    return None
