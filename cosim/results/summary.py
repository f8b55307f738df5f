"""summary.json and feeder.json, as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from cosim.economics.benefits import curtailment_cost, metering_warnings
from cosim.economics.value import Value
from cosim.engine.stepping.own_curtailment import CONTROLS
from cosim.model.checks import Violation
from cosim.model.limits import LIMITS, Limits
from cosim.model.loading import TOLERANCE
from cosim.model.measures import KINDS
from cosim.model.plan import GENERATOR_KINDS, Battery, Dispatch, Generator
from cosim.model.runs import clock
from cosim.model.study import Study
from cosim.results.money import battery_warnings, bill_warnings, describe_bills, describe_money
from cosim.results.summary_types import (
    FORMAT,
    Curtailed,
    GrowthEntry,
    GrowthYear,
    MeasureEntry,
    Overload,
    PlanEntry,
    Summary,
    Unit,
    ViolationEntry,
)
from cosim.simulation.apply_plan import changes_own_pv
from cosim.simulation.assets import Assets
from cosim.simulation.generation import all_generators, available_kw
from cosim.simulation.solution import Solution

_CLIPPED_KWH = 1e-3
_DRIFT_SHARE = 3e-3
"""Of the capacity, a day. A year of carried days can't drift as far."""
_DOLLARS = ("$", "USD", "US$")


def summarise(
    cases: Mapping[str, Solution], added: set[str], versions: Mapping[str, str]
) -> Summary:
    """`added` names the units that a planner chose."""
    storage = cases["storage"]
    study = storage.study
    summary: Summary = {
        "format": FORMAT,
        "name": study.name,
        "seed": study.seed,
        "versions": dict(versions),
        "input_hashes": dict(study.hashes),
        "model": study.scenario["circuit"]["model"],
        "step_minutes": study.step_minutes,
        "days": [
            {
                "name": day.name,
                "weight": day.weight,
                "date": day.date.isoformat() if day.date else None,
            }
            for day in study.days
        ],
        "limits": _limits(storage.limits),
        "warnings": run_warnings(cases),
        "notes": [],
        "feasible": not storage.violations,
        "violations": _violations(storage),
        "overloads": overloads(storage),
        "unrated": len(study.feeder.ratings.missing),
        "plan": _plan(storage, added),
        "cases": {
            name: {
                "days": {d.name: f for d, f in zip(study.days, case.day_figures, strict=True)},
                "weighted": case.figures,
                "violations": _violations(case),
                "overloads": overloads(case),
            }
            for name, case in cases.items()
        },
        "economics": None,
    }
    set_money(summary, cases)
    return summary


def set_money(summary: Summary, cases: Mapping[str, Solution]) -> None:
    """Set the parts that come from the whole year if there is one, and else from the days."""
    storage = cases["storage"]
    if storage.study.economics:
        summary["economics"] = describe_money(storage)
    if storage.study.tariff:
        summary["bills"] = describe_bills(storage)
    summary.pop("curtailment", None)
    if any(case.figures["curtailed_kwh"] for case in cases.values()):
        summary["curtailment"] = _curtailment(cases)
    if growth := storage.study.growth:
        years = {"year_of_cases": storage.study.year, "years": _years(storage)}
        summary["growth"] = cast(GrowthEntry, growth.model_dump() | years)


def _plan(storage: Solution, added: set[str]) -> PlanEntry:
    study, plan = storage.study, storage.whole_plan

    def planned(units: Sequence[Battery | Generator]) -> list[Unit]:
        return [_unit(unit, "planner" if unit.name in added else "scenario") for unit in units]

    parts: dict[str, Any] = {"batteries": planned(plan.batteries)}
    for kind in GENERATOR_KINDS:
        existing = [_unit(unit, "existing") for unit in getattr(study, kind)]
        parts[kind] = existing + planned(getattr(plan, kind))
    parts |= {"measures": _measures(storage), "dispatcher": (plan.dispatch or Dispatch()).strategy}
    return cast(PlanEntry, parts)


def _unit(unit: Battery | Generator, origin: str) -> Unit:
    fields = asdict(unit) | {"origin": origin}
    fields.pop("profile", None)
    if isinstance(unit, Generator):
        fields["inverter"] = unit.inverter and unit.inverter.model_dump(mode="json")
        return cast(Unit, {key: value for key, value in fields.items() if value is not None})
    del fields["retired"]  # It goes last, so that the released keys keep their places.
    return cast(Unit, fields | {"kva": unit.rated_kva, "retired": unit.retired})


