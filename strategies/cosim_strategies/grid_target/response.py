"""Within a step: from what the meters show to each battery's kW and kvar.

It starts from the trade, and then meets the target and the limits, the most important last. For
each it goes only as far as it must: first with spare kvar, then by giving up a trade that does
harm, and then with kW. The slopes are rough, but the next reading corrects what they miss.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats, Mask
from cosim_strategies.grid_target.compiling import compiled, inner
from cosim_strategies.grid_target.energy import Outlook, powers_kw

_PASSES = 3
WORTH_MOVING = 0.2
"""A battery is asked to help only if its effect is this share of the best-placed one's."""
_CLEAR_MOVE_PU = 2e-4
_LEAST_GAIN, _MOST_GAIN = 0.2, 2.0
"""How far inverters and regulators may take a voltage's slope from that of the impedances."""
_TINY = 1e-12


class Guard(NamedTuple):
    """The settings of a day. Each array of slopes has a column for each battery."""

    kva: Floats
    kvar_allowed: float
    """One, or zero if the batteries give no kvar."""
    kvar_shares: Floats
    slack_kw: float
    """It aims this far inside each bound on a flow."""
    most_import_kw: float
    may_export: bool
    phase_shares: Floats
    """A row for each phase that may not export."""
    low_pu: Floats
    high_pu: Floats
    deadband_pu: float
    pu_per_kw: Floats
    pu_per_kvar: Floats
    rated_kva: Floats
    allowed: Floats
    """Of each element, as a share of its rating."""
    flow_per_kw: Floats


class _Bank(NamedTuple):
    """The batteries as they were measured, as they are set so far, and as far as they can go."""

    was_kw: Floats
    was_kvar: Floats
    kw: Floats
    kvar: Floats
    least_kw: Floats
    most_kw: Floats
    kva: Floats
    kvar_allowed: float


@compiled
def respond(
    guard: Guard,
    outlook: Outlook,
    meters: cosim.Reading,
    before: cosim.Reading,
    aims: tuple[float, float, float],
    voltage_gain: Floats,
    answers: int,
) -> tuple[Floats, Floats, bool]:
    """The kW and the kvar, and whether the last of the step's `answers` is near enough to stand.

    `aims` are the present step's `energy.targets`. `before` is the step's last reading, from which
    `voltage_gain` is updated.
    """
    _learn_slopes(guard, meters, before, voltage_gain)
    safe_kw, target_kw, reserve_kwh = aims
    idle_kw = meters.grid_kw + meters.battery_kw.sum()
    trade_kw, reach_kw, shave_kw = powers_kw(outlook, meters.step, idle_kw, meters.soc, reserve_kwh)
    idle_kvar = meters.grid_kvar + meters.battery_kvar.sum()
    bank = _Bank(
        meters.battery_kw, meters.battery_kvar, trade_kw.copy(), guard.kvar_shares * idle_kvar,
        -reach_kw[0], reach_kw[1], guard.kva, guard.kvar_allowed,
    )  # fmt: skip
    _fit_kvar(bank)
    ones, none = np.ones(len(trade_kw)), np.zeros(len(trade_kw))
    import_kw = meters.grid_kw + guard.slack_kw
    for _ in range(_PASSES):
        _move(bank, ones, none, import_kw - safe_kw, np.maximum(bank.kw, 0), bank.kvar)
        for most_kw in shave_kw:
            _move(bank, ones, none, import_kw - target_kw, np.maximum(bank.kw, most_kw), bank.kvar)
        _hold(bank, ones, none, import_kw - guard.most_import_kw)
        if not guard.may_export:
            _hold(bank, -ones, none, guard.slack_kw - meters.grid_kw)
        for phase, shares in enumerate(guard.phase_shares):
            _hold(bank, -shares, none, guard.slack_kw - meters.phase_kw[phase])
        for number in range(len(meters.loading)):
            _hold_loading(bank, guard, number, meters.loading[number], meters.flow_kva[number])
        for point, v_pu in enumerate(meters.v_pu):
            per_kw, per_kvar = guard.pu_per_kw[point], guard.pu_per_kvar[point]
            gain = voltage_gain[point]
            moved_pu = gain * _effect(bank, per_kw, per_kvar)
            if v_pu + moved_pu < guard.low_pu[point]:
                _hold(bank, per_kw, per_kvar, (guard.low_pu[point] - v_pu) / gain)
            elif v_pu + moved_pu > guard.high_pu[point]:
                _hold(bank, -per_kw, -per_kvar, (v_pu - guard.high_pu[point]) / gain)
    most_kw = safe_kw if meters.battery_kw.min() < 0 else target_kw
    is_settled = answers > 0 and _is_settled(guard, meters, bank, most_kw, answers == 1)
    return bank.kw, bank.kvar, is_settled


