"""A schedule written in the scenario."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.common import Floats, unknown_batteries

ByBattery = dict[str, Annotated[tuple[float, ...], Field(min_length=1)]]


class DaySchedule(cosim.Options):
    kw: ByBattery = Field(
        {},
        description="For each battery by name, a list of powers that is spread evenly over"
        " the day. Positive discharges. A battery that is left out idles.",
    )
    kvar: ByBattery = Field(
        {}, description="Reactive power, in the same form as `kw`. Positive raises the voltage."
    )
    soc_start: dict[str, Annotated[float, Field(ge=0, le=1)]] = Field(
        {},
        description="For each battery by name, the charge that it starts the day with, in"
        " place of `soc_initial`.",
    )


class FixedSchedule(cosim.DayAhead):
    """Follow the power given in the scenario."""

    class Options(DaySchedule):
        days: dict[str, DaySchedule] = Field(
            {}, description="For each day by name, its own `kw`, `kvar` and `soc_start`."
        )

    uses_forecast = False
    options: Options

    def check(self, study: cosim.Study) -> None:
        tables = {"": self.options} | {f"days.{n}.": day for n, day in self.options.days.items()}
        problems = [
            problem
            for prefix, table in tables.items()
            for key in DaySchedule.model_fields
            for problem in unknown_batteries(study, getattr(table, key), prefix + key)
        ]
        days = [day.name for day in study.days]
        problems += [
            cosim.Problem(f'there is no day "{n}"', f"The days are {days[:12]}.", key=f"days.{n}")
            for n in self.options.days
            if n not in days
        ]
        if problems:
            raise cosim.InputError(*problems)

    def schedule(self, forecast: cosim.Forecast) -> cosim.Schedule:
        options = self.options
        today = options.days.get(forecast.day, DaySchedule())
        starts = options.soc_start | today.soc_start
        return cosim.Schedule(
            by_battery(options.kw | today.kw, forecast),
            by_battery(options.kvar | today.kvar, forecast),
            np.array([starts.get(b.name, b.soc_initial) for b in forecast.batteries]),
        )


def by_battery(series: Mapping[str, tuple[float, ...]], forecast: cosim.Forecast) -> Floats:
    """Batteries × steps, with zeros for a battery that has no series."""
    rows = [series.get(battery.name, (0.0,)) for battery in forecast.batteries]
    return np.array([cosim.resample(row, forecast.steps) for row in rows])
