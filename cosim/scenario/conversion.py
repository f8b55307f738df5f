"""From a reading's own unit to cosim's: its unit, its rating, `normalize` and `scale`."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, Problem
from cosim.model.series import Series
from cosim.readers.table import Reading
from cosim.readers.table.units import Unit, parse_unit
from cosim.scenario.schema import ScaledTable

LARGEST_PLAUSIBLE_MULTIPLIER = 2.0
POWER = ("power", "energy", "share", "irradiance")
ACTIVE, REACTIVE = (
    ("power", "energy", "share", "apparent"),
    ("reactive", "power", "energy", "share"),
)
"""The kinds of unit that measured kW and kvar are converted from."""
_OWN_UNITS = {
    "price": "a price per kWh",
    "emissions": "kg per kWh",
    "power": "kW",
    "energy": "kW",
    "share": "a multiplier",
    "irradiance": "kW/m²",
    "reactive": "kvar",
    "apparent": "kVA",
}


@dataclass
class Conversion:
    """The factor, the steps that led to it, and what the user must be told."""

    table: ScaledTable
    stated: Unit | None
    """The unit that the scenario gives, or else the file."""
    hours: float
    """Over which a value that is an energy was measured."""
    applied: Unit | None = None
    """The unit that the values were converted from."""
    is_multiplier: bool = False
    """Whether the values are now shares of some rating, as far as anything says."""
    factor: float = 1.0
    steps: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    """Each is a sentence without its subject."""

    @property
    def has_own_scale(self) -> bool:
        """`scale` is the user's own conversion, unless it only turns the sign."""
        return "scale" in self.table.model_fields_set and self.table.scale != -1

    def apply(self, factor: float, step: str, *, tell: bool = False) -> None:
        self.factor *= factor
        self.steps.append(step)
        if tell:
            self.remarks.append(f"is {step}.")

    def divide(self, size: float, step: str, *, tell: bool = False) -> None:
        self.is_multiplier = True
        self.apply(1 / size, step, tell=tell)

    def of(self, series: Series) -> Series:
        is_told = self.stated is None or self.stated.text in "".join(self.steps[:1])
        words = self.steps if is_told or not self.stated else [self.stated.text, *self.steps]
        return replace(
            series,
            values=series.values if self.factor == 1 else series.values * self.factor,
            source=series.source._replace(unit=", ".join(words) or series.source.unit),
        )


class Converted(NamedTuple):
    series: Series
    conversion: Conversion


def convert(
    reading: Reading,
    table: ScaledTable,
    kinds: Container[str],
    *,
    of_plant: bool = False,
    is_measured: bool = False,
) -> Conversion:
    """Units of other `kinds` are left alone, and so are the file's unit and size under `scale`.

    `of_plant` allows the size that the file states. What `is_measured` is wanted in kW or kvar, so
    small values are not taken for multipliers.
    """
    values, given = reading.series.values, parse_unit(table.unit) if table.unit else None
    if given and given.kind not in kinds:
        raise InputError(Problem(f"it can't be in {given.text}", "Correct it.", key="unit"))
    hours = reading.interval_hours or 24 / values.shape[1]
    conversion = Conversion(table, given or reading.unit, hours)
    known = conversion.stated if conversion.stated and conversion.stated.kind in kinds else None
    unit = given if conversion.has_own_scale else known
    is_output = of_plant and known is not None and known.kind in ("power", "energy")
    size_kw = reading.size_kw if is_output and not table.rated_kw else None
    if table.normalize and (conversion.has_own_scale or not size_kw):
        if not (peak := _peak(reading.series)):
            raise InputError(Problem("a profile of zeros can't be normalised", "Check the column."))
        conversion.divide(peak, f"divided by its peak of {peak:,.6g}")
    else:
        if unit:
            is_certain = bool(given or table.rated_kw or size_kw or is_measured)
            _from_unit(conversion, unit, None if is_certain else _peak(reading.series), not given)
        if table.rated_kw:
            conversion.divide(table.rated_kw, f"divided by a rating of {table.rated_kw:,.10g} kW")
        elif size_kw:
            _per_kw_installed(conversion, size_kw, unit is not None)
    if table.scale != 1:
        conversion.apply(table.scale, f"multiplied by {table.scale:g}")
    return conversion


def _peak(series: Series) -> float:
    return float(np.nanmax(np.abs(series.values)))


def _from_unit(conversion: Conversion, unit: Unit, peak: float | None, tell: bool) -> None:
    """With a `peak`, the unit is in doubt."""
    per_hour = 1 / conversion.hours if unit.per_interval else 1
    prefix, own = unit.factor, _OWN_UNITS[unit.kind]
    conversion.applied, conversion.is_multiplier = unit, unit.kind in ("share", "irradiance")
    # A plant of 1 MW in MW, or fractions under a header of %, are multipliers already.
    is_small = peak is not None and 0 < peak * per_hour <= LARGEST_PLAUSIBLE_MULTIPLIER
    if unit.kind in POWER and prefix != 1 and is_small:
        prefix, own, conversion.is_multiplier = 1, "a mean over the hour", True
        conversion.remarks.append(
            f"is headed {unit.text} but never passes {LARGEST_PLAUSIBLE_MULTIPLIER:g}, "
            f'so it is used as it stands. To convert it, set unit = "{unit.text}".'
        )
    if prefix * per_hour != 1:
        over = f" in {conversion.hours * 60:g} min" if unit.per_interval else ""
        conversion.apply(prefix * per_hour, f"converted from {unit.text}{over} to {own}", tell=tell)
    if unit.kind == "irradiance":
        conversion.remarks.append("is irradiance, so it lacks a plant's losses.")


def _per_kw_installed(conversion: Conversion, size_kw: float, in_kw: bool) -> None:
    size = f"the plant's size of {size_kw:,.10g} kW, which the file gives"
    if in_kw:
        conversion.divide(size_kw, f"divided by {size}", tell=size_kw != 1)
        if conversion.table.normalize:
            conversion.remarks.append(
                "is not divided by its peak, which would overstate its output. Remove "
                "normalize, or add scale = 1 to divide by the peak all the same."
            )
    elif size_kw != 1:
        conversion.remarks.append(
            f"has a scale, so it is not divided by {size}. Without scale it would be "
            "converted to output per kW."
        )
