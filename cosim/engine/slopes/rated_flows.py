"""Which flows a plan could push past their limits, and how they would change.

A rating is a circle: a current is a complex number, and its size is what counts. So a
flow has two slopes: along its present direction, and sideways to it.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import sparse

from cosim.engine.network import Network
from cosim.engine.slopes.by_step import Gradient, StepSlopes
from cosim.engine.slopes.whole_day import DaySlopes
from cosim.engine.stepping.gauges import Spans
from cosim.model.arrays import Bools, Complexes, Floats, Ints
from cosim.model.loading import Ratings

_NO_EFFECT = 1e-12
"""A change of loading per kW that is only rounding."""
_WORTH_A_LOOK = 4.0
"""A span may fill first only if it is within this factor of the one that surely fills."""
_FULL = 0.99
"""Of the loading allowed."""
_MOST_FULL = 48


class RatedFlows:
    """The spans of a network's rated elements, with the admittance that gives their flows."""

    def __init__(self, network: Network, ratings: Ratings) -> None:
        self._names = list(ratings.index)
        elements = [network.elements[name] for name in self._names]
        counts = np.array([len(element.nodes) for element in elements])
        self._offsets = counts.cumsum() - counts
        places = [(at, e.per_terminal) for at, e in zip(self._offsets, elements, strict=True)]
        self.spans = Spans(ratings, places, from_admittance=True)
        self._nodes = np.concatenate([element.nodes for element in elements])
        self._admittance = sparse.block_diag([e.admittance for e in elements], format="csr")
        self._index = ratings.index

    def _amps(self, slopes: StepSlopes, volts: Complexes) -> Complexes:
        amps: Complexes = self._admittance @ volts
        for name, admittance in slopes.varying.items():
            if name in self._index:
                first = self._offsets[self._index[name]]
                own = slice(first, first + len(admittance))
                amps[own] = admittance @ volts[own]
        return amps

    def loadings(self, slopes: StepSlopes) -> Floats:
        """Of each span, at the present step."""
        return np.abs(self.spans.flows(self._amps(slopes, slopes.volts[self._nodes])))

    def through_day(self, slopes: DaySlopes) -> tuple[Complexes, Complexes]:
        """Each span's flow ÷ its rating as spans × steps, and its change with a third axis."""
        volts = np.concatenate([slopes.volts[:, :, None], slopes.changes], axis=2)[self._nodes]
        amps = (self._admittance @ volts.reshape(len(volts), -1)).reshape(volts.shape)
        for name in slopes.scales.keys() & self._index.keys():
            first = self._offsets[self._index[name]]
            own = slice(first, first + len(slopes.scales[name]))
            amps[own] = slopes.amps(name, volts[own])
        flows = self.spans.flows(amps)
        return flows[:, :, 0], flows[:, :, 1:]

    def first_to_fill(self, slopes: StepSlopes, allowed: Floats) -> Ints:
        """The spans that reach `allowed` first as kW or kvar grow, at each site or at all.

        Those that are full already would hide the others, so they are picked apart.
        """
        volts, moves = slopes.volts[self._nodes], slopes.voltage_changes()[self._nodes]
        flow, change = (self.spans.flows(self._amps(slopes, own)) for own in (volts, moves))
        size, speed = np.abs(flow), np.maximum(np.abs(change), _NO_EFFECT)
        free, full = np.flatnonzero(size < _FULL * allowed), np.flatnonzero(size >= _FULL * allowed)
        full = full[np.argsort(-speed[full].max(axis=1), kind="stable")[:_MOST_FULL]]
        surely_kw = ((allowed + size)[:, None] / speed).min(axis=0)
        soonest_kw = (allowed - size)[free, None] / speed[free]
        near = free[(soonest_kw < _WORTH_A_LOOK * surely_kw).any(axis=1)]
        if not len(near):
            return full
        flow, change, allowed = flow[near], change[near], allowed[near]
        together = [part.sum(axis=1) for part in np.hsplit(change * surely_kw, 2)]
        change = np.column_stack([change, *together])
        reach = _reach(flow[:, None], np.hstack([change, -change]), allowed[:, None])
        return np.union1d(full, near[reach.argmin(axis=0)])

    def gradients(self, slopes: StepSlopes, span: int) -> tuple[Gradient, Gradient]:
        """Of a span's loading, and of its flow sideways to the present one."""
        spans = self.spans
        element = spans.element[span]
        nodes, admittance, _ = slopes.flow(self._names[element])
        first, other = (own[span] - self._offsets[element] for own in (spans.first, spans.other))
        per_volt = (admittance[first] + spans.sign[span] * admittance[other]) / spans.amps[span]
        along = np.exp(1j * np.angle(per_volt @ slopes.volts[nodes])) * per_volt.conj()
        return (nodes, along), (nodes, 1j * along)


@lru_cache(maxsize=2)
def rated_flows(network: Network, ratings: Ratings) -> RatedFlows:
    return RatedFlows(network, ratings)


def filling_by_step(flow: Complexes, change: Complexes, allowed: Floats) -> Bools:
    """`RatedFlows.first_to_fill` for a whole day, from `through_day`: spans × steps."""
    size, speed = np.abs(flow), np.maximum(np.abs(change), _NO_EFFECT)
    allowed, steps = allowed[:, None], np.arange(flow.shape[1])
    full, found = size >= _FULL * allowed, np.zeros(flow.shape, dtype=bool)
    if full.any():
        fastest = np.argsort(-speed.max(axis=2) * full, axis=0, kind="stable")[:_MOST_FULL]
        found[fastest, steps] = full[fastest, steps]
    surely_kw = ((allowed + size)[:, :, None] / speed).min(axis=0)
    near = ((allowed - size)[:, :, None] < _WORTH_A_LOOK * surely_kw * speed).any(axis=2) & ~full
    if not len(spans := np.flatnonzero(near.any(axis=1))):
        return found
    flow, change, near = flow[spans, :, None], change[spans], near[spans]
    if change.shape[2] > 2:
        together = [p.sum(axis=2, keepdims=True) for p in np.dsplit(change * surely_kw, 2)]
        change = np.concatenate([change, *together], axis=2)
    bound = np.maximum(allowed[spans], size[spans])[:, :, None]
    reach = _reach(flow, np.concatenate([change, -change], axis=2), bound)
    reach[~near] = np.inf
    first = reach.argmin(axis=0).T
    found[spans[first], steps] |= near[first, steps]
    return found


def _reach(flow: Complexes, change: Complexes, allowed: Floats) -> Floats:
    """The t > 0 at which |flow + t·change| = allowed."""
    speed2 = np.maximum(np.abs(change), _NO_EFFECT) ** 2
    outward = (flow.conj() * change).real
    room = np.maximum(allowed**2 - np.abs(flow) ** 2, 0)
    return np.asarray((np.sqrt(outward**2 + speed2 * room) - outward) / speed2)
