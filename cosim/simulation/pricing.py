"""Holding each kind of measure to the feeder, and finding it in the catalogue."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cosim.errors import InputError, Problem, Problems, suggest
from cosim.model import measure_values as tables
from cosim.model.costs import Conductor
from cosim.model.equipment import Line
from cosim.model.inverter import Inverter
from cosim.model.measure import Measure
from cosim.model.settings import Table, validate

if TYPE_CHECKING:
    from cosim.simulation.assets import Assets

Record = TypeVar("Record")
Quote = tuple[dict[str, Any], float]
"""A measure's complete values, and its price. The price is not used if the measure has its own."""

_PARALLELS_OFFERED = (1, 2, 3)
_SAME_SIZE = 1 + 1e-9
_ROUNDING, _LEAST_OHM_PER_KM = 1e-9, 1e-6


def priced(assets: Assets, measure: Measure) -> Measure:
    values, cost = _QUOTES[measure.kind](assets, measure)
    return replace(
        measure, values=values, cost=float(cost if measure.cost is None else measure.cost)
    )


def choices(assets: Assets, kind: str, where: str) -> Iterator[Measure]:
    costs = assets.study.costs
    if kind == "line":
        line = _find(assets.lines, where, "line")
        _length_m(line)
        for size in _listed(*costs.conductors(line.kv)):
            new_ohm = size.r_ohm_per_km * (line.length_km or 0)
            if size.amps > line.amps * _SAME_SIZE if line.amps else new_ohm < line.r_ohm:
                yield Measure("line", where, {"amps": size.amps})
        yield from (Measure("line", where, {"parallel": n}) for n in _PARALLELS_OFFERED)
    elif kind == "transformer":
        unit = _find(assets.transformers, where, "transformer")
        sizes = _listed(*costs.transformer_sizes(unit.phases))
        larger = (size.kva for size in sizes if size.kva > unit.kva[0] * _SAME_SIZE)
        yield from (Measure("transformer", where, {"kva": kva}) for kva in larger)
        if sizes[-1].kva >= unit.kva[0]:
            yield from (Measure("transformer", where, {"parallel": n}) for n in _PARALLELS_OFFERED)
    elif kind == "capacitor":
        yield from (Measure("capacitor", where, {"kvar": s.kvar}) for s in costs.capacitor_sizes())
    elif kind == "regulator":
        yield Measure("regulator", where)
    else:
        raise ValueError(f'the catalogue has no sizes of the kind "{kind}"')


def _refuse(message: str, fix: str, key: str = "") -> InputError:
    return InputError(Problem(message, fix, key=key))


def _find(records: Mapping[str, Record], where: str, noun: str) -> Record:
    if where not in records:
        full = f"{noun}.{where}"
        fix = f'Write "{full}".' if full in records else suggest(where, records)
        raise _refuse(f'the feeder has no energised {noun} "{where}"', fix, "where")
    return records[where]


def _table(kind: type[Table], values: Mapping[str, Any]) -> Table:
    problems = Problems()
    table = validate(kind, values, "", problems)
    problems.raise_any()
    assert table is not None
    return table


def _values(kind: type[Table], measure: Measure) -> dict[str, Any]:
    return _table(kind, measure.values).model_dump(exclude_none=True)


def _listed(key: str, sizes: Sequence[Record]) -> Sequence[Record]:
    if not sizes:
        raise _refuse("the catalogue has nothing for it", f"List sizes under costs.{key}.")
    return sizes


def _smallest(
    measure: Measure, key: str, sizes: Sequence[Any], field: str, least: float, needed: bool = False
) -> Any:
    """The smallest entry that is large enough. None if there is none, but a cost is stated."""
    found = next((size for size in sizes if getattr(size, field) * _SAME_SIZE >= least), None)
    if found is None and (needed or measure.cost is None):
        fix = f"Add one to costs.{key}, or give the measure its {'r_ohm_per_km and ' * needed}cost."
        raise _refuse(f"the catalogue has no entry with {field} = {least:,.6g} or more", fix)
    return found


