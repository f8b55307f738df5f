"""The rows of a linearisation, taken step by step. This suits a network of any size."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cosim.engine.loading_slopes import rated_flows
from cosim.engine.network import Network
from cosim.engine.sensitivity import Gradient, Slopes
from cosim.model.arrays import Floats
from cosim.model.feeder import Feeder, Meter
from cosim.model.limits import Limits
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

Found = Iterator[tuple[str, str, float, Gradient]]


def step_rows(
    followed: Followed, network: Network, slopes: Slopes, run: DayRun
) -> dict[str, Sensitivity]:
    feeder, limits, terminals, allowed, traced = followed
    rows: dict[str, list[tuple[Any, ...]]] = defaultdict(list)
    for step in range(len(run.loss_kw)):
        slopes.update(step)
        found = [
            *_flows(feeder, network, slopes, run.table[:, step]),
            *_voltages(feeder, limits, slopes, terminals),
            *_loadings(feeder, network, slopes, allowed, limits.rated, traced),
        ]
        per_kw, per_kvar = slopes.of([gradient for *_, gradient in found])
        for (name, where, value, _), kw, kvar in zip(found, per_kw, per_kvar, strict=True):
            rows[name].append((step, where, value, kw, kvar))
    quantities = {}
    for name, listed in rows.items():
        steps, places, *figures = zip(*listed, strict=True)
        quantities[name] = Sensitivity(np.array(steps), places, *map(np.array, figures))
    return quantities


def _flows(feeder: Feeder, network: Network, slopes: Slopes, column: Floats) -> Found:
    def metered(meters: Sequence[Meter], phase: int | None) -> Gradient:
        parts = [slopes.power(*one) for one in meter_weights(network, meters, phase)]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    gradients = [slopes.loss_kw(), metered(feeder.grid_meters, None)]
    gradients += [metered(feeder.phase_meters, phase) for phase in (1, 2, 3)]
    for (name, (row, where)), gradient in zip(FLOWS.items(), gradients, strict=True):
        yield name, where, column[row], gradient


def _voltages(feeder: Feeder, limits: Limits, slopes: Slopes, terminals: Sequence[int]) -> Found:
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


def _loadings(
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
