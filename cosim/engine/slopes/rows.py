"""The rows of a linearisation: a day's flows, and the places that are nearest to each limit.

They are taken for the whole day at once on a small network, and else step by step.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.injections import Injection
from cosim.engine.network import DayStates, Network
from cosim.engine.slopes.by_step import Gradient, StepSlopes
from cosim.engine.slopes.rated_flows import filling_by_step, rated_flows
from cosim.engine.slopes.whole_day import DaySlopes, Unsettled, suits
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.feeder import Feeder, Leg, Meter
from cosim.model.limits import PLACES, Limits
from cosim.model.linearisation import Sensitivity
from cosim.model.loading import LOADING_KEYS, TOLERANCE
from cosim.model.runs import DayRun, Row
from cosim.model.study import Model

_SIDEWAYS = " sideways"
_ZONES = 8
_TIGHTEST = 6
_NEAR_PU = 0.02
"""Beyond the tightest place, a voltage is followed only if it is this near its limit."""

Found = Iterator[tuple[str, str, float, Gradient]]

Named = Iterator[tuple[str, Sensitivity]]


class Followed(NamedTuple):
    feeder: Feeder
    limits: Limits
    terminals: Sequence[int]
    """The points at the plan's batteries."""
    allowed: Floats
    """The loading of each rated element, on this day."""
    traced: bool
    """Whether to find the spans that power at the sites would fill first."""


class Rows(NamedTuple):
    quantities: dict[str, Sensitivity]
    sideways: dict[str, Sensitivity]
    """For the loadings, the slopes at right angles to the present flow."""


def linear_rows(
    followed: Followed,
    model: Model,
    states: DayStates,
    profiles: Mapping[str, Floats],
    units: Sequence[Injection],
    sites: Sequence[tuple[Leg, ...]],
    run: DayRun,
) -> Rows:
    if suits(states.network, model.steps, len(sites)):
        with suppress(Unsettled):
            whole = DaySlopes(states)
            whole.solve(model, profiles, units, sites)
            return _split_sideways(_day_rows(followed, whole, run))
    slopes = StepSlopes(model, states, profiles, units, sites)
    return _split_sideways(_step_rows(followed, slopes, run))


def _split_sideways(found: Mapping[str, Sensitivity]) -> Rows:
    rows = Rows({}, {})
    for name, own in found.items():
        part = rows.sideways if name.endswith(_SIDEWAYS) else rows.quantities
        part[name.removesuffix(_SIDEWAYS)] = own
    return rows


def _metered(feeder: Feeder, network: Network) -> Iterator[tuple[Row, list[tuple[str, Floats]]]]:
    """Each metered flow's elements, and the kW that a watt into each conductor counts for."""

    def weighted(meter: Meter, phase: int | None) -> tuple[str, Floats]:
        weights = network.tapped(meter.element, meter.terminal) * meter.sign / 1000
        if phase:
            weights *= np.array(network.elements[meter.element].numbers) == phase
        return meter.element, weights

    yield Row.GRID_KW, [weighted(meter, None) for meter in feeder.grid_meters]
    for phase, row in enumerate((Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW), start=1):
        yield row, [weighted(meter, phase) for meter in feeder.phase_meters]


def _voltage_excesses(followed: Followed, v_pu: Floats) -> Iterator[tuple[str, Floats, Ints]]:
    """For each limit: every point's excess, and the worst points, worst first.

    `v_pu` may have an axis of steps, and then so do the results.
    """
    limits, groups = followed.limits, _voltage_groups(followed.feeder)
    for name, excess in (
        ("v_min_pu", limits.v_min_pu - v_pu),
        ("v_max_pu", v_pu - limits.v_max_pu),
    ):
        worst = np.array([own[excess[own].argmax(axis=0)] for own in groups])
        order = np.argsort(-np.take_along_axis(excess, worst, 0), axis=0, kind="stable")
        yield name, excess, np.take_along_axis(worst, order[:_TIGHTEST], 0)


