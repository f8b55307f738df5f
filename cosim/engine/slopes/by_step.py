"""How a solved step would change with injected power, from the power flow's Jacobian.

A quantity is given by its gradient c, with d(quantity) = Re(cᴴ·dV). One solve with the transposed
Jacobian then gives its slope for an injection at every site at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cosim.engine.injections import Injection
from cosim.engine.network import DayStates
from cosim.engine.slopes.matrices import (
    TINY_V,
    Ports,
    fixed_matrices,
    incidence,
    leg_incidence,
    lu_factors,
    stamp,
    summing,
)
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.feeder import Leg
from cosim.model.study import Model

Gradient = tuple[Ints, Complexes]
"""Nodes, and the gradient's entry at each."""

_NODES_PER_REFACTOR = 1500
"""A large network keeps its factors for a few steps: factoring costs more than all the rest."""


class StepSlopes:
    """Call `update` with each step in turn, then `of` with gradients from the other methods."""

    def __init__(
        self,
        model: Model,
        states: DayStates,
        profiles: Mapping[str, Floats],
        units: Sequence[Injection],
        sites: Sequence[tuple[Leg, ...]],
    ) -> None:
        self.network = network = states.network
        self._live, size = np.flatnonzero(network.base_v), len(network.base_v)
        self._by_step, self._scales = states.volts, states.scales()
        self._drawn_va, self._slopes_kva = states.powers(model, profiles, units)
        self._ports = ports = Ports.of(network, units)
        self._across = incidence(list(zip(ports.node, ports.other, strict=True)), size)

        controlled = [unit.legs for unit in units if unit.control]
        self._sensed = [leg for legs in controlled for leg in legs]
        self._sensing = leg_incidence(network, self._sensed)
        self._by_inverter = summing(controlled, [1 / len(own) for own in controlled for _ in own])

        self._legs = leg_incidence(network, [leg for site in sites for leg in site])
        self._by_site = summing(sites, [1000 / len(site) for site in sites for _ in site])

    def update(self, step: int) -> None:
        self.volts, elements = self._by_step[:, step].copy(), self.network.elements
        self.varying = {
            name: elements[name].admittance * np.outer(scale[:, step], scale[:, step])
            for name, scale in self._scales.items()
        }
        if step % (1 + len(self._live) // _NODES_PER_REFACTOR) == 0:
            self._refactor(step)
        self._changes: Complexes | None = None

    def _refactor(self, step: int) -> None:
        across = self._across @ self.volts + TINY_V
        straight, crossed = self._ports.response(across, self._drawn_va[:, step])

        def ports(values: Complexes) -> Any:
            return self._across.T @ (self._across * values[:, None])

        plain = fixed_matrices(self.network)[0] + ports(straight)
        plain = plain + stamp(self.network, self.varying) if self.varying else plain
        mirrored = ports(crossed)
        live = self._live
        total, difference = (plain + mirrored)[live][:, live], (plain - mirrored)[live][:, live]
        blocks = [[total.real, -difference.imag], [total.imag, difference.real]]
        jacobian = sparse.block_array(blocks)
        if (slopes_kva := self._slopes_kva[:, step]).any():
            jacobian = jacobian + self._reaction(slopes_kva)
        self._factors = lu_factors(jacobian.T)

    def _reaction(self, slopes_kva: Complexes) -> Any:
        """The current that inverters draw as their curves answer a change of voltage."""
        across, live = self._sensing @ self.volts, self._live
        base_v = np.abs([leg.phasor_v for leg in self._sensed])
        directions = across.conj() / np.abs(across) / base_v
        sensed = (self._by_inverter @ (self._sensing * directions[:, None]))[:, live]
        per_va = (self._by_inverter @ (self._sensing * (1 / across.conj())[:, None]))[:, live]
        amps = sparse.csr_array(per_va * (-1000 * slopes_kva.conj())[:, None]).T
        return sparse.vstack([amps.real, amps.imag]) @ sparse.hstack([sensed.real, -sensed.imag])

    def of(self, gradients: Sequence[Gradient]) -> tuple[Floats, Floats]:
        """Each quantity's change per kW, and per kvar, injected at each site."""
        if len(gradients) > 2 * self._by_site.shape[0] > 0:  # Fewer solves that way round.
            changes = self.voltage_changes()
            both = np.array([(values.conj() @ changes[nodes]).real for nodes, values in gradients])
            per_kw, per_kvar = np.hsplit(both, 2)
            return per_kw, per_kvar
        columns = np.zeros((len(self.volts), len(gradients)), dtype=complex)
        for index, (nodes, values) in enumerate(gradients):
            np.add.at(columns[:, index], nodes, values)
        live = self._live
        solved = self._factors.solve(np.vstack([columns[live].real, columns[live].imag]))
        columns[:], columns[live] = 0, solved[: len(live)] + 1j * solved[len(live) :]
        slopes = self._by_site @ ((self._legs @ columns) / (self._legs @ self.volts)[:, None])
        return slopes.real.T, -slopes.imag.T

    def voltage_changes(self) -> Complexes:
        """The change of each node's voltage per kW at each site, then per kvar: nodes × 2·sites."""
        if self._changes is None:
            live = self._live
            per_volt = self._legs * (1 / (self._legs @ self.volts))[:, None]
            amps = (self._by_site @ per_volt).toarray().T[live].conj()
            amps = np.hstack([amps, -1j * amps])
            solved = self._factors.solve(np.vstack([amps.real, amps.imag]), trans="T")
            self._changes = np.zeros((len(self.volts), amps.shape[1]), dtype=complex)
            self._changes[live] = solved[: len(live)] + 1j * solved[len(live) :]
        return self._changes

    def flow(self, name: str) -> tuple[Ints, Complexes, Complexes]:
        """An element's nodes, its present admittance, and the currents into it."""
        element = self.network.elements[name]
        admittance = self.varying.get(name, element.admittance)
        amps = admittance @ self.volts[element.nodes]
        return element.nodes, admittance, amps if element.norton is None else amps - element.norton

    def power(self, name: str, weights: Complexes | Floats) -> Gradient:
        """Of Re(Σ weight × the complex power into each conductor), in watts."""
        nodes, admittance, amps = self.flow(name)
        return nodes, weights.conj() * amps + (weights * self.volts[nodes]) @ admittance.conj()

    def loss_kw(self) -> Gradient:
        gradient = fixed_matrices(self.network)[1] @ self.volts
        for name, _ in self.network.regulated:
            nodes = self.network.elements[name].nodes
            np.add.at(gradient, nodes, self.varying[name].real @ self.volts[nodes])
        return np.arange(len(gradient)), gradient / 500

    def voltage_pu(self, node: int, other: int, base_v: float) -> Gradient:
        across = self.volts[node] - self.volts[other]
        return np.array([node, other]), np.array([1, -1]) * across / abs(across) / base_v
