"""An allocator for NumPy that keeps large arrays in files, and the watch on resident memory.

It is machine code, as NumPy may call it on any thread, at any moment and with no interpreter lock.
All its state is one array of words. Each block follows two words: its size, and its slot.
"""

from typing import Any

import numba
from numba import types

from akmvar_solvers.jit import callback, intrinsic, kernel

# Words of the state. Sizes are in bytes, and the first eight words are a mutex.
LEAST, BUDGET, IN_MEMORY, CAP, PAGE, ERROR, HELD, STOP, SPILLED, USED, STATM = range(8, 19)
NAME, NAME_WORDS = 32, 512  # a template for `mkstemp`
SLOTS, MOST_SLOTS = NAME + NAME_WORDS, 2**15  # each a mapping's address and length
WORDS = SLOTS + 2 * MOST_SLOTS

_HEADER, _UNCOUNTED, _COUNTED = 16, -1, -2
_PASSING = 32  # times `LEAST`: arrays up to this are mostly a batch's, and soon freed
_READ_AND_WRITE, _SHARED, _DONT_NEED, _HUGE_PAGES, _NO_MEMORY = 3, 1, 4, 14, 12
_WATCH_MICROSECONDS, _RELEASED_FROM, _STATM_BYTES = 1000, 0.8, 256

_word, _int = types.int64, types.int32


def _libc(name: str, result: Any, count: int) -> Any:
    return types.ExternalFunction(name, result(*[_word] * count))


_malloc, _calloc, _free = (
    _libc("malloc", _word, 1),
    _libc("calloc", _word, 2),
    _libc("free", _int, 1),
)
_copy, _errno = _libc("memcpy", _word, 3), _libc("__errno_location", _word, 0)
_mkstemp, _unlink, _close = (_libc(name, _int, 1) for name in ("mkstemp", "unlink", "close"))
_mmap, _munmap = _libc("mmap", _word, 6), _libc("munmap", _int, 2)
_reserve, _advise = _libc("posix_fallocate", _int, 3), _libc("madvise", _int, 3)
_lock, _unlock = _libc("pthread_mutex_lock", _int, 1), _libc("pthread_mutex_unlock", _int, 1)
_read, _sleep = _libc("pread", _word, 4), _libc("usleep", _int, 1)


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(_word)(_word), build


@kernel
def _mapped(context: int, length: int) -> int:
    """A new file of zeros. It has lost its name before it holds any data, so no exit leaves it."""
    name = _malloc(8 * NAME_WORDS)
    _copy(name, context + 8 * NAME, 8 * NAME_WORDS)
    file, address = _mkstemp(name), -1
    if file < 0:
        error = _pointer(_errno())[0] & 0xFFFF
    else:
        _unlink(name)
        error = _reserve(file, 0, length)  # or a full disk would kill the process later
        if not error:
            address = _mmap(0, length, _READ_AND_WRITE, _SHARED, file, 0)
            error = _NO_MEMORY
        _close(file)
    _free(name)
    if address == -1:
        state = _pointer(context)
        state[ERROR] = error
    return max(address, 0)


@kernel
def _free_slot(context: int, size: int) -> int:
    """For a block that has no room in memory. Call it with the lock held."""
    state = _pointer(context)
    room = state[BUDGET] // (1 if size < _PASSING * state[LEAST] else 2) - state[IN_MEMORY]
    if size > room and not state[STOP]:
        for slot in range(MOST_SLOTS):
            if not state[SLOTS + 2 * slot]:
                return slot
    return _COUNTED


@kernel
def _resident(context: int) -> int:
    """The second number in the open file `statm`, which counts pages."""
    state, text = _pointer(context), _malloc(_STATM_BYTES)
    field = pages = 0
    for at in range(_read(state[STATM], text, _STATM_BYTES, 0)):
        character = _pointer(text + at)[0] & 0xFF
        field += character == 32
        if field == 2:
            break
        if field == 1 and character != 32:
            pages = 10 * pages + character - 48
    _free(text)
    return pages * state[PAGE]


@kernel
def _make_room(context: int, size: int) -> bool:
    """Near the cap, hand the files' pages back to the system, which keeps or writes them."""
    state = _pointer(context)
    if state[STOP] or _resident(context) + size < _RELEASED_FROM * state[CAP]:
        return False
    _lock(context)
    for slot in range(SLOTS, SLOTS + 2 * state[USED], 2):
        if state[slot]:
            _advise(state[slot], state[slot + 1], _DONT_NEED)
    _unlock(context)
    return True


@kernel
def _allocate(context: int, size: int, zeroed: bool) -> int:
    state, slot, length, address = _pointer(context), _UNCOUNTED, size + _HEADER, 0
    if size >= state[LEAST]:
        if state[HELD] * (1 - state[STOP]):
            return 0
        _make_room(context, size)  # on a busy machine, the watch may come too late
        _lock(context)
        slot = _free_slot(context, size)
        if slot == _COUNTED:
            state[IN_MEMORY] += size
        else:
            address = _mapped(context, length)
            state[SLOTS + 2 * slot], state[SLOTS + 2 * slot + 1] = address, length
            state[SPILLED] += size
            state[USED] = max(state[USED], slot + 1)
        _unlock(context)
    if slot < 0:
        address = _calloc(length, 1) if zeroed else _malloc(length)
    if not address:
        return 0
    if slot < 0 and size >= 2**22:
        _advise(address - address % state[PAGE], length, _HUGE_PAGES)
    header = _pointer(address)
    header[0], header[1] = size, slot
    return address + _HEADER


@kernel
def _release(context: int, data: int) -> None:
    if not data:
        return
    state, address = _pointer(context), data - _HEADER
    size, slot = _pointer(address)[0], _pointer(address)[1]
    if slot != _UNCOUNTED:
        _lock(context)
        if slot == _COUNTED:
            state[IN_MEMORY] -= size
        else:
            state[SLOTS + 2 * slot] = 0
        _unlock(context)
    if slot < 0:
        _free(address)
    else:
        _munmap(address, size + _HEADER)


@callback(_word(_word, _word))
def allocate(context: int, size: int) -> int:
    return _allocate(context, size, size < 0)


@callback(_word(_word, _word, _word))
def allocate_zeros(context: int, count: int, size: int) -> int:
    return _allocate(context, count * size, size >= 0)


@callback(_word(_word, _word, _word))
def resize(context: int, data: int, size: int) -> int:
    new = _allocate(context, size, size < 0)
    if new and data:
        _copy(new, data, min(size, _pointer(data - _HEADER)[0]))
        _release(context, data)
    return new


@callback(types.void(_word, _word, _word))
def release(context: int, data: int, _: int) -> None:
    _release(context, data)


@kernel
def watch(context: int) -> None:
    """Keep the files' pages under the cap, and note when the rest of the memory exceeds it."""
    state, over = numba.carray(_pointer(context), WORDS), 0
    while not state[STOP]:
        _sleep(_WATCH_MICROSECONDS)
        if _make_room(context, 0):
            left = _resident(context)
            over = over + 1 if left > state[CAP] else 0
            if over > 2:  # it is not pages that came back meanwhile
                state[HELD] = left
