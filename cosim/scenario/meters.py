"""From the `[meters]` table to a multiplier of kW, and perhaps of kvar, for each metered load."""

from __future__ import annotations

import datetime as dt
import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError, Problem
from cosim.model.arrays import Bools, Floats
from cosim.model.day_profiles import MeterDay, MeterRows
from cosim.model.feeder import Feeder, Load
from cosim.model.series import Series, on_common_days
from cosim.model.study import Drive
from cosim.readers.mapping import read_mapping
from cosim.readers.table.meters import Channel, read_meters
from cosim.readers.text import read_bytes
from cosim.scenario import dirty_data
from cosim.scenario.conversion import ACTIVE, REACTIVE, Conversion, convert
from cosim.scenario.plausibility import register_warnings
from cosim.scenario.schema import MetersTable
from cosim.words import counted, some

KVAR_PER_KW = 0.33
"""The kvar that a load is given, for its multiplier to work on, if the model gives it none."""
_SAID = "[meters]"
_FEWEST_REPORTING = 0.5
"""A day counts if this share of the metered loads have readings for it."""
_RECENT_DAYS = 7
_LEVEL_ROUNDS, _TINY = 10, 1e-12
_TOO_LARGE = 100
"""No load draws this many times more, for its size in the model, than most do."""


@dataclass(frozen=True, eq=False)
class Meters:
    loads: tuple[Load, ...]
    """Those that have a meter, with the ratings that their multipliers work on."""
    drives: tuple[Drive, ...]
    rows: MeterRows
    multipliers: NDArray[np.float32]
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


class _Read(NamedTuple):
    """One meter's kW or kvar, as it is in the file."""

    meter: str
    series: Series
    conversion: Conversion


def load_meters(table: MetersTable, feeder: Feeder) -> Meters:
    """The table's paths must be absolute."""
    loads = {_plain(load.name): load for load in feeder.loads}
    file, hashes = Path(table.file), {}
    mapped: dict[str, list[str]] = defaultdict(list)
    if table.mapping:
        hashes[table.mapping] = hashlib.sha256(read_bytes(Path(table.mapping))).hexdigest()
        for meter, load in dict.fromkeys(
            read_mapping(Path(table.mapping), lambda n: _plain(n) in loads)
        ):
            mapped[_plain(meter)].append(_plain(load))
    taken = {load for own in mapped.values() for load in own}
    loads_of = {name: [name] for name in loads if name not in taken} | mapped
    found = read_meters(file, table, lambda meter: _plain(meter) in loads_of)
    hashes[table.file], warnings = found.sha256, list(found.warnings)
    spelt = {_plain(channel.meter): channel.meter for channel in reversed(found.channels)}
    channels = [channel._replace(meter=spelt[_plain(channel.meter)]) for channel in found.channels]
    on_loads = {
        channel.meter: own
        for channel in channels
        if (
            own := [
                loads[name] for name in loads_of.get(_plain(channel.meter), ()) if name in loads
            ]
        )
    }
    spare = tuple(dict.fromkeys(c.meter for c in channels if c.meter not in on_loads))
    if not on_loads:
        fix = (
            f"The loads are {some([load.name for load in feeder.loads]) or 'none'}. Give mapping, "
            'a file with the columns "meter" and "load".'
        )
        raise InputError(
            Problem(f"no meter has the name of a load: {some(spare)}", fix, table.file)
        )
    kw, kvar = _converted([c for c in channels if c.meter in on_loads], table, warnings)
    on_loads = {meter: on_loads[meter] for meter in kw}
    warnings += _unknown_in_leave_out(table, channels)
    meters = _as_multipliers(kw, kvar, on_loads, warnings)
    warnings += _doubts(meters, list(kw.values()), feeder)
    return replace(meters, spare=spare, warnings=tuple(warnings), hashes=hashes)


def _plain(name: str) -> str:
    """Spreadsheets drop the zeros before a number."""
    name = name.strip().lower().removeprefix("load.")
    return (name.lstrip("0") or "0") if name.isdecimal() else name


def _unknown_in_leave_out(table: MetersTable, channels: Sequence[Channel]) -> Iterator[str]:
    known = {channel.meter.lower() for channel in channels}
    named = (str(stretch.meter) for stretch in table.leave_out if stretch.meter is not None)
    if unknown := [meter for meter in named if meter.lower() not in known]:
        yield f"{_SAID} leave_out names meters that the file doesn't have: {some(unknown)}."


