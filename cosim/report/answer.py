"""What a report opens with: the alternatives, the key figures, and what is built when."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from cosim.model.figures import FIGURES, curtails
from cosim.model.measures import KINDS
from cosim.report import figure
from cosim.report.figure import Figure, text
from cosim.report.page import Table, table
from cosim.results.sentences import (
    alternative_rows,
    amount,
    currency_of,
    has_plan,
    headline_cases,
    measures_of,
    place,
    planned_units,
)
from cosim.results.summary_types import Summary

_MOST_IN_TIMELINE = 25
_DAILY = " a day"


def units_table(summary: Summary) -> Table | None:
    money, rows = summary["economics"], []
    costs = {cost["name"]: cost for cost in money["batteries"]} if money else {}
    units = [(kind, unit) for kind, own in planned_units(summary).items() for unit in own]
    for kind, unit in units:
        cost = costs.get(unit["name"]) if kind == "battery" else None
        row = {
            "Unit": unit["name"],
            "Kind": f"{unit.get('technology', '')} {kind}".strip(),
            "Bus": unit["bus"],
            "Power (kW)": unit["kw"],
            "Converter (kVA)": unit["kva"] if unit.get("kva", 0) > unit["kw"] else None,
            "Capacity (kWh)": unit.get("kwh"),
            "Year": unit.get("year", 0) if "growth" in summary else None,
            "Retired": unit.get("retired"),
        }
        if cost:
            row[f"Capital ({currency_of(summary)})"] = round(cost["capital_cost"])
            row["Life (years)"] = round(cost["life_years"], 1)
        rows.append(row)
    frame = pd.DataFrame(rows).dropna(axis=1, how="all")
    return table("What goes where", frame, "summary.json", 100) if rows else None


def tiles(summary: Summary) -> list[tuple[str, str, str]]:
    """A label, a figure and a remark each."""
    before, after = (
        headline_cases(summary)[case]["weighted"] for case in ("renewables", "storage")
    )
    found = []
    if (money := summary["economics"]) and has_plan(summary):
        currency, years = money["currency"], money["payback_years"]
        horizon = f"over {len(money['cash_flow']) - 1} years"
        upkeep = money["upkeep_per_year"]
        found += [
            ("Capital cost", f"{money['capital_cost']:,.0f} {currency}", ""),
            (
                "Yearly earnings",
                f"{sum(money['benefits_per_year'].values()):,.0f} {currency}",
                f"less {upkeep:,.0f} {currency} of upkeep" if round(upkeep) else "",
            ),
            (
                "Net present value",
                f"{money['npv']:,.0f} {currency}",
                f"no payback {horizon}"
                if years is None
                else f"{horizon}; simple payback in {years:.1f}",
            ),
        ]
    for name in ("loss_kwh", "peak_import_kw"):
        was = f"{_size(name, before[name])} without the plan" if has_plan(summary) else ""
        found.append(_tile(name, after[name], was))
    if "curtailment" in summary:
        lost = summary["curtailment"]["storage"]
        remarks = [f"{lost['share']:.{1 if lost['share'] >= 0.001 else 2}%} of the energy"]
        if lost["cost_per_year"] is not None:
            remarks.append(f"worth {round(lost['cost_per_year']):,} {currency_of(summary)} a year")
        if has_plan(summary) and curtails([before]):
            remarks.append(f"{_size('curtailed_kwh', before['curtailed_kwh'])} without the plan")
        found.append(_tile("curtailed_kwh", after["curtailed_kwh"], "; ".join(remarks)))
    return found


def _tile(name: str, value: float, remark: str) -> tuple[str, str, str]:
    label = FIGURES[name].label
    if FIGURES[name].unit.endswith(_DAILY):
        label += _DAILY
    return label, _size(name, value), remark


def _size(name: str, value: float) -> str:
    return f"{amount(value)} {FIGURES[name].unit.removesuffix(_DAILY)}"


def overloads_table(summary: Summary) -> Table | None:
    """Run folders from before overloads were recorded have none to show."""
    rows = [
        {
            "Element": over["element"],
            "Rating": over["rating"],
            "Day": over["day"],
            "Time": over["time"],
            "Without the plan (%)": round(100 * over["without_plan"], 1),
            "With the plan (%)": round(100 * over["loading"], 1),
        }
        for over in summary.get("overloads", ())
    ]
    return table("Overloads", pd.DataFrame(rows), "summary.json") if rows else None


def alternatives_table(summary: Summary) -> Table | None:
    if not (rows := alternative_rows(summary)):
        return None
    names, chosen = [one["name"] for one in summary["alternatives"]], summary["choice"]["name"]
    marked = names.index(chosen) if chosen in names else None
    numeric = False, False, False, True, True
    return Table("The alternatives", rows[0], rows[1:], numeric, marked=marked)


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
    cut = f" (the first {len(shown)} of {len(bought)})" if len(shown) < len(bought) else ""
    yield figure.plot(
        f"What is built when{cut}", traces, height=110 + 28 * len(shown),
        xaxis=figure.axis("Year", range=[-0.5, last + 0.5], dtick=max(last // 10, 1)),
        yaxis={"autorange": "reversed", "automargin": True, "type": "category"},
    )  # fmt: skip
