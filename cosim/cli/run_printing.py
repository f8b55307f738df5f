"""What a finished run prints."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Iterable
from pathlib import Path

import click

from cosim.cli.figure_tables import MOST_DAYS, figure_cells, figure_heads
from cosim.cli.printing import TEXT_WIDTH, hanging, print_list, print_table, print_text
from cosim.cli.short_answer import alternative_lines, results_sentence, short_answer
from cosim.model.figures import tabled
from cosim.results import sentences
from cosim.results.sentences import from_year, has_plan
from cosim.results.summary_types import Overload, Summary, YearCheck


def print_result(summary: Summary, out: Path, as_json: bool, verbose: bool) -> None:
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    elif verbose:
        print_run(summary)
        click.echo(f"\n{results_sentence(out)}")
    else:
        click.echo("\n".join(short_answer(summary, out)))


def print_run(summary: Summary) -> None:
    """The answer comes last, since that is what stays on the screen."""
    click.echo(f"\n{summary['name']}\n")
    planned = has_plan(summary)
    if growth := summary.get("growth"):
        solved = ", ".join(str(one["year"]) for one in growth["years"])
        click.echo(f"Year {growth['year_of_cases']}. Limits were checked in years {solved}.\n")
    _print_days(summary)
    if curtailed := sentences.curtailment_sentences(summary):
        print_text(*curtailed)
    if year := summary.get("year_check"):
        _print_year(year, planned)
    if (search := summary.get("search")) and search["candidates"]:
        is_exact = not year or year.get("engine") == "opendss"
        source = " Every figure here is from OpenDSS." if is_exact else ""
        print_text(
            f"Search: {search['candidates']:,} candidates in {search['seconds']:.1f} s"
            f" (engine: {search['engine']}).{source}"
        )
    print_list("Notes:", map(hanging, summary["notes"]))
    if alternatives := alternative_lines(summary):
        click.echo("\n".join(["", *alternatives]))
        print_text(sentences.choice_reason(summary))
    print_list(sentences.plan_title(summary), map(hanging, sentences.plan_lines(summary)))
    _print_money(summary)
    _print_verdict(summary, planned)


def _print_days(summary: Summary) -> None:
    """The days studied; or the year alone, where the headline figures are the year's."""
    days = [] if from_year(summary) else [day["name"] for day in summary["days"]]
    cases = sentences.headline_cases(summary)
    blocks = [(d, {c: cases[c]["days"][d] for c in cases}) for d in days if len(days) <= MOST_DAYS]
    if len(days) != 1:
        label = "weighted" if days else "year, per day"
        blocks.append((label, {name: case["weighted"] for name, case in cases.items()}))
    columns = tabled(case["weighted"] for case in cases.values())
    rows = figure_heads(columns, "day", "case")
    for day, by_case in blocks:
        for position, (case, figures) in enumerate(by_case.items()):
            rows.append(["" if position else day, case, *figure_cells(figures, columns)])
    print_table(rows, text_columns=2)


def _print_money(summary: Summary) -> None:
    worth, money = sentences.worth_sentence(summary), summary["economics"]
    texts = [sentences.bill_sentence(summary), worth, sentences.foresight_sentence(summary)]
    # It is measured against doing nothing, which misleads beside the other alternatives.
    if worth and money and "choice" not in summary:
        texts.append(sentences.break_even_sentence(money))
    if any(texts):
        print_text(*filter(None, texts))


def _print_verdict(summary: Summary, planned: bool) -> None:
    print_list(sentences.UNMENDABLE, map(hanging, sentences.unmendable_lines(summary)))
    if not from_year(summary):
        _print_overloads("Overloads in the storage case:", summary.get("overloads", ()), planned)
    if holding := sentences.holding_sentence(summary):
        click.echo(f"\n{holding}")
    print_list(sentences.broken_title(summary), sentences.broken_lines(summary))
    if caveat := sentences.year_caveat(summary):
        click.echo(textwrap.fill(caveat, TEXT_WIDTH))
    print_list("This assumes:", map(hanging, sentences.assumption_lines(summary)))


def _print_overloads(title: str, overloads: Iterable[Overload], planned: bool) -> None:
    print_list(title, (sentences.describe_overload(overload, planned) for overload in overloads))


def _print_year(year: YearCheck, planned: bool) -> None:
    click.echo(f"\nYear check, over {year['days']} days:")
    rows = [["", "chosen days", "year", "error"]]
    rows += [[f"  {name}", *cells] for name, cells in sentences.year_rows(year).items()]
    print_table(rows, text_columns=1)
    click.echo(
        f"  {year['hours_outside_limits']:,.1f} hours outside limits"
        f" ({year['hours_without_plan']:,.1f} without the plan);"
        f" the chosen days missed {year['hours_missed']:,.1f}."
    )
    for text in sentences.how_the_year_was_solved(year):
        click.echo(textwrap.indent(textwrap.fill(text, TEXT_WIDTH), "  "))
    _print_overloads("Overloads over the year:", year.get("overloads", ()), planned)
