"""From the [circuit] table to a script and a feeder."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

from cosim.errors import InputError, Problem, suggest
from cosim.model.feeder import Feeder
from cosim.model.study import Script
from cosim.readers.dss import read_model
from cosim.replay.head_fit import FittedDay
from cosim.scenario import catalogue
from cosim.scenario.document import absolute
from cosim.scenario.schema import CircuitTable
from cosim.workers.engine_tasks import start_engines, survey_on
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress


class LoadedCircuit(NamedTuple):
    model: str
    """The catalogue name, or the master's absolute path."""
    script: Script
    feeder: Feeder
    digest: str


class CircuitLoader:
    """Loads each circuit and reads each file once, however many variants of a scenario use it."""

    def __init__(self, pool: Pool | None = None, progress: Progress | None = None) -> None:
        self.pool, self.progress = pool or Pool(0), progress or Progress()
        self.readings: dict[Hashable, Any] = {}
        self.fitted_days: dict[str, FittedDay] = {}
        self._loaded: dict[CircuitTable, LoadedCircuit] = {}
        start_engines(self.pool)

    def load(self, table: CircuitTable, file: Path) -> LoadedCircuit:
        bundled = table.model in catalogue.entries()
        if not bundled:
            path = absolute(table.model, file.parent)
            if not (path.suffix or path.exists()):
                fix = (
                    f"{suggest(table.model, catalogue.entries())} Or give the path of a .dss file."
                )
                raise InputError(Problem(f'there is no model "{table.model}"', fix, key="model"))
            table = table.model_copy(update={"model": path.as_posix()})
        if table not in self._loaded:
            try:
                master = catalogue.locate(table.model) if bundled else Path(table.model)
                script = read_model(master, table.commands, str(file))
            except InputError as error:
                raise _under_model(error, file) from None
            feeder = survey_on(self.pool, script, table.grid_element, table.controls)
            text = "\n".join([*(command.text for command in script.commands), *feeder.setup])
            digest = hashlib.sha256(f"{text}{table.grid_element}{table.controls}".encode())
            self._loaded[table] = LoadedCircuit(table.model, script, feeder, digest.hexdigest())
        return self._loaded[table]


def _under_model(error: InputError, file: Path) -> InputError:
    problems = []
    for problem in error.problems:
        own = problem.file == str(file)
        place = Problem(problem.message, "", "" if own else problem.file, problem.key)
        problems.append(Problem(str(place), problem.fix, key="commands" if own else "model"))
    return InputError(*problems)


def script_warnings(script: Script) -> list[str]:
    if not script.skipped:
        return list(script.warnings)
    listed = [f"`{c.text[:40]}` ({Path(c.file).name}:{c.line})" for c in script.skipped[:20]]
    more = f" and {len(script.skipped) - 20} more" if script.skipped[20:] else ""
    skipped = f"Skipped the model's commands that solve, show or write: {', '.join(listed)}{more}."
    return [*script.warnings, skipped]
