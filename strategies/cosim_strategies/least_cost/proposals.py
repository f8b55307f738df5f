"""Combining moves whose effects were measured one by one, as a MILP."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

import cosim
from cosim_strategies.common import Floats
from cosim_strategies.least_cost.designs import Design, Move, Trial
from cosim_strategies.least_cost.effects import Effect
from cosim_strategies.least_cost.rounding import Rounding, is_local

Ints = NDArray[np.int64]
_ROWS_AT_ONCE = 16
_MOST_BATCHES = 4
_MOST_CHOICES = 250
_AIM_INSIDE, _AIM_PER_MISS = 0.003, 0.2
_TAKEN = 1e-4
_AS_FORESEEN = 0.05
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


class Proposal:
    """The cheapest design that would hold the limits if the effects of moves added up.

    They don't, so `correct` takes what a trial has shown, and `design` then gives a better one.
    """

    def __init__(
        self,
        start: Trial,
        effects: Sequence[Effect],
        penalties: Floats,
        most_moves: float,
        most_cost: float,
    ) -> None:
        """`penalties` has the cost of a unit of excess at each place.

        `most_moves` limits those that add something which acts on the whole feeder.
        """
        self._start, self._effects = start, effects
        self._relief = np.array([effect.relief for effect in effects]).T
        self._penalties, self._most_moves, self._most_cost = penalties, most_moves, most_cost
        self._most_turn = 1.0
        self._excess = start.excess.copy()
        self._rows = np.zeros(0, dtype=np.int64)
        self._row_of = np.arange(len(self._excess))
        """For each place that has been broken, the one whose row stands for it."""
        self._shares = np.zeros(len(effects), dtype=np.float32)

    def design(self) -> Design:
        if len(self._effects) <= _MOST_CHOICES:
            self._solve_with_new_rows(whole=lambda _: True)
        else:
            # No MILP decides so many in time. It gets the wide moves, and the others are rounded.
            self._solve_with_new_rows(whole=lambda _: False)
            self._solve(whole=lambda move: move.root < 0)
            self._round()
            self._solve_with_new_rows(whole=lambda move: move.root < 0, turns_only=True)
            self._round()
        design, taken = self._start.design, self._taken()
        turns: dict[Design, float] = defaultdict(float)
        for move, share in taken:
            if move.turn:
                turns[move.add] += share * move.turn
            elif share > 0.5:
                design = move.applied(design)
        for move in {move.add: move for move, _ in taken if move.turn}.values():
            design = move.applied(design, turns[move.add] / move.turn)
        return design

    def correct(self, trial: Trial) -> bool:
        """Take the trial of the last design as right, and aim a little inside what it broke.

        If it has no solution, go half as far. Returns whether that calls for another design.
        """
        if trial.violation == math.inf:
            wide = sum(_is_wide(move) for move, _ in self._taken())
            self._most_moves, self._most_turn = wide // 2, self._most_turn / 2
            return True
        foreseen = self._excess - self._relief @ self._shares
        near = np.maximum(foreseen, trial.excess) > -_AS_FORESEEN
        surprise = np.abs(trial.excess - foreseen)[near].max(initial=0.0)
        aim = np.where(trial.excess > 0, _AIM_INSIDE + _AIM_PER_MISS * trial.excess, 0)
        self._excess = trial.excess + self._relief @ self._shares + aim
        return bool(surprise > _AS_FORESEEN or ((foreseen <= _TAKEN) & (trial.excess > 0)).any())

    def _taken(self) -> list[tuple[Move, float]]:
        pairs = zip(self._effects, self._shares.tolist(), strict=True)
        return [(effect.move, share) for effect, share in pairs if share > _TAKEN]

    def _round(self) -> None:
        local = np.array([is_local(effect.move) for effect in self._effects])
        shares = np.where(self._shares > np.where(local, 1 - _TAKEN, _TAKEN), self._shares, 0)
        shares[local] = shares[local].round()
        left = self._excess - self._relief @ shares
        rounding = Rounding(self._effects, shares, left, self._penalties)
        self._shares = rounding.improve(self._most_cost - self._start.cost)

    def _solve_with_new_rows(self, whole: Callable[[Move], bool], turns_only: bool = False) -> None:
        for number in range(_MOST_BATCHES):
            if not self._add_broken_rows() and number:
                break
            self._solve(whole, turns_only)

    def _add_broken_rows(self) -> bool:
        """Neighbours fare alike, so only the worst place of those that one move moves alike."""
        left = self._excess - self._relief @ self._shares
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
        # Each of the others goes with the next worse row of its group.
        order = np.argsort(groups.ravel(), kind="stable")
        worse = np.maximum.accumulate(np.where(is_row[order], np.arange(len(order)), 0))
        self._row_of[broken[order]] = broken[order[worse]]
        return bool(len(broken))

    def _row_penalties(self) -> Floats:
        return np.bincount(self._row_of, self._penalties).astype(float)[self._rows]

    def _useful(self) -> list[int]:
        helps = np.count_nonzero(self._relief[self._rows] > 0, axis=0)
        return [
            number
            for number, (move, price, running_cost, _) in enumerate(self._effects)
            if (helps[number] or price + running_cost < 0)
            and (self._most_moves or not _is_wide(move))
        ]

    def _solve(self, whole: Callable[[Move], bool], turns_only: bool = False) -> None:
        """Find each effect's share. With `turns_only`, the other moves stay as they are taken."""
        useful, shares = self._useful(), np.zeros_like(self._shares)
        if turns_only:
            turns = (number for number in useful if self._effects[number].move.turn)
            useful = sorted({*turns, *np.flatnonzero(self._shares).tolist()})
        if useful:
            shares[useful] = self._solve_among(useful, whole, turns_only)
        self._shares = shares

    def _solve_among(
        self, useful: list[int], whole: Callable[[Move], bool], turns_only: bool
    ) -> Floats:
        effects = [self._effects[number] for number in useful]
        moves = [effect.move for effect in effects]
        lp = cosim.LinearProgram(**_HIGHS)
        scale = max(1.0, *(abs(effect.price) + abs(effect.running_cost) for effect in effects))
        costs: list[tuple[Ints, float]] = []

        def column(cost: float, integer: bool, least: float = 0.0) -> Ints:
            own = lp.add_columns(1, cost=cost / scale, lower=least, upper=1, integer=integer)
            costs.append((own, cost))
            return own

        # A setting is paid for once, however far it is turned.
        taken, turns, in_slot = [], defaultdict(list), defaultdict(list)
        for effect, move in zip(effects, moves, strict=True):
            if move.turn:
                taken.append(column(effect.running_cost, integer=False))
                turns[move.add].append((taken[-1], effect))
            else:
                taken.append(column(effect.price + effect.running_cost, whole(move), turns_only))
                for slot in move.slots:
                    in_slot[slot].append((taken[-1], move))
        turned = defaultdict(list)
        for own in turns.values():
            touched = column(own[0][1].price, whole(own[0][1].move))
            lp.add_rows([*((share, 1.0) for share, _ in own), (touched, -self._most_turn)], upper=0)
            for slot in own[0][1].move.slots:
                turned[slot].append(touched)
        rivals = [[own for own, _ in pairs] for pairs in in_slot.values()]
        for slot, touched_by in turned.items():
            # A regulator may get another mode and be turned, but a cap is set only one way.
            others = (c for c, move in in_slot[slot] if move.drop or slot[0] == "curtailment")
            rivals.append([*touched_by, *others])
        groups = {tuple(int(own[0]) for own in group) for group in rivals if len(group) > 1}
        for group in sorted(groups):  # Sets of names have another order in each process.
            lp.add_rows([(np.array([own]), 1.0) for own in group], upper=1)
        wide = [(c, 1.0) for c, m in zip(taken, moves, strict=True) if _is_wide(m)]
        if wide and self._most_moves < math.inf:
            lp.add_rows(wide, upper=self._most_moves)
        if self._most_cost < math.inf and not turns_only:
            spare = max(self._most_cost - self._start.cost, 0.0)
            lp.add_rows([(own, cost / scale) for own, cost in costs], upper=spare / scale)

        if len(rows := self._rows):
            slack = lp.add_columns(len(rows), cost=self._row_penalties() / scale)
            relief = self._relief[rows][:, useful].T.astype(np.float64)
            terms = [
                (c.repeat(len(rows)), own)
                for c, own in zip(taken, relief, strict=True)
                if own.any()
            ]
            lp.add_rows([*terms, (slack, 1.0)], lower=self._excess[rows])
        return np.asarray(lp.solve().values[np.concatenate(taken)])


def _is_wide(move: Move) -> bool:
    return bool(move.root < 0 and move.add and not move.turn)
