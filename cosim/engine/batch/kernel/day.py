"""A day of steps for one vector of candidates, compiled."""

from __future__ import annotations

from typing import Any

from cosim.engine.batch.kernel import flow
from cosim.engine.batch.kernel.block import refactor
from cosim.engine.batch.kernel.controls import act, find_clearance
from cosim.engine.batch.kernel.inverters import curtailed_kw, inject_inverters, sense_inverters
from cosim.engine.batch.kernel.lanes import (
    Indices,
    any_less,
    compiled,
    get,
    if_less,
    inlined,
    inner,
    least,
    most,
    put,
    rounded_like,
    splat,
    sqrt,
)
from cosim.engine.batch.kernel.layout import (
    ACTING,
    ALIVE,
    BEGUN,
    CHANGE,
    CHANGE_BEFORE,
    CLEARANCE,
    DRAWN,
    FAILED_AT,
    FAILURE,
    FORESEEN,
    GRID,
    HUNTING,
    ITERATING,
    ITERATIONS,
    LINE,
    NOT_CONVERGED,
    PHASE,
    PHASE_TRIP,
    POWER,
    ROUNDS,
    SOURCE,
    TOLERANCE,
    TRIPPED,
    UNSETTLED,
    ByRow,
    Elements,
    Factors,
    InverterTable,
    Shared,
    Units,
    Work,
)
from cosim.model.arrays import Floats
from cosim.model.runs import Row

# Plain numbers compile faster than an enum's members.
_GRID_KW, _PHASE_A_KW, _LOSS_KW = int(Row.GRID_KW), int(Row.PHASE_A_KW), int(Row.LOSS_KW)
_V_MIN, _V_MAX, _WATCHED = int(Row.V_MIN_PU), int(Row.V_MAX_PU), int(Row.WATCHED_MEAN_PU)
_LINE, _TRANSFORMER = int(Row.LINE_LOADING), int(Row.TRANSFORMER_LOADING)
_V_MIN_AT, _V_MAX_AT = int(Row.V_MIN_AT), int(Row.V_MAX_AT)
_CURTAILED_KW, _SOURCE_KW = int(Row.CURTAILED_KW), int(Row.SOURCE_KW)

RANKING_TOLERANCE_PU = 2e-5
"""Enough to rank by. The iteration goes on towards OpenDSS's tolerance where the loss is so small
a share of the load that it would be less sure than this:
"""
_LOSS_ERROR = 3e-4
_DECIDING_TOLERANCE_PU = 2e-3
"""A power flow that only feeds the controls may stop here, if that settles what they will do."""
_CAUTION = 2.0
"""On the estimate of the error that an iteration leaves."""


@compiled
def run_day(
    factors: Factors,
    elements: Elements,
    shared: Shared,
    units: Units,
    inverters: InverterTable,
    work: Work,
    profiles: Floats,
    active: Indices,
    by_row: ByRow,
    passive: Indices,
    table: Floats,
    taps: Floats,
    voltages: Floats,
    ranges: Floats,
    loadings: Floats,
    states: Floats,
    first_step: int,
    end_step: int,
    unfinished: int,
) -> None:
    """Fill `table` (steps × rows × lanes) and `taps`, and the other four if they have room.

    A step ends when no more than `unfinished` lanes are still `ITERATING`. A lane that is marked
    `BEGUN` goes on from where the last call left it, and if it had settled it is only read.
    `states` takes the first lane's `work.volts` and `work.setting`. A schedule is fitted to those,
    so they are solved as finely as OpenDSS would.
    `work.volts` starts at zero, where no load draws, so the first iteration is the no-load state.
    """
    flags = work.flags
    refactor(factors, elements, work)
    enough_pu = 0.0 if len(states) else RANKING_TOLERANCE_PU
    for step in range(first_step, end_step):
        loosest = most(get(flags, TOLERANCE), shared.finest_pu)
        for level in range(len(shared.level_rows)):
            put(work.level, level, get(profiles[step], shared.level_rows[level]))
        _settle(
            factors, elements, shared, units, inverters, work, profiles, active, by_row, step,
            loosest, unfinished,
        )  # fmt: skip
        put(table[step], _CURTAILED_KW, curtailed_kw(inverters, step))
        flow.complete(factors, work.volts, passive)
        _read_flows(shared, elements, work, table[step], loadings[step], step)
        drawn_kw = sqrt(get(flags, DRAWN) * get(flags, DRAWN)) / 1000.0
        needed = least(_LOSS_ERROR * get(table[step], _LOSS_KW) / drawn_kw, enough_pu)
        put(flags, TOLERANCE, if_less(0.0, get(flags, ITERATING), get(flags, TOLERANCE), needed))
        _read_voltages(shared.points, shared.watched, work.volts, table[step])
        if len(voltages) or len(ranges):
            _keep_voltages(shared.points, work.volts, voltages, ranges, step)
        for device in range(taps.shape[1]):
            put(taps[step], device, get(work.tap, device))
        if len(states):
            _keep_states(work, states[step])


