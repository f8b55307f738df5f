"""From the `[meters]` table to a multiplier of kW, and perhaps of kvar, for each metered load."""

from __future__ import annotations

import datetime as dt
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError, Problem
from cosim.model.arrays import Bools, Floats
from cosim.model.day_profiles import MeterDay, MeterRows
from cosim.model.feeder import Feeder, Load
from cosim.model.measured import KVAR_PER_KW
from cosim.model.series import Series, on_common_days
from cosim.model.study import Drive
from cosim.scenario.dirty_data import meter_warnings
from cosim.scenario.measured.pairing import SAID, Meter, pair_meters
from cosim.scenario.schema import MetersTable
from cosim.words import counted, some

Table: TypeAlias = NDArray[np.float32]
"""Rows × days × steps."""
_FEWEST_REPORTING = 0.5
"""A day counts if this share of the meters have readings for it."""
_HANDOVER_DAYS = 3
"""A meter that begins within so many days of the last day of another on its load replaces it."""
_RECENT_DAYS = 7
_LEVEL_ROUNDS, _TINY = 10, 1e-12
_LEAST_KVAR_PER_KW = 0.003
"""With less in the model, the multiplier of a load's kvar would be huge."""


@dataclass(frozen=True, eq=False)
class Meters:
    loads: tuple[Load, ...]
    """Those that have a meter, with the ratings that their multipliers work on."""
    drives: tuple[Drive, ...]
    rows: MeterRows
    multipliers: Table
    """Rows × the days of `total` × the file's steps."""
    total: Series
    """Their kW together, as a share of their ratings."""
    spare: tuple[str, ...]
    """The meters that match no load."""
    warnings: tuple[str, ...]
    hashes: Mapping[str, str]

    @property
    def kw(self) -> float:
        return sum(abs(load.kw) for load in self.loads)

    def on(self, date: dt.date | None) -> MeterDay:
        """Without a date, the mean day."""
        if date is None:
            return self._mean(slice(None))
        return MeterDay(self.rows, self.multipliers[:, self.total.row(date)])

    def before(self, date: dt.date) -> MeterDay:
        """How the load was shared among the meters on the days before; at first, at midnight."""
        row = self.total.row(date)
        recent = slice(max(row - _RECENT_DAYS, 0), row)
        if np.isnan(self.total.values[recent]).all():
            return MeterDay(self.rows, self.multipliers[:, row, :1])
        return self._mean(recent)

    def _mean(self, days: slice) -> MeterDay:
        whole = ~np.isnan(self.total.values[days, :1])
        return MeterDay(self.rows, self.multipliers[:, days].mean(axis=1, where=whole))


def load_meters(table: MetersTable, feeder: Feeder) -> Meters:
    """The table's paths must be absolute."""
    meters, spare, warnings, hashes = pair_meters(table, feeder)
    frame, kw, kvar = _tabled(meters)
    is_active = _join_replaced(meters, kw, kvar)
    is_covered = _fill_missing_days(meters, kw, kvar, is_active, warnings)
    loads, multipliers, with_kvar = _by_load(meters, is_active, kw, kvar)

    kvar_names = {load: f"meter:{load.name}:kvar" for load in with_kvar}
    drives = [
        Drive(load.element, name := f"meter:{load.name}", kvar_names.get(load, name))
        for load in loads
    ]
    names = [*(drive.kw_profile for drive in drives), *kvar_names.values()]
    loads_kw = np.array([load.kw for load in loads])
    shares = np.append(loads_kw / np.abs(loads_kw).sum(), np.zeros(len(with_kvar)))
    rows = MeterRows({name: row for row, name in enumerate(names)}, shares)
    values = np.tensordot(shares.astype(np.float32), multipliers, 1).astype(np.float64)
    values[~is_covered] = np.nan
    source = meters[0].kw.conversion.of(meters[0].kw.series).source
    column = f"the sum of {counted(len(meters), 'meter')}"
    total = replace(frame, values=values, source=source._replace(column=column))
    read = {meter.name: (meter.kw, meter.loads) for meter in meters}
    warnings += meter_warnings(SAID, read, total, feeder, table)
    return Meters(loads, tuple(drives), rows, multipliers, total, spare, tuple(warnings), hashes)


def _tabled(meters: Sequence[Meter]) -> tuple[Series, Table, Table]:
    """The days, and each meter's kW and kvar on them. There is no kvar unless some meter has it."""
    has_kvar = any(meter.kvar for meter in meters)
    reads = [(0, n, m.kw) for n, m in enumerate(meters)]
    reads += [(1, n, m.kvar) for n, m in enumerate(meters) if m.kvar]
    frame, widened = on_common_days([read.series for *_, read in reads])
    kw, kvar = (
        np.zeros((n, *frame.values.shape), np.float32)
        for n in (len(meters), has_kvar * len(meters))
    )
    for (which, number, read), values in zip(reads, widened, strict=True):
        np.multiply(values, read.conversion.factor, out=(kw, kvar)[which][number])
    return frame, kw, kvar


