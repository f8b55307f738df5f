"""hosting.html. Its script draws from the figures that are packed here."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.hosting.margins import NONE, POWER_FLOW, VOLTAGE_CHANGE
from cosim.hosting.scope import Period
from cosim.hosting.search import BINDING
from cosim.hosting.tables import KINDS, Solved
from cosim.model.limits import LIMITS
from cosim.model.study import Study
from cosim.report import figure
from cosim.report.feeder_views import positions, segments
from cosim.report.page import write_page

_LEVELS = 2**16 - 1
_FEWEST_ROWS = 5
"""The colour bar needs that much height."""
_LABELS = {
    **{key: limit.label for key, limit in LIMITS.items()},
    VOLTAGE_CHANGE: "Voltage change on a trip",
    POWER_FLOW: "The power flow's collapse",
    NONE: "No limit",
}


def write_hosting_page(
    file: Path,
    summary: Mapping[str, Any],
    study: Study,
    cases: Mapping[str, Solved],
    least: pd.DataFrame,
    periods: Sequence[Period],
) -> None:
    feeder, sites = study.feeder, least.bus.iloc[:: len(KINDS)].tolist()
    index = {name: number for number, name in enumerate(feeder.buses)}
    given = [study.model.script.coordinates.get(name) for name in index]
    xy = positions([index.get(bus.parent) for bus in feeder.buses.values()], given)
    ends = xy[np.array([(index[a], index[b]) for a, b in feeder.edges], dtype=int).reshape(-1, 2)]
    at = xy[[index[feeder.bus(site).name] for site in sites]]
    lines = segments(ends) | {"line": {"color": "#b5b5b5", "width": 1}}
    hidden = {"visible": False}
    data = {
        "sites": sites,
        "labels": [figure.text(site) for site in sites],
        "x": figure.numbers(at[:, 0]),
        "y": figure.numbers(at[:, 1]),
        "limits": [_LABELS[name] for name in BINDING],
        "periods": [
            {
                "name": figure.text(one.name),
                "days": one.days,
                "daysAYear": one.days_a_year,
                "sun": one.sun.round(4).tolist(),
            }
            for one in periods
        ],
        "cases": [_packed(suffix, solved, periods, least) for suffix, solved in cases.items()],
    }
    axes: dict[str, Any] = {
        "xaxis": figure.axis("Hour of the day (h)", dtick=3),
        "yaxis": figure.axis("", type="category", autorange="reversed"),
    }
    content = {
        "title": f"Hosting map of {summary['name']}",
        "summary": summary,
        "data": data,
        "map": figure.plot(
            "The least over all hours",
            [lines],
            height=560,
            xaxis=hidden,
            yaxis=hidden | {"scaleanchor": "x"},
        ),
        "hours": figure.plot(
            "The most that it takes in each hour",
            [],
            height=120 + 24 * max(len(periods), _FEWEST_ROWS),
            **axes,
        ),
    }
    write_page("hosting.html", file, content)


def _packed(
    suffix: str, solved: Solved, periods: Sequence[Period], least: pd.DataFrame
) -> dict[str, Any]:
    """The hours are sites × (generation, load) × periods × hours, each the least of its days."""
    both: list[np.ndarray] = [solved.found.kw, solved.found.limit]
    kw, limit = (own[..., [0, 2]].transpose(2, 3, 0, 1) for own in both)
    days = [np.array(one.days)[kw[:, :, one.days].argmin(axis=2)] for one in periods]
    kw, limit = (np.take_along_axis(own, np.stack(days, axis=2), axis=2) for own in (kw, limit))
    tops = np.maximum(kw.max(axis=(2, 3)), 1.0)
    by_kind = {
        name: least[name + suffix].to_numpy().reshape(-1, len(KINDS)).T
        for name in ("kw", "limit", "where", "day", "hour", "reverse_flow_kw")
    }
    return {
        "least": [figure.numbers(own) for own in by_kind["kw"]],
        "reversing": [figure.numbers(own) for own in by_kind["reverse_flow_kw"]],
        "limit": [[BINDING.index(name) for name in own] for own in by_kind["limit"]],
        **{name: by_kind[name].tolist() for name in ("where", "day", "hour")},
        "tops": tops.ravel().tolist(),
        "levels": _text(np.rint(kw / tops[..., None, None] * _LEVELS).astype("<u2")),
        "binding": _text(limit.astype(np.uint8)),
    }


def _text(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()
