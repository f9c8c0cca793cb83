"""Settings of BLAS and Numba, which belong to the whole process, for as long as a run lasts."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from akmvar.runtime.progress import announce

_COMPILING = "Compiling for this machine, which only the first run needs."


class _Libraries:
    """Keeps BLAS on one thread, and says when Numba compiles.

    Tasks already fill the cores, and a serial BLAS sums in one order on any number of threads.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._runs = 0
        self._limits = ExitStack()
        self._loaded: frozenset[str] = frozenset()
        self._listening = False
        self._announced = False

    @contextmanager
    def managed(self) -> Iterator[None]:
        with self._lock:
            self._runs += 1
        try:
            self.refresh()
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if not self._runs:
                    self._limits.close()
                    self._loaded = frozenset()

    def refresh(self) -> None:
        """Catch up with libraries that have been imported since the run began."""
        with self._lock:
            if not self._runs:
                return
            # NumPy and SciPy each bring a BLAS, and CHOLMOD links to the system's.
            loaded = frozenset(filter(_is_imported, ("numpy", "scipy.linalg", "sksparse.cholmod")))
            if loaded != self._loaded:
                self._limits.enter_context(_pools(loaded).limit(limits=1, user_api="blas"))
                self._loaded = loaded
            if not self._listening and _is_imported("numba"):
                self._listen()

    def _listen(self) -> None:
        from numba.core import event

        compiling = self._compiling

        class Listener(event.Listener):  # Numba sends no event for code that it finds cached
            def on_start(self, event: object) -> None:
                compiling()

            def on_end(self, event: object) -> None:
                pass

        event.register("numba:compile", Listener())
        self._listening = True

    def _compiling(self) -> None:
        if self._runs and not self._announced:
            self._announced = True
            announce(_COMPILING)


@cache
def _pools(loaded: frozenset[str]) -> Any:
    """Finding them is slow, and is done once for each set of libraries."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _is_imported(name: str) -> bool:
    """In full: a module is listed while another thread is still loading its libraries."""
    module = sys.modules.get(name)
    return module is not None and not getattr(module.__spec__, "_initializing", False)


LIBRARIES = _Libraries()
