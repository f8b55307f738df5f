"""A run in a notebook: the top of its report, and the report's figures as Plotly objects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from cosim.report import day_views
from cosim.report.figure import Figure, text
from cosim.report.page import render
from cosim.report.run_page import opening, report_content
from cosim.results.result import RunFolder

_TITLE_PX = 40


class Result(RunFolder):
    """A finished run, read from its folder. Each table is read when it is first used.

    Parameters
    ----------
    folder : path
        A folder that `cosim run` wrote.

    Attributes
    ----------
    folder : Path
        Where the run's files are.
    summary : dict
        The contents of `summary.json`.

    Raises
    ------
    InputError
        If the folder holds no run, or one that can't be read.
    """

    def _repr_html_(self) -> str:
        content = opening(self.summary) | {"days": day_views.days_table(self)}
        return render("notebook.html", content)

    @cached_property
    def plots(self) -> dict[str, Any]:
        """The report's figures by their titles, each a `plotly.graph_objects.Figure`."""
        return _plots(self)


def _plots(result: RunFolder) -> dict[str, Any]:
    from plotly import graph_objects

    found: dict[str, Any] = {}
    for one in _figures_in(report_content(result)):
        key, count = one.title, 1
        while key in found:
            key = f"{one.title} ({(count := count + 1)})"
        # On the page, the title is a caption above the figure.
        layout = one.spec["layout"]
        found[key] = graph_objects.Figure(dict(one.spec)).update_layout(
            template="plotly_white",
            title={"text": text(one.title), "x": 0.01, "y": 0.98, "yanchor": "top"},
            margin_t=layout["margin"]["t"] + _TITLE_PX,
            height=layout["height"] + _TITLE_PX,
        )
    return found


def _figures_in(content: Any) -> Iterator[Figure]:
    if isinstance(content, Figure):
        yield content
    elif isinstance(content, Mapping | list | tuple):
        for part in content.values() if isinstance(content, Mapping) else content:
            yield from _figures_in(part)
