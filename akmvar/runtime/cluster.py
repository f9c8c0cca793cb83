"""Tasks on the workers of a Dask scheduler."""

import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import akmvar
from akmvar.errors import AkmvarError, InputError
from akmvar.runtime.archive import Arrays
from akmvar.runtime.libraries import LIBRARIES
from akmvar.runtime.progress import announce

CONNECT_SECONDS = 10
_DIED = "Several Dask workers died on one task. They may need more memory."
_ATTEMPTS = 5  # at one task, when the shared data keeps being lost with the workers that hold it


@dataclass
class _Parcel:
    """Hides a value from Dask, which would look inside lists and dictionaries for tasks."""

    value: Any


class Cluster:
    """A connection that outlives workers, and sends each shared object once."""

    def __init__(self, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("A scheduler needs Dask: install akmvar[cluster].") from None
        self._dask = distributed
        self._owned = not isinstance(scheduler, distributed.Client)
        self._client = self._connect(scheduler) if self._owned else scheduler
        if self._client.status != "running":
            raise InputError("The Dask client is closed.")
        self.is_cancelled: Callable[[], bool] = bool
        self._sent: dict[int, tuple[Callable[[], Any], Any]] = {}

    def _connect(self, address: Any) -> Any:
        # Without an address, Client would start a cluster of its own, and listen on ports.
        if not isinstance(address, str) or not address.strip():
            raise InputError(f"scheduler must be an address or a Dask Client, not {address!r}.")
        try:
            return self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}.") from None

    def close(self) -> None:
        self._sent.clear()
        if self._owned:
            self._client.close()

    def sees(self, paths: Sequence[Path]) -> bool:
        """Whether every worker has these very files."""
        self._slots()
        whole = [path.absolute() for path in paths]
        with self._explained():
            return all(
                found == _stamps(whole) for found in self._client.run(_stamps, whole).values()
            )

    def event(self, name: str) -> Any:
        return self._dask.Event(name, self._client)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._explained():
            return self._submit(partial(function, *arguments)).result()

    def kept(
        self, read: Callable[[Any], tuple[Any, Any]], sources: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """`read` makes a piece and a note of a source. The pieces stay where they were made.

        Returns their handles, and the notes. Dask makes again whatever a dead worker held.
        """
        self._slots()
        parts = [self._submit(partial(read, source)) for source in sources]
        with self._explained():
            return parts, self._client.gather(self._client.map(_note, parts, pure=False))

    def shuffle(
        self,
        cut: Callable[[Any, Any], Any],
        merge: Callable[[Sequence[Any]], Any],
        orders: Sequence[tuple[Any, Sequence[Any]]],
    ) -> list[Any]:
        """For each key and its pieces' handles, `merge` of each `cut(piece, key)`."""
        merged = []
        for key, parts in orders:
            pieces = self._client.map(_piece, parts, job=_Parcel((cut, key)), pure=False)
            merged.append(self._submit(partial(_merge, merge), *pieces))
        with self._explained():
            return [future.result() for future in merged]

    def _submit(self, function: Callable[..., Any], *futures: Any) -> Any:
        job = _Parcel((akmvar.__version__, function))
        return self._client.submit(_execute, job, *futures, pure=False)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self._dask.KilledWorker:
            raise AkmvarError(_DIED) from None
        except CancelledError:
            raise AkmvarError("Lost the Dask cluster.") from None

    def map(
        self, function: Callable[..., Arrays], shared: Sequence[Any], tasks: Sequence[Any]
    ) -> Iterator[Arrays]:
        """Results in order, with few enough under way that they never pile up."""
        running: deque[Any] = deque()
        done = failures = 0
        while done < len(tasks):
            try:
                slots = self._slots()
                parcels = [self._remote(value) for value in shared]
                for task in tasks[done + len(running) : done + 2 * slots]:
                    running.append(self._submit(partial(_task, function, task), *parcels))
                result = running.popleft().result()
            except self._dask.KilledWorker:
                raise AkmvarError(_DIED) from None
            except (CancelledError, OSError) as error:
                failures += 1
                if failures == _ATTEMPTS or self._client.status != "running":
                    raise AkmvarError(f"Lost the Dask cluster ({type(error).__name__}).") from None
                running.clear()
                self._sent.clear()
                continue
            done, failures = done + 1, 0
            yield result

    def _slots(self) -> int:
        """The workers' threads. Waits for the first, as jobs may still be in a queue."""
        if self.is_cancelled():
            raise AkmvarError("The client has stopped the run.")
        announced = False
        while not (slots := sum(self._client.nthreads().values())):
            if not announced:
                announce("Waiting for a Dask worker.")
                announced = True
            time.sleep(0.2)
        return slots

    def _remote(self, value: Any) -> Any:
        """The workers' copy of `value`, which is released when the original is."""
        key = id(value)
        if key not in self._sent or self._sent[key][0]() is not value:
            future = self._client.scatter(_Parcel(value), broadcast=True, direct=False, hash=False)
            try:
                self._sent[key] = weakref.ref(value, lambda _: self._sent.pop(key, None)), future
            except TypeError:  # numbers and tuples have no weak references
                self._sent[key] = lambda: value, future
        return self._sent[key][1]


def _execute(job: _Parcel, *arguments: Any) -> Any:
    version, function = job.value
    if version != akmvar.__version__:
        raise InputError(f"A Dask worker has akmvar {akmvar.__version__}, but this is {version}.")
    with LIBRARIES.managed():
        return function(*arguments)


def _task(function: Callable[..., Arrays], task: Any, *shared: _Parcel) -> Arrays:
    return function(*(parcel.value for parcel in shared), task)


def _note(part: tuple[Any, Any]) -> Any:
    return part[1]


def _piece(part: tuple[Any, Any], job: _Parcel) -> _Parcel:
    cut, key = job.value
    return _Parcel(cut(part[0], key))


def _merge(merge: Callable[[Sequence[Any]], Any], *pieces: _Parcel) -> Any:
    return merge([piece.value for piece in pieces])


def _stamps(paths: Sequence[Path]) -> list[tuple[int, int]] | None:
    try:
        return [(found.st_size, found.st_mtime_ns) for found in map(Path.stat, paths)]
    except OSError:
        return None
