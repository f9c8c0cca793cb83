"""Tasks on a real scheduler, with worker processes on this machine."""

import os
import socket

import numpy as np
import pytest
from runtime_tasks import Graph, killed_once, scaled, unsolved

from akmvar import ConvergenceError, InputError
from akmvar.runtime import map_tasks, session

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def values(results):
    return [result["values"].tolist() for result in results]


def test_equals_the_local_answer_and_sends_the_graph_once(cluster):
    graph, tasks = Graph(), [*range(9), np.arange(4)]
    with session(scheduler=cluster.scheduler_address):
        for offset in (0, 1):
            results = list(map_tasks("Work", scaled, [graph, [offset]], tasks))
            assert values(results) == values(scaled(graph, [offset], task) for task in tasks)
            assert os.getpid() not in {int(result["process"]) for result in results}
    assert graph.departures == 1


def test_errors_come_back_and_a_client_stays_open(cluster):
    with distributed.Client(cluster, set_as_default=False) as client:
        with pytest.raises(ConvergenceError, match="did not converge"), session(scheduler=client):
            list(map_tasks("Work", unsolved, [], range(3)))
        assert client.status == "running"
    with pytest.raises(InputError, match="closed"), session(scheduler=client):
        pass


def test_survives_a_killed_worker(cluster, tmp_path):
    graph, ticket = Graph(), tmp_path / "ticket"
    ticket.touch()
    with session(scheduler=cluster.scheduler_address):
        results = values(map_tasks("Work", killed_once, [graph, ticket], range(12)))
    assert not ticket.exists()
    assert results == values(scaled(graph, [0], task) for task in range(12))


def test_survives_the_loss_of_every_worker(cluster):
    graph, results = Graph(), []
    with distributed.Client(cluster, set_as_default=False) as client, session(scheduler=client):
        client.wait_for_workers(2, timeout=60)
        for result in map_tasks("Work", scaled, [graph, [0]], range(12)):
            results.append(result)
            if len(results) == 2:
                client.restart_workers(list(client.nthreads()), timeout=300)
    assert values(results) == values(scaled(graph, [0], task) for task in range(12))
    assert graph.departures > 1


def test_a_bad_address_is_refused(monkeypatch):
    monkeypatch.setattr("akmvar.runtime.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach"), session(scheduler=address):
            pass
    with pytest.raises(InputError, match="must be an address"), session(scheduler=""):
        pass
