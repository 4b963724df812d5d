"""Running jobs in this process, in local workers or on Dask, with the same results."""

import os
import pickle
import queue
import signal
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING, Generic, Self, TypeVar

import numpy as np

from ...exceptions import InputWarning

if TYPE_CHECKING:
    from distributed import Client
    from loky import ProcessPoolExecutor
    from threadpoolctl import ThreadpoolController

Key = TypeVar("Key", bound=Hashable)
Result = TypeVar("Result")

# A worker's death takes with it every job under way. A job that has seen this many deaths is run
# alone, and one that has seen the second number is given up.
_DEATHS_TO_RUN_ALONE, _DEATHS_TO_GIVE_UP = 2, 4
_SECONDS_BETWEEN_CHECKS = 3.0  # of a cluster that returns nothing
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
# Without these, glibc hands each stamp's memory back to the system, at 2% of a worker's time.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
_SCHEDULER_LOST = (
    "the Dask scheduler was lost, or cancelled the work; start it again, and with a checkpoint "
    "the same call resumes"
)


@cache
def _thread_pools() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _JobSettings:
    """One BLAS thread, since sums depend on their number; and no warning that could be an error.

    Both are settings of the process, so they last until the last of a Dask worker's threads leaves.
    """

    def __init__(self) -> None:
        self._lock, self._stack, self._count = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                self._stack.enter_context(_thread_pools().limit(limits=1))
                self._stack.enter_context(warnings.catch_warnings(action="ignore"))
            self._count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._count -= 1
            if not self._count:
                self._stack.close()


_JOB_SETTINGS = _JobSettings()


def _run(job: Callable[[], Result]) -> Result:
    with _JOB_SETTINGS, np.errstate(all="ignore"):
        return job()


def _run_pickled(job: bytes) -> object:
    return _run(pickle.loads(job))


def _pickled(job: Callable[[], object]) -> bytes:
    """A job as bytes, which Dask does not search for futures. Ties may be lambdas."""
    import cloudpickle

    return bytes(cloudpickle.dumps(job))


def _start_worker(parent: int) -> None:
    """Leave interrupts to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    import numba  # noqa: F401  (before loky notes how much memory is normal)


class Pool:
    """Runs each job at once, in this process."""

    deaths: tuple[type[BaseException], ...] = ()  # what a job raises if its worker dies

    def capacity(self) -> int:
        """How many jobs to have under way; no more pixels than theirs are held in memory."""
        return 1

    def submit(self, job: Callable[[], Result]) -> "Future[Result]":
        future: Future[Result] = Future()
        future.set_result(_run(job))
        return future

    def check(self) -> None:
        """Say why nothing has come back for a while, if there is a reason."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Stop, and drop any jobs that are left."""


class _LocalPool(Pool):
    """Fresh interpreters, which neither fork this one nor import its ``__main__``."""

    def __init__(self, workers: int) -> None:
        from loky import BrokenProcessPool

        self.workers, self.deaths = workers, (BrokenProcessPool,)
        self._executor: ProcessPoolExecutor | None = None

    def _restart(self) -> "ProcessPoolExecutor":
        from loky import ProcessPoolExecutor
        from loky.backend import get_context

        self.__exit__()
        self._executor = ProcessPoolExecutor(
            self.workers,
            context=get_context("loky"),
            initializer=_start_worker,
            initargs=(os.getpid(),),
            env=dict.fromkeys(_THREAD_VARIABLES, "1")
            | {name: os.environ.get(name, value) for name, value in _ALLOCATOR.items()},
        )
        return self._executor

    def __exit__(self, *_: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)

    def capacity(self) -> int:
        return 2 * self.workers

    def submit(self, job: Callable[[], Result]) -> "Future[Result]":
        for _ in range(_DEATHS_TO_GIVE_UP):
            with suppress(*self.deaths):
                return (self._executor or self._restart()).submit(_run_pickled, _pickled(job))
            with suppress(*self.deaths):  # workers that cannot start are no job's fault
                self._restart().submit(int).result()
        raise OSError("the worker processes die as they start; free some memory, or use workers=1")


