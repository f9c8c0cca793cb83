"""`decompose` on a Dask scheduler and two workers, each in a process of its own on this machine."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import distributed
from tables import RESULTS, table

from benchmarks.case import AKMVAR
from benchmarks.process import measure

SIZES, LIMIT = (160_000, 1_600_000), 1800
WRITE = """
import sys, akmvar, pyarrow.parquet as pq
panel = akmvar.simulate(workers=int(sys.argv[1]))
pq.write_to_dataset(panel, sys.argv[2], ["year"], min_rows_per_group=2**18)
"""


def dask(*words: str) -> subprocess.Popen:
    options = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    command = [sys.executable, "-m", "dask", *words, *options]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True)


def kill_in_the_shuffle(client: distributed.Client, killed: list[int]) -> None:
    """The first worker that is seen to hold pieces of partitions."""
    pids, stop = client.run(os.getpid), time.monotonic() + LIMIT
    while not killed and time.monotonic() < stop:
        for address, keys in client.has_what().items():
            if not killed and any(str(key).lstrip("_").startswith("piece") for key in keys):
                os.kill(pids[address], signal.SIGKILL)
                killed.append(pids[address])
        time.sleep(0.02)


def decompose(*words: str) -> tuple[dict[str, float], dict[str, Any]]:
    return measure([*AKMVAR, "decompose", *words, "--json", "-"], 1, LIMIT)


def largest_gap(found: dict[str, Any], local: dict[str, Any]) -> float:
    assert found["sample"] == local["sample"]
    numbers = (
        [
            value
            for own in record["components"].values()
            for value in (own["estimate"], *own["se"].values())
        ]
        for record in (found, local)
    )
    return max(abs(one / other - 1) for one, other in zip(*numbers, strict=True))


def study(client: distributed.Client, folder: Path) -> list[list[str]]:
    rows = []
    for workers in SIZES:
        # In a process of its own, as children would inherit this one's peak memory.
        parts = str(folder / str(workers))
        subprocess.run([sys.executable, "-c", WRITE, str(workers), parts], check=True)
        alone, local = decompose(parts)
        for kill in (False, True)[: 1 + (workers == SIZES[-1])]:
            killed: list[int] = []
            if kill:
                threading.Thread(target=kill_in_the_shuffle, args=(client, killed)).start()
            cost, found = decompose(parts, "--scheduler", client.scheduler.address)
            assert bool(killed) == kill
            rows.append(
                [
                    f"{local['sample']['rows_read']:,}",
                    "in the shuffle" if kill else "no",
                    f"{largest_gap(found, local):.0e}",
                    *(f"{each['gigabytes']:.2f}" for each in (cost, alone)),
                ]
            )
            print(rows[-1], cost, flush=True)
    return rows


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        contact = f"{folder}/scheduler.json"
        processes = [dask("scheduler", "--port", "0", "--scheduler-file", contact)]
        sizes = "--nworkers", "2", "--nthreads", "1", "--memory-limit", "0"
        processes.append(dask("worker", "--scheduler-file", contact, *sizes))
        try:
            with distributed.Client(scheduler_file=contact) as client:
                client.wait_for_workers(2)
                rows = study(client, Path(folder))
        finally:
            for process in processes:
                os.killpg(process.pid, signal.SIGKILL)
    header = ["rows", "a worker is killed", "largest gap", "client, GB", "with no cluster, GB"]
    report = f"""# On a Dask cluster

`python validation/cluster.py`

A scheduler, two workers and the command line are separate processes on one machine. The panel has
a parquet part for each year, so every worker's rows must be shuffled. The gap is relative, to the
answer with no cluster, over the components and their default standard errors. Memory is the peak.

{table(header, rows)}
"""
    (RESULTS / "cluster.md").write_text(report, "utf-8")


if __name__ == "__main__":
    main()
