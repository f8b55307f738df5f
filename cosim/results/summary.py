"""summary.json and feeder.json, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from cosim.economics.benefits import metering_warnings
from cosim.model.checks import Violation
from cosim.model.limits import Limits, LimitSettings
from cosim.model.plan import Battery, Dispatch, Generator
from cosim.results.battery_money import battery_warnings, what_if
from cosim.results.bills import bill_per_year, bill_warnings, describe_bills
from cosim.results.curtailment import describe_curtailment, inverter_warnings
from cosim.results.measures import describe_growth, describe_measures, measure_warnings
from cosim.results.overloads import overloads
from cosim.simulation.solution import Solution

FORMAT = 1
_CLIPPED_KWH = 1e-3
_DRIFT_SHARE = 3e-3
"""Of the capacity, a day. A year of carried days can't drift as far."""


def summarise(
    cases: Mapping[str, Solution], added: set[str], versions: Mapping[str, str]
) -> dict[str, Any]:
    """`added` names the units that a planner chose."""
    storage = cases["storage"]
    study, plan = storage.study, storage.whole_plan

    def units(existing: Sequence[Generator], planned: Sequence[Any]) -> list[dict[str, Any]]:
        origins = ["existing"] * len(existing)
        origins += ["planner" if unit.name in added else "scenario" for unit in planned]
        return [
            _unit(unit, origin) for unit, origin in zip([*existing, *planned], origins, strict=True)
        ]

    return {
        "format": FORMAT,
        "name": study.name,
        "seed": study.seed,
        "versions": dict(versions),
        "input_hashes": dict(study.hashes),
        "model": study.scenario["circuit"]["model"],
        "step_minutes": study.step_minutes,
        "days": [
            {"name": day.name, "weight": day.weight, "date": day.date and day.date.isoformat()}
            for day in study.days
        ],
        "limits": _limits(storage.limits),
        "warnings": run_warnings(cases),
        "notes": [],
        "feasible": not storage.violations,
        "violations": violations(storage),
        "overloads": overloads(storage),
        "unrated": len(study.feeder.ratings.missing),
        "plan": {
            "batteries": units((), plan.batteries),
            "pv": units(study.pv, plan.pv),
            "wind": units(study.wind, plan.wind),
            "measures": describe_measures(storage),
            "dispatcher": (plan.dispatch or Dispatch()).strategy,
        },
        "cases": {
            name: {
                "days": {d.name: f for d, f in zip(study.days, case.day_figures, strict=True)},
                "weighted": case.figures,
                "violations": violations(case),
                "overloads": overloads(case),
            }
            for name, case in cases.items()
        },
        **describe_money(storage),
        **describe_curtailment(cases),
        **describe_growth(storage),
    }


def describe_money(storage: Solution) -> dict[str, Any]:
    return {
        "economics": _economics(storage) if storage.study.economics else None,
        **({"bills": describe_bills(storage)} if storage.study.tariff else {}),
    }


def _economics(storage: Solution) -> dict[str, Any]:
    return asdict(storage.economics) | what_if(storage) | {"bill_per_year": bill_per_year(storage)}


def _limits(limits: Limits) -> dict[str, Any]:
    bounds = {
        key: getattr(limits, key) for key in LimitSettings.model_fields if hasattr(limits, key)
    }
    shown = {key: None if bound == math.inf else bound for key, bound in bounds.items()}
    return shown | dict.fromkeys(limits.rated, "rating")


def violations(case: Solution) -> list[dict[str, Any]]:
    return list(map(describe_violation, case.violations))


def describe_violation(found: Violation) -> dict[str, Any]:
    known = {key: value for key, value in asdict(found).items() if value is not None}
    return known | {"message": str(found)}


def _unit(unit: Battery | Generator, origin: str) -> dict[str, Any]:
    fields = asdict(unit) | {"origin": origin}
    fields.pop("profile", None)
    if isinstance(unit, Generator):
        fields["inverter"] = unit.inverter and unit.inverter.model_dump(mode="json")
        return {key: value for key, value in fields.items() if value is not None}
    del fields["retired"]  # It goes last, so that the released keys keep their places.
    return fields | {"kva": unit.rated_kva, "retired": unit.retired}


