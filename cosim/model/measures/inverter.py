"""New settings of PV inverters, or larger ones. Its values are the keys of `Inverter`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from pydantic import Field

from cosim.model.dss_text import quoted
from cosim.model.equipment import PvUnit
from cosim.model.inverter import Inverter
from cosim.model.measures.kind import (
    Asked,
    Prices,
    PvKind,
    Quote,
    Site,
    Values,
    refuse,
    table_of,
)

if TYPE_CHECKING:
    from cosim.model.plan import Generator


class InverterPrices(Prices):
    inverter_setting: float = Field(
        50, ge=0, description="The price of new settings for one PV inverter."
    )
    inverter_per_kva: float = Field(
        100, ge=0, description="The price of each kVA by which a PV inverter is made larger."
    )


class InverterSetting(PvKind[InverterPrices]):
    name, noun, plural = "inverter", "inverter setting", "inverter settings"
    symbol = "pentagon"
    prices = InverterPrices

    def price_keys(self, values: Values) -> list[set[str]]:
        return [{"inverter_setting"}]

    def quote(self, site: Site, costs: InverterPrices, asked: Asked) -> Quote:
        units, table = site.pv_matching(asked.where), table_of(Inverter, asked)
        values = table.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        if not values.keys() & {"control", "kva_per_kw"}:
            raise refuse("the inverter measure names no control", 'Add control = "volt-var".')
        if own := [unit for unit in units if unit.own and (table.volt_var or table.volt_watt)]:
            site.need_controls(f"a curve on {own[0].name}")
        grown = site.growth.pv_factor(asked.year) if site.growth else 1.0
        more_kva = sum(max(u.kw * values.get("kva_per_kw", 0) - u.kva, 0) for u in units) * grown
        setting = len(units) * costs.price("inverter_setting")
        return Quote(values, setting + more_kva * costs.price("inverter_per_kva"))

    def on_added(self, unit: Generator, values: Values, all_pv_kw: float) -> Generator:
        had = unit.inverter.model_dump() if unit.inverter else {}
        return replace(unit, inverter=Inverter(**{**had, **values}))

    def on_own(self, unit: PvUnit, values: Values, grown: float) -> list[str]:
        """Only its size. The engine writes the controls, since units share those."""
        if "kva_per_kw" not in values:
            return []
        kva = values["kva_per_kw"] * unit.kw * grown
        return [f"edit {quoted(unit.name)} kva={kva!r} kvarmax={kva!r} kvarmaxabs={kva!r}"]
