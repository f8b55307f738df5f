"""Putting tables and figures on a page, where one that fails takes no other with it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from cosim.errors import InputError
from cosim.files import rename
from cosim.model.figures import FIGURES

MOST_ROWS = 40
LABELS = {
    **{name: figure.heading for name, figure in FIGURES.items()},
    "npv": "NPV",
    "estimated_npv": "Estimated NPV",
    "violation_left": "Share of violation left",
}
_LONGEST_REASON = 200
_NOTE = Markup('<p class="quiet missing">{} could not be drawn ({}).</p>')


class Table(NamedTuple):
    title: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]
    note: str = ""
    marked: int | None = None
    """The row that stands out."""


def table(title: str, frame: pd.DataFrame, file: str = "", most_rows: int = MOST_ROWS) -> Table:
    """`file` is where the rows that don't fit can be found."""
    shown = frame.head(most_rows)
    numeric = [shown[name].dtype.kind in "fiu" for name in shown]
    columns = [
        _numbers(str(name), shown[name]) if is_number else [_text(v) for v in shown[name]]
        for name, is_number in zip(shown, numeric, strict=True)
    ]
    note = f"The first {len(shown)} of {len(frame):,} rows; all are in {file}."
    return Table(
        title,
        [LABELS.get(name, _heading(str(name))) for name in shown],
        list(zip(*columns, strict=True)),
        numeric,
        note if len(frame) > len(shown) else "",
    )


def _heading(name: str) -> str:
    words = name.replace("_", " ")
    return words.capitalize() if words.isascii() and words.islower() else words


def _numbers(name: str, column: pd.Series) -> list[str]:
    """One count of decimals for the whole column, so that the digits line up."""
    values = column.to_numpy(dtype=np.float64)
    finite = values[np.isfinite(values)]
    largest = float(np.abs(finite).max(initial=0.0))
    decimals = 0 if largest >= 1e4 else 1 if largest >= 100 else 2 if largest >= 10 else 3
    decimals = min(decimals, 1) if name == "steps_outside_limits" else decimals
    decimals = next(n for n in range(4) if n == decimals or np.allclose(finite.round(n), finite, 0))
    decimals = 4 if name.endswith("_pu") else decimals
    return ["" if math.isnan(v) else f"{round(v, decimals) + 0.0:,.{decimals}f}" for v in values]


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return "" if pd.isna(value) else str(value)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("cosim.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals["guarded"] = guarded
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return templates


def render(template: str, content: Mapping[str, Any]) -> str:
    return _templates().get_template(template).render(**content)


def write_page(template: str, file: Path, content: Mapping[str, Any]) -> None:
    from plotly.offline import get_plotlyjs

    page = render(template, {"plotly": Markup(get_plotlyjs()), **content})
    partial = file.with_name(f"{file.name}.partial")
    try:
        partial.write_text(page, encoding="utf-8", newline="\n")
        rename(partial, file)
    finally:
        partial.unlink(missing_ok=True)


class _FailedViewError(jinja2.TemplateRuntimeError):
    """A template used a view that had failed."""


def view(make: Callable[..., Any], *arguments: Any) -> Any:
    """What `make` returns; or else a value that fails the guarded block in which it is used."""
    try:
        return make(*arguments)
    except InputError:
        raise  # A damaged run folder is for the user to mend, and is refused by name.
    except Exception as error:
        return jinja2.StrictUndefined(_reported(error), exc=_FailedViewError)


def charts(make: Callable[..., Iterable[Any]], *arguments: Any) -> list[Any]:
    """As `view`, for a series. What was drawn before a failure is kept."""
    drawn: list[Any] = []
    failure = view(lambda: drawn.extend(make(*arguments)))
    return drawn if failure is None else [*drawn, failure]


def guarded(what: str, caller: Callable[[], str]) -> str:
    """For a template's `{% call guarded("The map") %}`: the block, or a note in its place."""
    try:
        return caller()
    except _FailedViewError as error:
        return _NOTE.format(what, error)
    except Exception as error:
        return _NOTE.format(what, _reported(error))


def _reported(error: Exception) -> str:
    """The reason in short. It is a warning too, since not everyone reads the whole page."""
    reason = f"{type(error).__name__}: {error}"[:_LONGEST_REASON]
    warnings.warn(f"A part of the report could not be drawn ({reason}).", stacklevel=1)
    return reason