@compiled
def copy_lane(volts: Floats, into: Floats, rows: Indices, lane: int) -> None:
    for row in rows:
        into[row, 0, lane], into[row, 1, lane] = volts[row, 0, lane], volts[row, 1, lane]


@inner
def _keep_states(work: Work, states: Floats) -> None:
    for row in range(len(work.volts)):
        states[2 * row], states[2 * row + 1] = work.volts[row, 0, 0], work.volts[row, 1, 0]
    for device in range(len(work.setting)):
        states[2 * len(work.volts) + device] = work.setting[device, 0]


@inner
def _settle(
    factors: Factors,
    elements: Elements,
    shared: Shared,
    units: Units,
    inverters: InverterTable,
    work: Work,
    profiles: Floats,
    active: Indices,
    by_row: ByRow,
    step: int,
    tolerance: Any,
    unfinished: int,
) -> None:
    """Solve one step. A lane's controls act once it is sure of them, without waiting for others."""
    flags, now_s = work.flags, (step + 1) * 86400 / len(profiles)
    alive, begun = get(flags, ALIVE), get(flags, BEGUN)
    iterating = if_less(0.0, begun, get(flags, ITERATING), 1.0) * alive
    unsettled = if_less(0.0, begun, get(flags, UNSETTLED), 1.0) * alive
    iterations = if_less(0.0, begun, get(flags, ITERATIONS), 0.0)
    rounds = if_less(0.0, begun, get(flags, ROUNDS), 0.0)
    before = if_less(0.0, begun, get(flags, CHANGE_BEFORE), 0.0)
    most_iterations, most_rounds = shared.most_iterations, shared.most_rounds
    while _count_iterating(flags, iterating) > unfinished:
        flow.inject(shared, units, work, profiles, step)
        inject_inverters(inverters, work, step)
        flow.solve(factors, shared, units, work, active, by_row)
        change, iterations = sqrt(get(flags, CHANGE)), iterations + 1.0
        # The changes shrink geometrically, so the next one is about the error that is left.
        # The first two can seem to shrink faster than the rest will, by what the block foresaw.
        shrinks = most(get(flags, FORESEEN), change / before)
        error, before = change * least(_CAUTION * shrinks, 1.0), change
        unanswered = sense_inverters(inverters, work, iterations)
        error, change = most(error, unanswered), most(change, unanswered)
        put(flags, ACTING, if_less(error, _DECIDING_TOLERANCE_PU, unsettled, 0.0))
        if any_less(0.0, get(flags, ACTING)):
            find_clearance(shared, elements, work)
            enough = least(get(flags, CLEARANCE), _DECIDING_TOLERANCE_PU)
            sure = if_less(least(error - enough, change - shared.finest_pu), 0.0, unsettled, 0.0)
            put(flags, ACTING, sure)
            if any_less(0.0, sure) and act(shared, elements, work, now_s):
                refactor(factors, elements, work)
            acted = get(flags, ACTING)
            unsettled, rounds = unsettled - sure + acted, rounds + acted
            iterations, before = iterations * (1.0 - acted), before * (1.0 - acted)
        iterating = if_less(change, tolerance, unsettled, iterating)
        _give_up(flags, if_less(iterations, most_iterations, 0.0, iterating), NOT_CONVERGED, step)
        _give_up(flags, if_less(rounds, most_rounds, 0.0, iterating), HUNTING, step)
        iterating, unsettled = iterating * get(flags, ALIVE), unsettled * get(flags, ALIVE)
    put(flags, UNSETTLED, unsettled)
    put(flags, ITERATIONS, iterations)
    put(flags, ROUNDS, rounds)
    put(flags, CHANGE_BEFORE, before)


@inlined
def _count_iterating(flags: Floats, iterating: Any) -> float:
    put(flags, ITERATING, iterating)
    count = 0.0
    for one in flags[ITERATING]:
        count += one
    return count


@inner
def _give_up(flags: Floats, lanes: Any, reason: int, step: int) -> None:
    put(flags, FAILURE, if_less(0.0, lanes, reason, get(flags, FAILURE)))
    put(flags, FAILED_AT, if_less(0.0, lanes, step, get(flags, FAILED_AT)))
    put(flags, ALIVE, if_less(0.0, lanes, 0.0, get(flags, ALIVE)))


