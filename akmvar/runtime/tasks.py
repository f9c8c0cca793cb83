"""Long work in pieces, each of which may run on another machine or come from a checkpoint."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

from akmvar.runtime.archive import Arrays
from akmvar.runtime.session import as_task, current_run, stage
from akmvar.runtime.threads import parallel


def map_tasks(
    label: str,
    function: Callable[..., Arrays],
    shared: Sequence[Any],
    tasks: Sequence[Any],
    saved_as: str = "",
) -> Iterator[Arrays]:
    """Yield `function(*shared, task)` for each task, in order.

    `function` is a pure module-level function that returns a dictionary of NumPy arrays, and a
    task is an integer or an array of integers. Each object in `shared` can be pickled, and keeps
    its value for the rest of the run, as a cluster is sent it only once.

    A checkpoint files results under `saved_as`, or else `label`. That name is part of its format.
    """
    run = current_run()

    def compute(tasks: Sequence[Any]) -> Generator[Arrays, None, None]:
        if run.cluster is not None:
            yield from run.cluster.map(function, shared, tasks)
        else:
            yield from parallel(lambda task: as_task(function)(*shared, task), tasks)

    if run.checkpoint is None:
        results = compute(tasks)
    else:
        results = run.checkpoint.map(saved_as or label, compute, tasks)
    with stage(label, len(tasks)) as advance, closing(results):
        for result in results:
            advance(1)
            yield result


def bind_checkpoint(arrays: Iterable[Any], settings: Mapping[str, Any]) -> None:
    """Tie the run's checkpoint, if it has one, to everything on which its tasks depend.

    Call it once, before any `map_tasks`. `arrays` are the data as NumPy arrays, and are not
    looked at if there is no checkpoint. `settings` can be written as JSON. Leave out what cannot
    change the answer, such as threads.
    """
    checkpoint = current_run().checkpoint
    if checkpoint is not None:
        checkpoint.bind(arrays, settings)
