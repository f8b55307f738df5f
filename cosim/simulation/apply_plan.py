"""The study as it stands in one year, with a plan's measures built.

This is the one place where a plan changes the network. The engine, the batch solver, the
linearisation, the export and the report all work from the study that `stage` returns.
"""

from __future__ import annotations

import hashlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from cosim.economics.ageing import faded_battery
from cosim.engine.changes.apply import (
    grown_model,
    upgraded_model,
    with_new_loads,
    with_own_pv_settings,
)
from cosim.errors import InputError, Problem
from cosim.model.arrivals import Arrivals
from cosim.model.economics import Economics
from cosim.model.feeder import VoltagePoints
from cosim.model.growth import Growth
from cosim.model.measures import ON_PV, Measure, in_force
from cosim.model.plan import Battery, Plan
from cosim.model.study import Study, without_generators
from cosim.simulation.assets import Assets, assets_of


def at_horizon(study: Study) -> Study:
    """Under `[growth]`, the study of the last year. Otherwise the study itself."""
    return in_year(study, (study.economics or Economics()).years) if study.growth else study


def in_year(study: Study, year: int) -> Study:
    """The study with its loads and PV as they have grown or arrived by a year."""
    return study if study.growth is None or year == study.year else _as_in(study, year)


def refuse_other_years(study: Study, year: int) -> None:
    """The study must stand in its last year."""
    first = 0 if study.growth else study.year
    if not first <= year <= study.year:
        fix = f"Choose one from {first} to {study.year}." if study.growth else "It needs [growth]."
        raise InputError(Problem(f"the study has no year {year}", fix))


def with_arrivals(study: Study, arrivals: Arrivals) -> Study:
    """Year 0 of a study that has all its PV, and none of its new loads, so far."""
    if not (arrivals.loads or arrivals.pv_years):
        return study
    growth, years = study.growth or Growth(), arrivals.pv_years
    pv = (replace(u, kw=u.kw / growth.pv_factor(years.get(u.name, 0))) for u in study.pv)
    return _as_in(replace(study, pv=tuple(pv), arrivals=arrivals), 0)


def as_given(study: Study) -> Study:
    """The study of the `base` case. It must have no measures built."""
    if study.arrivals.loads:
        study = _as_in(replace(study, arrivals=replace(study.arrivals, loads=())), study.year)
    return without_generators(study)


def _as_in(study: Study, year: int) -> Study:
    model, pv = ungrown = study.ungrown or (study.model, study.pv)
    growth, arrivals = study.growth or Growth(), study.arrivals
    model = grown_model(model, growth.load_factor(year), factor := growth.pv_factor(year))
    has_come = (arrivals.pv_years.get(unit.name, 0) <= year for unit in pv)
    return replace(
        study,
        model=with_new_loads(model, [load for load in arrivals.loads if load.year <= year]),
        pv=tuple(
            replace(u, kw=u.kw * factor if on else 0.0) for u, on in zip(pv, has_come, strict=True)
        ),
        year=year,
        ungrown=ungrown,
    )


def milestone_years(study: Study, plan: Plan) -> list[int]:
    """The years that are solved. What is bought, retired or arrives adds its year and its eve."""
    if study.growth is None:
        return [study.year]
    later = (y for y in (*plan.years_of_change, *study.arrivals.years) if 0 < y <= study.year)
    changed = {year - before for year in later for before in (0, 1)}
    return sorted({*range(0, study.year, study.growth.every_years), *changed, study.year})


def stage(study: Study, plan: Plan) -> tuple[Study, Plan]:
    """The study with the measures of its year built, and the plan's units as they are then."""
    return upgraded(study, plan.measures), units_in_year(study, plan)


def units_in_year(study: Study, plan: Plan) -> Plan:
    """The plan without its measures, and with the batteries that are in service, faded."""
    if not (plan.measures or study.growth or any(battery.year for battery in plan.batteries)):
        return plan
    bought = (b for b in plan.batteries if b.year <= study.year)
    present = (_faded(study, b) for b in bought if b.retired is None or study.year < b.retired)
    return replace(plan, batteries=tuple(present), measures=())


def _faded(study: Study, battery: Battery) -> Battery:
    if study.growth is None:
        return battery
    # Cells are at their weakest just before they are replaced, which may be between milestones.
    kind = study.technologies[battery.technology]
    by_age = faded_battery(battery, kind, min(study.year - battery.year, kind.calendar_years))
    return by_age if by_age.health < battery.health else battery


def upgraded(study: Study, measures: Sequence[Measure]) -> Study:
    """The study with those of the measures that are in force in its year."""
    standing = in_force(measure for measure in measures if measure.year <= study.year)
    if not standing:
        return study
    assets, model = assets_of(study), study.model
    standing = tuple(map(assets.priced, standing))
    on_pv = {kind: _by_unit(assets, standing, kind) for kind in ON_PV}
    if any(assets.pv[name].own for by_unit in on_pv.values() for name in by_unit):
        factor = study.growth.pv_factor(study.year) if study.growth else 1.0
        model = with_own_pv_settings(model, assets.equipment, on_pv, factor)
    if on_network := [measure for measure in standing if measure.kind not in ON_PV]:
        model = upgraded_model(model, assets.equipment, on_network)
    pv, all_kw = study.pv, sum(unit.kw for unit in study.pv)
    for kind, by_unit in on_pv.items():
        change = ON_PV[kind].on_added
        pv = tuple(change(u, by_unit[u.name], all_kw) if u.name in by_unit else u for u in pv)
    money = study.economics
    if money and money.voltage_savings is None:
        money = money.model_copy(update={"voltage_savings": False})
    return replace(
        study, model=model, pv=pv, plan=replace(study.plan, measures=()), economics=money
    )


def changes_own_pv(study: Study, measures: Sequence[Measure]) -> bool:
    """Whether any measure is on the model's own PVSystems."""
    assets = assets_of(study)
    return any(u.own for m in measures if m.kind in ON_PV for u in assets.pv_matching(m.where))


def _by_unit(assets: Assets, measures: Sequence[Measure], kind: str) -> dict[str, dict[str, Any]]:
    """A later year overrides an earlier one, and within a year a name overrides a pattern."""
    own = (measure for measure in measures if measure.kind == kind and measure.values)
    ordered = sorted(own, key=lambda measure: (measure.year, measure.where in assets.pv))
    return {u.name: dict(m.values) for m in ordered for u in assets.pv_matching(m.where)}


def without_voltages_at(study: Study, buses: Collection[str]) -> Study:
    """The study in which the voltages of some buses are not read, and so break no limit."""
    points = study.feeder.points
    kept = [n for n, name in enumerate(points.names) if name.partition(".")[0] not in buses]
    if len(kept) == len(points.names):
        return study
    if not kept:
        raise ValueError("the voltage of at least one bus must count")
    names = tuple(points.names[number] for number in kept)
    fewer = VoltagePoints(names, points.node[kept], points.other[kept], points.base_v[kept])
    digest = hashlib.sha256(" ".join(names).encode()).hexdigest()
    model = replace(
        study.model,
        feeder=replace(study.feeder, points=fewer),
        fingerprint=f"{study.model.fingerprint} reading {digest}",
    )
    return replace(study, model=model)
