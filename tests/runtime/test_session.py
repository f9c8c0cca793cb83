"""Threads, progress, memory limits and Ctrl-C."""

import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from akmvar import InputError
from akmvar.runtime import (
    ahead,
    current_run,
    machine,
    map_tasks,
    meanwhile,
    parallel,
    require_memory,
    session,
    stage,
)


@pytest.mark.parametrize("threads", [0, -1, 1.5, "2", True, 10**6])
def test_bad_thread_counts(threads):
    with pytest.raises(InputError, match="threads must be"), session(threads):
        pass


def test_sessions_nest_and_tasks_are_serial():
    with session(3), session():
        assert current_run().threads == 3
        stream = (i for i in range(9))
        assert list(parallel(lambda i: (i, current_run().threads), stream)) == [
            (i, 1) for i in range(9)
        ]
    assert current_run().threads == 1


def meeting_of(goal):
    """Work that ends only once so many of its items run at once. Returns their numbers."""
    meeting, deadline = threading.Barrier(goal, timeout=30), time.monotonic() + 30

    def items():
        while current_run().threads < goal and time.monotonic() < deadline:
            yield False
        yield from [False] + [True] * goal  # the first was asked for before the threads came

    return set(parallel(lambda meets: meets and meeting.wait(), items()))


def test_a_task_that_outlasts_the_others_gets_their_threads():
    started = threading.Event()

    def work(task):
        if task:
            return {"waited": started.wait(30)}
        first = current_run().threads
        started.set()
        return {"first": first, "met": meeting_of(2)}

    with session(2):
        found = list(map_tasks("Work", work, [], range(2)))[0]
    assert found == {"first": 1, "met": {0, 1}}


def test_fewer_tasks_than_threads_share_them_out():
    both = threading.Barrier(2, timeout=30)

    def work(task):
        threads = current_run().threads
        both.wait()  # or the first to end would hand its threads over
        return {"threads": threads}

    with session(6):
        assert list(map_tasks("Work", work, [], range(2))) == [{"threads": 3}] * 2


def test_a_job_for_meanwhile_gets_the_thread_that_waits_for_it():
    started = threading.Event()

    def job():
        first = current_run().threads
        started.set()
        return first, meeting_of(2)

    with session(2):
        later = meanwhile(job)
        started.wait(30)
        assert later() == (1, {0, 1})


@pytest.mark.parametrize("threads", [1, 3])
def test_a_job_for_meanwhile_runs_once_and_travels_as_its_result(threads):
    runs = []
    with session(threads):
        later = meanwhile(lambda: runs.append(0) or "done")
        assert list(parallel(lambda _: later(), range(8))) == ["done"] * 8
    assert pickle.loads(pickle.dumps(later))() == "done"
    assert runs == [0]


@pytest.mark.parametrize("threads", [1, 3])
def test_its_error_reaches_everyone_who_asks(threads):
    def job():
        raise InputError("damaged")

    with session(threads):
        later = meanwhile(job)
    for _ in range(2):
        with pytest.raises(InputError, match="damaged"):
            later()


def test_ahead_passes_on_items_and_errors():
    def items():
        yield from (None, 0)
        raise InputError("damaged")

    seen = []
    with session(2), pytest.raises(InputError, match="damaged"):
        for item in ahead(items()):
            seen.append(item)
    assert seen == [None, 0]


def test_blas_is_serial_only_while_a_run_lasts():
    import scipy.linalg  # noqa: F401

    def blas_threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before = blas_threads()
        with session(2):
            assert blas_threads() == [1] * len(before)
        assert blas_threads() == before


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        super().write(text)
        if "25%" in text:
            self.drawn.set()


def test_progress_shows_for_long_work_and_is_erased(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr("akmvar.runtime.progress.PATIENCE", 1000)
    with session(), stage("Quick", 4) as advance:
        advance(1)
    assert terminal.getvalue() == ""
    monkeypatch.setattr("akmvar.runtime.progress.PATIENCE", 0)
    with session(), stage("Sketching [red]", 4) as advance:
        advance(1)
        assert terminal.drawn.wait(60)
    *_, drawn, erased = filter(None, terminal.getvalue().split("\r"))
    assert "Sketching [red]" in drawn
    assert erased.isspace()
    assert "\n" not in terminal.getvalue()


def test_compiling_is_announced_only_when_it_happens(tmp_path):
    (tmp_path / "script.py").write_text("""
from akmvar.runtime import session
from akmvar_solvers.jit import kernel

@kernel
def double(x):
    return 2 * x

with session():
    double(1), double(1.5)
""")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, tmp_path / "script.py"]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    )
    assert (first.count("Compiling"), second) == (1, "")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_does_not_wait_for_running_tasks():
    release, finished = threading.Event(), []

    def task(number):
        if number == 2:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        finished.append(number == 0 or release.wait(60))

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), session(2):
            list(parallel(task, range(100)))
        assert finished == [True]
    finally:
        release.set()
        signal.signal(signal.SIGINT, previous)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "AKMVAR_MEMORY")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    "files",
    [
        {
            "cgroup": "0::/job/step\n",
            "job/step/memory.max": "max\n",
            "job/step/cpu.max": "max 100000\n",
            "job/memory.max": "300000000\n",
            "job/memory.stat": "anon 100000000\nfile 190000000\n",
            "job/cpu.max": "50000 100000\n",
        },
        {
            "cgroup": "4:memory:/job\n2:cpu,cpuacct:/job\n",
            "memory/job/memory.limit_in_bytes": "300000000\n",
            "memory/job/memory.stat": "total_cache 190000000\ntotal_rss 100000000\n",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "100000\n",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000\n",
        },
    ],
)
def test_control_groups_bound_memory_and_cores(cgroups, files):
    cgroups(files)
    assert machine.usable_cores() == 1
    require_memory(1.9e8, "The run", "Do less.")
    with pytest.raises(InputError, match="The run needs about 2.0 GB .* only 200 MB .* Do less."):
        require_memory(2e9, "The run", "Do less.")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"SLURM_MEM_PER_NODE": "100"}, "SLURM job"),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "2"}, "SLURM job"),
        ({"AKMVAR_MEMORY_GB": "0.1"}, "under AKMVAR_MEMORY_GB"),
        ({"AKMVAR_MEMORY_GB": "lots"}, "must be a number"),
    ],
)
def test_the_environment_bounds_memory(cgroups, monkeypatch, settings, cause):
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=cause):
        require_memory(2e8, "The run", "Do less.")
