"""PV and wind as the solvers take them, with their inverters and caps."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cosim.engine.injections import Injection, UnitControl, offers
from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import Feeder
from cosim.model.inverter import Inverter, curves_on
from cosim.model.plan import Generator, Plan
from cosim.model.response import ALL, Law, respond, stack
from cosim.model.runs import GeneratorOrders
from cosim.model.study import Study, loads_kw, multiplier


def planned_generators(study: Study, plan: Plan) -> list[Generator]:
    """The plan's PV and wind. PV without an inverter of its own gets that of `[inverters]`."""
    if study.inverter and plan.pv:
        pv = (replace(unit, inverter=unit.inverter or study.inverter) for unit in plan.pv)
        plan = replace(plan, pv=tuple(pv))
    return plan.generators


def all_generators(study: Study, plan: Plan) -> list[Generator]:
    """The scenario's PV, its wind, the plan's PV and the plan's wind."""
    return [*study.generators, *planned_generators(study, plan)]


def generator_names(study: Study, plan: Plan) -> tuple[str, ...]:
    """Of `all_generators`. A name that an earlier unit has gets a number: "roof", "roof#2"."""
    seen: Counter[str] = Counter()
    names = []
    for unit in (*study.generators, *plan.generators):
        seen[key := unit.name.lower()] += 1
        names.append(unit.name if seen[key] == 1 else f"{unit.name}#{seen[key]}")
    return tuple(names)


def available_kw(units: Sequence[Generator], profiles: Mapping[str, Floats], steps: int) -> Floats:
    """Units × steps."""
    rows = [u.kw * multiplier(u, profiles, steps) if u.kw else np.zeros(steps) for u in units]
    return np.array(rows).reshape(len(units), steps)


def expected_kw(
    study: Study, profiles: Mapping[str, Floats], plan: Plan
) -> Iterator[tuple[Generator, Floats]]:
    """Each of the plan's units with its output at 1 pu, within its caps and its kVA."""
    units = [unit for unit in planned_generators(study, plan) if unit.kw]
    for unit, injection in zip(units, generator_injections(study, profiles, units), strict=True):
        if injection.control:
            laws = stack([injection.control.law])
            yield unit, respond(laws, ALL, np.ones(1), *offers(laws, [injection])[1])[0][:, 0]
        else:
            yield unit, injection.scale * injection.kw


def day_injections(
    study: Study, profiles: Mapping[str, Floats], plan: Plan, orders: GeneratorOrders | None
) -> list[Injection]:
    """One for each of `all_generators` that has a size."""
    units = all_generators(study, plan)
    rows = np.flatnonzero([unit.kw for unit in units])
    return under_orders(generator_injections(study, profiles, units), rows, orders)


def under_orders(
    units: Sequence[Injection], rows: Ints, orders: GeneratorOrders | None
) -> list[Injection]:
    """The units with a day's setpoints. `rows` gives each one's row of `orders`."""
    found = list(units)
    for index in np.flatnonzero(orders.given[rows]) if orders else ():
        assert orders
        unit, row = found[index], rows[index]
        law, own_kw, _ = unit.control or bare_control(unit)
        cap_kw = orders.cap_kw[row] if own_kw is None else np.minimum(orders.cap_kw[row], own_kw)
        found[index] = unit._replace(control=UnitControl(law, cap_kw, orders.kvar[row]))
    return found


def generator_injections(
    study: Study, profiles: Mapping[str, Floats], units: Sequence[Generator]
) -> list[Injection]:
    """One for each unit that has a size."""
    feeder, steps = study.feeder, study.steps
    site_kw = _site_loads_kw(study, profiles, units)
    follow_demand = any(unit.demand_cap for unit in units)
    demand_kw = loads_kw(study.model, profiles).sum(0) if follow_demand else np.zeros(steps)
    injections = []
    for unit in (unit for unit in units if unit.kw):
        plain = Injection(feeder.legs(unit.bus), unit.kw, multiplier(unit, profiles, steps))
        cap_kw = None if unit.cap_kw is None else np.full(steps, float(unit.cap_kw))
        if unit.export_limit_kw is not None:
            limit_kw = unit.export_limit_kw + site_kw.get((unit.name, unit.bus), np.zeros(steps))
            cap_kw = limit_kw if cap_kw is None else np.minimum(cap_kw, limit_kw)
        if unit.demand_cap is not None:
            share, more_kw = unit.demand_cap
            limit_kw = np.maximum(share * demand_kw + more_kw, 0)
            cap_kw = limit_kw if cap_kw is None else np.minimum(cap_kw, limit_kw)
        if unit.inverter:
            law = law_of(unit.inverter, unit.kw, feeder.bus(unit.bus).kv)
            plain = plain._replace(control=UnitControl(law, cap_kw))
        elif cap_kw is not None:
            plain = plain._replace(control=bare_control(plain)._replace(cap_kw=cap_kw))
        injections.append(plain)
    return injections


def bare_control(unit: Injection) -> UnitControl:
    """A unit without an inverter table loses no kW to its rating, and gives kvar with the rest."""
    return UnitControl(Law(unit.scale * max(1.0, float(np.abs(unit.kw).max())), watt_first=True))


@lru_cache(maxsize=8192)
def law_of(inverter: Inverter, kw: float, bus_kv: float) -> Law:
    """An inverter's settings in numbers, for a unit of `kw` on a bus of `bus_kv` between lines."""
    kva, (volt_var, volt_watt) = kw * inverter.kva_per_kw, curves_on(inverter, bus_kv)
    factor = (inverter.control == "power-factor" and inverter.power_factor) or 1.0
    return Law(
        kva,
        watt_first=inverter.priority == "watt",
        volt_var=volt_var,
        volt_watt=volt_watt,
        kw_base=min(kw, kva),
        kvar_per_kw=math.sqrt(1 - factor**2) / factor,
        vars_at_night=inverter.vars_at_night,
    )


def _site_loads_kw(
    study: Study, profiles: Mapping[str, Floats], units: Sequence[Generator]
) -> dict[tuple[str, str], Floats]:
    """The demand behind each export limit. A load counts for the first unit that has its phases."""
    if all(unit.export_limit_kw is None for unit in units):
        return {}
    feeder, flat = study.feeder, np.ones(study.steps)
    limited = defaultdict(list)
    for unit in (*study.generators, *units):
        if unit.export_limit_kw is not None and unit.kw:
            limited[feeder.bus(unit.bus).name].append(unit)
    found: dict[tuple[str, str], Floats] = {}
    for load, profile in zip(feeder.loads, study.model.load_profiles, strict=True):
        bus, *written = load.bus.split(".")
        phases = {int(n) for n in written} & set(feeder.buses[bus].phases) if bus in limited else ()
        if owner := next((u for u in limited.get(bus, ()) if _has(feeder, u, set(phases))), None):
            demand_kw = load.kw * profiles.get(profile, flat)
            key = owner.name, owner.bus
            found[key] = found.get(key, 0 * flat) + demand_kw
    return found


def _has(feeder: Feeder, unit: Generator, phases: set[int]) -> bool:
    nodes = {node for leg in feeder.legs(unit.bus) for node in (leg.node, leg.other)}
    return (phases or set(feeder.bus(unit.bus).phases)) <= nodes
