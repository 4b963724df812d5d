"""Running jobs in this process, in local workers or on Dask, with the same results."""

import heapq
import os
import pickle
import queue
import signal
import threading
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import cache
from numbers import Integral
from typing import Any, Self

import numpy as np

Job = Callable[[], Any]
# A job that was under way at this many deaths of workers is run alone; at the second, given up.
_SUSPECT, _GUILTY = 2, 4
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Uniformity:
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


_UNIFORMITY = _Uniformity()


def _run(job: Job) -> Any:
    with _UNIFORMITY, np.errstate(all="ignore"):
        return job()


def _run_pickled(job: bytes) -> Any:
    return _run(pickle.loads(job))


def _pickled(job: Job) -> bytes:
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
    # Loaded while the parent is busy, and before loky notes how much memory is normal.
    import numba  # noqa: F401
    import photutils.segmentation  # noqa: F401


class Pool:
    """Runs each job at once, in this process."""

    deaths: tuple[type[BaseException], ...] = ()

    def capacity(self) -> int:
        """How many jobs to have under way; no more stamps than theirs are held in memory."""
        return 1

    def submit(self, job: Job) -> Future:
        future: Future = Future()
        future.set_result(_run(job))
        return future

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Stop, and drop any jobs that are left."""


class _LocalPool(Pool):
    """Fresh interpreters, which neither fork this one nor import its ``__main__``."""

    def __init__(self, workers: int) -> None:
        from loky import BrokenProcessPool

        self.workers, self.deaths = workers, (BrokenProcessPool,)
        self._executor: Any = None

    def _start(self) -> Future:
        """New workers, and a future that is done when one of them is ready."""
        from loky import ProcessPoolExecutor
        from loky.backend import get_context

        self.__exit__()
        self._executor = ProcessPoolExecutor(
            self.workers, context=get_context("loky"), initializer=_start_worker,
            initargs=(os.getpid(),), env=dict.fromkeys(_THREAD_VARIABLES, "1"),
        )  # fmt: skip
        return self._executor.submit(int)

    def __enter__(self) -> Self:
        self._start()  # they take some seconds, in which the sources can be found
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)

    def capacity(self) -> int:
        return 3 * self.workers

    def submit(self, job: Job) -> Future:
        for _ in range(_GUILTY):
            with suppress(*self.deaths):
                return self._executor.submit(_run_pickled, _pickled(job))
            with suppress(*self.deaths):  # workers that cannot start are no job's fault
                self._start().result()
        raise OSError("the worker processes die as they start; free some memory, or use workers=1")


class _DaskPool(Pool):
    def __init__(self, client: Any) -> None:
        from distributed import KilledWorker

        self._client, self.deaths = client, (KilledWorker,)
        self._executor = client.get_executor(pure=False)
        self._threads, self._counted = 0, -np.inf
        self._unfinished: set[Future] = set()

    def capacity(self) -> int:
        if time.monotonic() - self._counted > 10:  # a cluster may grow
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return 3 * self._threads + 8

    def submit(self, job: Job) -> Future:
        self._unfinished.add(future := self._executor.submit(_run_pickled, _pickled(job)))
        future.add_done_callback(self._unfinished.discard)
        return future

    def __exit__(self, *_: object) -> None:
        for future in self._unfinished.copy():
            future.cancel()


def make_pool(workers: int, client: Any) -> Pool:
    """Check the arguments that say where to work. No process is started yet."""
    if (
        not isinstance(workers, Integral)
        or isinstance(workers, bool)
        or workers < -1
        or not workers
    ):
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


def run_jobs(
    pool: Pool, needs: Mapping[int, Collection[int]], make_job: Callable[[int], Job]
) -> Iterator[tuple[int, Any]]:
    """Yield each job's number and its result, which is None if it kills its worker.

    ``needs`` holds the jobs to run, with those that each waits for. A job is made only once the
    results that it needs have been yielded. Low numbers go first.
    """
    under_way: dict[Future, int] = {}
    waiting, followers = Counter[int](), defaultdict(list)
    for number, earlier in needs.items():
        for other in earlier:
            if other in needs:
                waiting[number] += 1
                followers[other].append(number)
    ready = sorted(number for number in needs if not waiting[number])
    suspects: list[int] = []
    deaths, finished = Counter[int](), queue.SimpleQueue[Future]()

    def start(number: int) -> None:
        under_way[future := pool.submit(make_job(number))] = number
        future.add_done_callback(finished.put)

    while ready or suspects or under_way:
        if suspects and not under_way:
            start(suspects.pop())
        else:
            while ready and not suspects and len(under_way) < pool.capacity():
                start(heapq.heappop(ready))
        number = under_way.pop(future := finished.get())
        try:
            result = future.result()
        except pool.deaths:
            deaths[number] += 1
            if deaths[number] < _SUSPECT:
                heapq.heappush(ready, number)
                continue
            if deaths[number] < _GUILTY:
                suspects.append(number)
                continue
            result = None
        yield number, result
        for follower in followers.pop(number, ()):
            waiting[follower] -= 1
            if not waiting[follower]:
                heapq.heappush(ready, follower)
