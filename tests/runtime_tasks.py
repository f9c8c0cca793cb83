"""Tasks for the runtime's tests, in a module that worker processes can import."""

import os
import signal

import numpy as np

from akmvar_solvers.errors import SolverError


class Graph:
    """Counts how often it is sent."""

    def __init__(self):
        self.values = np.arange(5.0)
        self.departures = 0

    def __getstate__(self):
        self.departures += 1
        return {"values": self.values, "departures": 0}


def scaled(graph, offsets, task):
    return {"values": graph.values * np.sum(task) + offsets[0], "process": np.array(os.getpid())}


def killed_once(graph, ticket, task):
    if task == 3 and ticket.exists():
        ticket.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    return scaled(graph, [0], task)


def unsolved(task):
    raise SolverError("it did not converge")


def die_at_first_piece(ticket):
    """Run on every worker. The first to merge a partition is killed, with the pieces it holds."""
    from akmvar.runtime import cluster

    merge = cluster._merge

    def merge_or_die(*arguments):
        try:
            ticket.unlink()
        except FileNotFoundError:
            return merge(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    merge_or_die.__module__, merge_or_die.__qualname__ = merge.__module__, merge.__qualname__
    cluster._merge = merge_or_die
