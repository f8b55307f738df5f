"""Every limit at every place, as one vector of excesses.

One unit is 0.001 pu, or 1 % of a rating, of the feeder's load or of the year's PV energy. A loading
counts by its logarithm, so that a larger rating and a smaller flow add up.
"""

from __future__ import annotations

import numpy as np

import cosim
from cosim_strategies.least_cost.designs import Excess

PER_PU, _PER_SHARE = 1000.0, 100.0
_NOISE = 0.99e-5
"""Just inside the tolerance with which results are judged."""
_FAR_INSIDE = -300.0
"""Stands for the excess over a limit that isn't set."""
_OTHERS = ("the new equipment", "the batteries' charge", "the curtailed energy")
REPEATABLE, CURTAILED = -2, -1


class Places:
    """The places of the feeder as given. All that a plan adds shares one more."""

    def __init__(self, study: cosim.Study, limits: cosim.Limits) -> None:
        feeder = study.feeder
        self._limits, self._load_kw = limits, max(feeder.load_kw, 1.0)
        points, elements = len(feeder.points.names), feeder.ratings.elements
        buses = [name.partition(".")[0] for name in feeder.points.names]
        self._flows = flows = [bound for bound in limits.bounds if bound.unit == "kW"]
        self.names = [*buses, *buses, *(element.name for element in elements)]
        self.names += [*(bound.where for bound in flows), *_OTHERS]
        self.limits = [
            *["v_min_pu"] * points,
            *["v_max_pu"] * points,
            *(element.key for element in elements),
            *(bound.limit for bound in flows),
            *["", "repeatable", "most_curtailed"],
        ]
        self.low, self.high = slice(0, points), slice(points, 2 * points)
        self.loading = slice(2 * points, 2 * points + len(elements))
        self.exports = [self.loading.stop + n for n, bound in enumerate(flows) if bound.sign < 0]
        above, bus = [], feeder.buses[feeder.head_bus]
        while bus.parent in feeder.buses:
            bus = feeder.buses[bus.parent]
            above.append(bus.name)
        self.source_bus = bus.name
        self.upstream = np.isin(self.names, [*above, bus.name])
        """The voltages of the source, and of the buses above the feeder's head."""

    def excess(self, envelope: cosim.Envelope, curtailed_beyond: float | None) -> Excess:
        """`curtailed_beyond` is the share of the PV's energy that is lost beyond any limit."""
        limits, known = self._limits, self.loading.stop - self.loading.start
        loading = _PER_SHARE * np.log(np.maximum(envelope.loading, 1e-3))
        by_step = {"grid_kw": envelope.grid_kw, "loss_kw": envelope.loss_kw}
        by_step |= {f"phase_{p}_kw": kw for p, kw in zip("abc", envelope.phase_kw, strict=True)}
        flows_kw = np.array([(b.sign * (by_step[b.quantity] - b.value)).max() for b in self._flows])
        curtailed = -np.inf if curtailed_beyond is None else curtailed_beyond - _NOISE
        parts = [
            (limits.v_min_pu - envelope.lowest_pu - _NOISE) * PER_PU,
            (envelope.highest_pu - limits.v_max_pu - _NOISE) * PER_PU,
            loading[:known],
            (flows_kw / self._load_kw - _NOISE) * _PER_SHARE,
            [loading[known:].max(initial=-np.inf), -np.inf, curtailed * _PER_SHARE],
        ]
        return np.maximum(np.concatenate(parts), _FAR_INSIDE).astype(np.float32)
