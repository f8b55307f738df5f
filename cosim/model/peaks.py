"""A price on the highest import, as dispatchers and LPs see a demand charge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosim.model.arrays import Floats


def metered_kw(grid_kw: Floats, window_steps: int) -> Floats:
    """Each step's power replaced by the mean of the meter's interval that it lies in."""
    if window_steps == 1:
        return grid_kw
    means = grid_kw.reshape(-1, window_steps).mean(axis=1)
    return np.repeat(means, window_steps).reshape(grid_kw.shape)


class PeakCharge(NamedTuple):
    """A cost of `price_per_kw` on each kW by which a peak of import passes `above_kw`."""

    price_per_kw: float
    parts: tuple[tuple[float, NDArray[np.bool_]], ...]
    """Pairs of a share and the steps that count. The peak is the largest share × highest import.

    The share is 1 for the month that is billed, and less for those that a ratchet looks back on.
    """
    above_kw: float = 0.0
    """What is paid for in any case, such as the month's peak so far."""
    window_steps: int = 1
    """Import is averaged over intervals of this many steps."""
    tiers: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    """Pairs of a peak in kW and the share of the price that is due from there on.

    Only a price that falls somewhere has several. One that only rises is a sum of plain charges.
    """

    def widths_kw(self, peak_kw: float) -> Floats:
        """How much of a peak lies in each tier, beyond `above_kw`."""
        edges = [*(start for start, _ in self.tiers), np.inf]
        return np.asarray(np.diff(np.clip(edges, self.above_kw, max(peak_kw, self.above_kw))))

    @property
    def prices_per_kw(self) -> Floats:
        return np.array([self.price_per_kw * share for _, share in self.tiers])

    def peak_kw(self, grid_kw: Floats) -> float:
        """The peak that is billed, from the import in kW at each step. It is never negative."""
        demand_kw = metered_kw(grid_kw, self.window_steps).ravel()
        return max(
            share * float(demand_kw[during.ravel()].max(initial=0.0))
            for share, during in self.parts
        )

    def cost(self, grid_kw: Floats) -> float:
        """The charge on an import, given in kW at each step."""
        return float(self.prices_per_kw @ self.widths_kw(self.peak_kw(grid_kw)))
