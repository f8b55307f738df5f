"""What a finished run prints."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from cosim.cli import run_words
from cosim.cli.printing import (
    MOST_DAYS,
    TEXT_WIDTH,
    figure_cells,
    figure_columns,
    figure_heads,
    hanging,
    print_list,
    print_table,
    print_text,
)
from cosim.cli.short_answer import results_sentence, short_answer
from cosim.report.curtailment import curtailment_sentences
from cosim.results.year_words import (
    choice_reason,
    engine_sentence,
    from_year,
    headline_cases,
    is_worth_showing,
    rounds_sentence,
)


def print_result(summary: Mapping[str, Any], out: Path, as_json: bool, verbose: bool) -> None:
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    elif verbose:
        print_run(summary)
        click.echo(f"\n{results_sentence(out)}")
    else:
        click.echo("\n".join(short_answer(summary, out)))


def print_run(summary: Mapping[str, Any]) -> None:
    """The answer comes last, since that is what stays on the screen."""
    click.echo(f"\n{summary['name']}\n")
    plan_lines = run_words.plan_lines(summary)
    if growth := summary.get("growth"):
        solved = ", ".join(str(one["year"]) for one in growth["years"])
        click.echo(f"Year {growth['year_of_cases']}. Limits were checked in years {solved}.\n")
    _print_days(summary)
    if sentences := curtailment_sentences(summary):
        print_text(*sentences)
    if year := summary.get("year_check"):
        _print_year(year, bool(plan_lines))
    if (search := summary.get("search")) and search["candidates"]:
        source = " Every figure here is from OpenDSS." * (
            not year or year.get("engine") == "opendss"
        )
        print_text(
            f"Search: {search['candidates']:,} candidates in {search['seconds']:.1f} s"
            f" (engine: {search['engine']}).{source}"
        )
    print_list("Notes:", map(hanging, summary["notes"]))
    _print_alternatives(summary)
    print_list(run_words.plan_title(summary), map(hanging, plan_lines))
    _print_money(summary, bool(plan_lines))
    _print_verdict(summary, bool(plan_lines))


def _print_days(summary: Mapping[str, Any]) -> None:
    """The days studied; or the year alone, where the headline figures are the year's."""
    days = [] if from_year(summary) else [day["name"] for day in summary["days"]]
    cases = headline_cases(summary)
    blocks = [(d, {c: cases[c]["days"][d] for c in cases}) for d in days if len(days) <= MOST_DAYS]
    if len(days) != 1:
        label = "weighted" if days else "year, per day"
        blocks.append((label, {name: case["weighted"] for name, case in cases.items()}))
    columns = figure_columns(case["weighted"] for case in cases.values())
    rows = figure_heads(columns, "day", "case")
    for day, by_case in blocks:
        for position, (case, figures) in enumerate(by_case.items()):
            rows.append(["" if position else day, case, *figure_cells(figures, columns)])
    print_table(rows, text_columns=2)


def _print_alternatives(summary: Mapping[str, Any]) -> None:
    if rows := run_words.alternative_rows(summary):
        click.echo()
        print_table(rows, text_columns=2)
        print_text(choice_reason(summary))


def _print_money(summary: Mapping[str, Any], planned: bool) -> None:
    from cosim.report.battery_money import break_even_sentence  # The report is slow to import.

    worth = run_words.worth_sentence(summary, planned)
    sentences = [run_words.bill_sentence(summary, planned), worth]
    # It is measured against doing nothing, which misleads beside the other alternatives.
    if worth and "choice" not in summary:
        sentences.append(break_even_sentence(summary["economics"]))
    if any(sentences):
        print_text(*filter(None, sentences))


def _print_verdict(summary: Mapping[str, Any], planned: bool) -> None:
    print_list(run_words.UNMENDABLE, map(hanging, run_words.unmendable_lines(summary)))
    if not from_year(summary):
        _print_overloads("Overloads in the storage case:", summary.get("overloads", ()), planned)
    if holding := run_words.holding_sentence(summary):
        click.echo(f"\n{holding}")
    broken = (violation["message"] for violation in summary["violations"])
    print_list(run_words.broken_title(summary), broken)
    if last_word := run_words.last_word(summary):
        click.echo(textwrap.fill(last_word, TEXT_WIDTH))
    print_list("This assumes:", map(hanging, run_words.assumption_lines(summary)))


def _print_overloads(title: str, overloads: Iterable[Mapping[str, Any]], planned: bool) -> None:
    from cosim.results.overloads import describe_overload  # numpy is slow to import

    print_list(title, (describe_overload(overload, planned) for overload in overloads))


def _print_year(year: Mapping[str, Any], planned: bool) -> None:
    click.echo(f"\nYear check, over {year['days']} days:")
    rows = [["", "chosen days", "year", "error"]]
    for name, pair in year["figures"].items():
        if not is_worth_showing(pair):
            continue
        spec = ".4f" if name.endswith(("_pu", "loading")) else ",.1f"
        spec = ",.0f" if name == "npv" else spec
        error = "" if pair["error"] is None else f"{pair['error']:+.1%}"
        rows.append(
            [f"  {name}", format(pair["chosen_days"], spec), format(pair["year"], spec), error]
        )
    print_table(rows, text_columns=1)
    click.echo(
        f"  {year['hours_outside_limits']:,.1f} hours outside limits"
        f" ({year['hours_without_plan']:,.1f} without the plan);"
        f" the chosen days missed {year['hours_missed']:,.1f}."
    )
    about = [rounds_sentence(year), engine_sentence(year)] if "engine" in year else []
    for text in filter(None, about):
        click.echo(textwrap.indent(textwrap.fill(text, TEXT_WIDTH), "  "))
    _print_overloads("Overloads over the year:", year.get("overloads", ()), planned)
