"""What a linearisation follows: the flows, and the places that are nearest to each limit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from cosim.engine.network import Network
from cosim.engine.slopes.by_step import Gradient, Slopes
from cosim.engine.slopes.rated_flows import filling_by_step, rated_flows
from cosim.engine.slopes.whole_day import DaySlopes
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.feeder import Feeder, Meter
from cosim.model.limits import PLACES, Limits
from cosim.model.linearisation import Sensitivity
from cosim.model.loading import LOADING_KEYS, TOLERANCE
from cosim.model.runs import DayRun, Row

SIDEWAYS = " sideways"
_ZONES = 8
TIGHTEST = 6
NEAR_PU = 0.02
"""Beyond the tightest place, a voltage is followed only if it is this near its limit."""
_METERED = Row.GRID_KW, Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW
FLOWS = {row.name.lower(): (row, PLACES[row]) for row in (Row.LOSS_KW, *_METERED)}


class Followed(NamedTuple):
    feeder: Feeder
    limits: Limits
    terminals: Sequence[int]
    """The points at the plan's batteries."""
    allowed: Floats
    """The loading of each rated element, on this day."""
    traced: bool
    """Whether to find the spans that power at the sites would fill first."""


@lru_cache(maxsize=4)
def voltage_groups(feeder: Feeder) -> list[Ints]:
    """Points by stretch of feeder and phase, since the worst few are otherwise all neighbours."""
    place = {name: index for index, name in enumerate(feeder.depth_first)}
    members = defaultdict(list)
    for index, name in enumerate(feeder.points.names):
        bus, _, phase = name.partition(".")
        members[place.get(bus, 0) * _ZONES // len(place), phase].append(index)
    return [np.array(group) for group in members.values()]


def meter_weights(
    network: Network, meters: Sequence[Meter], phase: int | None
) -> Iterator[tuple[str, Floats]]:
    """Each metered element, and the kW that a watt into each of its conductors counts for."""
    for name, terminal, sign in meters:
        weights = network.tapped(name, terminal) * sign / 1000
        if phase:
            weights *= np.array(network.elements[name].numbers) == phase
        yield name, weights


Found = Iterator[tuple[str, str, float, Gradient]]


def step_rows(
    followed: Followed, network: Network, slopes: Slopes, run: DayRun
) -> dict[str, Sensitivity]:
    feeder, limits, terminals, allowed, traced = followed
    rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    for step in range(len(run.loss_kw)):
        slopes.update(step)
        found = [
            *_step_flows(feeder, network, slopes, run.table[:, step]),
            *_step_voltages(feeder, limits, slopes, terminals),
            *_step_loadings(feeder, network, slopes, allowed, limits.rated, traced),
        ]
        per_kw, per_kvar = slopes.of([gradient for *_, gradient in found])
        for (name, where, value, _), kw, kvar in zip(found, per_kw, per_kvar, strict=True):
            rows[name].append((step, where, value, kw, kvar))
    quantities = {}
    for name, listed in rows.items():
        steps, places, *figures = zip(*listed, strict=True)
        quantities[name] = Sensitivity(np.array(steps), places, *map(np.array, figures))
    return quantities


def _step_flows(feeder: Feeder, network: Network, slopes: Slopes, column: Floats) -> Found:
    def metered(meters: Sequence[Meter], phase: int | None) -> Gradient:
        parts = [slopes.power(*one) for one in meter_weights(network, meters, phase)]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    gradients = [slopes.loss_kw(), metered(feeder.grid_meters, None)]
    gradients += [metered(feeder.phase_meters, phase) for phase in (1, 2, 3)]
    for (name, (row, where)), gradient in zip(FLOWS.items(), gradients, strict=True):
        yield name, where, column[row], gradient


def _step_voltages(
    feeder: Feeder, limits: Limits, slopes: Slopes, terminals: Sequence[int]
) -> Found:
    points, groups = feeder.points, voltage_groups(feeder)
    v_pu = np.abs(slopes.volts[points.node] - slopes.volts[points.other]) / points.base_v
    for name, excess in (
        ("v_min_pu", limits.v_min_pu - v_pu),
        ("v_max_pu", v_pu - limits.v_max_pu),
    ):
        worst = sorted(
            (group[excess[group].argmax()] for group in groups), key=lambda p: -excess[p]
        )
        near = [point for point in (*worst[:TIGHTEST], *terminals) if excess[point] > -NEAR_PU]
        for point in dict.fromkeys([worst[0], *near]):
            gradient = slopes.voltage_pu(
                points.node[point], points.other[point], points.base_v[point]
            )
            yield name, points.names[point], v_pu[point], gradient


def _step_loadings(
    feeder: Feeder,
    network: Network,
    slopes: Slopes,
    allowed: Floats,
    rated: Sequence[str],
    traced: bool,
) -> Found:
    """The tightest elements of each kind, then the spans that power at the sites would fill."""
    if not np.isfinite(allowed).any():
        return
    ratings = feeder.ratings
    flows = rated_flows(network, ratings)
    element, loading = flows.spans.element, flows.loadings(slopes)
    order = np.argsort(-loading / np.maximum(allowed[element], TOLERANCE), kind="stable")
    worst = order[np.sort(np.unique(element[order], return_index=True)[1])]
    filling = flows.first_to_fill(slopes, allowed[element]) if traced else worst[:0]
    for key in LOADING_KEYS:
        limited = (ratings.under[key] & np.isfinite(allowed))[element]
        tightest = worst[limited[worst]][:TIGHTEST]
        for span in dict.fromkeys([*tightest, *filling[limited[filling]]]):
            name = ratings.elements[element[span]].name
            scale = 1 / allowed[element[span]] if key in rated else 1.0
            (nodes, along), (_, sideways) = flows.gradients(slopes, span)
            yield key, name, loading[span] * scale, (nodes, along * scale)
            yield key + SIDEWAYS, name, 0.0, (nodes, sideways * scale)


Named = Iterator[tuple[str, Sensitivity]]


def day_rows(followed: Followed, slopes: DaySlopes, run: DayRun) -> dict[str, Sensitivity]:
    """The same rows as `step_rows` gives."""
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
    def metered(meters: Sequence[Meter], phase: int | None) -> Floats:
        weighted = meter_weights(slopes.network, meters, phase)
        return np.asarray(np.sum([slopes.power_w(*one) for one in weighted], axis=0))

    feeder, steps = followed.feeder, np.arange(len(run.loss_kw))
    found = [slopes.loss_kw(), metered(feeder.grid_meters, None)]
    found += [metered(feeder.phase_meters, phase) for phase in (1, 2, 3)]
    for (name, (row, where)), by_site in zip(FLOWS.items(), found, strict=True):
        yield name, _rows(steps, [where] * len(steps), run.table[row], by_site)


def _day_voltages(followed: Followed, slopes: DaySlopes) -> Named:
    points, limits = followed.feeder.points, followed.limits
    across = slopes.volts[points.node] - slopes.volts[points.other]
    v_pu, steps = np.abs(across) / points.base_v[:, None], np.arange(across.shape[1])
    for name, excess in (
        ("v_min_pu", limits.v_min_pu - v_pu),
        ("v_max_pu", v_pu - limits.v_max_pu),
    ):
        worst = np.array(
            [own[excess[own].argmax(axis=0)] for own in voltage_groups(followed.feeder)]
        )
        worst = worst[np.argsort(-excess[worst, steps], axis=0, kind="stable")[:TIGHTEST], steps]
        chosen = np.zeros(excess.shape, dtype=bool)
        chosen[worst, steps] = chosen[list(followed.terminals)] = True
        chosen &= excess > -NEAR_PU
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
        tightest = own[np.argsort(-by_element[own], axis=0, kind="stable")[:TIGHTEST]]
        chosen = filling & limited[element, None]
        chosen[worst_span[tightest, steps], steps] = True
        span, step = _by_step(chosen, tightness)
        scale = 1 / allowed[span] if key in followed.limits.rated else np.ones(len(span))
        turned = (np.exp(-1j * np.angle(flow[span, step])) * scale)[:, None] * change[span, step]
        where = [names[number] for number in element[span].tolist()]
        yield key, _rows(step, where, np.abs(flow[span, step]) * scale, turned.real)
        yield key + SIDEWAYS, _rows(step, where, np.zeros(len(step)), turned.imag)
