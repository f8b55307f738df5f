"""The current-injection power flow, with one candidate in each lane."""

from __future__ import annotations

from typing import Any

from cosim.engine.batch.kernel.block import scale, solve_block
from cosim.engine.batch.kernel.lanes import (
    INDEX,
    Indices,
    any_less,
    exp,
    get,
    if_less,
    inlined,
    inner,
    least,
    log,
    merged,
    most,
    put,
    rounded_like,
    splat,
    sqrt,
)
from cosim.engine.batch.kernel.layout import (
    CHANGE,
    CURVE_MODEL,
    CURVE_PER_V2,
    DRAWN,
    DRAWN_NOW,
    HOLDING_POWER,
    ITERATING,
    ByRow,
    Elements,
    Factors,
    Shared,
    Units,
    Work,
)
from cosim.engine.injections import UNIT_V_MAX_PU, UNIT_V_MIN_PU
from cosim.model.arrays import Complexes, Floats

_CUTOFF_PER_PU = 1000.0
"""How steeply a load of model 8 drops out at its cut-off voltage."""
_SPARE_V2 = 1e30
"""A spare lane has no voltage. Without this, it would send every load down the slow branch."""
_PORTS_PER_SUM = 64
"""The loss is a small difference from the total drawn, so that total is added up in double."""


@merged
def _load_curve(curve: Floats, v: Any) -> tuple[Any, Any]:
    """A load's conductance and susceptance at v pu ÷ their nominal values, by OpenDSS's models."""
    model, low, floor, ceiling = int(curve[CURVE_MODEL]), curve[0], curve[1], curve[2]
    inside = if_less(floor, v, if_less(ceiling, v, 0.0, 1.0), 0.0)
    current = 1.0 / least(v, ceiling)
    power = current * current
    if any_less(inside, 1.0):  # Below the floor, the current falls straight to an impedance's.
        along = (v - low) / (floor - low)
        power = if_less(floor, v, power, (low + (1 / floor - low) * along) / v)
        current = if_less(floor, v, current, (low + (1 - low) * along) / v)
    active = reactive = power
    if model == 3:
        reactive = if_less(0.0, inside, 1.0, power)
    elif model == 4:
        log_v = log(if_less(0.0, inside, v, 1.0))
        active, reactive = power * exp(curve[3] * log_v), power * exp(curve[4] * log_v)
    elif model == 5:
        active = reactive = current
    elif model == 6 or model == 7:
        active = if_less(floor, v, power, 1 / floor**2)
        reactive = if_less(0.0, inside, power, 1.0) if model == 6 else splat(1.0)
    elif model == 8:
        on = 1.0 / (1.0 + exp(_CUTOFF_PER_PU * (curve[9] - v))) if curve[9] > 0 else splat(1.0)
        active = on * (curve[3] + curve[4] * current + curve[5] * power)
        reactive = on * (curve[6] + curve[7] * current + curve[8] * power)
    return if_less(low, v, active, 1.0), if_less(low, v, reactive, 1.0)


@inner
def inject(shared: Shared, units: Units, work: Work, profiles: Floats, step: int) -> None:
    """Add the currents that sources, loads and units inject at the present voltages."""
    volts, amps = work.volts, work.amps
    for index in range(len(shared.sources)):
        row, source = 2 * shared.sources[index], shared.source_amps[index]
        level = get(work.level, shared.source_levels[index])
        put(work.exact_amps, row, get(work.exact_amps, row) + level * source.real)
        put(work.exact_amps, row + 1, get(work.exact_amps, row + 1) + level * source.imag)
    drawn = splat(0.0)
    spare_v2 = rounded_like(volts, _SPARE_V2 * (1.0 - get(work.flags, ITERATING)))
    put(work.flags, HOLDING_POWER, 1.0)
    for first in range(0, len(shared.ports), _PORTS_PER_SUM):
        last = first + _PORTS_PER_SUM
        ports, curves = shared.ports[first:last], shared.curves[first:last]
        drawn = drawn + _draw(ports, curves, profiles[step], volts, amps, work.flags, spare_v2)
    put(work.flags, DRAWN_NOW, drawn)
    for leg in range(len(units.lane)):
        lane, one, other = units.lane[leg], units.nodes[leg, 0], units.nodes[leg, 1]
        across = units.across[leg] = voltage(volts, one, other, lane)
        pu2 = (across.real**2 + across.imag**2) * units.per_v2[leg]
        held2 = UNIT_V_MIN_PU**2 if pu2 < UNIT_V_MIN_PU**2 else pu2
        held2 = UNIT_V_MAX_PU**2 if pu2 > UNIT_V_MAX_PU**2 else held2
        current = units.power[step, leg].conjugate() * across * (units.per_v2[leg] / held2)
        work.flags[DRAWN_NOW, lane] += units.power[step, leg].real * pu2 / held2
        amps[one, 0, lane] -= current.real
        amps[one, 1, lane] -= current.imag
        amps[other, 0, lane] += current.real
        amps[other, 1, lane] += current.imag


