"""Holding the batch solver to OpenDSS, on the study itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosim.model.runs import DayRun, Row

MOST_LOSS_ERROR = 1e-3
MOST_VOLTAGE_ERROR_PU = 5e-4
MOST_LOADING_ERROR = 5e-3
MOST_POWER_ERROR, POWER_FLOOR_KW = 5e-3, 0.1
FEWEST_STEPS_AGREEING = 0.95


class Agreement(NamedTuple):
    loss_error: float = 0.0
    """Of the day's loss, as a share."""
    voltage_error_pu: float = 0.0
    """Of the lowest and highest voltage, at steps where the taps agree."""
    taps_agree: float = 1.0
    """The share of steps."""
    unsupported: str = ""

    @property
    def objection(self) -> str:
        """Why the batch solver can't be used; empty if it can."""
        if self.unsupported:
            return self.unsupported
        if self.taps_agree < FEWEST_STEPS_AGREEING:
            return f"its taps match OpenDSS's on only {self.taps_agree:.0%} of steps"
        if not self.voltage_error_pu <= MOST_VOLTAGE_ERROR_PU:
            return f"its voltages are {self.voltage_error_pu:.4f} pu off OpenDSS's"
        if not self.loss_error <= MOST_LOSS_ERROR:
            return f"its losses are {self.loss_error:.2%} off OpenDSS's"
        return ""


def compare(exact: DayRun, fast: DayRun) -> Agreement:
    if not fast.failure and exact.failure.kind == "model":
        return Agreement(unsupported=f"it misses what OpenDSS finds on {exact.failure}")
    if exact.failure or fast.failure:
        # Where OpenDSS itself finds no solution there is nothing to hold the other to.
        return Agreement(unsupported="" if exact.failure else "it fails where OpenDSS solves")
    same = (np.abs(exact.taps - fast.taps) < 1e-6).all(axis=1)
    extremes = (exact.table - fast.table)[[Row.V_MIN_PU, Row.V_MAX_PU]]
    loadings = (exact.table - fast.table)[[Row.LINE_LOADING, Row.TRANSFORMER_LOADING]]
    if (gap := np.abs(loadings[:, same]).max(initial=0.0)) > MOST_LOADING_ERROR:
        return Agreement(unsupported=f"its loadings are {gap:.1%} of a rating off OpenDSS's")
    gap_kw = np.abs(exact.grid_kw - fast.grid_kw)[same].max(initial=0.0)
    if not gap_kw <= MOST_POWER_ERROR * np.abs(exact.grid_kw).max() + POWER_FLOOR_KW:
        return Agreement(unsupported=f"its grid power is {gap_kw:,.1f} kW off OpenDSS's")
    loss_kw = exact.loss_kw.sum()
    return Agreement(
        float(abs(fast.loss_kw.sum() - loss_kw) / max(loss_kw, 1e-3)),
        float(np.abs(extremes[:, same]).max(initial=0.0)),
        float(same.mean()),
    )


def worst(days: list[Agreement]) -> Agreement:
    return Agreement(
        max(day.loss_error for day in days),
        max(day.voltage_error_pu for day in days),
        sum(day.taps_agree for day in days) / len(days),
        next((day.unsupported for day in days if day.unsupported), ""),
    )
