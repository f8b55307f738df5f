"""Warnings of measured demand that can't be right, each with its remedy.

They serve every source: the feeder head, customers' meters, and the profiles that loads follow.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np

from cosim.model.feeder import SQRT3, Feeder, Load
from cosim.model.measured import KVAR_PER_KW
from cosim.model.series import Series
from cosim.readers.table.cells.dates import DAY
from cosim.readers.table.options import Stretch
from cosim.scenario.bad_readings import Fault, find_faults, lasting_peak
from cosim.scenario.conversion import LARGEST_PLAUSIBLE_MULTIPLIER, Conversion, Converted
from cosim.scenario.plausibility import register_warnings
from cosim.scenario.schema import MetersTable
from cosim.words import counted, some

_NIGHT_SHARE = 1 / 6
"""From midnight to 04:00, when no PV can send power back."""
_FAR_OFF, _NEAR = 30, 10
"""A load is in doubt beyond the first of these multiples of the model's. Another unit is only
advised if it brings the load within the second."""
_OFF_THE_OTHERS = 200
"""No load draws this many times more or less, for its size in the model, than most do."""
_USUAL_POWER_FACTOR = 0.95
_MOST_NAMED = 15
_NO_KW = {
    "apparent": "Such values include the kvar, and don't show a reverse flow",
    "current": "Such values don't show the power factor or a reverse flow",
    "reactive": "Such values are no active power",
}
_WORDS = {
    "spike": "has a lone spike, which would set the peak,",
    "zero": "stays at zero, as in an outage or a load transfer,",
    "stuck": "is stuck at one value, as when a meter stops reporting,",
}


def demand_warnings(said: str, read: Converted, kv: float, *, is_feeder: bool) -> Iterator[str]:
    """`said` names the series in a sentence, and `kv` is where any amps are likely measured.

    The demand of a whole feeder never pauses.
    """
    series, conversion = read
    if series.source.clock:  # Else it is typed in or bundled, and not measured.
        if _is_negative(series):
            yield _sign_warning(said, conversion)
        yield from _quantity_warnings(said, conversion, kv)
        yield from _fault_warnings(
            said, {"": series}, conversion, {"": find_faults(series, is_feeder)}
        )


def head_warnings(read: Sequence[Converted], model_kw: float, kv: float) -> Iterator[str]:
    """Of its kW, and of its kvar if that is there."""
    said, (kw, of_kw) = "feeder_head.kw", read[0]
    if registers := list(register_warnings(said, kw)):
        yield from registers
        return
    yield from demand_warnings(said, read[0], kv, is_feeder=True)
    yield from _size_warnings(said, lasting_peak(kw), model_kw, of_kw)
    for kvar, of_kvar in read[1:]:
        said, usual_kvar = "feeder_head.kvar", KVAR_PER_KW * model_kw
        yield from _size_warnings(said, lasting_peak(kvar), usual_kvar, of_kvar, "kvar")
        spikes = [fault for fault in find_faults(kvar, True) if fault.kind == "spike"]
        yield from _fault_warnings(said, {"": kvar}, of_kvar, {"": spikes})


def meter_warnings(
    said: str,
    meters: Mapping[str, tuple[Converted, Sequence[Load]]],
    total: Series,
    feeder: Feeder,
    table: MetersTable,
) -> Iterator[str]:
    """Of the meters together, and then of single ones. Their series are not yet converted."""
    conversions = [read.conversion for read, _ in meters.values()]
    yield from dict.fromkeys(f"{said} {text}" for own in conversions for text in own.remarks)
    if registers := list(register_warnings(said, total)):
        yield from registers
        return
    units = [own.stated for own in conversions]
    usual = conversions[units.index(max(set(units), key=units.count))]
    kv = feeder.bus(next(iter(meters.values()))[1][0].bus).kv
    ranges = {name: _range(read) for name, (read, _) in meters.items()}
    model_kw = {name: sum(abs(load.kw) for load in own) for name, (_, own) in meters.items()}
    # Each meter's peak, as a share of its loads' kW in the model.
    shares = {
        name: max(high, -low) / (1 if usual.is_multiplier else model_kw[name])
        for name, (low, high) in ranges.items()
        if model_kw[name] and (low or high)
    }
    ordered = sorted(shares.values()) or [1.0]
    middle = min(ordered[(len(ordered) - 1) // 2], ordered[len(ordered) // 2], key=_distance)
    all_kw = sum(model_kw.values())
    negative = {
        name
        for name, (read, loads) in meters.items()
        if ranges[name][0] < 0 <= loads[0].kw and _is_negative(read.conversion.of(read.series))
    }
    of_all = [
        *_interval_warnings(said, usual),
        *([_sign_warning(said, usual)] if len(negative) > len(meters) / 2 else []),
        *_quantity_warnings(said, usual, kv),
        *_size_warnings(said, middle * all_kw, all_kw, usual),
    ]
    yield from of_all
    if not of_all:
        ratios = {name: share / middle for name, share in shares.items()}
        yield from _odd_meter_warnings(said, meters, negative, ratios, feeder, table)
    if feeder.own_pv_kw and any(low < 0 for low, _ in ranges.values()):
        yield (
            f"{said} has negative readings, so they are net of PV, and the model has PV too. If "
            "it is the same PV it counts twice: disable it in circuit.commands."
        )
    together = find_faults(total, is_feeder=True) if len(meters) > 1 else []
    faults = {"": [fault for fault in together if fault.kind != "spike"]}
    if not faults[""]:
        faults = {name: find_faults(read.series, False) for name, (read, _) in meters.items()}
    series = {"": total} | {name: read.series for name, (read, _) in meters.items()}
    yield from _fault_warnings(said, series, usual, faults)


def _range(read: Converted) -> list[float]:
    ends = (float(end.reduce(read.series.values, axis=None)) for end in (np.fmin, np.fmax))
    return sorted(end * read.conversion.factor for end in ends)


def _distance(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def _odd_meter_warnings(
    said: str,
    meters: Mapping[str, tuple[Converted, Sequence[Load]]],
    negative: Container[str],
    ratios: Mapping[str, float],
    feeder: Feeder,
    table: MetersTable,
) -> Iterator[str]:
    """Of single meters whose sign or unit isn't that of the others. `ratios` are to their size."""
    given = table.scales if isinstance(table.scales, dict) else {}
    scales, found = dict(given), list[str]()
    for name, (read, loads) in meters.items():
        unit, ratio = read.conversion.stated, ratios.get(name, 1.0)
        if name in given:
            continue
        if unit and unit.kind in _NO_KW and not read.conversion.has_own_scale:
            kw_per_unit = _kw_per_unit(read.conversion, feeder.bus(loads[0].bus).kv)
            scales[name], why = kw_per_unit / abs(read.conversion.factor), f"is in {unit.text}"
        elif name in negative:
            scales[name], why = -1, "is negative, even at night"
        elif _distance(ratio) > _OFF_THE_OTHERS:
            scales[name] = 1000 if ratio < 1 else 0.001
            more = "less" if ratio < 1 else "more"
            why = f"has {_distance(ratio):,.0f} times {more} than the others, for its load's kW"
        else:
            continue
        found.append(f'"{name}" {why}')
    if found:
        written = [f'"{name}" = {scale:.4g}' for name, scale in scales.items()]
        fix = f"set scales = {{ {', '.join(written[: len(given) + _MOST_NAMED])} }}"
        count = counted(len(found), "odd meter")
        yield f"{said} has {count}: {some(found)}. If that is wrong, {fix}."


