"""Asking a dispatcher, and holding its answers to what the batteries can do."""

from __future__ import annotations

from typing import Any

import numpy as np

from cosim.errors import Problems, StrategyError
from cosim.model.arrays import Floats
from cosim.model.battery import Bank, follow
from cosim.model.plan import Dispatch, Plan
from cosim.model.runs import BatteryRun, Row, clock
from cosim.model.schedule import Schedule, Setpoints
from cosim.model.settings import validate
from cosim.model.study import Day, Study
from cosim.simulation.registry import blaming, find
from cosim.simulation.strategy import DayAhead, Dispatcher, Forecast, State


def is_day_ahead(study: Study, plan: Plan) -> bool:
    name = (plan.dispatch or Dispatch()).strategy
    return not plan.batteries or issubclass(find(name, Dispatcher, study.sources), DayAhead)


class Controller:
    """One dispatcher on one day."""

    def __init__(self, plan: Plan, day: Day, forecast: Forecast, net_load_kw: Floats) -> None:
        self._plan, self._day, self._forecast = plan, day, forecast
        self._net_load_kw, self._study = net_load_kw, forecast.study
        dispatch = plan.dispatch or Dispatch()
        self._who = f'day "{day.name}": the dispatcher "{dispatch.strategy}"'
        kind, problems = find(dispatch.strategy, Dispatcher, self._study.sources), Problems()
        options = validate(kind.Options, dispatch.options, "dispatch", problems)
        problems.raise_any()
        with blaming(self._who):
            self._dispatcher = kind(options)

    def begin(self) -> BatteryRun | Controller:
        """The whole day of a day-ahead dispatcher; else this controller, to be asked each step."""
        dispatcher, forecast = self._dispatcher, self._forecast
        soc_start = forecast.soc_start.copy()
        with blaming(self._who):
            dispatcher.forecast = forecast
            dispatcher.start_day(forecast)
            if isinstance(dispatcher, DayAhead):
                schedule = dispatcher.schedule(forecast)
                return clip_schedule(self._study, self._plan, soc_start, schedule, self._who)
        self.record = BatteryRun.idle(len(soc_start), forecast.steps)
        self.record.soc_start[:] = soc_start
        self._bank = Bank.of(self._plan.batteries)
        self._terminals = [self._study.feeder.points_at(b.bus) for b in self._plan.batteries]
        self._named = {name: row for name, row in self._day.profiles.items() if ":" not in name}
        return self

    def advance(self, step: int, last: Floats, voltages_pu: Floats) -> None:
        """Fill in `record` for a step, from the last solved column of the table."""
        record, count = self.record, len(self._terminals)
        soc = record.soc[:, step - 1] if step else record.soc_start
        state = State(
            step=step,
            soc=soc.copy(),
            net_load_kw=float(self._net_load_kw[step]),
            profiles={name: float(row[step]) for name, row in self._named.items()},
            grid_kw=float(last[Row.GRID_KW]),
            grid_kvar=float(last[Row.GRID_KVAR]),
            battery_kw=record.kw[:, step - 1].copy(),
            battery_kvar=record.kvar[:, step - 1].copy(),
            battery_v_pu=np.array([voltages_pu[points].mean() for points in self._terminals]),
            voltages_pu=voltages_pu.copy(),
        )
        who = f"{self._who}, at step {step} ({clock(step, self._study.step_minutes)}),"
        with blaming(who):
            asked = self._dispatcher.step(state)
        if not isinstance(asked, Setpoints):
            raise StrategyError(f"{who} returned {type(asked).__name__}, not cosim.Setpoints.")
        kw = _numbers(asked.kw, (count,), "kw", who)
        kvar = (
            np.zeros(count) if asked.kvar is None else _numbers(asked.kvar, (count,), "kvar", who)
        )
        done = follow(self._bank, soc, kw[:, None], kvar[:, None], self._study.step_hours)
        for name in ("requested_kw", "requested_kvar", "kw", "kvar", "soc"):
            getattr(record, name)[:, step] = getattr(done, name)[:, 0]


def clip_schedule(
    study: Study, plan: Plan, soc_start: Floats, schedule: Schedule, who: str
) -> BatteryRun:
    if not isinstance(schedule, Schedule):
        raise StrategyError(f"{who} returned {type(schedule).__name__}, not cosim.Schedule.")
    shape = len(plan.batteries), study.steps
    kw = _numbers(schedule.kw, shape, "kw", who)
    kvar = np.zeros(shape) if schedule.kvar is None else _numbers(schedule.kvar, shape, "kvar", who)
    if schedule.soc_start is not None and not study.carry_soc:
        soc_start = _numbers(schedule.soc_start, shape[:1], "soc_start", who)
    return follow(Bank.of(plan.batteries), soc_start, kw, kvar, study.step_hours)


def _numbers(values: Any, shape: tuple[int, ...], name: str, who: str) -> Floats:
    layout = "batteries × steps" if len(shape) == 2 else "one value per battery"
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise StrategyError(f"{who} returned {name} that is not numbers ({layout}).") from None
    if array.shape != shape:
        raise StrategyError(f"{who} returned {name} of shape {array.shape}, not {shape}: {layout}.")
    if not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(array))[0]
        step = f" at step {at[1]}" if len(at) == 2 else ""
        value = "NaN" if np.isnan(array[tuple(at)]) else "infinity"
        raise StrategyError(f"{who} returned {value} as {name} of battery {at[0] + 1}{step}.")
    return array
