"""The feeder's map: each bus coloured by its voltage, and what is built marked beside it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.measures import KINDS, ON_PV
from cosim.report import figure
from cosim.report.feeder_views import positions
from cosim.report.figure import CASE_NAMES, Figure, Trace, numbers, text
from cosim.report.measure_views import measures_of, place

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


class _Mark(NamedTuple):
    kind: str
    bus: int
    label: str
    planned: bool


def maps(feeder: Mapping[str, Any], summary: Mapping[str, Any], planned: bool) -> Iterator[Figure]:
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
    for key, word in _shown_limits(feeder["voltages"], summary["limits"]):
        for case in cases:
            shown = [n for n, mark in enumerate(marks) if case == "storage" or not mark.planned]
            traces = [
                _segments(ends) | {"line": {"color": "#9a9a9a", "width": 1}},
                *(_upgraded_lines(feeder, summary, xy) if case == "storage" else ()),
                *_drawn([marks[n] for n in shown], xy, at[shown]),
                _buses(feeder, xy, case, key, summary["limits"][key]),
            ]
            title = f"{word} voltage of the days studied" + f", {CASE_NAMES[case]}" * planned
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


def _shown_limits(voltages: Mapping[str, Any], limits: Mapping[str, Any]) -> list[tuple[str, str]]:
    excess_pu = {
        (key, word): max(
            sign * (v - limits[key])
            for case in ("renewables", "storage")
            for v in voltages[case][key]
        )
        for key, word, sign in (("v_max_pu", "Highest", 1), ("v_min_pu", "Lowest", -1))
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
            **{"size": 10 if few else 4, "line": {"color": "#555555", "width": 0.7 * few}},
            **{"color": feeder["voltages"][case][key], "colorscale": scale},
            **{"cmin": low, "cmax": high},
            "colorbar": {"title": {"text": "Voltage (pu)", "side": "right"}, "thickness": 10},
        },
    }


def _marks(feeder: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[_Mark]:
    index = {name: number for number, name in enumerate(feeder["bus"])}
    for bus, parent in enumerate(feeder["parent"]):
        if parent is None:
            yield _Mark("source", bus, "source", False)
    for kind in ("pv", "wind", "batteries"):
        units = summary["plan"][kind]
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
    yield _segments(threads) | {"line": {"color": "#222222", "width": 0.6}}
    for kind, (name, symbol, colour) in _LOOKS.items():
        if own := [n for n, mark in enumerate(marks) if mark.kind == kind]:
            look = {"symbol": symbol, "size": _MARK_PX, "color": colour}
            yield {
                **{"name": name, "x": numbers(at[own, 0]), "y": numbers(at[own, 1])},
                **{"mode": "markers", "marker": look | {"line": {"color": "#222", "width": 0.7}}},
                **{"text": [text(marks[n].label) for n in own], "hoverinfo": "text"},
            }


def _upgraded_lines(
    feeder: Mapping[str, Any], summary: Mapping[str, Any], xy: Floats
) -> Iterator[Trace]:
    index = {name: number for number, name in enumerate(feeder["bus"])}
    lines = [measure["buses"] for measure in measures_of(summary) if measure["kind"] == "line"]
    if ends := [[index[b[0]], index[b[-1]]] for b in lines if b and set(b) <= index.keys()]:
        yield _segments(xy[np.array(ends)]) | {"name": KINDS["line"].noun, "line": _UPGRADED_LINE}


def _segments(ends: Floats) -> Trace:
    """One trace of lines that aren't joined, from segments × 2 ends × (x, y)."""
    path = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1)
    return figure.line("", numbers(path[..., 0]), path[..., 1], {}, hoverinfo="skip")
