"""Asking a dispatcher, and holding its answers to what the batteries can do."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import repeat
from typing import Any

import numpy as np

from cosim.engine.session import aside
from cosim.errors import InputError, Problems, StrategyError, suggest
from cosim.model.arrays import Floats
from cosim.model.battery import Bank, follow, follow_step
from cosim.model.day_profiles import without_meters
from cosim.model.feeder import Feeder
from cosim.model.plan import Dispatch, Plan
from cosim.model.runs import BatteryRun, GeneratorOrders, clock
from cosim.model.sensors import Sensors
from cosim.model.setpoints import Default, Schedule, Setpoints
from cosim.model.settings import validate
from cosim.model.study import Day, Study
from cosim.simulation.generation import generator_names
from cosim.simulation.lazy_state import Readers
from cosim.simulation.registry import blaming, find
from cosim.simulation.strategy import DayAhead, Dispatcher, Feedback, Forecast, State

Done = tuple[float, float, float]
"""A battery's kW and kvar in a step, and its state of charge after it."""


def is_dispatched(study: Study, plan: Plan) -> bool:
    """Whether the plan's dispatcher runs at all."""
    return bool(plan.batteries or (plan.dispatch and not _kind(study, plan).needs_batteries))


def is_day_ahead(study: Study, plan: Plan) -> bool:
    return not is_dispatched(study, plan) or issubclass(_kind(study, plan), DayAhead)


def suits_batch(study: Study, plan: Plan) -> bool:
    """Whether the batch solver can run the plan's dispatcher. It has no `State` to show."""
    return is_day_ahead(study, plan) or has_feedback(study, plan)


def has_feedback(study: Study, plan: Plan) -> bool:
    return is_dispatched(study, plan) and issubclass(_kind(study, plan), Feedback)


def linearises(study: Study, plan: Plan) -> bool:
    """Whether the plan's dispatcher has its days solved in OpenDSS before it chooses."""
    return is_dispatched(study, plan) and _kind(study, plan).linearises


def uses_forecast(study: Study, plan: Plan) -> bool:
    """A planner that returns a fixed schedule has read the forecast in the dispatcher's place."""
    is_planned = "plan" in study.scenario and is_day_ahead(study, plan)
    return is_dispatched(study, plan) and (is_planned or _kind(study, plan).uses_forecast)


def _kind(study: Study, plan: Plan) -> type[Dispatcher]:
    return find((plan.dispatch or Dispatch()).strategy, Dispatcher, study.sources)


