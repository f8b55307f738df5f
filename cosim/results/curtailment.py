"""The energy that inverters and caps held back, and what it would have earned."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cosim.economics.benefits import curtailment_cost
from cosim.economics.value import Value
from cosim.engine.own_curtailment import CONTROLS
from cosim.model.study import Study
from cosim.simulation.apply_plan import changes_own_pv
from cosim.simulation.generation import all_generators, available_kw
from cosim.simulation.solution import Solution


def curtailed_share(case: Solution) -> float:
    """Of the energy that the added PV and wind had, and the model's own if it can be curtailed."""
    by_control = not CONTROLS.keys().isdisjoint(case.study.feeder.counts)
    if by_control or (case.as_given and changes_own_pv(case.as_given, case.plan.measures)):
        lost_kwh = case.figures["curtailed_kwh"]
        return lost_kwh and float(lost_kwh / (lost_kwh + case.figures["generation_kwh"]))
    study, units = case.study, all_generators(case.study, case.plan)
    had_kw = sum(d.weight * available_kw(units, d.profiles, study.steps).sum() for d in study.days)
    return float(case.figures["curtailed_kwh"] / (had_kw * study.step_hours)) if had_kw else 0.0


def describe_curtailment(cases: Mapping[str, Solution]) -> dict[str, Any]:
    """The part `curtailment` of the summary; nothing if no case curtails."""
    if not any(case.figures["curtailed_kwh"] for case in cases.values()):
        return {}
    storage = cases["storage"]
    study = storage.study
    value = Value.of(study, storage.limits, storage.without) if study.economics else None
    return {
        "curtailment": {
            name: {
                "share": curtailed_share(case),
                "cost_per_year": value and curtailment_cost(value, case.plan, case.days) + 0.0,
            }
            for name, case in cases.items()
            if name != "base"
        }
    }


def inverter_warnings(study: Study, has_planned_pv: bool) -> list[str]:
    """`[inverters]` reads as if it covered all PV, so say where it doesn't."""
    if study.inverter is None or study.inverter.control == "unity":
        return []
    if study.feeder.own_pv_kw:
        return [
            f"[inverters] does not apply to the model's own {study.feeder.own_pv_kw:,.1f} kW of"
            " PV, which keep the model's settings. Give those an InvControl in the model."
        ]
    if not (study.pv or has_planned_pv):
        return ["[inverters] has no effect without PV. Add [[pv]] or [pv_fleet]."]
    return []
