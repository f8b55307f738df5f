"""Where the buses are drawn, and their voltage against distance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim.model.arrays import Floats
from cosim.report import figure
from cosim.report.figure import CASE_NAMES, CASES, Figure, numbers, text

_LEAST_SHARE_PLACED = 0.2
"""With coordinates for fewer of the buses, the feeder is drawn as a tree."""


def positions(parents: Sequence[int | None], given: Sequence[Sequence[float] | None]) -> Floats:
    """Each bus's x and y. One without coordinates sits on its nearest ancestor that has them."""
    children: dict[int | None, list[int]] = {}
    for bus, parent in enumerate(parents):
        children.setdefault(parent, []).append(bus)
    order, stack = [], children.get(None, [])[::-1]
    while stack:
        order.append(stack.pop())
        stack += children.get(order[-1], [])[::-1]
    xy = np.array([point or (np.nan, np.nan) for point in given], dtype=np.float64)
    placed = np.isfinite(xy).all(axis=1)
    if len(np.unique(xy[placed], axis=0)) < max(_LEAST_SHARE_PLACED * len(given), 2):
        return _as_tree(parents, children, order)
    xy[~placed] = np.nan
    xy -= xy[placed].min(axis=0)
    links = [(bus, parent) for bus in order if (parent := parents[bus]) is not None]
    # A source is often drawn nowhere. It takes a place from below, for its other branches too.
    for bus, other in (*links, *((parent, bus) for bus, parent in reversed(links)), *links):
        if np.isnan(xy[bus, 0]):
            xy[bus] = xy[other]
    return np.nan_to_num(xy)  # What is left hangs on another source, and goes in the corner.


def _as_tree(
    parents: Sequence[int | None], children: Mapping[Any, list[int]], order: list[int]
) -> Floats:
    """Depth runs to the right, and every branch has a row of its own."""
    xy, row = np.zeros((len(parents), 2)), 0
    for bus in order:
        parent = parents[bus]
        xy[bus] = 0 if parent is None else xy[parent, 0] + 1, -row
        row += bus not in children
    return np.asarray(xy / np.maximum(np.ptp(xy, axis=0), 1) * [1.4, 1])


def against_distance(feeder: Mapping[str, Any], summary: Mapping[str, Any]) -> Figure:
    distance_km = numbers(feeder["distance_km"])
    size = 7 if len(distance_km) < 200 else 3
    traces = [
        {
            "name": f"{word}, {CASE_NAMES[case]}",
            "x": distance_km,
            "y": feeder["voltages"][case][key],
            "mode": "markers",
            "text": [text(name) for name in feeder["bus"]],
            "marker": {"color": CASES[case]["color"], "size": size, "symbol": symbol + hollow},
        }
        for case, hollow in (("renewables", "-open"), ("storage", ""))
        for key, word, symbol in (
            ("v_max_pu", "highest", "triangle-up"),
            ("v_min_pu", "lowest", "triangle-down"),
        )
    ]
    span = [0, max(feeder["distance_km"])]
    traces += [figure.limit(span, summary["limits"][key]) for key in ("v_min_pu", "v_max_pu")]
    return figure.plot(
        "Each bus's range of voltage against its distance from the source", traces, height=340,
        xaxis=figure.axis("Distance along the lines (km)"), yaxis=figure.axis("Voltage (pu)"),
    )  # fmt: skip