@inner
def _is_settled(
    guard: Guard, meters: cosim.Reading, bank: _Bank, most_kw: float, may_ease: bool
) -> bool:
    """Whether the new setpoints would move every reading by less than its deadband.

    Without `may_ease`, only a move that mends a reading counts. Easing off again could make a
    regulator tap back, and the two would hunt.
    """

    def moves(change: float, below: float, above: float, deadband: float) -> bool:
        mended = min(change, below) if change > 0 else min(-change, above)
        return (abs(change) if may_ease else mended) > deadband

    none, slack_kw = np.zeros(len(bank.kw)), guard.slack_kw
    below_kw = -np.inf if guard.may_export else slack_kw - meters.grid_kw
    above_kw = meters.grid_kw + slack_kw - most_kw
    moving = moves(-_effect(bank, none + 1, none), below_kw, above_kw, slack_kw / 2)
    for phase, shares in enumerate(guard.phase_shares):
        below_kw = slack_kw - meters.phase_kw[phase]
        moving |= moves(-_effect(bank, shares, none), below_kw, -np.inf, slack_kw / 2)
    for n, slope in enumerate(guard.flow_per_kw):
        flow, moved = (
            meters.flow_kva[n],
            _effect(bank, slope, none) + 1j * _effect(bank, none, slope),
        )
        above_kva = (meters.loading[n] - min(guard.allowed[n], 1.0)) * guard.rated_kva[n] + slack_kw
        moving |= moves(abs(flow + moved) - abs(flow), -np.inf, above_kva, slack_kw / 2)
    for n, v_pu in enumerate(meters.v_pu):
        moved_pu = _effect(bank, guard.pu_per_kw[n], guard.pu_per_kvar[n])
        moving |= moves(
            moved_pu, guard.low_pu[n] - v_pu, v_pu - guard.high_pu[n], guard.deadband_pu
        )
    return not moving


@inner
def _learn_slopes(
    guard: Guard, now: cosim.Reading, before: cosim.Reading, voltage_gain: Floats
) -> None:
    for point in range(len(voltage_gain)):
        expected_pu = 0.0
        for n in range(len(now.battery_kw)):
            expected_pu += guard.pu_per_kw[point, n] * (now.battery_kw[n] - before.battery_kw[n])
            kvar = now.battery_kvar[n] - before.battery_kvar[n]
            expected_pu += guard.pu_per_kvar[point, n] * kvar
        if abs(expected_pu) > _CLEAR_MOVE_PU:
            shown = (now.v_pu[point] - before.v_pu[point]) / expected_pu
            voltage_gain[point] = min(max(shown, _LEAST_GAIN), _MOST_GAIN)


@inner
def _hold_loading(bank: _Bank, guard: Guard, number: int, loading: float, flow: complex) -> None:
    """The worst phase sets the size of the flow, and the meter's kW and kvar give its direction."""
    slope, rated_kva = guard.flow_per_kw[number], guard.rated_kva[number]
    flow *= loading * rated_kva / (abs(flow) + _TINY)
    none, most_kva = 0 * slope, guard.allowed[number] * rated_kva - guard.slack_kw
    kw, kvar = flow.real + _effect(bank, slope, none), flow.imag + _effect(bank, none, slope)
    if np.hypot(kw, kvar) <= min(most_kva, rated_kva - guard.slack_kw):
        return
    # An element that may stay above its rating must still not be driven there by a trade.
    for bound_kva, may_support in ((min(most_kva, rated_kva - guard.slack_kw), 0), (most_kva, 1)):
        side, kw = np.sign(kvar), flow.real + _effect(bank, slope, none)
        _hold(bank, none, -side * slope, side * flow.imag - _other_side(bound_kva, kw))
        side, kvar = np.sign(kw), flow.imag + _effect(bank, none, slope)
        need_kw = side * flow.real - _other_side(bound_kva, kvar)
        _give_up_trades(bank, -side * slope, none, need_kw)
        if may_support:
            _hold(bank, -side * slope, none, need_kw)
    # A converter at its limit does the most when its kW and kvar are in line with the flow.
    flow_now = flow + _effect(bank, slope, none) + 1j * _effect(bank, none, slope)
    way = flow_now / (abs(flow_now) + _TINY)
    helps = np.abs(slope) > WORTH_MOVING * np.abs(slope).max()
    best_kw = np.where(helps, _within_reach(bank, -np.sign(slope) * way.real * bank.kva), bank.kw)
    per_kw, per_kvar = -way.real * slope, -way.imag * slope * bank.kvar_allowed
    best_kvar = np.where(helps, np.sign(per_kvar) * abs(way.imag) * bank.kva, bank.kvar)
    need = flow.real * way.real + flow.imag * way.imag - most_kva
    _move(bank, per_kw, per_kvar, need, best_kw, best_kvar)


