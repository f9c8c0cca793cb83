"""Run one process to its end or its time limit, and measure it."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
_THREAD_VARIABLES = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMBA_NUM", "POLARS_MAX")


class Failed(Exception):
    """The process gave no answer."""


def measure(
    words: Sequence[str], threads: int, limit: float, environment: Mapping[str, str] | None = None
) -> tuple[dict[str, float], dict[str, Any]]:
    """Wall time, CPU time, the largest process's peak memory; and any JSON that was printed."""
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:

        def filled(text: str) -> str:
            return text.replace("{threads}", str(threads)).replace("{scratch}", scratch)

        variables = {
            **os.environ,
            **{f"{name}_THREADS": str(threads) for name in _THREAD_VARIABLES},
            **{name: filled(value) for name, value in (environment or {}).items()},
            "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "solvers")]),
        }
        variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        with tempfile.TemporaryFile("w+") as errors:
            start = time.perf_counter()
            process = subprocess.Popen(
                list(map(filled, words)),
                stdout=output,
                stderr=errors,
                env=variables,
                cwd=scratch,
                start_new_session=True,
            )
            usage = _wait(process, limit)
            elapsed = time.perf_counter() - start
            if elapsed >= limit:
                raise Failed(f"over {limit:g} s")
            if process.returncode:
                errors.seek(0)
                last = (errors.read().strip().splitlines() or [""])[-1]
                raise Failed(f"exit code {process.returncode}: {last[:200]}")
        output.seek(0)
        text = output.read()
    cost = {
        "seconds": elapsed,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "gigabytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }
    return cost, json.loads(text) if text.startswith("{") else {}


def _wait(process: subprocess.Popen, limit: float) -> Any:
    def stop() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(limit, stop)
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    except BaseException:
        stop()
        raise
    finally:
        timer.cancel()
    process.returncode = os.waitstatus_to_exitcode(status)
    return usage
