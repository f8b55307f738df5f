"""The alternatives, the measures of a plan, and when each is built."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.measures import KINDS
from cosim.report import figure
from cosim.report.figure import Figure, text
from cosim.report.page import Table, table
from cosim.results.alternatives import LABELS
from cosim.results.year_words import from_year

Summary = Mapping[str, Any]

_LONGEST_HEADLINE = 110
_MOST_IN_TIMELINE = 25
_LONGEST_TEXT = 170
_DETAIL = re.compile(r" \([^()]{37,}\)")
"""What a measure's wording has in brackets, if that is longer than a regulator's settings."""


def measures_of(summary: Summary) -> list[dict[str, Any]]:
    """Run folders from before measures were recorded have none."""
    return list(summary["plan"].get("measures", ()))


def in_words(summary: Summary) -> list[str]:
    """The measures as parts of a sentence: each of one or two, or else their counts."""
    measures = measures_of(summary)
    each = [
        f"{shortened(m['what'])} {place(m)}" + f" in year {m['year']}" * bool(m["year"])
        for m in measures
    ]
    if len(each) <= 2 and sum(map(len, each)) <= _LONGEST_HEADLINE:
        return each
    counts = Counter(KINDS[measure["kind"]] for measure in measures)
    return [
        f"{count} {kind.plural}"
        if count > 1
        else f"{'an' if kind.noun[0] in 'aeiou' else 'a'} {kind.noun}"
        for kind, count in counts.items()
    ]


def place(measure: Mapping[str, Any]) -> str:
    return KINDS[measure["kind"]].place(measure["where"])


def _standing(row: Mapping[str, Any], of_year: bool) -> str:
    if row.get("left_out"):
        return str(row["left_out"])
    if row["failure"]:
        return "no solution"
    if row.get("holds_elsewhere"):
        return "broken in places"
    if not row["feasible"]:
        return "broken"
    if not of_year:
        return "hold"
    # Version 0.2 compared some designs on the days studied alone.
    return "hold all year" if row.get("basis") == "year" else "hold on the days"


def alternatives_table(summary: Summary) -> Table | None:
    if not (rows := summary.get("alternatives")):
        return None
    currency, chosen = summary["choice"]["currency"], summary["choice"]["name"]
    names = [row["name"] for row in rows]
    return Table(
        "The alternatives",
        ("Design", "What is built", "Limits", f"Capital ({currency})", f"NPV ({currency})"),
        [
            (
                LABELS[row["name"]].removeprefix("the ") + " (chosen)" * (row["name"] == chosen),
                shortened(row["what"]),
                _standing(row, from_year(summary)),
                *("" if row[k] is None else f"{round(row[k]):,}" for k in ("capital_cost", "npv")),
            )
            for row in rows
        ],
        (False, False, False, True, True),
        marked=names.index(chosen) if chosen in names else None,
    )


def shortened(what: str) -> str:
    parts = _DETAIL.sub("", what).split("; ")
    shown = max(int(np.searchsorted(np.cumsum([len(p) for p in parts]), _LONGEST_TEXT)), 1)
    shown += shown == len(parts) - 1  # "And 1 more" would save little.
    return "; ".join(parts[:shown]) + f"; and {len(parts) - shown} more" * (shown < len(parts))


def measures_table(summary: Summary) -> Table | None:
    cost = f"Cost ({summary['economics']['currency']})" if summary["economics"] else "Cost"
    rows = [
        {"Kind": m["kind"], "Where": place(m).partition(" ")[2], "What": m["what"]}
        | ({"Year": m["year"]} if "growth" in summary else {})
        | {cost: round(m["cost"])}
        for m in measures_of(summary)
    ]
    return table("Measures", pd.DataFrame(rows), "summary.json", 100) if rows else None


def growth_table(summary: Summary) -> Table | None:
    if not (growth := summary.get("growth")):
        return None
    shown = "peak_import_kw", "v_min_pu", "v_max_pu", "transformer_loading", "loss_kwh"
    rows = [
        {"Year": one["year"], "Limits": "hold" if one["feasible"] else "broken"}
        | {name: one["weighted"][name] for name in shown}
        for one in growth["years"]
    ]
    note = f"With the plan. Every other figure here is of year {growth['year_of_cases']}."
    return table("The years that were solved", pd.DataFrame(rows), most_rows=len(rows))._replace(
        note=note
    )


def timeline(summary: Summary) -> Iterator[Figure]:
    """A bar for each purchase, from its year to the horizon or to its retirement."""
    if not (growth := summary.get("growth")):
        return
    last = growth["year_of_cases"]
    bought = [
        (m["year"], f"{KINDS[m['kind']].noun} {place(m)}", m["what"], last)
        for m in measures_of(summary)
    ]
    bought += [
        (
            b["year"],
            f"battery {b['name']} at bus {b['bus']}",
            f"{b['kw']:,.0f} kW, {b['kwh']:,.0f} kWh",
            b.get("retired") or last,
        )
        for b in summary["plan"]["batteries"]
    ]
    if not bought:
        return
    shown = sorted(bought)[:_MOST_IN_TIMELINE]
    traces = [
        {
            **{"x": [year, until], "y": [text(label)] * 2, "mode": "lines+markers"},
            **{
                "line": {"color": figure.COLOURS[0], "width": 6},
                "marker": {"size": [14, 0], "opacity": 1},
            },
            **{"hovertext": text(f"From year {year}: {what}"), "hoverinfo": "text"},
        }
        for year, label, what, until in shown
    ]
    cut = f" (the first {len(shown)} of {len(bought)})" * (len(shown) < len(bought))
    yield figure.plot(
        f"What is built when{cut}", traces, height=110 + 28 * len(shown),
        xaxis=figure.axis("Year", range=[-0.5, last + 0.5], dtick=max(last // 10, 1)),
        yaxis={"autorange": "reversed", "automargin": True, "type": "category"},
    )  # fmt: skip
