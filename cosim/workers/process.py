"""What runs in a worker process, whatever the task."""

from __future__ import annotations

import gc
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from cachetools import LRUCache

from cosim.simulation.registry import import_source
from cosim.workers.leader import OBJECTS_BETWEEN_COLLECTIONS

_KEPT = 6
_parcels: LRUCache[str, Any] = LRUCache(_KEPT)
_lock = threading.Lock()


class NotHere:
    """The answer of a worker that needs the parcel sent along."""


def start(parent_pid: int) -> None:
    # Ctrl-C is the parent's to handle, and stdout belongs to --json.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    threading.Thread(target=_leave_with, args=(parent_pid,), daemon=True).start()


def _leave_with(parent_pid: int) -> None:
    """A parent that is killed can't stop its workers, so they watch for it."""
    import psutil

    try:
        parent = psutil.Process(parent_pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    finally:
        os._exit(1)


def call(task: Callable[[Any, Any], Any], key: str, payload: bytes | None, item: Any) -> Any:
    with _lock:
        if key not in _parcels:
            if payload is None:
                return NotHere()
            sources, pickled = pickle.loads(payload)
            for file, source in sources.items():
                import_source(file, source)
            _parcels[key] = pickle.loads(pickled)
        content = _parcels[key]
    return task(content, item)
