"""Inverter settings and caps to try."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim_strategies.common import Floats
from cosim_strategies.least_cost.designs import Design, Move, of_kind
from cosim_strategies.least_cost.moves.catalogue import Catalogue, Trouble

_SINGLY = 4
"""Up to this many PV units are all set one by one."""
_WORST_SHARES = (0.4, 0.1)
"""Of more units than that, these shares of the worst placed are set together."""
# What IEEE 1547-2018 lets an inverter of category B be set to.
_VAR_SHARE = 0.44
_MOST_DEAD_BAND_PU, _LEAST_VAR_RAMP_PU = 0.03, 0.02
_WATT_START_PU, _LEAST_WATT_RAMP_PU = (1.05, 1.09), 0.01
_VAR_CLEARANCE_PU = 0.005
"""A curve that is fitted to the limits gives all its kvar this far inside them."""
POWER_FACTORS = (-0.95, -0.9, -0.98)
_LARGER_KVA_PER_KW = 1.3
_CAP_DEPTHS = (0.1, 0.3, 0.6, 1.0)
"""Of a new cap, as shares of the way from the highest output down to none."""
_CAP_TURNS = (0.15, -0.15, -0.6)
"""Of a cap that is there, as shares of its depth."""


def inverters(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    settings, on_all = list(_settings(catalogue, trouble)), trouble.present("inverter", "*")
    groups = _groups(catalogue, trouble, trouble.high + trouble.low + trouble.loading)
    # The likeliest settings on the likeliest groups come first.
    for group, number in sorted(np.ndindex(len(groups), len(settings)), key=sum):
        root, names = groups[group]
        changes = catalogue.changes("inverter", names, settings[number])
        if not (on_all and changes and changes[0].measure.values == on_all.measure.values):
            yield Move(changes, root=root, batch=f"inverter {number}")
    for root, names in groups[1:] if on_all else ():
        if on_all and root < 0:
            others = [name for name in names if not trouble.present("inverter", name)]
            yield Move(catalogue.changes("inverter", others, on_all.measure.values), (on_all,))


def _settings(catalogue: Catalogue, trouble: Trouble) -> Iterator[dict[str, Any]]:
    """Curves that are fitted to the limits, the standard's own, and fixed power factors."""
    low, high = catalogue.limits.v_min_pu, catalogue.limits.v_max_pu
    night = {"vars_at_night": catalogue.vars_at_night}

    def volt_var(dead_band_pu: tuple[float, float]) -> list[list[float]]:
        under, over = np.clip(dead_band_pu, 0.001, _MOST_DEAD_BAND_PU).tolist()
        corners = 1 - under - _LEAST_VAR_RAMP_PU, 1 - under, 1 + over, 1 + over + _LEAST_VAR_RAMP_PU
        shares = _VAR_SHARE, 0.0, 0.0, -_VAR_SHARE
        return [[round(pu, 4), share] for pu, share in zip(corners, shares, strict=True)]

    inside = _VAR_CLEARANCE_PU + _LEAST_VAR_RAMP_PU
    fitted = volt_var((1 - low - inside, high - 1 - inside))
    # An inverter senses only its own voltage, and the worst may be elsewhere.
    eager = volt_var((0.01 if trouble.low.any() else 1, 0.01 if trouble.high.any() else 1))
    too_high, too_low = trouble.high.any(), trouble.low.any()
    if too_high or too_low:
        yield {"control": "volt-var", "curve": {"volt_var": fitted}} | night
        yield {"control": "volt-var", "curve": {"volt_var": eager}} | night
    yield {"control": "volt-var", "curve": "ieee1547-b"} | night
    start_pu = min(round(high - _LEAST_WATT_RAMP_PU, 4), _WATT_START_PU[1])
    if too_high and start_pu >= _WATT_START_PU[0] and "curtailment" in catalogue.kinds:
        volt_watt = [[start_pu, 1.0], [round(start_pu + _LEAST_WATT_RAMP_PU, 4), 0.0]]
        both = {"volt_var": fitted, "volt_watt": volt_watt}
        yield {"control": "volt-var-watt", "curve": both} | night
        yield {"control": "volt-watt", "curve": {"volt_watt": volt_watt}}
    if too_high or too_low:  # Taking kvar makes room for a higher tap.
        yield from ({"control": "power-factor", "power_factor": pf} for pf in POWER_FACTORS)
    # Giving some of the loads' kvar relieves a branch, and saves losses.
    yield {"control": "power-factor", "power_factor": -POWER_FACTORS[0]}
    if too_high or too_low:
        larger = {"kva_per_kw": _LARGER_KVA_PER_KW}
        yield {"control": "volt-var", "curve": {"volt_var": fitted}} | larger | night


