"""Workers: local processes, a Dask cluster, or this process."""

from __future__ import annotations

import os
import pickle
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import islice
from typing import Any, Generic, Self, TypeVar

import cloudpickle
import loky

from cosim.errors import InputError, Problem, RunError, StrategyError
from cosim.workers import leader, process

Content = TypeVar("Content")
Item = TypeVar("Item")
Answer = TypeVar("Answer")

MAX_WORKERS = 1024
_ATTEMPTS = 3
# How long a cluster may be without workers: time enough for a nanny or a queue to start another.
_WORKERLESS_SECONDS = 60.0
_LOOK_SECONDS = 1.0
# Each worker is one core's worth of work; library threads would only fight over the cores.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# A large feeder needs more than the 300 MB at which loky takes a worker to leak, and replaces it.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "2e9"}
_SCHEDULER_GONE = "The Dask scheduler went away. Start it and add --resume."
_CRASHED = (
    f"A worker crashed {_ATTEMPTS} times on the same task, in OpenDSS or a strategy, or for lack"
    " of memory. Earlier results are untouched. Check that the model solves in OpenDSS itself,"
    " or try fewer --workers."
)


class Parcel(Generic[Content]):
    """What many tasks share. Each worker is sent it once, with the strategy files it needs."""

    def __init__(self, content: Content, sources: Mapping[str, str] | None = None) -> None:
        self.content, self._sources, self.key = content, dict(sources or {}), uuid.uuid4().hex
        self.sent = 0

    @cached_property
    def payload(self) -> bytes:
        try:
            return pickle.dumps((self._sources, cloudpickle.dumps(self.content)))
        except (pickle.PicklingError, TypeError) as error:
            raise StrategyError(
                f"The objective can't be sent to the workers ({error}). Its score function must"
                " not refer to the evaluator, open files or locks."
            ) from error


class Pool:
    """`workers=0` works in this process, which suits debugging a strategy."""

    def __init__(
        self,
        workers: int | None = None,
        scheduler: str | None = None,
        say: Callable[[str], None] = lambda text: None,
    ) -> None:
        if workers is not None and not 0 <= workers <= MAX_WORKERS:
            fix = f"Give 0 to {MAX_WORKERS}."
            raise InputError(Problem(f"{workers} workers are not allowed", fix, key="--workers"))
        self.size: int = loky.cpu_count() if workers is None else workers
        self.replaced, self._say = 0, say
        self._executor: Any = None
        self._client: Any = _connect(scheduler, say) if scheduler else None
        if self._client:
            self.size = max(sum(self._client.nthreads().values()), 1)

    def __enter__(self) -> Self:
        self._held = ExitStack()
        self._held.enter_context(leader.as_a_worker())
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()
        if self._client:
            self._client.close()
        self._stop()

    def _stop(self) -> None:
        if self._executor:
            # loky doesn't wait for this thread, and warns of a leak if the exit cuts it short.
            feeder = getattr(getattr(self._executor, "_call_queue", None), "_thread", None)
            self._executor.shutdown(wait=True, kill_workers=True)
            if feeder:
                feeder.join(timeout=1)
            self._executor = None

    def warm_up(self, task: Callable[[None, None], object]) -> None:
        """Let local workers do their slow imports while this process reads files."""
        for _ in range(0 if self._client else min(self.size, 4)):
            self._submit(task, Parcel(None), None)

    def map(
        self,
        task: Callable[[Content, Item], Answer],
        parcel: Parcel[Content],
        items: Iterable[Item],
    ) -> Iterator[Answer]:
        """The answers in order. Few tasks are under way at once, so answers never pile up."""
        if not self.size:
            yield from (task(parcel.content, item) for item in items)
            return
        waiting = iter(items)
        pending: deque[tuple[Item, Any]] = deque()
        crashes = 0
        while True:
            for item in islice(waiting, 3 * self.size - len(pending)):
                pending.append((item, self._submit(task, parcel, item)))
            if not pending:
                return
            item, future = pending[0]
            try:
                answer = self._result(future)
            except BrokenExecutor:
                crashes, self.replaced = crashes + 1, self.replaced + 1
                if crashes == _ATTEMPTS:
                    raise RunError(_CRASHED) from None
                self._stop()
                pending = deque((i, self._submit(task, parcel, i, True)) for i, _ in pending)
                continue
            if isinstance(answer, process.NotHere):
                pending[0] = item, self._submit(task, parcel, item, True)
                continue
            crashes = 0
            pending.popleft()
            yield answer

    def _submit(self, task: Any, parcel: Parcel[Any], item: Any, enclose: bool = False) -> Any:
        parcel.sent += 1
        payload = parcel.payload if enclose or parcel.sent <= self.size else None
        if self._client:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # Dask would look inside lists and tuples for tasks, so the item goes as bytes.
                sent = task, parcel.key, payload, pickle.dumps(item)
                return self._client.submit(_call_packed, *sent, pure=False)
        if self._executor is None:
            self._executor = loky.ProcessPoolExecutor(
                self.size, initializer=process.start, initargs=(os.getpid(),), env=_ENVIRONMENT
            )
        try:
            return self._executor.submit(process.call, task, parcel.key, payload, item)
        except BrokenExecutor as error:
            failed = loky.Future()
            failed.set_exception(error)
            return failed

    def _result(self, future: Any) -> Any:
        if not self._client:
            return future.result()
        from distributed import CancelledError, KilledWorker

        try:
            self._await_cluster(future)
            return future.result()
        except KilledWorker:
            raise RunError(_CRASHED) from None
        except CancelledError:
            raise RunError(_SCHEDULER_GONE) from None
        except ModuleNotFoundError as error:
            raise RunError(f"A Dask worker lacks {error.name}. Install it there too.") from None

    def _await_cluster(self, future: Any) -> None:
        """Dask itself would wait for ever, and in silence, for a worker to come back."""
        alone_since = None
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=_LOOK_SECONDS)
            if future.done() or self._has_workers():
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                self._say(
                    "The last Dask worker has left."
                    f" Waiting {_WORKERLESS_SECONDS:.0f} seconds for another."
                )
            elif time.monotonic() - alone_since > _WORKERLESS_SECONDS:
                raise RunError(
                    "The Dask cluster has no workers left. Start `dask worker` and add --resume."
                )

    def _has_workers(self) -> bool:
        try:
            return bool(self._client.nthreads())
        except (OSError, RuntimeError, AttributeError):  # Which one depends on Dask's version.
            raise RunError(_SCHEDULER_GONE) from None


def _call_packed(task: Any, key: str, payload: bytes | None, item: bytes) -> Any:
    return process.call(task, key, payload, pickle.loads(item))


def _connect(address: str, say: Callable[[str], None]) -> Any:
    try:
        from distributed import Client
    except ImportError:
        fix = "Install cosim with its `cluster` extra: pip install '.[cluster]'."
        raise InputError(Problem("Dask is not installed", fix, key="--scheduler")) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        fix = "Start `dask scheduler`, and give the address it prints."
        message = f'no Dask scheduler answers at "{address}" ({error})'
        raise InputError(Problem(message, fix, key="--scheduler")) from None
    if not client.nthreads():
        say(f"The Dask cluster has no workers yet. Waiting {_WORKERLESS_SECONDS:.0f} seconds.")
    try:
        client.wait_for_workers(1, timeout=_WORKERLESS_SECONDS)
    except TimeoutError:
        client.close()
        fix = f"Start `dask worker {address}`."
        raise InputError(Problem("the cluster has no workers", fix, key="--scheduler")) from None
    return client