def _is_negative(series: Series) -> bool:
    night = series.values[:, : math.ceil(_NIGHT_SHARE * series.values.shape[1])]
    return bool(np.nanmedian(night) < 0 and np.nanmedian(series.values) < 0)


def _sign_warning(said: str, conversion: Conversion) -> str:
    return (
        f"{said} is negative, even at night. If it logs demand so, set scale = "
        f"{-conversion.table.scale:g}. Check the sign of any kvar too."
    )


def _kw_per_unit(conversion: Conversion, kv: float) -> float:
    """Of values in kVA or amps, at a usual power factor."""
    unit = conversion.stated
    assert unit
    kva = unit.factor * (SQRT3 * kv if unit.kind == "current" else 1)
    return _USUAL_POWER_FACTOR * kva / (conversion.hours if unit.per_interval else 1)


def _quantity_warnings(said: str, conversion: Conversion, kv: float) -> Iterator[str]:
    """Of kVA or amps that are taken as kW."""
    unit, table = conversion.stated, conversion.table
    if unit is None or unit.kind not in _NO_KW or conversion.has_own_scale:
        return
    fix = "Pick a column of kW or MW"
    if unit.kind != "reactive" and not table.normalize:
        at = f"{kv:g} kV and " if unit.kind == "current" else ""
        scale = table.scale * _kw_per_unit(conversion, kv)
        fix += f", or set scale = {scale:.4g} for {at}a power factor of {_USUAL_POWER_FACTOR}"
    yield f"{said} is in {unit.text}, but it is taken as kW. {_NO_KW[unit.kind]}. {fix}."


def _interval_warnings(said: str, conversion: Conversion) -> Iterator[str]:
    """Of energies that are taken as kW, though their intervals are no hours."""
    unit, minutes = conversion.stated, f"{conversion.hours * 60:g} minutes"
    is_by_hand = math.isclose(abs(conversion.table.scale) * conversion.hours, 1, rel_tol=0.01)
    if conversion.applied or conversion.is_multiplier or conversion.hours == 1 or is_by_hand:
        return
    if unit is None and not conversion.has_own_scale:
        yield (
            f"{said} has no unit, and is taken as kW. If each value is the energy of its "
            f'{minutes}, set unit = "kWh".'
        )
    elif unit and unit.per_interval:
        yield (
            f"{said} has a scale, so it is not converted from {unit.text} in {minutes}. To do "
            f'both, set unit = "{unit.text}".'
        )