def _length_m(line: Line) -> float:
    if line.switch:
        raise _refuse(f"{line.name} is a switch, which has no length", "Choose a line.", "where")
    if line.length_km is None:
        message = f"{line.name} can't be priced, because its length of {line.length:g} has no unit"
        raise _refuse(message, 'Set costs.length_unit to "mi", "kft", "km", "m" or "ft".')
    return 1000 * line.length_km


def _needs_controls(assets: Assets, what: str) -> None:
    if not assets.study.model.controls:
        raise _refuse(f"{what} would do nothing: controls are off", "Set circuit.controls = true.")


def _line(assets: Assets, measure: Measure) -> Quote:
    line, costs = _find(assets.lines, measure.where, "line"), assets.study.costs
    values, (key, sizes) = _values(tables.LineValues, measure), costs.conductors(line.kv)
    if count := values.get("parallel"):
        if measure.cost is not None:
            return values, 0.0
        # A line that is larger than any listed is priced as several of the largest.
        metres, largest = _length_m(line), _listed(key, sizes)[-1]
        size = next((s for s in sizes if s.amps * _SAME_SIZE >= line.amps), largest)
        per_m = size.cost_per_m if size.new_cost_per_m is None else size.new_cost_per_m
        count *= max(math.ceil(line.amps / size.amps / _SAME_SIZE), 1)
        return values, count * metres * per_m * costs.rate(key)
    metres, from_catalogue = _length_m(line), "r_ohm_per_km" not in values
    size = _smallest(measure, key, sizes, "amps", values["amps"], from_catalogue)
    if from_catalogue:
        values = _no_worse(line, size) | values
    resistance = line.reconductored_ohm(values["r_ohm_per_km"], None).real
    if np.linalg.eigvalsh(resistance).min() < -_ROUNDING * resistance.max():
        message = f"the mutual resistances of {line.name} are too uneven for so small a resistance"
        raise _refuse(message, "Write the new line into the model.", "r_ohm_per_km")
    return values, metres * size.cost_per_m * costs.rate(key) if size else 0.0


def _no_worse(line: Line, size: Conductor) -> dict[str, float]:
    """The catalogue's impedances, or the line's own where those are lower."""
    listed = size.model_dump(include={"r_ohm_per_km", "x_ohm_per_km"}, exclude_none=True)
    own_ohm = {"r_ohm_per_km": line.r_ohm, "x_ohm_per_km": line.x_ohm}
    own = {key: max(ohm / (line.length_km or 1), _LEAST_OHM_PER_KM) for key, ohm in own_ohm.items()}
    return {key: min(value, own[key]) for key, value in listed.items()}


def _transformer(assets: Assets, measure: Measure) -> Quote:
    unit, costs = _find(assets.transformers, measure.where, "transformer"), assets.study.costs
    values = _values(tables.TransformerValues, measure)
    key, sizes = costs.transformer_sizes(unit.phases)
    size = _smallest(measure, key, sizes, "kva", values.get("kva", unit.kva[0]))
    if size and "kva" in values:
        values = size.model_dump(include={"r_percent", "x_percent"}, exclude_none=True) | values
    return values, values.get("parallel", 1) * size.cost * costs.rate(key) if size else 0.0


def _capacitor(assets: Assets, measure: Measure) -> Quote:
    assets.study.feeder.legs(measure.where)
    values, costs = _values(tables.CapacitorValues, measure), assets.study.costs
    if switched := "on_pu" in values:
        _needs_controls(assets, "a switched capacitor")
    size = _smallest(measure, "capacitors", costs.capacitor_sizes(), "kvar", values["kvar"])
    bank = size.cost * costs.rate("capacitors") if size else 0.0
    return values, bank + switched * costs.price("capacitor_control")


