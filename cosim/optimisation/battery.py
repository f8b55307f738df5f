"""A battery's variables and rows in any LP, and the cheapest schedule for a day."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cosim.model.arrays import Floats, Ints
from cosim.model.plan import Battery
from cosim.model.setpoints import Schedule
from cosim.optimisation.expression import Expression, Power
from cosim.optimisation.linear_program import LinearProgram


class BatteryBlock:
    """Add a battery to an LP: e[k] = e[k−1] + Δ·(η_c·c[k] − d[k] ÷ η_d), within its window.

    Charge c and discharge d are kept apart, so call `LinearProgram.enforce_apart` after solving.

    Parameters
    ----------
    program : LinearProgram
        Where the columns and rows go.
    battery : Battery
        Its `kw` bounds c and d. Its `kwh` is the capacity, unless `kwh` is given.
    steps : int
        Steps in a day.
    step_hours : float
        Δ, in hours.
    days : int
        How many days are laid end to end.
    soc_start : float, optional
        Each day runs from this state of charge to `soc_initial`, or as near as the time allows.
        By default a day starts wherever it pays to, and ends there.
    may_discharge : array_like of bool
        One value, or one per step of all the days.
    kwh : array of one column, optional
        The capacity in kWh, when the LP chooses it.
    most_cycles : float, optional
        The most kWh delivered on each day ÷ the capacity, as in equation 4 of Jannesar et al.
        (2018). It gives way to the discharge that a day needs to reach `soc_initial`.

    Attributes
    ----------
    charge, discharge : array of columns
        c and d at each step, in kW.
    energy : array of columns
        The kWh above `soc_min` at the end of each step.
    """

    def __init__(
        self,
        program: LinearProgram,
        battery: Battery,
        steps: int,
        step_hours: float,
        *,
        days: int = 1,
        soc_start: float | None = None,
        may_discharge: ArrayLike = True,
        kwh: Ints | None = None,
        most_cycles: float | None = None,
    ) -> None:
        count, window = days * steps, battery.soc_max - battery.soc_min
        stored = step_hours * battery.charge_efficiency
        drawn = step_hours / battery.discharge_efficiency
        most_out_kw = battery.kw * np.broadcast_to(may_discharge, count)
        self.charge = program.add_columns(count, upper=battery.kw)
        self.discharge = program.add_columns(count, upper=most_out_kw)
        program.keep_apart(self.charge, self.discharge)

        # Levels above `soc_min`, as shares of the capacity.
        lowest, highest = np.zeros((days, steps)), np.full((days, steps), window)
        opening, carried = np.zeros((days, steps)), np.ones((days, steps))
        if soc_start is not None:
            change: Floats | float = battery.soc_initial - soc_start
            if kwh is None:
                most_out = drawn * most_out_kw.reshape(days, steps).sum(axis=1) / battery.kwh
                change = np.clip(change, -most_out, stored * battery.kw * steps / battery.kwh)
            opening[:, 0], carried[:, 0] = soc_start - battery.soc_min, 0
            lowest[:, -1] = highest[:, -1] = opening[:, 0] + change

        if kwh is None:
            capacity = Expression((), np.full(count, battery.kwh))
            self.energy = program.add_columns(
                count, lower=lowest.ravel() * battery.kwh, upper=highest.ravel() * battery.kwh
            )
        else:
            capacity = Expression([(kwh.repeat(count), 1.0)])
            self.energy = program.add_columns(count)
            level = Expression([(self.energy, 1.0)])
            program.constrain(level - capacity * highest.ravel(), upper=0)
            program.constrain((level - capacity * lowest.ravel())[lowest.ravel() > 0], lower=0)
        before = np.roll(self.energy.reshape(days, steps), 1, axis=1).ravel()
        gain = Expression([(self.energy, 1.0), (before, -carried.ravel())])
        moved = Expression([(self.charge, stored), (self.discharge, -drawn)])
        program.constrain(gain - moved - capacity * opening.ravel(), lower=0, upper=0)
        if most_cycles is not None:
            needed = (opening[:, 0] - highest[:, -1]) * battery.discharge_efficiency
            most_kwh = capacity[::steps] * np.maximum(most_cycles * battery.health, needed)
            by_step = self.discharge.reshape(days, steps).T
            delivered_kwh = Expression([(columns, step_hours) for columns in by_step])
            program.constrain(delivered_kwh - most_kwh, upper=0)

    @property
    def kw(self) -> Expression:
        """The battery's power d − c at each step. Discharge is positive. [kW]"""
        return Expression([(self.discharge, 1.0), (self.charge, -1.0)])


