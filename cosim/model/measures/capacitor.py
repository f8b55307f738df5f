"""A new capacitor, fixed or switched by its own voltage."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self

from pydantic import Field, model_validator

from cosim.model.dss_text import quoted
from cosim.model.measures.kind import (
    Asked,
    NetworkKind,
    Prices,
    Quote,
    Site,
    Values,
    checked,
    smallest,
)
from cosim.model.measures.works import RELAY_V, Works
from cosim.model.settings import Options


class CapacitorValues(Options):
    """A new capacitor. With `on_pu` and `off_pu` it is switched by its own voltage."""

    kvar: float = Field(gt=0, description="Its rating, over all its phases.")
    on_pu: float | None = Field(None, ge=0.5, le=1.5, description="It closes below this voltage.")
    off_pu: float | None = Field(None, ge=0.5, le=1.5, description="It opens above this voltage.")

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        on, off = self.on_pu, self.off_pu
        if (on or off) and not (on and off and on < off):
            raise ValueError("a switched capacitor needs on_pu and a higher off_pu")
        return self


class CapacitorSize(Options):
    """An entry of `capacitors`."""

    kvar: float = Field(gt=0, description="Its rating.")
    cost: float = Field(ge=0, description="Its installed cost, without a control.")


_CAPACITORS = tuple(
    CapacitorSize(kvar=kvar, cost=cost)
    for kvar, cost in {50: 4000, 150: 8000, 300: 10_000, 600: 14_000, 1200: 21_000}.items()
)


class CapacitorPrices(Prices):
    capacitors: tuple[CapacitorSize, ...] | None = Field(
        None, description="New capacitors; by default the bundled ones."
    )
    capacitor_control: float = Field(
        4000, ge=0, description="The price of a control for a new capacitor."
    )
    capacitor_years: float = Field(20, ge=1, description="The life of a capacitor.")

    def capacitor_sizes(self) -> tuple[CapacitorSize, ...]:
        sizes = _CAPACITORS if self.capacitors is None else self.capacitors
        return tuple(sorted(sizes, key=lambda size: size.kvar))


class NewCapacitor(NetworkKind[CapacitorPrices]):
    name, noun, plural = "capacitor", "new capacitor", "new capacitors"
    wording = "a new capacitor of {kvar:,.6g} kvar"
    symbol = "bowtie"
    prices = CapacitorPrices

    def words(self, values: Values) -> str:
        try:
            band = ", on below {on_pu:.4g} pu and off above {off_pu:.4g}".format(**values)
        except (KeyError, TypeError, ValueError):
            band = ""
        return super().words(values) + band

    def place(self, where: str) -> str:
        return f"at bus {where}"

    def buses(self, site: Site, where: str) -> list[str]:
        return [site.feeder.bus(where).name]

    def price_keys(self, values: Values) -> list[set[str]]:
        return [{"capacitors"}, {"capacitor_control"}] if "on_pu" in values else [{"capacitors"}]

    def sizes(self, site: Site, costs: CapacitorPrices, where: str) -> Iterable[Values]:
        return [{"kvar": size.kvar} for size in costs.capacitor_sizes()]

    def quote(self, site: Site, costs: CapacitorPrices, asked: Asked) -> Quote:
        site.feeder.legs(asked.where)
        values, control = checked(CapacitorValues, asked), 0.0
        if "on_pu" in values:
            site.need_controls("a switched capacitor")
            control = costs.price("capacitor_control")
        size = smallest(asked, "capacitors", costs.capacitor_sizes(), "kvar", values["kvar"])
        return Quote(values, (size.cost * costs.rate("capacitors") if size else 0.0) + control)

    def build(self, works: Works, where: str, values: Values) -> None:
        legs = works.given.legs(where)
        for leg in legs:
            volts, name = abs(leg.phasor_v), f"{leg.bus}_{leg.node}"
            plates = (quoted(f"{leg.bus}.{node}") for node in (leg.node, leg.other))
            wiring = "phases=1 bus1={} bus2={}".format(*plates)
            if leg.other and "on_pu" in values:
                # A control reads to earth, except on a delta of several phases. So two halves of
                # the bank stand across the same pair of nodes.
                nodes = quoted(f"{leg.bus}.{leg.node}.{leg.other}.{leg.node}")
                wiring = f"phases=2 conn=delta bus1={nodes}"
            size = f"kv={volts / 1000!r} kvar={values['kvar'] / len(legs)!r}"
            bank = works.new("capacitor", name, wiring, size)
            if "on_pu" in values:
                on, off = (values[key] * RELAY_V for key in ("on_pu", "off_pu"))
                control = works.new(
                    "capcontrol",
                    name,
                    f"capacitor={bank} element=capacitor.{bank} terminal=1 type=voltage",
                    f"ptratio={volts / RELAY_V!r}",
                )
                works.tune(f"capcontrol.{control}", {"onsetting": on, "offsetting": off})
