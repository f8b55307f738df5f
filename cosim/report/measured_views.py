"""What was measured, drawn over what the base case gives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cosim.report import figure
from cosim.report.input_views import InputView
from cosim.results.measured import MEASURED, QUANTITIES, match_lines
from cosim.results.result import RunFolder

_MOST_DAYS = 7


def measured_views(result: RunFolder) -> Iterator[InputView]:
    """Of a long run, the days with the largest gaps are drawn."""
    if not (found := result.summary.get("measured")):
        return
    table = result.table(MEASURED)
    for name, (label, words) in zip(found, match_lines(found), strict=True):
        rows = table[table.quantity == name]
        days = rows.groupby("day", sort=False).gap.max()
        drawn = rows[rows.day.isin(days.nlargest(_MOST_DAYS).index)]
        which = ", on the days with the largest gaps" if len(days) > _MOST_DAYS else ""
        starts = np.flatnonzero(drawn.step == 0)
        traces = [
            figure.line(key, range(len(drawn)), drawn[key], figure.style(index))
            for index, key in enumerate(("measured", "simulated"))
        ]
        plot = figure.plot(
            f"{label}{which}",
            traces,
            xaxis=figure.axis(
                "Day (from midnight)",
                tickvals=starts.tolist(),
                ticktext=[figure.text(day) for day in drawn.day.iloc[starts]],
            ),
            yaxis=figure.axis(f"Power ({QUANTITIES[name][1]})"),
        )
        yield InputView(label, words, [plot])