class Priced(Protocol):
    """What the LP asks of a `cosim.Value`."""

    @property
    def by_phase(self) -> bool: ...

    def flows(self, battery_kw: Sequence[Power], phase_shares: Floats | None) -> Any: ...

    def minimise(self, program: LinearProgram, flows: Any) -> None: ...


@dataclass(frozen=True)
class Hinge:
    """A cost on the energy by which the batteries' total power passes a bound.

    With the total power p, which is positive in discharge, each step of Δ hours costs Δ · price ·
    max(p − above_kw, 0), or else Δ · price · max(below_kw − p, 0). Give exactly one of the two
    bounds.
    """

    price: ArrayLike
    """One price, or one for each step. It must not be negative. [currency/kWh]"""
    above_kw: ArrayLike | None = None
    """The power above which the price is paid: one value, or one for each step. [kW]"""
    below_kw: ArrayLike | None = None
    """The power below which the price is paid: one value, or one for each step. [kW]"""
    shares: Sequence[float] | None = None
    """A weight on each battery's power in the total, such as its share on one phase."""


def optimise_schedule(
    batteries: Sequence[Battery],
    steps: int,
    step_hours: float,
    *,
    charge_price: ArrayLike = 0.0,
    discharge_price: ArrayLike = 0.0,
    hinges: Sequence[Hinge] = (),
    net_load_kw: ArrayLike | None = None,
    peak_price: float = 0.0,
    peak_floor_kw: float = -np.inf,
    may_discharge: ArrayLike = True,
    soc_start: Sequence[float] | Floats | None = None,
    free_start: bool = False,
    value: Priced | None = None,
    phase_shares: Floats | None = None,
    most_cycles: float | None = None,
) -> Schedule:
    """Find the cheapest schedule for some batteries over one day.

    It minimises value + Σ Δ·(charge_price·c − discharge_price·d) + hinges
    + peak_price·max(net_load − p), where c and d are each battery's charge and discharge, and
    p = Σ (d − c). No battery charges and discharges in the same step.

    Parameters
    ----------
    batteries : sequence of Battery
        Each is a `BatteryBlock`.
    steps : int
        How many steps there are.
    step_hours : float
        Δ, in hours.
    charge_price, discharge_price : array_like
        Money per kWh through each battery's terminals: one value, or one per step.
    hinges : sequence of Hinge
        Costs on p beyond a bound.
    net_load_kw : array_like, optional
        The import with the batteries idle, in kW. Only the peak needs it.
    peak_price : float
        Money per kW of the highest import.
    peak_floor_kw : float
        A peak below this saves nothing.
    may_discharge : array_like of bool
        One value, or one per step.
    soc_start : sequence of float, optional
        Each battery's state of charge at the start; by default `soc_initial`. It ends at
        `soc_initial`, or as near as the time allows.
    free_start : bool
        Start wherever it pays to, and end there.
    value : Value, optional
        The scenario's own prices, from `Forecast.value`.
    phase_shares : array, optional
        `Forecast.phase_shares`, for a `value` that counts surplus per phase.
    most_cycles : float, optional
        The most kWh that each battery delivers in the day ÷ its capacity.

    Returns
    -------
    Schedule
        Batteries × steps in kW, with discharge positive.
    """
    if not batteries:
        return Schedule(np.zeros((0, steps)))
    start = [b.soc_initial for b in batteries] if soc_start is None else [*map(float, soc_start)]
    phases = phase_shares if value and value.by_phase else None
    weightings = [hinge.shares for hinge in hinges if hinge.shares is not None]
    weightings += [] if phases is None else phases.T.tolist()
    groups, member_of = _merge_alike(batteries, start, weightings)
    program, blocks = LinearProgram(), []
    for group, soc, _ in groups:
        opening = None if free_start else soc
        block = BatteryBlock(
            program,
            group,
            steps,
            step_hours,
            soc_start=opening,
            may_discharge=may_discharge,
            most_cycles=most_cycles,
        )
        moved = Expression([(block.charge, charge_price)])
        program.add_cost(moved - Expression([(block.discharge, discharge_price)]), step_hours)
        blocks.append(block)
    if value:
        own = None if phases is None else phases[[first for _, _, first in groups]]
        value.minimise(program, value.flows([block.kw for block in blocks], own))
    charge, discharge = np.array([(b.charge, b.discharge) for b in blocks]).transpose(1, 0, 2)
    rated_kw = np.array([group.kw for group, _, _ in groups])

    by_shares: dict[tuple[float, ...], list[Hinge]] = {}
    for hinge in hinges:
        shares = [1.0 if hinge.shares is None else hinge.shares[first] for _, _, first in groups]
        by_shares.setdefault(tuple(shares), []).append(hinge)
    for key, alike in by_shares.items():
        _add_hinges(program, alike, np.array(key), rated_kw, charge, discharge, step_hours)
    if net_load_kw is not None and peak_price:
        peak = program.add_columns(1, cost=peak_price, lower=peak_floor_kw)
        terms = [(peak, 1.0), *((d, 1.0) for d in discharge), *((c, -1.0) for c in charge)]
        program.add_rows(terms, lower=net_load_kw)

    values = program.solve().values
    while program.enforce_apart(values):
        values = program.solve().values

    share = np.array([b.kw for b in batteries]) / rated_kw[member_of]
    kw = (values[discharge] - values[charge])[member_of] * share[:, None]
    end_kwh = values[[block.energy[-1] for block in blocks]]
    end_soc = end_kwh / [g.kwh for g, _, _ in groups] + [g.soc_min for g, _, _ in groups]
    return Schedule(kw, soc_start=end_soc[member_of] if free_start else None)


