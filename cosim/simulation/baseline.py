"""The days without a plan: what dispatchers forecast from and plans are valued against."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from cosim.economics.tariff_terms import Margin, margin, peak_charges_today
from cosim.engine.network import DayStates
from cosim.engine.session import aside
from cosim.model.arrays import Floats, Ints
from cosim.model.limits import Limits
from cosim.model.linearisation import Linearisation
from cosim.model.plan import Plan
from cosim.model.runs import BatteryRun, CircuitState, DayRun
from cosim.model.setpoints import Schedule
from cosim.model.study import Study, as_forecast, planned_output_kw
from cosim.simulation.dispatch import Controller, Steering, clip_schedule, is_dispatched
from cosim.simulation.feedback import gains_for
from cosim.simulation.generation import all_generators, expected_kw
from cosim.simulation.linearise import linearised, solve_with_states
from cosim.simulation.loop import Detail, sample_day, solve_day
from cosim.simulation.strategy import Forecast


@dataclass(frozen=True, eq=False)
class Trials:
    """The schedules that a dispatcher has had solved. The one that it chooses needn't be again."""

    solve: Callable[[BatteryRun], tuple[DayRun, DayStates]]
    """The day as it is forecast."""
    runs: list[DayRun] = field(default_factory=list)

    def find(self, chosen: BatteryRun | Controller | None) -> DayRun | None:
        if not isinstance(chosen, BatteryRun) or chosen.generator_orders is not None:
            return None
        for run in self.runs:
            own = run.batteries
            same = np.array_equal(own.kw, chosen.kw) and np.array_equal(own.kvar, chosen.kvar)
            if same and own.generator_orders is None:
                return replace(run, batteries=chosen)
        return None


