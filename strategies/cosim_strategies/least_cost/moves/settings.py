"""New settings to try for regulators, fixed taps and capacitor controls."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from cosim_strategies.least_cost.designs import Change, Design, Move, design_of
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


def moves(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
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
