"""The meters of a file, each with its loads, and with what converts it to kW and kvar."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.feeder import Feeder, Load
from cosim.readers.mapping import read_mapping
from cosim.readers.table import Reading
from cosim.readers.table.meters import Channel, read_meters
from cosim.readers.text import read_bytes
from cosim.scenario.conversion import ACTIVE, REACTIVE, Converted, convert
from cosim.scenario.schema import MetersTable
from cosim.words import counted, some

SAID = "[meters]"


class Meter(NamedTuple):
    name: str
    loads: tuple[Load, ...]
    kw: Converted
    kvar: Converted | None


class Pairs(NamedTuple):
    meters: list[Meter]
    spare: tuple[str, ...]
    """The meters that match no load."""
    warnings: list[str]
    hashes: dict[str, str]


def pair_meters(table: MetersTable, feeder: Feeder) -> Pairs:
    """The table's paths must be absolute."""
    loads, hashes = {_plain(load.name): load for load in feeder.loads}, {}
    mapped: dict[str, list[str]] = defaultdict(list)
    if table.mapping:
        hashes[table.mapping] = hashlib.sha256(read_bytes(Path(table.mapping))).hexdigest()
        pairs = read_mapping(Path(table.mapping), lambda name: _plain(name) in loads)
        for meter, load in dict.fromkeys((_plain(meter), _plain(load)) for meter, load in pairs):
            mapped[meter].append(load)
    taken = {load for own in mapped.values() for load in own}
    names_of = {name: [name] for name in loads if name not in taken} | mapped
    file = read_meters(Path(table.file), table, lambda meter: _plain(meter) in names_of)
    hashes[table.file] = file.sha256
    channels: dict[str, list[Channel]] = defaultdict(list)
    for channel in file.channels:
        channels[_plain(channel.meter)].append(channel)

    meters, spare, empty = list[Meter](), list[str](), list[str]()
    scales = (
        {_plain(k): v for k, v in table.scales.items()} if isinstance(table.scales, dict) else {}
    )
    for key, own in channels.items():
        name, on = own[0].meter, tuple(loads[n] for n in names_of.get(key, ()) if n in loads)
        if not on:
            spare.append(name)
        elif converted := _converted(own, table, scales.get(key)):
            meters.append(Meter(name, on, *converted))
        else:
            empty.append(name)
    if not meters:
        raise _none_paired(spare, empty, feeder, table.file)
    asked = {*mapped, *scales, *(_plain(str(s.meter)) for s in table.leave_out if s.meter)}
    warnings = list(file.warnings)
    if absent := sorted(asked - set(channels)):
        count = counted(len(absent), "meter")
        warnings.append(f"{SAID} names {count} that the file doesn't have: {some(absent)}.")
    if empty:
        warnings.append(f"{SAID} has no whole day of kW for {some(empty)}.")
    if meters[0].kw.conversion.is_multiplier and any(meter.kvar for meter in meters):
        warnings.append(f"{SAID} gives shares of the loads' kW, so its kvar is not used.")
        meters = [meter._replace(kvar=None) for meter in meters]
    return Pairs(meters, tuple(spare), warnings, hashes)


def _plain(name: str) -> str:
    """Spreadsheets drop the zeros before a number."""
    name = name.strip().lower().removeprefix("load.")
    return (name.lstrip("0") or "0") if name.isdecimal() else name


def _none_paired(spare: list[str], empty: list[str], feeder: Feeder, file: str) -> InputError:
    if empty:
        fix = "Give readings of kW or kWh from midnight to midnight, or check stamps."
        return InputError(Problem("no meter of a load has a whole day of kW", fix, file))
    loads = some([load.name for load in feeder.loads]) or "none"
    fix = f'The loads are {loads}. Give mapping, a file with the columns "meter" and "load".'
    return InputError(Problem(f"no meter has the name of a load: {some(spare)}", fix, file))


def _converted(
    channels: Sequence[Channel], table: MetersTable, scale: float | None
) -> tuple[Converted, Converted | None] | None:
    """One meter's kW and kvar. `scale` is its own, from `scales`."""
    active = _only([one for one in channels if not one.is_reactive], table.file)
    if active is None or (table.normalize and not np.nanmax(np.abs(active.series.values))):
        return None
    kw = Converted(active.series, convert(active, table, ACTIVE, is_measured=True))
    is_active = not kw.conversion.stated or kw.conversion.stated.kind in ("power", "energy")
    kvar = None
    if reactive := _only([one for one in channels if one.is_reactive], table.file):
        # `unit` is that of the kW, and so is a scale that makes kW of amps or kVA.
        own: dict[str, object] = {"unit": reactive.unit.text} if reactive.unit else {}
        own |= {} if is_active else {"scale": float(np.sign(table.scale))}
        options = table.model_copy(update=own) if table.unit or not is_active else table
        kvar = Converted(reactive.series, convert(reactive, options, REACTIVE, is_measured=True))
    if scale is not None:
        kw.conversion.factor *= scale
        if kvar:
            kvar.conversion.factor *= scale if is_active else float(np.sign(scale))
    return kw, kvar


def _only(channels: Sequence[Channel], file: str) -> Reading | None:
    """A series with a unit of power beats one of volts, say, that has the same meter's name."""
    readings = [channel.reading for channel in channels if channel.reading]
    of_power = [one for one in readings if one.unit and one.unit.kind in ("power", "energy")]
    if len(found := of_power or readings) > 1:
        message = f'meter "{channels[0].meter}" has several series of power'
        raise InputError(Problem(message, "Keep one, or pick its rows with where.", file))
    return found[0] if found else None
