"""Taking each local move whole or not at all, judged at every place of the feeder."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cosim_strategies.common import Floats
from cosim_strategies.least_cost.designs import Excess
from cosim_strategies.least_cost.effects import Effect

Shares = NDArray[np.float32]
_MOST_PASSES = 6
_WHOLE = 0.9999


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
