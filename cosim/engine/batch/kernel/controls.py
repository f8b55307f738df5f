"""Regulators and capacitor controls as in OpenDSS's static mode, compiled, lane by lane.

After each power flow every control looks at its voltage and queues an action at its delay. Only
the earliest actions are carried out, and the power flow is solved again, until none is queued.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cosim.engine.batch import LANES
from cosim.engine.batch.kernel.flow import current, voltage
from cosim.engine.batch.kernel.lanes import inlined, inner, merged, put
from cosim.engine.batch.kernel.layout import (
    ACTING,
    BY_CURRENT,
    BY_VOLTAGE,
    CLEARANCE,
    HIGHEST,
    MEAN,
    REGULATOR,
    Elements,
    Shared,
    Work,
)

_IDLE = math.inf
# A flow's error follows the whole load behind it, which may be many times a capacitor's settings.
_FLOW_CAUTION = 0.03
_NEARLY_SETTLED_PU = 1e-3
"""A stepless regulator goes this near at once, and the rest of the way after its delay."""
_STEPLESS_CAUTION = 0.5
"""A stepless regulator may move while its reading is still off by this share of the way."""


@inner
def act(shared: Shared, elements: Elements, work: Work, now_s: float) -> bool:
    """One round in the ACTING lanes; those with nothing queued lose the flag. True if any acted."""
    controls, acting = shared.controls, work.flags[ACTING]
    for index in range(len(controls)):
        control = controls[index]
        _read_currents(control, elements, work)
        for lane in range(LANES):
            if acting[lane] and control.kind == REGULATOR:
                _sample_regulator(control, index, shared, work, lane)
            elif acting[lane]:
                _sample_capacitor(control, index, shared, elements, work, lane, now_s)
    acted = False
    for lane in range(LANES):
        earliest = _IDLE
        for index in range(len(controls)):
            if work.due_s[index, lane] < earliest:
                earliest = work.due_s[index, lane]
        if earliest == _IDLE:
            acting[lane] = 0.0
        for index in range(len(controls) if acting[lane] else 0):
            if work.due_s[index, lane] <= earliest:
                _carry_out(controls[index], work, work.pending[index, lane], lane, now_s)
                work.due_s[index, lane], work.pending[index, lane], acted = _IDLE, 0.0, True
    return acted


@inner
def find_clearance(shared: Shared, elements: Elements, work: Work) -> None:
    """How far, in pu, an ACTING lane's voltages could be off before a control chose otherwise."""
    put(work.flags, CLEARANCE, 1.0)
    for index in range(len(shared.controls)):
        control = shared.controls[index]
        _read_currents(control, elements, work)
        for lane in range(LANES):
            if not work.flags[ACTING, lane]:
                continue
            if control.kind == REGULATOR:
                actual_v, local_v = _regulated_v(control, shared, work, lane)
                gap = min(_gap(actual_v, control.low, control.high), abs(local_v - control.v_limit))
                moves = not control.low <= actual_v <= control.high or local_v > control.v_limit
                if moves and control.gradual:
                    gap *= _STEPLESS_CAUTION
                elif moves:
                    taps = _wanted_taps(control, actual_v, local_v)
                    gap = min(
                        gap,
                        abs(taps - np.floor(taps) - 0.5) * control.tap_step / abs(control.boost),
                    )
                gap /= local_v
            else:
                size_v, value = _capacitor_reading(control, shared, elements, work, lane)
                gap = _gap(value, control.low, control.high)
                gap /= abs(control.low) + abs(control.high)
                gap *= 1.0 if control.kind == BY_VOLTAGE else _FLOW_CAUTION
                gap = min(gap, _gap(size_v, control.v_min, control.v_max) / size_v)
            if not gap >= work.flags[CLEARANCE, lane]:
                work.flags[CLEARANCE, lane] = gap if gap > 0 else 0.0


@inlined
def _size(value: complex) -> float:
    """`abs` guards against overflow, at several times the cost."""
    return math.sqrt(value.real**2 + value.imag**2)


@inlined
def _gap(value: float, one: float, other: float) -> float:
    return min(abs(value - one), abs(value - other))


@merged
def _read_currents(control: Any, elements: Elements, work: Work) -> None:
    for phase in range(control.count):
        re, im = current(elements, work, control.element, control.conductor + phase)
        put(work.scratch, 2 * phase, re)
        put(work.scratch, 2 * phase + 1, im)


@merged
def _sense(control: Any, shared: Shared, work: Work, lane: int, amps: bool) -> tuple[int, float]:
    """The phase that a control goes by, and the size of its voltage or current."""
    chosen, found, total = 0, 0.0, 0.0
    for phase in range(control.count):
        if amps:
            value = complex(work.scratch[2 * phase, lane], work.scratch[2 * phase + 1, lane])
        else:
            pair = control.first + phase
            value = voltage(work.exact_volts, shared.sensed[pair, 0], shared.sensed[pair, 1], lane)
        size = _size(value)
        total += size
        further = size > found if control.phase == HIGHEST else size < found
        if phase == 0 or (phase == control.phase if control.phase >= 0 else further):
            chosen, found = phase, size
    return chosen, total / control.count if control.phase == MEAN else found


