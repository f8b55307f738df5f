"""Tables, lists and paragraphs for the terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

import click

_MOST_LINES = 12
TEXT_WIDTH = 90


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


def print_text(*paragraphs: str) -> None:
    wrapped = (textwrap.fill(text, TEXT_WIDTH, break_on_hyphens=False) for text in paragraphs)
    click.echo("\n".join(["", *wrapped]))


def hanging(item: str) -> str:
    return textwrap.fill(item, TEXT_WIDTH - 2, subsequent_indent="    ", break_on_hyphens=False)
