"""How the process that leads a run is set up meanwhile, which is as each worker is."""

from __future__ import annotations

import gc
import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

from threadpoolctl import threadpool_limits

OBJECTS_BETWEEN_COLLECTIONS = 100_000
"""Reading a large circuit makes so many objects that the usual 700 costs a fifth of the time."""
_lock, _undo = Lock(), ExitStack()
_runs = 0


@contextmanager
def as_a_worker() -> Iterator[None]:
    """Runs may overlap in threads, so the last to end gives the caller its own settings back."""
    global _runs
    with _lock:
        if not _runs:
            _set_up()
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _undo.close()


def _set_up() -> None:
    # BLAS threads take the workers' cores while they wait. They also split a sum, so its last
    # digits, and with them the path of a search, would depend on the number of cores.
    importlib.import_module("scipy.linalg")  # It has a BLAS of its own, which must be loaded first.
    _undo.enter_context(threadpool_limits(1, user_api="blas"))
    _undo.callback(gc.set_threshold, *gc.get_threshold())
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
