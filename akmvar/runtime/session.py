"""The resources, limits and warnings of one run, set once and found by the code below it."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import Context, ContextVar
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, TypeVar

from akmvar.cautions import Caution
from akmvar.errors import ConvergenceError, InputError, MemoryShortage
from akmvar.heap import return_freed_memory
from akmvar.runtime.checkpoint import Checkpoint
from akmvar.runtime.cluster import Cluster
from akmvar.runtime.libraries import LIBRARIES
from akmvar.runtime.machine import free_memory, size_in_words, usable_cores
from akmvar.runtime.paging import Pager
from akmvar.runtime.progress import Display
from akmvar_solvers.errors import SolverError

Value = TypeVar("Value")

MAX_THREADS = 1024
_NEGLIGIBLE = 2**25  # bytes


@dataclass(frozen=True)
class Run:
    allowance: Callable[[], int] = lambda: 1  # of threads, which grows as other tasks end
    display: Display | None = None
    cluster: Cluster | None = None
    checkpoint: Checkpoint | None = None
    force: bool = False
    pager: Pager | None = None
    cautions: list[Caution] = field(default_factory=list)

    @property
    def threads(self) -> int:
        return max(self.allowance(), 1)


_run: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run:
    return _run.get() or Run()


@contextmanager
def session(
    threads: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    force: bool = False,
    memory: str | float | None = None,
    scratch: str | os.PathLike[str] | None = None,
) -> Iterator[list[Caution]]:
    """Give the enclosed work its resources, and yield the list to which it adds its warnings.

    What is not given comes from an enclosing session, though warnings do not pass to it.

    Args:
        threads: By default, every core that this process may use.
        scheduler: The address of a Dask scheduler, or a `Client`, on which `map_tasks` runs.
        checkpoint: A folder in which `map_tasks` keeps results. See `bind_checkpoint`.
        force: Go on where work would be refused as too long.
        memory, scratch: A cap on resident memory, and the folder for the arrays beyond it.
    """
    if scratch is not None and memory is None:
        raise InputError("scratch is used only with memory, such as --memory 2GB.")
    with ExitStack() as stack:
        run = _run.get() or Run(_fixed(usable_cores()), stack.enter_context(closing(Display())))
        run = replace(run, force=run.force or bool(force), cautions=[])
        if threads is not None:
            run = replace(run, allowance=_fixed(_checked(threads)))
        if scheduler is not None:
            run = replace(run, cluster=stack.enter_context(closing(Cluster(scheduler))))
        if checkpoint is not None:
            run = replace(run, checkpoint=Checkpoint(checkpoint))
        if memory is not None:
            run = replace(run, pager=(pager := Pager(memory, scratch)))
            stack.enter_context(pager.managed())
        stack.enter_context(LIBRARIES.managed())
        stack.callback(_run.reset, _run.set(run))
        try:
            yield run.cautions
        except SolverError as error:
            raise ConvergenceError(str(error)) from None


def _fixed(threads: int) -> Callable[[], int]:
    return lambda: threads


def _checked(threads: Any) -> int:
    whole = isinstance(threads, Integral) and not isinstance(threads, bool)
    if not whole or not 1 <= threads <= MAX_THREADS:
        raise InputError(
            f"threads must be a whole number from 1 to {MAX_THREADS}, not {threads!r}."
        )
    return int(threads)


def as_task(
    function: Callable[..., Value], allowance: Callable[[], int] | None = None
) -> Callable[..., Value]:
    """For another thread, where it keeps the run's limits and warnings, and is local and silent."""
    run = replace(current_run(), display=None, cluster=None, checkpoint=None)
    run = replace(run, allowance=allowance or run.allowance)

    def task(*arguments: Any) -> Value:
        _run.set(run)
        if run.pager:
            run.pager.adopt()
        return function(*arguments)

    return lambda *arguments: Context().run(task, *arguments)


@contextmanager
def stage(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar for the enclosed work. Yields a function that advances it."""
    display = current_run().display
    if display is None:
        yield lambda steps: None
        return
    LIBRARIES.refresh()
    with display.bar(label, total) as bar:
        yield bar.advance


def warn(code: str, template: str, **fields: Any) -> None:
    """Add a `Caution` to the run's, which its result records and raises."""
    current_run().cautions.append(Caution.of(code, template, **fields))


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse now if `what` needs more bytes, beyond those already in use, than are free."""
    if needed < _NEGLIGIBLE:
        return
    pager = current_run().pager
    free, bound = pager.free_space() if pager else free_memory()
    if needed > free and not pager:  # what the heap keeps for reuse counts as taken
        return_freed_memory(capped=True)
        free, bound = free_memory()
    if needed > free:
        raise MemoryShortage(
            f"{what} needs about {size_in_words(needed)} of memory, but only "
            f"{size_in_words(max(free, 0))} is free {bound}. {advice}"
        )


def release_memory() -> None:
    """Before a peak, which may not be able to reuse what has been freed."""
    return_freed_memory(capped=current_run().pager is not None)


def refuse_unless_forced(problem: str, advice: str) -> None:
    """For work that would take too long."""
    if not current_run().force:
        raise InputError(f"{problem} {advice} To run it anyway, add --force (force=True).")
