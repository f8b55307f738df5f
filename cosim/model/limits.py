"""The limits a feeder should keep, and how far a day breaks them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from cosim.model.arrays import Floats
from cosim.model.runs import DayRun, Row
from cosim.model.settings import Options

NoWorse = Literal["no-worse"]
ReverseFlow = Literal["allowed", "forbidden", "forbidden-per-phase"]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
Loading = Annotated[float, Field(gt=0, le=5)]


class LimitSettings(Options):
    """What a plan must keep to. `"no-worse"` is the worst value of any day without storage."""

    v_min_pu: Voltage | NoWorse = Field(0.95, description="Lowest voltage.")
    v_max_pu: Voltage | NoWorse = Field(1.05, description="Highest voltage.")
    reverse_flow: ReverseFlow = Field(
        "allowed", description="Export to the grid, in total or on any one phase."
    )
    import_kw: Annotated[float, Field(gt=0)] | NoWorse | None = Field(
        None, description="Highest grid import."
    )
    line_loading: Loading | NoWorse | None = Field(
        None, description="Highest phase current in any line ÷ its `normamps`."
    )
    transformer_loading: Loading | NoWorse | None = Field(
        None, description="Highest kVA through any transformer ÷ its nameplate."
    )


@dataclass(frozen=True)
class Limits:
    """The limits as numbers; infinity where there is none."""

    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    reverse_flow: ReverseFlow = "allowed"
    import_kw: float = math.inf
    line_loading: float = math.inf
    transformer_loading: float = math.inf

    def ceiling_kw(self, head_kva: float, grid_kvar: Floats) -> Floats:
        """The import that meets the import limit or loads the substation transformer to its own."""
        most_kva = self.transformer_loading * head_kva if head_kva else math.inf
        return np.minimum(self.import_kw, np.sqrt(np.maximum(most_kva**2 - grid_kvar**2, 0)))


def resolve_limits(settings: LimitSettings, without_storage: Sequence[DayRun]) -> Limits:
    def bound(setting: float | str | None, row: Row, sign: int = 1) -> float:
        if isinstance(setting, str):
            return sign * max(float((sign * run.table[row]).max()) for run in without_storage)
        return math.inf if setting is None else setting

    return Limits(
        bound(settings.v_min_pu, Row.V_MIN_PU, -1),
        bound(settings.v_max_pu, Row.V_MAX_PU),
        settings.reverse_flow,
        bound(settings.import_kw, Row.GRID_KW),
        bound(settings.line_loading, Row.LINE_LOADING),
        bound(settings.transformer_loading, Row.TRANSFORMER_LOADING),
    )


class Check(NamedTuple):
    """One limit on one row of a day: `sign` × (value − bound) must stay within `tolerance`."""

    limit: str
    row: Row
    bound: float
    sign: int
    tolerance: float
    scale: float
    """The excess that counts as a violation of size one."""

    def excess(self, run: DayRun) -> Floats:
        over: Floats = self.sign * (run.table[self.row] - self.bound)
        return np.where(over > self.tolerance, over, 0.0)


def checks(limits: Limits, load_kw: float) -> Iterator[Check]:
    """The limits in force. The tolerances are the power flow's own error."""
    load_kw = max(load_kw, 1.0)
    noise_kw = 1e-5 * load_kw
    yield Check("v_min_pu", Row.V_MIN_PU, limits.v_min_pu, -1, 1e-5, 0.1)
    yield Check("v_max_pu", Row.V_MAX_PU, limits.v_max_pu, 1, 1e-5, 0.1)
    if limits.reverse_flow == "forbidden":
        yield Check("reverse_flow", Row.GRID_KW, 0.0, -1, noise_kw, load_kw)
    if limits.reverse_flow == "forbidden-per-phase":
        for row in (Row.PHASE_A_KW, Row.PHASE_B_KW, Row.PHASE_C_KW):
            yield Check("reverse_flow", row, 0.0, -1, noise_kw, load_kw / 3)
    if limits.import_kw < math.inf:
        yield Check("import_kw", Row.GRID_KW, limits.import_kw, 1, noise_kw, load_kw)
    if limits.line_loading < math.inf:
        yield Check("line_loading", Row.LINE_LOADING, limits.line_loading, 1, 1e-5, 1.0)
    if (most := limits.transformer_loading) < math.inf:
        yield Check("transformer_loading", Row.TRANSFORMER_LOADING, most, 1, 1e-5, 1.0)
