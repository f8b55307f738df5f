"""A check that a profile meant as a multiplier is one."""

from __future__ import annotations

import numpy as np

from cosim.model.series import Series

LARGEST_PLAUSIBLE_MULTIPLIER = 2.0


def unit_warning(series: Series, name: str) -> str | None:
    """A warning if the profile `name` looks like W, kW or percent rather than a multiplier."""
    peak = float(np.nanmax(np.abs(series.values)))
    if peak <= LARGEST_PLAUSIBLE_MULTIPLIER:
        return None
    maybe_percent = 20 <= peak <= 150
    return (
        f'The profile "{name}" reaches {peak:,.6g}, which looks like '
        f"{'percent or kW' if maybe_percent else 'kW or W'}, but it is used as a multiplier "
        "(1 is the rated power). Set normalize = true to divide it by its largest value"
        f"{', or scale = 0.01 for percent' if maybe_percent else ''}."
    )