def _measures(storage: Solution) -> list[MeasureEntry]:
    """`plan.measures`, the earliest first. `buses` places each on the map."""
    site = Assets(storage.as_given or storage.study).site
    return [
        {
            "kind": measure.kind,
            "where": measure.where,
            "what": measure.what,
            "cost": cast(float, measure.cost),  # A solved plan has all its prices.
            "year": measure.year,
            "values": dict(measure.values),
            "buses": KINDS[measure.kind].buses(site, measure.where),
        }
        for measure in sorted(storage.plan.measures, key=lambda measure: measure.year)
    ]


def _years(storage: Solution) -> list[GrowthYear]:
    broken = {violation.year for violation in storage.violations}
    return [
        {"year": one.study.year, "feasible": one.study.year not in broken, "weighted": one.figures}
        for one in (*storage.earlier, storage)
    ]


def _curtailment(cases: Mapping[str, Solution]) -> dict[str, Curtailed]:
    storage = cases["storage"]
    study = storage.study
    value = Value.of(study, storage.limits, storage.without) if study.economics else None
    return {
        name: {
            "share": curtailed_share(case),
            "cost_per_year": curtailment_cost(value, case.plan, case.days) + 0.0 if value else None,
        }
        for name, case in cases.items()
        if name != "base"
    }


def curtailed_share(case: Solution) -> float:
    """Of the energy that the added PV and wind had, and the model's own if it can be curtailed."""
    by_control = not CONTROLS.keys().isdisjoint(case.study.feeder.counts)
    if by_control or (case.as_given and changes_own_pv(case.as_given, case.plan.measures)):
        lost_kwh = case.figures["curtailed_kwh"]
        return lost_kwh and float(lost_kwh / (lost_kwh + case.figures["generation_kwh"]))
    study, units = case.study, all_generators(case.study, case.plan)
    had_kw = sum(d.weight * available_kw(units, d.profiles, study.steps).sum() for d in study.days)
    return float(case.figures["curtailed_kwh"] / (had_kw * study.step_hours)) if had_kw else 0.0


def _limits(limits: Limits) -> dict[str, Any]:
    bounds = {key: getattr(limits, key) for key in LIMITS}
    shown = {key: None if bound == math.inf else bound for key, bound in bounds.items()}
    return shown | dict.fromkeys(limits.rated, "rating")


def _violations(case: Solution) -> list[ViolationEntry]:
    return list(map(describe_violation, case.violations))


def worst_violations(case: Solution) -> list[Violation]:
    """One for each limit that is broken."""
    worst: dict[str, Violation] = {}
    for violation in sorted(case.violations, key=lambda found: -found.excess):
        worst.setdefault(violation.limit, violation)
    return list(worst.values())


def describe_violation(found: Violation) -> ViolationEntry:
    known = {key: value for key, value in asdict(found).items() if value is not None}
    return cast(ViolationEntry, known | {"message": str(found)})


def overloads(case: Solution) -> list[Overload]:
    """Each overloaded element at its worst moment, the most loaded first."""
    study, peaks, found = case.study, case.peak_loading, list[Overload]()
    for number in np.flatnonzero(peaks.max(axis=0) > 1 + TOLERANCE).tolist():
        day = int(peaks[:, number].argmax())
        loading, before = case.days[day].loading, case.without[day].loading
        assert loading is not None and before is not None
        own = np.flatnonzero(loading.element == number)
        step = int(loading.step[own[loading.value[own].argmax()]])
        element = study.feeder.ratings.elements[number]
        found.append(
            {
                "element": element.name,
                "rating": str(element),
                "loading": float(peaks[day, number]),
                "day": study.days[day].name,
                "time": clock(step, study.step_minutes),
                "without_plan": float(before.peak[number]) if number < len(before.peak) else 0.0,
            }
        )
    return sorted(found, key=lambda overload: -overload["loading"])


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
    found += bill_warnings(storage) + _measure_warnings(storage)
    study = storage.study
    found += inverter_warnings(study, bool(study.plan.pv) or "plan" in study.scenario)
    found += metering_warnings(
        storage.study, storage.limits, storage.plan, storage.without, storage.days
    )
    return list(dict.fromkeys(found))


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


def _measure_warnings(storage: Solution) -> list[str]:
    study = storage.study
    currency = study.economics.currency if study.economics else _DOLLARS[0]
    if currency in _DOLLARS or study.costs.per_dollar or not storage.plan.measures:
        return []
    return [
        f"The bundled prices of measures are in US dollars, and are taken as {currency} one for"
        " one. Set costs.per_dollar to convert them, or to 1 if all the prices are your own."
    ]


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