def _size_warnings(
    said: str, peak: float, model: float, conversion: Conversion, unit: str = "kW"
) -> Iterator[str]:
    """Of a `peak` that is about a thousand times more or less than the model's loads have."""
    stated, table = conversion.stated, conversion.table
    if not (peak and model) or _distance(peak / abs(model)) < _FAR_OFF:
        return
    if stated and stated.kind == "current" and not conversion.has_own_scale:
        return  # The remedy for amps is another.
    thousands = round(math.log(abs(model) / peak, 1000)) or (1 if peak < abs(model) else -1)
    factor = 1000.0**thousands * (conversion.applied.factor if conversion.applied else 1)
    prefix = {-1: "", 0: "k", 1: "M", 2: "G"}.get(round(math.log(factor, 1000)))
    is_near = _distance(peak * 1000.0**thousands / abs(model)) < _NEAR
    if (
        not is_near
        or prefix is None
        or table.normalize
        or (stated and stated.kind in ("apparent", "current"))
    ):
        fix = "Check the column, its unit and any scale."
    else:
        right = prefix + unit[1:] + ("h" if stated and stated.per_interval else "")
        fix = f'If the values are in {right}, set unit = "{right}".'
    yield (
        f"{said} comes to a peak of {peak:,.{1 if peak > 10 else 4}f} {unit}, where the model's "
        f"loads would have about {model:,.1f} {unit}. {fix}"
    )


def multiplier_warnings(said: str, read: Converted, loads_kw: Sequence[float]) -> Iterator[str]:
    """Of a profile that multiplies the kW of these loads, but is no multiplier."""
    series, conversion = read
    peak, total_kw = float(np.nanmax(np.abs(series.values))), sum(loads_kw)
    is_in_kw = conversion.applied and not (conversion.is_multiplier or conversion.has_own_scale)
    if is_in_kw and peak <= LARGEST_PLAUSIBLE_MULTIPLIER and not np.allclose(loads_kw, 1):
        yield (
            f"{said} is in kW, but it multiplies the {total_kw:,.6g} kW that its loads have in the "
            f"model. For them to draw what was measured, set rated_kw = {total_kw:.6g}, or give "
            "the file under [meters]."
        )
    elif conversion.table.rated_kw and series.source.clock:
        yield from _size_warnings(said, peak * total_kw, total_kw, conversion)


def _fault_warnings(
    said: str,
    series: Mapping[str, Series],
    conversion: Conversion,
    faults: Mapping[str, Sequence[Fault]],
) -> Iterator[str]:
    """One for all the faults. They are by meter, and under "" if they are of the whole."""
    table = conversion.table
    found = [(meter, fault) for meter, own in faults.items() for fault in own]
    found = [one for one in found if not _is_bridged(series[one[0]], one[1], table.leave_out)]
    found.sort(key=lambda one: -one[1].readings)
    sentences = []
    for kind, words in _WORDS.items():
        if places := [_place(series[m], m, fault) for m, fault in found if fault.kind == kind]:
            times = f"{counted(len(places), 'time')}: " if places[1:] else ""
            sentences.append(f"{said} {words} {times}{some(places)}.")
    if not found:
        return
    if not series[found[0][0]].start:
        yield f"{' '.join(sentences)} Correct such values in the file."
        return
    spans = [(*_span(series[meter], fault), meter) for meter, fault in found[:_MOST_NAMED]]
    entries = [*((one.start, one.end, one.meter) for one in table.leave_out), *spans]
    which = "such readings" if len(spans) == len(found) else f"the {len(spans)} longest"
    fix = f"To leave {which} out, set leave_out = [{', '.join(_entry(*one) for one in entries)}]"
    if not table.fill and any(end - start < dt.timedelta(1) for start, end, _ in spans):
        fix += ', and to keep the rest of their days, fill = "linear"'
    yield f"{' '.join(sentences)} {fix}."


def _span(series: Series, fault: Fault) -> tuple[dt.datetime, dt.datetime]:
    return _moment(series, fault.first), _moment(series, fault.first + fault.readings)


def _place(series: Series, meter: str, fault: Fault) -> str:
    start, end = _span(series, fault)
    day = start.date() if series.start else f"day {start.timetuple().tm_yday},"
    hours = f" for {(end - start) / dt.timedelta(hours=1):.4g} h" if fault.readings > 1 else ""
    return (f'meter "{meter}" ' if meter else "") + f"at {day} {start:%H:%M}{hours}"


def _is_bridged(series: Series, fault: Fault, left_out: Sequence[Stretch]) -> bool:
    """What fills a stretch that was left out may be flat."""
    middle = _moment(series, fault.first + fault.readings // 2)
    return any(one.span[0] <= middle < one.span[1] for one in left_out)


def _moment(series: Series, reading: int) -> dt.datetime:
    midnight = dt.datetime.combine(series.date_of(0), dt.time())
    return midnight + dt.timedelta(seconds=round(reading * DAY / series.values.shape[1]))


def _entry(start: dt.date, end: dt.date | None, meter: str | int | None) -> str:
    keys = [f"start = {start.isoformat()}"]
    keys += [f"end = {end.isoformat()}"] if end else []
    keys += [f'meter = "{meter}"'] if meter else []
    return f"{{ {', '.join(keys)} }}"