class _DaskPool(Pool):
    def __init__(self, client: "Client") -> None:
        from distributed import KilledWorker

        self._client, self.deaths = client, (KilledWorker,)
        self._executor = client.get_executor(pure=False)
        self._threads, self._counted, self._has_warned = 0, -np.inf, False
        self._unfinished: set[Future] = set()

    def _count_threads(self) -> int:
        if time.monotonic() - self._counted > _SECONDS_BETWEEN_CHECKS / 2:  # a cluster may grow
            if self._client.status != "running":
                raise OSError(_SCHEDULER_LOST)
            try:
                self._threads = sum(self._client.nthreads().values())
            except OSError:
                raise OSError(_SCHEDULER_LOST) from None
            self._counted = time.monotonic()
        return self._threads

    def capacity(self) -> int:
        return 2 * self._count_threads() + 2

    def submit(self, job: Callable[[], Result]) -> "Future[Result]":
        if self._client.status != "running":
            raise OSError(_SCHEDULER_LOST)
        self._unfinished.add(future := self._executor.submit(_run_pickled, _pickled(job)))
        future.add_done_callback(self._unfinished.discard)
        return future

    def check(self) -> None:
        if not self._count_threads() and not self._has_warned:
            self._has_warned = True
            message = "the Dask cluster has no workers; the run will wait until you start some"
            warnings.warn(message, InputWarning, stacklevel=2)

    def __exit__(self, *_: object) -> None:
        for future in self._unfinished.copy():
            future.cancel()


def make_pool(workers: int, client: "Client | None") -> Pool:
    """Check the arguments that say where to work. No process is started yet."""
    is_count = isinstance(workers, Integral) and not isinstance(workers, bool)
    if not is_count or workers < -1 or not workers:
        raise ValueError(f"workers must be 1 or more, or -1 for every core, not {workers!r}")
    if client is not None:
        if not hasattr(client, "get_executor"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}")
        if workers != 1:
            raise ValueError("give workers for this machine or client for a cluster, not both")
        return _DaskPool(client)
    if workers == -1:
        from loky import cpu_count

        workers = cpu_count()
    return Pool() if workers == 1 else _LocalPool(int(workers))


class JobQueue(Generic[Key, Result]):
    """Yields each job's key and result as it ends; the result is None if it kills its worker.

    A job is made from its key only when there is room for it. Keys may be added meanwhile.
    """

    def __init__(self, pool: Pool, make_job: Callable[[Key], Callable[[], Result]]) -> None:
        self._pool, self._make_job = pool, make_job
        self.waiting: deque[Key] = deque()

    def _next_finished(self, finished: "queue.SimpleQueue[Future[Result]]") -> "Future[Result]":
        while True:
            with suppress(queue.Empty):
                return finished.get(timeout=_SECONDS_BETWEEN_CHECKS)
            self._pool.check()

    def __iter__(self) -> Iterator[tuple[Key, Result | None]]:
        pool, deaths = self._pool, Counter[Key]()
        under_way: dict[Future[Result], Key] = {}
        to_run_alone: list[Key] = []
        finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()

        def start(key: Key) -> None:
            under_way[future := pool.submit(self._make_job(key))] = key
            future.add_done_callback(finished.put)

        while self.waiting or to_run_alone or under_way:
            if to_run_alone and not under_way:
                start(to_run_alone.pop())
            else:
                while self.waiting and not to_run_alone and len(under_way) < pool.capacity():
                    start(self.waiting.popleft())
            key = under_way.pop(future := self._next_finished(finished))
            try:
                result = future.result()
            except CancelledError:
                raise OSError(_SCHEDULER_LOST) from None
            except pool.deaths:
                deaths[key] += 1
                if deaths[key] < _DEATHS_TO_RUN_ALONE:
                    self.waiting.appendleft(key)
                elif deaths[key] < _DEATHS_TO_GIVE_UP:
                    to_run_alone.append(key)
                else:
                    yield key, None
            else:
                yield key, result
