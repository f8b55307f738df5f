"""The year in a report: its figures beside those of the days studied, and maps of its margins."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.limits import LIMITS
from cosim.report import figure
from cosim.report.figure import Figure
from cosim.report.page import LABELS, Table, charts
from cosim.results.result import RunFolder
from cosim.results.sentences import describe_overload, how_the_year_was_solved, shortened, year_rows
from cosim.results.summary_types import Round, YearCheck
from cosim.results.writer import MARGINS

_MARGINS = {"pu": ("pu", 1, 4), "kW": ("kW", 1, 1), "share": ("% of rating", 100, 1)}
"""By a limit's unit: that of its margin, the factor between the two, and the decimals drawn."""


def year_views(result: RunFolder, planned: bool) -> dict[str, Any] | None:
    """Run folders from before the year had an engine and margins show what they have."""
    if not (year := result.summary.get("year_check")):
        return None
    mapped = (result.folder / f"{MARGINS}.csv").is_file()
    return {
        "table": _figures(year),
        "about": how_the_year_was_solved(year),
        "rounds": _rounds(year["rounds"]) if year.get("rounds", ())[1:] else None,
        "maps": charts(_maps, result.table(MARGINS), planned) if mapped else [],
        "overloads": [describe_overload(over, True) for over in year.get("overloads", ())],
    }


def _figures(year: YearCheck) -> Table:
    rows = [(LABELS[name], *cells) for name, cells in year_rows(year).items()]
    heads = ("With the plan", "Days studied", "Whole year", "Error")
    return Table("How well the days stand for the year", heads, rows, (False, True, True, True))


def _rounds(rounds: list[Round]) -> Table:
    rows = []
    for number, one in enumerate(rounds, start=1):
        hours = one["hours_outside_limits"]
        outside = "not replayed" if hours is None else f"{hours:,.1f}"
        rows.append(
            (
                str(number),
                str(one["days"]),
                shortened(one["plan"]),
                outside,
                ", ".join(one["days_added"]),
            )
        )
    heads = ("Round", "Days", "Plan", "Hours outside", "Failing days that joined")
    return Table("How the plan came about", heads, rows, (True, True, False, True, False))


def _maps(margins: pd.DataFrame, planned: bool) -> Iterator[Figure]:
    """For each limit that either case breaks; if none is broken, for the voltages."""
    limits = [key for key in LIMITS if key in margins and (margins[key] < 0).any()]
    days = margins["day"].astype(str).unique().tolist()
    cases = {"renewables": ", without the plan", "storage": ", with the plan"}
    for key in limits or ["v_min_pu", "v_max_pu"]:
        unit, scale, digits = _MARGINS[LIMITS[key].unit]
        title = f"Margin of the {LIMITS[key].label.lower()}"
        # Rounding down keeps the smallest excess below zero.
        drawn = np.floor(margins[key].to_numpy() * scale * 10**digits) / 10**digits
        colours = _colours(float(drawn.min()), float(drawn.max()), 10.0**-digits)
        for case, words in (cases if planned else {"storage": ""}).items():
            by_hour = drawn[margins["case"] == case].reshape(len(days), -1).T
            trace = {
                "type": "heatmap",
                "x": days,
                "y0": 0.5,
                "z": by_hour.tolist(),
                "colorbar": {"title": {"text": unit}, "thickness": 12},
                "hovertemplate": f"%{{x|%d %b %Y}}, %{{y}} h: %{{z}} {unit}<extra></extra>",
            }
            yield figure.plot(
                title + words, [trace | colours], half=planned, height=260,
                xaxis=figure.axis("Day", type="date", tickformat="%d %b"),
                yaxis=figure.axis("Time (h)", range=[0, 24], tickvals=list(range(0, 25, 6))),
            )  # fmt: skip


def _colours(lowest: float, highest: float, grain: float) -> dict[str, Any]:
    """One scale for both cases. A margin of zero holds, so the jump lies just below it."""
    low, high, scale = figure.limit_colours(lowest, max(highest, grain), -grain / 2, False)
    return {"zmin": low, "zmax": high, "colorscale": scale}
