"""A year calls the controller's sums some 30,000 times, so they are compiled."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])
_COMPILED_FILES = ("energy.py", "response.py")
_DIGEST = zlib.crc32(b"".join((Path(__file__).parent / n).read_bytes() for n in _COMPILED_FILES))


def compiled(function: Function) -> Function:
    """numba notices changes in the function's own file alone, so its name has a digest of all."""
    function.__qualname__ += f"_{_DIGEST:08x}"
    return cast(Function, njit(cache=True, no_cfunc_wrapper=True, error_model="numpy")(function))


def inner(function: Function) -> Function:
    """For what only compiled code calls."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Function, njit(**options)(function))
