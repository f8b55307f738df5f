"""What a measure can be applied to, and what it costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache

from cachetools import LRUCache

from cosim.economics.cash_flow import net_present_value
from cosim.economics.costs import measure_costs
from cosim.engine.changes.inventory import equipment_of
from cosim.errors import InputError, Problem, suggest
from cosim.model.economics import Economics
from cosim.model.equipment import (
    KM_PER_UNIT,
    Capacitor,
    Equipment,
    Line,
    PvUnit,
    Regulator,
    Transformer,
)
from cosim.model.inverter import Inverter
from cosim.model.measures import KINDS, Measure
from cosim.model.measures.kind import Asked, Site
from cosim.model.plan import Battery, Plan
from cosim.model.study import Study

_PRICES_KEPT = 4096


class Assets:
    """The equipment of a study's feeder as it is in year 0, with the prices of changing it.

    Parameters
    ----------
    study : Study
        It gives the feeder, its PV and the `[costs]` table.

    Attributes
    ----------
    study : Study
        The study that it was given.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self._model, self._added_pv = study.ungrown or (study.model, study.pv)
        self._prices: LRUCache[Measure, Measure] = LRUCache(_PRICES_KEPT)

    @property
    def site(self) -> Site:
        """What each kind of measure is told of the feeder."""
        study = self.study
        return Site(
            study.feeder,
            study.model.controls,
            study.growth,
            lambda: self.equipment,
            self.pv_matching,
        )

    @cached_property
    def equipment(self) -> Equipment:
        """All the records, with `costs.length_unit` applied."""
        found, unit = equipment_of(self._model), self.study.costs.length_unit
        if unit is None:
            return found
        settled = {
            name: replace(line, length_km=line.length * KM_PER_UNIT[unit])
            for name, line in found.lines.items()
            if line.length_km is None and not line.switch
        }
        return replace(found, lines={**found.lines, **settled})

    @property
    def lines(self) -> Mapping[str, Line]:
        """Each line by its name, such as "line.l5".

        A record has `near` and `far` buses, `phases`, `kv`, `amps` (0 if unrated), `length_km`
        (None if the length has no unit), `switch`, `r_ohm` and `x_ohm`.
        """
        return self.equipment.lines

    @property
    def transformers(self) -> Mapping[str, Transformer]:
        """Each transformer by its name, such as "transformer.t1".

        A record has `near` and `far` buses, `phases`, `far_winding` (counted from 1), `rated` and
        `regulated`. Its `kv`, `kva`, `taps` and `tap_range` have one entry for each winding.
        """
        return self.equipment.transformers

    @property
    def regulators(self) -> Mapping[str, Regulator]:
        """Each regulator control by its name, such as "regcontrol.r1".

        A record has `transformer`, `bus`, the settings `vreg`, `band`, `r` and `x` in the control's
        own volts, and `volts_per_pu`.
        """
        return self.equipment.regulators

    @property
    def capacitors(self) -> Mapping[str, Capacitor]:
        """Each capacitor by its name, such as "capacitor.c1".

        A record has `bus` and `kvar`. If it is switched, it also has the name of its `control`,
        that control's `mode`, its `on` and `off` settings, `volts_per_pu`, and the lower and upper
        volts of its `override` (None if it has none).
        """
        return self.equipment.capacitors

    @cached_property
    def pv(self) -> Mapping[str, PvUnit]:
        """Each PV unit by its name.

        A record has `bus`, `kw`, `kva` and `own`, which is true for a PVSystem of the model.
        """
        added = {
            u.name: PvUnit(u.name, u.bus, u.kw, u.kw * (u.inverter or Inverter()).kva_per_kw, False)
            for u in self._added_pv
        }
        return {**added, **(self.equipment.pv if self._model.feeder.counts.get("pvsystem") else {})}

    def pv_matching(self, pattern: str) -> list[PvUnit]:
        """Find the PV units that a name or a pattern stands for.

        Parameters
        ----------
        pattern : str
            A key of `pv`, or a pattern such as "roof-*".

        Returns
        -------
        list
            The records from `pv`.

        Raises
        ------
        InputError
            If no unit matches.
        """
        if pattern in self.pv:
            return [self.pv[pattern]]
        found = [u for name, u in self.pv.items() if fnmatchcase(name.lower(), pattern.lower())]
        if not found:
            raise InputError(Problem(f'no PV unit matches "{pattern}"', suggest(pattern, self.pv)))
        return found

    def priced(self, measure: Measure) -> Measure:
        """Check a measure, and fill in what it leaves to the catalogue.

        Parameters
        ----------
        measure : Measure
            The measure to check. If it states a cost, that cost is kept.

        Returns
        -------
        Measure
            The same, with all its values and its cost at today's prices.

        Raises
        ------
        InputError
            If it doesn't fit the feeder, or can't be priced.
        """
        check_year(self.study, measure.year)
        if measure not in self._prices:
            asked = Asked(measure.where, measure.values, measure.cost, measure.year)
            values, price = KINDS[measure.kind].quote(self.site, self.study.costs, asked)
            cost = float(price if measure.cost is None else measure.cost)
            self._prices[measure] = replace(measure, values=values, cost=cost)
        return self._prices[measure]

    def upgrades(self, kind: str, where: str) -> list[Measure]:
        """List what the catalogue offers at one place.

        Parameters
        ----------
        kind : str
            "line", "transformer", "capacitor" or "regulator".
        where : str
            As in `Measure`.

        Returns
        -------
        list of Measure
            The choices with their prices, the cheapest first.

        Raises
        ------
        InputError
            If nothing of that kind can be built or priced there.
        """
        if kind not in KINDS:
            raise ValueError(f'the catalogue has no sizes of the kind "{kind}"')
        sizes = KINDS[kind].sizes(self.site, self.study.costs, where.strip().lower())
        choices = [self.priced(Measure(kind, where, values)) for values in sizes]
        return sorted(choices, key=lambda measure: measure.cost or 0.0)

    def present_cost(self, measure: Measure) -> float:
        """What buying a measure takes off NPV.

        Parameters
        ----------
        measure : Measure
            The measure, whose `year` sets how far its price is discounted.

        Returns
        -------
        float
            The discounted purchase and replacements, less the credit for the life that is left at
            the horizon. [currency]
        """
        money = self.study.economics or Economics()
        flow = measure_costs([self.priced(measure)], self.study.costs, money).net
        return net_present_value(flow.tolist(), money.discount_rate, money.inflation_rate)


