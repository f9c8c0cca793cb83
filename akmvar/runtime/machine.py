"""The cores and memory open to this process, within the limits of a container or of SLURM."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from akmvar.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_ROOMY = 4e9  # free bytes


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    bounds = [cores or 1, *_numbers(os.environ.get("SLURM_CPUS_PER_TASK", ""))]
    for group in _cgroups("cpu"):
        quota = _read(group, "cpu.max") or _read(group, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            bounds.append(math.ceil(quota[0] / quota[1]))
    return max(1, min(bounds))


def free_memory() -> tuple[float, str]:
    """The bytes that this process may still take, and the limit that decides it."""
    import psutil

    own = psutil.Process().memory_info()
    if stated := os.environ.get("AKMVAR_MEMORY_GB"):
        try:
            return float(stated) * 1e9 - own.rss, "under AKMVAR_MEMORY_GB"
        except ValueError:
            raise InputError(f"AKMVAR_MEMORY_GB must be a number, not {stated!r}.") from None
    bounds = [(psutil.virtual_memory().available, "on this machine")]
    bounds += [(free, "under this job's or container's limit") for free in _free_in_cgroups()]
    bounds += [(limit - own.rss, "in this SLURM job") for limit in _slurm_limits()]
    if sys.platform == "linux":
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        bounds += [(limit - own.vms, "under `ulimit -v`")] if limit > 0 else []
    return min(bounds)


def is_roomy() -> bool:
    """Whether a gigabyte may be spent on speed."""
    return free_memory()[0] > _ROOMY


def _slurm_limits() -> list[int]:
    def setting(name: str) -> list[int]:
        return [number for number in _numbers(os.environ.get(f"SLURM_{name}", "")) if number]

    per_core = [
        size * cores for size in setting("MEM_PER_CPU") for cores in setting("CPUS_ON_NODE")
    ]
    return [megabytes * 2**20 for megabytes in setting("MEM_PER_NODE") or per_core]


def _free_in_cgroups() -> Iterator[int]:
    """Each limit less what cannot be reclaimed: cached files do not count."""
    for group in _cgroups("memory"):
        for limit in _read(group, "memory.max", "memory.limit_in_bytes"):
            lines = [line.split() for line in _text(group / "memory.stat").splitlines()]
            held = (
                ("anon", "shmem")
                if (group / "memory.max").exists()
                else ("total_rss", "total_shmem")
            )
            yield limit - sum(int(line[1]) for line in lines if line[0] in held)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and its ancestors, in version 1 or 2."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (group, *group.parents))


def _read(group: Path, *names: str) -> list[int]:
    return [number for name in names for number in _numbers(_text(group / name))]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(text: str) -> list[int]:
    """The whole numbers in a setting. "max" and -1, which mean no limit, give none."""
    return [int(word) for word in text.split() if word.isdecimal()]


def size_in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