@inner
def _draw(
    ports: Any,
    curves: Floats,
    now: Floats,
    volts: Floats,
    amps: Floats,
    flags: Floats,
    spare_v2: Any,
) -> Any:
    """Take the ports' currents off `amps`. Returns the watts that they draw."""
    drawn, earth = rounded_like(volts, 0.0), len(volts) - 1
    for index in range(len(ports)):
        port = ports[index]
        level = get(now, port.watts_row)
        if port.plain2 < 0 and port.vars == 0 and not any_less(0.0, level * level):  # PV at night
            continue
        node, other = port.node, port.other
        re, im = get(volts, 2 * node), get(volts, 2 * node + 1)
        if other != earth:
            re, im = re - get(volts, 2 * other), im - get(volts, 2 * other + 1)
        size2 = re * re + im * im
        active = reactive = 1.0 / least(most(size2, port.floor2), port.ceiling2)
        if any_less(size2 + spare_v2, port.plain2):
            put(flags, HOLDING_POWER, if_less(size2, port.plain2, 0.0, get(flags, HOLDING_POWER)))
            per_v2 = curves[index, CURVE_PER_V2]
            own = _load_curve(curves[index], sqrt(splat(per_v2) * size2))
            active = if_less(size2, port.plain2, rounded_like(volts, own[0] * per_v2), active)
            reactive = if_less(size2, port.plain2, rounded_like(volts, own[1] * per_v2), reactive)
        conductance = active * (level * port.watts)
        susceptance = reactive * (get(now, port.vars_row) * port.vars)
        drawn = drawn + conductance * size2
        re, im = conductance * re + susceptance * im, conductance * im - susceptance * re
        put(amps, 2 * node, get(amps, 2 * node) - re)
        put(amps, 2 * node + 1, get(amps, 2 * node + 1) - im)
        if other != earth:
            put(amps, 2 * other, get(amps, 2 * other) + re)
            put(amps, 2 * other + 1, get(amps, 2 * other + 1) + im)
    return drawn


@inlined
def voltage(volts: Floats, one: int, other: int, lane: int) -> complex:
    re = volts[one, 0, lane] - volts[other, 0, lane]
    return complex(re, volts[one, 1, lane] - volts[other, 1, lane])


@inner
def solve(
    factors: Factors, shared: Shared, units: Units, work: Work, active: Indices, by_row: ByRow
) -> None:
    """Solve for the injected currents on the `active` columns and the dense block.

    A lane that isn't iterating keeps its voltages, so it never depends on how long others take.
    """
    volts, amps, flags = work.volts, work.amps, work.flags
    start, rows, lower, inverse = factors.start, factors.row, factors.lower, factors.inverse
    iterating = get(flags, ITERATING)
    _forward(by_row, amps)
    solve_block(factors, shared, work)
    change = splat(0.0)
    for row in range(len(inverse), len(volts) - 1):
        own = 2 * (row - len(inverse))
        re, im = get(work.block_volts, own), get(work.block_volts, own + 1)
        moved2 = _store(amps, work.exact_volts, row, re, im, iterating)
        change = most(change, moved2 * shared.weight[row])
        put(volts, 2 * row, get(work.exact_volts, 2 * row))
        put(volts, 2 * row + 1, get(work.exact_volts, 2 * row + 1))
    change = most(
        change,
        _backward(start, rows, lower, inverse, shared.weight, amps, volts, active, iterating),
    )
    put(flags, CHANGE, change)
    put(flags, DRAWN, if_less(0.0, iterating, get(flags, DRAWN_NOW), get(flags, DRAWN)))
    for leg in range(len(units.lane)):
        lane = units.lane[leg]
        moved = voltage(volts, units.nodes[leg, 0], units.nodes[leg, 1], lane) - units.across[leg]
        moved2 = (moved.real**2 + moved.imag**2) * units.per_v2[leg]
        if moved2 > flags[CHANGE, lane]:
            flags[CHANGE, lane] = moved2


