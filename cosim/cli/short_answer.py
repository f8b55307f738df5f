"""A finished run on one screen. Its parts share the lines, and each says what fits in its own."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

from cosim.cli.figure_tables import figure_cells, figure_heads
from cosim.cli.printing import table_lines
from cosim.model.figures import tabled
from cosim.results import sentences
from cosim.results.sentences import from_year, has_plan
from cosim.results.summary_types import Summary

SCREEN_COLUMNS = 100
_SCREEN_LINES = 23
"""Of 24. The last is for the message that goes with exit code 3."""
_MOST_PLAN_LINES = 8
"""A plan that needs more is given by kind."""
_MOST_LISTED, _MOST_ASSUMED = 3, 6
_CUT = " ..."
_INDENT = "  "

_Part = Callable[[int], list[str]]
"""Gives its text in at most so many lines. A table keeps all of its own."""


def short_answer(summary: Summary, out: Path) -> list[str]:
    planned = has_plan(summary)
    money = sentences.worth_sentence(summary), sentences.bill_sentence(summary)
    answer: list[_Part] = [
        _fixed([one_line(_title(summary))]),
        *_comparison(summary, planned),
        partial(_plan, summary),
        partial(_paragraph, " ".join(filter(None, money))),
        partial(_paragraph, sentences.foresight_sentence(summary)),
    ]
    assumed = partial(_assumed, sentences.assumption_lines(summary))
    return _shared(
        [answer, [*_verdict(summary, planned), assumed], _remarks(summary, out)], assumed
    )


def one_line(text: str) -> str:
    return "".join(_paragraph(text, 1))


def _shared(blocks: Sequence[Sequence[_Part]], first: _Part) -> list[str]:
    """Every part gets a line, and then one more in turn. Empty lines part blocks if they fit."""
    parts = [part for block in blocks for part in block]
    texts = {part: part(1) for part in parts}

    def spare() -> int:
        return _SCREEN_LINES - sum(map(len, texts.values()))

    # The last block has only remarks, and takes what the others leave.
    for growing in ([first], parts[: -len(blocks[-1])], blocks[-1]):
        for room, part in product(range(2, _SCREEN_LINES), growing):
            if len(longer := part(room)) - len(texts[part]) <= spare():
                texts[part] = longer
    lines: list[str] = []
    for number, block in enumerate(blocks):
        gap = [""] if spare() >= len(blocks) - number else []
        lines += [*gap, *(line for part in block for line in texts[part])]
    return lines


def _assumed(lines: Sequence[str], room: int) -> list[str]:
    room = min(room, _MOST_ASSUMED)
    if len(lines) > room:
        lines = [*lines[: room - 1], f"--verbose lists {len(lines) - room + 1} more assumptions."]
    return [one_line(f"* {line}") for line in lines]


def _fixed(lines: list[str]) -> _Part:
    return lambda _room: lines


def _paragraph(text: str, room: int, indent: str = "") -> list[str]:
    """Text that is too long ends with the last sentence that fits, if one does."""
    wrap = partial(
        textwrap.wrap,
        width=SCREEN_COLUMNS,
        initial_indent=indent,
        subsequent_indent=2 * indent,
        break_on_hyphens=False,
    )
    ends = [found.start() for found in re.finditer(r"(?<=\.) (?=[A-Z])", text)]
    for part in (text, *(text[:end] + _CUT for end in reversed(ends))):
        if len(lines := wrap(part)) <= room:
            return lines
    return wrap(text, max_lines=room, placeholder=_CUT)


def _listed(title: str, items: Sequence[str], room: int) -> list[str]:
    """The first few items, and how many there are. They run over a line only if all of them can."""
    if not items:
        return []
    shown = items[: min(max(room - 1, 1), _MOST_LISTED)]
    if len(shown) < len(items):
        title += f" ({len(shown)} of {len(items):,})"
    if room == 1:
        return [one_line(f"{title} {items[0]}")]
    each = (room - 1) // len(shown)
    return [title, *(line for item in shown for line in _paragraph(item, each, _INDENT))]


def _title(summary: Summary) -> str:
    if growth := summary.get("growth"):
        return f"{summary['name']} (year {growth['year_of_cases']} of growth)"
    return summary["name"]


def alternative_lines(summary: Summary) -> list[str]:
    """The table of alternatives, without what each builds."""
    rows = [[name, *rest] for name, _built, *rest in sentences.alternative_rows(summary)]
    return table_lines(rows, text_columns=2)


def _comparison(summary: Summary, planned: bool) -> list[_Part]:
    """The alternatives and why one wins; or else the key figures."""
    if lines := alternative_lines(summary):
        return [_fixed(lines), partial(_paragraph, sentences.choice_reason(summary))]
    cases = {name: case["weighted"] for name, case in sentences.headline_cases(summary).items()}
    labels = {"storage": ""}
    if planned:
        labels = {"renewables": "without the plan", "storage": "with the plan"}
    columns = tabled(cases[name] for name in labels)
    count = len(summary["days"])
    days = f"{count} days, per day" if count > 1 else "one day"
    rows = figure_heads(columns, "the year, per day" if from_year(summary) else days)
    rows += [[label, *figure_cells(cases[name], columns)] for name, label in labels.items()]
    return [_fixed(table_lines(rows, 1))]


def _plan(summary: Summary, room: int) -> list[str]:
    title, lines = sentences.plan_title(summary), sentences.plan_lines(summary, brief=True)
    if not lines:
        return ["Plan: install nothing."] if "search" in summary and summary["feasible"] else []
    each = [row for line in lines for row in _paragraph(line, _SCREEN_LINES, _INDENT)]
    if len(each) <= min(room - 1, _MOST_PLAN_LINES):
        return [title, *each]
    kinds = sentences.plan_by_kind(summary)
    if len(kinds) < room:
        return [title, *(_INDENT + kind for kind in kinds)]
    # No kind may be cut off, so this takes the few lines that it needs.
    return _paragraph(f"{title} {'; '.join(kinds)}.", _SCREEN_LINES)


def _verdict(summary: Summary, planned: bool) -> list[_Part]:
    overloads = [sentences.describe_overload(one, planned) for one in summary.get("overloads", ())]
    return [
        partial(_paragraph, sentences.holding_sentence(summary)),
        partial(_listed, sentences.broken_title(summary), sentences.broken_lines(summary)),
        partial(_listed, sentences.UNMENDABLE, sentences.unmendable_lines(summary)),
        partial(_listed, "Overloads:", overloads),
        partial(_paragraph, sentences.year_caveat(summary)),
    ]


def _remarks(summary: Summary, out: Path) -> list[_Part]:
    more = "This is the short answer; --verbose prints all of it."
    if count := len(summary["warnings"]):
        more += f" Read the {f'{count} warnings' if count > 1 else 'warning'} in the report."
    where = results_sentence(out)
    if len(where) > SCREEN_COLUMNS:
        where = f"Results are in {out}; open report.html there."
    return [
        partial(_paragraph, sentences.screening_sentence(summary)),
        partial(_listed, "Notes:", summary["notes"]),
        _fixed([more, where]),
    ]


def results_sentence(out: Path) -> str:
    return f"Results are in {out}; open {out / 'report.html'}."
