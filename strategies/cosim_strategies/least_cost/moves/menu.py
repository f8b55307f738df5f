"""The moves of each kind, the likeliest first, and the moves that take something back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator

from cosim_strategies.least_cost.designs import (
    ON_PV,
    WIRES,
    Change,
    Design,
    Move,
    dearest_first,
    of_kind,
)
from cosim_strategies.least_cost.moves import equipment, pv, settings, wires
from cosim_strategies.least_cost.moves.catalogue import Catalogue, Trouble

_BY_KIND = {
    "setting": settings.moves,
    "inverter": pv.inverters,
    "curtailment": pv.caps,
    "capacitor": equipment.capacitors,
    "regulator": equipment.regulators,
    "transformer": wires.transformers,
    "line": wires.lines,
}


def moves_for(catalogue: Catalogue, trouble: Trouble, kinds: Collection[str]) -> list[Move]:
    found = (
        move for kind in _BY_KIND if kind in kinds for move in _BY_KIND[kind](catalogue, trouble)
    )
    design = trouble.design
    return [m for m in dict.fromkeys(found) if catalogue.allows(m) and m.applied(design) != design]


def cutbacks(catalogue: Catalogue, design: Design) -> Iterator[Move]:
    """Each change dropped, the dearest first, and then each made a size smaller."""
    seen: Counter[tuple[str, int]] = Counter()
    changes = dearest_first(design)
    for kind in ON_PV:
        named = tuple(c for c in of_kind(design, kind) if c.where != "*")
        yield from [Move(drop=named)] if len(named) > 1 else ()
    for change in changes:
        root = catalogue.tree.root_of(change)
        seen[change.kind, root] += 1
        yield Move(drop=(change,), root=root, batch=f"drop {change.kind} {seen[change.kind, root]}")
    for change in changes:
        for number, smaller in enumerate(_smaller(catalogue, change)):
            root = catalogue.tree.root_of(change)
            yield Move((smaller,), root=root, batch=f"smaller {change.kind} {number}")


def _smaller(catalogue: Catalogue, change: Change) -> Design:
    kind, values = change.kind, change.measure.values
    if kind in WIRES:
        cheaper = [
            one for one in catalogue.upgrades(kind, change.where) if one.price < change.price
        ]
        same_way = [
            one for one in cheaper if ("parallel" in one.measure.values) == ("parallel" in values)
        ]
        return tuple(dict.fromkeys([*same_way[-1:], *cheaper[-1:], *cheaper[:2]]))
    if kind == "capacitor":
        sizes = [kvar for kvar in catalogue.capacitor_kvar if kvar < values["kvar"]]
        lesser = [{**values, "kvar": kvar} for kvar in sizes[-1:]]
        if "on_pu" in values:
            lesser.append({"kvar": values["kvar"]})
        return tuple(c for own in lesser for c in catalogue.changes(kind, [change.where], own))
    if kind == "inverter" and "kva_per_kw" in values:
        plain = {key: value for key, value in values.items() if key != "kva_per_kw"}
        return catalogue.changes(kind, [change.where], plain)
    if kind == "inverter" and (factor := values.get("power_factor")) in pv.POWER_FACTORS:
        milder = sorted(own for own in pv.POWER_FACTORS if own < factor)[-1:]
        eased = [{**values, "power_factor": own} for own in milder]
        return tuple(c for own in eased for c in catalogue.changes(kind, [change.where], own))
    return ()
