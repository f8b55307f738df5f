"""Running a scenario for every combination of some values."""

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
from cosim.results.comparison import WEIGHTED, Comparison
from cosim.results.csv_file import write_csv
from cosim.results.result import RunFolder
from cosim.scenario.document import parse_value, split_setting
from cosim.workers.pool import Parcel, Pool
from cosim.workers.progress import Progress
from cosim.workflows.compare import finish_folder, start_folder
from cosim.workflows.run import run_file

MAX_RUNS = 10_000
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
Job = tuple[Path, Path, dict[str, Any], str]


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
    start_folder(out, progress)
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
            row |= Comparison({name: runs[name]}).plans.drop(columns="run").iloc[0].to_dict()
            row |= runs[name].summary["cases"]["storage"][WEIGHTED]
        rows.append(row)
        progress.advance()
    write_csv(pd.DataFrame(rows), out / "sweep.csv")
    if not runs:
        raise next(iter(errors.values()))
    failures = [f'"{name}" failed: {error}' for name, error in errors.items()]
    comparison = Comparison(runs, failures)
    finish_folder(comparison, out)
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
        run_file(file, out, settings, 0, engine)
    except CosimError as error:
        return error
    return None
