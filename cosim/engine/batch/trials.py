"""A day on the batch solver, at each step of which every lane tries a unit at a site of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cosim.engine.batch import LANES
from cosim.engine.batch.assembly import SharedDay
from cosim.engine.batch.kernel import layout
from cosim.engine.batch.kernel.lanes import rows
from cosim.engine.batch.running import Lanes, Outputs
from cosim.engine.batch.solver import BatchSolver
from cosim.engine.injections import Injection
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.feeder import Leg
from cosim.model.runs import Row
from cosim.model.trial import Tried, Trier

_TOLERANCE_PU = 6e-5
_MOST_ITERATIONS = 50
"""A try that needs more is at the point of collapse, and would keep the other lanes waiting."""


class LaneTrials:
    def __init__(
        self,
        solver: BatchSolver,
        day: SharedDay,
        added: Sequence[Injection],
        without: Sequence[int],
        sites: Sequence[tuple[Leg, ...]],
        may_bind: Bools,
    ) -> None:
        """`added` and `without` are as for `BatchSolver.solve`. `may_bind` marks the elements whose
        loading is read.
        """
        circuit = solver.circuit
        self._steps, widest = circuit.model.steps, max(sites, key=len)
        probe = Injection(widest, 1.0, np.zeros(self._steps))
        lanes, _ = solver.lanes([day] * LANES, [[probe, *added]] * LANES, [without] * LANES)
        firsts = np.searchsorted(lanes.units.lane, np.arange(LANES))
        self._legs = firsts[:, None] + np.arange(len(widest))
        padded = [[*site, *site[:1] * (len(widest) - len(site))] for site in sites]
        self._nodes = circuit.place[[[circuit.network.rows(leg) for leg in s] for s in padded]]
        self._per_v2 = np.abs([[leg.phasor_v for leg in site] for site in padded]) ** -2.0
        counts = np.array([[len(site)] for site in sites])
        self._watts_per_kw = np.where(np.arange(len(widest)) < counts, -1000 / counts, 0)
        marked = np.zeros(len(circuit.iterated), dtype=bool)
        marked[lanes.active] = True
        self._lanes = Lanes.of(circuit, *lanes[1:5], circuit.reach(marked, self._nodes.ravel()))

        shared, gauges = circuit.shared, circuit.shared.gauges
        is_rated = np.isin(gauges["kind"], (layout.LINE, layout.TRANSFORMER))
        is_read = gauges["kind"] < layout.PHASE_TRIP
        is_read[is_rated] = may_bind[gauges["index"][is_rated]]
        self._acting = shared._replace(
            gauges=gauges[is_read], most_iterations=float(_MOST_ITERATIONS)
        )
        self._held = self._acting._replace(gauges=gauges[:0], controls=shared.controls[:0])
        deaf = lanes.inverters.units.copy()
        deaf["sensors"] = 0
        self._tripping = self._lanes._replace(inverters=lanes.inverters._replace(units=deaf))
        points, taps = len(shared.points), rows(self._steps, len(circuit.compiled_taps))
        self._with, self._without = (
            Outputs(
                own,
                rows(self._steps, len(Row)),
                taps,
                rows(self._steps, points),
                rows(0, 3),
                rows(self._steps, len(may_bind) if own is self._acting else 0),
            )
            for own in (self._acting, self._held)
        )
        # Any weights will do that no two sets of taps are likely to add up alike on.
        self._weights = np.sqrt(np.arange(2, 2 + len(lanes.work.setting)))

    def steps(self) -> Iterator[Trier]:
        """Each is good until the next is asked for."""
        work, inverters = self._lanes.work, self._lanes.inverters
        carried = work.volts, work.setting, work.tap, work.opened_s, work.flags, inverters.state
        for step in range(self._steps):
            self._step = step
            self._lanes.units.power[step, self._legs] = 0
            self._solve(self._lanes, self._with._replace(shared=self._lanes.circuit.shared))
            self._start = [(array, array.copy()) for array in carried]
            yield self._try
            self._restore()

    def _restore(self) -> None:
        work = self._lanes.work
        if not work.flags[layout.ALIVE].all():  # A lane that failed may have left anything.
            work.amps[:], work.due_s[:], work.pending[:] = 0, np.inf, 0
        for array, start in self._start:
            array[:] = start

    def _solve(self, lanes: Lanes, into: Outputs) -> None:
        step = self._step
        into.table[step], into.loadings[step] = 0, 0
        lanes.work.flags[layout.TOLERANCE] = _TOLERANCE_PU
        lanes.solve(into, step, step + 1)

    def _try(self, sites: Ints, kw: Floats) -> Tried:
        firsts = range(0, len(sites), LANES)
        return Tried.joined(
            [self._in_lanes(sites[n : n + LANES], kw[n : n + LANES]) for n in firsts]
        )

    def _in_lanes(self, sites: Ints, kw: Floats) -> Tried:
        step, count, units, work = self._step, len(sites), self._lanes.units, self._lanes.work
        self._restore()
        legs = self._legs[:count]
        units.nodes[legs], units.per_v2[legs] = self._nodes[sites], self._per_v2[sites]
        units.power[step, legs] = self._watts_per_kw[sites] * kw[:, None]
        self._solve(self._lanes, self._with)
        units.power[step, legs] = 0
        self._lanes.inverters.state[:, layout.RESIDUAL] = 0
        self._solve(self._tripping, self._without)
        with np.errstate(invalid="ignore"):
            change_pu = np.abs(self._with.voltages[step] - self._without.voltages[step]).T[:count]
        at = np.ascontiguousarray(change_pu).argmax(axis=1)
        return Tried(
            work.flags[layout.ALIVE, :count] > 0,
            self._with.table[step, :, :count].copy(),
            self._with.loadings[step, :, :count].copy(),
            change_pu[np.arange(count), at],
            at,
            self._weights @ work.setting[:, :count],
        )
