"""Choosing sites: screen every candidate by the LP's prices, then decide among a short list."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

import cosim
from cosim_strategies.common import Floats
from cosim_strategies.network_lp.feeder_model import FeederModel
from cosim_strategies.network_lp.problem import Point, Site, SizingProblem
from cosim_strategies.network_lp.program import PricedPoint, Program

_PER_ROUND = 3
_SMALL = 24
_ALIKE = 0.995
_NEGLIGIBLE = 1e-3
_OUT_OF_REACH = 2.0
"""An LP that leaves a rule broken by this many units is not merely misled by its slopes."""
_LEAST_HELP = 0.01
"""While a rule is out of reach, sites are added only for as long as they save this share."""


class Rough(NamedTuple):
    """For a model that has too many sites to know which ratings limit each."""

    sites: Sequence[Site]
    """The sites to screen, cut down to about what the ratings allow."""
    look_closer: Callable[[Sequence[int]], FeederModel]
    """Gives the full model for a few sites."""


class Siting(NamedTuple):
    problem: SizingProblem
    """The best of the regimes."""
    chosen: list[int]
    """The sites to use, with the existing ones."""
    point: Point
    """An hourly schedule."""
    out_of_reach: bool
    """Whether the LP says that no battery can hold some limit."""


def choose(
    regimes: Sequence[SizingProblem],
    sites: Sequence[Site],
    model: FeederModel,
    margins: Floats,
    shortlist: int,
    begin_with: Sequence[int] = (),
    rough: Rough | None = None,
    hasty: bool = False,
) -> Siting:
    """With `hasty`, the largest batteries are kept where a MILP would have chosen among them."""
    problem = regimes[0]
    block = max(n for n in range(1, problem.steps // 24 + 1) if problem.steps % n == 0)

    sized, place = rough.sites if rough else sites, {index: index for index in range(len(sites))}

    def program(chosen: Sequence[int], regime: SizingProblem | None = None) -> Program:
        some = [sized[index] for index in chosen]
        idle = Point.idle(some, problem.days, problem.steps)
        radius_kw = np.outer(
            [site.battery.rated_kva for site in some], np.ones(idle.power_kw.shape[1])
        )
        slopes = model.at([place[index] for index in chosen])
        return Program(regime or problem, some, slopes, idle, radius_kw, margins, block)

    existing = [index for index, site in enumerate(sites) if not site.new]
    few = len(sites) - len(existing) <= shortlist
    chosen = list(range(len(sites))) if few else list(dict.fromkeys([*existing, *begin_with]))

    def used(answer: PricedPoint) -> list[int]:
        least_kw = _NEGLIGIBLE * answer.point.kw.max(initial=0.0) + 1e-6
        sizes = zip(chosen, answer.point.kw, strict=True)
        return [index for index, kw in sizes if index in existing or kw > least_kw]

    answer, screened = program(chosen).solve(), list(chosen)
    while len(screened) < len(existing) + len(begin_with) + shortlist:
        if not (more := _promising(problem, sized, model, answer, screened, rough is not None)):
            break
        chosen, screened = used(answer) + more, screened + more
        before, answer = answer, program(chosen).solve()
        if answer.unmet > _OUT_OF_REACH and answer.cost > (1 - _LEAST_HELP) * before.cost > 0:
            break
    if rough and screened:
        model, sized, chosen = rough.look_closer(screened), sites, screened
        place = {index: number for number, index in enumerate(screened)}
        answer = program(chosen).solve()

    for regime in regimes[1:]:
        harder = program(chosen, regime).solve()
        if harder.cost >= answer.cost:
            break
        problem, answer = regime, harder

    count = len(used(answer)) - len(existing)
    discrete = problem.unit_kw or problem.unit_kwh or problem.capital.per_site
    out_of_reach = answer.unmet > _OUT_OF_REACH
    if count > problem.most_sites and (out_of_reach or hasty) and not discrete:
        # The MILP would take minutes to find the best of plans that are likely to fail.
        kw = dict(zip(chosen, answer.point.kw, strict=True))
        largest = sorted((i for i in chosen if i not in existing), key=lambda index: -kw[index])
        chosen = [*existing, *largest[: problem.most_sites]]
        answer = program(chosen).solve()
    elif count > problem.most_sites or (count and discrete):
        # A site that the LP passes over may still be the best one alone, if there is time for it.
        small = len(screened) * problem.days <= _SMALL or count > 2 * problem.most_sites
        chosen = screened if small else used(answer)
        deciding = program(chosen)
        deciding.solve()  # It finds the rows that bind far sooner than the MILP would.
        deciding.choose_sites()
        deciding.use_unit_sizes()
        answer = deciding.solve()
    point = answer.point.at([chosen.index(index) for index in used(answer)])
    return Siting(problem, used(answer), point, out_of_reach)


def _promising(
    problem: SizingProblem,
    sites: Sequence[Site],
    model: FeederModel,
    answer: PricedPoint,
    chosen: Sequence[int],
    with_largest: bool,
) -> list[int]:
    """The few sites, unlike each other, at which one kW of battery would earn the most.

    `with_largest` starts with the site that would earn the most at its full size.
    """
    rates, loss = problem.rates, model.flows["loss_kw"]
    worth_kw, worth_kvar = -rates.loss[:, None] * loss.per_kw, -rates.loss[:, None] * loss.per_kvar
    # At the size of battery in question a weak bus loses what it seems to gain.
    typical_kw = answer.point.kw.max(initial=0.0) or min(site.battery.kw for site in sites)
    drag = np.outer(np.maximum(rates.loss, 0), model.curvature.diagonal()) * typical_kw / 2
    for rows, prices in zip(model.excess, answer.prices, strict=True):
        binding = np.flatnonzero(prices)
        tangents = rows.tangents(binding, np.exp(1j * np.angle(prices[binding])))
        price = np.abs(prices[binding, None])
        np.add.at(worth_kw, tangents.step, -price * tangents.per_kw)
        np.add.at(worth_kvar, tangents.step, -price * tangents.per_kvar)

    battery, shape = sites[-1].battery, (problem.days, problem.steps, len(sites))
    dearest = -np.sort(-(worth_kw + rates.discharge[:, None] - drag).reshape(shape), axis=1)
    cheapest = np.sort((worth_kw + rates.charge[:, None] + drag).reshape(shape), axis=1)
    round_trip = battery.charge_efficiency * battery.discharge_efficiency
    half = problem.steps // 2
    by_length = np.maximum(dearest * round_trip - cheapest, 0)[:, :half].sum(axis=0).cumsum(axis=0)
    kwh = np.arange(1, half + 1) * problem.step_hours * battery.charge_efficiency
    kwh /= battery.soc_max - battery.soc_min
    more_kwh = np.maximum(kwh - problem.min_hours, 0)
    profit = np.maximum(by_length - problem.lifetime.per_kwh * more_kwh[:, None], 0).max(axis=0)
    profit -= problem.lifetime.per_kwh * problem.min_hours
    profit += problem.reactive * np.maximum(np.abs(worth_kvar) - drag, 0).sum(axis=0)
    # A site that can take only a little of the battery can earn only that much.
    share = np.minimum([site.battery.kw / typical_kw for site in sites], 1)
    profit = (profit - problem.lifetime.per_kw) * share
    profit[list(chosen)] = -np.inf

    signs = np.vstack([worth_kw, worth_kvar * problem.reactive])
    signs /= np.linalg.norm(signs, axis=0) + 1e-30
    found: list[int] = []
    if with_largest and profit.max() > 0:
        most_kw = np.maximum([site.battery.kw for site in sites], typical_kw)
        found.append(int((profit * most_kw).argmax()))
        profit[found[-1]] = -np.inf
    while len(found) < _PER_ROUND and profit.max() > 0:
        found.append(int(profit.argmax()))
        profit[signs[:, found[-1]] @ signs > _ALIKE] = profit[found[-1]] = -np.inf
    return found


def path_kva(study: cosim.Study, limits: cosim.Limits, specs: Sequence[str]) -> list[float]:
    """The least limited rating between each site and the source; infinite without one."""
    feeder, shares = study.feeder, {bound.limit: bound.value for bound in limits.bounds}
    feeding_kva: dict[str, float] = defaultdict(float)
    for element in feeder.ratings.elements:
        share = shares.get(element.key, math.inf)
        for name in dict.fromkeys(element.buses):
            bus = feeder.buses.get(name)
            if bus and bus.parent in element.buses:
                line_kva = element.amps * element.phases * bus.kv / math.sqrt(3)
                own_kva = element.kva[element.buses.index(name)] if element.kva else line_kva
                feeding_kva[name] += share * own_kva
    least: dict[str, float] = {}
    for name in feeder.depth_first:
        above_kva = least.get(feeder.buses[name].parent, math.inf)
        least[name] = min(above_kva, feeding_kva.get(name, math.inf))
    return [least.get(feeder.bus(spec).name, math.inf) for spec in specs]
