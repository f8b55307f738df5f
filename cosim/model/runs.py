"""The record of one solved day."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Bools, Floats
from cosim.model.failure import NO_FAILURE, Failure
from cosim.model.loading import DayLoading


class PlayedDay(NamedTuple):
    """What the engine was given for one day."""

    profiles: Mapping[str, Floats]
    units: Sequence[Any]
    """The added units, as the engine's injections."""
    moves: Sequence[Mapping[str, float]] = ()
    """For each step, the settings that taps, capacitors and sources were given from outside."""


class CircuitState(NamedTuple):
    """The circuit at midnight, in a form that any process can restore."""

    commands: tuple[str, ...]
    """DSS commands that set taps, capacitors, tripped switches, stored energy and fuel."""
    history: tuple[PlayedDay, ...] = ()
    """Every day so far, if the circuit has a memory that OpenDSS lets nobody read or set."""
    digest: str = ""
    """Of `history`. An engine that has just played it goes on, and any other plays it again."""
    moved: tuple[tuple[str, int], ...] = ()
    """The transformers and capacitors that setpoints have moved, with the winding of each tap."""

    @property
    def snapshot(self) -> CircuitState:
        """Without the history: quick to restore, and near enough for a forecast."""
        return CircuitState(self.commands, moved=self.moved)


class Row(IntEnum):
    """The rows of `DayRun.table`. One array keeps a day cheap to send between processes."""

    GRID_KW = 0
    GRID_KVAR = 1
    PHASE_A_KW = 2
    PHASE_B_KW = 3
    PHASE_C_KW = 4
    LOSS_KW = 5
    V_MIN_PU = 6
    V_MAX_PU = 7
    V_MIN_AT = 8
    V_MAX_AT = 9
    LINE_LOADING = 10
    LINE_AT = 11
    TRANSFORMER_LOADING = 12
    TRANSFORMER_AT = 13
    TAP_OPERATIONS = 14
    WATCHED_MEAN_PU = 15
    WATCHED_SQUARE_PU2 = 16
    SOURCE_KW = 17
    LOAD_KW = 18
    GENERATION_KW = 19
    BATTERY_KW = 20
    CURTAILED_KW = 21


class GeneratorOrders(NamedTuple):
    """A day's setpoints for PV and wind: one row per generator and one column per step."""

    cap_kw: Floats
    """Infinite where there is none."""
    kvar: Floats
    """NaN where the inverter is left to its own control."""

    @classmethod
    def none(cls, count: int, steps: int) -> GeneratorOrders:
        return cls(np.full((count, steps), np.inf), np.full((count, steps), np.nan))

    @property
    def given(self) -> Bools:
        """Whether each generator has any setpoint."""
        return np.asarray((np.isfinite(self.cap_kw) | np.isfinite(self.kvar)).any(axis=1))


class EquipmentSetpoint(NamedTuple):
    """One step's setpoint for a tap, a capacitor or a source."""

    step: int
    element: str
    requested: float
    applied: float


@dataclass(frozen=True, eq=False)
class GeneratorRun:
    """What PV and wind units did. Each array has a row for each unit and a column per step."""

    names: tuple[str, ...]
    """The units' names."""
    available_kw: Floats
    """The power that each had before any cap. [kW]"""
    requested_cap_kw: Floats
    """The cap that was asked for, or infinity if none was. [kW]"""
    requested_kvar: Floats
    """The reactive power that was asked for, or NaN if none was. [kvar]"""
    kw: Floats
    """The power that each delivered. [kW]"""
    kvar: Floats
    """The reactive power that each delivered. [kvar]"""


@dataclass(frozen=True, eq=False)
class BatteryRun:
    """What the batteries did: one row per battery and one column per step."""

    requested_kw: Floats
    """The power that was asked for. Discharge is positive. [kW]"""
    requested_kvar: Floats
    """The reactive power that was asked for. [kvar]"""
    kw: Floats
    """The power that was delivered, after clipping. [kW]"""
    kvar: Floats
    """The reactive power that was delivered, after clipping. [kvar]"""
    soc: Floats
    """The state of charge at the end of each step. [0 to 1]"""
    soc_start: Floats
    """Each battery's state of charge as the day began. [0 to 1]"""
    generator_orders: GeneratorOrders | None = None
    """What the same schedule asked of PV and wind."""
    # The fields from here on are for cosim alone, and no part of the public API.
    unsettled: list[int] = field(default_factory=list)
    """The steps in which a feedback controller never came to rest."""

    @classmethod
    def idle(cls, count: int, steps: int) -> BatteryRun:
        requested_kw, requested_kvar, kw, kvar, soc = np.zeros((5, count, steps))
        return cls(requested_kw, requested_kvar, kw, kvar, soc, np.zeros(count))


