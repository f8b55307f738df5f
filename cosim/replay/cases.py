"""The three cases of a run, in OpenDSS, with each day's voltages handed on as it is solved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cosim.engine.stepping.gauges import read_watched
from cosim.model.arrays import Ints
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.runs import DayRun
from cosim.model.study import Day, Study
from cosim.replay.day_order import solve_days
from cosim.replay.milestones import Runs, compact
from cosim.replay.replay import Replay, refuse_failure, solvable
from cosim.replay.solvers import OpenDss
from cosim.simulation.baseline import Baseline
from cosim.simulation.loop import Detail
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

VoltageSink = Callable[[str, Day, DayRun, Sequence[str]], None]
"""Takes a case, a day, its run and the names of its voltage points."""
_MOST_VOLTAGES_KEPT = 10_000_000
"""Of the idle days, 40 MB. An objective that watches voltages then needn't solve them again."""


class Cases(Replay):
    def __init__(
        self,
        study: Study,
        pool: Pool,
        progress: Progress,
        sink: VoltageSink | None = None,
        limits: Limits | None = None,
    ) -> None:
        self._sink = sink
        self._idle_pu: list[NDArray[np.float32]] = []
        super().__init__(study, pool, progress, limits)
        for run in self.milestones.foresee(self.baseline).expected:  # Workers get this baseline.
            refuse_failure("forecast case", run.failure)

    def storage(self, plan: Plan) -> Solution:
        """The plan at the age that it states. It must have a solution."""

        def days(baseline: Baseline, units: Plan) -> Runs:
            return self._recorded(["storage"], baseline, units)

        return solvable(self.solve(plan, days))

    def watching(self, watched: Ints) -> Runs:
        """The `renewables` days, with the spread of the watched voltages."""
        if not self._idle_pu:
            idle = OpenDss(self.baseline, Plan(), Detail.LIMITS, watched)
            return tuple(solve_days(idle, self._pool))
        runs = []
        for run, voltages in zip(self.baseline.without, self._idle_pu, strict=True):
            table = run.table.copy()
            for column, v_pu in zip(table.T, voltages, strict=True):
                read_watched(column, v_pu, watched)
            runs.append(replace(run, table=table))
        return tuple(runs)

    def _solve_idle(self, case: str, study: Study) -> Runs:
        names = [case]
        if not self.study.adds_to_base:
            names = ["base", "renewables"]
        elif self._sink and case == "renewables" and study is self.study:
            self.idle(study.year, renewables=False)  # The sink gets the cases in their order.
        return self._recorded(names, Baseline(study, Limits(), (), ()), Plan())

    def _recorded(self, names: list[str], baseline: Baseline, plan: Plan) -> Runs:
        """Under growth, the sink gets only the last year."""
        study = baseline.study
        sink = self._sink if study.year == self.study.year else None
        solver = OpenDss(baseline, plan, Detail.VOLTAGES if sink else Detail.FIGURES)

        def handed_on() -> Iterator[DayRun]:
            for day, run in zip(study.days, self._shown(names[0], solver), strict=True):
                if sink and run.voltages_pu is not None:
                    for name in names:
                        sink(name, day, run, study.feeder.points.names)
                    few = run.voltages_pu.size * len(study.days) <= _MOST_VOLTAGES_KEPT
                    if few and "renewables" in names:
                        self._idle_pu.append(run.voltages_pu)
                yield run

        return compact(study, handed_on(), units=True)
