"""Inverters that answer their voltage, compiled. They settle within the power flow's iteration.

Each lane moves its inverters' voltages a share of the way to the solved ones. Aitken's rule sets
that share from the last two residuals, which is small where the inverters move the voltage much.
"""

from __future__ import annotations

from typing import Any

from cosim.engine.batch.kernel.lanes import (
    get,
    if_less,
    inlined,
    inner,
    least,
    most,
    put,
    shared_with,
    splat,
    sqrt,
)
from cosim.engine.batch.kernel.layout import (
    ANSWERED,
    AVAILABLE,
    DAMPING,
    DRAWN_NOW,
    INVERTER_ROWS,
    ITERATING,
    KW,
    OFFER_COLUMNS,
    OFFERED_KVAR,
    OFFERED_KW,
    RESIDUAL,
    VOLT_VAR_ON,
    InverterTable,
    Work,
)
from cosim.model.arrays import Floats
from cosim.model.response import on_curve, respond

shared_with(on_curve)
shared_with(respond)

FIRST_DAMPING, _LEAST_DAMPING = 0.5, 0.005
_PATIENCE = 12.0
"""After about this many iterations the largest share falls, so that no cycle can last."""
_TINY_PU2 = 1e-30


@inlined
def _offered(offers: Floats, step: int, unit: int, column: int) -> Any:
    if offers.shape[3] == 1:
        return splat(offers[step, unit, column, 0])
    return get(offers, (step * offers.shape[1] + unit) * OFFER_COLUMNS + column)


@inner
def inject_inverters(inverters: InverterTable, work: Work, step: int) -> None:
    """Move the iterating lanes' inverters on, and add the currents that they then inject."""
    volts, amps, state, flags = work.volts, work.amps, inverters.state, work.flags
    share, delivered_w = get(flags, DAMPING) * get(flags, ITERATING), splat(0.0)
    for unit in range(len(inverters.units)):
        own, row = inverters.units[unit], INVERTER_ROWS * unit
        v_pu = get(state, row + ANSWERED) + share * get(state, row + RESIDUAL)
        kw = _offered(inverters.offers, step, unit, OFFERED_KW)
        kvar = _offered(inverters.offers, step, unit, OFFERED_KVAR)
        volt_var_on = _offered(inverters.offers, step, unit, VOLT_VAR_ON)
        kw, kvar = respond(inverters.laws, unit, v_pu, kw, kvar, volt_var_on)
        put(state, row + ANSWERED, v_pu)
        put(state, row + KW, kw)
        per_leg = get(inverters.lanes, unit) * (1000.0 / own.legs)
        for leg in range(own.first_leg, own.first_leg + own.legs):
            one, other = 2 * inverters.legs[leg, 0], 2 * inverters.legs[leg, 1]
            re = get(volts, one) - get(volts, other)
            im = get(volts, one + 1) - get(volts, other + 1)
            size2, per_v2 = re * re + im * im, inverters.leg_per_v2[leg]
            held2 = least(most(size2 * per_v2, own.floor2), own.ceiling2)
            g, b = kw * per_leg * per_v2 / held2, kvar * per_leg * per_v2 / held2
            delivered_w = delivered_w + g * size2
            re, im = g * re + b * im, g * im - b * re
            put(amps, one, get(amps, one) + re)
            put(amps, one + 1, get(amps, one + 1) + im)
            put(amps, other, get(amps, other) - re)
            put(amps, other + 1, get(amps, other + 1) - im)
    put(flags, DRAWN_NOW, get(flags, DRAWN_NOW) - delivered_w)


@inner
def sense_inverters(inverters: InverterTable, work: Work, iterations: Any) -> Any:
    """Read the solved voltages. Returns the most, in pu, by which an inverter's is out of date."""
    volts, state, flags = work.volts, inverters.state, work.flags
    worst2 = along = size2 = splat(0.0)
    for unit in range(len(inverters.units)):
        own, row, v_pu = inverters.units[unit], INVERTER_ROWS * unit, splat(0.0)
        if own.sensors == 0:
            continue
        for at in range(own.first_sensor, own.first_sensor + own.sensors):
            one, other = 2 * inverters.sensors[at, 0], 2 * inverters.sensors[at, 1]
            re = get(volts, one) - get(volts, other)
            im = get(volts, one + 1) - get(volts, other + 1)
            v_pu = v_pu + sqrt(re * re + im * im) * inverters.sensor_weight[at]
        residual = (v_pu - get(state, row + ANSWERED)) * get(inverters.lanes, unit)
        before = get(state, row + RESIDUAL)
        change, kva = residual - before, inverters.laws.kva[unit]
        along, size2 = along - before * change * kva, size2 + change * change * kva
        worst2 = most(worst2, residual * residual)
        put(state, row + RESIDUAL, residual)
    damping = get(flags, DAMPING)
    # A residual that grows in its own direction comes from the power flow, not from the inverters.
    aitken = if_less(0.0, along, damping * along / (size2 + _TINY_PU2), damping)
    aitken = most(least(aitken, _PATIENCE / most(iterations, _PATIENCE)), _LEAST_DAMPING)
    aitken = if_less(iterations, 2.0, FIRST_DAMPING, aitken)
    put(flags, DAMPING, if_less(0.0, get(flags, ITERATING), aitken, damping))
    return sqrt(worst2)


@inner
def curtailed_kw(inverters: InverterTable, step: int) -> Any:
    total = splat(0.0)
    for unit in range(len(inverters.units)):
        kw = get(inverters.state, INVERTER_ROWS * unit + KW)
        lost_kw = _offered(inverters.offers, step, unit, AVAILABLE) - kw
        total = total + lost_kw * get(inverters.lanes, unit)
    return total
