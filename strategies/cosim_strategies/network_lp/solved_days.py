"""The planner's schedules as stored in a scenario, and whether one still applies."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from pydantic import Field

import cosim
from cosim_strategies.common import MONEY_PROFILES, Floats, economics_of
from cosim_strategies.network_lp.options import LpOptions
from cosim_strategies.schedule import DaySchedule, by_battery

_SAME_FLOW = 1e-6
"""The share by which two solutions of one day may differ."""


class SolvedDay(DaySchedule):
    fingerprint: tuple[float, ...] = Field(description="Of the day's power flow with no battery.")
    inputs: str = Field("", description="A digest of everything that the schedule was made from.")

    def replay(self, forecast: cosim.Forecast, options: LpOptions) -> cosim.Schedule | None:
        """The schedule, unless something that it depended on has changed."""
        batteries, flow = forecast.batteries, flow_fingerprint(forecast.grid_kw)
        starts = np.array([self.soc_start.get(b.name, b.soc_initial) for b in batteries])
        if (
            self.inputs == inputs_digest(forecast.study, batteries, options)
            and len(self.fingerprint) == len(flow)
            and np.allclose(self.fingerprint, flow, rtol=_SAME_FLOW)
            and (forecast.free_start or np.allclose(starts, forecast.soc_start, atol=1e-6))
        ):
            kw, kvar = by_battery(self.kw, forecast), by_battery(self.kvar, forecast)
            return cosim.Schedule(kw, kvar, starts)
        return None


def _without_years(unit: dict[str, object]) -> dict[str, object]:
    """When a battery is bought or retired changes nothing of its schedule."""
    return {key: value for key, value in unit.items() if key not in ("year", "retired")}


def _settings_of(inverter: cosim.Inverter) -> object:
    return inverter.model_dump(mode="json", exclude_defaults=True)


def flow_fingerprint(grid_kw: Floats) -> tuple[float, ...]:
    """Catches what the inputs don't show, such as an engine that solves the model differently."""
    return float(np.abs(grid_kw).sum()), float(np.abs(grid_kw) @ np.arange(len(grid_kw)))


def inputs_digest(
    study: cosim.Study, batteries: Sequence[cosim.Battery], options: LpOptions
) -> str:
    """Of the circuit, the units, the limits, the money and all the days, which one LP spans."""
    kinds = {"pv": study.pv + study.plan.pv, "wind": study.wind + study.plan.wind}
    followed: set[object] = {name for drive in study.model.drives for name in drive[1:]}
    followed |= {unit.profile or kind for kind, units in kinds.items() for unit in units}
    settings = (
        study.limits,
        # Stored schedules were made before this key was there.
        economics_of(study).model_copy(update={"voltage_savings": None}),
        *(study.technologies.get(battery.technology) for battery in batteries),
    )
    described = (
        study.model.fingerprint.partition(" ")[0],  # The rest says which voltages are read.
        study.carry_soc,
        [
            [_without_years(asdict(battery)) for battery in batteries],
            *([*map(asdict, units)] for units in kinds.values()),
        ],
        # Defaults are left out, so that a key added by a later release changes nothing.
        [table and table.model_dump(mode="json", exclude_defaults=True) for table in settings],
        [getattr(options, name) for name in LpOptions.model_fields],
        [(day.name, round(day.weight, 9)) for day in study.days],
    )
    # A scenario file may hold 1 where the planner had 1.0.
    plain = json.loads(json.dumps(described, default=_settings_of), parse_int=float)
    digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode())
    if study.tariff:
        dates = [str(date) for day in study.days for date in (day.date, *day.stands_for)]
        digest.update(f"{study.tariff.fingerprint}{dates}".encode())
    for day in study.days:
        for name in sorted(day.forecast):
            if name in followed or name in MONEY_PROFILES or ":" in name:
                digest.update(name.encode() + day.forecast[name].astype("<f4").tobytes())
    return digest.hexdigest()[:24]
