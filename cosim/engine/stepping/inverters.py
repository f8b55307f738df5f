"""Settling the added units' inverters within a step, between the rounds of the circuit's controls.

Each such unit follows a shape of one point, which OpenDSS reads from an array of ours. So one
assignment sets thousands of units, and the admittance matrix is never rebuilt for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.engine.convergence import FALLBACK_TOLERANCE_PU, TOLERANCE_PU
from cosim.engine.elements import is_control, node_index
from cosim.engine.injections import Injection, offers
from cosim.model.arrays import Complexes, Floats
from cosim.model.response import ALL, Offer, offer, respond, stack
from cosim.model.study import Model

_MOST_MIXED_ITERATIONS, _MOST_CAREFUL_ROUNDS = 100, 1000
_GROWTH = 1.2
"""A careful step grows by this while it keeps its direction, and halves when it turns."""
_FIRST_DAMPING, _LEAST_DAMPING = 0.8, 1e-3
"""The share of the way to the solved voltage that the inverters go in one plain iteration."""
_DRIFT_PU = 2e-5
"""OpenDSS's own last iterations may move a settled inverter's voltage by this much."""
_MOST_SAMPLED = 500
"""Neighbouring voltages move together, so this many show how far an iteration has to go."""
_LARGE_TOLERANCE_PU = 1e-5
"""For a feeder with more points than that. On a standard's curve it is under 0.03 % of the kVA."""
_STEADY_SHARE = 1e-6
"""An inverter is also settled if the solved voltage changes its output by less of its kVA."""

_DEPTH = 24
"""Anderson's history spans a few steps of a day. On IEEE 8500, more saves no iterations."""
_RIDGE = 1e-4
"""Keeps the weights small when the rows of the history are nearly alike."""
_SETBACK = 1.5
"""A residual this many times the least so far shows that the history has misled."""
_PATIENCE = 8
"""So do this many iterations without a new least residual."""


