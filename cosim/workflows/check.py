"""Checking a scenario: what its feeder is like, and how long a run will take."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cosim.errors import SolveError
from cosim.model.loading import Ratings
from cosim.model.plan import GENERATOR_KINDS, Battery, Generator
from cosim.model.study import Study
from cosim.replay.cases import Cases
from cosim.results.inputs import describe_profile, named_profiles
from cosim.results.measured import has_measurements, match_lines, matches, measured_table
from cosim.results.sentences import describe_overload
from cosim.results.summary import overloads, run_warnings, worst_violations
from cosim.scenario.circuit import CircuitLoader
from cosim.scenario.load import Scenario, load_scenario
from cosim.simulation.apply_plan import at_horizon, milestone_years
from cosim.simulation.dispatch import linearises
from cosim.simulation.generation import all_generators
from cosim.words import counted, some
from cosim.workers.engine_tasks import unmodelled_by_batch
from cosim.workers.pool import Pool
from cosim.workers.progress import Progress

_SAMPLE_DAYS = 6
_CONTROLS = {
    "regcontrol": "regulator",
    "capcontrol": "capacitor control",
    "invcontrol": "InvControl",
    "storagecontroller": "StorageController",
}
# Rough figures for the estimate; docs/explanation/performance.md has the measurements behind them.
_BATCH_GAIN = 30
_DISPATCH_SECONDS = 0.004
_LP_STEP_SECONDS, _LP_POINT_SECONDS = 1.5e-3, 1e-5
"""What a step of a day takes under a dispatcher that linearises, and each voltage point of it."""
_CONTROLLED_FACTOR = 2
"""Sizing batteries under a controller takes about as long again as their year with foresight."""


class Checked(NamedTuple):
    facts: list[tuple[str, str]]
    broken: list[str]
    warnings: list[str]
    overloads: list[str]
    scope: str
    """What was solved, and what only the run will."""
    unpaired: dict[str, list[str]]
    """The meters without a load and the loads without a meter, under their headings."""


def check_file(file: Path, settings: Mapping[str, Any], workers: int | None) -> Checked:
    with Pool(workers) as pool:
        scenario = load_scenario(file, settings, CircuitLoader(pool))
        study = scenario.study
        sample = replace(study, days=study.days[:: math.ceil(len(study.days) / _SAMPLE_DAYS)])
        try:
            solved = Cases(sample, pool, Progress())
        except SolveError as error:  # A warning of the data may well say why.
            lines = [str(error), *(f"Warning: {text}" for text in study.warnings)]
            raise SolveError("\n".join(lines)) from None
        # Timed only now that the workers hold the circuit.
        began = time.perf_counter()
        Cases(
            replace(sample, days=sample.days[:1]), pool, Progress(), limits=solved.baseline.limits
        )
        day_seconds = time.perf_counter() - began
        case = solved.renewables()
        table = measured_table(sample, solved.base().days) if has_measurements(study) else None
        cores = max(pool.size, 1)
        screens = scenario.planner or scenario.year_check or study.hold_all_year
        unmodelled = unmodelled_by_batch(study.model, pool) if screens else ""
    days = f"{len(study.days)} of {study.steps} steps: {some([day.name for day in study.days])}"
    if len(sample.days) < len(study.days):
        days += f" ({len(sample.days)} of them are checked here)"
    facts = [
        *describe(study),
        *(
            (f"Profile {name}", describe_profile(one))
            for name, one in named_profiles(study).items()
        ),
        *_meters(study),
        ("Days", days),
        *(match_lines(matches(table)) if table is not None else ()),
        *([("Forecast", _forecast(study))] if study.forecasting else []),
        ("Run time", _estimate(scenario, day_seconds, cores, unmodelled)),
    ]
    over = [describe_overload(overload, planned=False) for overload in overloads(case)]
    scope = f"on the {counted(len(sample.days), 'day')} checked here"
    more = ["the whole year"] if scenario.year_check or study.hold_all_year else []
    more += ["later years"] if study.growth else []
    scope += f".\nThe run also checks {' and '.join(more)}" if more else ""
    broken = [str(violation) for violation in worst_violations(case)]
    return Checked(facts, broken, run_warnings({"renewables": case}), over, scope, _unpaired(study))


def describe(study: Study) -> list[tuple[str, str]]:
    feeder, counts = study.feeder, study.feeder.counts
    levels = sorted(Counter(bus.kv for bus in feeder.buses.values()).items(), reverse=True)
    kvar = sum(load.kvar for load in feeder.loads)
    controls = [counted(counts[kind], noun) for kind, noun in _CONTROLS.items() if counts.get(kind)]
    own = [counted(counts[k], k) for k in ("pvsystem", "generator", "storage") if counts.get(k)]
    head = f"; the head is a {feeder.head_kva:,.0f} kVA transformer" if feeder.head_kva else ""
    return [
        (
            "Feeder",
            f"{counted(len(feeder.buses), 'bus')}, {len(feeder.points.names):,} nodes{head}",
        ),
        ("Voltage levels", ", ".join(f"{kv:g} kV ({counted(n, 'bus')})" for kv, n in levels)),
        (
            "Load",
            f"{counted(len(feeder.loads), 'load')}, {feeder.load_kw:,.1f} kW, {kvar:,.1f} kvar",
        ),
        ("Controls", (", ".join(controls) or "none") + ("" if study.model.controls else " (held)")),
        ("Ratings", _ratings(feeder.ratings)),
        ("The model's own", ", ".join(own) or "no generation or storage"),
        ("Added", _added(study)),
        *([("Inverters", inverters)] if (inverters := _inverters(study)) else []),
        *_measures_and_growth(study),
        ("Candidate buses", f"{len(study.candidates):,}: {some(study.candidates)}"),
    ]


def _meters(study: Study) -> list[tuple[str, str]]:
    loads, metered = study.feeder.loads, study.measured.metered
    if not metered:
        return []
    drives = {drive.element: drive for drive in study.model.drives}
    own = [drives[loads[number].element] for number in metered]
    with_kvar = sum(drive.kvar_profile != drive.kw_profile for drive in own)
    rest = "share the rest of the head" if study.measured.head else "keep their profiles"
    others = f"; the others {rest}" if len(metered) < len(loads) else ""
    return [
        ("Meters", f"on {len(metered):,} of {len(loads):,} loads, {with_kvar:,} with kvar{others}")
    ]


def _unpaired(study: Study) -> dict[str, list[str]]:
    loads = [load.name for load in study.measured.unmetered(study.feeder.loads)]
    found = {
        "Meters without a load": [*study.measured.spare_meters],
        "Loads without a meter": loads,
    }
    return {heading: names for heading, names in found.items() if names}


def _ratings(ratings: Ratings) -> str:
    rated = f"{counted(len(ratings.elements), 'element')} rated"
    if not ratings.missing:
        return f"{rated}, none missing"
    kinds = Counter(name.partition(".")[0] for name in ratings.missing)
    missing = ", ".join(counted(count, kind) for kind, count in kinds.items())
    return f"{rated}; missing for {missing}, whose loading is not checked: {some(ratings.missing)}"


def _added(study: Study) -> str:
    kinds: dict[str, Sequence[Generator | Battery]] = {
        label: getattr(study, kind) + getattr(study.plan, kind)
        for kind, label in GENERATOR_KINDS.items()
    }
    kinds["battery"] = study.plan.batteries
    parts = [
        f"{sum(unit.kw for unit in units):,.1f} kW of {name} ({counted(len(units), 'unit')})"
        for name, units in kinds.items()
        if units
    ]
    for load in study.arrivals.loads:
        when = f" from year {load.year}" if load.year else ""
        parts.append(f'the load "{load.name}" of {load.kw:,.1f} kW at {load.bus}{when}')
    later = study.arrivals.pv_years
    parts += [f'the PV "{name}" from year {year}' for name, year in later.items()]
    return ", ".join(parts) or "nothing"


def _measures_and_growth(study: Study) -> list[tuple[str, str]]:
    facts = []
    if measures := study.plan.measures:
        cost = f"{sum(measure.cost or 0 for measure in measures):,.0f}"
        facts.append(("Measures", f"{some([str(m) for m in measures])}; {cost} in all"))
    if growth := study.growth:
        rates = f"load {growth.load_per_year:.1%} and PV {growth.pv_per_year:.1%} a year"
        facts.append(("Growth", f"{rates}; only year 0 is checked here"))
    return facts


def _inverters(study: Study) -> str:
    units = all_generators(study, study.plan)
    kinds = Counter[str](unit.inverter.control for unit in units if unit.inverter)
    kinds.update("a cap" for u in units if u.cap_kw is not None or u.export_limit_kw is not None)
    return ", ".join(f"{kind} on {counted(count, 'unit')}" for kind, count in kinds.items())


def _forecast(study: Study) -> str:
    if not (study.past and study.past.first_date):
        return "perfect, so what a battery earns is an upper bound"
    first = study.past.first_date
    return f"made from earlier days, which begin on {first.day} {first:%b}"


def _estimate(scenario: Scenario, day_seconds: float, cores: int, unmodelled: str = "") -> str:
    study, days = scenario.study, len(scenario.study.days)
    screened_seconds = day_seconds / (1 if unmodelled else _BATCH_GAIN)
    seconds, lp_seconds = 3 + day_seconds * 3 * math.ceil(days / cores), 0.0
    if scenario.year_check or study.hold_all_year:
        seconds += 366 * (2 * screened_seconds + _DISPATCH_SECONDS) + 20 * day_seconds
        lp_seconds = _lp_seconds(study) / cores
    size = scenario.planner.size(study) if scenario.planner else 0
    seconds += (size or 0) * days * (screened_seconds + _DISPATCH_SECONDS) / cores
    if not scenario.planner and linearises(study, study.plan):
        seconds += lp_seconds
    estimate = f"about {_duration(seconds)}"
    if size is None:
        estimate += ", and the search"
    elif size:
        estimate += f" for the work of {size:,} candidates on {counted(cores, 'worker')}"
    if scenario.planner and lp_seconds:
        lp_seconds *= _CONTROLLED_FACTOR if study.past else 1
        estimate += f", and {_duration(lp_seconds)} more for each plan with batteries"
    if unmodelled:
        estimate += f". It is all in OpenDSS, since the batch solver doesn't model {unmodelled}"
    return estimate


def _lp_seconds(study: Study) -> float:
    """Of one plan's years. Under growth, each milestone is solved at three ages of the cells."""
    years = 3 * len(milestone_years(at_horizon(study), study.plan)) if study.growth else 1
    step_seconds = _LP_STEP_SECONDS + _LP_POINT_SECONDS * len(study.feeder.points.names)
    return years * 366 * study.steps * step_seconds


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
