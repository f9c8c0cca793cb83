"""A whole run led by one of Dask's workers, so that the client holds none of its data."""

import tempfile
import uuid
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from akmvar.runtime.files import PathLike
from akmvar.runtime.session import current_run, session, stage

Value = TypeVar("Value")


def can_host(inputs: Sequence[Path], outputs: Sequence[PathLike | None]) -> bool:
    """Whether there is a cluster, and all its workers share these files and folders."""
    cluster = current_run().cluster
    if cluster is None or not inputs:
        return False
    with ExitStack() as stack:
        marks = []  # a folder of the same name may be a worker's own
        for output in filter(None, outputs):
            folder = next(each for each in Path(output).absolute().parents if each.is_dir())
            try:
                marks.append(
                    Path(stack.enter_context(tempfile.NamedTemporaryFile(dir=folder)).name)
                )
            except OSError:
                return False
        return cluster.sees([*inputs, *marks])


def hosted(work: Callable[[], Value], threads: int | None, force: bool) -> Value:
    """What `work` returns in a session on a worker. If that worker dies, another starts again."""
    cluster = current_run().cluster
    assert cluster is not None
    stop = cluster.event(f"akmvar-stop-{uuid.uuid4()}")
    try:
        with stage("Running on the cluster"):
            return cluster.call(_lead, work, threads, force, stop.name)
    except (KeyboardInterrupt, SystemExit):
        with suppress(OSError):
            stop.set()
        raise


def _lead(work: Callable[[], Value], threads: int | None, force: bool, stop: str) -> Value:
    import distributed

    threads = threads or distributed.get_worker().state.nthreads
    with distributed.worker_client() as client, session(threads, client, force=force):
        cluster = current_run().cluster
        assert cluster is not None
        cluster.is_cancelled = cluster.event(stop).is_set
        return work()
