"""A cap on a run's resident memory, beyond which its arrays live in files of a scratch folder.

Rows and matches are read in order, a chunk at a time, so paging serves every model and option
with the code that it has anyway.
"""

import ctypes
import errno
import mmap
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from akmvar.errors import AkmvarError, InputError
from akmvar.runtime.files import PathLike
from akmvar.runtime.machine import size_in_words

LEAST_SPILLED, SHARE_IN_MEMORY = 2**18 + 2**12, 0.25
_UNITS = {"m": 1e6, "g": 1e9, "t": 1e12, "mi": 2**20, "gi": 2**30, "ti": 2**40}
_SET_HANDLER = 304  # PyDataMem_SetHandler, in the table of NumPy's C functions
_CAPSULE = b"mem_handler"
_IN_USE: list[object] = []  # an array may outlive its run, and is freed by the same handler


class _Handler(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char * 127),
        ("version", ctypes.c_uint8),
        ("context_and_functions", ctypes.c_void_p * 5),
    )


def bytes_in(memory: str | float) -> int:
    """A size such as "2GB". A bare number is in gigabytes."""
    found = re.fullmatch(r"(\d+\.?\d*) *(?:([mgt]i?)b?)?", str(memory).strip().casefold())
    size = float(found[1]) * _UNITS[found[2] or "g"] if found else 0
    if not 1e6 <= size < 1e15:
        raise InputError(f"memory must be a size such as 2GB or 800MB, not {memory!r}.")
    return int(size)


class Pager:
    def __init__(self, memory: str | float, scratch: PathLike | None) -> None:
        import numpy as np

        self.cap, self.folder = bytes_in(memory), Path(scratch or tempfile.gettempdir()).absolute()
        if sys.platform != "linux":
            raise InputError("memory is available on Linux only.")
        _check_folder(self.folder)
        from akmvar.runtime import allocator as own

        self._state = state = np.zeros(own.WORDS, np.int64)
        settings = LEAST_SPILLED, SHARE_IN_MEMORY * self.cap, self.cap, mmap.PAGESIZE
        state[[own.LEAST, own.BUDGET, own.CAP, own.PAGE]] = settings
        name = os.fsencode(self.folder / "akmvar-XXXXXX")
        state[own.NAME :].view(np.uint8)[: len(name)] = list(name)
        functions = [f.address for f in (own.allocate, own.allocate_zeros, own.resize, own.release)]
        handler = _Handler(b"akmvar", 1, (state.ctypes.data, *functions))
        capsule = _python("PyCapsule_New", ctypes.py_object, *[ctypes.c_void_p] * 3)
        self._capsule = capsule(ctypes.addressof(handler), _CAPSULE, None)
        self._set_handler = _handler_setter()
        _IN_USE.append((state, handler))

    @property
    def spilled(self) -> int:
        """Bytes of all the arrays that have gone to files."""
        from akmvar.runtime.allocator import SPILLED

        return int(self._state[SPILLED])

    def free_space(self) -> tuple[float, str]:
        return shutil.disk_usage(self.folder).free, f"in the scratch folder {self.folder}"

    def adopt(self) -> object:
        """Allocate for the current context, which is a thread's own. Returns the former handler."""
        return self._set_handler(self._capsule)

    @contextmanager
    def managed(self) -> Iterator[None]:
        from akmvar.runtime import allocator as own

        state = self._state
        with open("/proc/self/statm", "rb") as statm:
            watch = threading.Thread(target=own.watch, args=[state.ctypes.data], daemon=True)
            state[[own.STOP, own.STATM]] = 1, statm.fileno()
            own.watch(state.ctypes.data)  # so that it is compiled before the run begins
            state[own.STOP] = 0
            watch.start()
            former = self.adopt()
            try:
                yield
            except MemoryError:
                self._explain(int(state[own.ERROR]), int(state[own.HELD]))
                raise
            finally:
                self._set_handler(former)
                state[own.STOP] = 1
                watch.join()

    def _explain(self, error: int, held: int) -> None:
        if held:
            raise InputError(
                f"A memory of {size_in_words(self.cap)} is too little: at least "
                f"{size_in_words(held)} cannot go to the scratch folder. Allow more."
            ) from None
        if error:
            full = error in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "is full" if full else f"cannot be used ({os.strerror(error)})"
            raise AkmvarError(
                f"The scratch folder {self.folder} {cause}. Name another with --scratch."
            ) from None


def _check_folder(folder: Path) -> None:
    import psutil

    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"scratch must be a folder that can be written, unlike {folder}.")
    real = folder.resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if real.is_relative_to(m.mountpoint)]
    if mounts and max(mounts[::-1], key=lambda m: len(m.mountpoint)).fstype in ("tmpfs", "ramfs"):
        raise InputError(f"{folder} is itself in memory. Name a folder on a disk with --scratch.")


def _python(name: str, result: Any, *arguments: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


def _handler_setter() -> Any:
    """NumPy offers it to C alone (NEP 49)."""
    module = sys.modules.get("numpy._core._multiarray_umath")
    api = (module or sys.modules["numpy.core._multiarray_umath"])._ARRAY_API
    pointers = ctypes.POINTER(ctypes.c_void_p)
    table = _python("PyCapsule_GetPointer", pointers, ctypes.py_object, ctypes.c_void_p)(api, None)
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(table[_SET_HANDLER])
