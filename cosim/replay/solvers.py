"""The two ways to solve a case's days. Each is sent to the workers whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from cosim.engine.batch import LANES
from cosim.model.arrays import Ints
from cosim.model.plan import Plan
from cosim.model.runs import DayRun
from cosim.model.tariff import MONTHS
from cosim.simulation.baseline import Baseline
from cosim.simulation.dispatch import has_feedback, is_dispatched, linearises
from cosim.simulation.loop import Detail, solve_day

if TYPE_CHECKING:
    from cosim.simulation.batch import BatchStudy

_SMALL_POINTS = 1_000
"""With fewer, a controller takes longer than the power flow, so its days go to two workers."""
Asked = tuple[int, DayRun | None]
"""The number of a day, and the day before it if that passes anything on."""


@dataclass(eq=False)
class Solver:
    """A plan without measures, on a baseline whose study has them built."""

    baseline: Baseline
    """It needs days of its own only if a dispatcher runs."""
    plan: Plan = field(default_factory=Plan)
    detail: Detail = Detail.FIGURES
    watched: Ints | None = None
    steps: Sequence[Sequence[int]] = ()
    """By day, the only steps to solve."""

    def __post_init__(self) -> None:
        self.study = self.baseline.study
        self.dispatched = is_dispatched(self.study, self.plan)
        if not (self.dispatched or self.steps):  # They would only weigh on the trip.
            self.baseline = replace(self.baseline, without=(), expected=())

    @property
    def lanes(self) -> int:
        """How many days it solves for the price of one."""
        return 1

    @property
    def may_restart_taps(self) -> bool:
        """Whether a day may begin on other taps than the day before it left."""
        return False

    def solve(self, asked: Sequence[Asked]) -> list[DayRun]:
        raise NotImplementedError


class OpenDss(Solver):
    def solve(self, asked: Sequence[Asked]) -> list[DayRun]:
        return [self._day(index, before) for index, before in asked]

    def _day(self, index: int, before: DayRun | None) -> DayRun:
        if self.dispatched or self.steps:
            only = self.steps[index] if self.steps else None
            return self.baseline.solve(index, self.plan, self.detail, self.watched, before, only)
        day, start = self.study.days[index], before.ending if before else None
        return solve_day(self.study, day, self.plan, None, self.detail, self.watched, start=start)


class Batch(Solver):
    """Raises `Unsupported` for a circuit that it doesn't model."""

    @property
    def lanes(self) -> int:
        """A dispatcher that linearises has its days solved one by one."""
        if linearises(self.study, self.plan):
            return 1
        is_small = len(self.study.feeder.points.names) < _SMALL_POINTS
        return MONTHS // 2 if is_small and has_feedback(self.study, self.plan) else LANES

    @cached_property
    def may_restart_taps(self) -> bool:
        return has_feedback(self.study, self.plan)

    def solve(self, asked: Sequence[Asked]) -> list[DayRun]:
        from cosim.simulation.batch import dispatch_and_solve

        days = [(index, self.plan, before) for index, before in asked]
        return dispatch_and_solve(self._batch, self.baseline, days, self.detail)

    @cached_property
    def _batch(self) -> BatchStudy:
        from cosim.simulation.batch import BatchStudy  # numba is slow to import

        loading = self.detail >= Detail.FIGURES or self.study.limits.on_loading
        return BatchStudy(self.study, self.watched, loading, by_element=loading)
