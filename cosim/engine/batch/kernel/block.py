"""The dense block: the few nodes whose matrix differs from lane to lane.

It is always in double precision. Regulators, switches and sources have next to no impedance, so
their currents lie in the last digits of the voltages across them.
"""

from __future__ import annotations

from typing import Any

from cosim.engine.batch.kernel.lanes import (
    Indices,
    get,
    if_less,
    inlined,
    inner,
    merged,
    most,
    put,
    splat,
    sqrt,
)
from cosim.engine.batch.kernel.layout import (
    FORESEEN,
    HOLDING_POWER,
    Elements,
    Factors,
    Shared,
    Work,
)
from cosim.model.arrays import Floats

_MOST_ANSWER = 0.5
"""Of the change that the loads answer. More is a sign of collapse, or of a part with no earth."""


@inlined
def scale(elements: Elements, setting: Floats, index: int, conductor: int) -> Any:
    """An element's admittance is scale[i] × scale[j] × its compiled one."""
    element = elements.table[index]
    if element.device >= 0 and (element.switched or elements.tapped[element.first + conductor]):
        return get(setting, element.device)
    return splat(1.0)


@inner
def refactor(factors: Factors, elements: Elements, work: Work) -> None:
    """The dense block's L·D·Lᵀ at each lane's controls: L below, 1 ÷ D on the diagonal."""
    block, dense = work.block, len(factors.schur)
    start, rows = factors.block_start, factors.block_row
    _assemble(factors, elements, work)
    for k in range(dense):
        a, b = get(block, 2 * (k * dense + k)), get(block, 2 * (k * dense + k) + 1)
        size2 = a * a + b * b
        a, b = a / size2, (0.0 - b) / size2
        put(block, 2 * (k * dense + k), a)
        put(block, 2 * (k * dense + k) + 1, b)
        # From the last row up, so that the rows above still hold their undivided entries.
        for entry in range(start[k + 1] - 1, start[k] - 1, -1):
            i = rows[entry]
            c, d = get(block, 2 * (k * dense + i)), get(block, 2 * (k * dense + i) + 1)
            re, im = a * c - b * d, a * d + b * c
            for above in range(start[k], entry + 1):
                j = rows[above]
                at = 2 * (j * dense + i)
                c, d = get(block, 2 * (k * dense + j)), get(block, 2 * (k * dense + j) + 1)
                put(block, at, get(block, at) - re * c + im * d)
                put(block, at + 1, get(block, at + 1) - re * d - im * c)
            put(block, 2 * (k * dense + i), re)
            put(block, 2 * (k * dense + i) + 1, im)


@inner
def _assemble(factors: Factors, elements: Elements, work: Work) -> None:
    """The lower triangle, column by column."""
    block, sparse, dense = work.block, len(factors.inverse), len(factors.schur)
    for j in range(dense):
        put(block, 2 * (j * dense + j), factors.schur[j, j].real)
        put(block, 2 * (j * dense + j) + 1, factors.schur[j, j].imag)
        for entry in range(factors.block_start[j], factors.block_start[j + 1]):
            row = factors.block_row[entry]
            put(block, 2 * (j * dense + row), factors.schur[row, j].real)
            put(block, 2 * (j * dense + row) + 1, factors.schur[row, j].imag)
    for position in range(len(elements.variable)):
        index = elements.variable[position]
        element = elements.table[index]
        for one in range(element.count):
            for other in range(element.count):
                i = elements.node[element.first + one] - sparse
                j = elements.node[element.first + other] - sparse
                if j <= i < dense:
                    factor = scale(elements, work.setting, index, one)
                    factor = factor * scale(elements, work.setting, index, other)
                    value = elements.admittance[element.matrix + one * element.count + other]
                    at = 2 * (j * dense + i)
                    put(block, at, get(block, at) + factor * value.real)
                    put(block, at + 1, get(block, at + 1) + factor * value.imag)


@merged
def solve_block(factors: Factors, shared: Shared, work: Work) -> None:
    """Fill `work.block_volts` from the currents that have arrived and the sources' own."""
    solved, sparse, dense = work.block_volts, len(factors.inverse), len(factors.schur)
    for row in range(2 * dense):
        own = get(work.exact_amps, 2 * sparse + row)
        # In this order it is also right when the two arrays are one.
        put(work.exact_amps, 2 * sparse + row, 0.0)
        put(solved, row, own + get(work.amps, 2 * sparse + row))
    _substitute(factors.block_start, factors.block_row, work.block, solved)
    if shared.foresees:
        _foresee_loads(factors, shared, work)


@merged
def _foresee_loads(factors: Factors, shared: Shared, work: Work) -> None:
    """Add what the loads will do to the block's voltages once they have seen the new ones.

    The current that arrives at a node is taken as that of one constant-power load. A regulated
    feeder's trunk lies between such nodes, so this about halves what an iteration leaves. At the
    solution it is zero. A load that sags answers the other way, so then nothing is added.
    """
    solved, answer, old = work.block_volts, work.block_answer, work.exact_volts
    sparse, dense = len(factors.inverse), len(factors.schur)
    moved2 = answer2 = splat(0.0)
    for k in range(dense):
        own, per_v2 = 2 * (sparse + k), shared.weight[sparse + k]
        re, im = get(solved, 2 * k), get(solved, 2 * k + 1)
        c, d = re - get(old, own), im - get(old, own + 1)
        moved2 = most(moved2, (c * c + d * d) * per_v2)
        risen, turned = (c * re + d * im) * per_v2, (d * re - c * im) * per_v2
        a, b = get(work.amps, own), get(work.amps, own + 1)
        put(answer, 2 * k, 0.0 - a * risen - b * turned)
        put(answer, 2 * k + 1, a * turned - b * risen)
    _substitute(factors.block_start, factors.block_row, work.block, answer)
    for k in range(dense):
        c, d = get(answer, 2 * k), get(answer, 2 * k + 1)
        answer2 = most(answer2, (c * c + d * d) * shared.weight[sparse + k])
    share = if_less(answer2, _MOST_ANSWER**2 * moved2, sqrt(answer2 / moved2), 0.0)
    share = share * get(work.flags, HOLDING_POWER)
    put(work.flags, FORESEEN, share)
    for row in range(2 * dense):
        put(solved, row, get(solved, row) + if_less(0.0, share, get(answer, row), 0.0))


@inner
def _substitute(start: Indices, rows: Indices, block: Floats, values: Floats) -> None:
    """From currents to voltages, in place."""
    dense = len(start) - 1
    for k in range(dense):
        c, d = get(values, 2 * k), get(values, 2 * k + 1)
        for entry in range(start[k], start[k + 1]):
            at, row = 2 * (k * dense + rows[entry]), 2 * rows[entry]
            a, b = get(block, at), get(block, at + 1)
            put(values, row, get(values, row) - a * c + b * d)
            put(values, row + 1, get(values, row + 1) - a * d - b * c)
    for k in range(dense - 1, -1, -1):
        c, d = get(values, 2 * k), get(values, 2 * k + 1)
        a, b = get(block, 2 * (k * dense + k)), get(block, 2 * (k * dense + k) + 1)
        re, im = a * c - b * d, a * d + b * c
        for entry in range(start[k], start[k + 1]):
            at, row = 2 * (k * dense + rows[entry]), 2 * rows[entry]
            a, b, c, d = get(block, at), get(block, at + 1), get(values, row), get(values, row + 1)
            re, im = re - a * c + b * d, im - a * d - b * c
        put(values, 2 * k, re)
        put(values, 2 * k + 1, im)
