"""Moves that build nothing: taps, the controls of regulators and capacitors, inverters and caps."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from cosim_strategies.common import Floats
from cosim_strategies.least_cost.designs import Change, Design, Move, design_of, of_kind
from cosim_strategies.least_cost.moves.catalogue import Catalogue, Trouble

TURN_PU = 0.06
"""How far a regulator's voltage may be turned in one round."""
NARROW_BAND_PU = 0.0125
"""Two taps. With less, a regulator would seldom rest."""
_TAP_STEP = 0.025
"""Off-load taps usually have two such steps to either side."""
_MAIN_TRANSFORMERS = 4
_SWITCHING_SHIFT_PU = 0.02
_LEAST_BAND_PER_KVAR = 1.6

_PV_SET_SINGLY = 4
"""Up to this many PV units are all set one by one."""
_WORST_SHARES = (0.4, 0.1)
"""Of more units than that, these shares of the worst placed are set together."""
# What IEEE 1547-2018 lets an inverter of category B be set to.
_VAR_SHARE = 0.44
_MOST_DEAD_BAND_PU, _LEAST_VAR_RAMP_PU = 0.03, 0.02
_WATT_START_PU, _LEAST_WATT_RAMP_PU = (1.05, 1.09), 0.01
_VAR_CLEARANCE_PU = 0.005
"""A curve that is fitted to the limits gives all its kvar this far inside them."""
_POWER_FACTORS = (-0.95, -0.9, -0.98)
_LARGER_KVA_PER_KW = 1.3
_CAP_DEPTHS = (0.1, 0.3, 0.6, 1.0)
"""Of a new cap, as shares of the way from the highest output down to none."""
_CAP_TURNS = (0.15, -0.15, -0.6)
"""Of a cap that is there, as shares of its depth."""


