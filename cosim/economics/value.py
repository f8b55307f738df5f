"""The statement of value, which the appraisal evaluates and the LPs minimise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosim.economics import rules
from cosim.economics.terms import Basis, Flows, Term
from cosim.model.arrays import Floats
from cosim.model.economics import BENEFITS, Economics
from cosim.model.limits import Limits
from cosim.model.runs import DayRun, Row
from cosim.model.study import Study, as_forecast
from cosim.optimisation.expression import Power
from cosim.optimisation.linear_program import LinearProgram

_NUDGE_KW = 1e-3


@dataclass(frozen=True, eq=False)
class Value:
    """What power flows cost on some days, in a form that can be evaluated or minimised.

    Get one from `Value.of`, which counts money per year at today's prices, or from
    `Forecast.value`, which counts money for one day. In every series, the steps of the days are
    laid end to end.
    """

    basis: Basis
    """The days, prices and idle flows that the costs are worked out from."""
    scale: float = 1.0
    """A factor on every cost."""

    @classmethod
    def of(
        cls, study: Study, limits: Limits, idle: Sequence[DayRun], *, forecast: bool = False
    ) -> Value:
        """State the value of power on all the days of a study.

        Parameters
        ----------
        study : Study
            It gives the days, their prices and the `[economics]` table.
        limits : Limits
            They set the import above which the feeder is congested.
        idle : sequence of DayRun
            Each day without the units that are to be valued.
        forecast : bool
            Whether to use the forecast prices in place of the actual ones.

        Returns
        -------
        Value
            Its costs are yearly, at today's prices. [currency/year]
        """
        days = tuple(map(as_forecast, study.days)) if forecast else study.days
        basis = Basis(
            study,
            study.economics or Economics(),
            days,
            grid_kw=np.concatenate([run.grid_kw for run in idle]),
            phase_kw=np.hstack([run.phase_kw for run in idle]),
            loss_kw=np.concatenate([run.loss_kw for run in idle]),
            ceiling_kw=np.concatenate([limits.most_import_kw(study.feeder, run) for run in idle]),
            curtailed_kw=np.concatenate([run.curtailed_kw for run in idle]),
            load_kw=np.concatenate([run.table[Row.LOAD_KW] for run in idle]),
        )
        return cls(basis)

    @staticmethod
    def import_price(money: Economics, profiles: Mapping[str, Floats]) -> Floats:
        """Find what one imported kWh costs at each step.

        The cost is price + co2 × `co2_price_per_kg` + fee × `fee_periods_per_year` ÷
        `days_per_year`. Each of the three terms counts only if its benefit is in `money.benefits`.

        Parameters
        ----------
        money : Economics
            It gives the constants above.
        profiles : mapping of arrays
            The profiles `price` [currency/kWh], `co2` [kg/kWh] and `fee`.

        Returns
        -------
        array
            One cost for each step. [currency/kWh]
        """
        prices = rules.import_prices(money, profiles)
        counted = (price for name, price in prices.items() if name in money.benefits)
        return sum(counted, np.zeros(len(profiles["price"])))

    def times(self, factor: float) -> Value:
        """Multiply every cost by a factor.

        Parameters
        ----------
        factor : float
            For example `present_value_factor`, which turns yearly costs into present values.

        Returns
        -------
        Value
            A copy with its `scale` multiplied.
        """
        return replace(self, scale=self.scale * factor)

    @property
    def by_phase(self) -> bool:
        """Whether it matters which phase a battery is on."""
        return self.basis.money.per_phase_surplus

    def flows(
        self,
        battery_kw: Sequence[Power] = (),
        phase_shares: Floats | None = None,
        *,
        grid_kw: Power | None = None,
        loss_kw: Power | None = None,
        curtailed_kw: Power | None = None,
    ) -> Flows:
        """Gather the flows that `cost` and `minimise` take.

        Parameters
        ----------
        battery_kw : sequence of arrays or of Expression
            Each battery's power. Discharge is positive. [kW]
        phase_shares : array, optional
            The share of each battery's power on each phase, batteries × 3. By default a third.
        grid_kw, loss_kw : array or Expression, optional
            The import and the losses. By default the batteries leave the losses as they are. [kW]
        curtailed_kw : array or Expression, optional
            How much more PV and wind is curtailed than on the idle days. It raises the default
            import. If you give `grid_kw`, that must include it already. [kW]

        Returns
        -------
        Flows
            A record to pass to the other methods. With no arguments, it holds the idle flows.
        """
        basis, zero = self.basis, np.zeros(len(self.basis.grid_kw))
        shares = np.full((len(battery_kw), 3), 1 / 3) if phase_shares is None else phase_shares
        total_kw, lost_kw = sum(battery_kw, zero), zero if curtailed_kw is None else curtailed_kw
        phase_kw = [
            sum((kw * share[phase] for kw, share in zip(battery_kw, shares, strict=True)), zero)
            for phase in range(3 * self.by_phase)
        ]
        return Flows(
            grid_kw=basis.grid_kw - total_kw + lost_kw if grid_kw is None else grid_kw,
            loss_kw=basis.loss_kw if loss_kw is None else loss_kw,
            battery_kw=total_kw,
            generation_kw=zero,
            battery_phase_kw=phase_kw,
            generation_phase_kw=[zero] * len(phase_kw),
            curtailed_kw=lost_kw,
        )

    def benefits(self, flows: Flows) -> dict[str, float]:
        """Find how much some flows save against the idle flows, benefit by benefit.

        Parameters
        ----------
        flows : Flows
            Known flows, from `flows`.

        Returns
        -------
        dict of float
            The saving under each name in `Economics.benefits`. [currency, per year or day]
        """
        idle = self.flows()
        found = {name: self.saving(terms, idle, flows) for name, terms in self._terms.items()}
        if "bill" in found:
            found["energy"] = self.saving(self._terms["bill"], idle, self._same_losses(flows))
            found["loss"] = found["bill"] - found["energy"]
        return {str(name): found[name] for name in BENEFITS if name in self.basis.money.benefits}

    def saving(self, terms: Sequence[Term], before: Flows, after: Flows) -> float:
        """Find how much lower some terms of the cost are with one set of flows than another.

        Parameters
        ----------
        terms : sequence of Term
            The terms to add up. `benefits` chooses them for you.
        before, after : Flows
            Known flows, from `flows`.

        Returns
        -------
        float
            The cost before less the cost after. [currency, per year or day]
        """
        return self.scale * sum(float((t.costs(before) - t.costs(after)).sum()) for t in terms)

    def cost(self, flows: Flows) -> float:
        """Find how much more some flows cost than the idle flows do.

        Parameters
        ----------
        flows : Flows
            Known flows, from `flows`.

        Returns
        -------
        float
            The sum of `benefits` with its sign reversed. [currency, per year or day]
        """
        return -sum(self.benefits(flows).values())

    def minimise(self, program: LinearProgram, flows: Flows, about: Flows | None = None) -> None:
        """Add `cost` to an LP's objective, up to a constant.

        Parameters
        ----------
        program : LinearProgram
            Call its `enforce_apart` after solving.
        flows : Flows
            From `flows`, with the LP's unknowns.
        about : Flows, optional
            Known flows. A cost that is not convex then becomes its tangent there, and needs no
            integers.
        """
        near = self._counted(about or flows)
        for (term, seen), (_, there) in zip(self._counted(flows), near, strict=True):
            term.minimise(program, seen, self.scale, there if about else None)

    def slope(self, about: Flows, *, battery_kw: float = 0.0, loss_kw: float = 0.0) -> Floats:
        """Find how `cost` changes at each step when battery power or losses change a little.

        Parameters
        ----------
        about : Flows
            The known flows at which the slope is taken.
        battery_kw, loss_kw : float
            The change in the batteries' total power and in the losses. The slope is measured with a
            small change in the same direction, and is then scaled up to this size. [kW]

        Returns
        -------
        array
            The change in cost from each step. [currency, per year or day]
        """
        more_kw, lost_kw = battery_kw * _NUDGE_KW, loss_kw * _NUDGE_KW
        nudged = replace(
            about,
            grid_kw=about.grid_kw + (lost_kw - more_kw),
            loss_kw=about.loss_kw + lost_kw,
            battery_kw=about.battery_kw + more_kw,
            battery_phase_kw=[kw + more_kw / 3 for kw in about.battery_phase_kw],
        )
        return self._rises(about, nudged) * (self.scale / _NUDGE_KW)

    def step_costs(self, flows: Flows) -> Floats:
        """`cost`, shared out over the steps. For cosim alone, and no part of the public API."""
        return self._rises(self.flows(), flows) * self.scale

    def _rises(self, about: Flows, changed: Flows) -> Floats:
        pairs = zip(self._counted(changed), self._counted(about), strict=True)
        rises = (term.costs(after) - term.costs(before) for (term, after), (_, before) in pairs)
        return sum(rises, np.zeros(len(self.basis.grid_kw)))

    @cached_property
    def _terms(self) -> dict[str, list[Term]]:
        return rules.statement(self.basis)

    def _same_losses(self, flows: Flows) -> Flows:
        """The flows, had the losses stayed as they were."""
        return replace(flows, grid_kw=flows.grid_kw - flows.loss_kw + self.basis.loss_kw)

    def _counted(self, flows: Flows) -> list[tuple[Term, Flows]]:
        """Each term that counts, with the flows that it sees."""
        counts = self.basis.money.benefits
        found = [(t, flows) for name, terms in self._terms.items() if name in counts for t in terms]
        bill = self._terms.get("bill", [])
        if "energy" in counts:
            found += [(t, flows if "loss" in counts else self._same_losses(flows)) for t in bill]
        elif "loss" in counts:
            losses_alone = self.basis.grid_kw + flows.loss_kw - self.basis.loss_kw
            found += [(term, replace(flows, grid_kw=losses_alone)) for term in bill]
        return found
