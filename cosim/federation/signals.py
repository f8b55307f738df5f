"""The values that cosim takes from a federation and gives to it, with their names and units."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from cosim.federation.member import Signal
from cosim.model.setpoints import Setpoints
from cosim.model.study import Study
from cosim.simulation.strategy import State

_NOT_A_NUMBER = -1e48
"""HELICS gives a value below this for one that it can't read as a number."""
_RELEASED_BY_NAN = ("generator_cap_kw", "generator_kvar", "tap_pu", "capacitor_steps")


class Input(NamedTuple):
    """Where in `Setpoints` an input goes."""

    field: str
    element: str
    unit: str


def inputs(study: Study, state: State) -> dict[str, Input]:
    """By key. HELICS puts the federate's name before each."""
    batteries = [battery.name for battery in study.plan.batteries]
    found = {"source_pu": Input("source_pu", "", "pu")}
    for pattern, field, unit, names in (
        ("battery/{}/set_kw", "kw", "kW", batteries),
        ("battery/{}/set_kvar", "kvar", "kVAR", batteries),
        ("generator/{}/cap_kw", "generator_cap_kw", "kW", state.generator_names),
        ("generator/{}/set_kvar", "generator_kvar", "kVAR", state.generator_names),
        ("transformer/{}/set_tap_pu", "tap_pu", "pu", state.tap_pu),
        ("capacitor/{}/set_steps", "capacitor_steps", "", state.capacitor_steps),
    ):
        found |= {pattern.format(name): Input(field, name, unit) for name in names}
    return found


def setpoints(received: Mapping[str, float], known: Mapping[str, Input]) -> Setpoints:
    """From the latest value of each input that has had one."""
    asked: dict[str, Any] = {}
    for key, value in received.items():
        field, element, _ = known[key]
        if math.isnan(value) and field in _RELEASED_BY_NAN:
            continue
        value = math.nan if value < _NOT_A_NUMBER else value
        if element:
            asked.setdefault(field, {})[element] = value
        else:
            asked[field] = value
    return Setpoints(**asked)


def names(study: Study, state: State) -> str:
    """What each place in the vectors stands for, as JSON."""
    return json.dumps(
        {
            "days": [day.name for day in study.days],
            "steps_per_day": study.steps,
            "nodes": list(study.feeder.points.names),
            "batteries": [battery.name for battery in study.plan.batteries],
            "generators": list(state.generator_names),
            "transformers": list(state.tap_pu),
            "capacitors": list(state.capacitor_steps),
        }
    )


def outputs(study: Study, solved: State, coming: State) -> dict[str, tuple[Signal, str]]:
    """Each value with its unit. The two states differ only at midnight."""
    found: dict[str, tuple[Signal, str]] = {
        "grid_kw": (solved.grid_kw, "kW"),
        "grid_kvar": (solved.grid_kvar, "kVAR"),
        "v_min_pu": (float(solved.voltages_pu.min()), "pu"),
        "v_max_pu": (float(solved.voltages_pu.max()), "pu"),
        "voltages_pu": (solved.voltages_pu.tolist(), "pu"),
        "generator_kw": (solved.generator_kw.tolist(), "kW"),
        "generator_kvar": (solved.generator_kvar.tolist(), "kVAR"),
        "generator_v_pu": (solved.generator_v_pu.tolist(), "pu"),
        "tap_pu": (list(solved.tap_pu.values()), "pu"),
        "capacitor_steps": (list(map(float, solved.capacitor_steps.values())), ""),
        "net_load_kw": (coming.net_load_kw, "kW"),
        "generator_available_kw": (coming.generator_available_kw.tolist(), "kW"),
    }
    for index, battery in enumerate(study.plan.batteries):
        for key, values, unit in (
            ("kw", solved.battery_kw, "kW"),
            ("kvar", solved.battery_kvar, "kVAR"),
            ("v_pu", solved.battery_v_pu, "pu"),
            ("soc", coming.soc, "pu"),
        ):
            found[f"battery/{battery.name}/{key}"] = float(values[index]), unit
    return found
