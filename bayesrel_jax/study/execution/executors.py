"""Where a job's methods run: on threads of this process, or on an executor's workers."""

import collections
import concurrent.futures
import functools
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.study.execution.devices import cores
from bayesrel_jax.study.execution.job import Job
from bayesrel_jax.study.execution.shipping import dumps, loads


class Task(NamedTuple):
    """A call of one of a job's methods."""

    job: Job
    method: str
    arguments: tuple[Any, ...] = ()


class Workers:
    """Runs tasks ahead of time, and hands back their results in order.

    JAX is only ever called on other threads than the caller's. They start outside any trace and
    any scope of the caller's, and Ctrl-C reaches the caller even during a compilation.

    Attributes:
        batch: The most spans to put in one task.
    """

    def __init__(self, executor: Any) -> None:
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be a distributed.Client, got {executor!r:.80}")
        self._executor, self._local = executor, executor is None
        self._dask = hasattr(executor, "scheduler_info")
        self._payloads: dict[Job, bytes] = {}
        self._pending: collections.deque[tuple[Job, Any]] = collections.deque()
        self._warned = False
        # A span takes milliseconds, which is about what a scheduler spends on a task.
        self.batch = 1 if self._local else 32
        if self._local:
            _keep_freed_memory()
            self._executor = concurrent.futures.ThreadPoolExecutor(self.threads(), "bayesrel")

    def threads(self) -> int:
        """How many tasks can run at once. A cluster may grow or shrink as it works."""
        if self._dask:
            return max(sum(self._executor.nthreads().values()), 1)
        return cores()

    def results(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """The result of each task. Only a few are ever outstanding, so memory stays flat."""
        ahead = 0
        for number, task in enumerate(tasks):
            if number % 64 == 0:  # asking a scheduler costs a round trip
                ahead = 4 * self.threads()
            self._pending.append((task.job, self._submit(task)))
            while len(self._pending) >= ahead:
                yield self._next()
        while self._pending:
            yield self._next()

    def _next(self) -> Any:
        job, future = self._pending[0]
        result = future.result()
        self._pending.popleft()
        if not self._local:
            code, result = result
            if code != job.code.current and not self._warned:
                self._warned = True
                warnings.warn(
                    "a worker's copy of the study's code is not the same as this process's, so "
                    "its numbers may be another study's. Workers import your modules themselves: "
                    "give them the same files and settings, and restart them.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return result

    def _submit(self, task: Task) -> Any:
        if self._local:
            return self._executor.submit(getattr(task.job, task.method), *task.arguments)
        # Each task carries its job, so that a worker that joins late or replaces another has it.
        if task.job not in self._payloads:
            self._payloads[task.job] = dumps(task.job)
        options = {"pure": False} if self._dask else {}
        payload = self._payloads[task.job]
        return self._executor.submit(
            run_replicates, payload, task.method, task.arguments, **options
        )

    def close(self) -> None:
        """Drop the work that has not started. The user's executor stays open."""
        for job, _ in self._pending:
            job.abandoned = True
        if self._local:
            self._executor.shutdown(wait=False, cancel_futures=True)
        elif not self._dask:  # Dask drops a task once nothing refers to its future
            for _, future in self._pending:
                future.cancel()
        self._pending.clear()


@functools.cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning each span's arrays to the system, to fault them in again.

    It keeps twice the largest block below 32 MB that it has seen freed. This one is never touched.
    """
    np.empty(30 * 2**20, np.uint8)


_unpickled = functools.lru_cache(maxsize=64)(loads)
_UNPICKLING = threading.Lock()


def run_replicates(payload: bytes, method: str, arguments: tuple[Any, ...]) -> Any:
    """A task, on a worker: the digest of the job's code as it is there, and the result.

    A job is rebuilt once, so that its functions are traced once.
    """
    _keep_freed_memory()
    with _UNPICKLING:
        job = _unpickled(payload)
    return job.code.current, getattr(job, method)(*arguments)
