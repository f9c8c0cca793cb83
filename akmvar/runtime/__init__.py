"""Where work runs, and within what limits: threads, a cluster, checkpoints and progress."""

from akmvar.runtime.session import (
    current_run,
    refuse_unless_forced,
    release_memory,
    require_memory,
    session,
    stage,
    warn,
)
from akmvar.runtime.tasks import bind_checkpoint, map_tasks
from akmvar.runtime.threads import Later, ahead, each, meanwhile, parallel, together

__all__ = [
    "Later",
    "ahead",
    "bind_checkpoint",
    "current_run",
    "each",
    "map_tasks",
    "meanwhile",
    "parallel",
    "refuse_unless_forced",
    "release_memory",
    "require_memory",
    "session",
    "stage",
    "together",
    "warn",
]
