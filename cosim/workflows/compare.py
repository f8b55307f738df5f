"""Setting runs side by side, and running scenarios for that."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.errors import CosimError, InputError, Problem
from cosim.report.comparison_page import write_comparison
from cosim.results.comparison import Comparison
from cosim.results.csv_file import write_csv
from cosim.results.folder import new_folder, writing
from cosim.results.result import RunFolder
from cosim.results.writer import write_json
from cosim.scenario.load import load_scenario
from cosim.workers.engine_tasks import circuit_loader
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.workflows.run import run_scenario

FORMAT = 1
MARKER = "compare.json"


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
        loader = None if all(path.is_dir() for path in paths) else circuit_loader(pool)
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
        start_folder(out, progress)
        for name, scenario in scenarios.items():
            progress.say(f"Running {named[name]}")
            try:
                runs[name] = run_scenario(scenario, out / name, pool, progress, engine)
            except CosimError as error:
                if len(failures) == len(named) - 1:
                    raise
                failures.append(f'"{name}" failed: {error}')
    comparison = Comparison({name: runs[name] for name in named if name in runs}, failures)
    finish_folder(comparison, out)
    return comparison, failures


def _names(paths: Sequence[Path]) -> list[str]:
    stems = [path.resolve().name if path.is_dir() else path.stem for path in paths]
    folded = [stem.casefold() for stem in stems]
    return [
        stem if folded.count(stem.casefold()) == 1 else f"{stem} ({number})"
        for number, stem in enumerate(stems, start=1)
    ]


def start_folder(out: Path, progress: Progress) -> None:
    """Runs go straight into the folder, so that those which finish outlast an interruption."""
    with new_folder(out.resolve(), MARKER, progress.say) as folder:
        write_json({"format": FORMAT, "runs": []}, folder / MARKER)


def finish_folder(comparison: Comparison, out: Path) -> None:
    with writing(out):
        write_csv(comparison.figures, out / "compare.csv")
        write_csv(comparison.plans, out / "plans.csv")
        write_comparison(comparison, out / "compare.html")
        runs = [
            {"name": n, "folder": r.folder.resolve().as_posix()} for n, r in comparison.runs.items()
        ]
        write_json({"format": FORMAT, "runs": runs, "warnings": comparison.warnings}, out / MARKER)