def caps(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    top, tree = catalogue.top_cap, catalogue.tree
    alike = defaultdict(list)
    for cap in of_kind(trouble.design, "curtailment"):
        alike[tree.root_of(cap), cap.level].append(cap)
    for (root, level), group in alike.items():
        for share in _CAP_TURNS:
            turn = max(share * (top - level), group[0].lowest_level - level)
            yield from [Move(tuple(group), (), turn, root, f"turn cap {share}")] if turn else ()

    # Behind a service transformer, a cap makes room for the tap that mends a low voltage.
    urgency = trouble.high + trouble.loading
    groups = _groups(catalogue, trouble, urgency + trouble.low * (tree.service >= 0))
    families: list[tuple[int, Design]] = []
    for root, names in (g for g in groups if g[0] >= 0 or urgency.any() or trouble.exports):
        new = [name for name in names if not trouble.present("curtailment", name)]
        on_all = trouble.present("curtailment", "*")
        level = on_all.level if on_all and not on_all.lowest_level else top
        families.append((root, catalogue.changes("curtailment", new, {"cap": level})))
    for root, family in (pair for pair in families if pair[1]):
        for depth in _CAP_DEPTHS:
            yield Move(family, (), -depth * family[0].level, root, f"cap {depth}")
    # A cap that rises with the demand loses less where the trouble is the whole feeder's export.
    exporting = trouble.exports or trouble.loading[tree.service < 0].any()
    for depth in _CAP_DEPTHS if exporting and catalogue.assets.pv else ():
        following = {"cap": round(top * (1 - depth), 4), "above_demand": True}
        yield Move(catalogue.changes("curtailment", ["*"], following))


def _groups(catalogue: Catalogue, trouble: Trouble, urgency: Floats) -> list[tuple[int, list[str]]]:
    """Sets of units with their roots: all the PV, the worst placed, and each troubled service."""
    units, tree = catalogue.assets.pv, catalogue.tree
    if len(units) <= 1:
        return [(-1, [name]) for name in units]
    if len(units) <= _SINGLY:
        return [(-1, ["*"]), *((-1, [name]) for name in units)]
    bus_of = {name: tree.at(unit.bus) for name, unit in units.items()}
    by_service = defaultdict(list)
    for name, bus in bus_of.items():
        by_service[tree.service[bus]].append(name)
    local = [(root, by_service[root]) for root in trouble.services(tree, urgency)]
    # A unit moves the worst voltage by the resistance of the way that the two share.
    shared = np.zeros(len(tree.names))
    way = tree.path(int(urgency.argmax()))
    shared[way] = tree.resistance[way] + 1e-9
    reach = tree.above(shared + (trouble.loading > 0))
    ranked = sorted(units, key=lambda name: -reach[bus_of[name]] * units[name].kw ** 0.25)
    counts = dict.fromkeys(max(round(share * len(units)), 1) for share in (*_WORST_SHARES, 0))
    worst = [(-1, ranked[:count]) for count in counts] if urgency.any() else []
    return [(-1, ["*"]), *worst, *(group for group in local if group[1])]