@inner
def _read_flows(
    shared: Shared, elements: Elements, work: Work, column: Floats, loadings: Floats, step: int
) -> None:
    # What the sources deliver and nothing draws is lost.
    loss = 0.0 - get(work.flags, DRAWN)
    for index in range(len(shared.gauges)):
        gauge = shared.gauges[index]
        watts = reactive = amps2 = earth_re = earth_im = splat(0.0)
        for conductor in range(gauge.first, gauge.first + gauge.count):
            re, im = flow.current(elements, work, gauge.element, conductor)
            if gauge.sign != 0:
                c, d = flow.current(elements, work, gauge.element, gauge.other)
                re, im = re + gauge.sign * c, im + gauge.sign * d
            earth_re, earth_im = earth_re + re, earth_im + im
            at = elements.table[gauge.element].first + conductor
            a, b = (
                get(work.exact_volts, 2 * elements.node[at]),
                get(work.exact_volts, 2 * elements.node[at] + 1),
            )
            own = a * re + b * im
            watts, reactive = watts + own, reactive + b * re - a * im
            amps2 = most(amps2, re * re + im * im)
            if gauge.kind == PHASE and 1 <= elements.phase[at] <= 3:
                row = _PHASE_A_KW + elements.phase[at] - 1
                put(column, row, get(column, row) + own * gauge.scale)
        if gauge.kind == GRID:
            put(column, _GRID_KW, get(column, _GRID_KW) + watts * gauge.scale)
            put(column, _GRID_KW + 1, get(column, _GRID_KW + 1) + reactive * gauge.scale)
        elif gauge.kind == SOURCE:
            loss = loss - watts
        elif gauge.kind == POWER:
            put(loadings, gauge.index, watts * gauge.scale)
            put(loadings, gauge.index + 1, reactive * gauge.scale)
        elif gauge.kind >= PHASE_TRIP:
            size2 = amps2 if gauge.kind == PHASE_TRIP else earth_re * earth_re + earth_im * earth_im
            passed = if_less(sqrt(size2) * gauge.scale, 1.0, 0.0, get(work.flags, ALIVE))
            _give_up(work.flags, passed, TRIPPED + gauge.index, step)
        elif gauge.kind != PHASE:
            row = _LINE if gauge.kind == LINE else _TRANSFORMER
            loading, worst = sqrt(amps2) * gauge.scale, get(column, row)
            put(column, row + 1, if_less(worst, loading, gauge.index, get(column, row + 1)))
            put(column, row, most(loading, worst))
            if len(loadings):
                put(loadings, gauge.index, most(loading, get(loadings, gauge.index)))
    put(column, _LOSS_KW, loss / 1000.0)
    put(column, _SOURCE_KW, (loss + get(work.flags, DRAWN)) / 1000.0)


@inlined
def _pu2(point: Any, volts: Floats) -> Any:
    re, im = get(volts, 2 * point.node), get(volts, 2 * point.node + 1)
    if point.other != len(volts) - 1:
        re, im = re - get(volts, 2 * point.other), im - get(volts, 2 * point.other + 1)
    return (re * re + im * im) * point.per_v2


@inner
def _read_voltages(points: Any, watched: Any, volts: Floats, column: Floats) -> None:
    high = low_at = high_at = rounded_like(volts, 0.0)
    low, total, total2 = high + 1e30, splat(0.0), splat(0.0)
    for index in range(len(points)):
        pu2, number = _pu2(points[index], volts), points[index].number
        low_at, low = if_less(pu2, low, number, low_at), least(pu2, low)
        high_at, high = if_less(high, pu2, number, high_at), most(pu2, high)
    put(column, _V_MIN, sqrt(low))
    put(column, _V_MAX, sqrt(high))
    put(column, _V_MIN_AT, low_at)
    put(column, _V_MAX_AT, high_at)
    for index in range(len(watched)):
        off = sqrt(_pu2(watched[index], volts)) - 1.0
        total, total2 = total + off, total2 + off * off
    put(column, _WATCHED, total / max(len(watched), 1))
    put(column, _WATCHED + 1, total2 / max(len(watched), 1))


@inner
def _keep_voltages(points: Any, volts: Floats, voltages: Floats, ranges: Floats, step: int) -> None:
    for index in range(len(points)):
        pu, number = sqrt(_pu2(points[index], volts)), int(points[index].number)
        if len(voltages):
            put(voltages, step * len(points) + number, pu)
        if len(ranges):
            put(ranges, 3 * number, least(pu, get(ranges, 3 * number) if step else splat(1e30)))
            put(ranges, 3 * number + 1, most(pu, get(ranges, 3 * number + 1)))
            put(ranges, 3 * number + 2, pu + get(ranges, 3 * number + 2))
