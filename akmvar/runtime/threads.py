"""Work on this machine's threads, in an order that their number does not change."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice
from typing import Any, TypeVar

from akmvar.runtime.libraries import LIBRARIES
from akmvar.runtime.session import as_task, current_run

Item = TypeVar("Item")
Value = TypeVar("Value")


def parallel(function: Callable[[Item], Value], items: Iterable[Item]) -> Iterator[Value]:
    """`map` on this machine's threads: in order, and only a little ahead of the consumer."""
    threads = current_run().threads
    LIBRARIES.refresh()
    if threads == 1:
        yield from map(function, items)
        return
    running: deque[Future[Value]] = deque()
    function = as_task(function)
    with _pool(threads) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """The results of independent jobs, which run at once where there are threads for that."""
    threads = current_run().threads  # each keeps them all, as one job may far outlast the others
    return each(lambda job: job(), [as_task(job, threads) for job in jobs])


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    return list(parallel(function, items))


def meanwhile(job: Callable[[], Value]) -> Callable[[], Value]:
    """A function that gives the job's result. With threads to spare, the job starts now, and so
    takes up the cores that serial steps leave idle."""
    if current_run().threads == 1:
        return cache(job)
    pool = ThreadPoolExecutor(1)
    started = pool.submit(as_task(job, current_run().threads - 1))
    pool.shutdown(wait=False)
    return started.result


def ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yield `items`, while another thread prepares the next one."""
    if current_run().threads == 1:
        yield from items
        return

    fetch = as_task(lambda: list(islice(items, 1)), current_run().threads)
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
