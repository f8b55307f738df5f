"""A new setting of a regulator's control, of a capacitor's control, or of a fixed tap."""

from __future__ import annotations

from typing import Any

from pydantic import Field

from cosim.errors import suggest
from cosim.model.dss_text import quoted
from cosim.model.equipment import Equipment
from cosim.model.measures.kind import (
    Asked,
    NetworkKind,
    Prices,
    Quote,
    Site,
    Values,
    checked,
    refuse,
)
from cosim.model.measures.works import Works
from cosim.model.settings import Options

_PROPERTIES = {"on": "onsetting", "off": "offsetting", "v_min": "vmin", "v_max": "vmax"}


class RegulatorSetting(Options):
    """New settings of a RegControl, in its own volts."""

    vreg: float | None = Field(None, gt=0, description="The voltage that it holds.")
    band: float | None = Field(None, gt=0, description="The whole width of its band.")
    r: float | None = Field(None, description="Line drop compensation, resistive.")
    x: float | None = Field(None, description="Line drop compensation, reactive.")


class CapacitorSetting(Options):
    """New settings of a CapControl, in the units of its type."""

    on: float | None = Field(None, description="Its `ONsetting`.")
    off: float | None = Field(None, description="Its `OFFsetting`.")
    v_min: float | None = Field(
        None, gt=0, description="Its `Vmin`: the volts below which an override closes it."
    )
    v_max: float | None = Field(
        None, gt=0, description="Its `Vmax`: the volts above which an override opens it."
    )


class TapSetting(Options):
    """A new fixed tap of a transformer."""

    tap: float = Field(gt=0, description="The tap, in per unit of the winding's voltage.")
    winding: int | None = Field(
        None,
        ge=1,
        description="The winding that is tapped; by default the one away from the source.",
    )


class SettingPrices(Prices):
    regulator_setting: float = Field(
        500, ge=0, description="The price of a new setting of a regulator or tap changer (DISCO)."
    )
    capacitor_setting: float = Field(
        2000, ge=0, description="The price of a new setting of a capacitor control (DISCO)."
    )
    tap_setting: float = Field(500, ge=0, description="The price of moving a fixed tap.")


class NewSetting(NetworkKind[SettingPrices]):
    name, noun, plural = "setting", "new setting", "new settings"
    symbol = "cross"
    prices = SettingPrices

    def buses(self, site: Site, where: str) -> list[str]:
        equipment = site.equipment
        if where in equipment.transformers:
            return [equipment.transformers[where].far]
        if where in equipment.regulators:
            return [equipment.regulators[where].bus]
        return [bank.bus for bank in equipment.capacitors.values() if bank.control == where]

    def quote(self, site: Site, costs: SettingPrices, asked: Asked) -> Quote:
        where, equipment = asked.where, site.equipment
        controls = {bank.control for bank in equipment.capacitors.values() if bank.control}
        if where in equipment.transformers:
            return Quote(_tap(equipment, asked), costs.price("tap_setting"))
        if where in equipment.regulators:
            values, key = checked(RegulatorSetting, asked), "regulator_setting"
        elif where in controls:
            values, key = checked(CapacitorSetting, asked), "capacitor_setting"
        else:
            known = [*equipment.regulators, *sorted(controls), *equipment.transformers]
            message = f'the feeder has no regcontrol, capcontrol or transformer "{where}"'
            raise refuse(message, suggest(where, known), "where")
        site.need_controls("a new setting")
        if not values:
            fix = "Give a regcontrol vreg, band, r or x, and a capcontrol on, off, v_min or v_max."
            raise refuse(f"nothing is set at {where}", fix)
        return Quote(values, costs.price(key))

    def build(self, works: Works, where: str, values: Values) -> None:
        if "tap" in values:
            # The halves of a centre-tapped winding are two windings on one bus.
            buses = works.equipment.transformers[where].buses
            alike = (n for n, bus in enumerate(buses, 1) if bus == buses[values["winding"] - 1])
            works.edit(where, *(f"wdg={number} tap={values['tap']!r}" for number in alike))
        else:
            works.commands.append(f"edit {quoted(where)}")
            works.tune(where, {_PROPERTIES.get(key, key): value for key, value in values.items()})


def _tap(equipment: Equipment, asked: Asked) -> dict[str, Any]:
    unit = equipment.transformers[asked.where]
    if unit.regulated:
        controls = equipment.regulators.values()
        control = next(one.name for one in controls if one.transformer == unit.name)
        raise refuse(f"{control} moves the tap of {unit.name}", "Give that a new vreg.", "where")
    values = {"winding": unit.far_winding} | checked(TapSetting, asked)
    if values["winding"] > len(unit.taps):
        raise refuse(f"{unit.name} has {len(unit.taps)} windings", "Choose one.", "winding")
    low, high = unit.tap_range[values["winding"] - 1]
    if not low <= values["tap"] <= high:
        message = f"the taps of {unit.name} run from {low:g} to {high:g} pu"
        raise refuse(message, "Choose one in that range.", "tap")
    return values
