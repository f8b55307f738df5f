"""Moves that build something: capacitors, regulators, and larger lines and transformers."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import cosim
from cosim_strategies.common import Floats
from cosim_strategies.least_cost.designs import Change, Design, Move, design_of, in_turn, of_kind
from cosim_strategies.least_cost.feeder import Tree
from cosim_strategies.least_cost.moves.catalogue import MOST_LOCAL, Catalogue, Trouble, is_switched
from cosim_strategies.least_cost.moves.settings import NARROW_BAND_PU, TURN_PU

_BRANCHES = 2
"""How many troubled branches get new equipment in one round."""
_ALONG = (1.0, 0.5, 0.75, 0.25, 0.875, 0.625, 0.375, 0.125)
"""How far along the way to a troubled bus equipment is tried, by resistance."""
_LOSS_SITES = 3
_LOW_VOLTAGE_KV = 1.0
_CLEARANCE_PU = 0.002
_BAND_PER_STEP, _LEAST_BAND_PU = 2.0, 0.01
"""A narrower band could hunt, since each phase switches alone and so makes a larger step."""
_MOST_STEP_PU = 0.04
"""A bank is first tried at a size that raises its own bus by no more than this."""
_REGULATOR_RANGE_PU = 0.1
_FOR_LOSS = 3
"""This many of each kind are tried for their losses alone."""
_MOST_SIZES = 5
"""Of the catalogue's choices at one place, the cheapest that are larger than what is there."""

Sites = Callable[[Catalogue], dict[int, str]]
"""By bus, the `where` of a measure that would stand there."""


def at_buses(catalogue: Catalogue) -> dict[int, str]:
    return {catalogue.tree.at(spec): spec for spec in catalogue.study.candidates}


def at_lines(catalogue: Catalogue) -> dict[int, str]:
    return {catalogue.tree.index[line.far]: name for name, line in catalogue.lines.items()}


def at_transformers(catalogue: Catalogue) -> dict[int, str]:
    units = catalogue.assets.transformers
    return {catalogue.tree.index[unit.far]: name for name, unit in units.items()}


def offered_sizes(
    kind: str, sites: Sites, catalogue: Catalogue, trouble: Trouble
) -> Iterator[Move]:
    """What `Assets.upgrades` offers, where the design has one and on the way to each trouble.

    Losses and the flows at the head have no place, so for those the way of most drop is tried.
    """
    tree, names = catalogue.tree, sites(catalogue)
    places = [change.where for change in of_kind(trouble.design, kind)]
    drop = tree.above(tree.resistance * tree.through_kw)
    for urgency in (trouble.low, trouble.high, trouble.loading, drop):
        for worst in tree.worst_buses(urgency, _BRANCHES):
            way = [bus for bus in tree.path(worst) if bus in names]
            places += [names[bus] for bus in (*way[-1:], *_along(tree, way, _ALONG[1:4]))]
    choices = (catalogue.upgrades(kind, where) for where in dict.fromkeys(places))
    return (Move((change,)) for change in in_turn(choices))


def smaller_sizes(catalogue: Catalogue, change: Change) -> Design:
    """The next cheaper choices at its place, and the two cheapest."""
    cheaper = [c for c in catalogue.upgrades(change.kind, change.where) if c.price < change.price]
    is_parallel = "parallel" in change.measure.values
    same_way = [c for c in cheaper if ("parallel" in c.measure.values) == is_parallel]
    return tuple(dict.fromkeys([*same_way[-1:], *cheaper[-1:], *cheaper[:2]]))


