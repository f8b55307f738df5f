"""A unit that cosim adds to a circuit, as the solvers see it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Complexes, Floats
from cosim.model.dss_text import quoted
from cosim.model.feeder import Leg
from cosim.model.response import Law, Laws, Offer, offer

# Added units deliver constant power across this range of voltage, and are impedances beyond it.
UNIT_V_MIN_PU, UNIT_V_MAX_PU = 0.5, 1.5
UNIT_BAND = f"vminpu={UNIT_V_MIN_PU} vmaxpu={UNIT_V_MAX_PU}"

SLOT_PREFIX = "generator.cosim_slot"
"""Added units are generators with names that start like this."""


class UnitControl(NamedTuple):
    """What stands between the power that a generator has and the power that it delivers."""

    law: Law
    cap_kw: Floats | None = None
    """At each step; infinite where there is none."""
    kvar: Floats | None = None
    """Asked in place of the law's own, at each step; NaN where none is."""


class Injection(NamedTuple):
    """Power into the network at each step: `scale` × (`kw` + j`kvar`), shared among the legs."""

    legs: tuple[Leg, ...]
    scale: float
    kw: Floats
    kvar: Floats | None = None
    control: UnitControl | None = None
    """With one, `scale` × `kw` is only what is available."""
    steered: bool = False
    """Whether `kw` and `kvar` are filled in step by step, each just before it is solved."""

    @property
    def shape_scale(self) -> float:
        """What multiplies the unit's shape in OpenDSS. With a control, that shape is in kW."""
        return 1.0 if self.control else self.scale

    @property
    def kvar_or_zeros(self) -> Floats:
        return np.zeros_like(self.kw) if self.kvar is None else self.kvar

    @property
    def kva(self) -> Complexes:
        return np.asarray(self.kw + 1j * (0 if self.kvar is None else self.kvar))


def leg_connection(leg: Leg) -> str:
    """The properties that put a one-phase element across a leg."""
    return f"bus1={quoted(f'{leg.bus}.{leg.node}.{leg.other}')} kv={abs(leg.phasor_v) / 1000!r}"


def offers(laws: Laws, units: Sequence[Injection]) -> tuple[Floats, Offer]:
    """The available kW of units that have a control, and their offer, as steps × units."""
    available_kw = np.column_stack([unit.scale * unit.kw for unit in units])
    cap_kw, kvar = np.full_like(available_kw, np.inf), np.full_like(available_kw, np.nan)
    for index, control in enumerate(unit.control for unit in units):
        if control and control.cap_kw is not None:
            cap_kw[:, index] = control.cap_kw
        if control and control.kvar is not None:
            kvar[:, index] = control.kvar
    return available_kw, offer(laws, available_kw, cap_kw, kvar)
