"""Factoring the admittance matrix once, as L·D·Lᵀ, with what candidates change left for last."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.engine.batch import Unsupported
from cosim.engine.batch.kernel.lanes import INDEX
from cosim.engine.batch.kernel.layout import Factors
from cosim.engine.network import Element
from cosim.model.arrays import Complexes, Floats, Ints

_LEAST_PIVOT = 1e-11

# A node that no current reaches drops out of the iteration if it goes before its neighbours.
# That pays up to the case of a three-phase bus in a chain, which trades 8 entries for 9.
_PASSIVE_GROWTH = 1
_MOST_COUNTED = 16
"""A node with more neighbours goes late in any case, so its fill is not counted exactly."""
_ORDERS_KEPT = 4
"""Growth and most measures change a network's admittances, but not what is joined to what."""


def factorise(
    elements: Iterable[Element],
    base_v: Floats,
    injected: Collection[int],
    last: Sequence[int],
    devices: Iterable[Element],
) -> tuple[Factors, Ints]:
    """Eliminate without pivoting. Also gives each node's new row.

    The nodes of `last` make the dense block, to which each lane adds the `devices` as it has them.
    """
    matrix, last = _assemble(elements, base_v), list(last)
    starts, columns = matrix.indptr.tolist(), matrix.indices.tolist()
    live = np.flatnonzero(base_v).tolist()
    graph = {n: [m for m in columns[starts[n] : starts[n + 1]] if m != n] for n in live}
    first = _elimination_order(graph, injected, last)
    lower, pivots = _eliminated(matrix[[*first, *last]][:, first])
    reaching = lower[len(first) :]
    schur = matrix[last][:, last] - reaching * pivots @ reaching.T

    # Entries that cancel in the sum may not do so in a lane.
    links = (abs(matrix[last][:, last]) + abs(reaching) @ abs(reaching).T).toarray()
    linked = {
        node: {last[n] for n in links[at].nonzero()[0]} - {node} for at, node in enumerate(last)
    }
    for nodes in (linked.keys() & device.nodes.tolist() for device in devices):
        for node in nodes:
            linked[node] |= nodes - {node}
    dense = _elimination_order(linked, last, ())
    below = _filled(linked, dense)
    place = np.full(len(base_v), len(first) + len(last))
    place[[*first, *dense]] = np.arange(len(first) + len(last))
    order = np.argsort(place[last])
    factors = Factors(
        lower.indptr.astype(INDEX),
        place[[*first, *last]][lower.indices].astype(INDEX),
        lower.data,
        1 / pivots,
        np.ascontiguousarray(schur.toarray()[np.ix_(order, order)]),
        np.cumsum([0, *map(len, below)]).astype(INDEX),
        np.array([row for rows in below for row in rows], INDEX),
    )
    return factors, place


def _eliminated(columns: Any) -> tuple[Any, Complexes]:
    """L without its diagonal, and D, for the first columns of a matrix."""
    size, count = columns.shape
    rest = sparse.eye_array(size, size - count, k=-count)
    square = sparse.hstack([columns, rest], format="csc")
    with suppress(RuntimeError):
        done = splu(square, "NATURAL", 0.0, 1, 1, options={"SymmetricMode": True})
        pivots = done.U.diagonal()[:count]
        in_order = (done.perm_r == np.arange(size)).all() and (done.perm_c == done.perm_r).all()
        if in_order and np.abs(pivots).min(initial=np.inf) >= _LEAST_PIVOT:
            return sparse.csc_array(sparse.tril(done.L[:, :count], -1)), pivots
    raise Unsupported("a node that only loads connect, such as a floating neutral")


def _filled(linked: Mapping[int, set[int]], order: Sequence[int]) -> list[list[int]]:
    """For each column, the later rows that have an entry once those before it are eliminated."""
    number = {node: index for index, node in enumerate(order)}
    below = [{number[n] for n in linked[node] if number[n] > number[node]} for node in order]
    for rows in below:
        if rows:
            below[min(rows)] |= rows - {min(rows)}
    return [sorted(rows) for rows in below]


def _assemble(elements: Iterable[Element], base_v: Floats) -> Any:
    """Nodes without supply count as earth."""
    entries = []
    by_size = defaultdict(list)
    for element in elements:
        by_size[len(element.nodes)].append(element)
    for alike in by_size.values():
        admittance = np.array([element.admittance for element in alike])
        mirrored, both = admittance.transpose(0, 2, 1), (1, 2)
        if (np.abs(admittance - mirrored).max(both) > 1e-9 * np.abs(admittance).max(both)).any():
            raise Unsupported("an element whose negative-sequence impedance is its own")
        nodes, values = np.array([element.nodes for element in alike]), (admittance + mirrored) / 2
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        live = (values != 0) & (base_v[rows] != 0) & (base_v[columns] != 0)
        entries.append((values[live], rows[live], columns[live]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(len(base_v), len(base_v)))


def _elimination_order(
    graph: Mapping[int, Iterable[int]], injected: Collection[int], last: Collection[int]
) -> list[int]:
    """All nodes but `last`, in the order that leaves an iteration the least to do.

    First come the passive ones that are cheap to drop, and then the rest by least fill.
    """
    links = tuple((node, tuple(others)) for node, others in graph.items())
    return list(_order(links, frozenset(injected), frozenset(last)))


@lru_cache(_ORDERS_KEPT)
def _order(
    links: tuple[tuple[int, tuple[int, ...]], ...], injected: frozenset[int], kept: frozenset[int]
) -> list[int]:
    linked = {node: set(others) for node, others in links}
    reached, level = set(injected), dict.fromkeys(linked, 0)

    def priority(node: int) -> tuple[int, ...]:
        near = linked[node]
        count = len(near)
        joined = sum([len(near & linked[one]) for one in near]) if count <= _MOST_COUNTED else 0
        fill = (count * (count - 1) - joined) // 2
        cheap = node not in reached and fill - count <= _PASSIVE_GROWTH
        # A low level first keeps the way short from a passive node, where a plan may put a unit.
        return (0, fill > 0, level[node], fill, node) if cheap else (1, fill, count, node)

    queue = [priority(node) for node in linked if node not in kept]
    heapq.heapify(queue)
    places: dict[int, tuple[bool, int, int]] = {}
    while queue:
        node = (entry := heapq.heappop(queue))[-1]
        if node in places:
            continue
        if entry != (present := priority(node)):
            heapq.heappush(queue, present)
            continue
        near = linked.pop(node)
        places[node] = node in reached, level[node], len(near)
        if node in reached:
            reached |= near
        for one in near:
            linked[one] |= near
            linked[one] -= {one, node}
            level[one] = max(level[one], level[node] + 1)
        for one in near - kept:
            heapq.heappush(queue, priority(one))
    # Nodes of one level don't depend on each other, so the processor can work on several at once.
    return sorted(places, key=places.__getitem__)
