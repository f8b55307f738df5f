"""The units that cosim adds to a circuit, as generators and shapes in OpenDSS."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.engine.injections import (
    SLOT_PREFIX,
    UNIT_BAND,
    Injection,
    leg_connection,
)
from cosim.engine.session import session
from cosim.engine.stepping.day_shapes import new_shape, set_shape
from cosim.engine.stepping.inverters import Inverters
from cosim.model.arrays import Complexes, Floats
from cosim.model.feeder import Leg
from cosim.model.study import Model

_UNIT_SHARE, _UNIT_FLOOR_KVA = 1e-3, 1e-3
"""How far a unit may be from what it was set to deliver."""


def unit_connection(unit: Injection, leg: Leg, generation_scale: float) -> str:
    """A generator's properties for one leg of a unit, undoing the circuit's own `genmult`."""
    kw = float(unit.shape_scale / len(unit.legs) / generation_scale)
    kvar = 0.0 if unit.kvar is None and unit.control is None else kw
    return f"{leg_connection(leg)} kw={kw!r} kvar={kvar!r}"


class AddedUnits:
    """Every added unit is a set of one-phase generators driven by a shape.

    A new setpoint then only changes a shape, and OpenDSS keeps its factored admittance matrix.
    """

    orders: Orders
    """What the day's units are asked to deliver."""

    def __init__(self, dss: Any, model: Model, generation_scale: float) -> None:
        self._dss, self._model, self._generation_scale = dss, model, generation_scale
        self._slots: list[str] = []
        self._unit_shapes = 0
        self._live, self._steered = LiveShapes(dss, "cosim_live"), LiveShapes(dss, "cosim_steered")
        self.inverters: Inverters | None = None
        """Those of the day's units that have a control."""

    def start_day(self, units: Sequence[Injection]) -> None:
        self._steered.kva[:] = 0  # The matrix must not depend on the day before.
        self.install(units)

    def steer(self, step: int) -> None:
        """Give the steered units their power for the coming step."""
        for number, (series, kw, kvar) in enumerate(self._steered_series):
            self._steered.kva[number] = kva = complex(kw[step], kvar[step])
            self.orders.set_step(series, step, kva)

    def slots_of(self, units: slice) -> range:
        """The generator slots that hold a run of the day's units."""
        first, last, _ = units.indices(len(self._first_slot) - 1)
        return range(self._first_slot[first], self._first_slot[last])

    def install(self, units: Sequence[Injection]) -> None:
        wanted: list[str] = []
        shared: dict[int, int] = {}
        shape_of: list[int] = []
        self._first_slot = [0]
        controlled = [unit for unit in units if unit.control]
        self._live.reserve(len(controlled))
        self._steered.reserve(sum(unit.steered for unit in units))
        self._steered_series: list[tuple[int, Floats, Floats]] = []
        live = iter(range(len(controlled)))
        for position, unit in enumerate(units):
            # Generators on one profile share a shape; a unit with kvar is driven on its own.
            key = id(unit.kw) if unit.kvar is None else -1 - position
            if not (unit.control or unit.steered) and key not in shared:
                shared[key] = len(shared)
                if shared[key] == self._unit_shapes:
                    session().run([new_shape(self._model, f"cosim_unit{shared[key]}")])
                    self._unit_shapes += 1
                set_shape(
                    self._dss, self._model, f"cosim_unit{shared[key]}", unit.kw, unit.kvar_or_zeros
                )
            if unit.control:
                number = next(live)
                shape, series = self._live.name(number), len(units) + number
            elif unit.steered:
                assert unit.kvar is not None
                number = len(self._steered_series)
                shape, series = self._steered.name(number), 2 * len(units) + number
                self._steered_series.append((series, unit.kw, unit.kvar))
            else:
                shape, series = f"cosim_unit{shared[key]}", shared[key]
            shape_of.append(series)
            wanted += [
                f"{unit_connection(unit, leg, self._generation_scale)} daily={shape} enabled=yes"
                for leg in unit.legs
            ]
            self._first_slot.append(len(wanted))
        self._fill_slots(wanted)
        self.orders = Orders(units, shape_of, self._model.steps)
        self.inverters = (
            Inverters(self._dss, self._model, controlled, self._live.kva) if controlled else None
        )

    def _fill_slots(self, wanted: list[str]) -> None:
        send = self._dss.Text.Command
        wanted += ["enabled=no"] * (len(self._slots) - len(wanted))
        for slot, properties in enumerate(wanted):
            if slot >= len(self._slots):
                send(f"new {SLOT_PREFIX}{slot} phases=1 model=1 {UNIT_BAND} {properties}")
            elif properties != self._slots[slot]:
                send(f"edit {SLOT_PREFIX}{slot} {properties}")
        self._slots = wanted


