"""The rows of a linearisation, taken for all the steps at once. This suits a small network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.engine.day_slopes import DaySlopes
from cosim.engine.loading_slopes import filling_by_step, rated_flows
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.feeder import Meter
from cosim.model.linearisation import Sensitivity
from cosim.model.loading import LOADING_KEYS, TOLERANCE
from cosim.model.runs import DayRun
from cosim.simulation.followed import (
    FLOWS,
    NEAR_PU,
    SIDEWAYS,
    TIGHTEST,
    Followed,
    meter_weights,
    voltage_groups,
)

Named = Iterator[tuple[str, Sensitivity]]


def day_rows(followed: Followed, slopes: DaySlopes, run: DayRun) -> dict[str, Sensitivity]:
    """The same rows as `step_rows` gives."""
    found = _flows(followed, slopes, run), _voltages(followed, slopes), _loadings(followed, slopes)
    return {name: rows for named in found for name, rows in named}


def _rows(step: Ints, where: Sequence[str], value: Floats, slopes: Floats) -> Sensitivity:
    return Sensitivity(step, tuple(where), value, *np.hsplit(slopes, 2))


def _by_step(chosen: Bools, tightness: Floats) -> tuple[Ints, Ints]:
    """The places and steps that are chosen, in the order of time and then the tightest first."""
    place, step = np.nonzero(chosen)
    order = np.lexsort((-tightness[place, step], step))
    return place[order], step[order]


def _flows(followed: Followed, slopes: DaySlopes, run: DayRun) -> Named:
    def metered(meters: Sequence[Meter], phase: int | None) -> Floats:
        weighted = meter_weights(slopes.network, meters, phase)
        return np.asarray(np.sum([slopes.power_w(*one) for one in weighted], axis=0))

    feeder, steps = followed.feeder, np.arange(len(run.loss_kw))
    found = [slopes.loss_kw(), metered(feeder.grid_meters, None)]
    found += [metered(feeder.phase_meters, phase) for phase in (1, 2, 3)]
    for (name, (row, where)), by_site in zip(FLOWS.items(), found, strict=True):
        yield name, _rows(steps, [where] * len(steps), run.table[row], by_site)


def _voltages(followed: Followed, slopes: DaySlopes) -> Named:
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


def _loadings(followed: Followed, slopes: DaySlopes) -> Named:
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
