"""The catalogue of equipment and its prices, which the `[costs]` table overrides.

"DISCO" is the generic cost database, version 2, of NREL's DISCO, in US dollars. "eDisGo" is that
tool's default costs, in euros. Every figure without a source is illustrative.
"""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from cosim.model.settings import Options

LOW_VOLTAGE_KV = 1.0
MEDIUM_VOLTAGE_KV = 36.0
KM_PER_UNIT = {"mi": 1.609344, "kft": 0.3048, "km": 1.0, "m": 1e-3, "ft": 0.3048e-3}
_DOLLARS_PER_EURO = 1.08
"""About the mean rate of 2023 and 2024."""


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


class TransformerSize(Options):
    """An entry of `transformers` or `one_phase_transformers`."""

    kva: float = Field(gt=0, description="Its rating.")
    cost: float = Field(ge=0, description="Its installed cost.")
    r_percent: float | None = Field(
        None, gt=0, le=20, description="Its load loss; by default that of the one it replaces."
    )
    x_percent: float | None = Field(
        None, gt=0, le=50, description="Its reactance; by default that of the one it replaces."
    )


class CapacitorSize(Options):
    """An entry of `capacitors`."""

    kvar: float = Field(gt=0, description="Its rating.")
    cost: float = Field(ge=0, description="Its installed cost, without a control.")


class RegulatorSize(Options):
    """An entry of `regulators`."""

    kv: float = Field(gt=0, description="The highest line-to-line voltage that it is made for.")
    cost: float = Field(ge=0, description="Its installed cost.")


def _conductors(*rows: tuple[float, float, float | None, float, float]) -> tuple[Conductor, ...]:
    return tuple(Conductor(**dict(zip(Conductor.model_fields, row, strict=True))) for row in rows)


def _transformers(costs: dict[float, float]) -> tuple[TransformerSize, ...]:
    return tuple(TransformerSize(kva=kva, cost=cost) for kva, cost in costs.items())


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
# DISCO prices 300, 1,000 and 10,000 kVA. The rest lie on the straight lines through those.
_THREE_PHASE = _transformers(
    {300: 17_300, 400: 19_000, 500: 20_600, 630: 22_800, 800: 25_600, 1000: 28_900}
    | {1600: 38_800, 2500: 53_800, 5000: 95_200, 10_000: 178_100, 20_000: 344_000}
    | {40_000: 675_000}
)
# DISCO prices 25, 50 and 100 kVA, and the larger ones continue that line.
_ONE_PHASE = _transformers({25: 6600, 50: 7000, 100: 7800, 167: 8900, 333: 11_500, 500: 14_200})
_CAPACITORS = tuple(
    CapacitorSize(kvar=kvar, cost=cost)
    for kvar, cost in {50: 4000, 150: 8000, 300: 10_000, 600: 14_000, 1200: 21_000}.items()
)
# DISCO prices those for 12.47 and 25 kV. The one for low voltage is illustrative.
_REGULATORS = tuple(
    RegulatorSize(kv=kv, cost=cost) for kv, cost in {1: 30_000, 15: 150_000, 26: 220_000}.items()
)


class Costs(Options):
    """What measures cost. Each key replaces a bundled default, and is in your own currency."""

    per_dollar: float | None = Field(
        None,
        gt=0,
        le=1e9,
        description="Units of your currency for one US dollar. It converts the bundled prices of"
        " measures, and not those that you give.",
    )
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
    transformers: tuple[TransformerSize, ...] | None = Field(
        None, description="Three-phase transformers; by default the bundled ones."
    )
    one_phase_transformers: tuple[TransformerSize, ...] | None = Field(
        None, description="One-phase transformers; by default the bundled ones."
    )
    capacitors: tuple[CapacitorSize, ...] | None = Field(
        None, description="New capacitors; by default the bundled ones."
    )
    regulators: tuple[RegulatorSize, ...] | None = Field(
        None, description="New line regulators; by default the bundled ones."
    )
    capacitor_control: float = Field(
        4000, ge=0, description="The price of a control for a new capacitor."
    )
    regulator_setting: float = Field(
        500, ge=0, description="The price of a new setting of a regulator or tap changer (DISCO)."
    )
    capacitor_setting: float = Field(
        2000, ge=0, description="The price of a new setting of a capacitor control (DISCO)."
    )
    tap_setting: float = Field(500, ge=0, description="The price of moving a fixed tap.")
    inverter_setting: float = Field(
        50, ge=0, description="The price of new settings for one PV inverter."
    )
    inverter_per_kva: float = Field(
        100, ge=0, description="The price of each kVA by which a PV inverter is made larger."
    )
    feeder_control: float = Field(
        5000,
        ge=0,
        description="The price of the meter and controller for a cap that follows the feeder's"
        " demand, or that a dispatcher sets.",
    )
    pv_link: float = Field(
        300, ge=0, description="The price of the link from that controller to one PV inverter."
    )
    line_years: float = Field(40, ge=1, description="The life of a line.")
    transformer_years: float = Field(35, ge=1, description="The life of a transformer.")
    regulator_years: float = Field(30, ge=1, description="The life of a regulator.")
    capacitor_years: float = Field(20, ge=1, description="The life of a capacitor.")

    def life_years(self, kind: str) -> float | None:
        """How long a measure of this kind lasts. None for a setting, which doesn't wear."""
        life: float | None = getattr(self, f"{kind}_years", None)
        return life

    def rate(self, key: str) -> float:
        """What turns the prices under a key into the user's currency."""
        return 1.0 if key in self.model_fields_set else self.per_dollar or 1.0

    def price(self, key: str) -> float:
        return float(getattr(self, key)) * self.rate(key)

    def conductors(self, kv: float) -> tuple[str, tuple[Conductor, ...]]:
        """The key that lists the conductors for a voltage, and those, the smallest first."""
        bundled = _UNDERGROUND if self.underground else _OVERHEAD
        key, own, default = "lines", self.lines, bundled * (kv <= MEDIUM_VOLTAGE_KV)
        if kv <= LOW_VOLTAGE_KV:
            key, own, default = "lv_lines", self.lv_lines, _LOW_VOLTAGE
        return key, tuple(sorted(default if own is None else own, key=lambda size: size.amps))

    def transformer_sizes(self, phases: int) -> tuple[str, tuple[TransformerSize, ...]]:
        key, own, default = "transformers", self.transformers, _THREE_PHASE
        if phases == 1:
            key, own, default = "one_phase_transformers", self.one_phase_transformers, _ONE_PHASE
        return key, tuple(sorted(default if own is None else own, key=lambda size: size.kva))

    def capacitor_sizes(self) -> tuple[CapacitorSize, ...]:
        sizes = _CAPACITORS if self.capacitors is None else self.capacitors
        return tuple(sorted(sizes, key=lambda size: size.kvar))

    def regulator_sizes(self) -> tuple[RegulatorSize, ...]:
        sizes = _REGULATORS if self.regulators is None else self.regulators
        return tuple(sorted(sizes, key=lambda size: size.kv))