def _converted(
    channels: Sequence[Channel], table: MetersTable, warnings: list[str]
) -> tuple[dict[str, _Read], dict[str, _Read]]:
    """The kW and the kvar, by meter. A stated unit of power beats any other series of a meter."""
    ranked: dict[tuple[bool, str], dict[bool, Channel]] = defaultdict(dict)
    for channel in channels:
        unit = channel.reading and channel.reading.unit
        is_power = channel.is_reactive or bool(unit and unit.kind in ("power", "energy"))
        if ranked[channel.is_reactive, channel.meter].setdefault(is_power, channel) is not channel:
            message = f'meter "{channel.meter}" has several series of power'
            raise InputError(Problem(message, "Keep one, or pick its rows with where.", table.file))
    found = dict[str, _Read](), dict[str, _Read]()
    for (is_reactive, meter), own in ranked.items():
        reading = own[max(own)].reading
        if reading is None or (table.normalize and not np.nanmax(np.abs(reading.series.values))):
            continue
        # `unit` is that of the kW. It serves for the kvar only where the file gives none.
        has_own = is_reactive and table.unit and reading.unit
        options = (
            table.model_copy(update={"unit": reading.unit.text})
            if has_own and reading.unit
            else table
        )
        conversion = convert(
            reading, options, REACTIVE if is_reactive else ACTIVE, is_measured=True
        )
        found[is_reactive][meter] = _Read(meter, reading.series, conversion)
    kw, kvar = found
    if not kw:
        fix = "Give readings of kW or kWh from midnight to midnight, or check stamps."
        raise InputError(Problem("no meter of a load has a whole day of kW", fix, table.file))
    if empty := [meter for _, meter in ranked if meter not in kw]:
        warnings.append(f"{_SAID} has no whole day of kW for {some(list(dict.fromkeys(empty)))}.")
    if kvar and next(iter(kw.values())).conversion.is_multiplier:
        warnings.append(f"{_SAID} gives shares of the loads' kW, so its kvar is not used.")
        return kw, {}
    return kw, {meter: own for meter, own in kvar.items() if meter in kw}


def _as_multipliers(
    kw: Mapping[str, _Read],
    kvar: Mapping[str, _Read],
    on_loads: Mapping[str, Sequence[Load]],
    warnings: list[str],
) -> Meters:
    """A load takes the sum of its meters. A meter's loads share it by their kW in the model."""
    meters_of: dict[Load, list[str]] = defaultdict(list)
    for meter, own in on_loads.items():
        for load in own:
            meters_of[load].append(meter)
    reads = [*kw.values(), *kvar.values()]
    frame, widened = on_common_days([read.series for read in reads])
    values = {id(read): own for read, own in zip(reads, widened, strict=True)}
    with_kvar = [load for load, own in meters_of.items() if all(meter in kvar for meter in own)]
    multipliers = np.empty((len(meters_of) + len(with_kvar), *frame.values.shape), np.float32)

    def drawn(load: Load, source: Mapping[str, _Read]) -> Floats:
        parts = []
        for meter in meters_of[load]:
            sharing, conversion = on_loads[meter], source[meter].conversion
            share = (
                abs(load.kw) / all_kw
                if (all_kw := sum(abs(x.kw) for x in sharing))
                else 1 / len(sharing)
            )
            share = load.kw / len(meters_of[load]) if conversion.is_multiplier else share
            parts.append(share * conversion.factor * values[id(source[meter])])
        return sum(parts[1:], parts[0])

    rated: dict[Load, Load] = {}
    for row, load in zip(multipliers, meters_of, strict=False):
        drawn_kw = drawn(load, kw)
        rated[load] = (
            load if load.kw else load._replace(kw=float(np.nanmax(np.abs(drawn_kw))) or 1.0)
        )
        np.divide(drawn_kw, rated[load].kw, out=row)
    for row, load in zip(multipliers[len(rated) :], with_kvar, strict=True):
        if abs(load.kvar) < KVAR_PER_KW * abs(rated[load].kw) / _TOO_LARGE:
            rated[load] = rated[load]._replace(kvar=KVAR_PER_KW * rated[load].kw)
        np.divide(drawn(load, kvar), rated[load].kvar, out=row)

    kvar_names = {load: f"meter:{load.name}:kvar" for load in with_kvar}
    drives = [
        Drive(f"load.{load.name}", name := f"meter:{load.name}", kvar_names.get(load, name))
        for load in rated
    ]
    names = [*(drive.kw_profile for drive in drives), *kvar_names.values()]
    loads_kw = np.array([load.kw for load in rated.values()])
    shares = np.append(loads_kw / np.abs(loads_kw).sum(), np.zeros(len(with_kvar)))
    owners = [load.name for load in (*rated, *with_kvar)]
    is_covered = _fill_missing_days(multipliers, shares, owners, warnings)
    total = np.tensordot(shares.astype(np.float32), multipliers, 1).astype(np.float64)
    total[~is_covered] = np.nan
    first = reads[0].conversion.of(reads[0].series).source
    source = first._replace(column=f"the sum of {counted(len(kw), 'meter')}")
    rows = MeterRows({name: row for row, name in enumerate(names)}, shares)
    series = replace(frame, values=total, source=source)
    return Meters(tuple(rated.values()), tuple(drives), rows, multipliers, series, (), (), {})


