"""A SIMD vector of one float per candidate, for compiled code.

numba won't vectorise a sparse solve by itself, since it can't rule out that rows overlap. These
few operations map straight to LLVM's vector instructions, on any processor. Each lane's result
depends on that lane alone, so a candidate scores the same whatever it is solved beside.

A vector has the precision of the array that it came from. Where two meet, the result is double.
"""

from __future__ import annotations

import itertools
import math
import operator
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)
from numpy.typing import DTypeLike, NDArray

from cosim.engine.batch import LANES
from cosim.model import response
from cosim.model.arrays import Floats

_CACHE_LINE = 64
_TERMS, _HALVINGS, _MOST_EXPONENT = 8, 8, 40.0

INDEX = np.uint32
"""Compiled code tests every signed index for being negative, which slows a sparse solve by half."""
Indices = NDArray[np.uint32]

# The callers own every array, so compiled code needn't count references.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
inner: Callable[[Any], Any] = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
# A call passes every field of every array, which costs more than a small function's work.
inlined: Callable[[Any], Any] = njit(inline="always", **_OPTIONS)
# The same, left to LLVM: quicker to compile for a function that isn't tiny.
merged: Callable[[Any], Any] = njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS
)
# Compiled code may then call a plain function that numpy code calls too.
shared_with: Callable[[Any], Any] = register_jitable(forceinline=True, **_OPTIONS)


def compiled(function: Any) -> Any:
    """numba keeps compiled code until the function's own file changes, whatever else it calls.

    So the name that it is kept under holds a digest of the other files.
    """
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(response.__file__)]
    digest = zlib.crc32(b"".join(file.read_bytes() for file in files), LANES)
    function.__qualname__ += f"_{digest:08x}"
    return njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any) -> None:
        self.number = number
        super().__init__(name=f"Lanes({number})")

    @property
    def vector(self) -> Any:
        return ir.VectorType(
            ir.DoubleType() if self.number.bitwidth == 64 else ir.FloatType(), LANES
        )


register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))
_DOUBLE = LanesType(types.float64)


def rows(*shape: int, dtype: DTypeLike = np.float64) -> Floats:
    """Zeros with a last axis of lanes, aligned so that no vector straddles two cache lines."""
    size = math.prod(shape) * LANES
    spare = np.zeros(size + LANES, dtype)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size].reshape(*shape, LANES)


def _widest(*kinds: Any) -> Any:
    """The type of a result: the most precise of the vectors, or None if all are plain numbers."""
    vectors = [kind for kind in kinds if isinstance(kind, LanesType)]
    return max(vectors, key=lambda kind: kind.number.bitwidth, default=None)


def _as(wanted: Any, context: Any, builder: Any, kinds: Any, values: Any) -> Iterator[Any]:
    """The values as vectors of one type. A number stands for that number in every lane."""
    for kind, value in zip(kinds, values, strict=True):
        if kind == wanted:
            yield value
        elif isinstance(kind, LanesType):
            yield (builder.fpext if wanted == _DOUBLE else builder.fptrunc)(value, wanted.vector)
        else:
            number = context.cast(builder, value, kind, wanted.number)
            first = builder.insert_element(wanted.vector(None), number, ir.IntType(32)(0))
            yield builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _widest(*signature.args) or _DOUBLE
        return emit(builder, *_as(kind, context, builder, signature.args, values))

    return generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: ((_widest(a) or _DOUBLE)(a), _lowered(emit)))


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda _, a, b: ((result or _widest(a, b) or _DOUBLE)(a, b), _lowered(emit)))


def _sqrt(builder: Any, a: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f{64 if a.type == _DOUBLE.vector else 32}"
    kind = ir.FunctionType(a.type, [a.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _most(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", b, a), a, b)


def _any_less(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))


def _if_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    compared = _widest(a, b) or _DOUBLE
    result = _widest(yes, no) or compared

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        less = builder.fcmp_ordered("<", *_as(compared, context, builder, (a, b), values[:2]))
        return builder.select(less, *_as(result, context, builder, (yes, no), values[2:]))

    return result(a, b, yes, no), generate


splat = _unary(lambda _, a: a)
sqrt = _unary(_sqrt)
least = _binary(_least)
most = _binary(_most)
any_less = _binary(_any_less, types.boolean)
if_less = intrinsic(_if_less)


def _teach(function: Any, count: int, emit: Callable[..., Any]) -> None:
    """Let an operator or a numpy function take lanes, and numbers beside them."""
    type_callable(function)(lambda _: lambda a, b=None: _widest(a, b))
    for kinds in itertools.product((LanesType, types.Number), repeat=count):
        if LanesType in kinds:
            lower_builtin(function, *kinds)(_lowered(emit))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" lets a product and a sum fuse into one instruction.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


_teach(operator.add, 2, _arithmetic("fadd"))
_teach(operator.sub, 2, _arithmetic("fsub"))
_teach(operator.mul, 2, _arithmetic("fmul"))
_teach(operator.truediv, 2, _arithmetic("fdiv"))
_teach(np.sqrt, 1, _sqrt)
_teach(np.minimum, 2, _least)
_teach(np.maximum, 2, _most)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, LanesType(array.dtype).vector.as_pointer()), [row])


def _get(_: Any, array: Any, row: Any) -> Any:
    kind = LanesType(array.dtype)
    return kind(array, row), lambda *call: call[1].load(_address(*call), align=4, typ=kind.vector)


def _put(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (vector,) = _as(LanesType(array.dtype), context, builder, [value], values[2:])
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return types.void(array, row, value), generate


def _rounded_like(_: Any, array: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return next(_as(signature.return_type, context, builder, [value], values[1:]))

    return LanesType(array.dtype)(array, value), generate


get = intrinsic(_get)
"""Vector number `row` of a contiguous array, counted through all its leading axes."""
put = intrinsic(_put)
rounded_like = intrinsic(_rounded_like)
"""A number or vector in the array's precision. What `splat` makes of a number is double."""


@merged
def exp(x: Any) -> Any:
    """To ten digits. LLVM's own calls the C library for each lane, which is far slower."""
    small, total = least(most(x, -_MOST_EXPONENT), _MOST_EXPONENT) / 2.0**_HALVINGS, splat(1.0)
    for term in range(_TERMS, 0, -1):
        total = 1.0 + total * small * (1.0 / term)
    for _ in range(_HALVINGS):
        total = total * total
    return total


@merged
def log(x: Any) -> Any:
    """To ten digits from 0.1 to 10, as 8·artanh of what the fourth root gives."""
    root, total = sqrt(sqrt(x)), splat(0.0)
    z = (root - 1.0) / (root + 1.0)
    for term in range(_TERMS, -1, -1):
        total = total * (z * z) + 1.0 / (2 * term + 1)
    return 8.0 * z * total
