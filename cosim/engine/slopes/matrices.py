"""A network's matrices, and how the current of its loads answers a change of voltage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.engine.injections import Injection
from cosim.engine.network import Network, unit_ports
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.feeder import Leg

# OpenDSS's load models as the exponent of voltage in their power; the others count as constant.
_EXPONENTS = {2: 2.0, 4: 1.0, 5: 1.0, 8: 1.0}
TINY_V = 1e-9
"""Added to the voltage across a port, so that a dead one can still be divided by."""
LEAK_SIEMENS = 1e-9
"""To earth at each node, so that the matrix of an unearthed part has an inverse."""
_SITES_PER_SOLVE = 64


class Ports(NamedTuple):
    """Where the circuit's loads and then the added units draw power, as arrays."""

    node: Ints
    other: Ints
    base_v: Floats
    band_pu: Floats
    exponents: Floats

    @classmethod
    def of(cls, network: Network, units: Sequence[Injection]) -> Ports:
        ports = [*network.loads, *(port for unit in units for port in unit_ports(network, unit))]
        rows = [
            (p.node, p.other, p.base_v, *p.band_pu[1:], _EXPONENTS.get(p.model, 0.0)) for p in ports
        ]
        table = np.array(rows).reshape(-1, 6).T
        node, other = table[:2].astype(np.int64)
        return cls(node, other, table[2], table[3:5], table[5])

    def for_all_steps(self) -> Ports:
        """With an axis that broadcasts over the steps."""
        return Ports(self.node, self.other, *(values[..., None] for values in self[2:]))

    def across(self, volts: Complexes) -> Complexes:
        return volts[self.node] - volts[self.other] if self.other.any() else volts[self.node]

    def response(self, across: Complexes, drawn_va: Complexes) -> tuple[Complexes, Complexes]:
        """A port draws I = y·u with y ∝ |u|ⁿ⁻², so dI = y·(n/2)·du + y·(n/2 − 1)·(u/ū)·dū."""
        v_pu = np.abs(across) / self.base_v
        held = np.clip(v_pu, *self.band_pu)
        y = drawn_va.conj() / self.base_v**2 * held ** (self.exponents - 2)
        half = np.where(held == v_pu, self.exponents, 2) / 2
        return y * half, y * (half - 1) * across / across.conj()


def incidence(pairs: Sequence[tuple[int, int]], size: int) -> Any:
    """The matrix from the nodes' voltages to those across pairs of them."""
    nodes = np.array(pairs, dtype=np.int64).reshape(-1, 2)
    where = np.repeat(np.arange(len(nodes)), 2), nodes.ravel()
    return sparse.csr_array((np.tile([1.0, -1.0], len(nodes)), where), shape=(len(nodes), size))


def leg_incidence(network: Network, legs: Sequence[Leg]) -> Any:
    return incidence(list(map(network.rows, legs)), len(network.base_v))


def summing(groups: Sequence[Sequence[Leg]], weights: Sequence[complex]) -> Any:
    """The matrix that adds up the legs of each group, with a weight for each leg."""
    counts = np.array([len(legs) for legs in groups], dtype=np.int64)
    where = np.repeat(np.arange(len(groups)), counts), np.arange(len(weights))
    return sparse.csr_array((weights, where), shape=(len(groups), len(weights)))


def stamp(network: Network, blocks: Mapping[str, Complexes]) -> Any:
    nodes, size = [network.elements[name].nodes for name in blocks], len(network.base_v)
    none = [np.zeros(0, dtype=np.int64)]
    rows = np.concatenate([np.repeat(own, len(own)) for own in nodes] + none)
    columns = np.concatenate([np.tile(own, len(own)) for own in nodes] + none)
    values = np.concatenate([block.ravel() for block in blocks.values()] + none)
    return sparse.csr_array((values, (rows, columns)), shape=(size, size), dtype=complex)


def admittance_matrix(network: Network) -> Any:
    """At the compiled taps, and with every controlled capacitor closed."""
    return stamp(network, {name: e.admittance for name, e in network.elements.items()})


@lru_cache(maxsize=2)
def fixed_matrices(network: Network) -> tuple[Any, Any]:
    """The admittance that no control changes, and the conductance that makes its losses."""
    fixed = {name: e for name, e in network.elements.items() if name not in network.devices}
    lossy = {name: e.admittance for name, e in fixed.items() if e.norton is None}
    return stamp(network, {n: e.admittance for n, e in fixed.items()}), stamp(network, lossy).real


def lu_factors(matrix: Any) -> Any:
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)


@lru_cache(maxsize=8)
def loss_curvature(network: Network, sites: tuple[tuple[Leg, ...], ...]) -> NDArray[np.float32]:
    """kW of loss per kW² for each pair of sites: the resistance they share ÷ voltage squared."""
    live = np.flatnonzero(network.base_v)
    leaking = admittance_matrix(network)[live][:, live] + LEAK_SIEMENS * sparse.eye_array(len(live))
    factors = lu_factors(leaking)
    legs = [leg for site in sites for leg in site]
    amps = [1000 / len(site) / leg.phasor_v.conjugate() for site in sites for leg in site]
    currents = (summing(sites, amps) @ leg_incidence(network, legs))[:, live]
    firsts = range(0, len(sites), _SITES_PER_SOLVE)
    blocks = (currents[first : first + _SITES_PER_SOLVE].toarray().T for first in firsts)
    watts = np.hstack(
        [(currents.conj() @ factors.solve(b)).real.astype(np.float32) for b in blocks]
    )
    return np.asarray((watts + watts.T) / 2000)