def _fill_missing_days(
    multipliers: NDArray[np.float32],
    shares: Floats,
    owners: list[str],
    warnings: list[str],
) -> Bools:
    """A load without readings on a day follows the others, at its own level. Returns the days."""
    lacks = np.isnan(multipliers[:, :, 0])
    is_covered: Bools = (~lacks[shares != 0]).mean(axis=0) >= _FEWEST_REPORTING
    if not is_covered.any():
        fix = "Give meters for the same days, or set any_year = true."
        raise InputError(Problem("on no day do half of the meters have readings", fix, key="file"))
    if dropped := int((~is_covered & ~lacks.all(axis=0)).sum()):
        warnings.append(f"{_SAID} leaves out {counted(dropped, 'day')} that most meters lack.")
    multipliers[lacks] = 0
    if not len(rows := np.flatnonzero((lacks & is_covered).any(axis=1))):
        return is_covered
    # Each load's level and each day's are found in turn, since the meters cover different days.
    energies, weights = np.abs(multipliers).sum(axis=2, dtype=float), np.abs(shares)
    days = np.ones(lacks.shape[1])
    for _ in range(_LEVEL_ROUNDS):
        levels = energies.sum(axis=1) / np.maximum(~lacks @ days, _TINY)
        reporting = np.maximum((weights * levels) @ ~lacks, _TINY)
        days = weights @ energies / reporting
    others = np.tensordot(shares.astype(np.float32), multipliers, 1) / reporting[:, None]
    for row in rows:
        usual = np.abs(others[~lacks[row]]).sum() or np.inf
        multipliers[row, lacks[row]] = multipliers[row].sum() / usual * others[lacks[row]]
    count = int((lacks & is_covered).sum())
    names = list(dict.fromkeys(owners[row] for row in rows))
    warnings.append(
        f"{_SAID} lacks {counted(count, 'whole day')} of readings, for {some(names)}. Such a load "
        "then follows the other meters, at its own usual level."
    )
    return is_covered


def _doubts(meters: Meters, reads: Sequence[_Read], feeder: Feeder) -> Iterator[str]:
    """Of the meters together, and then of single ones."""
    conversion, total = reads[0].conversion, meters.total
    yield from dict.fromkeys(f"{_SAID} {text}" for r in reads for text in r.conversion.remarks)
    yield from dirty_data.interval_warnings(_SAID, conversion)
    yield from register_warnings(_SAID, total)
    yield from dirty_data.sign_warnings(_SAID, total, conversion)
    yield from dirty_data.quantity_warnings(_SAID, conversion, feeder.bus(meters.loads[0].bus).kv)
    kw_rows = meters.multipliers[: len(meters.loads)].reshape(len(meters.loads), -1)
    lowest, highest = kw_rows.min(axis=1), kw_rows.max(axis=1)
    peaks = np.maximum(highest, -lowest)
    usual = float(np.median(peaks))
    yield from dirty_data.size_warnings(_SAID, usual * meters.kw, meters.kw, conversion)
    outsized = np.flatnonzero(peaks > _TOO_LARGE * usual) if usual else ()
    if names := [meters.loads[n].name for n in outsized]:
        yield (
            f"{_SAID} gives {some(names)} over {_TOO_LARGE} times as much as the other loads, for "
            "their kW in the model. Check those meters' unit, and that they are on the right loads."
        )
    if feeder.own_pv_kw and lowest.min() < 0:
        yield (
            f"{_SAID} has negative readings, so they are net of PV, and the model has PV too. If "
            "it is the same PV it counts twice: disable it in circuit.commands."
        )
    of_all = dirty_data.find_faults(total, is_feeder=True) if reads[1:] else []
    faults = {"": [fault for fault in of_all if fault.kind != "spike"]}
    if not faults[""]:
        faults = {read.meter: dirty_data.find_faults(read.series, False) for read in reads}
    series = {"": total} | {read.meter: read.series for read in reads}
    yield from dirty_data.fault_warnings(_SAID, series, conversion, faults)