@inner
def _hold(bank: _Bank, per_kw: Floats, per_kvar: Floats, need: float) -> None:
    """Make the effect of the change since the reading come to `need`, if it falls short."""
    if _effect(bank, per_kw, per_kvar) >= need:
        return
    per_kvar = per_kvar * bank.kvar_allowed
    strength = np.hypot(per_kw, per_kvar)
    helps = strength > WORTH_MOVING * strength.max()
    _move(bank, per_kw, per_kvar, need, bank.kw, _with_spare(bank, bank.kw, per_kvar, helps))
    _give_up_trades(bank, per_kw, per_kvar, need)
    best_kw = _within_reach(bank, bank.kva * per_kw / (strength + _TINY))
    best_kw = np.where(helps & (per_kw != 0), best_kw, bank.kw)
    _move(bank, per_kw, per_kvar, need, best_kw, _with_spare(bank, best_kw, per_kvar, helps))


@inner
def _within_reach(bank: _Bank, kw: Floats) -> Floats:
    return np.minimum(np.maximum(kw, bank.least_kw), bank.most_kw)


@inner
def _give_up_trades(bank: _Bank, per_kw: Floats, per_kvar: Floats, need: float) -> None:
    harms = per_kw * bank.kw < -(WORTH_MOVING**2) * np.abs(per_kw).max() * np.abs(bank.kw)
    kw = np.where(harms, 0.0, bank.kw)
    _move(bank, per_kw, per_kvar, need, kw, _with_spare(bank, kw, per_kvar, harms))


@inner
def _with_spare(bank: _Bank, kw: Floats, per_kvar: Floats, chosen: Mask) -> Floats:
    """The kvar, if the chosen batteries gave all that they can beside this power."""
    spare = np.sqrt(np.maximum(bank.kva**2 - kw**2, 0))
    return np.where(chosen & (per_kvar != 0), np.sign(per_kvar) * spare, bank.kvar)


@inner
def _move(
    bank: _Bank, per_kw: Floats, per_kvar: Floats, need: float, to_kw: Floats, to_kvar: Floats
) -> None:
    """Go towards other setpoints, until the effect comes to `need`."""
    short, gain = need - _effect(bank, per_kw, per_kvar), 0.0
    for n in range(len(to_kw)):
        gain += per_kw[n] * (to_kw[n] - bank.kw[n]) + per_kvar[n] * (to_kvar[n] - bank.kvar[n])
    if short > 0 and gain > 0:
        for n in range(len(to_kw)):
            bank.kw[n] += min(short / gain, 1.0) * (to_kw[n] - bank.kw[n])
            bank.kvar[n] += min(short / gain, 1.0) * (to_kvar[n] - bank.kvar[n])
        _fit_kvar(bank)


@inner
def _effect(bank: _Bank, per_kw: Floats, per_kvar: Floats) -> float:
    total = 0.0
    for n in range(len(per_kw)):
        total += per_kw[n] * (bank.kw[n] - bank.was_kw[n])
        total += per_kvar[n] * (bank.kvar[n] - bank.was_kvar[n])
    return total


@inner
def _fit_kvar(bank: _Bank) -> None:
    for n in range(len(bank.kw)):
        spare = _other_side(bank.kva[n], bank.kw[n]) * bank.kvar_allowed
        bank.kvar[n] = min(max(bank.kvar[n], -spare), spare)


@inner
def _other_side(kva: float, side: float) -> float:
    return float(np.sqrt(max(kva**2 - side**2, 0.0)))