class Steering:
    """One day that is run step by step: what its controller sees, and what the batteries do."""

    def __init__(
        self, plan: Plan, day: Day, forecast: Forecast, net_load_kw: Floats, name: str
    ) -> None:
        self._plan, self._day, self.forecast = plan, day, forecast
        self._net_load_kw, self._study = net_load_kw, forecast.study
        self._who = f'day "{day.name}": {name}'

    def open(self, soc_start: Floats) -> None:
        """Get ready for the first step."""
        self.record = BatteryRun.idle(len(soc_start), self._study.steps)
        self.record.soc_start[:] = soc_start
        bank = Bank.of(self._plan.batteries)
        self._figures: list[list[float]] = np.hstack(bank).tolist()
        self._first_soc = np.clip(soc_start, bank.soc_min[:, 0], bank.soc_max[:, 0])
        self._idle, self._hours = [0.0] * len(soc_start), self._study.step_hours
        self._times = _times(self._study.steps, self._study.step_minutes)

    def who(self, step: int) -> str:
        """The start of a sentence about what the controller did at a step."""
        return self._who + self._times[step]

    def readers(self) -> Readers:
        """The batteries' and the day's fields of `State`. After the last step, its inputs stay."""
        record, last, idle = self.record, self._study.steps - 1, np.zeros(len(self._idle))
        terminals = [self._study.feeder.points_at(b.bus) for b in self._plan.batteries]
        named = {
            name: row for name, row in without_meters(self._day.profiles).items() if ":" not in name
        }

        def before(rows: Floats, first: Floats) -> Callable[[int, Floats], Floats]:
            return lambda step, _: (rows[:, step - 1] if step else first).copy()

        return {
            "soc": before(record.soc, record.soc_start),
            "battery_kw": before(record.kw, idle),
            "battery_kvar": before(record.kvar, idle),
            "battery_v_pu": lambda _, v: np.array([v[at].sum() / len(at) for at in terminals]),
            "net_load_kw": lambda step, _: float(self._net_load_kw[min(step, last)]),
            "profiles": lambda step, _: {k: row.item(min(step, last)) for k, row in named.items()},
        }

    def follow(self, step: int, asked: Setpoints, who: str) -> None:
        """Fill in `record` for a step with what the batteries can do of what is asked."""
        kw, kvar = self.asked_of_batteries(asked, who)
        self.write(step, kw, kvar, self.able(step, kw, kvar))

    def asked_of_batteries(self, asked: Setpoints, who: str) -> tuple[list[float], list[float]]:
        kw = self._idle if asked.kw is Default.IDLE else self._per_battery(asked.kw, "kw", who)
        kvar = self._idle if asked.kvar is None else self._per_battery(asked.kvar, "kvar", who)
        return kw, kvar

    def able(self, step: int, kw: list[float], kvar: list[float]) -> list[Done]:
        soc = (self.record.soc[:, step - 1] if step else self._first_soc).tolist()
        return list(map(follow_step, self._figures, soc, kw, kvar, repeat(self._hours)))

    def write(self, step: int, kw: list[float], kvar: list[float], done: list[Done]) -> None:
        record = self.record
        record.requested_kw[:, step], record.requested_kvar[:, step] = kw, kvar
        if done:
            record.kw[:, step], record.kvar[:, step], record.soc[:, step] = zip(*done, strict=True)

    def _per_battery(self, values: Any, field: str, who: str) -> list[float]:
        count = len(self._idle)
        is_plain = type(values) is list and len(values) == count and {*map(type, values)} <= {float}
        if is_plain and math.isfinite(sum(values)):
            return list(values)
        if hasattr(values, "keys") and not _by_position(values):
            names = [battery.name for battery in self._plan.batteries]
            named = per_unit(values, names, field, who).tolist()
            return [0.0 if math.isnan(value) else value for value in named]
        return list(_numbers(values, (count,), field, who).tolist())


def _by_position(values: Any) -> bool:
    """A pandas Series goes by name if its index holds names, and else by position."""
    return not isinstance(values, Mapping) and not all(isinstance(k, str) for k in dict(values))


@cache
def _times(steps: int, minutes: int) -> tuple[str, ...]:
    return tuple(f", at step {step} ({clock(step, minutes)})," for step in range(steps))


class Controller(Steering):
    """One dispatcher on one day."""

    def __init__(self, plan: Plan, day: Day, forecast: Forecast, net_load_kw: Floats) -> None:
        dispatch = plan.dispatch or Dispatch()
        super().__init__(plan, day, forecast, net_load_kw, f'the dispatcher "{dispatch.strategy}"')
        kind, problems = _kind(self._study, plan), Problems()
        options = validate(kind.Options, dispatch.options, "dispatch", problems)
        problems.raise_any()
        with blaming(self._who):
            self._dispatcher = kind(options)
        self.feedback = self._dispatcher if isinstance(self._dispatcher, Feedback) else None

    def begin(self) -> BatteryRun | Controller:
        """The whole day of a day-ahead dispatcher; else this controller, to be asked each step."""
        dispatcher, forecast = self._dispatcher, self.forecast
        soc_start = forecast.soc_start.copy()
        with blaming(self._who):
            dispatcher.forecast = forecast
            if self.feedback:
                names = self.feedback.watches(forecast)
                self.feedback.sensors = _sensors_at(self._study.feeder, names, self._who)
            dispatcher.start_day(forecast)
            if isinstance(dispatcher, DayAhead):
                schedule = dispatcher.schedule(forecast)
                return clip_schedule(self._study, self._plan, soc_start, schedule, self._who)
        self.open(soc_start)
        return self

    def ask(self, state: State) -> Setpoints:
        # A dispatcher may linearise, which must leave the day in this engine as it stands.
        with aside(), blaming(self.who(state.step)):
            return self._dispatcher.step(state)


def _sensors_at(feeder: Feeder, names: Sequence[str], who: str) -> Sensors:
    index = feeder.ratings.index
    elements = [index[name.lower()] for name in names if name.lower() in index]
    try:
        points = [n for name in names if name.lower() not in index for n in feeder.points_at(name)]
    except InputError as error:
        raise StrategyError(f"{who} watches neither a rated element nor a bus: {error}") from None
    return Sensors(np.array(points, dtype=np.int64), np.array(elements, dtype=np.int64))


