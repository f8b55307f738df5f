"""Setpoints that were recorded, played again."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Annotated

from pydantic import AllowInfNan, Field

import cosim
from cosim_strategies.common import refuse, unknown_batteries

ByName = dict[str, tuple[Annotated[float, AllowInfNan(True)], ...]]


class DaySetpoints(cosim.Options):
    kw: ByName = Field({}, description="By battery. Positive discharges; absent idles.")
    kvar: ByName = Field({}, description="By battery. Positive raises the voltage.")
    generator_cap_kw: ByName = Field({}, description="By PV or wind unit, the most it delivers.")
    generator_kvar: ByName = Field({}, description="By PV or wind unit.")
    tap_pu: ByName = Field({}, description="By transformer.")
    capacitor_steps: ByName = Field({}, description="By capacitor, the steps in service.")
    source_pu: ByName = Field({}, description="By voltage source.")


class Replay(cosim.Dispatcher):
    """Give the setpoints that a stepped run recorded."""

    needs_batteries = False

    class Options(cosim.Options):
        days: dict[str, DaySetpoints] = Field(
            {},
            description="Tables nested by day name, field of `cosim.Setpoints` and unit. Each"
            " unit has one value for each step, with `nan` where nothing is asked.",
        )

    uses_forecast = False
    options: Options

    def check(self, study: cosim.Study) -> None:
        problems = []
        for name, day in self.options.days.items():
            for field in ("kw", "kvar"):
                problems += unknown_batteries(study, getattr(day, field), f"days.{name}.{field}")
            for field, series in day:
                if any(len(values) != study.steps for values in series.values()):
                    message = f"each series needs one value for each of the {study.steps} steps"
                    fix = "Keep the time.step_minutes of the recording."
                    problems.append(cosim.Problem(message, fix, key=f"days.{name}.{field}"))
        if problems:
            raise cosim.InputError(*problems)

    def start_day(self, forecast: cosim.Forecast) -> None:
        if forecast.day not in self.options.days:
            message = f'no setpoints were recorded for the day "{forecast.day}"'
            fix = "Keep the days of the recording, or name another dispatcher."
            raise refuse("dispatch.days", message, fix)
        self._today = self.options.days[forecast.day]

    def step(self, state: cosim.State) -> cosim.Setpoints:
        asked = {field: _at(series, state.step) or None for field, series in self._today}
        if self.forecast.study.growth:
            # The setpoints are those of the last year, and an earlier one may lack some equipment.
            batteries = [battery.name for battery in self.forecast.batteries]
            there: dict[str, Collection[str]] = {
                "kw": batteries,
                "kvar": batteries,
                "tap_pu": state.tap_pu,
                "capacitor_steps": state.capacitor_steps,
            }
            for field, names in there.items():
                given = asked[field] or {}
                asked[field] = {name: value for name, value in given.items() if name in names}
        return cosim.Setpoints(asked.pop("kw") or {}, **asked)


def _at(series: Mapping[str, tuple[float, ...]], step: int) -> dict[str, float]:
    return {name: values[step] for name, values in series.items() if not math.isnan(values[step])}