@lru_cache(maxsize=2)
def assets_of(study: Study) -> Assets:
    """The designs of a search share most of their measures, so each is priced once."""
    return Assets(study)


def check_year(study: Study, year: int, key: str = "year") -> None:
    """Refuse a year of purchase or retirement that the study never reaches."""
    horizon = (study.economics or Economics()).years
    if year > horizon:
        message = f"year {year} is beyond the horizon of {horizon} years"
        raise InputError(Problem(message, "Lower it, or raise economics.years.", key=key))
    if year > study.year and study.growth is None:
        fix = "Add a [growth] table, even an empty one, so that each year's limits are checked."
        raise InputError(Problem(f"year {year} is never solved", fix, key=key))


def check_service(study: Study, battery: Battery) -> None:
    check_year(study, battery.year)
    if battery.retired is not None:
        check_year(study, battery.retired, "retired")


def with_prices(study: Study, plan: Plan) -> Plan:
    """The plan with every measure checked and priced."""
    for battery in plan.batteries:
        check_service(study, battery)
    if not plan.measures:
        return plan
    assets, seen = assets_of(study), set()
    for measure in plan.measures:
        if (key := (measure.kind, measure.where, measure.year)) in seen:
            message = f'{measure.where} has two measures of the kind "{measure.kind}" in one year'
            raise InputError(Problem(message, "Keep one, or give the other a later year."))
        seen.add(key)
    return replace(plan, measures=tuple(map(assets.priced, plan.measures)))
