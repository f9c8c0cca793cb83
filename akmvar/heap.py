"""How the process gets memory from the system, which clears each page that it hands out.

That takes a quarter of a run's time unless pages are reused. All this is for glibc alone.
"""

import ctypes
import mmap
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENAS = -1, -3, -8  # options of `mallopt`
_LARGEST_KEPT, _MOST_KEPT = 2**26, 2**29  # bytes of one array, and at the heap's end
_HUGE_PAGES = 14  # advice to `madvise`
_STEP = 2**23
_WORTH_RELEASING = 2**30  # resident bytes


def use_one_heap() -> None:
    """For a whole process, before it has threads or Arrow: each can reuse what another frees."""
    if libc := _glibc():
        libc.mallopt(_ARENAS, 1)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def keep_freed_memory() -> None:
    """In huge pages, as random access to small ones costs a tenth of a run."""
    if libc := _glibc():
        libc.mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        libc.mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
        with _blocks(libc, _MOST_KEPT) as blocks:
            for block in blocks:
                libc.madvise(block - block % mmap.PAGESIZE, _STEP + mmap.PAGESIZE, _HUGE_PAGES)


@contextmanager
def fetching_memory(size: int) -> Iterator[None]:
    """While the enclosed work leaves a core idle, fetch up to so many bytes for the heap."""
    libc, done = _glibc(), threading.Event()
    if libc is None:
        yield
        return

    def fetch() -> None:
        for block in blocks:
            if not done.is_set():
                ctypes.memset(block, 0, _STEP)

    with _blocks(libc, size) as blocks:
        (thread := threading.Thread(target=fetch, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()


@contextmanager
def _blocks(libc: ctypes.CDLL, size: int) -> Iterator[list[int]]:
    """The addresses of the heap's next bytes, as many as it will keep."""
    count = min(size, _MOST_KEPT - _LARGEST_KEPT) // _STEP
    blocks = [block for _ in range(count) if (block := libc.malloc(_STEP))]
    try:
        yield blocks
    finally:
        for block in blocks:
            libc.free(block)


def return_freed_memory(capped: bool) -> None:
    """Arrow's own, which nothing else can reuse, and glibc's if the run is `capped` or large."""
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow and (pool := pyarrow.default_memory_pool()).backend_name != "system":
        pool.release_unused()
    if (libc := _glibc()) and (capped or _resident() > _WORTH_RELEASING):
        libc.malloc_trim(0)


def _resident() -> int:
    """psutil would take a tenth of a small run."""
    with suppress(OSError), open("/proc/self/statm", "rb") as statm:
        return int(statm.read().split()[1]) * mmap.PAGESIZE
    return 0


@cache
def _glibc() -> ctypes.CDLL | None:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if libc is None or not hasattr(libc, "malloc_trim"):
        return None
    libc.malloc.restype, libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
    libc.free.argtypes = [ctypes.c_void_p]
    libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return libc
