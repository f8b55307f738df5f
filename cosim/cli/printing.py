"""Tables, lists and paragraphs for the terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from cosim.report.curtailment import curtails

MOST_DAYS = 12
_MOST_LINES = 12
TEXT_WIDTH = 90
_COLUMNS = {
    "loss_kwh": ("loss", "kWh", ",.1f"),
    "import_kwh": ("import", "kWh", ",.0f"),
    "reverse_kwh": ("reverse", "kWh", ",.1f"),
    "peak_import_kw": ("peak", "kW", ",.1f"),
    "v_min_pu": ("V min", "pu", ".4f"),
    "v_max_pu": ("V max", "pu", ".4f"),
    "steps_outside_limits": ("outside", "steps", ".3g"),
}
_Columns = Mapping[str, tuple[str, str, str]]


def print_table(rows: Sequence[Sequence[str]], text_columns: int) -> None:
    for line in table_lines(rows, text_columns):
        click.echo(line)


def table_lines(rows: Sequence[Sequence[str]], text_columns: int) -> list[str]:
    """Aligned columns that never wrap or lose digits; the first few are text, the rest numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines


def print_list(title: str, lines: Iterable[str]) -> None:
    if items := list(lines):
        more = [f"... and {len(items) - _MOST_LINES} more"] if items[_MOST_LINES:] else []
        click.echo("\n  ".join([f"\n{title}", *items[:_MOST_LINES], *more]))


def figure_columns(figures: Iterable[Mapping[str, Any]]) -> _Columns:
    return _COLUMNS | ({"curtailed_kwh": ("curtailed", "kWh", ",.1f")} if curtails(figures) else {})


def figure_cells(figures: Mapping[str, float], columns: _Columns) -> list[str]:
    return [format(figures[name], spec) for name, (_, _, spec) in columns.items()]


def figure_heads(columns: _Columns, *labels: str) -> list[list[str]]:
    return [
        [*labels, *(column[0] for column in columns.values())],
        [*[""] * len(labels), *(column[1] for column in columns.values())],
    ]


def print_text(*paragraphs: str) -> None:
    wrapped = (textwrap.fill(text, TEXT_WIDTH, break_on_hyphens=False) for text in paragraphs)
    click.echo("\n".join(["", *wrapped]))


def hanging(item: str) -> str:
    return textwrap.fill(item, TEXT_WIDTH - 2, subsequent_indent="    ", break_on_hyphens=False)
