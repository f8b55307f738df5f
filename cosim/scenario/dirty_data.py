"""Warnings of measured demand that can't be right, each with its remedy.

They serve every source: the feeder head, customers' meters, and the profiles that loads follow.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import SQRT3
from cosim.model.series import Series
from cosim.scenario.conversion import LARGEST_PLAUSIBLE_MULTIPLIER, Conversion
from cosim.words import counted, some

_NIGHT_SHARE = 1 / 6
"""From midnight to 04:00, when no PV can send power back."""
_FAR_OFF = 30
"""Nearer to a thousand times the model's load than to the load itself."""
_USUAL_POWER_FACTOR = 0.95
_SPIKE, _SPIKE_IF_STEADY = 1.5, 3.0
"""A spike is this many times the highest level that lasts. Steady values may be a schedule."""
_SPIKE_OF_CUSTOMER = 5.0
_READINGS_TO_A_SPIKE = 500
_NEAR_ZERO = 0.005
_STUCK_HOURS, _STUCK_READINGS, _FEWEST_LEVELS = 3, 6, 12
_HABIT_DAYS, _HABIT_SHARE = 10, 0.1
"""What comes more often than once in so many days, and takes this share of the time, is meant."""
_RULE_DAYS = 2
"""So is what comes more often than once in so many, however short it is."""
_MOST_NAMED = 8


class Fault(NamedTuple):
    """Readings that are no demand, counted from the series' first."""

    kind: str
    first: int
    readings: int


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


def demand_warnings(
    said: str, series: Series, conversion: Conversion, *, is_feeder: bool
) -> Iterator[str]:
    """`said` names the series in a sentence. The demand of a whole feeder never pauses."""
    if not series.source.clock:  # Typed in or bundled, so not measured.
        return
    yield from sign_warnings(said, series, conversion)
    yield from fault_warnings(said, series, conversion, {"": find_faults(series, is_feeder)})


def sign_warnings(said: str, series: Series, conversion: Conversion) -> Iterator[str]:
    night = series.values[:, : math.ceil(_NIGHT_SHARE * series.values.shape[1])]
    if np.nanmedian(night) < 0 and np.nanmedian(series.values) < 0:
        yield (
            f"{said} is negative, even at night. If it logs demand so, set scale = "
            f"{-conversion.table.scale:g}. Its kvar then most likely needs the same."
        )


def quantity_warnings(said: str, conversion: Conversion, kv: float) -> Iterator[str]:
    """Of kVA or amps that are taken as kW. `kv` is the voltage that amps are likely to be at."""
    unit, table = conversion.stated, conversion.table
    if unit is None or unit.kind not in _NO_KW or conversion.has_own_scale:
        return
    fix = "Pick a column of kW or MW"
    if unit.kind != "reactive" and not table.normalize:
        kva = unit.factor * (SQRT3 * kv if unit.kind == "current" else 1)
        kva /= conversion.hours if unit.per_interval else 1
        at = f"{kv:g} kV and " if unit.kind == "current" else ""
        scale = table.scale * kva * _USUAL_POWER_FACTOR
        fix += f", or set scale = {scale:.4g} for {at}a power factor of {_USUAL_POWER_FACTOR}"
    yield f"{said} is in {unit.text}, but it is taken as kW. {_NO_KW[unit.kind]}. {fix}."


def interval_warnings(said: str, conversion: Conversion) -> Iterator[str]:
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


def size_warnings(
    said: str, peak: float, model: float, conversion: Conversion, unit: str = "kW"
) -> Iterator[str]:
    """Of a `peak` that is about a thousand times more or less than the model's loads have."""
    stated, table = conversion.stated, conversion.table
    if not (peak and model) or 1 / _FAR_OFF < peak / abs(model) < _FAR_OFF:
        return
    if stated and stated.kind == "current" and not conversion.has_own_scale:
        return  # The remedy for amps is another.
    thousands = round(math.log(abs(model) / peak, 1000)) or (1 if peak < abs(model) else -1)
    factor = 1000.0**thousands * (conversion.applied.factor if conversion.applied else 1)
    prefix = {-1: "", 0: "k", 1: "M", 2: "G"}.get(round(math.log(factor, 1000)))
    if prefix is None or table.normalize or (stated and stated.kind in ("apparent", "current")):
        fix = "Check scale and rated_kw."
    else:
        right = prefix + unit[1:] + ("h" if stated and stated.per_interval else "")
        fix = f'If the values are in {right}, set unit = "{right}".'
    yield (
        f"{said} comes to a peak of {peak:,.{1 if peak > 10 else 4}f} {unit}, where the model's "
        f"loads would have about {model:,.1f} {unit}. {fix}"
    )


def multiplier_warnings(
    said: str, series: Series, conversion: Conversion, loads_kw: Sequence[float]
) -> Iterator[str]:
    """Of a profile that multiplies the kW of these loads, but is no multiplier."""
    peak, total_kw = float(np.nanmax(np.abs(series.values))), sum(loads_kw)
    is_in_kw = conversion.applied and not (conversion.is_multiplier or conversion.has_own_scale)
    if is_in_kw and peak <= LARGEST_PLAUSIBLE_MULTIPLIER and not np.allclose(loads_kw, 1):
        yield (
            f"{said} is in kW, but it multiplies the {total_kw:,.6g} kW that its loads have in the "
            f"model. For them to draw what was measured, set rated_kw = {total_kw:.6g}, or give "
            "the file under [meters]."
        )
    elif conversion.table.rated_kw and series.source.clock:
        yield from size_warnings(said, peak * total_kw, total_kw, conversion)


