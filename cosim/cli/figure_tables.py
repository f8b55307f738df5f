"""Tables of figures for the terminal, and the comparison of runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import click

from cosim.cli.printing import print_table
from cosim.model.figures import FIGURES, tabled

MOST_DAYS = 12


def figure_cells(figures: Mapping[str, float], names: Sequence[str]) -> list[str]:
    return [format(figures[name], FIGURES[name].shape) for name in names]


def figure_heads(names: Sequence[str], *labels: str) -> list[list[str]]:
    """Two rows, whose columns of figures come after those of `labels`."""
    units = (FIGURES[name].unit.removesuffix(" a day") for name in names)
    return [[*labels, *(FIGURES[name].column for name in names)], ["" for _ in labels] + [*units]]


def print_comparison(
    plans: Sequence[Mapping[str, Any]], figures: Sequence[Mapping[str, Any]]
) -> None:
    """Where every run has the same figures, one row stands for them all."""
    blocks: dict[tuple[str, str], dict[str, list[str]]] = {}
    columns = tabled(figures)
    for row in figures:
        blocks.setdefault((row["day"], row["case"]), {})[row["run"]] = figure_cells(row, columns)
    days = {day for day, _ in blocks}
    rows = figure_heads(columns, "day", "case", "run")
    for (day, case), by_run in blocks.items():
        if day != "weighted" and not 2 < len(days) <= MOST_DAYS:
            continue
        first, *others = by_run.values()
        alike = len(by_run) == len(plans) > 1 and all(cells == first for cells in others)
        for position, (run, cells) in enumerate(({"(all)": first} if alike else by_run).items()):
            labels = ["", ""] if position else [day if case == "base" else "", case]
            rows.append([*labels, run, *cells])
    click.echo()
    print_table(rows, text_columns=3)
    rows = [["run", "strategy", "limits", "batteries", "kW", "kWh", "capital", "NPV"]]
    for plan in plans:
        money = ["", ""]
        if isinstance(plan["currency"], str):
            money = [f"{plan[key]:,.0f} {plan['currency']}" for key in ("capital_cost", "npv")]
        sizes = [str(plan["batteries"]), f"{plan['kw']:,.1f}", f"{plan['kwh']:,.1f}"]
        limits = "hold" if plan["feasible"] else "broken"
        rows.append([plan["run"], plan["strategy"], limits, *sizes, *money])
    click.echo()
    print_table(rows, text_columns=3)