def per_unit(values: Any, names: Sequence[str], field: str, who: str) -> Floats:
    """One number for each unit, from a sequence or a mapping by name; NaN where none is asked."""
    asked = np.full(len(names), np.nan)
    if values is None:
        return asked
    if hasattr(values, "keys") and not _by_position(values):
        place = {name.lower(): index for index, name in enumerate(names)}
        for name in (names_asked := [str(key) for key in dict(values)]):
            if name.lower() not in place:
                raise StrategyError(f'{who} returned {field} for "{name}". {suggest(name, names)}')
        at, values = [place[name.lower()] for name in names_asked], list(dict(values).values())
    else:
        at = list(range(len(names)))
    layout = f"one value for each of the {len(names)}, or a mapping from names to values"
    numbers = _as_array(values, f"{who} returned {field}", layout)
    if numbers.shape != (len(at),):
        raise StrategyError(f"{who} returned {field} of shape {numbers.shape}: give {layout}.")
    if not np.isfinite(numbers).all():
        bad = int(np.isfinite(numbers).argmin())
        value = "NaN" if np.isnan(numbers[bad]) else "infinity"
        raise StrategyError(f'{who} returned {value} as {field} of "{names[at[bad]]}".')
    asked[at] = numbers
    return asked


def clip_schedule(
    study: Study, plan: Plan, soc_start: Floats, schedule: Schedule, who: str
) -> BatteryRun:
    if not isinstance(schedule, Schedule):
        raise StrategyError(f"{who} returned {type(schedule).__name__}, not cosim.Schedule.")
    shape = len(plan.batteries), study.steps
    kw = _numbers(schedule.kw, shape, "kw", who)
    kvar = np.zeros(shape) if schedule.kvar is None else _numbers(schedule.kvar, shape, "kvar", who)
    if schedule.soc_start is not None and study.free_start:
        soc_start = _numbers(schedule.soc_start, shape[:1], "soc_start", who)
    record = follow(Bank.of(plan.batteries), soc_start, kw, kvar, study.step_hours)
    if schedule.generator_cap_kw is None and schedule.generator_kvar is None:
        return record
    return replace(record, generator_orders=_generator_orders(study, plan, schedule, who))


def _generator_orders(study: Study, plan: Plan, schedule: Schedule, who: str) -> GeneratorOrders:
    names = generator_names(study, plan)
    orders = GeneratorOrders.none(len(names), study.steps)
    for field, into, nothing in (
        ("generator_cap_kw", orders.cap_kw, "inf"),
        ("generator_kvar", orders.kvar, "NaN"),
    ):
        if (values := getattr(schedule, field)) is None:
            continue
        start, layout = f"{who} returned {field}", "generators × steps"
        array = _as_array(values, start, layout)
        if array.shape != into.shape:
            raise StrategyError(f"{start} of shape {array.shape}, not {into.shape}: {layout}.")
        sound = np.isfinite(array) | np.isclose(array, into, equal_nan=True)
        if not sound.all():
            unit, step = np.argwhere(~sound)[0]
            raise StrategyError(
                f'{start} with {array[unit, step]} for "{names[unit]}" at step {step}.'
                f" Give a number, or {nothing} to ask for nothing."
            )
        into[:] = array
    return orders


def _numbers(values: Any, shape: tuple[int, ...], name: str, who: str) -> Floats:
    layout = "batteries × steps" if len(shape) == 2 else "one value per battery"
    array = _as_array(values, f"{who} returned {name}", layout)
    if array.shape != shape:
        layout = layout if shape[0] else "the plan has no batteries"
        raise StrategyError(f"{who} returned {name} of shape {array.shape}, not {shape}: {layout}.")
    if not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(array))[0]
        step = f" at step {at[1]}" if len(at) == 2 else ""
        value = "NaN" if np.isnan(array[tuple(at)]) else "infinity"
        raise StrategyError(f"{who} returned {value} as {name} of battery {at[0] + 1}{step}.")
    return array


def _as_array(values: Any, returned: str, layout: str) -> Floats:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise StrategyError(f"{returned} that is not numbers ({layout}).") from None
