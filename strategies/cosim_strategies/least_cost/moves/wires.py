"""Larger lines and transformers to try: those that are overloaded, or feed a bad voltage."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim_strategies.common import Floats
from cosim_strategies.least_cost.designs import Change, Move, design_of
from cosim_strategies.least_cost.moves.catalogue import MOST_LOCAL, Catalogue, Trouble

_FOR_LOSS = 3
"""This many of each kind are tried for their losses alone."""
_MOST_SIZES = 5
"""Of the catalogue's choices at one place, the cheapest that are larger than what is there."""


def transformers(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    tree, units = catalogue.tree, catalogue.assets.transformers
    drop = np.zeros(len(tree.names))
    for unit in units.values():
        drop[tree.index[unit.far]] = tree.through_kw[tree.index[unit.far]] / unit.kva[0]
    return _upgrades(catalogue, trouble, "transformer", units, drop)


def lines(catalogue: Catalogue, trouble: Trouble) -> Iterator[Move]:
    tree = catalogue.tree
    found = {name: line for name, line in catalogue.assets.lines.items() if not line.switch}
    return _upgrades(catalogue, trouble, "line", found, tree.resistance * tree.through_kw)


def _upgrades(
    catalogue: Catalogue, trouble: Trouble, kind: str, records: Mapping[str, Any], drop: Floats
) -> Iterator[Move]:
    """`drop` is in proportion to the voltage that each bus's branch loses."""
    tree = catalogue.tree
    bad_voltage = trouble.low + trouble.high
    far = {name: tree.index[record.far] for name, record in records.items()}
    worst = {name: bad_voltage[tree.beyond(bus)].max() for name, bus in far.items()}
    needed = [name for name, bus in far.items() if trouble.loading[bus] or worst[name]]
    needed.sort(key=lambda name: (-trouble.loading[far[name]], -worst[name] * drop[far[name]]))
    lossy = sorted(far, key=lambda name: -drop[far[name]] * tree.through_kw[far[name]])
    by_bus: dict[int, list[list[Change]]] = defaultdict(list)
    for name in dict.fromkeys([*needed[:MOST_LOCAL], *lossy[:_FOR_LOSS]]):
        present, every = trouble.present(kind, name), catalogue.upgrades(kind, name)
        least = present.price if present else 0.0
        dearer = [one for one in every if one.price >= least and one != present]
        by_bus[far[name]].append(list(dict.fromkeys([*dearer[:_MOST_SIZES], *dearer[-1:]])))
    # The phases that feed one bus are tried together first, since singly each takes a trial.
    singly = [[own] for choices in by_bus.values() if len(choices) > 1 for own in choices]
    for name, groups in (("all", by_bus.values()), ("one", singly)):
        for size, choices in itertools.product(range(_MOST_SIZES + 1), groups):
            if changes := design_of(own[size] for own in choices if size < len(own)):
                yield Move(changes, root=tree.root_of(changes[0]), batch=f"{name} {kind} {size}")
