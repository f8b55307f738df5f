"""New conductors on a line, or more circuits beside it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from cosim.model.dss_text import impedance_properties
from cosim.model.equipment import Line
from cosim.model.loading import Rating
from cosim.model.measures.kind import (
    MOST_IN_PARALLEL,
    PARALLELS_OFFERED,
    SAME_SIZE,
    Asked,
    NetworkKind,
    Prices,
    Quote,
    Site,
    Values,
    checked,
    find,
    in_parallel,
    listed,
    refuse,
    smallest,
)
from cosim.model.measures.works import Works
from cosim.model.settings import Options

LOW_VOLTAGE_KV = 1.0
MEDIUM_VOLTAGE_KV = 36.0
_DOLLARS_PER_EURO = 1.08
"""About the mean rate of 2023 and 2024."""
_EMERGENCY_SHARE = 1.25
_ROUNDING, _LEAST_OHM_PER_KM = 1e-9, 1e-6


class LineValues(Options):
    """New conductors on a line, or more circuits beside it. Give `amps` or `parallel`."""

    amps: float | None = Field(None, gt=0, description="The rating of the new conductors.")
    r_ohm_per_km: float | None = Field(
        None, gt=0, description="Their resistance; by default that of the catalogue's conductor."
    )
    x_ohm_per_km: float | None = Field(
        None, gt=0, description="Their reactance; by default the catalogue's, or else as it was."
    )
    parallel: int | None = Field(
        None, ge=1, le=MOST_IN_PARALLEL, description="How many identical circuits are added."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        conductor = self.amps or self.r_ohm_per_km or self.x_ohm_per_km
        if conductor if self.parallel else not self.amps:
            raise ValueError("a line needs either amps, with any impedances, or parallel alone")
        return self


class Conductor(Options):
    """An entry of `lines` or `lv_lines`."""

    amps: float = Field(gt=0, description="Its rating.")
    r_ohm_per_km: float = Field(gt=0, description="Its resistance, in positive sequence.")
    x_ohm_per_km: float | None = Field(
        None, gt=0, description="Its reactance; by default a line keeps the one it has."
    )
    cost_per_m: float = Field(
        ge=0, description="The cost of replacing a line's conductors with it."
    )
    new_cost_per_m: float | None = Field(
        None,
        ge=0,
        description="The cost of building one more circuit with it; by default `cost_per_m`.",
    )


def _conductors(*rows: tuple[float, float, float | None, float, float]) -> tuple[Conductor, ...]:
    return tuple(Conductor(**dict(zip(Conductor.model_fields, row, strict=True))) for row in rows)


# The ratings and prices of each first and last row are DISCO's, for three phases at 12.47 kV. The
# middle row's are interpolated. The resistances are illustrative, for aluminium of that rating.
_OVERHEAD = _conductors(
    (325, 0.37, None, 820, 1640), (600, 0.16, None, 1090, 2180), (960, 0.07, None, 1444, 2887)
)
_UNDERGROUND = _conductors(
    (295, 0.27, None, 1017, 2034), (600, 0.08, None, 1414, 2811), (900, 0.04, None, 1804, 3576)
)
# eDisGo's price of urban cable, which is mostly digging, for 150, 240 and 300 mm² of aluminium.
_LV_PER_M = 100 * _DOLLARS_PER_EURO
_LOW_VOLTAGE = _conductors(
    (275, 0.206, 0.08, _LV_PER_M, _LV_PER_M),
    (360, 0.125, 0.08, _LV_PER_M, _LV_PER_M),
    (420, 0.1, 0.08, _LV_PER_M, _LV_PER_M),
)


class LinePrices(Prices):
    length_unit: Literal["mi", "kft", "km", "m", "ft"] | None = Field(
        None, description="The unit of length of the lines for which the model states none."
    )
    underground: bool = Field(
        False,
        description="Use the bundled underground cables, not the overhead conductors, as the"
        " default `lines`.",
    )
    lines: tuple[Conductor, ...] | None = Field(
        None, description="Conductors for lines above 1 kV; by default the bundled ones."
    )
    lv_lines: tuple[Conductor, ...] | None = Field(
        None, description="Conductors for lines up to 1 kV; by default the bundled ones."
    )
    line_years: float = Field(40, ge=1, description="The life of a line.")

    def conductors(self, kv: float) -> tuple[str, tuple[Conductor, ...]]:
        """The key that lists the conductors for a voltage, and those, the smallest first."""
        bundled = _UNDERGROUND if self.underground else _OVERHEAD
        key, own, default = "lines", self.lines, bundled if kv <= MEDIUM_VOLTAGE_KV else ()
        if kv <= LOW_VOLTAGE_KV:
            key, own, default = "lv_lines", self.lv_lines, _LOW_VOLTAGE
        return key, tuple(sorted(default if own is None else own, key=lambda size: size.amps))


class LineUpgrade(NetworkKind[LinePrices]):
    name, noun, plural = "line", "line upgrade", "line upgrades"
    wording = "new conductors for {amps:,.6g} A"
    symbol = "line-ew"
    prices = LinePrices

    def words(self, values: Values) -> str:
        return in_parallel(self.name, values) or super().words(values)

    def buses(self, site: Site, where: str) -> list[str]:
        line = site.equipment.lines[where]
        return [line.near, line.far]

    def price_keys(self, values: Values) -> list[set[str]]:
        return [{"lines", "lv_lines"}]

    def sizes(self, site: Site, costs: LinePrices, where: str) -> Iterator[Values]:
        line = find(site.equipment.lines, where, "line")
        _length_m(line)
        for size in listed(*costs.conductors(line.kv)):
            new_ohm = size.r_ohm_per_km * (line.length_km or 0)
            if size.amps > line.amps * SAME_SIZE if line.amps else new_ohm < line.r_ohm:
                yield {"amps": size.amps}
        yield from ({"parallel": count} for count in PARALLELS_OFFERED)

    def quote(self, site: Site, costs: LinePrices, asked: Asked) -> Quote:
        line = find(site.equipment.lines, asked.where, "line")
        values, (key, sizes) = checked(LineValues, asked), costs.conductors(line.kv)
        if count := values.get("parallel"):
            price = _price_beside(line, count, key, sizes) if asked.cost is None else 0.0
            return Quote(values, price * costs.rate(key))
        metres, needed = _length_m(line), "" if "r_ohm_per_km" in values else "r_ohm_per_km"
        size = smallest(asked, key, sizes, "amps", values["amps"], needed)
        if size and needed:
            values = _no_worse(line, size) | values
        resistance = line.reconductored_ohm(values["r_ohm_per_km"], None).real
        if np.linalg.eigvalsh(resistance).min() < -_ROUNDING * resistance.max():
            message = (
                f"the mutual resistances of {line.name} are too uneven for so small a resistance"
            )
            raise refuse(message, "Write the new line into the model.", "r_ohm_per_km")
        return Quote(values, metres * size.cost_per_m * costs.rate(key) if size else 0.0)

    def build(self, works: Works, where: str, values: Values) -> None:
        line = works.equipment.lines[where]
        if circuits := values.get("parallel", 0):
            # Identical circuits side by side share the current evenly, so they are one element.
            circuits += 1
            ohm, nf = line.impedance_ohm / circuits, line.capacitance_nf * circuits
            amps, emergency_amps = line.amps * circuits, line.emergency_amps * circuits
        else:
            ohm = line.reconductored_ohm(values["r_ohm_per_km"], values.get("x_ohm_per_km"))
            nf = line.capacitance_nf
            amps, emergency_amps = values["amps"], values["amps"] * _EMERGENCY_SHARE
        length, unit = (line.length_km, "km") if line.length_km else (line.length, "none")
        properties = [impedance_properties(ohm, nf, length, unit, line.base_hz)]
        if amps:
            properties.append(f"normamps={amps!r} emergamps={emergency_amps!r}")
            unrated = Rating(where, (line.near, line.far), line.phases)
            works.ratings[where] = works.ratings.get(where, unrated)._replace(amps=amps)
        works.edit(where, *properties)


def _price_beside(line: Line, count: int, key: str, sizes: Sequence[Conductor]) -> float:
    """A line that is larger than any listed is priced as several of the largest."""
    metres, largest = _length_m(line), listed(key, sizes)[-1]
    size = next((size for size in sizes if size.amps * SAME_SIZE >= line.amps), largest)
    per_m = size.cost_per_m if size.new_cost_per_m is None else size.new_cost_per_m
    return count * max(math.ceil(line.amps / size.amps / SAME_SIZE), 1) * metres * per_m


def _length_m(line: Line) -> float:
    if line.switch:
        raise refuse(f"{line.name} is a switch, which has no length", "Choose a line.", "where")
    if line.length_km is None:
        message = f"{line.name} can't be priced, because its length of {line.length:g} has no unit"
        raise refuse(message, 'Set costs.length_unit to "mi", "kft", "km", "m" or "ft".')
    return 1000 * line.length_km


def _no_worse(line: Line, size: Conductor) -> dict[str, float]:
    """The catalogue's impedances, or the line's own where those are lower."""
    listed = size.model_dump(include={"r_ohm_per_km", "x_ohm_per_km"}, exclude_none=True)
    own_ohm = {"r_ohm_per_km": line.r_ohm, "x_ohm_per_km": line.x_ohm}
    own = {key: max(ohm / (line.length_km or 1), _LEAST_OHM_PER_KM) for key, ohm in own_ohm.items()}
    return {key: min(value, own[key]) for key, value in listed.items()}
