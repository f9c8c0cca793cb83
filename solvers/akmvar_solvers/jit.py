"""The one way in which kernels are compiled."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numba.extending
import numpy as np
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

# Reordered sums let loops vectorise. Infinities and NaNs keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
_PROCESS = os.urandom(4).hex()


class _CheckedFiles:
    """One kernel's cache, in which whatever is damaged counts as absent, and is compiled again."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush
        # Numba numbers its cache files without a lock. Two first runs at once, as in a job array,
        # could file different signatures under one name, so each process takes names of its own.
        files._data_name_pattern = files._data_name_pattern.replace(".nbc", f".{_PROCESS}.nbc")

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling raises almost any type on damaged bytes
            digest, code = self._files.load(key)
            if digest == _digest(key, code):  # damaged machine code would kill the process
                return pickle.loads(code)
        return None

    def save(self, key: Any, compiled: Any) -> None:
        code = dumps(compiled)
        entry = _digest(key, code), code
        try:
            self._files.save(key, entry)
        except Exception:  # the index is damaged, or the disk is full and this fails too
            self._files.flush()
            self._files.save(key, entry)


def _digest(key: Any, code: bytes) -> bytes:
    return hashlib.sha256(repr(key).encode() + code).digest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code wherever a cache can be written.

    Kernels release the interpreter lock and are serial. Callers run them on Python threads,
    which keeps compilation short and makes results independent of the number of threads.
    """
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    with suppress(AttributeError):  # Numba has no public way to change how it keeps code
        compiled._cache._cache_file = _CheckedFiles(compiled._cache._cache_file)
        compiled._cache._guard_against_spurious_io_errors = lambda: suppress(OSError)
        compiled._cache.load_overload = partial(_load, compiled._cache._load_overload)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small function for use inside kernels, which is compiled and kept as part of each."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def start_runtime() -> None:
    """What the first kernel would wait for."""
    rtsys.initialize(cpu_target.target_context)
    numba.typeof(np.empty(0))


def _load(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """Machine code needs only Numba's runtime, not the compiler that Numba would first import."""
    rtsys.initialize(context)
    with suppress(OSError):
        return load(signature, context)
    return None


def callback(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """A function for C to call, at its `address`. It is compiled at once."""

    def compiled(function: Callable[..., Any]) -> Any:
        with suppress(Exception):  # no cache can be written, or it is damaged
            return numba.cfunc(signature, cache=True)(function)
        return numba.cfunc(signature)(function)

    return compiled


def intrinsic(definition: Callable[..., Any]) -> Any:
    """A function for use inside kernels, written as a typing rule and the LLVM that it emits."""
    return numba.extending.intrinsic(definition)