@dataclass(frozen=True, eq=False)
class DayRun:
    """One case on one day. Every series has one value per step."""

    table: Floats
    """The array behind the series below, with one row for each and one column per step."""
    batteries: BatteryRun
    """What each battery was asked for, and what it did."""
    taps: Floats
    """Each regulator's ratio, steps × regulators. [pu]"""
    voltages_pu: NDArray[np.float32] | None = None
    """Every voltage, steps × `Feeder.points`, or None if they were not kept. [pu]"""
    voltage_summary_pu: NDArray[np.float32] | None = None
    """Each voltage point's lowest, highest and weighted mean value, 3 × points.

    The mean is multiplied by the day's weight, so that the means of all days add up. To save
    memory, the summaries of several days may be merged and stored on one of them. Read
    `Solution.voltage_range_pu` and `Solution.voltage_mean_pu` instead. [pu]
    """
    failure: Failure = NO_FAILURE
    """Why the day has no result, or an empty string. A failed day's series mean nothing."""
    warnings: tuple[str, ...] = field(default=())
    """What the user should know about this day's solution."""
    loading: DayLoading | None = None
    """The peak loading and the overloads of each of `Feeder.ratings`.

    A search records them only if a limit needs them.
    """
    generators: GeneratorRun | None = None
    """What each PV or wind unit with an inverter table, a cap or a setpoint did.

    A search does not record it.
    """
    # The fields from here on are for cosim alone, and no part of the public API.
    ending: CircuitState | None = None
    """The state that the next day starts from, or None if it starts from the circuit as built."""
    metered_kw: tuple[Floats, ...] = ()
    """The import of this day and of each day before it, kept only under demand charges.

    The next day's dispatcher learns from it which peaks are already paid for. [kW]
    """
    moves: tuple[EquipmentSetpoint, ...] = ()
    """The setpoints given to taps, capacitors and sources. A search does not record them."""
    lane_ending: tuple[Floats, Floats, Floats] | None = None
    """`ending` in the batch solver's own terms, if that solved the day."""
    tripped: tuple[str, ...] = ()
    """What protection has opened by the end of the day, without cutting off any supply."""
    restart: CircuitState | None = None
    """The state that it began from, if that is not the `ending` of the day before."""
    load_on_meters_kw: Floats | None = None
    """What the loads of `[meters]` drew together, if OpenDSS solved the day in full. [kW]"""

    def _row(self, row: Row) -> Floats:
        values: Floats = self.table[row]
        return values

    @property
    def grid_kw(self) -> Floats:
        """The import from the grid. It is negative when the feeder exports. [kW]"""
        return self._row(Row.GRID_KW)

    @property
    def grid_kvar(self) -> Floats:
        """The reactive import from the grid. [kvar]"""
        return self._row(Row.GRID_KVAR)

    @property
    def phase_kw(self) -> Floats:
        """The import on each phase at the feeder head, 3 × steps. [kW]"""
        return self.table[Row.PHASE_A_KW : Row.PHASE_C_KW + 1]

    @property
    def loss_kw(self) -> Floats:
        """The losses in the network. [kW]"""
        return self._row(Row.LOSS_KW)

    @property
    def curtailed_kw(self) -> Floats:
        """The power that PV and wind had but did not deliver. [kW]"""
        return self._row(Row.CURTAILED_KW)

    @property
    def v_min_pu(self) -> Floats:
        """The lowest voltage on the feeder. [pu]"""
        return self._row(Row.V_MIN_PU)

    @property
    def v_max_pu(self) -> Floats:
        """The highest voltage on the feeder. [pu]"""
        return self._row(Row.V_MAX_PU)

    @property
    def line_loading(self) -> Floats:
        """The highest loading of any line, as a share of its rating."""
        return self._row(Row.LINE_LOADING)

    @property
    def transformer_loading(self) -> Floats:
        """The highest loading of any transformer, as a share of its rating."""
        return self._row(Row.TRANSFORMER_LOADING)

    @property
    def watched_mean_pu(self) -> Floats:
        """The mean of V − 1 over the points in `Objective.watch`. [pu]"""
        return self._row(Row.WATCHED_MEAN_PU)

    @property
    def watched_square_pu2(self) -> Floats:
        """The mean of (V − 1)² over the points in `Objective.watch`. [pu²]"""
        return self._row(Row.WATCHED_SQUARE_PU2)


def merge_summaries(summaries: Sequence[NDArray[np.float32]]) -> NDArray[np.float32]:
    """The `voltage_summary_pu` of several days together."""
    lowest, highest, mean = np.array(summaries).transpose(1, 0, 2)
    return np.array([lowest.min(axis=0), highest.max(axis=0), mean.sum(axis=0)])


def clock(step: int, step_minutes: int) -> str:
    """The time at which a step begins, as HH:MM."""
    return "{:02d}:{:02d}".format(*divmod(step * step_minutes, 60))