def run_warnings(cases: Mapping[str, Solution]) -> list[str]:
    *_, storage = cases.values()
    # The first of each kind stands for the others, which differ only in their details.
    kinds: dict[str, str] = {}
    for name, case in cases.items():
        for day, run in zip(storage.study.days, case.days, strict=True):
            for text in run.warnings:
                kinds.setdefault(text.partition(":")[0], f'{text} ({name} case, day "{day.name}")')
    found = [*storage.study.warnings, *kinds.values()]
    figures = storage.figures
    if figures["clipped_kwh"] > _CLIPPED_KWH or figures["clipped_kvarh"] > _CLIPPED_KWH:
        found.append(
            "The dispatcher asked for more than the batteries can do:"
            f" {figures['clipped_kwh']:,.1f} kWh and {figures['clipped_kvarh']:,.1f} kvarh a day"
            " were clipped."
        )
    found += _midnight_warnings(storage) + battery_warnings(storage)
    found += bill_warnings(storage) + measure_warnings(storage)
    study = storage.study
    found += inverter_warnings(study, bool(study.plan.pv) or "plan" in study.scenario)
    found += metering_warnings(
        storage.study, storage.limits, storage.plan, storage.without, storage.days
    )
    return list(dict.fromkeys(found))


def _midnight_warnings(storage: Solution) -> list[str]:
    study, runs = storage.study, [run.batteries for run in storage.days]
    if not storage.plan.batteries:
        return []
    kwh = np.array([battery.kwh for battery in storage.plan.batteries])
    gained_kwh = np.array([run.soc[:, -1] - run.soc_start for run in runs]) * kwh
    weights, when = np.array([day.weight for day in study.days]), "the day"
    if study.carry_soc:
        gained_kwh, weights, when = gained_kwh.sum(axis=0)[None], np.ones(1), "the last day"
    low_kwh, high_kwh = (weights @ np.maximum(s * gained_kwh, 0).sum(axis=1) for s in (-1, 1))
    least_kwh = _DRIFT_SHARE * kwh.sum() * (len(runs) if study.carry_soc else 1)
    return [
        f"The batteries end {when} {size_kwh:,.1f} kWh {side} where they began. That energy"
        f" {effect} the import shown, but is left out of the benefits."
        for size_kwh, side, effect in ((low_kwh, "below", "lowers"), (high_kwh, "above", "raises"))
        if size_kwh > least_kwh
    ]


def feeder_map(
    cases: Mapping[str, Solution], coordinates: Mapping[str, tuple[float, float]]
) -> dict[str, Any]:
    """The buses as columns, with each case's lowest and highest voltage at each."""
    feeder = cases["renewables"].study.feeder  # A new regulator's own bus is not drawn.
    buses = list(feeder.buses.values())
    index = {bus.name: number for number, bus in enumerate(buses)}
    bus_of = np.array([index[name.partition(".")[0]] for name in feeder.points.names])
    starts = np.flatnonzero(np.diff(bus_of, prepend=-1))
    ranges_pu = {name: case.voltage_range_pu[:, : len(bus_of)] for name, case in cases.items()}
    return {
        "format": FORMAT,
        "bus": list(index),
        "parent": [index.get(bus.parent) for bus in buses],
        "kv": [bus.kv for bus in buses],
        "distance_km": [round(bus.distance_km, 5) for bus in buses],
        "xy": [coordinates.get(bus.name) for bus in buses],
        "edges": [(index[near], index[far]) for near, far in feeder.edges],
        "voltages": {
            name: {
                "v_min_pu": np.minimum.reduceat(low, starts).round(5).tolist(),
                "v_max_pu": np.maximum.reduceat(high, starts).round(5).tolist(),
            }
            for name, (low, high) in ranges_pu.items()
        },
    }
