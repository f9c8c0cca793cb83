"""Work on this machine's threads, in an order that their number does not change."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from operator import getitem, length_hint
from typing import Any, Generic, TypeVar

from akmvar.runtime.libraries import LIBRARIES
from akmvar.runtime.session import as_task, current_run

Item = TypeVar("Item")
Value = TypeVar("Value")


def parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """`map` on this machine's threads: in order, and only a little ahead of the consumer.

    Each item has one thread. The last ones of a sequence also get those that fall idle.
    """
    run, waiting = current_run(), iter(items)
    count, ended = length_hint(items, sys.maxsize), list[None]()
    LIBRARIES.refresh()

    def counted(item: Item) -> Value:
        try:
            return function(item)
        finally:
            ended.append(None)

    def while_alone() -> Iterator[Item]:
        with suppress(StopIteration):
            while run.threads == 1:
                yield next(waiting)

    yield from map(counted, while_alone())
    threads, running = run.threads, deque[Future[Value]]()
    task = as_task(counted, lambda: run.threads // max(count - len(ended), 1))
    with _pool(threads) as pool:
        for item in waiting:
            running.append(pool.submit(task, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of independent jobs, which run at once where there are threads for that.

    Each keeps all the threads, as one may far outlast the others.
    """
    return each(lambda job: job(), [as_task(job) for job in jobs])


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    return list(parallel(function, items))


class Later(Generic[Value]):
    """A function that gives a job's result. The job runs once, for the first thread that asks."""

    def __init__(self, job: Callable[[], Value]) -> None:
        self._job: Callable[[], Value] | None = job
        self._lock = threading.Lock()
        self._outcome: Future[Value] = Future()
        self.is_awaited = False

    def __call__(self) -> Value:
        self.is_awaited = True
        self.start()
        return self._outcome.result()

    def start(self) -> None:
        with self._lock:
            if self._job is not None:
                try:
                    self._outcome.set_result(self._job())
                except Exception as error:
                    self._outcome.set_exception(error)
                self._job = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Later, (partial(getitem, [self()], 0),)


def meanwhile(job: Callable[[], Value]) -> Later[Value]:
    """With threads to spare, the job starts now, and so takes up the cores that serial steps
    leave idle. It also gets the thread that comes to wait for it."""
    later, run = Later(job), current_run()
    if run.threads > 1:
        pool = ThreadPoolExecutor(1)
        pool.submit(as_task(later.start, lambda: run.threads - (not later.is_awaited)))
        pool.shutdown(wait=False)
    return later


def ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yield `items`, while another thread prepares the next one."""
    if current_run().threads == 1:
        yield from items
        return

    fetch = as_task(lambda: list(islice(items, 1)))
    with _pool(1) as pool:
        coming = pool.submit(fetch)
        while ready := coming.result():
            coming = pool.submit(fetch)
            yield ready.pop()


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Threads for which an error or Ctrl-C does not wait."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