def _regulator(assets: Assets, measure: Measure) -> Quote:
    line, costs = _find(assets.lines, measure.where, "line"), assets.study.costs
    _needs_controls(assets, "a regulator")
    far, ends = assets.study.feeder.buses[line.far], {line.near, line.far}
    is_split_phase = len(far.phases) == 2 and not far.three_wire
    if (
        (far.line_to_line and not is_split_phase)
        or far.neutral
        or not set(line.far_nodes) <= set(far.phases)
    ):
        message = f'a new regulator is wired to node 0, which is not the neutral of "{far.name}"'
        raise _refuse(message, "Write the regulator into the model.", "where")
    beside = (o for o in assets.lines.values() if o is not line and {o.near, o.far} == ends)
    if far.parent != line.near or any(set(o.far_nodes) & set(line.far_nodes) for o in beside):
        message = f"{line.name} is part of a loop, around which a regulator would drive current"
        raise _refuse(message, "Choose a line that alone feeds its far bus.", "where")
    size = _smallest(measure, "regulators", costs.regulator_sizes(), "kv", line.kv)
    price = size.cost * costs.rate("regulators") if size else 0.0
    return _values(tables.RegulatorValues, measure), price


def _setting(assets: Assets, measure: Measure) -> Quote:
    where, costs = measure.where, assets.study.costs
    controls = {bank.control for bank in assets.capacitors.values() if bank.control}
    if where in assets.transformers:
        return _tap(assets, measure), costs.price("tap_setting")
    if where in assets.regulators:
        values, key = _values(tables.RegulatorSetting, measure), "regulator_setting"
    elif where in controls:
        values, key = _values(tables.CapacitorSetting, measure), "capacitor_setting"
    else:
        known = [*assets.regulators, *sorted(controls), *assets.transformers]
        message = f'the feeder has no regcontrol, capcontrol or transformer "{where}"'
        raise _refuse(message, suggest(where, known), "where")
    _needs_controls(assets, "a new setting")
    if not values:
        fix = "Give a regcontrol vreg, band, r or x, and a capcontrol on, off, v_min or v_max."
        raise _refuse(f"nothing is set at {where}", fix)
    return values, costs.price(key)


def _tap(assets: Assets, measure: Measure) -> dict[str, Any]:
    unit = assets.transformers[measure.where]
    if unit.regulated:
        control = next(r.name for r in assets.regulators.values() if r.transformer == unit.name)
        raise _refuse(f"{control} moves the tap of {unit.name}", "Give that a new vreg.", "where")
    values = {"winding": unit.far_winding} | _values(tables.TapSetting, measure)
    if values["winding"] > len(unit.taps):
        raise _refuse(f"{unit.name} has {len(unit.taps)} windings", "Choose one.", "winding")
    low, high = unit.tap_range[values["winding"] - 1]
    if not low <= values["tap"] <= high:
        message = f"the taps of {unit.name} run from {low:g} to {high:g} pu"
        raise _refuse(message, "Choose one in that range.", "tap")
    return values


def _inverter(assets: Assets, measure: Measure) -> Quote:
    study, units = assets.study, assets.pv_matching(measure.where)
    table = _table(Inverter, measure.values)
    values = table.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if not values.keys() & {"control", "kva_per_kw"}:
        raise _refuse("the inverter measure names no control", 'Add control = "volt-var".')
    if own := [unit for unit in units if unit.own and (table.volt_var or table.volt_watt)]:
        _needs_controls(assets, f"a curve on {own[0].name}")
    grown = study.growth.pv_factor(measure.year) if study.growth else 1.0
    more_kva = sum(max(u.kw * values.get("kva_per_kw", 0) - u.kva, 0) for u in units) * grown
    price = study.costs.price
    return values, len(units) * price("inverter_setting") + more_kva * price("inverter_per_kva")


def _curtailment(assets: Assets, measure: Measure) -> Quote:
    units = assets.pv_matching(measure.where)
    if measure.values.get("above_demand") and any(unit.own for unit in units):
        message = "a cap on the model's own PV can't follow the demand"
        raise _refuse(message, "Leave it out, or name only the added PV.", "above_demand")
    values, price = _values(tables.CurtailmentValues, measure), assets.study.costs.price
    if "cap" in values and not values.get("above_demand"):
        return values, 0.0
    return values, price("feeder_control") + len(units) * price("pv_link")


_QUOTES: dict[str, Callable[[Assets, Measure], Quote]] = {
    "line": _line,
    "transformer": _transformer,
    "capacitor": _capacitor,
    "regulator": _regulator,
    "setting": _setting,
    "inverter": _inverter,
    "curtailment": _curtailment,
}
