"""How a planner's search went, and the views that it asked for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from cosim.report import figure
from cosim.report.figure import COLOURS, SYMBOLS, Figure, Trace
from cosim.report.page import LABELS, Table, table
from cosim.results.result import RunFolder
from cosim.results.summary_types import ChartEntry

_MOST_POINTS = 3000
_MOST_GROUPS = 16
_TITLES = {
    "tried": "The best design with each kind of measure (tried.csv). Its NPV is a quick estimate"
    " from a few days, so it differs from the year's"
}
_MONEY = ("npv", "capital_cost", "annual_cost")
_OBJECTIVES = LABELS | {
    "capital_cost": "Capital cost",
    "annual_cost": "Annual cost",
    "fitness": "Fitness (no unit)",
    "mean_loss_kw": "Mean loss (kW)",
}


def charts(result: RunFolder) -> Iterator[Figure]:
    # With alternatives there are several searches, and the first is not the winner's.
    if (result.folder / "convergence.csv").is_file() and "alternatives" not in result.summary:
        yield from _convergence(result)
    for chart in result.summary["search"]["charts"]:
        if (result.folder / f"{chart['table']}.csv").is_file():
            yield _chart(chart, result.table(chart["table"]))


def tables(result: RunFolder) -> list[Table]:
    names = result.summary["search"]["tables"]
    return [
        table(_TITLES.get(name, f"{name}.csv"), result.table(name), "the run folder")
        for name in names
    ]


def _convergence(result: RunFolder) -> Iterator[Figure]:
    rows = result.table("convergence")
    rows = rows[rows.search == rows.search.iloc[0]]
    if len(rows) < 2:
        return
    name, money = rows.objective.iloc[0], result.summary["economics"]
    label = _OBJECTIVES.get(name, name)
    label += f" ({money['currency']})" if money and name in _MONEY else ""
    traces = [
        figure.line(words, part.generation.tolist(), part.best, look, mode="lines+markers")
        for words, part, look in (
            ("breaks a limit", rows[rows.violation > 0], figure.style(1)),
            ("feasible", rows[rows.violation == 0], figure.style(0)),
        )
        if len(part)
    ]
    yield figure.plot(
        "The best candidate so far, as ranked in the search", traces, True, showlegend=True,
        xaxis=figure.axis("Generation (number)"), yaxis=figure.axis(label),
    )  # fmt: skip


def _chart(chart: ChartEntry, rows: pd.DataFrame) -> Figure:
    x, y, group = chart["x"], chart["y"], chart["group"]
    rows = rows.iloc[:: -(-len(rows) // _MOST_POINTS)]
    parts = list(rows.groupby(group, sort=False)) if group else [("", rows)]
    parts.sort(key=lambda part: -len(part[1]))  # The few are drawn on top of the many.
    named = chart["kind"] == "bar" or rows[x].dtype.kind not in "fiu"
    traces: list[Trace] = []
    for index, (key, part) in enumerate(parts[:_MOST_GROUPS]):
        name = f"{group}: {'yes' if key else 'no'}" if rows[group or x].dtype == bool else str(key)
        values, colour = pd.to_numeric(part[y], errors="coerce"), COLOURS[index % len(COLOURS)]
        if chart["kind"] == "bar":
            traces.append(figure.bars(name, part[x], values, colour, index))
            continue
        across: list[Any] = list(map(figure.text, part[x])) if named else figure.numbers(part[x])
        size = 5 if len(part) > 20 else 11 if chart["kind"] == "scatter" else 7
        marker = {"color": colour, "symbol": SYMBOLS[index % len(SYMBOLS)], "size": size}
        mode = "markers" if chart["kind"] == "scatter" else "lines+markers"
        traces.append(
            figure.line(name, across, values, figure.style(index), mode=mode, marker=marker)
        )
    x_axis = figure.axis(chart["x_label"], type="category" if named else "linear")
    return figure.plot(
        chart["title"], traces, True, xaxis=x_axis, yaxis=figure.axis(chart["y_label"])
    )