def _join_replaced(meters: Sequence[Meter], kw: Table, kvar: Table) -> Bools:
    """Give a meter the earlier days of the one that it replaced. Returns those that are left."""
    has_day, is_active = ~np.isnan(kw[:, :, 0]), np.ones(len(meters), dtype=bool)
    firsts, ends = has_day.argmax(axis=1), has_day.shape[1] - has_day[:, ::-1].argmax(axis=1)
    earlier: dict[tuple[Load, ...], list[int]] = defaultdict(list)
    for new in np.argsort(firsts, kind="stable").tolist():
        for old in earlier[meters[new].loads]:
            follows = firsts[old] < firsts[new] and ends[old] < ends[new]
            if is_active[old] and follows and abs(firsts[new] - ends[old]) <= _HANDOVER_DAYS:
                is_active[old], before = False, slice(firsts[new])
                for table in (kw, kvar) if len(kvar) else (kw,):
                    table[new, before] = table[old, before]
                break
        earlier[meters[new].loads].append(new)
    return is_active


def _fill_missing_days(
    meters: Sequence[Meter], kw: Table, kvar: Table, is_active: Bools, warnings: list[str]
) -> Bools:
    """A meter without readings on a day follows the others, at its own level. Returns the days."""
    lacks = np.isnan(kw[:, :, 0]) | ~is_active[:, None]
    is_covered: Bools = (~lacks[is_active]).mean(axis=0) >= _FEWEST_REPORTING
    if not is_covered.any():
        fix = "Give meters for the same days, or set any_year = true."
        raise InputError(Problem("on no day do half of the meters have readings", fix, key="file"))
    if dropped := int((~is_covered & ~lacks.all(axis=0)).sum()):
        warnings.append(f"{SAID} leaves out {counted(dropped, 'day')} that most meters lack.")
    lacks_kvar = np.isnan(kvar[:, :, 0])
    kw[lacks], kvar[lacks_kvar] = 0, 0
    estimated = lacks | lacks_kvar if len(kvar) else lacks.copy()
    estimated &= is_active[:, None] & is_covered
    if not estimated.any():
        return is_covered
    others = _usual_course(kw, lacks)
    for table, missing in ((kw, lacks), (kvar, lacks_kvar)):
        for row in np.flatnonzero(missing.any(axis=1)):
            usual = np.abs(others[~missing[row]]).sum() or np.inf
            table[row, missing[row]] = table[row].sum() / usual * others[missing[row]]
    names = [meters[row].name for row in np.flatnonzero(estimated.any(axis=1)).tolist()]
    warnings.append(
        f"{SAID} lacks {counted(int(estimated.sum()), 'whole day')} of readings, for {some(names)}."
        " Such a meter then follows the others, at its own usual level."
    )
    return is_covered


def _usual_course(kw: Table, lacks: Bools) -> Floats:
    """The kW of the meters that report, by day and step, as a share of their usual level.

    Each meter's level and each day's are found in turn, since the meters cover different days.
    """
    energies, days = np.abs(kw).sum(axis=2, dtype=float), np.ones(lacks.shape[1])
    for _ in range(_LEVEL_ROUNDS):
        levels = energies.sum(axis=1) / np.maximum(~lacks @ days, _TINY)
        reporting = np.maximum(levels @ ~lacks, _TINY)
        days = energies.sum(axis=0) / reporting
    return np.asarray(kw.sum(axis=0, dtype=float) / reporting[:, None])


def _by_load(
    meters: Sequence[Meter], is_active: Bools, kw: Table, kvar: Table
) -> tuple[tuple[Load, ...], Table, list[Load]]:
    """The loads with their ratings, their multipliers, and those that have a row of kvar too.

    A load takes the sum of its meters. A meter's loads share it by their kW in the model.
    """
    shares: dict[Load, dict[int, float]] = defaultdict(dict)
    for number in np.flatnonzero(is_active).tolist():
        loads = meters[number].loads
        all_kw = sum(abs(load.kw) for load in loads)
        for load in loads:
            shares[load][number] = abs(load.kw) / all_kw if all_kw else 1 / len(loads)
    if meters[0].kw.conversion.is_multiplier:
        shares = {load: dict.fromkeys(own, load.kw / len(own)) for load, own in shares.items()}
    reactive = [load for load, own in shares.items() if all(meters[n].kvar for n in own)]
    multipliers = np.zeros((len(shares) + len(reactive), *kw.shape[1:]), np.float32)
    rated: dict[Load, Load] = {}
    for row, (load, own) in zip(multipliers, shares.items(), strict=False):
        row += sum(share * kw[number] for number, share in own.items())
        rated[load] = load if load.kw else load._replace(kw=float(np.abs(row).max()) or 1.0)
        row /= rated[load].kw
    for row, load in zip(multipliers[len(rated) :], reactive, strict=True):
        if abs(load.kvar) < _LEAST_KVAR_PER_KW * abs(rated[load].kw):
            rated[load] = rated[load]._replace(kvar=KVAR_PER_KW * rated[load].kw)
        row += sum(share / rated[load].kvar * kvar[n] for n, share in shares[load].items())
    return tuple(rated.values()), multipliers, [rated[load] for load in reactive]
