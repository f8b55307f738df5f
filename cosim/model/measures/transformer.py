"""A larger transformer in place of another, or more beside it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from cosim.model.dss_text import array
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
    smallest,
)
from cosim.model.measures.works import Works
from cosim.model.settings import Options


class TransformerValues(Options):
    """A transformer in place of another, or more beside it. Give `kva` or `parallel`."""

    kva: float | None = Field(None, gt=0, description="The rating of the new first winding.")
    r_percent: float | None = Field(
        None, gt=0, le=20, description="Its load loss, in % of its rating; by default as it was."
    )
    x_percent: float | None = Field(
        None, gt=0, le=50, description="Its reactance, in % on its rating; by default as it was."
    )
    parallel: int | None = Field(
        None, ge=1, le=MOST_IN_PARALLEL, description="How many identical units are added."
    )

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        unit = self.kva or self.r_percent or self.x_percent
        if unit if self.parallel else not self.kva:
            raise ValueError("a transformer needs either kva, with any impedances, or parallel")
        return self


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


def _transformers(costs: dict[float, float]) -> tuple[TransformerSize, ...]:
    return tuple(TransformerSize(kva=kva, cost=cost) for kva, cost in costs.items())


# DISCO prices 300, 1,000 and 10,000 kVA. The rest lie on the straight lines through those.
_THREE_PHASE = _transformers(
    {300: 17_300, 400: 19_000, 500: 20_600, 630: 22_800, 800: 25_600, 1000: 28_900}
    | {1600: 38_800, 2500: 53_800, 5000: 95_200, 10_000: 178_100, 20_000: 344_000}
    | {40_000: 675_000}
)
# DISCO prices 25, 50 and 100 kVA, and the larger ones continue that line.
_ONE_PHASE = _transformers({25: 6600, 50: 7000, 100: 7800, 167: 8900, 333: 11_500, 500: 14_200})


class TransformerPrices(Prices):
    transformers: tuple[TransformerSize, ...] | None = Field(
        None, description="Three-phase transformers; by default the bundled ones."
    )
    one_phase_transformers: tuple[TransformerSize, ...] | None = Field(
        None, description="One-phase transformers; by default the bundled ones."
    )
    transformer_years: float = Field(35, ge=1, description="The life of a transformer.")

    def transformer_sizes(self, phases: int) -> tuple[str, tuple[TransformerSize, ...]]:
        key, own, default = "transformers", self.transformers, _THREE_PHASE
        if phases == 1:
            key, own, default = "one_phase_transformers", self.one_phase_transformers, _ONE_PHASE
        return key, tuple(sorted(default if own is None else own, key=lambda size: size.kva))


class TransformerUpgrade(NetworkKind[TransformerPrices]):
    name, noun, plural = "transformer", "transformer upgrade", "transformer upgrades"
    wording = "a new transformer of {kva:,.6g} kVA"
    symbol = "hexagon"
    prices = TransformerPrices

    def words(self, values: Values) -> str:
        return in_parallel(self.name, values) or super().words(values)

    def buses(self, site: Site, where: str) -> list[str]:
        return [site.equipment.transformers[where].far]

    def sizes(self, site: Site, costs: TransformerPrices, where: str) -> Iterator[Values]:
        unit = find(site.equipment.transformers, where, "transformer")
        sizes = listed(*costs.transformer_sizes(unit.phases))
        yield from ({"kva": size.kva} for size in sizes if size.kva > unit.kva[0] * SAME_SIZE)
        if sizes[-1].kva >= unit.kva[0]:
            yield from ({"parallel": count} for count in PARALLELS_OFFERED)

    def quote(self, site: Site, costs: TransformerPrices, asked: Asked) -> Quote:
        unit = find(site.equipment.transformers, asked.where, "transformer")
        values = checked(TransformerValues, asked)
        key, sizes = costs.transformer_sizes(unit.phases)
        size = smallest(asked, key, sizes, "kva", values.get("kva", unit.kva[0]))
        if size and "kva" in values:
            values = size.model_dump(include={"r_percent", "x_percent"}, exclude_none=True) | values
        price = values.get("parallel", 1) * size.cost * costs.rate(key) if size else 0.0
        return Quote(values, price)

    def build(self, works: Works, where: str, values: Values) -> None:
        unit = works.equipment.transformers[where]
        factor = values["parallel"] + 1 if "parallel" in values else values["kva"] / unit.kva[0]
        # Its impedances are per cent of its rating, so in ohms they fall as that rises.
        kva = tuple(size * factor for size in unit.kva)
        changes = [f"kvas={array(kva)}"]
        if r_percent := values.get("r_percent"):
            shares = np.array(unit.r_percent) if sum(unit.r_percent[:2]) else np.ones(len(kva))
            changes.append(f"%rs={array(shares * r_percent / shares[:2].sum())}")
        if x_percent := values.get("x_percent"):
            pairs = np.array(unit.x_percent) * x_percent / unit.x_percent[0]
            named = zip(("xhl", "xht", "xlt"), pairs.tolist(), strict=False)
            changes += [f"{name}={value!r}" for name, value in named]
        works.edit(where, *changes)
        unrated = Rating(where, unit.buses, unit.phases, kv=unit.kv, delta=unit.delta)
        rating = works.ratings.get(where, unrated)
        if "parallel" in values:
            kva = tuple(size * factor for size in rating.kva)
        if kva:
            works.ratings[where] = rating._replace(kva=kva)
            if works.given.phase_meters[0].element == where:
                works.head_kva = kva[0]