def capacitors(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    tree, sizes = catalogue.tree, catalogue.capacitor_kvar
    specs = at_buses(catalogue)
    queues = []
    for change in of_kind(trouble.design, "capacitor"):
        values, bus = change.measure.values, tree.at(change.where)
        kvar, way = values["kvar"], int(is_switched(change))
        phases = change.where.removeprefix(tree.names[bus])
        near = [specs[own] for own in _near(tree, bus) if own in specs]
        near = [own if "." in own else own + phases for own in near]
        near = [own for own in near if _can_take(catalogue, own)]
        moved = []
        for spec in (spec for spec in near if not trouble.present("capacitor", spec)):
            there = _switching(catalogue, trouble, spec, kvar)[way : way + 1]
            moved += [Move(catalogue.changes("capacitor", [spec], v), (change,)) for v in there]
        others = _switching(catalogue, trouble, change.where, kvar)
        for size in [own for own in sizes if own > kvar][:1] + [s for s in sizes if s < kvar][-1:]:
            others += _switching(catalogue, trouble, change.where, size)[way : way + 1]
        queues += [moved, [Move(catalogue.changes("capacitor", [change.where], v)) for v in others]]
    for spec, wanted_kvar in _capacitor_sites(catalogue, trouble, specs).items():
        if _can_take(catalogue, spec) and not trouble.present("capacitor", spec):
            aim_kvar = 1 / max(1 / wanted_kvar, _pu_per_kvar(catalogue, spec) / _MOST_STEP_PU)
            nearest = sorted(sizes, key=lambda kvar: abs(np.log(kvar / aim_kvar)))
            ways = [_switching(catalogue, trouble, spec, kvar) for kvar in nearest[:3]]
            if trouble.high.any():  # A fixed bank would add to that, so it comes last.
                ways = [own[1:] + own[:1] for own in ways]
            order = sorted(
                ((n + m, v) for n, own in enumerate(ways) for m, v in enumerate(own)),
                key=lambda pair: pair[0],
            )
            queues.append([Move(catalogue.changes("capacitor", [spec], v)) for _, v in order])
    yield from (move for move in in_turn(queues) if move.add)


def smaller_banks(catalogue: Catalogue, change: Change) -> Design:
    """A size less, and the same without its control."""
    values = change.measure.values
    less_kvar = [kvar for kvar in catalogue.capacitor_kvar if kvar < values["kvar"]]
    lesser = [{**values, "kvar": kvar} for kvar in less_kvar[-1:]]
    if is_switched(change):
        lesser.append({"kvar": values["kvar"]})
    return tuple(c for own in lesser for c in catalogue.changes(change.kind, [change.where], own))


def _can_take(catalogue: Catalogue, spec: str) -> bool:
    try:
        return bool(catalogue.study.feeder.legs(spec))
    except cosim.InputError:
        return False


def _pu_per_kvar(catalogue: Catalogue, spec: str) -> float:
    phases = max(len(catalogue.study.feeder.points_at(spec)), 1)
    return float(catalogue.tree.pu_per_kvar[catalogue.tree.at(spec)] * 3 / phases)


def _switching(
    catalogue: Catalogue, trouble: Trouble, spec: str, kvar: float
) -> list[dict[str, float]]:
    """A fixed bank, and some that open before the voltage is too high anywhere beyond."""
    limits, ways = catalogue.limits, [{"kvar": kvar}]
    if not (catalogue.may_switch(spec, trouble.zones) and (trouble.low + trouble.high).any()):
        return ways
    bus = catalogue.tree.at(spec)
    rise_pu = trouble.rise_and_drop_pu(catalogue.tree, bus)[0]
    off_pu = round(limits.v_max_pu - rise_pu - _CLEARANCE_PU, 3)
    step_pu = kvar * _pu_per_kvar(catalogue, spec)
    on_pu = round(off_pu - _LEAST_BAND_PU - _BAND_PER_STEP * step_pu, 3)
    # The first closes as early as it safely can, and the second halfway from there to the limit.
    for own_pu in (on_pu, round((on_pu + limits.v_min_pu) / 2, 3)):
        if own_pu > limits.v_min_pu:
            ways.append({"kvar": kvar, "on_pu": own_pu, "off_pu": off_pu})
    return ways


def _capacitor_sites(
    catalogue: Catalogue, trouble: Trouble, specs: dict[int, str]
) -> dict[str, float]:
    """Buses on the way to low voltages, and those that save most loss, each with its kvar."""
    tree, feeder = catalogue.tree, catalogue.study.feeder
    primary = [bus for bus, spec in specs.items() if feeder.bus(spec).kv > _LOW_VOLTAGE_KV]
    allowed = np.zeros(len(tree.names), dtype=bool)
    allowed[primary if len(primary) > len(_ALONG) else list(specs)] = True
    kvar, distance = tree.kvar.copy(), tree.distance + 1e-12
    for unit in catalogue.assets.capacitors.values():
        kvar[tree.index[unit.bus]] -= unit.kvar
    for change in of_kind(trouble.design, "capacitor"):
        kvar[tree.at(change.where)] -= change.measure.values["kvar"]

    def best_kvar() -> Floats:
        return np.maximum(tree.above(tree.resistance * tree.below(kvar)) / distance, 1.0)

    sites: dict[str, float] = {}
    usual_kvar = np.maximum(best_kvar(), max(abs(feeder.load_kw), 1.0) / 6)
    for worst in tree.worst_buses(trouble.low + trouble.loading, _BRANCHES):
        way = [bus for bus in tree.path(worst) if allowed[bus]]
        for bus in _along(tree, way, _ALONG[:4]):
            sites[specs[bus]] = usual_kvar[bus]
            whole = "." not in specs[bus] and len(feeder.bus(specs[bus]).phases) > 2
            if whole and trouble.weak_phase and worst == trouble.low.argmax():
                sites[f"{specs[bus]}.{trouble.weak_phase}"] = usual_kvar[bus] / 2
    for _ in range(_LOSS_SITES if allowed.any() else 0):
        sizes = best_kvar()
        bus = int(np.where(allowed, sizes**2 * distance, -1).argmax())
        sites.setdefault(specs[bus], sizes[bus])
        kvar[bus] -= sizes[bus]
    if len(specs) <= len(_ALONG):
        sites |= {spec: usual_kvar[bus] for bus, spec in specs.items() if spec not in sites}
    return sites


def regulators(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    tree, limits = catalogue.tree, catalogue.limits
    feeding = at_lines(catalogue)

    def new(bus: int) -> Move:
        """It holds the highest voltage that what it feeds can take, which also loses least."""
        rise_pu, _ = trouble.rise_and_drop_pu(tree, bus)
        v_pu = limits.v_max_pu - rise_pu - NARROW_BAND_PU / 2 - _CLEARANCE_PU
        v_pu = min(v_pu, trouble.highest_pu[bus] + _REGULATOR_RANGE_PU)
        values = {"v_pu": round(v_pu, 4), "band_pu": NARROW_BAND_PU}
        return Move(catalogue.changes("regulator", [feeding[bus]], values))

    def is_free(bus: int) -> bool:
        return bus in feeding and not trouble.present("regulator", feeding[bus])

    queues = []
    for change in of_kind(trouble.design, "regulator"):
        yield Move((change,), turn=-TURN_PU)
        near = filter(is_free, _near(tree, tree.index[catalogue.assets.lines[change.where].far]))
        moved = (catalogue.changes("regulator", [feeding[b]], change.measure.values) for b in near)
        queues.append([Move(there, (change,)) for there in moved if there])
    for urgency in (trouble.low, trouble.high):
        for worst in tree.worst_buses(urgency, _BRANCHES):
            way = list(filter(is_free, tree.path(worst)))
            # It holds only what lies beyond it, so it must come before the first bus in trouble.
            first = next((n for n, bus in enumerate(way) if urgency[bus] > 0), len(way))
            spots = [*way[max(first - 2, 0) : first][::-1], *_along(tree, way, _ALONG[1:])]
            queues.append(list(map(new, dict.fromkeys(spots))))
    yield from (move for move in in_turn(queues) if move.add)


def _along(tree: Tree, way: Sequence[int], shares: Sequence[float]) -> list[int]:
    if not way:
        return []
    distance = tree.distance[list(way)]
    return [way[int(np.abs(distance - share * distance[-1]).argmin())] for share in shares]


def _near(tree: Tree, bus: int) -> list[int]:
    """Some buses a little way up and down the feeder."""
    back, onward = tree.path(bus)[-2::-1], tree.onward(bus)
    hops = dict.fromkeys([1, 2, max((len(back) + len(onward)) // 8, 2)])
    return [way[count - 1] for count in hops for way in (back, onward) if count <= len(way)]


def transformers(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    tree, units = catalogue.tree, catalogue.assets.transformers
    drop = np.zeros(len(tree.names))
    for unit in units.values():
        drop[tree.index[unit.far]] = tree.through_kw[tree.index[unit.far]] / unit.kva[0]
    return _upgrades(catalogue, trouble, "transformer", units, drop)


def lines(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    tree = catalogue.tree
    return _upgrades(catalogue, trouble, "line", catalogue.lines, tree.resistance * tree.through_kw)


def _upgrades(
    catalogue: Catalogue, trouble: Trouble, kind: str, records: Mapping[str, Any], drop: Floats
) -> Iterator[Move]:
    """`drop` is in proportion to the voltage that each bus's branch loses."""
    tree = catalogue.tree
    bad_voltage = trouble.low + trouble.high
    far = {name: tree.index[record.far] for name, record in records.items()}
    worst = {name: bad_voltage[tree.beyond(bus)].max() for name, bus in far.items()}
    needed = [name for name, bus in far.items() if trouble.loading[bus] or worst[name]]
    needed.sort(key=lambda name: (-trouble.loading[far[name]], -worst[name] * drop[far[name]]))
    lossy = sorted(far, key=lambda name: -drop[far[name]] * tree.through_kw[far[name]])
    by_bus: dict[int, list[list[Change]]] = defaultdict(list)
    for name in dict.fromkeys([*needed[:MOST_LOCAL], *lossy[:_FOR_LOSS]]):
        present, every = trouble.present(kind, name), catalogue.upgrades(kind, name)
        least = present.price if present else 0.0
        dearer = [one for one in every if one.price >= least and one != present]
        by_bus[far[name]].append(list(dict.fromkeys([*dearer[:_MOST_SIZES], *dearer[-1:]])))
    # The phases that feed one bus are tried together first, since singly each takes a trial.
    singly = [[own] for choices in by_bus.values() if len(choices) > 1 for own in choices]
    for name, groups in (("all", by_bus.values()), ("one", singly)):
        for size, choices in itertools.product(range(_MOST_SIZES + 1), groups):
            if changes := design_of(own[size] for own in choices if size < len(own)):
                yield Move(changes, root=tree.root_of(changes[0]), batch=f"{name} {kind} {size}")