def controls(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    yield from _taps(catalogue, trouble)
    if catalogue.study.model.controls:
        yield from _regulators(catalogue, trouble)
        yield from _capacitor_controls(catalogue, trouble)


def _regulators(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    """Each control is turned alone. Those at one bus change their mode together."""
    banks = defaultdict(list)
    for control in catalogue.assets.regulators.values():
        banks[control.bus].append(control)

    def settings(control: Any) -> dict[str, float]:
        present = trouble.present("setting", control.name)
        return dict(present.measure.values) if present else {"vreg": control.vreg}

    def narrow(control: Any) -> dict[str, float]:
        band = round(NARROW_BAND_PU * control.volts_per_pu, 1)
        return settings(control) | ({"band": band} if band < control.band else {})

    def compensated(control: Any, share: float) -> dict[str, float]:
        """With a share of its line drop compensation, and its voltage raised to make up for it."""
        values, bus = narrow(control), catalogue.tree.index[control.bus]
        top_pu = catalogue.limits.v_max_pu - trouble.rise_and_drop_pu(catalogue.tree, bus)[0]
        top = top_pu * control.volts_per_pu - values.get("band", control.band)
        vreg = round(share * control.vreg + (1 - share) * top, 1)
        return values | {"vreg": vreg, "r": share * control.r, "x": share * control.x}

    def reset(pairs: Iterator[tuple[Any, dict[str, float]]]) -> Design:
        return design_of(c for one, v in pairs for c in catalogue.changes("setting", [one.name], v))

    for bank in banks.values():
        for control in bank:
            change = catalogue.changes("setting", [control.name], settings(control))
            # A tap at the end of its range answers only a turn back, and that is most often down.
            yield Move(change, turn=-TURN_PU * control.volts_per_pu)
    for bank in banks.values():
        yield Move(reset((control, narrow(control)) for control in bank))
        for share in (0.0, 0.5, 1.0) if any(control.r or control.x for control in bank) else ():
            yield Move(reset((control, compensated(control, share)) for control in bank))


def _taps(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    """The largest transformers try every tap, and the others if they have trouble behind them."""
    tree = catalogue.tree
    fixed = [unit for unit in catalogue.assets.transformers.values() if not unit.regulated]
    at_bus = defaultdict(list)
    for unit in sorted(fixed, key=lambda unit: -tree.through_kw[tree.index[unit.far]]):
        at_bus[tree.index[unit.far]].append(unit)
    main = [bus for bus in at_bus if tree.service[bus] < 0][:_MAIN_TRANSFORMERS]
    troubled = trouble.services(tree, trouble.low + trouble.high + trouble.loading)
    for bus in dict.fromkeys([*main, *troubled]):
        for steps in (-2, -1, 0, 1, 2):
            # Units that feed one bus must keep one ratio.
            changes = design_of(c for unit in at_bus[bus] for c in _tap(catalogue, unit, steps))
            if bus not in main or not _spoils(catalogue, trouble, at_bus[bus][0], steps):
                yield Move(changes, root=int(tree.service[bus]), batch=f"tap {steps}")


def _spoils(catalogue: Catalogue, trouble: Trouble, unit: Any, steps: int) -> bool:
    """Whether a tap takes a main transformer's own bus, which little else moves, beyond a limit."""
    winding, way = _tapped(unit)
    present, bus = trouble.present("setting", unit.name), catalogue.tree.index[unit.far]
    now = present.measure.values["tap"] if present else unit.taps[winding - 1]
    rise_pu = steps * _TAP_STEP - way * (now - 1)
    if rise_pu > 0:
        return bool(trouble.highest_pu[bus] + rise_pu > catalogue.limits.v_max_pu + _TAP_STEP / 2)
    return bool(trouble.lowest_pu[bus] + rise_pu < catalogue.limits.v_min_pu)


def _tapped(unit: Any) -> tuple[int, int]:
    """The winding to tap, and 1 if that raises the voltage or else -1."""
    # A split-phase secondary has two windings, which only the primary's tap moves alike.
    return (1, -1) if len(unit.kv) > 2 else (unit.far_winding, 1)


def _tap(catalogue: Catalogue, unit: Any, steps: int) -> Design:
    winding, way = _tapped(unit)
    tap = round(1 + way * steps * _TAP_STEP, 6)
    if abs(tap - unit.taps[winding - 1]) < _TAP_STEP / 2:
        return ()
    return catalogue.changes("setting", [unit.name], {"tap": tap, "winding": winding})


def _capacitor_controls(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    """The controls at one bus switch their capacitors in later, or sooner."""
    banks = defaultdict(list)
    for unit in catalogue.assets.capacitors.values():
        if unit.control and unit.mode in ("voltage", "kvar", "current"):
            banks[unit.bus].append(unit)
    for way in (-1, 1) if (trouble.low + trouble.high).any() else ():
        for units in banks.values():
            changes: list[Change] = []
            for unit in units:
                present = trouble.present("setting", unit.control)
                now = {
                    "on": unit.on,
                    "off": unit.off,
                    **(present.measure.values if present else {}),
                }
                shift = -way * abs(unit.on - unit.off) / 2
                if unit.mode == "voltage":
                    shift = way * _SWITCHING_SHIFT_PU * unit.volts_per_pu
                values = now | {key: round(now[key] + shift, 2) for key in ("on", "off")}
                changes += catalogue.changes("setting", [unit.control], values)
            yield Move(design_of(changes))


def steadied(catalogue: Catalogue, design: Design) -> Design:
    """The design with the model's capacitor controls set so that they don't hunt.

    A band of kvar must be well above the bank's size, since taps and inverters answer each switch.
    An override within the limits closes a bank that its control opens again, so it moves out.
    """
    present, limits, changes = {one.slot: one for one in design}, catalogue.limits, list(design)
    for unit in catalogue.assets.capacitors.values() if "setting" in catalogue.kinds else ():
        own = present.get(("setting", unit.control))
        values = dict(own.measure.values) if own else {}
        on, off = values.get("on", unit.on), values.get("off", unit.off)
        more_kvar = round((_LEAST_BAND_PER_KVAR * unit.kvar - (on - off)) / 2)
        if unit.mode == "kvar" and more_kvar > 0:
            values |= {"on": on + more_kvar, "off": off - more_kvar}
        low, high = (round(pu * unit.volts_per_pu, 1) for pu in (limits.v_min_pu, limits.v_max_pu))
        if unit.override and low < unit.override[0]:
            values["v_min"] = low
        if unit.override and high > unit.override[1]:
            values["v_max"] = high
        changes += catalogue.changes("setting", [unit.control], values) if values else ()
    return design_of(changes)


def inverters(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    settings, on_all = (
        list(_inverter_settings(catalogue, trouble)),
        trouble.present("inverter", "*"),
    )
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


def _inverter_settings(catalogue: Catalogue, trouble: Trouble) -> Iterator[dict[str, Any]]:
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
        yield from ({"control": "power-factor", "power_factor": pf} for pf in _POWER_FACTORS)
    # Giving some of the loads' kvar relieves a branch, and saves losses.
    yield {"control": "power-factor", "power_factor": -_POWER_FACTORS[0]}
    if too_high or too_low:
        larger = {"kva_per_kw": _LARGER_KVA_PER_KW}
        yield {"control": "volt-var", "curve": {"volt_var": fitted}} | larger | night


def milder_inverters(catalogue: Catalogue, change: Change) -> Design:
    """The same setting on an inverter of the usual size, or a power factor nearer to one."""
    values = dict(change.measure.values)
    if "kva_per_kw" in values:
        del values["kva_per_kw"]
        return catalogue.changes(change.kind, [change.where], values)
    factor = values.get("power_factor")
    if factor not in _POWER_FACTORS or factor == min(_POWER_FACTORS):
        return ()
    values["power_factor"] = max(own for own in _POWER_FACTORS if own < factor)
    return catalogue.changes(change.kind, [change.where], values)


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
    if len(units) <= _PV_SET_SINGLY:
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
