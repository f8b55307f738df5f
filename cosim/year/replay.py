"""Every day of the profiles in a row. This is where the solver of a year is chosen."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from cachetools import FIFOCache

from cosim.engine.batch import Unsupported
from cosim.model.limits import Limits
from cosim.model.plan import Plan
from cosim.model.study import Study
from cosim.replay.day_order import LONG_FROM_DAYS
from cosim.replay.plan_key import plan_key
from cosim.replay.replay import Replay
from cosim.simulation.assets import with_prices
from cosim.simulation.dispatch import suits_batch
from cosim.simulation.solution import Solution
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress
from cosim.year.screen import NotScreened, ScreenedReplay

_SCREENED_KEPT = 6


class ReplayedYear(NamedTuple):
    """A plan on every day, and the same days without it."""

    without: Solution
    storage: Solution
    """It may have failed."""
    about: dict[str, Any]
    """Keys of `year_check` in the summary: the engine, and how the plan came to hold."""
    with_foresight: Callable[[Plan], Solution]
    """Values another plan on the same days, with a perfect forecast."""


class Year:
    def __init__(
        self, study: Study, limits: Limits | None, pool: Pool, progress: Progress, engine: str
    ) -> None:
        """Without `limits`, `"no-worse"` is the worst of the whole year."""
        self.study, self._limits, self._pool, self._progress = study, limits, pool, progress
        self._engine, self._reason = engine, ""
        self._screened: FIFOCache[str, tuple[Replay, Solution]] = FIFOCache(_SCREENED_KEPT)
        self._confirmed: dict[str, tuple[Replay, ReplayedYear]] = {}
        self._valued: dict[str, ReplayedYear] = {}

    def without(self, plan: Plan) -> Solution:
        """The `renewables` case, on the engine that would replay this plan."""
        return self._replay_for(plan).renewables()

    def screen(self, plan: Plan) -> Solution:
        """The plan at the age that it states, before OpenDSS has confirmed any day."""
        return self._screen_or_solve(plan)[1]

    def confirm(self, plan: Plan) -> ReplayedYear:
        """The plan as the run judges it."""
        if (key := self._key(plan)) not in self._confirmed:
            replay, solution = self._screen_or_solve(plan)
            about = self._in_opendss(self._reason)
            if isinstance(replay, ScreenedReplay):
                try:
                    solution, about = self._confirm(replay, solution)
                except NotScreened as reason:
                    self._decline(str(reason))
                    replay, about = self._exact, self._in_opendss(self._reason)
                    solution = replay.solve(plan)
            without = replace(replay.renewables(), days=solution.without)
            self._confirmed[key] = (
                replay,
                ReplayedYear(without, solution, about, self.with_foresight),
            )
        return self._confirmed[key][1]

    def replay(self, plan: Plan) -> ReplayedYear:
        """The same, with all that its money needs."""
        if (key := self._key(plan)) not in self._valued:
            year = self.confirm(plan)
            valued = self._confirmed[key][0].with_other_ages(year.storage, plan)
            self._valued[key] = year._replace(storage=valued)
        return self._valued[key]

    def valued(self, plan: Plan) -> Solution:
        return self.replay(plan).storage

    def with_foresight(self, plan: Plan) -> Solution:
        """The plan's value with a perfect forecast. OpenDSS confirms none of its days."""
        with suppress(Unsupported):
            return self._replay_for(plan).with_foresight(plan)
        return self._exact.with_foresight(plan)

    def _confirm(
        self, replay: ScreenedReplay, screened: Solution
    ) -> tuple[Solution, dict[str, Any]]:
        solution, days = replay.confirmed(screened)
        if solution.failure:
            return solution, self._in_opendss("")
        return solution, {"engine": "batch", "engine_reason": "", **days.describe()}

    def _key(self, plan: Plan) -> str:
        return plan_key(with_prices(self.study, plan))

    def _screen_or_solve(self, plan: Plan) -> tuple[Replay, Solution]:
        if (key := self._key(plan)) not in self._screened:
            replay = self._replay_for(plan)
            try:
                solution = replay.solve(plan)
            except Unsupported as reason:  # Of what the plan's measures bring.
                self._decline(f"it doesn't model {reason}")
                replay = self._exact
                solution = replay.solve(plan)
            self._screened[key] = replay, solution
        return self._screened[key]

    def _replay_for(self, plan: Plan) -> Replay:
        few = len(self.study.days) < LONG_FROM_DAYS
        if self._engine == "opendss" or (few and self._engine == "auto"):
            return self._exact
        if not suits_batch(self.study, plan):
            self._decline("it doesn't model a closed-loop dispatcher")
            return self._exact
        return self._fast or self._exact

    @cached_property
    def _fast(self) -> Replay | None:
        try:
            forced = self._engine == "batch"
            return self._held(ScreenedReplay(self.study, self._pool, self._progress, forced))
        except Unsupported as reason:
            self._decline(f"it doesn't model {reason}")
        except NotScreened as reason:
            self._decline(str(reason))
        return None

    @cached_property
    def _exact(self) -> Replay:
        return self._held(Replay(self.study, self._pool, self._progress))

    def _held(self, replay: Replay) -> Replay:
        if self._limits:  # "rating" goes day by day.
            own = replay.baseline.limits
            replay.hold_to(
                replace(self._limits, already_over=own.already_over, settled=own.settled)
            )
        return replay

    def _decline(self, reason: str) -> None:
        said, self._reason = self._reason, f"The batch solver is not used: {reason}."
        if self._reason != said:
            self._progress.say(f"{self._reason} Solving the year in OpenDSS.")

    def _in_opendss(self, reason: str) -> dict[str, Any]:
        counts = {"days_confirmed": len(self.study.days), "days_in_doubt": 0}
        return {"engine": "opendss", "engine_reason": reason, **counts, "disagreement": None}
