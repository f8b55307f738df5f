"""compare.html."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cosim.model.figures import FIGURES, tabled
from cosim.report import figure
from cosim.report.day_views import MOST_PANELS
from cosim.report.figure import CASE_NAMES, CASES, CASES_NOTE, COLOURS, Figure
from cosim.report.page import Table, table, write_page
from cosim.results.comparison import (
    DISPATCH_COLUMNS,
    SHARES_TITLE,
    WEIGHTED,
    Comparison,
    share_rows,
)
from cosim.results.sentences import from_year, measures_in_words

_MOST_RUNS = 8
_MOST_ROWS = 300
_HEADS = {
    "run": "Run",
    "day": "Day",
    "case": "Case",
    "strategy": "Strategy",
    "batteries": "Batteries",
    "kw": "Power (kW)",
    "kwh": "Capacity (kWh)",
    "capital_cost": "Capital",
    "currency": "In",
    "feasible": "Limits hold",
}


def write_comparison(comparison: Comparison, file: Path) -> None:
    names = tabled(comparison.figures.to_dict("records"))
    figures = comparison.figures[["run", "day", "case", *names]]
    storage = figures[figures.case == "storage"]
    overall = storage[storage.day == WEIGHTED].drop(columns=["day", "case"])

    def shown(title: str, frame: pd.DataFrame) -> Table:
        frame = frame.dropna(axis=1, how="all").rename(columns=_HEADS)
        return table(title, frame, "compare.csv", _MOST_ROWS)

    content = {
        "title": f"{len(comparison.runs)} runs side by side",
        "warnings": comparison.warnings,
        "plans": shown("The plans", _plans(comparison)),
        "shares": _shares(comparison),
        "from_year": [name for name, run in comparison.runs.items() if from_year(run.summary)],
        "overall": shown("With each plan, over the days studied", overall),
        "bars": list(_bars(comparison)),
        "days": list(_through_the_days(comparison)),
        "detail": shown("", figures.assign(case=figures.case.map(CASE_NAMES))),
        "cases_note": CASES_NOTE,
        "some_runs": len(comparison.runs) > _MOST_RUNS,
    }
    write_page("comparison.html", file, content)


def _plans(comparison: Comparison) -> pd.DataFrame:
    plans = comparison.plans.drop(columns=list(DISPATCH_COLUMNS)).round(
        {"capital_cost": 0, "npv": 0}
    )
    measures = [
        ", ".join(measures_in_words(run.summary)) or None for run in comparison.runs.values()
    ]
    plans.insert(list(plans).index("capital_cost"), "Measures", pd.Series(measures, dtype=object))
    return plans


def _shares(comparison: Comparison) -> Table | None:
    if not (cells := share_rows(comparison.by_weather)):
        return None
    head, note = [name.capitalize() for name in cells[0]], "weather.csv has the savings themselves."
    return Table(
        SHARES_TITLE, head, cells[1 : _MOST_ROWS + 1], [False] + [True] * (len(head) - 1), note
    )


def _bars(comparison: Comparison) -> Iterator[Figure]:
    rows = comparison.figures[comparison.figures.run.isin(list(comparison.runs)[:_MOST_RUNS])]
    days = set(rows.day) - {WEIGHTED}
    rows = rows[rows.day == WEIGHTED] if not 1 < len(days) <= MOST_PANELS else rows
    series = list(rows[rows.case == "storage"].groupby("run", sort=False))
    without = rows[(rows.case == "renewables") & (rows.run == rows.run.iloc[0])]
    for name in (
        "loss_kwh",
        "reverse_kwh",
        "curtailed_kwh",
        "peak_import_kw",
        "steps_outside_limits",
    ):
        if not rows[name].any():
            continue
        traces = [
            figure.bars(str(run), part.day, part[name], COLOURS[index], index)
            for index, (run, part) in enumerate(series)
        ]
        if comparison.same_study:
            traces.insert(0, figure.bars("no plan", without.day, without[name], "#c4c4c4"))
        yield figure.plot(
            FIGURES[name].label, traces, True, 300,
            xaxis=figure.day_axis(rows.day), yaxis=figure.axis(FIGURES[name].heading),
        )  # fmt: skip


def _through_the_days(comparison: Comparison) -> Iterator[Figure]:
    runs = dict(list(comparison.runs.items())[:_MOST_RUNS])
    steps = {name: result.steps for name, result in runs.items()}
    days = list(dict.fromkeys(day for rows in steps.values() for day in rows.day))[:MOST_PANELS]
    series = [
        (name, rows[rows.case == "storage"], figure.style(n))
        for n, (name, rows) in enumerate(steps.items())
    ]
    if comparison.same_study:
        first = next(iter(steps.values()))
        series.insert(0, ("no plan", first[first.case == "renewables"], CASES["base"]))
    for column, title, label in (
        ("grid_kw", "Net load at the grid connection", "Import (kW)"),
        ("battery_kw", "Battery power: discharging is positive", "Power (kW)"),
        ("v_min_pu", FIGURES["v_min_pu"].label, "Voltage (pu)"),
        ("v_max_pu", FIGURES["v_max_pu"].label, "Voltage (pu)"),
    ):
        panels = {
            day: [
                figure.through_day(name, rows[rows.day == day][column], look | {"width": 1.5})
                for name, rows, look in series
                if (rows.day == day).any()
            ]
            for day in days
        }
        yield figure.by_day(title, label, panels)
