"""Battery physics: what a battery does with the power it is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.plan import Battery
from cosim.model.runs import BatteryRun


class Bank(NamedTuple):
    """The batteries' figures as columns, one row per battery."""

    kw: Floats
    kva: Floats
    kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    soc_min: Floats
    soc_max: Floats

    @classmethod
    def of(cls, batteries: Sequence[Battery]) -> Bank:
        figures = [
            (b.kw, b.rated_kva, *(getattr(b, name) for name in cls._fields[2:])) for b in batteries
        ]
        return cls(*np.array(figures, dtype=np.float64).reshape(-1, 7).T[:, :, None])


def soc_change(bank: Bank, kw: Floats, step_hours: float) -> Floats:
    """ΔSOC = −P·Δ ÷ (η_d·E) when discharging, and −P·Δ·η_c ÷ E when charging."""
    stored_kw = np.where(kw > 0, kw / bank.discharge_efficiency, kw * bank.charge_efficiency)
    return -stored_kw * step_hours / bank.kwh


def follow(
    bank: Bank, soc_start: Floats, kw: Floats, kvar: Floats, step_hours: float
) -> BatteryRun:
    """Run the requests (batteries × steps), clipped to power, energy and kVA, in that order."""
    start = _clip(soc_start[:, None], bank.soc_min, bank.soc_max)
    done_kw = _clip(kw, -bank.kw, bank.kw)
    soc = start + np.cumsum(soc_change(bank, done_kw, step_hours), axis=1)
    # Most schedules keep to the energy limits, and need no pass step by step.
    if ((soc < bank.soc_min - 1e-9) | (soc > bank.soc_max + 1e-9)).any():
        level = start
        for step in range(kw.shape[1]):
            most_out = (level - bank.soc_min) * bank.kwh * bank.discharge_efficiency / step_hours
            most_in = (bank.soc_max - level) * bank.kwh / bank.charge_efficiency / step_hours
            step_kw = _clip(done_kw[:, step : step + 1], -most_in, most_out)
            level = _clip(level + soc_change(bank, step_kw, step_hours), bank.soc_min, bank.soc_max)
            done_kw[:, step], soc[:, step] = step_kw[:, 0], level[:, 0]
    spare_kvar = np.sqrt(np.maximum(bank.kva**2 - done_kw**2, 0))
    return BatteryRun(
        requested_kw=kw,
        requested_kvar=kvar,
        kw=done_kw,
        kvar=_clip(kvar, -spare_kvar, spare_kvar),
        soc=_clip(soc, bank.soc_min, bank.soc_max),
        soc_start=start[:, 0],
    )


def follow_step(
    battery: Sequence[float], soc: float, kw: float, kvar: float, step_hours: float
) -> tuple[float, float, float]:
    """`follow` for one step and one row of a `Bank`, where arrays would cost more than the sums.

    Returns the kW, the kvar and the state of charge.
    """
    most_kw, kva, kwh, charging, discharging, soc_min, soc_max = battery
    if kw > 0:
        kw = min(kw, most_kw, (soc - soc_min) * kwh * discharging / step_hours)
        soc = max(soc - kw / discharging * step_hours / kwh, soc_min)
    elif kw < 0:
        kw = -min(-kw, most_kw, (soc_max - soc) * kwh / charging / step_hours)
        soc = min(soc - kw * charging * step_hours / kwh, soc_max)
    if kw * kw + kvar * kvar > kva * kva:
        kvar = math.copysign(min(abs(kvar), math.sqrt(max(kva**2 - kw**2, 0))), kvar)
    return kw, kvar, soc


def _clip(values: Floats, lowest: Floats, highest: Floats) -> Floats:
    """np.clip takes several times as long on the few values of one step."""
    return np.minimum(np.maximum(values, lowest), highest)
