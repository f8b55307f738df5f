"""A day's series boiled down to figures, and days combined by weight."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.model.checks import Check
from cosim.model.plan import Battery
from cosim.model.runs import DayRun, Row

Figures = dict[str, float]
_LEAST_CURTAILED_KWH = 1e-3


class Figure(NamedTuple):
    label: str
    unit: str
    shape: str
    """The format of a value. A share is shown in per cent."""
    worst: Callable[[Iterable[float]], float] | None = None
    """Picks the figure of several days. Without it, that is their weighted mean."""
    column: str = ""
    """Its short name on the console. The figures that have one are those of the tables of days."""

    @property
    def heading(self) -> str:
        """For a table or an axis, where a share is in pu."""
        return f"{self.label} ({self.unit or 'pu'})"

    @property
    def decimals(self) -> int:
        """Of the number under `heading`."""
        return 4 if self.unit in ("pu", "") else 1

    def shown(self, value: float) -> str:
        return f"{value:{self.shape}} {self.unit}".strip()


def _energy(label: str, column: str = "") -> Figure:
    return Figure(label, "kWh a day", ",.1f", column=column)


FIGURES = {
    "loss_kwh": _energy("Loss", "loss"),
    "import_kwh": Figure("Import", "kWh a day", ",.0f", column="import"),
    "reverse_kwh": _energy("Reverse flow", "reverse"),
    **{f"reverse_{phase}_kwh": _energy(f"Reverse flow on phase {phase}") for phase in "abc"},
    "peak_import_kw": Figure("Peak import", "kW", ",.1f", max, "peak"),
    "peak_reverse_kw": Figure("Peak reverse flow", "kW", ",.1f", max),
    "v_min_pu": Figure("Lowest voltage", "pu", ".4f", min, "V min"),
    "v_max_pu": Figure("Highest voltage", "pu", ".4f", max, "V max"),
    "line_loading": Figure("Line loading", "", ".1%", max),
    "transformer_loading": Figure("Transformer loading", "", ".1%", max),
    "steps_outside_limits": Figure("Outside limits", "steps a day", ".3g", column="outside"),
    "tap_operations": Figure("Tap operations", "a day", ",.1f"),
    "load_kwh": _energy("Load"),
    "generation_kwh": _energy("Generation"),
    "curtailed_kwh": _energy("Curtailed", "curtailed"),
    "charged_kwh": _energy("Charge"),
    "discharged_kwh": _energy("Discharge"),
    "battery_loss_kwh": _energy("Loss in the batteries"),
    "shortfall_kwh": _energy("Charge not put back"),
    "clipped_kwh": _energy("Clipped energy"),
    "clipped_kvarh": Figure("Clipped reactive energy", "kvarh a day", ",.1f"),
}
"""What `day_figures` gives. Tables and sentences take their words from here."""


def curtails(figures: Iterable[Mapping[str, float]]) -> bool:
    """Run folders from before inverters have no such figure."""
    return any(one.get("curtailed_kwh", 0) > _LEAST_CURTAILED_KWH for one in figures)


def tabled(rows: Iterable[Mapping[str, float]]) -> list[str]:
    """The figures that a table of these days shows."""
    names = [name for name, figure in FIGURES.items() if figure.column]
    return names if curtails(rows) else [name for name in names if name != "curtailed_kwh"]


def day_figures(
    run: DayRun, batteries: Sequence[Battery], checks: Sequence[Check], step_hours: float
) -> Figures:
    table = run.table
    total, lowest, highest = table.sum(axis=1), table.min(axis=1), table.max(axis=1)
    reverse_kwh = np.maximum(-table[: Row.PHASE_C_KW + 1], 0).sum(axis=1) * step_hours
    outside = np.any([check.excess(run) > 0 for check in checks], axis=0)
    figures = {
        "loss_kwh": total[Row.LOSS_KW] * step_hours,
        "import_kwh": np.maximum(run.grid_kw, 0).sum() * step_hours,
        "reverse_kwh": reverse_kwh[Row.GRID_KW],
        "reverse_a_kwh": reverse_kwh[Row.PHASE_A_KW],
        "reverse_b_kwh": reverse_kwh[Row.PHASE_B_KW],
        "reverse_c_kwh": reverse_kwh[Row.PHASE_C_KW],
        "peak_import_kw": max(highest[Row.GRID_KW], 0),
        "peak_reverse_kw": max(-lowest[Row.GRID_KW], 0),
        "v_min_pu": lowest[Row.V_MIN_PU],
        "v_max_pu": highest[Row.V_MAX_PU],
        "line_loading": highest[Row.LINE_LOADING],
        "transformer_loading": highest[Row.TRANSFORMER_LOADING],
        "steps_outside_limits": outside.sum(),
        "tap_operations": total[Row.TAP_OPERATIONS],
        "load_kwh": total[Row.LOAD_KW] * step_hours,
        "generation_kwh": total[Row.GENERATION_KW] * step_hours,
        "curtailed_kwh": total[Row.CURTAILED_KW] * step_hours,
    } | _battery_figures(run, batteries, step_hours)
    return {name: float(value) + 0.0 for name, value in figures.items()}


def _battery_figures(run: DayRun, batteries: Sequence[Battery], step_hours: float) -> Figures:
    record = run.batteries
    charged = float(np.maximum(-record.kw, 0).sum()) * step_hours
    discharged = float(np.maximum(record.kw, 0).sum()) * step_hours
    gained = float((record.soc[:, -1] - record.soc_start) @ [battery.kwh for battery in batteries])
    return {
        "charged_kwh": charged,
        "discharged_kwh": discharged,
        "battery_loss_kwh": max(charged - discharged - gained, 0.0),
        "shortfall_kwh": _shortfall_kwh(batteries, run),
        "clipped_kwh": float(np.abs(record.requested_kw - record.kw).sum()) * step_hours,
        "clipped_kvarh": float(np.abs(record.requested_kvar - record.kvar).sum()) * step_hours,
    }


def _shortfall_kwh(batteries: Sequence[Battery], run: DayRun) -> float:
    """Energy that batteries began the day with and didn't put back."""
    drops = run.batteries.soc_start - run.batteries.soc[:, -1]
    return float(sum(d * b.kwh for b, d in zip(batteries, drops, strict=True) if d > 1e-6))


def weighted_figures(days: Sequence[Mapping[str, float]], weights: Sequence[float]) -> Figures:
    """Weighted means per day; for peaks, voltages and loadings, the worst of any day."""
    if len(days) == 1:
        return dict(days[0])
    combined = {}
    for name in days[0]:
        values = [day[name] for day in days]
        if worst := FIGURES[name].worst:
            combined[name] = worst(values)
        else:
            combined[name] = sum(v * weight for v, weight in zip(values, weights, strict=True))
    return combined