@inner
def _forward(by_row: ByRow, amps: Floats) -> None:
    """Row by row, which stores each current once."""
    for position in range(len(by_row.rows)):
        row = by_row.rows[position]
        re, im = get(amps, 2 * row), get(amps, 2 * row + 1)
        re, im = substitute(by_row.start, by_row.column, by_row.lower, amps, position, re, im)
        put(amps, 2 * row, re)
        put(amps, 2 * row + 1, im)


@inner
def _backward(
    start: Indices,
    rows: Indices,
    lower: Complexes,
    inverse: Complexes,
    weight: Floats,
    amps: Floats,
    volts: Floats,
    active: Indices,
    iterating: Any,
) -> Any:
    change = rounded_like(volts, 0.0)
    for position in range(len(active) - 1, -1, -1):
        column = active[INDEX(position)]
        c, d, value = get(amps, 2 * column), get(amps, 2 * column + 1), inverse[column]
        re, im = c * value.real - d * value.imag, d * value.real + c * value.imag
        re, im = substitute(start, rows, lower, volts, column, re, im)
        moved2 = _store(amps, volts, column, re, im, iterating)
        if weight[column]:
            change = most(change, moved2 * weight[column])
    return change


@inlined
def _store(amps: Floats, volts: Floats, row: int, re: Any, im: Any, iterating: Any) -> Any:
    """Keep a new voltage, clear its current for the next iteration, and give its change squared."""
    c, d = get(volts, 2 * row), get(volts, 2 * row + 1)
    put(volts, 2 * row, if_less(0.0, iterating, re, c))
    put(volts, 2 * row + 1, if_less(0.0, iterating, im, d))
    put(amps, 2 * row, 0.0)
    put(amps, 2 * row + 1, 0.0)
    return (re - c) * (re - c) + (im - d) * (im - d)


@inlined
def substitute(
    start: Indices, rows: Indices, lower: Complexes, volts: Floats, column: int, re: Any, im: Any
) -> tuple[Any, Any]:
    for entry in range(start[column], start[column + 1]):
        row, value = 2 * rows[entry], lower[entry]
        c, d = get(volts, row), get(volts, row + 1)
        re, im = re - c * value.real + d * value.imag, im - d * value.real - c * value.imag
    return re, im


@inner
def complete(factors: Factors, volts: Floats, passive: Indices) -> None:
    """The voltages of the nodes that the iteration leaves out."""
    for position in range(len(passive) - 1, -1, -1):
        column, zero = passive[INDEX(position)], rounded_like(volts, 0.0)
        re, im = substitute(factors.start, factors.row, factors.lower, volts, column, zero, zero)
        put(volts, 2 * column, re)
        put(volts, 2 * column + 1, im)


@merged
def current(elements: Elements, work: Work, index: int, conductor: int) -> tuple[Any, Any]:
    """Into a conductor of an element."""
    element, re, im = elements.table[index], splat(0.0), splat(0.0)
    for other in range(element.count):
        value = elements.admittance[element.matrix + conductor * element.count + other]
        row = 2 * elements.node[element.first + other]
        factor = scale(elements, work.setting, index, other)
        c, d = get(work.exact_volts, row) * factor, get(work.exact_volts, row + 1) * factor
        re, im = re + c * value.real - d * value.imag, im + d * value.real + c * value.imag
    factor = scale(elements, work.setting, index, conductor)
    norton, level = elements.norton[element.first + conductor], get(work.level, element.level)
    return re * factor - level * norton.real, im * factor - level * norton.imag
