"""A scenario that is stepped from the user's own code."""

from __future__ import annotations

import math
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from cosim.engine.session import OwnEngine
from cosim.errors import InputError, Problem, RunError, SolveError, StrategyError, suggest
from cosim.model.plan import Dispatch, Plan
from cosim.model.runs import DayRun
from cosim.model.setpoints import Setpoints
from cosim.model.study import Day, Study
from cosim.replay.cases import Cases
from cosim.replay.milestones import Milestones
from cosim.replay.replay import solvable
from cosim.report.notebook import Result
from cosim.results.folder import new_folder
from cosim.results.result import SUMMARY
from cosim.results.voltages import VOLTAGES, VoltageFile, VoltageStore
from cosim.scenario.load import Scenario, ScenarioSource, load_scenario
from cosim.simulation.apply_plan import units_in_year
from cosim.simulation.baseline import Baseline
from cosim.simulation.equipment_day import CLASS_OF
from cosim.simulation.loop import DayLoop, Detail
from cosim.simulation.strategy import State
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.workflows.run import in_folder, run_scenario, with_report, write_run

_CASES = ("base", "renewables", "storage")
_RESET = "Call reset() to begin a day."
_DISPATCHER = "replay"
_YEAR_KEYS = ("year_check", "hold_all_year")
_NO_YEAR = "time.{} is left out, because the setpoints cover only the days that were stepped."
_GROWN = "Year {} was stepped. The earlier years of [growth] were given the same setpoints."
_RETIRED = 'The battery "{}" is retired by the year that was stepped, so it idles in every year.'