class Orders:
    """What each leg of the added units was set to deliver, on one day."""

    def __init__(self, units: Sequence[Injection], shape_of: Sequence[int], steps: int) -> None:
        """`shape_of` numbers each unit's series; units with one number share theirs."""
        counts = [len(unit.legs) for unit in units]
        self.legs = [leg for unit in units for leg in unit.legs]
        self._shape = np.repeat(np.array(shape_of, dtype=np.int64), counts)
        self._scale = np.repeat([unit.shape_scale / len(unit.legs) for unit in units], counts)
        self._series_kva = np.zeros((steps, max(shape_of, default=0) + 1), dtype=np.complex128)
        for shape, unit in dict(zip(shape_of, units, strict=True)).items():
            self._series_kva[:, shape] = unit.kva
        self._controlled = [n for n, unit in zip(shape_of, units, strict=True) if unit.control]

    def settled(self, step: int, kva: Complexes) -> None:
        """Note what the units that have a control were set to."""
        self._series_kva[step, self._controlled] = kva

    def set_step(self, shape: int, step: int, kva: complex) -> None:
        self._series_kva[step, shape] = kva

    def unmet(self, step: int, delivered_kva: Complexes) -> tuple[Leg, str] | None:
        """The first leg that delivers something else, and what."""
        asked_kva = self._scale * self._series_kva[step, self._shape]
        delivered_kva = delivered_kva[: len(asked_kva)]
        met = np.abs(delivered_kva - asked_kva) <= _UNIT_SHARE * np.abs(asked_kva) + _UNIT_FLOOR_KVA
        if met.all():
            return None
        at = int(met.argmin())
        leg, given, asked = self.legs[at], delivered_kva[at] + 0, asked_kva[at]
        return leg, (
            f"the unit added at {leg.bus}.{leg.node} delivers {given.real:,.2f} kW and"
            f" {given.imag:,.2f} kvar there, not the {asked.real:,.2f} kW and {asked.imag:,.2f}"
            " kvar that were set"
        )


class LiveShapes:
    """Shapes whose points are `kva`. It must outlive them, so the circuit holds it."""

    def __init__(self, dss: Any, prefix: str) -> None:
        self._dss, self._prefix = dss, prefix
        self.kva: Complexes = np.zeros(0, dtype=np.complex128)

    def name(self, number: int) -> str:
        return f"{self._prefix}{number}"

    def reserve(self, count: int) -> None:
        if count <= len(self.kva):
            return
        api, kva = self._dss._api_util, np.zeros(count, dtype=np.complex128)
        new = range(len(self.kva), count)
        session().run(f"new loadshape.{self.name(n)} npts=1 mult=[0] qmult=[0]" for n in new)
        first = api.ffi.cast("double*", kva.ctypes.data)
        for number in range(count):
            self._dss.LoadShape.Name(self.name(number))
            kw = first + 2 * number
            api.lib.LoadShapes_Set_Points(1, api.ffi.NULL, kw, kw + 1, True, False, 1)
        self.kva = kva