def _merge_alike(
    batteries: Sequence[Battery], start: Sequence[float], weightings: Sequence[Sequence[float]]
) -> tuple[list[tuple[Battery, float, int]], list[int]]:
    """Batteries that differ only in scale act as one. Gives (sum, start, first member) of each."""
    keys = [
        (
            round(b.kwh / b.kw, 9),
            b.charge_efficiency,
            b.discharge_efficiency,
            b.soc_min,
            b.soc_max,
            b.soc_initial,
            b.health,
            round(start[index], 9),
            *(round(shares[index], 9) for shares in weightings),
        )
        for index, b in enumerate(batteries)
    ]
    distinct = list(dict.fromkeys(keys))
    groups = []
    for key in distinct:
        members = [b for b, own in zip(batteries, keys, strict=True) if own == key]
        kw, kwh = sum(b.kw for b in members), sum(b.kwh for b in members)
        first = keys.index(key)
        groups.append((replace(members[0], kw=kw, kwh=kwh, kva=None), start[first], first))
    return groups, [distinct.index(key) for key in keys]


def _add_hinges(
    program: LinearProgram,
    hinges: Sequence[Hinge],
    shares: Floats,
    rated_kw: Floats,
    charge: Ints,
    discharge: Ints,
    step_hours: float,
) -> None:
    """Write the hinges on one total as a convex cost in segments: one row a step for them all."""
    steps = charge.shape[1]
    most_kw = float(np.abs(shares) @ rated_kw)
    # Between the least power and the most, each hinge is a corner at which the slope rises.
    corners, rises = np.zeros((2, len(hinges) + 2, steps))
    corners[0], corners[-1] = -most_kw, most_kw
    for row, hinge in enumerate(hinges, start=1):
        is_below = hinge.above_kw is None
        rises[row] = np.multiply(hinge.price, step_hours)
        if is_below == (hinge.below_kw is None) or rises[row].min() < 0:
            raise ValueError("a Hinge needs either above_kw or below_kw, and no negative price")
        corners[row] = hinge.below_kw if is_below else hinge.above_kw
        if is_below:
            rises[0] -= rises[row]
    corners = corners.clip(-most_kw, most_kw)
    order, each = corners.argsort(axis=0, kind="stable"), np.arange(steps)
    cost = rises[order[:-1], each].cumsum(axis=0).ravel()
    width = np.diff(corners[order, each], axis=0).ravel()
    segments = program.add_columns(len(cost), cost=cost, upper=width).reshape(-1, steps)
    terms = [(columns, -1.0) for columns in segments]
    terms += [*zip(discharge, shares, strict=True), *zip(charge, -shares, strict=True)]
    program.add_rows(terms, lower=-most_kw, upper=-most_kw)