class Simulation:
    """A scenario whose days you step through, giving the setpoints of each step.

    Your code takes the place of the scenario's dispatcher. The days without the batteries are
    solved when the simulation opens. Each open simulation has an OpenDSS engine of its own in this
    process. Use it in a `with` block, or call `close`.

    Parameters
    ----------
    scenario : path or mapping
        A scenario file, or the same tables as a mapping, in which a profile may be a pandas
        Series. If it has a `[plan]`, the planner runs first and you step what it chose. Under
        `[growth]`, you step the last year.
    settings : mapping, optional
        Scenario keys to change, as in `cosim.run`.

    Raises
    ------
    InputError
        If the scenario can't be used.

    Examples
    --------
    >>> with cosim.Simulation("scenario.toml") as simulation:
    ...     for day in simulation.study.days:
    ...         state = simulation.reset(day.name)
    ...         while not simulation.done:
    ...             state = simulation.step(cosim.Setpoints(my_controller(state)))
    ...     result = simulation.result()
    """

    def __init__(
        self, scenario: ScenarioSource, *, settings: Mapping[str, Any] | None = None
    ) -> None:
        self._engine, self._scratch = OwnEngine(), Path(tempfile.mkdtemp(prefix="cosim-"))
        self._close = weakref.finalize(self, _release, self._engine, self._scratch)
        self._voltages = VoltageStore(self._scratch)
        self._loop: DayLoop | None = None
        self._index, self._stopped = 0, ""
        self._runs: dict[int, DayRun] = {}
        try:
            with self._engine:
                read = load_scenario(scenario, settings)
            self._scenario = _with_plan_made(read, self._scratch).at_horizon()
            with self._engine:
                given = self._scenario.study
                self._numbers = {day.name: index for index, day in enumerate(given.days)}
                self._cases = Cases(given, Pool(0), Progress(), self._voltages.add)
                built = self._cases.milestones.forecasting(given.plan)
                units = units_in_year(given, given.plan)
                self._baseline = replace(built, study=replace(built.study, plan=units))
        except BaseException:
            self.close()
            raise

    @property
    def study(self) -> Study:
        """The scenario as it was read: its `days`, its `feeder`, and its batteries in `plan`.

        Its measures are built into the feeder.
        """
        return self._baseline.study

    @property
    def done(self) -> bool:
        """Whether the day has ended, with its last step or with a step that has no solution."""
        return bool(self._stopped)

    def reset(self, day: str | Day | None = None) -> State:
        """Begin a day at midnight, in place of any earlier try at that day.

        Days may be run in any order, unless the scenario carries the charge over midnight. Then a
        day starts where the one before it ended, and beginning it discards the days after it.

        Parameters
        ----------
        day : str or Day, optional
            One of `study.days`, or its name. By default the first.

        Returns
        -------
        State
            What a controller measures as the first step begins.
        """
        self._check_open()
        study, index = self.study, self._number_of(day)
        before = self._runs.get(index - 1) if study.carry_soc else None
        if study.carry_soc and index and before is None:
            raise RunError(
                f'The day "{study.days[index].name}" starts where "{study.days[index - 1].name}"'
                " ends, and that day is not finished. Step the days in order, or set"
                " time.carry_soc = false."
            )
        for later in range(index, len(study.days) if study.carry_soc else index + 1):
            self._runs.pop(later, None)
        steering = self._baseline.steering(index, study.plan, before)
        start = before.ending if before else None
        loop = DayLoop(study, study.days[index], study.plan, steering, Detail.VOLTAGES, start=start)
        self._loop, self._index, self._stopped = None, index, ""
        with self._engine:
            loop.start()
            self._loop = loop
            return self._outcome(loop)

    def step(self, setpoints: Setpoints) -> State:
        """Solve the next step.

        Parameters
        ----------
        setpoints : Setpoints
            What is asked for in this step. `Setpoints()` leaves the batteries idle.

        Returns
        -------
        State
            The step that was solved, and the inputs of the next one. After the day's last step,
            `State.step` is the number of steps, and the inputs are still those of the last one.

        Raises
        ------
        RunError
            If the setpoints can't be used. Nothing has changed then, so the step may be tried
            again. Also if the day has ended or the step has no solution; `reset` then recovers.
        """
        self._check_open()
        if (loop := self._loop) is None or self._stopped:
            raise RunError(f"{self._stopped or 'No day has begun.'} {_RESET}")
        with self._engine:
            try:
                loop.step(setpoints)
            except StrategyError:
                raise
            except BaseException:
                # Ctrl-C in a notebook can leave OpenDSS half way through the step.
                self._stopped = "The last step was interrupted."
                loop.circuit.spoil()
                raise
            return self._outcome(loop)

    def result(self, out: str | PathLike[str] | None = None) -> Result:
        """Write the run folder, once every day is finished. You may step on afterwards.

        Its `scenario.toml` holds the setpoints that were given, so it runs again by itself.

        Parameters
        ----------
        out : path, optional
            The folder. By default a temporary one, which lasts as long as the Result.

        Returns
        -------
        Result
            As from `cosim.run`.
        """
        self._check_open()
        days = self.study.days
        if missing := [day.name for index, day in enumerate(days) if index not in self._runs]:
            more = f", nor are {len(missing) - 1} more" if missing[1:] else ""
            raise RunError(
                f'A result needs every day, and "{missing[0]}" is not finished{more}. For each of'
                " study.days, call reset(day.name), and then step until done."
            )
        return in_folder(out, self._write)

    def close(self) -> None:
        """Free the engine and the scratch files. Results that were taken stay."""
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if not self._close.alive:
            raise RunError("This simulation is closed. Use it inside its `with` block.")

    def _number_of(self, day: str | Day | None) -> int:
        name = "" if day is None else day.name if isinstance(day, Day) else str(day)
        if day is not None and name not in self._numbers:
            raise InputError(Problem(f'there is no day "{name}"', suggest(name, self._numbers)))
        return self._numbers.get(name, 0)

    def _outcome(self, loop: DayLoop) -> State:
        if loop.failure:
            self._stopped = f"There is no solution on {loop.failure}."
            raise SolveError(f"{self._stopped} Look at the setpoints that led to it.")
        if loop.done:
            day, run = self.study.days[self._index], loop.finish()
            self._voltages.add("storage", day, run)
            self._runs[self._index] = replace(run, voltages_pu=None)
            self._stopped = f'The day "{day.name}" has had all its {self.study.steps} steps.'
        return loop.state()

    def _write(self, out: Path) -> Result:
        runs = tuple(run for _, run in sorted(self._runs.items()))
        study = _as_replay(self._scenario.study, runs)
        stages = Milestones(replace(self._cases.baseline, study=study), Pool(0))

        def days(baseline: Baseline, plan: Plan) -> Sequence[DayRun]:
            stepped = baseline.study.year == study.year
            return runs if stepped else self._cases.days(baseline, plan)

        with self._engine:
            storage = solvable(stages.solution(study.plan, stages.solve(study.plan, days)))
        scenario = self._scenario._replace(study=study, year_check=False)
        with new_folder(out.resolve(), SUMMARY, lambda text: None) as folder:
            with closing(VoltageFile(folder / VOLTAGES, study)) as voltages:
                for case in _CASES:
                    for day, run in zip(study.days, runs, strict=True):
                        points = (self.study if case == "storage" else study).feeder.points.names
                        filled = self._voltages.filled(case, day, run)
                        voltages.add(case, day, filled, points)
            valued = self._cases.with_other_ages(storage, study.plan)
            write_run(scenario, folder, self._cases, valued, None, Pool(0), Progress())
        return with_report(out)