def find_faults(series: Series, is_feeder: bool) -> list[Fault]:
    """Lone spikes, and stretches that are at zero or stuck."""
    values, per_day = series.values.ravel(), series.values.shape[1]
    changes = values[1:] != values[:-1]
    repeats = len(changes) - int(np.count_nonzero(changes))
    faults = _spikes(np.abs(values), is_feeder, is_steady=repeats > len(values) / 2)
    least = math.ceil(per_day * _STUCK_HOURS / 24) if is_feeder else per_day
    if not is_feeder and repeats < least - 1:
        return faults
    firsts = np.flatnonzero(np.append(True, changes))
    counts = np.diff(firsts, append=len(values))
    if len(firsts) >= _FEWEST_LEVELS:
        least = max(least, _STUCK_READINGS * int(np.median(counts)))
        is_stuck = (counts >= least) & (values[firsts] != 0)
        faults += _unless_habit("stuck", firsts[is_stuck], counts[is_stuck], series)
    return faults + _zero_stretches(series, is_feeder)


def lasting_peak(series: Series) -> float:
    """The peak without any lone spike."""
    return _lasting(np.abs(series.values.ravel()).repeat(1 if series.values.size > 1 else 2))


def _lasting(sizes: Floats) -> float:
    """The highest level that two readings in a row reach."""
    return float(np.fmax.reduce(np.minimum(sizes[1:], sizes[:-1]), initial=0))


def _spikes(sizes: Floats, is_feeder: bool, is_steady: bool) -> list[Fault]:
    lasting = _lasting(sizes)
    factor = (_SPIKE_IF_STEADY if is_steady else _SPIKE) if is_feeder else _SPIKE_OF_CUSTOMER
    found = np.flatnonzero(sizes > factor * lasting)
    if not lasting or len(found) > max(2, len(sizes) // _READINGS_TO_A_SPIKE) or not len(found):
        return []
    # A home's load jumps about all the time, and its highest jump is no fault.
    others = np.delete(sizes, found)
    jump = np.fmax.reduce(np.abs(np.diff(others)), initial=0)
    return [Fault("spike", int(at), 1) for at in found if sizes[at] - lasting > 2 * jump]


def _zero_stretches(series: Series, is_feeder: bool) -> list[Fault]:
    sizes, per_day = np.abs(series.values.ravel()), series.values.shape[1]
    is_zero = sizes <= _NEAR_ZERO * np.nanmean(sizes) if is_feeder else sizes == 0
    firsts, ends = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2).T
    counts = ends - firsts
    if len(firsts) > max(2, len(series.values) / (_RULE_DAYS if is_feeder else _HABIT_DAYS)):
        return []  # It is switched off as a rule.
    # A flow that turns round comes near zero too, but only for a moment.
    lasts = (counts > 2) | (sizes[firsts] == 0) if is_feeder else counts >= per_day
    return _unless_habit("zero", firsts[lasts], counts[lasts], series)


def _unless_habit(kind: str, firsts: Ints, counts: Ints, series: Series) -> list[Fault]:
    is_often = len(firsts) > max(2, len(series.values) / _HABIT_DAYS)
    share = counts.sum() / series.values.size
    is_rule = len(firsts) > max(2, len(series.values) / _RULE_DAYS)
    if is_rule or (is_often and share > _HABIT_SHARE) or share > 1 - _HABIT_SHARE:
        return []
    return [Fault(kind, *pair) for pair in zip(firsts.tolist(), counts.tolist(), strict=True)]


def fault_warnings(
    said: str,
    series: Series | Mapping[str, Series],
    conversion: Conversion,
    faults: Mapping[str, Sequence[Fault]],
) -> Iterator[str]:
    """One for each kind. `faults` are by meter, and under "" if they are of the whole."""
    table, entries, found = conversion.table, list[str](), list[str]()
    entries += (_entry(one.start, one.end, one.meter) for one in table.leave_out)
    may_bridge = False
    for kind, words in _WORDS.items():
        own = [(meter, f) for meter, all_own in faults.items() for f in all_own if f.kind == kind]
        places = []
        for meter, fault in sorted(own, key=lambda pair: -pair[1].readings)[:_MOST_NAMED]:
            one = series if isinstance(series, Series) else series[meter]
            start, end = (_moment(one, at) for at in (fault.first, fault.first + fault.readings))
            when = (
                f"{start:%Y-%m-%d %H:%M}"
                if one.start
                else f"{start:%H:%M} of day {start.timetuple().tm_yday}"
            )
            hours = (
                f" for {(end - start).total_seconds() / 3600:.4g} h" if fault.readings > 1 else ""
            )
            places.append((f'meter "{meter}" ' if meter else "") + f"at {when}{hours}")
            entries += [_entry(start, end, meter)] if one.start else []
            may_bridge = may_bridge or end - start < dt.timedelta(1)
        if own:
            times = f"{counted(len(own), 'time')}: " if own[1:] else ""
            found.append(f"{said} {words} {times}{some(places)}.")
    if not found:
        return
    if len(entries) == len(table.leave_out):
        yield f"{' '.join(found)} Correct such values in the file."
        return
    fix = f"To leave such readings out, set leave_out = [{', '.join(entries)}]"
    if may_bridge and not table.fill:
        fix += ', and to keep the rest of their days, fill = "linear"'
    yield f"{' '.join(found)} {fix}."


def _moment(series: Series, reading: int) -> dt.datetime:
    midnight = dt.datetime.combine(series.start or dt.date(2015, 1, 1), dt.time())
    return midnight + dt.timedelta(seconds=round(reading * 86400 / series.values.shape[1]))


def _entry(start: dt.date, end: dt.date | None, meter: str | int | None) -> str:
    keys = [f"start = {start.isoformat()}"]
    keys += [f"end = {end.isoformat()}"] if end else []
    keys += [f'meter = "{meter}"'] if meter else []
    return f"{{ {', '.join(keys)} }}"
