"""Combining moves whose effects were measured one by one, as a MILP."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import cosim
from cosim_strategies.common import Floats, Ints, Mask
from cosim_strategies.least_cost.designs import Design, Excess, Move, Trial

_ROWS_AT_ONCE = 16
_MOST_BATCHES = 4
_MOST_CHOICES = 250
"""No MILP decides more moves in time. The local ones are then rounded."""
_AIM_INSIDE, _AIM_PER_MISS = 0.01, 0.1
_TAKEN = 1e-4
_HIGHS = {
    "mip_rel_gap": 5e-3,
    "mip_max_nodes": 25,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
"""The model is rough, so the last of HiGHS's efforts would cost more than they gain."""

Shares = NDArray[np.float32]
_MOST_PASSES = 6
_WHOLE = 0.9999


class Effect(NamedTuple):
    move: Move
    price: float
    running_cost: float
    relief: Excess
    """How far the excess falls at each place."""
    in_batch: bool = False
    """Whether it is only this move's part of a trial with others."""


class Mix(NamedTuple):
    """A share of each move, and the trial of the design that they make."""

    shares: Shares
    trial: Trial


class Proposals:
    """The cheapest designs that would hold the limits if the effects of moves added up.

    They don't, so each proposal goes on from a mix that has been tried, and takes that as right.
    """

    def __init__(
        self, start: Trial, effects: Sequence[Effect], weights: Floats, most_cost: float
    ) -> None:
        """`weights` has the violation that a unit of excess makes at each place."""
        self.start = Mix(np.zeros(len(effects), dtype=np.float32), start)
        self._effects, self._weights, self._most_cost = list(effects), weights, most_cost
        self.per_unit = 1.0
        """What a unit of violation costs."""
        self._relief = np.array([effect.relief for effect in effects]).T
        moves = [effect.move for effect in effects]
        self._turns = np.array([bool(move.turn) for move in moves])
        self._both_ways = np.array([move.turns_regulator for move in moves])
        self._local = np.array([move.root >= 0 for move in moves])
        self.wide: Mask = ~self._turns & ~self._local
        """The moves whose effects add up least well."""
        self.barred = np.zeros(len(moves), dtype=bool)
        self.reach = 2.0
        """The most by which a proposal changes the share of a turn."""

        # A setting is paid for once, however far it is turned, so it has a column of its own.
        levers: dict[Design, list[int]] = defaultdict(list)
        for number in np.flatnonzero(self._turns).tolist():
            levers[moves[number].add].append(number)
        self._levers = list(levers.values())
        costs = [e.running_cost + (0 if e.move.turn else e.price) for e in effects]
        self._costs = np.array([*costs, *(effects[own[0]].price for own in self._levers)])
        self._rivals, self._rounding = self._find_rivals(), Rounding(effects)
        self._rows = np.zeros(0, dtype=np.int64)
        self._row_of = np.arange(len(start.excess))
        """For each place that has been broken, the one whose row stands for it."""

    def propose(self, known: Mix, most_wide: float) -> Shares:
        """With at most `most_wide` more wide moves. With none, it keeps those that it has."""
        miss = known.trial.excess
        aim = np.where(miss > 0, _AIM_INSIDE + _AIM_PER_MISS * np.minimum(miss, 1), 0)
        excess = (miss + aim + self._relief @ known.shares).astype(np.float32)
        spare = max(self._most_cost - known.trial.cost, 0) + self._cost(known.shares)
        low, high = self._bounds(known.shares, most_wide)
        new_wide = self.wide & (known.shares == 0)

        def solve(whole: Mask, shares: Shares, batches: int = _MOST_BATCHES) -> Shares:
            for number in range(batches):
                if not self._add_broken_rows(excess - self._relief @ shares) and number:
                    break
                with suppress(cosim.RunError):  # Within its few nodes, HiGHS may find nothing.
                    shares = self._solve(excess, low, high, whole, new_wide, most_wide, spare)
            return shares

        every = np.ones_like(self.wide)
        if len(self._effects) <= _MOST_CHOICES:
            return self._on_dials(solve(every, known.shares), excess)
        shares = known.shares
        if most_wide:
            shares = solve(~self._local, solve(~every, shares), batches=1)
            shares = np.where(self.wide, shares.round(), shares)
        shares = self._rounding.improved(shares, excess, self._penalties, spare)
        low, high = (np.where(self._turns, bound, shares) for bound in (low, high))
        shares = solve(~self._local, shares)
        shares = self._rounding.improved(shares, excess, self._penalties, spare)
        return self._on_dials(shares, excess)

    @property
    def _penalties(self) -> Floats:
        return self.per_unit * self._weights

    def foreseen(self, known: Mix, shares: Shares) -> float:
        """The cost of some shares with their penalties."""
        excess = known.trial.excess - self._relief @ (shares - known.shares)
        more = self._cost(shares) - self._cost(known.shares)
        return known.trial.cost + more + self._penalty(excess)

    def design(self, shares: Shares) -> Design:
        design, moves = self.start.trial.design, [effect.move for effect in self._effects]
        for number in np.flatnonzero(~self._turns & (shares > 0)):
            design = moves[number].applied(design)
        for own in (own for own in self._levers if shares[own].any()):
            turn = sum(float(shares[number]) * moves[number].turn for number in own)
            design = moves[own[0]].applied(design, turn / moves[own[0]].turn)
        return design

    def doubtful(self, known: Mix, shares: Shares, least_cost: float) -> dict[Move, int]:
        """The dear moves that these shares add, and that were measured only among others."""
        new = np.flatnonzero(~self._turns & (shares > known.shares)).tolist()
        stakes = {n: abs(self._effects[n].price) + abs(self._effects[n].running_cost) for n in new}
        dear = (n for n in new if self._effects[n].in_batch and stakes[n] > least_cost)
        return {self._effects[n].move: n for n in sorted(dear, key=lambda n: -stakes[n])}

    def correct(self, number: int, effect: Effect | None) -> None:
        """Take a move's effect as measured alone. None means that it left no solution."""
        self.barred[number] = effect is None
        self._effects[number] = effect = effect or self._effects[number]._replace(in_batch=False)
        self._relief[:, number] = effect.relief
        self._costs[number] = effect.price + effect.running_cost
        self._rounding.correct(number, effect)

    def distrust(self, known: Mix, shares: Shares) -> None:
        """Of a proposal that misled, bar the wide move, or else halve the turns."""
        if (new := self.wide & (shares > known.shares)).any():
            self.barred |= new
        else:
            self.reach = float(np.abs(shares - known.shares)[self._turns].max(initial=0.0)) / 2

    def _cost(self, shares: Shares) -> float:
        return float(self._costs @ [*shares, *(shares[own].any() for own in self._levers)])

    def _penalty(self, excess: Excess) -> float:
        return float(excess.clip(0) @ self._penalties)

    def _find_rivals(self) -> list[list[int]]:
        """Groups of columns, of which at most one may be taken."""
        moves = [effect.move for effect in self._effects]
        in_slot, turned = defaultdict(list), defaultdict(list)
        for number in np.flatnonzero(~self._turns).tolist():
            for slot in moves[number].slots:
                in_slot[slot].append(number)
        for column, own in enumerate(self._levers, start=len(moves)):
            for slot in moves[own[0]].slots:
                turned[slot].append(column)
        groups = list(in_slot.values())
        for slot, levers in turned.items():
            # A regulator may get another mode and be turned, but a cap is set only one way.
            others = (n for n in in_slot[slot] if moves[n].drop or slot[0] == "curtailment")
            groups.append([*levers, *others])
        # Sets of names have another order in each process.
        return list(map(list, sorted({tuple(group) for group in groups if len(group) > 1})))

    def _bounds(self, shares: Shares, most_wide: float) -> tuple[Floats, Floats]:
        low, high = -1.0 * self._both_ways, 1.0 * ~self.barred
        reach = np.where(self._turns, self.reach, ~self.wide | (most_wide > 0))
        return np.maximum(low, shares - reach), np.minimum(high, shares + reach)

    def _add_broken_rows(self, left: Excess) -> bool:
        """Neighbours fare alike, so only the worst place of those that one move moves alike."""
        left[self._rows] = 0
        broken = np.flatnonzero(left > _TAKEN)
        broken = broken[np.argsort(-left[broken], kind="stable")]
        relief = self._relief[broken]
        strongest = np.abs(relief).argmax(axis=1)
        helps = relief[np.arange(len(broken)), strongest] > 0
        alike = np.column_stack([strongest, helps, np.count_nonzero(relief, axis=1)])
        _, firsts, groups = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        is_row = np.arange(len(broken)) % (1 + len(broken) // _ROWS_AT_ONCE) == 0
        is_row[firsts] = True
        self._rows = np.union1d(self._rows, broken[is_row])
        self._row_of[self._rows] = self._rows
        # Each of the others goes with the next worse row of its group.
        order = np.argsort(groups.ravel(), kind="stable")
        worse = np.maximum.accumulate(np.where(is_row[order], np.arange(len(order)), 0))
        self._row_of[broken[order]] = broken[order[worse]]
        return bool(len(broken))

    def _solve(
        self,
        excess: Excess,
        low: Floats,
        high: Floats,
        whole: Mask,
        counted: Mask,
        most_counted: float,
        most_cost: float,
    ) -> Shares:
        rows, count = self._rows, len(self._effects)
        relief = self._relief[rows].astype(np.float64)
        useful = (relief > 0).any(axis=0) | (self._costs[:count] < 0) | self._both_ways
        high = np.where(useful, high, np.maximum(low, 0))
        open_levers = [
            bool((high[own] - low[own]).any() or high[own].any()) for own in self._levers
        ]
        low, high = np.append(low, np.zeros(len(open_levers))), np.append(high, open_levers)
        whole = np.append(whole & ~self._turns, whole[[own[0] for own in self._levers]])
        used = (high != 0) | (low != 0)
        scale = np.abs(self._costs[used]).max(initial=1.0)

        lp, columns = cosim.LinearProgram(**_HIGHS), np.zeros(len(used), dtype=np.int64)
        for integer in (False, True):
            if (own := used & ((whole & (low < high)) == integer)).any():
                costs = self._costs[own] / scale
                columns[own] = lp.add_columns(
                    len(costs), cost=costs, lower=low[own], upper=high[own], integer=integer
                )
        if not used.any():
            return np.zeros(count, dtype=np.float32)
        side, most = self._side_rows(counted, most_counted, most_cost, scale)
        matrix = np.vstack([-np.pad(relief, ((0, 0), (0, len(open_levers)))), side])
        terms = [(np.full(len(matrix), columns[n]), matrix[:, n]) for n in np.flatnonzero(used)]
        if len(rows):
            penalties = np.bincount(self._row_of, self._penalties)[rows]
            slack = lp.add_columns(len(rows), cost=penalties / scale)
            terms.append(
                (np.resize(slack, len(matrix)), -1.0 * (np.arange(len(matrix)) < len(rows)))
            )
        lp.add_rows(terms, upper=[*-excess[rows], *most])
        shares = np.where(used, lp.solve().values[columns], 0)[:count]
        shares = np.where(whole[:count], shares.round(), shares)
        return np.where(np.abs(shares) > _TAKEN, shares, 0).astype(np.float32)

    def _side_rows(
        self, counted: Mask, most_counted: float, most_cost: float, scale: float
    ) -> tuple[Floats, list[float]]:
        """All rows but those of the places, each with its upper bound."""
        rows: list[tuple[Sequence[int] | Ints, Sequence[float] | Floats | float, float]] = []
        for column, own in enumerate(self._levers, start=len(self._effects)):
            if self._both_ways[own[0]]:
                rows += [([own[0], column], (way, -1.0), 0.0) for way in (1, -1)]
            else:
                rows.append(([*own, column], [*[1.0] * len(own), -1.0], 0.0))
        rows += [(group, 1.0, 1.0) for group in self._rivals]
        rows.append((np.flatnonzero(counted), 1.0, most_counted))
        if most_counted:
            rows.append((np.arange(len(self._costs)), self._costs / scale, most_cost / scale))
        matrix = np.zeros((len(rows), len(self._costs)))
        for row, (columns, values, _) in zip(matrix, rows, strict=True):
            row[columns] = values
        return matrix, [most for *_, most in rows]

    def _on_dials(self, shares: Shares, excess: Excess) -> Shares:
        """A regulator is set in coarse steps, so it gets the better of the two nearest."""
        shares = shares.copy()
        for number in np.flatnonzero(self._both_ways & (shares != 0)):
            move = self._effects[number].move
            step = move.add[0].level_step / abs(move.turn)
            shares[number], steps = 0, shares[number] / step
            left, own = excess - self._relief @ shares, self._relief[:, number]
            either = step * math.floor(steps + _TAKEN), step * math.ceil(steps - _TAKEN)
            shares[number] = min(
                (share for share in either if abs(share) <= 1 + _TAKEN),
                key=lambda share: self._penalty(left - share * own) + share * self._costs[number],
            )
        return shares


class Rounding:
    """Takes, drops or swaps one local move at a time, for as long as that lowers the total."""

    def __init__(self, effects: Sequence[Effect]) -> None:
        self._effects = list(effects)
        self._costs = np.array([effect.price + effect.running_cost for effect in effects])
        self._slots = [effect.move.slots for effect in effects]
        self._local = np.array([e.move.root >= 0 and not e.move.turn for e in effects])
        numbers = np.flatnonzero(self._local).tolist()
        self._places = {number: np.flatnonzero(effects[number].relief) for number in numbers}

    def correct(self, number: int, effect: Effect) -> None:
        self._effects[number], self._places[number] = effect, np.flatnonzero(effect.relief)
        self._costs[number] = effect.price + effect.running_cost

    def improved(
        self, shares: Shares, excess: Excess, penalties: Floats, most_cost: float
    ) -> Shares:
        """`excess` is that with no move at all. A local move that is taken in part is left out."""
        self.shares = shares = np.where(self._local, shares > _WHOLE, shares).astype(np.float32)
        self._penalties = penalties
        taken = np.flatnonzero(shares).tolist()
        self._left = excess - sum(shares[n] * self._effects[n].relief for n in taken)
        self._holder = {slot: number for number in taken for slot in self._slots[number]}
        for _ in range(_MOST_PASSES):
            gains = {number: self._gain(number, most_cost) for number in self._places}
            hopes = sorted((n for n in gains if gains[n] > 0), key=lambda n: -gains[n])
            if not hopes:
                break
            for number in hopes:
                if self._gain(number, most_cost) > 0:
                    self._apply(self._flips(number))
        return self.shares

    def _flips(self, number: int) -> dict[int, int]:
        """By move, how its share changes. A move that is taken turns its rivals out."""
        if self.shares[number]:
            return {number: -1}
        rivals = {self._holder[slot] for slot in self._slots[number] if slot in self._holder}
        return dict.fromkeys(sorted(rivals), -1) | {number: 1}

    def _gain(self, number: int, most_cost: float) -> float:
        flips = self._flips(number)
        cost = sum(way * self._costs[own] for own, way in flips.items())
        too_dear = (
            cost > 0 and most_cost < math.inf and cost + self._costs @ self.shares > most_cost
        )
        if too_dear or not flips.keys() <= self._places.keys():
            return 0.0
        places = self._places[number]
        for rival in flips.keys() - {number}:
            places = np.union1d(places, self._places[rival])
        before = self._left[places]
        after = before - sum(way * self._effects[own].relief[places] for own, way in flips.items())
        return float((before.clip(0) - after.clip(0)) @ self._penalties[places] - cost)

    def _apply(self, flips: dict[int, int]) -> None:
        for number, way in flips.items():
            self.shares[number] += way
            self._left -= way * self._effects[number].relief
            for slot in self._slots[number]:
                if way > 0:
                    self._holder[slot] = number
                else:
                    del self._holder[slot]