@dataclass(eq=False)
class Baseline:
    study: Study
    limits: Limits
    without: tuple[DayRun, ...]
    """The `renewables` case as it happens."""
    expected: tuple[DayRun, ...]
    """The same as forecast. It is empty until `Milestones.foresee` is asked for it."""

    @cached_property
    def expected_limits(self) -> Limits:
        """The limits as a dispatcher knows them: `"rating"` is judged against the forecast."""
        pairs = zip(self.study.days, self.expected, strict=True)
        wrong = {day.name: run for day, run in pairs if day.forecast is not day.profiles}
        return self.limits.against(self.study.feeder.ratings, wrong)

    def foreseen(self) -> Baseline:
        """The same days with a perfect forecast."""
        days = tuple(replace(day, forecast=day.profiles) for day in self.study.days)
        return replace(self, study=replace(self.study, days=days, past=None), expected=self.without)

    def start(self, index: int) -> CircuitState | None:
        """The state in which the circuit begins a day when there is no plan."""
        return self.without[index - 1].ending if index else None

    @cached_property
    def _tariff(self) -> Margin:
        return margin(self.study, np.array([run.grid_kw for run in self.expected]))

    def metered(self, index: int, plan: Plan, run: DayRun, before: DayRun | None) -> DayRun:
        """A solved day, with the import that the dispatchers of later days are to count on.

        That leaves out the losses which charging added. A dispatcher that can't foresee them would
        otherwise charge up to yesterday's peak, pass it by those losses, and raise it every day.
        """
        study = self.study
        if not (study.tariff and study.tariff.demand and plan.batteries):
            return run
        supplied_kw = planned_output_kw(plan, study.days[index].profiles, study.steps)
        supplied_kw += run.batteries.kw.sum(axis=0)
        today_kw = np.minimum(run.grid_kw, self.without[index].grid_kw - supplied_kw)
        return replace(run, metered_kw=(*(before.metered_kw if before else ()), today_kw))

    def controller(
        self, index: int, plan: Plan, before: DayRun | None = None, trials: Trials | None = None
    ) -> Controller:
        """The plan's dispatcher, ready for a day. `before` is the last day, from `metered`."""
        foresight = self._foresight(index, plan, before, trials)
        return Controller(plan, self.study.days[index], *foresight)

    def steering(self, index: int, plan: Plan, before: DayRun | None) -> Steering:
        """The same day, ready for setpoints that come from outside."""
        forecast, net_load_kw = self._foresight(index, plan, before)
        steering = Steering(plan, self.study.days[index], forecast, net_load_kw, "the controller")
        steering.open(forecast.soc_start)
        return steering

    def _foresight(
        self, index: int, plan: Plan, before: DayRun | None, trials: Trials | None = None
    ) -> tuple[Forecast, Floats]:
        """The day's forecast, and the import that it really has with the batteries idle."""
        study, day, idle = self.study, self.study.days[index], self.expected[index]
        feeder, grid_kw, phase_kw = study.feeder, idle.grid_kw.copy(), idle.phase_kw.copy()
        net_load_kw = self.without[index].grid_kw.copy()
        for unit, output_kw in expected_kw(study, day.forecast, plan):
            grid_kw -= output_kw
            phase_kw -= np.outer(feeder.phase_shares(unit.bus), output_kw)
        for _, output_kw in expected_kw(study, day.profiles, plan):
            net_load_kw -= output_kw
        soc_start = np.array([battery.soc_initial for battery in plan.batteries])
        if before and study.carry_soc:
            soc_start = before.batteries.soc[:, -1]
        trials = trials or self._in_opendss(index, plan, before, Detail.LIMITS)
        ending = self.without[index].ending
        forecast = Forecast(
            study=study,
            day=day.name,
            date=day.date,
            batteries=plan.batteries,
            profiles=day.forecast,
            grid_kw=grid_kw,
            grid_kvar=idle.grid_kvar.copy(),
            phase_kw=phase_kw,
            phase_shares=np.array([feeder.phase_shares(b.bus) for b in plan.batteries]).reshape(
                -1, 3
            ),
            limits=self.expected_limits,
            ceiling_kw=self.limits.most_import_kw(feeder, idle),
            soc_start=soc_start.copy(),
            free_start=study.free_start,
            linearise=partial(self._linearise, index, plan, soc_start, trials),
            loss_kw=idle.loss_kw.copy(),
            generators=tuple(all_generators(study, plan)),
            gains=partial(gains_for, study, plan, bool(ending and ending.history)),
            idle=idle,
        )
        if study.tariff:
            near, earlier_kw = self._tariff, before.metered_kw if before else ()
            plan_kw = sum(unit.kw for unit in plan.units)
            prices = {"price": near.buy[index].copy(), "sell_price": near.sell[index].copy()}
            peaks = peak_charges_today(study, near, index, earlier_kw, plan_kw)
            forecast = replace(forecast, profiles={**day.forecast, **prices}, peak_charges=peaks)
        return forecast, net_load_kw

    def solve(
        self,
        index: int,
        plan: Plan,
        detail: Detail,
        watched: Ints | None = None,
        before: DayRun | None = None,
        steps: Sequence[int] | None = None,
    ) -> DayRun:
        """The `storage` case of a day, in OpenDSS. It goes on from `before`, if that is given.

        With `steps` only those are solved, unless a closed-loop dispatcher needs them all.
        """
        start = before.ending if before and self.study.carry_soc else None
        dispatched = is_dispatched(self.study, plan)
        day, trials = self.study.days[index], self._in_opendss(index, plan, before, detail)
        as_foreseen = day.forecast is day.profiles and start is self._foreseen_start(index, before)
        # An unbroken run goes on from the day that its engine solved last, so no trial can serve.
        unbroken = any(state and state.history for state in (start, self.without[index].ending))
        may_reuse = as_foreseen and watched is None and steps is None and not unbroken
        batteries = self.controller(index, plan, before, trials).begin() if dispatched else None
        if may_reuse and (known := trials.find(batteries)):
            run = known
        elif steps is None or isinstance(batteries, Controller):
            run = solve_day(self.study, day, plan, batteries, detail, watched, start=start)
        else:
            run = sample_day(self.study, day, plan, batteries, steps, self.without[index].taps)
        return self.metered(index, plan, run, before)

    def _foreseen_start(self, index: int, before: DayRun | None) -> CircuitState | None:
        """The taps that the plan's own day before has left, where it has been solved."""
        return before.ending if before and before.ending else self.start(index)

    def _in_opendss(self, index: int, plan: Plan, before: DayRun | None, detail: Detail) -> Trials:
        def solve(record: BatteryRun) -> tuple[DayRun, DayStates]:
            day, start = as_forecast(self.study.days[index]), self._foreseen_start(index, before)
            with aside(bool(start and start.history)):
                begun = start.snapshot if start else None
                return solve_with_states(self.study, day, plan, record, detail, begun)

        return Trials(solve)

    def _linearise(
        self, index: int, plan: Plan, soc_start: Floats, trials: Trials, schedule: Schedule
    ) -> Linearisation:
        day = as_forecast(self.study.days[index])
        done = clip_schedule(self.study, plan, soc_start, schedule, f'day "{day.name}": a schedule')
        run, states = trials.solve(done)
        trials.runs.append(run)
        sites = [battery.bus for battery in plan.batteries]
        return linearised(self.study, self.expected_limits, day, plan, run, states, sites)