@merged
def _regulated_v(control: Any, shared: Shared, work: Work, lane: int) -> tuple[float, float]:
    """The voltage after line-drop compensation, and that at the regulator itself."""
    phase, size_v = _sense(control, shared, work, lane, False)
    pair = control.first + phase
    seen = voltage(work.exact_volts, shared.sensed[pair, 0], shared.sensed[pair, 1], lane)
    amps = complex(work.scratch[2 * phase, lane], work.scratch[2 * phase + 1, lane])
    amps, local_v = amps * (1 / control.ct_ratio), size_v / control.pt_ratio
    if control.z:
        return abs(local_v - _size(amps) * control.z), local_v
    # The current is into the winding, so adding the drop takes it off.
    return _size(seen * (1 / control.pt_ratio) + complex(control.r, control.x) * amps), local_v


@merged
def _wanted_taps(control: Any, actual_v: float, local_v: float) -> Any:
    target_v = (control.low + control.high) / 2
    wanted_v = control.v_limit - local_v if local_v > control.v_limit else target_v - actual_v
    return wanted_v * control.boost / control.tap_step


@merged
def _sample_regulator(control: Any, index: int, shared: Shared, work: Work, lane: int) -> None:
    actual_v, local_v = _regulated_v(control, shared, work, lane)
    target_v, over = (control.low + control.high) / 2, local_v > control.v_limit
    if control.low <= actual_v <= control.high and not over:
        work.due_s[index, lane], work.pending[index, lane] = _IDLE, 0.0
        return
    taps = work.pending[index, lane] = np.rint(_wanted_taps(control, actual_v, local_v))
    tap = work.tap[control.device, lane]
    room = (taps > 0 and tap < control.tap_max) or (taps < 0 and tap > control.tap_min)
    if room and control.gradual:
        is_near = abs(taps * control.tap_step) < _NEARLY_SETTLED_PU
        work.due_s[index, lane] = control.delay_s if is_near else 0.0
    elif room and work.due_s[index, lane] == _IDLE:
        urgency = 2 * abs(target_v - actual_v) / (control.high - control.low)
        urgency = 10.0 if urgency > 10 else urgency
        work.due_s[index, lane] = control.delay_s / (urgency if control.inverse else 1.0)


@merged
def _capacitor_reading(
    control: Any, shared: Shared, elements: Elements, work: Work, lane: int
) -> tuple[float, float]:
    """The voltage, and the quantity that the control switches by."""
    size_v = _sense(control, shared, work, lane, False)[1] / control.pt_ratio
    if control.kind == BY_VOLTAGE:
        return size_v, size_v
    if control.kind == BY_CURRENT:
        return size_v, _sense(control, shared, work, lane, True)[1] / control.ct_ratio
    kvar = 0.0
    for phase in range(control.count):
        node = elements.node[elements.table[control.element].first + control.conductor + phase]
        kvar += work.exact_volts[node, 1, lane] * work.scratch[2 * phase, lane] / 1000
        kvar -= work.exact_volts[node, 0, lane] * work.scratch[2 * phase + 1, lane] / 1000
    return size_v, kvar


@merged
def _sample_capacitor(
    control: Any,
    index: int,
    shared: Shared,
    elements: Elements,
    work: Work,
    lane: int,
    now_s: float,
) -> None:
    closed = work.setting[control.device, lane] > 0
    size_v, value = _capacitor_reading(control, shared, elements, work, lane)
    if control.kind == BY_VOLTAGE:
        switch = size_v > control.high if closed else size_v < control.low
    else:
        overridden = size_v > control.v_max if closed else size_v < control.v_min
        switch = overridden or (value < control.high if closed else value > control.low)
    work.pending[index, lane] = (-1.0 if closed else 1.0) if switch else 0.0
    if not switch:
        work.due_s[index, lane] = _IDLE
    elif control.gradual:  # The bank that is furthest beyond its setting would have been first.
        beyond = abs(value - (control.high if closed else control.low))
        beyond /= abs(control.low) + abs(control.high)
        work.due_s[index, lane] = control.delay_s / (1 + beyond)
    elif work.due_s[index, lane] == _IDLE:
        discharging_s = control.dead_s - (now_s - work.opened_s[control.device, lane])
        on_delay_s = control.delay_s + (discharging_s if discharging_s > 0 else 0.0)
        work.due_s[index, lane] = control.off_delay_s if closed else on_delay_s


@merged
def _carry_out(control: Any, work: Work, pending: float, lane: int, now_s: float) -> None:
    device = control.device
    if pending == 0:
        return
    if control.kind != REGULATOR:
        work.setting[device, lane] = 1.0 if pending > 0 else 0.0
        if pending < 0:
            work.opened_s[device, lane] = now_s
        return
    # 70 % of the way, and at least one tap. The order of operations is OpenDSS's, for its rounding.
    taps = np.trunc(0.7 * abs(pending * control.tap_step) / control.tap_step)
    taps = 1.0 if taps < 1 else control.most_taps if taps > control.most_taps else taps
    tap = work.tap[device, lane] + math.copysign(taps * control.tap_step, pending)
    tap = control.tap_min if tap < control.tap_min else tap
    work.tap[device, lane] = tap = control.tap_max if tap > control.tap_max else tap
    work.setting[device, lane] = control.compiled_tap / tap
