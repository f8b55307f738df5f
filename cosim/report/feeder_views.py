"""The feeder's map with its voltages and what is built, and voltage against distance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.figures import FIGURES
from cosim.model.limits import LIMITS
from cosim.model.measures import KINDS, ON_PV
from cosim.model.plan import GENERATOR_KINDS
from cosim.report import figure
from cosim.report.figure import CASE_NAMES, CASES, Figure, Trace, numbers, text
from cosim.results.sentences import measures_of, place, units_of
from cosim.results.summary_types import Summary

_LEAST_SHARE_PLACED = 0.2
"""With coordinates for fewer of the buses, the feeder is drawn as a tree."""
_MEASURE_COLOUR, _PV_MEASURE_COLOUR = "#7B3294", "#CC79A7"
_LOOKS = {
    "source": ("source", "star", "#222222"),
    "pv": ("PV", "triangle-up", "#F0C400"),
    "wind": ("wind", "diamond", "#56B4E9"),
    "batteries": ("battery", "square", "#009E73"),
    **{
        name: (kind.noun, kind.symbol, _PV_MEASURE_COLOUR if name in ON_PV else _MEASURE_COLOUR)
        for name, kind in KINDS.items()
    },
}
_UPGRADED_LINE = {"color": _MEASURE_COLOUR, "width": 5}
_MOST_EXISTING = 60
"""Of one kind. A larger fleet of roofs would hide the map."""
_MOST_PV_MEASURES = 12
"""Of one kind. More would only mark every PV unit a second time."""
_MANY_BUSES = 200
_ROUNDING_PU = 1e-5
"""A bus that is held just at its limit is not to be coloured as beyond it."""
_WIDTH_PX, _MOST_HEIGHT_PX = 470, 380
"""About the room that half of the page has for the buses."""
_LEGEND_PX, _LEAST_HEIGHT_PX = 60, 170
_MARK_PX = 11
_CLEAR_PX = 14
"""From the middle of a mark to that of any bus or other mark."""
_RINGS_PX = (17, 29, 41)
_DEGREES = (90, 270, 45, 135, 315, 225, 0, 180, 68, 112, 292, 248)
"""Where a mark may stand, as seen from its bus, in order of preference."""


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


def against_distance(feeder: Mapping[str, Any], summary: Summary) -> Figure:
    distance_km = numbers(feeder["distance_km"])
    size = 7 if len(distance_km) < _MANY_BUSES else 3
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


class _Mark(NamedTuple):
    kind: str
    bus: int
    label: str
    planned: bool


def maps(feeder: Mapping[str, Any], summary: Summary, planned: bool) -> Iterator[Figure]:
    """Without and with the plan, for each voltage limit that is broken, or else the nearer one."""
    xy = positions(feeder["parent"], feeder["xy"])
    room = np.array([_WIDTH_PX, _MOST_HEIGHT_PX]) - 2 * _RINGS_PX[1]
    xy = xy / (float((np.ptp(xy, axis=0) / room).max()) or 1.0)  # Now about in pixels.
    marks = list(_marks(feeder, summary))
    ends = xy[np.array(feeder["edges"], dtype=np.int64).reshape(-1, 2)]
    at = beside(np.vstack([xy, ends.mean(axis=1)]), [mark.bus for mark in marks])
    everything = np.vstack([xy, at])
    low, high = np.nanmin(everything, axis=0) - _MARK_PX, np.nanmax(everything, axis=0) + _MARK_PX
    cases = ("renewables", "storage") if planned else ("storage",)
    for key in _shown_limits(feeder["voltages"], summary["limits"]):
        for case in cases:
            shown = [n for n, mark in enumerate(marks) if case == "storage" or not mark.planned]
            traces = [
                segments(ends) | {"line": {"color": "#9a9a9a", "width": 1}},
                *(_upgraded_lines(feeder, summary, xy) if case == "storage" else ()),
                *_drawn([marks[n] for n in shown], xy, at[shown]),
                _buses(feeder, xy, case, key, summary["limits"][key]),
            ]
            title = f"{FIGURES[key].label} of the days studied"
            if planned:
                title += f", {CASE_NAMES[case]}"
            yield figure.plot(
                title, traces, True, _LEGEND_PX + max(round(high[1] - low[1]), _LEAST_HEIGHT_PX),
                xaxis={"visible": False, "range": [low[0], high[0]]},
                yaxis={"visible": False, "range": [low[1], high[1]], "scaleanchor": "x"},
                margin={"l": 0, "r": 0, "t": _LEGEND_PX, "b": 0}, showlegend=True,
            )  # fmt: skip


def beside(points_px: Floats, at_point: Sequence[int]) -> Floats:
    """For each mark, the nearest spot by its point that covers nothing, or else the freest."""
    turns = np.radians(_DEGREES)
    around = np.vstack([r * np.column_stack([np.cos(turns), np.sin(turns)]) for r in _RINGS_PX])
    taken = points_px
    for point in at_point:
        spots = points_px[point] + around
        near = taken[np.abs(taken - points_px[point]).max(axis=1) < _RINGS_PX[-1] + _CLEAR_PX]
        free_px = np.linalg.norm(spots[:, None] - near, axis=2).min(axis=1, initial=_CLEAR_PX)
        taken = np.vstack([taken, spots[free_px.argmax()]])
    return taken[len(points_px) :]


def _shown_limits(voltages: Mapping[str, Any], limits: Mapping[str, Any]) -> list[str]:
    excess_pu = {
        key: max(
            LIMITS[key].sign * (v - limits[key])
            for case in ("renewables", "storage")
            for v in voltages[case][key]
        )
        for key in ("v_max_pu", "v_min_pu")
    }
    broken = [limit for limit, excess in excess_pu.items() if excess > 0]
    return broken or [max(excess_pu, key=excess_pu.__getitem__)]


def _buses(feeder: Mapping[str, Any], xy: Floats, case: str, key: str, bound: float) -> Trace:
    both = feeder["voltages"]["renewables"][key] + feeder["voltages"]["storage"][key]
    few = len(xy) < _MANY_BUSES
    is_upper = key == "v_max_pu"
    bound += _ROUNDING_PU if is_upper else -_ROUNDING_PU
    low, high, scale = figure.limit_colours(min(both), max(both), bound, is_upper)
    return {
        **{"x": numbers(xy[:, 0]), "y": numbers(xy[:, 1]), "mode": "markers"},
        "text": [text(name) for name in feeder["bus"]],
        "hovertemplate": "%{text}: %{marker.color:.4f} pu<extra></extra>",
        "marker": {
            **{"size": 10 if few else 4, "line": {"color": "#555555", "width": 0.7 if few else 0}},
            **{"color": feeder["voltages"][case][key], "colorscale": scale},
            **{"cmin": low, "cmax": high},
            "colorbar": {"title": {"text": "Voltage (pu)", "side": "right"}, "thickness": 10},
        },
    }


def _marks(feeder: Mapping[str, Any], summary: Summary) -> Iterator[_Mark]:
    index = {name: number for number, name in enumerate(feeder["bus"])}
    for bus, parent in enumerate(feeder["parent"]):
        if parent is None:
            yield _Mark("source", bus, "source", False)
    for kind in (*GENERATOR_KINDS, "batteries"):
        units = units_of(summary, kind)
        for unit in units:
            if (new := unit["origin"] != "existing") or len(units) <= _MOST_EXISTING:
                bus = index[unit["bus"].strip().lower().partition(".")[0]]
                yield _Mark(
                    kind, bus, f"{unit['name']}: {unit['kw']:,.1f} kW at {unit['bus']}", new
                )
    for kind in reversed(KINDS):
        own = [
            _Mark(kind, index[bus], f"{measure['what']} {place(measure)}", True)
            for measure in measures_of(summary)
            if measure["kind"] == kind != "line"
            for bus in measure["buses"]
            if bus in index
        ]
        if kind not in ON_PV or len(own) <= _MOST_PV_MEASURES:
            yield from own


def _drawn(marks: Sequence[_Mark], xy: Floats, at: Floats) -> Iterator[Trace]:
    """The marks, each tied to its bus by a thread."""
    threads = np.stack([xy[[mark.bus for mark in marks]], at], axis=1)
    yield segments(threads) | {"line": {"color": "#222222", "width": 0.6}}
    for kind, (name, symbol, colour) in _LOOKS.items():
        if own := [n for n, mark in enumerate(marks) if mark.kind == kind]:
            look = {"symbol": symbol, "size": _MARK_PX, "color": colour}
            yield {
                **{"name": name, "x": numbers(at[own, 0]), "y": numbers(at[own, 1])},
                **{"mode": "markers", "marker": look | {"line": {"color": "#222", "width": 0.7}}},
                **{"text": [text(marks[n].label) for n in own], "hoverinfo": "text"},
            }


def _upgraded_lines(feeder: Mapping[str, Any], summary: Summary, xy: Floats) -> Iterator[Trace]:
    index = {name: number for number, name in enumerate(feeder["bus"])}
    lines = [measure["buses"] for measure in measures_of(summary) if measure["kind"] == "line"]
    if ends := [[index[b[0]], index[b[-1]]] for b in lines if b and set(b) <= index.keys()]:
        yield segments(xy[np.array(ends)]) | {"name": KINDS["line"].noun, "line": _UPGRADED_LINE}


def segments(ends: Floats) -> Trace:
    """One trace of lines that aren't joined, from segments × 2 ends × (x, y)."""
    path = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1)
    return figure.line("", numbers(path[..., 0]), path[..., 1], {}, hoverinfo="skip")