class Inverters:
    """The day's units that have a control, in the order of the day's units."""

    def __init__(self, dss: Any, model: Model, units: Sequence[Injection], kva: Complexes) -> None:
        self._dss, self._model, self.units = dss, model, units
        self.kva = kva[: len(units)]
        """What each is set to deliver."""
        self.laws = stack([unit.control.law for unit in units if unit.control])
        self.follow_voltage = any(u.control and u.control.law.follows_voltage for u in units)
        self.available_kw, self._offers = offers(self.laws, units)
        self.v_pu: Floats = np.ones(len(units))
        """The voltage that each has answered."""
        legs, index = [leg for unit in units for leg in unit.legs], node_index(dss)
        counts = np.array([len(unit.legs) for unit in units])
        self._owner = np.repeat(np.arange(len(units)), counts)
        self._node = np.array([index[leg.bus, leg.node] for leg in legs])
        self._other = np.array([index.get((leg.bus, leg.other), 0) for leg in legs])
        self._weight = 1 / (np.abs([leg.phasor_v for leg in legs]) * counts[self._owner])
        self._nodes = len(index) + 1
        self._controlled = model.controls and any(map(is_control, model.feeder.counts))
        points = model.feeder.points
        some = slice(None, None, 1 + len(points.names) // _MOST_SAMPLED)
        self._sample = points.node[some], points.other[some], 1 / points.base_v[some]
        sampled = len(self._sample[0])
        self._tolerance_pu = TOLERANCE_PU if some.step == 1 else _LARGE_TOLERANCE_PU
        self._anderson = Anderson(2 * self._nodes + len(units), 2 * sampled + len(units))
        self._warm = False
        """Whether OpenDSS holds voltages of this day to start from."""
        self._reached_pu = 0.0

    def ask(self, step: int, cap_kw: Floats, kvar: Floats) -> None:
        """Replace the caps and the kvar of one step, as `UnitControl` holds them."""
        asked = offer(self.laws, self.available_kw[step], cap_kw, kvar)
        for whole, part in zip(self._offers, asked, strict=True):
            whole[step] = part

    def begin(self, step: int) -> None:
        """Set the step's output as if the voltages were those of the last step."""
        self.step, self._offer = step, Offer(*(part[step] for part in self._offers))
        self.kva[:] = self.output_kva(self.v_pu)

    def output_kva(self, v_pu: Floats) -> Complexes:
        kw, kvar = respond(self.laws, ALL, v_pu, *self._offer)
        return np.asarray(kw + 1j * kvar)

    def curtailed_kw(self) -> Floats:
        return np.asarray(self.available_kw[self.step] - self.kva.real)

    def settle(self) -> str:
        """Inverters answer in seconds, so each round of the slower controls finds them settled."""
        solution = self._dss.Solution
        solution.InitSnap()
        for number in range(1, solution.MaxControlIterations()):
            solution.ControlIterations(number)
            if reason := self._converge():
                return reason
            if not self._controlled:
                return ""
            solution.Converged(True)
            solution.CheckControls()
            if solution.ControlActionsDone():
                return ""
        return f"the controls still hunt after {solution.MaxControlIterations()} rounds"

    def on_their_curves(self) -> bool:
        return self._gap_pu(self._sensed_pu(self._volts())) <= max(_DRIFT_PU, self._reached_pu)

    def _volts(self) -> Complexes:
        """OpenDSS's own array, which it may move whenever it solves."""
        api = self._dss._api_util
        memory = api.ffi.buffer(self._dss.YMatrix.VVector(), 16 * self._nodes)
        return np.frombuffer(memory, dtype=np.complex128)

    def _sensed_pu(self, volts: Complexes) -> Floats:
        """The mean over each unit's legs."""
        each_pu = np.abs(volts[self._node] - volts[self._other]) * self._weight
        return np.asarray(np.bincount(self._owner, each_pu), dtype=np.float64)

    def _gap_pu(self, sensed_pu: Floats) -> float:
        """The most by which an inverter answered the wrong voltage, where that matters."""
        gaps_pu = np.abs(sensed_pu - self.v_pu)
        if (most_pu := float(gaps_pu.max())) <= self._tolerance_pu:
            return most_pu
        steady = np.abs(self.output_kva(sensed_pu) - self.kva) <= _STEADY_SHARE * self.laws.kva
        return float(gaps_pu.max(where=~steady, initial=0.0))

    def _converge(self) -> str:
        """Iterate the power flow and the inverters together, one iteration of each at a time."""
        solution = self._dss.Solution
        limits = solution.MinIterations(), solution.MaxIterations()
        solution.MinIterations(1)
        solution.MaxIterations(1)
        try:
            moved_pu, gap_pu = self._iterate()
        finally:
            solution.MinIterations(limits[0])
            solution.MaxIterations(limits[1])
        if max(moved_pu, gap_pu) > FALLBACK_TOLERANCE_PU and np.isfinite(moved_pu):
            moved_pu, gap_pu = self._creep()
        self._reached_pu = 2 * max(moved_pu, gap_pu)
        if max(moved_pu, gap_pu) <= FALLBACK_TOLERANCE_PU:
            return ""
        if not moved_pu <= FALLBACK_TOLERANCE_PU:
            return "the power flow did not converge with what the inverters deliver"
        return "the inverters did not settle on their curves, which may be too steep"

    def _creep(self) -> tuple[float, float]:
        """For curves too steep to mix: whole power flows, and a step size for each inverter."""
        self._anderson.forget()
        solution, share = self._dss.Solution, np.full(len(self.units), _LEAST_DAMPING)
        error_pu, gap_pu = np.zeros_like(share), np.inf
        for _ in range(_MOST_CAREFUL_ROUNDS):
            self.kva[:] = self.output_kva(self.v_pu)
            self._dss.YMatrix.LoadsNeedUpdating(True)
            solution.SolveNoControl()
            if not solution.Converged():
                return np.inf, np.inf
            sensed_pu = self._sensed_pu(self._volts())
            if (gap_pu := self._gap_pu(sensed_pu)) <= self._tolerance_pu:
                break
            last_pu, error_pu = error_pu, sensed_pu - self.v_pu
            share = np.minimum(share * np.where(error_pu * last_pu < 0, 0.5, _GROWTH), 1)
            self.v_pu = self.v_pu + share * error_pu
        return 0.0, gap_pu

    def _iterate(self) -> tuple[float, float]:
        dss, anderson, damping = self._dss, self._anderson, _FIRST_DAMPING
        anderson.restart()
        before = self._across_pu(self._volts()) if self._warm else None
        self._warm = True
        moved_pu = gap_pu = np.inf
        for left in reversed(range(_MOST_MIXED_ITERATIONS)):
            dss.YMatrix.LoadsNeedUpdating(True)
            dss.Solution.SolveNoControl()
            volts = self._volts()
            sensed_pu, now = self._sensed_pu(volts), self._across_pu(volts)
            if before is None:
                before = now
                continue
            moved = (now - before).view(np.float64)
            moved_pu = float(np.abs(moved).max())
            if not np.isfinite(moved_pu):
                return np.inf, np.inf
            if moved_pu <= (self._tolerance_pu if left else FALLBACK_TOLERANCE_PU):
                gap_pu = self._gap_pu(sensed_pu)
                if max(moved_pu, gap_pu) <= self._tolerance_pu:
                    break
            residual = np.concatenate([moved, sensed_pu - self.v_pu])
            if anderson.misled(residual):
                # The first time, the history of earlier steps may be all that is wrong.
                damping = damping if anderson.inherits else max(damping / 2, _LEAST_DAMPING)
                anderson.forget()
            stepped_pu = self.v_pu + damping * (sensed_pu - self.v_pu)
            state = anderson.mix(np.concatenate([volts.view(np.float64), stepped_pu]), residual)
            volts.view(np.float64)[:] = state[: 2 * self._nodes]
            self.v_pu, before = state[2 * self._nodes :], self._across_pu(volts)
            self.kva[:] = self.output_kva(self.v_pu)
        if damping != _FIRST_DAMPING:
            anderson.forget()
        return moved_pu, gap_pu

    def _across_pu(self, volts: Complexes) -> Complexes:
        node, other, per_volt = self._sample
        return np.asarray((volts[node] - volts[other]) * per_volt)


class Anderson:
    """Anderson's acceleration of a fixed-point iteration, guarded for maps that have corners.

    It combines the last few iterates so that their residuals cancel as far as they can.
    """

    def __init__(self, state_size: int, residual_size: int) -> None:
        # These only correct an iterate, so single precision does, at half the cost.
        self._states = np.zeros((_DEPTH, state_size), dtype=np.float32)
        self._residuals = np.zeros((_DEPTH, residual_size))
        self._products = np.zeros((_DEPTH, _DEPTH))
        self.forget()

    def forget(self) -> None:
        self._count = 0
        self.restart()

    def restart(self) -> None:
        """Begin on a map that has moved. Its slopes are much the same, so the history is kept."""
        self._last: tuple[Floats, Floats] | None = None
        self._least, self._waited = np.inf, 0
        self.inherits = self._count > 0
        """Whether it began with the history of an earlier map."""

    def misled(self, residual: Floats) -> bool:
        """Whether to start afresh, with smaller steps."""
        size = float(np.sqrt(residual @ residual))
        self._waited = 0 if size < self._least else self._waited + 1
        self._least = min(self._least, size)
        return self._waited >= _PATIENCE or (self._count > 0 and size > _SETBACK * self._least)

    def mix(self, state: Floats, residual: Floats) -> Floats:
        """The state to go on from, given the one that the last iteration reached."""
        last, self._last = self._last, (state, residual)
        if last is not None:
            self._learn(state, residual, *last)
        if not (held := min(self._count, _DEPTH)):
            return state
        products = self._products[:held, :held] + _RIDGE * np.eye(held)
        weights = np.linalg.solve(products, self._residuals[:held] @ residual)
        return np.asarray(state - weights.astype(np.float32) @ self._states[:held])

    def _learn(self, state: Floats, residual: Floats, state_was: Floats, was: Floats) -> None:
        row, self._count = self._count % _DEPTH, self._count + 1
        change = residual - was
        size = float(np.sqrt(change @ change)) or 1.0
        self._states[row], self._residuals[row] = (state - state_was) * (1 / size), change / size
        self._products[row] = self._products[:, row] = self._residuals @ self._residuals[row]