@lru_cache(maxsize=4)
def _voltage_groups(feeder: Feeder) -> list[Ints]:
    """Points by stretch of feeder and phase, since the worst few are otherwise all neighbours."""
    place = {name: index for index, name in enumerate(feeder.depth_first)}
    members = defaultdict(list)
    for index, name in enumerate(feeder.points.names):
        bus, _, phase = name.partition(".")
        members[place.get(bus, 0) * _ZONES // len(place), phase].append(index)
    return [np.array(group) for group in members.values()]


def _step_rows(followed: Followed, slopes: StepSlopes, run: DayRun) -> dict[str, Sensitivity]:
    metered = list(_metered(followed.feeder, slopes.network))
    rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    for step in range(len(run.loss_kw)):
        slopes.update(step)
        found = [
            *_step_flows(metered, slopes, run.table[:, step]),
            *_step_voltages(followed, slopes),
            *_step_loadings(followed, slopes),
        ]
        per_kw, per_kvar = slopes.of([gradient for *_, gradient in found])
        for (name, where, value, _), kw, kvar in zip(found, per_kw, per_kvar, strict=True):
            rows[name].append((step, where, value, kw, kvar))
    quantities = {}
    for name, listed in rows.items():
        steps, places, *figures = zip(*listed, strict=True)
        quantities[name] = Sensitivity(np.array(steps), places, *map(np.array, figures))
    return quantities


def _step_flows(
    metered: Sequence[tuple[Row, list[tuple[str, Floats]]]], slopes: StepSlopes, column: Floats
) -> Found:
    gradients = {Row.LOSS_KW: slopes.loss_kw()}
    for row, weighted in metered:
        nodes, values = zip(*(slopes.power(*one) for one in weighted), strict=True)
        gradients[row] = np.concatenate(nodes), np.concatenate(values)
    for row, gradient in gradients.items():
        yield row.name.lower(), PLACES[row], column[row], gradient


def _step_voltages(followed: Followed, slopes: StepSlopes) -> Found:
    points = followed.feeder.points
    v_pu = np.abs(slopes.volts[points.node] - slopes.volts[points.other]) / points.base_v
    for name, excess, worst in _voltage_excesses(followed, v_pu):
        near = [point for point in (*worst, *followed.terminals) if excess[point] > -_NEAR_PU]
        for point in dict.fromkeys([worst[0], *near]):
            across = points.node[point], points.other[point], points.base_v[point]
            yield name, points.names[point], v_pu[point], slopes.voltage_pu(*across)


def _step_loadings(followed: Followed, slopes: StepSlopes) -> Found:
    """The tightest elements of each kind, then the spans that power at the sites would fill."""
    feeder, limits, _, allowed, traced = followed
    if not np.isfinite(allowed).any():
        return
    ratings = feeder.ratings
    flows = rated_flows(slopes.network, ratings)
    element, loading = flows.spans.element, flows.loadings(slopes)
    order = np.argsort(-loading / np.maximum(allowed[element], TOLERANCE), kind="stable")
    worst = order[np.sort(np.unique(element[order], return_index=True)[1])]
    filling = flows.first_to_fill(slopes, allowed[element]) if traced else worst[:0]
    for key in LOADING_KEYS:
        limited = (ratings.under[key] & np.isfinite(allowed))[element]
        tightest = worst[limited[worst]][:_TIGHTEST]
        for span in dict.fromkeys([*tightest, *filling[limited[filling]]]):
            name = ratings.elements[element[span]].name
            scale = 1 / allowed[element[span]] if key in limits.rated else 1.0
            (nodes, along), (_, sideways) = flows.gradients(slopes, span)
            yield key, name, loading[span] * scale, (nodes, along * scale)
            yield key + _SIDEWAYS, name, 0.0, (nodes, sideways * scale)


def _day_rows(followed: Followed, slopes: DaySlopes, run: DayRun) -> dict[str, Sensitivity]:
    """The same rows as `_step_rows` gives."""
    found = (
        _day_flows(followed, slopes, run),
        _day_voltages(followed, slopes),
        _day_loadings(followed, slopes),
    )
    return {name: rows for named in found for name, rows in named}


def _rows(step: Ints, where: Sequence[str], value: Floats, slopes: Floats) -> Sensitivity:
    return Sensitivity(step, tuple(where), value, *np.hsplit(slopes, 2))


def _by_step(chosen: Bools, tightness: Floats) -> tuple[Ints, Ints]:
    """The places and steps that are chosen, in the order of time and then the tightest first."""
    place, step = np.nonzero(chosen)
    order = np.lexsort((-tightness[place, step], step))
    return place[order], step[order]


def _day_flows(followed: Followed, slopes: DaySlopes, run: DayRun) -> Named:
    steps, found = np.arange(len(run.loss_kw)), {Row.LOSS_KW: slopes.loss_kw()}
    for row, weighted in _metered(followed.feeder, slopes.network):
        found[row] = np.sum([slopes.power_w(*one) for one in weighted], axis=0)
    for row, by_site in found.items():
        yield row.name.lower(), _rows(steps, [PLACES[row]] * len(steps), run.table[row], by_site)


def _day_voltages(followed: Followed, slopes: DaySlopes) -> Named:
    points = followed.feeder.points
    across = slopes.volts[points.node] - slopes.volts[points.other]
    v_pu, steps = np.abs(across) / points.base_v[:, None], np.arange(across.shape[1])
    for name, excess, worst in _voltage_excesses(followed, v_pu):
        chosen = np.zeros(excess.shape, dtype=bool)
        chosen[worst, steps] = chosen[list(followed.terminals)] = True
        chosen &= excess > -_NEAR_PU
        chosen[worst[0], steps] = True
        point, step = _by_step(chosen, excess)
        moved = slopes.changes[points.node[point], step] - slopes.changes[points.other[point], step]
        along = np.exp(-1j * np.angle(across[point, step])) / points.base_v[point]
        where = [points.names[number] for number in point.tolist()]
        yield name, _rows(step, where, v_pu[point, step], (along[:, None] * moved).real)


def _day_loadings(followed: Followed, slopes: DaySlopes) -> Named:
    """The tightest elements of each kind, and the spans that power at the sites would fill."""
    if not np.isfinite(followed.allowed).any():
        return
    ratings = followed.feeder.ratings
    flows = rated_flows(slopes.network, ratings)
    flow, change = flows.through_day(slopes)
    element, starts = flows.spans.element, flows.spans.element_starts
    allowed, steps = followed.allowed[element], np.arange(flow.shape[1])
    tightness = np.abs(flow) / np.maximum(allowed, TOLERANCE)[:, None]
    by_element = np.maximum.reduceat(tightness, starts)
    numbers = np.where(tightness == by_element[element], np.arange(len(flow))[:, None], len(flow))
    worst_span = np.minimum.reduceat(numbers, starts)
    filling = np.zeros(flow.shape, dtype=bool)
    if followed.traced:
        filling = filling_by_step(flow, change, allowed)
    names = list(ratings.index)
    for key in LOADING_KEYS:
        limited = ratings.under[key] & np.isfinite(followed.allowed)
        if not len(own := np.flatnonzero(limited)):
            continue
        tightest = own[np.argsort(-by_element[own], axis=0, kind="stable")[:_TIGHTEST]]
        chosen = filling & limited[element, None]
        chosen[worst_span[tightest, steps], steps] = True
        span, step = _by_step(chosen, tightness)
        scale = 1 / allowed[span] if key in followed.limits.rated else np.ones(len(span))
        turned = (np.exp(-1j * np.angle(flow[span, step])) * scale)[:, None] * change[span, step]
        where = [names[number] for number in element[span].tolist()]
        yield key, _rows(step, where, np.abs(flow[span, step]) * scale, turned.real)
        yield key + _SIDEWAYS, _rows(step, where, np.zeros(len(step)), turned.imag)