def _with_plan_made(scenario: Scenario, scratch: Path) -> Scenario:
    """Run the scenario's planner, if it has one, and give what it chose as fixed units."""
    if not scenario.planner:
        return scenario
    with Pool(0) as pool:
        planned = run_scenario(scenario, scratch / "planned", pool, Progress())
    fixed = load_scenario(planned.folder / "plan.toml")
    shutil.rmtree(planned.folder)
    note = f'The planner "{planned.summary["search"]["strategy"]}" chose the plan that was stepped.'
    if not planned.summary["feasible"]:
        note += " It found no feasible plan, so this is the least bad one."
    return fixed._replace(study=replace(fixed.study, warnings=(*fixed.study.warnings, note)))


def _release(engine: OwnEngine, scratch: Path) -> None:
    engine.give_back()
    shutil.rmtree(scratch, ignore_errors=True)


def _as_replay(study: Study, runs: Sequence[DayRun]) -> Study:
    """The study whose dispatcher gives the setpoints that these days were given."""
    days = {day.name: _setpoints(study, run) for day, run in zip(study.days, runs, strict=True)}
    data = {**study.scenario, "dispatch": {"strategy": _DISPATCHER, "days": days}}
    # The default limits of the scenario's own dispatcher stay in force without it.
    if limits := study.limits.model_dump(exclude_unset=True):
        data["limits"] = limits
    if dropped := [key for key in _YEAR_KEYS if data.get("time", {}).get(key)]:
        data["time"] = {key: value for key, value in data["time"].items() if key not in dropped}
    grown = [_GROWN.format(study.year)] if study.growth else []
    grown += [_RETIRED.format(b.name) for b in study.plan.batteries if b.retired]
    return replace(
        study,
        plan=replace(study.plan, dispatch=Dispatch(_DISPATCHER, {"days": days})),
        scenario=data,
        warnings=(*study.warnings, *map(_NO_YEAR.format, dropped), *grown),
    )


def _setpoints(study: Study, run: DayRun) -> dict[str, dict[str, list[float]]]:
    """By field of `Setpoints` and by unit, a value for each step. NaN asks for nothing."""
    found: dict[str, dict[str, list[float]]] = {}
    record, units = run.batteries, run.generators
    stepped = units_in_year(study, study.plan).batteries
    for field, rows in (("kw", record.requested_kw), ("kvar", record.requested_kvar)):
        for battery, row in zip(stepped, rows, strict=True):
            if row.any():
                found.setdefault(field, {})[battery.name] = row.tolist()
    if units:
        caps_kw = np.where(np.isinf(units.requested_cap_kw), np.nan, units.requested_cap_kw)
        for field, rows in (
            ("generator_cap_kw", caps_kw),
            ("generator_kvar", units.requested_kvar),
        ):
            for name, row in zip(units.names, rows, strict=True):
                if not np.isnan(row).all():
                    found.setdefault(field, {})[name] = row.tolist()
    field_of = {kind: field for field, kind in CLASS_OF.items()}
    for move in run.moves:
        kind, _, name = move.element.partition(".")
        series = found.setdefault(field_of[kind], {}).setdefault(name, [math.nan] * study.steps)
        series[move.step] = move.requested
    return found
