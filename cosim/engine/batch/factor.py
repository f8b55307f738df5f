"""Factoring the admittance matrix once, as L·D·Lᵀ, with what candidates change left for last."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosim.engine.batch.lanes import INDEX, Indices
from cosim.engine.batch.ordering import elimination_order
from cosim.engine.injections import Unsupported
from cosim.engine.network import Element
from cosim.model.arrays import Complexes, Floats, Ints


class Factors(NamedTuple):
    """Rows are in elimination order: the sparse ones, then the dense block, then earth."""

    start: Indices
    """Where each sparse column begins in `row` and `lower`."""
    row: Indices
    lower: Complexes
    inverse: Complexes
    """1 ÷ D."""
    schur: Complexes
    """What the sparse part leaves on the dense block."""
    block_start: Indices
    block_row: Indices
    """As `start` and `row`, for the entries of the dense block's L that can differ from zero."""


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
    matrix = _assemble(elements, base_v)
    diagonal = {node: entries.pop(node, 0j) for node, entries in matrix.items()}
    columns: dict[int, dict[int, complex]] = {}
    for node in elimination_order(matrix, injected, last):
        neighbours, pivot = matrix.pop(node), diagonal[node]
        if abs(pivot) < 1e-11:
            raise Unsupported("a node that only loads connect, such as a floating neutral")
        column = columns[node] = {other: value / pivot for other, value in neighbours.items()}
        for one, factor in column.items():
            entries = matrix[one]
            del entries[node]
            diagonal[one] -= factor * neighbours[one]
            for other, value in neighbours.items():
                if other != one:
                    entries[other] = entries.get(other, 0j) - factor * value

    linked = {node: set(matrix[node]) for node in last}
    for nodes in (linked.keys() & device.nodes.tolist() for device in devices):
        for node in nodes:
            linked[node] |= nodes - {node}
    last = elimination_order(linked, last, ())
    below = _filled(linked, last)
    place = np.full(len(base_v), len(columns) + len(last))
    place[[*columns, *last]] = np.arange(len(columns) + len(last))
    schur = [[diagonal[a] if a == b else matrix[a].get(b, 0j) for b in last] for a in last]
    factors = Factors(
        np.cumsum([0, *map(len, columns.values())]).astype(INDEX),
        place[[other for column in columns.values() for other in column]].astype(INDEX),
        np.array([value for column in columns.values() for value in column.values()], complex),
        np.array([1 / diagonal[node] for node in columns], complex),
        np.array(schur, complex).reshape(len(last), len(last)),
        np.cumsum([0, *map(len, below)]).astype(INDEX),
        np.array([row for rows in below for row in rows], INDEX),
    )
    return factors, place


def _filled(linked: Mapping[int, set[int]], order: Sequence[int]) -> list[list[int]]:
    """For each column, the later rows that have an entry once those before it are eliminated."""
    number = {node: index for index, node in enumerate(order)}
    below = [{number[n] for n in linked[node] if number[n] > number[node]} for node in order]
    for rows in below:
        if rows:
            below[min(rows)] |= rows - {min(rows)}
    return [sorted(rows) for rows in below]


def _assemble(elements: Iterable[Element], base_v: Floats) -> dict[int, dict[int, complex]]:
    """Nodes without supply count as earth."""
    matrix: dict[int, dict[int, complex]] = {int(node): {} for node in np.flatnonzero(base_v)}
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
        entries = (part[live].tolist() for part in (rows, columns, values))
        for a, b, value in zip(*entries, strict=True):
            matrix[a][b] = matrix[a].get(b, 0j) + value
    return matrix
