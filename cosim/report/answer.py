"""What a report opens with: what to install, what it costs and earns, and the limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from cosim.model.figures import FIGURES
from cosim.model.limits import LIMITS
from cosim.report.curtailment import curtails
from cosim.report.measure_views import in_words, measures_of
from cosim.report.page import Table, table
from cosim.results.alternatives import amount
from cosim.results.year_words import chosen_by_year, from_year, headline_cases

Summary = Mapping[str, Any]

_NO_PLAN = "No plan was found that holds every limit"
_STATUS = {
    (True, False): "fixed",
    (True, True): "remains",
    (False, True): "newly broken",
    (False, False): "holds",
}


class LimitRow(NamedTuple):
    name: str
    bound: str
    without: str
    with_plan: str
    status: str


def planned_units(summary: Summary) -> list[dict[str, Any]]:
    return [
        unit | {"kind": label}
        for kind, label in (("batteries", "battery"), ("pv", "PV"), ("wind", "wind"))
        for unit in summary["plan"][kind]
        if unit["origin"] != "existing"
    ]


def has_plan(summary: Summary) -> bool:
    return bool(planned_units(summary) or measures_of(summary))


def headline(summary: Summary) -> str:
    plan, units = summary["plan"], planned_units(summary)
    if not has_plan(summary):
        if "search" not in summary:
            return "This study has no battery."
        return "Install nothing." if summary["feasible"] else f"{_NO_PLAN}."
    parts = []
    if batteries := plan["batteries"]:
        kw, kwh = (amount(sum(battery[key] for battery in batteries)) for key in ("kw", "kwh"))
        where = f"at bus {batteries[0]['bus']}" if len(batteries) == 1 else "in all"
        count = "one battery" if len(batteries) == 1 else f"{len(batteries)} batteries"
        parts.append(f"{count} of {kw} kW and {kwh} kWh {where}")
    for kind in ("PV", "wind"):
        if total_kw := sum(unit["kw"] for unit in units if unit["kind"] == kind):
            parts.append(f"{amount(total_kw)} kW of {kind}")
    parts += in_words(summary)
    listed = ", and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    if "search" not in summary or (summary["feasible"] and measures_of(summary)):
        return f"The plan: {listed}."
    return f"Install {listed}." if summary["feasible"] else f"{_NO_PLAN}. Least bad: {listed}."


def units_table(summary: Summary) -> Table | None:
    costs = {b["name"]: b for b in (summary["economics"] or {}).get("batteries", ())}
    rows = []
    for unit in planned_units(summary):
        cost = costs.get(unit["name"]) if unit["kind"] == "battery" else None
        row = {
            "Unit": unit["name"],
            "Kind": f"{unit.get('technology', '')} {unit['kind']}".strip(),
            "Bus": unit["bus"],
            "Power (kW)": unit["kw"],
            "Converter (kVA)": unit["kva"] if unit.get("kva", 0) > unit["kw"] else None,
            "Capacity (kWh)": unit.get("kwh"),
            "Year": unit.get("year", 0) if "growth" in summary else None,
            "Retired": unit.get("retired"),
        }
        if cost:
            row[f"Capital ({summary['economics']['currency']})"] = round(cost["capital_cost"])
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
                f"less {upkeep:,.0f} {currency} of upkeep" * bool(round(upkeep)),
            ),
            (
                "Net present value",
                f"{money['npv']:,.0f} {currency}",
                f"no payback {horizon}"
                if years is None
                else f"{horizon}; simple payback in {years:.1f}",
            ),
        ]
    for label, name, unit in (
        ("Loss a day", "loss_kwh", "kWh"),
        ("Peak import", "peak_import_kw", "kW"),
    ):
        was = f"{amount(before[name])} {unit} without the plan" if has_plan(summary) else ""
        found.append((label, f"{amount(after[name])} {unit}", was))
    if "curtailment" in summary:
        lost = summary["curtailment"]["storage"]
        remarks = [f"{lost['share']:.{1 if lost['share'] >= 0.001 else 2}%} of the energy"]
        if lost["cost_per_year"] is not None:
            remarks.append(f"worth {round(lost['cost_per_year']):,} {money['currency']} a year")
        if has_plan(summary) and curtails([before]):
            remarks.append(f"{amount(before['curtailed_kwh'])} kWh without the plan")
        found.append(
            ("Curtailed a day", f"{amount(after['curtailed_kwh'])} kWh", "; ".join(remarks))
        )
    return found


def limit_rows(summary: Summary) -> list[LimitRow]:
    rows, cases = [], [headline_cases(summary)[case] for case in ("renewables", "storage")]
    for key, limit in LIMITS.items():
        bound, figure = summary["limits"].get(key), limit.figure  # An older run may lack the key.
        if bound in (None, "allowed"):
            continue
        if key.endswith("_loading") and not any(case["weighted"][figure] for case in cases):
            continue  # Nothing of this kind has a rating.
        names = [f"reverse_{p}_kwh" for p in "abc"] if bound == "forbidden-per-phase" else [figure]
        without, with_plan = (
            FIGURES[figure].shown(sum(c["weighted"][n] for n in names)) for c in cases
        )
        was, still = (any(v["limit"] == key for v in case["violations"]) for case in cases)
        shown = bound.replace("-", " ") if isinstance(bound, str) else FIGURES[figure].shown(bound)
        rows.append(LimitRow(limit.label, shown, without, with_plan, _STATUS[was, still]))
    return rows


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


def sources(summary: Summary) -> str:
    """Which figures come from where; empty if all come from the days studied."""
    if not from_year(summary):
        return ""
    year, count = summary["year_check"], len(summary["days"])
    engine = "solved in OpenDSS"
    if year["engine"] == "batch":
        engine = f"screened on the batch solver, with {year['days_confirmed']} confirmed in OpenDSS"
    compared = " the alternatives," * ("alternatives" in summary and not chosen_by_year(summary))
    return (
        f"The figures here, the limits, the bill and the money are from all {year['days']} days in"
        f" a row, {engine}. The search,{compared} the charts of days and the feeder's maps are from"
        f" the {count} day{'s' * (count > 1)} studied, solved in OpenDSS."
    )


def verdict(
    rows: list[LimitRow], overloads: int = 0, all_year: bool = False, others: Sequence[str] = ()
) -> str:
    """`others` are the messages of what is broken and has no row, such as a blown fuse."""
    sentences = []
    for status, words in (
        ("fixed", "It fixes"),
        ("remains", "Still broken:"),
        ("newly broken", "Newly broken:"),
    ):
        if names := [f"the {row.name.lower()}" for row in rows if row.status == status]:
            listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
            sentences.append(f"{words} {listed}.")
    sentences += [f"Broken: {message}." for message in others[:1]]
    if all(row.status in ("fixed", "holds") for row in rows) and not others:
        sentences.append(f"Every limit holds {'all year' if all_year else 'on the days studied'}.")
    if overloads:
        sentences.append(f"{overloads:,} element{'s are' if overloads > 1 else ' is'} overloaded.")
    return " ".join(sentences)
